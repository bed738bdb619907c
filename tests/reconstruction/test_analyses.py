"""A reconstruction must give what one call of `assimilate` for each time gives."""

from dataclasses import dataclass
from unittest.mock import Mock

import cftime
import numpy as np
import pytest
import xarray as xr

import xdarn
from xdarn.core import serial_times
from xdarn.reconstruction import repeats, sharing

TIMES = 9
MEMBERS = 12
#: The dimensions of the tables that one analysis hands on to the next.
LEARNT_TABLES = {"component", "channel", "tuned", "slope", "bias_term"}
INDICES = {"north": {"variable": "t", "lat": (0, 90)}, "dateline": {"variable": "q", "lon": (150, -120)}}


def ensemble(members=MEMBERS, seed=0):
    """Return a global prior: `t` with one masked cell, and `q` with an extra dimension."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(members, 1, 1))
    t = 280 + shared + rng.normal(size=(members, 5, 8))
    t[:, 2, 3] = np.nan
    q = shared[..., None] + rng.normal(size=(members, 2, 5, 8))
    return xr.Dataset(
        {"t": (("member", "lat", "lon"), t), "q": (("member", "band", "lat", "lon"), q)},
        {"lat": np.linspace(-60, 60, 5), "lon": np.arange(8) * 45.0},
    )


def observations(sites=11, seed=1):
    """Return a network that thins with age, has gaps, and has sites off the grid and beside a masked cell."""
    rng = np.random.default_rng(seed)
    lon = rng.uniform(0, 360, sites)
    lat = rng.uniform(-55, 55, sites)
    error_std = rng.uniform(0.5, 2, sites)
    lat[1] = 85  # off the grid
    lon[2] = 140  # beside the masked cell
    lat[2] = 5

    sites_per_time = np.array([3, 3, 6, 6, 6, 9, 11, 11, 11])
    is_observed = np.arange(sites) < sites_per_time[:, None]
    is_observed[[3, 7], 4] = False
    time, site = np.nonzero(is_observed)

    columns = {
        "time": 1000 + time,
        "lon": lon[site],
        "lat": lat[site],
        "error_std": error_std[site],
        "value": 280 + rng.normal(size=len(site)) * 2,
        "variable": np.full(len(site), "t"),
    }
    columns["value"][8] = np.nan
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


@dataclass(frozen=True)
class SaturatingETKF(xdarn.ETKF):
    """Not linear in the innovation."""

    def update(self, departures):
        full = super().update(departures)
        return xdarn.Transform(np.tanh(full.weights), full.matrix)


@dataclass(frozen=True)
class RenamedEAKF(xdarn.EAKF):
    """A subclass that changes nothing, and so still shares work between times."""


@dataclass(frozen=True)
class HalvedLETKF(xdarn.LETKF):
    """A subclass with its own update, of which nothing can be assumed."""

    def update_block(self, anomalies, nearby):
        increment, anomalies = super().update_block(anomalies, nearby)
        return increment / 2, anomalies


CLIMATE = ensemble(20, 5)
#: Filters under which times share work.
SHARING = [
    xdarn.ETKF(),
    xdarn.DEnKF(inflation=1.3, rtps=0.5),
    xdarn.EAKF(variables=["t"]),
    xdarn.EAKF("9000 km"),
    xdarn.EAKF("3000 km", inflation=1.2, rtpp=0.3),
    xdarn.LETKF("9000 km"),
    xdarn.LETKF("auto", inflation=1.1),
    xdarn.EAKF("auto"),
    RenamedEAKF({"t": "7000 km"}),
    xdarn.LETKF("3000 km", posterior_inflation=1.1, variables=["q"]),
]
#: Filters that need one analysis for each time.
OTHERS = [
    SaturatingETKF(),
    HalvedLETKF("9000 km"),
    xdarn.ETKFRN(CLIMATE),
    xdarn.LETKF(
        "auto", errors="learnt", inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(CLIMATE)
    ),
    xdarn.ETKF(errors="learnt"),
    xdarn.EAKF("9000 km", damping={"q": 0.3}),
    xdarn.LETKF("9000 km", damping="auto"),
    xdarn.EnKF(seed=3),
    xdarn.ETKF(rotate=True, outlier_threshold=1.5, limits={"t": (279, 281)}),
    xdarn.ETKF(inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(CLIMATE)),
    xdarn.ETKF(inflation=xdarn.AdditiveInflation(CLIMATE)),
    xdarn.EnOI(CLIMATE),
    xdarn.ETKF(transforms={"t": "log"}),
    xdarn.LETKF("9000 km", weight_spacing=0.3),
]


def assert_equals_single_analyses(run, filter, prior, table, operator=lambda rows: None):
    """Check all that `reconstruct_everything` kept. `operator` gives H for the rows of one time."""
    area = np.cos(np.radians(prior.lat))
    for k, time in enumerate(np.unique(table.time)):
        rows = np.flatnonzero(table.time == time)
        single = filter.assimilate(prior, table.isel(obs=rows), operator(rows))
        members = single.ensemble
        for name in ("t", "q"):
            for found, expected in (
                (run.ensembles, members[name]),
                (run.mean, members[name].mean("member")),
                (run.spread, members[name].std("member", ddof=1, skipna=False)),
                (run.percentiles, np.percentile(members[name], [5, 50, 100], axis=0)),
            ):
                np.testing.assert_allclose(found[name][k], expected, rtol=0, atol=1e-9)
        north = members.t.sel(lat=slice(0, 90)).weighted(area).mean(["lat", "lon"])
        np.testing.assert_allclose(run.indices.north[k], north, atol=1e-9)
        dateline = members.q.sel(lon=[180, 225]).weighted(area).mean(["band", "lat", "lon"])
        np.testing.assert_allclose(run.indices.dateline[k], dateline, atol=1e-9)
        diagnostics = run.diagnostics.isel(time=k, obs=run.diagnostics.cycle.values == k)
        # No time hands on what it learnt, so a reconstruction does not keep that.
        learnt = {"inflation", "confirmed", "evidence", "analyses_learnt_from", "places_learnt_from"}
        learnt |= {name for name in single.diagnostics if LEARNT_TABLES & set(single.diagnostics[name].dims)}
        for name in set(single.diagnostics) - learnt - {"analysis_left_out", "variable"}:
            np.testing.assert_allclose(diagnostics[name], single.diagnostics[name], atol=1e-9, err_msg=name)
    np.testing.assert_allclose(run.ensemble.t, members.t, atol=1e-9)


def reconstruct_everything(filter, prior, table, operator=None):
    """Return a reconstruction that keeps percentiles, indices and members."""
    options = {"percentiles": [5, 50, 100], "indices": INDICES, "keep_ensembles": True}
    return xdarn.reconstruct(filter, prior, table, operator, **options)


@pytest.mark.parametrize("filter", SHARING + OTHERS, ids=lambda filter: repr(filter)[:40])
@pytest.mark.filterwarnings("ignore:.*too few observations to tell the radius")
def test_each_time_is_one_assimilate(filter, monkeypatch):
    # Small batches and blocks, so that this small case has several of each.
    monkeypatch.setattr(serial_times, "_STEPS", 2)
    monkeypatch.setattr(sharing, "_BLOCK_VALUES", 300)
    ordinary_analysis = Mock(wraps=repeats.analyse)
    monkeypatch.setattr(repeats, "analyse", ordinary_analysis)
    prior = ensemble()
    table = observations()
    run = reconstruct_everything(filter, prior, table)

    # Even where work is shared, the last time is analysed once more for its members.
    shares_work = any(filter is one for one in SHARING)
    assert ordinary_analysis.call_count == (1 if shares_work else TIMES)
    assert_equals_single_analyses(run, filter, prior, table)


@pytest.mark.parametrize("kind", [xdarn.EAKF, xdarn.LETKF])
def test_levels_are_localised_as_in_one_analysis(kind):
    prior = ensemble().rename(band="depth").assign_coords(depth=("depth", [0.0, 100], {"units": "m"}))[["q"]]
    table = observations().drop_vars("variable")
    table = table.assign(value=table.value - 280, depth=abs(table.lat))
    filter = kind("9000 km", "120 m")
    single = filter.assimilate(prior, table.isel(obs=table.time == 1004)).ensemble
    run = xdarn.reconstruct(filter, prior, table)
    np.testing.assert_allclose(run.mean.q.sel(time=1004), single.q.mean("member"), atol=1e-9)


def test_times_come_in_any_order_and_may_be_dates():
    prior = ensemble()
    table = observations()
    dated = table.assign(time=("obs", (table.time.values - 970).astype("M8[Y]").astype("M8[s]")))
    dated = dated.isel(obs=np.argsort(-table.time.values, kind="stable"))
    run = xdarn.reconstruct(xdarn.ETKF(), prior, dated)
    assert list(run.mean.time.dt.year) == list(range(2000, 2009))
    np.testing.assert_allclose(run.mean.t, xdarn.reconstruct(xdarn.ETKF(), prior, table).mean.t, atol=1e-10)


@pytest.mark.parametrize("calendar", [None, "noleap", "360_day"])
def test_years_before_the_common_era_are_kept_in_files_and_picked_by_number(calendar, tmp_path):
    prior = ensemble()
    table = observations()
    times = table.time.values - 1005
    if calendar:
        times = np.array([cftime.datetime(year, 7, 1, calendar=calendar) for year in times])
    run = xdarn.reconstruct(
        xdarn.ETKF(), prior, table.assign(time=("obs", times)), years=(-3, 1), output=tmp_path
    )
    assert list(run.mean.time.dt.year if calendar else run.mean.time) == [-3, -2, -1, 0, 1]
    np.testing.assert_allclose(
        run.mean.t, xdarn.reconstruct(xdarn.ETKF(), prior, table).mean.t[2:7], atol=1e-10
    )
    np.testing.assert_array_equal(run.diagnostics.value, table.value[run.diagnostics.row.values])


def test_a_year_serves_as_the_time(tmp_path):
    prior = ensemble()
    table = observations()
    table.rename(time="Year").to_dataframe().to_csv(tmp_path / "table.csv", index=False)
    found = xdarn.reconstruct(xdarn.ETKF(), prior, tmp_path / "table.csv")
    expected = xdarn.reconstruct(xdarn.ETKF(), prior, table)
    xr.testing.assert_allclose(found.mean, expected.mean)


def test_a_matrix_may_be_the_operator():
    prior = ensemble().fillna(280.0)
    table = observations().drop_vars("variable")
    site = np.unique(table.lon, return_inverse=True)[1]
    H = np.eye(120)[site] * 0.75 + np.eye(120)[site + 20] * 0.25
    assert_equals_single_analyses(
        reconstruct_everything(xdarn.ETKF(), prior, table, H),
        xdarn.ETKF(),
        prior,
        table,
        lambda rows: H[rows],
    )


@pytest.mark.filterwarnings("ignore:.*masked differently")
def test_a_cell_that_one_member_masks_keeps_the_others():
    prior = ensemble()
    prior["t"][0, 1, 1] = np.nan
    run = reconstruct_everything(xdarn.ETKF(), prior, observations())
    np.testing.assert_array_equal(run.ensembles.t[4, :, 1, 1], prior.t[:, 1, 1])


def test_a_fill_value_and_an_empty_time_are_warned_of():
    table = observations()
    table["value"][table.time == 1001] = np.nan
    table["value"][-19] = 123456.0
    with pytest.warns(xdarn.XdarnWarning) as caught:
        run = xdarn.reconstruct(xdarn.ETKF(), ensemble(), table)
    assert "no observation is usable" in str(caught[0].message)
    assert f"row {table.sizes['obs'] - 19} " in str(caught[1].message)
    np.testing.assert_allclose(run.mean.t[1], ensemble().t.mean("member"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"percentiles": [101]}, "percentiles must be"),
        ({"repeats": 0}, "repeats must be"),
        ({"members": 13}, "has 12 members"),
        ({"withhold": 1}, "leaves none"),
        ({"validation": (1000, 1008)}, "give a target"),
        ({"indices": {"a": {}}}, "needs a `variable`"),
        ({"indices": {"a": {"variable": "t", "lat": (70, 80)}}}, "covers no cell"),
        ({"indices": {"a": {"variable": "t", "depth": (0, 5)}}}, "no coordinate 'depth'"),
        ({"indices": {"a": {"variable": "t", "lat": 5}}}, "first and last"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(xdarn.InputError, match=words):
        xdarn.reconstruct(xdarn.ETKF(), ensemble(), observations(), **options)
