"""Each filter against the Kalman filter, a dense formula or a peer's output."""

import numpy as np
import pytest
import xarray as xr
from problems import basin, ring, taper
from scipy import sparse

import xdarn

close = np.testing.assert_allclose


def analysed(filter, problem, **options):
    return filter.assimilate(problem.ensemble, problem.observations, **options).ensemble.u.values


@pytest.mark.parametrize("filter", [xdarn.ETKF(), xdarn.EAKF(), xdarn.ETKF(rotate=True)], ids=repr)
@pytest.mark.parametrize("seed", range(6))
def test_square_root_filters_equal_the_kalman_filter(filter, seed):
    p = ring(seed, members=[2, 5, 60][seed % 3], count=3 + 5 * seed, correlated=seed % 2)
    X, K = analysed(filter, p), p.gain(p.P)
    close(X.mean(0), p.mean_after(K), atol=1e-10)
    close(np.cov(X.T), p.P - K @ p.H @ p.P, atol=1e-10)


def test_etkf_keeps_its_digits_with_very_accurate_observations():
    p = ring(members=30, count=8, error=1e-6)
    close(analysed(xdarn.ETKF(), p).mean(0), p.mean_after(p.gain(p.P)), atol=1e-9)


@pytest.mark.parametrize(
    ("filter", "name"), [(xdarn.ETKF(), "analysis_global"), (xdarn.LETKF(8), "analysis_local")]
)
def test_pdafs_tutorial_is_reproduced(real_data, filter, name):
    pdaf = xr.load_dataset(real_data / "pdaf_tutorial.nc")
    observations = xr.Dataset(
        {key: ("obs", pdaf[f"obs_{key}"].values) for key in ("value", "error_std", "x", "y")}
    )
    close(filter.assimilate(pdaf[["prior"]], observations).ensemble.prior, pdaf[name], atol=1e-10, rtol=0)


def test_denkf_gives_the_anomalies_half_the_gain():
    p = ring(correlated=True)
    K, anomalies = p.gain(p.P), p.X - p.X.mean(0)
    close(analysed(xdarn.DEnKF(), p), p.mean_after(K) + anomalies - anomalies @ (K @ p.H).T / 2, atol=1e-10)


@pytest.mark.parametrize("correlated", [False, True])
def test_enkf_has_the_kalman_mean_and_on_average_its_covariance(correlated):
    p = ring(size=8, count=4, members=50, correlated=correlated)
    K, runs = p.gain(p.P), [analysed(xdarn.EnKF(seed=seed), p) for seed in range(60)]
    close(runs[0].mean(0), p.mean_after(K), atol=1e-10)
    close(np.mean([np.cov(X.T) for X in runs], axis=0), p.P - K @ p.H @ p.P, atol=0.03)
    np.testing.assert_array_equal(runs[0], analysed(xdarn.EnKF(), p))
    order = [2, 0, 3, 1]
    p.observations = p.observations.isel(obs=order, obs_2=order, missing_dims="ignore")
    close(analysed(xdarn.EnKF(), p), runs[0], atol=1e-10)


def test_letkf_equals_hunts_formulas_and_at_infinite_radius_the_etkf():
    p = ring(count=20)
    close(analysed(xdarn.LETKF(9, inflation=1.3), p), p.letkf(9, 1.3), atol=1e-9)
    close(analysed(xdarn.LETKF(np.inf), p), analysed(xdarn.ETKF(), p), atol=1e-9)


def test_each_observed_variable_has_its_own_radius():
    p = ring(count=20)
    names = np.array(["u", "v"] * 10)
    ensemble, observations = p.ensemble.assign(v=p.ensemble.u), p.observations.assign(variable=("obs", names))
    result = xdarn.LETKF({"u": 6, "v": 14}).assimilate(ensemble, observations).ensemble
    close(result.v, p.letkf(np.where(names == "u", 6, 14)), atol=1e-9)
    with pytest.raises(xdarn.InputError, match="not for v"):
        xdarn.LETKF({"u": 6}).assimilate(ensemble, observations)


def test_a_vertical_radius_spares_distant_levels():
    ensemble, _, observations = basin()
    observations = observations.assign(depth=observations.depth * 0)
    whole = xdarn.LETKF(6).assimilate(ensemble, observations).ensemble.temp
    layered = xdarn.LETKF(6, "25 m").assimilate(ensemble, observations).ensemble.temp
    close(layered[0], whole[0], atol=1e-6)
    assert not layered[1].equals(ensemble.temp[1])
    xr.testing.assert_identical(layered[2], ensemble.temp[2])


def test_localised_eakf_equals_andersons_serial_loop():
    p = ring(count=15, between=False)
    X = p.X.copy()
    for h, y, r, site in zip(p.H, p.y, np.diag(p.R), p.observations.site.values, strict=True):
        prior = X @ h
        variance = prior.var(ddof=1)
        after = 1 / (1 / variance + 1 / r)
        moved = after * (prior.mean() / variance + y / r) + np.sqrt(after / variance) * (prior - prior.mean())
        slope = (X - X.mean(0)).T @ (prior - prior.mean()) / (len(X) - 1) / variance
        X += np.outer(moved - prior, slope * taper(p.distance(np.array([site]))[:, 0], 10))
    close(analysed(xdarn.EAKF(10), p), X, atol=1e-10)


@pytest.mark.parametrize("radius", [None, 12])
def test_enoi_needs_no_ensemble(radius):
    p = ring(correlated=True)
    state = p.ensemble.mean("member")
    result = (
        xdarn.EnOI(p.climatology, radius, climatology_weight=0.4).assimilate(state, p.observations).ensemble
    )
    assert result.u.dims == ("site",)
    close(result.u, p.mean_after(p.gain(0.4 * p.B * taper(p.distance(), radius or np.inf))), atol=1e-10)


@pytest.mark.parametrize(
    "filter", [xdarn.ETKF(inflation=1.2), xdarn.LETKF(12, rtps=0.3), xdarn.EAKF(12)], ids=repr
)
def test_every_form_of_h_gives_the_same_analysis(filter):
    p = ring(count=20)
    expected = filter.assimilate(p.ensemble, p.observations)
    ready = p.observations.assign(predicted=(("member", "obs"), p.X @ p.H.T))
    forms = [p.H, sparse.coo_array(p.H), lambda ensemble: ensemble.u.values @ p.H.T]
    results = [filter.assimilate(p.ensemble, p.observations, operator=form) for form in forms]
    for result in [*results, filter.assimilate(p.ensemble, ready)]:
        close(result.ensemble.u, expected.ensemble.u, atol=1e-10)
        close(result.diagnostics.background, p.H @ p.X.mean(0), atol=1e-12)
    for result in [expected, *results]:
        close(result.diagnostics.residual_norm_analysis, p.residual_norm(result.ensemble.u.values.mean(0)))


def test_observations_meet_the_state_at_their_own_time():
    p = ring()
    window = xr.concat([p.ensemble, 2 * p.ensemble], "time").assign_coords(time=[0.0, 1.0])
    late = p.observations.assign(time=("obs", np.ones(12)))
    result = xdarn.LETKF(12).assimilate(window, late).ensemble.u
    expected = xdarn.LETKF(12).assimilate(2 * p.ensemble, p.observations).ensemble.u
    close(result.sel(time=1), expected, atol=1e-10)
    close(result.sel(time=0), expected / 2, atol=1e-10)


def test_a_variable_left_out_of_the_update_is_still_observed():
    p = ring()
    ensemble, observations = (
        p.ensemble.assign(v=p.ensemble.u),
        p.observations.assign(variable=("obs", ["u"] * 12)),
    )
    analysis = xdarn.LETKF(15, variables=["v"]).assimilate(ensemble, observations)
    xr.testing.assert_identical(analysis.ensemble.u, ensemble.u)
    close(analysis.ensemble.v, p.letkf(15), atol=1e-9)
    close(analysis.diagnostics.analysis, analysis.diagnostics.background)
