"""Bounded, skewed and bimodal priors in one dimension, against Bayes' rule on a very large sample."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import xdarn

MEMBERS = 3000


def two_modes(rng, n):
    return np.abs(rng.choice([2.0, 6.0], n) + 0.4 * rng.normal(size=n))


# Each has a prior, a transform that suits it, an observed value and its error.
CASES = {
    "lognormal": (lambda rng, n: rng.lognormal(0, 1, n), "log", 2.5, 1.0),
    "lognormal, near zero": (lambda rng, n: rng.lognormal(0, 1, n), "log", 0.1, 0.5),
    "truncated": (lambda rng, n: np.abs(rng.normal(size=n)), (0, None), -0.2, 0.4),
    "fraction": (lambda rng, n: expit(2 * rng.normal(size=n)), (0, 1), 0.95, 0.1),
    "mass at zero": (lambda rng, n: np.maximum(rng.normal(0.5, 2, n), 0), "quantile", 0.8, 0.6),
    "mass at zero, log": (lambda rng, n: np.maximum(rng.normal(1, 2, n), 0), "log", 4.0, 0.2),
    "two modes": (two_modes, "quantile", 4.5, 1.5),
}
METHODS = {
    "eakf": lambda transform: xdarn.EAKF(transforms={"u": transform}),
    "particle": lambda transform: xdarn.ParticleFilter(),
    "batch smoother": lambda transform: xdarn.ParticleBatchSmoother(),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_bayes_rule(case, method):
    draw, transform, value, error = CASES[case]
    rng = np.random.default_rng(0)
    prior = xr.Dataset({"u": ("member", draw(rng, MEMBERS))})
    seen = xr.Dataset({"value": ("obs", [value]), "error_std": error})
    found = METHODS[method](transform).assimilate(prior, seen).ensemble.u.values

    sample = np.sort(draw(rng, 200_000))
    weights = np.exp(-0.5 * ((sample - value) / error) ** 2)
    weights /= weights.sum()
    points = np.linspace(1e-9, sample[-1], 2000)
    exact = np.cumsum(np.r_[0, weights])[np.searchsorted(sample, points)]
    distance = np.abs(np.searchsorted(np.sort(found), points) / MEMBERS - exact).max()

    # The Kolmogorov-Smirnov distance that sampling alone passes once in a thousand times.
    effective_members = MEMBERS / (len(sample) * weights @ weights)
    assert distance < 1.95 / np.sqrt(effective_members)


@pytest.mark.parametrize("seed", range(20))
def test_any_small_ensemble_stays_in_range_and_comes_near_an_accurate_gauge(seed):
    rng = np.random.default_rng(seed)
    members = np.clip(rng.normal(0.5, 0.5, rng.integers(5, 40)), 0, 1).astype(rng.choice(["f4", "f8"]))
    value = rng.uniform(0.05, 0.95)
    seen = xr.Dataset({"value": ("obs", [value]), "error_std": 0.005})
    filter = xdarn.ETKF(inflation=rng.uniform(1, 3), transforms={"u": (0, 1)})
    u = filter.assimilate(xr.Dataset({"u": ("member", members)}), seen).ensemble.u
    assert u.min() >= 0 and u.max() <= 1
    assert abs(u.mean() - value) < 0.005


@pytest.mark.filterwarnings("ignore:.*absurdly far")
def test_an_observation_far_beyond_the_members_is_not_overshot():
    prior = xr.Dataset({"u": ("member", np.random.default_rng(0).lognormal(0, 1, 30))})
    seen = xr.Dataset({"value": ("obs", [100.0]), "error_std": 0.5})
    u = xdarn.ETKF(transforms={"u": "log"}).assimilate(prior, seen).ensemble.u
    assert 50 < u.min() < u.max() < 101


def test_enoi_approaches_a_bound_without_reaching_it():
    climate = xr.Dataset({"u": ("member", np.random.default_rng(0).lognormal(0, 1, 50))})
    seen = xr.Dataset({"value": ("obs", [-1.0]), "error_std": 0.1})
    u = xdarn.EnOI(climate, transforms={"u": "log"}).assimilate(xr.Dataset({"u": 1.0}), seen).ensemble.u
    assert 0 < u < 0.3
