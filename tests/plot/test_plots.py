"""The plots draw the right numbers in the right places, and refuse what they cannot draw."""

import numpy as np
import pytest
import xarray as xr
from kalman_diagnostics import covariance, kalman_diagnostics
from matplotlib.figure import Figure

from xdarn import InputError, plot, scores

#: Text that matplotlib fails on if it takes it for a formula.
MATHTEXT = r"$\frac{ US\$ $"
WEST = -10
EAST = 10


@pytest.fixture
def ax():
    return Figure().add_subplot()


def lines_by_label(ax):
    return {line.get_label(): line for line in ax.lines}


def nudged_diagnostics(time):
    """Return the diagnostics of four analyses. The last two break a bound, and gamma's interval."""
    columns = {
        "residual_norm_background": [9, 8, 7, 6],
        "residual_norm_analysis": [4, 5 + 1e-12, 6, 1],
        "residual_bound_upper": [5, 5, 5, 5],
        "residual_bound_lower": [2, np.nan, 2, 2],
        "gamma": [0.5, 1, 0.9, -0.1],
        "gamma_min": [0.1, 0, 0.1, 0.1],
        "gamma_max": [0.6, np.inf, 0.6, 0.6],
    }
    return xr.Dataset({name: ("time", np.array(x, float)) for name, x in columns.items()}, {"time": time})


def ensemble_at(lon, lat):
    """Return two members whose mean is the longitude, counted from -180 to 180."""
    mean = (lon + 180) % 360 - 180 + 0 * lat
    members = (mean + xr.DataArray([-1.0, 1.0], dims="member")).assign_attrs(long_name="Salt", units="psu")
    return xr.Dataset({"s": members.transpose("member", ...)}, {"lon": lon, "lat": lat})


def regional_ensembles():
    """Yield a rectilinear, a curvilinear and an unstructured ensemble, with longitudes from 350 to 10."""
    lon = np.linspace(WEST, EAST, 21)
    lat = np.linspace(50, 40, 11)
    yield ensemble_at(xr.DataArray(lon % 360, dims="lon"), xr.DataArray(lat, dims="lat"))
    x, y = np.meshgrid(lon, lat)
    y = y + 0.1 * x
    x[0, 0] = 1e20
    yield ensemble_at(
        xr.DataArray(np.where(x < 0, x + 360, x), dims=("j", "i")), xr.DataArray(y, dims=("j", "i"))
    )
    yield ensemble_at(
        xr.DataArray(x.ravel()[1:] % 360, dims="cell"), xr.DataArray(y.ravel()[1:], dims="cell")
    )


def test_only_broken_bounds_and_gammas_outside_their_interval_are_marked(ax):
    assert plot.residual_norms(nudged_diagnostics([0, 1, 2, 3]), ax) is ax
    assert list(lines_by_label(ax)["bound broken"].get_xdata()) == [2, 3]
    gamma_axes = plot.gamma(nudged_diagnostics([0, 1, 2, 3]), Figure().add_subplot())
    assert list(lines_by_label(gamma_axes)["outside it"].get_xdata()) == [2, 3]


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_of_any_calendar_are_drawn(ax, calendar):
    plot.residual_norms(nudged_diagnostics(xr.date_range("2001-02-28", periods=4, calendar=calendar)), ax)
    ax.figure.draw_without_rendering()
    assert calendar == "standard" or ax.get_xlabel().startswith("days since 2001-02-28")


def test_a_single_analysis_is_drawn_as_levels(ax):
    plot.residual_norms(nudged_diagnostics([0, 1, 2, 3]).isel(time=0), ax)
    assert list(lines_by_label(ax)["analysis"].get_ydata()) == [4, 4]


def test_a_run_without_a_truth_shows_its_departures(ax):
    run = kalman_diagnostics(covariance(10, 2.0), 0.5, 3).assign(residual_norm_analysis=("time", np.ones(3)))
    plot.error_and_spread(run, ax)
    departure = (run.value - run.background).values.reshape(3, 10) / 0.5
    np.testing.assert_allclose(
        lines_by_label(ax)["from background"].get_ydata(), np.sqrt((departure**2).mean(axis=1))
    )
    np.testing.assert_allclose(lines_by_label(ax)["expected"].get_ydata(), np.sqrt(5))


@pytest.mark.parametrize(
    "ensemble", list(regional_ensembles()), ids=["rectilinear", "curvilinear", "unstructured"]
)
def test_values_and_observations_are_drawn_where_they_lie(ax, ensemble):
    observations = xr.Dataset(
        {"value": ("obs", [0, 0]), "longitude": ("obs", [355, 5]), "latitude": ("obs", [45, 45])}
    )
    assert plot.field(ensemble, observations=observations, ax=ax) is ax
    mesh, dots = ax.collections
    corners = mesh.get_coordinates()[..., 0]
    assert np.abs(mesh.get_array() - (corners[1:, 1:] + corners[1:, :-1]) / 2).max() < 2
    assert np.abs(mesh.get_array() - (corners[1:, 1:] + corners[1:, :-1]) / 2).mean() < 0.3
    assert WEST - 1 < corners.min() < corners.max() < EAST + 1
    assert list(dots.get_offsets()[:, 0]) == [-5, 5]
    assert mesh.colorbar.ax.get_ylabel() == "Salt [psu]"


def test_increment_and_spread_have_their_values_and_keep_the_mask(ax):
    prior = next(regional_ensembles()).where(lambda state: state.lat < 50)
    mesh = plot.increment(prior + 3, prior.transpose("lon", ...).chunk(), ax=ax).collections[0]
    np.testing.assert_allclose(mesh.get_array().compressed(), 3)
    assert mesh.get_array().mask[-1].all() and mesh.get_clim() == pytest.approx((-3, 3))
    np.testing.assert_allclose(
        plot.spread(prior, ax=Figure().add_subplot()).collections[0].get_array().compressed(), 2**0.5
    )


def test_a_state_of_one_dimension_is_a_line(ax):
    plot.spread(xr.Dataset({"x": (("member", "site"), [[0, 0, 0], [1, 2, 3]])}), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.array([1, 2, 3]) / 2**0.5)


def test_the_title_names_the_slice_drawn(ax):
    plot.field(next(regional_ensembles()).expand_dims(depth=[5.0, 50.0]), ax=ax)
    assert ax.get_title("left") == "depth = 5"


def test_departure_histograms_hold_every_used_observation(ax):
    diagnostics = kalman_diagnostics(covariance(50, 2.0), 0.5, 10)
    diagnostics.status[:20] = 3
    diagnostics.value[-1] = 1e6
    plot.departures(diagnostics, ax=ax)
    assert [patch.get_data().values.sum() for patch in ax.patches] == [480, 480]
    assert ax.get_xlabel() == "departure of t [K]"


def test_departures_are_those_of_the_values_less_their_bias():
    columns = {
        "cycle": [0, 0, 1, 1],
        "status": [0, 0, 0, 0],
        "variable": ["t"] * 4,
        "value": [11.0, -1.0, 12.0, -2.0],
        "bias": [10.0, np.nan, 10.0, 0.0],
        "error_std": np.ones(4),
        "background": np.zeros(4),
        "analysis": np.zeros(4),
        "background_spread": np.ones(4),
    }
    biased = xr.Dataset({name: ("obs", values) for name, values in columns.items()})
    biased["residual_norm_analysis"] = ("time", [1.0, 1.0])
    unbiased = biased.drop_vars("bias").assign(value=("obs", [1.0, -1.0, 2.0, -2.0]))
    series, found, expected = Figure().subplots(3)

    lines = lines_by_label(plot.error_and_spread(biased, series))
    np.testing.assert_allclose(lines["from background"].get_ydata(), [1, 2])
    np.testing.assert_allclose(lines["from analysis"].get_ydata(), [1, 2])

    plot.departures(biased, ax=found)
    plot.departures(unbiased, ax=expected)
    np.testing.assert_equal(found.patches[0].get_data(), expected.patches[0].get_data())


def test_a_sweep_hatches_overflows_and_ranks_them_worst(ax):
    rmse = [[1, 2, 3], [1, 2, np.nan], [1, np.nan, np.nan]]
    result = xr.Dataset({"rmse_analysis": (("radius", "seed"), rmse)}, {"radius": [4, 8, 16]})
    plot.sweep(result.assign(diverged=result.rmse_analysis.isnull().astype(int)), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[2, 2, None]]
    assert [patch.get_x() for patch in ax.patches if patch.get_hatch()] == [1, 2]
    assert [text.get_text() for text in ax.texts] == ["2", "2\n1 of 3", "2 of 3"]


def test_text_from_files_is_never_mathtext():
    state = next(regional_ensembles()).rename(s=MATHTEXT).expand_dims({"_$a^$": [MATHTEXT, "b"]})
    for name in (MATHTEXT, "lon"):
        state[name].attrs = {"long_name": MATHTEXT + "\0", "units": "$^$"}
    result = xr.Dataset({"rmse_analysis": (MATHTEXT, [1.0, 2.0])}, {MATHTEXT: ["$_$", "$^$"]})
    diagnostics = kalman_diagnostics(covariance(9, 2.0), 0.5, 1).assign(variable=("obs", [MATHTEXT] * 9))
    figure = Figure()
    axes = iter(figure.subplots(5))
    plot.spread(state, ax=next(axes))
    plot.rank_histogram(scores.rank_histogram(state, state.isel(member=0)), ax=next(axes))
    plot.sweep(result, ax=next(axes))
    plot.departures(diagnostics, ax=next(axes))
    plot.gamma(nudged_diagnostics(("time", np.arange(4), {"units": MATHTEXT})), next(axes))
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.gamma(xr.Dataset(), ax), "no variable 'gamma'"),
        (lambda ax: plot.field(next(regional_ensembles()), "salt", ax=ax), "no field 'salt'"),
        (lambda ax: plot.spread(next(regional_ensembles()).isel(member=0), ax=ax), "needs two members"),
        (lambda ax: plot.increment(*list(regional_ensembles())[:2], ax=ax), "own prior"),
        (
            lambda ax: plot.residual_norms(nudged_diagnostics([0, 1, 2, 3]).expand_dims(seed=2), ax),
            "select one series",
        ),
        (
            lambda ax: plot.sweep(xr.Dataset({"rmse_analysis": (list("abc"), np.ones((2, 2, 2)))}), ax=ax),
            "first select",
        ),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_way_out(ax, draw, message):
    with pytest.raises(InputError, match=message):
        draw(ax)


def test_a_smoother_s_error_is_drawn_beside_the_filter_s(ax):
    errors = xr.Dataset({"rmse_analysis": ("time", [2.0, 3.0]), "rmse_smoothed": ("time", [1.0, 2.0])})
    assert list(lines_by_label(plot.error_and_spread(errors, ax))["smoothed error"].get_ydata()) == [1, 2]
