"""Twin experiments: a known truth, observations made from it, and a filter scored against it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from xdarn.climatology.model_run import draw_ensemble
from xdarn.cycling.clock import Clock
from xdarn.cycling.cycle import carry_out, check_filter
from xdarn.cycling.forecast import forecaster_for, is_bare
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.loop import LAG, Loop, check_stepping
from xdarn.cycling.run import Run
from xdarn.cycling.schedule import LEG_ROWS, MOST_CYCLES, Leg
from xdarn.cycling.step import Step
from xdarn.errors import InputError
from xdarn.experiments.network import Instruments, Network
from xdarn.filters.base import Filter
from xdarn.io.ensemble import EnsembleLike
from xdarn.models.base import Model, SteppedModel, check_count
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.layout import Layout

_EVERYTHING = Network()
_MODEL = kinds.function("a callable (ensemble, start, stop) -> ensemble, such as Lorenz96()")
_LEG_VALUES = 2**20


class _Stream(IntEnum):
    """Each use of chance has its own stream, so no setting shifts the numbers that another use gets."""

    TRUTH = 0
    MEMBERS = 1
    NOISE = 2
    MOVES = 3
    MODEL_ERROR = 4
    PARAMETERS = 5


@settings
class Twin(Settings):
    """A twin experiment, which `run` carries out for one seed and `xdarn.sweep` for many.

    Parameters
    ----------
    filter : Filter
        Makes each analysis.
    model : callable
        As in `cycle`.
    members : int
        The size of the ensemble.
    cycles : int
        The number of analyses.
    window : float, optional
        Model time between analyses; by default one step of a built-in model.
    network : Network
        What is observed.
    truth_model : callable, optional
        Makes the truth; by default the `model` first given. It stays when `model` is replaced or swept, so
        that other values of `model` are model error.
    model_error_std : float
        Noise added to the truth after each window.
    climatology : Dataset or path, optional
        An ensemble whose mean and covariance the first members are drawn from. Without one they are
        ``model.initial``, spun up. A model that is not built in needs it, and draws its truth there too.
    spin_up : float, optional
        Model time discarded before the experiment. By default 25, and at least 500 steps, for a built-in
        model, which makes the start climatological; 0 starts all close to the truth.
    burn_in : int
        How many first cycles the time means leave out.
    average : "analyses" or "steps"
        Whether the time-mean RMSEs are taken at analysis times or at every model step, the forecast
        standing in between analyses.
    step : Step, optional
        As in `cycle`.
    lag : int, optional
        As in `cycle`. The smoothed ensembles are scored too.
    parameter_error : float
        For the filter's `parameters` that are constants of a built-in model: the standard deviation of the
        first members' values, as a share of the `model`'s own. The true ones are the `truth_model`'s.
        Parameters are left out of the scores, and observed only if the `network` names them.

    Examples
    --------
    >>> from xdarn import ETKF, models
    >>> Twin(ETKF(), models.Lorenz96(), cycles=5).run(seed=1).diagnostics.rmse_analysis.shape
    (5,)
    """

    filter: Filter
    model: Model = setting(_MODEL)
    _: KW_ONLY
    members: int = setting(kinds.whole(1), default=20)
    cycles: int = setting(kinds.whole(1, MOST_CYCLES), default=250)
    window: float | None = setting(kinds.number(above=0), default=None)
    network: Network = setting(kinds.instance(network=Network), default=_EVERYTHING)
    truth_model: Model | None = setting(_MODEL, default=None)
    model_error_std: float = setting(kinds.number(least=0), default=0.0)
    climatology: EnsembleLike | None = setting(kinds.CLIMATOLOGY, default=None)
    spin_up: float | None = setting(kinds.number(least=0), default=None)
    burn_in: int = setting(kinds.whole(0), default=0)
    average: str = setting(kinds.choice("analyses", "steps"), default="analyses")
    step: Step | None = setting(kinds.instance(ienks=IEnKS, plain=Step), default=None, added=True)
    lag: int | None = setting(LAG, default=None, added=True)
    parameter_error: float = setting(kinds.number(above=0), default=0.25, added=True)

    def __post_init__(self) -> None:
        check_filter(self.filter)
        super().__post_init__()
        if self.truth_model is None:
            object.__setattr__(self, "truth_model", self.model)
        if self.members < self.filter._fewest_members:
            raise self._refuse("members", f"a whole number, at least {self.filter._fewest_members}")
        if self.burn_in >= self.cycles:
            raise self._refuse("burn_in", f"a number at most {self.cycles - 1}")
        check_stepping(self.filter, self.step, self.lag)
        self._check_models()

    def _check_models(self) -> None:
        stepped = [model for model in (self.model, self.truth_model) if isinstance(model, SteppedModel)]
        if len(stepped) < 2 and self.climatology is None:
            raise InputError("Twin: a model that is not built in needs a climatology, to draw its start from")
        if self.window is None and not isinstance(self.model, SteppedModel):
            raise self._refuse("window", "a number above 0")
        for model in stepped:
            steps = self._window / model.step
            if not round(steps) or abs(steps - round(steps)) > 1e-6:
                raise self._refuse("window", f"a whole number of model steps of {model.step:g}")
        if self.average == "steps" and (len(stepped) < 2 or stepped[0].step != stepped[1].step):
            raise InputError('Twin: average="steps" needs model and truth_model built in, with the same step')
        if self.average == "steps" and self.filter.parameters:
            raise self._refuse("average", '"analyses" when parameters are estimated')
        if len(stepped) == 2 and stepped[0]._variable_sizes().items() - stepped[1]._variable_sizes().items():
            raise InputError(
                f"Twin: {self.truth_model} lacks the state of {self.model}, so cannot be its truth; "
                "change truth_model along with model"
            )

    @property
    def _model_step(self) -> float:
        return self.model.step if isinstance(self.model, SteppedModel) else np.nan

    @property
    def _window(self) -> float:
        return float(self.window or self._model_step)

    @property
    def _steps_averaged(self) -> int | None:
        return round(self._window / self._model_step) if self.average == "steps" else None

    def run(
        self,
        seed: int = 0,
        *,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        keep_ensembles: bool = False,
        checkpoint_seconds: float = 30.0,
    ) -> Run:
        """Carry out the experiment.

        Parameters
        ----------
        seed : int
            Fixes the truth, the first members and the observations.
        output, overwrite, keep_ensembles, checkpoint_seconds
            As in `cycle`.

        Returns
        -------
        Run
            With its truth and scores.
        """
        loop, legs = self._prepare(seed)
        loop.keep_ensembles = keep_ensembles
        settings = {"twin": self, "seed": seed, "keep_ensembles": keep_ensembles}
        attrs = {"burn_in": self.burn_in, "seed": seed}
        if self._steps_averaged:
            attrs["steps_per_cycle"] = self._steps_averaged
        return carry_out(loop, legs, self.cycles, settings, attrs, output, overwrite, checkpoint_seconds)

    def _prepare(self, seed: int) -> tuple[Loop, Iterator[Leg]]:
        """The loop at its start, and the legs that it is to go through."""
        check_count("seed", seed, 0)
        chance = [np.random.default_rng([seed, stream]) for stream in _Stream]
        if self.climatology is None:
            assert isinstance(self.model, SteppedModel)
            ensemble = self._spun_up(self.model, self.model.initial(self.members, chance[_Stream.MEMBERS]))
        else:
            ensemble = draw_ensemble(self.climatology, self.members, chance[_Stream.MEMBERS])
        for name, value in self._constants(self.model, ensemble).items():
            # Drawn evenly, not from a Gaussian whose tail would leave a parameter's range.
            drawn = chance[_Stream.PARAMETERS].uniform(-(3**0.5), 3**0.5, self.members)
            ensemble[name] = ("member", value * (1 + self.parameter_error * drawn), {"units": "1"})
        loop = Loop(self.filter, self.model, ensemble, Clock(0.0), self.step, lag=self.lag)
        return loop, self._legs(Layout(ensemble), chance)

    def _constants(self, model: Any, ensemble: xr.Dataset) -> dict[str, float]:
        """A built-in model's values of the parameters that an ensemble lacks."""
        known = model._constants() if isinstance(model, SteppedModel) else {}
        return {n: known[n] for n in self.filter.parameters or () if n in known and n not in ensemble}

    def _spun_up(self, model: Any, ensemble: xr.Dataset) -> xr.Dataset:
        length = self.spin_up
        if isinstance(model, SteppedModel):
            steps = max(500, 25 / model.step) if length is None else length / model.step
            length = round(steps) * model.step
        return model(ensemble, -length, 0.0) if length else ensemble

    def _legs(self, layout: Layout, chance: list[np.random.Generator]) -> Iterator[Leg]:
        wet = np.isfinite(layout.flatten(layout.template)).all(axis=0)
        if self.climatology is None and not wet.all():
            raise FloatingPointError("the members overflowed in their spin-up")
        if isinstance(self.truth_model, SteppedModel):
            start = self.truth_model.initial(1, chance[_Stream.TRUTH])
        else:
            assert self.climatology is not None
            start = draw_ensemble(self.climatology, 1, chance[_Stream.TRUTH])
        truth = _Truth(self, self._spun_up(self.truth_model, start), layout, chance[_Stream.MODEL_ERROR])
        if self.average == "steps" and not (truth.steps and is_bare(self.model, layout)):
            raise InputError(
                'Twin: average="steps" needs built-in models as they are, and a climatology, if any, that '
                "holds just their variables in float64"
            )
        state = [name for name in layout.variables if name not in (self.filter.parameters or ())]
        network = self.network if self.network.variables else replace(self.network, variables=state or None)
        instruments = Instruments(network, layout, chance[_Stream.NOISE], chance[_Stream.MOVES])
        # Enough cycles to repay preparing a leg, yet few enough that a leg stays small.
        most = _LEG_VALUES // (truth.size * truth.records)
        length = max(min(max(LEG_ROWS // instruments.count, 128), most), 1)
        for first in range(0, self.cycles, length):
            times = self._window * np.arange(first, min(first + length, self.cycles) + 1)
            path = truth.through(times)
            sound = np.count_nonzero((np.abs(path[:, -1, wet]) < 1e100).all(axis=1))
            overflowed, path, times = sound < len(path), path[:sound], times[: sound + 1]
            observations, operator = instruments.observe(path[:, -1], times[1:])
            edges = instruments.count * np.arange(len(times))
            approach = path[:, :-1] if truth.records > 1 else None
            leg = Leg(first, times[1:], edges, observations, operator, truth=path[:, -1], approach=approach)
            leg.mixed_units = instruments.mixed_units
            yield leg
            if overflowed:
                raise FloatingPointError("the truth has overflowed")


class _Truth:
    """The free run of the truth model, seen through the variables of the forecast model."""

    def __init__(self, twin: Twin, start: xr.Dataset, seen: Layout, chance: np.random.Generator) -> None:
        model: Any = twin.truth_model
        own, constants = Layout(start), twin._constants(model, start)
        whole = Layout(start.assign({name: ("member", [value]) for name, value in constants.items()}))
        seen.arrays(whole.template)
        self._constants = np.array(list(constants.values()))
        self._model, self._error_std, self._chance = model, twin.model_error_std, chance
        self._forecast = forecaster_for(self._model, own, Clock(0.0))
        self._state = self._forecast.take(start)
        self._seen = np.concatenate(
            [np.arange(whole.size)[whole.variables[name].span] for name in seen.variables]
        )
        self.steps = round(twin._window / model.step) if isinstance(self._state, np.ndarray) else 0
        self.size = own.size
        self.records = self.steps if twin.average == "steps" else 1

    def through(self, times: np.ndarray) -> np.ndarray:
        """The states (window, record, value) between successive `times`; the last record is at each end."""
        count = len(times) - 1
        if self.steps and not self._error_std:
            path = self._stepped(times[0], count)
        else:
            path = np.concatenate([self._one_window(*times[k : k + 2].tolist()) for k in range(count)])
        if len(self._constants):
            path = np.hstack([path, np.tile(self._constants, (len(path), 1))])
        return path[:, self._seen].reshape(count, self.records, -1)

    def _stepped(self, start: float, count: int) -> np.ndarray:
        path = self._model.trajectory(self._state, start, count * self.steps, self.steps // self.records)
        self._state = path[-1]
        return path[:, 0]

    def _one_window(self, start: float, stop: float) -> np.ndarray:
        if self.steps:
            path = self._stepped(start, 1)
        else:
            self._state = self._forecast(self._state, start, stop)
            path = self._forecast.flat(self._state)
        if self._error_std:
            path[-1] += self._error_std * self._chance.standard_normal(self.size)
            self._state = path[-1:] if self.steps else self._forecast.layout.unflatten(path, self._state)
        return path
