"""The part of a report on the state variables that no observation measures.

The ensemble's covariances alone give their increments, so nothing in the diagnostics can show that these are
right. *Damping* is the share of that increment which the filter applied.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.diagnostics.instruments import filter_setting, text_column
from xdarn.flags import Status
from xdarn.plot.maps import drawable_names
from xdarn.report.content import TextTable
from xdarn.report.findings import Finding, Level, listed, with_units
from xdarn.report.maps import is_in_prior

_MAX_VARIABLES = 12
# A Kalman update moves the mean by less than the prior's spread on average. This many spreads is no chance.
_IMPLAUSIBLE_INCREMENT = 3.0
# An increment below this share of the spread is round-off.
_NEGLIGIBLE_INCREMENT = 1e-6


class UnobservedVariable(NamedTuple):
    """What the analysis did to one variable. Sizes are RMS values over its cells, and NaN if unknown."""

    name: str
    units: str
    #: For a run, the mean over its analyses. It is 0 for a variable that was not updated.
    damping: float
    increment: float
    prior_spread: float
    analysis_spread: float

    @property
    def relative_increment(self) -> float:
        """The increment in units of the prior's spread."""
        return self.increment / self.prior_spread if self.prior_spread else math.nan

    @property
    def is_unchanged(self) -> bool:
        """Whether the analysis is known to have left its mean alone."""
        if math.isnan(self.increment):
            return self.damping == 0
        return self.increment <= _NEGLIGIBLE_INCREMENT * np.nan_to_num(self.prior_spread)


def damping_by_variable(diagnostics: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the damping of each state variable for which the diagnostics record one."""
    return {
        str(name).removeprefix("damping_"): values
        for name, values in diagnostics.data_vars.items()
        if str(name).startswith("damping_") and values.notnull().any()
    }


def unobserved_variables(
    diagnostics: xr.Dataset, ensemble: xr.Dataset | None, prior: xr.Dataset | None
) -> list[UnobservedVariable]:
    """Return the state variables that have neither a used nor a withheld observation."""
    status = diagnostics["status"].values
    damping = damping_by_variable(diagnostics)
    state_names = list(damping) if ensemble is None else [str(name) for name in drawable_names(ensemble)]
    if len(state_names) < 2 or not np.any(status == Status.USED):  # any operator reads a lone variable
        return []

    observed = set(text_column(diagnostics, "variable")[np.isin(status, (Status.USED, Status.PASSIVE))])
    updated = filter_setting(diagnostics, "variables")
    variables = []
    for name in [name for name in state_names if name not in observed][:_MAX_VARIABLES]:
        factor = 1.0
        if name in damping:
            factor = float(damping[name].mean())
        elif isinstance(updated, list) and name not in updated:
            factor = 0.0
        variables.append(_measured(name, factor, ensemble, prior))
    return variables


def _measured(
    name: str, damping: float, ensemble: xr.Dataset | None, prior: xr.Dataset | None
) -> UnobservedVariable:
    """Return the sizes of one variable's increment and spreads, as far as the two ensembles are at hand."""
    variable = UnobservedVariable(
        name=name,
        units="",
        damping=damping,
        increment=math.nan,
        prior_spread=math.nan,
        analysis_spread=math.nan,
    )
    if ensemble is None:
        return variable
    after = ensemble[name].variable.astype(float)
    variable = variable._replace(units=str(after.attrs.get("units", "")), analysis_spread=_spread(after))
    if prior is None or not is_in_prior(name, ensemble, prior):
        return variable

    before = prior[name].variable.astype(float)
    increment = after - before
    if "member" in increment.dims:
        increment = increment.mean("member", skipna=False)
    return variable._replace(increment=_root_mean(increment**2), prior_spread=_spread(before))


def _spread(members: xr.Variable) -> float:
    if members.sizes.get("member", 0) < 2:
        return math.nan
    return _root_mean(members.var("member", ddof=1, skipna=False))


def _root_mean(squares: xr.Variable) -> float:
    """Return the root of the mean over the cells that are not masked."""
    count = int(squares.count().values)
    return math.sqrt(float(squares.sum().values) / count) if count else math.nan


def findings(
    variables: list[UnobservedVariable], *, is_run: bool, has_indirect_rows: bool
) -> Iterator[Finding]:
    """Yield the findings on the unobserved variables.

    `has_indirect_rows` says that some observations are of no state variable, and so may depend on these.
    """
    unchanged = [variable.name for variable in variables if variable.is_unchanged]
    if unchanged:
        yield Finding("Unobserved", Level.NOTE, f"Not observed, and left unchanged: {listed(unchanged)}.")

    changed = [variable for variable in variables if not variable.is_unchanged]
    if not changed:
        return
    names = listed([variable.name for variable in changed])
    details = ["; ".join(map(_describe, changed)) + "."]
    if is_run and any(variable.damping != 1 for variable in changed):
        details.append("The factors are means over the run.")
    if any(math.isnan(variable.increment) for variable in changed):
        if is_run:
            details.append(
                "A run's folder keeps no backgrounds, so it cannot show the size of the increments."
            )
        else:
            details.append(
                "The prior's files are not at hand, so the size of the increments cannot be shown."
            )
    if has_indirect_rows:
        details.append("An observation operator may read these variables, but tests only a function of them.")
    details.append("Withheld observations of them, or forecasts against a free run, would test them.")
    headline = f"The observations cannot verify the increments of {names}."
    yield Finding("Unobserved", Level.UNKNOWN, headline, " ".join(details), in_heading=True)

    too_large = [each.name for each in changed if each.relative_increment > _IMPLAUSIBLE_INCREMENT]
    if too_large:
        headline = f"The increments of {listed(too_large)} are far larger than the prior's spread."
        detail = 'Try damping="auto", or a shorter radius.'
        yield Finding("Unobserved", Level.ALARM, headline, detail)


def _describe(variable: UnobservedVariable) -> str:
    """Return a phrase such as "u moved by 0.4 of the prior's spread, with a damping factor of 0.5"."""
    damping = "no damping" if variable.damping == 1 else f"a damping factor of {variable.damping:.2g}"
    if math.isnan(variable.relative_increment):
        return f"{variable.name[:60]} has {damping}"
    size = f"{variable.relative_increment:.2g} times the prior's spread"
    return f"{variable.name[:60]} moved by {size}, with {damping}"


def tables(variables: list[UnobservedVariable], *, is_run: bool) -> Iterator[TextTable]:
    """Yield the table of the unobserved variables, if there are any."""
    if not variables:
        return

    def cell(value: float, units: str = "") -> str:
        return "-" if math.isnan(value) else with_units(value, units)

    header = ["Variable", "Mean damping factor" if is_run else "Damping factor", "RMS increment"]
    header += ["Prior spread", "Increment / spread", "Last analysis spread" if is_run else "Analysis spread"]
    rows = [
        [
            variable.name[:60],
            cell(variable.damping),
            cell(variable.increment, variable.units),
            cell(variable.prior_spread, variable.units),
            cell(variable.relative_increment),
            cell(variable.analysis_spread, variable.units),
        ]
        for variable in variables
    ]
    yield TextTable("Unobserved variables", header, rows)
