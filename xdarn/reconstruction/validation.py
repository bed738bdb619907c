"""Scoring a reconstruction on years and sites that it was not given."""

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
from xdarn.reconstruction.times import Period, by_year, on_time, span, within, years_of
from xdarn.reconstruction.years import Yearly
from xdarn.state.layout import Layout

#: No score rests on fewer years.
FEWEST = 5
# Years of a prior that follow the target's this closely are no free model run.
_COPIED = 0.9
_SCORES = {"correlation": "correlation", "re": "reduction of error", "ce": "coefficient of efficiency"}


def scores(estimate: np.ndarray, truth: np.ndarray, reference: np.ndarray, weights: Any = None) -> np.ndarray:
    """Correlation, RE and CE of each column of (year, column); with `weights`, of all columns together.

    RE sets the squared error against that of the `reference`, and CE against that of the truth's own mean.
    """
    both = np.isfinite(estimate + truth + reference)
    both &= both.sum(axis=0) >= FEWEST
    with np.errstate(invalid="ignore", divide="ignore"):
        x, y = (v - np.sum(v, axis=0, where=both) / both.sum(axis=0) for v in (estimate, truth))
        terms = x * y, x * x, y * y, (estimate - truth) ** 2, (reference - truth) ** 2
        sums = np.array([np.sum(term, axis=0, where=both) for term in terms])
        xy, xx, yy, error, without = sums if weights is None else sums @ weights
        found = np.array([xy / np.sqrt(xx * yy), 1 - error / without, 1 - error / yy])
    return np.where(np.isfinite(found), found, np.nan)


@dataclass(frozen=True, eq=False)
class Validation:
    """`years` are those to score. `gridded` is the target in the units of the prior's `variable`."""

    years: np.ndarray
    calibration: np.ndarray | None
    overlap: str
    gridded: Yearly | None
    variable: str
    indices: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        target: EnsembleLike | None,
        period: Period | None,
        withholds: bool,
        years: np.ndarray,
        records: xr.Dataset | None,
        layout: Layout,
        prior_years: np.ndarray | None,
        indices: Mapping[str, Region],
    ) -> Validation:
        """Checked before any analysis is made. `years` are those of the reconstruction."""
        if period is not None and target is None and not withholds:
            raise InputError("validation needs something to score against: give a target, or withhold sites")
        years, attrs = np.unique(years), {} if records is None else records.attrs
        calibration, gridded, variable, weights = attrs.get("calibration_period"), None, "", {}
        if period is not None:
            years = years[within(years, period, "validation")]
        elif calibration is not None:
            years = years[~within(years, calibration, "calibration_period")]
        if target is not None:
            gridded = Yearly.target(target)
            variable = state_variable(records, layout, gridded.name)
            field, ours = gridded.dataset[gridded.name], layout.template[variable].attrs
            values = convert_like(
                field.values, variable, field.attrs, ours, what=origin(gridded.dataset, "target")
            )
            gridded = Yearly(gridded.dataset.assign({gridded.name: field.copy(data=values)}), gridded.name)
            years = np.intersect1d(years, gridded.years)
            for index, region in indices.items():
                if variable_of(index, region, layout) == variable:
                    own = weights_in(region, gridded.as_ensemble, gridded.name)
                    weights[index] = own / (own.sum() or 1.0)
        if len(years) < FEWEST and (target is not None or period is not None):
            raise InputError(
                f"only {len(years)} reconstructed year(s) are left for validation, and {FEWEST} are needed; "
                "they must lie in the target, and in `validation` or else outside the calibration"
            )
        if withholds and not len(years):
            warn("every year lies in the calibration, so the withheld sites are not scored")
        seen = {"the target's reference period": attrs.get("reference_period"), "calibration": calibration}
        overlaps = []
        if gridded is not None:
            overlaps += _in_prior(layout.template, variable, prior_years, gridded, years)
            if len(years) < len(gridded.years):  # else RE is CE, which no mean can raise
                seen["the reference period"] = gridded.dataset.attrs.get("reference_period")
        for words, ends in seen.items() if target is not None or withholds else ():
            if ends is not None and (both := within(years, ends, words)).any():
                overlaps.append(f"{words} ({span(ends)}) and validation share {both.sum()} year(s)")
        overlap = min(overlaps, key=lambda words: not words.startswith("calibration"), default="")
        if overlap:
            warn(f"{overlap}, so the scores will flatter the reconstruction; keep the two apart")
        return cls(years, calibration, overlap, gridded, variable, weights)

    def skill(self, run: Run) -> xr.Dataset | None:
        """The scores, if there is anything to score against."""
        years = years_of(run.mean["time"].values)
        scored, parts = np.isin(years, self.years), []
        if self.gridded is not None:
            parts.append(self._against_target(run, np.flatnonzero(scored), self.gridded))
        if "analysis_withheld" in run.diagnostics and scored.any():
            parts.append(_at_sites(run.diagnostics, scored))
        if not parts:
            return None
        attrs = {"validation_period": self.years[[0, -1]], "overlap": self.overlap}
        attrs |= {} if self.calibration is None else {"calibration_period": self.calibration}
        return xr.merge(parts, compat="override", join="exact", combine_attrs="override").assign_attrs(attrs)

    def _against_target(self, run: Run, times: np.ndarray, target: Yearly) -> xr.Dataset:
        scored = np.isin(target.years, self.years)
        # Without a calibration, RE is set against the years that are not scored.
        before = (
            ~scored if self.calibration is None else within(target.years, self.calibration, "calibration")
        )

        def against(estimate: np.ndarray, truth: np.ndarray, weights: Any = None) -> np.ndarray:
            reference = pd.DataFrame(truth[before] if before.any() else truth).mean().to_numpy()
            return scores(estimate, truth[scored], reference, weights)

        mean = run.mean.drop_vars(
            [n for n, v in run.mean.data_vars.items() if "time" in v.dims and n != self.variable]
        )
        estimate = Yearly(by_year(on_time(mean.isel(time=times).compute())), self.variable).at(_cells(target))
        grid, truth = target.dataset[target.name].isel(year=0, drop=True), target.values
        maps = against(estimate, truth).reshape(3, *grid.shape)
        skill = xr.Dataset(_named("", "with the target", grid.dims, maps), grid.coords)
        areas = weights_in({}, target.as_ensemble, target.name)
        skill.update(
            _named("field_", "of the whole field, weighted by area", (), against(estimate, truth, areas))
        )
        if self.indices:
            assert run.indices is not None
            means = run.indices[list(self.indices)].isel(time=times).mean("member").compute()
            estimate = by_year(means).to_dataarray().values.T
            truth = target.averaged(np.array(list(self.indices.values())))
            for column, name in zip(truth.T, self.indices, strict=True):
                if name in target.dataset and (own := target.dataset[name]).dims == ("year",):
                    what = f"{origin(target.dataset, 'target')}: {name!r}"
                    column[:] = convert_like(own.values, name, own.attrs, run.indices[name].attrs, what=what)
            skill.update(_named("index_", "of each index", "index", against(estimate, truth)))
            skill["index_target"] = ("year", "index"), truth, {"long_name": "each index in the target"}
            skill.coords["index_name"] = "index", list(self.indices), {"long_name": "name of the index"}
            skill.coords["year"] = "year", target.years, {"long_name": "year"}
        return skill


def _in_prior(
    prior: xr.Dataset, name: str, own_years: np.ndarray | None, target: Yearly, scored: np.ndarray
) -> list[str]:
    """The overlap, if the prior's members include the target's `scored` years. Its grid is checked too."""
    members = np.flatnonzero(np.isin([] if own_years is None else own_years, scored))
    ours = Yearly.of_members(prior.isel(member=members if len(members) else [0]), name).at(_cells(target))
    if own_years is None or len(members) < FEWEST:
        return []
    theirs = target.values[np.searchsorted(target.years, own_years[members])]
    # Changes from year to year, in which a forced trend has little part.
    ours, theirs = np.diff(ours, axis=0), np.diff(theirs, axis=0)
    copied = scores(ours, theirs, 0 * theirs, np.ones(theirs.shape[1]))[0] > _COPIED
    overlap = f"the prior holds the target's own fields for {len(members)} year(s) of validation"
    return [overlap] if copied else []


def _cells(target: Yearly) -> xr.Dataset:
    """The target's cells, as the positions of observations."""
    grid = target.dataset[target.name].isel(year=0, drop=True)
    own = {name: v for name, v in grid.coords.variables.items() if v.ndim and v.dtype.kind in "fiu"}
    own = own or {dim: grid[dim].variable for dim in grid.dims}
    cells = xr.Dataset(
        {name: ("obs", v.set_dims(grid.sizes).values.ravel(), v.attrs) for name, v in own.items()}
    )
    cells.encoding = target.dataset.encoding
    return cells


def _at_sites(diagnostics: xr.Dataset, scored: np.ndarray) -> xr.Dataset:
    """Each site against the analyses that withheld it. RE is set against the prior's prediction."""
    rows = np.flatnonzero(
        scored[diagnostics["cycle"].values] & np.isfinite(diagnostics["analysis_withheld"].values)
    )
    sites, first, site = np.unique(
        diagnostics["site_number"].values[rows], return_index=True, return_inverse=True
    )
    nth = pd.Series(site).groupby(site).cumcount().to_numpy()
    table = np.full((3, nth.max(initial=0) + 1, len(sites)), np.nan)
    table[:, nth, site] = [
        diagnostics[name].values[rows] for name in ("analysis_withheld", "value", "background")
    ]
    skill = xr.Dataset(_named("site_", "at each withheld site", "withheld", scores(*table)))
    for name, v in diagnostics.variables.items():
        placed = name in diagnostics.coords and role_of(name, v) is not Role.TIME and name != "obs_time"
        if v.dims == ("obs",) and (placed or name == "site_number"):
            attrs = {key: value for key, value in v.attrs.items() if key in ("long_name", "units")}
            skill[name if name == "site_number" else f"site_{name}"] = (
                "withheld",
                v.values[rows[first]],
                attrs,
            )
    return skill


def _named(prefix: str, of: str, dims: Any, found: np.ndarray) -> dict[str, xr.Variable]:
    return {
        prefix + name: xr.Variable(
            dims, values, {"long_name": f"{words} {of}" if prefix else words, "units": "1"}
        )
        for (name, words), values in zip(_SCORES.items(), found, strict=True)
    }
