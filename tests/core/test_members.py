"""Splitting an ensemble into its mean and anomalies, and joining them again."""

import numpy as np
import pytest

from xdarn.core.members import join, split


@pytest.mark.usefixtures("either_path")
def test_float32_members_are_split_in_float64_and_joined_as_they_were():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(7, 3, 200)) * 10.0 ** rng.integers(-2, 3, (7, 3, 200))).astype("f4")
    as_float64 = values.astype(float)
    mean, anomalies, variance = split(values)
    np.testing.assert_allclose(mean, as_float64.mean(axis=0), rtol=0, atol=1e-13)
    np.testing.assert_allclose(variance, as_float64.var(axis=0, ddof=1), rtol=1e-13)
    np.testing.assert_array_equal(join(anomalies, mean, "f4"), values, strict=True)
    np.testing.assert_allclose(join(anomalies, mean), as_float64, rtol=0, atol=1e-13)


@pytest.mark.parametrize("dtype", [">f4", ">f8", "f2", "i2"])
def test_other_types_do_not_count_as_a_failure_of_the_kernels(dtype, either_path):
    mean, anomalies, variance = split(np.array([[1, 5], [3, 9]], dtype))
    assert mean.tolist() == [2, 7]
    assert anomalies.tolist() == [[-1, -2], [1, 2]]
    assert variance.tolist() == [2, 8]
