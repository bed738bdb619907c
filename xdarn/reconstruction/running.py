"""`reconstruct`: one analysis for each time, all from the same prior."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from tqdm import tqdm

from xdarn.cycling.cycle import check_filter, described, sources
from xdarn.cycling.run import Run, assemble
from xdarn.cycling.schedule import Leg, Schedule
from xdarn.errors import InputError, origin, warn
from xdarn.filters.base import Filter
from xdarn.grids.areas import Region
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.observations import ObservationsLike
from xdarn.operators.base import OperatorLike
from xdarn.reconstruction import inputs, pooling, records, sanity_checks
from xdarn.reconstruction.analyses import Wanted
from xdarn.reconstruction.indices import index_weights
from xdarn.reconstruction.repeats import Repeat, draw
from xdarn.reconstruction.store import Part, stored
from xdarn.reconstruction.times import Period, years_of
from xdarn.reconstruction.validation import Validation
from xdarn.settings import kinds
from xdarn.state.layout import Layout

# The bytes of one part of a run: in one repeat, and in all together.
_PART_BYTES, _POOLED_BYTES = 2**25, 2**28
_PERCENTILE = kinds.number(least=0, most=100)
_KINDS = {
    "percentiles": kinds.Kind(
        "a list of numbers from 0 to 100",
        lambda given: isinstance(given, Sequence | np.ndarray) and all(map(_PERCENTILE.accepts, given)),
    ),
    "repeats": kinds.whole(1),
    "members": kinds.whole(2) | kinds.NONE,
    "withhold": kinds.number(least=0, most=1),
    "keep_ensembles": kinds.SWITCH,
}


def reconstruct(
    filter: Filter,
    prior: EnsembleLike,
    observations: ObservationsLike,
    operator: OperatorLike | None = None,
    *,
    years: Period | None = None,
    percentiles: Sequence[float] = (),
    indices: Mapping[str, Region] | None = None,
    repeats: int = 1,
    members: int | None = None,
    withhold: float = 0.0,
    target: EnsembleLike | None = None,
    validation: Period | None = None,
    keep_ensembles: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Run:
    """Analyse the same prior once for each time that has observations.

    Each analysis is that of `Filter.assimilate`, to round-off, so what a filter learns from one time is not
    carried to the next. The method is that of the Last Millennium Reanalysis (Hakim et al. 2016); the sharing
    of work between times is ours.

    Parameters
    ----------
    filter : Filter
        Makes each analysis. Its `seed` also fixes what the repeats draw.
    prior : Dataset or path
        An ensemble, or the years that `yearly_anomalies` gives. It is held in memory.
    observations : Dataset or path
        Observations with a `time` or a `year`, or the records that `calibrate_records` gives, saved or not.
    operator : Operator, matrix or callable, optional
        As in `cycle`.
    years : pair of int, optional
        The first and last year to reconstruct; by default all that are observed.
    percentiles : list of float
        Those of each field to keep, as in ``[5, 95]``.
    indices : mapping, optional
        Area-weighted means to keep with all their members, by name. Each gives ranges of coordinates, and
        a `variable` if there are several: ``{"nino34": {"lat": (-5, 5), "lon": (190, 240)}, "global": {}}``.
    repeats : int
        How often all is done. The repeats run on dask, and their members are pooled.
    members : int, optional
        How many members each repeat draws from the prior. By default it takes all.
    withhold : float
        The fraction of the sites that each repeat leaves out, to be scored on them.
    target : Dataset or path, optional
        A gridded record of one variable, on any grid, to score the fields and indices against. If it also
        has a series with the name of an index, that index is scored against the series.
    validation : pair of int, optional
        The first and last year to score. By default, all outside the records' calibration.
    keep_ensembles : bool
        Keep every member of every field.
    output : path, optional
        A folder to stream to. Calling again with the same settings resumes, to the same bits.
    overwrite : bool
        Begin again, whatever `output` holds.

    Returns
    -------
    Run
        With `percentiles`, `indices`, `skill` and `records`, where there are any.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> prior = xr.Dataset({"u": (("member", "x"), [[1.0], [3.0]])})
    >>> columns = {"time": [1001, 1002], "x": [0, 0], "value": [4.0, 0.0], "error_variance": [2.0, 2.0]}
    >>> seen = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    >>> xdarn.reconstruct(xdarn.ETKF(), prior, seen).mean.u.values.round(6)
    array([[3.],
           [1.]])
    """
    check_filter(filter)
    settings: dict[str, Any] = {"percentiles": percentiles, "repeats": repeats, "members": members}
    settings |= {"withhold": withhold, "keep_ensembles": keep_ensembles}
    for name, value in settings.items():
        if not _KINDS[name].accepts(value):
            raise InputError(f"{name} must be {_KINDS[name].wanted}, not {value!r}")
    prior, own_years = inputs.static_prior(filter, prior)
    layout, calibrated = Layout(prior), records.if_calibrated(observations)
    if calibrated is None:
        table = inputs.open_rows(observations)
    else:
        table = records.as_observations(calibrated, layout)
        if operator is None:  # else the prior need not be of the target's kind
            sanity_checks.of_records(calibrated, table, layout)
    numbers = np.arange(table.sizes["obs"]) if years is None else inputs.rows_in(table, operator, years)
    table = table if years is None else table.isel(obs=numbers, obs_2=numbers, missing_dims="ignore")
    schedule = Schedule(prior, table, inputs.first_time(table), None, None, None)
    place = inputs.places(table, layout)
    weights, described_indices = index_weights(indices or {}, layout)
    wanted = Wanted(sorted(set(map(float, percentiles))), weights, keep_ensembles)
    each = years_of(schedule.clock.times(schedule.times))
    scoring = Validation.of(
        target, validation, bool(withhold), each, calibrated, layout, own_years, indices or {}
    )
    drawn = draw(filter, prior, numbers, place, repeats, members, withhold)
    site = place if calibrated is None else table["record"].values
    work = _Analyses(schedule, operator, drawn, wanted, layout, described_indices, site)
    summary = None if calibrated is None else calibrated.drop_dims("year")
    settings |= {"filter": filter, "prior": prior, "observations": table, "operator": operator}
    settings |= {"indices": indices, "validation": validation, "records": summary}
    settings |= {"target": scoring.gridded and scoring.gridded.dataset}
    attrs = {
        "xdarn_kind": "run",
        "xdarn_method": "reconstruction",
        "xdarn_settings": described(settings, output),
    }

    def conclude(run: Run) -> dict[str, xr.Dataset]:
        found = {"skill": scoring.skill(run), "records": summary}
        return {name: dataset for name, dataset in found.items() if dataset is not None}

    try:
        if output is not None:
            return stored(
                partial(work.parts, attrs), conclude, attrs, output, overwrite, settings, sources(settings)
            )
        parts = list(work.parts(attrs, 0, last_only=True))
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{origin(prior, 'prior')}: the ensemble has overflowed; is a fill value undeclared?"
        ) from error
    run = assemble([part.series for part in parts], parts[-1].ensemble)
    return replace(run, **conclude(run))


@dataclass
class _Analyses:
    """The analyses to make, in parts."""

    schedule: Schedule
    operator: OperatorLike | None
    repeats: list[Repeat]
    wanted: Wanted
    layout: Layout
    indices: Mapping[str, dict[str, str]]
    site: np.ndarray

    def parts(self, attrs: Mapping[str, Any], done: int, last_only: bool = False) -> Iterator[Part]:
        """The parts after `done` times. With `last_only`, all but the last have the prior as `ensemble`."""
        for leg in self.schedule.legs(self.operator):
            if leg.first:  # a bad row near the end should stop the run before it starts
                self.repeats[0].setup(leg)
        total, told = len(self.schedule.times), set[str]()
        with tqdm(desc="times", total=total, initial=done, delay=2.0, leave=False, disable=None) as bar:
            for leg, all_times in self._spans():
                if not (times := range(max(all_times.start, done - leg.first), all_times.stop)):
                    continue
                part, notes = self._part(leg, times, not last_only or leg.first + times.stop == total)
                part.series["diagnostics"].attrs.update(attrs)
                for note in dict.fromkeys(notes):
                    if note not in told:
                        told.add(note)
                        warn(note)
                yield part
                bar.update(len(times))

    def _spans(self) -> Iterator[tuple[Leg, range]]:
        first, size = self.repeats[0], self.layout.size
        members = first.prior.sizes["member"] if first.members is None else len(first.members)
        each = 8 * (size * (2 + len(self.wanted.percentiles) + members * self.wanted.ensembles) + members**2)
        most = max(min(_PART_BYTES, _POOLED_BYTES // len(self.repeats)) // each, 1)
        for leg in self.schedule.legs(self.operator):
            for some in np.array_split(np.arange(len(leg.times)), -(-len(leg.times) // most)):
                yield leg, range(some[0], some[-1] + 1)

    def _part(self, leg: Leg, times: range, whole: bool) -> tuple[Part, list[str]]:
        assert leg.rows is not None
        repeats = self.repeats
        done = _computed(
            [partial(one.analyse, leg, times, self.wanted, whole and not r) for r, one in enumerate(repeats)]
        )
        clock, edges = self.schedule.clock, leg.edges[times.start : times.stop + 1]
        time, rows = clock.coordinate(leg.times[times]), leg.rows[edges[0] : edges[-1]]
        time.attrs["long_name"] = "time of the analysis"
        withheld = np.array([one.withheld[rows] for one in repeats if one.withheld.any()])
        diagnostics = pooling.diagnostics([one.diagnostics for one in done], withheld)
        cycle = np.repeat(leg.first + np.array(times), np.diff(edges))
        diagnostics["cycle"] = "obs", cycle.astype(np.int32), {"long_name": "index into time of the analysis"}
        diagnostics["row"] = "obs", repeats[0].numbers[rows], {"long_name": "index in the observations given"}
        diagnostics["site_number"] = "obs", self.site[rows], {"long_name": "number of the site or record"}
        diagnostics["time"] = time
        if "obs_time" in diagnostics.variables:
            diagnostics.variables["obs_time"].encoding = dict(time.encoding)
        series = pooling.fields([one.analyses for one in done], self.layout, time, self.indices)
        last = self.layout.unflatten(done[0].last) if whole else self.layout.template
        part = Part(series | {"diagnostics": diagnostics}, clock.dated(last, leg.times[times[-1]]))
        return part, [note for one in done for note in one.notes]


def _computed(tasks: Sequence[partial]) -> list[Any]:
    if len(tasks) == 1:
        return [tasks[0]()]
    return list(dask.compute(*(dask.delayed(task, name="repeat", pure=False)() for task in tasks)))
