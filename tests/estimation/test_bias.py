"""Bias correction, on instruments whose bias is known."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from instrument_cases import rmse, two_instruments

import xdarn
from xdarn.cli import main


def of(diagnostics, instrument):
    return diagnostics.isel(obs=diagnostics.instrument == instrument)


@pytest.mark.parametrize("seed", range(3))
def test_a_constant_is_found_against_the_more_accurate_instrument_whatever_the_backgrounds_own_bias(seed):
    truth, ensemble, table = two_instruments(seed, bias=0.8)
    found = xdarn.LETKF(30, errors="learnt").assimilate(ensemble + 0.6, table)
    scanner, buoy = of(found.diagnostics, "scanner"), of(found.diagnostics, "buoy")
    np.testing.assert_allclose(scanner.bias, 0.8, atol=0.08)
    assert not buoy.bias.any() and buoy.anchor.all() and not scanner.anchor.any()
    np.testing.assert_array_equal(found.diagnostics.value, table.value)
    assert rmse(found.ensemble, truth) < 0.4 * rmse(
        xdarn.LETKF(30).assimilate(ensemble, table).ensemble, truth
    )


def test_the_analysis_is_that_of_the_corrected_values():
    _, ensemble, table = two_instruments(0, bias=0.8)
    found = xdarn.LETKF(30, bias="constant").assimilate(ensemble, table)
    corrected = table.assign(value=table.value - found.diagnostics.bias.values)
    xr.testing.assert_allclose(found.ensemble, xdarn.LETKF(30).assimilate(ensemble, corrected).ensemble)


def test_a_lone_instruments_departure_is_never_its_bias():
    _, ensemble, table = two_instruments(1, bias=2.0)
    filter = xdarn.LETKF(30, errors="learnt")
    alone = filter.assimilate(ensemble, table[table.instrument == "scanner"])
    assert not alone.diagnostics.bias.any()
    # Once it has been measured against the buoys it is kept, and their absence does not change it.
    first = filter.assimilate(ensemble, table)
    later = filter.assimilate(ensemble + 1, table[table.instrument == "scanner"], previous=first)
    assert later.diagnostics.bias.mean() == pytest.approx(
        of(first.diagnostics, "scanner").bias.mean().item(), abs=0.01
    )


def test_a_named_anchor_outranks_the_stated_errors():
    _, ensemble, table = two_instruments(2, bias=0.8)
    found = xdarn.LETKF(30, anchors="scanner").assimilate(ensemble, table).diagnostics
    assert not of(found, "scanner").bias.any()
    np.testing.assert_allclose(of(found, "buoy").bias, -0.8, atol=0.08)


def test_of_equally_accurate_instruments_the_one_nearer_the_background_is_the_anchor():
    _, ensemble, table = two_instruments(3, buoys=0)
    table["instrument"] = table.platform
    for biased in ("morning", "evening"):
        shifted = table.assign(value=table.value + 2.0 * (table.platform == biased))
        found = xdarn.LETKF(30, bias="constant").assimilate(ensemble, shifted).diagnostics
        np.testing.assert_allclose(found.bias, 2.0 * (table.platform == biased), atol=0.1)


def test_a_bias_may_be_linear_in_a_column_and_differ_by_platform():
    _, ensemble, table = two_instruments(4)
    table["angle"] = np.where(table.instrument == "scanner", 40 + table.x % 7, np.nan)
    true = np.nan_to_num(0.3 + 0.1 * (table.angle - 40) + 0.5 * (table.platform == "evening"))
    table["value"] += true
    table["status"] = np.where(table.index % 10 == 0, 11, 0)  # withheld rows are corrected too
    found = xdarn.LETKF(30, bias={"scanner": ["angle", "platform"]}).assimilate(ensemble, table).diagnostics
    np.testing.assert_allclose(found.bias, true, atol=0.15)  # the true ones run from 0.3 to 1.4
    assert found.bias_term_value[found.bias_term_name == "angle"].item() == pytest.approx(0.1, abs=0.02)


def test_the_estimate_sharpens_along_a_cycle_and_through_files(tmp_path):
    filter, previous, errors = xdarn.LETKF(30, bias="constant"), None, []
    for seed in range(8):
        _, ensemble, table = two_instruments(seed, bias=0.3, buoys=5)
        analysis = filter.assimilate(ensemble, table, previous=previous)
        analysis.to_netcdf(previous := tmp_path / str(seed))
        errors.append(analysis.diagnostics.bias_term_std.item())
    assert errors[-1] < 0.7 * errors[0]
    assert abs(analysis.diagnostics.bias_term_value.item() - 0.3) < 2.5 * errors[-1]


def test_the_flags_give_the_same_analysis(tmp_path):
    _, ensemble, table = two_instruments(5, bias=0.8)
    ensemble.to_netcdf(tmp_path / "prior.nc")
    table.to_csv(tmp_path / "obs.csv", index=False)
    flags = "--radius buoy=30 --radius t=20 --anchors buoy --bias scanner=platform --damping far=0.2"
    flags += " --error-correlation scanner=3::0.5"
    files = [str(tmp_path / "prior.nc"), "--obs", str(tmp_path / "obs.csv"), "-o", str(tmp_path / "out")]
    result = CliRunner().invoke(main, ["assimilate", *files, *flags.split()], catch_exceptions=False)
    assert "anchor" in result.output and "scanner (t): bias 0." in result.output
    expected = xdarn.LETKF(
        {"buoy": 30, "scanner": 20},
        anchors=["buoy"],
        bias={"scanner": "platform"},
        damping={"far": 0.2},
        error_correlation={"scanner": {"length": 3, "share": 0.5}},
    ).assimilate(ensemble, table)
    xr.testing.assert_allclose(xdarn.Analysis.open(tmp_path / "out").ensemble, expected.ensemble)


def test_mistakes_are_named():
    _, ensemble, table = two_instruments(6)
    with pytest.raises(xdarn.InputError, match=r"'scanner' is to depend on 'angel', which is no column"):
        xdarn.LETKF(30, bias={"scanner": "angel"}).assimilate(ensemble, table)
    with pytest.raises(xdarn.InputError, match=r"'angle', which is missing in 600 of its row"):
        xdarn.LETKF(30, bias={"scanner": "angle"}).assimilate(ensemble, table.assign(angle=np.nan))
    with pytest.raises(xdarn.InputError, match="'buoy' is an anchor, so it cannot have a bias"):
        xdarn.LETKF(30, bias={"buoy": "platform"}, anchors="buoy")
    with pytest.warns(xdarn.XdarnWarning, match="anchors names 'bouy'.*'buoy'"):
        xdarn.LETKF(30, anchors="bouy").assimilate(ensemble, table)
    with pytest.raises(xdarn.InputError, match="not for scanner"):
        xdarn.LETKF({"buoy": 30}).assimilate(ensemble, table)
