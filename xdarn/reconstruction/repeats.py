"""One repeat: its draw from the prior, the sites that it withholds, and its analyses."""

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
from xdarn.cycling.schedule import Leg
from xdarn.errors import InputError, origin
from xdarn.filters.base import Filter
from xdarn.flags import Status
from xdarn.observations.table import given_status
from xdarn.reconstruction.analyses import Analyses, Wanted
from xdarn.reconstruction.sharing import share
from xdarn.threads import single_blas_thread


class Done(NamedTuple):
    """Some times of one repeat. `last` has the members of the last of them, if they were asked for."""

    analyses: Analyses
    diagnostics: xr.Dataset
    last: np.ndarray | None
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Repeat:
    """`members` are drawn from the prior. Each row has its `numbers` as given, and may be `withheld`."""

    filter: Filter
    prior: xr.Dataset
    members: np.ndarray | None
    numbers: np.ndarray
    withheld: np.ndarray

    def setup(self, leg: Leg) -> Setup:
        prior, observations = self.prior, leg.observations
        if self.members is not None:
            prior = prior.isel(member=self.members)
            observations = observations.isel(member=self.members, missing_dims="ignore")
        if (withheld := self.withheld[leg.rows]).any():
            status = given_status(observations)
            status[withheld & (status == Status.USED)] = Status.PASSIVE
            observations = observations.assign(status=("obs", status))
        method, numbers = self.filter._method(), self.numbers[leg.rows]
        return Setup(method, prior, observations, leg.operator, scored=False, row_numbers=numbers)

    def analyse(self, leg: Leg, times: range, wanted: Wanted, whole: bool) -> Done:
        """Analyse some `times` of a leg. With `whole`, the last one's members are kept."""
        always_compile()
        setup, edges = self.setup(leg), leg.edges[times.start : times.stop + 1]
        prior, notes, last = setup.space.layout.flatten(setup.ensemble), list(setup.notes), None
        out, everything = Analyses(len(times), len(prior), wanted), np.arange(prior.shape[1])
        with single_blas_thread():
            share(self.filter, setup, prior, edges, out)
            for k in range(len(times)):
                if out.scalars[k] and not (whole and k == len(times) - 1):
                    continue
                outcome = loaded(analyse(setup, prior, np.arange(*edges[k : k + 2]), {}))
                notes += outcome.notes
                last = np.asarray(outcome.ensemble)
                if not out.scalars[k]:
                    mean, anomalies, _ = split(last)
                    out.add(np.array([k]), everything, mean[None], anomalies)
                    out.scalars[k], out.columns[k] = outcome.scalars, outcome.columns
        if wanted.ensembles:  # a cell that only some members mask stays as it was
            np.copyto(out.members, prior, where=np.isnan(out.mean)[:, None])
        return Done(out, self._label(setup, out, edges), last if whole else None, notes)

    def _label(self, setup: Setup, out: Analyses, edges: np.ndarray) -> xr.Dataset:
        scalars = {name: np.array([s[name] for s in out.scalars]) for name in out.scalars[0]}
        names = (name for name in out.columns[0] if name != "analysis_left_out")
        columns = {name: np.concatenate([c[name] for c in out.columns]) for name in names}
        labelled = labels.label(setup.observing, scalars, columns, np.arange(edges[0], edges[-1]), dim="time")
        return labelled.drop_vars("obs", errors="ignore")


def draw(
    filter: Filter,
    prior: xr.Dataset,
    numbers: np.ndarray,
    place: np.ndarray,
    repeats: int,
    members: int | None,
    withhold: float,
) -> list[Repeat]:
    """The repeats. Places are withheld in rotation, so that all have their turn about as often."""
    size, places = prior.sizes["member"], place.max() + 1
    if members is not None and members > size:
        raise InputError(f"{origin(prior, 'prior')} has {size} members, so members={members} cannot be drawn")
    count = max(round(withhold * places), withhold > 0)
    if count >= places:
        raise InputError(f"withhold={withhold} leaves none of the {places} site(s) to analyse")
    rng = np.random.default_rng([filter.seed, 1])
    turn = rng.permutation(places)[place]
    return [
        Repeat(
            replace(filter, seed=filter.seed + r) if r else filter,
            prior,
            None if members is None else np.sort(rng.choice(size, members, replace=False)),
            numbers,
            (turn - r * count) % places < count,
        )
        for r in range(repeats)
    ]
