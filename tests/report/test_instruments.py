"""The report's findings by instrument: skill, bias, correlated errors, and runs without benefit."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from instrument_cases import two_instruments
from kalman_diagnostics import covariance, kalman_diagnostics

import xdarn
from xdarn.flags import Status
from xdarn.report import analyses
from xdarn.report.content import Content
from xdarn.report.findings import Level

pytestmark = pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")

NO_BENEFIT = "There is no evidence that the analysis is better than its background."


@dataclass(frozen=True)
class Unchanging(xdarn.LocalFilter):
    def update_block(self, anomalies, nearby):
        return np.zeros(anomalies.shape[1:]), anomalies


def analysed(method, seed=0, **case):
    _, ensemble, table = two_instruments(seed, **case)
    return method.assimilate(ensemble, table).diagnostics


def by_topic(diagnostics):
    return {finding.topic: finding for finding in analyses.verdict(diagnostics)}


def alarms(diagnostics):
    return [topic for topic, finding in by_topic(diagnostics).items() if finding.level is Level.ALARM]


def heading(diagnostics):
    return Content("Analysis", [], analyses.verdict(diagnostics), [], {}).verdict


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def exact_analysis(true_r, assumed_r, platform, seed):
    """Return the diagnostics of a Kalman update with a full R, cross-validated by solving again."""
    rng = np.random.default_rng(seed)
    size = len(platform)
    b = covariance(size, 12.0)
    d = np.linalg.cholesky(b + true_r) @ rng.normal(size=size)

    def without(groups):
        predicted = np.zeros(size)
        for group in np.unique(groups):
            out = groups == group
            predicted[out] = b[out][:, ~out] @ np.linalg.solve((b + assumed_r)[~out][:, ~out], d[~out])
        return predicted

    gain = b @ np.linalg.inv(b + assumed_r)
    columns = {
        "value": d,
        "error_std": np.sqrt(np.diag(assumed_r)),
        "background": np.zeros(size),
        "analysis": gain @ d,
        "analysis_left_out": without(np.arange(size)),
        "analysis_platform_left_out": without(platform),
        "background_spread": np.ones(size),
        "analysis_spread": np.sqrt(np.diag(b - gain @ b)),
        "status": np.zeros(size, np.int8),
        "platform": platform.astype(str),
    }
    diagnostics = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    diagnostics["residual_norm_background"] = np.sqrt(d @ np.linalg.solve(assumed_r, d))
    return diagnostics.assign_coords(x=("obs", np.arange(float(size))))


# Tracks of ten rows each, whose errors are nine tenths an offset of the track.
TRACK = np.arange(200) // 10
TRACK_ERRORS = 0.9 * np.equal.outer(TRACK, TRACK) + 0.1 * np.eye(200)


@pytest.mark.parametrize("seed", range(3))
def test_sound_instruments_raise_no_alarm(seed):
    diagnostics = analysed(xdarn.LETKF(20), seed)
    assert alarms(diagnostics) == []
    assert "sign of trouble" in heading(diagnostics)


def test_skill_is_by_instrument_and_by_whole_platforms_after_the_bias():
    diagnostics = analysed(xdarn.LETKF(20, bias="constant"), bias=0.8)
    rows = diagnostics.isel(obs=diagnostics.instrument.values == "scanner")
    before = rms(rows.value - rows.bias - rows.background)
    after = rms(rows.value - rows.bias - rows.analysis_platform_left_out)

    assert by_topic(diagnostics)["Skill of scanner"].headline == (
        f"In cross-validation by whole platforms, observations lie {after:.3g} from the analysis, "
        f"against {before:.3g} from the background."
    )
    assert alarms(diagnostics) == []


def test_a_lone_platform_falls_back_to_single_rows_and_says_so():
    _, ensemble, table = two_instruments(0)
    lone = table[table.platform == "morning"]
    skill = by_topic(xdarn.LETKF(20).assimilate(ensemble, lone).diagnostics)["Skill"]
    assert skill.level is Level.GOOD
    assert "leave-one-out" in skill.headline
    assert "A lone platform" in skill.detail

    correlated = xdarn.LETKF(20, error_correlation={"scanner": 3})
    assert NO_BENEFIT in heading(correlated.assimilate(ensemble, lone).diagnostics)


def test_a_users_filter_gets_no_credit_but_what_withheld_observations_give():
    diagnostics = analysed(Unchanging(20))
    findings = by_topic(diagnostics)
    assert findings["Skill of scanner"].level is Level.UNKNOWN
    assert findings["Observation error of scanner"].level is not Level.GOOD
    assert heading(diagnostics).startswith(NO_BENEFIT)
    assert "sign of trouble" not in heading(diagnostics)

    diagnostics["status"][-100:] = Status.PASSIVE
    for name in ("analysis", "analysis_left_out", "analysis_platform_left_out"):
        diagnostics[name][-100:] = diagnostics.value[-100:]
    assert NO_BENEFIT not in heading(diagnostics)


def test_observations_too_far_apart_to_predict_each_other_show_no_benefit():
    assert heading(kalman_diagnostics(np.eye(300), 1.0, 1)) == NO_BENEFIT


def test_the_heading_keeps_no_benefit_beside_an_alarm():
    text = heading(kalman_diagnostics(np.eye(300), 1.0, 1, true_r=9))
    assert text.startswith("Either R is understated")
    assert text.endswith(NO_BENEFIT)


def test_an_uncorrected_bias_is_marked_with_its_size_and_its_victim():
    _, ensemble, table = two_instruments(0, bias=3.0)
    findings = by_topic(xdarn.LETKF(20).assimilate(ensemble, table.assign(error_std=0.4)).diagnostics)
    finding = findings["Instrument bias"]
    assert finding.level is Level.ALARM
    size = float(finding.headline.split("scanner reads ")[1].removesuffix(" above buoy."))
    assert size == pytest.approx(3.0, abs=0.25)
    assert findings["Fit of buoy"].level is Level.ALARM
    assert "Fit of scanner" not in findings


@pytest.mark.parametrize("apart", ["x", "depth"])
def test_a_background_that_is_wrong_where_one_instrument_lies_is_no_bias_between_them(apart):
    diagnostics = kalman_diagnostics(covariance(300, 3.0), 0.5, 1)
    is_float = np.arange(300) >= 150 if apart == "x" else np.arange(300) % 2 == 0
    diagnostics["instrument"] = "obs", np.where(is_float, "float", "ship")
    diagnostics["background"] += 3 * is_float
    if apart == "depth":
        assert by_topic(diagnostics)["Instrument bias"].level is Level.ALARM
        diagnostics.coords["depth"] = "obs", np.where(is_float, 500.0, np.nan)
    assert by_topic(diagnostics)["Instrument bias"].level is Level.UNKNOWN


@pytest.mark.parametrize("seed", range(4))
def test_correlated_errors_that_the_filter_knows_raise_no_alarm(seed):
    diagnostics = exact_analysis(TRACK_ERRORS, TRACK_ERRORS, TRACK, seed)
    assert alarms(diagnostics) == []
    assert by_topic(diagnostics)["Observation error"].level is not Level.GOOD


def test_correlated_errors_that_are_far_too_small_still_raise_one():
    diagnostics = exact_analysis(16 * TRACK_ERRORS, TRACK_ERRORS, TRACK, 0)
    assert "Observation error" in alarms(diagnostics)


@pytest.mark.parametrize("seed", range(4))
def test_correlated_errors_that_the_filter_ignores_are_not_called_right_or_overstated(seed):
    finding = by_topic(exact_analysis(TRACK_ERRORS, np.eye(200), TRACK, seed))["Observation error"]
    assert finding.level is Level.ALARM
    assert "within a platform" in finding.headline


def test_the_page_lists_what_was_chosen_for_each_instrument():
    diagnostics = analysed(xdarn.LETKF("auto", errors="learnt"), bias=0.8, correlated=0.7)
    page = analyses.content(diagnostics, None)
    table = next(table for table in page.tables if table.title == "Instruments")
    scanner, buoy = (dict(zip(table.header, row, strict=True)) for row in table.rows)

    assert (buoy["Anchor"], buoy["Bias"], buoy["Error stated"]) == ("yes", "0", "0.1")
    assert (scanner["Anchor"], scanner["Error stated"]) == ("no", "0.4")
    assert float(scanner["Bias"]) == pytest.approx(0.8, abs=0.15)
    assert float(scanner["Correlated part"]) == pytest.approx(0.4 * 0.7**0.5, rel=0.3)
    assert float(scanner["Radius"]) == pytest.approx(diagnostics.localisation_radius.values[-1], rel=1e-3)
    assert by_topic(diagnostics)["Bias correction"].headline.endswith("Anchor: buoy.")
    assert alarms(diagnostics) == []
