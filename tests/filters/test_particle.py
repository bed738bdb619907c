"""The particle filter and the particle batch smoother."""

import numpy as np
import pytest
import xarray as xr
from problems import ring

import xdarn
from xdarn import InputError, XdarnWarning
from xdarn.models import Lorenz63, Lorenz96

COLLAPSE = "ignore:.*effective sample size"


def gaussian(members, seed=0):
    rng = np.random.default_rng(seed)
    return xr.Dataset({name: ("member", rng.normal(size=members)) for name in ("u", "unrelated")})


def seen(value, error):
    return xr.Dataset({"value": ("obs", [value]), "error_std": error, "variable": ("obs", ["u"])})


def test_the_effective_sample_size_is_that_of_the_weights():
    prior = gaussian(200)
    weights = np.exp(-0.5 * ((prior.u.values - 1) / 0.5) ** 2)
    for method in (xdarn.ParticleFilter(), xdarn.ParticleBatchSmoother()):
        diagnostics = method.assimilate(prior, seen(1.0, 0.5)).diagnostics
        assert diagnostics.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights @ weights))


def test_collapsing_weights_are_reported_and_the_kalman_answer_is_kept():
    with pytest.warns(XdarnWarning, match="effective sample size is below 2"):
        analysis = xdarn.ParticleFilter().assimilate(gaussian(100), seen(5.0, 0.05))
    u = analysis.ensemble.u
    assert analysis.diagnostics.particle_share < 0.1
    assert u.mean() == pytest.approx(5.0, abs=0.1) and u.std() == pytest.approx(0.05, rel=0.1)
    assert len(np.unique(u)) == 100


def test_an_unrelated_variable_keeps_its_variance():
    u = xdarn.ParticleFilter().assimilate(gaussian(4000), seen(1.0, 0.5)).ensemble.unrelated
    assert u.var() == pytest.approx(1, rel=0.1)


def test_modes_that_predict_the_same_stay_apart():
    observations = seen(1.0, 0.1).drop_vars("variable")
    analysis = xdarn.ParticleFilter().assimilate(
        gaussian(3000)[["u"]], observations, lambda x: x.u.values[:, None] ** 2
    )
    u = analysis.ensemble.u
    assert (u > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert (u**2).std() == pytest.approx(0.1, rel=0.2)


@pytest.mark.filterwarnings(COLLAPSE)
@pytest.mark.parametrize("method", [xdarn.ParticleFilter, xdarn.ParticleBatchSmoother])
@pytest.mark.parametrize("radius", [None, 5])
def test_chunks_and_the_order_of_rows_have_no_say(method, radius):
    problem = ring(members=30)
    method = method(radius=radius)
    expected = method.assimilate(problem.ensemble, problem.observations).ensemble
    reversed_rows = problem.observations.isel(obs=slice(None, None, -1))
    found = method.assimilate(problem.ensemble.chunk(site=7), reversed_rows).ensemble
    xr.testing.assert_allclose(found, expected, atol=1e-8)
    assert not np.allclose(expected.u, problem.ensemble.u)


@pytest.mark.filterwarnings(COLLAPSE)
def test_the_safeguard_holds_its_bound():
    problem = ring(members=30, bias=2.0)
    filter = xdarn.ParticleFilter(5, nudging=xdarn.ResidualNudging(problem.climatology, beta_upper=0.5))
    mean = filter.assimilate(problem.ensemble, problem.observations).ensemble.u.mean("member").values
    residual = (problem.H @ mean - problem.observations.value) / problem.observations.error_std
    assert np.linalg.norm(residual) <= 0.5 * np.sqrt(12) + 1e-8


@pytest.mark.filterwarnings(COLLAPSE)
def test_it_beats_the_enkf_on_lorenz_63():
    # DAPPER lists 0.38 for a tuned particle filter of 100 members here, and 0.56 for the EnKF.
    network = xdarn.Network(error_std=2**0.5)
    twin = xdarn.Twin(
        xdarn.ParticleFilter(), Lorenz63(), members=100, cycles=400, window=0.25, network=network, burn_in=64
    )
    assert twin.run(seed=11).summary["rmse_analysis"] < 0.42


@pytest.mark.filterwarnings(COLLAPSE)
def test_twenty_local_particles_track_lorenz_96():
    twin = xdarn.Twin(xdarn.ParticleFilter(4), Lorenz96(), members=20, cycles=60, burn_in=30)
    assert twin.run(seed=11).summary["rmse_analysis"] < 0.6


def test_the_batch_smoother_returns_prior_members_and_warns_of_too_few():
    prior = gaussian(50)
    with pytest.warns(XdarnWarning, match="effective sample size is .* of 50 members"):
        found = xdarn.ParticleBatchSmoother().assimilate(prior, seen(1.0, 0.02)).ensemble
    nearest = np.abs(found.u.values[:, None] - prior.u.values).argmin(axis=1)
    np.testing.assert_allclose(found.unrelated, prior.unrelated[nearest])
    with pytest.raises(InputError, match="by_correlation"):
        xdarn.ParticleBatchSmoother(by_correlation=True)


@pytest.mark.filterwarnings(COLLAPSE, "ignore:.*no observation")
def test_a_cycle_with_idle_times_resumes_to_the_same_bits_and_is_reported(tmp_path):
    problem = ring(members=30)
    observations = problem.observations.assign(time=("obs", np.arange(12) % 3 * 2 + 1.0))
    options = {"start": 0.0, "times": np.arange(1.0, 6)}
    filter = xdarn.ParticleFilter(5, transforms={"u": (-50, 50)})
    interruptions = [3.0]

    def model(ensemble, start, stop):
        if stop in interruptions:
            interruptions.clear()
            raise KeyboardInterrupt
        return ensemble.assign(u=0.9 * ensemble.u)

    with pytest.raises(KeyboardInterrupt):
        xdarn.cycle(filter, model, problem.ensemble, observations, output=tmp_path, **options)
    resumed = xdarn.cycle(filter, model, problem.ensemble, observations, output=tmp_path, **options)
    unbroken = xdarn.cycle(filter, model, problem.ensemble, observations, **options)

    np.testing.assert_array_equal(resumed.ensemble.u, unbroken.ensemble.u)
    assert resumed.diagnostics.effective_sample_size.isnull().values.tolist() == [0, 1, 0, 1, 0]
    assert "<h1>" in xdarn.write_report(tmp_path).read_text("utf-8")
