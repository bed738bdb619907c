"""Influence and expected gain, against the Kalman filter's dense formulas."""

import numpy as np
import pytest
import xarray as xr

import xdarn
from xdarn.flags import Status

RNG = np.random.default_rng(0)
MEMBERS = RNG.normal(size=(15, 4, 3)) + RNG.normal(size=(15, 1, 1))
PRIOR = xr.Dataset(
    {"t": (("member", "lat", "lon"), MEMBERS)}, {"lat": [0.0, 20, 40, 60], "lon": [0.0, 10, 20]}
)
# The sites lie on these cells of the grid, and a fifth lies outside it.
CELLS = [0, 4, 4, 11]
ERRORS = np.array([0.5, 1.0, 2.0, 0.7])
COLUMNS = {"lat": [0, 20, 20, 60, 80], "lon": [0, 10, 10, 20, 0], "error_std": [*ERRORS, 1]}
SITES = xr.Dataset({name: ("obs", np.array(values, float)) for name, values in COLUMNS.items()})

P = np.cov(MEMBERS.reshape(15, -1).T)
H = np.eye(12)[CELLS]
K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(ERRORS**2))
INFLUENCE = np.append(np.diag(H @ K), 0)


def test_influence_is_the_diagonal_of_the_gain():
    observations = SITES.assign(value=("obs", np.arange(5.0)))
    result = xdarn.scores.influence(xdarn.ETKF().assimilate(PRIOR, observations).diagnostics)
    np.testing.assert_allclose(result.influence, INFLUENCE)
    np.testing.assert_allclose(result.share, INFLUENCE / INFLUENCE.sum())

    twice = xr.concat([observations.assign(time=("obs", [time] * 5)) for time in (1, 2)], "obs")
    run = xdarn.reconstruct(xdarn.ETKF(), PRIOR, twice)
    np.testing.assert_allclose(xdarn.scores.influence(run.diagnostics).share, np.tile(result.share, 2))


@pytest.mark.parametrize("filter", [xdarn.DEnKF(), xdarn.ETKF(rtps=0.9), xdarn.EnOI(PRIOR), xdarn.EnKF()])
def test_influence_is_the_response_to_a_value_whatever_becomes_of_the_spread(filter):
    observations = SITES.assign(value=("obs", np.arange(5.0)))
    prior = PRIOR.isel(member=0) if isinstance(filter, xdarn.EnOI) else PRIOR
    np.testing.assert_allclose(
        xdarn.scores.influence(filter.assimilate(prior, observations).diagnostics).influence, INFLUENCE
    )


def test_influence_is_unknown_where_nothing_tells_it(tmp_path):
    observations = SITES.assign(value=("obs", np.arange(5.0)), time=("obs", [1] * 5))
    run = xdarn.reconstruct(xdarn.EnOI(PRIOR), PRIOR.isel(member=0), observations, output=tmp_path)
    np.testing.assert_array_equal(xdarn.scores.influence(run.diagnostics).share, [np.nan] * 4 + [0])
    assert "mean share" not in xdarn.write_report(tmp_path).read_text()


@pytest.mark.parametrize("prior", [PRIOR, PRIOR.chunk(lat=2)], ids=["loaded", "lazy"])
def test_expected_gain_is_the_variance_that_an_update_removes(prior):
    result = xdarn.scores.expected_gain(prior, SITES, region={"lat": (10, 70)})
    weights = np.repeat(np.cos(np.radians(PRIOR.lat.values)) * [0, 1, 1, 1], 3)
    for j, (h, error) in enumerate(zip(H, ERRORS, strict=True)):
        removed = P - np.linalg.inv(np.linalg.inv(P) + np.outer(h, h) / error**2)
        assert result.field[j] == pytest.approx(weights @ np.diag(removed) / (weights @ np.diag(P)))
        assert result.index[j] == pytest.approx(weights @ removed @ weights / (weights @ P @ weights))
    assert np.isnan(result.field[4])
    assert result.status[4] == Status.OUTSIDE_GRID
