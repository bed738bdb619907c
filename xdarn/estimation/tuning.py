"""Tuning the localisation radii and the hybrid weight by cross-validation.

The filter predicts observations from those at other places, and its settings should minimise the squared
error of that. This is a nonlinear least-squares problem in x = log2(setting), which is solved by Gauss-Newton
steps. The gradients and curvatures of earlier analyses are added in, faded with age. Each setting also has a
*suggested* value. That is the centre of its prior, and decides where the observations say little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

#: The prior's standard deviation, in octaves.
PRIOR_OCTAVES = 0.5
# The values that are used lie this many octaves apart, so that a cycle can keep its neighbour lists.
_RESOLUTION = 0.25
# Derivatives are differences over this many octaves to either side, and a step is at most twice that.
_DIFFERENCE = 0.5
_MOST_ROUNDS = 6


class TunedSetting(NamedTuple):
    """Which setting is meant."""

    name: str  # "horizontal" or "vertical" for a radius, or "hybrid"
    instrument: str = ""


#: The hybrid weight is tuned as a factor f on the background's variance: see `xdarn.analysis.tuning`.
HYBRID = TunedSetting("hybrid")


class TunedValue(NamedTuple):
    """One setting, and what is known of it. The last two are of the log likelihood in x, at this value."""

    value: float
    suggested: float
    gradient: float = 0.0
    information: float = 0.0

    @property
    def rounded(self) -> float:
        """The value that is used: on a fixed scale, and to three digits so that it can be typed."""
        octaves = _RESOLUTION * round(math.log2(self.value) / _RESOLUTION)
        return float(f"{2**octaves:.3g}")

    def scaled(self, octaves: float) -> TunedValue:
        """Return the estimate moved by so many octaves, with the gradient that it then has."""
        return self._replace(
            value=self.value * 2**octaves, gradient=self.gradient - self.information * octaves
        )


TunedValues = Mapping[TunedSetting, TunedValue]


def cross_validated(
    earlier: TunedValues, residuals: Callable[[TunedValues], np.ndarray], channel: np.ndarray
) -> TunedValues:
    """Return the `earlier` estimates, improved by one more analysis.

    `residuals` gives, for any settings, the whitened errors in predicting some rows, each of one `channel`.
    """
    for _ in range(_MOST_ROUNDS):
        # Each channel's residuals are measured against their own size, but never against less than R's.
        present = residuals(earlier)
        mean_square = np.bincount(channel, present**2) / np.maximum(np.bincount(channel), 1)
        weight = 1 / np.maximum(mean_square, 1.0)[channel]

        improved = {}
        steps = {}
        for setting, estimate in earlier.items():
            larger = residuals({**earlier, setting: estimate.scaled(_DIFFERENCE)})
            smaller = residuals({**earlier, setting: estimate.scaled(-_DIFFERENCE)})
            slope = (larger - smaller) / (2 * _DIFFERENCE)
            with_these = estimate._replace(
                gradient=estimate.gradient - float((weight * slope) @ (larger + smaller)) / 2,
                information=estimate.information + float((weight * slope) @ slope),
            )
            steps[setting] = _newton_step(with_these)
            improved[setting] = with_these.scaled(steps[setting])

        if max(map(abs, steps.values())) < _DIFFERENCE:
            break
        # The step went beyond the differences, so this analysis's evidence is taken again from there.
        earlier = {setting: estimate.scaled(steps[setting]) for setting, estimate in earlier.items()}
    return improved


def _newton_step(estimate: TunedValue) -> float:
    """Return the step in octaves to the greatest posterior density."""
    prior_information = 1 / PRIOR_OCTAVES**2
    to_prior = math.log2(estimate.suggested / estimate.value)
    step = (estimate.gradient + prior_information * to_prior) / (estimate.information + prior_information)
    return min(max(step, -2 * _DIFFERENCE), 2 * _DIFFERENCE)
