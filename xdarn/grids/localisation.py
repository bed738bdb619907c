"""Localisation: the points that influence a state, and how far each does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xdarn.core.lattice import Lattice
from xdarn.core.neighbours import Neighbours, SourceIndex
from xdarn.core.points import Points

# With fewer sources than this, a search for the nearby ones costs more than it saves.
_FEW = 256

AUTO = "auto"

#: Where a taper reaches zero: a number in the grid's units, a length such as "800 km", or one by variable.
Radius = float | str | Mapping[str, float | str] | None


class Radii(NamedTuple):
    """The radii as the user gave them."""

    horizontal: Radius = None
    vertical: Radius = None

    @property
    def given(self) -> bool:
        return self.horizontal is not None or self.vertical is not None


def each_length(radius: Radius) -> list[float | str | None]:
    """The lengths in a radius; none in one that is still to be chosen."""
    return list(radius.values()) if isinstance(radius, Mapping) else [radius] * (radius != AUTO)


@dataclass(frozen=True, eq=False)
class Localisation:
    """Sources with their radii, one for all or one each.

    With `definite`, the taper must be a valid covariance. Gaspari-Cohn is not one on a circle or sphere
    once its radius passes half way round, so distance is then taken along chords.
    """

    sources: Points
    radius: float | np.ndarray
    vertical_radius: float | np.ndarray | None = None
    definite: bool = False

    def take(self, index: np.ndarray) -> Localisation:
        """The sources at `index`."""
        radius, vertical = self.radius, self.vertical_radius
        return Localisation(
            self.sources.take(index),
            radius[index] if isinstance(radius, np.ndarray) else radius,
            vertical[index] if isinstance(vertical, np.ndarray) else vertical,
            self.definite,
        )

    def near(self, columns: Points) -> tuple[np.ndarray, Neighbours]:
        """The indices of the sources that may reach `columns`, and the neighbour lists among those."""
        if self.definite:
            return self._straightened.near(self._straighten(columns)[0])
        if len(self.sources) <= _FEW:
            index, chosen = np.arange(len(self.sources)), self
        else:
            index = self._index.near(columns)
            chosen = self.take(index)
        return index, Neighbours(columns, chosen.sources, chosen.radius, chosen.vertical_radius)

    def among_themselves(self) -> Neighbours:
        """The neighbour lists of the sources around each other."""
        reach = self._straightened if self.definite else self
        return Neighbours(reach.sources, reach.sources, reach.radius, reach.vertical_radius)

    def lattice(self, spacing: float) -> Lattice:
        """Nodes this fraction of the smallest radii apart."""
        radii = self.radius, self.vertical_radius
        return Lattice(*(spacing * float(np.min(np.inf if r is None else r)) for r in radii))

    @cached_property
    def _index(self) -> SourceIndex:
        return SourceIndex(self.sources, self.radius)

    @cached_property
    def _straightened(self) -> Localisation:
        return Localisation(*self._straighten(self.sources), self.vertical_radius)

    def _straighten(self, points: Points) -> tuple[Points, float]:
        """Points and radius for chordal distance. At half way round, both tapers end at the antipode."""
        radius = float(np.max(self.radius))
        if points.sphere and radius > np.pi * points.sphere:
            return replace(points, sphere=0.0), radius * 2 / np.pi
        wrapped = (points.period > 0) & (points.period < 2 * radius)
        if not wrapped.any() or np.isinf(radius):
            return points, radius
        period = points.period[wrapped]
        angle = 2 * np.pi * points.xyz[:, wrapped] / period
        xyz = np.hstack([points.xyz[:, ~wrapped], period / 4 * np.cos(angle), period / 4 * np.sin(angle)])
        periods = np.concatenate([points.period[~wrapped], np.zeros(2 * len(period))])
        return replace(points, xyz=xyz, period=periods), radius
