"""The climatology of an archive of model states, which may be far larger than memory.

The archive is a matrix of steps by values, and the work is done on its shorter side. Usually that is time:
the products between steps are summed over blocks of the grid, and the new members are lazy combinations of
the old. A long archive of a small state is instead read piece by piece in time, like a model run.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xdarn.climatology.model_run import (
    MAX_MEMBERS,
    as_climatology,
    carried_modes,
    in_pairs,
    member_count,
    merge_moments,
    recombine,
    whole_members,
)
from xdarn.climatology.moments import Moments, centred, fraction, leading_vectors, mixing, variable_weight
from xdarn.errors import InputError, origin, warn
from xdarn.io.climatology import time_dim
from xdarn.io.ensemble import Chunks, EnsembleLike, Mask, open_ensemble
from xdarn.io.paths import member_files
from xdarn.io.source import open_source
from xdarn.models.base import check_count
from xdarn.progress import compute
from xdarn.state.layout import state_variables
from xdarn.threads import single_blas_thread

_EXACT_STEPS = 2000  # up to here the matrix of products between steps is formed and decomposed
_POWER_PASSES = 4
_PIECE_VALUES = 2**22
Option = str | Sequence[str] | os.PathLike[str] | xr.Dataset | Mask | Chunks | None


class _Census(NamedTuple):
    """Of one variable: its values present at each step, and its cells present always or only at times."""

    by_step: np.ndarray
    complete: int
    broken: int


def archive_climatology(archive: EnsembleLike, members: int | None = None, **options: Option) -> xr.Dataset:
    """A compact ensemble with the mean and covariance of an archive, which may be larger than memory.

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
        Those of `open_ensemble`: `member_dim`, `variables`, `grid`, `mask` and `chunks`. The steps lie along
        `member_dim`, which is by default a member dimension if there is one, else time, else one file each.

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
    archive, census = _screened(_open(archive, options))
    steps, sizes = archive.sizes["member"], [entry.complete for entry in census.values()]
    kept = member_count(members, sum(sizes), steps)
    with single_blas_thread():
        if kept == steps:
            result, shares = recombine(archive, np.eye(steps)), np.ones(len(sizes))
        elif _is_long(archive):
            result, shares = _piece_by_piece(archive, sizes, kept)
        else:
            vectors, shares = _leading_combinations(archive, kept - 1)
            result = recombine(archive, mixing(kept, steps) @ vectors.T)
    return as_climatology(result, steps, dict(zip(census, shares, strict=True)), chosen=members is not None)


def _open(source: EnsembleLike, options: dict[str, Any]) -> xr.Dataset:
    """The archive, in memory or chunked the way that it will be read."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    elif not isinstance(source, xr.Dataset | str | os.PathLike):
        source = member_files(source)
    if options.get("member_dim") is None:
        first = source if isinstance(source, xr.Dataset) else open_source(member_files(source)[0]).dataset
        options = options | {"member_dim": time_dim(first)}
    opened = partial(open_ensemble, source, **options)
    if options.get("chunks", "auto") != "auto":
        return opened()
    # Regrouping a dask Dataset may copy it to disk, so its shape is first read under any lazy chunking.
    chunked = isinstance(source, xr.Dataset) and _is_lazy(source)
    archive = opened(chunks={"member": sys.maxsize}) if chunked else opened()
    if _is_lazy(archive) and _is_long(archive):
        return opened(chunks={"member": _piece_length(archive)})
    return opened() if chunked else archive


def _is_lazy(archive: xr.Dataset) -> bool:
    return any(variable.chunks for variable in archive.variables.values())


def _values(archive: xr.Dataset) -> int:
    return sum(archive.variables[name].size for name in state_variables(archive)) // archive.sizes["member"]


def _is_long(archive: xr.Dataset) -> bool:
    return archive.sizes["member"] > max(_EXACT_STEPS, _values(archive))


def _piece_length(archive: xr.Dataset) -> int:
    return max(_PIECE_VALUES // _values(archive), 1)


def _screened(archive: xr.Dataset) -> tuple[xr.Dataset, dict[str, _Census]]:
    """The archive without its wholly missing steps, and the census of what is left. Gaps are named."""
    where, whole, census = origin(archive, "archive"), archive, _census(archive)
    empty = {name: entry.by_step == 0 for name, entry in census.items() if entry.by_step.any()}
    if not empty:
        raise InputError(f"{where}: every value of {', '.join(census)} is missing")
    steps = np.flatnonzero(~np.any(list(empty.values()), axis=0))
    gaps = "; ".join(
        f"{name} at {_name_steps(whole, np.flatnonzero(e))}" for name, e in empty.items() if e.any()
    )
    if len(steps) < 2:
        hint = "; name the right dimension with --member-dim (member_dim=)"
        cause = f". Wholly missing: {gaps}" if gaps else hint
        raise InputError(f"{where}: a climatology needs at least 2 whole steps, and has {len(steps)}{cause}")
    if gaps:
        warn(f"{where}: left out {whole.sizes['member'] - len(steps)} step(s). Wholly missing: {gaps}")
        archive = archive.isel(member=steps)
        census = _census(archive)
    for name, entry in census.items():
        if entry.broken:
            worst = f"most at {_name_steps(whole, steps[[entry.by_step.argmin()]])}"
            if not entry.complete:
                raise InputError(
                    f"{where}: no cell of {name} is present at every step (it lacks {worst}); "
                    "fill the gaps, or choose other steps or variables"
                )
            warn(
                f"{where}: masked {entry.broken} of the {entry.broken + entry.complete} cells of {name}, "
                f"which are missing at some steps only ({worst})"
            )
    return archive, census


def _census(archive: xr.Dataset) -> dict[str, _Census]:
    names, counts = state_variables(archive), []
    for variable in (archive.variables[name] for name in names):
        present, axis = np.isfinite(variable.data), variable.dims.index("member")
        by_step = present.sum(axis=tuple(i for i in range(variable.ndim) if i != axis))
        counts += [by_step, present.all(axis=axis).sum(), present.any(axis=axis).sum()]
    counts = _evaluated(counts)
    return {
        name: _Census(by_step, int(always), int(ever - always))
        for name, by_step, always, ever in zip(names, counts[::3], counts[1::3], counts[2::3], strict=True)
    }


def _evaluated(arrays: list[Any]) -> list[Any]:
    """`arrays`, with the lazy ones among them computed in one reading of the archive."""
    lazy = [array for array in arrays if dask.is_dask_collection(array)]
    values = iter(compute(*lazy, label="finding gaps") if lazy else ())
    return [next(values) if dask.is_dask_collection(array) else array for array in arrays]


def _name_steps(archive: xr.Dataset, steps: np.ndarray) -> str:
    """Steps by their numbers and, where the archive has them, their times."""
    names = [str(step) for step in steps[:6]]
    for name, times in archive.coords.items():
        if str(name).startswith("member_") and times.dims == ("member",):
            labels = times[steps[:6]].to_index().astype(str)
            names = [f"{step} ({str(name)[7:]} {label})" for step, label in zip(steps, labels, strict=False)]
    more = ", ..." if len(steps) > 6 else ""
    return f"step{'s' * (len(steps) > 1)} {', '.join(names)}{more}, counting from 0"


def _leading_combinations(archive: xr.Dataset, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal combinations of steps that hold most variance, and each variable's share kept.

    With too many steps for their matrix of products, it is only applied, to a block of seeded random
    vectors that power iteration turns towards the leading ones.
    """
    steps, width = archive.sizes["member"], 2 * modes + 10
    basis = None
    if steps > max(_EXACT_STEPS, width):
        basis = np.random.default_rng(0).standard_normal((steps, width))
        for _ in range(_POWER_PASSES - 1):
            basis = np.linalg.qr(_weighted_sum(*_products(archive, basis)))[0]
    products, squares = _products(archive, basis)
    if basis is not None:
        products = [basis.T @ product for product in products]
    vectors = leading_vectors(_weighted_sum(products, squares), modes)
    kept = np.array([np.sum(vectors * (product @ vectors)) for product in products])
    return vectors if basis is None else basis @ vectors, fraction(kept, squares)


def _weighted_sum(products: list[np.ndarray], squares: np.ndarray) -> Any:
    return sum(variable_weight(total) * product for product, total in zip(products, squares, strict=True))


def _products(archive: xr.Dataset, basis: np.ndarray | None) -> tuple[list[np.ndarray], np.ndarray]:
    """For each variable's anomalies S (steps by cells): S S^T `basis`, and the sum of their squares."""
    shared, totals = dask.delayed(basis, traverse=False), []
    for name in state_variables(archive):
        variable = archive.variables[name]
        blocks, axis = whole_members(variable).to_delayed().ravel(), variable.dims.index("member")
        parts = [dask.delayed(_block_products)(block, axis, shared) for block in blocks]
        totals.append(in_pairs(_add, parts))
    products, squares = zip(*compute(*totals, label="leading modes"), strict=True)
    return list(products), np.array(squares)


def _block_products(block: np.ndarray, axis: int, basis: np.ndarray | None) -> tuple[np.ndarray, float]:
    states = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    with single_blas_thread():
        S = centred(states[:, np.isfinite(states).all(axis=0)])[1]
        return S @ (S.T if basis is None else S.T @ basis), float(np.einsum("ij,ij->", S, S))


def _add(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _piece_by_piece(archive: xr.Dataset, sizes: list[int], members: int) -> tuple[xr.Dataset, np.ndarray]:
    """The climatology from the merged moments of short runs of steps, and each variable's share kept."""
    fields = {name: archive.variables[name].transpose("member", ...) for name in state_variables(archive)}
    masks = _evaluated([np.isfinite(field.data).all(axis=0) for field in fields.values()])
    modes = carried_modes(sum(sizes), members)
    length = _piece_length(archive) if modes >= sum(sizes) else min(_piece_length(archive), 2 * modes)
    chunked = (field.chunk(dict.fromkeys(field.dims, -1) | {"member": length}) for field in fields.values())
    pieces = [field.data.to_delayed().ravel() for field in chunked]
    shared = dask.delayed(masks, traverse=False)
    parts = [dask.delayed(_piece_moments)(list(blocks), shared) for blocks in zip(*pieces, strict=True)]
    (moments,) = compute(in_pairs(merge_moments, parts, modes, sizes), label="climatology")
    moments = moments.leading(members - 1, sizes)

    # Two steps recombined give the labels and types; their values are then replaced.
    result = recombine(archive.isel(member=slice(2)), np.zeros((members, 2)))
    columns = np.split(moments.ensemble(members), np.cumsum(sizes)[:-1], axis=1)
    for name, mask, part in zip(fields, masks, columns, strict=True):
        old = result.variables[name]
        values = np.full((members, *mask.shape), np.nan, old.dtype)
        values.reshape(members, -1)[:, mask.ravel()] = part
        result[name] = old.copy(data=np.moveaxis(values, 0, old.dims.index("member")))
    return result, moments.variance_kept(sizes)


def _piece_moments(blocks: list[np.ndarray], masks: list[np.ndarray]) -> Moments:
    columns = [
        block.reshape(len(block), -1)[:, mask.ravel()] for block, mask in zip(blocks, masks, strict=True)
    ]
    with single_blas_thread():
        return Moments.of(np.concatenate(columns, axis=1, dtype=float))
