"""Climatologies from a model run, and ensembles drawn from a climatology.

A climatology is an ensemble whose sample mean and covariance (divisor n - 1) are the long-term ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xdarn.climatology.moments import Moments, centred
from xdarn.errors import InputError, origin, warn
from xdarn.io.climatology import open_climatology
from xdarn.io.ensemble import EnsembleLike
from xdarn.models.base import Seed, SteppedModel, check_count
from xdarn.progress import compute
from xdarn.state.layout import state_variables
from xdarn.threads import single_blas_thread

LOSSLESS_VALUES = 1000  # up to this many values in a state, the default climatology loses nothing
DEFAULT_MEMBERS = 100  # for larger states
MAX_MEMBERS = 5000
MAX_SEGMENTS = 10_000
_ENOUGH_VARIANCE = 0.8
# New members may leave the old ones' range, and a reader would then mask them.
_STALE_ATTRIBUTES = ("valid_min", "valid_max", "valid_range", "actual_range", "xdarn_variance_kept")


def model_climatology(
    model: SteppedModel,
    steps: int = 100_000,
    segments: int = 1,
    seed: int = 0,
    *,
    spin_up: int = 500,
    every: int = 1,
    members: int | None = None,
) -> xr.Dataset:
    """A compact ensemble with the mean and covariance of a free run of a built-in model.

    A long run is how Luo and Hoteit (2013) obtain their climatology. Holding it as a few members is xdarn's
    own.

    Parameters
    ----------
    model
        One of the built-in `xdarn.models`.
    steps
        The model steps in all segments together.
    segments
        How many runs share the steps. Each starts from its own random state, and dask runs them in parallel.
    seed
        Fixes those states. The result depends on `seed` and `segments`, never on the workers.
    spin_up
        The uncounted steps at the start of each segment.
    every
        The steps from one sample to the next.
    members
        The most members to keep, from 2 to 5,000. By default a state of m <= 1000 values gives at most m +
        1, which lose nothing, and a larger one at most 100, which hold the leading modes, each variable
        counting alike in any units.

    Returns
    -------
    xarray.Dataset
        An ensemble with that mean and covariance (divisor n - 1). Each variable's attribute
        `xdarn_variance_kept` tells how much of its variance is left.

    Examples
    --------
    >>> import xdarn
    >>> xdarn.model_climatology(xdarn.models.Lorenz96(), steps=10_000).sizes["member"]
    41
    """
    if not isinstance(model, SteppedModel):
        raise InputError(
            f"model_climatology needs one of the built-in xdarn.models, not {model!r}; "
            "for another model, save a free run and give it to archive_climatology"
        )
    check_count("steps", steps, 2)
    check_count("seed", seed, 0)
    check_count("spin_up", spin_up, 0)
    check_count("every", every, 1)
    check_count("segments", segments, 1, MAX_SEGMENTS)
    if members is not None:
        check_count("members", members, 2, MAX_MEMBERS)
    samples = steps // every
    if samples < max(segments, 2):
        raise InputError(
            f"{steps} steps sampled every {every} give {samples} states, too few for a climatology in "
            f"{segments} segment(s); raise steps"
        )
    sizes = model._variable_sizes()
    kept = member_count(members, sum(sizes.values()), samples)
    moments = _run(model, samples, segments, seed, spin_up, every, kept)
    with single_blas_thread():
        moments = moments.leading(kept - 1, list(sizes.values()))
        climatology = model.label(moments.ensemble(kept))
    fractions = dict(zip(sizes, moments.variance_kept(list(sizes.values())), strict=True))
    climatology.attrs["source"] = (
        f"{model!r}, steps={steps}, segments={segments}, seed={seed}, spin_up={spin_up}, every={every}"
    )
    return as_climatology(climatology, samples, fractions, chosen=members is not None)


def draw_ensemble(climatology: EnsembleLike, members: int, seed: Seed = 0) -> xr.Dataset:
    """Independent draws from the Gaussian with a climatology's mean and covariance.

    For a climatology of k members c_j, each draw is::

        x = mean + sum_j z_j (c_j - mean) / sqrt(k - 1),   z_j ~ N(0, 1)

    Parameters
    ----------
    climatology
        An ensemble of at least two members: files, a pattern or a Dataset.
    members
        How many to draw. Asking for more leaves the first ones as they were.
    seed
        Fixes the draws.

    Returns
    -------
    xarray.Dataset
        The ensemble; lazy if the climatology is chunked. Masked cells stay masked.

    Examples
    --------
    >>> climatology = xr.Dataset({"t": (("member", "site"), [[1.0, 2.0], [3.0, 5.0]])})
    >>> draw_ensemble(climatology, members=10).t.shape
    (10, 2)
    """
    check_count("members", members, 1)
    if not isinstance(seed, np.random.SeedSequence | np.random.Generator):
        check_count("seed", seed, 0)
    climatology = open_climatology(climatology)
    where, count = origin(climatology, "climatology"), climatology.sizes["member"]
    if count < 2:
        raise InputError(f"{where} has one member, and a climatology needs at least 2 to have a spread")
    noise = np.random.default_rng(seed).standard_normal((members, count))
    return recombine(climatology, noise / math.sqrt(count - 1), complete=where)


def recombine(ensemble: xr.Dataset, weights: np.ndarray, complete: str | None = None) -> xr.Dataset:
    """New members, each the mean plus a row of `weights` times the anomalies. Lazy if `ensemble` is.

    A cell that is missing in any member is masked in all; with `complete`, the name of a file, that is an
    error unless it was missing in all already. What else varied from member to member is dropped.
    """
    state = state_variables(ensemble)
    others = [name for name, v in ensemble.variables.items() if "member" in v.dims and name not in state]
    result = ensemble.drop_vars(others)
    attrs = {key: value for key, value in ensemble.attrs.items() if not str(key).startswith("xdarn_")}
    fields = {name: result.variables[name] for name in result.data_vars}
    for name in state:
        fields[name] = _recombined(ensemble.variables[name], weights, complete and f"{complete}: {name}")
    result = xr.Dataset(fields, result.coords, attrs)
    result.encoding = {key: value for key, value in ensemble.encoding.items() if key == "sources"}
    return result


def _recombined(old: xr.Variable, weights: np.ndarray, what: str | None) -> xr.Variable:
    axis = old.dims.index("member")
    dtype = old.dtype.newbyteorder("=") if old.dtype.kind == "f" else np.dtype(float)
    combine = partial(_recombine_block, weights=weights, axis=axis, kind=dtype, what=what)
    if old.chunks is None:
        values = combine(old.values)
    else:
        blocks = whole_members(old)
        chunks = (*blocks.chunks[:axis], (len(weights),), *blocks.chunks[axis + 1 :])
        values = blocks.map_blocks(combine, chunks=chunks, meta=np.empty(0, dtype))
    attrs = {key: value for key, value in old.attrs.items() if key not in _STALE_ATTRIBUTES}
    encoding = {key: old.encoding[key] for key in ("coordinates", "grid_mapping") if key in old.encoding}
    return xr.Variable(old.dims, values, attrs, encoding)


def whole_members(variable: xr.Variable) -> Any:
    """A variable's values as a dask array whose every chunk holds all the members."""
    if variable.chunks is not None and len(variable.chunksizes["member"]) == 1:
        return variable.data
    with dask.config.set({"array.chunk-size": "32MiB"}):
        return variable.chunk({dim: -1 if dim == "member" else "auto" for dim in variable.dims}).data


def member_count(asked: int | None, values: int, samples: int) -> int:
    """How many members to keep. More than values + 1, or than were sampled, would add nothing."""
    limit = asked or (values + 1 if values <= LOSSLESS_VALUES else DEFAULT_MEMBERS)
    return min(limit, values + 1, samples)


def as_climatology(
    result: xr.Dataset, samples: int, kept: Mapping[str, float], *, chosen: bool
) -> xr.Dataset:
    """Record what the members stand for. Warn if a size that the user did not choose loses much."""
    result.attrs.update(xdarn_kind="climatology", xdarn_samples=np.int32(min(samples, 2**31 - 1)))
    for name, share in kept.items():
        result.variables[name].attrs["xdarn_variance_kept"] = round(float(share), 9)
    worst = min(kept, key=kept.__getitem__)
    if kept[worst] < _ENOUGH_VARIANCE and not chosen:
        warn(
            f"the climatology's {result.sizes['member']} members hold only {kept[worst]:.0%} of the variance "
            f"of {worst}, so its spread is understated; ask for more members"
        )
    return result


def carried_modes(values: int, members: int) -> int:
    """How many modes to carry while merging. One that is weak in each piece may be strong in the whole."""
    return values if values <= LOSSLESS_VALUES else 2 * members


def merge_moments(first: Moments, second: Moments, modes: int, sizes: list[int]) -> Moments:
    """Both pieces of a series together, cut back to `modes`."""
    with single_blas_thread():
        return first.merge(second).leading(modes, sizes)


def in_pairs(join: Callable[..., Any], parts: list[Any], *arguments: Any) -> Any:
    """Delayed `parts` joined two at a time. The tree is fixed, and with it the round-off."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts = [dask.delayed(join)(a, b, *arguments) for a, b in pairs] + parts[len(parts) // 2 * 2 :]
    return parts[0]


def _recombine_block(
    block: np.ndarray, weights: np.ndarray, axis: int, kind: Any, what: str | None
) -> np.ndarray:
    states = np.moveaxis(block, axis, 0)
    with np.errstate(invalid="ignore"), single_blas_thread():
        mean, anomalies = centred(states.reshape(len(states), -1))
        members = mean + weights @ anomalies
    masked = ~np.isfinite(mean)
    if masked.any():
        if what and np.isfinite(states.reshape(len(states), -1)[:, masked]).any():
            raise InputError(
                f"{what} is missing in some members where others have values; "
                "pass it through archive_climatology, which leaves out the gaps"
            )
        members[:, masked] = np.nan
    return np.moveaxis(members.reshape(len(weights), *states.shape[1:]), 0, axis).astype(kind, order="C")


def _run(
    model: SteppedModel, samples: int, segments: int, seed: int, spin_up: int, every: int, members: int
) -> Moments:
    sizes = list(model._variable_sizes().values())
    modes = carried_modes(sum(sizes), members)
    seeds = np.random.SeedSequence(seed).spawn(segments)
    segment = partial(_segment, model, spin_up=spin_up, every=every, modes=modes)
    if segments == 1:
        return segment(seeds[0], samples)
    shares = [samples // segments + (i < samples % segments) for i in range(segments)]
    parts = [dask.delayed(segment)(own, share) for own, share in zip(seeds, shares, strict=True)]
    return compute(in_pairs(merge_moments, parts, modes, sizes), label="climatology")[0]


def _segment(model: SteppedModel, seed: Seed, samples: int, spin_up: int, every: int, modes: int) -> Moments:
    sizes = list(model._variable_sizes().values())
    piece = 2000 if modes >= sum(sizes) else modes
    X = model.advance(model.flatten(model.initial(1, seed)), 0.0, spin_up * model.step)
    total = None
    with single_blas_thread():
        for done in range(0, samples, piece):
            states = model.trajectory(X, 0.0, min(piece, samples - done) * every, every)
            X = states[-1]
            if not np.abs(X).max() < 1e100:
                raise InputError(
                    f"{model!r} overflows in a free run, so it has no climatology; lower its step"
                )
            moments = Moments.of(states[:, 0])
            total = merge_moments(total, moments, modes, sizes) if total else moments
    assert total is not None
    return total
