"""The report's findings, on twins and exact Kalman analyses whose faults are known."""

import re
from functools import cache

import numpy as np
import pytest
import xarray as xr
from kalman_diagnostics import covariance, kalman_diagnostics

import xdarn
from xdarn.flags import NudgingStatus, Status
from xdarn.report import analyses, findings
from xdarn.report.findings import Level

pytestmark = pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")

MODEL = xdarn.models.Lorenz96()
EITHER = "Either R is understated or the background is worse than the filter assumes."


@cache
def twin_diagnostics(name, understatement, seed):
    """Return the diagnostics of a Lorenz-96 twin whose filter is given R divided by `understatement`."""
    settings, fraction, window = {
        "fixed inflation": ({"inflation": 1.1}, 1.0, 0.05),
        "adaptive inflation": ({"inflation": xdarn.AdaptiveInflation()}, 1.0, 0.05),
        "safeguard": ({"inflation": xdarn.AdaptiveInflation(), "nudging": safeguard()}, 0.5, 0.2),
    }[name]
    network = xdarn.Network(fraction=fraction, understatement=understatement)
    letkf = xdarn.LETKF(radius=15, **settings)
    cycles = round(250 / fraction)
    twin = xdarn.Twin(letkf, MODEL, cycles=cycles, window=window, network=network, burn_in=50)
    return twin.run(seed).diagnostics


@cache
def safeguard():
    return xdarn.ResidualNudging(xdarn.model_climatology(MODEL, steps=5000))


def without_truth(diagnostics):
    return diagnostics.drop_vars([name for name in diagnostics if name.startswith(("rmse_", "spread_"))])


def alarms(diagnostics):
    return [finding.headline for finding in analyses.verdict(diagnostics) if finding.level is Level.ALARM]


def finding_on(topic, diagnostics):
    return next(finding for finding in analyses.verdict(diagnostics) if finding.topic == topic)


def quoted_factor(finding):
    """Return the factor on R that a finding's text gives."""
    return float(re.search(r"about ([\d.]+) times", f"{finding.headline} {finding.detail}")[1])


@pytest.mark.parametrize("name", ["fixed inflation", "adaptive inflation", "safeguard"])
def test_r_understated_fourfold_is_found_within_a_fifth_without_the_truth(name):
    finding = finding_on("Observation error", without_truth(twin_diagnostics(name, 4, 0)))
    assert finding.headline.startswith("R looks understated")
    assert quoted_factor(finding) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", ["fixed inflation", "adaptive inflation", "safeguard"])
def test_a_healthy_twin_raises_no_alarm(name, seed):
    diagnostics = twin_diagnostics(name, 1, seed)
    assert alarms(diagnostics) == alarms(without_truth(diagnostics)) == []
    assert finding_on("Observation error", diagnostics).level is Level.GOOD


@pytest.mark.parametrize("method", [xdarn.ETKFRN, xdarn.EnOI])
def test_a_gain_from_the_climatology_is_not_taken_for_a_low_r(method):
    twin = xdarn.Twin(method(xdarn.model_climatology(MODEL, steps=2000)), MODEL, cycles=60)
    assert finding_on("Observation error", twin.run(0).diagnostics).level is not Level.ALARM


def test_a_lost_filter_is_not_taken_for_a_low_r():
    lost = xdarn.Twin(xdarn.ETKF(), MODEL, members=5, cycles=200, window=0.2).run(0).diagnostics
    assert "The spread is too small." in alarms(lost)
    finding = finding_on("Observation error", without_truth(lost))
    assert finding.headline == EITHER
    assert 'errors="learnt"' in finding.detail


@pytest.mark.parametrize(
    ("size", "length", "error_std"), [(120, 0.1, 1.0), (120, 20.0, 0.3), (300, 3.0, 0.2)]
)
def test_sound_single_analyses_raise_no_alarm(size, length, error_std):
    b = covariance(size, length)
    for seed in range(8):
        assert alarms(kalman_diagnostics(b, error_std, 1, seed)) == []


def test_one_dense_analysis_tells_r_from_the_spread():
    b = covariance(800, 6.0)
    understated = kalman_diagnostics(b, 0.5, 1, true_r=4)
    (alarm,) = alarms(understated)
    assert alarm.startswith("R looks understated")
    assert quoted_factor(finding_on("Observation error", understated)) == pytest.approx(4, rel=0.2)
    assert alarms(kalman_diagnostics(b, 0.5, 1, true_b=9)) == ["The spread is too small."]
    assert alarms(kalman_diagnostics(b, 0.5, 1, true_r=0.25))[0].startswith("R looks overstated")


def test_one_sparse_analysis_does_not_claim_to_tell_r_from_the_spread():
    for wrong in ({"true_r": 4}, {"true_b": 4}):
        assert alarms(kalman_diagnostics(np.eye(500), 1.0, 1, **wrong)) == [EITHER]


def test_one_state_analysed_with_a_climatology_is_not_blamed_for_having_no_spread():
    for true_r, expected in ((1, []), (4, [EITHER])):
        diagnostics = kalman_diagnostics(covariance(300, 3.0), 0.5, 1, true_r=true_r)
        diagnostics["background_spread"][:] = diagnostics["analysis_spread"][:] = 0
        assert alarms(diagnostics) == expected


def test_each_variable_is_judged_on_its_own():
    parts = [
        kalman_diagnostics(covariance(30, 3.0), 0.5, 100, seed, true_r=r) for seed, r in enumerate((1, 4))
    ]
    parts[1].variables["variable"].values[:] = "u"
    both = xr.concat(parts, "obs")
    assert finding_on("Observation error of t", both).level is Level.GOOD
    assert quoted_factor(finding_on("Observation error of u", both)) == pytest.approx(4, rel=0.2)


def test_with_few_observations_it_says_it_cannot_tell():
    few = kalman_diagnostics(covariance(20, 3.0), 0.5, 1, true_r=4)
    assert finding_on("Observation error", few).level is finding_on("Spread", few).level is Level.UNKNOWN


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", ["background_spread", "analysis_spread", "value", "x"])
@pytest.mark.parametrize("value", [0.0, np.nan, 1e200])
def test_degenerate_columns_are_judged_without_failing(column, value):
    diagnostics = kalman_diagnostics(covariance(120, 3.0), 0.5, 1)
    diagnostics.variables[column].values[:] = value
    assert "nan" not in " ".join(f"{f.headline} {f.detail}" for f in analyses.verdict(diagnostics))


def test_skill_is_that_of_analyses_repeated_without_each_observation():
    b = covariance(120, 3.0)
    diagnostics = kalman_diagnostics(b, 0.5, 1)
    d = (diagnostics.value - diagnostics.background).values
    residuals = []
    for j, rest in enumerate(~np.eye(120, dtype=bool)):
        residuals.append(d[j] - b[j, rest] @ np.linalg.solve(b[rest][:, rest] + np.eye(119) / 4, d[rest]))
    before = np.sqrt(np.mean(np.square(d)))
    after = np.sqrt(np.mean(np.square(residuals)))

    assert xdarn.scores.departures(diagnostics).rms_left_out == pytest.approx(after)
    first = analyses.verdict(diagnostics)[0]
    assert first.level is Level.GOOD
    assert first.headline.endswith(
        f"{after:.3g} K from the analysis, against {before:.3g} K from the background."
    )


def test_an_analysis_that_predicts_worse_than_its_background_is_an_alarm():
    diagnostics = kalman_diagnostics(covariance(300, 3.0), 0.5, 1)
    diagnostics["analysis_left_out"] = 2 * diagnostics.background - diagnostics.analysis
    diagnostics["analysis_left_out"][::2] = np.nan
    diagnostics["status"][:20] = Status.PASSIVE
    assert finding_on("Skill", diagnostics).headline.startswith("The analysis does harm.")
    assert "140 observations" in finding_on("Skill", diagnostics).detail
    assert "10 observations" in finding_on("Withheld skill", diagnostics).detail


def test_no_skill_is_claimed_from_the_few_rows_that_nudging_left_alone():
    diagnostics = kalman_diagnostics(covariance(300, 3.0), 0.5, 1)
    diagnostics["region_gamma"] = xr.where(abs(diagnostics.value - diagnostics.analysis) > 0.2, 0.1, np.nan)
    assert finding_on("Skill", diagnostics).level is Level.UNKNOWN


def test_a_bias_is_named_in_the_heading():
    diagnostics = kalman_diagnostics(covariance(300, 3.0), 0.5, 1)
    diagnostics["background"] += (diagnostics.value - diagnostics.background).mean() + 10
    assert "lie 10 K below the background" in analyses.content(diagnostics, None).verdict


def test_the_worst_station_is_named_by_its_platform_or_else_by_position():
    diagnostics = kalman_diagnostics(covariance(30, 3.0), 0.5, 10)
    diagnostics["value"] += 9 * (diagnostics.x == 17)
    assert finding_on("Stations", diagnostics).headline.startswith("Predicted worst: x 17 (")
    diagnostics["platform"] = "obs", [f"buoy {x:g}" if x > 5 else "" for x in diagnostics.x.values]
    assert finding_on("Stations", diagnostics).headline.startswith("Predicted worst: buoy 17 (")


def test_observations_not_used_are_counted_by_reason():
    status = [Status.USED] * 5 + [Status.MASKED] * 2 + [Status.OUTSIDE_GRID]
    finding = findings.observations(xr.Dataset({"status": ("obs", np.int8(status))}))
    assert finding.headline == "3 of 8 observations were not used."
    assert finding.detail == "2 on masked cells; 1 outside the grid."
    assert set(findings.REASONS) == set(Status) - {Status.USED}


def test_bounds_are_judged_by_the_measured_norm_whatever_the_flag_says():
    series = {
        "residual_norm_analysis": [1.0, 2.0, 3.0, np.nan],
        "residual_bound_upper": [2.0, 2.0, 2.0, np.nan],
        "gamma": [1.0, 0.5, 1.0, 1.0],
        "nudging_status": np.int8([0, NudgingStatus.NUDGED, 0, NudgingStatus.NO_OBSERVATIONS]),
    }
    held, acted = findings.bounds(xr.Dataset({name: ("time", values) for name, values in series.items()}))
    assert (held.level, held.headline) == (Level.ALARM, "A bound was broken in 1 of 3 analyses.")
    assert acted.headline == "Nudging acted in 1 of 3 analyses (33.3%)."
