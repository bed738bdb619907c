"""Observation errors that grow with the value."""

import numpy as np
import pandas as pd
import pytest

import xdarn


def errors_of(values, error_std, **options):
    observations = xdarn.open_observations(pd.DataFrame({"value": values}), error_std=error_std, **options)
    return observations["error_std"].values


def test_the_error_is_a_share_of_the_magnitude_plus_a_constant():
    np.testing.assert_allclose(errors_of([2.0, -3.0], "10% of value", units="m3/s"), [0.2, 0.3])
    np.testing.assert_allclose(errors_of([0.0, 4.0], "2.5 % of the value + 0.5"), [0.5, 0.6])


def test_other_variables_keep_an_absolute_error():
    table = pd.DataFrame({"variable": ["flow", "level"], "value": [20.0, 0.0]})
    observations = xdarn.open_observations(table, error_std={"flow": "10% of value", "level": 0.3})
    np.testing.assert_allclose(observations["error_std"], [2.0, 0.3])


@pytest.mark.parametrize(
    ("error_std", "message"),
    [("10% of value", "add a constant"), ("0% of value", "positive"), ("5% of value + 1 m", "plain number")],
)
def test_unusable_relative_errors_are_refused(error_std, message):
    with pytest.raises(xdarn.InputError, match=message):
        errors_of([0.0, 1.0], error_std)


def test_a_bare_percentage_is_a_unit_and_is_queried_if_the_values_have_none():
    np.testing.assert_allclose(errors_of([60.0, 80.0], "10%", units="%"), 10)
    with pytest.warns(xdarn.XdarnWarning, match="10% of value"):
        errors_of([2.0, 3.0], "10%")
