"""`analysis_left_out` against analyses that are really made without each observation."""

from dataclasses import replace

import numpy as np
import pytest
from problems import MAY_BE_LOST, basin, ring, taper

import xdarn

pytestmark = MAY_BE_LOST

PASSIVE = 11


def really_without(filter, p, rows):
    status = np.where(np.isin(np.arange(len(p.y)), rows), PASSIVE, 0)
    return filter.assimilate(p.ensemble, p.observations.assign(status=("obs", status))).diagnostics


CASES = {
    "etkf": lambda p: xdarn.ETKF(inflation=1.3, rtps=0.5),
    "denkf": lambda p: xdarn.DEnKF(),
    "letkf": lambda p: xdarn.LETKF(9, inflation=1.2, rotate=True),
    "hybrid": lambda p: xdarn.LETKF(9, hybrid_weight=0.3, nudging=xdarn.ResidualNudging(p.climatology, 1e3)),
    "enoi": lambda p: xdarn.EnOI(p.climatology, climatology_weight=0.7),
}


@pytest.mark.parametrize("error", [0.5, 1e-3])
@pytest.mark.parametrize("name", CASES)
def test_it_is_the_analysis_made_without_that_observation(name, error):
    p = ring(1, between=name not in ("letkf", "hybrid"), error=error, members=16)
    filter = CASES[name](p)
    expected = [really_without(filter, p, [j]).analysis[j] for j in range(12)]
    for ensemble in (p.ensemble, p.ensemble.chunk(site=7)):
        found = filter.assimilate(ensemble, p.observations).diagnostics.analysis_left_out
        np.testing.assert_allclose(found, expected, atol=1e-6 if error < 0.1 else 1e-10)


def test_correlated_errors_lose_their_row_and_column():
    p = ring(2, correlated=True)
    expected = [really_without(xdarn.ETKF(), p, [j]).analysis[j] for j in range(12)]
    found = xdarn.ETKF().assimilate(p.ensemble, p.observations).diagnostics
    np.testing.assert_allclose(found.analysis_left_out, expected, atol=1e-10)


def test_between_grid_points_the_letkfs_is_close():
    p = ring(3)
    expected = [really_without(xdarn.LETKF(12), p, [j]).analysis[j] for j in range(12)]
    found = xdarn.LETKF(12).assimilate(p.ensemble, p.observations).diagnostics
    assert np.abs(found.analysis_left_out - expected).max() < 0.1 * np.std(found.analysis - expected)


def test_a_row_that_was_not_used_has_its_analysis():
    found = really_without(xdarn.LETKF(9), ring(), [2, 5])
    np.testing.assert_array_equal(found.analysis_left_out[[2, 5]], found.analysis[[2, 5]])


def test_the_hybrid_mean_is_the_letkf_of_both_samples():
    p, weight = ring(4), 0.3
    filter = xdarn.LETKF(9, hybrid_weight=weight, nudging=xdarn.ResidualNudging(p.climatology, 1e3))
    found = filter.assimilate(p.ensemble, p.observations).ensemble.u.values
    C, expected = p.P + weight * p.B, p.X.mean(0)
    for i, w in enumerate(taper(p.distance(p.observations.site.values), 9)):
        gain = C[i] @ p.H.T @ np.linalg.inv(p.H @ C @ p.H.T + p.R / np.maximum(w, 1e-14))
        expected[i] += gain @ (p.y - p.H @ p.X.mean(0))
    np.testing.assert_allclose(found.mean(0), expected, atol=1e-9)
    np.testing.assert_allclose(found - found.mean(0), p.letkf(9) - p.letkf(9).mean(0), atol=1e-9)


@pytest.mark.parametrize("filter", [xdarn.ETKF(), xdarn.LETKF(12)], ids=repr)
def test_a_platforms_rows_and_a_stations_repeats_go_together(filter):
    p = ring(5, between=False)
    site = p.observations.site.values.copy()
    site[11] = site[10]
    platform = ["a", "a", "a", "b", "b", "c", "", "", "", "", "", ""]
    p = replace(p, observations=p.observations.assign(site=("obs", site), platform=("obs", platform)))
    predicted = filter.assimilate(p.ensemble, p.observations).diagnostics.analysis_platform_left_out
    for rows in ([0, 1, 2], [3, 4], [5], [7], [10, 11]):
        np.testing.assert_allclose(
            predicted[rows], really_without(filter, p, rows).analysis[rows], atol=1e-10
        )


def test_a_whole_platform_is_left_out_under_correlated_errors_too():
    p = ring(5, correlated=True)
    p = replace(p, observations=p.observations.assign(platform=("obs", list("aaabbcdddeff"))))
    for filter in (xdarn.ETKF(), xdarn.LETKF(1e6)):
        found = filter.assimilate(p.ensemble, p.observations).diagnostics
        for rows in ([0, 1, 2], [5], [10, 11]):
            expected = really_without(xdarn.ETKF(), p, rows).analysis[rows]
            np.testing.assert_allclose(found.analysis_platform_left_out[rows], expected, atol=1e-6)
        np.testing.assert_allclose(
            found.analysis_left_out[4], really_without(filter, p, [4]).analysis[4], atol=1e-6
        )


def test_a_filter_of_ones_own_is_not_credited_with_anothers_skill():
    class Idle(xdarn.LETKF):
        def update_block(self, anomalies, nearby):
            return np.zeros(anomalies.shape[1:]), anomalies

    p = ring(5)
    assert Idle(9).assimilate(p.ensemble, p.observations).diagnostics.analysis_left_out.isnull().all()


def test_it_is_a_prediction_in_a_run_too():
    ensemble, _, observations = basin()
    run = xdarn.cycle(xdarn.LETKF(6), lambda e, a, b: e, ensemble, observations.assign(time=1.0), start=0.0)
    alone = xdarn.LETKF(6).assimilate(ensemble, observations).diagnostics
    np.testing.assert_allclose(run.diagnostics.analysis_left_out, alone.analysis_left_out)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_mean_that_was_redone_is_predicted_as_it_was_made(correlated):
    p = ring(6, bias=3.0, spread=0.1, count=25, correlated=correlated)
    filter = xdarn.ETKF(nudging=xdarn.ResidualNudging(p.climatology, 0.4))
    found = filter.assimilate(p.ensemble, p.observations).diagnostics
    assert found.regions_nudged == 1 and found.gamma < 1
    A, d = p.H @ (p.P + p.B) @ p.H.T / 2, p.y - found.background.values
    for j in range(25):
        rest = np.delete(np.arange(25), j)
        moved = A[j, rest] @ np.linalg.solve((A + found.gamma.item() * p.R)[np.ix_(rest, rest)], d[rest])
        assert found.analysis_left_out[j] == pytest.approx(found.background[j] + moved)


def test_a_rescued_filter_shows_its_skill():
    p = ring(7, size=100, count=90, bias=3.0, spread=0.05, error=0.2)
    plain, guarded = (
        xdarn.LETKF(10, nudging=n).assimilate(p.ensemble, p.observations).diagnostics.analysis_left_out
        for n in (None, xdarn.ResidualNudging(p.climatology))
    )
    assert np.std(guarded - p.y) < 0.6 * np.std(plain - p.y)
