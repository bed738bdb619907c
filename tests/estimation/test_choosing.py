"""Errors, radii and the hybrid weight as the observations choose them, on fields whose truth is known."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from problems import MAY_BE_LOST, basin, smooth
from scipy.ndimage import gaussian_filter

import xdarn
from xdarn.cli import main

pytestmark = MAY_BE_LOST

SIDE, OUTLIER = 48, 12
LEARNT = xdarn.LETKF(12, errors="learnt")


def plane(values, name="u"):
    axes = {dim: (dim, np.arange(float(SIDE)), {"modulo": SIDE}) for dim in "yx"}
    return xr.Dataset({name: (("member", "y", "x"), values)}, axes)


def case(seed, *, scale=3.0, count=500, members=20, noise=0.3, stated=0.3):
    """The truth, an ensemble and a climatology from one distribution, and observations at grid points."""
    rng = np.random.default_rng(seed)
    truth, *states = smooth(rng, members + 31, SIDE, SIDE, scale=scale)
    y, x = np.divmod(rng.choice(SIDE**2, count, replace=False), SIDE)
    columns = {"y": y * 1.0, "x": x * 1.0, "value": truth[y, x] + noise * rng.standard_normal(count)}
    observations = xr.Dataset(
        {k: ("obs", v) for k, v in {**columns, "error_std": np.full(count, stated)}.items()}
    )
    return truth, plane(np.array(states[:members])), plane(np.array(states[members:])), observations


def error(analysis, truth, name="u"):
    return float(np.sqrt(((analysis.ensemble[name].mean("member") - truth) ** 2).mean()))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stated", [0.05, 0.2, 0.6])
def test_the_error_learnt_is_the_noise_that_is_there(seed, stated):
    _, ensemble, _, observations = case(seed, noise=0.6, stated=stated)
    found = LEARNT.assimilate(ensemble, observations).diagnostics
    assert np.hypot(stated, found.representation_error_u.item()) == pytest.approx(0.6, rel=0.25)
    np.testing.assert_allclose(found.error_std**2 * found.weight, stated**2 + found.representation_error_u**2)
    used = found.where(found.status == 0, drop=True)
    assert found.error_std_correlated.max() < 0.15
    assert np.linalg.norm((used.value - used.analysis) / used.error_std) == pytest.approx(
        found.residual_norm_analysis.item(), rel=1e-2 if found.error_std_correlated.any() else 1e-6
    )


def test_gross_errors_are_weighted_down_and_named():
    truth, ensemble, _, observations = case(3)
    clean = LEARNT.assimilate(ensemble, observations)
    observations.value[:10] += np.tile([6.0, -6.0], 5)
    found = LEARNT.assimilate(ensemble, observations)
    assert (found.diagnostics.status[:10] == OUTLIER).all() and (found.diagnostics.weight[:10] < 0.2).all()
    assert not (found.diagnostics.status[10:] == OUTLIER).any()
    assert (
        error(found, truth)
        < 1.05 * error(clean, truth)
        < 0.8 * error(xdarn.LETKF(12).assimilate(ensemble, observations), truth)
    )


@pytest.mark.parametrize("guarded", [False, True])
def test_a_lost_filter_keeps_its_observations(guarded):
    truth, ensemble, climatology, observations = case(4)
    lost = 0.1 * ensemble + 2 * climatology.isel(member=0)
    nudging = xdarn.ResidualNudging(climatology) if guarded else None
    found = xdarn.LETKF(12, errors="learnt", nudging=nudging).assimilate(lost, observations)
    assert (found.diagnostics.status == 0).all() and found.diagnostics.weight.median() > 0.95
    assert found.diagnostics.representation_error_u < 0.4
    assert not guarded or error(found, truth) < 0.4


def test_a_small_storm_that_several_stations_see_is_kept():
    _, ensemble, _, observations = case(5)
    distance = np.hypot(observations.x - 20, observations.y - 20)
    storm = np.argsort(distance.values)[:4]
    observations.value[storm] += 5.0
    found = LEARNT.assimilate(ensemble, observations).diagnostics
    assert (found.status == 0).all() and (found.weight[storm] > 0.7).all()


@pytest.mark.parametrize("scale", [1.5, 5.0])
def test_the_radius_chosen_is_near_the_best_and_can_be_passed_back(scale):
    truth, ensemble, _, observations = case(6, scale=scale)
    chosen = xdarn.LETKF("auto").assimilate(ensemble, observations)
    best = min(
        error(xdarn.LETKF(r).assimilate(ensemble, observations), truth) for r in (3, 4, 6, 8, 11, 16, 23, 32)
    )
    assert error(chosen, truth) < 1.05 * best
    again = xdarn.LETKF({"u": chosen.diagnostics.radius_u.item()}).assimilate(ensemble, observations)
    xr.testing.assert_equal(again.ensemble, chosen.ensemble)


def test_each_variable_has_a_radius_of_its_own():
    (_, fine, _, of_fine), (_, broad, _, of_broad) = (
        case(7, scale=1.0, count=300),
        case(8, scale=6.0, count=300),
    )
    parts = [part.assign(variable=("obs", [name] * 300)) for name, part in (("u", of_fine), ("v", of_broad))]
    found = xdarn.LETKF("auto").assimilate(fine.assign(v=broad.u), xr.concat(parts, "obs")).diagnostics
    assert found.radius_v >= 2 * found.radius_u


@pytest.mark.parametrize("thickness", [0.3, 30.0])
def test_the_vertical_radius_follows_the_depth_of_the_errors(thickness):
    rng = np.random.default_rng(9)
    states = gaussian_filter(
        rng.standard_normal((13, 12, 60)), (0, thickness, 3), mode=("wrap", "nearest", "wrap")
    )
    truth, *members = states / states.std()
    depth = ("depth", 10.0 * np.arange(12), {"units": "m", "positive": "down"})
    ensemble = xr.Dataset({"u": (("member", "depth", "x"), members)}, {"depth": depth, "x": np.arange(60.0)})
    z, x = rng.integers(0, 12, 200), rng.uniform(0, 59, 200).round()
    columns = {"depth": 10.0 * z, "x": x, "value": truth[z, x.astype(int)] + 0.2 * rng.standard_normal(200)}
    observations = xr.Dataset({k: ("obs", v) for k, v in {**columns, "error_std": np.full(200, 0.2)}.items()})
    radius = xdarn.LETKF("auto").assimilate(ensemble, observations).diagnostics.vertical_radius_u
    assert radius < 30 if thickness < 1 else radius > 60
    assert (
        "vertical_radius_u" not in xdarn.LETKF("auto", np.inf).assimilate(ensemble, observations).diagnostics
    )


def test_a_poor_ensemble_is_helped_by_what_no_member_has():
    truth, ensemble, climatology, observations = case(10, members=3)
    chosen = xdarn.LETKF("auto", nudging=xdarn.ResidualNudging(climatology)).assimilate(
        ensemble, observations
    )
    assert error(chosen, truth) < 0.85 * error(xdarn.LETKF("auto").assimilate(ensemble, observations), truth)


def test_a_narrow_ensemble_is_helped_likewise():
    truth, ensemble, climatology, observations = case(21)
    idle = xdarn.ResidualNudging(climatology, 1e3)
    chosen = xdarn.LETKF("auto", nudging=idle).assimilate(0.1 * ensemble, observations)
    assert error(chosen, truth) < 1.25 * error(xdarn.LETKF(16).assimilate(ensemble, observations), truth)


def test_a_filter_that_chooses_learns_its_inflation_sooner():
    """The members have half the variance of their error, at every one of twelve analyses."""
    adaptive, learnt = xdarn.AdaptiveInflation(), {}
    for errors in ("stated", "learnt"):
        filter, analysis = xdarn.LETKF(6, errors=errors, inflation=adaptive), None
        for seed in range(12):
            _, ensemble, _, observations = case(seed, count=150, scale=1.5)
            analysis = filter.assimilate(ensemble / 2**0.5, observations, previous=analysis)
        learnt[errors] = analysis.diagnostics.inflation.mean().item()
    assert learnt["stated"] < 1.4 < 1.7 < learnt["learnt"] < 2.3


def test_few_observations_fall_back_on_the_ensembles_correlations():
    radii = []
    for scale in (1.5, 5.0):
        _, ensemble, _, observations = case(11, scale=scale, count=4)
        with pytest.warns(xdarn.XdarnWarning, match="too few observations.*correlations"):
            radii.append(xdarn.LETKF("auto").assimilate(ensemble, observations).diagnostics.radius_u / scale)
    assert all(3 < radius < 10 for radius in radii)  # the correlation is 0.1 at three scales


def automatic(climatology):
    guard = {"inflation": xdarn.AdaptiveInflation(), "nudging": xdarn.ResidualNudging(climatology)}
    return xdarn.LETKF("auto", errors="learnt", **guard)


def test_chunks_and_the_order_of_rows_have_no_say():
    ensemble, climatology, observations = basin(bias=2.0)
    expected = automatic(climatology).assimilate(ensemble, observations)
    found = automatic(climatology).assimilate(
        ensemble.chunk(x=11, y=9), observations.isel(obs=slice(None, None, -1))
    )
    xr.testing.assert_allclose(found.ensemble.compute(), expected.ensemble, atol=1e-5)
    np.testing.assert_allclose(
        found.diagnostics.evidence, expected.diagnostics.evidence, rtol=1e-4, atol=1e-6
    )


def test_what_is_learnt_travels_by_previous_as_in_a_cycle(tmp_path):
    _, ensemble, climatology, observations = case(12, count=120, noise=0.6, members=8)
    filter, halves = automatic(climatology), [observations.isel(obs=slice(k, None, 2)) for k in (0, 1)]
    first = filter.assimilate(ensemble, halves[0])
    first.to_netcdf(tmp_path)
    second = filter.assimilate(first.ensemble, halves[1], previous=tmp_path)
    timed = observations.assign(time=("obs", 1.0 + np.arange(120) % 2))
    run = xdarn.cycle(
        filter, lambda e, a, b: e, ensemble, timed, start=0.0, output=tmp_path / "run", checkpoint_seconds=0
    )
    np.testing.assert_allclose(run.ensemble.u, second.ensemble.u, atol=1e-12)
    assert run.diagnostics.groups_left_out[-1] == second.diagnostics.groups_left_out > 60


def test_the_flag_implies_learnt_errors(tmp_path):
    _, ensemble, _, observations = case(13, count=200, noise=0.8)
    ensemble.to_netcdf(tmp_path / "prior.nc")
    observations.to_netcdf(tmp_path / "obs.nc")
    for flags, errors in (([], "learnt"), (["--errors", "stated"], "stated")):
        given = [str(tmp_path / "prior.nc"), "--obs", str(tmp_path / "obs.nc"), "-o", str(tmp_path / errors)]
        result = CliRunner().invoke(
            main, ["assimilate", *given, "--radius", "auto", *flags], catch_exceptions=False
        )
        expected = xdarn.LETKF("auto", errors=errors).assimilate(ensemble, observations)
        xr.testing.assert_allclose(xdarn.Analysis.open(tmp_path / errors).ensemble, expected.ensemble)
        assert f"radius {expected.diagnostics.radius_u.item():g}" in result.output


@pytest.mark.parametrize("fault", ["understated", "gross"])
def test_the_safeguard_does_no_harm_and_its_bound_is_true(fault):
    truth, ensemble, climatology, observations = case(14, noise=0.9 if fault == "understated" else 0.3)
    observations.value[:8] += 6.0 * (fault == "gross")
    plain = xdarn.LETKF(12).assimilate(ensemble, observations)
    guarded = xdarn.LETKF(12, nudging=xdarn.ResidualNudging(climatology)).assimilate(ensemble, observations)
    assert error(guarded, truth) < 1.03 * error(plain, truth)
    found = guarded.diagnostics
    measured = np.linalg.norm((found.value - found.analysis) / observations.error_std)
    assert measured == pytest.approx(found.residual_norm_analysis) and measured <= found.residual_bound_upper
    assert found.regions_widened and found.nudging_status <= 1


def test_a_row_hundreds_of_deviations_off_is_named():
    _, ensemble, _, observations = case(15, count=30)
    observations.value[7] = 312.5
    with pytest.warns(
        xdarn.XdarnWarning, match=r"1 observation.*'u'.*row 7 \(y \d+.*is 312.5.*deviations off"
    ):
        xdarn.LETKF(12).assimilate(ensemble, observations)


def test_members_that_are_copies_are_told_of():
    _, ensemble, _, observations = case(16, count=30)
    with pytest.warns(xdarn.XdarnWarning, match="no spread"):
        xdarn.ETKF().assimilate(
            ensemble.isel(member=[0, 0, 0]), observations.assign(error_std=1 + observations.error_std)
        )


@pytest.mark.filterwarnings("ignore:.*no spread")
@pytest.mark.parametrize("members", [[0, 1], [0, 0, 0]])
@pytest.mark.parametrize("cell", [1e-3, 1e4])
def test_members_whose_correlations_tell_nothing_give_a_radius_of_the_networks_size(members, cell):
    _, ensemble, _, observations = case(17, count=100)
    ensemble = ensemble.isel(member=members).assign_coords(x=cell * np.arange(SIDE), y=cell * np.arange(SIDE))
    observations = observations.assign(x=cell * observations.x, y=cell * observations.y)
    assert 3 < xdarn.LETKF("auto").assimilate(ensemble, observations).diagnostics.radius_u / cell < 17


def test_errors_learnt_earlier_have_no_say_once_they_are_stated():
    _, ensemble, _, observations = case(18, count=150, noise=1.5, stated=0.2)
    first = xdarn.LETKF(12, errors="learnt").assimilate(ensemble, observations)
    assert first.diagnostics.representation_error_u > 1
    found = xdarn.LETKF("auto").assimilate(ensemble, observations, previous=first)
    xr.testing.assert_equal(found.ensemble, xdarn.LETKF("auto").assimilate(ensemble, observations).ensemble)


def test_what_is_learnt_follows_its_variable_when_their_order_changes():
    ensemble, _, observations = basin(count=30)
    first = LEARNT.assimilate(ensemble, observations)
    expected = LEARNT.assimilate(ensemble, observations, previous=first)
    found = LEARNT.assimilate(ensemble[["height", "temp"]], observations, previous=first)
    xr.testing.assert_allclose(found.ensemble, expected.ensemble[["height", "temp"]], atol=1e-6)


def test_inflation_follows_its_columns_when_the_grid_is_turned():
    _, ensemble, _, observations = case(23, count=200)
    observations["value"] += 4.0 * (observations.y < 10)
    filter = xdarn.LETKF(5, inflation=xdarn.AdaptiveInflation(drift=0.5))
    first = filter.assimilate(ensemble, observations)
    assert first.diagnostics.inflation.std() > 0.1
    expected = filter.assimilate(ensemble, observations, previous=first).ensemble
    for turned in (ensemble.isel(y=slice(None, None, -1)), ensemble.transpose("member", "x", "y")):
        found = filter.assimilate(turned, observations, previous=first).ensemble
        assert abs(found.u - expected.u).max() < 1e-9


def test_auto_is_refused_where_nothing_could_choose_it():
    _, ensemble, climatology, observations = case(19, count=30)
    with pytest.raises(xdarn.InputError, match="no vertical coordinate"):
        xdarn.LETKF(None, "auto").assimilate(ensemble, observations)
    with pytest.raises(xdarn.InputError, match='radius cannot be "auto"; give a length'):
        xdarn.ResidualNudging(climatology, radius="auto")


@pytest.mark.parametrize("name", ["ssh", "bottom_pressure"])
@pytest.mark.parametrize("spacing", [0.01, 100.0])
def test_a_flat_field_reaches_as_deep_as_it_is_correlated_whatever_the_units(name, spacing):
    rng = np.random.default_rng(20)
    states = gaussian_filter(rng.standard_normal((21, 10, 60)), (0, 3, 3), mode=("wrap", "nearest", "wrap"))
    truth, members = states[0] / states.std(), states[1:] / states.std()
    depth = ("depth", spacing * np.arange(10), {"units": "m", "positive": "down"})
    fields = {"t": (("member", "depth", "x"), members), name: (("member", "x"), members[:, 0])}
    columns = {"x": np.arange(0.0, 60, 2), "value": truth[0, ::2], "error_std": np.full(30, 0.1)}
    observations = xr.Dataset({k: ("obs", v) for k, v in columns.items()}).assign(variable=name)
    found = xdarn.LETKF("auto").assimilate(
        xr.Dataset(fields, {"depth": depth, "x": np.arange(60.0)}), observations
    )
    assert 5 < found.diagnostics[f"vertical_radius_{name}"] / spacing < 50
    before, after = (np.std((t.mean(0) - truth)[1:4]) for t in (members, found.ensemble.t.values))
    assert after < 0.8 * before


def test_gross_errors_are_found_among_more_rows_than_columns():
    truth, ensemble, _, _ = case(22, count=1)
    rng = np.random.default_rng(22)
    y, x = rng.integers(0, SIDE, (2, 14_000))
    value = truth[y, x] + 0.3 * rng.standard_normal(len(x)) + 6.0 * (np.arange(len(x)) < 50)
    columns = {"y": y * 1.0, "x": x * 1.0, "value": value, "error_std": np.full(len(x), 0.3)}
    observations = xr.Dataset({name: ("obs", column) for name, column in columns.items()})
    status = xdarn.LETKF(3, errors="learnt").assimilate(ensemble, observations).diagnostics.status
    assert (status[:50] == OUTLIER).mean() > 0.9 and not (status[50:] == OUTLIER).any()
