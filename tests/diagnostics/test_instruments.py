"""The scores of observations that have instruments, a bias, or correlated errors."""

import numpy as np
import pytest
import xarray as xr
from kalman_diagnostics import covariance, kalman_diagnostics

from xdarn import scores

POOLING_SCORES = [
    scores.departures,
    scores.chi_square,
    scores.desroziers,
    scores.degrees_of_freedom,
    scores.error_variance_factor,
]


@pytest.fixture
def diagnostics():
    return kalman_diagnostics(covariance(30, 3.0), 0.5, 20)


@pytest.fixture
def mixed(diagnostics):
    """Floats that measure t and s, and a radiometer that measures t."""
    kind = np.arange(600) % 3
    instrument = np.array(["float", "float", "radiometer"])[kind]
    return diagnostics.assign(instrument=("obs", instrument), variable=("obs", np.array(list("tst"))[kind]))


@pytest.mark.parametrize("score", [*POOLING_SCORES, scores.influence])
@pytest.mark.parametrize("has_predictions", [False, True])
def test_a_bias_that_was_subtracted_changes_no_score(diagnostics, score, has_predictions):
    if has_predictions:
        diagnostics["analysis_left_out"] = (diagnostics.background + diagnostics.analysis) / 2
    biased = diagnostics.assign(bias=("obs", np.linspace(1, 5, 600)))
    biased["value"] = diagnostics.value + biased.bias
    xr.testing.assert_allclose(score(biased), score(diagnostics))


@pytest.mark.parametrize("score", POOLING_SCORES)
def test_naming_instruments_changes_no_pooled_score(mixed, score):
    xr.testing.assert_equal(score(mixed), score(mixed.drop_vars("instrument")))


def test_scores_can_be_grouped_by_instrument_and_variable(mixed):
    result = mixed.groupby(["instrument", "variable"]).map(scores.departures)
    innovation = (mixed.value - mixed.background).values
    for first, (instrument, variable) in enumerate([("float", "t"), ("float", "s"), ("radiometer", "t")]):
        found = result.rms_background.sel(instrument=instrument, variable=variable)
        assert found == pytest.approx(np.mean(innovation[first::3] ** 2) ** 0.5)


def test_departures_include_those_without_the_platform(diagnostics):
    diagnostics["analysis_platform_left_out"] = (diagnostics.value - 2).where(diagnostics.x < 5)
    assert scores.departures(diagnostics).rms_platform_left_out == pytest.approx(2)


def test_missing_predictions_are_not_replaced_by_a_formula(diagnostics):
    diagnostics["analysis_left_out"] = np.nan * diagnostics.value
    assert np.isnan(scores.departures(diagnostics).rms_left_out)
    assert np.isnan(scores.error_variance_factor(diagnostics).factor)
    assert scores.influence(diagnostics).influence.isnull().all()


def test_the_factor_on_correlated_errors_is_given_as_unreliable(diagnostics):
    assert np.isfinite(scores.error_variance_factor(diagnostics).standard_error)
    diagnostics["error_std_correlated"] = 0.8 * diagnostics.error_std
    assert np.isinf(scores.error_variance_factor(diagnostics).standard_error)
