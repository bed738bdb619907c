"""Twin experiments: a known truth, observations made from it, and a filter scored against it.

The truth and its observations are made a leg at a time, as the time loop asks for them. A leg is a group of
consecutive cycles. States are flat: one vector holds all the state variables side by side.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdarn.climatology.model_run import draw_ensemble
from xdarn.cycling.clock import Clock
from xdarn.cycling.cycle import check_filter, run_loop
from xdarn.cycling.forecast import can_run_on_arrays
from xdarn.cycling.iau import IAU
from xdarn.cycling.ienks import IEnKS
from xdarn.cycling.leg import Leg
from xdarn.cycling.loop import LAG_KIND, Loop, check_step_and_lag
from xdarn.cycling.run import Run
from xdarn.cycling.schedule import LEG_ROWS, MAX_CYCLES
from xdarn.cycling.step import Step
from xdarn.errors import InputError
from xdarn.experiments.network import Network, ObservationSimulator
from xdarn.experiments.truth import TruthRun
from xdarn.filters.base import Filter
from xdarn.io.ensemble import EnsembleLike
from xdarn.models.base import MAX_MEMBERS, Model, SteppedModel, check_count
from xdarn.settings import Settings, kinds, setting, settings
from xdarn.state.layout import Layout

_FULL_NETWORK = Network()
_MODEL_KIND = kinds.function("a callable (ensemble, start, stop) -> ensemble, such as Lorenz96()")

#: A leg has at least this many cycles, to repay preparing it, unless its truth would have too many values.
_MIN_LEG_CYCLES = 128
_MAX_LEG_VALUES = 2**20
#: A built-in model's default spin-up lasts this much model time, and at least this many steps.
_SPIN_UP_TIME = 25
_MIN_SPIN_UP_STEPS = 500
#: A true state with a value of this magnitude counts as overflowed.
_OVERFLOW = 1e100


class _TwinGenerators(NamedTuple):
    """One random generator for each purpose, so that no setting shifts the numbers of another purpose.

    Each is seeded with its position here, so their order must not change.
    """

    truth: np.random.Generator
    members: np.random.Generator
    observation_noise: np.random.Generator
    observed_sites: np.random.Generator
    model_error: np.random.Generator
    parameters: np.random.Generator

    @classmethod
    def from_seed(cls, seed: int) -> _TwinGenerators:
        return cls(*(np.random.default_rng([seed, position]) for position in range(len(cls._fields))))


@settings
class Twin(Settings):
    """A twin experiment, which `run` carries out for one seed and `xdarn.sweep` for many.

    Parameters
    ----------
    filter : Filter
        The filter that makes each analysis.
    model : callable
        The forecast model, as in `cycle`.
    members : int
        The size of the ensemble.
    cycles : int
        The number of analyses.
    window : float, optional
        Model time between analyses; by default one step of a built-in model.
    network : Network
        What is observed.
    truth_model : callable, optional
        The model that makes the truth; by default the `model` first given. It stays when `model` is replaced
        or swept, so that other values of `model` are model error.
    model_error_std : float
        The standard deviation of the noise that is added to the truth after each window.
    climatology : Dataset or path, optional
        An ensemble whose mean and covariance the first members are drawn from. Without one they are
        ``model.initial``, spun up. A model that is not built in needs it, and draws its truth there too.
    spin_up : float, optional
        Model time discarded before the experiment. By default 25, and at least 500 steps, for a built-in
        model, which makes the start climatological. With 0, all members start close to the truth.
    burn_in : int
        How many of the first cycles the time means leave out.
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
    model: Model = setting(_MODEL_KIND)
    _: KW_ONLY
    members: int = setting(kinds.whole_number(1, MAX_MEMBERS), default=20)
    cycles: int = setting(kinds.whole_number(1, MAX_CYCLES), default=250)
    window: float | None = setting(kinds.number(above=0), default=None)
    network: Network = setting(kinds.instance(network=Network), default=_FULL_NETWORK)
    truth_model: Model | None = setting(_MODEL_KIND, default=None)
    model_error_std: float = setting(kinds.number(least=0), default=0.0)
    climatology: EnsembleLike | None = setting(kinds.CLIMATOLOGY, default=None)
    spin_up: float | None = setting(kinds.number(least=0), default=None)
    burn_in: int = setting(kinds.whole_number(0), default=0)
    average: str = setting(kinds.choice("analyses", "steps"), default="analyses")
    step: Step | None = setting(kinds.instance(ienks=IEnKS, iau=IAU, plain=Step), default=None, added=True)
    lag: int | None = setting(LAG_KIND, default=None, added=True)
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
        check_step_and_lag(self.filter, self.step, self.lag)
        self._check_models()

    def _check_models(self) -> None:
        """Require the model and the truth model to suit each other, the window and the way of averaging."""
        built_in = [model for model in (self.model, self.truth_model) if isinstance(model, SteppedModel)]
        both_built_in = len(built_in) == 2
        if not both_built_in and self.climatology is None:
            raise InputError("Twin: a model that is not built in needs a climatology, to draw its start from")

        if self.window is None and not isinstance(self.model, SteppedModel):
            raise self._refuse("window", "a number above 0")
        for model in built_in:
            steps = self._window_length / model.step
            if round(steps) == 0 or abs(steps - round(steps)) > 1e-6:
                raise self._refuse("window", f"a whole number of model steps of {model.step:g}")

        if self.average == "steps":
            if not both_built_in or built_in[0].step != built_in[1].step:
                raise InputError(
                    'Twin: average="steps" needs model and truth_model built in, with the same step'
                )
            if self.filter.parameters:
                raise self._refuse("average", '"analyses" when parameters are estimated')

        if both_built_in:
            model, truth_model = built_in
            truth_has_whole_state = model._variable_sizes().items() <= truth_model._variable_sizes().items()
            if not truth_has_whole_state:
                raise InputError(
                    f"Twin: {truth_model} lacks the state of {model}, so cannot be its truth; "
                    "change truth_model along with model"
                )

    @property
    def _model_step(self) -> float:
        """The time step of the forecast model; NaN unless that is built in."""
        return self.model.step if isinstance(self.model, SteppedModel) else np.nan

    @property
    def _window_length(self) -> float:
        return float(self.window or self._model_step)

    @property
    def _steps_averaged_per_cycle(self) -> int | None:
        """The number of model steps in a cycle, if the scores are averaged over all of them."""
        if self.average != "steps":
            return None
        return round(self._window_length / self._model_step)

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
        attrs = {"burn_in": self.burn_in, "seed": seed}
        if self._steps_averaged_per_cycle:
            attrs["steps_per_cycle"] = self._steps_averaged_per_cycle
        return run_loop(
            loop,
            legs,
            cycles=self.cycles,
            settings={"twin": self, "seed": seed, "keep_ensembles": keep_ensembles},
            attrs=attrs,
            output=output,
            overwrite=overwrite,
            checkpoint_seconds=checkpoint_seconds,
        )

    def _prepare(self, seed: int) -> tuple[Loop, Iterator[Leg]]:
        """Return the time loop at its start, and the legs that it is to go through."""
        check_count("seed", seed, 0)
        generators = _TwinGenerators.from_seed(seed)
        ensemble = self._initial_ensemble(generators)
        loop = Loop(self.filter, self.model, ensemble, Clock(0.0), step=self.step, lag=self.lag)
        return loop, self._legs(Layout(ensemble), generators)

    def _initial_ensemble(self, generators: _TwinGenerators) -> xr.Dataset:
        """Return the first members, each with its own value of any constant that the filter estimates."""
        if self.climatology is None:
            assert isinstance(self.model, SteppedModel)
            ensemble = self._spun_up(self.model, self.model.initial(self.members, generators.members))
        else:
            ensemble = draw_ensemble(self.climatology, self.members, generators.members)

        for name, value in self._estimated_constants(self.model, ensemble).items():
            # Uniform with a variance of 1, not a Gaussian, whose tail would leave a parameter's range.
            noise = generators.parameters.uniform(-(3**0.5), 3**0.5, self.members)
            ensemble[name] = ("member", value * (1 + self.parameter_error * noise), {"units": "1"})
        return ensemble

    def _estimated_constants(self, model: Any, ensemble: xr.Dataset) -> dict[str, float]:
        """Return a built-in model's values of those of the filter's parameters that `ensemble` lacks."""
        constants = model._constants() if isinstance(model, SteppedModel) else {}
        parameters = self.filter.parameters or ()
        return {name: constants[name] for name in parameters if name in constants and name not in ensemble}

    def _spun_up(self, model: Any, ensemble: xr.Dataset) -> xr.Dataset:
        """Return `ensemble` after the spin-up, which ends at time 0."""
        length = self.spin_up
        if isinstance(model, SteppedModel):
            if length is None:
                steps = max(_MIN_SPIN_UP_STEPS, _SPIN_UP_TIME / model.step)
            else:
                steps = length / model.step
            length = round(steps) * model.step
        if not length:
            return ensemble
        return model(ensemble, -length, 0.0)

    def _truth_run(self, layout: Layout, generators: _TwinGenerators) -> TruthRun:
        """Return the truth, spun up and ready to run. `layout` is that of the ensemble."""
        if isinstance(self.truth_model, SteppedModel):
            start = self.truth_model.initial(1, generators.truth)
        else:
            assert self.climatology is not None
            start = draw_ensemble(self.climatology, 1, generators.truth)
        start = self._spun_up(self.truth_model, start)

        truth = TruthRun(
            self.truth_model,
            start,
            ensemble_layout=layout,
            constants=self._estimated_constants(self.truth_model, start),
            window=self._window_length,
            record_every_step=self.average == "steps",
            error_std=self.model_error_std,
            rng=generators.model_error,
        )
        if self.average == "steps" and not (truth.runs_on_arrays and can_run_on_arrays(self.model, layout)):
            raise InputError(
                'Twin: average="steps" needs built-in models as they are, and a climatology, if any, that '
                "holds just their variables in float64"
            )
        return truth

    def _observation_simulator(self, layout: Layout, generators: _TwinGenerators) -> ObservationSimulator:
        """Return what observes the truth. Parameters are observed only if the network names them."""
        network = self.network
        if not network.variables:
            parameters = self.filter.parameters or ()
            state_names = [name for name in layout.variables if name not in parameters]
            network = replace(network, variables=state_names or None)
        return ObservationSimulator(
            network, layout, noise_rng=generators.observation_noise, site_rng=generators.observed_sites
        )

    def _legs(self, layout: Layout, generators: _TwinGenerators) -> Iterator[Leg]:
        """Yield the legs, each with its truth and its observations.

        An overflow raises FloatingPointError from within the time loop, which records it as a divergence.
        """
        is_unmasked = np.isfinite(layout.flatten(layout.template)).all(axis=0)
        if self.climatology is None and not is_unmasked.all():
            raise FloatingPointError("the members overflowed in their spin-up")
        truth = self._truth_run(layout, generators)
        simulator = self._observation_simulator(layout, generators)

        preferred_length = max(LEG_ROWS // simulator.count, _MIN_LEG_CYCLES)
        longest = _MAX_LEG_VALUES // (truth.size * truth.records_per_window)
        leg_length = max(min(preferred_length, longest), 1)

        for first in range(0, self.cycles, leg_length):
            stop = min(first + leg_length, self.cycles)
            window_edges = self._window_length * np.arange(first, stop + 1)
            trajectory = truth.advance(window_edges)  # (window, record, value)

            # If the truth overflows, the leg ends before that.
            is_finite = (np.abs(trajectory[:, -1, is_unmasked]) < _OVERFLOW).all(axis=1)
            cycles = np.count_nonzero(is_finite)
            times = window_edges[1 : cycles + 1]
            at_analyses = trajectory[:cycles, -1]
            between_analyses = trajectory[:cycles, :-1] if truth.records_per_window > 1 else None

            observations, operator = simulator.observe(at_analyses, times)
            yield Leg(
                first=first,
                times=times,
                edges=simulator.count * np.arange(cycles + 1),
                observations=observations,
                operator=operator,
                mixed_units=simulator.mixed_units,
                truth=at_analyses,
                truth_between=between_analyses,
            )
            if not is_finite.all():
                raise FloatingPointError("the truth has overflowed")
