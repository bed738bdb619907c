"""The ensemble smoother with multiple data assimilation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xdarn.settings import is_number, kinds, setting, settings
from xdarn.smoothers.base import Limits, Smoother
from xdarn.smoothers.fitting import LEAST_INFLATION, Fitting, Iterate, share_to
from xdarn.smoothers.updates import Move


def _are_inflations(given: Any) -> bool:
    if not isinstance(given, Sequence | np.ndarray) or not all(
        is_number(a) and 0 < a < math.inf for a in given
    ):
        return False
    return abs(sum(1 / alpha for alpha in given) - 1) < 0.01


_INFLATIONS = kinds.Kind(
    "a list of inflations whose inverses sum to 1",
    _are_inflations,
    "ALPHA,...",
    tidy=lambda given: tuple(map(float, given)),
)
_STEPS = replace(
    kinds.whole(1) | kinds.choice("auto") | _INFLATIONS,
    parse=lambda text: (
        [*map(kinds.number_or_word, text.split(","))] if "," in text else kinds.number_or_word(text)
    ),
)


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
    >>> seen = xr.Dataset({"value": np.exp(-0.7 * t), "error_std": 0.01})
    >>> smoother = xdarn.ESMDA(steps="auto", transforms={"k": "log"})
    >>> round(smoother.assimilate(prior, seen, lambda x: np.exp(-x.k * t)).ensemble.k.mean().item(), 1)
    0.7
    """

    steps: int | Sequence[float] | str = setting(_STEPS, default=4)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("beta_lower", "beta_upper", "iterations"):
            if self.steps != "auto" and getattr(self, name) != getattr(Smoother, name):
                raise self._refuse("steps", f'"auto" for {name} to apply')

    @property
    def _bounds_its_residual(self) -> bool:
        return self.steps == "auto"

    def _move(self, fitting: Fitting, alpha: float, *, mean_only: bool = False) -> Move:
        noise = fitting.noise() if self.perturb else None
        increments = fitting.increments(alpha, noise, self._radii, self.by_correlation)
        return Move(increments, fitting.current.alive, mean_only=mean_only)

    def _fit(self, fitting: Fitting, limits: Limits) -> float:
        if isinstance(self.steps, str):
            weight = self._temper(fitting, limits)
            weight += self._nudge(fitting, limits)
            return 1 / weight if weight else math.inf
        given = np.array(self.steps) if isinstance(self.steps, Sequence) else np.ones(self.steps)
        for alpha in given * np.sum(1 / given):
            fitting.accept(fitting.run(self._move(fitting, alpha), alpha=alpha))
        return 1.0

    def _temper(self, fitting: Fitting, limits: Limits) -> float:
        """Give the data their whole weight, or as much as keeps the lower bound. Returns the weight given."""
        weight = 0.0
        while weight < 1 and (left := self.iterations + 1 - len(fitting.history)):
            now, least = fitting.current, 1 / (1 - weight)
            alpha = _cautious(now, least) if left > 1 else least
            if weight:  # the weight grows fast enough to be whole, without a leap, by the last iteration
                alpha = min(alpha, 1 / (weight ** (1 - 1 / left) - weight))
            if lands := now.norm_after(alpha) < limits.lower:
                alpha = now.inflation_for(now.norm_after, limits.landing(now.norm), alpha)
            move = self._move(fitting, alpha)
            trial = fitting.run(move, alpha=alpha)
            while fitting.tolerates(trial) and trial.norm < limits.lower:
                if len(fitting.history) > self.iterations:
                    return weight
                lands = True
                move = replace(move, length=move.length * share_to(now, trial, limits.landing(now.norm)))
                trial = fitting.run(move, alpha=alpha)
            fitting.accept(trial)
            weight += move.length / alpha
            weight = 1.0 if weight > 1 - 1e-9 else weight
            if lands and trial.norm <= limits.upper:
                break
        return weight

    def _nudge(self, fitting: Fitting, limits: Limits) -> float:
        """Move the mean until its residual is below the upper bound. Returns the weight that this adds."""
        weight, length, target = 0.0, 1.0, limits.upper - 0.02 * (limits.upper - limits.lower)
        while (
            (now := fitting.current).norm > limits.upper
            and len(fitting.history) <= self.iterations
            and length > 0.1
        ):
            if now.norm_after(LEAST_INFLATION) > target:
                break
            alpha = now.inflation_for(now.norm_after, target, LEAST_INFLATION)
            move = replace(self._move(fitting, alpha, mean_only=True), length=length)
            trial = fitting.run(move, alpha=alpha)
            if fitting.tolerates(trial) and limits.lower <= trial.norm < now.norm:
                fitting.accept(trial)
                weight += length / alpha
            else:
                length /= 2
        return weight


def _cautious(now: Iterate, least: float) -> float:
    """The least alpha that leaves half of the misfit which the members span, and a third of each spread."""
    U, s, _ = now.svd
    spread = s * s
    offset = (now.mean @ U) ** 2 * (s > 1e-8 * s[0])

    def misfit(alpha: float) -> float:
        kept = alpha / (alpha + spread)
        return float(kept @ (kept * offset + spread))

    return now.inflation_for(misfit, float(np.sum(offset + spread)) / 4, max(least, spread[0] / 8))
