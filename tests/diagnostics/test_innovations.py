"""The scores in observation space, on exact Kalman analyses whose true covariances are known."""

import dask
import numpy as np
import pytest
import xarray as xr
from kalman_diagnostics import covariance, kalman_diagnostics

from xdarn import InputError, scores
from xdarn.flags import Status

B = covariance(30, 3.0)
ERROR = np.linspace(0.5, 1.5, 30)
S = B + np.diag(ERROR**2)  # the covariance of the innovations
ALL_SCORES = [
    scores.departures,
    scores.chi_square,
    scores.desroziers,
    scores.degrees_of_freedom,
    scores.error_variance_factor,
]


def refuse_to_compute(*args, **kwargs):
    """Stand in for dask's scheduler, where nothing should be computed."""
    raise AssertionError("computed too early")


def test_chi_square_equals_the_quadratic_form():
    diagnostics = kalman_diagnostics(B, ERROR, 1)
    d = (diagnostics.value - diagnostics.background).values
    result = scores.chi_square(diagnostics)
    assert result.chi_square == pytest.approx(d @ np.linalg.solve(S, d) / 30, rel=1e-12)
    assert result.chi_square_diagonal == pytest.approx(np.mean(d**2 / np.diag(S)), rel=1e-12)


def test_degrees_of_freedom_equal_the_trace_of_the_gain():
    result = scores.degrees_of_freedom(kalman_diagnostics(B, ERROR, 1))
    assert result.degrees_of_freedom == pytest.approx(np.trace(B @ np.linalg.inv(S)), rel=1e-12)


@pytest.mark.parametrize("true_r", [1, 4])
def test_desroziers_estimates_have_their_expectations(true_r):
    result = scores.desroziers(kalman_diagnostics(B, ERROR, 3000, true_r=true_r))
    mismatch = np.linalg.solve(S, B + true_r * np.diag(ERROR**2))
    assert result.error_variance == pytest.approx(np.mean(ERROR**2 * np.diag(mismatch)), rel=0.02)
    assert result.background_variance == pytest.approx(np.trace(B @ mismatch) / 30, rel=0.04)
    assert result.error_variance.units == "(K)^2"


@pytest.mark.parametrize(("true_r", "true_b"), [(1, 1), (4, 1), (4, 0.25), (1, 5), (0.25, 1)])
def test_the_factor_on_r_is_found_whatever_the_spread(true_r, true_b):
    diagnostics = kalman_diagnostics(B, 0.5, 600, true_r=true_r, true_b=true_b)
    result = scores.error_variance_factor(diagnostics)
    assert abs(result.factor - true_r) < 3 * result.standard_error < 0.25 * true_r


def test_the_factor_is_missing_for_a_handful_of_observations():
    assert np.isnan(scores.error_variance_factor(kalman_diagnostics(B, ERROR, 1)).factor)


def test_only_observations_of_the_status_asked_for_count():
    diagnostics = kalman_diagnostics(B, ERROR, 1)
    diagnostics.status[:10] = Status.PASSIVE
    d = (diagnostics.value - diagnostics.analysis).values
    assert scores.departures(diagnostics).mean_analysis == pytest.approx(d[10:].mean())
    passive = scores.departures(diagnostics, status="passive")
    assert passive["count"] == 10
    assert passive.rms_analysis == pytest.approx(np.sqrt(np.mean(d[:10] ** 2)))


@pytest.mark.parametrize("score", ALL_SCORES)
def test_scores_are_lazy_and_independent_of_chunks(score):
    diagnostics = kalman_diagnostics(B, ERROR, 10)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = score(diagnostics.chunk(obs=70))
    assert all(variable.chunks is not None for variable in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), score(diagnostics))


@pytest.mark.parametrize("score", ALL_SCORES)
def test_scores_group_with_plain_xarray(score):
    diagnostics = kalman_diagnostics(B, ERROR, 10)
    diagnostics.variables["variable"].values[150:] = "u"
    grouped = diagnostics.groupby("variable").map(score)
    xr.testing.assert_allclose(
        grouped.sel(variable="u", drop=True), score(diagnostics.isel(obs=slice(150, None)))
    )


@pytest.mark.parametrize("score", ALL_SCORES)
def test_other_datasets_are_refused(score):
    with pytest.raises(InputError, match="pass the diagnostics"):
        score(xr.Dataset({"value": ("obs", [1.0])}))
