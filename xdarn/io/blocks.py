"""Loading an ensemble, or cutting it into blocks of whole columns that hold every member."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from numbers import Integral

import xarray as xr
from dask.utils import parse_bytes

from xdarn.errors import InputError, suggest
from xdarn.grids.geometry import Geometry
from xdarn.io.spilling import unchunked
from xdarn.io.xarray_internals import in_memory
from xdarn.state.layout import state_variables

LARGE = 128 * 2**20  # bytes of state, above which it is not loaded
BLOCK = 32 * 2**20  # bytes in a block, as float64

Chunks = str | Mapping[str, int] | None
_Plan = dict[Hashable, dict[Hashable, int]]


def arrange(dataset: xr.Dataset, chunks: Chunks) -> xr.Dataset:
    """`dataset` in memory or in blocks, as `open_ensemble` describes. It may be changed in place."""
    variables = dataset.variables
    loaded = all(map(in_memory, variables.values()))
    if chunks is None or (chunks == "auto" and loaded):
        return dataset if loaded else dataset.compute()
    names = state_variables(dataset)
    if isinstance(chunks, Mapping) and chunks.get("member", -1) != -1:
        lengths = _checked(chunks, dataset, set(map(str, dataset.dims)))
        cuts = {name: {dim: lengths.get(dim, -1) for dim in variables[name].dims} for name in names}
        return _with(dataset, {name: variables[name].chunk(cuts[name]) for name in names})
    state = [variables[name] for name in names]
    unread = sum(v.nbytes for v in state if not in_memory(v))
    if chunks == "auto" and unread <= LARGE and all(v.chunks is None for v in state):
        return _with(dataset, {name: variables[name].compute() for name in names})
    geometry = Geometry(dataset, names)
    columns = {name: geometry.column_dims(name, False) for name in names}
    plan = _plan(dataset, columns, chunks)
    blocks = {
        name: _regroup(variables[name], columns[name], plan[name], keep=chunks == "auto") for name in names
    }
    return _with(dataset, blocks)


def _with(dataset: xr.Dataset, state: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Put in the state; of the rest, load what is small or two-dimensional and leave the remainder lazy."""
    for name, variable in dataset.variables.items():
        if name in state:
            variable.data = state[str(name)].data
        elif not in_memory(variable) and variable.chunks is None:
            small = variable.nbytes <= BLOCK // 4 or sum(n > 1 for n in variable.shape) <= 2
            variable.data = (
                variable.values if small else variable.chunk(_cut(variable, variable.dims, {})).data
            )
    return dataset


def _plan(dataset: xr.Dataset, columns: Mapping[str, tuple[str, ...]], chunks: Chunks) -> _Plan:
    """Block lengths for each variable, equal wherever variables share a dimension."""
    limit, lengths = BLOCK, {}
    if isinstance(chunks, Mapping):
        lengths = _checked(chunks, dataset, {dim for dims in columns.values() for dim in dims})
    elif chunks != "auto":
        limit = _size(chunks)

    def depth(name: str) -> int:
        return math.prod(n for dim, n in dataset.variables[name].sizes.items() if dim not in columns[name])

    plan: _Plan = {}
    for name in sorted(columns, key=depth, reverse=True):
        plan[name] = _cut(dataset.variables[name], columns[name], lengths, limit)
        lengths |= {dim: plan[name][dim] for dim in columns[name]}
    return plan


def _cut(
    variable: xr.Variable, dims: tuple[Hashable, ...], given: Mapping[Hashable, int], limit: int | None = None
) -> dict[Hashable, int]:
    """Cut the outer of `dims` first, so that a block is a few long runs of the file."""
    lengths = {dim: min(given.get(dim, n), n) if dim in dims else n for dim, n in variable.sizes.items()}
    for dim in (dim for dim in dims if dim not in given):
        across = math.prod(n for other, n in lengths.items() if other != dim)
        most = max(1, (limit or BLOCK) // 8 // max(1, across))
        lengths[dim] = math.ceil(lengths[dim] / max(1, math.ceil(lengths[dim] / most)))
    return lengths


def _checked(chunks: Mapping[str, int], dataset: xr.Dataset, columns: set[str]) -> dict[Hashable, int]:
    for dim, length in chunks.items():
        if dim not in dataset.dims:
            raise InputError(
                f"chunks: the ensemble has no dimension {dim!r}; {suggest(dim, sorted(columns))}"
            )
        if not isinstance(length, Integral) or not (length > 0 or length == -1):
            raise InputError(
                f"chunks: the length for {dim!r} must be a positive whole number, not {length!r}"
            )
    return {dim: dataset.sizes[dim] if n == -1 else int(n) for dim, n in chunks.items() if dim in columns}


def _size(chunks: object) -> int:
    try:
        size = parse_bytes(chunks) if isinstance(chunks, str) and chunks.strip()[-1:] in "Bb" else 0
    except ValueError:
        size = 0
    if size < 8:
        raise InputError(
            f"chunks is {chunks!r}; give 'auto', None, a size such as '16 MB' or lengths such as {{'y': 100}}"
        )
    return size


def _regroup(
    variable: xr.Variable, columns: tuple[str, ...], lengths: dict[Hashable, int], keep: bool
) -> xr.Variable:
    """One variable in blocks of `lengths`; with `keep`, a dask array keeps its own cuts where it can."""
    if variable.chunks is None:
        return variable.chunk(lengths)
    gathered = [dim for dim, cuts in variable.chunksizes.items() if dim not in columns and len(cuts) > 1]
    sizes = [sum(cuts) if dim in gathered else max(cuts) for dim, cuts in variable.chunksizes.items()]
    # To gather whole columns dask would hold this much at once; past a point, go through a file instead.
    if gathered and math.prod(sizes) * variable.dtype.itemsize > LARGE:
        return unchunked(variable).chunk(lengths)
    return variable.chunk({"member": -1} if keep else lengths)
