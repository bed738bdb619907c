"""What every analysis promises about its inputs, its output and bad input."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from cf_check import assert_cf
from problems import MAY_BE_LOST, basin, ring

import xdarn
from xdarn.flags import NudgingStatus, Status
from xdarn.settings import describe

pytestmark = MAY_BE_LOST

close = np.testing.assert_allclose


@pytest.mark.parametrize("filter", [xdarn.ETKF(), xdarn.LETKF(6), xdarn.EAKF(6)], ids=repr)
def test_the_analysis_has_the_form_of_the_prior_and_inputs_are_not_modified(filter):
    ensemble, _, observations = basin()
    ensemble["count"] = (ensemble.height.fillna(0) * 300).clip(-128, 127).astype("i1").assign_attrs(units="m")
    ensemble["name"] = ("member", list("abcdefgh"))
    before = ensemble.copy(deep=True), observations.copy(deep=True)
    result = filter.assimilate(ensemble, observations).ensemble
    assert ensemble.identical(before[0]) and observations.identical(before[1])
    assert list(result.variables) == list(ensemble.variables) and result.attrs == ensemble.attrs
    for name, given in ensemble.variables.items():
        assert (result[name].dims, result[name].dtype, result[name].attrs) == (
            given.dims,
            given.dtype,
            given.attrs,
        )
        assert result[name].variable.equals(given) == (name not in ("temp", "height", "count"))
    assert (result.temp.isnull() == ensemble.temp.isnull()).all()


def test_a_matrix_has_its_columns_in_the_datasets_order():
    ensemble, _, _ = basin()
    H = np.zeros((1, 4 * 24 * 30))
    H[0, 3 * 24 * 30 + 7 * 24 + 9] = 2
    found = xdarn.ETKF().assimilate(
        ensemble, xr.Dataset({"value": ("obs", [1.0]), "error_std": ("obs", [1.0])}), H
    )
    close(found.diagnostics.background, 2 * ensemble.height.isel(x=7, y=9).mean())


def test_unusable_rows_get_their_own_status_and_p_counts_the_rest():
    ensemble, climatology, observations = basin(count=8)
    observations["x"].values[:] = [10, 99, 2, 10, 11, 12, 5.5, np.nan]
    observations["y"].values[:] = [10, 10, 2, 10, 11, 12, 2.0, 3]
    observations["value"].values[0] = np.nan
    observations["status"] = ("obs", np.array([0, 0, 0, Status.PASSIVE, 0, 0, 0, 0], "i1"))
    observations["variable"].values[:] = "height"
    filter = xdarn.ETKFRN(climatology)
    analysis = filter.assimilate(ensemble, observations)
    found = analysis.diagnostics
    reasons = [Status.MISSING_VALUE, Status.OUTSIDE_GRID, Status.MASKED, Status.PASSIVE]
    assert found.status.values.tolist() == [*reasons, 0, 0, 0, Status.MISSING_POSITION]
    close(found.residual_bound_upper, 2 * np.sqrt(3))
    close(found.background[6], ensemble.height.isel(x=6, y=2).mean())  # the wet corner alone
    close(found.analysis[3], analysis.ensemble.height.isel(x=10, y=10).mean())  # scored, though passive
    xr.testing.assert_allclose(
        analysis.ensemble, filter.assimilate(ensemble, observations.isel(obs=[4, 5, 6])).ensemble
    )


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("chunks", [None, {"x": 10}])
def test_with_nothing_usable_the_prior_comes_back_with_a_warning(rows, chunks, tmp_path):
    ensemble, climatology, observations = basin()
    observations = observations.isel(obs=slice(rows)).assign(x=lambda d: d.x + 100)
    filter = xdarn.LETKF(
        5, inflation=xdarn.AdaptiveInflation(initial=2), nudging=xdarn.ResidualNudging(climatology)
    )
    with pytest.warns(xdarn.XdarnWarning, match="no observation is usable"):
        analysis = filter.assimilate(ensemble.chunk(chunks) if chunks else ensemble, observations)
    xr.testing.assert_identical(analysis.ensemble, ensemble)
    assert analysis.diagnostics.nudging_status == NudgingStatus.NO_OBSERVATIONS
    analysis.to_netcdf(tmp_path)
    assert "unchanged" in repr(xdarn.Analysis.open(tmp_path))


@pytest.mark.parametrize("chunks", [None, {"site": 10}])
def test_a_missing_member_or_an_odd_mask_is_named_and_spreads_no_nan(chunks):
    p = ring()
    p.ensemble.u.values[3], p.ensemble.u.values[5, 0] = np.nan, np.nan
    with pytest.warns(xdarn.XdarnWarning) as caught:
        result = (
            xdarn.ETKF()
            .assimilate(p.ensemble.chunk(chunks) if chunks else p.ensemble, p.observations)
            .ensemble.u
        )
    told = " ".join(str(warning.message) for warning in caught)
    assert "member 3 is wholly missing" in told and "'u', member 5 is masked differently" in told
    assert (result.isnull() == p.ensemble.u.isnull()).all()
    np.testing.assert_array_equal(result[:, 0], p.X[:, 0])
    clean = p.ensemble.drop_isel(member=3).where(p.ensemble.site > 0)
    close(result.drop_isel(member=3)[:, 1:], xdarn.ETKF().assimilate(clean, p.observations).ensemble.u[:, 1:])


def test_absurd_departures_suggest_units():
    p = ring()
    with pytest.warns(xdarn.XdarnWarning, match=r"'u'.*units.*in K"):
        xdarn.ETKF().assimilate(
            (p.ensemble + 273.15).assign(u=lambda d: d.u.assign_attrs(units="K")), p.observations
        )


def test_an_undeclared_fill_value_draws_the_same_warning():
    p = ring()
    p.ensemble.u.values[:, int(p.observations.site[0])] = 9.97e36
    with pytest.warns(xdarn.XdarnWarning, match="fill values"):
        xdarn.ETKF().assimilate(p.ensemble, p.observations)


P = ring()
REFUSED = {
    "beta_lower must be at most beta_upper": lambda: xdarn.ETKFRN(P.climatology, 1.0, 2.0),
    "interval must be 'weyl' or": lambda: xdarn.ETKFRN(P.climatology, interval="wyl"),
    "radius must be a positive": lambda: xdarn.LETKF(-1),
    "inflation must be a number above 0": lambda: xdarn.ETKF(inflation=float("nan")),
    "limits must be": lambda: xdarn.ETKF(limits={"u": (1, 0)}),
    "share one climatology": lambda: xdarn.EnOI(
        P.climatology, nudging=xdarn.ResidualNudging(P.climatology * 2)
    ),
    "1 member": lambda: xdarn.ETKF().assimilate(P.ensemble.isel(member=[0]), P.observations),
    "member": lambda: xdarn.ETKF().assimilate(P.ensemble.isel(member=0), P.observations),
    "variables names 'uu'.*did you mean 'u'": lambda: xdarn.ETKF(variables=["uu"]).assimilate(
        P.ensemble, P.observations
    ),
    "a column for each of the 40": lambda: xdarn.ETKF().assimilate(P.ensemble, P.observations, P.H[:, 1:]),
    "the operator has 11 rows": lambda: xdarn.ETKF().assimilate(P.ensemble, P.observations, P.H[1:]),
    "operator returned shape": lambda: xdarn.ETKF().assimilate(P.ensemble, P.observations, lambda e: e.u),
    "lacks 10 of the ensemble's 40 points": lambda: xdarn.ETKFRN(
        P.climatology.isel(site=slice(30))
    ).assimilate(P.ensemble, P.observations),
    "'site' differs": lambda: xdarn.ETKFRN(
        P.climatology.assign_coords(site=P.climatology.site + 0.5)
    ).assimilate(P.ensemble, P.observations),
    "there are no members of 'u'": lambda: xdarn.ETKFRN(P.climatology.rename(u="v")).assimilate(
        P.ensemble, P.observations
    ),
    "where the observations lie": lambda: xdarn.LETKF(5).assimilate(
        P.ensemble, P.observations.drop_vars("site"), lambda e: e.u @ 0
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_gets_one_clear_error(message):
    with pytest.raises(xdarn.InputError, match=message):
        REFUSED[message]()


def test_filters_are_immutable_values_with_a_short_repr():
    filter = xdarn.LETKF("800 km", inflation=1.1, nudging=xdarn.ResidualNudging(P.climatology))
    assert (
        repr(filter)
        == "LETKF(radius='800 km', inflation=1.1, nudging=ResidualNudging(climatology=<60 members of u>))"
    )
    assert (
        filter
        == dataclasses.replace(filter)
        != dataclasses.replace(filter, nudging=xdarn.ResidualNudging(P.climatology + 1))
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        filter.radius = 3


def test_a_datasets_description_follows_its_values_and_not_its_chunks():
    assert describe(P.climatology.chunk(site=7)) == describe(P.climatology) != describe(P.climatology + 1e-9)


def test_a_functions_description_follows_its_code_and_what_it_captures():
    def scaled(k):
        return lambda rng: k * rng.random()

    assert describe(scaled(1)) == describe(scaled(1)) != describe(scaled(2))
    assert describe(lambda: 1) != describe(lambda: 2)


def test_files_are_cf_load_back_and_replace_nothing_unasked(tmp_path):
    ensemble, climatology, observations = basin(bias=3)
    ensemble.to_netcdf(tmp_path / "analysis.nc")
    filter = xdarn.LETKF(
        6,
        inflation=xdarn.AdaptiveInflation(),
        nudging=xdarn.ResidualNudging(climatology),
        limits={"temp": (-9, 9)},
    )
    analysis = filter.assimilate(tmp_path / "analysis.nc", observations)
    analysis.to_netcdf(tmp_path / "out")
    loaded = xdarn.Analysis.open(tmp_path / "out")
    xr.testing.assert_equal(loaded.ensemble, analysis.ensemble)
    xr.testing.assert_equal(loaded.diagnostics, analysis.diagnostics)
    assert repr(loaded) == repr(analysis) and "nudged in" in repr(loaded)
    for dataset in (loaded.ensemble, loaded.diagnostics):
        assert {"xdarn_settings", "xdarn_seed", "xdarn_version", "xdarn_format_version"} <= set(dataset.attrs)
    assert_cf(tmp_path / "out" / "analysis.nc")
    assert_cf(tmp_path / "out" / "diagnostics.nc")
    with pytest.raises(xdarn.InputError, match="overwrite"):
        analysis.to_netcdf(tmp_path / "out")
    with pytest.raises(xdarn.InputError, match="input"):
        analysis.to_netcdf(tmp_path, overwrite=True)


def test_a_local_filter_says_which_variables_it_cannot_reach():
    ensemble = P.ensemble.assign(drag=P.ensemble.u.isel(site=3, drop=True))
    observations = P.observations.assign(variable=("obs", ["u"] * 12))
    with pytest.warns(xdarn.XdarnWarning, match="'drag' has no position"):
        assert xdarn.LETKF(9).assimilate(ensemble, observations).ensemble.drag.equals(ensemble.drag)
    result = xdarn.ETKF().assimilate(ensemble, observations).ensemble
    close(result.drag, result.u.isel(site=3))


def test_a_cycle_follows_a_grid_that_the_model_moves():
    def drift(ensemble, start, stop):
        return ensemble.assign_coords(x=ensemble.x + (stop - start))

    ensemble, _, observations = basin()
    observations = observations.assign(time=("obs", np.full(150, 2.0)))
    run = xdarn.cycle(xdarn.LETKF(6), drift, ensemble, observations, start=0.0)
    expected = xdarn.LETKF(6).assimilate(drift(ensemble, 0, 2), observations).ensemble
    close(run.ensemble.height, expected.height, atol=1e-12)
