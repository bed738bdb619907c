"""The skill of a run's forecasts against its observations, by lead time.

A *source* is what predicts the observations: the forecast, persistence or the free run. Every score is a
function of a few sums over the observations. The sums are taken in consecutive blocks of cycles, so that a
jackknife over the blocks gives confidence intervals which allow for correlation in time and between places.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, Protocol

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xdarn.diagnostics.instruments import corrected_value, has_column, instrument_column, text_column
from xdarn.errors import InputError, suggest
from xdarn.flags import Status

#: Outliers count: a forecast that is far off is itself what gets an observation rejected.
_SCORED = (Status.USED, Status.PASSIVE, Status.OUTLIER)
#: A block spans this many autocorrelation times, as far as these limits on the number of blocks allow.
_TIMES_IN_BLOCK = 8
_FEWEST_BLOCKS = 4
_MOST_BLOCKS = 30
_CONFIDENCE = 0.95

_LONG_NAMES = {
    "rmse": "root-mean-square error",
    "bias": "mean of prediction minus observation",
    "crps": "continuous ranked probability score",
    "coverage": "share of the observations within the central predictive interval",
    "nse": "Nash-Sutcliffe efficiency",
    "kge": "Kling-Gupta efficiency",
    "improvement": "1 - RMSE of the forecast / RMSE of the source, on the same observations",
}


class _Source(NamedTuple):
    """One source's predictions of some observations, and their CRPS and probability integral transform."""

    mean: np.ndarray
    crps: np.ndarray
    pit: np.ndarray

    def at(self, index: Any) -> _Source:
        return _Source(mean=self.mean[index], crps=self.crps[index], pit=self.pit[index])


class RunWithForecasts(Protocol):
    """What is read of a `Run`."""

    @property
    def diagnostics(self) -> xr.Dataset: ...

    @property
    def forecasts(self) -> xr.Dataset | None: ...


def by_lead(
    run: RunWithForecasts,
    *,
    by: str = "instrument",
    since: float | str | np.datetime64 | datetime | cftime.datetime | None = None,
    probability: float = 0.9,
) -> xr.Dataset:
    """Score a run's forecasts at each lead, beside persistence and the free run.

    Persistence repeats the latest observation of the same quantity at the same place, as known when the
    forecast started. Each source is scored on the observations that both it and the forecast predict. Those
    are the used ones, the passive ones and the outliers, less any bias that the filter subtracted.

    Parameters
    ----------
    run : Run
        From `cycle` with `leads`.
    by : str
        The column of `Run.diagnostics` that groups the observations, such as "platform". Different variables
        are never pooled. NSE and KGE are usually taken for each gauge, since differences between gauges are
        easy to predict.
    since : float or date, optional
        Leave out the observations analysed before this time, as a spin-up.
    probability : float
        That of the central predictive interval whose `coverage` is counted. It includes observation error.

    Returns
    -------
    xarray.Dataset
        `rmse`, `bias`, `crps`, `coverage`, `nse`, `kge` and `count` on (`by`, `lead`, `source`), and the
        `improvement` of the forecast's RMSE on the source's, as a fraction. Each score has a 95% confidence
        interval, `NAME_low` to `NAME_high`, which is NaN for fewer than eight analyses.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xdarn
    >>> model = xdarn.models.Lorenz96()
    >>> table = pd.DataFrame({"time": 0.05 * np.arange(1, 9), "site": 3, "value": 1.0, "error_std": 1.0})
    >>> run = xdarn.cycle(xdarn.ETKF(), model, model.initial(10), table, leads=[0.05, 0.2])
    >>> by_lead(run)["count"].sel(instrument="x", source="forecast").values
    array([7, 4])
    """
    forecasts = getattr(run, "forecasts", None)
    if forecasts is None:
        raise InputError('by_lead needs a Run with forecasts; give xdarn.cycle leads, such as ["3h", "12h"]')
    if not (isinstance(probability, float) and 0 < probability < 1):
        raise InputError(f"probability must lie between 0 and 1, not {probability!r}")

    diagnostics = run.diagnostics
    observed = corrected_value(diagnostics).values
    cycles = diagnostics["cycle"].values
    is_valid = np.isin(diagnostics["status"].values, _SCORED) & np.isfinite(observed)
    is_scored = is_valid & (cycles >= _first_cycle(diagnostics, since))
    sources = _sources(forecasts, diagnostics, observed, is_valid)
    groups = _groups(diagnostics, by, is_scored)

    shape = (len(groups), forecasts.sizes["lead"], len(sources))
    counts = np.zeros(shape, dtype=int)
    scores = np.full((*shape, 3, len(_LONG_NAMES)), np.nan)  # the estimate, and its interval's two ends
    for group, lead, number in np.ndindex(shape):
        rows = list(groups.values())[group]
        forecast = sources["forecast"].mean[lead]
        source = list(sources.values())[number].at(lead)
        rows = rows[np.isfinite(forecast[rows]) & np.isfinite(source.mean[rows])]
        counts[group, lead, number] = len(rows)
        if len(rows):
            scores[group, lead, number] = _scores_with_intervals(
                observed[rows], source.at(rows), forecast[rows], cycles[rows], probability
            )

    dims = (by, "lead", "source")
    variables = {"count": xr.Variable(dims, counts, {"long_name": "number of observations scored"})}
    for index, (name, long_name) in enumerate(_LONG_NAMES.items()):
        for end, suffix in enumerate(("", "_low", "_high")):
            variables[name + suffix] = xr.Variable(dims, scores[..., end, index], {"long_name": long_name})
    coords = {
        by: list(groups),
        "lead": forecasts["lead"].variable,
        "source": list(sources),
        "units": (by, [_units(diagnostics, rows[0]) for rows in groups.values()]),
    }
    return xr.Dataset(variables, coords, {"probability": probability})


def format_lead(lead: Any) -> str:
    """Return a lead in a few characters, such as "3 h", "2 d" or "0.5"."""
    if not isinstance(lead, np.timedelta64):
        return f"{lead:g}"
    seconds = lead / np.timedelta64(1, "s")
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:g} s"


def _first_cycle(diagnostics: xr.Dataset, since: Any) -> int:
    if since is None:
        return 0
    try:
        return diagnostics.sizes["time"] - diagnostics["time"].sel(time=slice(since, None)).size
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"since must be a time like those of the run, not {since!r}") from error


def _units(diagnostics: xr.Dataset, row: int) -> str:
    if has_column(diagnostics, "units"):
        return str(diagnostics["units"][row].values)
    return str(diagnostics["value"].attrs.get("units", ""))


def _groups(diagnostics: xr.Dataset, by: str, is_scored: np.ndarray) -> dict[Any, np.ndarray]:
    """Return the scored rows of each group. A group that observes several variables is split by them."""
    if by == "instrument":
        labels = instrument_column(diagnostics)
    elif has_column(diagnostics, by):
        labels = diagnostics[by].values
    else:
        columns = [str(name) for name in diagnostics.variables if has_column(diagnostics, str(name))]
        raise InputError(f"by={by!r} is no column of the run's diagnostics; {suggest(by, columns)}")

    rows = np.flatnonzero(is_scored)
    table = pd.DataFrame({"label": labels[rows], "variable": text_column(diagnostics, "variable")[rows]})
    found: dict[Any, Any] = table.groupby(["label", "variable"], dropna=False).indices
    must_name_variable = len({label for label, _ in found}) < len(found)
    if must_name_variable:
        return {f"{label} ({variable})": rows[index] for (label, variable), index in found.items()}
    return {label: rows[index] for (label, _), index in found.items()}


def _sources(
    forecasts: xr.Dataset, diagnostics: xr.Dataset, observed: np.ndarray, is_valid: np.ndarray
) -> dict[str, _Source]:
    """Return the predictions of each source, on (lead, obs)."""
    origins = forecasts["origin"].values

    def of_ensemble(name: str) -> _Source:
        return _Source(
            mean=np.broadcast_to(forecasts[name].values, origins.shape),
            crps=np.broadcast_to(forecasts[f"{name}_crps"].values, origins.shape),
            pit=np.broadcast_to(forecasts[f"{name}_pit"].values, origins.shape),
        )

    # The CRPS of a single value is its absolute error. It has no interval.
    persisted = _persistence(diagnostics, observed, is_valid, origins)
    sources = {
        "forecast": of_ensemble("forecast"),
        "persistence": _Source(
            mean=persisted, crps=np.abs(persisted - observed), pit=np.full(origins.shape, np.nan)
        ),
    }
    if "free_run" in forecasts:
        sources["free_run"] = of_ensemble("free_run")
    return sources


def _persistence(
    diagnostics: xr.Dataset, observed: np.ndarray, is_valid: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Return, on (lead, obs), the last valid observation of each row's site up to its origin, or NaN."""
    if not is_valid.any():
        return np.full(origins.shape, np.nan)
    positions = [name for name in map(str, diagnostics.coords) if has_column(diagnostics, name)]
    columns = {name: diagnostics[name].values for name in positions if name not in ("obs", "obs_time")}
    columns |= {name: text_column(diagnostics, name) for name in ("instrument", "variable")}
    is_unplaced = len(columns) == 2
    if is_unplaced:  # nothing but the platform can say where an observation is
        columns["platform"] = text_column(diagnostics, "platform")
    site = pd.DataFrame(columns).groupby(list(columns), dropna=False, sort=False).ngroup().to_numpy()

    # Sorting by site and then by time lets one search find the latest observation of each site.
    cycles = diagnostics["cycle"].values
    first_key = site.astype(np.int64) * (diagnostics.sizes["time"] + 1)
    time_rank = (
        pd.factorize(diagnostics["obs_time"].values, sort=True)[0] if "obs_time" in positions else cycles
    )
    known = np.flatnonzero(is_valid)
    known = known[np.lexsort((time_rank[known], cycles[known], site[known]))]
    position = np.searchsorted(first_key[known] + cycles[known], first_key + origins, side="right") - 1
    latest = known[position]
    is_found = (position >= 0) & (site[latest] == site) & (origins >= 0)

    # Observations at one time that share a site cannot be told apart, as under a matrix H with no positions.
    is_twin = (np.diff(site[known]) == 0) & (np.diff(time_rank[known]) == 0)
    if is_unplaced:
        is_found &= ~np.isin(site, site[known[1:][is_twin]])
    return np.where(is_found, observed[latest], np.nan)


def _scores_with_intervals(
    observed: np.ndarray, source: _Source, forecast: np.ndarray, cycles: np.ndarray, probability: float
) -> np.ndarray:
    """Return the scores, the lower ends of their confidence intervals, and the upper ends: (3, score)."""
    # Values are taken about the observed mean, so that their squares keep their digits.
    centre = observed.mean()
    error = source.mean - observed
    is_covered = np.where(np.isnan(source.pit), np.nan, np.abs(source.pit - 0.5) <= probability / 2)
    terms = {
        "count": np.ones(len(observed)),
        "error": error,
        "squared_error": error**2,
        "forecast_squared_error": (forecast - observed) ** 2,
        "crps": source.crps,
        "covered": is_covered,
        "observed": observed - centre,
        "observed_squared": (observed - centre) ** 2,
        "product": (observed - centre) * error,
    }
    _, time_index = np.unique(cycles, return_inverse=True)
    sums = {name: np.bincount(time_index, values) for name, values in terms.items()}

    slowest = max(
        _autocorrelation_time(sums[name] / sums["count"])
        for name in ("error", "squared_error", "forecast_squared_error")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return _block_jackknife(sums, partial(_scores_of_sums, centre=centre), slowest)


def _scores_of_sums(sums: dict[str, np.ndarray], centre: float) -> np.ndarray:
    """Return the scores, in the order of `_LONG_NAMES`, from sums of the terms over the observations."""
    mean = {name: total / sums["count"] for name, total in sums.items()}
    rmse = np.sqrt(mean["squared_error"])
    bias = mean["error"]

    # The prediction is the observation plus the error, so its moments follow from theirs.
    observed_variance = mean["observed_squared"] - mean["observed"] ** 2
    error_covariance = mean["product"] - mean["observed"] * bias
    predicted_variance = observed_variance + 2 * error_covariance + mean["squared_error"] - bias**2
    correlation = (observed_variance + error_covariance) / np.sqrt(observed_variance * predicted_variance)
    spread_ratio = np.sqrt(predicted_variance / observed_variance)
    relative_bias = bias / (centre + mean["observed"])

    nse = 1 - mean["squared_error"] / observed_variance
    kge = 1 - np.sqrt((correlation - 1) ** 2 + (spread_ratio - 1) ** 2 + relative_bias**2)
    improvement = 1 - np.sqrt(mean["forecast_squared_error"]) / rmse
    return np.array([rmse, bias, mean["crps"], mean["covered"], nse, kge, improvement])


def _block_jackknife(
    sums: dict[str, np.ndarray], scores_of: Callable[[dict[str, np.ndarray]], np.ndarray], memory: float
) -> np.ndarray:
    """Return scores and their intervals, from sums at each time that stay correlated for `memory` times."""
    totals = {name: series.sum() for name, series in sums.items()}
    estimate = scores_of(totals)
    times = len(sums["count"])
    if times < 2 * _FEWEST_BLOCKS:
        return np.array([estimate, np.nan * estimate, np.nan * estimate])

    blocks = int(np.clip(times / (_TIMES_IN_BLOCK * memory), _FEWEST_BLOCKS, _MOST_BLOCKS))
    starts = np.arange(blocks) * times // blocks
    without_block = {name: totals[name] - np.add.reduceat(series, starts) for name, series in sums.items()}
    standard_error = np.sqrt((blocks - 1) * scores_of(without_block).var(axis=1))
    margin = special.stdtrit(blocks - 1, (1 + _CONFIDENCE) / 2) * standard_error

    # No interval goes beyond what its score can be.
    lowest = [0, -np.inf, 0, 0, -np.inf, -np.inf, -np.inf]
    highest = [np.inf, np.inf, np.inf, 1, 1, 1, 1]
    return np.array([estimate, np.maximum(estimate - margin, lowest), np.minimum(estimate + margin, highest)])


def _autocorrelation_time(series: np.ndarray) -> float:
    """Return 1 + 2 sum(rho), over the lags before the autocorrelation rho first falls to 0."""
    anomalies = series - series.mean()
    power = np.abs(np.fft.rfft(anomalies, 2 * len(series))) ** 2
    covariances = np.fft.irfft(power)[: len(series)]
    if not covariances[0] > 0:
        return 1.0
    first_not_positive = np.argmax(covariances <= 0)
    return float(1 + 2 * covariances[1:first_not_positive].sum() / covariances[0])
