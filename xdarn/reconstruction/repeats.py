"""A repeat: the whole reconstruction made once, with its own draw of members and its own withheld sites.

Pooling several repeats averages out the sampling noise of the draws. The withheld sites are not assimilated,
so the reconstruction can be cross-validated on them. A "leg" is some consecutive times and their
observations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdarn.analysis import labels
from xdarn.analysis.measure import loaded
from xdarn.analysis.pipeline import analyse
from xdarn.analysis.setup import Setup
from xdarn.core.fallback import always_compile
from xdarn.core.members import split
from xdarn.cycling.leg import Leg
from xdarn.errors import InputError, origin
from xdarn.filters.base import Filter
from xdarn.flags import Status
from xdarn.observations.table import read_status
from xdarn.reconstruction.analyses import Analyses, KeptStatistics
from xdarn.reconstruction.chosen_radii import least_taper
from xdarn.reconstruction.sharing import analyse_shared_times
from xdarn.threads import single_blas_thread


class RepeatResult(NamedTuple):
    """One repeat's analyses at some times."""

    analyses: Analyses
    diagnostics: xr.Dataset
    #: The members at the last of the times, (member, value), if they were asked for.
    last_ensemble: np.ndarray | None
    warnings: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeat:
    """What one repeat draws and withholds, and the means to make its analyses."""

    filter: Filter
    prior: xr.Dataset
    #: The indices of the prior's members that it uses; None for all.
    members: np.ndarray | None
    #: For each observation, its row in the table that the user gave.
    row_numbers: np.ndarray
    #: For each observation, whether this repeat leaves it out.
    withheld: np.ndarray

    @property
    def member_count(self) -> int:
        return self.prior.sizes["member"] if self.members is None else len(self.members)

    def setup(self, leg: Leg) -> Setup:
        """Prepare the analyses of a leg. Withheld observations become passive: predicted, but not used."""
        prior = self.prior
        observations = leg.observations
        if self.members is not None:
            prior = prior.isel(member=self.members)
            observations = observations.isel(member=self.members, missing_dims="ignore")

        withheld = self.withheld[leg.rows]
        if withheld.any():
            status = read_status(observations)
            status[withheld & (status == Status.USED)] = Status.PASSIVE
            observations = observations.assign(status=("obs", status))

        row_numbers = self.row_numbers[leg.rows]
        method = self.filter._method()
        return Setup(method, prior, observations, leg.operator, scored=False, row_numbers=row_numbers)

    def analyse(self, leg: Leg, times: range, kept: KeptStatistics, keep_last_ensemble: bool) -> RepeatResult:
        """Analyse some `times` of a leg: together where they can share work, and otherwise one by one."""
        always_compile()
        setup = self.setup(leg)
        edges = leg.edges[times.start : times.stop + 1]  # time k has the rows edges[k]:edges[k + 1]
        prior = setup.space.layout.flatten(setup.ensemble)
        analyses = Analyses(len(times), len(prior), kept)
        all_values = np.arange(prior.shape[1])
        warnings = list(setup.notes)
        last_ensemble = None

        with single_blas_thread():
            analyse_shared_times(self.filter, setup, prior, edges, analyses)

            for k in range(len(times)):
                # Shared work never forms a time's members, so those take an ordinary analysis.
                needs_members = keep_last_ensemble and k == len(times) - 1
                if analyses.is_analysed(k) and not needs_members:
                    continue
                outcome = loaded(analyse(setup, prior, np.arange(edges[k], edges[k + 1]), {}))
                ensemble = np.asarray(outcome.ensemble)
                warnings += outcome.notes

                if needs_members:
                    last_ensemble = ensemble
                if not analyses.is_analysed(k):
                    mean, anomalies, _ = split(ensemble)
                    analyses.add(np.array([k]), all_values, mean[None], anomalies)
                    analyses.scalars[k] = outcome.scalars
                    analyses.columns[k] = outcome.columns

        if kept.ensembles:  # a cell that only some members mask has no mean, and keeps its prior members
            np.copyto(analyses.members, prior, where=np.isnan(analyses.mean)[:, None])
        return RepeatResult(
            analyses=analyses,
            diagnostics=_label_diagnostics(setup, analyses, rows=np.arange(edges[0], edges[-1])),
            last_ensemble=last_ensemble,
            warnings=warnings,
        )


def _label_diagnostics(setup: Setup, analyses: Analyses, rows: np.ndarray) -> xr.Dataset:
    """Join the diagnostics of all the times into one Dataset, along `time` and `obs`."""
    scalars = {}
    for name in analyses.scalars[0]:
        scalars[name] = np.array([of_time[name] for of_time in analyses.scalars])

    columns = {}
    for name in analyses.columns[0]:
        if name != "analysis_left_out":  # times that share work have no leave-one-out predictions
            columns[name] = np.concatenate([of_time[name] for of_time in analyses.columns])

    diagnostics = labels.label(setup.observing, scalars, columns, rows, dim="time")
    if "localisation_radius" in columns:
        diagnostics["least_taper"] = least_taper(setup, columns["localisation_radius"])
    return diagnostics.drop_vars("obs", errors="ignore")


def draw_repeats(
    filter: Filter,
    prior: xr.Dataset,
    row_numbers: np.ndarray,
    place: np.ndarray,
    *,
    repeats: int,
    members: int | None,
    withhold: float,
) -> list[Repeat]:
    """Draw each repeat's members and withheld places. `place` numbers each observation's place, from 0.

    The places are shuffled once, and each repeat withholds the next few in that order. So all are withheld
    about equally often, as in k-fold cross-validation.
    """
    prior_size = prior.sizes["member"]
    if members is not None and members > prior_size:
        raise InputError(
            f"{origin(prior, 'prior')} has {prior_size} members, so members={members} cannot be drawn"
        )

    place_count = place.max() + 1
    withheld_count = max(round(withhold * place_count), 1) if withhold > 0 else 0
    if withheld_count >= place_count:
        raise InputError(f"withhold={withhold} leaves none of the {place_count} site(s) to analyse")

    rng = np.random.default_rng([filter.seed, 1])
    shuffled_place = rng.permutation(place_count)[place]
    drawn = []
    for number in range(repeats):
        drawn_members = None
        if members is not None:
            drawn_members = np.sort(rng.choice(prior_size, members, replace=False))
        place_in_queue = (shuffled_place - number * withheld_count) % place_count
        repeat = Repeat(
            filter=replace(filter, seed=filter.seed + number) if number else filter,
            prior=prior,
            members=drawn_members,
            row_numbers=row_numbers,
            withheld=place_in_queue < withheld_count,
        )
        drawn.append(repeat)
    return drawn
