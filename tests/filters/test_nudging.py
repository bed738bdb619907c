"""The safeguard and the projection."""

import warnings

import numpy as np
import pytest
import xarray as xr
from problems import MAY_BE_LOST, ring, taper
from scipy import optimize, stats

import xdarn
from xdarn import ResidualNudging, ResidualProjection
from xdarn.flags import NudgingStatus, Status

pytestmark = MAY_BE_LOST

close = np.testing.assert_allclose
FILTERS = {
    "etkf": xdarn.ETKF,
    "enkf": xdarn.EnKF,
    "denkf": xdarn.DEnKF,
    "letkf": lambda **options: xdarn.LETKF(12, **options),
    "eakf": lambda **options: xdarn.EAKF(12, **options),
}


def lost(seed=0, **options):
    return ring(seed, **{"spread": 0.1, "bias": 6.0, **options})


def run(filter, p, **options):
    return filter.assimilate(p.ensemble, p.observations, **options)


def mean(analysis):
    return analysis.ensemble.u.values.mean(0)


@pytest.mark.parametrize("name", FILTERS)
def test_a_healthy_analysis_is_left_bit_for_bit(name):
    p = ring(members=30, count=30)
    guarded = run(FILTERS[name](nudging=ResidualNudging(p.climatology)), p)
    xr.testing.assert_identical(guarded.ensemble, run(FILTERS[name](), p).ensemble)
    assert (guarded.diagnostics.nudging_status, guarded.diagnostics.regions_nudged) == (0, 0)


@pytest.mark.parametrize("name", FILTERS)
def test_a_lost_mean_is_redone_with_the_gamma_nearest_one(name):
    p = lost()
    guarded, plain = run(FILTERS[name](nudging=ResidualNudging(p.climatology)), p), run(FILTERS[name](), p)
    C = (p.P + p.B) / 2 * taper(p.distance(), 12 if name in ("letkf", "eakf") else np.inf)
    bound = np.sqrt(stats.chi2.ppf(1 - ResidualNudging.false_alarm, 12))
    gamma = optimize.brentq(lambda g: p.residual_norm(p.mean_after(p.gain(C, g))) - bound, 1e-6, 1)
    close([guarded.diagnostics.gamma, guarded.diagnostics.residual_bound_upper], [gamma, bound], rtol=1e-7)
    close(mean(guarded), p.mean_after(p.gain(C, gamma)), atol=1e-7)
    close(guarded.ensemble.u - mean(guarded), plain.ensemble.u - mean(plain), atol=1e-12)
    assert guarded.diagnostics.nudging_status == NudgingStatus.NUDGED
    assert p.residual_norm(mean(guarded)) <= bound


def test_a_lower_bound_undoes_overfitting():
    p = ring(members=40, spread=3.0, error=0.1)
    analysis = run(xdarn.ETKF(nudging=ResidualNudging(p.climatology, 2.0, 0.8)), p)
    assert analysis.diagnostics.gamma > 1
    close(p.residual_norm(mean(analysis)), 0.8 * np.sqrt(12), rtol=1e-7)


def troubled_in_one_area(seed=0):
    p = ring(seed, size=1200, count=600, spread=0.1)
    p.ensemble.u.values += 8 * np.exp(-(((np.arange(1200) - 300) / 15) ** 2))
    return p


@pytest.mark.parametrize("seed", range(3))
def test_local_trouble_is_mended_there_and_without_seams(seed):
    p = troubled_in_one_area(seed)
    guarded, plain = run(xdarn.LETKF(12, nudging=ResidualNudging(p.climatology)), p), run(xdarn.LETKF(12), p)
    found, away = guarded.diagnostics, np.abs(np.arange(1200) - 300) > 110
    np.testing.assert_array_equal(guarded.ensemble.u[:, away], plain.ensemble.u[:, away])
    acted = found.site[found.region_status == NudgingStatus.NUDGED]
    assert acted.min() < 300 < acted.max() < acted.min() + 200
    assert found.nudging_status == NudgingStatus.NUDGED
    error = {"guarded": mean(guarded) - p.truth, "plain": mean(plain) - p.truth}
    assert np.std(error["guarded"][~away]) < 0.7 * np.std(error["plain"][~away])
    # Where the correction ends, it has faded out rather than been cut off.
    change = (mean(guarded) - mean(plain))[mean(guarded) != mean(plain)]
    assert np.abs(change[[0, -1]]).max() < 1e-3 * np.abs(change).max()


def test_one_global_bound_would_hide_milder_trouble():
    p = ring(size=3000, count=1500, spread=0.05, error=1.0)
    p.ensemble.u.values[:, 300:330] += 2.0
    for size, acts in ((None, False), (20, True)):
        found = run(
            xdarn.LETKF(12, nudging=ResidualNudging(p.climatology, 1.3, region_size=size)), p
        ).diagnostics
        assert bool(found.regions_nudged) == acts


@pytest.mark.parametrize("seed", range(6))
def test_every_region_ends_within_its_bound_whatever_the_order_of_rows(seed):
    p = lost(seed, size=150 * (1 + seed), count=[30, 150, 250][seed % 3] * (1 + seed // 3), bias=1.0 + seed)
    filter = xdarn.LETKF(8 + 4 * seed, nudging=ResidualNudging(p.climatology, 1.3))
    analysis = run(filter, p)
    found = analysis.diagnostics
    assert found.regions > 1 and found.nudging_status == NudgingStatus.NUDGED
    squares = (p.H @ mean(analysis) - p.y) ** 2 / np.diag(p.R)
    for gamma in np.unique(found.region_gamma.dropna("obs")):
        assert squares[found.region_gamma == gamma].mean() <= 1.3**2
    assert p.residual_norm(mean(analysis)) <= found.residual_bound_upper
    shuffled = p.observations.isel(obs=np.random.default_rng(seed).permutation(len(p.y)))
    close(filter.assimilate(p.ensemble, shuffled).ensemble.u, analysis.ensemble.u, atol=1e-8)


@pytest.mark.parametrize("apart", [0.0, 0.01])
@pytest.mark.parametrize(("size", "count"), [(40, 12), (200, 100)])
def test_contradictory_duplicates_are_flagged_and_leave_a_sane_state(size, count, apart):
    p = ring(size=size, count=count, spread=0.5, error=0.2, between=False)
    twin = p.observations.isel(obs=[5])
    pair = [twin.assign(value=twin.value + sign * 3, site=twin.site + apart * (sign > 0)) for sign in (-1, 1)]
    p.observations = xr.concat([p.observations, *pair], "obs")
    with pytest.warns(xdarn.XdarnWarning, match="cannot|reach"):
        analysis = run(xdarn.LETKF(10, nudging=ResidualNudging(p.climatology, 1.6)), p)
    assert analysis.diagnostics.nudging_status == NudgingStatus.UNREACHABLE
    assert np.abs(mean(analysis) - p.truth).max() < 3
    with warnings.catch_warnings(record=True, action="always") as told:  # "auto" may allow for the pair
        analysis = run(xdarn.LETKF(10, nudging=ResidualNudging(p.climatology)), p)
    found = analysis.diagnostics
    assert np.abs(mean(analysis) - p.truth).max() < 3
    if found.nudging_status == NudgingStatus.UNREACHABLE:
        assert told
    else:
        assert found.regions_widened and found.residual_norm_analysis <= found.residual_bound_upper


def cubic(p):
    def operator(ensemble):
        return (ensemble.u.values @ p.H.T + 2) ** 3 / 5

    noise = p.y - p.H @ p.truth
    p.observations["value"] = ("obs", (p.H @ p.truth + 2) ** 3 / 5 + noise)
    return operator


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "size", "count"), [("etkf", 40, 12), ("letkf", 40, 12), ("letkf", 200, 80)])
def test_a_nonlinear_residual_is_iterated_into_its_bound(name, size, count, seed):
    p = lost(seed, bias=1.0, size=size, count=count, between=False, error=0.2)
    operator = cubic(p)
    analysis = run(FILTERS[name](nudging=ResidualNudging(p.climatology)), p, operator=operator)
    seen = operator(analysis.ensemble.mean("member"))
    norm = np.linalg.norm((seen - p.y) / p.observations.error_std.values)
    close(analysis.diagnostics.residual_norm_analysis, norm)
    assert analysis.diagnostics.nudging_status == NudgingStatus.NUDGED
    assert norm <= analysis.diagnostics.residual_bound_upper


def test_an_iteration_that_stops_at_its_limit_says_so():
    p = lost(bias=2.0, error=0.2)
    operator = cubic(p)
    with pytest.warns(xdarn.XdarnWarning, match="max_iterations"):
        found = run(
            xdarn.ETKF(nudging=ResidualNudging(p.climatology, max_iterations=1)), p, operator=operator
        )
    assert found.diagnostics.nudging_status == NudgingStatus.ITERATION_LIMIT


@pytest.mark.parametrize(
    ("size", "count", "correlated"), [(40, 12, False), (40, 12, True), (1200, 500, False)]
)
def test_projection_shortens_the_residual_to_the_bound_by_the_least_change(size, count, correlated):
    p = lost(size=size, count=count, correlated=correlated)
    radius = None if correlated else 12
    plain, guarded = run(xdarn.EAKF(radius), p), run(xdarn.EAKF(radius, nudging=ResidualProjection(1.5)), p)
    keep = 1.5 * np.sqrt(count) / p.residual_norm(mean(plain))
    change = np.linalg.pinv(p.H) @ ((1 - keep) * (p.y - p.H @ mean(plain)))
    close(guarded.ensemble.u, plain.ensemble.u + change, atol=1e-7)
    assert guarded.diagnostics.nudging_status == NudgingStatus.NUDGED


def test_projection_flags_a_bound_it_cannot_reach():
    p = ring()
    p.observations = xr.concat([p.observations, p.observations.assign(value=p.observations.value + 9)], "obs")
    with pytest.warns(xdarn.XdarnWarning, match="cannot be reached"):
        guarded = run(xdarn.ETKF(nudging=ResidualProjection()), p)
    xr.testing.assert_identical(guarded.ensemble, run(xdarn.ETKF(), p).ensemble)


def test_a_lost_filter_rejects_the_gross_error_and_nothing_else():
    p = lost(count=20)
    p.observations.value.values[7] = 60.0
    filter = xdarn.LETKF(12, nudging=ResidualNudging(p.climatology), outlier_threshold=4)
    analysis = run(filter, p)
    assert np.flatnonzero(analysis.diagnostics.status).tolist() == [7]
    assert analysis.diagnostics.status[7] == Status.OUTLIER
    close(
        analysis.ensemble.u,
        filter.assimilate(p.ensemble, p.observations.drop_isel(obs=7)).ensemble.u,
        atol=1e-9,
    )


def test_without_a_climatology_a_lost_filter_keeps_its_observations():
    with pytest.warns(xdarn.XdarnWarning, match="none was rejected"):
        assert not run(xdarn.ETKF(outlier_threshold=3), lost()).diagnostics.status.any()


def test_limits_are_kept_counted_and_measured_afterwards():
    p = lost()
    nudging = ResidualNudging(p.climatology)
    free = run(xdarn.ETKF(nudging=nudging), p).ensemble.u.values
    with pytest.warns(xdarn.XdarnWarning, match="outside its bounds"):
        analysis = run(xdarn.ETKF(nudging=nudging, limits={"u": (0.5, None)}), p)
    close(analysis.ensemble.u, np.maximum(free, 0.5))
    assert analysis.diagnostics.values_limited_u == (free < 0.5).sum()
    close(analysis.diagnostics.residual_norm_analysis, p.residual_norm(mean(analysis)))
    assert analysis.diagnostics.nudging_status == NudgingStatus.BOUND_BROKEN
