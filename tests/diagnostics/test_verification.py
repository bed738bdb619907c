"""The scores of an ensemble against a truth, checked by closed forms, SciPy and properscoring."""

import dask
import numpy as np
import properscoring
import pytest
import xarray as xr
from scipy import stats

from xdarn import InputError, scores

SCORES_WITH_TRUTH = [scores.rmse, scores.bias, scores.spread_to_skill, scores.crps, scores.rank_histogram]


def exchangeable(members=8, times=24, sites=30, seed=0):
    """Return an ensemble, and a truth drawn like one more member."""
    rng = np.random.default_rng(seed)
    values = 3 * rng.normal(size=(times, sites)) + rng.normal(size=(members + 1, times, sites))
    coords = {"time": xr.date_range("2000-01-01", periods=times, freq="MS"), "site": np.arange(sites)}
    both = xr.Dataset({"t": (("member", "time", "site"), values, {"units": "K"})}, coords)
    return both.isel(member=slice(1, None)), both.isel(member=0)


def refuse_to_compute(*args, **kwargs):
    """Stand in for dask's scheduler, where nothing should be computed."""
    raise AssertionError("computed too early")


def test_rmse_bias_and_spread_have_their_closed_forms():
    ensemble = xr.Dataset({"t": (("member", "x"), [[1.0, 2.0], [3.0, 10.0]], {"units": "K"})})
    truth = xr.Dataset({"t": ("x", [5.0, 2.0])})
    assert scores.bias(ensemble, truth).t == 0.5
    assert scores.rmse(ensemble, truth).t == pytest.approx(np.sqrt((9 + 16) / 2))
    assert scores.spread(ensemble).t == pytest.approx(np.sqrt((2 + 32) / 2))
    assert scores.bias(ensemble, truth, weights=xr.DataArray([3.0, 1.0], dims="x")).t == (-9 + 4) / 4
    assert scores.rmse(ensemble.mean("member"), truth).t == scores.rmse(ensemble, truth).t
    assert scores.rmse(ensemble, truth).t.attrs == {"long_name": "RMSE of t", "units": "K"}


@pytest.mark.parametrize("members", [2, 20])
def test_a_reliable_ensemble_of_any_size_has_a_spread_to_skill_of_one(members):
    assert scores.spread_to_skill(*exchangeable(members, 100, 200)).t == pytest.approx(1, abs=0.02)


def test_crps_equals_properscoring():
    ensemble, truth = exchangeable()
    expected = properscoring.crps_ensemble(truth.t.values, ensemble.t.values, axis=0)
    np.testing.assert_allclose(scores.crps(ensemble, truth, dim=[]).t, expected, rtol=1e-12)


def test_fair_crps_of_a_small_ensemble_is_that_of_its_distribution():
    ensemble = xr.Dataset({"t": (("member", "x"), np.random.default_rng(1).normal(size=(3, 100_000)))})
    truth = xr.Dataset({"t": ("x", np.full(100_000, 0.7))})
    exact = properscoring.crps_gaussian(0.7, 0, 1)
    assert scores.crps(ensemble, truth, fair=True).t == pytest.approx(exact, rel=0.01)


def test_ranks_equal_scipys():
    ensemble, truth = exchangeable()
    ranks = stats.rankdata(np.concatenate([truth.t.values[None], ensemble.t.values]), axis=0)[0] - 1
    np.testing.assert_array_equal(
        scores.rank_histogram(ensemble, truth).t, np.bincount(ranks.astype(int).ravel())
    )


def test_noisy_observations_rank_evenly_only_when_their_error_is_allowed_for():
    ensemble, truth = exchangeable(times=100, sites=100)
    observed = truth + np.random.default_rng(5).normal(0, 1.5, truth.t.shape)
    assert stats.chisquare(scores.rank_histogram(ensemble, observed).t).pvalue < 1e-20
    assert stats.chisquare(scores.rank_histogram(ensemble, observed, error_std=1.5).t).pvalue > 0.01


def test_ties_rank_evenly():
    dry = xr.Dataset({"rain": (("member", "x"), np.zeros((5, 6000)))})
    assert stats.chisquare(scores.rank_histogram(dry, dry.isel(member=0)).rain).pvalue > 0.01


@pytest.mark.parametrize("score", SCORES_WITH_TRUTH)
def test_scores_are_lazy_and_independent_of_chunks(score):
    ensemble, truth = exchangeable()
    options = {"error_std": xr.ones_like(truth)} if score is scores.rank_histogram else {}
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = score(ensemble.chunk(member=3, site=7), truth.chunk(time=5), "site", **options)
    assert lazy.t.chunks
    xr.testing.assert_allclose(lazy.compute(), score(ensemble, truth, "site", **options))


@pytest.mark.parametrize("score", SCORES_WITH_TRUTH)
def test_scores_group_with_plain_xarray(score):
    ensemble, truth = exchangeable()
    grouped = ensemble.groupby("time.month").map(score, truth=truth)
    march = {"time": [2, 14]}
    xr.testing.assert_allclose(
        grouped.sel(month=3, drop=True), score(ensemble.isel(march), truth.isel(march))
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("score", SCORES_WITH_TRUTH)
def test_a_cell_missing_from_the_truth_or_from_any_member_is_skipped(score):
    ensemble, truth = (part.copy(deep=True) for part in exchangeable())
    ensemble.t[2, :, 0] = truth.t[:, 1] = np.nan
    rest = {"site": slice(2, None)}
    xr.testing.assert_allclose(score(ensemble, truth), score(ensemble.isel(rest), truth.isel(rest)))


def test_packed_integers_do_not_wrap_round():
    ensemble = xr.Dataset({"t": ("member", np.array([10, 10], np.uint8))})
    assert scores.crps(ensemble, xr.Dataset({"t": np.uint8(200)})).t == 190


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda truth: truth.assign_coords(site=truth.site + 0.5), "not on the ensemble's grid"),
        (lambda truth: truth.isel(site=slice(5)), "not on the ensemble's grid"),
        (lambda truth: truth.rename(site="x"), "not on the ensemble's grid"),
        (lambda truth: truth.rename(t="u"), "none of the ensemble's variables"),
        (lambda truth: truth.assign(t=truth.t.assign_attrs(units="degC")), "is in degC"),
        (lambda truth: truth.expand_dims(member=2), "has 2 members"),
        (lambda truth: truth.t, "take Datasets"),
    ],
)
def test_a_truth_that_does_not_match_is_refused(spoil, message):
    ensemble, truth = exchangeable()
    with pytest.raises(InputError, match=message):
        scores.rmse(ensemble, spoil(truth))


def test_a_misspelt_dimension_gets_the_right_one():
    with pytest.raises(InputError, match="did you mean 'time'"):
        scores.rmse(*exchangeable(), dim="tmie")


def test_ranks_are_counts_even_with_nothing_to_count_over():
    ensemble = xr.Dataset({"t": ("member", [1.0, 3.0])})
    truth = xr.Dataset({"t": 2.0})
    counts = scores.rank_histogram(ensemble, truth).t
    assert counts.dtype.kind == "i"
    assert counts.values.tolist() == [0, 1, 0]
