"""Inflation of every kind."""

import numpy as np
import pytest
from problems import basin, ring, taper

import xdarn
from xdarn import AdaptiveInflation, AdditiveInflation

close = np.testing.assert_allclose


def anomalies(filter, p):
    X = filter.assimilate(p.ensemble, p.observations).ensemble.u.values
    return X - X.mean(0)


def test_a_number_multiplies_the_prior_covariance():
    p = ring()
    X, K = (
        xdarn.ETKF(inflation=1.5).assimilate(p.ensemble, p.observations).ensemble.u.values,
        p.gain(1.5 * p.P),
    )
    close(X.mean(0), p.mean_after(K), atol=1e-10)
    close(np.cov(X.T), 1.5 * (p.P - K @ p.H @ p.P), atol=1e-10)


def test_posterior_inflation_and_relaxation_follow_their_definitions():
    p = ring()
    prior, plain = p.X - p.X.mean(0), anomalies(xdarn.ETKF(), p)
    close(anomalies(xdarn.ETKF(posterior_inflation=1.21), p), 1.1 * plain, atol=1e-12)
    close(anomalies(xdarn.ETKF(rtpp=0.3), p), 0.7 * plain + 0.3 * prior, atol=1e-12)
    close(anomalies(xdarn.ETKF(rtps=0.6), p), plain * (0.4 + 0.6 * prior.std(0) / plain.std(0)), atol=1e-12)


def test_additive_inflation_adds_the_climatologys_covariance_and_keeps_the_mean():
    p = ring(members=60, error=1e7)
    p.observations["value"] *= 0
    runs = [
        xdarn.ETKF(inflation=AdditiveInflation(p.climatology, 0.5), seed=s).assimilate(
            p.ensemble, p.observations
        )
        for s in range(40)
    ]
    close(runs[0].ensemble.u.mean("member"), p.X.mean(0), atol=1e-9)
    close(np.mean([np.cov(run.ensemble.u.values.T) for run in runs], axis=0), p.P + 0.5 * p.B, atol=0.12)


@pytest.mark.parametrize("make", [xdarn.LETKF, xdarn.EAKF])
@pytest.mark.parametrize("kind", ["prior", "posterior", "additive", "adaptive", "relaxed"])
def test_masked_still_and_unreached_cells_come_back_bit_for_bit(make, kind):
    ensemble, climatology, observations = basin()
    ensemble.height.values[10, 10], ensemble.height.values[11, 10] = 0.1, -0.0
    settings = {
        "prior": {"inflation": 1.7},
        "posterior": {"posterior_inflation": 1.7, "rotate": True},
        "additive": {"inflation": AdditiveInflation(climatology)},
        "adaptive": {"inflation": AdaptiveInflation(initial=2)},
        "relaxed": {"rtps": 1.2, "rtpp": 0.4},
    }
    result = make(5, **settings[kind]).assimilate(ensemble, observations).ensemble
    for name in ("temp", "height"):
        for cells in ({"x": slice(25, None)}, {"x": slice(6), "y": slice(4)}):
            assert result[name][cells].values.tobytes() == ensemble[name][cells].values.tobytes()
        assert (result[name] != ensemble[name]).isel(x=slice(6, 20)).mean() > 0.9
    assert result.height.values[10:12, 10].tobytes() == ensemble.height.values[10:12, 10].tobytes()


def test_adaptive_inflation_takes_miyoshis_step_in_each_column():
    p = ring(count=20, spread=0.5, bias=1.0)
    inflation = AdaptiveInflation(initial=1.5, drift=0.2, scatter=0.5)
    analysis = xdarn.LETKF(12, inflation=inflation).assimilate(p.ensemble, p.observations)
    rho, r = taper(p.distance(p.observations.site.values), 12), np.diag(p.R)
    count, trace = rho.sum(1), rho @ (np.diag(p.H @ p.P @ p.H.T) / r)
    observed = (rho @ ((p.y - p.H @ p.X.mean(0)) ** 2 / r) - count) / trace
    variance = 2 / count * ((1.5 * trace + count) / trace) ** 2
    close(analysis.diagnostics.inflation, 1.5 + 0.04 / (0.04 + variance) * (observed - 1.5), rtol=1e-8)
    applied = np.clip(1.5 + 0.25 / (0.25 + variance) * (observed - 1.5), 1, 4)
    close(analysis.ensemble.u, p.letkf(12, applied), atol=1e-9)


@pytest.mark.parametrize("make", [xdarn.ETKF, lambda **options: xdarn.LETKF(30, **options)])
def test_what_is_learnt_travels_with_the_analysis_and_its_files(make, tmp_path):
    filter, p = make(inflation=AdaptiveInflation(drift=0.3, scatter=0)), ring(count=40, spread=0.5, bias=1.0)
    first = filter.assimilate(p.ensemble, p.observations)
    first.to_netcdf(tmp_path)
    second, from_files, afresh = (
        filter.assimilate(p.ensemble, p.observations, previous=x) for x in (first, tmp_path, None)
    )
    assert afresh.ensemble.identical(first.ensemble) and from_files.ensemble.identical(second.ensemble)
    assert second.diagnostics.inflation_mean > first.diagnostics.inflation_mean > 1
    assert (second.diagnostics.background_spread > first.diagnostics.background_spread).all()


@pytest.mark.parametrize("ceiling", [0.5, 1.0])
def test_adaptive_inflation_never_takes_spread_past_its_share_of_the_climatologys(ceiling):
    p = ring(count=40, between=False, spread=ceiling)
    inflation = AdaptiveInflation(initial=3, scatter=0, ceiling=ceiling)
    filter = xdarn.LETKF(8, inflation=inflation, nudging=xdarn.ResidualNudging(p.climatology))
    spread = filter.assimilate(p.ensemble, p.observations).diagnostics.background_spread
    prior, most = np.diag(p.P), ceiling**2 * np.diag(p.B)
    beyond = prior > 1.5**2 * most
    assert beyond.any() and (prior < most).any()
    close(spread[beyond] ** 2, np.maximum(1.5**2 * most, prior / 3)[beyond])
    close(spread[~beyond] ** 2, np.clip(most, prior, 3 * prior)[~beyond])


def test_a_first_analysis_never_shrinks_a_climatological_spread():
    p = ring(count=30, bias=3.0)
    filter = xdarn.LETKF(8, inflation=AdaptiveInflation(p.climatology))
    found = filter.assimilate(p.ensemble, p.observations).diagnostics
    assert found.inflation_mean > 1 and (found.background_spread >= found.forecast_spread * (1 - 1e-12)).all()
