"""`xdarn assimilate`, as a user runs it."""

import json

import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from click.testing import CliRunner
from problems import MAY_BE_LOST, basin

import xdarn
from xdarn.cli import main
from xdarn.filters.catalogue import FILTERS

pytestmark = MAY_BE_LOST

ENSEMBLE, CLIMATOLOGY, OBSERVATIONS = basin(bias=3.0)
FILES = ["members/*.nc", "--obs", "obs.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Work in a folder that has a file for each member, an archive and the observations."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "members").mkdir()
    for k in range(ENSEMBLE.sizes["member"]):
        ENSEMBLE.isel(member=k).to_netcdf(f"members/{k}.nc")
    CLIMATOLOGY.rename(member="time").to_netcdf("archive.nc")
    OBSERVATIONS.to_dataframe().to_csv("obs.csv", index=False)


def assimilate(*flags, out="out"):
    """Run `xdarn assimilate` on those files with further flags, and return click's result."""
    return CliRunner().invoke(main, ["assimilate", *FILES, "-o", out, *flags], catch_exceptions=False)


def assert_wrote(filter, out="out"):
    """Check that the folder `out` holds the analysis that `filter` makes in Python."""
    expected = filter.assimilate(ENSEMBLE, OBSERVATIONS).ensemble
    written = xr.load_dataset(f"{out}/analysis.nc")
    np.testing.assert_allclose(written.height.transpose(*expected.height.dims), expected.height, atol=1e-8)


@pytest.mark.parametrize("chunks", [[], ["--chunks", "x=10"]])
def test_a_radius_and_a_climatology_give_the_safeguarded_letkf(chunks):
    result = assimilate("--radius", "6", "--climatology", "archive.nc", "--restart", *chunks)
    assert "LETKF with adaptive inflation and residual nudging: residual norm" in result.output
    assert "nudged in" in result.output and "masked" in result.output
    assert_wrote(
        xdarn.LETKF(6, inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(CLIMATOLOGY))
    )
    assert_cf("out/analysis.nc")
    assert_cf("out/diagnostics.nc")
    written = xr.load_dataset("out/analysis.nc")
    assert json.loads(written.xdarn_settings)["radius"] == 6
    np.testing.assert_array_equal(xr.load_dataset("out/restart/3.nc").temp, written.temp.isel(member=3))


@pytest.mark.parametrize(
    ("flags", "filter"),
    [
        ("", xdarn.ETKF()),
        ("--filter enkf --seed 3 --inflation 1.2", xdarn.EnKF(seed=3, inflation=1.2)),
        (
            "--radius temp=4 --radius height=7 --rtps 0.5 --limits height=:1 --variables height",
            xdarn.LETKF({"temp": 4, "height": 7}, rtps=0.5, limits={"height": (None, 1)}, variables="height"),
        ),
        (
            "--filter eakf --radius 6 --nudging projection --beta 3",
            xdarn.EAKF(6, nudging=xdarn.ResidualProjection(3)),
        ),
        (
            "--filter etkf-rn --climatology archive.nc --radius 6 --interval exact --c 1 --beta-upper 1.5",
            xdarn.ETKFRN(CLIMATOLOGY, 1.5, c=1, interval="exact", radius=6),
        ),
    ],
)
def test_flags_are_the_python_arguments(flags, filter):
    assert assimilate(*flags.split()).exit_code == 0
    assert_wrote(filter)


def test_enoi_takes_one_state():
    flags = [
        "members/0.nc",
        "--obs",
        "obs.csv",
        "--filter",
        "enoi",
        "--climatology",
        "archive.nc",
        "--restart",
    ]
    result = CliRunner().invoke(main, ["assimilate", *flags, "-o", "out"], catch_exceptions=False)
    assert result.exit_code == 0
    expected = xdarn.EnOI(CLIMATOLOGY).assimilate(ENSEMBLE.isel(member=0), OBSERVATIONS).ensemble
    for path in ("out/analysis.nc", "out/restart/0.nc"):
        np.testing.assert_allclose(xr.load_dataset(path).height, expected.height, atol=1e-9)


def test_adaptive_inflation_is_carried_between_calls():
    flags = ["--radius", "6", "--inflation", "adaptive"]
    assimilate(*flags)
    assimilate(*flags, "--previous", "out", out="next")
    first, second = (xr.load_dataset(f"{out}/diagnostics.nc") for out in ("out", "next"))
    assert second.inflation_mean > first.inflation_mean > 1
    assert second.background_spread.mean() > first.background_spread.mean()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--filter etkf-rn", "needs --climatology"),
        ("--filter etkf --radius 5", "--radius does not apply to --filter etkf"),
        ("--climatology archive.nc --nudging none", "--climatology is not used"),
        ("--climatology nowhere.nc", "nowhere.nc"),
        ("--filter letkf", "radius must be given"),
        ("--limits height=1", "VARIABLE=LOW:HIGH"),
        ("--inflation lots", "give a number"),
        ("--filter etkf-rn --climatology archive.nc --beta-lower 3", "beta_lower must be at most"),
        ("--member-dim run", "'run'"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(flags, message, tmp_path):
    result = assimilate(*flags.split())
    assert result.exit_code == 2 and message in result.output and result.output.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_earlier_output_is_replaced_only_when_asked():
    assimilate()
    assert assimilate("--radius", "6").exit_code == 2
    assert_wrote(xdarn.ETKF())
    assert assimilate("--radius", "6", "--overwrite").exit_code == 0
    assert_wrote(xdarn.LETKF(6))


def test_the_flag_offers_every_filter():
    help_text = CliRunner().invoke(main, ["assimilate", "--help"]).output
    assert "|".join(FILTERS) in help_text
    positions = [help_text.index(text) for text in ("--radius [", "Nudging:", "--beta-upper", "--decimal")]
    assert positions == sorted(positions)
