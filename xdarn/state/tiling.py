"""Cutting a state into patches of whole columns, the unit of parallel and out-of-memory work."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from xdarn.core.points import Points
from xdarn.grids.geometry import Geometry
from xdarn.state.columns import Columns
from xdarn.state.layout import Field, Layout

# Values in a patch, all members counted: the most for a lazy one, and the range for one in memory.
_LARGEST = 2**23
_IN_MEMORY = (2**17, 2**21)
_PATCHES_WANTED = 12
_LOCATED_AT_ONCE = 2**17


@dataclass(eq=False)
class Group:
    """Variables whose columns lie at the same points, and where those columns are cut."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    updated: bool
    fields: list[Field] = field(default_factory=list)
    axes: list[tuple[int, ...]] = field(default_factory=list)  # each field's column axes
    chunks: tuple[tuple[int, ...], ...] = ()
    first_column: int = 0
    first_patch: int = 0

    @cached_property
    def rows(self) -> list[slice]:
        """The stretch of a column that each field fills."""
        depths = [math.prod(f.shape) // math.prod(self.shape) for f in self.fields]
        return [slice(a, b) for a, b in itertools.pairwise([0, *itertools.accumulate(depths)])]

    @cached_property
    def edges(self) -> list[np.ndarray]:
        return [np.cumsum([0, *sizes]) for sizes in self.chunks]

    def order(self, i: int) -> list[int]:
        """Field i's axes, the columns' last."""
        return [a for a in range(len(self.fields[i].dims)) if a not in self.axes[i]] + list(self.axes[i])

    def along(self, i: int, on_columns: Sequence[Any], elsewhere: Any) -> tuple[Any, ...]:
        """One item for each of field i's axes, `member` first."""
        given = dict(zip(self.axes[i], on_columns, strict=True))
        return (elsewhere, *(given.get(a, elsewhere) for a in range(len(self.fields[i].dims))))


@dataclass(frozen=True, eq=False)
class Patch:
    """A box of one group's columns. Its values are handled as an array (member, depth, column)."""

    group: Group
    block: tuple[int, ...]

    @cached_property
    def region(self) -> tuple[slice, ...]:
        pairs = zip(self.group.edges, self.block, strict=True)
        return tuple(slice(int(edges[b]), int(edges[b + 1])) for edges, b in pairs)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(s.stop - s.start for s in self.region)

    def columns(self) -> np.ndarray:
        """The number of each column, counted through the whole state."""
        number = np.zeros((), dtype=np.intp)
        for part, size in zip(self.region, self.group.shape, strict=True):
            number = number[..., None] * size + np.arange(part.start, part.stop)
        return self.group.first_column + number.ravel()

    def views(self, flat: np.ndarray) -> list[np.ndarray]:
        """Each field's part of a flat matrix, sharing its memory."""
        group = self.group
        return [f.view(flat)[group.along(i, self.region, slice(None))] for i, f in enumerate(group.fields)]

    def pack(self, parts: Sequence[np.ndarray], single: bool = False) -> np.ndarray:
        """Each field's part as one float64 array (member, depth, column).

        With `single` it is float32 if all the parts are, and may then share their memory.
        """
        shape = len(parts[0]), self.group.rows[-1].stop, math.prod(self.shape)
        single = single and all(part.dtype == np.float32 for part in parts)
        if single and len(parts) == 1 and (order := self.group.order(0)) == sorted(order):
            return np.ascontiguousarray(parts[0]).reshape(shape)
        packed = np.empty(shape, np.float32 if single else float)
        for view, part in zip(self.unpack(packed), parts, strict=True):
            view[...] = part
        return packed

    def pick(self, parts: Sequence[np.ndarray], picks: Picks) -> np.ndarray:
        """The members' values at `picks`, without packing the rest."""
        picked = np.empty((len(parts[0]), len(picks.where)))
        for i, (part, rows) in enumerate(zip(parts, self.group.rows, strict=True)):
            inside = (picks.depth >= rows.start) & (picks.depth < rows.stop)
            ordered = part.transpose(0, *(axis + 1 for axis in self.group.order(i)))[..., None]
            flat = (picks.depth[inside] - rows.start) * math.prod(self.shape) + picks.column[inside]
            picked[:, inside] = ordered[:, *np.unravel_index(flat, ordered.shape[1:])]
        return picked

    def unpack(self, packed: np.ndarray) -> list[np.ndarray]:
        """Each field's part of a packed array, sharing its memory."""
        parts = []
        for i, (one, rows) in enumerate(zip(self.group.fields, self.group.rows, strict=True)):
            order = self.group.order(i)
            deep = [one.shape[a] for a in order[: len(order) - len(self.shape)]]
            part = packed[:, rows].reshape(len(packed), *deep, *self.shape)
            parts.append(part.transpose(0, *(np.argsort(order) + 1)))
        return parts


@dataclass(frozen=True, eq=False)
class Picks:
    """Those of a list of state values that one patch holds: their place in the list and in the patch."""

    where: np.ndarray
    depth: np.ndarray
    column: np.ndarray


class Tiling:
    """The patches of a state.

    `lazy` holds the dask arrays whose chunks the patches should follow, where there are any.
    Variables that are not `updated` get patches of their own, which are only ever read. So do
    `parameters`, those with a position apart from those without.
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
    ) -> None:
        self.layout, self.geometry, self.vertical = layout, geometry, vertical
        self.parameters = list(parameters)
        groups: dict[Any, Group] = {}
        for name, one in layout.variables.items():
            dims = tuple(map(str, geometry.column_dims(name, vertical)))
            axes = tuple(one.dims.index(dim) for dim in dims)
            new = Group(dims, tuple(one.shape[a] for a in axes), name in updated)
            role = new.updated, name in parameters and (name in geometry.unplaced,)
            group = groups.setdefault((geometry.key(name, vertical), dims, role), new)
            group.fields.append(one)
            group.axes.append(axes)
        self.groups = [group for group in groups.values() if math.prod(group.shape)]
        self.patches: list[Patch] = []
        self.columns = 0
        self._located: dict[str, Points] = {}
        values = int(np.clip(members * layout.size // _PATCHES_WANTED, *_IN_MEMORY))
        for group in self.groups:
            group.chunks = _cut(group, lazy, (_LARGEST if lazy else values) // members)
            group.first_column, group.first_patch = self.columns, len(self.patches)
            self.columns += math.prod(group.shape) * group.updated
            self.patches += [Patch(group, block) for block in np.ndindex(*map(len, group.chunks))]

    @cached_property
    def is_flat(self) -> bool:
        """Whether the flat matrix, merely reshaped, is the one patch."""
        group = self.groups[0]
        orders = [group.order(i) for i in range(len(group.fields))]
        return len(self.patches) == 1 and all(order == sorted(order) for order in orders)

    def points(self, patch: Patch) -> Points:
        """Where a patch's columns lie. A grid of modest size is located once and shared out."""
        group = patch.group
        name = group.fields[0].name
        if math.prod(group.shape) > _LOCATED_AT_ONCE:
            return self.geometry.points(name, self.vertical, dict(zip(group.dims, patch.region, strict=True)))
        if name not in self._located:
            self._located[name] = self.geometry.points(name, self.vertical)
        return self._located[name].take(patch.columns() - group.first_column)

    def columns_of(self, number: int, climatology: Callable[[], np.ndarray] | None) -> Columns:
        """The columns of a patch, given what reads its part of the climatology."""
        patch = self.patches[number]
        return Columns(lambda: self.points(patch), patch.columns, climatology, number)

    def within(self, names: Collection[str], columns: Columns) -> np.ndarray:
        """Whether each column, or a patch's as a whole, holds some of these variables."""
        if columns.patch is not None:
            return np.array([any(one.name in names for one in self.patches[columns.patch].group.fields)])
        if columns.index is None:
            return np.array([False])
        return np.any([self._holds(name, columns.index) for name in names], axis=0)

    def at(self, values: Mapping[str, np.ndarray], columns: Columns) -> np.ndarray:
        """Some variables' `values`, each in the flat order, at columns `within` them: (depth, column)."""
        if columns.patch is not None:
            patch = self.patches[columns.patch]
            whole = (values[one.name].reshape(1, *one.shape) for one in patch.group.fields)
            return patch.pack(
                [v[patch.group.along(i, patch.region, slice(None))] for i, v in enumerate(whole)]
            )[0]
        assert columns.index is not None
        found = np.full((1, len(columns.index)), np.nan)
        for name, flat in values.items():
            own = self._holds(name, columns.index)
            found[0, own] = flat[columns.index[own] - self.layout.variables[name].start]
        return found

    def _holds(self, name: str, index: np.ndarray) -> np.ndarray:
        span = self.layout.variables[name].span
        return (index >= span.start) & (index < span.stop)

    def picks(self, index: np.ndarray) -> dict[int, Picks]:
        """The patches, by number, that hold the values at the flat positions `index`."""
        number, depth, column = (np.full(len(index), -1, dtype=np.intp) for _ in range(3))
        for group in self.groups:
            for inside, *found in self._find(group, index):
                number[inside], depth[inside], column[inside] = found
        order = np.argsort(number, kind="stable")
        numbers, starts = np.unique(number[order], return_index=True)
        parts = zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)
        return {n: Picks(where, depth[where], column[where]) for n, where in parts if n >= 0}

    @staticmethod
    def _find(group: Group, index: np.ndarray) -> Iterator[tuple[Any, Any, Any, Any]]:
        for i, one in enumerate(group.fields):
            inside = np.flatnonzero((index >= one.span.start) & (index < one.span.stop))
            at = np.unravel_index(index[inside] - one.start, one.shape) if one.shape else ()
            number: Any = 0
            depth: Any = 0
            column: Any = 0
            for a in range(len(one.dims)):
                if a not in group.axes[i]:
                    depth = depth * one.shape[a] + at[a]
            for a, edges in zip(group.axes[i], group.edges, strict=True):
                block = np.searchsorted(edges, at[a], side="right") - 1
                number = number * (len(edges) - 1) + block
                column = column * np.diff(edges)[block] + at[a] - edges[block]
            yield inside, group.first_patch + number, group.rows[i].start + depth, column


def _cut(group: Group, lazy: Mapping[str, Any], values: int) -> tuple[tuple[int, ...], ...]:
    """Chunks of a group's columns: those its data already has, split until a patch holds few enough."""
    chunks: list[tuple[int, ...]] = [(size,) for size in group.shape]
    for one, axes in zip(group.fields, group.axes, strict=True):
        if one.name in lazy:
            chunks = [lazy[one.name].chunks[a + 1] for a in axes]
            break
    columns = max(values // group.rows[-1].stop, 1)
    while math.prod(map(max, chunks)) > columns:
        widest = max(range(len(chunks)), key=lambda a: max(chunks[a]))
        halves = ((size - size // 2, size // 2) for size in chunks[widest])
        chunks[widest] = tuple(size for pair in halves for size in pair if size)
    return tuple(chunks)
