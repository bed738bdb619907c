"""Scores in observation space, which need no truth.

Each takes the *diagnostics* of an analysis or a run, a Dataset with a row for each observation, and reduces
over `obs`. They are built from the departures d_b = value - background and d_a = value - analysis, after
Desroziers, Berre, Chapnik and Poli (2005), doi:10.1256/qj.05.108.

The value is always the one that the filter saw, which is `value` less any `bias`.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xdarn.diagnostics.averaging import labelled, mean
from xdarn.diagnostics.instruments import bias_corrected, corrected_value, has_column
from xdarn.errors import InputError, origin, suggest
from xdarn.flags import Status

# What the diagnostics of every analysis hold for each observation, beside its status.
STANDARD_COLUMNS = ("value", "error_std", "background", "analysis", "background_spread", "analysis_spread")
# Testing abs(x) < LARGEST_VALUE excludes NaN, and the values of a run that is overflowing.
LARGEST_VALUE = 1e30


def departures(diagnostics: xr.Dataset, *, status: str = "used") -> xr.Dataset:
    """Return the mean and root mean square of the observations' departures from three predictions.

    These are the background, the analysis, and the leave-one-out prediction, which is the analysis made
    without the observation. Departures from the analysis measure its fit. Those from the leave-one-out
    prediction measure its skill, by cross-validation.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. All rows are pooled. To score them apart, apply the score
        with `.groupby("variable").map(...)`, or group by "instrument" too.
    status
        Which observations to score. "passive" gives those withheld from the analysis.

    Returns
    -------
    xarray.Dataset
        `mean_background`, `rms_background`, `mean_analysis`, `rms_analysis`, `mean_left_out`,
        `rms_left_out`, and the `count` of observations. If the observations name platforms, there are also
        `mean_platform_left_out` and `rms_platform_left_out`, for which each row's whole platform is left out.
        The cross-validated figures are over the rows that have such a prediction, and NaN if none has.

    Examples
    --------
    >>> import xdarn
    >>> run = xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), cycles=5).run()
    >>> scores = departures(run.diagnostics)
    >>> bool(scores.rms_analysis < scores.rms_background)
    True
    """
    rows = _masked_columns(diagnostics, "value", "background", "analysis", status=status)
    predictions = {
        "background": rows["background"],
        "analysis": rows["analysis"],
        "left_out": leave_one_out_prediction(diagnostics),
    }
    if has_column(diagnostics, "analysis_platform_left_out"):
        predictions["platform_left_out"] = diagnostics["analysis_platform_left_out"]
    units = diagnostics["value"].attrs.get("units")

    scores = {}
    for name, prediction in predictions.items():
        departure = rows["value"] - prediction
        description = f"observation minus {name.replace('_', '-')}"
        rms = _mean(departure**2) ** 0.5
        scores[f"mean_{name}"] = labelled(_mean(departure), f"mean of {description}", units)
        scores[f"rms_{name}"] = labelled(rms, f"root mean square of {description}", units)
    return _with_count(scores, rows)


def leave_one_out_prediction(diagnostics: xr.Dataset) -> xr.DataArray:
    """Return for each observation H of the analysis mean made without it, or NaN where that is not known.

    A NaN in `analysis_left_out` stays NaN: the filter's formula may be unknown. Only for older diagnostics,
    which lack that column, is the prediction derived as for a Kalman update:

        value - prediction = (value - analysis) / (1 - h),    h = (analysis_spread / error_std)^2

    That fails where residual nudging acted, and without a spread.
    """
    if "analysis_left_out" in diagnostics:
        return diagnostics["analysis_left_out"]

    value = corrected_value(diagnostics)
    analysis = diagnostics["analysis"]
    missing = np.nan * value
    spread_ratio = diagnostics.get("analysis_spread", missing) / diagnostics.get("error_std", np.nan)
    nudged = diagnostics.get("region_gamma", missing).notnull()

    # Nudging picks the worst rows. If it took over a twentieth of them, the rest are no fair sample.
    few_nudged = 20 * nudged.sum() <= nudged.size
    formula_holds = (spread_ratio > 0) & (spread_ratio < 1) & ~nudged & few_nudged
    h = spread_ratio.where(formula_holds) ** 2
    prediction = value - (value - analysis) / (1 - h)

    # The analysis itself was made without the observations that were not used.
    return prediction.where(diagnostics["status"] == Status.USED, analysis)


def chi_square(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return the innovation chi-square per observation. It is 1 on average if spread and R are both right.

    With d_b and d_a the observation minus the background and minus the analysis::

        chi_square          = d_b^T (H B H^T + R)^-1 d_b / p = d_b^T R^-1 d_a / p
        chi_square_diagonal = mean(d_b^2 / (background_spread^2 + error_std^2))

    The first is found by its right-hand form, which is exact for a Kalman update with diagonal R. With
    correlated errors it is no longer that quadratic form, but still has a mean of 1. The second ignores
    correlations, and holds for any update and any R.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. All rows are pooled. To score them apart, apply the score
        with `.groupby("variable").map(...)`, or group by "instrument" too.

    Returns
    -------
    xarray.Dataset
        `chi_square`, `chi_square_diagonal`, and the `count` of observations used.
    """
    rows = _masked_columns(diagnostics, "value", "error_std", "background", "analysis", "background_spread")
    d_b = rows["value"] - rows["background"]
    d_a = rows["value"] - rows["analysis"]
    error_variance = rows["error_std"] ** 2

    full = d_b * d_a / error_variance
    diagonal = d_b**2 / (rows["background_spread"] ** 2 + error_variance)
    scores = {
        "chi_square": labelled(_mean(full), "innovation chi-square per observation", "1"),
        "chi_square_diagonal": labelled(_mean(diagonal), "mean squared normalised innovation", "1"),
    }
    return _with_count(scores, rows)


def desroziers(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return Desroziers' estimates of the mean diagonals of R and H B H^T, and the values assumed.

    With d_b and d_a the observation minus the background and minus the analysis, as published::

        error_variance      = mean(d_a d_b)
        background_variance = mean((d_b - d_a) d_b)

    They equal the assumed values when those are right; otherwise they move only part of the way to the true
    ones. `error_variance_factor` goes the whole way.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. All rows are pooled. To score them apart, apply the score
        with `.groupby("variable").map(...)`, or group by "instrument" too.

    Returns
    -------
    xarray.Dataset
        These two, `error_variance_assumed`, `background_variance_assumed`, and the `count` of observations
        used.

    References
    ----------
    Desroziers, Berre, Chapnik and Poli (2005), doi:10.1256/qj.05.108.
    """
    rows = _masked_columns(diagnostics, "value", "error_std", "background", "analysis", "background_spread")
    d_b = rows["value"] - rows["background"]
    d_a = rows["value"] - rows["analysis"]

    units = diagnostics["value"].attrs.get("units")
    if units and units != "1":
        units = f"({units})^2"

    def mean_of(values: xr.DataArray, long_name: str) -> xr.DataArray:
        return labelled(_mean(values), long_name, units)

    scores = {
        "error_variance": mean_of(d_a * d_b, "estimated observation error variance"),
        "error_variance_assumed": mean_of(rows["error_std"] ** 2, "assumed observation error variance"),
        "background_variance": mean_of((d_b - d_a) * d_b, "estimated background error variance"),
        "background_variance_assumed": mean_of(
            rows["background_spread"] ** 2, "background ensemble variance"
        ),
    }
    return _with_count(scores, rows)


def degrees_of_freedom(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return the degrees of freedom for signal: how many independent values the observations determined.

    They are found as::

        trace(H K) = sum((analysis_spread / error_std)^2)

    That is exact for a square-root filter with diagonal R; posterior inflation and relaxation raise it. It
    does not hold for correlated errors.

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run. All rows are pooled. To score them apart, apply the score
        with `.groupby("variable").map(...)`, or group by "instrument" too.

    Returns
    -------
    xarray.Dataset
        `degrees_of_freedom`; `influence`, the same per observation; and the `count` of observations used.
    """
    rows = _masked_columns(diagnostics, "value", "error_std", "analysis_spread")
    influence = (rows["analysis_spread"] / rows["error_std"]) ** 2
    scores = {
        "degrees_of_freedom": labelled(influence.sum("obs"), "degrees of freedom for signal", "1"),
        "influence": labelled(_mean(influence), "degrees of freedom for signal per observation", "1"),
    }
    return _with_count(scores, rows)


def require_columns(diagnostics: xr.Dataset, *names: str) -> None:
    """Raise an `InputError` unless this is a Dataset that has `status` and these variables on `obs`."""
    if not isinstance(diagnostics, xr.Dataset):
        raise InputError(f"scores take a Dataset, not a {type(diagnostics).__name__}; pass its .diagnostics")
    for name in ("status", *names):
        if name not in diagnostics.variables or "obs" not in diagnostics[name].dims:
            raise InputError(
                f"{origin(diagnostics, 'diagnostics')} has no {name}(obs); "
                "pass the diagnostics of an analysis or a run"
            )


def _masked_columns(diagnostics: xr.Dataset, *names: str, status: str = "used") -> xr.Dataset:
    """Return these columns, with NaN in the rows that have another status or lack any of the values.

    `value` comes less its bias. Masking, unlike selecting, keeps lazy diagnostics lazy.
    """
    require_columns(diagnostics, *names)
    flags = {flag.name.lower(): flag.value for flag in Status}
    if status not in flags:
        raise InputError(f"there is no status {status!r}; {suggest(status, flags)}")

    columns = bias_corrected(diagnostics)[list(names)].astype(float)
    wanted = diagnostics["status"] == flags[status]
    for name in names:
        wanted = wanted & columns[name].notnull()
    return columns.where(wanted)


def _mean(values: xr.DataArray) -> xr.DataArray:
    return mean(values, ["obs"])


def _with_count(scores: dict[str, xr.DataArray], rows: xr.Dataset) -> xr.Dataset:
    """Return the scores as a Dataset, with the `count` of the observations behind them."""
    count = labelled(rows["value"].count("obs"), "observations scored", "1")
    return xr.Dataset({**scores, "count": count})
