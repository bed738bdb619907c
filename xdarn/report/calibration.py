"""The report's page for a calibration: the fit at each iteration, and the parameters before and after.

A *calibration* is a run of an ensemble smoother (ES-MDA or IES) that fits a model's parameters. Its
*diagnostics* are a Dataset on `obs`, `iteration`, `member` and `parameter`. The *residual norm* is the
distance of the predictions from the observations, in units of their errors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullLocator

from xdarn.plot import style
from xdarn.report import findings, maps
from xdarn.report.channels import MAX_CHANNELS_DRAWN, channels_of
from xdarn.report.content import Content, Picture, TextTable, json_attribute, picture
from xdarn.report.findings import Finding, Level, with_noun

_MAX_OBSERVATIONS_DRAWN = 2000
_MAX_MEMBERS_DRAWN = 200
_MAX_PARAMETERS_DRAWN = 12
_MAX_FAILURES_LISTED = 20
# A variable with more values than this in each member counts as a field, and gets maps.
_MAX_VALUES_WITHOUT_MAP = 24


class _Parameter(NamedTuple):
    """One calibrated number, with its value in each member before and after."""

    name: str
    units: str
    prior: np.ndarray
    posterior: np.ndarray
    #: Whether it was calibrated on a logarithmic scale, and so is drawn on one.
    logarithmic: bool


def content(diagnostics: xr.Dataset, ensemble: xr.Dataset | None) -> Content:
    """Return the page for a smoother's diagnostics and its calibrated ensemble."""
    diagnostics = diagnostics.compute()
    parameters = [] if ensemble is None else list(_parameters(diagnostics, ensemble))
    pictures = list(_pictures(diagnostics, ensemble, parameters))
    return Content(
        kind="Calibration",
        facts=[
            with_noun(diagnostics.sizes["member"], "member"),
            with_noun(diagnostics.sizes["iteration"], "run") + " of the ensemble",
        ],
        findings=[
            _judge_prior(diagnostics),
            _judge_fit(diagnostics),
            _judge_failures(diagnostics),
            findings.observations(diagnostics),
        ],
        pictures=pictures,
        attrs=diagnostics.attrs,
        tables=list(_tables(diagnostics, parameters)),
    )


def _parameters(diagnostics: xr.Dataset, ensemble: xr.Dataset) -> Iterator[_Parameter]:
    """Yield the parameters whose prior values the diagnostics record, and that are finite throughout."""
    settings = json_attribute(diagnostics.attrs, "xdarn_settings")
    transforms = settings.get("smoother", settings).get("transforms") or {}
    variables = diagnostics["parameter_variable"].values
    flat_indices = diagnostics["parameter_index"].values
    priors = diagnostics["parameter_prior"].values.T

    for variable, flat_index, prior in zip(variables, flat_indices, priors, strict=True):
        array = ensemble[str(variable)].transpose("member", ...)
        name = str(variable)
        index = []
        if array.ndim > 1:
            index = [int(i) for i in np.unravel_index(flat_index, array.shape[1:])]
            name += str(index)
        posterior = array[(slice(None), *index)].values

        if np.isfinite(prior).all() and np.isfinite(posterior).all():
            yield _Parameter(
                name=name,
                units=str(array.attrs.get("units", "")),
                prior=prior,
                posterior=posterior,
                logarithmic=transforms.get(variable) == "log" and prior.min() > 0,
            )


# Findings


def _judge_prior(diagnostics: xr.Dataset) -> Finding:
    """Say whether the prior ensemble can reach the observations, one by one and all together."""
    beyond = np.flatnonzero(diagnostics["beyond_prior"].values)
    if len(beyond):
        headline = f"The prior cannot reach {with_noun(len(beyond), 'observation')}."
        detail = f"The first is at obs {beyond[0]}. Check their values, units and errors, or widen the prior."
        return Finding("Prior", Level.ALARM, headline, detail)

    smallest_norm = float(diagnostics["residual_norm_reachable"])
    if smallest_norm > diagnostics["residual_bound_upper"]:
        detail = f"No combination of its members leaves a residual norm below {smallest_norm:.4g}."
        return Finding("Prior", Level.ALARM, "The prior cannot fit all the observations at once.", detail)
    return Finding("Prior", Level.GOOD, "No observation lies beyond the prior's reach.")


def _judge_fit(diagnostics: xr.Dataset) -> Finding:
    """Say whether the final residual norm is as small as the observation errors imply."""
    before = float(diagnostics["residual_norm_background"])
    after = float(diagnostics["residual_norm_analysis"])
    lower = float(diagnostics["residual_bound_lower"])
    upper = float(diagnostics["residual_bound_upper"])

    detail = f"The residual norm went from {before:.4g} to {after:.4g};"
    detail += f" its bounds are {lower:.4g} to {upper:.4g}."
    if after <= upper:
        return Finding("Fit", Level.GOOD, "The observations are fitted to within their errors.", detail)
    detail += " Try more steps or members, or raise the observation errors to allow for model error."
    return Finding("Fit", Level.ALARM, "The misfit is larger than the errors allow.", detail)


def _judge_failures(diagnostics: xr.Dataset) -> Finding:
    """Say for how many members the model failed to run."""
    failed = int((diagnostics["failed_at"] >= 0).sum())
    total = diagnostics.sizes["member"]
    if not failed:
        return Finding("Members", Level.GOOD, "No member failed.")
    level = Level.ALARM if failed > total / 10 else Level.NOTE
    detail = "The result says nothing about parameter values for which the model does not run."
    return Finding("Members", level, f"{failed} of {total} members failed and were dropped.", detail)


# Pictures


def _pictures(
    diagnostics: xr.Dataset, ensemble: xr.Dataset | None, parameters: list[_Parameter]
) -> Iterator[Picture]:
    caption = "Each dot is a member. Calibrated members should lie near the dotted line, as the truth would."
    yield picture("Fit by iteration", caption, _plot_fit, diagnostics, wide=True)

    caption = "Each band is the mean of the members' predictions, plus and minus two standard deviations."
    channels = channels_of(diagnostics.drop_dims(["member", "iteration", "parameter"]))
    with_used_rows = [channel for channel in channels if channel.used.sizes["obs"]]
    for channel in with_used_rows[:MAX_CHANNELS_DRAWN]:
        stride = math.ceil(channel.used.sizes["obs"] / _MAX_OBSERVATIONS_DRAWN)
        rows = channel.used.isel(obs=slice(None, None, stride))
        title = channel.title("Predictions")
        yield picture(title, caption, _plot_predictions, rows, wide=True, units=channel.units)

    if parameters:
        caption = "Each parameter's histogram: the prior members above, and the calibrated ones below."
        drawn = parameters[:_MAX_PARAMETERS_DRAWN]
        yield picture("Parameters", caption, _plot_parameters, wide=True, parameters=drawn)

    if ensemble is not None:
        largest_size = _MAX_VALUES_WITHOUT_MAP * ensemble.sizes.get("member", 1)
        fields = [name for name, variable in ensemble.data_vars.items() if variable.size > largest_size]
        if fields:
            prior = maps.analysed_prior(ensemble, diagnostics)
            yield from maps.pictures(ensemble[fields], prior, diagnostics, is_run=False)


def _plot_fit(diagnostics: xr.Dataset, ax: Axes) -> None:
    """Draw the residual norm of each member, and that of the mean prediction, at each iteration."""
    iteration = diagnostics["iteration"].values
    member_norms = diagnostics["member_residual_norm"].values[:_MAX_MEMBERS_DRAWN]
    norm = diagnostics["residual_norm"].values
    accepted = diagnostics["accepted"].values == 1

    x = iteration + np.linspace(-0.15, 0.15, len(member_norms))[:, None]  # keeps the dots apart
    ax.plot(x.ravel(), member_norms.ravel(), ".", color=style.BACKGROUND, ms=3, alpha=0.6, label="members")
    ax.plot(iteration[accepted], norm[accepted], "o-", color=style.ANALYSIS, label="mean prediction")
    if not accepted.all():
        ax.plot(iteration[~accepted], norm[~accepted], "x", color=style.ALARM, label="step rejected")
    noise_norm = np.sqrt(float(diagnostics["observations_used"]))
    ax.axhline(noise_norm, color=style.INK, ls=":", label="noise alone")
    ax.set(xlabel="iteration", ylabel="residual norm", yscale="log" if np.nanmin(norm) > 0 else "linear")

    lower = max(float(diagnostics["residual_bound_lower"]), ax.get_ylim()[0])
    ax.axhspan(lower, float(diagnostics["residual_bound_upper"]), color=style.BAND, zorder=0, label="bounds")

    if ax.get_yscale() == "log":
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(minor_thresholds=(1.5, 0.6)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax, ncols=5, **style.LEGEND_ABOVE)


def _plot_predictions(rows: xr.Dataset, ax: Axes, units: str) -> None:
    """Draw one variable's observations and predictions: against time, if each has a time of its own."""
    x = np.arange(rows.sizes["obs"])
    x_label = "observation"
    if "obs_time" in rows.coords and len(set(rows["obs_time"].values)) == len(x):
        rows = rows.sortby("obs_time")
        x, x_label = style.axis_positions(rows["obs_time"])

    def draw_band(name: str, colour: str, label: str) -> None:
        mean = rows[name].values
        half_width = 2 * rows[f"{name}_spread"].values
        ax.fill_between(x, mean - half_width, mean + half_width, color=colour, alpha=0.35, lw=0, label=label)

    draw_band("background", style.BACKGROUND, "prior")
    draw_band("analysis", style.ANALYSIS, "calibrated")
    ax.plot(x, rows["analysis"].values, color=style.ANALYSIS, lw=0.8)
    ax.plot(x, rows["value"].values, ".", color=style.INK, ms=1.5 if len(x) > 300 else 5, label="observed")
    ax.set(xlabel=x_label, ylabel=style.with_units("value", units))
    style.legend(ax, **style.LEGEND_ABOVE)


def _plot_parameters(ax: Axes, parameters: list[_Parameter]) -> None:
    """Replace `ax` by a grid of panels, one for each parameter."""
    figure = ax.figure
    ax.remove()
    columns = min(len(parameters), 4)
    rows = math.ceil(len(parameters) / columns)
    for number, parameter in enumerate(parameters, start=1):
        _plot_parameter(parameter, figure.add_subplot(rows, columns, number))


def _plot_parameter(parameter: _Parameter, ax: Axes) -> None:
    """Draw the prior's histogram upwards and the posterior's downwards, each scaled to a height of 1."""

    def draw_histogram(members: np.ndarray, colour: str, direction: int) -> None:
        values = np.log(members) if parameter.logarithmic else members.astype(float)
        margin = 1e-9 * (np.abs(values).max() or 1.0)  # gives the bins a width even if all values are equal
        counts, edges = np.histogram(values, bins=12, range=(values.min() - margin, values.max() + margin))
        if parameter.logarithmic:
            edges = np.exp(edges)
        ax.stairs(direction * counts / counts.max(), edges, fill=True, color=colour, ec=colour, lw=0.8)

    draw_histogram(parameter.prior, style.BACKGROUND, direction=1)
    draw_histogram(parameter.posterior, style.ANALYSIS, direction=-1)
    ax.set(yticks=[], xscale="log" if parameter.logarithmic else "linear")
    ax.set_title(
        style.with_units(style.plain_text(parameter.name, 24), parameter.units), fontsize="medium", pad=2
    )
    ax.spines["left"].set_visible(False)

    if parameter.logarithmic:
        decades = np.ptp(np.log10(ax.get_xlim()))
        if decades < 2.5:  # the powers of ten alone would be too few ticks
            ticks = LogLocator(subs=(1, 3)) if decades > 1.05 else MaxNLocator(3)
            ax.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_locator=NullLocator())


# Tables


def _tables(diagnostics: xr.Dataset, parameters: list[_Parameter]) -> Iterator[TextTable]:
    if parameters:
        yield _parameter_table(parameters)
    yield _iteration_table(diagnostics)
    failed = np.flatnonzero(diagnostics["failed_at"].values >= 0)
    if len(failed):
        yield _failure_table(diagnostics.isel(member=failed[:_MAX_FAILURES_LISTED]))


def _parameter_table(parameters: list[_Parameter]) -> TextTable:
    header = ["Parameter", "Units", "Prior median", "Prior 5 to 95%"]
    header += ["Calibrated median", "Calibrated 5 to 95%"]
    rows = [
        [each.name[:60], each.units[:40], *_median_and_range(each.prior), *_median_and_range(each.posterior)]
        for each in parameters
    ]
    return TextTable("Parameters in figures", header, rows)


def _median_and_range(members: np.ndarray) -> tuple[str, str]:
    low, median, high = np.quantile(members, [0.05, 0.5, 0.95])
    return f"{median:.4g}", f"{low:.4g} to {high:.4g}"


def _iteration_table(diagnostics: xr.Dataset) -> TextTable:
    header = ["Iteration", "Factor on R", "Step length", "Residual norm", "Accepted"]
    columns = [diagnostics[name].values for name in ("iteration", "alpha", "step_length", "residual_norm")]
    rows = []
    for *numbers, accepted in zip(*columns, diagnostics["accepted"].values, strict=True):
        cells = ["" if np.isnan(number) else f"{number:.4g}" for number in numbers]
        rows.append([*cells, "yes" if accepted else "no"])
    return TextTable("Iterations", header, rows)


def _failure_table(failed: xr.Dataset) -> TextTable:
    columns = [failed[name].values for name in ("member", "failed_at", "failure")]
    rows = [[str(cell)[:300] for cell in row] for row in zip(*columns, strict=True)]
    return TextTable("Members that failed", ["Member", "Iteration", "Cause"], rows)
