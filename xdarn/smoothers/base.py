"""The base class of smoothers, and its one verb."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri
from tqdm import tqdm

from xdarn.analysis.result import Analysis, files
from xdarn.errors import InputError, warn
from xdarn.filters.base import _files
from xdarn.flags import NudgingStatus, Status
from xdarn.grids.localisation import Radii, Radius
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.models.external import ExternalModel
from xdarn.operators.base import OperatorLike
from xdarn.settings import Settings, describe, kinds, setting, settings
from xdarn.settings.dependencies import watching
from xdarn.settings.folder import Folder
from xdarn.settings.transforms import TRANSFORMS
from xdarn.smoothers import labels, prior_conflict
from xdarn.smoothers.fitting import Fitting
from xdarn.smoothers.parameters import Parameters
from xdarn.state.transforms import Transforms


class Limits(NamedTuple):
    """The bounds on the norm of the mean residual."""

    lower: float
    upper: float

    def landing(self, start: float) -> float:
        """Where a step from the norm `start` aims, if in full it would end below the bounds."""
        return (self.lower + min(self.upper, start)) / 2


@settings
class Smoother(Settings):
    """Immutable settings with one verb, `assimilate`.

    Parameters
    ----------
    transforms : mapping, optional
        The scale on which a variable is updated. "log" keeps it positive, (lower, upper) keeps it between
        those, either of which may be None, and "quantile" is for amounts that are often zero.
    radius : float, str or mapping, optional
        Localise by distance: where the Gaspari-Cohn taper reaches zero, as in "800 km". Parameters with no
        position are then localised by correlation.
    vertical_radius : float, str or mapping, optional
        The radius in the vertical, as in "30 m".
    by_correlation : bool
        Update each parameter only from the observations that correlate with it by more than chance.
    perturb : bool
        Give each member its own perturbed observations. Without, the update is a square-root one.
    iterations : int
        The most runs of the forward model after the prior's, where their number is not fixed.
    beta_upper : float or "auto"
        The bound on the norm of R^-1/2 (y - mean prediction), over the root of the number of observations.
        Noise alone passes "auto" once in a thousand times.
    beta_lower : float
        The least such norm; a step that would fit more closely is cut short.
    max_failed : float
        The share of the members that may fail and be dropped.
    variables : list of str, optional
        The state variables to update; by default all. The forward model gets the others as they are.
    seed : int
        With the observations and the prior's predictions, fixes every random draw.
    """

    _: KW_ONLY
    transforms: Transforms | None = setting(TRANSFORMS, default=None)
    radius: Radius = setting(kinds.LENGTHS, default=None)
    vertical_radius: Radius = setting(kinds.LENGTHS, default=None)
    by_correlation: bool = setting(kinds.SWITCH, default=False)
    perturb: bool = setting(kinds.SWITCH, default=True)
    iterations: int = setting(kinds.whole(1), default=20)
    beta_upper: float | str = setting(kinds.number(above=0) | kinds.choice("auto"), default="auto")
    beta_lower: float = setting(kinds.number(least=0), default=0.0)
    max_failed: float = setting(kinds.number(least=0, most=1), default=0.3)
    variables: Sequence[str] | None = setting(kinds.NAMES, default=None)
    seed: int = setting(kinds.whole(0), default=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.beta_upper, str) and self.beta_lower >= self.beta_upper:
            raise self._refuse("beta_lower", f"below beta_upper, {self.beta_upper}")
        if self.by_correlation and not self.perturb:
            raise self._refuse("perturb", "True along with by_correlation")

    @property
    def _radii(self) -> Radii:
        return Radii(self.radius, self.vertical_radius)

    @property
    def _bounds_its_residual(self) -> bool:
        return True

    def _fit(self, fitting: Fitting, limits: Limits) -> float:
        """Iterate. Returns the factor on R that all the steps amount to."""
        raise NotImplementedError("use ESMDA or IES")

    def assimilate(
        self,
        ensemble: EnsembleLike,
        observations: ObservationsLike,
        operator: OperatorLike | ExternalModel | None = None,
        *,
        batch: int | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Analysis:
        """Calibrate an ensemble of parameters against all the observations at once. Neither is modified.

        Parameters
        ----------
        ensemble : Dataset or path
            The prior, as `open_ensemble` takes it.
        observations : Dataset or path
            As `open_observations` takes them. They need positions only for a radius or for interpolation.
        operator : callable, ExternalModel, Operator or matrix, optional
            The forward model; by default, interpolation. A function takes an ensemble Dataset of any number
            of members, and returns an array on (member, obs), which is matched by label if it has labels.
            A program finds one member in `input.nc`, and writes `predicted` on `obs` to `output.nc`. The
            others are as for `Filter.assimilate`.
        batch : int, optional
            Call a function on this many members at a time, each call a dask task. By default there is one
            call, which gets a lazy ensemble lazily; or, under a dask Client, one for each of its threads.
        output : path, optional
            A folder for the result, and until then for a checkpoint of each iteration. The same call
            resumes there, or reads the result if there is one.
        overwrite : bool
            Begin again, whatever `output` holds.

        Returns
        -------
        Analysis
            The members that did not fail, lazy if the prior is, and diagnostics by iteration.
        """
        if batch is not None and not kinds.whole(1).accepts(batch):
            raise InputError(f"batch must be a whole number of members, at least 1, not {batch!r}")
        prior, observed = open_prior(ensemble), open_observations(observations)
        inputs = {"ensemble": _files(prior), "observations": _files(observed)}
        attrs = {"xdarn_seed": str(self.seed), "xdarn_inputs": json.dumps(inputs)}
        if output is None:
            attrs["xdarn_settings"] = json.dumps(describe(self))
            return self._calibrate(prior, observed, operator, batch, None, attrs)
        given = {"smoother": self, "ensemble": prior, "observations": observed, "operator": operator}
        attrs["xdarn_settings"] = told = json.dumps(describe(given))
        folder, names = Folder(output), [path.name for path in files(output)]
        if not overwrite and folder.holds(names[-1], told):
            return Analysis.open(output)
        with (
            folder.claim(names, told, overwrite, [*inputs["ensemble"], *inputs["observations"]]),
            watching(operator),
        ):
            analysis = self._calibrate(prior, observed, operator, batch, folder, attrs)
            analysis.to_netcdf(built := folder.scratch())
            folder.publish(built, names)
        if any(variable.chunks for variable in analysis.ensemble.variables.values()):
            return Analysis(Analysis.open(output).ensemble, analysis.diagnostics, analysis.update)
        return analysis

    def _calibrate(
        self,
        prior: xr.Dataset,
        observed: xr.Dataset,
        operator: Any,
        batch: int | None,
        folder: Folder | None,
        attrs: dict[str, str],
    ) -> Analysis:
        parameters = Parameters(
            prior,
            observed,
            operator,
            transforms=self.transforms or {},
            variables=self.variables,
            radii=self._radii,
            batch=batch,
            scratch=folder.scratch() if folder else None,
        )
        self._check(parameters)
        for note in parameters.notes:
            warn(note)
        source, checkpoint = parameters.observing.source, folder.checkpoint if folder else None
        with tqdm(desc=type(self).__name__, unit=" runs", delay=2.0, leave=False, disable=None) as bar:
            fitting = Fitting(
                parameters, max_failed=self.max_failed, seed=self.seed, checkpoint=checkpoint, tick=bar.update
            )
            count = len(fitting.network.used)
            limits, beyond, least = (
                self._limits(count),
                prior_conflict.beyond_prior(fitting),
                prior_conflict.least_norm(fitting),
            )
            if doubts := prior_conflict.doubts(beyond, least, max(limits.upper, _by_chance(count))):
                warn(f"{source}: {doubts}")
            begun_below = fitting.first.norm < limits.lower
            limits = limits._replace(lower=0.0) if begun_below else limits
            gamma = self._fit(fitting, limits)
        last = fitting.current
        scalars: dict[str, Any] = {"residual_bound_lower": limits.lower, "residual_bound_upper": limits.upper}
        if last.failures:
            warn(
                f"{len(last.failures)} of {len(parameters.labels)} members failed and were dropped: "
                + fitting.named(last.failures)
            )
        if self._bounds_its_residual:
            status = self._status(fitting, limits, gamma, begun_below)
            scalars.update(nudging_status=int(status), gamma=gamma, regions=1, regions_nudged=int(gamma != 1))
            advice = _ADVICE.get(status)
        else:  # no bound was promised, so only a gross miss of data that are within reach is told
            advice = 'try more steps, or steps="auto"' if least <= limits.upper < last.norm / 2 else None
        if advice and not doubts:
            warn(
                f"{source}: the residual norm ends at {last.norm:.4g}, outside its bounds "
                f"{limits.lower:.4g} to {limits.upper:.4g}; {advice}"
            )
        diagnostics = labels.diagnostics(fitting, scalars, beyond, least).assign_attrs(attrs)
        update = None if last.failures else parameters.update(last.state)
        return Analysis(parameters.ensemble(last.state, last.alive), diagnostics, update)

    def _check(self, parameters: Parameters) -> None:
        """Refuse what can be told before the forward model runs."""
        network, name = parameters.network, type(self).__name__
        if not len(network.used):
            reasons = ", ".join(Status(flag).name.lower() for flag in np.unique(network.status)) or "no rows"
            raise InputError(f"{parameters.observing.source}: no observation is usable ({reasons})")
        self._limits(len(network.used))
        if parameters.observing.localisation(network, self._radii) is None or self.perturb:
            return
        if network.observer.whiten.correlated:
            raise InputError(
                f"{name} with a radius needs perturb=True for the correlated errors in 'error_covariance'"
            )
        if parameters.space.unreachable():
            raise InputError(f"{name} with a radius needs perturb=True for variables that have no position")

    def _limits(self, count: int) -> Limits:
        root = math.sqrt(count)
        upper = _by_chance(count) if isinstance(self.beta_upper, str) else self.beta_upper * root
        if self.beta_lower * root >= upper:
            raise self._refuse("beta_lower", f"below beta_upper, here {upper / root:.3g}")
        return Limits(self.beta_lower * root, upper)

    def _status(self, fitting: Fitting, limits: Limits, gamma: float, begun_below: bool) -> NudgingStatus:
        if fitting.current.norm > limits.upper:
            spent = len(fitting.history) > self.iterations
            return NudgingStatus.ITERATION_LIMIT if spent else NudgingStatus.UNREACHABLE
        if begun_below:
            return NudgingStatus.BACKGROUND_WITHIN_BOUND
        return NudgingStatus.WITHIN_BOUNDS if gamma == 1 else NudgingStatus.NUDGED


_ADVICE = {
    NudgingStatus.ITERATION_LIMIT: "allow more iterations, or check the errors",
    NudgingStatus.UNREACHABLE: "no step lowers it: use more members or localisation, widen the prior, "
    "or let the errors cover the model's own",
}


def _by_chance(count: int) -> float:
    return math.sqrt(chdtri(count, prior_conflict.FALSE_ALARM))
