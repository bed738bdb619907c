"""The base class of filters, and its one verb."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from xdarn import notes
from xdarn.analysis import labels
from xdarn.analysis.departures import Departures
from xdarn.analysis.parameters import ConditionalInflation
from xdarn.analysis.pipeline import analyse
from xdarn.analysis.randomness import afresh
from xdarn.analysis.result import Analysis, files
from xdarn.analysis.setup import Inflation, Learnt, Method, Setup
from xdarn.analysis.stages import Relax
from xdarn.analysis.update import Update
from xdarn.core.fallback import expect
from xdarn.errors import InputError, origin, warn
from xdarn.filters.inflation import AdaptiveInflation, AdditiveInflation, Multiply
from xdarn.grids.directions import unwrapped, wrapped
from xdarn.grids.localisation import AUTO, Radii
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.netcdf import read_result
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.nudging.projection import ResidualProjection
from xdarn.nudging.residual import ResidualNudging
from xdarn.observations.window import WindowLike, within
from xdarn.operators.base import OperatorLike
from xdarn.settings import Settings, describe, kinds, setting, settings
from xdarn.settings.declaration import declared
from xdarn.settings.parameters import PARAMETERS
from xdarn.settings.transforms import TRANSFORMS
from xdarn.state.layout import state_variables
from xdarn.state.transforms import Transforms

_FEWEST_TO_TELL = 20


@settings
class Filter(Settings):
    """Immutable settings with one verb, `assimilate`. A new filter subclasses this and writes `update`.

    Parameters
    ----------
    inflation : float, AdaptiveInflation or AdditiveInflation, optional
        Inflation of the prior covariance. A number multiplies it.
    posterior_inflation : float
        A factor on the analysis covariance.
    rtps : float
        Relaxation of the analysis to the prior's spread: 0 is none, 1 all the way.
    rtpp : float
        Relaxation of the analysis to the prior's perturbations: 0 is none, 1 all the way.
    rotate : bool
        Mix the analysis members by a random rotation that keeps their mean and covariance.
    nudging : ResidualNudging or ResidualProjection, optional
        What holds the analysis residual within bounds.
    outlier_threshold : float, optional
        Leave out observations this many standard deviations from the background. If the filter has a
        climatology, they must be as far from that too.
    limits : mapping, optional
        Physical limits by variable. For example ``{"ice": (0, 1), "humidity": (0, None)}``.
    variables : list of str, optional
        The state variables to update; by default all. The others can still be observed.
    seed : int
        With the observations, fixes every random draw.
    errors : "stated" or "learnt"
        Whether observation errors are as given, or learnt from how well the others predict each observation.
        An error of representation is then added for each variable, and an observation that its neighbours
        contradict is weighted down.
    transforms : mapping, optional
        Update these variables on a scale without bounds, so that they stay in range: "log", a (lower, upper)
        range, or "quantile" for amounts with many zeros. For example ``{"drag": "log", "ice": (0, 1)}``.
    parameters : list of str or mapping, optional
        The variables that are constants of the model, to be estimated along with the state. One without a
        position takes the mean of a local filter's updates. They are not inflated or relaxed like the state,
        but only widened to a least spread: a tenth of the first, or as in ``{"forcing": 0.05}``.
    """

    _: KW_ONLY
    inflation: float | AdaptiveInflation | AdditiveInflation | None = setting(
        kinds.number(above=0) | kinds.instance(adaptive=AdaptiveInflation, additive=AdditiveInflation),
        default=None,
    )
    posterior_inflation: float = setting(kinds.number(above=0), default=1.0)
    rtps: float = setting(kinds.number(least=0, most=2), default=0.0)
    rtpp: float = setting(kinds.number(least=0, most=1), default=0.0)
    rotate: bool = setting(kinds.SWITCH, default=False)
    nudging: ResidualNudging | ResidualProjection | None = setting(
        kinds.instance(residual=ResidualNudging, projection=ResidualProjection) | kinds.NONE, default=None
    )
    outlier_threshold: float | None = setting(kinds.number(above=0), default=None)
    limits: Mapping[str, tuple[float | None, float | None]] | None = setting(kinds.LIMITS, default=None)
    variables: Sequence[str] | None = setting(kinds.NAMES, default=None)
    seed: int = setting(kinds.whole(0), default=0)
    errors: str = setting(kinds.choice("stated", "learnt"), default="stated", added=True)
    transforms: Transforms | None = setting(TRANSFORMS, default=None, added=True)
    parameters: Sequence[str] | Mapping[str, float | None] | None = setting(
        PARAMETERS, default=None, added=True
    )

    _effort: ClassVar[float] = 1.0
    _fewest_members: ClassVar[int] = 2
    _bounds_its_residual: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._method()
        by_quantile = {name for name, given in (self.transforms or {}).items() if given == "quantile"}
        if self._fewest_members < 2 and (self.parameters or by_quantile):
            raise InputError(
                f"{type(self).__name__} makes no use of the members' spread, which parameters and the "
                "transform 'quantile' need; use LETKF or ETKF, or the transform 'log'"
            )
        if by_quantile.intersection(self.parameters or ()):
            raise self._refuse("transforms", '"log" or a range for a parameter, whose spread is to be kept')

    def update(self, departures: Departures) -> Update:
        """The one step that is a filter's own: from the departures to the update of mean and anomalies.

        Parameters
        ----------
        departures : Departures
            The inflated prior as the usable observations see it.

        Returns
        -------
        Update
            A `Transform`, if it is the same everywhere.
        """
        raise NotImplementedError(f"{type(self).__name__} has no update; use one of its subclasses")

    def assimilate(
        self,
        ensemble: EnsembleLike,
        observations: ObservationsLike,
        operator: OperatorLike | None = None,
        *,
        previous: Analysis | str | os.PathLike[str] | None = None,
        window: WindowLike | None = None,
    ) -> Analysis:
        """Analyse an ensemble with observations. Neither is modified.

        Parameters
        ----------
        ensemble : Dataset or path
            The prior, as `open_ensemble` takes it.
        observations : Dataset or path
            As `open_observations` takes them.
        operator : Operator, matrix or callable, optional
            H, where interpolation will not do. A dense or sparse matrix has a column for each state value:
            variables in the Dataset's order, each flattened in C order without `member`. A function takes an
            ensemble Dataset, of any number of members, and returns an array on (member, obs).
        previous : Analysis or path, optional
            The analysis before this one, or its folder, from which what was learnt is carried on:
            adaptive inflation, errors, radii and the first spread of parameters.
        window : duration or pair of durations, optional
            Use only the observations in a period of this length, as in "6h", centred on the state's time; or
            within a pair of lengths before and after it. Without it a state of one time takes all, and warns
            of those that are a day or more away.

        Returns
        -------
        Analysis
            Lazy if the ensemble is.
        """
        given, observed = self._open(ensemble), open_observations(observations)
        members, rows = self._with_members(given), np.arange(observed.sizes["obs"])
        prior, observed = unwrapped(members), within(observed, members, window)
        method, perturbed = self._method(), self._perturbed(given, observed)
        if perturbed:  # the members may hold this very noise already, as in a hand-written ES-MDA
            method = replace(method, seed=afresh(self.seed, perturbed.count(perturbed[-1]) - 1))
        try:
            setup = Setup(method, prior, observed, operator)
            expect(setup.space.tiling.columns, prior.sizes["member"], len(rows))
            outcome = analyse(setup, prior, rows, self._learnt(previous))
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{origin(prior, 'ensemble')}: the ensemble has overflowed; is a fill value undeclared?"
            ) from error
        except MemoryError as error:
            raise InputError(
                f"{origin(prior, 'ensemble')}: memory ran out in an analysis of {len(rows):,} observations; "
                "open the ensemble in blocks (--chunks 16MB, chunks=), use fewer threads, or thin them"
            ) from error
        for note in dict.fromkeys(outcome.notes):
            warn(note)
        if AUTO in setup.radii and 0 < outcome.scalars["groups_left_out"] < _FEWEST_TO_TELL:
            warn(
                f"{setup.observing.source}: these are too few observations to tell the radius by, so it "
                "rests on the ensemble's own correlations; give a radius if you know a better one"
            )
        scalars = {name: v for name, v in outcome.scalars.items() if not labels.unobserved(name, v)}
        diagnostics = labels.label(setup.observing, scalars, outcome.columns, rows)
        diagnostics.update(
            {name: labels.variable(name, labels.LEARNT[name], v) for name, v in outcome.learnt.items()}
        )
        inputs = {"ensemble": prior, "observations": observed, "climatology": setup.method.climatology}
        diagnostics.attrs.update(
            xdarn_settings=json.dumps(describe(self, digests=False)),
            xdarn_seed=str(self.seed),
            xdarn_inputs=json.dumps(
                {role: _files(data) for role, data in inputs.items() if data is not None}
            ),
        )
        assert isinstance(outcome.ensemble, xr.Dataset)
        analysed = _as_given(wrapped(outcome.ensemble, members), given)
        if perturbed:
            analysed.encoding = {**analysed.encoding, notes.PERTURBED: perturbed}
        return Analysis(analysed, diagnostics, outcome.update)

    def _perturbed(self, ensemble: xr.Dataset, observations: xr.Dataset) -> tuple[int, ...]:
        """The keys of the observations whose perturbations the analysis will hold, the latest last."""
        return ()

    def _open(self, ensemble: EnsembleLike) -> xr.Dataset:
        return open_prior(ensemble)

    def _with_members(self, state: xr.Dataset) -> xr.Dataset:
        return state

    def _radii(self) -> Radii:
        return Radii()

    def _climatology(self) -> xr.Dataset | None:
        """The one climatology that the filter, its inflation and its nudging share."""
        held = (getattr(part, "climatology", None) for part in (self, self.nudging, self.inflation))
        given = [climatology for climatology in held if climatology is not None]
        if any(other is not given[0] and not other.equals(given[0]) for other in given):
            raise InputError(
                f"{type(self).__name__}: the filter, its inflation and its nudging must share one climatology"
            )
        return given[0] if given else None

    def _method(self) -> Method:
        inflation, radii, climatology = self.inflation, self._radii(), self._climatology()
        own = {name: getattr(self, name) for name in declared(type(self))}
        hybrid_weight = own.get("hybrid_weight", 0.0)
        if hybrid_weight is None:
            hybrid_weight = AUTO if radii.horizontal == AUTO and climatology is not None else 0.0
        if hybrid_weight and (climatology is None or not radii.given):
            raise self._refuse(
                "hybrid_weight", "0 unless there is a radius, and a climatology in inflation or nudging"
            )
        if radii.horizontal == AUTO and radii.vertical in (None, math.inf):
            radii = Radii(AUTO, AUTO if radii.vertical is None else None)
        weighted = "climatology_weight" in own
        inflating: Inflation = inflation if isinstance(inflation, Settings) else Multiply(inflation or 1.0)
        least = self._least_spreads()
        return Method(
            update=self.update,
            radii=radii,
            inflation=ConditionalInflation(inflating, least) if least else inflating,
            relax=Relax(self.rtpp, self.rtps, self.posterior_inflation),
            rotate=self.rotate,
            nudging=self.nudging,
            bounded=self._bounds_its_residual,
            kalman=self._is_kalman(),
            effort=0.0 if weighted or own.get("weight_spacing") else self._effort,
            climatology=climatology,
            outlier_threshold=self.outlier_threshold,
            limits=self.limits or {},
            variables=self.variables,
            fewest_members=self._fewest_members,
            seed=self.seed,
            learns_errors=self.errors == "learnt",
            hybrid_weight=hybrid_weight,
            covariance=(own.get("ensemble_weight", 0.0), own["climatology_weight"]) if weighted else None,
            transforms=self.transforms or {},
            parameters=tuple(least),
        )

    def _is_kalman(self) -> bool:
        """See `Method.kalman`. It must not pass to a subclass that changes the update."""
        return False

    def _least_spreads(self) -> Mapping[str, float | None]:
        given = self.parameters or {}
        return given if isinstance(given, Mapping) else dict.fromkeys(given)

    def _learnt(self, previous: Analysis | str | os.PathLike[str] | None) -> Learnt:
        if previous is None:
            return {}
        wanted = {
            "inflation": isinstance(self.inflation, AdaptiveInflation),
            "evidence": self._method().chooses,
            "parameter_spread": None in self._least_spreads().values(),
        }
        if not any(wanted.values()):
            raise InputError(
                "previous carries on adaptive inflation and learnt settings, but this filter has none"
            )
        if not isinstance(previous, Analysis | str | os.PathLike):
            raise InputError(f"previous must be an Analysis or its folder, not {type(previous).__name__}")
        diagnostics = (
            previous.diagnostics if isinstance(previous, Analysis) else read_result(files(previous)[1])
        )
        learnt = {name: diagnostics[name].values for name in labels.LEARNT if name in diagnostics}
        if not any(name in learnt for name in wanted if wanted[name]):
            lacking = " or ".join(repr(name) for name in wanted if wanted[name])
            raise InputError(
                f"{origin(diagnostics, 'previous analysis')} has no {lacking}: it was not adaptive"
            )
        return learnt


def _as_given(analysis: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """The analysis without the member dimension, if the state came without one."""
    if "member" in given.dims:
        return analysis
    state = given.copy()
    for name in state_variables(analysis):
        state.variables[name].data = analysis.variables[name].data[0, ...]
    return state


def _files(dataset: xr.Dataset) -> list[str]:
    paths = dataset.encoding.get("sources") or [dataset.encoding.get("source")]
    return [
        os.path.abspath(path)
        for path in paths
        if isinstance(path, str | os.PathLike) and os.path.exists(path)
    ]
