"""The base class of smoothers: their settings, and everything that happens around their iterations.

The "residual norm" is the norm of R^-1/2 (y - the mean of the members' predictions). With p observations,
noise alone makes it about sqrt(p). As in residual nudging, a smoother may keep it between two bounds.
"""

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

from xdarn.analysis.result import Analysis, result_paths
from xdarn.errors import InputError, warn
from xdarn.filters.base import source_paths
from xdarn.flags import NudgingStatus, Status
from xdarn.grids.localisation import Radii, Radius
from xdarn.io.ensemble import EnsembleLike, open_prior
from xdarn.io.observations import ObservationsLike, open_observations
from xdarn.models.external import ExternalModel
from xdarn.operators.base import OperatorLike
from xdarn.settings import Settings, describe, kinds, setting, settings
from xdarn.settings.dependencies import noting_self_changes
from xdarn.settings.folder import Folder
from xdarn.settings.transforms import TRANSFORMS
from xdarn.smoothers.diagnostics import calibration_diagnostics
from xdarn.smoothers.fitting import Fitting
from xdarn.smoothers.parameters import Parameters
from xdarn.smoothers.prior_conflict import FALSE_ALARM_RATE, PriorConflict
from xdarn.state.transforms import Transforms

#: What to suggest when the residual norm ends above its bound, by the reason.
_ADVICE = {
    NudgingStatus.ITERATION_LIMIT: "allow more iterations, or check the errors",
    NudgingStatus.UNREACHABLE: "no step lowers it: use more members or localisation, widen the prior, "
    "or let the errors cover the model's own",
}


class NormBounds(NamedTuple):
    """The bounds on the residual norm."""

    lower: float
    upper: float

    def shortened_target(self, start: float) -> float:
        """Return the norm to aim for, when a full step from the norm `start` would end below the bounds."""
        return (self.lower + min(self.upper, start)) / 2


def _largest_norm_of_noise(observation_count: int) -> float:
    """Return the norm that noise alone exceeds at the false alarm rate. Its square is chi-squared."""
    return math.sqrt(chdtri(observation_count, FALSE_ALARM_RATE))


@settings
class Smoother(Settings):
    """The settings that all smoothers share. They are immutable, and `assimilate` does the work.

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
    iterations: int = setting(kinds.whole_number(1), default=20)
    beta_upper: float | str = setting(kinds.number(above=0) | kinds.choice("auto"), default="auto")
    beta_lower: float = setting(kinds.number(least=0), default=0.0)
    max_failed: float = setting(kinds.number(least=0, most=1), default=0.3)
    variables: Sequence[str] | None = setting(kinds.NAMES, default=None)
    seed: int = setting(kinds.whole_number(0), default=0)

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
        """Whether the iterations try to end with the residual norm between its bounds."""
        return True

    @property
    def _advice_on_poor_fit(self) -> str:
        """What to suggest if a smoother that promises no bound misses the observations grossly."""
        return 'try more steps, or steps="auto"'

    def _fit(self, fitting: Fitting, bounds: NormBounds) -> float:
        """Carry out the iterations, and return gamma: the factor on R that all the steps together amount to.

        It is 1 if the observations were given exactly their weight.
        """
        raise NotImplementedError("use ESMDA, IES or ParticleBatchSmoother")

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
        if batch is not None and not kinds.whole_number(1).accepts(batch):
            raise InputError(f"batch must be a whole number of members, at least 1, not {batch!r}")
        prior = open_prior(ensemble)
        observed = open_observations(observations)
        inputs = {"ensemble": source_paths(prior), "observations": source_paths(observed)}
        attrs = {"xdarn_seed": str(self.seed), "xdarn_inputs": json.dumps(inputs)}

        if output is None:
            attrs["xdarn_settings"] = json.dumps(describe(self))
            return self._calibrate(prior, observed, operator, batch=batch, folder=None, attrs=attrs)

        # A folder is resumed or read only by a call that has the same description.
        call = {"smoother": self, "ensemble": prior, "observations": observed, "operator": operator}
        description = json.dumps(describe(call))
        attrs["xdarn_settings"] = description
        folder = Folder(output)
        result_names = [path.name for path in result_paths(output)]
        if not overwrite and folder.is_finished(result_names[-1], description):
            return Analysis.open(output)

        input_paths = [*inputs["ensemble"], *inputs["observations"]]
        with folder.claim(result_names, description, overwrite, input_paths), noting_self_changes(operator):
            analysis = self._calibrate(prior, observed, operator, batch=batch, folder=folder, attrs=attrs)
            scratch = folder.scratch()
            analysis.to_netcdf(scratch)
            folder.publish(scratch, result_names)

        # A lazy ensemble is read back from its file, so that using it does not compute it again.
        if any(variable.chunks for variable in analysis.ensemble.variables.values()):
            return Analysis(Analysis.open(output).ensemble, analysis.diagnostics, analysis.update)
        return analysis

    def _calibrate(
        self,
        prior: xr.Dataset,
        observed: xr.Dataset,
        operator: Any,
        *,
        batch: int | None,
        folder: Folder | None,
        attrs: dict[str, str],
    ) -> Analysis:
        """Run the calibration, warn of any trouble, and return the result. `attrs` go on its diagnostics."""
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
        for message in parameters.warnings:
            warn(message)

        with tqdm(desc=type(self).__name__, unit=" runs", delay=2.0, leave=False, disable=None) as bar:
            fitting = Fitting(  # this runs the forward model on the prior
                parameters,
                max_failed=self.max_failed,
                seed=self.seed,
                checkpoint=folder.checkpoint if folder else None,
                after_each_run=bar.update,
            )
            observation_count = len(fitting.network.used)
            bounds = self._bounds(observation_count)

            conflict = PriorConflict.of(fitting)
            conflict_warning = conflict.warning(max(bounds.upper, _largest_norm_of_noise(observation_count)))
            if conflict_warning:
                warn(f"{parameters.observing.source}: {conflict_warning}")

            # A lower bound that the prior already passes cannot be kept.
            prior_is_below = fitting.first.norm < bounds.lower
            if prior_is_below:
                bounds = bounds._replace(lower=0.0)
            gamma = self._fit(fitting, bounds)

        last = fitting.current
        if last.failures:
            warn(
                f"{len(last.failures)} of {len(parameters.member_labels)} members failed and were dropped: "
                + fitting.describe_failures(last.failures)
            )

        scalars: dict[str, Any] = {"residual_bound_lower": bounds.lower, "residual_bound_upper": bounds.upper}
        scalars.update(fitting.scalars)
        advice = None
        if self._bounds_its_residual:
            status = self._status(fitting, bounds, gamma, prior_is_below=prior_is_below)
            scalars.update(nudging_status=int(status), gamma=gamma, regions=1, regions_nudged=int(gamma != 1))
            advice = _ADVICE.get(status)
        elif conflict.smallest_norm <= bounds.upper < last.norm / 2:
            # No bound was promised, so only a gross miss of data that the prior could fit is reported.
            advice = self._advice_on_poor_fit
        if advice and not conflict_warning:
            warn(
                f"{parameters.observing.source}: the residual norm ends at {last.norm:.4g}, outside its "
                f"bounds {bounds.lower:.4g} to {bounds.upper:.4g}; {advice}"
            )

        diagnostics = calibration_diagnostics(fitting, scalars, conflict).assign_attrs(attrs)
        update = None if last.failures else parameters.reusable_update(last.state)
        return Analysis(parameters.ensemble(last.state, last.alive), diagnostics, update)

    def _check(self, parameters: Parameters) -> None:
        """Raise the errors that can be known before the forward model has run."""
        network = parameters.network
        if not len(network.used):
            reasons = ", ".join(Status(flag).name.lower() for flag in np.unique(network.status)) or "no rows"
            raise InputError(f"{parameters.observing.source}: no observation is usable ({reasons})")
        self._bounds(len(network.used))  # raises if they cross

        # The local square-root update is the LETKF's, which can do less than the perturbed one.
        is_local = parameters.observing.localisation(network, self._radii) is not None
        if is_local and not self.perturb:
            needs_perturb = f"{type(self).__name__} with a radius needs perturb=True"
            if network.observer.whiten.correlated:
                raise InputError(f"{needs_perturb} for the correlated errors in 'error_covariance'")
            if parameters.space.unplaced_warnings():
                raise InputError(f"{needs_perturb} for variables that have no position")

    def _bounds(self, observation_count: int) -> NormBounds:
        """Return the bounds on the residual norm that `beta_lower` and `beta_upper` stand for."""
        root = math.sqrt(observation_count)
        lower = self.beta_lower * root
        if isinstance(self.beta_upper, str):
            upper = _largest_norm_of_noise(observation_count)
        else:
            upper = self.beta_upper * root

        if lower >= upper:
            raise self._refuse("beta_lower", f"below beta_upper, here {upper / root:.3g}")
        return NormBounds(lower=lower, upper=upper)

    def _status(
        self, fitting: Fitting, bounds: NormBounds, gamma: float, *, prior_is_below: bool
    ) -> NudgingStatus:
        """Return how the calibration ended, in the terms of residual nudging."""
        if fitting.current.norm > bounds.upper:
            if fitting.iterations_done >= self.iterations:
                return NudgingStatus.ITERATION_LIMIT
            return NudgingStatus.UNREACHABLE
        if prior_is_below:
            return NudgingStatus.BACKGROUND_WITHIN_BOUND
        return NudgingStatus.WITHIN_BOUNDS if gamma == 1 else NudgingStatus.NUDGED
