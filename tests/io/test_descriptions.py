"""Descriptions: they outrank every guess, restart files go back through them, and mistakes are named."""

import tomllib

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xdarn
from xdarn.cli import main

LAYOUT = {
    "group": "ocean/core",
    "state": ["temp"],
    "dimensions": {"i": {"ghost_cells": 1}, "j": {"ghost_cells": [2, 0]}, "step": {"index": "now"}},
    "variables": {
        "temp": {"dimensions": ["i", "j", "step"], "units": "degC"},
        "i": {"role": "longitude", "values": {"start": 0, "step": 10, "count": 4}, "period": 40},
        "j": {"role": "latitude", "values": [-10, 0, 10, 20]},
    },
}
ONE = pd.DataFrame({"lon": [35.0], "lat": 5.0, "value": 300.0, "error_std": 0.5, "units": "K"})


def background(ensemble, **columns):
    table = pd.DataFrame({"value": [0.0], "error_std": 1.0} | columns)
    return xdarn.ETKF().assimilate(ensemble, table).diagnostics.background.values


def write_members(folder, library):
    """Three files whose present time level, 1, is a square with ghost cells. Return all their values."""
    values = np.random.default_rng(0).normal(25, 2, (3, 6, 6, 2))
    for k, member in enumerate(values):
        if library == "h5py":
            with h5py.File(folder / f"m{k}.h5", "w") as file:
                file["ocean/core/temp"] = member
                file["ocean/core/now"] = 1
                file["ocean/core/other"] = np.arange(5.0)
        else:
            fields = {"temp": (("a", "b", "c"), member), "now": 1, "other": ("d", np.arange(5.0))}
            xr.Dataset(fields).to_netcdf(folder / f"m{k}.h5", group="ocean/core")
    return values


@pytest.mark.parametrize("library", ["h5py", "netCDF4"])
@pytest.mark.parametrize("chunks", [None, {"j": 2}])
def test_a_restart_file_goes_back_in_the_models_own_layout(tmp_path, library, chunks):
    stored = write_members(tmp_path, library)
    ensemble = xdarn.open_ensemble(tmp_path / "m?.h5", description=LAYOUT, chunks=chunks)
    analysis = xdarn.ETKF().assimilate(ensemble, ONE)
    analysis.to_netcdf(tmp_path / "out", restart=True)

    # The Kalman mean, with the observation across the periodic seam.
    prior = stored[:, 1:-1, 2:, 1]
    predicted = prior[:, [3, 0], 1:3].mean(axis=(1, 2))
    covariance = np.tensordot(predicted - predicted.mean(), prior - prior.mean(axis=0), 1) / 2
    gain = covariance / (predicted.var(ddof=1) + 0.25)
    expected = prior.mean(axis=0) + gain * (300 - 273.15 - predicted.mean())

    written = []
    for path in sorted((tmp_path / "out").rglob("m?.h5")):
        with h5py.File(path) as file:
            written.append(file["ocean/core/temp"][...])
            np.testing.assert_array_equal(file["ocean/core/other"], np.arange(5.0))
    written = np.array(written)
    np.testing.assert_allclose(written[:, 1:-1, 2:, 1].mean(axis=0), expected)
    np.testing.assert_array_equal(written[..., 0], stored[..., 0])
    np.testing.assert_array_equal(written[:, :, :2], stored[:, :, :2])
    np.testing.assert_array_equal(written[:, [0, -1], 2:, 1], written[:, [-2, 1], 2:, 1])


def test_a_dataset_in_memory_is_described_alike(tmp_path):
    stored = write_members(tmp_path, "h5py")
    in_memory = xr.Dataset({"temp": (("member", "i", "j", "step"), stored), "now": 1})
    description = LAYOUT | {"variables": LAYOUT["variables"] | {"temp": {"units": "degC"}}}
    found = xdarn.open_ensemble(in_memory, description=description)
    xr.testing.assert_equal(found.temp.variable, xr.Variable(("member", "i", "j"), stored[:, 1:-1, 2:, 1]))
    assert found.i.modulo == 40 and in_memory.temp.attrs == {}


def members_of(field, **more):
    dims, values, *attrs = field
    spread = np.reshape([-1.0, 0.0, 1.0], (3,) + (1,) * len(dims))
    return xr.Dataset({"t": (("member", *dims), values + spread, *attrs)}, **more)


def test_a_role_outranks_the_name_and_the_attributes():
    misleading = {"lon": ("lon", [0.0, 100.0], {"units": "m", "standard_name": "height", "positive": "up"})}
    ensemble = members_of((("lon",), np.array([10.0, 20.0])), coords=misleading)
    described = xdarn.open_ensemble(ensemble, description={"variables": {"lon": {"role": "depth"}}})
    assert background(described, depth=25.0) == pytest.approx(12.5)


def test_coordinates_masks_and_spellings_come_from_the_grid_file(tmp_path):
    grid = {
        "east": ("cell", [0.0, 1.0, 0.0, 1.0], {"units": "grad"}),
        "north": ("cell", [0.0, 0.0, 1.0, 1.0], {"units": "grad"}),
        "wet": ("cell", [1, 1, 1, 0]),
    }
    xr.Dataset(grid).to_netcdf(tmp_path / "grid.nc")
    (tmp_path / "model.toml").write_text(
        "grid = 'grid.nc'\ndimensions.n.in_grid_file = ['cell']\nspellings.units.grad = 'degree'\n"
        '[variables]\neast = { role = "longitude" }\nnorth = { role = "latitude" }\nt = { mask = "wet" }\n'
    )
    ensemble = members_of((("n",), np.array([1.0, 2.0, 3.0, 4.0])))
    described = xdarn.open_ensemble(ensemble, description=tmp_path / "model.toml")
    assert described.t[:, 3].isnull().all()
    assert background(described, lon=0.5, lat=0.0) == pytest.approx(1.5, abs=1e-3)


def test_a_vector_is_rotated_by_its_described_angle():
    ensemble = members_of((("lat", "lon"), np.ones((2, 2))), coords={"lat": [0.0, 1.0], "lon": [0.0, 1.0]})
    ensemble = ensemble.assign(b=ensemble.t + 1, turn=(("lat", "lon"), np.full((2, 2), 30.0)))
    description = {
        "variables": {"turn": {"units": "degree"}},
        "vectors": [{"x": "t", "y": "b", "quantity": "sea_ice_velocity", "angle": "turn"}],
    }
    described = xdarn.open_ensemble(ensemble, description=description)
    found = background(described, lon=0.5, lat=0.5, variable="eastward_sea_ice_velocity")
    assert found == pytest.approx(np.cos(np.pi / 6) - 2 * np.sin(np.pi / 6))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("atmosphere_sigma_coordinate", {"sigma": "s", "ps": "bottom"}),
        ("pressure_sum", {"base": "p0", "perturbation": "p1"}),
    ],
)
def test_levels_follow_a_described_formula(formula, terms):
    ensemble = members_of((("k", "x"), np.array([[1.0, 1.0], [3.0, 3.0]])), coords={"x": [0.0, 1.0]})
    ensemble["s"] = ("k", [0.5, 1.0])
    ensemble["bottom"] = ("x", [1e5, 8e4], {"units": "Pa"})
    ensemble["p0"] = 0.9 * ensemble.s * ensemble.bottom
    ensemble["p1"] = 0.1 * ensemble.s * ensemble.bottom
    description = {"levels": [{"dimension": "k", "formula": formula, "terms": terms}]}
    assert background(xdarn.open_ensemble(ensemble, description=description), x=1.0, pressure_hPa=600.0) == 2


def test_staggered_points_lie_at_their_offset_across_the_date_line():
    ensemble = members_of((("lat", "face"), np.array([[0.0, 10.0, 20.0]] * 2)))
    ensemble = ensemble.assign_coords(lat=[0.0, 1.0], lon=[178.0, -180.0, -178.0])
    description = {"dimensions": {"face": {"centres": "lon", "offset": 0.5}}}
    assert background(xdarn.open_ensemble(ensemble, description=description), lon=180.0, lat=0.0) == 5


def test_a_time_is_given_outright_in_its_calendar():
    description = {
        "variables": {"time": {"role": "time", "values": "2001-02-30T06:00", "calendar": "360_day"}}
    }
    time = xdarn.open_ensemble(members_of((("x",), np.zeros(2))), description=description).time.item()
    assert (time.calendar, time.month, time.day, time.hour) == ("360_day", 2, 30, 6)


@pytest.mark.parametrize("labels", [[1022500, 1022501, 2064000], ["a", "b", "c"]])
@pytest.mark.parametrize("dim", ["basin", "pond"])
def test_independent_units_are_analysed_apart(labels, dim):
    ensemble = members_of(((dim,), np.zeros(3)), coords={dim: labels})
    if dim == "pond":
        ensemble = xdarn.open_ensemble(ensemble, description={"variables": {dim: {"role": "label"}}})
    table = pd.DataFrame({dim: [labels[1]], "value": 2.0, "error_std": 1.0})
    mean = xdarn.LETKF(1000).assimilate(ensemble, table).ensemble.t.mean("member")
    np.testing.assert_allclose(mean, [0, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grup": "core"}, "unknown key 'grup'; did you mean 'group'"),
        ({"group": "ocean/cor"}, "m0.h5 has no group 'cor'; did you mean 'core'"),
        ({"group": 3}, "group must be text, not 3"),
        ({"variables": {"tmp": {"units": "K"}}}, "m0.h5 has no variable 'tmp'; did you mean 'temp'"),
        ({"variables": {"temp": {"role": "lon"}}}, r"\[variables.temp\] has an unknown role 'lon'"),
        (
            {"variables": {"temp": {"dimensions": ["i"]}}},
            r"'temp' is given 1 dimension\(s\), but has the shape",
        ),
        (
            {"variables": LAYOUT["variables"] | {"j": {"values": [1, 2]}}},
            r"shape \(2,\), but .* needs \(4,\)",
        ),
        ({"variables": {"j": {"values": [1, "a"]}}}, "all numbers or all texts"),
        ({"dimensions": {"stp": {"index": 0}}}, "has no dimension 'stp'; did you mean 'step'"),
        ({"dimensions": {"step": {"index": 2}}}, "the index of 'step' is 2, but it has only 2 positions"),
        ({"dimensions": {"step": {"index": "other"}}}, "'other', which must be one whole number"),
        ({"dimensions": {"i": {"ghost_cells": 3}}}, "'i' has only 6 cells"),
        ({"vectors": [{"x": "temp", "y": "v"}]}, "needs the key 'quantity'"),
        ({"levels": [{"dimension": "j", "formula": "sigma", "terms": {}}]}, "unknown formula 'sigma'"),
    ],
)
def test_a_mistake_is_named(tmp_path, change, message):
    write_members(tmp_path, "h5py")
    with pytest.raises(xdarn.InputError, match=message):
        xdarn.open_ensemble(tmp_path / "m?.h5", description=LAYOUT | change)


def test_inspect_keeps_what_was_described_and_overwrites_nothing(tmp_path):
    write_members(tmp_path, "h5py")
    first = tmp_path / "first.toml"
    xdarn.inspect_files(tmp_path / "m?.h5", ensemble_settings={"description": LAYOUT}, describe=first)
    assert tomllib.loads(first.read_text())["dimensions"] == LAYOUT["dimensions"]

    arguments = ["inspect", str(tmp_path / "m?.h5"), "--description", str(first), "--describe"]
    assert CliRunner().invoke(main, [*arguments, str(tmp_path / "second.toml")]).exit_code == 0
    assert (tmp_path / "second.toml").read_text() == first.read_text()
    assert "exists" in CliRunner().invoke(main, [*arguments, str(first)]).output


@pytest.mark.parametrize("library", ["h5py", "netCDF4"])
def test_a_program_is_cycled_on_files_in_its_own_layout(tmp_path, library):
    write_members(tmp_path, library)
    ensemble = xdarn.open_ensemble(tmp_path / "m?.h5", description=LAYOUT)
    observations = pd.concat([ONE.assign(time=1.0), ONE.assign(time=2.0)])
    program = xdarn.models.ExternalModel(["cp", "{input}", "{output}"], folder=tmp_path / "work", keep=True)
    found = xdarn.cycle(xdarn.ETKF(), program, ensemble, observations, start=0.0)
    expected = xdarn.cycle(xdarn.ETKF(), lambda state, *_: state, ensemble, observations, start=0.0)
    np.testing.assert_allclose(found.mean.temp, expected.mean.temp)

    for path in (tmp_path / "work").glob("*/member_*/input.nc"):
        with h5py.File(path) as file:
            assert file["ocean/core/other"][:].tolist() == [0, 1, 2, 3, 4]
