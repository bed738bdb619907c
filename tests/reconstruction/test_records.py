"""Records, their calibration and validation, against SciPy, dense formulas and a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import xdarn
from xdarn.cli import main
from xdarn.grids.areas import weights_in
from xdarn.reconstruction import parts

SITES = 14
YEARS = np.arange(1901, 1981)
CALIBRATION = (1941, 1980)
VALIDATION = (1911, 1940)
INDICES = {"north": {"lat": (0, 90)}, "all": {}}
LONS = np.arange(0.0, 360, 45)
LATS = np.array([-60.0, -30, 0, 30, 60])


def climate(years, seed, name):
    """Return a field made of three patterns with random amplitudes, and a little noise."""
    rng = np.random.default_rng(seed)
    lon, lat = np.meshgrid(np.radians(LONS), np.radians(LATS))
    fields = np.tensordot(rng.normal(size=(len(years), 3)), [1 + 0 * lat, 2 * np.sin(lat), np.cos(lon)], 1)
    fields += 285 + 0.1 * rng.normal(size=fields.shape)
    coords = {"year": years, "lat": LATS, "lon": LONS}
    return xr.Dataset({name: (("year", "lat", "lon"), fields, {"units": "K"})}, coords)


TRUTH = climate(YEARS, 0, "tas")
MODEL = climate(np.arange(40), 1, "TREFHT")
# The target lies on part of the grid, under other names, with longitudes the other way round.
TARGET = TRUTH.isel(lat=slice(None, 0, -1)).assign_coords(lon=(LONS + 180) % 360 - 180).sortby("lon")
TARGET = xdarn.yearly_anomalies(TARGET.rename(lat="latitude", lon="longitude"), reference=CALIBRATION)
PRIOR = xdarn.yearly_anomalies(MODEL)


def records():
    """Return noisy linear records of the truth, and the truth at their sites."""
    rng = np.random.default_rng(2)
    lon = rng.uniform(0, 300, SITES)
    lat = rng.uniform(-30, 60, SITES)
    lat[2] = -55  # outside the target
    lon[4] = lon[3]  # two records at one place
    lat[4] = lat[3]

    truth = TRUTH.tas.interp(lon=xr.DataArray(lon, dims="proxy"), lat=xr.DataArray(lat, dims="proxy"))
    rings = (truth + 0.5 * rng.normal(size=truth.shape)) * np.linspace(-3, 4, SITES) + 7
    rings[:70, 0] = np.nan  # too short to calibrate
    rings[:15, 5] = np.nan  # begins late
    rings[50:53, 6] = np.nan  # has a gap
    rings[:, 1] = rng.normal(size=len(YEARS))  # unrelated to the climate
    return rings.drop_attrs().assign_coords(proxy=[f"site {k}" for k in range(SITES)]), truth


RINGS, AT_SITES = records()
FITTED = xdarn.calibrate_records(RINGS, TARGET, CALIBRATION)


def test_the_fit_is_scipys():
    assert list(FITTED.status.values) == [2, 3, 1] + [0] * (SITES - 3)
    for k in (3, 6, 13):
        truth = AT_SITES.sel(year=slice(*CALIBRATION))[:, k]
        record = RINGS.sel(year=slice(*CALIBRATION))[:, k]
        x = (truth - truth.mean())[record.notnull()]
        y = record[record.notnull()]
        line = stats.linregress(x, y)
        fit = FITTED.isel(site=k)
        error = np.sqrt(np.square(y - line.intercept - line.slope * x).sum() / (len(x) - 2))
        found = [fit[name] for name in ("slope", "intercept", "correlation", "error_std", "overlap")]
        np.testing.assert_allclose(found, [line.slope, line.intercept, line.rvalue, error, len(x)], rtol=1e-9)


def test_a_year_is_the_kalman_update_in_the_records_own_units():
    fit = FITTED.isel(site=FITTED.status.values == 0)
    prior_at_sites = PRIOR.TREFHT.interp(lon=fit.lon, lat=fit.lat)
    predicted = (fit.intercept + fit.slope * prior_at_sites).transpose("year", ...).values
    # The joint covariance of the 40 cells and the predicted records.
    covariance = np.cov(PRIOR.TREFHT.values.reshape(40, -1).T, predicted.T)
    gain = covariance[:40, 40:] @ np.linalg.inv(covariance[40:, 40:] + np.diag(fit.error_std**2))
    run = xdarn.reconstruct(xdarn.ETKF(), PRIOR, FITTED, years=(1930, 1935))
    expected = gain @ (fit.value.sel(year=1931).values - predicted.mean(axis=0))
    np.testing.assert_allclose(run.mean.TREFHT.sel(time=1931).values.ravel(), expected, atol=1e-9)


def test_a_target_in_other_units_gives_the_same():
    fahrenheit = TARGET.assign(tas=(1.8 * TARGET.tas).assign_attrs(TARGET.tas.attrs, units="degF"))
    runs = [
        xdarn.reconstruct(xdarn.ETKF(), PRIOR, xdarn.calibrate_records(RINGS, one, CALIBRATION), target=one)
        for one in (TARGET, fahrenheit)
    ]
    np.testing.assert_allclose(runs[0].mean.TREFHT, runs[1].mean.TREFHT, atol=1e-9)
    np.testing.assert_allclose(runs[0].skill.ce, runs[1].skill.ce, atol=1e-9)


def test_a_table_is_read_like_the_array_and_its_faults_are_named(tmp_path):
    table = RINGS.to_dataframe("value").reset_index().fillna(-999)
    path = tmp_path / "rings.csv"
    table.to_csv(path, index=False)
    untidy = table.rename(columns={"lat": "Latitude", "year": "Year (CE)", "value": "Value"}).assign(
        kind="tree"
    )
    other = tmp_path / "rings.txt"
    untidy.to_csv(other, sep=";", decimal=",", index=False, encoding="utf-16")
    dated = table.assign(date=table.year.astype(str) + "-07-01").drop(columns="year")
    for source in (path, dated, table.set_index(["proxy", "year"]), other):
        fitted = xdarn.calibrate_records(source, TARGET, CALIBRATION)
        np.testing.assert_allclose(fitted.slope.sel(site=FITTED.site), FITTED.slope, rtol=1e-9)
    assert set(fitted.kind.values) == {"tree"}

    path.write_text("site,year,lon,lat,value\na,1950,10,20,1,25\n")
    for faulty, words in (
        (path, "has 6 cells"),
        (table.drop(columns="year"), "no column 'year'"),
        (pd.concat([table, table[:1]]), "repeats"),
        (table.assign(lat=np.arange(len(table)) % 80), "more than one position"),
        (table.assign(value="a"), "must hold numbers"),
        (RINGS.drop_vars(["lon", "lat"]), "no positions"),
        (RINGS.assign_coords(year=RINGS.year.assign_attrs(units="yr BP")), "common era"),
        (RINGS.assign_coords(year=100 * YEARS + 1), "dates or years"),
        (RINGS.assign_coords(year=RINGS.year.assign_attrs(units="days")), "dates or years"),
        (RINGS.assign_coords(year=YEARS - 500), "share no year"),
    ):
        with pytest.raises(xdarn.InputError, match=words):
            xdarn.calibrate_records(faulty, TARGET, CALIBRATION)


def test_seasons_cross_years_and_files_and_each_run_loses_its_own_mean(tmp_path):
    time = xr.date_range("2000-01-01", periods=48, freq="MS", calendar="360_day")
    run = xr.Dataset({"t": (("time", "x"), np.arange(48.0)[:, None] ** 2)}, {"time": time})
    for name, part in {
        "a1": run.isel(time=slice(24)),
        "a2": run.isel(time=slice(24, None)),
        "b": run + 9,
    }.items():
        part.to_netcdf(tmp_path / f"{name}.nc")
    found = xdarn.yearly_anomalies(tmp_path / "*.nc", season=[-12, 1, 2], reference=(2001, 2002))
    winters = np.array([np.mean(np.square([k - 1, k, k + 1])) for k in (12, 24, 36)])
    assert list(found.year) == [2001, 2002, 2003] * 2
    np.testing.assert_allclose(found.t[:, 0], np.tile(winters - winters[:2].mean(), 2))
    assert list(xdarn.yearly_anomalies(run.isel(time=slice(3, None))).year) == [2001, 2002, 2003]
    with pytest.raises(xdarn.InputError, match="one value a year"):
        xdarn.yearly_anomalies(TRUTH, season=[6, 7, 8])


def test_each_record_is_searched_for_fills_in_its_own_units():
    rings = RINGS.copy(deep=True)
    rings[:, 7] -= 2000
    rings[60, 8] = -99.9
    rings.lon[9] = -999
    with pytest.warns(xdarn.XdarnWarning, match="record 'site 8': -99.9 was taken for a fill"):
        fitted = xdarn.calibrate_records(rings, TARGET, CALIBRATION)
    assert (fitted.overlap[8], fitted.status[9]) == (39, 1)


def monthly(seed):
    """Return ten years at two places, with a strong seasonal cycle."""
    cycle = 10 * np.sin(np.arange(120) * np.pi / 6)
    values = np.random.default_rng(seed).normal(size=(120, 2)) + cycle[:, None]
    time = xr.date_range("1991-01-01", periods=120, freq="MS")
    return xr.DataArray(values, {"time": time, "x": [0.0, 1.0]}, name="t")


def test_a_gap_does_not_bring_the_seasonal_cycle_into_a_years_mean():
    field = monthly(0)
    gappy = field.where((field.time.dt.year != 1995) | (field.time.dt.month > 6) | (field.x > 0))
    found = xdarn.yearly_anomalies(gappy).t
    whole = xdarn.yearly_anomalies(field).t
    assert abs(found - whole).max() < 1  # the mean of that half year is 6 below the year's
    np.testing.assert_allclose(found[:, 1], whole[:, 1], atol=1e-12)


@pytest.mark.parametrize("units", ["months since 1991-01-01", "days since 1991-01-01"])
def test_undecoded_months_that_are_dated_at_their_ends(units):
    field = monthly(0)
    edges = np.arange(121.0) * (1 if "months" in units else 30)
    raw = field.assign_coords(
        time=("time", edges[1:], {"units": units, "calendar": "360_day", "bounds": "b"})
    )
    raw = raw.to_dataset().assign(b=(("time", "ends"), np.column_stack([edges[:-1], edges[1:]])))
    xr.testing.assert_allclose(*(xdarn.yearly_anomalies(one, season=[-12, 1]) for one in (raw, field)))


def test_monthly_records_take_the_targets_season_and_the_prior_must_too():
    field = monthly(0)
    target = xdarn.yearly_anomalies(field, season=[-12, 1, 2])
    columns = {"year": field.time.dt.year, "month": field.time.dt.month, "value": 3 * field[:, 0]}
    coral = pd.DataFrame({name: v.values for name, v in columns.items()}).assign(site="coral", x=0.0)
    tree = pd.DataFrame({"year": target.year, "value": 2 * target.t[:, 1], "site": "tree", "x": 1.0})
    fitted = xdarn.calibrate_records(pd.concat([coral, tree]), target, (1992, 2000), fewest_years=5)
    np.testing.assert_allclose(fitted.slope, [3, 2])
    with pytest.warns(xdarn.XdarnWarning, match="give prior and target the same season"):
        xdarn.reconstruct(xdarn.ETKF(), xdarn.yearly_anomalies(monthly(1)), fitted)


def test_records_fitted_to_absolute_values_do_not_meet_anomalies_in_silence():
    warm = TARGET.assign(tas=TARGET.tas + 14)
    with pytest.warns(xdarn.XdarnWarning, match="about 14 from that of the target"):
        xdarn.reconstruct(
            xdarn.ETKF(), PRIOR, xdarn.calibrate_records(RINGS, warm, CALIBRATION), years=(1911, 1912)
        )


def test_records_may_be_cut_to_years_before_their_calibration():
    run = validated(records=FITTED.sel(year=slice(*VALIDATION)))
    xr.testing.assert_allclose(run.skill, validated().skill)


def test_saved_records_serve_by_their_path(tmp_path):
    FITTED.to_netcdf(tmp_path / "fitted.nc")
    xr.testing.assert_equal(validated(records=tmp_path / "fitted.nc").skill, validated().skill)


def test_areas_on_a_curvilinear_grid_are_those_of_the_sphere():
    lon, lat = np.meshgrid(np.arange(0.0, 360, 4), np.arange(-70.0, 71, 2))
    state = xr.Dataset({"t": (("j", "i"), 0 * lon)}, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    weights = weights_in({"longitude": (-20, 20)}, state, "t").reshape(lon.shape)
    expected = np.cos(np.radians(lat)) * ((lon <= 20) | (lon >= 340))
    np.testing.assert_allclose(weights / weights.max(), expected, atol=0.01)


def validated(filter=None, **options):
    """Return a reconstruction that is scored against the target. `records` may replace `FITTED`."""
    options = {"indices": INDICES, "target": TARGET, "validation": VALIDATION} | options
    return xdarn.reconstruct(filter or xdarn.ETKF(), PRIOR, options.pop("records", FITTED), **options)


def test_scores_are_the_textbooks():
    run = validated()
    truth = TRUTH.tas - TRUTH.tas.sel(year=slice(*CALIBRATION)).mean("year")
    area = np.cos(np.radians(truth.lat))
    years = slice(*VALIDATION)

    def assert_scores(skill, prefix, estimate, true_series):
        x = estimate.sel(time=years).values
        y = true_series.sel(year=years).values
        error = np.mean((x - y) ** 2)
        expected = (stats.pearsonr(x, y)[0], 1 - error / np.mean(y**2), 1 - error / y.var())
        found = [skill[prefix + name] for name in ("correlation", "re", "ce")]
        np.testing.assert_allclose(found, expected, rtol=1e-9)

    cell = run.skill.sel(latitude=30, longitude=-90)
    assert_scores(cell, "", run.mean.TREFHT.sel(lat=30, lon=270), truth.sel(lat=30, lon=270))
    north = truth.sel(lat=slice(0, 90)).weighted(area).mean(["lat", "lon"])
    assert_scores(run.skill.isel(index=0), "index_", run.indices.north.mean("member"), north)

    # The target lacks the southernmost row.
    x = run.mean.TREFHT.sel(time=years).values[:, 1:]
    y = truth.sel(year=years)[:, 1:]
    assert run.skill.field_re == pytest.approx(1 - ((x - y) ** 2 * area).sum() / (y**2 * area).sum())
    assert run.skill.field_ce > 0.8
    assert "north: r " in repr(run)


def test_a_series_of_the_targets_is_the_truth_of_the_index_of_its_name():
    run = validated(target=TARGET.assign(north=("year", np.sin(YEARS))))
    x = run.indices.north.mean("member").sel(time=slice(*VALIDATION))
    assert run.skill.index_correlation[0] == pytest.approx(stats.pearsonr(x, np.sin(x.time))[0])
    assert run.skill.index_ce[1] > 0.8


def test_records_that_say_nothing_have_no_skill():
    run = validated(records=FITTED.assign(error_std=FITTED.error_std * 1e7))
    np.testing.assert_allclose(run.skill.index_re, 0, atol=1e-6)


def test_overlap_is_warned_of():
    with pytest.warns(xdarn.XdarnWarning, match=r"calibration \(1941 to 1980\) and validation share 5 year"):
        validated(validation=(1911, 1945))
    centred = xdarn.yearly_anomalies(TARGET)
    with pytest.warns(xdarn.XdarnWarning, match="reference period"):
        validated(records=xdarn.calibrate_records(RINGS, centred, CALIBRATION), target=centred)
    with pytest.warns(xdarn.XdarnWarning, match="reference period"):
        validated(target=centred)
    with pytest.warns(xdarn.XdarnWarning, match="the prior holds the target's own fields for 30 year"):
        xdarn.reconstruct(
            xdarn.ETKF(), xdarn.yearly_anomalies(TRUTH), FITTED, target=TARGET, validation=VALIDATION
        )
    another = xdarn.yearly_anomalies(climate(YEARS, 5, "tas"))
    xdarn.reconstruct(xdarn.ETKF(), another, FITTED, target=TARGET, validation=VALIDATION)
    assert list(validated(validation=None).skill.validation_period) == [1901, 1940]


def test_repeats_are_pooled_and_never_see_what_they_withhold():
    options = {"repeats": 5, "members": 20, "withhold": 0.2, "years": (1911, 1920), "percentiles": [50, 90]}
    run = validated(keep_ensembles=True, **options)
    members = run.ensembles.TREFHT
    np.testing.assert_allclose(run.mean.TREFHT, members.mean("member"), atol=1e-10)
    np.testing.assert_allclose(run.spread.TREFHT, members.std("member", ddof=1), atol=1e-10)
    off = (run.percentiles.TREFHT[:, 1] - np.percentile(members, 90, axis=1)) / run.spread.TREFHT
    assert abs(off).mean() < 0.2
    assert run.indices.sizes["member"] == 100
    assert np.isfinite(run.diagnostics.analysis_withheld).all()  # each of ten places once
    assert run.skill.site_ce.median() > 0.5

    # Sites 3 and 4 lie together, so they are withheld together, and never predict each other.
    changed = FITTED.copy(deep=True)
    changed["value"][:, 3:5] += 2
    other = validated(records=changed, **options)
    is_changed = run.diagnostics.site_number.isin([3, 4]).values
    moved = abs(other.diagnostics.analysis_withheld - run.diagnostics.analysis_withheld)
    assert moved[is_changed].max() < 1e-12 < moved[~is_changed].max()


@pytest.mark.filterwarnings("ignore:.*amount to no taper")
def test_an_automatic_radius_does_not_see_withheld_sites():
    options = {"withhold": 0.3, "years": (1911, 1916)}
    run = validated(xdarn.EAKF("auto"), **options)
    changed = FITTED.copy(deep=True)
    changed["value"][:, run.skill.site_number.values] *= -1
    xr.testing.assert_equal(run.mean, validated(xdarn.EAKF("auto"), records=changed, **options).mean)


@pytest.mark.parametrize(
    ("size", "tolerance"), [(2**18, 0), (2**19, 1e-11)], ids=["same bits", "other parts"]
)
def test_an_interrupted_run_resumes(size, tolerance, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_PART_BYTES", 2**18)
    options = {"repeats": 2, "withhold": 0.2, "percentiles": [5]}
    whole = validated(**options)

    analyse_part = parts.ReconstructionPlan._analyse_part
    calls = []  # the times of each part that is begun

    def interrupted_at_third_part(plan, leg, times, **keywords):
        calls.append(times)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return analyse_part(plan, leg, times, **keywords)

    monkeypatch.setattr(parts.ReconstructionPlan, "_analyse_part", interrupted_at_third_part)
    with pytest.raises(KeyboardInterrupt):
        validated(output=tmp_path, **options)
    assert xdarn.Run.open(tmp_path).mean.sizes["time"] == calls[2].start
    with pytest.raises(xdarn.InputError, match="other settings"):
        validated(output=tmp_path, **options | {"repeats": 3})
    with pytest.raises(xdarn.InputError, match="other settings"):
        validated(output=tmp_path, records=FITTED.assign(correlation=-FITTED.correlation), **options)
    monkeypatch.setattr(parts, "_PART_BYTES", size)
    run = validated(output=tmp_path, **options)
    assert calls[3].start == calls[2].start
    for name in ("mean", "spread", "percentiles", "indices", "skill", "records", "diagnostics", "ensemble"):
        for variable, values in getattr(whole, name).data_vars.items():
            found = getattr(run, name)[variable]
            if values.dtype.kind == "f":
                np.testing.assert_allclose(found, values, rtol=0, atol=tolerance, err_msg=variable)
            else:
                np.testing.assert_array_equal(found, values, err_msg=variable)

    # A finished run is only opened.
    made = len(calls)
    validated(output=tmp_path, **options)
    assert len(calls) == made


TOML = """
prior = { path = "model.nc", anomalies = true }
target = { path = "truth.nc", anomalies = true }
records = { path = "rings.nc", period = [1941, 1980] }
filter = { name = "etkf" }
[reconstruct]
withhold = 0.2
operator = { name = "interpolation", log_pressure = true }
validation = [1911, 1940]
indices.north = { lat = [0, 90] }
"""


def test_the_file_and_the_command_agree_and_lead_to_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = TRUTH.assign(north=TRUTH.tas.sel(lat=30).mean("lon"))
    for name, data in {"model": MODEL, "truth": truth, "rings": RINGS.rename("width")}.items():
        data.to_netcdf(f"{name}.nc")
    (tmp_path / "past.toml").write_text(TOML)
    flags = "--target truth.nc --calibration 1941 1980 --validation 1911 1940 --withhold 0.2"
    flags += " --index north,lat=0:90 --log-pressure"
    for words in (
        "run past.toml",
        f"reconstruct model.nc --anomalies --obs rings.nc -o out {flags}",
        "report out",
    ):
        result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    xr.testing.assert_equal(xdarn.Run.open("out").skill, xdarn.Run.open("past-out").skill)
    series = truth.north - truth.north.sel(year=slice(*CALIBRATION)).mean()
    np.testing.assert_allclose(xdarn.Run.open("out").skill.index_target[:, 0], series, atol=1e-9)
    assert "index north has skill" in (tmp_path / "out" / "report.html").read_text()
    (tmp_path / "past.toml").write_text(TOML.replace("withhold", "withold"))
    assert "did you mean 'withhold'" in CliRunner().invoke(main, ["run", "past.toml"]).output
