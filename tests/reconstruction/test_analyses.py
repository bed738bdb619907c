"""A reconstruction against one `assimilate` for each time."""

from dataclasses import dataclass

import cftime
import numpy as np
import pytest
import xarray as xr

import xdarn
from xdarn.core import serial_times
from xdarn.reconstruction import repeats, sharing

TIMES, MEMBERS = 9, 12
INDICES = {"north": {"variable": "t", "lat": (0, 90)}, "dateline": {"variable": "q", "lon": (150, -120)}}


def ensemble(members=MEMBERS, seed=0):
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
    """A network that thins with age, has gaps, and has sites off the grid and beside a masked cell."""
    rng = np.random.default_rng(seed)
    lon, lat, error = rng.uniform(0, 360, sites), rng.uniform(-55, 55, sites), rng.uniform(0.5, 2, sites)
    lat[1], (lon[2], lat[2]) = 85, (140, 5)
    there = np.arange(sites) < np.array([3, 3, 6, 6, 6, 9, 11, 11, 11])[:, None]
    there[[3, 7], 4] = False
    time, site = np.nonzero(there)
    columns = {"time": 1000 + time, "lon": lon[site], "lat": lat[site], "error_std": error[site]}
    columns |= {"value": 280 + rng.normal(size=len(site)) * 2, "variable": np.full(len(site), "t")}
    columns["value"][8] = np.nan
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


@dataclass(frozen=True)
class Timid(xdarn.ETKF):
    """Not linear in the innovation."""

    def update(self, departures):
        full = super().update(departures)
        return xdarn.Transform(np.tanh(full.weights), full.matrix)


@dataclass(frozen=True)
class Renamed(xdarn.EAKF):
    """The same filter."""


@dataclass(frozen=True)
class Halved(xdarn.LETKF):
    def update_block(self, anomalies, nearby):
        increment, anomalies = super().update_block(anomalies, nearby)
        return increment / 2, anomalies


CLIMATE = ensemble(20, 5)
SHARING = [
    xdarn.ETKF(),
    xdarn.DEnKF(inflation=1.3, rtps=0.5),
    xdarn.EAKF(variables=["t"]),
    xdarn.EAKF("9000 km"),
    xdarn.EAKF("3000 km", inflation=1.2, rtpp=0.3),
    xdarn.LETKF("9000 km"),
    xdarn.LETKF("auto", inflation=1.1),
    xdarn.EAKF("auto"),
    Renamed({"t": "7000 km"}),
    xdarn.LETKF("3000 km", posterior_inflation=1.1, variables=["q"]),
]
OTHERS = [
    Timid(),
    Halved("9000 km"),
    xdarn.ETKFRN(CLIMATE),
    xdarn.LETKF(
        "auto", errors="learnt", inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(CLIMATE)
    ),
    xdarn.EnKF(seed=3),
    xdarn.ETKF(rotate=True, outlier_threshold=1.5, limits={"t": (279, 281)}),
    xdarn.ETKF(inflation=xdarn.AdaptiveInflation(), nudging=xdarn.ResidualNudging(CLIMATE)),
    xdarn.ETKF(inflation=xdarn.AdditiveInflation(CLIMATE)),
    xdarn.EnOI(CLIMATE),
    xdarn.ETKF(transforms={"t": "log"}),
    xdarn.LETKF("9000 km", weight_spacing=0.3),
]


def assert_one_by_one(run, filter, prior, seen, operator=lambda rows: None):
    area = np.cos(np.radians(prior.lat))
    for k, time in enumerate(np.unique(seen.time)):
        rows = np.flatnonzero(seen.time == time)
        one = filter.assimilate(prior, seen.isel(obs=rows), operator(rows))
        members = one.ensemble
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
        own = run.diagnostics.isel(time=k, obs=run.diagnostics.cycle.values == k)
        for name in set(one.diagnostics) - {
            "analysis_left_out",
            "variable",
            "inflation",
            "confirmed",
            "evidence",
        }:
            np.testing.assert_allclose(own[name], one.diagnostics[name], atol=1e-9, err_msg=name)
    np.testing.assert_allclose(run.ensemble.t, members.t, atol=1e-9)


def everything(filter, prior, seen, operator=None):
    options = {"percentiles": [5, 50, 100], "indices": INDICES, "keep_ensembles": True}
    return xdarn.reconstruct(filter, prior, seen, operator, **options)


@pytest.mark.parametrize("filter", SHARING + OTHERS, ids=lambda filter: repr(filter)[:40])
@pytest.mark.filterwarnings("ignore:.*too few observations to tell the radius")
def test_each_time_is_one_assimilate(filter, monkeypatch):
    monkeypatch.setattr(serial_times, "_STEPS", 2)
    monkeypatch.setattr(sharing, "_BLOCK_VALUES", 300)
    calls, analyse = [], repeats.analyse
    monkeypatch.setattr(repeats, "analyse", lambda *given: calls.append(1) or analyse(*given))
    prior, seen = ensemble(), observations()
    run = everything(filter, prior, seen)
    assert len(calls) == (1 if any(filter is one for one in SHARING) else TIMES)
    assert_one_by_one(run, filter, prior, seen)


@pytest.mark.parametrize("kind", [xdarn.EAKF, xdarn.LETKF])
def test_levels_are_localised_as_in_one_analysis(kind):
    prior = ensemble().rename(band="depth").assign_coords(depth=("depth", [0.0, 100], {"units": "m"}))[["q"]]
    seen = observations().drop_vars("variable")
    seen, filter = seen.assign(value=seen.value - 280, depth=abs(seen.lat)), kind("9000 km", "120 m")
    one = filter.assimilate(prior, seen.isel(obs=seen.time == 1004)).ensemble
    run = xdarn.reconstruct(filter, prior, seen)
    np.testing.assert_allclose(run.mean.q.sel(time=1004), one.q.mean("member"), atol=1e-9)


def test_times_come_in_any_order_and_may_be_dates():
    prior, seen = ensemble(), observations()
    dated = seen.assign(time=("obs", (seen.time.values - 970).astype("M8[Y]").astype("M8[s]")))
    dated = dated.isel(obs=np.argsort(-seen.time.values, kind="stable"))
    run = xdarn.reconstruct(xdarn.ETKF(), prior, dated)
    assert list(run.mean.time.dt.year) == list(range(2000, 2009))
    np.testing.assert_allclose(run.mean.t, xdarn.reconstruct(xdarn.ETKF(), prior, seen).mean.t, atol=1e-10)


@pytest.mark.parametrize("calendar", [None, "noleap", "360_day"])
def test_years_before_the_common_era_are_kept_in_files_and_picked_by_number(calendar, tmp_path):
    prior, seen = ensemble(), observations()
    times = seen.time.values - 1005
    if calendar:
        times = np.array([cftime.datetime(year, 7, 1, calendar=calendar) for year in times])
    run = xdarn.reconstruct(
        xdarn.ETKF(), prior, seen.assign(time=("obs", times)), years=(-3, 1), output=tmp_path
    )
    assert list(run.mean.time.dt.year if calendar else run.mean.time) == [-3, -2, -1, 0, 1]
    np.testing.assert_allclose(
        run.mean.t, xdarn.reconstruct(xdarn.ETKF(), prior, seen).mean.t[2:7], atol=1e-10
    )
    np.testing.assert_array_equal(run.diagnostics.value, seen.value[run.diagnostics.row.values])


def test_a_year_serves_as_the_time(tmp_path):
    prior, seen = ensemble(), observations()
    seen.rename(time="Year").to_dataframe().to_csv(tmp_path / "seen.csv", index=False)
    found, expected = (xdarn.reconstruct(xdarn.ETKF(), prior, one) for one in (tmp_path / "seen.csv", seen))
    xr.testing.assert_allclose(found.mean, expected.mean)


def test_a_matrix_may_be_the_operator():
    prior, seen = ensemble().fillna(280.0), observations().drop_vars("variable")
    site = np.unique(seen.lon, return_inverse=True)[1]
    H = np.eye(120)[site] * 0.75 + np.eye(120)[site + 20] * 0.25
    assert_one_by_one(
        everything(xdarn.ETKF(), prior, seen, H), xdarn.ETKF(), prior, seen, lambda rows: H[rows]
    )


@pytest.mark.filterwarnings("ignore:.*masked differently")
def test_a_cell_that_one_member_masks_keeps_the_others():
    prior = ensemble()
    prior["t"][0, 1, 1] = np.nan
    run = everything(xdarn.ETKF(), prior, observations())
    np.testing.assert_array_equal(run.ensembles.t[4, :, 1, 1], prior.t[:, 1, 1])


def test_a_fill_value_and_an_empty_time_are_told_of():
    seen = observations()
    seen["value"][seen.time == 1001] = np.nan
    seen["value"][-19] = 123456.0
    with pytest.warns(xdarn.XdarnWarning) as told:
        run = xdarn.reconstruct(xdarn.ETKF(), ensemble(), seen)
    assert "no observation is usable" in str(told[0].message)
    assert f"row {seen.sizes['obs'] - 19} " in str(told[1].message)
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
