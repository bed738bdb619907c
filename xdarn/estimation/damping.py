"""How much of each variable's increment the ensemble itself can confirm.

Observations cannot say whether an increment helps a variable that they do not observe, but the ensemble can.
Each member is taken in turn as the truth, and noisy observations of it are analysed with the other members.
The true error is then regressed on the increment. The slope is near 1 where the increment is all signal,
and near 0 where it is all sampling noise. It gives the factor by which to damp the increment.

The local ETKF is a ridge regression among the members, so leaving one out has a closed form.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Slope(NamedTuple):
    """The sums of a variable's regression, over members and values, in units of its prior variance."""

    variable: str
    error_times_increment: float = 0.0
    increment_squared: float = 0.0


def damping_factors(slopes: Mapping[str, Slope]) -> dict[str, float]:
    """Return each variable's slope over the largest one. A variable that nothing has moved is left out.

    The best-confirmed variable is thus not damped. Radius and inflation are already chosen for it by the real
    observations, and damping it as well leaves a cycled ensemble with too much spread.
    """
    ratios = {
        name: min(max(slope.error_times_increment / slope.increment_squared, 0.0), 1.0)
        for name, slope in slopes.items()
        if slope.increment_squared > 0
    }
    largest = max(ratios.values(), default=0.0)
    return {name: round(ratio / largest, 2) for name, ratio in ratios.items()} if largest else {}


def regression_sums(G: np.ndarray, G_noise: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each of some state values, the sums over members of error * increment and increment^2.

    `x` (values, n) holds their anomalies. With Y = R^-1/2 H X' / sqrt(n - 1) and W a value's tapers,
    `G` (values, n, n) is Y^T W Y and `G_noise` is Y^T W^2 Y. Both sums are expected values over the
    observations' noise.
    """
    n = x.shape[1]
    # The other n - 1 members regress x on the observations, with an intercept and the ridge (n-2) / (n-1).
    # M maps x to the dual coefficients of the regression on all n members.
    ridge = (n - 2) / (n - 1)
    M = np.linalg.inv(G + ridge * np.eye(n)) - 1 / (n * ridge)
    dual = (M @ x[:, :, None])[:, :, 0]

    # Without member i, the regression misses it by dual_i / M_ii, and the others' mean by n / (n - 1) x_i.
    analysis_error = dual / np.einsum("vii->vi", M)
    background_error = n / (n - 1) * x
    increment = background_error - analysis_error

    # Column i holds the dual coefficients without member i. Noise in the observations passes through them.
    without = dual[:, :, None] - M * analysis_error[:, None, :]
    noise_variance = np.einsum("vji,vji->vi", without, G_noise @ without) / (n - 1)
    return (background_error * increment).sum(axis=1), (increment**2 + noise_variance).sum(axis=1)
