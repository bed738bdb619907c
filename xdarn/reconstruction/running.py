"""`reconstruct`: one analysis for each time, all from the same prior.

This file checks and opens the inputs, and puts the result together. `parts.py` makes the analyses.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xdarn.cycling.cycle import check_filter, settings_as_json
from xdarn.cycling.run import Run, assemble_run
from xdarn.cycling.schedule import Schedule
from xdarn.errors import InputError, origin, warn
from xdarn.filters.base import Filter
from xdarn.grids.areas import Region
from xdarn.io.ensemble import EnsembleLike
from xdarn.io.observations import ObservationsLike
from xdarn.operators.base import OperatorLike
from xdarn.reconstruction import inputs, records
from xdarn.reconstruction.analyses import KeptStatistics
from xdarn.reconstruction.chosen_radii import no_taper_warning
from xdarn.reconstruction.indices import index_attributes, index_weights
from xdarn.reconstruction.parts import ReconstructionPlan
from xdarn.reconstruction.repeats import draw_repeats
from xdarn.reconstruction.sanity_checks import warn_if_prior_unlike_target
from xdarn.reconstruction.store import run_in_folder
from xdarn.reconstruction.times import Period, years_of
from xdarn.reconstruction.validation import plan_validation
from xdarn.settings import kinds
from xdarn.state.layout import Layout

_PERCENTILE = kinds.number(least=0, most=100)
_SETTING_KINDS = {
    "percentiles": kinds.Kind(
        "a list of numbers from 0 to 100",
        lambda value: isinstance(value, Sequence | np.ndarray) and all(map(_PERCENTILE.accepts, value)),
    ),
    "repeats": kinds.whole_number(1, most=100_000),
    "members": kinds.whole_number(2) | kinds.NONE,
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
        How often the whole reconstruction is made. The repeats run on dask, and their members are pooled.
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
    settings: dict[str, Any] = {
        "percentiles": percentiles,
        "repeats": repeats,
        "members": members,
        "withhold": withhold,
        "keep_ensembles": keep_ensembles,
    }
    for name, value in settings.items():
        if not _SETTING_KINDS[name].accepts(value):
            raise InputError(f"{name} must be {_SETTING_KINDS[name].wanted}, not {value!r}")

    prior, prior_years = inputs.open_static_prior(filter, prior)
    layout = Layout(prior)

    calibrated = records.as_calibrated_records(observations)
    if calibrated is None:
        table = inputs.open_timed_observations(observations)
    else:
        table = records.as_observations(calibrated, layout)
        if operator is None:  # under an operator, the prior may hold something other than the target does
            warn_if_prior_unlike_target(calibrated, table, layout)

    if years is None:
        row_numbers = np.arange(table.sizes["obs"])
    else:
        row_numbers = inputs.rows_in_years(table, operator, years)
        table = table.isel(obs=row_numbers, obs_2=row_numbers, missing_dims="ignore")
    schedule = Schedule(prior, table, start=inputs.first_time(table), times=None, window=None, slot=None)
    place = inputs.place_numbers(table, layout)

    regions = indices or {}
    kept = KeptStatistics(
        percentiles=sorted(set(map(float, percentiles))),
        index_weights=index_weights(regions, layout),
        ensembles=keep_ensembles,
    )
    scoring = plan_validation(
        target=target,
        period=validation,
        withholds_sites=bool(withhold),
        reconstructed_years=years_of(schedule.clock.times(schedule.times)),
        records=calibrated,
        layout=layout,
        prior_years=prior_years,
        indices=regions,
    )
    drawn = draw_repeats(
        filter, prior, row_numbers, place, repeats=repeats, members=members, withhold=withhold
    )

    # A run may resume only if all of these are the same.
    record_fits = None if calibrated is None else calibrated.drop_dims("year")
    settings |= {
        "filter": filter,
        "prior": prior,
        "observations": table,
        "operator": operator,
        "indices": indices,
        "validation": validation,
        "records": record_fits,
        "target": None if scoring.target is None else scoring.target.dataset,
    }
    plan = ReconstructionPlan(
        schedule=schedule,
        operator=operator,
        repeats=drawn,
        kept=kept,
        layout=layout,
        index_attrs=index_attributes(regions, layout),
        site_numbers=place if calibrated is None else table["record"].values,
        attrs={
            "xdarn_kind": "run",
            "xdarn_method": "reconstruction",
            "xdarn_settings": settings_as_json(settings, output),
        },
    )

    def summarise(run: Run) -> dict[str, xr.Dataset]:
        """Return the Datasets that a run gains once all its times are analysed."""
        summaries = {"skill": scoring.skill(run), "records": record_fits}
        return {name: dataset for name, dataset in summaries.items() if dataset is not None}

    try:
        if output is None:
            parts = list(plan.parts(resumable=False))
            run = assemble_run([part.series for part in parts], parts[-1].ensemble)
            run = replace(run, **summarise(run))
        else:
            run = run_in_folder(plan, summarise, output, overwrite=overwrite, settings=settings)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{origin(prior, 'prior')}: the ensemble has overflowed; is a fill value undeclared?"
        ) from error

    warning = no_taper_warning(run.diagnostics)
    if warning is not None:
        warn(warning)
    return run
