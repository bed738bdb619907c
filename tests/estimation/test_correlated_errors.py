"""Correlated observation errors in local filters, as a matrix, as a length, and as learnt."""

import numpy as np
import pytest
import xarray as xr
from instrument_cases import SIZE, rmse, two_instruments
from problems import ring

import xdarn


@pytest.mark.parametrize("kind", [xdarn.LETKF, xdarn.EAKF])
def test_under_a_wide_radius_a_local_filter_is_the_kalman_filter(kind):
    p = ring(1, correlated=True)
    found = kind(1e7).assimilate(p.ensemble, p.observations)
    gain = p.P @ p.H.T @ np.linalg.inv(p.H @ p.P @ p.H.T + p.R)
    np.testing.assert_allclose(
        found.ensemble.u.mean("member"), p.X.mean(0) + gain @ (p.y - p.H @ p.X.mean(0)), atol=1e-8
    )
    np.testing.assert_allclose(np.cov(found.ensemble.u.T), p.P - gain @ p.H @ p.P, atol=1e-8)
    residual = p.y - found.diagnostics.analysis.values
    assert found.diagnostics.residual_norm_analysis**2 == pytest.approx(
        residual @ np.linalg.solve(p.R, residual)
    )


def as_matrix(table, length, share):
    """The table with the scanner's exponential correlation written out. Distance runs along chords."""
    chord = SIZE / np.pi * np.abs(np.sin(np.pi * (table.x.values[:, None] - table.x.values) / SIZE))
    correlation = share * np.exp(-chord / length) * (table.platform.values[:, None] == table.platform.values)
    np.fill_diagonal(correlation, 1.0)
    columns = {name: ("obs", table[name].to_numpy(dtype=float)) for name in ("x", "value")}
    covariance = np.outer(table.error_std, table.error_std) * correlation
    return xr.Dataset({**columns, "error_covariance": (("obs", "obs_2"), covariance)}).assign(variable="t")


def test_a_stated_length_stands_for_its_matrix():
    _, ensemble, table = two_instruments(0, correlated=0.8)
    table = table.assign(platform=table.platform.astype(object))
    stated = {"scanner": {"length": 4, "share": 0.8}}
    expected = xdarn.ETKF().assimilate(ensemble, as_matrix(table, 4, 0.8)).ensemble
    xr.testing.assert_allclose(
        xdarn.ETKF(error_correlation=stated).assimilate(ensemble, table).ensemble, expected, atol=1e-3
    )


def test_the_order_of_rows_and_the_chunks_have_no_say():
    _, ensemble, table = two_instruments(1, correlated=0.8)
    filter = xdarn.LETKF(30, error_correlation={"scanner": 4})
    found = filter.assimilate(ensemble.chunk(x=70), table.sample(frac=1, random_state=0)).ensemble
    xr.testing.assert_allclose(found, filter.assimilate(ensemble, table).ensemble)


def test_errors_within_a_profile_count_as_one():
    rng = np.random.default_rng(0)
    depth = ("depth", 10.0 * np.arange(10), {"units": "m", "positive": "down"})
    members = rng.normal(size=(30, 1, 1)) * np.ones((10, 2))
    ensemble = xr.Dataset({"t": (("member", "depth", "x"), members)}, {"depth": depth, "x": [0.0, 1.0]})
    profile = xr.Dataset({"depth": ("obs", depth[1]), "value": ("obs", np.ones(10))}).assign(
        x=0.0, error_std=1.0
    )
    found = xdarn.LETKF(5, error_correlation={"t": {"vertical_length": "30 m"}}).assimilate(ensemble, profile)
    precision = np.linalg.inv(np.exp(-np.abs(depth[1][:, None] - depth[1]) / 30)).sum()
    expected = 1 / (1 / members[:, 0, 0].var(ddof=1) + precision)
    assert found.ensemble.t.isel(x=0, depth=0).var(ddof=1) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("correlated", [0.0, 0.8])
def test_the_correlated_share_is_learnt(correlated):
    shares, ratios = [], []
    for seed in range(3):
        truth, ensemble, table = two_instruments(seed, correlated=correlated)
        learnt = xdarn.LETKF(30, errors="learnt").assimilate(ensemble, table)
        scanner = learnt.diagnostics.isel(obs=-1)
        shares.append(float(scanner.error_std_correlated / 0.4) ** 2)
        ratios.append(
            rmse(learnt.ensemble, truth) / rmse(xdarn.LETKF(30).assimilate(ensemble, table).ensemble, truth)
        )
    assert np.mean(shares) == pytest.approx(correlated, abs=0.2)
    assert np.mean(ratios) < (0.9 if correlated else 1.03)


def test_a_lone_instruments_correlated_errors_are_learnt_along_a_cycle():
    model, rng, cycles = xdarn.models.Lorenz96(), np.random.default_rng(0), 160
    climatology = xdarn.model_climatology(model, steps=3000)
    states = xdarn.draw_ensemble(climatology, 21)
    truth = model.trajectory(states.x.values[:1].copy(), 0.0, cycles)[:, 0]
    apart = np.abs(np.arange(40)[:, None] - np.arange(40))
    noise = rng.normal(size=truth.shape) @ np.linalg.cholesky(np.exp(-np.minimum(apart, 40 - apart) / 5)).T
    columns = {"time": np.repeat(0.05 * np.arange(1, cycles + 1), 40), "site": np.tile(np.arange(40), cycles)}
    table = xr.Dataset({k: ("obs", v) for k, v in {**columns, "value": (truth + noise).ravel()}.items()})

    def error(**settings):
        filter = xdarn.LETKF("auto", inflation=xdarn.AdaptiveInflation(climatology), **settings)
        run = xdarn.cycle(filter, model, states.isel(member=slice(1, None)), table.assign(error_std=1.0), 0.0)
        return np.sqrt(np.mean((run.mean.x.values - truth)[80:] ** 2))

    assert error(errors="learnt") < 1.3 * error(error_correlation={"x": 5}) < 0.15


@pytest.mark.parametrize("filter", ["safeguarded", "enoi", "etkfrn"])
def test_a_residual_bound_holds_under_the_correlated_errors(filter):
    _, ensemble, table = two_instruments(2, correlated=0.8)
    _, climatology, _ = two_instruments(3, members=40)
    stated = {"error_correlation": {"scanner": {"length": 4, "share": 0.8}}}
    filter = {
        "safeguarded": xdarn.LETKF(30, nudging=xdarn.ResidualNudging(climatology, 1.5), **stated),
        "etkfrn": xdarn.ETKFRN(climatology, 1.5, radius=30, interval="exact", **stated),
        "enoi": xdarn.EnOI(climatology, 30, **stated),
    }[filter]
    found = filter.assimilate(0.01 * ensemble + 2, table).diagnostics
    R = as_matrix(table.assign(platform=table.platform.astype(object)), 4, 0.8).error_covariance.values
    residual = (found.value - found.analysis).values
    assert np.sqrt(residual @ np.linalg.solve(R, residual)) == pytest.approx(
        found.residual_norm_analysis.item(), rel=1e-3
    )
    assert found.residual_norm_analysis <= 1.5 * np.sqrt(len(table)) < found.residual_norm_background
