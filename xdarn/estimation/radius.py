"""Choosing each instrument's localisation radii by cross-validation.

The filter predicts observations from those at other places, and the radii should minimise the squared error
of that. This is a nonlinear least-squares problem in x = log2(radius), which is solved by Gauss-Newton steps.
The gradients and curvatures of earlier analyses are added in, faded with age. The radius that the ensemble's
own correlations suggest is the prior, and decides where the observations say little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

#: The prior's standard deviation, in octaves.
PRIOR_OCTAVES = 0.5
# The radii that are used lie this many octaves apart, so that a cycle can keep its neighbour lists.
_RESOLUTION = 0.25
# Derivatives are differences over this many octaves to either side, and a step is at most twice that.
_DIFFERENCE = 0.5
_MOST_ROUNDS = 6


class RadiusEstimate(NamedTuple):
    """One radius, and what is known of it. The last two are of the log likelihood in x, at this radius."""

    instrument: str
    direction: str  # "horizontal" or "vertical"
    radius: float
    suggested_radius: float
    gradient: float = 0.0
    information: float = 0.0

    @property
    def rounded(self) -> float:
        """The radius that is used: on a fixed scale, and to three digits so that it can be typed."""
        octaves = _RESOLUTION * round(math.log2(self.radius) / _RESOLUTION)
        return float(f"{2**octaves:.3g}")

    def scaled(self, octaves: float) -> RadiusEstimate:
        """Return the estimate moved by so many octaves, with the gradient that it then has."""
        return self._replace(
            radius=self.radius * 2**octaves, gradient=self.gradient - self.information * octaves
        )


def cross_validated(
    earlier: Sequence[RadiusEstimate],
    residuals: Callable[[Sequence[RadiusEstimate]], np.ndarray],
    channel: np.ndarray,
) -> list[RadiusEstimate]:
    """Return the `earlier` estimates, improved by one more analysis.

    `residuals` gives, for any radii, the whitened errors in predicting some rows, each of one `channel`.
    """
    earlier = list(earlier)
    for _ in range(_MOST_ROUNDS):
        # Each channel's residuals are measured against their own size, but never against less than R's.
        present = residuals(earlier)
        mean_square = np.bincount(channel, present**2) / np.maximum(np.bincount(channel), 1)
        weight = 1 / np.maximum(mean_square, 1.0)[channel]

        improved = []
        steps = []
        for k, estimate in enumerate(earlier):
            wider = residuals([*earlier[:k], estimate.scaled(_DIFFERENCE), *earlier[k + 1 :]])
            narrower = residuals([*earlier[:k], estimate.scaled(-_DIFFERENCE), *earlier[k + 1 :]])
            slope = (wider - narrower) / (2 * _DIFFERENCE)
            with_these = estimate._replace(
                gradient=estimate.gradient - float((weight * slope) @ (wider + narrower)) / 2,
                information=estimate.information + float((weight * slope) @ slope),
            )
            steps.append(_newton_step(with_these))
            improved.append(with_these.scaled(steps[-1]))

        if max(map(abs, steps)) < _DIFFERENCE:
            break
        earlier = [estimate.scaled(step) for estimate, step in zip(earlier, steps, strict=True)]
    return improved


def _newton_step(estimate: RadiusEstimate) -> float:
    """Return the step in octaves to the greatest posterior density."""
    prior_information = 1 / PRIOR_OCTAVES**2
    to_prior = math.log2(estimate.suggested_radius / estimate.radius)
    step = (estimate.gradient + prior_information * to_prior) / (estimate.information + prior_information)
    return min(max(step, -2 * _DIFFERENCE), 2 * _DIFFERENCE)
