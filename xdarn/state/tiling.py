"""Cutting a state into patches of whole columns, the unit of parallel and out-of-memory work.

- A "column" is all the state values that share a position, and so share the weights of a local filter. A
  variable's "column axes" are those along which its position changes: (y, x), say, or (level, y, x) under
  vertical localisation.
- A `Group` is the variables whose columns lie at the same points. A staggered grid has several groups.
- A `Patch` is a box of one group's columns.

A patch is "packed" into one array (member, depth, column). Along "depth" lie the group's variables, one after
another, each with its other axes flattened. So temperature on 30 levels and surface pressure have depth 31.

A value's "flat position" is its index in a member's row of the flat matrix; see `layout`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xdarn.core.points import Points
from xdarn.grids.geometry import Geometry
from xdarn.state.columns import Columns
from xdarn.state.layout import Field, Layout

# The size of a patch is its number of values, all members counted.
#: The largest size of a lazy state's patch.
_LARGEST_LAZY_PATCH = 2**23
#: A state in memory is cut into about this many patches, for threads to share,
_PATCHES_WANTED = 12
#: but the size aimed for is kept within this range.
_IN_MEMORY = (2**17, 2**21)
#: A global update is so cheap that smaller patches than this cost more than threads gain. A cycle of the ETKF
#: on 40 members of 9,200 values is twice as fast in one patch as in three.
_IN_MEMORY_IF_GLOBAL = (2**20, 2**21)
#: A group of up to this many columns is located once, and not patch by patch. On a grid of 130 by 130 that is
#: about 4 times as fast. A larger one would take much memory.
_LOCATED_AT_ONCE = 2**17


@dataclass(eq=False)
class Group:
    """Variables whose columns lie at the same points. In its methods, `i` indexes its `fields`."""

    #: The dimensions along which the columns lie.
    dims: tuple[str, ...]
    #: The sizes of those dimensions.
    shape: tuple[int, ...]
    #: Whether the analysis changes these variables.
    updated: bool
    fields: list[Field] = field(default_factory=list)
    #: For each field, where `dims` are among its own dimensions.
    column_axes: list[tuple[int, ...]] = field(default_factory=list)
    #: For each of `dims`, the lengths into which patches cut it, as in dask.
    chunks: tuple[tuple[int, ...], ...] = ()
    #: The number of its first column, counted through the updated groups of the state.
    first_column: int = 0
    #: The number of its first patch, counted through the whole state.
    first_patch: int = 0

    @cached_property
    def depth_slices(self) -> list[slice]:
        """The stretch of a packed array's depth that each field fills."""
        depths = [math.prod(variable.shape) // math.prod(self.shape) for variable in self.fields]
        ends = [0, *itertools.accumulate(depths)]
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def depth(self) -> int:
        """How many values a column has."""
        return self.depth_slices[-1].stop

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """For each of `dims`, the index at which each chunk begins, and lastly its size."""
        return [np.cumsum([0, *sizes]) for sizes in self.chunks]

    def depth_axes(self, i: int) -> list[int]:
        """Return the axes of a field that lie within a column. Axes are counted without `member`."""
        return [axis for axis in range(len(self.fields[i].dims)) if axis not in self.column_axes[i]]

    def packed_order(self, i: int) -> list[int]:
        """Return a field's axes in the order in which they are packed: the column axes last."""
        return [*self.depth_axes(i), *self.column_axes[i]]

    def is_in_packed_order(self, i: int) -> bool:
        """Return whether a field can be packed without transposing it."""
        order = self.packed_order(i)
        return order == sorted(order)

    def for_each_axis(self, i: int, on_columns: Sequence[Any], elsewhere: Any) -> tuple[Any, ...]:
        """Return a tuple with an item for each axis of a field, `member` first, as for indexing it.

        `on_columns` has the items for `dims`, and every other axis gets `elsewhere`.
        """
        by_axis = dict(zip(self.column_axes[i], on_columns, strict=True))
        return (elsewhere, *(by_axis.get(axis, elsewhere) for axis in range(len(self.fields[i].dims))))


@dataclass(frozen=True, eq=False)
class Picks:
    """Where those of a list of state values lie that one patch holds. Each array has an entry for each."""

    #: Its place in the list.
    where: np.ndarray
    # Its place in the packed patch.
    depth: np.ndarray
    column: np.ndarray


@dataclass(frozen=True, eq=False)
class Patch:
    """A box of one group's columns. Its "parts" are each field's values in the box, on (member, *dims)."""

    group: Group
    #: Which chunk it is along each of the group's `dims`.
    block: tuple[int, ...]

    @cached_property
    def region(self) -> tuple[slice, ...]:
        """Its extent along each of the group's `dims`."""
        return tuple(
            slice(int(edges[chunk]), int(edges[chunk + 1]))
            for edges, chunk in zip(self.group.edges, self.block, strict=True)
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(extent.stop - extent.start for extent in self.region)

    def column_numbers(self) -> np.ndarray:
        """Return the number of each of its columns, counted through the whole state."""
        in_group = np.zeros((), dtype=np.intp)
        for extent, size in zip(self.region, self.group.shape, strict=True):  # C order, one axis at a time
            in_group = in_group[..., None] * size + np.arange(extent.start, extent.stop)
        return self.group.first_column + in_group.ravel()

    def part_of(self, i: int, values: np.ndarray) -> np.ndarray:
        """Return this patch's part of the `values` of the group's field i, which are on (member, *dims)."""
        return values[self.group.for_each_axis(i, self.region, elsewhere=slice(None))]

    def views(self, flat: np.ndarray) -> list[np.ndarray]:
        """Return this patch's parts of a flat matrix, sharing its memory."""
        return [self.part_of(i, variable.view(flat)) for i, variable in enumerate(self.group.fields)]

    def pack(self, parts: Sequence[np.ndarray], single: bool = False) -> np.ndarray:
        """Return the parts as one new float64 array (member, depth, column).

        With `single`, the result is float32 if all the parts are, and may then share their memory.
        """
        shape = (len(parts[0]), self.group.depth, math.prod(self.shape))
        in_float32 = single and all(part.dtype == np.float32 for part in parts)
        if in_float32 and len(parts) == 1 and self.group.is_in_packed_order(0):
            return np.ascontiguousarray(parts[0]).reshape(shape)

        packed = np.empty(shape, np.float32 if in_float32 else float)
        for view, part in zip(self.unpack(packed), parts, strict=True):
            view[...] = part
        return packed

    def unpack(self, packed: np.ndarray) -> list[np.ndarray]:
        """Return the parts of a packed array, sharing its memory."""
        group = self.group
        parts = []
        for i, variable in enumerate(group.fields):
            depth_shape = [variable.shape[axis] for axis in group.depth_axes(i)]
            in_packed_order = packed[:, group.depth_slices[i]].reshape(len(packed), *depth_shape, *self.shape)
            original_order = np.argsort(group.packed_order(i))
            parts.append(in_packed_order.transpose(0, *(original_order + 1)))
        return parts

    def pick(self, parts: Sequence[np.ndarray], picks: Picks) -> np.ndarray:
        """Return `pack(parts)[:, picks.depth, picks.column]` without packing the rest.

        For one value in a hundred, that is about 15 times as fast.
        """
        picked = np.empty((len(parts[0]), len(picks.where)))
        for i, (part, rows) in enumerate(zip(parts, self.group.depth_slices, strict=True)):
            in_field = (picks.depth >= rows.start) & (picks.depth < rows.stop)
            position = (picks.depth[in_field] - rows.start) * math.prod(self.shape) + picks.column[in_field]
            # The extra last axis lets a field without dimensions be indexed like any other.
            in_packed_order = part.transpose(0, *(axis + 1 for axis in self.group.packed_order(i)))[..., None]
            picked[:, in_field] = in_packed_order[:, *np.unravel_index(position, in_packed_order.shape[1:])]
        return picked


class Tiling:
    """The groups and patches of a state.

    With `vertical`, each level is a column of its own. `members` sets how many columns fit in a patch. `lazy`
    holds the dask arrays, if there are any, whose chunks the patches should follow.

    Variables that are not `updated` get groups of their own, which are only ever read. `parameters` get their
    own too, those with a position apart from those without.
    """

    def __init__(
        self,
        layout: Layout,
        geometry: Geometry,
        *,
        vertical: bool,
        updated: Collection[str],
        members: int,
        lazy: Mapping[str, Any],
        parameters: Collection[str] = (),
        is_global: bool = False,
    ) -> None:
        self.layout = layout
        self.geometry = geometry
        self.vertical = vertical
        self.parameters = list(parameters)
        self.groups = self._group_variables(updated)
        self._points_of_group: dict[str, Points] = {}  # by the name of its first field

        if lazy:
            patch_size = _LARGEST_LAZY_PATCH
        else:
            sizes = _IN_MEMORY_IF_GLOBAL if is_global else _IN_MEMORY
            patch_size = int(np.clip(members * layout.size // _PATCHES_WANTED, *sizes))

        self.patches: list[Patch] = []
        #: How many columns are updated.
        self.column_count = 0
        for group in self.groups:
            group.chunks = _choose_chunks(group, lazy, values_per_member=patch_size // members)
            group.first_column = self.column_count
            group.first_patch = len(self.patches)
            if group.updated:
                self.column_count += math.prod(group.shape)
            chunk_counts = [len(sizes) for sizes in group.chunks]
            self.patches += [Patch(group, block) for block in np.ndindex(*chunk_counts)]

    def _group_variables(self, updated: Collection[str]) -> list[Group]:
        """Sort the state variables into groups, and return those that have any columns."""
        groups: dict[Any, Group] = {}
        for name, variable in self.layout.variables.items():
            dims = tuple(map(str, self.geometry.column_dims(name, self.vertical)))
            axes = tuple(variable.dims.index(dim) for dim in dims)
            is_updated = name in updated
            is_parameter = name in self.parameters
            is_unplaced_parameter = is_parameter and name in self.geometry.unplaced

            points = self.geometry.columns_key(name, self.vertical)
            key = (points, dims, is_updated, is_parameter, is_unplaced_parameter)
            if key not in groups:
                shape = tuple(variable.shape[axis] for axis in axes)
                groups[key] = Group(dims=dims, shape=shape, updated=is_updated)
            groups[key].fields.append(variable)
            groups[key].column_axes.append(axes)
        return [group for group in groups.values() if math.prod(group.shape)]

    @cached_property
    def is_one_ordered_patch(self) -> bool:
        """Whether there is one patch, which the flat matrix gives in packed form merely by reshaping."""
        group = self.groups[0]
        return len(self.patches) == 1 and all(map(group.is_in_packed_order, range(len(group.fields))))

    def points(self, patch: Patch) -> Points:
        """Return where a patch's columns lie."""
        group = patch.group
        name = group.fields[0].name
        if math.prod(group.shape) > _LOCATED_AT_ONCE:
            return self.geometry.points(name, self.vertical, dict(zip(group.dims, patch.region, strict=True)))
        if name not in self._points_of_group:
            self._points_of_group[name] = self.geometry.points(name, self.vertical)
        return self._points_of_group[name].take(patch.column_numbers() - group.first_column)

    def columns_of(self, number: int, climatology: Callable[[], np.ndarray] | None) -> Columns:
        """Return the `Columns` of a patch, given the function that reads its packed `climatology`, if any."""
        patch = self.patches[number]
        return Columns(
            locate=lambda: self.points(patch),
            read_numbers=patch.column_numbers,
            read_climatology=climatology,
            patch=number,
            is_float32=all(field.dtype == np.float32 for field in patch.group.fields),
        )

    def holds_variables(self, names: Collection[str], columns: Columns) -> np.ndarray:
        """Return a mask of the columns that hold any of the variables `names`.

        If the answer is the same for all of them, as for a patch, the mask has a single entry.
        """
        if columns.patch is not None:
            fields = self.patches[columns.patch].group.fields
            return np.array([any(variable.name in names for variable in fields)])
        if columns.index is None:
            return np.array([False])
        return np.any([self.layout.variables[name].contains(columns.index) for name in names], axis=0)

    def variable_numbers(self, columns: Columns) -> np.ndarray:
        """Return the number of each value's state variable, or -1, to broadcast to (depth, column)."""
        if columns.patch is not None:
            group = self.patches[columns.patch].group
            numbers = [list(self.layout.variables).index(variable.name) for variable in group.fields]
            return np.repeat(numbers, [depths.stop - depths.start for depths in group.depth_slices])[:, None]
        if columns.index is not None:
            starts = [variable.start for variable in self.layout.variables.values()]
            return np.searchsorted(starts, columns.index, side="right")[None] - 1
        if columns.variable is not None:
            return columns.variable[None]
        return np.full((1, 1), -1)

    def values_at(self, values: Mapping[str, np.ndarray], columns: Columns) -> np.ndarray:
        """Return the values of some variables at some columns, on (depth, column).

        `values` has one flattened array for each variable, without members. For a patch it must cover all the
        patch's variables. Single values of any other variable come back as NaN.
        """
        if columns.patch is not None:
            patch = self.patches[columns.patch]
            parts = [
                patch.part_of(i, values[variable.name].reshape(1, *variable.shape))
                for i, variable in enumerate(patch.group.fields)
            ]
            return patch.pack(parts)[0]

        assert columns.index is not None
        result = np.full((1, len(columns.index)), np.nan)
        for name, flattened in values.items():
            variable = self.layout.variables[name]
            in_variable = variable.contains(columns.index)
            result[0, in_variable] = flattened[columns.index[in_variable] - variable.start]
        return result

    def picks(self, index: np.ndarray) -> dict[int, Picks]:
        """Return where the values at the flat positions `index` lie, for each patch that holds any."""
        patch = np.full(len(index), -1, dtype=np.intp)
        depth = np.full(len(index), -1, dtype=np.intp)
        column = np.full(len(index), -1, dtype=np.intp)
        for group in self.groups:
            for i, variable in enumerate(group.fields):
                in_variable = np.flatnonzero(variable.contains(index))
                address = _packed_address(group, i, index[in_variable] - variable.start)
                patch[in_variable] = address.patch
                depth[in_variable] = address.depth
                column[in_variable] = address.column

        by_patch = np.argsort(patch, kind="stable")
        numbers, starts = np.unique(patch[by_patch], return_index=True)
        picks = {}
        for number, where in zip(numbers.tolist(), np.split(by_patch, starts[1:]), strict=False):
            if number >= 0:
                picks[number] = Picks(where=where, depth=depth[where], column=column[where])
        return picks


class _PackedAddress(NamedTuple):
    """Where some values lie among the packed patches. An entry is an array, or one number for all of them."""

    patch: Any
    depth: Any
    column: Any


def _packed_address(group: Group, i: int, index: np.ndarray) -> _PackedAddress:
    """Return where some values of the group's field i lie, given their `index` in that field, flattened."""
    shape = group.fields[i].shape
    along_axis = np.unravel_index(index, shape) if shape else ()

    # Each of the three numbers is built up in C order, one axis at a time.
    depth: Any = 0
    for axis in group.depth_axes(i):
        depth = depth * shape[axis] + along_axis[axis]

    patch: Any = 0
    column: Any = 0
    for axis, edges in zip(group.column_axes[i], group.edges, strict=True):
        chunk = np.searchsorted(edges, along_axis[axis], side="right") - 1
        chunk_sizes = np.diff(edges)
        patch = patch * len(chunk_sizes) + chunk
        column = column * chunk_sizes[chunk] + along_axis[axis] - edges[chunk]

    return _PackedAddress(
        patch=group.first_patch + patch, depth=group.depth_slices[i].start + depth, column=column
    )


def _choose_chunks(
    group: Group, lazy: Mapping[str, Any], values_per_member: int
) -> tuple[tuple[int, ...], ...]:
    """Return how to cut a group's `dims`, so that a patch has at most `values_per_member`, or one column.

    It starts from the chunks of the group's first `lazy` variable, if any, and halves the widest dimension
    until the patches are small enough. So no patch straddles a boundary between those chunks.
    """
    chunks: list[tuple[int, ...]] = [(size,) for size in group.shape]
    for variable, axes in zip(group.fields, group.column_axes, strict=True):
        if variable.name in lazy:
            chunks = [lazy[variable.name].chunks[axis + 1] for axis in axes]  # axis 0 is `member`
            break

    most_columns = max(values_per_member // group.depth, 1)
    while True:
        widths = [max(sizes) for sizes in chunks]
        if math.prod(widths) <= most_columns:
            return tuple(chunks)
        widest = widths.index(max(widths))
        chunks[widest] = _halved(chunks[widest])


def _halved(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the sizes of chunks after each is cut in two. A chunk of size 1 stays."""
    halves = []
    for size in sizes:
        halves += [size - size // 2, size // 2]
    return tuple(half for half in halves if half)
