"""A run's forecasts as Datasets: its predictions of the observations, and its outlook on the grid."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xdarn.cycling.field_labels import FieldLabeller, as_spread
from xdarn.cycling.forecast import Forecaster
from xdarn.diagnostics.instruments import corrected_value

_PERCENTILES = np.array([5.0, 25.0, 50.0, 75.0, 95.0])


def label_forecasts(
    diagnostics: xr.Dataset,
    *,
    lead: xr.Variable,
    origins: np.ndarray,
    forecasts: np.ndarray,
    free_run: np.ndarray | None,
    keep_members: bool,
) -> xr.Dataset:
    """Return `Run.forecasts` for the rows of some diagnostics.

    `forecasts` is H of each member, (lead, obs, member), and `free_run` is the same without `lead`.
    """
    variables = _summaries(forecasts, diagnostics, name="forecast", dims=("lead", "obs"))
    variables["origin"] = xr.Variable(
        ("lead", "obs"), origins, {"long_name": "index into time of the analysis forecast from, or -1"}
    )
    if keep_members:
        attrs = variables["forecast"].attrs | {"long_name": "H of each member of the forecast"}
        variables["forecast_members"] = xr.Variable(("lead", "obs", "member"), forecasts, attrs)
    if free_run is not None:
        variables |= _summaries(free_run, diagnostics, name="free_run", dims=("obs",))
    return xr.Dataset(variables, {"lead": lead})


def _summaries(
    members: np.ndarray, diagnostics: xr.Dataset, name: str, dims: tuple[str, ...]
) -> dict[str, xr.Variable]:
    """Return the mean and spread of predictions, (..., obs, member), and how they score against each row."""
    has_data = ~np.isnan(members).all(axis=tuple(range(members.ndim - 1)))
    if has_data.any():
        members = members[..., has_data]
    count = members.shape[-1]
    mean = members.mean(axis=-1)
    spread = np.sqrt(((members - mean[..., None]) ** 2).sum(axis=-1) / max(count - 1, 1))

    # CRPS = E|x - y| - E|x - x'| / 2, whose second term is a weighted sum of the sorted members.
    errors = np.sort(members, axis=-1) - corrected_value(diagnostics).values[:, None]
    weights = (2 * np.arange(count) + 1 - count) / count**2
    crps = np.abs(errors).mean(axis=-1) - (errors * weights).sum(axis=-1)
    # The predictive distribution of an observation is a Gaussian of its error about each member.
    with np.errstate(divide="ignore", invalid="ignore"):
        pit = ndtr(-errors / diagnostics["error_std"].values[:, None]).mean(axis=-1)

    what = name.replace("_", " ")
    units = {key: value for key, value in diagnostics["value"].attrs.items() if key == "units"}
    return {
        name: xr.Variable(dims, mean, {"long_name": f"mean of H over the {what}", **units}),
        f"{name}_spread": xr.Variable(
            dims, spread, {"long_name": f"standard deviation of H over the {what}", **units}
        ),
        f"{name}_crps": xr.Variable(
            dims, crps, {"long_name": f"continuous ranked probability score of the {what}", **units}
        ),
        f"{name}_pit": xr.Variable(
            dims, pit, {"long_name": f"probability that the {what} gave to a lower observation", "units": "1"}
        ),
    }


def label_outlook(
    states: Iterable[np.ndarray], forecaster: Forecaster, start: float, leads: np.ndarray
) -> xr.Dataset:
    """Return `Run.outlook`, from the flat ensemble at each of the `leads` after `start`."""
    layout = forecaster.layout
    percentiles = np.empty((len(leads), len(_PERCENTILES), layout.size))
    moments = np.empty((2, len(leads), layout.size))
    for index, members in enumerate(states):
        members = members[~np.isnan(members).all(axis=1)]
        percentiles[index] = np.percentile(members, _PERCENTILES, axis=0)
        moments[0, index] = members.mean(axis=0)
        moments[1, index] = members.std(axis=0, ddof=min(len(members) - 1, 1))

    time = forecaster.clock.coordinate(start + leads)
    if "standard_name" in time.attrs:
        time.attrs["long_name"] = "time at which the forecast is valid"
    label_fields = FieldLabeller(layout, time)
    outlook = label_fields(percentiles, second_dim="percentile")
    for suffix, fields in (
        ("mean", label_fields(moments[0])),
        ("spread", as_spread(label_fields(moments[1]), layout)),
    ):
        outlook = outlook.assign({f"{name}_{suffix}": fields.variables[name] for name in layout.variables})
    return outlook.assign_coords(
        percentile=("percentile", _PERCENTILES, {"long_name": "percentile of the members", "units": "%"}),
        lead=forecaster.clock.lead_coordinate(leads, "time"),
    )
