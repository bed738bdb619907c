"""What differs on clusters, Windows and macOS: signals, code pages, brackets and backslashes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn import InputError
from xdarn.cli import main


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    """Work in a folder with brackets in its name, which has three members and one observation."""
    folder = tmp_path / "trial [2]"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for k in range(3):
        xr.Dataset({"u": ("x", [k, 2.0 * k]), "untouched": ("x", [5.0, k])}).to_netcdf(f"m{k}.nc")
    Path("seen.csv").write_text("x,time,variable,value,error_std\n0,1,u,2,1\n")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_programs_of_a_calibration(stop):
    ids = Path("ids").absolute()
    program = f"sh -c 'echo $$ >> \"$0\"; exec sleep 60' '{ids}'"
    arguments = [
        "calibrate",
        "m?.nc",
        "--obs",
        "seen.csv",
        "-o",
        "fit",
        "--workers",
        "1",
        "--program",
        program,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "xdarn", *arguments],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while process.poll() is None and not (ids.exists() and ids.read_text()):
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(30) == 128 + stop
    for number in ids.read_text().split():
        with pytest.raises(ProcessLookupError):
            os.kill(int(number), 0)


def test_a_name_outside_the_code_page_is_escaped():
    command = [
        sys.executable,
        "-m",
        "xdarn",
        "perturb",
        "m0.nc",
        "--noise=u=1",
        "--members=2",
        "-o",
        "\u0416",
    ]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0 and b"\\u0416" in done.stdout


def test_a_toml_file_finds_patterns_and_descriptions_beside_it(monkeypatch):
    Path("model.toml").write_text('state = ["u"]')
    Path("run.toml").write_text(
        'filter = "etkf"\n'
        'ensemble = { path = "m?.nc", description = "model.toml" }\n'
        'observations = { path = "se*.csv", error_std = "25% of value + 0.5" }\n'
        'model = { name = "external", command = ["cp", "{input}", "{output}"] }\n'
    )
    monkeypatch.chdir("..")
    result = CliRunner().invoke(main, ["run", "trial [2]/run.toml", "-o", "out"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(xdarn.Run.open("out").mean.u, [[1.5, 3.0]])
    assert xr.load_dataset("out/restart/m2.nc").untouched.values.tolist() == [5, 2]


def test_a_cycle_starts_at_the_ensembles_date_under_any_name():
    ensemble = xdarn.open_ensemble("m?.nc").assign_coords(valid=np.datetime64("2001-02-03"))
    starts = []
    table = pd.read_csv("seen.csv").assign(time=np.datetime64("2001-02-03T06"))
    xdarn.cycle(xdarn.ETKF(), lambda state, start, stop: starts.append(start) or state, ensemble, table)
    assert starts == [np.datetime64("2001-02-03")]


@pytest.mark.parametrize(
    "absurd",
    [
        lambda: xdarn.ESMDA(steps=10**9),
        lambda: xdarn.Twin(xdarn.ETKF(), xdarn.models.Lorenz96(), members=10**9),
        lambda: xdarn.perturb("m0.nc", {"u": xdarn.Noise(1.0)}, members=10**9),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(absurd):
    with pytest.raises(InputError, match="at most"):
        absurd()
