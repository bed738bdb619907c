"""What a model gives back, as a file or as a Dataset, is read rightly or refused."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
from experiment_cases import ensemble, observations

import xdarn
from xdarn import ETKF, InputError, XdarnWarning
from xdarn.models import ExternalModel, ModelError
from xdarn.models.external import run_member
from xdarn.models.output import undeclared_fills
from xdarn.models.output_checks import checked_forecast
from xdarn.state.layout import Layout

pytestmark = pytest.mark.skipif(shutil.which("sh") is None, reason="the stand-in programs are shell scripts")
START = np.datetime64("2020-01-01T00", "ns")
STOP = np.datetime64("2020-01-01T06", "ns")
REVERSED = slice(None, None, -1)


def sea(members=1):
    """Return a curvilinear grid with one cell of land, and stations with names."""
    rng = np.random.default_rng(0)
    t = 285 + rng.normal(size=(members, 3, 4))
    t[:, 0, 0] = np.nan
    state = {
        "t": (("member", "y", "x"), t, {"units": "K"}),
        "n": (("member", "site"), rng.integers(9, size=(members, 2))),
    }
    j, i = np.indices((3, 4))
    lat = 40.1 + j + 0.1 * i
    lon = 350.3 + i
    grid = {"lat": (("y", "x"), lat, {"units": "degrees_north"}), "lon": (("y", "x"), lon)}
    return xr.Dataset(state, grid | {"site": ["b", "a"], "member": np.arange(members) + 3, "time": START})


def with_value(state, name, value, index=(..., 1, 2)):
    """Return `state` with one cell of the variable `name` set to `value`."""
    values = state[name].values.astype(float)
    values[index] = value
    return state.assign({name: state[name].copy(data=values)})


def model_writing(tmp_path, change, command=("cp",), **options):
    """Return a model whose output, whatever its input, is one member of `sea` after `change`."""
    change(sea().isel(member=0)).to_netcdf(tmp_path / "made.nc")
    return ExternalModel([*command, tmp_path / "made.nc", "{output}"], folder=tmp_path / "work", **options)


def celsius(state):
    return state.assign(t=(state.t - 273.15).assign_attrs(units="degC"))


#: Ways to write the same state.
EQUIVALENT = {
    "other units": celsius,
    "transposed": lambda s: s.transpose(),
    "a record dimension, at the stop": lambda s: s.assign_coords(time=STOP).expand_dims("time"),
    "no coordinates": lambda s: s.drop_vars(list(s.coords)),
    "single precision, other longitudes": lambda s: s.assign_coords(lon=(s.lon - 360).astype("f4")),
    "zero on land": lambda s: s.fillna(0),
    "a fill on land": lambda s: s.fillna(1e20),
}
#: Ways to write another state, each under the pattern of the error that it must cause.
WRONG = {
    "'t'.*coordinate 'lat'": lambda s: s.isel(y=REVERSED),
    "'t'.*coordinate 'latitude'": lambda s: s.isel(y=REVERSED).rename(lat="latitude"),
    "'t'.*coordinate 'lon'": lambda s: s.assign_coords(lon=s.lon + 0.01),
    "'n'.*coordinate 'site'": lambda s: s.sortby("site"),
    "'t'.*cannot convert units 'm'": lambda s: s.assign(t=s.t.assign_attrs(units="m")),
    r"'t' is missing or not finite at 1 of 12 values \(first at y=1, x=2\)": lambda s: with_value(
        s, "t", np.nan
    ),
    "'t' is missing or not finite": lambda s: with_value(s, "t", np.inf),
    "'t' is missing": lambda s: with_value(s, "t", -5).assign(
        t=lambda s: s.t.assign_attrs(missing_value=-5.0)
    ),
    "'n' is missing": lambda s: with_value(s, "n", np.nan, 0),
    "'t' is -999 ": lambda s: with_value(s, "t", -999),
    r"'t' is 1e\+20 ": lambda s: with_value(s, "t", 1e20),
    r"'t' is 1e\+200 ": lambda s: with_value(s, "t", 1e200),
    "'n' does not hold numbers": lambda s: s.assign(n=("site", ["x", "y"])),
    "is that of member 4": lambda s: s.assign_coords(member=4),
    "'time' is 2020-01-01T03:00:00": lambda s: s.assign_coords(time=START + (STOP - START) / 2),
}


@pytest.mark.parametrize("way", EQUIVALENT)
def test_the_same_state_written_another_way_is_the_same(way, tmp_path):
    xr.testing.assert_allclose(
        model_writing(tmp_path, EQUIVALENT[way])(sea(), START, STOP), sea(), rtol=1e-14
    )


@pytest.mark.parametrize("cause", WRONG)
def test_another_state_fails_by_member_variable_and_log(cause, tmp_path):
    with pytest.raises(ModelError, match=f"member 3 failed.*{cause}.*log.txt") as caught:
        model_writing(tmp_path, WRONG[cause])(sea(), START, STOP)
    assert caught.value.member == 3
    assert caught.value.log.exists()


@pytest.mark.parametrize(
    ("before", "after"),
    [(990, 999), (0, 999), ([1010, 1011], [999, 1011]), ([-900, 0], [-999, 0]), ([0, 0], [3e12, 0])],
)
def test_a_count_a_pressure_a_depth_or_a_new_source_is_no_fill(before, after):
    assert not undeclared_fills(np.array(after), np.array(before)).any()


def test_an_old_or_cut_file_fails(tmp_path):
    model = model_writing(tmp_path, lambda s: s, ("cp", "-p"))
    os.utime(tmp_path / "made.nc", (1e9, 1e9))
    with pytest.raises(ModelError, match=r"older than input\.nc"):
        model(sea(), START, STOP)
    for form in ("NETCDF4", "NETCDF3_CLASSIC"):
        model = model_writing(tmp_path, lambda s: s)
        sea().isel(member=0).to_netcdf(tmp_path / "made.nc", format=form)
        os.truncate(tmp_path / "made.nc", os.path.getsize(tmp_path / "made.nc") - 16)
        with pytest.raises(ModelError, match=r"member 3 failed.*output\.nc"):
            model(sea(), START, STOP)


def test_a_mask_may_move_where_that_is_said(tmp_path):
    def tide(state):
        one_cell_dried = with_value(state, "t", np.nan)
        return with_value(one_cell_dried, "t", 284.0, (..., 0, 0))  # and the cell of land flooded

    model = model_writing(tmp_path, tide, moving_mask=["t"])
    xr.testing.assert_equal(model(sea(), START, STOP), tide(sea()))


def test_a_members_own_coordinates_come_back(tmp_path):
    def with_depth(state, factor):
        return state.assign_coords(depth=state.t.variable * factor)

    forecast = model_writing(tmp_path, lambda s: with_depth(s, 2))(with_depth(sea(), 1), START, STOP)
    xr.testing.assert_equal(forecast, with_depth(sea(), 2))


def test_positions_that_are_state_may_move(tmp_path):
    def drifted(state, by):
        return state.assign(longitude=state.n + by)

    forecast = model_writing(tmp_path, lambda s: drifted(s, 1.5))(drifted(sea(), 0.5), START, STOP)
    xr.testing.assert_equal(forecast, drifted(sea(), 1.5))


@pytest.mark.parametrize("text", ["{{case}}", "{member} {x}", 'it\'s "a" $b; c', "[a-z]*?", "é 海", "-n"])
def test_paths_and_labels_pass_unchanged(text, tmp_path):
    folder = tmp_path / text
    folder.mkdir()
    (folder / text).write_text('printf %s "$3"; cp "$1" "$2"')
    command = ["sh", folder / text, "{input}", "{output}", "{member}"]
    model = ExternalModel(command, files=[folder / text], folder=folder / "work", keep=True)
    initial = ensemble(1).assign_coords(member=[f"a/{text}"])
    xr.testing.assert_identical(model(initial, 0, 1), initial)
    assert [log.read_text() for log in folder.rglob("log.txt")] == [f"a/{text}"]


def test_files_that_would_replace_each_other_are_refused(tmp_path):
    for name in ("input.nc", "a/namelist", "b/namelist"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    for names, message in [
        (["input.nc"], "replace the member's state"),
        (["a/namelist", "b/namelist"], "replace .*namelist"),
        (["a"], "holds the working folders"),
    ]:
        with pytest.raises(InputError, match=message):
            ExternalModel(["true"], files=[tmp_path / name for name in names], folder=tmp_path / "a/work")
    with pytest.raises(InputError, match="folder must be a path"):
        ExternalModel(["true"], folder=3)


def test_one_member_runs_alone_and_its_failure_halts_no_other(tmp_path):
    model = ExternalModel(["sh", "-c", 'cp input.nc output.nc; exit "$0"', "{member}"], folder=tmp_path)
    member = ensemble().isel(member=0)
    with pytest.raises(ModelError, match="member 2 failed: it exited with status 2"):
        run_member(model, member, 2, like=member)
    like = member.assign(u=member.u.assign_attrs(units="cm"))
    np.testing.assert_allclose(run_member(model, member, 0, like=like).u, 100 * member.u)


@pytest.mark.parametrize(
    "change",
    [
        celsius,
        lambda s: s.isel(member=[2, 0, 1]),
        lambda s: s.sortby("site"),
        lambda s: s.isel(y=REVERSED),
        lambda s: s.isel(y=REVERSED, x=REVERSED, member=REVERSED),
    ],
)
def test_a_python_models_state_is_put_back_in_its_order_and_units(change):
    xr.testing.assert_allclose(checked_forecast(change(sea(3)), sea(3), Layout(sea(3))), sea(3), rtol=1e-14)


def test_longitudes_of_another_convention_are_put_back_and_a_moved_grid_is_left():
    initial = ensemble().rename(x="lon").assign_coords(lon=[0.0, 90, 180, 270])
    rolled = initial.assign_coords(lon=(initial.lon + 180) % 360 - 180).sortby("lon")
    xr.testing.assert_equal(checked_forecast(rolled, initial, Layout(initial)), initial)
    moved = initial.assign_coords(lon=initial.lon + 1)
    xr.testing.assert_equal(checked_forecast(moved, initial, Layout(initial)), moved)


def test_a_python_model_that_sorts_its_grid_gives_the_same_run():
    def decay(state, start, stop):
        return state * 0.9

    def decay_and_flip(state, start, stop):
        return state.isel(x=REVERSED) * 0.9

    plain = xdarn.cycle(ETKF(), decay, ensemble(), observations([1, 2]))
    flipped = xdarn.cycle(ETKF(), decay_and_flip, ensemble(), observations([1, 2]))
    xr.testing.assert_equal(plain.mean, flipped.mean)


def test_a_python_models_faults_name_the_member():
    for change, error, message in [
        (lambda s: with_value(s, "t", -9999, (1, 1, 2)), ModelError, "member 4 failed.*'t' as -9999"),
        (lambda s: with_value(s, "t", np.nan, (2, 1, 2)), FloatingPointError, "member 5, 't'.*y=1, x=2"),
        (lambda s: s.isel(member=[0, 0, 1]), ModelError, "member 3 more than once"),
        (lambda s: s.assign(t=s.t.assign_attrs(units="m")), InputError, "cannot convert"),
    ]:
        with pytest.raises(error, match=message):
            checked_forecast(change(sea(3)), sea(3), Layout(sea(3)))


def test_a_blow_up_in_a_python_model_ends_the_run_by_name():
    def model(state, start, stop):
        return with_value(state, "u", np.nan, (4, 1)) if stop == 2 else state

    with pytest.warns(XdarnWarning, match="overflowed at cycle 1"):
        assert xdarn.cycle(ETKF(), model, ensemble(), observations([1, 2])).diverged_cycle == 1
