"""The iterative ensemble smoother."""

from __future__ import annotations

import math

import numpy as np

from xdarn.settings import settings
from xdarn.smoothers.base import Limits, Smoother
from xdarn.smoothers.fitting import Fitting, Iterate, share_to
from xdarn.smoothers.updates import Combination, Move

_SHORTEST = 1 / 32
# A fall of the cost by less than this share is no progress.
_STALLED = 1e-3


@settings
class IES(Smoother):
    """The iterative ensemble smoother: Gauss-Newton in the ensemble's subspace, with step control.

    Each member minimises its own cost, with w its place in the subspace of the prior's anomalies, scaled so
    that the prior's covariance is I, and G the regression of the current predictions g on w::

        J = |w - w_prior|^2 + |R^-1/2 (y + e - g)|^2,    e ~ N(0, R), drawn once
        w <- w + length (w_prior + G^T (G G^T + R)^-1 (y + e - g + G (w - w_prior)) - w)

    Raanes, Stordal and Evensen (2019), doi:10.5194/npg-26-325-2019. For a linear model the first step gives
    the Kalman posterior. The rest is ours. The covariance of what the regression leaves over is added to R in
    the step, and a step that raises the cost is tried again at half the length. The stop, after residual
    nudging, comes once the members' residuals are within `beta_upper` and another step would move them by
    less than half their spread.

    Localised members leave the subspace. Each step is then the local Kalman update of the current members,
    as in the approximate form of Chen and Oliver (2013), doi:10.1007/s10596-013-9351-5, and the first to
    meet the bound is the last.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> prior = xr.Dataset({"ice": ("member", np.random.default_rng(0).uniform(size=100))})
    >>> seen = xr.Dataset({"value": ("obs", [0.81]), "error_std": 0.01})
    >>> smoother = xdarn.IES(transforms={"ice": (0, 1)})
    >>> analysis = smoother.assimilate(prior, seen, lambda x: x.ice.values[:, None] ** 2)
    >>> round(analysis.ensemble.ice.mean().item(), 2)
    0.9
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._radii.given and not self.perturb:
            raise self._refuse("perturb", "True along with a radius")

    def _fit(self, fitting: Fitting, limits: Limits) -> float:
        local = self._radii.given or self.by_correlation
        search = _Local(fitting, self) if local else _Subspace(fitting, self.perturb)
        length, crowded = 1.0, None
        while len(fitting.history) <= self.iterations and length >= _SHORTEST:
            now, trial = fitting.current, search.attempt(length)
            if not fitting.tolerates(trial):  # a shorter step may keep more members where the model runs
                length, crowded = length / 2, trial
                continue
            crowded = None
            before, after = search.costs(trial)
            if trial.norm < limits.lower:
                if now.number and now.norm <= limits.upper:
                    break
                length *= max(share_to(now, trial, limits.landing(now.norm)), _SHORTEST)
                continue
            if after > before * (1 + 1e-12):
                if now.number and now.member_norm <= limits.upper:
                    break
                length /= 2
                continue
            fitting.accept(trial)
            remaining = search.advance()
            if limits.lower and trial.norm <= limits.upper and length < 1:
                break
            if (
                remaining < (0.5 if trial.member_norm <= limits.upper else 0.01)
                or before - after < _STALLED * after * length
            ):
                break
            length = min(2 * length, 1.0)
        if crowded is not None:
            fitting.accept(crowded)
        return 1.0


class _Subspace:
    """The members as points w in the prior's subspace, where the prior's covariance is I."""

    def __init__(self, fitting: Fitting, perturb: bool) -> None:
        self._fitting, self._members = fitting, fitting.current.alive
        self._basis = fitting.parameters.directions(self._members)
        self._root = math.sqrt(len(self._members) - 1)
        self._prior = self._points = self._tried = self._root * self._basis
        self._noise = fitting.noise() if perturb else None
        self._slopes = np.zeros((self._basis.shape[1], len(fitting.network.used)))  # G^T R^-T/2
        self.advance()

    def advance(self) -> float:
        """Go on from the accepted trial. Returns the next step's size, in posterior standard deviations."""
        now, self._points = self._fitting.current, self._tried
        rows = np.searchsorted(self._members, now.alive)
        w, prior = self._points[rows], self._prior[rows]
        spread = w - w.mean(axis=0)
        # As a correction, so that slopes are kept along directions that left with failed members.
        self._slopes += np.linalg.lstsq(
            spread, now.mean - now.residuals - spread @ self._slopes, rcond=1e-10
        )[0]
        # What the regression leaves over counts as error, so a poor linearisation is trusted less.
        left_over = (now.mean - now.residuals - spread @ self._slopes) / math.sqrt(len(rows) - 1)
        _, excess, Ut = np.linalg.svd(left_over, full_matrices=False)

        def whitened(values: np.ndarray) -> np.ndarray:
            return values + values @ Ut.T * ((1 + excess * excess) ** -0.5 - 1) @ Ut

        V, s, directions = np.linalg.svd(whitened(self._slopes), full_matrices=False)
        gain = whitened(directions).T * (s / (1 + s * s))
        if self._noise is None:
            mean = (now.mean + w.mean(axis=0) @ self._slopes) @ gain
            target = prior + (mean + prior @ V * ((1 + s * s) ** -0.5 - 1)) @ V.T
        else:
            target = prior + (now.residuals + self._noise[rows] + (w - prior) @ self._slopes) @ gain @ V.T
        self._step = np.zeros(self._prior.shape)
        self._step[rows] = target - w
        size = np.sum(self._step**2) + np.sum((self._step @ self._slopes) ** 2)
        return math.sqrt(size / len(rows) / max(np.sum(s * s / (1 + s * s)), 1.0))

    def attempt(self, length: float) -> Iterate:
        self._tried = self._points + length * self._step
        move = Move(Combination((self._tried - self._prior) / self._root, self._basis.T), self._members)
        return self._fitting.run(move, of_prior=True, step_length=length)

    def costs(self, trial: Iterate) -> tuple[float, float]:
        """Before and after the last attempt, of the members that survived it."""
        now, rows = self._fitting.current, np.searchsorted(self._members, trial.alive)

        def cost(points: np.ndarray, residuals: np.ndarray) -> float:
            if self._noise is None:  # the free energy, which the posterior's mean and covariance minimise
                w = points[rows]
                widths = np.linalg.svd(w - w.mean(axis=0), compute_uv=False)[: len(rows) - 1] / self._root
                return float(np.sum(w**2) + np.sum(residuals**2) - 2 * (len(rows) - 1) * np.log(widths).sum())
            return float(
                np.sum((points - self._prior)[rows] ** 2) + np.sum((residuals + self._noise[rows]) ** 2)
            )

        return cost(self._points, now.residuals[np.isin(now.alive, trial.alive)]), cost(
            self._tried, trial.residuals
        )


class _Local:
    """Local Kalman updates, one after another, towards the same perturbed observations."""

    def __init__(self, fitting: Fitting, smoother: IES) -> None:
        self._fitting, self._smoother = fitting, smoother
        self._members, self._noise = fitting.current.alive, fitting.noise()

    def _noise_of(self, iterate: Iterate) -> np.ndarray:
        return self._noise[np.searchsorted(self._members, iterate.alive)]

    def advance(self) -> float:
        return 0.1  # nothing but the bound, or a stall, ends the search

    def attempt(self, length: float) -> Iterate:
        fitting, now = self._fitting, self._fitting.current
        increments = fitting.increments(
            1.0, self._noise_of(now), self._smoother._radii, self._smoother.by_correlation
        )
        return fitting.run(Move(increments, now.alive, length))

    def costs(self, trial: Iterate) -> tuple[float, float]:
        now, noise = self._fitting.current, self._noise_of(trial)
        before = now.residuals[np.isin(now.alive, trial.alive)]
        return float(np.sum((before + noise) ** 2)), float(np.sum((trial.residuals + noise) ** 2))
