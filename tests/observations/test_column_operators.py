"""Means and integrals over layers and over time, against quadrature and against the formulas written out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xdarn
from xdarn.cli import main
from xdarn.flags import Status

GRAVITY = 9.80665  # m / s2
MOLAR_MASS_OF_AIR = 0.0289644  # kg / mol
MEMBER_SIGNS = xr.DataArray([-1.0, 1.0], dims="member")
DEPTHS = np.array([5.0, 15, 40, 100, 200])
TEMPERATURES = np.array([20.0, 19, 14, 9, 7])
PRESSURES = np.array([1000.0, 850, 600, 400, 200])
CO2 = np.array([420.0, 415, 411, 409, 404])


def two_members(name, values, units, **coords):
    """Return an ensemble of one variable, whose two members lie just either side of `values`."""
    field = xr.DataArray(values, coords=coords, dims=list(coords)) + MEMBER_SIGNS * 1e-3 * np.mean(values)
    return xr.Dataset({name: field.assign_attrs(units=units)})


def ocean():
    return two_members(
        "t", np.tile(TEMPERATURES, (2, 1)), "degC", x=[0.0, 1.0], depth=("depth", DEPTHS, {"units": "m"})
    )


def air(values=CO2, units="ppm", name="co2"):
    return two_members(name, values, units, pressure=("pressure", PRESSURES, {"units": "hPa"}))


def make_observations(value=10.0, count=1, **columns):
    """Return `count` observations with a large error. Each list is a column along `obs`."""
    rows = {name: ("obs", v) if isinstance(v, list) else v for name, v in columns.items()}
    return xr.Dataset({"value": ("obs", np.full(count, value)), "error_std": 1e3, **rows})


def predict(state, observations, operator):
    """Return H of the state's mean, and each observation's status."""
    diagnostics = xdarn.ETKF().assimilate(state, observations, operator).diagnostics
    return diagnostics.background.values, diagnostics.status.values


def profile_mean(levels, values, first, last):
    """Return the mean of a linearly interpolated profile from `first` to `last`, by the midpoint rule."""
    order = np.argsort(levels)
    fine = np.linspace(first, last, 200_001)
    return np.interp((fine[1:] + fine[:-1]) / 2, levels[order], values[order]).mean()


@pytest.mark.parametrize("form", ["plain", "heights", "field", "lazy"])
def test_a_layers_mean_is_that_of_the_interpolated_profile(form):
    top, bottom = np.sort(np.random.default_rng(0).uniform(0, 200, (2, 12)), axis=0)
    state = ocean()
    if form == "heights":
        state = state.rename(depth="z").assign_coords(z=("z", -DEPTHS, {"positive": "up", "units": "m"}))
    if form == "field":
        depth = state.depth.expand_dims(x=2).variable
        state = state.drop_vars("depth").assign_coords(depth_3d=depth).rename_dims(depth="k")
    layers = make_observations(count=12, x=0.3, depth_top=list(top), depth_bottom=list(bottom))
    predicted, status = predict(state.chunk(x=1) if form == "lazy" else state, layers, xdarn.LayerMean())
    assert not status.any()
    assert_allclose(
        predicted,
        [profile_mean(DEPTHS, TEMPERATURES, *ends) for ends in zip(top, bottom, strict=True)],
        rtol=1e-8,
    )


def test_a_lazy_state_stays_lazy_under_a_radius():
    layers = make_observations(x=0.3, top=0.0, bottom=30.0)
    operator = xdarn.LayerMean(along="depth")
    lazy = xdarn.LETKF(3).assimilate(ocean().chunk(x=1), layers, operator)
    eager = xdarn.LETKF(3).assimilate(ocean(), layers, operator)
    assert lazy.ensemble.t.chunks
    assert_allclose(lazy.ensemble.t, eager.ensemble.t)


def test_cells_with_edges_or_thicknesses_are_summed_as_cells():
    edges = np.array([0.0, 10, 20, 60, 140, 260])
    bounded = ocean().assign(depth_bnds=(("depth", "nv"), np.column_stack([edges[:-1], edges[1:]])))
    bounded.depth.attrs["bounds"] = "depth_bnds"
    thick = ocean().drop_vars("depth").rename_dims(depth="layer")
    thick["h"] = ("x", "layer"), np.tile(np.diff(edges), (2, 1)), {"standard_name": "cell_thickness"}
    for state in (bounded, thick):
        whole, _ = predict(state, make_observations(x=0.5, units="degC m"), xdarn.ColumnIntegral())
        assert_allclose(whole, TEMPERATURES @ np.diff(edges))
        part, _ = predict(state, make_observations(x=0.5, depth_top=5, depth_bottom=30), xdarn.LayerMean())
        assert_allclose(part, (5 * 20 + 10 * 19 + 10 * 14) / 25)


def test_nothing_is_used_below_the_sea_floor_and_other_rows_are_interpolated():
    state = ocean()
    state["t"] = state.t.where((state.x == 0) | (state.depth < 50))
    layers = make_observations(
        count=6,
        x=[1.0, 1, 0.5, 0, 0, 0],
        depth_top=[0.0, 0, 0, np.nan, 10, 0],
        depth_bottom=[30.0, 150, 150, np.nan, np.nan, 900],
        depth=[np.nan, np.nan, np.nan, 10, np.nan, np.nan],
    )
    predicted, status = predict(state, layers, xdarn.LayerMean())
    assert_array_equal(status, [0, Status.OUTSIDE_GRID, 0, 0, Status.MISSING_POSITION, Status.OUTSIDE_GRID])
    assert_allclose(
        predicted[[0, 2, 3]],
        [profile_mean(DEPTHS, TEMPERATURES, 0, 30), profile_mean(DEPTHS, TEMPERATURES, 0, 150), 19.5],
    )


def retrieval(levels, **lists):
    """Return one retrieval with per-layer `lists`. Its `levels`, in hPa, are edges if they are one more."""
    columns = {name: (("obs", "k"), [values]) for name, values in lists.items()}
    level_dim = "k" if len(levels) == len(lists["kernel"]) else "edge"
    return make_observations(
        410.0, pressure_levels=(("obs", level_dim), [100 * levels], {"units": "Pa"}), **columns
    )


def test_a_retrieved_column_follows_its_formula():
    levels = np.array([300.0, 500, 700, 950])
    kernel = [0.6, 0.8, 1.0, 1.1]
    prior = np.full(4, 405.0)
    weights = np.array([0.1, 0.3, 0.4, 0.2])
    observations = retrieval(levels, kernel=kernel, co2_apriori=prior, pressure_weight=weights)
    at_levels = np.interp(-levels, -PRESSURES, CO2)
    predicted, _ = predict(air(1e-6 * CO2, "mol mol-1"), observations.assign(units="ppm"), xdarn.LayerMean())
    assert_allclose(1e6 * predicted, weights @ (prior + kernel * (at_levels - prior)))

    observations = retrieval(levels, kernel=kernel, prior=prior).assign(prior_value=406.0)
    assert_allclose(
        predict(air(), observations, xdarn.AveragingKernel())[0], 406 + (at_levels - prior) @ kernel
    )


@pytest.mark.parametrize("form", ["shared", "axis", "frame"])
def test_a_kernel_survives_being_read(form, tmp_path):
    levels = np.array([500.0, 900])
    kernel = np.array([0.3, 0.6])
    observations = make_observations(
        370.0, 2, kernel=("k", kernel), pressure_levels=("k", levels, {"units": "hPa"})
    )
    if form == "axis":
        observations = make_observations(370.0, 2, kernel=(("obs", "pressure"), [kernel] * 2))
        observations["pressure"] = "pressure", levels, {"units": "hPa"}
    source = tmp_path / "o.nc"
    observations.to_netcdf(source)
    if form == "frame":
        lists = {"kernel": [kernel] * 2, "pressure_levels": [levels] * 2}
        source = pd.DataFrame({"value": 370.0, "error_std": 1.0, **lists})
    predicted, _ = predict(air(), source, xdarn.AveragingKernel())
    assert_allclose(predicted, kernel @ np.interp(-levels, -PRESSURES, CO2))


def test_above_the_models_top_a_retrieval_sees_its_prior():
    state = air().isel(pressure=slice(0, 3))  # its top level, 600 hPa, holds up to 350 hPa
    edges = np.array([1000.0, 700, 350, 0])
    kernel = np.array([1.0, 0.9, 0.5])
    prior = np.array([412.0, 408, 400])
    means = [
        profile_mean(PRESSURES[:3], CO2[:3], 1000, 700),
        profile_mean(PRESSURES[:3], CO2[:3], 700, 350),
        400,
    ]
    predicted, _ = predict(state, retrieval(edges, kernel=kernel, prior=prior), xdarn.LayerMean())
    assert_allclose(predicted, -np.diff(edges) / 1000 @ (prior + kernel * (means - prior)))
    with pytest.warns(xdarn.XdarnWarning, match="outside_grid"):
        predict(state, retrieval(edges, kernel=kernel), xdarn.LayerMean())


def test_an_integral_comes_in_the_observations_units():
    layer = {"pressure_top": 200, "pressure_bottom": 1000}
    mass = 8e4 / GRAVITY  # of the air in that layer, in kg m-2
    moles = 1e-6 * profile_mean(PRESSURES, CO2, 200, 1000) * mass / MOLAR_MASS_OF_AIR
    for units, expected in {"mol m-2": moles, "DU": moles / 446.2e-6}.items():
        predicted, _ = predict(
            air(units="ppmv"), make_observations(expected, units=units, **layer), xdarn.ColumnIntegral()
        )
        assert_allclose(predicted, expected, rtol=1e-4)
    for state, units in (
        (air(units="ppmv"), "kg m-2"),
        (air(units="kg/kg"), "DU"),
        (air(units="K"), "degC kg m-2"),
    ):
        with pytest.raises(xdarn.InputError, match="--factor"):
            predict(state, make_observations(units=units, **layer), xdarn.ColumnIntegral())
    heat = make_observations(5.5e9, x=0.0, depth_top=0, depth_bottom=100, units="J m-2")
    assert_allclose(
        predict(ocean(), heat, xdarn.ColumnIntegral(factor=4e6))[0],
        4e8 * profile_mean(DEPTHS, TEMPERATURES, 0, 100),
    )


def test_the_whole_air_column_ends_at_the_surface_pressure_or_else_at_its_last_level():
    state = air(units="kg/kg")
    total = make_observations(4e6, units="kg m-2")
    for ground in (None, 1013.0, 700.0):
        known = state if ground is None else state.assign(ps=((), 100 * ground, {"units": "Pa"}))
        expected = profile_mean(PRESSURES, CO2, 0, ground or 1000) * (ground or 1000) * 100 / GRAVITY
        assert_allclose(predict(known, total.assign(error_std=1e6), xdarn.ColumnIntegral())[0], expected)


def test_partial_columns_with_a_kernel():
    edges = np.array([1000.0, 600, 200])
    kernel = np.array([0.5, 1.2])
    prior = np.array([50.0, 60])
    layer_means = np.array([profile_mean(PRESSURES, CO2, *edges[k : k + 2]) for k in (0, 1)])
    # Each layer is 4e4 Pa thick, and a ppmv is 1e-6.
    columns = layer_means * 4e-2 / GRAVITY / MOLAR_MASS_OF_AIR
    observations = retrieval(edges, kernel=kernel, prior=prior).assign(units="mol m-2")
    predicted, _ = predict(air(units="ppmv"), observations, xdarn.ColumnIntegral())
    assert_allclose(predicted, (prior + kernel * (columns - prior)).sum())


@pytest.mark.parametrize(
    ("observations", "words"),
    [
        (make_observations(x=0, top=0, bottom=9), "--along"),
        (make_observations(x=0, pressure_top=1, pressure_bottom=9), "must be given by 'depth'"),
        (make_observations(x=0, kernel=(("obs", "k"), [[1.0, 1, 1]])), "no column gives their levels"),
        (
            make_observations(x=0, depth_top=0, depth_bottom=9, prior=(("obs", "k"), [[1.0, 2]])),
            "needs its kernel",
        ),
    ],
)
def test_layers_that_cannot_be_understood_are_refused(observations, words):
    with pytest.raises(xdarn.InputError, match=words):
        predict(ocean(), observations, xdarn.LayerMean())


def test_the_command_takes_an_operator_and_its_settings(tmp_path):
    ocean().to_netcdf(tmp_path / "e.nc")
    (tmp_path / "o.csv").write_text("x,depth_top,depth_bottom,value,error_std\n0.5,0,60,16,1\n")
    arguments = [
        "assimilate",
        str(tmp_path / "e.nc"),
        "--obs",
        str(tmp_path / "o.csv"),
        "-o",
        str(tmp_path / "out"),
    ]
    refused = CliRunner().invoke(main, [*arguments, "--factor", "2"])
    assert "--factor needs --operator column-integral" in refused.output
    result = CliRunner().invoke(main, [*arguments, "--operator", "layer-mean", "--along", "depth"])
    assert result.exit_code == 0, result.output
    assert_allclose(
        xr.load_dataset(tmp_path / "out/diagnostics.nc").background, profile_mean(DEPTHS, TEMPERATURES, 0, 60)
    )


# Time


def test_a_mean_over_a_states_times_is_exact():
    hours = np.array([0.0, 6, 12, 18, 24])
    values = np.array([1.0, 5, 2, 8, 3])
    dates = np.datetime64("2020-01-01", "ns") + hours.astype("m8[h]")
    state = two_members("t", values, "K", time=dates)
    ends = np.datetime64("2020-01-01", "ns") + np.array([[3, 20], [12, 12], [20, 30]], "m8[h]")
    observations = make_observations(count=3, time=list(ends[:, 1]), time_bounds=(("obs", "nv"), ends))
    predicted, status = predict(state, observations, xdarn.TimeMean())
    assert_allclose(predicted[:2], [profile_mean(hours, values, 3, 20), 2])
    assert status[2] == Status.OUTSIDE_WINDOW
    predicted, _ = predict(
        state, make_observations(time=dates[2]), xdarn.TimeMean(period="12h", stamped="middle")
    )
    assert_allclose(predicted, profile_mean(hours, values, 6, 18))
    with pytest.raises(xdarn.InputError, match="has one time"):
        predict(state.isel(time=[2]), observations, xdarn.TimeMean())


def test_means_of_periods_are_weighed_by_their_overlap():
    state = two_members("t", np.array([1.0, 5, 2]), "K", time=("time", [1.0, 3, 4], {"bounds": "edges"}))
    state["edges"] = ("time", "nv"), [[0.0, 1], [1, 3], [3, 4]]
    state.t.attrs["cell_methods"] = "time: mean"
    assert_allclose(
        predict(state, make_observations(time=4.0), xdarn.TimeMean(period=3.5))[0], (0.5 + 10 + 2) / 3.5
    )


def test_a_cycle_averages_the_forecast_over_each_period():
    model = xdarn.models.Lorenz96()
    ensemble = model.initial(8)
    bounds = [[0.0, 0.3], [0.1, 0.2], [np.nan, np.nan]]
    observations = make_observations(
        2.0, 3, site=[3, 7, 9], time=[0.15, 0.15, 0.25], time_bounds=(("obs", "nv"), bounds)
    )
    observations["error_std"] = 0.5
    run = xdarn.cycle(
        xdarn.ETKF(), model, ensemble, observations, window=0.3, operator=xdarn.TimeMean(every=0.05)
    )

    # The Kalman update of the last state, with the three means over time as its predicted observations.
    forecasts = [model(ensemble, 0.0, 0.05 * step).x.values for step in range(1, 7)]
    path = np.array([ensemble.x.values, *forecasts])  # (time, member, site)
    means = [
        np.trapezoid(path[:, :, 3], axis=0) / 6,
        np.trapezoid(path[2:5, :, 7], axis=0) / 2,
        path[5, :, 9],
    ]
    covariance = np.cov(path[6].T, means)
    gain = covariance[:40, 40:] @ np.linalg.inv(covariance[40:, 40:] + 0.25 * np.eye(3))
    assert_allclose(run.mean.x[-1], path[6].mean(axis=0) + gain @ (2 - np.mean(means, axis=1)))


def test_daily_means_of_a_layer_in_a_dated_cycle():
    def warming(ensemble, start, stop):
        days = (stop - start) / np.timedelta64(1, "D")
        return ensemble.assign(t=ensemble.t.copy(data=ensemble.t.values + days))

    frame = pd.DataFrame({"time": ["2020-01-01", "2020-01-02"], "value": 17.0, "error_std": 1e6})
    frame = frame.assign(x=0.5, depth_top=0.0, depth_bottom=60.0)
    operator = xdarn.TimeMean(xdarn.LayerMean(), period="24h", stamped="start", every="7h")
    run = xdarn.cycle(xdarn.ETKF(), warming, ocean(), frame, "2020-01-01", operator=operator)
    assert_allclose(
        run.diagnostics.background, profile_mean(DEPTHS, TEMPERATURES, 0, 60) + np.array([0.5, 1.5])
    )
    with (
        pytest.warns(xdarn.XdarnWarning, match="no rows"),
        pytest.warns(
            xdarn.XdarnWarning, match="1 of 2 observations are means over a period that begins before"
        ),
    ):
        xdarn.cycle(
            xdarn.ETKF(),
            warming,
            ocean(),
            frame,
            "2020-01-01",
            times=["2020-01-01T12", "2020-01-03"],
            operator=operator,
        )


def test_a_toml_file_names_the_operator(tmp_path):
    model = xdarn.models.Lorenz96()
    model.initial(8).to_netcdf(tmp_path / "e.nc")
    (tmp_path / "o.csv").write_text("time,site,value,error_std\n0.2,3,2,1\n")
    (tmp_path / "run.toml").write_text(
        'filter = "etkf"\nmodel = "lorenz96"\nensemble.path = "e.nc"\nobservations.path = "o.csv"\n'
        '[cycle.operator]\nname = "time-mean"\nperiod = 0.2\nevery = 0.05\noperator = "interpolation"\n'
    )
    result = CliRunner().invoke(main, ["run", str(tmp_path / "run.toml")])
    assert result.exit_code == 0, result.output
    operator = xdarn.TimeMean(period=0.2, every=0.05)
    direct = xdarn.cycle(xdarn.ETKF(), model, model.initial(8), tmp_path / "o.csv", operator=operator)
    assert_allclose(xdarn.Run.open(tmp_path / "run-out").mean.x, direct.mean.x)
