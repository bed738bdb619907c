"""The paper's filter against its equations, written out densely."""

import numpy as np
import pytest
from problems import MAY_BE_LOST, ring, taper

import xdarn
from xdarn.flags import NudgingStatus

pytestmark = MAY_BE_LOST

close = np.testing.assert_allclose


def lost(seed=0, **options):
    return ring(seed, **{"spread": 0.3, "bias": 3.0, **options})


def eigenvalues(p, C):
    root = np.linalg.inv(np.linalg.cholesky(p.R))
    return np.linalg.eigvalsh(root @ p.H @ C @ p.H.T @ root.T)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("radius", [None, 14])
def test_gamma_and_the_mean_follow_the_papers_equations(radius, correlated):
    p = lost(correlated=correlated)
    analysis = xdarn.ETKFRN(p.climatology, c=0.3, radius=radius).assimilate(p.ensemble, p.observations)
    rho = taper(p.distance(), radius or np.inf)
    low = 0.5 * eigenvalues(p, rho * p.B)[0]
    high = 0.5 * eigenvalues(p, rho * p.P)[-1] + 0.5 * eigenvalues(p, rho * p.B)[-1]
    xi_u = 2 * np.sqrt(12) / p.residual_norm(p.X.mean(0))
    beta_l = 0.1 * 2 / (high / low + (1 - high / low) * xi_u)
    xi_l = xi_u * beta_l / 2
    ends = xi_l / (1 - xi_l) * high, xi_u / (1 - xi_u) * low
    gamma, found = ends[0] + 0.3 * (ends[1] - ends[0]), analysis.diagnostics
    close([found.gamma_min, found.gamma_max, found.gamma], [*ends, gamma], rtol=1e-8)
    close([found.residual_bound_lower, found.residual_bound_upper], np.sqrt(12) * np.array([beta_l, 2]))
    close(analysis.ensemble.u.mean("member"), p.mean_after(p.gain(rho * (p.P + p.B) / 2, gamma)), atol=1e-8)
    plain = xdarn.LETKF(radius) if radius and not correlated else xdarn.ETKF()
    spread = plain.assimilate(p.ensemble, p.observations).ensemble.u
    close(analysis.ensemble.u - analysis.ensemble.u.mean("member"), spread - spread.mean("member"), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_each_interval_holds_the_measured_residual_and_lies_inside_the_next(seed):
    rng = np.random.default_rng(seed)
    p = lost(
        seed,
        count=int(rng.integers(3, 16)),
        members=int(rng.integers(2, 20)),
        correlated=seed % 3 == 0,
        bias=5.0,
    )
    settings = {"radius": [None, 10, 35][seed % 3], "c": [0, 1, "random", rng.random()][seed % 4]}
    intervals = []
    for interval in ("weyl", "spectrum", "exact"):
        analysis = xdarn.ETKFRN(p.climatology, interval=interval, **settings).assimilate(
            p.ensemble, p.observations
        )
        found, norm = analysis.diagnostics, p.residual_norm(analysis.ensemble.u.values.mean(0))
        assert found.nudging_status == NudgingStatus.WITHIN_BOUNDS
        assert found.residual_bound_lower * (1 - 1e-9) <= norm <= found.residual_bound_upper * (1 + 1e-9)
        intervals.append([-found.gamma_min.item(), found.gamma_max.item()])
    assert (np.diff(intervals, axis=0) >= -1e-12).all()


@pytest.mark.parametrize(("alpha", "delta"), [(1, 1.2), (0.9, 1), (1.3, 1.2)])
def test_alpha_and_delta_enter_the_gain(alpha, delta):
    p = lost(bias=2.0)
    filter = xdarn.ETKFRN(p.climatology, beta_lower=0, interval="exact", alpha=alpha, delta=delta)
    analysis = filter.assimilate(p.ensemble, p.observations)
    gain = alpha * p.gain((p.P + p.B) / 2, analysis.diagnostics.gamma.item(), delta)
    close(analysis.ensemble.u.mean("member"), p.mean_after(gain), atol=1e-9)
    assert analysis.diagnostics.residual_norm_analysis <= 2 * np.sqrt(12)


def test_a_background_within_the_bound_gets_gamma_one_and_a_flag():
    p = ring(spread=0.3)
    analysis = xdarn.ETKFRN(p.climatology).assimilate(p.ensemble, p.observations)
    assert analysis.diagnostics.nudging_status == NudgingStatus.BACKGROUND_WITHIN_BOUND
    close(analysis.ensemble.u.mean("member"), p.mean_after(p.gain((p.P + p.B) / 2)), atol=1e-10)


def test_an_empty_interval_is_explained_and_flagged():
    p = lost(count=20)
    with pytest.warns(xdarn.XdarnWarning, match="exact|radius"):
        analysis = xdarn.ETKFRN(p.climatology.isel(member=slice(15))).assimilate(p.ensemble, p.observations)
    assert analysis.diagnostics.nudging_status == NudgingStatus.EMPTY_INTERVAL


def test_a_bound_broken_by_c_is_measured_and_flagged():
    p = lost()
    with pytest.warns(xdarn.XdarnWarning, match="outside its bounds"):
        found = (
            xdarn.ETKFRN(p.climatology, c=3, interval="exact")
            .assimilate(p.ensemble, p.observations)
            .diagnostics
        )
    assert found.nudging_status == NudgingStatus.BOUND_BROKEN
    assert found.residual_norm_analysis > found.residual_bound_upper


def test_c_may_be_a_function():
    p = lost()
    given, fixed = (
        xdarn.ETKFRN(p.climatology, c=c).assimilate(p.ensemble, p.observations)
        for c in (lambda rng: 0.2, 0.2)
    )
    assert given.diagnostics.gamma == fixed.diagnostics.gamma


@pytest.mark.parametrize("seed", range(5))
def test_rounding_to_float32_does_not_break_a_bound_met_exactly(seed):
    p = lost(seed, error=0.05)
    ensemble, observations = (
        (p.ensemble + 288).astype("f4"),
        p.observations.assign(value=p.observations.value + 288),
    )
    found = xdarn.ETKFRN(p.climatology, c=1, interval="exact").assimilate(ensemble, observations).diagnostics
    assert 0.999 < found.residual_norm_analysis / found.residual_bound_upper <= 1


def test_many_observations_take_the_sparse_path_to_the_same_mean():
    p = lost(size=1500, count=700)
    analysis = xdarn.ETKFRN(p.climatology, interval="exact", radius=12).assimilate(p.ensemble, p.observations)
    gain = p.gain(taper(p.distance(), 12) * (p.P + p.B) / 2, analysis.diagnostics.gamma.item())
    close(analysis.ensemble.u.mean("member"), p.mean_after(gain), atol=1e-6)
    assert analysis.diagnostics.nudging_status == NudgingStatus.WITHIN_BOUNDS


def test_ready_made_predictions_need_the_climatologys_too():
    p = lost()
    ready = p.observations.assign(predicted=(("member", "obs"), p.X @ p.H.T))
    with pytest.raises(xdarn.InputError, match="H of the climatology"):
        xdarn.ETKFRN(p.climatology).assimilate(p.ensemble, ready)
    climatology = p.climatology.assign(predicted=(("member", "obs"), p.climatology.u.values @ p.H.T))
    expected = xdarn.ETKFRN(p.climatology).assimilate(p.ensemble, p.observations).ensemble.u
    close(xdarn.ETKFRN(climatology).assimilate(p.ensemble, ready).ensemble.u, expected, atol=1e-9)
