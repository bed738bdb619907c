"""`ExternalModel`, with shell scripts standing in for the program."""

import shutil
import sys
import time

import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from experiment_cases import assert_same_bits, ensemble, observations, persistence

import xdarn
from xdarn import ETKF, InputError
from xdarn.models import ExternalModel, ModelError

pytestmark = pytest.mark.skipif(shutil.which("sh") is None, reason="the stand-in programs are shell scripts")


def scripted(tmp_path, script, *arguments, **options):
    """Return the model that runs a shell script, in which `arguments` are $1, $2 and so on."""
    return ExternalModel(["sh", "-c", script, "sh", *arguments], folder=tmp_path / "work", **options)


def test_arguments_reach_the_program_as_they_are_in_its_own_folder(tmp_path):
    (tmp_path / "namelist").write_text("settings\n")
    words = ["{member}", "{start}/{stop}", "{duration}", "a b; $HOME *", "{{start}}"]
    script = 'cat namelist; printf "%s\\n" "$@"; cp input.nc output.nc'
    model = scripted(tmp_path, script, *words, files=[tmp_path / "namelist"], keep=True)
    initial = ensemble(2).transpose().assign_coords(member=[7, 9])
    xr.testing.assert_identical(
        model(initial, np.datetime64("2020-01-01"), np.datetime64("2020-01-01T06")), initial
    )
    (folder,) = tmp_path.glob("work/*/member_009")
    expected = [
        "settings",
        "9",
        "2020-01-01T00:00:00/2020-01-01T06:00:00",
        "21600",
        "a b; $HOME *",
        "{start}",
    ]
    assert (folder / "log.txt").read_text().splitlines() == expected
    assert_cf(folder / "input.nc")


def test_a_failed_member_is_named_with_its_log_and_earlier_cycles_are_kept(tmp_path):
    # While the file `flag` exists, member 1 fails on its way to time 3.
    flag = tmp_path / "broken"
    flag.touch()
    script = 'if [ -e "$3" ] && [ "$1 $2" = "1 3" ]; then echo CFL >&2; exit 4; fi; cp input.nc output.nc'

    def cycle(model, output):
        return xdarn.cycle(ETKF(), model, ensemble(3), observations([1, 2, 3]), output=output)

    with pytest.raises(ModelError, match="member 1 failed from 2 to 3: it exited with status 4") as caught:
        cycle(scripted(tmp_path, script, "{member}", "{stop}", flag), tmp_path / "out")
    error = caught.value
    assert str(error.log) in str(error)
    assert error.log.read_text() == "CFL\n"
    assert error.run.mean.sizes["time"] == xdarn.Run.open(tmp_path / "out").mean.sizes["time"] == 2

    flag.unlink()
    with_longer_timeout = scripted(tmp_path, script, "{member}", "{stop}", flag, timeout=9999)
    resumed = cycle(with_longer_timeout, tmp_path / "out")
    assert_same_bits(resumed, cycle(persistence, output=None))
    assert len(list((tmp_path / "work").iterdir())) == 1  # only the failed forecast's folder stays


def test_the_timeout_ends_the_program_and_its_children(tmp_path):
    with pytest.raises(ModelError, match=r"timeout of 0\.1 s"):
        scripted(tmp_path, "(sleep 3; touch survived) & wait", timeout=0.1)(ensemble(1), 0, 1)
    time.sleep(3.2)
    assert not list(tmp_path.glob("work/*/*/survived"))


@pytest.mark.parametrize(
    ("script", "cause"),
    [("true", "wrote no output.nc"), ("echo text > output.nc", "output.nc"), ("kill -9 $$", "signal 9")],
)
def test_a_program_that_leaves_no_state_fails_by_name(script, cause, tmp_path):
    with pytest.raises(ModelError, match=f"member 0 failed.*{cause}"):
        scripted(tmp_path, script)(ensemble(1), 0, 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state.isel(x=slice(2)), "has the dimensions"),
        (lambda state: state.isel(x=slice(None, None, -1)), "coordinate 'x'"),
        (lambda state: state * np.nan, "no finite value"),
        (lambda state: state.rename(u="v"), "no variable 'u'"),
    ],
)
def test_output_that_is_not_the_state_is_never_misread(change, cause, tmp_path):
    change(ensemble().isel(member=0)).to_netcdf(tmp_path / "output.nc")
    with pytest.raises(ModelError, match=cause):
        scripted(tmp_path, "true", files=[tmp_path / "output.nc"])(ensemble(1), 0, 1)


def test_members_run_on_an_active_client(tmp_path):
    from distributed import Client

    with Client(
        host="127.0.0.1", protocol="tcp://", processes=False, n_workers=1, dashboard_address="127.0.0.1:0"
    ):
        xr.testing.assert_equal(scripted(tmp_path, "cp input.nc output.nc")(ensemble(2), 0, 1), ensemble(2))
        with pytest.raises(ModelError) as caught:
            scripted(tmp_path, "exit $1", "{member}")(ensemble(2), 0, 1)
    assert caught.value.member == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("model --fast", "no shell splits it"),
        (["./no-such-model"], "not an executable"),
        ([sys.executable, "{inptu}"], "did you mean 'input'"),
    ],
)
def test_a_bad_command_is_refused(command, message):
    with pytest.raises(InputError, match=message):
        ExternalModel(command)
