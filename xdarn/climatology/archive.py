"""The climatology of an archive of model states, which may be far larger than memory.

A climatology is an ensemble whose sample mean and covariance are the archive's, or hold its leading modes
(EOFs). The archive is opened as an ensemble too, so its time steps lie along the dimension `member`.

Its anomalies are a matrix S of steps by values, and the work is done on the shorter side. Usually that is
time: the Gram matrix S S^T is summed over blocks of the grid, and the new members are lazy combinations of
the steps. A *long* archive, of many steps and a small state, is instead read piece by piece in time.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xdarn.climatology.compression import (
    MAX_MEMBERS,
    mark_as_climatology,
    members_to_keep,
    merge_moments,
    modes_to_carry,
    recombine,
    reduce_pairwise,
    with_all_members_in_each_chunk,
)
from xdarn.climatology.gaps import complete_cell_masks, drop_empty_steps
from xdarn.climatology.moments import (
    Moments,
    fraction_kept,
    leading_eigenvectors,
    mean_and_anomalies,
    mixing_matrix,
    variable_weight,
)
from xdarn.descriptions.form import NO_DESCRIPTION
from xdarn.descriptions.reading import read_description
from xdarn.io.climatology import time_dim
from xdarn.io.ensemble import Chunks, EnsembleLike, Mask, open_ensemble
from xdarn.io.paths import member_files
from xdarn.io.source import open_source
from xdarn.models.base import check_count
from xdarn.progress import compute
from xdarn.state.layout import state_variables
from xdarn.threads import single_blas_thread

#: Up to this many steps, the Gram matrix is formed and decomposed exactly.
_MAX_EXACT_STEPS = 2000
#: Beyond that, it is only applied to a block of vectors, this many times. Each reads the archive once.
_POWER_ITERATIONS = 4
#: About how many values of a long archive are read at once.
_VALUES_PER_PIECE = 2**22

#: The value of any option of `open_ensemble`.
Option = str | Sequence[str] | os.PathLike[str] | xr.Dataset | Mask | Chunks | None


def archive_climatology(archive: EnsembleLike, members: int | None = None, **options: Option) -> xr.Dataset:
    """Return a compact ensemble with the mean and covariance of an archive, which may not fit in memory.

    A step at which a variable is wholly missing is left out, and a cell that is missing at any other step is
    masked, each with a warning. A large archive gives a lazy result, which reads it once more.

    Parameters
    ----------
    archive
        Files, a pattern or a Dataset.
    members
        The most members to keep, from 2 to 5,000. By default a state of m <= 1000 values gives at most m +
        1, which lose nothing, and a larger one at most 100, which hold the leading modes, each variable
        counting alike in any units.
    **options
        Those of `open_ensemble`: `member_dim`, `variables`, `grid`, `mask`, `chunks` and `description`.
        The steps lie along `member_dim`, which is by default a member dimension if there is one, else time,
        else one file each.

    Returns
    -------
    xarray.Dataset
        An ensemble with that mean and covariance (divisor n - 1). Each variable's attribute
        `xdarn_variance_kept` tells how much of its variance is left.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(size=(200, 3))
    >>> climatology = archive_climatology(xr.Dataset({"t": (("time", "site"), values)}))
    >>> climatology.sizes["member"], np.allclose(np.cov(climatology.t.T), np.cov(values.T))
    (4, True)
    """
    if members is not None:
        check_count("members", members, 2, MAX_MEMBERS)
    archive, coverage = drop_empty_steps(_open_archive(archive, options))
    steps = archive.sizes["member"]
    sizes = [of_variable.complete_cells for of_variable in coverage.values()]
    members_kept = members_to_keep(members, sum(sizes), steps)

    with single_blas_thread():
        if members_kept == steps:  # nothing needs compressing: the steps themselves are the members
            climatology = recombine(archive, np.eye(steps))
            fractions = np.ones(len(sizes))
        elif _is_long(archive):
            climatology, fractions = _compress_piece_by_piece(archive, sizes, members_kept)
        else:
            combinations, fractions = _leading_combinations(archive, modes=members_kept - 1)
            climatology = recombine(archive, mixing_matrix(members_kept, steps) @ combinations.T)

    variance_kept = dict(zip(coverage, fractions, strict=True))
    return mark_as_climatology(climatology, steps, variance_kept, size_was_requested=members is not None)


def _open_archive(source: EnsembleLike, options: dict[str, Any]) -> xr.Dataset:
    """Open the archive as an ensemble: in memory, or chunked the way that it will be read."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    elif not isinstance(source, xr.Dataset | str | os.PathLike):
        source = member_files(source)

    description = read_description(options.get("description") or NO_DESCRIPTION)
    if (options.get("member_dim") or description.member_dim) is None:
        first = source
        if not isinstance(first, xr.Dataset):
            first = open_source(member_files(first)[0], description).dataset
        options = options | {"member_dim": time_dim(first)}
    open_chunked = partial(open_ensemble, source, **options)
    if options.get("chunks", "auto") != "auto":
        return open_chunked()

    # Regrouping a dask Dataset may copy it to disk, so its shape is first read under any lazy chunking.
    is_dask_dataset = isinstance(source, xr.Dataset) and _is_lazy(source)
    archive = open_chunked(chunks={"member": sys.maxsize}) if is_dask_dataset else open_chunked()
    if _is_lazy(archive) and _is_long(archive):
        return open_chunked(chunks={"member": _steps_per_piece(archive)})
    if is_dask_dataset:
        return open_chunked()
    return archive


def _is_lazy(archive: xr.Dataset) -> bool:
    return any(variable.chunks for variable in archive.variables.values())


def _values_per_step(archive: xr.Dataset) -> int:
    return sum(archive.variables[name].size for name in state_variables(archive)) // archive.sizes["member"]


def _is_long(archive: xr.Dataset) -> bool:
    """Return whether there are too many steps for an exact Gram matrix, and more steps than values."""
    return archive.sizes["member"] > max(_MAX_EXACT_STEPS, _values_per_step(archive))


def _steps_per_piece(archive: xr.Dataset) -> int:
    return max(_VALUES_PER_PIECE // _values_per_step(archive), 1)


# Working on the side of the steps


def _leading_combinations(archive: xr.Dataset, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the combinations of steps that hold most variance, and the fraction of each variable's in them.

    The combinations, (steps, modes), are the leading eigenvectors of the Gram matrix G, in which each
    variable is scaled to the same total variance. With too many steps to form G, they are sought within an
    orthonormal basis Q: seeded random vectors, which power iteration turns towards the leading eigenvectors.
    """
    steps = archive.sizes["member"]
    basis_size = 2 * modes + 10
    basis = None
    if steps > max(_MAX_EXACT_STEPS, basis_size):
        basis = np.random.default_rng(0).standard_normal((steps, basis_size))
        for _ in range(_POWER_ITERATIONS - 1):
            products, sums_of_squares = _gram_products(archive, basis)
            basis, _ = np.linalg.qr(_scaled_sum(products, sums_of_squares))

    # Each variable's S S^T, or its projection Q^T S S^T Q.
    grams, sums_of_squares = _gram_products(archive, basis)
    if basis is not None:
        grams = [basis.T @ product for product in grams]

    vectors = leading_eigenvectors(_scaled_sum(grams, sums_of_squares), modes)
    squares_kept = np.array([np.sum(vectors * (gram @ vectors)) for gram in grams])  # trace(V^T G V)
    if basis is not None:
        vectors = basis @ vectors
    return vectors, fraction_kept(squares_kept, sums_of_squares)


def _scaled_sum(matrices: list[np.ndarray], sums_of_squares: np.ndarray) -> Any:
    """Add up one matrix for each variable, each divided by that variable's sum of squared anomalies."""
    pairs = zip(matrices, sums_of_squares, strict=True)
    return sum(variable_weight(sum_of_squares) * matrix for matrix, sum_of_squares in pairs)


def _gram_products(archive: xr.Dataset, basis: np.ndarray | None) -> tuple[list[np.ndarray], np.ndarray]:
    """Return, for each variable's anomalies S, S S^T `basis` (or just S S^T) and the sum of their squares."""
    shared_basis = dask.delayed(basis, traverse=False)
    totals = []
    for name in state_variables(archive):
        variable = archive.variables[name]
        step_axis = variable.dims.index("member")
        blocks = with_all_members_in_each_chunk(variable).to_delayed().ravel()
        parts = [dask.delayed(_gram_product_of_block)(block, step_axis, shared_basis) for block in blocks]
        totals.append(reduce_pairwise(_add_pairs, parts))

    products, sums_of_squares = zip(*compute(*totals, label="leading modes"), strict=True)
    return list(products), np.array(sums_of_squares)


def _gram_product_of_block(
    block: np.ndarray, step_axis: int, basis: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Return one block's share of `_gram_products`. Cells with a gap are left out."""
    states = np.moveaxis(block, step_axis, 0).reshape(block.shape[step_axis], -1)
    is_complete = np.isfinite(states).all(axis=0)
    with single_blas_thread():
        _, S = mean_and_anomalies(states[:, is_complete])
        product = S @ S.T if basis is None else S @ (S.T @ basis)
        return product, float(np.einsum("ij,ij->", S, S))


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]


# Working on the side of the values


def _compress_piece_by_piece(
    archive: xr.Dataset, sizes: list[int], members: int
) -> tuple[xr.Dataset, np.ndarray]:
    """Return the climatology of a long archive, and the fraction of each variable's variance that it keeps.

    `sizes` counts each variable's cells that have no gap.
    """
    names = state_variables(archive)
    variables = [archive.variables[name].transpose("member", ...) for name in names]
    masks = complete_cell_masks(variables)

    modes = modes_to_carry(sum(sizes), members)
    piece_length = _steps_per_piece(archive)
    if modes < sum(sizes):
        piece_length = min(piece_length, 2 * modes)

    blocks_by_variable = []
    for variable in variables:
        chunks = dict.fromkeys(variable.dims, -1) | {"member": piece_length}
        blocks_by_variable.append(variable.chunk(chunks).data.to_delayed().ravel())
    shared_masks = dask.delayed(masks, traverse=False)
    pieces = [
        dask.delayed(_moments_of_piece)(list(blocks), shared_masks)
        for blocks in zip(*blocks_by_variable, strict=True)
    ]
    (moments,) = compute(reduce_pairwise(merge_moments, pieces, modes, sizes), label="climatology")
    moments = moments.truncated(members - 1, sizes)

    values_by_variable = np.split(moments.ensemble(members), np.cumsum(sizes)[:-1], axis=1)
    # Two steps recombined give the labels and types; their values are then replaced.
    climatology = recombine(archive.isel(member=slice(2)), np.zeros((members, 2)))
    for name, mask, complete_values in zip(names, masks, values_by_variable, strict=True):
        placeholder = climatology.variables[name]
        values = np.full((members, *mask.shape), np.nan, placeholder.dtype)
        values.reshape(members, -1)[:, mask.ravel()] = complete_values
        climatology[name] = placeholder.copy(data=np.moveaxis(values, 0, placeholder.dims.index("member")))
    return climatology, moments.variance_kept(sizes)


def _moments_of_piece(blocks: list[np.ndarray], masks: list[np.ndarray]) -> Moments:
    """Return the moments of some steps, given each variable's block and its mask of cells without gaps."""
    columns = [
        block.reshape(len(block), -1)[:, mask.ravel()] for block, mask in zip(blocks, masks, strict=True)
    ]
    with single_blas_thread():
        return Moments.of(np.concatenate(columns, axis=1, dtype=float))
