"""The LETKF's kernel for cross-validation, against LAPACK with the same observations removed."""

import numpy as np
import pytest
from local_reference import lapack_letkf, smooth_case, tapers

from xdarn.core.letkf import letkf_cross_validation
from xdarn.core.neighbours import Neighbours


@pytest.mark.parametrize("members", [2, 7, 20, 41])
@pytest.mark.parametrize(("error", "tolerance"), [(0.5, 1e-11), (0.01, 1e-8), (1e-5, 1e-6)])
@pytest.mark.usefixtures("either_path")
def test_it_is_the_letkf_without_the_columns_own_group(members, error, tolerance):
    rng = np.random.default_rng(members)
    cases = (0, 1, 0.5), (1, 1, 0.5), (12, 6, 0.6), (150, 2, 0.05), (150, 1, 0.7), (members + 1, 1, 2.0)
    for count, depth, radius in cases:
        columns, sources, anomalies, Y, d = smooth_case(members, count, columns=21, depth=depth, error=error)
        columns.xyz[3] = np.nan
        groups = rng.integers(4, size=21), rng.integers(4, size=count)
        taper = tapers(columns, sources, radius) * (groups[0][:, None] != groups[1])
        expected, new = lapack_letkf(taper, anomalies, Y, d)

        increment, variance = letkf_cross_validation(
            Neighbours(columns, sources, radius), Y, d, anomalies, groups
        )
        np.testing.assert_allclose(increment, expected, rtol=0, atol=tolerance)
        np.testing.assert_allclose(variance, new.var(axis=0, ddof=1), rtol=1e-6)

        increment, _ = letkf_cross_validation(
            Neighbours(columns, sources, radius), Y, d, anomalies, groups, variance=False
        )
        np.testing.assert_allclose(increment, expected, rtol=0, atol=tolerance)


def test_very_accurate_observations_do_not_need_the_svd(monkeypatch):
    monkeypatch.setattr("xdarn.core.letkf.update_by_svd", None)
    columns, sources, anomalies, Y, d = smooth_case(20, 60, error=1e-5)
    groups = np.arange(30), np.arange(60)
    expected, _ = lapack_letkf(tapers(columns, sources, 0.6) * (1 - np.eye(30, 60)), anomalies, Y, d)
    increment, _ = letkf_cross_validation(Neighbours(columns, sources, 0.6), Y, d, anomalies, groups)
    np.testing.assert_allclose(increment, expected, rtol=0, atol=1e-8)
