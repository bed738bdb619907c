"""The base class of all filters: their common settings, and `assimilate`."""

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
from xdarn.analysis import handover, labels
from xdarn.analysis.departures import Departures
from xdarn.analysis.measure import Outcome
from xdarn.analysis.method import Algorithm, CovarianceWeights, Inflation, Learnt, Method
from xdarn.analysis.parameters import ConditionalInflation
from xdarn.analysis.pipeline import analyse
from xdarn.analysis.randomness import seed_for_repeat
from xdarn.analysis.result import Analysis, result_paths
from xdarn.analysis.setup import Setup
from xdarn.analysis.stages import Relaxation
from xdarn.analysis.update import Update
from xdarn.core.fallback import expect_analysis
from xdarn.errors import InputError, origin, warn
from xdarn.filters.inflation import AdaptiveInflation, AdditiveInflation, FixedInflation
from xdarn.grids.directions import unwrap_directions, wrap_directions
from xdarn.grids.localisation import AUTO, Radii
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.netcdf import read_result
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.nudging.projection import ResidualProjection
from xdarn.nudging.residual import ResidualNudging
from xdarn.observations.window import WindowLike, mark_outside_window
from xdarn.operators.base import OperatorLike
from xdarn.settings import Settings, describe, kinds, setting, settings
from xdarn.settings.instruments import BIAS, DAMPING, ERROR_CORRELATION
from xdarn.settings.parameters import PARAMETERS
from xdarn.settings.transforms import TRANSFORMS
from xdarn.state.layout import state_variables
from xdarn.state.limits import Limits
from xdarn.state.transforms import Transforms

# With fewer independent groups of observations than this, cross-validation cannot choose a radius.
_FEWEST_GROUPS = 20


@settings
class Filter(Settings):
    """The settings that every filter has, and `assimilate`. A new filter subclasses this and writes `update`.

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
        Physical limits by variable. For example ``{"ice": (0, 1), "humidity": (0, None)}``. A limit that
        varies in space is a DataArray, or the name of a variable of the ensemble, as in ``(0, "porosity")``.
    variables : list of str, optional
        The state variables to update; by default all. The others can still be observed.
    seed : int
        With the observations, fixes every random draw.
    errors : "stated" or "learnt"
        Whether observation errors are as given, or learnt from the innovations. Each instrument then gets its
        own error variance, correlation within a platform and bias, and gross errors lose their weight.
        "learned" is accepted too.
    bias : "constant", "none" or mapping, optional
        How to correct the bias of each instrument that is not an anchor. It is a constant by default if the
        errors are learnt, and otherwise none. ``{"avhrr": ["scan_angle", "platform"]}`` adds a slope for each
        column that is named, and an offset for each platform.
    anchors : list of str, optional
        The instruments that are taken as unbiased. For a variable that none of them observes, it is the one
        with the smallest stated error.
    error_correlation : mapping, optional
        By instrument, the distance at which the correlation of its errors within one platform falls to 1/e.
        For example ``{"avhrr": "300 km"}``, or ``{"argo": {"vertical_length": "200 m", "share": 0.5}}`` if
        only that share of the variance is correlated. The correlation is exponential.
    damping : "auto", "none" or mapping, optional
        By variable, the share of the increment, and of the change in spread, that is applied. For example
        ``{"u": 0.3, "v": 0}``. "auto" takes the share that the ensemble can confirm. That is the default if
        the radius is "auto" and the errors are learnt.
    transforms : mapping, optional
        Keep bounded or skewed variables in range without clipping: "log", a (lower, upper) range, or
        "quantile" for amounts with many zeros. For example ``{"drag": "log", "ice": (0, 1)}``.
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
    limits: Limits | None = setting(kinds.LIMITS, default=None)
    variables: Sequence[str] | None = setting(kinds.NAMES, default=None)
    seed: int = setting(kinds.whole_number(0), default=0)
    errors: str = setting(kinds.choice("stated", "learnt", "learned"), default="stated", added=True)
    bias: str | Mapping[str, str | Sequence[str]] | None = setting(BIAS, default=None, added=True)
    anchors: Sequence[str] | None = setting(
        replace(kinds.NAMES, wanted="the names of one or more instruments"), default=None, added=True
    )
    error_correlation: Mapping[str, float | str | Mapping[str, float | str]] | None = setting(
        ERROR_CORRELATION, default=None, added=True
    )
    damping: str | Mapping[str, float] | None = setting(DAMPING, default=None, added=True)
    transforms: Transforms | None = setting(TRANSFORMS, default=None, added=True)
    parameters: Sequence[str] | Mapping[str, float | None] | None = setting(
        PARAMETERS, default=None, added=True
    )

    # What a filter declares of its update. See `Method` for their meaning.
    _algorithm: ClassVar[Algorithm] = Algorithm.CUSTOM
    _fewest_members: ClassVar[int] = 2
    _bounds_its_residual: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        """Let a subclass inherit `_algorithm` only if it also inherits the update that this names."""
        super().__init_subclass__(**options)
        for base in cls.__mro__:
            if "_algorithm" in vars(base):
                return
            if "update" in vars(base) or "update_block" in vars(base):
                cls._algorithm = Algorithm.CUSTOM
                return

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.errors == "learned":
            object.__setattr__(self, "errors", "learnt")
        self._method()  # refuses settings that do not go together

        transforms = self.transforms or {}
        by_quantile = {name for name, transform in transforms.items() if transform == "quantile"}
        if self._fewest_members < 2 and (self.parameters or by_quantile):
            raise InputError(
                f"{type(self).__name__} makes no use of the members' spread, which parameters and the "
                "transform 'quantile' need; use LETKF or ETKF, or the transform 'log'"
            )
        if by_quantile.intersection(self.parameters or ()):
            raise self._refuse("transforms", '"log" or a range for a parameter, whose spread is to be kept')

    def update(self, departures: Departures) -> Update:
        """Return the update of mean and anomalies. This is the only step in which filters differ.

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
            adaptive inflation, errors, biases, radii, damping and the first spread of parameters.
        window : duration or pair of durations, optional
            Use only the observations in a period of this length, as in "6h", centred on the state's time; or
            within a pair of lengths before and after it. Without it a state of one time takes all, and warns
            of those that are a day or more away.

        Returns
        -------
        Analysis
            Lazy if the ensemble is.
        """
        state = self._open(ensemble)
        table = open_observations(observations)
        members = self._with_members(state)
        prior = unwrap_directions(members)  # compass directions, made continuous across north
        table = mark_outside_window(table, members, window)
        rows = np.arange(table.sizes["obs"])

        # The members of a stochastic filter may hold these observations' perturbations already, as in a
        # hand-written ES-MDA. They must then get new ones.
        method = self._method()
        perturbation_keys = self._perturbation_keys(state, table)
        if perturbation_keys:
            repeats = perturbation_keys.count(perturbation_keys[-1]) - 1
            method = replace(method, seed=seed_for_repeat(self.seed, repeats))

        try:
            setup = Setup(method, prior, table, operator)
            expect_analysis(setup.space.tiling.column_count, prior.sizes["member"], len(rows))
            outcome = analyse(setup, prior, rows, self._learnt_by(previous, setup))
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
        if AUTO in setup.radii and 0 < outcome.scalars["groups_left_out"] < _FEWEST_GROUPS:
            warn(
                f"{setup.observing.source}: these are too few observations to tell the radius by, so it "
                "rests on the ensemble's own correlations; give a radius if you know a better one"
            )

        assert isinstance(outcome.ensemble, xr.Dataset)
        analysed = _in_form_of(state, wrap_directions(outcome.ensemble, members))
        if perturbation_keys:
            analysed.encoding = {**analysed.encoding, notes.PERTURBED: perturbation_keys}
        return Analysis(analysed, self._diagnostics(setup, outcome, rows), outcome.update)

    def _diagnostics(self, setup: Setup, outcome: Outcome, rows: np.ndarray) -> xr.Dataset:
        """Return the diagnostics of a single analysis, with what it learnt and how it was made."""
        scalars = {
            name: value for name, value in outcome.scalars.items() if not labels.is_unchosen(name, value)
        }
        diagnostics = labels.label(setup.observing, scalars, outcome.columns, rows)
        if outcome.learnt:
            diagnostics.update(handover.labelled(outcome.learnt, setup.space.tiling))

        inputs = {"ensemble": source_paths(setup.ensemble), "observations": source_paths(setup.observations)}
        if setup.method.climatology is not None:
            inputs["climatology"] = source_paths(setup.method.climatology)
        diagnostics.attrs.update(
            xdarn_settings=json.dumps(describe(self, digests=False)),
            xdarn_seed=str(self.seed),
            xdarn_inputs=json.dumps(inputs),
        )
        return diagnostics

    def _learnt_by(self, previous: Analysis | str | os.PathLike[str] | None, setup: Setup) -> Learnt:
        """Return what the `previous` analysis learnt, after checking that this filter can use some of it."""
        if previous is None:
            return {}
        wanted = []
        if isinstance(self.inflation, AdaptiveInflation):
            wanted.append("inflation")
        if self._method().chooses:
            wanted += ["analyses_learnt_from", "evidence"]  # the second is all that version 1.1 handed on
        if None in self._least_spreads().values():
            wanted.append("parameter_spread")
        if not wanted:
            raise InputError(
                "previous carries on adaptive inflation and learnt settings, but this filter has none"
            )

        if isinstance(previous, Analysis):
            diagnostics = previous.diagnostics
        elif isinstance(previous, str | os.PathLike):
            _, diagnostics_path = result_paths(previous)
            diagnostics = read_result(diagnostics_path)
        else:
            raise InputError(f"previous must be an Analysis or its folder, not {type(previous).__name__}")

        learnt = handover.learnt_by(diagnostics, setup.space.tiling)
        if not any(name in learnt for name in wanted):
            lacking = " or ".join(map(repr, wanted))
            raise InputError(
                f"{origin(diagnostics, 'previous analysis')} has no {lacking}: it was not adaptive"
            )
        return learnt

    def _method(self) -> Method:
        """Return the settings in the form that the pipeline uses."""
        climatology = self._climatology()
        radii = self._radii()

        learns_errors = self.errors == "learnt"
        is_automatic = radii.horizontal == AUTO and learns_errors

        hybrid_weight = self._hybrid_weight()
        if hybrid_weight and (climatology is None or not radii.given):
            raise self._refuse(
                "hybrid_weight", "0 unless there is a radius, and a climatology in inflation or nudging"
            )
        if hybrid_weight is None:
            has_more_than_ensemble = is_automatic or (radii.horizontal == AUTO and climatology is not None)
            hybrid_weight = AUTO if has_more_than_ensemble else 0.0

        damping = self.damping
        if damping is None and is_automatic and self._fixed_weights() is None:
            damping = AUTO
        if damping is None or damping == "none":
            damping = {}

        # An automatic radius brings an automatic vertical one, which infinity switches off.
        if radii == Radii(AUTO, None):
            radii = Radii(AUTO, AUTO)
        elif radii == Radii(AUTO, math.inf):
            radii = Radii(AUTO, None)

        inflation: Inflation
        if isinstance(self.inflation, AdaptiveInflation | AdditiveInflation):
            inflation = self.inflation
        else:
            inflation = FixedInflation(self.inflation or 1.0)
        least_spreads = self._least_spreads()
        if least_spreads:
            inflation = ConditionalInflation(inflation, least_spreads)

        return Method(
            update=self.update,
            algorithm=self._algorithm,
            radii=radii,
            weight_spacing=self._weight_spacing(),
            inflation=inflation,
            relax=Relaxation(rtpp=self.rtpp, rtps=self.rtps, inflation=self.posterior_inflation),
            rotate=self.rotate,
            nudging=self.nudging,
            bounds_its_residual=self._bounds_its_residual,
            cost_per_column=self._cost_per_column(),
            climatology=climatology,
            outlier_threshold=self.outlier_threshold,
            limits=self.limits or {},
            variables=self.variables,
            fewest_members=self._fewest_members,
            seed=self.seed,
            learns_errors=learns_errors,
            bias=self._bias_predictors(),
            anchors=self.anchors or (),
            error_correlation=self.error_correlation or {},  # type: ignore[arg-type]
            tapers_errors=self._tapers_errors(),
            damping=damping,
            hybrid_weight=hybrid_weight,
            fixed_weights=self._fixed_weights(),
            transforms=self.transforms or {},
            parameters=tuple(least_spreads),
        )

    def _climatology(self) -> xr.Dataset | None:
        """Return the one climatology that the filter, its inflation and its nudging share, if any."""
        candidates = [getattr(part, "climatology", None) for part in (self, self.nudging, self.inflation)]
        climatologies = [climatology for climatology in candidates if climatology is not None]
        if not climatologies:
            return None
        first = climatologies[0]
        if any(other is not first and not other.equals(first) for other in climatologies):
            raise InputError(
                f"{type(self).__name__}: the filter, its inflation and its nudging must share one climatology"
            )
        return first

    def _bias_predictors(self) -> Mapping[str, Sequence[str]] | None:
        """Return each instrument's predictors beyond a constant, or None if no bias is to be corrected."""
        if self.bias == "none":
            if self.anchors:
                raise self._refuse("anchors", 'left out if bias is "none"')
            return None
        if isinstance(self.bias, Mapping):
            if both := sorted(set(self.bias) & set(self.anchors or ())):
                raise InputError(f"{type(self).__name__}: {both[0]!r} is an anchor, so it cannot have a bias")
            return self.bias
        return {} if self.bias or self.anchors or self.errors == "learnt" else None

    def _least_spreads(self) -> Mapping[str, float | None]:
        """Return the setting `parameters` as a mapping, with None where no least spread is given."""
        if isinstance(self.parameters, Mapping):
            return self.parameters
        return dict.fromkeys(self.parameters or ())

    # The rest are defaults, which the package's own filters override where they differ.

    def _radii(self) -> Radii:
        return Radii()

    def _hybrid_weight(self) -> float | str | None:
        return 0.0

    def _tapers_errors(self) -> bool:
        return False

    def _weight_spacing(self) -> float | None:
        return None

    def _fixed_weights(self) -> CovarianceWeights | None:
        return None

    def _cost_per_column(self) -> float:
        return 1.0

    def _open(self, ensemble: EnsembleLike) -> xr.Dataset:
        return open_prior(ensemble)

    def _with_members(self, state: xr.Dataset) -> xr.Dataset:
        """Return what `_open` gave with a `member` dimension, which only EnOI's state may lack."""
        return state

    def _perturbation_keys(self, ensemble: xr.Dataset, observations: xr.Dataset) -> tuple[int, ...]:
        """Return the keys of the observations whose perturbations the analysis will hold, the latest last."""
        return ()


def _in_form_of(state: xr.Dataset, analysis: xr.Dataset) -> xr.Dataset:
    """Return the analysis without its `member` dimension, if the state came without one."""
    if "member" in state.dims:
        return analysis
    single = state.copy()
    for name in state_variables(analysis):
        single.variables[name].data = analysis.variables[name].data[0, ...]
    return single


def source_paths(dataset: xr.Dataset) -> list[str]:
    """Return the absolute paths of the files that a Dataset was read from."""
    paths = dataset.encoding.get("sources") or [dataset.encoding.get("source")]
    return [
        os.path.abspath(path)
        for path in paths
        if isinstance(path, str | os.PathLike) and os.path.exists(path)
    ]
