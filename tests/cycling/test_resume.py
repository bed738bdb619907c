"""A run or a sweep that is killed at any moment resumes to the same bits, but only with its settings."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from experiment_cases import assert_same_bits, ensemble, linear, observations, persistence, twin

import xdarn
from xdarn import ETKF, InputError, XdarnWarning
from xdarn.settings.folder import Folder

# The script forks a child for each line it is sent, which spares every attempt the imports.
SCRIPT = """
import os, signal, sys, threading
from experiment_cases import twin
from tqdm import tqdm
import xdarn

# By default forked children share tqdm's lock, and one that is killed holding it would block the rest.
tqdm.set_lock(threading.RLock())
tqdm.monitor_interval = 0
filter = xdarn.LETKF(4, inflation=xdarn.AdaptiveInflation(), rotate=True)
def work(kind, output):
    if kind == "run":
        return twin(filter, cycles=6).run(output=output, checkpoint_seconds=0)
    return xdarn.sweep(twin(filter), {"members": [4, 6]}, 5, output=output, workers=1)

work("run", None)
for line in sys.stdin:
    child = os.fork()
    if child == 0:
        signal.alarm(300)
        print(os.getpid(), flush=True)
        work(*line.strip().split(" ", 1))
        os._exit(0)
    print(os.waitpid(child, 0)[1], flush=True)
"""


@pytest.fixture(scope="module")
def attempt():
    """A function that does a "run" or a "sweep" in another process, and returns its exit status.

    The process gets SIGKILL as soon as `should_kill()` holds.
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, **pipes) as server:

        def attempt(kind, output, should_kill=None):
            print(kind, output, file=server.stdin, flush=True)
            child = int(server.stdout.readline())
            if should_kill is not None:
                with suppress(ProcessLookupError):
                    while True:  # signal 0 does nothing, but raises once the child has gone
                        os.kill(child, signal.SIGKILL if should_kill() else 0)
                        time.sleep(0.001)
            return int(server.stdout.readline())

        yield attempt


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_run_killed_at_several_moments_resumes_to_the_same_bits(attempt, tmp_path):
    whole = tmp_path / "whole"
    broken = tmp_path / "broken"
    assert attempt("run", whole) == 0
    # Each attempt is killed once the next of these appears.
    milestones = [
        "settings.json",
        "part-000000000",
        "scratch/diagnostics.nc",
        "part-000000003",
        "part-000000005",
    ]
    statuses = [attempt("run", broken, (broken / "checkpoint" / name).exists) for name in milestones]
    statuses.append(attempt("run", broken, (broken / "mean.nc").exists))
    assert set(statuses) <= {0, signal.SIGKILL}
    assert statuses.count(signal.SIGKILL) >= 3
    assert attempt("run", broken) == 0
    assert_same_bits(xdarn.Run.open(broken), xdarn.Run.open(whole))
    assert sorted(os.listdir(broken)) == sorted(os.listdir(whole))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_killed_sweep_resumes_to_the_same_bits(attempt, tmp_path):
    whole = tmp_path / "whole"
    broken = tmp_path / "broken"
    journal = broken / "checkpoint" / "runs.jsonl"
    assert attempt("sweep", whole) == 0
    assert attempt("sweep", broken, journal.exists) == signal.SIGKILL
    with pytest.raises(InputError, match="unfinished"):
        xdarn.open_sweep(broken)
    with journal.open("a") as file:  # a line that a kill cut short
        file.write('{"9": {"rmse_analysis": 0.1')
    attempt("sweep", broken, (broken / "checkpoint" / "scratch").exists)
    assert attempt("sweep", broken) == 0
    xr.testing.assert_equal(xdarn.open_sweep(broken), xdarn.open_sweep(whole))


def test_a_kill_between_any_two_renames_can_be_resumed(tmp_path, monkeypatch):
    """The folder is copied before each rename and removal of a run that replaces an earlier one."""
    folder = tmp_path / "run"
    copies = []
    twin(cycles=1).run(9, output=folder, keep_ensembles=True)

    def copying_first(function):
        def call(*args, **kwargs):
            if "partial" not in str(args[0]) and "dir_fd" not in kwargs and os.path.exists(args[0]):
                copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return function(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        whole = twin(cycles=2).run(output=folder, overwrite=True, checkpoint_seconds=0)
    assert len(copies) > 8
    for copy in copies:
        assert_same_bits(twin(cycles=2).run(output=copy), whole)


class Interruptible:
    """A model that keeps a count in the state, and is interrupted when the file `flag` says so."""

    def __init__(self, flag):
        self.flag = flag

    def __call__(self, state, start, stop):
        if self.flag.exists() and stop >= json.loads(self.flag.read_text()):
            raise KeyboardInterrupt
        calls = state.attrs.get("calls", 0) + 1
        return (linear(state, start, stop).astype("f4") + np.float32(calls)).assign_attrs(calls=calls)


@pytest.fixture
def interrupted(tmp_path):
    """The arguments of a cycle that was interrupted after three analyses."""
    flag = tmp_path / "flag"
    flag.write_text("5")
    arguments = {
        "filter": xdarn.EnKF(),
        "model": Interruptible(flag),
        "ensemble": ensemble().astype("f4"),
        "observations": observations(),
        "output": tmp_path / "out",
    }
    with pytest.raises(KeyboardInterrupt):
        xdarn.cycle(**arguments)
    flag.unlink()
    return arguments


def test_an_interrupted_cycle_keeps_its_analyses_and_resumes(interrupted, monkeypatch):
    monkeypatch.setattr("xdarn.cycling.run._MAX_LOADED_BYTES", 0)
    assert xdarn.Run.open(interrupted["output"]).mean.time.values.tolist() == [1, 2, 4]
    assert not list(interrupted["output"].glob("*.nc"))
    assert_same_bits(xdarn.cycle(**interrupted), xdarn.cycle(**interrupted | {"output": None}))


def test_resuming_with_other_settings_is_refused_by_name(interrupted):
    for changes, message in [
        ({"filter": xdarn.EnKF(rtps=0.5)}, "filter.rtps was 0.0 and is now 0.5"),
        ({"filter": ETKF()}, 'filter was "EnKF" and is now "ETKF"'),
        (
            {"observations": observations().assign(value=lambda table: table.value + 1)},
            "observations.value was",
        ),
        ({"model": linear}, "model was"),
        ({"window": 4}, "window was null and is now 4"),
    ]:
        with pytest.raises(InputError, match=message):
            xdarn.cycle(**interrupted | changes)
    assert xdarn.cycle(**interrupted | {"window": 4}, overwrite=True).mean.sizes["time"] == 2


def test_a_chunked_file_is_the_same_ensemble_each_time_it_is_opened(tmp_path):
    ensemble().to_netcdf(tmp_path / "first.nc")
    runs = []
    for _ in range(2):
        initial = xdarn.open_ensemble(tmp_path / "first.nc", chunks={"x": 2})
        runs.append(xdarn.cycle(ETKF(), linear, initial, observations([1]), output=tmp_path / "out"))
    assert_same_bits(*runs)


def test_finished_work_is_returned_and_never_replaced_unasked(tmp_path):
    xdarn.sweep(twin(), {"members": [4]}, output=tmp_path)
    before = (tmp_path / "sweep.nc").stat().st_mtime_ns
    xdarn.sweep(twin(), {"members": [4]}, output=tmp_path)
    with pytest.raises(InputError, match=r"twin\.cycles was 12 and is now 13"):
        xdarn.sweep(twin(cycles=13), {"members": [4]}, output=tmp_path)
    assert (tmp_path / "sweep.nc").stat().st_mtime_ns == before


def test_parts_with_no_rows_or_longer_names_join(tmp_path):
    initial = ensemble().assign(longer_name=ensemble().u + 1)
    observed = observations([2, 4]).assign(variable=("obs", ["u", "longer_name"]))
    with pytest.warns(XdarnWarning, match="no observation"):
        in_memory = xdarn.cycle(ETKF(), persistence, initial, observed, window=1)
        in_parts = xdarn.cycle(
            ETKF(), persistence, initial, observed, window=1, output=tmp_path, checkpoint_seconds=0
        )
    assert_same_bits(in_memory, in_parts)


def test_a_folder_in_use_or_with_a_strangers_checkpoint_is_refused(tmp_path):
    with Folder(tmp_path / "a").claim([], "{}", False), pytest.raises(InputError, match="another process"):
        twin().run(output=tmp_path / "a")
    (tmp_path / "checkpoint").mkdir()
    (tmp_path / "checkpoint" / "weights").touch()
    with pytest.raises(InputError, match="in the way"):
        twin().run(output=tmp_path, overwrite=True)
    assert (tmp_path / "checkpoint" / "weights").exists()
