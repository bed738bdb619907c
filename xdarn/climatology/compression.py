"""What climatologies from a model run and from an archive share: compressing many states into few members.

A climatology is an ensemble whose sample mean and covariance (divisor n - 1) are the long-term ones. With n
members it holds the leading n - 1 modes (EOFs) of the covariance, so m + 1 members lose nothing of m values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xdarn.climatology.moments import Moments, mean_and_anomalies
from xdarn.errors import InputError, warn
from xdarn.state.layout import state_variables
from xdarn.threads import single_blas_thread

#: Up to this many values in a state, the default climatology loses nothing.
_MAX_LOSSLESS_VALUES = 1000
#: The default size of the climatology of a larger state.
_DEFAULT_MEMBERS = 100
MAX_MEMBERS = 5000
#: A climatology of the default size warns if it keeps less than this fraction of some variable's variance.
_ENOUGH_VARIANCE = 0.8
#: Attributes that new members drop. They may leave the old ones' range, and a reader would then mask them.
_STALE_ATTRIBUTES = ("valid_min", "valid_max", "valid_range", "actual_range", "xdarn_variance_kept")


def members_to_keep(requested: int | None, state_size: int, samples: int) -> int:
    """Return the climatology's size. More than state_size + 1, or than were sampled, would add nothing."""
    lossless = state_size + 1
    default = lossless if state_size <= _MAX_LOSSLESS_VALUES else _DEFAULT_MEMBERS
    return min(requested or default, lossless, samples)


def modes_to_carry(state_size: int, members: int) -> int:
    """Return how many modes to keep while pieces of a series are merged.

    That is more than the result holds, since a mode that is weak in each piece may be strong in the whole.
    """
    return state_size if state_size <= _MAX_LOSSLESS_VALUES else 2 * members


def merge_moments(first: Moments, second: Moments, modes: int, sizes: list[int]) -> Moments:
    """Return the moments of two pieces of a series together, truncated to `modes`."""
    with single_blas_thread():
        return first.merge(second).truncated(modes, sizes)


def reduce_pairwise(join: Callable[..., Any], parts: list[Any], *arguments: Any) -> Any:
    """Return the delayed result of joining delayed `parts` two at a time, by `join(a, b, *arguments)`.

    The tree of joins is fixed, and with it the round-off, however many workers there are.
    """
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        joined = [dask.delayed(join)(first, second, *arguments) for first, second in pairs]
        if len(parts) % 2:
            joined.append(parts[-1])
        parts = joined
    return parts[0]


def mark_as_climatology(
    ensemble: xr.Dataset, samples: int, variance_kept: Mapping[str, float], *, size_was_requested: bool
) -> xr.Dataset:
    """Record in `ensemble` what its members stand for, and return it. Warn if its default size loses much."""
    ensemble.attrs.update(xdarn_kind="climatology", xdarn_samples=np.int32(min(samples, 2**31 - 1)))
    for name, fraction in variance_kept.items():
        ensemble.variables[name].attrs["xdarn_variance_kept"] = round(float(fraction), 9)

    worst = min(variance_kept, key=lambda name: variance_kept[name])
    if variance_kept[worst] < _ENOUGH_VARIANCE and not size_was_requested:
        warn(
            f"the climatology's {ensemble.sizes['member']} members hold only {variance_kept[worst]:.0%} of "
            f"the variance of {worst}, so its spread is understated; ask for more members"
        )
    return ensemble


def recombine(ensemble: xr.Dataset, weights: np.ndarray, refuse_gaps_in: str | None = None) -> xr.Dataset:
    """Return the members mean + `weights` @ anomalies, with `weights` of shape (new members, old members).

    The result is lazy if `ensemble` is. Whatever is on `member` but is not state is dropped. A cell that is
    missing in only some members is masked in all; or it is an error, if `refuse_gaps_in` names the source.
    """
    state_names = state_variables(ensemble)
    not_state = [
        name
        for name, variable in ensemble.variables.items()
        if "member" in variable.dims and name not in state_names
    ]
    kept = ensemble.drop_vars(not_state)

    variables = {name: kept.variables[name] for name in kept.data_vars}
    for name in state_names:
        description = f"{refuse_gaps_in}: {name}" if refuse_gaps_in else None
        variables[name] = _recombine_variable(ensemble.variables[name], weights, description)

    attrs = {key: value for key, value in ensemble.attrs.items() if not str(key).startswith("xdarn_")}
    result = xr.Dataset(variables, kept.coords, attrs)
    result.encoding = {key: value for key, value in ensemble.encoding.items() if key == "sources"}
    return result


def _recombine_variable(old: xr.Variable, weights: np.ndarray, refuse_gaps_in: str | None) -> xr.Variable:
    """Do `recombine` for one variable. Integers become floats."""
    axis = old.dims.index("member")
    dtype = old.dtype.newbyteorder("=") if old.dtype.kind == "f" else np.dtype(float)
    recombine_block = partial(
        _recombine_block, weights=weights, member_axis=axis, result_dtype=dtype, refuse_gaps_in=refuse_gaps_in
    )

    if old.chunks is None:
        values = recombine_block(old.values)
    else:
        blocks = with_all_members_in_each_chunk(old)
        chunks = list(blocks.chunks)
        chunks[axis] = (len(weights),)
        values = blocks.map_blocks(recombine_block, chunks=tuple(chunks), meta=np.empty(0, dtype))

    attrs = {key: value for key, value in old.attrs.items() if key not in _STALE_ATTRIBUTES}
    encoding = {key: old.encoding[key] for key in ("coordinates", "grid_mapping") if key in old.encoding}
    return xr.Variable(old.dims, values, attrs, encoding)


def _recombine_block(
    block: np.ndarray, weights: np.ndarray, member_axis: int, result_dtype: Any, refuse_gaps_in: str | None
) -> np.ndarray:
    """Do `recombine` for one block of a variable, which holds all the members."""
    members_first = np.moveaxis(block, member_axis, 0)
    old = members_first.reshape(len(members_first), -1)  # (member, cell)
    with np.errstate(invalid="ignore"), single_blas_thread():
        mean, anomalies = mean_and_anomalies(old)
        new = mean + weights @ anomalies

    has_gap = ~np.isfinite(mean)
    if has_gap.any():
        if refuse_gaps_in and np.isfinite(old[:, has_gap]).any():
            raise InputError(
                f"{refuse_gaps_in} is missing in some members where others have values; "
                "pass it through archive_climatology, which leaves out the gaps"
            )
        new[:, has_gap] = np.nan

    new = new.reshape(len(weights), *members_first.shape[1:])
    return np.moveaxis(new, 0, member_axis).astype(result_dtype, order="C")


def with_all_members_in_each_chunk(variable: xr.Variable) -> Any:
    """Return a variable's values as a dask array that is not cut along `member`."""
    if variable.chunks is not None and len(variable.chunksizes["member"]) == 1:
        return variable.data
    chunks = {dim: -1 if dim == "member" else "auto" for dim in variable.dims}
    with dask.config.set({"array.chunk-size": "32MiB"}):
        return variable.chunk(chunks).data
