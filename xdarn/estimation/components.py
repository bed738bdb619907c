"""The shapes K_k whose weighted sum is the covariance of the innovations.

The background's error has three kinds: the ensemble's covariance, the climatology's, and a stationary one
for what no member has. An instrument's error also has three: the stated one, a constant for what the grid
cannot represent, and one that is correlated within a platform.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xdarn.core.fallback import vectorised
from xdarn.core.taper import gaspari_cohn
from xdarn.estimation.rows import Pairs, Rows
from xdarn.observations.instruments import Channel

#: Successive correlation lengths differ by this factor. Mixtures of them stand for the lengths between.
LENGTH_RATIO = 2.0
#: The shortest length is at least this many times the distance between neighbouring points. Neighbours are
#: then correlated by a half or more. A shorter length could not be told from white noise.
SHORTEST_LENGTH = 3.0
# An instrument's errors may be correlated over this many lengths, from the shortest up.
_ERROR_LENGTHS = 4


class Shape(StrEnum):
    """The kinds of component, with the covariance that each has at a variance theta of 1."""

    ENSEMBLE = "ensemble"  # H P H^T, tapered
    CLIMATOLOGY = "climatology"  # H B H^T, tapered
    STATIONARY = "stationary"  # a correlation in one variable that depends on distance alone
    STATED = "stated"  # R as the user gave it
    REPRESENTATION = "representation"  # the identity
    CORRELATED = "correlated"  # the stated variances, correlated within each platform


BACKGROUND_SHAPES = (Shape.ENSEMBLE, Shape.CLIMATOLOGY, Shape.STATIONARY)
OBSERVATION_SHAPES = (Shape.STATED, Shape.REPRESENTATION, Shape.CORRELATED)


class Component(NamedTuple):
    """One term of the model. The lengths are where its Gaspari-Cohn correlation reaches zero."""

    shape: Shape
    instrument: str = ""
    variable: str = ""
    length: float = math.inf
    vertical_length: float = math.inf

    @property
    def channel(self) -> Channel:
        return Channel(self.instrument, self.variable)


class StatedCorrelation(NamedTuple):
    """A correlation that the user states: share * exp(-distance / length) within each platform."""

    length: float = math.inf
    vertical_length: float = math.inf
    share: float = 1.0


class Taper(NamedTuple):
    """The radii at which the background's covariances are tapered to zero."""

    horizontal: float = math.inf
    vertical: float = math.inf


@vectorised("loops.gaspari_cohn_of_array")
def _gaspari_cohn(distance: np.ndarray, radius: float) -> np.ndarray:
    return gaspari_cohn(distance, radius)


def correlation(pairs: Pairs, length: float, vertical_length: float) -> np.ndarray | float:
    """Return the Gaspari-Cohn correlation of these lengths between the pairs."""
    result: np.ndarray | float = 1.0
    if length < math.inf:
        result = _gaspari_cohn(pairs.distance, length)
    if vertical_length < math.inf:
        result = result * _gaspari_cohn(pairs.vertical_distance, vertical_length)
    return result


def error_shape(component: Component, pairs: Pairs, stated: StatedCorrelation | None) -> np.ndarray:
    """Return one of a channel's components among some of its rows: (..., m, m), or (..., m) if diagonal."""
    stated_std = pairs.rows.stated_std
    if component.shape is Shape.REPRESENTATION:
        return np.ones_like(stated_std[pairs.index])
    if component.shape is Shape.CORRELATED:
        within_platform = pairs.same_platform * correlation(
            pairs, component.length, component.vertical_length
        )
        return pairs.outer(stated_std) * within_platform
    if stated is None:
        return stated_std[pairs.index] ** 2

    in_lengths = np.hypot(pairs.distance / stated.length, pairs.vertical_distance / stated.vertical_length)
    within_platform = stated.share * pairs.same_platform * np.exp(-in_lengths)
    np.einsum("...ii->...i", within_platform)[...] = 1.0
    return pairs.outer(stated_std) * within_platform


def stationary_shape(component: Component, pairs: Pairs, taper: Taper) -> np.ndarray:
    """Return a stationary component among some rows of its variable. Its depth is the vertical radius."""
    variances = pairs.outer(pairs.rows.stationary_std)
    # The error lies on the grid, so the rows see H C H^T. For a length of many cells that is just C at the
    # rows' own positions. A shorter one is smoothed, or "blurred", by the interpolation.
    if pairs.interpolation is None or not pairs.interpolation.blurs(component.length):
        return variances * correlation(pairs, component.length, taper.vertical)
    horizontal = pairs.interpolation.observed(lambda distance: _gaspari_cohn(distance, component.length))
    return variances * horizontal * correlation(pairs, math.inf, taper.vertical)


def stationary_components(variable: str, spacing: float, extent: float) -> Iterator[Component]:
    """Yield a variable's stationary components, from the shortest that `spacing` resolves to `extent`."""
    for length in _resolved_lengths(spacing):
        yield Component(Shape.STATIONARY, variable=variable, length=length)
        if length > 2 * extent:  # such a correlation spans the domain, and any longer one would look the same
            return


def _resolved_lengths(spacing: float) -> Iterator[float]:
    """Yield the powers of `LENGTH_RATIO` at which points `spacing` apart are still correlated.

    Background and instruments draw their lengths from this one scale. Where the observations cannot tell
    the two apart their shapes are then equal, and neither wins by the accident of a better length.
    """
    first = math.ceil(math.log(SHORTEST_LENGTH * spacing, LENGTH_RATIO))
    return (LENGTH_RATIO**power for power in itertools.count(first))


def correlated_components(channel: Channel, rows: Rows) -> Sequence[Component]:
    """Return the correlated components that a channel's `rows` could show: along tracks and within profiles.

    There are none if every platform has a single row, since such an error would be white.
    """
    component = Component(Shape.CORRELATED, *channel)
    components = []

    spacing = typical_spacing(rows.xyz, rows.platform)
    if spacing is not None:
        components += [
            component._replace(length=length)
            for length in itertools.islice(_resolved_lengths(spacing), _ERROR_LENGTHS)
        ]

    has_level = np.isfinite(rows.level)
    profiles = len(np.unique(rows.place[has_level]))
    depth = float(np.ptp(rows.level[has_level])) if profiles else 0.0
    if depth > 0 and profiles < has_level.sum():
        # A horizontal length below the spacing keeps apart the profiles of one platform.
        component = component._replace(length=spacing or math.inf)
        components += [component._replace(vertical_length=depth * share) for share in (0.25, 1.0, 4.0)]
    return components


def typical_spacing(xyz: np.ndarray, platform: np.ndarray | int = 0) -> float | None:
    """Return the median distance to the nearest other place of the same platform, if there is any."""
    extent = float(np.linalg.norm(np.ptp(xyz, axis=0)))
    if not extent:
        return None
    # One more coordinate moves the platforms further apart than any two places are.
    places = np.unique(np.column_stack([xyz, np.broadcast_to(2 * extent * platform, len(xyz))]), axis=0)
    distance, _ = cKDTree(places).query(places, k=[2], distance_upper_bound=1.5 * extent)
    distance = distance[np.isfinite(distance)]
    if 2 * len(distance) < len(places):  # most platforms stay in one place
        return None
    return float(f"{np.median(distance):.3g}")  # rounded, so that round-off cannot change the lengths
