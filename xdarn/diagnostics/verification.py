"""Scores of an ensemble against a truth.

Each returns a Dataset with one variable for each state variable that the truth has too. `dim` names the
dimensions to average over: all by default, none if it is empty. `weights`, such as cell areas, apply to the
variables that have their dimensions. A cell where the truth or any member is missing is skipped.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdarn.diagnostics.averaging import Dims, labelled, mean, ratio, resolve_dims
from xdarn.diagnostics.pairing import dimensions_of, pair_with_truth, select_like, state_variables
from xdarn.errors import InputError

Weights = xr.DataArray | None
# From one variable's members, its truth and the dimensions to average over, to its score.
Score = Callable[[xr.DataArray, xr.DataArray, list[Hashable]], xr.DataArray]


def rmse(ensemble: xr.Dataset, truth: xr.Dataset, dim: Dims = None, *, weights: Weights = None) -> xr.Dataset:
    """Return the root-mean-square error of the ensemble mean.

    It is::

        sqrt(mean((ensemble mean - truth)^2))

    Parameters
    ----------
    ensemble
        The state variables, on `member`; or one state, with no such dimension.
    truth
        The true state, in the same units. It must cover the ensemble's coordinates. A cell where it or any
        member is missing is skipped.
    dim
        The dimensions to average over: all by default, none if it is empty.
    weights
        Weights of the average, such as cell areas. They apply to the variables that have their dimensions.

    Returns
    -------
    xarray.Dataset
        The score of each state variable that the truth has too; lazy if the inputs are.

    Examples
    --------
    >>> ensemble, truth = xr.Dataset({"t": ("member", [1.0, 3.0])}), xr.Dataset({"t": 2.5})
    >>> float(rmse(ensemble, truth).t)
    0.5
    """

    def score(members: xr.DataArray, true: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        return mean(_error_of_mean(members, true) ** 2, dims, weights) ** 0.5

    return _score_each_variable(score, "RMSE", ensemble, truth, dim)


def bias(ensemble: xr.Dataset, truth: xr.Dataset, dim: Dims = None, *, weights: Weights = None) -> xr.Dataset:
    """Return the mean error of the ensemble mean.

    It is::

        mean(ensemble mean - truth)

    Parameters
    ----------
    ensemble
        The state variables, on `member`; or one state, with no such dimension.
    truth
        The true state, in the same units. It must cover the ensemble's coordinates. A cell where it or any
        member is missing is skipped.
    dim
        The dimensions to average over: all by default, none if it is empty.
    weights
        Weights of the average, such as cell areas. They apply to the variables that have their dimensions.

    Returns
    -------
    xarray.Dataset
        The score of each state variable that the truth has too; lazy if the inputs are.

    Examples
    --------
    >>> ensemble, truth = xr.Dataset({"t": ("member", [1.0, 3.0])}), xr.Dataset({"t": 2.5})
    >>> float(bias(ensemble, truth).t)
    -0.5
    """

    def score(members: xr.DataArray, true: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        return mean(_error_of_mean(members, true), dims, weights)

    return _score_each_variable(score, "bias", ensemble, truth, dim)


def spread(ensemble: xr.Dataset, dim: Dims = None, *, weights: Weights = None) -> xr.Dataset:
    """Return the square root of the mean ensemble variance.

    For n members x_i, at least 2::

        sqrt(mean(sum_i (x_i - ensemble mean)^2 / (n - 1)))

    Parameters
    ----------
    ensemble
        The state variables, on `member`.
    dim
        The dimensions to average over: all by default, none if it is empty.
    weights
        Weights of the average, such as cell areas. They apply to the variables that have their dimensions.

    Returns
    -------
    xarray.Dataset
        The spread of each state variable; lazy if the ensemble is.

    Examples
    --------
    >>> float(spread(xr.Dataset({"t": ("member", [1.0, 2.0, 3.0])})).t)
    1.0
    """
    names = state_variables(ensemble, min_members=2)
    dims = resolve_dims(dim, dimensions_of(ensemble, names))
    scores = {}
    for name in names:
        variance = _variance(ensemble[name].astype(float))
        scores[name] = _titled(mean(variance, dims, weights) ** 0.5, "spread", ensemble[name])
    return xr.Dataset(scores)


def spread_to_skill(
    ensemble: xr.Dataset, truth: xr.Dataset, dim: Dims = None, *, weights: Weights = None
) -> xr.Dataset:
    """Return the ratio of spread to error, which is 1 when the truth behaves like one more member.

    With the published correction for n members::

        sqrt((n + 1) / n) spread / RMSE

    Parameters
    ----------
    ensemble
        The state variables, on `member`.
    truth
        The true state, in the same units. It must cover the ensemble's coordinates. A cell where it or any
        member is missing is skipped.
    dim
        The dimensions to average over: all by default, none if it is empty.
    weights
        Weights of the average, such as cell areas. They apply to the variables that have their dimensions.

    Returns
    -------
    xarray.Dataset
        The score of each state variable that the truth has too; lazy if the inputs are.

    References
    ----------
    Fortin, Abaza, Anctil and Turcotte (2014), doi:10.1175/JHM-D-14-0008.1.
    """

    def score(members: xr.DataArray, true: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        squared_error = _error_of_mean(members, true) ** 2
        variance = (1 + 1 / members.sizes["member"]) * _variance(members).where(squared_error.notnull())
        return ratio(mean(variance, dims, weights), mean(squared_error, dims, weights)) ** 0.5

    return _score_each_variable(
        score, "spread-to-skill ratio", ensemble, truth, dim, min_members=2, units="1"
    )


def crps(
    ensemble: xr.Dataset, truth: xr.Dataset, dim: Dims = None, *, weights: Weights = None, fair: bool = False
) -> xr.Dataset:
    """Return the continuous ranked probability score.

    For n members x_i and the truth y, it is the mean of::

        sum_i |x_i - y| / n - sum_ij |x_i - x_j| / (2 n^2)

    Parameters
    ----------
    ensemble
        The state variables, on `member`.
    truth
        The true state, in the same units. It must cover the ensemble's coordinates. A cell where it or any
        member is missing is skipped.
    dim
        The dimensions to average over: all by default, none if it is empty.
    weights
        Weights of the average, such as cell areas. They apply to the variables that have their dimensions.
    fair
        Replace n^2 by n (n - 1), as Ferro does, so that ensembles of different sizes can be compared.

    Returns
    -------
    xarray.Dataset
        The score of each state variable that the truth has too; lazy if the inputs are.

    References
    ----------
    Ferro (2014), Fair scores for ensemble forecasts, doi:10.1002/qj.2270.

    Examples
    --------
    >>> ensemble, truth = xr.Dataset({"t": ("member", [1.0, 3.0])}), xr.Dataset({"t": 2.5})
    >>> float(crps(ensemble, truth).t)
    0.5
    """

    def score(members: xr.DataArray, true: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        return mean(_reduce_members(_crps, members - true, fair=fair), dims, weights)

    return _score_each_variable(score, "CRPS", ensemble, truth, dim, min_members=2 if fair else 1)


def rank_histogram(
    ensemble: xr.Dataset,
    truth: xr.Dataset,
    dim: Dims = None,
    *,
    error_std: float | xr.DataArray | xr.Dataset = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Count how often the truth has each rank among the members. Ties are broken at random.

    Parameters
    ----------
    ensemble
        The state variables, on `member`.
    truth
        The true state, in the same units. It must cover the ensemble's coordinates. A cell where it or any
        member is missing is skipped.
    dim
        The dimensions to count over: all by default, none if it is empty.
    error_std
        When the truth is observed, the size of its error. Noise of that size is added to the members;
        without it even a perfect ensemble gives a U-shaped histogram.
    seed
        Fixes the noise and the ties. The result does not depend on chunks.

    Returns
    -------
    xarray.Dataset
        The counts of each state variable on `rank`, from 0 (below all n members) to n (above all).

    Examples
    --------
    >>> ensemble = xr.Dataset({"t": (("member", "site"), [[1.0, 1.0, 1.0], [3.0, 3.0, 3.0]])})
    >>> rank_histogram(ensemble, xr.Dataset({"t": ("site", [2.0, 2.5, 4.0])})).t.values
    array([0, 2, 1])
    """
    pairs = pair_with_truth(ensemble, truth, min_members=1)
    dims = resolve_dims(dim, dimensions_of(ensemble, [pair.name for pair in pairs]))

    histograms = {}
    for number, (name, members, true) in enumerate(pairs):
        errors = members - true
        noise_std = _error_std_of(error_std, name, members)
        key = np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0]
        ranks = _reduce_members(_rank, errors, noise_std, _cell_numbers(errors), key=key)

        bins = xr.DataArray(np.arange(members.sizes["member"] + 1), dims="rank")
        in_bin = ranks == bins.assign_coords(rank=bins)
        counts = in_bin.sum([each for each in dims if each in ranks.dims]).astype(np.int64)
        histograms[name] = _titled(counts, "rank count", ensemble[name], units="1")

    result = xr.Dataset(histograms)
    result["rank"].attrs["long_name"] = "members below the truth"
    return result


def _score_each_variable(
    score: Score,
    title: str,
    ensemble: xr.Dataset,
    truth: xr.Dataset,
    dim: Dims,
    min_members: int = 0,
    units: str | None = None,
) -> xr.Dataset:
    """Return the `score` of each state variable that the truth has too."""
    pairs = pair_with_truth(ensemble, truth, min_members)
    dims = resolve_dims(dim, dimensions_of(ensemble, [pair.name for pair in pairs]))
    scores = {}
    for name, members, true in pairs:
        scores[name] = _titled(score(members, true, dims), title, ensemble[name], units)
    return xr.Dataset(scores)


def _titled(score: xr.DataArray, title: str, scored: xr.DataArray, units: str | None = None) -> xr.DataArray:
    """Label a score as "`title` of" the `scored` variable, whose units it has unless others are given."""
    name = scored.attrs.get("long_name", scored.name)
    return labelled(score, f"{title} of {name}", units or scored.attrs.get("units"))


def _error_of_mean(members: xr.DataArray, true: xr.DataArray) -> xr.DataArray:
    if "member" not in members.dims:
        return members - true
    return members.mean("member", skipna=False) - true


def _variance(members: xr.DataArray) -> xr.DataArray:
    return members.var("member", ddof=1, skipna=False)


def _reduce_members(
    function: Callable[..., np.ndarray], members: xr.DataArray, *per_cell: Any, **options: Any
) -> Any:
    """Apply a NumPy function that takes the members on its last axis and returns one number for each cell.

    The result is lazy if the input is.
    """
    if members.chunks and len(members.chunksizes["member"]) > 1:
        members = members.chunk({dim: -1 if dim == "member" else "auto" for dim in members.dims})
    return xr.apply_ufunc(
        function,
        members,
        *per_cell,
        input_core_dims=[["member"], *([] for _ in per_cell)],
        kwargs=options,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _crps(errors: np.ndarray, fair: bool) -> np.ndarray:
    """Return each cell's CRPS, from the members minus the truth."""
    n = errors.shape[-1]
    # For sorted x, half the sum of |x_i - x_j| over all pairs is the sum of (2 i - n + 1) x_i.
    half_pair_sum = np.sort(errors, axis=-1) @ (2.0 * np.arange(n) - n + 1)
    pairs = n * (n - 1) if fair else n * n
    return np.abs(errors).mean(axis=-1) - half_pair_sum / pairs


def _error_std_of(error_std: float | xr.DataArray | xr.Dataset, name: Hashable, members: xr.DataArray) -> Any:
    """Return the error of the observed truth for one variable: a number, or an array on its grid."""
    if isinstance(error_std, xr.Dataset):
        if name not in error_std:
            raise InputError(f"error_std has no variable {name!r}; give one for each variable scored")
        error_std = error_std[name]
    if isinstance(error_std, xr.DataArray):
        return select_like(error_std, members, "error_std")
    if not error_std >= 0:
        raise InputError(f"error_std is {error_std}; it must be 0 or more")
    return error_std


def _cell_numbers(members: xr.DataArray) -> xr.DataArray:
    """Return each cell's index in C order, lazily if the ensemble is lazy."""
    numbers = xr.DataArray(0)
    for dim in members.dims:
        if dim == "member":
            continue
        index = xr.DataArray(np.arange(members.sizes[dim]), dims=[dim])
        if members.chunks:
            index = index.chunk({dim: members.chunksizes[dim]})
        numbers = numbers * index.size + index
    return numbers


def _rank(errors: np.ndarray, noise_std: np.ndarray, cells: np.ndarray, key: np.uint64) -> np.ndarray:
    """Return the number of members below the truth in each cell, from the members minus the truth."""
    from scipy.special import ndtri

    # Each cell has n + 1 random numbers: one for each member's noise, and one to break ties.
    n = errors.shape[-1]
    draws = _uniform(np.asarray(cells)[..., None] * (n + 1) + np.arange(n + 1), key)
    if np.any(noise_std):
        errors = errors + np.asarray(noise_std)[..., None] * ndtri(draws[..., :n])

    below = (errors < 0).sum(axis=-1)
    tied = (errors == 0).sum(axis=-1)
    tied_counted_below = np.floor(draws[..., n] * (tied + 1))
    return np.where(np.isnan(errors).any(axis=-1), np.nan, below + tied_counted_below)


def _uniform(counters: np.ndarray, key: np.uint64) -> np.ndarray:
    """Return random numbers in (0, 1) that depend only on their counters, so any chunk can draw its own.

    The generator is SplitMix64.
    """
    z = key + counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z = z ^ (z >> np.uint64(31))
    return ((z >> np.uint64(12)) + 0.5) / 2.0**52  # the top 52 bits
