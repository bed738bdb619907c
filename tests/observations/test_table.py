"""Checking observations, marking the rows that cannot be used, and converting them to the state's units."""

import click
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from xdarn import InputError, XdarnWarning, open_observations
from xdarn.cli import observation_options
from xdarn.flags import Status
from xdarn.observations.table import count_status, screen, tabulate

STATE_UNITS = {"t": "K", "ps": "Pa", "rh": "1"}


def make_observations(**columns):
    """Return a Dataset in which each list is a column along `obs`. Anything else goes to xarray as it is."""
    return xr.Dataset({name: ("obs", v) if isinstance(v, list) else v for name, v in columns.items()})


def read_table(observations, state=STATE_UNITS, positions=("x",), need_variable=True, **options):
    """Open the observations with some `options`, and return their `Table` for a state with these units."""
    opened = open_observations(observations, **options)
    return tabulate(opened, state, positions, need_variable=need_variable)


def test_values_take_the_states_units_and_errors_take_no_offset():
    observations = make_observations(
        value=[10, 50, 1000, 80],
        error_variance=[4, 81, 1, 25],
        variable=["t", "T", "ps", "rh"],
        units=["celsius", "degF", "hPa", "%"],
    )
    before = observations.copy(deep=True)
    table = read_table(observations)
    np.testing.assert_allclose(table.value, [283.15, 283.15, 1e5, 0.8])
    np.testing.assert_allclose(table.error_std, [2, 5, 100, 0.05])
    assert table.units.tolist() == ["K", "K", "Pa", "1"]
    xr.testing.assert_identical(observations, before)


def test_units_on_the_value_convert_a_covariance_too():
    observations = make_observations(
        value=("obs", [1, 2], {"units": "hPa"}), error_covariance=(("obs", "obs_2"), [[2, 1], [1, 2]])
    )
    np.testing.assert_allclose(read_table(observations, {"ps": "Pa"}).covariance, [[2e4, 1e4], [1e4, 2e4]])


def test_under_an_operator_values_keep_their_units_and_any_name():
    table = read_table(
        make_observations(value=[1], error_std=1, variable="radiance", units="degC"), need_variable=False
    )
    assert (table.value[0], table.units, table.status[0]) == (1, "degC", 0)


@pytest.mark.parametrize("units", [None, "hPa", "Pa"])
def test_an_error_with_units_is_right_whatever_the_values_are_in(units):
    table = read_table(make_observations(value=[1.0]), {"ps": "Pa"}, error_std="2 hPa", units=units)
    assert table.error_std[0] == pytest.approx(200)


def test_the_error_option_replaces_only_the_variables_it_names():
    observations = make_observations(value=[1, 2], error_variance=[4, 9], variable=["temp", "ps"])
    for name in ("temp", "t"):
        table = read_table(observations, variables={"temp": "t", "ps": "ps"}, error_std={name: 0.5})
        assert table.error_std.tolist() == [0.5, 3]


def test_every_row_gets_the_first_reason_that_is_true_of_it():
    observations = make_observations(
        value=[1, np.nan, 1, 1, 1, 1, np.nan, 1, 1],
        error_std=[1, -1, np.nan, 1, 2, 1, 1, 1, 1],
        x=[0, 0, 0, 0, 0, 1, 0, 0, 0],
        variable=["t"] * 6 + ["ps", "ps", "snow"],
    )
    status = read_table(observations, variables=["t", "ps"], passive="ps").status
    names = "used missing_value missing_error repeated used used missing_value passive other_variable"
    assert [Status(code).name.lower() for code in status] == names.split()
    assert count_status(status)["used"] == 3


def test_a_repeat_is_a_row_that_equals_an_earlier_one():
    columns = np.random.default_rng(0).integers(1, 4, (4, 300))
    observations = make_observations(
        **dict(zip(("value", "error_std", "x", "time"), columns.tolist(), strict=True))
    )
    listed = list(map(tuple, columns.T))
    expected = [Status.REPEATED if row in listed[:i] else Status.USED for i, row in enumerate(listed)]
    assert read_table(observations, {"t": None}).status.tolist() == screen(observations).tolist() == expected
    assert not read_table(observations, {"t": None}, positions=()).status.any()


def test_a_row_that_a_member_does_not_predict_is_marked():
    observations = make_observations(
        value=[1, 2], error_std=1, predicted=(("member", "obs"), [[1, 2], [1, np.nan]])
    )
    assert read_table(observations, need_variable=False).status.tolist() == [0, Status.NOT_PREDICTED]


def test_a_table_read_whole_may_hold_variables_that_the_state_lacks():
    observations = make_observations(x=[0], t=[280], snow=[2])
    assert read_table(observations, error_std=1).status.tolist() == [0, Status.OTHER_VARIABLE]
    with pytest.raises(InputError, match="'t' is not in the state"):
        read_table(observations, {"u": None}, error_std=1)
    with pytest.warns(XdarnWarning, match="'pressure' was not read"):
        read_table(observations.assign(pressure=("obs", [1e5])), {"t": "K", "pressure": "Pa"}, error_std=1)


def columns_with_covariance(matrix):
    """Return the columns of observations of "t" whose R is this matrix."""
    return {"variable": "t", "error_covariance": (("obs", "obs_2"), matrix)}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"variable": "t"}, "no observation errors.*--error-std"),
        ({"variable": "t", "error_std": [1, 0]}, "positive.*obs 1"),
        ({"variable": "t", "error_variance": [-1, 1]}, "positive"),
        ({"variable": "t", "error_std": 1, "error_variance": 1}, "both"),
        ({"variable": ["t", "pss"], "error_std": 1}, "did you mean 'ps'"),
        ({"error_std": 1}, "must name their 'variable'"),
        ({"variable": "t", "error_std": 1, "units": "m/s"}, "cannot convert"),
        (columns_with_covariance([[1, 2], [2, 1]]), "not positive definite"),
        (columns_with_covariance([[1, 1], [1, 1]]), "not positive definite"),
        (columns_with_covariance([[1, 0.5], [0, 1]]), "not symmetric"),
        (columns_with_covariance([[1, 0, 0], [0, 1, 0]]), "error_covariance"),
    ],
)
def test_bad_observations_are_refused_with_the_cause(columns, cause):
    with pytest.raises(InputError, match=cause):
        read_table(make_observations(value=[1, 2], **columns))


def test_a_dense_covariance_that_cannot_fit_is_refused_before_it_is_touched():
    p = 200_000
    with pytest.raises(InputError, match=r"320\.0 GB.*10,000.*--thin"):
        read_table(
            make_observations(
                value=("obs", np.ones(p)), **columns_with_covariance(np.broadcast_to(1.0, (p, p)))
            )
        )


@pytest.mark.parametrize(
    "options",
    [
        {"error_std": {"tt": 1}},
        {"passive": "tt"},
        {"units": {"tt": "K"}},
        {"variables": "tt"},
        {"names": {"y": "tt"}},
    ],
)
def test_a_misspelt_name_in_an_option_is_refused(options):
    with pytest.raises(InputError, match="'tt'"):
        open_observations(make_observations(value=[1], variable="t"), **options)


def test_files_are_joined_in_the_names_and_units_of_the_first(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,pressure (hPa),variable,value,error_std\n1,2,850,t,3,2\n")
    (tmp_path / "b.csv").write_text(
        "longitude,latitude,pressure (Pa),u,error_variance,ship\n4,5,70000,6,9,Fram\n"
    )
    joined = open_observations(tmp_path / "*.csv")
    expected = {
        "lon": [1, 4],
        "pressure": [850, 700],
        "error_std": [2, 3],
        "variable": ["t", "u"],
        "ship": ["", "Fram"],
    }
    assert {name: joined[name].values.tolist() for name in expected} == expected
    with pytest.raises(InputError, match="no such file"):
        open_observations(tmp_path / "c.csv")


def test_flags_give_what_the_keywords_give(tmp_path):
    path = tmp_path / "obs.csv"
    path.write_text("east,T,P,qc\n1,10,1000,1\n1.2,11,M,1\n5,12,990,3\n")
    opened = []

    @click.command()
    @observation_options.options
    def command(observation_settings):
        opened.append(observation_options.read(path, observation_settings))

    flags = "--obs-variable T=t,P=ps --obs-name x=east --error-std 1 --error-std ps=2hPa --units T=degC "
    flags += "--units P=hPa --passive ps --accept qc=1,2 --missing M --thin 2"
    CliRunner().invoke(command, flags, catch_exceptions=False)
    names = "used thinned source_rejected passive missing_value source_rejected"
    assert [Status(code).name.lower() for code in opened[0]["status"].values] == names.split()
    assert opened[0]["error_std"].values.tolist() == [1, 1, 1, 2, 2, 2]
    assert opened[0]["units"].values[::3].tolist() == ["degC", "hPa"]
    with pytest.raises(InputError, match="did you mean 'error_std'"):
        observation_options.read(path, {"error_sdt": 1})


def test_options_may_be_spread_over_files_and_a_whole_file_may_be_passive(tmp_path):
    (tmp_path / "a.csv").write_text("x,T,qc\n1,2,1\n")
    (tmp_path / "b.csv").write_text("x,P\n1,2\n")
    joined = open_observations(
        tmp_path / "*.csv", variables={"T": "t", "P": "ps"}, accept={"qc": 1}, passive="b.csv"
    )
    assert joined["variable"].values.tolist() == ["t", "ps"]
    assert joined["status"].values.tolist() == [0, Status.PASSIVE]


def test_a_dataset_keeps_its_status_and_its_scalar_positions():
    opened = open_observations(make_observations(value=[1, 2], status=[1, 0], category=3))
    assert opened["status"].values.tolist() == [1, 0]
    assert opened["category"].values.tolist() == [3, 3]
