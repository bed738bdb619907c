"""The output folder holds one whole analysis, whatever happens to its writers."""

import os
import shutil

import netCDF4
import pytest
import xarray as xr
from state_files import contents, field, stored, write, write_members

from xdarn import Analysis, InputError, XdarnWarning, open_ensemble
from xdarn.io.folder import AnalysisFolder


def shifted_analysis(files, shift):
    """Return an analysis that is the prior plus `shift`, by which each of its files can be recognised."""
    prior = open_ensemble(files)
    return Analysis(prior.assign(t=prior.t + shift), xr.Dataset({"shift": shift}))


def shifts_in(folder):
    """Return the shift of each visible file, which tells the analysis that it belongs to."""
    shift_of_file = {}
    for path in folder.glob("[!.]*.nc"):
        if path.name == "diagnostics.nc":
            shift_of_file[path.name] = stored(path, "shift")
        else:
            shift_of_file[path.name] = stored(path, "t")[0] - field(0)
    for path in folder.glob("restart/m*.nc"):
        shift_of_file[path.name] = stored(path, "t") - field(int(path.stem[1:]))
    return {name: round(float(shift.mean())) for name, shift in shift_of_file.items()}


def whole_analysis(members, shift):
    """Return what `shifts_in` gives for one whole analysis with restart files for this many members."""
    return dict.fromkeys(["analysis.nc", "diagnostics.nc", *(f"m{k}.nc" for k in range(members))], shift)


@pytest.fixture
def files(tmp_path):
    """Write an analysis of four members with shift 1 to `out`, and return the members' files."""
    files = write_members(tmp_path / "in", 4)
    shifted_analysis(files, 1).to_netcdf(tmp_path / "out", restart=True)
    return files


def test_fewer_members_or_no_restarts_leave_nothing_of_the_earlier_but_the_users_files(tmp_path, files):
    out = tmp_path / "out"
    (out / "restart/input.nml").write_text("mine")
    shifted_analysis(files[:2], 2).to_netcdf(out, overwrite=True, restart=True)
    assert shifts_in(out) == whole_analysis(2, 2)
    shifted_analysis(files, 3).to_netcdf(out, overwrite=True)
    assert shifts_in(out) == whole_analysis(0, 3)
    assert {p.name for p in contents(out)} == {"analysis.nc", "diagnostics.nc", "restart", "input.nml"}


def test_the_restarts_of_release_1_go_too_and_an_unknown_state_is_named(tmp_path, files):
    out = tmp_path / "out"
    with netCDF4.Dataset(out / "diagnostics.nc", "a") as file:
        file.delncattr("xdarn_restarts")
        file.xdarn_inputs = str({"ensemble": list(map(str, files))}).replace("'", '"')
    write(out / "restart/grid.nc", {"h": ("x", [1.0])})
    with pytest.warns(XdarnWarning, match=r"grid\.nc: not of this analysis"):
        shifted_analysis(files[:2], 2).to_netcdf(out, overwrite=True, restart=True)
    assert shifts_in(out) == whole_analysis(2, 2) and (out / "restart/grid.nc").exists()


def test_restarts_that_are_the_input_are_not_removed(tmp_path, files):
    before = contents(tmp_path)
    with pytest.raises(InputError, match="is an input"):
        shifted_analysis(tmp_path / "out/restart/*.nc", 2).to_netcdf(tmp_path / "out", overwrite=True)
    assert contents(tmp_path) == before


def test_a_restart_folder_that_is_a_link_stays_one(tmp_path, files):
    out = tmp_path / "out"
    (out / "restart").rename(tmp_path / "scratch")
    (out / "restart").symlink_to(tmp_path / "scratch")
    shifted_analysis(files[:3], 2).to_netcdf(out, overwrite=True, restart=True)
    assert (out / "restart").is_symlink() and shifts_in(out) == whole_analysis(3, 2)


@pytest.mark.parametrize("swaps", [True, False])
def test_a_kill_at_any_rename_mixes_nothing_and_the_next_reader_finds_one_whole(
    tmp_path, files, monkeypatch, swaps
):
    if not swaps:
        monkeypatch.setattr("xdarn.io.folder.try_swap", lambda *names: False)
    out = tmp_path / "out"
    snapshots = []

    def replace(source, target, real=os.replace):
        real(source, target)
        snapshots.append(shutil.copytree(out, tmp_path / f"killed{len(snapshots)}"))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        shifted_analysis(files[:3], 2).to_netcdf(out, overwrite=True, restart=True)
    assert len(snapshots) in (6, 7)  # one fewer where the system can swap
    for folder in snapshots:
        assert len(set(shifts_in(folder).values())) <= 1
        assert len(list(folder.glob("restart/*"))) in (0, 3, 4)
        shift = Analysis.open(folder).diagnostics["shift"].item()
        assert shifts_in(folder) == (whole_analysis(4, 1) if shift == 1 else whole_analysis(3, 2))
        assert not list(folder.glob(".*"))


@pytest.mark.parametrize("failing", range(7))
@pytest.mark.parametrize("swaps", [True, False])
def test_a_rename_that_fails_leaves_the_earlier_analysis(tmp_path, files, monkeypatch, failing, swaps):
    if not swaps or failing == 6:
        monkeypatch.setattr("xdarn.io.folder.try_swap", lambda *names: False)
    before = contents(tmp_path)
    rename_numbers = iter(range(99))

    def replace(source, target, real=os.replace):
        if next(rename_numbers) == failing:
            raise PermissionError(13, "Permission denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(InputError, match="Permission denied"):
        shifted_analysis(files[:3], 2).to_netcdf(tmp_path / "out", overwrite=True, restart=True)
    assert contents(tmp_path) == before


def test_a_rival_is_refused_even_with_overwrite(tmp_path, files):
    with AnalysisFolder(tmp_path / "out").claimed():
        for _ in range(2):
            with pytest.raises(InputError, match="another process"):
                shifted_analysis(files, 2).to_netcdf(tmp_path / "out", overwrite=True)
    assert shifts_in(tmp_path / "out") == whole_analysis(4, 1)
