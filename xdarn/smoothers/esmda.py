"""The ensemble smoother with multiple data assimilation (ES-MDA).

Each step assimilates the observations with their error covariance R inflated by a factor alpha. The "weight"
of a step is 1 / alpha, and the observations have been counted exactly once when the weights sum to 1. The
"residual norm" is as in `base`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xdarn.settings import is_number, kinds, setting, settings
from xdarn.smoothers.base import NormBounds, Smoother
from xdarn.smoothers.fitting import SMALLEST_ALPHA, Fitting, Iterate, step_length_to
from xdarn.smoothers.updates import SmootherStep

#: A step that moves the mean alone aims this fraction of the way from the upper bound to the lower.
_NUDGING_MARGIN = 0.02
#: Such steps are given up once they have been halved to this length or less.
_SHORTEST_NUDGE = 0.1


def _are_inflations(alphas: Any) -> bool:
    """Return whether a setting is a list of positive numbers whose inverses sum to about 1."""
    if not isinstance(alphas, Sequence | np.ndarray):
        return False
    if not all(is_number(alpha) and 0 < alpha < math.inf for alpha in alphas):
        return False
    return abs(sum(1 / alpha for alpha in alphas) - 1) < 0.01


def _parse_steps(text: str) -> Any:
    """Return the value of the flag --steps, such as "4", "auto" or "3,1.5"."""
    if "," in text:
        return [kinds.number_or_word(part) for part in text.split(",")]
    return kinds.number_or_word(text)


_INFLATIONS = kinds.Kind(
    "a list of inflations whose inverses sum to 1",
    _are_inflations,
    "ALPHA,...",
    tidy=lambda alphas: tuple(map(float, alphas)),
)
_MOST_STEPS = 100_000
_STEPS = replace(kinds.whole_number(1, _MOST_STEPS) | kinds.choice("auto") | _INFLATIONS, parse=_parse_steps)


@settings
class ESMDA(Smoother):
    """The ensemble smoother with multiple data assimilation: the same data several times, with R inflated.

    With g the forward model, and C the ensemble's covariances, each step makes for each member::

        x <- x + C_xg (C_gg + alpha R)^-1 (y + sqrt(alpha) e - g(x)),    e ~ N(0, R), drawn afresh

    The 1 / alpha sum to 1, which for a linear model gives the Kalman posterior. Emerick and Reynolds (2013),
    doi:10.1016/j.cageo.2012.03.011. The rule of ``steps="auto"`` is ours, after residual nudging.

    Parameters
    ----------
    steps : int, list of float or "auto"
        The number of equal steps, or each step's alpha, or "auto". Under "auto" a step should at most halve
        the members' misfit, and keep a third of their spread in every direction, until the 1 / alpha sum to
        1. It ends sooner rather than fall below `beta_lower`; and if it ends above `beta_upper`, further
        steps move the mean alone to that bound.

    Examples
    --------
    >>> import xarray as xr, xdarn
    >>> prior = xr.Dataset({"k": ("member", np.random.default_rng(0).lognormal(size=200))})
    >>> t = xr.DataArray([0.5, 1.0, 2.0], dims="obs")
    >>> observations = xr.Dataset({"value": np.exp(-0.7 * t), "error_std": 0.01})
    >>> smoother = xdarn.ESMDA(steps="auto", transforms={"k": "log"})
    >>> analysis = smoother.assimilate(prior, observations, lambda x: np.exp(-x.k * t))
    >>> round(analysis.ensemble.k.mean().item(), 1)
    0.7
    """

    steps: int | Sequence[float] | str = setting(_STEPS, default=4)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("beta_lower", "beta_upper", "iterations"):
            is_default = getattr(self, name) == getattr(Smoother, name)
            if self.steps != "auto" and not is_default:
                raise self._refuse("steps", f'"auto" for {name} to apply')

    @property
    def _bounds_its_residual(self) -> bool:
        return self.steps == "auto"

    def _fit(self, fitting: Fitting, bounds: NormBounds) -> float:
        if isinstance(self.steps, str):
            weight = self._take_adaptive_steps(fitting, bounds)
            weight += self._nudge_mean(fitting, bounds)
            return 1 / weight if weight else math.inf

        relative_alphas = np.array(self.steps) if isinstance(self.steps, Sequence) else np.ones(self.steps)
        for alpha in relative_alphas * np.sum(1 / relative_alphas):  # so the weights sum to exactly 1
            trial = fitting.try_step(self._kalman_step(fitting, alpha), alpha=alpha)
            fitting.accept(trial)
        return 1.0

    def _kalman_step(self, fitting: Fitting, alpha: float, *, mean_only: bool = False) -> SmootherStep:
        """Return the Kalman update of the current members with alpha R, with fresh perturbations if any."""
        noise = fitting.draw_perturbations() if self.perturb else None
        increments = fitting.kalman_increments(alpha, noise, self._radii, self.by_correlation)
        return SmootherStep(increments, fitting.current.alive, mean_only=mean_only)

    def _take_adaptive_steps(self, fitting: Fitting, bounds: NormBounds) -> float:
        """Give the observations their whole weight, or as much as keeps the lower bound, and return it."""
        weight = 0.0
        while weight < 1 and fitting.iterations_done < self.iterations:
            current = fitting.current
            alpha = _next_alpha(current, weight, iterations_left=self.iterations - fitting.iterations_done)

            # If a linear model would end below the lower bound, take a weaker step that ends between the two.
            target = bounds.shortened_target(current.norm)
            is_shortened = current.linear_norm_after(alpha) < bounds.lower
            if is_shortened:
                alpha = current.solve_for_alpha(current.linear_norm_after, target, smallest=alpha)
            step = self._kalman_step(fitting, alpha)
            trial = fitting.try_step(step, alpha=alpha)

            # If the real model ends below it all the same, take only part of the step.
            while fitting.has_enough_members(trial) and trial.norm < bounds.lower:
                if fitting.iterations_done >= self.iterations:
                    return weight
                is_shortened = True
                step = replace(step, length=step.length * step_length_to(target, current, trial))
                trial = fitting.try_step(step, alpha=alpha)

            fitting.accept(trial)
            weight += step.length / alpha
            if weight > 1 - 1e-9:
                weight = 1.0
            if is_shortened and trial.norm <= bounds.upper:
                break
        return weight

    def _nudge_mean(self, fitting: Fitting, bounds: NormBounds) -> float:
        """Move the mean alone until the residual norm is within its bounds. Returns the weight added."""
        target = bounds.upper - _NUDGING_MARGIN * (bounds.upper - bounds.lower)
        weight = 0.0
        length = 1.0
        while fitting.iterations_done < self.iterations and length > _SHORTEST_NUDGE:
            current = fitting.current
            if current.norm <= bounds.upper:
                break
            if current.linear_norm_after(SMALLEST_ALPHA) > target:  # no step can get there
                break

            alpha = current.solve_for_alpha(current.linear_norm_after, target, smallest=SMALLEST_ALPHA)
            step = replace(self._kalman_step(fitting, alpha, mean_only=True), length=length)
            trial = fitting.try_step(step, alpha=alpha)
            if fitting.has_enough_members(trial) and bounds.lower <= trial.norm < current.norm:
                fitting.accept(trial)
                weight += length / alpha
            else:
                length /= 2
        return weight


def _next_alpha(current: Iterate, weight: float, iterations_left: int) -> float:
    """Return the alpha of the next adaptive step, after steps whose weights sum to `weight`."""
    alpha_to_finish = 1 / (1 - weight)
    if iterations_left > 1:
        alpha = _cautious_alpha(current, smallest=alpha_to_finish)
    else:
        alpha = alpha_to_finish

    if weight:
        # The sum must grow at least geometrically, so that it reaches 1 by the last iteration without a leap.
        next_weight = weight ** (1 - 1 / iterations_left)
        alpha = min(alpha, 1 / (next_weight - weight))
    return alpha


def _cautious_alpha(current: Iterate, smallest: float) -> float:
    """Return the smallest alpha that leaves half of the members' misfit, and a third of their spread.

    Only the misfit in the directions that the members span is counted. Along each of those, in units of the
    observation error, let s^2 be the variance of the predictions and m the mean residual. For a linear model
    a step multiplies both by k = alpha / (alpha + s^2), so the members' mean squared misfit becomes::

        sum over the directions of (k^2 m^2 + k s^2)
    """
    U, s, _ = current.svd
    variance = s * s
    is_spanned = s > 1e-8 * s[0]
    squared_mean = np.where(is_spanned, (current.mean_residual @ U) ** 2, 0.0)

    def squared_misfit_after(alpha: float) -> float:
        k = alpha / (alpha + variance)
        return float(k @ (k * squared_mean + variance))

    squared_misfit = float(np.sum(squared_mean + variance))
    alpha_for_spread = variance[0] / 8  # then k is 1/9 in the widest direction, and larger in the others
    return current.solve_for_alpha(
        squared_misfit_after, squared_misfit / 4, smallest=max(smallest, alpha_for_spread)
    )
