"""Inputs are never overwritten, and a write that fails leaves earlier output as it was."""

import os
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from state_files import contents, ensemble, write_members

from xdarn import InputError, open_ensemble
from xdarn.io.atomic import replacing
from xdarn.io.netcdf import read_result, write_datasets


def test_an_input_is_never_replaced_under_any_of_its_names(tmp_path):
    files = write_members(tmp_path / "in")
    opened = open_ensemble(files)
    (tmp_path / "soft.nc").symlink_to(files[0])
    (tmp_path / "hard.nc").hardlink_to(files[0])
    (tmp_path / "alias").symlink_to(tmp_path / "in")
    before = contents(tmp_path)
    for name in "in/m0.nc", "soft.nc", "hard.nc", "alias/m1.nc", "in/../in/m2.nc", "in/new/../m2.nc":
        with pytest.raises(InputError, match="is an input"):
            write_datasets({tmp_path / name: opened}, overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        write_datasets({}, overwrite=True, members=(opened, tmp_path / "alias"))
    assert contents(tmp_path) == before


def test_earlier_output_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "a.nc"
    write_datasets({path: ensemble()})
    with pytest.raises(InputError, match="--overwrite"):
        write_datasets({path: ensemble() + 1})
    write_datasets({path: ensemble() + 1}, overwrite=True)
    xr.testing.assert_equal(read_result(path), ensemble() + 1)
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture
def earlier(tmp_path):
    """Yield two earlier outputs, and check after the test that they are unchanged and all there is."""
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    write_datasets(dict.fromkeys(paths, ensemble()))
    before = contents(tmp_path)
    yield paths
    assert contents(tmp_path) == before


def test_ctrl_c_in_the_middle_leaves_nothing_new(tmp_path, earlier, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt(block, block_id=None):
        if block_id[1] == 2:
            signal.raise_signal(signal.SIGINT)
        return block

    lazy = ensemble().chunk({"lat": 1})
    lazy.t.data = lazy.t.data.map_blocks(interrupt, meta=lazy.t.data._meta)
    with pytest.raises(KeyboardInterrupt):
        write_datasets({earlier[0]: ensemble() + 1, tmp_path / "new/c.nc": lazy}, overwrite=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_disk_that_fills_gives_one_message(earlier, lazy):
    resource = pytest.importorskip("resource")
    large = xr.Dataset({"t": (("member", "x"), np.ones((4, 50_000)))})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match=r"cannot write .*b\.nc.*disk full"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
        try:
            outputs = {earlier[0]: ensemble() + 1, earlier[1]: large.chunk({"x": 9000}) if lazy else large}
            write_datasets(outputs, overwrite=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_too_little_space_is_refused_before_the_work(earlier, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=10**9, free=10))
    with pytest.raises(InputError, match="disk space"):
        write_datasets({earlier[0]: ensemble()}, overwrite=True)


def test_a_failed_last_rename_puts_back_the_first(earlier, monkeypatch):
    def replace(source, target, real=os.replace):
        if target == earlier[1]:
            raise PermissionError(13, "Permission denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(InputError, match=r"b\.nc: Permission denied"):
        write_datasets(dict.fromkeys(earlier, ensemble() + 1), overwrite=True)


def test_places_that_cannot_be_written_are_named(tmp_path, earlier, monkeypatch):
    with pytest.raises(InputError, match="is not a folder"):
        write_datasets({earlier[0] / "c.nc": ensemble()})
    with pytest.raises(InputError, match="is a folder"):
        write_datasets({tmp_path: ensemble()}, overwrite=True)
    monkeypatch.setattr(os, "access", lambda *args: False)  # permission bits mean nothing to root
    with pytest.raises(InputError, match="is not writable"):
        write_datasets({tmp_path / "c.nc": ensemble()})


def test_a_file_of_any_kind_is_replaced_whole_or_not_at_all(earlier):
    with pytest.raises(InputError, match="No space left"), replacing(earlier[0]) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")


@pytest.mark.skipif(os.sep != "/", reason="a backslash is the separator")
def test_a_path_that_netcdf_would_misread_is_refused(tmp_path, earlier):
    with pytest.raises(InputError, match="backslash"):
        write_datasets({tmp_path / "a\\1/x.nc": ensemble()})
