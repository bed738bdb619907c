"""The analysis line: align, observe, check, inflate, update, nudge, measure, label.

Every filter goes down it, in memory or lazily, once or in a cycle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from xdarn import progress
from xdarn.core.members import split, sum_of_squares
from xdarn.core.reach import Reach
from xdarn.core.regions import Bounds
from xdarn.core.transform import random_rotation
from xdarn.data.lazy_state import LazyState
from xdarn.data.network import Network
from xdarn.data.observing import Observing
from xdarn.data.prior import Prior, StateSpace
from xdarn.data.screening import absurd_departures, outliers
from xdarn.data.state import Job, MemoryState
from xdarn.errors import InputError, origin
from xdarn.filters import inflation, labels
from xdarn.filters.departures import Departures, Verdict
from xdarn.filters.measure import Measure, broken_notes, norm, planned
from xdarn.filters.nudging import Trial
from xdarn.filters.randomness import Deferred, generator
from xdarn.filters.relinearise import Nonlinear
from xdarn.filters.scheme import Scheme
from xdarn.filters.stages import Analyse, Finish, Relax, limited_name
from xdarn.flags import Status
from xdarn.threads import single_blas_thread


@dataclass(eq=False)
class Outcome:
    """One analysis, unlabelled. `learnt` goes into the next; `notes` are for the caller to warn of."""

    ensemble: Any
    learnt: Any
    scalars: dict[str, Any]
    columns: dict[str, Any]
    notes: list[str]

    def compute(self) -> Outcome:
        """The same with nothing lazy left, computed in one pass."""
        lazy = {} if isinstance(self.ensemble, np.ndarray) else dict(self.ensemble.variables)
        lazy = {name: variable.data for name, variable in lazy.items() if variable.chunks}
        if not lazy:
            return self
        arrays, learnt, scalars, columns = progress.compute(
            lazy, self.learnt, self.scalars, self.columns, label="analysing"
        )
        ensemble = self.ensemble.copy()
        for name, values in arrays.items():
            ensemble.variables[name].data = values
        scalars = {name: np.asarray(value).item() for name, value in scalars.items()}
        return Outcome(ensemble, learnt, scalars, columns, self.notes + broken_notes(scalars))


@dataclass(eq=False)
class _Step:
    """One analysis on its way down the line."""

    prior: Prior
    network: Network
    rows: np.ndarray
    values: np.ndarray
    sample: np.ndarray  # the prior on the stencil, (n, k)
    function: Any  # H from flat members to the stencil, if it is a function that can be applied afresh
    notes: list[str]
    found: dict[str, Any]


class Analyser:
    """A filter bound to a state's grid and to all the observations of an analysis or a run."""

    def __init__(
        self, scheme: Scheme, ensemble: xr.Dataset, observations: xr.Dataset, operator: Any = None
    ) -> None:
        self._scheme, self._radii = scheme, scheme._radii()
        radii = [
            *self._radii,
            *(getattr(scheme.nudging, name, None) for name in ("radius", "vertical_radius")),
        ]
        self._space = StateSpace(
            ensemble,
            scheme._climatology(),
            updated=scheme.variables,
            vertical_radius=next((radius for radius in radii[1::2] if radius is not None), None),
            fewest=scheme._fewest_members,
            in_memory=callable(operator) or hasattr(operator, "observe"),
        )
        self.layout, tiling = self._space.layout, self._space.tiling
        for setting, given in (
            ("limits", scheme.limits),
            *zip(("radius", "vertical_radius"), self._radii, strict=True),
        ):
            self._space.check_names(given if isinstance(given, dict) else (), setting)
        localised = any(radius is not None for radius in radii)
        self._observing = Observing(
            observations, operator, tiling, localised=localised, climatology=self._space.climatology
        )
        self._length: Callable[..., float] = lru_cache(tiling.geometry.length)
        for radius, vertical in zip(radii[2:], (False, True), strict=True):
            if radius is not None:
                self._length(radius, vertical)
        self._counted = tuple(limited_name(name) for name in scheme.limits or ())
        exact = all(field.dtype == np.float64 for field in self.layout.variables.values())
        self._finish = None if exact and not scheme.limits else Finish(tiling, scheme.limits or {})

    def step(
        self,
        state: np.ndarray | xr.Dataset,
        rows: np.ndarray,
        learnt: np.ndarray | None = None,
        predicted: np.ndarray | None = None,
    ) -> Outcome:
        """Analyse a flat or labelled state with the observations at `rows`.

        `predicted` is H of the state at the observations' own times, where those differ from its.
        A state that has overflowed raises FloatingPointError.
        """
        with single_blas_thread():
            try:
                return self._analyse(self._observe(state, rows, predicted), self._carried(learnt))
            except np.linalg.LinAlgError as error:
                raise FloatingPointError(f"the ensemble has overflowed ({error})") from error

    def predict(self, state: np.ndarray | xr.Dataset, rows: np.ndarray) -> np.ndarray:
        """H of each member at `rows`; NaN where there is none."""
        step = self._observe(state, rows, None)
        return step.prior.with_absent(step.network.observer(step.sample))

    def label(
        self, scalars: Mapping[str, Any], columns: Mapping[str, Any], rows: np.ndarray, dim: str | None = None
    ) -> xr.Dataset:
        """The diagnostics Dataset of one outcome or, with scalars along `dim`, of many."""
        return labels.label(self._observing, list(self.layout.variables), scalars, columns, rows, dim)

    def _observe(
        self, state: np.ndarray | xr.Dataset, rows: np.ndarray, predicted: np.ndarray | None
    ) -> _Step:
        observing = self._observing
        network = observing.network(rows)
        prior, sample = self._space.open(state, network.index)
        function = observing.function if predicted is None else None
        if network.index is not None:
            network, sample, wet = _drained(network, sample)
        if predicted is not None:
            network = network if network.index is None else network.at_other_times()
            sample = prior.present_in(predicted)
        elif function is not None:
            assert isinstance(prior.state, MemoryState)
            function.like = prior.like
            sample = function(prior.state.prior, rows)
        elif network.index is None:
            sample = prior.present_in(observing.ready_made(rows, prior.members))
        if network.index is None:
            network, sample, wet = _drained(network, sample)
        afresh = None if function is None else lambda members: function(members, rows)[:, wet]
        return _Step(prior, network, rows, observing.table.value[rows], sample, afresh, list(prior.notes), {})

    def _analyse(self, step: _Step, learnt: np.ndarray | None) -> Outcome:
        scheme, state = self._scheme, step.prior.state
        members = len(step.sample)
        rng = Deferred(partial(self._generator, step))
        inflate = self._inflation(members, learnt, rng) if len(step.network.used) else inflation.unchanged
        departures = self._check(step, inflate, rng)
        if departures is None:
            step.notes.append(self._nothing_usable(step))
            none = Bounds(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))
            bounded = scheme.nudging is not None or scheme._bounds_its_residual
            return self._measure(step, Verdict.untouched(none) if bounded else None, learnt, [])
        update = scheme.update(departures)
        rotation = random_rotation(members, rng()) if scheme.rotate and members > 2 else None
        learn = inflate.learner(departures) if isinstance(inflate, inflation.Adapt) else None
        relax = Relax(scheme.rtpp, scheme.rtps, scheme.posterior_inflation, rotation)
        jobs: list[Job] = [Analyse(inflate, update, relax, departures.reach, learn)]
        state.apply(jobs[0])
        verdict = getattr(update, "verdict", None)
        if scheme.nudging is not None:
            correction, verdict = scheme.nudging._correct(self._trial(step, departures, inflate, jobs[0]))
            if correction is not None:
                jobs.append(correction)
                state.apply(correction)
        if self._finish is not None:
            state.apply(self._finish)
        return self._measure(step, verdict, learnt, jobs)

    def _generator(self, step: _Step) -> np.random.Generator:
        used = step.network.used
        return generator(self._scheme.seed, step.values[used], self._observing.times(step.rows[used]))

    def _carried(self, learnt: np.ndarray | None) -> np.ndarray | None:
        """The adaptive inflation to start from."""
        settings = self._scheme.inflation
        if not isinstance(settings, inflation.AdaptiveInflation):
            return None
        size = 1 if self._radii == (None, None) else self._space.tiling.columns
        if learnt is None:
            return np.full(size, float(settings.initial))
        if learnt.shape != (size,):
            raise InputError(
                f"the previous analysis learnt 'inflation' for {learnt.size} column(s), but this one has {size}: "
                "it needs the same grid, variables and kind of localisation"
            )
        return learnt

    def _inflation(
        self, members: int, learnt: Any, rng: Callable[[], np.random.Generator]
    ) -> inflation.Inflate:
        settings = self._scheme.inflation
        if isinstance(settings, inflation.AdaptiveInflation):
            return inflation.Adapt(settings, learnt, self._space.climatology is not None)
        if isinstance(settings, inflation.AdditiveInflation):
            return inflation.Add(settings, members, rng())
        return inflation.unchanged if settings is None or settings == 1 else inflation.Multiply(settings)

    def _check(
        self, step: _Step, inflate: inflation.Inflate, rng: Callable[[], np.random.Generator]
    ) -> Departures | None:
        """Compare the inflated prior with the observations, and leave out the outliers. None if no row is left."""
        network, values, function, scheme = step.network, step.values, step.function, self._scheme
        mean, anomalies, variance = split(step.sample[:, None])
        stencil = inflate(network.place, anomalies, variance)
        if network.any_frozen:
            stencil = np.where(network.frozen, anomalies, stencil)
        scaled = network.observer(stencil[:, 0]) / math.sqrt(max(len(stencil) - 1, 1))
        expected, spread = network.observer(mean[0]), sum_of_squares(scaled)
        background = (
            expected if function is None else network.observer(_of_mean(function, step.prior.state.prior))
        )
        climate = self._space.climatology is not None
        if scheme.outlier_threshold is not None and len(network.used):
            far, notes = outliers(
                network, values, background, spread, scheme.outlier_threshold, climate=climate
            )
            step.notes += notes
            if far.any():
                network = step.network = network.without_rows(far, Status.OUTLIER)
        observer = network.observer
        innovation = observer.residual(values, expected)
        size = norm(innovation if function is None else observer.residual(values, background))
        step.found.update(
            background=background,
            background_spread=np.sqrt(spread),
            status=network.status,
            observations_used=len(innovation),
            residual_norm_background=size if len(innovation) else math.nan,
        )
        if not len(innovation):
            return None
        if size > 30:
            step.notes += map(
                self._absurd, absurd_departures(network, values, background, spread, climate=climate)
            )
        reach = (
            None if self._radii == (None, None) else network.prepared("reach", lambda: self._reach(network))
        )
        Y = observer.whiten(scaled.T[observer.used])
        slack = 0.0 if self._finish is None else self._space.rounding(network, step.sample)
        used = values[observer.used], expected[observer.used]
        return Departures(
            Y, innovation, rng, *used, network, stencil, network.place, reach, self._length, slack
        )

    def _reach(self, network: Network) -> Reach:
        names, variable = list(self.layout.variables), network.variable[network.used]

        def lengths(given: Any, vertical: bool) -> float | np.ndarray:
            if not isinstance(given, dict):
                return self._length(given, vertical)
            lacking = [
                names[v] if v >= 0 else "rows that name none"
                for v in np.unique(variable)
                if v < 0 or names[v] not in given
            ]
            if lacking:
                raise InputError(
                    f"{self._source}: the radius is given by variable, but not for {', '.join(lacking)}"
                )
            return np.array([self._length(given[n], vertical) if n in given else np.nan for n in names])[
                variable
            ]

        radius, vertical = self._radii
        horizontal = math.inf if radius is None else lengths(radius, False)
        return Reach(network.points, horizontal, None if vertical is None else lengths(vertical, True))

    def _trial(self, step: _Step, departures: Departures, inflate: inflation.Inflate, job: Job) -> Trial:
        state, network, function = step.prior.state, step.network, step.function
        nonlinear = None
        if function is not None:
            assert isinstance(state, MemoryState)
            nonlinear = Nonlinear(state, function, lambda: self._space.climatology_anomalies)
            analysed = _of_mean(function, state.current)[None]
        elif isinstance(state, MemoryState) and network.index is not None:
            analysed = state.current.take(network.index, axis=1)
        else:
            analysed = _on_stencil(step, step.sample, job)

        def residual(sample: np.ndarray) -> np.ndarray:
            return network.observer.residual(step.values, network.observer(sample.sum(axis=0) / len(sample)))

        def after(correction: Job) -> np.ndarray:
            return residual(_on_stencil(step, analysed, correction))

        before = residual(analysed)
        if not math.isfinite(before @ before):
            raise FloatingPointError("the analysis has overflowed")
        return Trial(departures, before, after, inflate, self._radii, self._space.tiling, nonlinear)

    def _measure(self, step: _Step, verdict: Verdict | None, learnt: Any, jobs: list[Job]) -> Outcome:
        state, network, function, found = step.prior.state, step.network, step.function, step.found
        measure = Measure(network.observer, step.values, verdict, self._counted, learnt)
        if function is not None:
            assert isinstance(state, MemoryState)
            measure = replace(measure, ready=(function(state.current), _of_mean(function, state.current)))
        elif network.index is None:
            sample = step.sample
            for job in jobs:
                sample = _on_stencil(step, sample, job)
            measure = replace(measure, ready=(sample, None))
        index = np.zeros(0, dtype=np.intp) if network.index is None else network.index
        if verdict is not None:
            found.update(planned(verdict, network.observer, len(step.rows)))
            step.notes += verdict.notes
        if isinstance(state, LazyState):
            arrays, measured = state.result(index, measure, measure.like(len(index)))
            ensemble = self.layout.rebuild(arrays, step.prior.like)
        else:
            measured = measure(state.current.take(index, axis=1), list(state.tallies.values()))
            ensemble = step.prior.analysis(state.current)
            step.notes += broken_notes(measured)
        found.update(measured)
        if self._space.climatology is not None:
            step.notes += self._space.climatology.notes
        learnt = found.pop("inflation", None)
        columns = {name: found.pop(name) for name in list(found) if name in labels.COLUMNS}
        return Outcome(ensemble, learnt, found, columns, step.notes)

    @cached_property
    def _source(self) -> str:
        return origin(self._observing.observations, "observations")

    def _nothing_usable(self, step: _Step) -> str:
        reasons = ", ".join(Status(flag).name.lower() for flag in np.unique(step.network.status)) or "no rows"
        return f"{self._source}: no observation is usable ({reasons}), so the prior comes back unchanged"

    def _absurd(self, variable: int) -> str:
        name = list(self.layout.variables)[variable] if variable >= 0 else None
        units = name and self.layout.template.variables[name].attrs.get("units")
        return (
            f"{self._source}: observations{f' of {name!r}' if name else ''} lie absurdly far from the background "
            f"for their error and its spread; check their units{f' (the state is in {units})' if units else ''}"
        )


def _drained(network: Network, sample: np.ndarray) -> tuple[Network, np.ndarray, np.ndarray | slice]:
    """The network and sample without the stencil values that some member lacks, and which remain."""
    if math.isfinite(np.vdot(sample, sample)):
        return network, sample, slice(None)
    dry = ~np.isfinite(sample).all(axis=0)
    return network.without_stencil(dry), sample[:, ~dry], ~dry


def _of_mean(function: Callable[[np.ndarray], np.ndarray], members: np.ndarray) -> np.ndarray:
    return function(split(members)[0][None])[0]


def _on_stencil(step: _Step, current: np.ndarray, job: Job) -> np.ndarray:
    """Run a stage on the stencil alone."""
    network = step.network
    result = job(network.place, step.sample[:, None], current[:, None], {})[:, 0]
    return np.where(network.frozen, step.sample, result) if network.any_frozen else result
