"""The stationary covariance as observations see it through the grid, and gross errors that lie together."""

import numpy as np
import xarray as xr
from problems import on_ring, smooth
from scipy import sparse

import xdarn
from xdarn.core.points import Points
from xdarn.estimation.interpolation import HorizontalInterpolation


def test_the_observed_covariance_is_the_dense_product_with_levels_added_up():
    rng = np.random.default_rng(0)
    x = np.tile(np.arange(6.0), 2)  # two levels of six columns
    H = rng.uniform(size=(5, 12)) * (rng.uniform(size=(5, 12)) < 0.5)
    H /= H.sum(axis=1, keepdims=True)
    interpolation = HorizontalInterpolation.of(sparse.csr_array(H), Points(x[:, None], np.zeros(1)))

    expected = H @ np.exp(-np.abs(x[:, None] - x)) @ H.T
    np.testing.assert_allclose(interpolation.observed(lambda distance: np.exp(-distance)), expected)
    np.testing.assert_allclose(
        interpolation[1:3].observed(lambda distance: np.exp(-distance)), expected[1:3, 1:3]
    )


def test_a_gross_error_does_not_cost_its_good_neighbours_their_weight():
    rng = np.random.default_rng(0)
    truth, *members = smooth(rng, 31, 200, scale=1.0)
    values = truth + rng.normal(0, 0.05, 200)
    gross = [40, 42, 120]
    values[gross] += [8.0, -8.0, 8.0]
    seen = xr.Dataset({"site": ("obs", np.arange(200)), "value": ("obs", values), "error_std": 0.05})

    weight = xdarn.LETKF(8, errors="learnt").assimilate(on_ring(np.array(members)), seen).diagnostics.weight
    assert (weight[[39, 41, 43, 119, 121]] > 0.5).all()
    assert not (weight[gross] > 0.2).any()
