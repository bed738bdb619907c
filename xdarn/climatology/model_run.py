"""Climatologies from a free run of a built-in model, and ensembles drawn from a climatology.

A climatology is an ensemble whose sample mean and covariance (divisor n - 1) are the long-term ones.
"""

from __future__ import annotations

import math
from functools import partial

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
)
from xdarn.climatology.moments import Moments
from xdarn.errors import InputError, origin
from xdarn.io.climatology import open_climatology
from xdarn.io.ensemble import EnsembleLike
from xdarn.models.base import Seed, SteppedModel, check_count
from xdarn.progress import compute
from xdarn.threads import single_blas_thread

_MAX_SEGMENTS = 10_000
#: How many states of a run are held at once, if no mode is dropped. Otherwise, as many as there are modes.
_LOSSLESS_PIECE_LENGTH = 2000
#: A state with a value of this magnitude counts as overflowed.
_OVERFLOW = 1e100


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
    """Return a compact ensemble with the mean and covariance of a free run of a built-in model.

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
    check_count("segments", segments, 1, _MAX_SEGMENTS)
    if members is not None:
        check_count("members", members, 2, MAX_MEMBERS)
    samples = steps // every
    if samples < max(segments, 2):
        raise InputError(
            f"{steps} steps sampled every {every} give {samples} states, too few for a climatology in "
            f"{segments} segment(s); raise steps"
        )

    names = list(model._variable_sizes())
    sizes = list(model._variable_sizes().values())
    members_kept = members_to_keep(members, sum(sizes), samples)
    modes = modes_to_carry(sum(sizes), members_kept)

    moments = _moments_of_run(
        model, samples=samples, segments=segments, seed=seed, spin_up=spin_up, every=every, modes=modes
    )
    with single_blas_thread():
        moments = moments.truncated(members_kept - 1, sizes)
        climatology = model.label(moments.ensemble(members_kept))

    climatology.attrs["source"] = (
        f"{model!r}, steps={steps}, segments={segments}, seed={seed}, spin_up={spin_up}, every={every}"
    )
    variance_kept = dict(zip(names, moments.variance_kept(sizes), strict=True))
    return mark_as_climatology(climatology, samples, variance_kept, size_was_requested=members is not None)


def _moments_of_run(
    model: SteppedModel, *, samples: int, segments: int, seed: int, spin_up: int, every: int, modes: int
) -> Moments:
    """Return the moments of `samples` states, which `segments` independent runs share as evenly as can be."""
    seeds = np.random.SeedSequence(seed).spawn(segments)
    run_segment = partial(_moments_of_segment, model, spin_up=spin_up, every=every, modes=modes)
    if segments == 1:
        return run_segment(seeds[0], samples)

    length, longer_segments = divmod(samples, segments)
    parts = []
    for index, segment_seed in enumerate(seeds):
        segment_samples = length + 1 if index < longer_segments else length
        parts.append(dask.delayed(run_segment)(segment_seed, segment_samples))

    sizes = list(model._variable_sizes().values())
    (moments,) = compute(reduce_pairwise(merge_moments, parts, modes, sizes), label="climatology")
    return moments


def _moments_of_segment(
    model: SteppedModel, seed: Seed, samples: int, *, spin_up: int, every: int, modes: int
) -> Moments:
    """Return the moments of one run from a random state. Only a piece of the run is in memory at a time."""
    sizes = list(model._variable_sizes().values())
    piece_length = _LOSSLESS_PIECE_LENGTH if modes >= sum(sizes) else modes
    state = model.flatten(model.initial(1, seed))
    state = model.advance(state, 0.0, spin_up * model.step)

    total = None
    with single_blas_thread():
        for samples_done in range(0, samples, piece_length):
            count = min(piece_length, samples - samples_done)
            trajectory = model.trajectory(state, 0.0, count * every, every)  # (count, 1, value)
            state = trajectory[-1]
            if not np.abs(state).max() < _OVERFLOW:  # true of NaN too
                raise InputError(
                    f"{model!r} overflows in a free run, so it has no climatology; lower its step"
                )
            piece = Moments.of(trajectory[:, 0])
            total = piece if total is None else merge_moments(total, piece, modes, sizes)
    assert total is not None
    return total


def draw_ensemble(climatology: EnsembleLike, members: int, seed: Seed = 0) -> xr.Dataset:
    """Return independent draws from the Gaussian with a climatology's mean and covariance.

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
    source = origin(climatology, "climatology")
    count = climatology.sizes["member"]
    if count < 2:
        raise InputError(f"{source} has one member, and a climatology needs at least 2 to have a spread")

    noise = np.random.default_rng(seed).standard_normal((members, count))
    return recombine(climatology, noise / math.sqrt(count - 1), refuse_gaps_in=source)
