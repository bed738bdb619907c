"""The LETKF's kernels, against LAPACK, exact arithmetic and PDAF."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from local_reference import lapack_letkf, plane, smooth_case, tapers

from xdarn.core.letkf import letkf
from xdarn.core.neighbours import Neighbours


def largest_error(case, radius):
    """Return the largest difference from LAPACK's result, in units of the prior spread, which is 1."""
    columns, sources, *arrays = case
    result = letkf(Neighbours(columns, sources, radius), *arrays)
    expected = lapack_letkf(tapers(columns, sources, radius), *arrays)
    return np.max([np.abs(a - b).max() for a, b in zip(result, expected, strict=True)])


@pytest.mark.parametrize("members", [2, 3, 4, 5, 9, 20, 40, 67, 200])
@pytest.mark.parametrize(("error", "tolerance"), [(30.0, 1e-9), (0.5, 1e-9), (0.01, 1e-9), (1e-4, 1e-6)])
def test_matches_lapack(members, error, tolerance):
    for observations, depth, length in (1, 1, 0.3), (9, 6, 0.3), (130, 2, 0.02), (250, 1, 0.3), (250, 9, 2.0):
        case = smooth_case(members, observations, columns=11, depth=depth, error=error, length=length)
        assert largest_error(case, 0.7) < tolerance


@pytest.mark.parametrize("members", [2, 6, 21, 40])
@pytest.mark.parametrize("error", [0.5, 1e-3])
def test_deep_columns_match_lapack(members, error):
    for observations, depth in (3, 101), (14, 13), (29, 101), (50, 26), (130, 23):
        case = smooth_case(members, observations, columns=19, depth=depth, error=error)
        assert largest_error(case, 0.9) < 1e-12 / error


@pytest.mark.parametrize("members", [5, 12])
def test_very_accurate_observations_of_every_number(members):
    """Cover fewer observations than members, more, and so many that their QR triangle is used."""
    for observations in range(1, 2 * members + 3):
        assert largest_error(smooth_case(members, observations, columns=9, error=1e-4), 2.0) < 1e-9


@pytest.mark.parametrize("members", [12, 100])
def test_a_few_very_accurate_observations_among_ordinary_ones(members):
    columns, sources, anomalies, Y, d = smooth_case(members, 400, columns=150)
    Y[:3] *= 5e3
    d[:3] *= 5e3
    assert largest_error((columns, sources, anomalies, Y, d), 0.3) < 1e-9


@pytest.mark.parametrize("members", [10, 100])
@pytest.mark.parametrize("spread", [0.0, 1e-170, 1.0])
def test_identical_observations_and_those_without_spread(members, spread):
    columns, sources, anomalies, Y, d = smooth_case(members, 120)
    assert largest_error((columns, sources, anomalies, spread * Y[:1].repeat(120, axis=0), d), 0.8) < 1e-9


@pytest.mark.parametrize("members", [10, 100])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_units_of_the_state_do_not_matter(members, unit):
    columns, sources, anomalies, Y, d = smooth_case(members, 120)
    neighbours = Neighbours(columns, sources, 0.8)
    scaled = letkf(neighbours, unit * anomalies, Y, d)
    unscaled = letkf(neighbours, anomalies, Y, d)
    for a, b in zip(scaled, unscaled, strict=True):
        np.testing.assert_allclose(a / unit, b, rtol=0, atol=1e-11)


@pytest.mark.parametrize("observations", [3, 40])
def test_very_accurate_observations_match_exact_arithmetic(observations):
    columns, sources, anomalies, Y, d = smooth_case(8, observations, columns=3, error=1e-4, length=2.0)
    increment, new = letkf(Neighbours(columns, sources, 2.0), anomalies, Y, d)
    exact = np.vectorize(Fraction, otypes=[object])
    for i, taper in enumerate(tapers(columns, sources, 2.0)):
        x = exact(anomalies[:, 0, i])
        weighted = exact(Y).T * exact(taper)
        system = np.column_stack([exact(np.eye(8)) + weighted @ exact(Y), x])
        for row in range(8):  # Gauss-Jordan leaves (I + G)^-1 x in the last column
            pivot = system[row] / system[row, row]
            system -= np.outer(system[:, row], pivot)
            system[row] = pivot
        solved = system[:, -1]
        assert increment[0, i] == pytest.approx(float(solved @ weighted @ exact(d)) / np.sqrt(7), abs=1e-9)
        assert np.linalg.norm(new[:, 0, i]) == pytest.approx(np.sqrt(float(solved @ x)), abs=1e-9)


@pytest.mark.usefixtures("either_path")
def test_matches_pdaf(real_data):
    with xr.open_dataset(real_data / "pdaf_tutorial.nc") as pdaf:
        pdaf.load()
    prior = pdaf.prior.values.reshape(9, 1, -1)
    predicted = pdaf.prior.sel(x=pdaf.obs_x, y=pdaf.obs_y).values / pdaf.obs_error_std.values
    Y = (predicted - predicted.mean(axis=0)).T / np.sqrt(8)
    d = (pdaf.obs_value / pdaf.obs_error_std).values - predicted.mean(axis=0)
    columns = plane(np.indices((18, 36)).reshape(2, -1).T)
    sources = plane(np.c_[pdaf.obs_y, pdaf.obs_x])
    increment, new = letkf(Neighbours(columns, sources, 8), prior - prior.mean(axis=0), Y, d)
    analysis = (prior.mean(axis=0) + increment + new).reshape(pdaf.prior.shape)
    np.testing.assert_allclose(analysis, pdaf.analysis_local, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 0), (0, 5), (7, 0)])
@pytest.mark.usefixtures("either_path")
def test_no_columns_or_no_observations(shape):
    columns, sources, anomalies, Y, d = smooth_case(4, shape[1], columns=shape[0])
    increment, new = letkf(Neighbours(columns, sources, 1.0), anomalies, Y, d)
    np.testing.assert_array_equal(increment, np.zeros((1, shape[0])))
    np.testing.assert_array_equal(new, anomalies)


@pytest.mark.usefixtures("either_path")
def test_infinite_radius_is_the_kalman_filter():
    columns, sources, anomalies, Y, d = smooth_case(15, 40)
    increment, new = letkf(Neighbours(columns, sources, np.inf), anomalies, Y, d)
    S = anomalies[:, 0].T / np.sqrt(14)
    gain = S @ Y.T @ np.linalg.inv(Y @ Y.T + np.eye(40))
    np.testing.assert_allclose(increment[0], gain @ d, rtol=0, atol=1e-11)
    np.testing.assert_allclose(np.cov(new[:, 0].T), (S - gain @ Y) @ S.T, rtol=0, atol=1e-11)
    np.testing.assert_allclose(new.mean(axis=0), 0, atol=1e-13)


@pytest.mark.parametrize(("members", "error"), [(8, 0.5), (8, 1e-4), (100, 0.5)])
def test_columns_out_of_reach_without_position_or_masked_come_back_bit_for_bit(members, error):
    columns, sources, anomalies, Y, d = smooth_case(members, 600, columns=200, depth=2, error=error)
    columns.xyz[:5] = np.nan
    sources.xyz[:, 0] *= 0.3  # leaves part of the square out of reach
    anomalies[:, :, 5:40] = anomalies[:, 0, 40:60] = 0.0
    before = anomalies.copy()
    increment, new = letkf(Neighbours(columns, sources, 0.2), anomalies, Y, d)
    unchanged = ~(tapers(columns, sources, 0.2).any(axis=1) & anomalies.any(axis=0))
    np.testing.assert_array_equal(anomalies, before)
    np.testing.assert_array_equal(new[:, unchanged], before[:, unchanged])
    np.testing.assert_array_equal(increment == 0, unchanged)


@pytest.mark.parametrize("members", [20, 100])
def test_blocks_threads_and_observation_order_change_only_round_off(members):
    columns, sources, anomalies, Y, d = smooth_case(members, 300, columns=210)
    whole = letkf(Neighbours(columns, sources, 0.3), anomalies, Y, d)
    order = np.random.default_rng(0).permutation(300)

    def block(start):
        part = slice(start, start + 30)
        neighbours = Neighbours(columns.take(part), sources.take(order), 0.3)
        return letkf(neighbours, anomalies[:, :, part], Y[order], d[order])

    with ThreadPoolExecutor(2) as pool:
        parts = zip(*pool.map(block, range(0, 210, 30)), strict=True)
    for pieces, expected in zip(parts, whole, strict=True):
        np.testing.assert_allclose(np.concatenate(pieces, axis=-1), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("members", [10, 100])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_overflowed_forecast_shows_in_the_result(members, value):
    columns, sources, anomalies, Y, d = smooth_case(members, 120)
    Y[0, 0] = value
    increment, _ = letkf(Neighbours(columns, sources, np.inf), anomalies, Y, d)
    assert np.isnan(increment).all()


def test_arrays_of_the_wrong_size_are_refused():
    columns, sources, anomalies, Y, d = smooth_case(5, 7)
    for arrays in (anomalies[:, :, 1:], Y, d), (anomalies[1:], Y, d), (anomalies, Y[1:], d[1:]):
        with pytest.raises(ValueError, match=r"expected|shape"):
            letkf(Neighbours(columns, sources, 1.0), *arrays)


@pytest.mark.parametrize(("members", "observations"), [(20, 6), (20, 150), (101, 150)])
@pytest.mark.parametrize("error", [5e-3, 1e-6])
def test_very_accurate_observations_do_not_need_the_svd(members, observations, error, monkeypatch):
    monkeypatch.setattr("xdarn.core.letkf.update_by_svd", None)
    case = smooth_case(members, observations, columns=11, depth=2, error=error)
    assert largest_error(case, 0.7) < 1e-12 / error


@pytest.mark.parametrize(("observations", "depth"), [(75, 1), (149, 2), (290, 1), (330, 1), (500, 3)])
def test_lanczos_alone_solves_large_ensembles_by_each_of_its_methods(observations, depth, monkeypatch):
    monkeypatch.setattr("xdarn.core.simd.letkf_direct._solve_by_tridiagonal", None)
    monkeypatch.setattr("xdarn.core.letkf.update_by_svd", None)
    case = smooth_case(201, observations, columns=11, depth=depth, error=2.0)
    assert largest_error(case, 2.0) < 1e-11


@pytest.mark.parametrize(("members", "error"), [(5, 0.5), (12, 0.5), (12, 1e-3), (101, 2.0)])
@pytest.mark.parametrize("slots", [64, 2, 0])
def test_observations_that_share_levels_match_lapack(members, error, slots, monkeypatch):
    """19 positions of 4 sloping levels. Most sources lie on 5 levels or on none, with one of two radii."""
    monkeypatch.setattr("xdarn.core.simd.levels._MAX_SLOTS", slots)
    rng = np.random.default_rng(members)
    columns, sources, anomalies, Y, d = smooth_case(members, 500, columns=76, error=error)
    shuffled = rng.permutation(76)
    columns = plane(columns.xyz[shuffled % 19], level=shuffled // 19 + rng.random(19)[shuffled % 19])
    level = np.append(rng.choice([0, 1, 2, 3.5, 9, np.nan], 450), rng.uniform(0, 4, 50))
    sources = plane(sources.xyz, level=level)
    radii = (rng.uniform(0.5, 1, 500), rng.choice([1.5, 3.0], 500))
    anomalies[:, :, shuffled // 19 == 1] = 0.0

    neighbours = Neighbours(columns, sources, *radii)
    assert neighbours.layout.stacks.stack_of_group[[0, 3, 4, -1]].tolist() == [0, 0, 1, -1]
    expected = lapack_letkf(tapers(columns, sources, *radii), anomalies, Y, d)
    for a, b in zip(letkf(neighbours, anomalies, Y, d), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-9)
