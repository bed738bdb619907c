"""Localisation: which sources lie near which columns, and with what taper.

A *column* is a position at which the state is updated. A *source* is a point that influences the columns near
it, usually an observation. The *taper* is the weight between the two: 1 at distance 0, and 0 from the radius
on.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xdarn.core.fallback import HasKernelLayout, find_kernel, vectorised
from xdarn.core.points import Points
from xdarn.core.taper import gaspari_cohn

# The number of columns whose tapers the plain version of `blocks` computes together.
_COLUMNS_PER_BLOCK = 16
# Radii are divided by this, so that a point at exactly the radius has a taper of exactly 0 despite round-off.
_JUST_OVER_ONE = 1 + 1e-15


class Neighbours(HasKernelLayout):
    """The taper between columns and sources: Gaspari-Cohn in the horizontal times that in the vertical.

    Each radius is one number or one for each source, and may be infinite. The object can be reused, pickled
    and shared between threads. Its memory is proportional to the number of points, whatever the radius,
    until `matrix` or `dense` is asked for.
    """

    def __init__(
        self,
        columns: Points,
        sources: Points,
        radius: float | np.ndarray,
        vertical_radius: float | np.ndarray | None = None,
    ) -> None:
        if columns.xyz.shape[1] != sources.xyz.shape[1] or columns.sphere != sources.sphere:
            raise ValueError("columns and sources must lie in one space")
        self.shape = len(columns), len(sources)
        self._columns = columns
        self._sources = sources
        self._radius = _as_radius(radius, len(sources))
        self._vertical_radius: float | np.ndarray = np.inf
        if vertical_radius is not None:
            self._vertical_radius = _as_radius(vertical_radius, len(sources))

    def _build_layout(self) -> object:
        lane_layout = find_kernel("layout.LaneLayout")
        return lane_layout(self._columns, self._sources, self._radius, self._vertical_radius)

    def between(self, columns: slice, sources: slice) -> Neighbours:
        """Return the neighbours among some of the columns and sources."""
        return Neighbours(
            self._columns.take(columns),
            self._sources.take(sources),
            radius=_radius_of(self._radius, sources),
            vertical_radius=_radius_of(self._vertical_radius, sources),
        )

    def check_sizes(self, columns: int, sources: int) -> None:
        """Refuse arrays whose sizes differ from the numbers of points: kernels do not check their indices."""
        if (columns, sources) != self.shape:
            raise ValueError(f"expected {self.shape} columns and sources, not {(columns, sources)}")

    @cached_property
    def reached(self) -> np.ndarray:
        """For each column, whether some source has a taper above zero."""
        return self.largest_taper(enough=0.0) > 0

    @vectorised("layout.largest_tapers")
    def largest_taper(self, enough: float = np.inf) -> np.ndarray:
        """Return each column's largest taper. To save time, any taper above `enough` may stand in for it."""
        tapers = self.matrix.tocoo()
        largest = np.zeros(self.shape[0])
        np.maximum.at(largest, tapers.row, tapers.data)
        return largest

    def sum(self, F: np.ndarray) -> np.ndarray:
        """Return the (columns, q) array of sum_j taper_ij F_j, for F of shape (sources, q)."""
        self.check_sizes(self.shape[0], len(F))
        return self._sum(F)

    @vectorised("layout.tapered_sums")
    def _sum(self, F: np.ndarray) -> np.ndarray:
        return self.matrix @ F

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (columns, sources) tapers that are above zero, with each row's sources in order."""
        tapers = [np.empty(0)]
        column_indices = [np.empty(0, dtype=np.int64)]
        source_indices = [np.empty(0, dtype=np.int64)]
        for columns, sources, taper in self.blocks(np.ones(self.shape[0], dtype=bool)):
            i, j = np.nonzero(taper)
            tapers.append(taper[i, j])
            column_indices.append(columns[i])
            source_indices.append(sources[j])

        indices = np.concatenate(column_indices), np.concatenate(source_indices)
        return sparse.csr_array((np.concatenate(tapers), indices), self.shape)

    @cached_property
    def dense(self) -> np.ndarray:
        """The whole (columns, sources) matrix of tapers. For small problems it is faster than `matrix`."""
        matrix = np.zeros(self.shape)
        for columns, sources, taper in self.blocks(np.ones(self.shape[0], dtype=bool)):
            matrix[columns[:, None], sources] = taper
        return matrix

    @vectorised("layout.blocks")
    def blocks(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the `wanted` columns, a few neighbours at a time, as (columns, sources, taper).

        The first two are indices, and `taper` is the matrix between them. Columns that nothing reaches may
        be skipped.
        """
        columns = self._columns
        sources = self._sources
        radius = np.full(len(sources), self._radius / _JUST_OVER_ONE)
        vertical_radius = np.full(len(sources), self._vertical_radius / _JUST_OVER_ONE)
        largest_radius = radius.max(initial=0.0)

        located_sources = np.flatnonzero(np.isfinite(sources.xyz).all(axis=1))
        tree = _periodic_tree(sources.xyz[located_sources], sources.period)

        # In the order of a k-d tree, the columns of a block share most of their sources.
        order = np.flatnonzero(wanted & np.isfinite(columns.xyz).all(axis=1))
        order = order[cKDTree(columns.xyz[order], _COLUMNS_PER_BLOCK).indices]

        for start in range(0, len(order), _COLUMNS_PER_BLOCK):
            block = order[start : start + _COLUMNS_PER_BLOCK]
            matches = np.concatenate(tree.query_ball_point(columns.xyz[block], largest_radius))
            near = located_sources[np.unique(matches).astype(int)]

            taper = gaspari_cohn(_distances(columns.xyz[block], sources.take(near)), radius[near])
            if columns.level is not None and sources.level is not None:
                height = np.nan_to_num(sources.level[near] - columns.level[block, None])  # 0 without a level
                taper *= gaspari_cohn(height, vertical_radius[near])

            in_reach = taper.any(axis=0)
            if in_reach.any():
                yield block, near[in_reach], taper[:, in_reach]


class SourceIndex(HasKernelLayout):
    """Finds the sources that may reach a block of columns. Built once, it serves every block."""

    def __init__(self, sources: Points, radius: float | np.ndarray) -> None:
        self._sources = sources
        self._radius = _as_radius(radius, len(sources))

    def _build_layout(self) -> object:
        return find_kernel("tree.source_tree")(self._sources, self._radius)

    @vectorised("tree.sources_near")
    def near(self, columns: Points) -> np.ndarray:
        """Return sorted indices that include every source that reaches `columns`.

        The kernel includes few others. This plain version includes them all.
        """
        return np.arange(len(self._sources))


def _periodic_tree(xyz: np.ndarray, period: np.ndarray) -> cKDTree:
    """Return a k-d tree over `xyz`, which is first wrapped, in place, into one period."""
    periodic = period > 0
    # Twice, because once can round up to the period itself.
    xyz[:, periodic] = xyz[:, periodic] % period[periodic] % period[periodic]
    return cKDTree(xyz, boxsize=period)


def _distances(xyz: np.ndarray, sources: Points) -> np.ndarray:
    """Return the (positions, sources) distances: the shorter way round, and on a sphere by great circles."""
    periodic = sources.period > 0
    period = sources.period[periodic]
    apart = sources.xyz - xyz[:, None]
    apart[..., periodic] -= period * np.rint(apart[..., periodic] / period)
    straight = np.linalg.norm(apart, axis=-1)
    if not sources.sphere:
        return straight

    diameter = 2 * sources.sphere
    return diameter * np.arcsin(np.minimum(straight / diameter, 1.0))


def _as_radius(radius: float | np.ndarray, count: int) -> float | np.ndarray:
    """Return a positive radius as one float, or as one for each of `count` sources if they differ."""
    values = np.asarray(radius, dtype=float)
    if values.shape not in ((), (count,)) or not (values > 0).all():
        raise ValueError(f"a radius must be one positive number, or one for each of the {count} sources")
    if not values.size:
        return np.inf
    if values.ndim and values.min() < values.max():
        return values
    return float(values.flat[0])


def _radius_of(radius: float | np.ndarray, sources: slice) -> float | np.ndarray:
    """Return the radius of some of the sources."""
    return radius[sources] if isinstance(radius, np.ndarray) else radius
