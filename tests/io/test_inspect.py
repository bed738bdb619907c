"""`xdarn inspect` and `inspect_files`."""

import numpy as np
from click.testing import CliRunner
from state_files import contents, field, write, write_members

from xdarn import inspect_files
from xdarn.cli import main


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)], catch_exceptions=False)


def test_an_ensemble_and_its_observations_are_described_together(tmp_path):
    def extra_variables(k):
        t = field(k)
        t[:2, :2] = np.nan
        time = ("time", [59.0], {"units": "days since 2000-01-01", "calendar": "360_day"})
        return {"t": ("lat lon", t, {"units": "K"}), "time": time, "h": ("lat lon", field(9))}

    files = write_members(tmp_path, more=extra_variables)
    table = tmp_path / "obs.csv"
    table.write_text("lon,lat,value\n3,3,280\n3,3,280\n0.5,0.5,280\n90,3,280\n2,4,\n")
    before = contents(tmp_path)
    result = inspect(*files, table)
    assert result.exit_code == 0 and contents(tmp_path) == before
    for text in (
        "3, one in each file",
        "t(lat: 6, lon: 5), float32, K",
        "4 cells masked",
        "2000-02-30 00:00:00, 360_day calendar",
        "not state   h",
        "3 of 5 usable, 1 missing value, 1 repeated",
        "--error-std",
        "1 of 5 usable, 1 missing value, 1 outside grid, 1 masked, 1 repeated",
    ):
        assert text in result.output


def test_flags_change_the_reading(tmp_path):
    files = write_members(
        tmp_path, more=lambda k: {"s": ("lat lon", field(k)), "sea": ("lat lon", np.eye(6, 5))}
    )
    output = inspect(*files, "--state-variables", "s", "--chunks", "lat=2", "--mask", "s=sea").output
    assert "read in 3 blocks" in output and "land where 'sea' is 0" in output and " t(" not in output
    assert "6, along 'lat'" in inspect(files[0], "--member-dim", "lat", "--chunks", "none").output
    assert inspect(*files, "--chunks", "lat=some").exit_code == 2


def test_a_bad_file_is_named_and_the_others_are_still_described(tmp_path):
    files = write_members(tmp_path)
    files[2].write_bytes(files[2].read_bytes()[:-10])
    result = inspect(*files)
    assert (
        result.exit_code == 2 and "m2.nc is truncated" in result.output and "2, one in each" in result.output
    )
    assert len(inspect_files(files).problems) == 1


def test_a_file_of_coordinates_alone_is_said_to_hold_no_state(tmp_path):
    degrees = np.arange(6.0).reshape(2, 3)
    grid = {
        "a": ("y x", degrees, {"units": "degrees_east"}),
        "b": ("y x", degrees, {"units": "degrees_north"}),
    }
    (problem,) = inspect_files(write(tmp_path / "grid.nc", grid)).problems
    assert "has no state" in problem and "--grid" in problem
