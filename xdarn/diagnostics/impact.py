"""Observation impact: how much each observation influenced an analysis, and what a new one would add."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xdarn.analysis.observed import observe
from xdarn.diagnostics.averaging import labelled, ratio
from xdarn.diagnostics.innovations import require_columns
from xdarn.diagnostics.instruments import corrected_value
from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.areas import Region, weights_in
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.observations import open_observations
from xdarn.operators.base import OperatorLike, as_operator
from xdarn.operators.observing import Observing
from xdarn.state.space import StateSpace

# The spread gives the influence if it explains the leave-one-out predictions to this relative error.
_SPREAD_TOLERANCE = 0.1


def influence(diagnostics: xr.Dataset) -> xr.Dataset:
    """Return each observation's influence on the analysis (Cardinali, Pezzulli and Andersson 2004). ::

        influence = (H K)_jj = (analysis_spread / error_std)^2

    That is exact for a global square-root filter with diagonal R, and close under a radius. The spread of
    other analyses (EnOI, DEnKF, hybrids, relaxation) is not the Kalman filter's. If the leave-one-out
    predictions show that, the same paper's leave-one-out formula is used instead, clipped to 0 to 1::

        influence = (analysis - analysis_left_out) / (value - analysis_left_out)

    Parameters
    ----------
    diagnostics
        The diagnostics of an analysis or a run.

    Returns
    -------
    xarray.Dataset
        On `obs`, and 0 for a row that was not used. `influence` is how far the analysis there moves with the
        value observed: 0 is not at all, 1 all the way. `share` is its part of the sum over its analysis.
        Both are NaN where neither formula applies, as for a user's own filter.
    """
    require_columns(diagnostics, "error_std", "analysis_spread")
    used = diagnostics["status"] == Status.USED
    sensitivity = _sensitivity(diagnostics, used).clip(0, 1).where(used, 0.0)

    if "cycle" in diagnostics:
        cycle = diagnostics["cycle"].compute()
        sum_by_cycle = np.bincount(cycle, sensitivity.fillna(0).values)
        total = sensitivity.copy(data=sum_by_cycle[cycle])
    else:
        total = sensitivity.sum("obs")
    share = ratio(sensitivity, total).where(sensitivity != 0, 0.0)

    return xr.Dataset(
        {
            "influence": labelled(sensitivity, "sensitivity of the analysis to the value observed", "1"),
            "share": labelled(share, "share of the degrees of freedom for signal", "1"),
        }
    )


def _sensitivity(diagnostics: xr.Dataset, used: xr.DataArray) -> xr.DataArray:
    """Return the diagonal of H K, by whichever of the two formulas of `influence` applies."""
    from_spread = (diagnostics["analysis_spread"] / diagnostics["error_std"]) ** 2
    if "background_spread" in diagnostics:  # a spread that was never updated says nothing
        same = np.isclose(
            diagnostics["analysis_spread"], diagnostics["background_spread"], rtol=1e-12, atol=0
        )
        from_spread = from_spread.where(not same[used.values].all())
    if "analysis_left_out" not in diagnostics:
        return from_spread

    prediction = diagnostics["analysis_left_out"]
    if prediction.where(used).isnull().all():  # nothing shows that the update is a Kalman filter's
        return xr.full_like(from_spread, np.nan)

    # Adding an observation moves the analysis by (H K)_jj times its leave-one-out residual.
    move = ((diagnostics["analysis"] - prediction) / diagnostics["error_std"]).where(used)
    residual = ((corrected_value(diagnostics) - prediction) / diagnostics["error_std"]).where(used)
    unexplained = move - from_spread.fillna(0) * residual
    if (unexplained**2).sum() > _SPREAD_TOLERANCE**2 * (move**2).sum():
        return ratio(move, residual)
    return from_spread


def expected_gain(
    ensemble: EnsembleLike,
    candidates: xr.Dataset,
    operator: OperatorLike | None = None,
    *,
    region: Region | None = None,
) -> xr.Dataset:
    """Return the share of an ensemble's variance that each candidate observation would remove by itself. ::

        var(x) falls by cov(x, H x)^2 / (var(H x) + R)

    No observed value is needed (Bishop, Etherton and Majumdar 2001). To learn what a site would add to those
    in use, pass an analysis ensemble. Sampling noise alone gives up to about 1 / (members - 1).

    Parameters
    ----------
    ensemble
        The members, as `open_ensemble` takes them.
    candidates
        Observations on `obs`, with positions and errors.
    operator
        H, as in `Filter.assimilate`.
    region
        Ranges of coordinates, as in ``{"lat": (-5, 5), "lon": (190, 240)}``; by default everywhere. It needs
        a `variable` if the state has several.

    Returns
    -------
    xarray.Dataset
        On `obs`: `field`, the share of the region's variance, weighted by area; `index`, the share of the
        variance of its mean; and `status`. A candidate that could not be used has NaN.

    Examples
    --------
    >>> import xdarn
    >>> ensemble = xr.Dataset({"u": (("member", "x"), [[1.0], [3.0]])})
    >>> sites = xr.Dataset({"x": ("obs", [0, 0]), "error_variance": ("obs", [2.0, 6.0])})
    >>> xdarn.scores.expected_gain(ensemble, sites).field.values.round(6)
    array([0.5 , 0.25])
    """
    if not isinstance(candidates, xr.Dataset) or "obs" not in candidates.dims:
        raise InputError("candidates must be a Dataset on `obs`, with positions and errors")
    state = open_prior(ensemble)
    region = region or {}
    space = StateSpace(state, None)
    name = _variable_of(region, list(space.layout.variables), state)

    # The candidates get dummy values that all differ, so that none is taken for a repeat of another.
    rows = np.arange(candidates.sizes["obs"])
    table = open_observations(candidates.assign(value=("obs", 1 + rows / len(rows))))
    observing = Observing(table, as_operator(operator, table), space, localised=False)
    observed = observe(space, observing, state, rows, 0)
    network = observed.network

    # Y = anomalies of H x / sqrt((n - 1) (var(H x) + R)), of shape (members, candidates). A candidate with
    # column y of Y then removes the share (x . y)^2 / (x . x) of the variance of any anomalies x.
    predicted = network.observer(observed.sample)
    n = len(predicted)
    Y = (predicted - predicted.mean(axis=0)) / np.sqrt(n - 1)
    innovation_std = np.sqrt((Y**2).sum(0) + network.error_std**2)
    Y = np.where(network.status == Status.USED, Y, np.nan) / innovation_std

    members = observed.prior.present_in(space.layout.arrays(state)[name]).reshape(n, -1).astype(float)
    anomalies = np.nan_to_num(members - members.mean(axis=0))  # (members, cells)
    weights = weights_in(region, state, name)
    gram = np.asarray(anomalies * weights @ anomalies.T)  # (members, members)
    index = np.asarray(anomalies @ weights)  # the anomalies of the region's mean
    if not gram.any():
        raise InputError(f"{origin(state, 'ensemble')}: {name!r} has no spread in the region {dict(region)}")

    field_share = (gram @ Y * Y).sum(axis=0) / np.trace(gram)
    index_share = (index @ Y) ** 2 / (index @ index or np.nan)

    field_attrs = {"long_name": "share of the region's variance removed", "units": "1"}
    index_attrs = {"long_name": "share of the variance of the region's mean removed", "units": "1"}
    variables = {
        "field": ("obs", field_share, field_attrs),
        "index": ("obs", index_share, index_attrs),
        "status": ("obs", network.status, Status.attributes()),
    }
    position_names = [key for key in observing.position_names if key in candidates.variables]
    return xr.Dataset(variables, coords={key: candidates.variables[key] for key in position_names})


def _variable_of(region: Region, names: list[str], state: xr.Dataset) -> str:
    """Return the state variable that the region names, or else the only one."""
    default = names[0] if len(names) == 1 else None
    name = region.get("variable", default)
    if name not in names:
        raise InputError(f"{origin(state, 'ensemble')}: region needs a `variable`, one of {', '.join(names)}")
    return str(name)
