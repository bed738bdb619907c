"""The LETKF's kernel in single precision, against LAPACK in double."""

import numpy as np
import pytest
import xarray as xr
from local_reference import lapack_letkf, smooth_case, tapers

import xdarn
from xdarn.core.letkf import letkf
from xdarn.core.neighbours import Neighbours

RADIUS = 0.7


def error_in_single(case, scale=1.0):
    """Return the largest difference from LAPACK's result in units of the spread, which is `scale`."""
    columns, sources, anomalies, Y, d = case
    result = letkf(Neighbours(columns, sources, RADIUS), scale * anomalies, Y, d, single=True)
    expected = lapack_letkf(tapers(columns, sources, RADIUS), anomalies, Y, d)
    return np.max(
        [np.abs(found / scale - exact).max() for found, exact in zip(result, expected, strict=True)]
    )


@pytest.mark.parametrize("members", [2, 5, 21, 40, 100])
def test_every_method_is_accurate_to_single_precision(members):
    for observations, depth in (1, 1), (9, 6), (29, 60), (130, 1), (130, 60):
        case = smooth_case(members, observations, columns=11, depth=depth, error=0.5)
        assert error_in_single(case) < 1e-4


@pytest.mark.parametrize("error", [1e-2, 1e-4])
def test_ill_conditioned_columns_keep_double_precision(error):
    assert error_in_single(smooth_case(20, 130, columns=11, error=error)) < 1e-9


@pytest.mark.parametrize("scale", [1e-33, 1e33])
def test_the_size_of_the_anomalies_does_not_matter(scale):
    case = smooth_case(20, 130, columns=11, error=0.5, length=2.0)  # so smooth that G is nearly singular
    assert error_in_single(case, scale) < 1e-4


def test_a_column_out_of_reach_keeps_all_its_bits():
    columns, sources, anomalies, Y, d = smooth_case(10, 2, columns=60)
    neighbours = Neighbours(columns, sources, 0.3)
    _, updated = letkf(neighbours, anomalies, Y, d, single=True)
    assert 0 < neighbours.reached.sum() < 60
    np.testing.assert_array_equal(updated[..., ~neighbours.reached], anomalies[..., ~neighbours.reached])


def float32_case(offset):
    rng = np.random.default_rng(0)
    members = (offset + rng.normal(size=(12, 50))).astype(np.float32)
    ensemble = xr.Dataset({"u": (("member", "x"), members)}, {"x": np.arange(50.0)})
    columns = {"x": np.arange(50.0), "value": offset + rng.normal(size=50), "error_std": np.full(50, 0.5)}
    return ensemble, xr.Dataset({name: ("obs", column) for name, column in columns.items()})


def test_only_float32_states_are_affected_and_one_setting_undoes_it():
    ensemble, observations = float32_case(offset=0.0)

    def analysed(prior, **settings):
        return xdarn.LETKF(12, **settings).assimilate(prior, observations).ensemble.u.values

    exact = analysed(ensemble.astype(float), precision="double")
    np.testing.assert_array_equal(analysed(ensemble.astype(float)), exact)
    np.testing.assert_array_equal(analysed(ensemble, precision="double"), exact.astype(np.float32))
    assert not np.array_equal(analysed(ensemble), exact.astype(np.float32))
    np.testing.assert_allclose(analysed(ensemble), exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("offset", [0.0, 300.0, 1e5])
def test_leave_one_out_predictions_survive_the_rounding(offset):
    ensemble, observations = float32_case(offset)
    rounded, exact = (
        xdarn.LETKF(12).assimilate(prior, observations).diagnostics.analysis_left_out
        for prior in (ensemble, ensemble.astype(float))
    )
    np.testing.assert_allclose(rounded, exact, rtol=0, atol=5e-4)
