"""The global ETKF's weights and transform, against the singular value decomposition."""

import numpy as np
import pytest

from xdarn.core import fallback
from xdarn.core.transform import etkf


@pytest.mark.parametrize("members", [2, 7, 48, 49])
@pytest.mark.parametrize("observations", [1, 20, 300])
@pytest.mark.parametrize("trace", [1e-20, 0.1, 50, 9e4, 1e9])
def test_matches_the_singular_value_decomposition(monkeypatch, members, observations, trace):
    monkeypatch.setattr(fallback, "_plain_seconds", np.inf)
    rng = np.random.default_rng([members, observations])
    Y = rng.standard_normal((observations, members))
    d = rng.standard_normal(observations)
    Y -= Y.mean(axis=1, keepdims=True)
    Y *= np.sqrt(trace) / np.linalg.norm(Y)

    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    expected = (d @ U * s / (1 + s**2)) @ Vt / np.sqrt(members - 1)

    weights, matrix = etkf(Y, d)
    assert np.abs(weights - expected).max() < 1e-9 * np.abs(expected).max()
    assert np.abs(matrix - np.eye(members) - Vt.T * ((1 + s**2) ** -0.5 - 1) @ Vt).max() < 1e-10


def test_members_without_spread_are_left_exactly_as_they_are():
    weights, matrix = etkf(np.zeros((3, 5)), np.ones(3))
    assert not weights.any()
    assert np.array_equal(matrix, np.eye(5))
