"""The iterative ensemble smoother (IES).

`IES._fit` controls the length of the steps and decides when to stop. The steps themselves come from a
`_SubspaceSearch`, or under localisation from a `_LocalSearch`. The "residual norm" is as in `base`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from xdarn.analysis.departures import columns_at
from xdarn.core.points import Points
from xdarn.core.svd import thin_svd
from xdarn.errors import warn
from xdarn.grids.localisation import Radii
from xdarn.settings import settings
from xdarn.smoothers.base import NormBounds, Smoother
from xdarn.smoothers.fitting import Fitting, Iterate, step_length_to
from xdarn.smoothers.updates import GlobalIncrements, SmootherStep

#: The search ends when a step has been cut to less than this fraction of its full length.
_SHORTEST_STEP = 1 / 32
#: It has stalled when a full step would lower the cost by less than this fraction.
_SMALLEST_PROGRESS = 1e-3
# It has converged when the next step is smaller than this, in posterior standard deviations: if the members'
# residuals are within the upper bound, and if they are not.
_CONVERGED_WITHIN_BOUND = 0.5
_CONVERGED_OUTSIDE_BOUND = 0.01
#: A posterior spread of more than this times the prior's draws a warning.
_SUSPECT_WIDENING = 2.0


@settings
class IES(Smoother):
    """The iterative ensemble smoother: Gauss-Newton in the ensemble's subspace, with step control.

    Each member minimises its own cost, with w its place in the subspace of the prior's anomalies, scaled so
    that the prior's covariance is I, and G the regression of the current predictions g on w::

        J = |w - w_prior|^2 + |R^-1/2 (y + e - g)|^2,    e ~ N(0, R), drawn once
        w <- w + length (w_prior + G^T (G G^T + R)^-1 (y + e - g + G (w - w_prior)) - w)

    Raanes, Stordal and Evensen (2019), doi:10.5194/npg-26-325-2019. For a linear model the first step gives
    the Kalman posterior. The rest is ours. The covariance of what the regression leaves over is added to R in
    the first steps. A step that raises the cost is tried again at half the length, and without that. The
    stop, after residual nudging, comes once the members' residuals are within `beta_upper` and another step
    would move them by less than half their spread.

    Localised members leave the subspace, so the prior enters their cost through the predictions. The local
    Kalman update of the prior's predictions gives each member a target t, which balances prior and
    observations. The first step is that update of the parameters, and later ones lower::

        J = |R^-1/2 (t - g)|^2

    For a linear model the first step meets the targets, and is the last.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> prior = xr.Dataset({"ice": ("member", np.random.default_rng(0).uniform(size=100))})
    >>> observations = xr.Dataset({"value": ("obs", [0.81]), "error_std": 0.01})
    >>> smoother = xdarn.IES(transforms={"ice": (0, 1)})
    >>> analysis = smoother.assimilate(prior, observations, lambda x: x.ice.values[:, None] ** 2)
    >>> round(analysis.ensemble.ice.mean().item(), 2)
    0.9
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._radii.given and not self.perturb:
            raise self._refuse("perturb", "True along with a radius")

    def _fit(self, fitting: Fitting, bounds: NormBounds) -> float:
        search: _LocalSearch | _SubspaceSearch
        is_local = fitting.parameters.observing.localisation(fitting.network, self._radii) is not None
        if is_local or self.by_correlation:
            search = _LocalSearch(fitting, self._radii, self.by_correlation)
        else:
            search = _SubspaceSearch(fitting, self.perturb)

        length = 1.0
        failed_trial = None  # the latest trial, if it lost too many members
        while fitting.iterations_done < self.iterations and length >= _SHORTEST_STEP:
            current = fitting.current
            has_left_prior = current.iteration > 0
            trial = search.try_step(length)

            if not fitting.has_enough_members(trial):  # a shorter step may keep them where the model runs
                failed_trial = trial
                length /= 2
                continue
            failed_trial = None
            cost_before, cost_after = search.costs(trial)

            # A trial that fits too closely is shortened, unless the fit is good already.
            if trial.norm < bounds.lower:
                if has_left_prior and current.norm <= bounds.upper:
                    break
                target = bounds.shortened_target(current.norm)
                length *= max(step_length_to(target, current, trial), _SHORTEST_STEP)
                continue
            # A rise in the cost shows that the step was too long, not that the minimum has been reached.
            if cost_after > cost_before * (1 + 1e-12):
                search.note_refusal()
                length /= 2
                continue

            fitting.accept(trial)
            next_step_size = search.prepare_next_step()

            members_fit = trial.rms_member_norm <= bounds.upper
            has_converged = next_step_size < (
                _CONVERGED_WITHIN_BOUND if members_fit else _CONVERGED_OUTSIDE_BOUND
            )
            has_stalled = cost_before - cost_after < _SMALLEST_PROGRESS * cost_after * length
            shortened_into_bounds = bounds.lower > 0 and length < 1 and trial.norm <= bounds.upper
            if has_converged or has_stalled or shortened_into_bounds:
                break
            length = min(2 * length, 1.0)

        if failed_trial is not None:
            fitting.accept(failed_trial)  # raises the error that names the failed members

        widening = fitting.parameters.largest_widening(fitting.current.state, fitting.current.alive)
        if widening > _SUSPECT_WIDENING:
            warn(
                f"{fitting.parameters.observing.source}: IES left a parameter with {widening:.3g} times its "
                "prior's spread; use more members, or let the errors cover the model's own"
            )
        return 1.0


class _SubspaceSearch:
    """Gauss-Newton steps for the members as points w in the subspace of the prior's anomalies.

    The subspace has k directions, scaled so that the prior's covariance is I. Arrays have a row for each
    member that was alive at the start. Predictions are in units of the observation error, so R is I too.
    """

    def __init__(self, fitting: Fitting, perturb: bool) -> None:
        self._fitting = fitting
        self._members = fitting.current.alive
        self._sqrt_n_minus_1 = math.sqrt(len(self._members) - 1)
        self._basis = fitting.parameters.subspace_basis(self._members)  # (member, k)

        # The points of the prior, of the current iterate and of the latest trial, each on (member, k).
        self._w_prior = self._sqrt_n_minus_1 * self._basis
        self._w = self._w_prior
        self._w_trial = self._w_prior

        self._noise = fitting.draw_perturbations() if perturb else None
        # The regression of the predictions on w, (k, obs): the transpose of G.
        self._slopes = np.zeros((self._basis.shape[1], len(fitting.network.used)))
        self._full_step = np.zeros(self._w_prior.shape)
        self._is_cautious = True  # whether what the regression leaves unexplained counts as error
        self.prepare_next_step()

    def _rows_of(self, iterate: Iterate) -> np.ndarray:
        """Return the rows of this search's arrays that belong to the members alive in `iterate`."""
        return np.searchsorted(self._members, iterate.alive)

    def prepare_next_step(self) -> float:
        """Go on from the trial that was just accepted, and work out the next full step.

        Returns that step's size, in posterior standard deviations.
        """
        self._w = self._w_trial
        return self._work_out_step()

    def note_refusal(self) -> None:
        """After a step that raised the cost, turn to plain Gauss-Newton steps.

        Cautious steps lead to the minimum of another cost, with larger errors, and so stop short of this
        one's.
        """
        if self._is_cautious and self._fitting.current.iteration > 0:
            self._is_cautious = False
            self._work_out_step()

    def _work_out_step(self) -> float:
        current = self._fitting.current
        rows = self._rows_of(current)
        w = self._w[rows]
        w_prior = self._w_prior[rows]

        unexplained = self._update_slopes(w, current)
        V, s, gain = _gain_factors(self._slopes, unexplained if self._is_cautious else 0 * unexplained)

        if self._noise is None:
            # The mean takes the Kalman update, and the prior's anomalies are shrunk by (I + G^T G)^-1/2.
            innovation = current.mean_residual + w.mean(axis=0) @ self._slopes
            shrinkage = w_prior @ V * ((1 + s * s) ** -0.5 - 1)
            target = w_prior + (innovation @ gain + shrinkage) @ V.T
        else:
            # Each member's innovation is that of its prior, under the model linearised where it is now.
            innovations = current.residuals + self._noise[rows] + (w - w_prior) @ self._slopes
            target = w_prior + innovations @ gain @ V.T

        self._full_step = np.zeros(self._w_prior.shape)
        self._full_step[rows] = target - w

        # Its squared length under the posterior's precision I + G^T G, by member and by degree of freedom.
        squared_length = np.sum(self._full_step**2) + np.sum((self._full_step @ self._slopes) ** 2)
        degrees_of_freedom = max(np.sum(s * s / (1 + s * s)), 1.0)
        return math.sqrt(squared_length / len(rows) / degrees_of_freedom)

    def _update_slopes(self, w: np.ndarray, current: Iterate) -> np.ndarray:
        """Regress the current predictions on `w`, and return what that leaves unexplained.

        The result is on (member, obs), and is divided by sqrt(n - 1).
        """
        w_anomalies = w - w.mean(axis=0)
        predicted_anomalies = current.mean_residual - current.residuals

        # Fitting a correction keeps the old slopes along any directions that left with failed members.
        misfit = predicted_anomalies - w_anomalies @ self._slopes
        self._slopes += np.linalg.lstsq(w_anomalies, misfit, rcond=1e-10)[0]
        return (predicted_anomalies - w_anomalies @ self._slopes) / math.sqrt(len(w) - 1)

    def try_step(self, length: float) -> Iterate:
        """Run the forward model this fraction of the way along the full step."""
        self._w_trial = self._w + length * self._full_step
        from_prior = (self._w_trial - self._w_prior) / self._sqrt_n_minus_1
        step = SmootherStep(GlobalIncrements(left=from_prior, right=self._basis.T), self._members)
        return self._fitting.try_step(step, from_prior=True, reported_length=length)

    def costs(self, trial: Iterate) -> tuple[float, float]:
        """Return the cost before and after the latest trial, summed over the members that survived it."""
        rows = self._rows_of(trial)
        before = self._cost(self._w[rows], self._fitting.current.residuals_of(trial.alive), rows)
        after = self._cost(self._w_trial[rows], trial.residuals, rows)
        return before, after

    def _cost(self, w: np.ndarray, residuals: np.ndarray, rows: np.ndarray) -> float:
        """Return the cost of the members in `rows`, at the points `w` and with these residuals."""
        if self._noise is not None:
            return float(
                np.sum((w - self._w_prior[rows]) ** 2) + np.sum((residuals + self._noise[rows]) ** 2)
            )

        # Without perturbations it is the free energy, which the posterior's mean and covariance minimise. The
        # logarithms are the entropy, without which the members would all collapse on to the mode.
        n = len(rows)
        spreads = thin_svd(w - w.mean(axis=0))[1][: n - 1] / self._sqrt_n_minus_1
        return float(np.sum(w**2) + np.sum(residuals**2) - 2 * (n - 1) * np.log(spreads).sum())


def _gain_factors(slopes: np.ndarray, unexplained: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return V, s and F such that the Kalman increment of w is `innovation @ F @ V.T`.

    What the regression leaves `unexplained`, E (member, obs), counts as observation error, so that a poor
    linearisation is trusted less. With C = I + E^T E, and the SVD `slopes` C^-1/2 = V diag(s) U^T::

        F = C^-1/2 U diag(s / (1 + s^2))
    """
    _, e, error_directions = thin_svd(unexplained)

    def whitened(rows: np.ndarray) -> np.ndarray:
        """Return `rows @ C^-1/2`."""
        return rows + rows @ error_directions.T * ((1 + e * e) ** -0.5 - 1) @ error_directions

    V, s, Ut = thin_svd(whitened(slopes))
    return V, s, whitened(Ut).T * (s / (1 + s * s))


class _LocalSearch:
    """Local Kalman updates that bring each member's predictions to its targets.

    It has the same methods as `_SubspaceSearch`. Targets are kept as residuals, R^-1/2 (y - t).
    """

    def __init__(self, fitting: Fitting, radii: Radii, by_correlation: bool) -> None:
        self._fitting = fitting
        self._radii = radii
        self._by_correlation = by_correlation
        prior = fitting.current
        self._members = prior.alive
        self._increments = fitting.local_increments(1.0, fitting.draw_perturbations(), radii, by_correlation)

        # The predictions are updated as if they were parameters, each at its observation's position.
        network = fitting.network
        localisation = fitting.parameters.observing.localisation(network, radii)
        nowhere = Points(xyz=np.full((len(network.used), 1), np.nan), period=np.zeros(1))
        places = nowhere if localisation is None else localisation.sources
        change = self._increments(columns_at(places), prior.predicted[:, None, network.used])[:, 0]
        self._targets = prior.residuals - network.observer.whiten(change.T).T

    def _targets_of(self, iterate: Iterate) -> np.ndarray:
        return self._targets[np.searchsorted(self._members, iterate.alive)]

    def prepare_next_step(self) -> float:
        """Work out the next full step. Returns how far off the targets are, in standard deviations."""
        current = self._fitting.current
        targets = self._targets_of(current)
        misses = current.residuals - targets
        # The innovations become the misses, and are not perturbed again.
        step = self._fitting.local_increments(1.0, -targets, self._radii, self._by_correlation)
        self._increments = replace(step, innovations=step.innovations + step.noise, noise=0 * step.noise)
        return math.sqrt(np.mean(misses**2) / max(targets.var(axis=0).mean(), 1e-300))

    def note_refusal(self) -> None:
        """Do nothing: the same step is tried again, but shorter."""

    def try_step(self, length: float) -> Iterate:
        return self._fitting.try_step(
            SmootherStep(self._increments, self._fitting.current.alive, length=length)
        )

    def costs(self, trial: Iterate) -> tuple[float, float]:
        targets = self._targets_of(trial)
        before = self._fitting.current.residuals_of(trial.alive)
        return float(np.sum((before - targets) ** 2)), float(np.sum((trial.residuals - targets) ** 2))
