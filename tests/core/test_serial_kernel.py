"""The two passes of the serial filter, against Anderson's algorithm on whole members."""

import numpy as np
import pytest
from local_reference import plane, smooth_case, tapers

from xdarn.core.neighbours import Neighbours, SourceIndex
from xdarn.core.points import Points
from xdarn.core.serial import serial_observations, serial_update


def anderson_eakf(taper, anomalies, Y, d):
    """Take Anderson's two steps for each observation: adjust its predicted ensemble, and then regress."""
    n, _, columns = anomalies.shape
    state = anomalies.copy()
    predicted = Y.T * np.sqrt(n - 1)
    for j, value in enumerate(d):
        mean = predicted[:, j].mean()
        variance = predicted[:, j].var(ddof=1)
        centred = predicted[:, j] - mean
        posterior_variance = 1 / (1 / variance + 1)
        posterior_mean = posterior_variance * (mean / variance + value)
        adjusted = posterior_mean + np.sqrt(posterior_variance / variance) * centred

        regression = np.outer(adjusted - predicted[:, j], centred) / (variance * (n - 1))
        state += taper[:columns, j] * np.tensordot(regression, state, 1)
        predicted += taper[columns:, j] * (regression @ predicted)
    return state.mean(axis=0), state - state.mean(axis=0)


def assert_matches_anderson(columns, sources, arrays, *radii):
    anomalies, Y, d = arrays
    steps = serial_observations(Neighbours(sources, sources, *radii), Y, d)
    result = serial_update(Neighbours(columns, sources, *radii), anomalies, steps)
    expected = anderson_eakf(tapers(Points.join([columns, sources]), sources, *radii), *arrays)
    for a, b in zip(result, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-10)


@pytest.mark.parametrize("members", [2, 7, 40])
@pytest.mark.parametrize(("observations", "depth"), [(1, 1), (30, 6), (600, 1)])
@pytest.mark.parametrize("radius", [0.15, np.inf])
def test_matches_andersons_algorithm(members, observations, depth, radius):
    columns, sources, *arrays = smooth_case(members, observations, columns=77, depth=depth)
    assert_matches_anderson(columns, sources, arrays, radius)


@pytest.mark.usefixtures("either_path")
def test_periodic_vertical_and_per_observation_radii_with_missing_positions():
    columns, sources, *arrays = smooth_case(9, 200, columns=90)
    rng = np.random.default_rng(1)
    columns, sources = (
        plane(p.xyz, 1.0, rng.choice([0, 1, 2, 5, np.nan], len(p))) for p in (columns, sources)
    )
    columns.xyz[3] = sources.xyz[5] = np.nan
    radius = rng.choice([0.1, 0.4], 200)
    vertical_radius = rng.choice([1.5, np.inf], 200)
    assert_matches_anderson(columns, sources, arrays, radius, vertical_radius)


def test_no_localisation_is_an_infinite_radius_and_the_kalman_filter():
    anomalies, Y, d = smooth_case(12, 50, depth=2)[2:]
    increment, new = serial_update(None, anomalies, serial_observations(None, Y, d))
    expected = anderson_eakf(np.ones((80, 50)), anomalies, Y, d)
    np.testing.assert_allclose(new, expected[1], rtol=0, atol=1e-11)
    weights = Y.T @ np.linalg.solve(Y @ Y.T + np.eye(50), d) / np.sqrt(11)
    np.testing.assert_allclose(increment, np.tensordot(weights, anomalies, 1), rtol=0, atol=1e-11)


def test_a_block_needs_only_its_nearby_steps_and_inputs_are_untouched():
    columns, sources, *arrays = smooth_case(10, 500, columns=300)
    anomalies, Y, d = (a.copy() for a in arrays)
    steps = serial_observations(Neighbours(sources, sources, 0.1), Y, d)
    whole = serial_update(Neighbours(columns, sources, 0.1), anomalies, steps)
    part = np.flatnonzero(columns.xyz[:, 0] < 0.3)
    near = SourceIndex(sources, 0.1).near(columns.take(part))
    neighbours = Neighbours(columns.take(part), sources.take(near), 0.1)
    assert len(near) < 500
    for a, b in zip(serial_update(neighbours, anomalies[:, :, part], steps.take(near)), whole, strict=True):
        np.testing.assert_allclose(a, b[..., part], rtol=0, atol=1e-13)
    for used, original in zip((anomalies, Y, d), arrays, strict=True):
        np.testing.assert_array_equal(used, original)


@pytest.mark.parametrize("localised", [True, False])
@pytest.mark.usefixtures("either_path")
def test_no_observations_change_nothing(localised):
    columns, sources, anomalies, Y, d = smooth_case(5, 0)
    steps = serial_observations(Neighbours(sources, sources, 1.0) if localised else None, Y, d)
    increment, new = serial_update(Neighbours(columns, sources, 1.0) if localised else None, anomalies, steps)
    assert not increment.any()
    np.testing.assert_array_equal(new, anomalies)


@pytest.mark.usefixtures("either_path")
def test_many_observations_update_each_other_by_halves(monkeypatch):
    monkeypatch.setattr("xdarn.core.serial._MAX_ONE_BY_ONE", 20)
    columns, sources, *arrays = smooth_case(9, 151)
    sources.xyz[[3, 140]] = np.nan
    assert_matches_anderson(columns, sources, arrays, np.linspace(0.1, 0.5, 151))
