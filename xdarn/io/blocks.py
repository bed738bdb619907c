"""Loading an ensemble into memory, or cutting it into blocks if it is too large.

A "block" is a chunk of a dask array. An analysis needs each block to hold whole columns: every member and
every level, at some of the horizontal positions. So only a variable's "column dimensions", those that tell
one column from another (such as y and x), are cut.
"""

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

#: A state of more bytes than this is not loaded, unless the user asks for that.
MAX_LOADED_BYTES = 128 * 2**20
#: The default size of a block, with its values counted as float64.
BLOCK_BYTES = 32 * 2**20
_FLOAT64_BYTES = 8

#: The `chunks` argument of `open_ensemble`.
Chunks = str | Mapping[str, int] | None
#: The length of a block along each dimension.
_BlockLengths = dict[Hashable, int]


def load_or_chunk(dataset: xr.Dataset, chunks: Chunks) -> xr.Dataset:
    """Return `dataset` in memory or in blocks, as `open_ensemble` describes. It may be changed in place."""
    is_loaded = all(in_memory(variable) for variable in dataset.variables.values())
    if is_loaded and (chunks is None or chunks == "auto"):
        return dataset
    if chunks is None:
        return dataset.compute()

    state = {name: dataset.variables[name] for name in state_variables(dataset)}
    if isinstance(chunks, Mapping) and chunks.get("member", -1) != -1:
        new_state = _chunked_as_requested(dataset, state, chunks)
    elif chunks == "auto" and _should_load(state):
        new_state = {name: variable.compute() for name, variable in state.items()}
    else:
        new_state = _chunked_by_columns(dataset, state, chunks)

    for name, variable in dataset.variables.items():
        if name in new_state:
            variable.data = new_state[str(name)].data
        elif not in_memory(variable) and variable.chunks is None:
            _load_or_chunk_other(variable)
    return dataset


def _should_load(state: Mapping[str, xr.Variable]) -> bool:
    """Return whether the state is small enough to load, and is not in dask arrays of the user's own."""
    unread_bytes = sum(variable.nbytes for variable in state.values() if not in_memory(variable))
    has_dask = any(variable.chunks is not None for variable in state.values())
    return unread_bytes <= MAX_LOADED_BYTES and not has_dask


def _load_or_chunk_other(variable: xr.Variable) -> None:
    """Load a variable that is not state if it is small or two-dimensional; else make it a dask array."""
    long_dims = [length for length in variable.shape if length > 1]
    if variable.nbytes <= BLOCK_BYTES // 4 or len(long_dims) <= 2:
        variable.data = variable.values
    else:
        lengths = _block_lengths(variable, variable.dims, fixed={}, max_bytes=BLOCK_BYTES)
        variable.data = variable.chunk(lengths).data


def _chunked_as_requested(
    dataset: xr.Dataset, state: Mapping[str, xr.Variable], chunks: Mapping[str, int]
) -> dict[str, xr.Variable]:
    """Return the state in exactly the user's chunks, even though they do not hold whole columns."""
    lengths = _requested_lengths(chunks, dataset, dims_to_cut={str(dim) for dim in dataset.dims})
    chunked = {}
    for name, variable in state.items():
        chunked[name] = variable.chunk({dim: lengths.get(dim, -1) for dim in variable.dims})
    return chunked


def _chunked_by_columns(
    dataset: xr.Dataset, state: Mapping[str, xr.Variable], chunks: Chunks
) -> dict[str, xr.Variable]:
    """Return the state in blocks of whole columns."""
    geometry = Geometry(dataset, list(state))
    column_dims = {name: geometry.column_dims(name, False) for name in state}
    lengths = _plan_blocks(dataset, column_dims, chunks)
    return {
        name: _rechunked(variable, column_dims[name], lengths[name], keep_own_chunks=chunks == "auto")
        for name, variable in state.items()
    }


def _plan_blocks(
    dataset: xr.Dataset, column_dims: Mapping[str, tuple[str, ...]], chunks: Chunks
) -> dict[str, _BlockLengths]:
    """Return each state variable's block lengths. Variables that share a dimension are cut alike along it."""
    max_bytes = BLOCK_BYTES
    fixed: _BlockLengths = {}
    if isinstance(chunks, Mapping):
        fixed = _requested_lengths(chunks, dataset, dims_to_cut=set().union(*column_dims.values()))
    elif chunks != "auto":
        max_bytes = _requested_bytes(chunks)

    def values_per_column(name: str) -> int:
        sizes = dataset.variables[name].sizes
        return math.prod(size for dim, size in sizes.items() if dim not in column_dims[name])

    # The variable with the longest columns needs the finest cuts, so it chooses first and the others follow.
    plan = {}
    for name in sorted(column_dims, key=values_per_column, reverse=True):
        lengths = _block_lengths(dataset.variables[name], column_dims[name], fixed, max_bytes)
        plan[name] = lengths
        fixed |= {dim: lengths[dim] for dim in column_dims[name]}
    return plan


def _block_lengths(
    variable: xr.Variable, dims_to_cut: tuple[Hashable, ...], fixed: _BlockLengths, max_bytes: int
) -> _BlockLengths:
    """Return block lengths that keep a block within `max_bytes`, as far as the `fixed` lengths allow.

    The outermost of `dims_to_cut` is cut first, so that a block is a few long runs of bytes in the file.
    """
    lengths = dict(variable.sizes)
    for dim in dims_to_cut:
        if dim in fixed:
            lengths[dim] = min(fixed[dim], lengths[dim])

    max_values = max_bytes // _FLOAT64_BYTES
    for dim in dims_to_cut:
        if dim in fixed:
            continue
        values_per_index = math.prod(length for other, length in lengths.items() if other != dim)
        longest = max(1, max_values // max(1, values_per_index))
        block_count = max(1, math.ceil(lengths[dim] / longest))
        lengths[dim] = math.ceil(lengths[dim] / block_count)  # which evens out the blocks
    return lengths


def _requested_lengths(
    chunks: Mapping[str, int], dataset: xr.Dataset, dims_to_cut: set[str]
) -> _BlockLengths:
    """Check the user's block lengths, and return those for `dims_to_cut`. A length of -1 means the whole."""
    lengths: _BlockLengths = {}
    for dim, length in chunks.items():
        if dim not in dataset.dims:
            raise InputError(
                f"chunks: the ensemble has no dimension {dim!r}; {suggest(dim, sorted(dims_to_cut))}"
            )
        if not isinstance(length, Integral) or not (length > 0 or length == -1):
            raise InputError(
                f"chunks: the length for {dim!r} must be a positive whole number, not {length!r}"
            )
        if dim in dims_to_cut:
            lengths[dim] = dataset.sizes[dim] if length == -1 else int(length)
    return lengths


def _requested_bytes(chunks: object) -> int:
    """Return the bytes in a block size such as "16 MB", or raise `InputError` if `chunks` is not one."""
    try:
        is_size = isinstance(chunks, str) and chunks.strip()[-1:] in "Bb"
        size = parse_bytes(str(chunks)) if is_size else 0
    except ValueError:
        size = 0
    if size < _FLOAT64_BYTES:
        raise InputError(
            f"chunks is {chunks!r}; give 'auto', None, a size such as '16 MB' or lengths such as {{'y': 100}}"
        )
    return size


def _rechunked(
    variable: xr.Variable, column_dims: tuple[str, ...], lengths: _BlockLengths, keep_own_chunks: bool
) -> xr.Variable:
    """Return one variable in blocks of `lengths`.

    With `keep_own_chunks`, a dask array only has its members brought together, unless that takes a file.
    """
    if variable.chunks is None:
        return variable.chunk(lengths)

    # Where a column is split between chunks, dask would hold all those chunks at once to join them. If that
    # is too much, the variable goes through a temporary file instead.
    splits_columns = False
    bytes_held = variable.dtype.itemsize
    for dim, chunk_lengths in variable.chunksizes.items():
        if dim not in column_dims and len(chunk_lengths) > 1:
            splits_columns = True
            bytes_held *= sum(chunk_lengths)
        else:
            bytes_held *= max(chunk_lengths)
    if splits_columns and bytes_held > MAX_LOADED_BYTES:
        return unchunked(variable).chunk(lengths)

    if keep_own_chunks:
        return variable.chunk({"member": -1})
    return variable.chunk(lengths)
