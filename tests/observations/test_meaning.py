"""Observed values whose meaning matters to their conversion: salinities, differences and directions."""

import numpy as np
import pytest
import xarray as xr

from xdarn import InputError, open_observations, superob, thin
from xdarn.flags import Status
from xdarn.observations.table import screen, tabulate


def make_observations(attrs=None, **columns):
    """Return a Dataset in which each list is a column along `obs`, and `value` has the attributes `attrs`."""
    observations = xr.Dataset({name: ("obs", v) if isinstance(v, list) else v for name, v in columns.items()})
    observations["value"].attrs = attrs or {}
    return observations


def read_table(observations, positions=(), **state):
    """Return the observations' `Table` for a state whose variables are given as name=attributes."""
    units = {name: attrs.get("units") for name, attrs in state.items()}
    return tabulate(open_observations(observations), units, positions, need_variable=True, state_attrs=state)


SALINITY_UNITS = ["1", "1e-3", "0.001", "PSU", "ppt", "g/kg", "PSS-78", "‰"]


@pytest.mark.parametrize("state_units", SALINITY_UNITS)
def test_salinity_is_the_same_number_under_every_label(state_units):
    observations = make_observations(value=[34.5] * len(SALINITY_UNITS), units=SALINITY_UNITS, error_std=0.02)
    for state in ({"salt": {}}, {"v3": {"standard_name": "sea_water_absolute_salinity"}}):
        table = read_table(
            observations, **{name: attrs | {"units": state_units} for name, attrs in state.items()}
        )
        assert set(table.value) == {34.5} and set(table.error_std) == {0.02}


def test_other_fractions_are_still_scaled_and_so_is_a_salinity_in_kilograms():
    observations = make_observations(value=[8.0, 8.0], units=["g/kg", "1e-3"], error_std=1)
    np.testing.assert_allclose(read_table(observations, q={"units": "1"}).value, 0.008)
    np.testing.assert_allclose(read_table(observations, salt={"units": "kg kg-1"}).value, 0.008)
    parts_per_trillion = make_observations(value=[9.0], units="ppt", error_std=1)
    np.testing.assert_allclose(read_table(parts_per_trillion, sf6={"units": "1"}).value, 9e-12)


@pytest.mark.parametrize(
    "difference_attrs",
    [
        {"units_metadata": "temperature: difference"},
        {"standard_name": "air_temperature_anomaly"},
        {"long_name": "SST Anomaly"},
        {"cell_methods": "time: range"},
    ],
)
def test_a_difference_takes_no_offset_whichever_side_says_so(difference_attrs):
    for observed_attrs, state_attrs in ((difference_attrs, {}), ({}, difference_attrs)):
        table = read_table(
            make_observations(observed_attrs | {"units": "degF"}, value=[1.8], error_std=0.9),
            t=state_attrs | {"units": "K"},
        )
        np.testing.assert_allclose([table.value, table.error_std], [[1], [0.5]])


def test_a_temperature_is_not_compared_with_an_anomaly():
    observations = make_observations(
        {"units": "K", "units_metadata": "temperature: on_scale"}, value=[280.0], error_std=1
    )
    with pytest.raises(InputError, match="both as anomalies"):
        read_table(observations, t={"units": "K", "units_metadata": "temperature: difference"})


def test_a_variable_may_be_named_by_its_standard_name():
    state = {"u": {"standard_name": "x_wind"}, "t": {"standard_name": "air_temperature", "units": "K"}}
    observations = make_observations(
        value=[1.0, 2], variable=["air_temperature", "u"], units=["degC", ""], error_std=1
    )
    table = read_table(observations, **state)
    assert (table.variable.tolist(), table.value.tolist()) == ([1, 0], [274.15, 2])
    named_by_attribute = make_observations({"standard_name": "air_temperature"}, value=[1.0], error_std=1)
    assert read_table(named_by_attribute, **state).variable == 1
    with pytest.raises(InputError, match=r"both 't' and 't2'.*air_temperature=t"):
        read_table(observations, **state, t2=state["t"])


def test_a_report_is_a_repeat_in_any_convention_or_unit():
    lon = np.random.default_rng(0).uniform(-180, 0, 200).round(3)
    celsius = np.random.default_rng(1).uniform(-30, 30, 200).round(2)
    observations = make_observations(
        lon=[*lon, *(lon + 360).round(3)],
        value=[*celsius, *(celsius + 273.15).round(2)],
        units=["degC"] * 200 + ["K"] * 200,
        error_std=1,
    )
    assert (
        read_table(observations, ["lon"], t={"units": "K"}).status.tolist()
        == [0] * 200 + [Status.REPEATED] * 200
    )


def test_north_is_north_at_0_and_at_360():
    observations = make_observations(
        value=[0.0, 360, 0, 360], variable=["wdir", "wdir", "h", "h"], lon=[1.0] * 4, error_std=1
    )
    with_state = read_table(observations, ["lon"], wdir={}, h={}).status
    assert screen(observations).tolist() == with_state.tolist() == [0, Status.REPEATED, 0, 0]


def test_a_superob_of_directions_goes_round_the_compass():
    observations = make_observations(
        x=[1.0, 2] * 3,
        value=[350.0, 20, 350, 20, -170, 150],
        variable=["windDirection"] * 2 + ["h"] * 2 + ["wave_dir"] * 2,
        predicted=(("member", "obs"), [[340.0, 10, 340, 10, 10, 30]]),
        error_std=[1.0] * 6,
    )
    merged = superob(observations, 10).isel(obs=slice(6, None))
    np.testing.assert_allclose(merged["value"], [5, 185, 170])
    np.testing.assert_allclose(merged["predicted"], [[355, 175, 20]])


def test_fill_values_and_quality_flags_count_even_if_a_table_was_not_opened_first():
    observations = make_observations(
        x=[5.0, 4, 1, 2], value=[-999.0, 50, 1, 3], qc=["ok", "bad", "ok", "ok"], error_std=1
    )
    assert superob(observations, 10)["value"][-1] == 2
    status = thin(observations.to_dataframe(), 10)["status"].values
    assert status.tolist() == [Status.MISSING_VALUE, Status.SOURCE_REJECTED, Status.THINNED, Status.USED]
