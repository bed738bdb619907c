"""`xdarn run`: experiments in TOML files, against the same ones in Python."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import xarray as xr
from cf_check import assert_cf
from click.testing import CliRunner
from experiment_cases import twin

import xdarn
from xdarn.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
TWIN = """
[model]
name = "lorenz96"
size = 12
[network]
fraction = 0.5
[twin]
members = 8
cycles = 12
window = 0.1
[filter]
name = "etkf"
"""


def run(path, text=None):
    """Call `xdarn run` on the file `path`, after writing `text` to it if that is given."""
    if text is not None:
        path.write_text(text)
    return CliRunner().invoke(main, ["run", str(path), "--workers", "1"], catch_exceptions=False)


def test_a_file_gives_what_python_gives(tmp_path):
    over = """
    [over]
    network.error_std = [0.5, 1.0]
    filter.plain = { name = "etkf" }
    filter.local = { name = "letkf", radius = 4, inflation = "adaptive" }
    case.biased = { model.forcing = 6, members = 5 }
    """
    assert run(tmp_path / "a.toml", "seeds = [3]" + TWIN + over).exit_code == 0
    same_twin = twin(
        xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation()), members=5, network=xdarn.Network(0.5, 0.5)
    )
    expected = replace(same_twin, model=xdarn.models.Lorenz96(12, 6)).run(3).summary["rmse_analysis"]
    result = xdarn.open_sweep(tmp_path / "a-out")
    assert result.rmse_analysis.sel(error_std=0.5, filter="local", case="biased", seed=3) == expected


@pytest.mark.parametrize("name", ["twin", "sweep"])
def test_the_examples_run(name, tmp_path):
    text = (EXAMPLES / f"{name}.toml").read_text()
    # Shorten the run, by turning the example's own values into comments.
    for long, short in [
        ("cycles = ", "cycles = 4 #"),
        ("burn_in = ", "burn_in = 1 #"),
        ("seeds = 4", "seeds = 1"),
    ]:
        text = text.replace(long, short)
    result = run(tmp_path / "example.toml", text)
    assert result.exit_code == 0
    assert "rmse" in result.output.lower()
    assert list((tmp_path / "out" / name).glob("*.nc"))


def test_the_external_example_draws_the_ensemble_to_the_observations(tmp_path):
    folder = shutil.copytree(
        EXAMPLES / "external_model", tmp_path / "e", ignore=shutil.ignore_patterns("out")
    )
    runpy.run_path(str(folder / "prepare.py"))
    assert_cf(folder / "ensemble.nc")
    text = (folder / "experiment.toml").read_text().replace('window = "6h"', "times = [2024-01-01T06:00:00]")
    result = run(folder / "experiment.toml", text)
    assert result.exit_code == 0, result.output
    diagnostics = xr.load_dataset(folder / "out" / "diagnostics.nc")
    assert diagnostics.observations_used == 5
    assert diagnostics.residual_norm_analysis < 0.3 * diagnostics.residual_norm_background

    without_namelist = text.replace(', "namelist.toml"', "").replace('"out"', '"other"')
    result = run(folder / "experiment.toml", without_namelist)
    assert result.exit_code == 1
    assert "exited with status 1" in result.output
    assert "log.txt" in result.output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("outptu = 'x'" + TWIN, "did you mean 'output'?"),
        (TWIN + "inflaton = 1.1", "[filter] has no key 'inflaton'; did you mean 'inflation'?"),
        (TWIN + "nudging = { name = 'projection', betta = 2 }", "did you mean 'beta'?"),
        (TWIN + "nudging = 'residual'", "add a [climatology] table"),
        (TWIN + "inflation = -1", "inflation must be"),
        (TWIN + "[climatology]\nstep = 10", "did you mean 'steps'?"),
        (TWIN + "[over]\nfilter.rtp = [0.5]", "did you mean 'filter.rtp"),
        (TWIN + "[over]\nmember = [4]", "did you mean 'members'?"),
        (TWIN.replace("etkf", "letfk"), "did you mean 'letkf'?"),
        (TWIN.replace("etkf", "letkf"), "[filter] needs 'radius'"),
        (TWIN.replace("members = 8", "members = '8'"), "members must be a whole number"),
        ("seeds = 1_000_000_000" + TWIN, "over the limit"),
        (TWIN + "[cycle]", "a cycle on files has no key"),
        ("[model", "not valid TOML"),
    ],
)
def test_a_bad_file_gets_one_message_and_writes_nothing(text, message, tmp_path):
    result = run(tmp_path / "bad.toml", text)
    assert result.exit_code == 2
    assert message in result.output
    assert "bad.toml" in result.output
    assert result.output.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_the_step_of_a_model_is_its_time_step(tmp_path):
    text = TWIN.replace("size = 12", "size = 12\nstep = 0.025")
    assert (
        run(tmp_path / "a.toml", text + "[over]\nmodel.step = { fine = 0.025, coarse = 0.1 }").exit_code == 0
    )
    fine = xdarn.models.Lorenz96(12, step=0.025)
    expected = replace(twin(), model=fine, truth_model=fine).run().summary["rmse_analysis"]
    assert xdarn.open_sweep(tmp_path / "a-out").rmse_analysis.sel(step="fine").item() == expected


def test_the_output_of_a_calibration_is_one_path(tmp_path):
    text = 'output = ["a"]\nsmoother = "esmda"\n[ensemble]\npath = "a.nc"\n[observations]\npath = "a.csv"'
    result = run(tmp_path / "a.toml", text)
    assert result.exit_code == 2
    assert "output must be a path" in result.output
