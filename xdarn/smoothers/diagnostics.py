"""The diagnostics of a calibration: those that a filter has, and more by iteration, member and parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdarn.analysis.labels import label
from xdarn.analysis.result import summary as analysis_summary
from xdarn.smoothers.fitting import Fitting, MemberFailure
from xdarn.smoothers.parameters import Parameters
from xdarn.smoothers.prior_conflict import PriorConflict

#: Variables by name, each as its dimensions and its values.
_Variables = dict[str, tuple[Any, Any]]

_LONG_NAMES = {
    "iteration": "run of the forward model; 0 is the prior's",
    "residual_norm": "R-weighted norm of the mean residual",
    "member_residual_norm": "R-weighted norm of the member's residual",
    "accepted": "1 if the calibration went on from this run",
    "alpha": "factor on R in the step",
    "step_length": "share of the full step that was taken",
    "failed_at": "iteration at which the member failed; -1 if it did not",
    "failure": "why the member failed",
    "beyond_prior": "1 if the observation lies far beyond every prediction of the prior",
    "residual_norm_reachable": "least residual norm of any combination of the prior's predictions",
    "analysis_members": "the forward model's prediction for the calibrated member",
    "parameter_prior": "prior members of some parameters",
    "parameter_variable": "state variable of the parameter",
    "parameter_index": "place of the parameter in its variable, in C order without member",
}
_NO_FAILURE = MemberFailure(iteration=-1, cause="")


def calibration_diagnostics(
    fitting: Fitting, scalars: Mapping[str, Any], conflict: PriorConflict
) -> xr.Dataset:
    """Return the diagnostics of a finished calibration. `scalars` are further ones that a filter has too."""
    parameters = fitting.parameters
    last = fitting.current
    diagnostics = _diagnostics_of_analysis(fitting, scalars)

    member_count = len(parameters.member_labels)
    failures = [last.failures.get(member, _NO_FAILURE) for member in range(member_count)]
    predicted = np.full((member_count, last.predicted.shape[1]), np.nan)
    predicted[last.alive] = last.predicted

    variables: _Variables = {
        **_by_iteration(fitting),
        "failed_at": ("member", np.array([failure.iteration for failure in failures], dtype=np.int32)),
        "failure": ("member", np.array([failure.cause for failure in failures])),
        "beyond_prior": ("obs", conflict.is_outlying.astype(np.int8)),
        "residual_norm_reachable": ((), conflict.smallest_norm),
        "analysis_members": (("member", "obs"), predicted),
        **_by_parameter(parameters),
    }
    diagnostics.update(
        {name: (dims, values, {"long_name": _LONG_NAMES[name]}) for name, (dims, values) in variables.items()}
    )

    units = diagnostics["value"].attrs.get("units")
    if units:
        diagnostics["analysis_members"].attrs["units"] = units
    member = ("member", parameters.member_labels, {"long_name": "member of the prior"})
    return diagnostics.assign_coords(member=member)


def _diagnostics_of_analysis(fitting: Fitting, scalars: Mapping[str, Any]) -> xr.Dataset:
    """Return the diagnostics that a filter has too. Here the background is the prior."""
    background = fitting.first.predicted
    analysis = fitting.current.predicted
    with np.errstate(invalid="ignore", over="ignore"):  # rows that are not used may hold anything
        by_observation = {
            "background": background.mean(axis=0),
            "background_spread": background.std(axis=0, ddof=1),
            "forecast_spread": background.std(axis=0, ddof=1),
            "status": fitting.network.status,
            "analysis": analysis.mean(axis=0),
            "analysis_spread": analysis.std(axis=0, ddof=1),
        }
    all_scalars = {
        "observations_used": len(fitting.network.used),
        "residual_norm_background": fitting.first.norm,
        "residual_norm_analysis": fitting.current.norm,
        **scalars,
    }

    rows = np.arange(len(fitting.observed_values))
    diagnostics = label(fitting.parameters.observing, all_scalars, by_observation, rows)
    for name in ("background", "analysis"):  # a filter's are H of the mean
        diagnostics[name].attrs["long_name"] = f"mean of H over the {name}"
    return diagnostics


def _by_iteration(fitting: Fitting) -> _Variables:
    history = fitting.history
    member_norms = np.array([record.member_residual_norm for record in history])
    return {
        "iteration": ("iteration", np.arange(len(history), dtype=np.int32)),
        "residual_norm": ("iteration", np.array([record.residual_norm for record in history])),
        "alpha": ("iteration", np.array([record.alpha for record in history])),
        "step_length": ("iteration", np.array([record.step_length for record in history])),
        "accepted": ("iteration", np.array([record.accepted for record in history], dtype=np.int8)),
        "member_residual_norm": (("member", "iteration"), member_norms.T),
    }


def _by_parameter(parameters: Parameters) -> _Variables:
    """Return the prior members of a sample of the parameters, and which those are, for the report."""
    fields = list(parameters.space.layout.variables.values())
    names = np.array([field.name for field in fields])
    starts = np.array([field.start for field in fields])
    field_number = np.searchsorted(starts, parameters.sample_positions, side="right") - 1
    return {
        "parameter_prior": (("member", "parameter"), parameters.sample),
        "parameter_variable": ("parameter", names[field_number]),
        "parameter_index": ("parameter", parameters.sample_positions - starts[field_number]),
    }


def calibration_summary(diagnostics: xr.Dataset) -> list[str]:
    """Return a few lines that sum up a calibration's diagnostics."""
    lines = list(analysis_summary(diagnostics))

    # With a nudging status, those lines have already said whether the bound was met.
    upper = diagnostics["residual_bound_upper"].item()
    if "nudging_status" not in diagnostics and diagnostics["residual_norm_analysis"].item() > upper:
        lines.append(f"that is above {upper:.4g}, the most that the errors explain")

    runs = zip(diagnostics["residual_norm"].values, diagnostics["accepted"].values, strict=True)
    norms = [f"{norm:.4g}" if accepted else f"({norm:.4g})" for norm, accepted in runs]
    lines.append(f"by iteration: {', '.join(norms)}")

    failed = diagnostics["member"].values[diagnostics["failed_at"].values >= 0]
    members = f"members: {diagnostics.sizes['member'] - len(failed)} calibrated"
    if len(failed):
        members += f"; dropped {', '.join(map(str, failed))}"
    return [*lines, members]
