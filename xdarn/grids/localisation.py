"""Localisation: the points that influence a state, and how far each one's influence goes.

A "source" is such a point, as a rule an observation. A "column" is a point of the state that is updated. A
radius is the distance at which the Gaspari-Cohn taper reaches zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xdarn.core.lattice import Lattice
from xdarn.core.neighbours import Neighbours, SourceIndex
from xdarn.core.points import Points

#: With no more sources than this, `Localisation.near` does not pick out the nearby ones first. That
#: makes it about 1.3 times as fast, for 20 to 250 sources and 200 columns.
_FEW_SOURCES = 256

#: The value of a radius that is to be chosen from the observations.
AUTO = "auto"

#: A number in the grid's units, a length such as "800 km", or one of those for each observed variable.
Radius = float | str | Mapping[str, float | str] | None


class Radii(NamedTuple):
    """The localisation radii as the user gave them."""

    horizontal: Radius = None
    vertical: Radius = None

    @property
    def given(self) -> bool:
        """Whether there is any localisation."""
        return self.horizontal is not None or self.vertical is not None


def each_length(radius: Radius) -> list[float | str | None]:
    """Return the lengths in a radius: one, or one for each variable, or none if it is still to be chosen."""
    if isinstance(radius, Mapping):
        return list(radius.values())
    return [] if radius == AUTO else [radius]


@dataclass(frozen=True, eq=False)
class Localisation:
    """Sources, and their radii in the units of the points: one for all of them, or one for each."""

    sources: Points
    radius: float | np.ndarray
    vertical_radius: float | np.ndarray | None = None
    #: Whether the taper must be positive semi-definite, as when it multiplies a covariance. On a circle or a
    #: sphere Gaspari-Cohn is not, once its radius passes half way round. Distance is then taken along chords.
    definite: bool = False

    def take(self, index: np.ndarray) -> Localisation:
        """Return the localisation of the sources at `index`."""
        radius = self.radius
        if isinstance(radius, np.ndarray):
            radius = radius[index]
        vertical_radius = self.vertical_radius
        if isinstance(vertical_radius, np.ndarray):
            vertical_radius = vertical_radius[index]
        return Localisation(self.sources.take(index), radius, vertical_radius, definite=self.definite)

    def near(self, columns: Points) -> tuple[np.ndarray, Neighbours]:
        """Return the indices of the sources that may reach `columns`, and each column's neighbours in those.

        The neighbours are numbered by their place among the indices.
        """
        if self.definite:
            chordal_columns, _ = self._for_chordal_distance(columns)
            return self._chordal.near(chordal_columns)

        if len(self.sources) <= _FEW_SOURCES:
            index = np.arange(len(self.sources))
            nearby = self
        else:
            index = self._source_index.near(columns)
            nearby = self.take(index)
        return index, Neighbours(columns, nearby.sources, nearby.radius, nearby.vertical_radius)

    def among_themselves(self) -> Neighbours:
        """Return the neighbours of each source among the sources."""
        localisation = self._chordal if self.definite else self
        sources = localisation.sources
        return Neighbours(sources, sources, localisation.radius, localisation.vertical_radius)

    def lattice(self, spacing: float) -> Lattice:
        """Return a coarse lattice whose nodes are this fraction of the smallest radii apart."""
        smallest_radius = float(np.min(self.radius))
        smallest_vertical = np.inf if self.vertical_radius is None else float(np.min(self.vertical_radius))
        return Lattice(spacing * smallest_radius, spacing * smallest_vertical)

    @cached_property
    def _source_index(self) -> SourceIndex:
        return SourceIndex(self.sources, self.radius)

    @cached_property
    def _chordal(self) -> Localisation:
        """This localisation, with distance taken along chords where the radius is too large for arcs."""
        sources, radius = self._for_chordal_distance(self.sources)
        return Localisation(sources, radius, self.vertical_radius)

    def _for_chordal_distance(self, points: Points) -> tuple[Points, float]:
        """Return points and a radius that measure along chords, wherever the radius passes half way round.

        They are scaled so that, for a radius of just half way round, the taper still ends at the antipode.
        """
        radius = float(np.max(self.radius))
        if points.sphere and radius > np.pi * points.sphere:
            return replace(points, sphere=0.0), radius * 2 / np.pi

        too_short = (points.period > 0) & (points.period < 2 * radius)
        if not too_short.any() or np.isinf(radius):
            return points, radius

        # Each periodic axis that is too short becomes a circle in a plane, of diameter half the period.
        period = points.period[too_short]
        angle = 2 * np.pi * points.xyz[:, too_short] / period
        circle_radius = period / 4
        circles = [circle_radius * np.cos(angle), circle_radius * np.sin(angle)]
        xyz = np.hstack([points.xyz[:, ~too_short], *circles])
        periods = np.concatenate([points.period[~too_short], np.zeros(2 * len(period))])
        return replace(points, xyz=xyz, period=periods), radius
