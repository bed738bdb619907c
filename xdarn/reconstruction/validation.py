"""Scoring a reconstruction on years and sites that it was not given.

There are two things to score against. The "target" is a gridded record of one variable, and is compared with
the reconstructed field and its "indices", which are area means. A "withheld" site is one that some repeats
of the reconstruction did not assimilate, and is compared with their predictions. `skill.py` has the scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdarn.cycling.run import Run
from xdarn.errors import InputError, origin, warn
from xdarn.grids.areas import Region, weights_in
from xdarn.grids.roles import Role, role_of
from xdarn.grids.units import convert_like
from xdarn.io.ensemble import EnsembleLike
from xdarn.reconstruction.indices import variable_of
from xdarn.reconstruction.records import state_variable
from xdarn.reconstruction.skill import FEWEST_YEARS, SkillScores, skill_scores
from xdarn.reconstruction.times import (
    Period,
    format_span,
    in_period,
    with_standard_time,
    yearly_means,
    years_of,
)
from xdarn.reconstruction.years import YearlyField
from xdarn.state.layout import Layout

#: A prior whose changes from year to year correlate this well with the target's is no free model run.
_COPY_CORRELATION = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Validation:
    """What a reconstruction is to be scored on. `plan_validation` makes it."""

    #: The years to score.
    years: np.ndarray
    #: The first and last year that the records were fitted to, if the observations are records.
    calibration_period: np.ndarray | None
    #: A sentence on how the scored years have entered the reconstruction, or "" if they have not.
    overlap: str
    #: The target, in the units of the prior.
    target: YearlyField | None
    #: The prior's name for what the target holds.
    variable: str
    #: For each index of that variable, its weights on the target's cells.
    index_weights: Mapping[str, np.ndarray]

    def skill(self, run: Run) -> xr.Dataset | None:
        """Return the scores, or None if there is nothing to score against."""
        is_scored = np.isin(years_of(run.mean["time"].values), self.years)
        parts = []
        if self.target is not None:
            times = np.flatnonzero(is_scored)
            skill = self._field_skill(run, times, self.target)
            if self.index_weights:
                self._add_index_skill(skill, run, times, self.target)
            parts.append(skill)
        if "analysis_withheld" in run.diagnostics and is_scored.any():
            parts.append(_withheld_site_skill(run.diagnostics, is_scored))
        if not parts:
            return None

        attrs = {"validation_period": self.years[[0, -1]], "overlap": self.overlap}
        if self.calibration_period is not None:
            attrs["calibration_period"] = self.calibration_period
        return xr.merge(parts, compat="override", join="exact", combine_attrs="override").assign_attrs(attrs)

    def _field_skill(self, run: Run, times: np.ndarray, target: YearlyField) -> xr.Dataset:
        """Score the mean field at some of the run's `times`: at each cell of the target, and as a whole."""
        other_fields = [
            name
            for name, field in run.mean.data_vars.items()
            if "time" in field.dims and name != self.variable
        ]
        mean = run.mean.drop_vars(other_fields).isel(time=times).compute()
        reconstructed = YearlyField(yearly_means(with_standard_time(mean)), self.variable)
        estimate = reconstructed.interpolate(_cell_positions(target))
        truth = target.values

        grid = target.grid
        by_cell = self._score(estimate, truth, target.years)
        maps = SkillScores(*(score.reshape(grid.shape) for score in by_cell))
        skill = xr.Dataset(maps.variables(grid.dims), grid.coords)

        areas = weights_in({}, target.as_ensemble, target.name)
        overall = self._score(estimate, truth, target.years, weights=areas)
        skill.update(overall.variables((), prefix="field_", subject="of the whole field, weighted by area"))
        return skill

    def _add_index_skill(self, skill: xr.Dataset, run: Run, times: np.ndarray, target: YearlyField) -> None:
        """Add the scores of the indices to `skill`, with the target's series of them."""
        assert run.indices is not None
        names = list(self.index_weights)
        means = run.indices[names].isel(time=times).mean("member").compute()
        estimate = yearly_means(means).to_dataarray().values.T  # (year, index)

        # An index's truth is the target's series of the same name, or else the target's own area mean.
        truth = target.weighted_means(np.array(list(self.index_weights.values())))
        for k, name in enumerate(names):
            if name in target.dataset and target.dataset[name].dims == ("year",):
                series = target.dataset[name]
                what = f"{origin(target.dataset, 'target')}: {name!r}"
                truth[:, k] = convert_like(
                    series.values, name, series.attrs, run.indices[name].attrs, what=what
                )

        scores = self._score(estimate, truth, target.years)
        skill.update(scores.variables("index", prefix="index_", subject="of each index"))
        skill["index_target"] = (("year", "index"), truth, {"long_name": "each index in the target"})
        skill.coords["index_name"] = ("index", names, {"long_name": "name of the index"})
        skill.coords["year"] = ("year", target.years, {"long_name": "year"})

    def _score(
        self,
        estimate: np.ndarray,
        truth: np.ndarray,
        truth_years: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> SkillScores:
        """Score an `estimate` of the scored years against a `truth` that may have other years too.

        RE's reference is the truth's mean over the calibration, or without one over the years that are not
        scored. If the truth has no such years, it is the mean over all that it has.
        """
        is_scored = np.isin(truth_years, self.years)
        if self.calibration_period is None:
            is_reference = ~is_scored
        else:
            is_reference = in_period(truth_years, self.calibration_period, "calibration")

        reference_values = truth[is_reference] if is_reference.any() else truth
        reference = pd.DataFrame(reference_values).mean().to_numpy()  # skips NaN without a warning
        return skill_scores(estimate, truth[is_scored], reference, weights)


def plan_validation(
    *,
    target: EnsembleLike | None,
    period: Period | None,
    withholds_sites: bool,
    reconstructed_years: np.ndarray,
    records: xr.Dataset | None,
    layout: Layout,
    prior_years: np.ndarray | None,
    indices: Mapping[str, Region],
) -> Validation:
    """Decide what to score, before any analysis is made, and warn if the scores would not be independent.

    `period` is the setting `validation`. `records` are the calibrated records, if those are the observations.
    `prior_years` is the year of each member, if the prior's members are years.
    """
    is_scored = target is not None or withholds_sites
    if period is not None and not is_scored:
        raise InputError("validation needs something to score against: give a target, or withhold sites")

    record_attrs = {} if records is None else records.attrs
    calibration_period = record_attrs.get("calibration_period")
    years = np.unique(reconstructed_years)
    if period is not None:
        years = years[in_period(years, period, "validation")]
    elif calibration_period is not None:
        years = years[~in_period(years, calibration_period, "calibration_period")]

    field = None
    variable = ""
    index_weights = {}
    if target is not None:
        field = YearlyField.open_target(target)
        variable = state_variable(records, layout, field.name)
        field = _in_units_of(field, layout.template, variable)
        years = np.intersect1d(years, field.years)
        index_weights = _index_weights_on(field, indices, layout, variable)

    if len(years) < FEWEST_YEARS and (target is not None or period is not None):
        raise InputError(
            f"only {len(years)} reconstructed year(s) are left for validation, and {FEWEST_YEARS} are "
            "needed; they must lie in the target, and in `validation` or else outside the calibration"
        )
    if withholds_sites and not len(years):
        warn("every year lies in the calibration, so the withheld sites are not scored")

    overlap = ""
    if is_scored:
        copied_years = 0
        if field is not None:
            copied_years = _years_copied_from_target(layout.template, variable, prior_years, field, years)
        overlap = _describe_overlap(years, record_attrs, field, copied_years)
    if overlap:
        warn(f"{overlap}, so the scores will flatter the reconstruction; keep the two apart")

    return Validation(
        years=years,
        calibration_period=calibration_period,
        overlap=overlap,
        target=field,
        variable=variable,
        index_weights=index_weights,
    )


def _in_units_of(target: YearlyField, prior: xr.Dataset, variable: str) -> YearlyField:
    """Return the target with its values, but not its attributes, in the units of the prior's `variable`."""
    field = target.dataset[target.name]
    what = origin(target.dataset, "target")
    values = convert_like(field.values, variable, field.attrs, prior[variable].attrs, what=what)
    return YearlyField(target.dataset.assign({target.name: field.copy(data=values)}), target.name)


def _index_weights_on(
    target: YearlyField, indices: Mapping[str, Region], layout: Layout, variable: str
) -> dict[str, np.ndarray]:
    """Return the weights on the target's cells of each index of `variable`; zero if it covers none."""
    weights = {}
    for index, region in indices.items():
        if variable_of(index, region, layout) == variable:
            areas = weights_in(region, target.as_ensemble, target.name)
            weights[index] = areas / (areas.sum() or 1.0)
    return weights


def _describe_overlap(
    years: np.ndarray, record_attrs: Mapping[Any, Any], target: YearlyField | None, copied_years: int
) -> str:
    """Return the gravest way in which the scored `years` have entered the reconstruction, or "" if none."""

    def overlap_with(period: Any, description: str) -> str:
        if period is None:
            return ""
        shared = in_period(years, period, description).sum()
        if not shared:
            return ""
        return f"{description} ({format_span(period)}) and validation share {shared} year(s)"

    overlaps = [overlap_with(record_attrs.get("calibration_period"), "calibration")]
    if copied_years:
        overlaps.append(f"the prior holds the target's own fields for {copied_years} year(s) of validation")
    overlaps.append(overlap_with(record_attrs.get("reference_period"), "the target's reference period"))
    # If all the target's years are scored then RE equals CE, which no choice of reference period can raise.
    if target is not None and len(years) < len(target.years):
        overlaps.append(overlap_with(target.dataset.attrs.get("reference_period"), "the reference period"))
    return next((overlap for overlap in overlaps if overlap), "")


def _years_copied_from_target(
    prior: xr.Dataset, name: str, prior_years: np.ndarray | None, target: YearlyField, years: np.ndarray
) -> int:
    """Return for how many of the scored `years` the prior's members are the target's own fields.

    That happens when one reanalysis serves as both. This also checks that the two grids can be compared.
    """
    members = np.zeros(0, int)
    if prior_years is not None:
        members = np.flatnonzero(np.isin(prior_years, years))

    # With no such members, one is interpolated all the same, so that a wrong grid fails before the analyses.
    sample = prior.isel(member=members if len(members) else [0])
    prior_values = YearlyField.from_ensemble(sample, name).interpolate(_cell_positions(target))
    if prior_years is None or len(members) < FEWEST_YEARS:
        return 0
    target_values = target.values[np.searchsorted(target.years, prior_years[members])]

    # Compare the changes from year to year, in which a forced trend that both share has little part.
    prior_changes = np.diff(prior_values, axis=0)
    target_changes = np.diff(target_values, axis=0)
    equal_weights = np.ones(target_changes.shape[1])
    scores = skill_scores(prior_changes, target_changes, reference=0 * target_changes, weights=equal_weights)
    return len(members) if scores.correlation > _COPY_CORRELATION else 0


def _cell_positions(target: YearlyField) -> xr.Dataset:
    """Return the positions of the target's cells along `obs`, as interpolation needs them."""
    grid = target.grid
    coordinates = {
        name: coordinate
        for name, coordinate in grid.coords.variables.items()
        if coordinate.ndim and coordinate.dtype.kind in "fiu"
    }
    if not coordinates:  # then cells are placed by their indices
        coordinates = {dim: grid[dim].variable for dim in grid.dims}

    cells = xr.Dataset()
    for name, coordinate in coordinates.items():
        cells[name] = ("obs", coordinate.set_dims(grid.sizes).values.ravel(), coordinate.attrs)
    cells.encoding = target.dataset.encoding
    return cells


def _withheld_site_skill(diagnostics: xr.Dataset, is_scored: np.ndarray) -> xr.Dataset:
    """Score each site against the analyses that withheld it, at the times that `is_scored` marks.

    RE's reference is the prior's prediction.
    """
    was_withheld = np.isfinite(diagnostics["analysis_withheld"].values)
    rows = np.flatnonzero(is_scored[diagnostics["cycle"].values] & was_withheld)
    site_numbers = diagnostics["site_number"].values[rows]
    _, first_of_site, site = np.unique(site_numbers, return_index=True, return_inverse=True)
    count_within_site = pd.Series(site).groupby(site).cumcount().to_numpy()

    def by_site(name: str) -> np.ndarray:
        """Return a diagnostic with a column for each site, padded with NaN."""
        table = np.full((count_within_site.max(initial=0) + 1, len(first_of_site)), np.nan)
        table[count_within_site, site] = diagnostics[name].values[rows]
        return table

    scores = skill_scores(by_site("analysis_withheld"), by_site("value"), reference=by_site("background"))
    skill = xr.Dataset(scores.variables("withheld", prefix="site_", subject="at each withheld site"))

    # Each site's number and position.
    for name, variable in diagnostics.variables.items():
        is_time = name == "obs_time" or role_of(name, variable) is Role.TIME
        is_position = name in diagnostics.coords and not is_time
        if variable.dims == ("obs",) and (is_position or name == "site_number"):
            key = name if name == "site_number" else f"site_{name}"
            attrs = {attr: value for attr, value in variable.attrs.items() if attr in ("long_name", "units")}
            skill[key] = ("withheld", variable.values[rows[first_of_site]], attrs)
    return skill
