"""Three small calibration problems. Each has a `prior`, its `observations` and a forward `model`."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d


def linear_problem(members=40, size=6, count=9, correlated=False, seed=0, error=0.5):
    """Return a linear-Gaussian problem with `size` parameters "k" and `count` observations.

    Its `mean` and `covariance` are the Kalman posterior of the prior's sample mean and covariance.
    """
    rng = np.random.default_rng(seed)
    draws = 3 + rng.normal(size=(members + 1, size))
    truth = draws[0]
    X = draws[1:]
    H = rng.normal(size=(count, size))

    error_std = error * rng.uniform(0.5, 2, count)
    lag = np.abs(np.subtract.outer(range(count), range(count)))
    neighbour_correlation = 0.7 if correlated else 0.0
    R = np.outer(error_std, error_std) * neighbour_correlation**lag
    y = H @ truth + np.linalg.cholesky(R) @ rng.normal(size=count)
    errors = {"error_covariance": (("obs", "obs_2"), R)} if correlated else {"error_std": ("obs", error_std)}

    P = np.atleast_2d(np.cov(X.T))
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return SimpleNamespace(
        prior=xr.Dataset({"k": (("member", "i"), X)}),
        observations=xr.Dataset({"value": ("obs", y), **errors}),
        H=H,
        R=R,
        model=lambda ensemble: ensemble.k.values @ H.T,
        mean=X.mean(axis=0) + K @ (y - H @ X.mean(axis=0)),
        covariance=P - K @ H @ P,
    )


@pytest.fixture
def linear():
    """The function that makes linear problems."""
    return linear_problem


@pytest.fixture
def decay():
    """Two positive parameters, observed through amount * exp(-rate * t). The truth is 2 and 0.6."""
    rng = np.random.default_rng(1)
    t = np.linspace(0.1, 5, 30)
    prior = xr.Dataset({name: ("member", rng.lognormal(0, 0.8, 50)) for name in ("amount", "rate")})
    values = 2 * np.exp(-0.6 * t) + 0.02 * rng.normal(size=30)
    return SimpleNamespace(
        prior=prior,
        observations=xr.Dataset({"value": ("obs", values), "error_std": 0.02}),
        t=t,
        model=lambda x: x.amount.values[:, None] * np.exp(-x.rate.values[:, None] * t),
        transforms={"amount": "log", "rate": "log"},
    )


@pytest.fixture
def field():
    """A smooth field "k" on a line of 200 points, of which every third in the first half is observed."""
    rng = np.random.default_rng(2)
    draws = gaussian_filter1d(rng.normal(size=(21, 200)), 3, mode="wrap") * 3
    truth = draws[0]
    observed_at = np.arange(1, 100, 3)
    values = truth[observed_at] + 0.1 * rng.normal(size=len(observed_at))
    return SimpleNamespace(
        prior=xr.Dataset({"k": (("member", "x"), draws[1:])}, {"x": np.arange(200.0)}),
        observations=xr.Dataset(
            {"value": ("obs", values), "error_std": 0.1, "x": ("obs", observed_at.astype(float))}
        ),
        truth=truth,
        observed_at=observed_at,
        model=lambda ensemble: ensemble.k[:, observed_at],
    )
