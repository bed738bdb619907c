"""Linear interpolation along one axis, which may descend, wrap round, or have gaps.

A "node" is a grid point, and a "cell" is the interval between two neighbouring nodes. A "gap" is a cell that
is a hole in the grid, such as where rows have been cut out. Nothing is interpolated across a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

#: The relative rounding error of float32, in which many files hold their coordinates.
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
#: A cell is a gap if it is over this many times as wide as the cells around it.
GAP_RATIO = 5.0
#: On an evenly spaced axis this ratio is enough, so that one missing node makes a gap.
_EVEN_GAP_RATIO = 1.5
#: A cell is evenly spaced if its width is within this fraction of the median width.
_EVEN_TOLERANCE = 0.12
#: A position is never moved on to a node by more than this fraction of its cell's width.
LARGEST_SNAP = 0.01


class Bracket(NamedTuple):
    """The nodes around each of some positions, and their interpolation weights."""

    #: The indices of the nodes, (position, corner).
    nodes: np.ndarray
    #: On (position, corner).
    weight: np.ndarray
    #: Whether each position lies on the grid. If not, its nodes and weights mean nothing.
    found: np.ndarray


class Axis:
    """The nodes of an axis, sorted so that positions can be looked up among them.

    Parameters
    ----------
    values
        The position of each node, in any order. A NaN node is absent and leaves a gap.
    period
        If not 0, the axis wraps round after this distance.
    may_be_regional
        Whether the nodes may cover only part of the period, as longitudes may. The ends are then joined only
        if they are about a cell apart.
    stretched
        Whether the spacing is expected to vary, as in the vertical. Only a very large jump is then a gap.
    discrete
        Whether there is nothing between the nodes, so that every cell is a gap.
    extent
        A range that reaches beyond the end nodes, in which their values hold.
    precision
        The relative rounding error of the nodes as they were stored.
    edge_tolerance
        A position this close to an end node, or to the edge of a gap, counts as on that node. The default is
        the rounding error of single precision.
    """

    def __init__(
        self,
        values: np.ndarray,
        *,
        period: float = 0.0,
        may_be_regional: bool = False,
        stretched: bool = False,
        discrete: bool = False,
        extent: tuple[float, float] | None = None,
        precision: float = 0.0,
        edge_tolerance: float | None = None,
    ) -> None:
        self.period = period
        self.extent = extent

        present = np.flatnonzero(np.isfinite(values))
        magnitude = max(float(np.abs(values[present]).max()), period)
        self._rounding_error = max(precision, 1e-15) * magnitude
        self._edge_tolerance = SINGLE_PRECISION * magnitude if edge_tolerance is None else edge_tolerance

        # The nodes in ascending order, and the index of each in `values`.
        self.nodes, self._stored_at = self._sort(values[present], present)

        widths = np.diff(self.nodes)
        #: Whether each cell is a gap.
        self.gaps = find_gaps(widths, periodic=bool(period), stretched=stretched) | discrete
        self.gaps |= self._spans_absent_node(present)
        if may_be_regional and period:
            self._open_widest_cell(widths, present)

    def _sort(self, values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct values in ascending order, and the `index` of each.

        On a periodic axis the first is repeated a period later, so that the cell across the seam exists.
        """
        same_within = 0.0
        if self.period:
            values = self._wrap(values, start=values.min())
            same_within = self._rounding_error

        # Of nodes that coincide, such as -180 and 180, the one that is stored first is kept.
        order = np.argsort(values, kind="stable")
        run_starts = np.flatnonzero(np.diff(values[order], prepend=-np.inf) > same_within)
        kept = np.minimum.reduceat(order, run_starts)

        nodes = values[kept]
        stored_at = index[kept]
        if self.period:
            nodes = np.append(nodes, nodes[0] + self.period)
            stored_at = np.append(stored_at, stored_at[0])
        return nodes, stored_at

    def _wrap(self, values: np.ndarray, start: float) -> np.ndarray:
        """Return the values shifted by whole periods into the period that begins at `start`."""
        return values - self.period * np.floor((values - start + self._rounding_error) / self.period)

    def _spans_absent_node(self, present: np.ndarray) -> np.ndarray:
        """Return which cells have absent nodes, and only those, stored between their two ends."""
        place_among_present = np.searchsorted(present, self._stored_at)
        adjacent_among_present = np.abs(np.diff(place_among_present)) == 1
        apart_in_storage = np.abs(np.diff(self._stored_at)) > 1
        return adjacent_among_present & apart_in_storage

    def _open_widest_cell(self, widths: np.ndarray, present: np.ndarray) -> None:
        """Mark the widest cell as a gap, if it is the part of the circle that a regional grid leaves out."""
        widest = widths.argmax()
        next_widest_width = np.delete(widths, widest).max(initial=0.0)
        joins_last_to_first = set(self._stored_at[widest : widest + 2]) == {present[0], present[-1]}
        ratio = _EVEN_GAP_RATIO if joins_last_to_first else GAP_RATIO
        if widths[widest] > ratio * next_widest_width:
            self.gaps[widest] = True

    def bracket(self, positions: np.ndarray) -> Bracket:
        """Return the two nodes around each position, and their weights.

        A position within rounding error of a node gives that node the whole weight.
        """
        nodes = self.nodes
        if self.extent is not None:
            positions = self._move_to_end_nodes(positions, *self.extent)
        if self.period:
            positions = self._wrap(positions, start=nodes[0])

        if len(nodes) == 1:
            shape = (len(positions), 1)
            found = np.abs(positions - nodes[0]) <= self._edge_tolerance
            return Bracket(nodes=np.full(shape, self._stored_at[0]), weight=np.ones(shape), found=found)

        # A position beyond the axis gets the end cell, and one of its two distances is then negative.
        cell = np.searchsorted(nodes[1:-1], positions, side="right")
        from_lower = positions - nodes[cell]
        to_upper = nodes[1:][cell] - positions
        to_nearest = np.minimum(from_lower, to_upper)
        width = np.diff(nodes)[cell]
        found = (to_nearest >= 0) & ~self.gaps[cell]
        upper_weight = from_lower / width

        # Snap positions to nodes. Those that would otherwise be lost get the more generous tolerance.
        close = np.flatnonzero(np.abs(to_nearest) <= max(self._rounding_error, self._edge_tolerance))
        tolerance = np.where(found[close], self._rounding_error, self._edge_tolerance)
        tolerance = np.minimum(tolerance, LARGEST_SNAP * width[close])
        on_node = close[np.abs(to_nearest[close]) <= tolerance]
        found[on_node] = True
        upper_weight[on_node] = from_lower[on_node] > to_upper[on_node]  # 1 on the upper node, 0 on the lower

        ends = np.array([self._stored_at[cell], self._stored_at[1:][cell]])
        weight = np.array([1 - upper_weight, upper_weight])
        return Bracket(nodes=ends.T, weight=weight.T, found=found)

    def _move_to_end_nodes(self, positions: np.ndarray, lowest: float, highest: float) -> np.ndarray:
        """Return the positions, with those between an end node and the end of the extent put on that node."""
        if self.period:
            comparable = self._wrap(positions, start=lowest)
            last_node = self.nodes[-2]  # the very last repeats the first
        else:
            comparable = positions
            last_node = self.nodes[-1]
        in_extent = (comparable >= lowest) & (comparable <= highest)
        return np.where(in_extent, comparable.clip(self.nodes[0], last_node), positions)


def find_gaps(widths: np.ndarray, *, periodic: bool = False, stretched: bool = False) -> np.ndarray:
    """Return which cells of these widths are holes in the axis, and not merely wide.

    A gap is over `GAP_RATIO` times as wide as the three cells to either side. On an evenly spaced axis, a
    cell half as wide again as the spacing that resumes on both sides is a gap too. The first and last cell
    can be gaps only beside even spacing.
    """
    count = len(widths)
    if count < 2 or widths.max() <= _EVEN_GAP_RATIO * widths.min():
        return np.zeros(count, dtype=bool)

    if periodic:
        padded = np.pad(widths, 3, mode="wrap")
    else:
        padded = np.pad(widths, 3, constant_values=np.nan)
    window = sliding_window_view(padded, 7)  # (cell, 7): three cells before, the cell itself, three after
    before = window[:, :3]
    after = window[:, 4:]

    widest_neighbour = np.fmax.reduce(np.hstack([before, after]), axis=1)
    is_far_wider = widths > GAP_RATIO * widest_neighbour
    is_interior = np.isfinite(before[:, -1] + after[:, 0])
    if stretched:
        return is_far_wider & is_interior

    median_width = np.sort(widths)[(count - 1) // 2]
    is_even = np.abs(window / median_width - 1) < _EVEN_TOLERANCE
    even_count = is_even[:, 3].sum()
    if even_count < max(2, count / 2):  # the axis is not evenly spaced
        return is_far_wider & is_interior

    two_before = is_even[:, 1:3]
    two_after = is_even[:, 4:6]
    beside_even_spacing = two_before.all(axis=1) | two_after.all(axis=1)
    spacing_resumes = two_before.any(axis=1) & two_after.any(axis=1) & (even_count > 2)

    large_gaps = is_far_wider & (is_interior | beside_even_spacing)
    small_gaps = spacing_resumes & (widths > _EVEN_GAP_RATIO * median_width)
    return large_gaps | small_gaps
