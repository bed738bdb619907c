"""The observations of one analysis as the statistical model sees them, and the distances between them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from xdarn.core.fallback import vectorised
from xdarn.core.points import Points
from xdarn.estimation.interpolation import HorizontalInterpolation

_NO_LEVEL = 1e100


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays with one entry for each of p observations, in the observations' own units."""

    innovation: np.ndarray  # y - H x, before any bias correction
    ensemble: np.ndarray  # (p, n): a square root of H P H^T
    climatology: np.ndarray  # (p, m): a square root of H B H^T; m is 0 if there is no climatology
    stated_std: np.ndarray  # the observation error as the user gave it
    channel: np.ndarray  # an index into a list of `Channel`s, in which those of one variable lie together
    variable: np.ndarray  # a number for each observed variable
    platform: np.ndarray  # a number for each float, station or pass; rows that name none share one
    place: np.ndarray  # a number for each horizontal position
    xyz: np.ndarray  # (p, d): that position, in the space of `euclidean`
    level: np.ndarray  # the vertical position; NaN if there is none
    stationary_std: np.ndarray  # the profile of the stationary background error; 0 where it has none
    interpolation: HorizontalInterpolation | None = None  # None if every row lies on a grid column

    def __len__(self) -> int:
        return len(self.innovation)

    def take(self, index: np.ndarray | slice) -> Rows:
        """Return the rows at `index`."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Rows(**{name: column[index] for name, column in columns.items() if column is not None})

    @cached_property
    def order(self) -> np.ndarray:
        """The rows sorted by channel and position. Work done in this order ignores the table's own."""
        return np.lexsort((self.innovation, self.level, self.place, self.channel))


@dataclass(frozen=True, eq=False)
class Pairs:
    """What holds between every two rows of a set of m, as (m, m); or of many such sets, as (sets, m, m)."""

    rows: Rows
    index: np.ndarray | slice  # of shape (m,) or (sets, m)

    @cached_property
    def distance(self) -> np.ndarray:
        """The horizontal distance."""
        return self._distances(self.rows.xyz[self.index])

    @cached_property
    def vertical_distance(self) -> np.ndarray:
        """The difference in level. Rows without one are at one level, which is far from all the others."""
        level = np.nan_to_num(self.rows.level[self.index], nan=_NO_LEVEL)
        return self._distances(level[..., None])

    @cached_property
    def same_platform(self) -> np.ndarray:
        platform = self.rows.platform[self.index]
        return platform[..., :, None] == platform[..., None, :]

    @cached_property
    def interpolation(self) -> HorizontalInterpolation | None:
        """How the rows of one set are interpolated from the grid. Many small sets go without, for speed."""
        if self.rows.interpolation is None or not isinstance(self.index, slice):
            return None
        return self.rows.interpolation[self.index]

    def outer(self, values: np.ndarray) -> np.ndarray:
        """Return the products of `values`, which has an entry for each of all the rows."""
        values = values[self.index]
        return values[..., :, None] * values[..., None, :]

    @staticmethod
    def _distances(xyz: np.ndarray) -> np.ndarray:
        *sets, m, axes = xyz.shape
        coordinates = np.ascontiguousarray(xyz.reshape(-1, m, axes).mT)
        return _distances_within_sets(coordinates).reshape(*sets, m, m)


@vectorised("loops.distances_within_sets")
def _distances_within_sets(coordinates: np.ndarray) -> np.ndarray:
    """Return the distances (set, m, m) among each set's m points, whose coordinates are (set, axis, m)."""
    return np.linalg.norm(coordinates[:, :, :, None] - coordinates[:, :, None, :], axis=1)


def euclidean(points: Points) -> Points:
    """Return the points in a space without wrapping, in which distance runs along chords.

    A correlation function of the distance along a sphere or a periodic axis may not be positive definite.
    One of the chord always is, and at short range the two distances agree.
    """
    is_periodic = points.period > 0
    circle_radius = points.period[is_periodic] / (2 * np.pi)
    angle = points.xyz[:, is_periodic] / circle_radius
    xyz = np.hstack(
        [points.xyz[:, ~is_periodic], circle_radius * np.cos(angle), circle_radius * np.sin(angle)]
    )
    return Points(xyz, np.zeros(xyz.shape[1]), level=points.level)
