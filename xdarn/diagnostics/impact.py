"""Which observations mattered, and which would."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xdarn.analysis.observed import observe
from xdarn.diagnostics.averaging import described, ratio
from xdarn.diagnostics.innovations import require_columns
from xdarn.errors import InputError, origin
from xdarn.flags import Status
from xdarn.grids.areas import Region, weights_in
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.observations import open_observations
from xdarn.operators.base import OperatorLike, as_operator
from xdarn.operators.observing import Observing
from xdarn.state.space import StateSpace

# By this much of their size may the moves that left-out predictions show differ from the spread's.
_MISFIT = 0.1


def influence(diagnostics: xr.Dataset) -> xr.Dataset:
    """How much of the analysis each observation made (Cardinali, Pezzulli and Andersson 2004). ::

        influence = (H K)_jj = (analysis_spread / error_std)^2

    That is exact for a global square-root filter with diagonal R, and close under a radius. The spread of
    other analyses (EnOI, DEnKF, hybrids, relaxation) is not the Kalman filter's. Where `analysis_left_out`
    shows that, their lemma on leaving one out serves, held within 0 and 1::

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
        Both are NaN where neither formula can tell.
    """
    require_columns(diagnostics, "error_std", "analysis_spread")
    used = diagnostics["status"] == Status.USED
    own = (diagnostics["analysis_spread"] / diagnostics["error_std"]) ** 2
    if "background_spread" in diagnostics:  # a spread that was never updated says nothing
        kept = np.isclose(diagnostics["analysis_spread"], diagnostics["background_spread"], 1e-12, 0)
        own = own.where(not kept[used.values].all())
    if "analysis_left_out" in diagnostics:
        moved, pulled = (
            ((diagnostics[name] - diagnostics["analysis_left_out"]) / diagnostics["error_std"]).where(used)
            for name in ("analysis", "value")
        )
        if ((moved - own.fillna(0) * pulled) ** 2).sum() > _MISFIT**2 * (moved**2).sum():
            own = ratio(moved, pulled)
    own = own.clip(0, 1).where(used, 0.0)
    if "cycle" in diagnostics:
        cycle = diagnostics["cycle"].compute()
        total = own.copy(data=np.bincount(cycle, own.fillna(0).values)[cycle])
    else:
        total = own.sum("obs")
    share = ratio(own, total).where(own != 0, 0.0)
    return xr.Dataset(
        {
            "influence": described(own, "sensitivity of the analysis to the value observed", "1"),
            "share": described(share, "share of the degrees of freedom for signal", "1"),
        }
    )


def expected_gain(
    ensemble: EnsembleLike,
    candidates: xr.Dataset,
    operator: OperatorLike | None = None,
    *,
    region: Region | None = None,
) -> xr.Dataset:
    """The share of an ensemble's variance that each of some new observations would remove, were it alone. ::

        var(x) falls by cov(x, H x)^2 / (var(H x) + R)

    No value is needed (Bishop, Etherton and Majumdar 2001). Give an analysis, to learn what a site adds to
    those in use. Sampling noise alone gives up to about 1 / (members - 1).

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
    state, region, rows = open_prior(ensemble), region or {}, np.arange(candidates.sizes["obs"])
    space = StateSpace(state, None)
    names = list(space.layout.variables)
    if (name := region.get("variable", names[0] if len(names) == 1 else None)) not in names:
        raise InputError(f"{origin(state, 'ensemble')}: region needs a `variable`, one of {', '.join(names)}")
    # Values that differ, so that no candidate is taken for a repeat of another.
    table = open_observations(candidates.assign(value=("obs", 1 + rows / len(rows))))
    observing = Observing(table, as_operator(operator, table), space, localised=False)
    observed = observe(space, observing, state, rows, 0)
    network, seen = observed.network, observed.network.observer(observed.sample)
    seen = (seen - seen.mean(axis=0)) / np.sqrt(len(seen) - 1)
    seen = np.where(network.status == Status.USED, seen, np.nan) / np.sqrt(
        (seen**2).sum(0) + network.error_std**2
    )

    members = observed.prior.present_in(space.layout.arrays(state)[name]).reshape(len(seen), -1).astype(float)
    anomalies, weights = np.nan_to_num(members - members.mean(axis=0)), weights_in(region, state, str(name))
    gram, index = np.asarray(anomalies * weights @ anomalies.T), np.asarray(anomalies @ weights)
    if not gram.any():
        raise InputError(f"{origin(state, 'ensemble')}: {name!r} has no spread in the region {dict(region)}")
    shares = {
        "field": ((gram @ seen * seen).sum(axis=0) / np.trace(gram), "the region's variance"),
        "index": ((index @ seen) ** 2 / (index @ index or np.nan), "the variance of the region's mean"),
    }
    found = {
        key: ("obs", v, {"long_name": f"share of {of} removed", "units": "1"})
        for key, (v, of) in shares.items()
    }
    positions = {
        key: candidates.variables[key] for key in observing.position_names if key in candidates.variables
    }
    return xr.Dataset(found | {"status": ("obs", network.status, Status.attributes())}, positions)
