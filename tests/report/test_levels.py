"""The report by level, the level of its maps, and the variables that were not observed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from instrument_cases import two_instruments
from kalman_diagnostics import covariance, kalman_diagnostics

import xdarn
from xdarn.report import analyses
from xdarn.report.findings import Level
from xdarn.report.page import publish
from xdarn.report.vertical import level_to_map

pytestmark = pytest.mark.filterwarnings("ignore::xdarn.errors.XdarnWarning")

HEIGHTS = ("zt", [-900.0, -300, -50, -5], {"units": "m", "positive": "up"})
PRESSURES = ("plev", [1e4, 5e4, 8.5e4, 1e5], {"units": "Pa"})


def table_titled(page, title):
    table = next(table for table in page.tables if table.title.startswith(title))
    return {row[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}


def on_unobserved(page):
    return [finding for finding in page.findings if finding.topic == "Unobserved"]


@pytest.mark.parametrize(
    ("coordinate", "observed", "expected"),
    [
        (HEIGHTS, {"depth": [280.0, 310, 4]}, 1),
        (HEIGHTS, {"depth": [900.0, 300, 50]}, 2),
        (HEIGHTS, {"depth": [900.0, np.nan, np.nan]}, 3),
        (HEIGHTS, {}, 3),
        (("depth", [900.0, 300, 50, 5], {}), {}, 3),
        (("pres", [900.0, 300, 50, 5], {"units": "dbar"}), {}, 3),
        (PRESSURES, {"pressure": [500.0, 520, 850]}, 1),
        (PRESSURES, {"height": [5000.0] * 3}, 3),
        (("s_rho", [-0.9, -0.6, -0.3, -0.1], {}), {"depth": [900.0] * 3}, 3),
        (("s_rho", None, {}), {}, 3),
        (("sigma", [0.1, 0.4, 0.7, 0.95], {}), {}, 3),
        (("bottom_top", None, {}), {}, 0),
    ],
)
def test_maps_show_the_most_observed_level_or_else_the_surface(coordinate, observed, expected):
    dim, levels, _ = coordinate
    field = xr.DataArray(np.zeros((4, 2)), {} if levels is None else {dim: coordinate}, (dim, "x"))
    rows = xr.Dataset(coords={name: ("obs", values) for name, values in observed.items()})
    assert level_to_map(field, dim, rows).level_index == expected


def test_the_surface_of_numbered_ocean_levels_is_the_end_with_more_water():
    field = xr.DataArray([[np.nan, 1], [1, 1], [1, 1]], dims=("level", "x"))
    assert level_to_map(field, "level", xr.Dataset()).level_index == 2


def test_the_map_is_drawn_from_that_level(monkeypatch):
    members = np.random.default_rng(0).normal(size=(5, 4, 3, 3)) + 100 * np.arange(4)[:, None, None]
    coords = {"zt": HEIGHTS, "lat": np.arange(3.0), "lon": np.arange(3.0)}
    ensemble = xr.Dataset({"t": (("member", "zt", "lat", "lon"), members)}, coords)
    table = pd.DataFrame({"lon": [1.0], "lat": 1.0, "depth": 50.0, "value": 200.0, "error_std": 1.0})
    analysis = xdarn.ETKF().assimilate(ensemble, table)

    drawn = []
    field = xdarn.plot.field
    monkeypatch.setattr(
        xdarn.plot, "field", lambda *states, **options: drawn.append(field(*states, **options))
    )
    analyses.content(analysis.diagnostics, analysis.ensemble)
    assert drawn[0].get_title(loc="left") == "zt = -50 m"
    assert drawn[0].collections[0].get_array().mean() == pytest.approx(200, abs=2)


def test_departures_are_given_by_level_and_a_harmed_level_is_marked():
    diagnostics = kalman_diagnostics(covariance(30, 3.0), 0.5, 20)
    diagnostics.coords["depth"] = "obs", np.repeat([10.0, 100, 1000], 200)
    innovation = diagnostics.value - diagnostics.background
    diagnostics["analysis_left_out"] = diagnostics.value - innovation * np.repeat([0.1, 0.1, 1.2], 200)

    page = analyses.content(diagnostics, None)
    layers = table_titled(page, "Departures of t by level")
    deep_rms = float(np.sqrt((innovation[400:] ** 2).mean()))
    assert list(layers) == ["10", "100", "1000"]
    assert layers["1000"]["RMS background"] == f"{deep_rms:.3g}"
    assert layers["1000"]["RMS cross-validated"] == f"{1.2 * deep_rms:.3g}"
    assert "Departures of t by level" in [picture.title for picture in page.pictures]
    assert page.findings[0].level is Level.GOOD
    assert "The analysis does harm at depth 1000." in page.verdict


def test_increments_of_unobserved_variables_are_measured_and_not_vouched_for(tmp_path):
    _, prior, table = two_instruments(0)
    prior.to_netcdf(tmp_path / "prior.nc")
    analysis = xdarn.LETKF(20, damping={"near": 0.5, "far": 0}).assimilate(tmp_path / "prior.nc", table)
    analysis.to_netcdf(tmp_path / "out")
    increment = (analysis.ensemble.near.values - prior.near.values).mean(axis=0)
    relative = np.sqrt(np.mean(increment**2) / prior.near.values.var(axis=0, ddof=1).mean())

    _, page = publish(tmp_path / "out")
    near = table_titled(page, "Unobserved")["near"]
    assert (near["Damping factor"], near["Increment / spread"]) == ("0.5", f"{relative:.3g}")
    assert on_unobserved(page)[0].headline == "Not observed, and left unchanged: far."
    assert page.verdict.startswith("The observations cannot verify the increments of near.")
    assert "Increment of near" in [picture.title for picture in page.pictures]

    (tmp_path / "prior.nc").unlink()
    assert "not at hand" in on_unobserved(publish(tmp_path / "out")[1])[1].detail


def test_a_run_shows_each_instrument_in_time_and_its_names_stay_text(tmp_path):
    _, prior, table = two_instruments(0, bias=0.8)
    table["instrument"] = table.instrument.replace({"scanner": r"<b>$\frac{$"})
    table = pd.concat([table[::2].assign(time=1.0), table[1::2].assign(time=2.0)], ignore_index=True)
    method = xdarn.LETKF("auto", errors="learnt")
    xdarn.cycle(method, lambda state, start, stop: state, prior, table, start=0.0, output=tmp_path)

    path, page = publish(tmp_path)
    assert {"Radius", "Observation error", "Bias"} <= {picture.title for picture in page.pictures}
    assert "keeps no backgrounds" in on_unobserved(page)[-1].detail
    assert "<b>" not in path.read_text("utf-8")
    assert r"Skill of &lt;b&gt;$\frac{$" in path.read_text("utf-8")
