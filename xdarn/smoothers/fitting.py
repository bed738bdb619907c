"""What ES-MDA and IES share: runs of the forward model, the members that survive them, and the misfit.

An "iteration" is one run of the forward model g on the ensemble, and number 0 is the prior's. A smoother
tries a step, which gives an `Iterate`, and then accepts it or tries another. There are n members and p
observations. Residuals are "whitened", that is multiplied by R^-1/2, so that their errors have covariance I.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from xdarn.analysis.randomness import generator
from xdarn.core.fallback import expect_analysis
from xdarn.core.svd import thin_svd
from xdarn.errors import InputError
from xdarn.flags import Status
from xdarn.grids.localisation import Radii
from xdarn.io.atomic import replacing
from xdarn.smoothers.forward import Predictions
from xdarn.smoothers.parameters import Parameters, ParameterState
from xdarn.smoothers.regression import critical_correlations, rounded_unit_rows
from xdarn.smoothers.updates import (
    GlobalIncrements,
    LocalIncrements,
    LocalPerturbedIncrements,
    LocalSquareRootIncrements,
    SmootherStep,
)

#: The smallest factor on R that is considered. It amounts to widening the prior a hundredfold.
SMALLEST_ALPHA = 1e-4
#: A member has failed if it misses an observation by this many times its error, as with a fill value.
_ABSURD_RESIDUAL = 1e30
# A message gives the cause for this many failed members, and lists up to this many in all.
_FAILURES_EXPLAINED = 3
_FAILURES_LISTED = 40


class MemberFailure(NamedTuple):
    """When and why the forward model failed for a member."""

    iteration: int
    cause: str


@dataclass(frozen=True, eq=False)
class Iterate:
    """The parameters at one run of the forward model, and what it predicted from them."""

    iteration: int
    state: ParameterState
    #: The indices of the members that have survived this run and the accepted ones before it.
    alive: np.ndarray
    #: g(x), on (alive member, obs).
    predicted: np.ndarray
    #: R^-1/2 (y - g(x)), on (alive member, used obs).
    residuals: np.ndarray
    #: The other members, by index.
    failures: dict[int, MemberFailure]

    @cached_property
    def mean_residual(self) -> np.ndarray:
        return self.residuals.mean(axis=0)

    @property
    def norm(self) -> float:
        """The residual norm, which is that of the mean residual."""
        return float(np.linalg.norm(self.mean_residual))

    @property
    def rms_member_norm(self) -> float:
        """The root mean square of the members' own norms. For posterior members it is about sqrt(p)."""
        return float(np.linalg.norm(self.residuals)) / math.sqrt(len(self.alive))

    @property
    def Y(self) -> np.ndarray:
        """The whitened anomalies of the predictions over sqrt(n - 1), (p, n). Y Y^T is their covariance."""
        return (self.mean_residual - self.residuals).T / math.sqrt(len(self.alive) - 1)

    @cached_property
    def svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """U, s and V^T of the thin decomposition Y = U diag(s) V^T."""
        return thin_svd(self.Y)

    def residuals_of(self, members: np.ndarray) -> np.ndarray:
        """Return the residuals of some of the members that are alive."""
        return self.residuals[np.isin(self.alive, members)]

    def linear_norm_after(self, alpha: float) -> float:
        """Return the residual norm that a global Kalman update with alpha R would leave, were g linear."""
        U, s, _ = self.svd
        removed = U @ (s * s / (s * s + alpha) * (self.mean_residual @ U))
        return float(np.linalg.norm(self.mean_residual - removed))

    def solve_for_alpha(
        self, misfit_after: Callable[[float], float], target: float, smallest: float
    ) -> float:
        """Return the alpha at which a misfit meets `target`, but not less than `smallest`.

        `misfit_after(alpha)` must grow with alpha, as the step weakens.
        """
        if misfit_after(smallest) >= target:
            return smallest
        _, s, _ = self.svd
        largest = max(1e8 * float(s[0]) ** 2, smallest)  # a step with this alpha does next to nothing
        if misfit_after(largest) <= target:
            return largest

        log_alpha = brentq(
            lambda x: misfit_after(math.exp(x)) - target, math.log(smallest), math.log(largest)
        )
        return math.exp(log_alpha)


def step_length_to(norm: float, before: Iterate, after: Iterate) -> float:
    """Return the fraction t of the step from `before` to `after` at which the residual norm falls to `norm`.

    The mean residual is taken to change linearly, so t is the smaller root of a t^2 + 2 b t + c = 0.
    """
    change = after.mean_residual - before.mean_residual
    a = change @ change
    b = before.mean_residual @ change
    c = before.norm**2 - norm**2
    return float(c / (math.sqrt(max(b * b - a * c, 0.0)) - b))


@dataclass
class IterationRecord:
    """What the diagnostics keep of one run of the forward model."""

    residual_norm: float
    #: The norm of each prior member's own residual, or NaN once it has failed.
    member_residual_norm: np.ndarray
    # Of the step that led to the run; NaN where there is no such thing.
    alpha: float
    step_length: float
    #: Whether the calibration went on from this run.
    accepted: bool = False


class Fitting:
    """One calibration as it proceeds. Making one runs the forward model on the prior.

    All that happens follows from the prior, the seed and the predictions. So the folder `checkpoint` holds
    only the predictions, and a resumed run works through them again without calling the model.
    """

    #: The last iterate that was accepted.
    current: Iterate

    def __init__(
        self,
        parameters: Parameters,
        *,
        max_failed: float,
        seed: int,
        checkpoint: Path | None,
        after_each_run: Callable[[], Any],
    ) -> None:
        self.parameters = parameters
        self._max_failed = max_failed
        self._checkpoint = checkpoint
        self._after_each_run = after_each_run
        self.history: list[IterationRecord] = []
        #: Further diagnostics, which a smoother may add.
        self.scalars: dict[str, float] = {}
        #: Which observations are used, and their errors.
        self.network = parameters.network
        self.observed_values = parameters.observing.table.value

        everyone = np.arange(len(parameters.member_labels))
        predictions = self._predict(parameters.initial_state, everyone)
        # An observation that no member predicts is left out. If none is predicted, the members have failed.
        is_predicted = np.isfinite(predictions.values).any(axis=0)
        if is_predicted[self.network.used].any():
            self.network = self.network.without_rows(~is_predicted, Status.NOT_PREDICTED)

        #: The prior's iterate.
        self.first = self._evaluate(parameters.initial_state, everyone, predictions, earlier_failures={})
        self._record(self.first)
        self.accept(self.first)
        self._seed_perturbations(seed)

    @property
    def iterations_done(self) -> int:
        """How many times the forward model has run since the prior's run, accepted or not."""
        return len(self.history) - 1

    # Running the forward model

    def try_step(
        self,
        step: SmootherStep,
        *,
        from_prior: bool = False,
        alpha: float = math.nan,
        reported_length: float | None = None,
    ) -> Iterate:
        """Apply a step to the current members, or to the prior's, and run the forward model on the result.

        Members that fail are lost only if the result is accepted. `alpha` and `reported_length`, which by
        default is the step's own, only go into the history.
        """
        current = self.current
        start = self.parameters.initial_state if from_prior else current.state
        state = self.parameters.apply_step(start, step)
        predictions = self._predict(state, current.alive)

        trial = self._evaluate(state, current.alive, predictions, earlier_failures=current.failures)
        self._record(
            trial, alpha=alpha, step_length=step.length if reported_length is None else reported_length
        )
        return trial

    def _checkpoint_file(self, iteration: int) -> Path | None:
        return None if self._checkpoint is None else self._checkpoint / f"iteration-{iteration:04d}.npz"

    def _predict(self, state: ParameterState, alive: np.ndarray) -> Predictions:
        """Return the next iteration's predictions: from its checkpoint, or else by running the model."""
        iteration = len(self.history)
        path = self._checkpoint_file(iteration)
        if path is not None and path.exists():
            with np.load(path) as saved:
                return Predictions(saved["values"], dict(json.loads(str(saved["failures"]))))

        predictions = self.parameters.predict(state, alive, iteration)
        if path is not None:
            failures = json.dumps(list(predictions.failures.items()))  # pairs, since JSON's keys must be text
            with replacing(path) as temporary, temporary.open("wb") as file:
                np.savez(file, values=predictions.values, failures=failures)
        return predictions

    def _evaluate(
        self,
        state: ParameterState,
        members: np.ndarray,
        predictions: Predictions,
        earlier_failures: dict[int, MemberFailure],
    ) -> Iterate:
        """Return the iterate for the `predictions` of some `members`, without the members that failed."""
        iteration = len(self.history)
        used = self.network.used
        whiten = self.network.observer.whiten
        residuals = self.observed_values[used] - predictions.values[:, used]

        # A member that raised an error has NaN for its predictions, so this catches it too.
        is_absurd = ~(np.abs(residuals) < _ABSURD_RESIDUAL * whiten.error_std)
        has_failed = is_absurd.any(axis=1)
        failures = dict(earlier_failures)
        for k in np.flatnonzero(has_failed).tolist():
            row = used[is_absurd[k].argmax()]
            cause = predictions.failures.get(k, f"it predicted {predictions.values[k, row]:g} for obs {row}")
            failures[int(members[k])] = MemberFailure(iteration, cause)

        return Iterate(
            iteration=iteration,
            state=state,
            alive=members[~has_failed],
            predicted=predictions.values[~has_failed],
            residuals=whiten(residuals[~has_failed].T).T,
            failures=failures,
        )

    def _record(self, trial: Iterate, *, alpha: float = math.nan, step_length: float = math.nan) -> None:
        member_norms = np.full(len(self.parameters.member_labels), np.nan)
        member_norms[trial.alive] = np.linalg.norm(trial.residuals, axis=1)
        record = IterationRecord(
            residual_norm=trial.norm if len(trial.alive) else math.nan,
            member_residual_norm=member_norms,
            alpha=alpha,
            step_length=step_length,
        )
        self.history.append(record)
        self._after_each_run()

    # Accepting a trial

    def has_enough_members(self, trial: Iterate) -> bool:
        """Return whether at least two members are left, and no more than `max_failed` of them have failed."""
        allowed_failures = self._max_failed * len(self.parameters.member_labels) + 1e-9
        return len(trial.alive) >= 2 and len(trial.failures) <= allowed_failures

    def accept(self, trial: Iterate) -> None:
        """Go on from `trial`. Raises if too many members have failed."""
        if self.has_enough_members(trial):
            self.current = trial
            self.history[trial.iteration].accepted = True
            return

        # The user may mend the fault and resume, and must then redo the runs since the last accepted one.
        first_to_redo = self.current.iteration + 1 if trial.iteration else 0
        for iteration in range(first_to_redo, len(self.history)):
            path = self._checkpoint_file(iteration)
            if path is not None:
                path.unlink(missing_ok=True)

        if len(trial.alive) < 2:
            consequence = "leaves fewer than the 2 that are needed"
        else:
            consequence = f"is more than the share max_failed={self._max_failed:g}"
        raise InputError(
            f"the forward model failed for {len(trial.failures)} of {len(self.parameters.member_labels)} "
            f"members, which {consequence}: {self.describe_failures(trial.failures)}"
        )

    def describe_failures(self, failures: dict[int, MemberFailure]) -> str:
        """Return a list of failed members for a message, in which the first few have their causes."""
        labels = [str(self.parameters.member_labels[index]) for index in failures]
        parts = [
            f"member {label} at iteration {failure.iteration}: {failure.cause}"
            for label, failure in zip(labels[:_FAILURES_EXPLAINED], failures.values(), strict=False)
        ]

        others = ", ".join(labels[_FAILURES_EXPLAINED:_FAILURES_LISTED])
        if len(labels) > _FAILURES_LISTED:
            others += ", ..."
        if others:
            parts.append(f"also {others}")
        return "; ".join(parts)

    # Making a step

    def _seed_perturbations(self, seed: int) -> None:
        """Seed the perturbations so that they do not depend on the order of the observations.

        The prior's predictions enter the seed too, so that calibrating a posterior again draws new numbers.
        They are rounded, so that round-off does not change the draws.
        """
        used = self.network.used
        observed = self.observed_values[used]
        error_std = self.network.observer.whiten.error_std
        scaled_residuals = (observed - self.first.predicted[:, used]) / error_std
        mean = scaled_residuals.mean(axis=0).round(3)
        spread = scaled_residuals.std(axis=0).round(3)

        self._canonical_order = np.lexsort((spread, mean, error_std, observed))
        self.rng = generator(seed, np.concatenate([observed, mean, spread]), np.zeros(0))

    def draw_perturbations(self) -> np.ndarray:
        """Return fresh whitened perturbations of the observations, (alive member, used obs), of mean zero."""
        whiten = self.network.observer.whiten
        noise = whiten.noise(self.rng, len(self.current.alive), self._canonical_order).T
        return noise - noise.mean(axis=0)

    def kalman_increments(
        self, alpha: float, noise: np.ndarray | None, radii: Radii, by_correlation: bool
    ) -> GlobalIncrements | LocalIncrements:
        """Return the Kalman update of the current members, with R inflated by `alpha`.

        `noise` holds the perturbations of the observations. Without it, the update is a square-root one.
        """
        current = self.current
        localisation = self.parameters.observing.localisation(self.network, radii)
        if localisation is None and not by_correlation:
            return _global_increments(current, alpha, noise)

        if noise is not None:
            return self.local_increments(alpha, noise, radii, by_correlation)

        # The size of the work decides whether the compiled kernels are worth loading.
        expect_analysis(
            self.parameters.space.tiling.column_count, len(current.alive), len(current.mean_residual)
        )
        assert localisation is not None
        sqrt_alpha = math.sqrt(alpha)
        return LocalSquareRootIncrements(
            Y=current.Y / sqrt_alpha, innovation=current.mean_residual / sqrt_alpha, localisation=localisation
        )

    def local_increments(
        self, alpha: float, noise: np.ndarray, radii: Radii, by_correlation: bool
    ) -> LocalPerturbedIncrements:
        """Return `kalman_increments` for perturbed observations, localised by radius or by correlation."""
        expect_analysis(self.parameters.space.tiling.column_count, *self.current.residuals.shape)
        localisation = self.parameters.observing.localisation(self.network, radii)
        correlation, factor = self._error_correlation

        def by_observation(whitened: np.ndarray) -> np.ndarray:
            # Whitening mixes correlated observations, and localisation needs each row to be a single one.
            return np.ascontiguousarray(whitened if factor is None else factor @ whitened)

        sqrt_alpha = math.sqrt(alpha)
        Y = by_observation(self.current.Y / sqrt_alpha)
        return LocalPerturbedIncrements(
            Y=Y,
            innovations=by_observation(self.current.residuals.T / sqrt_alpha),
            noise=by_observation(noise.T),
            error_correlation=correlation,
            localisation=localisation,
            by_correlation=by_correlation,
            unit_predictions=rounded_unit_rows(Y),
            critical=critical_correlations(*Y.shape),
        )

    @cached_property
    def _error_correlation(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The correlation matrix of the errors and its Cholesky factor, or None for independent errors."""
        whiten = self.network.observer.whiten
        if self.network.covariance is None or not whiten.correlated:
            return None, None
        covariance = self.network.covariance[np.ix_(self.network.used, self.network.used)]
        correlation = covariance / np.outer(whiten.error_std, whiten.error_std)
        return correlation, np.linalg.cholesky(correlation)


def _global_increments(current: Iterate, alpha: float, noise: np.ndarray | None) -> GlobalIncrements:
    """Return the Kalman update without localisation, as weights on the members' anomalies.

    With Y = U diag(s) V^T, a row d of whitened innovations gives a member the weights::

        d U diag(s / (s^2 + alpha)) V^T / sqrt(n - 1)

    The square-root update gives every member those of the mean innovation, and shrinks the anomalies by
    adding V diag(sqrt(alpha / (s^2 + alpha)) - 1) V^T.
    """
    U, s, Vt = current.svd
    sqrt_alpha = math.sqrt(alpha)
    gain = s / (s * s + alpha) / math.sqrt(len(current.alive) - 1)
    if noise is not None:
        innovations = current.residuals + sqrt_alpha * noise
        return GlobalIncrements(left=innovations @ U * gain, right=Vt)

    mean_shift = current.mean_residual @ U * gain
    shrinkage = Vt.T * (sqrt_alpha / np.hypot(s, sqrt_alpha) - 1)
    return GlobalIncrements(left=mean_shift + shrinkage, right=Vt)
