"""A restart file is the member's own file, with only the values that changed rewritten."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from state_files import ensemble, field, member, stored, write, write_members

from xdarn import InputError, XdarnWarning, open_ensemble
from xdarn.io.ensemble import open_state
from xdarn.io.netcdf import write_datasets


def write_restarts(prior, folder, **changes):
    """Write the restart files of `prior` with the variables `changes` replaced."""
    write_datasets({}, members=(prior.assign(changes), folder))


def header(group):
    """Return everything about a file but its values and the lengths of its dimensions."""

    def attrs(item):
        return [(key, repr(item.getncattr(key))) for key in item.ncattrs()]

    variables = [(k, v.dtype, v.dimensions, v.filters(), attrs(v)) for k, v in group.variables.items()]
    dims = [(name, dim.isunlimited()) for name, dim in group.dimensions.items()]
    return group.data_model, dims, attrs(group), variables, [header(g) for g in group.groups.values()]


def assert_same_header(one, other):
    with netCDF4.Dataset(one) as a, netCDF4.Dataset(other) as b:
        assert header(a) == header(b)


def add_group(path):
    """Add a group with a 64-bit integer and a string, which a restart file must keep."""
    with netCDF4.Dataset(path, "a") as file:
        group = file.createGroup("physics")
        group.createVariable("rng", "u8", ("lat",))[:] = 2**63 + np.arange(6, dtype="u8")
        group.createVariable("name", str, ())[...] = "kpp"


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("chunks", ["auto", {"lat": 2}])
def test_only_the_cells_that_changed_are_new(tmp_path, format, chunks):
    def extra_variables(k):
        t = field(k)
        t[0, :3] = -999, 1e20, np.nan
        attrs = {"_FillValue": -999, "missing_value": np.float32(1e20)}
        return {"t": ("time lat lon", t[None], attrs), "s": ("time lat lon", field(9 + k)[None])}

    storage = {"t": {"zlib": True, "complevel": 2}} if format == "NETCDF4" else {}
    files = write_members(
        tmp_path, more=extra_variables, format=format, unlimited=["time"], storage=storage, step=7
    )
    if format == "NETCDF4":
        for file in files:
            add_group(file)
    prior = open_ensemble(files, variables=["t"], chunks=chunks)
    write_restarts(prior, tmp_path / "out", t=prior.t + (prior.lat < 3))
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [file.name for file in files]
    for file in files:
        new = tmp_path / "out" / file.name
        expected = stored(file, "t")
        expected.ravel()[3:15] += 1
        assert stored(new, "t").tobytes() == expected.tobytes()
        assert stored(new, "s").tobytes() == stored(file, "s").tobytes()
        assert_same_header(file, new)
    write_restarts(prior, tmp_path / "same")
    assert format == "NETCDF4" or (tmp_path / "same/m1.nc").read_bytes() == files[1].read_bytes()


def test_packed_members_keep_their_scales_or_get_wider_ones_but_never_wrap(tmp_path):
    raw = np.int16([-30000, 0, 30000, -32768])
    packings = [{"scale_factor": s, "add_offset": 280.0, "_FillValue": -32768} for s in (0.01, 0.0001)]
    files = [write(tmp_path / f"m{k}.nc", {"t": ("x", raw, p)}) for k, p in enumerate(packings)]
    prior = open_ensemble(files)
    moved = prior.t + np.array([0, 0, 5, 0])
    with pytest.warns(XdarnWarning, match=r"m1\.nc: 't' left the range"):
        write_restarts(prior, tmp_path / "out", t=moved)
    assert stored(tmp_path / "out/m0.nc", "t").tolist() == [-30000, 0, 30500, -32768]
    assert_same_header(files[0], tmp_path / "out/m0.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out/m1.nc").t, moved[1], atol=1e-4)


def test_plain_integers_are_rounded_and_held_at_their_limits(tmp_path):
    files = [write(tmp_path / f"m{k}.nc", {"n": ("x", np.int8([100, k, -100]))}) for k in range(2)]
    prior = open_ensemble(files)
    with pytest.warns(XdarnWarning, match="and 1 more.*held at its limits"):
        write_restarts(prior, tmp_path / "out", n=prior.n * 1.6)
    assert stored(tmp_path / "out/m1.nc", "n").tolist() == [127, 2, -128]


@pytest.mark.parametrize("format", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_members_of_one_file_get_a_file_each_in_its_format(tmp_path, format):
    values = field(0, (6, 3, 5))
    variables = member(0, t=("lat number lon", values, {"_FillValue": 1e20}), dt=("", 60.0))
    path = write(tmp_path / "e.nc", variables, format, storage={"t": {"zlib": format == "NETCDF4"}}, step=7)
    if format == "NETCDF4":
        add_group(path)
    prior = open_ensemble(path)
    write_restarts(prior, tmp_path / "out", t=prior.t + 1)
    assert_same_header(path, tmp_path / "out/e_002.nc")
    np.testing.assert_array_equal(open_ensemble(tmp_path / "out/*.nc").t, values + 1)
    if format == "NETCDF4":
        assert stored(tmp_path / "out/e_003.nc", "physics/rng")[1] == 2**63 + 1


def test_files_of_one_name_keep_their_folders_also_when_members_are_selected(tmp_path):
    files = [write(tmp_path / f"mem{k}/restart.nc", member(k)) for k in range(3)]
    write_restarts(open_ensemble(files).isel(member=[2, 0]), tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["mem0", "mem2"]
    np.testing.assert_array_equal(stored(tmp_path / "out/mem2/restart.nc", "t"), field(2))


def test_a_single_state_and_an_ensemble_from_no_file_can_be_written_too(tmp_path):
    state = open_state(write(tmp_path / "one.nc", member(0)))
    write_restarts(state, tmp_path / "out", t=state.t + 1)
    np.testing.assert_array_equal(stored(tmp_path / "out/one.nc", "t"), field(0) + 1)
    write_restarts(ensemble().chunk(), tmp_path / "out")
    np.testing.assert_array_equal(stored(tmp_path / "out/member_003.nc", "t"), field(2))


def test_part_of_a_grid_makes_no_restart_file(tmp_path):
    with pytest.raises(InputError, match="needs the whole grid"):
        write_restarts(open_ensemble(write_members(tmp_path)).isel(lat=slice(3)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def write_global_members(folder):
    """Write two members whose longitudes go from 0 to 360, and return their paths."""
    lon = np.arange(5, dtype="f4") * 72 + np.float32(0.1)
    axes = {"lat": ("lat", np.arange(6.0)), "lon": ("lon", lon)}
    return [write(folder / f"m{k}.nc", axes | {"t": ("lat lon", field(k), {"units": "K"})}) for k in range(2)]


def with_signed_longitudes(prior):
    """Relabel the longitudes from -180 to 180, without moving any value."""
    return prior.assign_coords(lon=(prior.lon + 180) % 360 - 180)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lat=slice(None, None, -1)), "'lat' is in another order"),
        (lambda d: with_signed_longitudes(d).sortby("lon"), "'lon' is in another order"),
        (lambda d: d.assign(t=(d.t - 273.15).assign_attrs(units="degC")), "'t' is in 'degC' but in 'K'"),
    ],
)
def test_a_state_sorted_or_converted_after_opening_gives_no_restart_files(tmp_path, change, message):
    prior = open_ensemble(write_global_members(tmp_path))
    changed = change(prior)
    changed.encoding = prior.encoding
    with pytest.raises(InputError, match=message):
        write_restarts(changed, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_new_labels_leave_the_values_in_their_places(tmp_path):
    prior = with_signed_longitudes(open_ensemble(write_global_members(tmp_path))).transpose("lon", ...)
    prior = prior.assign_coords(lat=prior.lat + 0.5)
    write_restarts(prior, tmp_path / "out", t=(prior.t + 1).assign_attrs(units="kelvin"))
    np.testing.assert_array_equal(stored(tmp_path / "out/m1.nc", "t"), field(1) + 1)


@pytest.mark.parametrize("kind", ["f4", "i2"])
@pytest.mark.parametrize("shared", [False, True])
def test_big_endian_variables_keep_their_order(tmp_path, kind, shared):
    files = [tmp_path / f"m{k}.nc" for k in range(1 if shared else 2)]
    for path in files:
        with netCDF4.Dataset(path, "w") as file:
            dims = [file.createDimension("member", 2 if shared else 1), file.createDimension("x", 3)]
            for name in "t", "other":
                file.createVariable(name, ">" + kind, dims, endian="big")[:] = [1, 2, 3]
    prior = open_ensemble(files, variables="t")
    write_restarts(prior, tmp_path / "out", t=prior.t + 1)
    last = max((tmp_path / "out").iterdir())
    assert stored(last, "t").tolist() == [[2, 3, 4]] and stored(last, "other").tolist() == [[1, 2, 3]]
