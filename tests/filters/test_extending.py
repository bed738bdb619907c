"""The doors for a filter, an operator, an update and a step of one's own."""

import gc
import pickle
import weakref
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import xarray as xr
from problems import MAY_BE_LOST, basin, ring

import xdarn
from xdarn.state.tiling import Tiling

pytestmark = MAY_BE_LOST

ENSEMBLE, CLIMATOLOGY, OBSERVATIONS = basin(bias=2.0)
P = ring()


@dataclass(frozen=True)
class Textbook(xdarn.LocalFilter):
    """The LETKF as Hunt et al. write it, working in place."""

    def update_block(self, anomalies, nearby):
        n, increment = len(anomalies), np.zeros(anomalies.shape[1:])
        for column, Y, d, weights in nearby:
            values, vectors = np.linalg.eigh(np.eye(n) + (Y.T * weights) @ Y)
            mean = (vectors / values) @ vectors.T @ (Y.T @ (weights * d)) / np.sqrt(n - 1)
            increment[:, column] = mean @ anomalies[:, :, column]
            anomalies[:, :, column] = (vectors / np.sqrt(values)) @ vectors.T @ anomalies[:, :, column]
        return increment, anomalies


@pytest.mark.parametrize("chunks", [None, {"x": 11, "y": 9}])
@pytest.mark.parametrize("vertical", [None, 20])
def test_a_local_filter_of_public_names_is_the_letkf(chunks, vertical):
    settings = {
        "inflation": xdarn.AdaptiveInflation(),
        "rtpp": 0.3,
        "nudging": xdarn.ResidualNudging(CLIMATOLOGY),
    }
    observations = OBSERVATIONS.assign(value=OBSERVATIONS.value.where(OBSERVATIONS.obs != 4))
    found = Textbook(6, vertical, **settings).assimilate(
        ENSEMBLE.chunk(chunks) if chunks else ENSEMBLE, observations
    )
    expected = xdarn.LETKF(6, vertical, **settings).assimilate(ENSEMBLE, observations)
    xr.testing.assert_allclose(found.ensemble.compute(), expected.ensemble, atol=1e-5)


def test_a_block_of_the_wrong_shape_is_refused():
    class Flat(xdarn.LocalFilter):
        def update_block(self, anomalies, nearby):
            return np.zeros(anomalies.shape[2]), anomalies

    with pytest.raises(
        xdarn.InputError, match=r"Flat.update_block must return an increment of shape \(1, 40\)"
    ):
        Flat(5).assimilate(P.ensemble, P.observations)


def test_a_transform_that_would_shift_the_mean_is_refused():
    Y = P.X[:, :5].T - P.X[:, :5].mean(axis=0)[:, None]
    one_sided = np.linalg.cholesky(np.linalg.inv(np.eye(len(P.X)) + Y.T @ Y))
    with pytest.raises(xdarn.InputError, match="shift the mean"):
        xdarn.Transform(np.zeros(len(P.X)), one_sided)
    with pytest.raises(xdarn.InputError, match="shapes"):
        xdarn.Transform(np.zeros(3), np.eye(4))


class Product(xdarn.Operator):
    in_state_units = False

    def stencil(self, grid, observations):
        here = grid.interpolation(observations, "u")
        beside = grid.interpolation(observations.assign(site=observations.site + 1), "u")
        return xdarn.Stencil([here.weights, beside.weights], lambda rows, a, b: a * b / 4)


@pytest.mark.parametrize("nudged", [False, True])
def test_a_nonlinear_stencil_is_the_function_of_the_whole_state_but_stays_lazy(nudged):
    sites = P.observations.site.values.astype(int)
    nudging = xdarn.ResidualNudging(P.climatology, beta_upper=0.8) if nudged else None
    filter = xdarn.LETKF(9, nudging=nudging)
    observations = P.observations.assign(value=P.observations.value + 1, site=("obs", sites))
    expected = filter.assimilate(
        P.ensemble, observations, lambda e: e.u.values[:, sites] * e.u.values[:, (sites + 1) % 40] / 4
    )
    assert not nudged or expected.diagnostics.regions_nudged
    lazy = filter.assimilate(P.ensemble.chunk(site=9), observations, Product())
    assert lazy.ensemble.u.chunks
    for found in (filter.assimilate(P.ensemble, observations, Product()), lazy.compute()):
        xr.testing.assert_allclose(found.ensemble, expected.ensemble, atol=1e-8)
        xr.testing.assert_allclose(found.diagnostics, expected.diagnostics, atol=1e-8)


def test_a_stencils_status_leaves_its_row_out():
    class Doubtful(xdarn.Operator):
        def stencil(self, grid, observations):
            return xdarn.Stencil(P.H, status=np.where(np.arange(12) == 2, 3, 0))

    found = xdarn.ETKF().assimilate(P.ensemble, P.observations, Doubtful())
    expected = xdarn.ETKF().assimilate(P.ensemble, P.observations.drop_isel(obs=2), np.delete(P.H, 2, 0))
    xr.testing.assert_allclose(found.ensemble, expected.ensemble)
    assert found.diagnostics.status[2] == 3 and found.diagnostics.background[2].isnull()


FILTERS = [
    xdarn.ETKF(rotate=True),
    xdarn.EnKF(),
    xdarn.EAKF(),
    xdarn.EAKF(6),
    xdarn.LETKF(6, 20, rotate=True),
]


@pytest.mark.parametrize("filter", FILTERS, ids=repr)
def test_an_update_does_to_another_state_what_augmenting_would(filter):
    other = (ENSEMBLE.temp.astype(float) ** 2).to_dataset(name="other")
    expected = filter.assimilate(ENSEMBLE.assign(other), OBSERVATIONS).ensemble.other
    update = pickle.loads(pickle.dumps(filter.assimilate(ENSEMBLE, OBSERVATIONS))).update
    for given in (other, other.chunk(x=11)):
        np.testing.assert_allclose(update.apply(given).other, expected, atol=1e-9)
    part = {"x": slice(3, 12)}
    np.testing.assert_allclose(update.apply(other.isel(part)).other, expected.isel(part), atol=1e-9)


def test_an_update_refuses_other_members_and_other_coordinates():
    update = xdarn.LETKF(6).assimilate(ENSEMBLE, OBSERVATIONS).update
    with pytest.raises(xdarn.InputError, match="same members"):
        update.apply(ENSEMBLE.isel(member=slice(3)))
    with pytest.raises(xdarn.InputError, match="needs positions"):
        update.apply(ENSEMBLE[["height"]].mean(["x", "y"]))


@dataclass(frozen=True)
class Remembering(xdarn.Step):
    """Pulls each forecast towards the first ensemble, as all analyses since have updated it."""

    def advance(self, window, ensemble, carried):
        first = carried.get("first", window.values(ensemble))
        forecast = window.forecast(ensemble)
        mixed = 0.9 * window.values(forecast.ensemble) + 0.1 * first
        outcome = window.analyse(forecast._replace(ensemble=window.with_values(forecast.ensemble, mixed)))
        return outcome, {"first": window.apply(outcome.update, first)}


def test_a_step_resumes_with_what_it_carries(tmp_path):
    model, filter = xdarn.models.Lorenz96(), xdarn.LETKF(8, inflation=xdarn.AdaptiveInflation())
    table = {
        "time": 0.05 * np.arange(1, 7),
        "site": np.arange(6) * 5,
        "value": np.ones(6),
        "error_std": np.ones(6),
    }
    observations = xr.Dataset({name: ("obs", values) for name, values in table.items()})
    given = model.initial(8), observations
    expected = xdarn.cycle(filter, model, *given, step=Remembering())

    def faulty(ensemble, start, stop):
        if stop > 0.17 and not (tmp_path / "failed").exists():
            (tmp_path / "failed").touch()
            raise KeyboardInterrupt
        return model(ensemble, start, stop)

    with pytest.raises(KeyboardInterrupt):
        xdarn.cycle(filter, faulty, *given, step=Remembering(), output=tmp_path / "run")
    resumed = xdarn.cycle(filter, faulty, *given, step=Remembering(), output=tmp_path / "run")
    np.testing.assert_array_equal(resumed.mean.x, expected.mean.x)
    assert not np.allclose(expected.mean.x, xdarn.cycle(filter, model, *given).mean.x)


@pytest.mark.parametrize("operator", [None, lambda e: e.height.isel(x=5, y=5).values[:, None] * np.ones(150)])
def test_what_an_analysis_prepares_goes_without_the_collector(operator, monkeypatch):
    made, original = [], Tiling.__init__
    monkeypatch.setattr(
        Tiling, "__init__", lambda s, *a, **k: (made.append(weakref.ref(s)), original(s, *a, **k))[1]
    )
    nudging = xdarn.ResidualNudging(CLIMATOLOGY, beta_upper=50 if operator else 1.5)
    filter = xdarn.LETKF(6, inflation=xdarn.AdaptiveInflation(), nudging=nudging, outlier_threshold=90)
    filter.assimilate(ENSEMBLE, OBSERVATIONS, operator)  # compiling leaves frames behind
    gc.collect()
    gc.disable()
    try:
        with dask.config.set(scheduler="synchronous"):
            analysis = filter.assimilate(ENSEMBLE, OBSERVATIONS, operator)
        assert analysis.update and made[-1]() is None
    finally:
        gc.enable()


@dataclass(frozen=True)
class LocalEnKF(xdarn.LocalFilter):
    """A stochastic filter, which also jitters each column by numbers of that column's own."""

    def update_block(self, anomalies, nearby):
        n, weights, noise = len(anomalies), nearby.weights.toarray(), nearby.noise
        Y, increment = nearby.anomalies, np.zeros(anomalies.shape[1:])
        for column, taper in enumerate(weights):
            gain = np.linalg.solve(np.eye(n) + (Y.T * taper) @ Y, Y.T * taper) / np.sqrt(n - 1)
            X = anomalies[:, :, column]
            increment[:, column] = (gain @ nearby.innovation) @ X
            new = X + (gain @ (noise - np.sqrt(n - 1) * Y)).T @ X
            new += 0.01 * nearby.rng(column).normal(size=(n, 1)) * X.std(axis=0)
            anomalies[:, :, column] = new - new.mean(axis=0)
        return increment, anomalies


def test_a_local_filters_random_numbers_depend_on_the_seed_but_not_on_chunks_or_the_order_of_rows():
    whole = LocalEnKF(6).assimilate(ENSEMBLE, OBSERVATIONS).ensemble
    backwards = OBSERVATIONS.isel(obs=slice(None, None, -1))
    xr.testing.assert_allclose(LocalEnKF(6).assimilate(ENSEMBLE.chunk(x=5, y=7), backwards).ensemble, whole)
    other = LocalEnKF(6, seed=1).assimilate(ENSEMBLE, OBSERVATIONS).ensemble
    assert abs(other.height - whole.height).max() > 0.01


def test_the_noise_of_a_local_filter_gives_the_kalman_variance():
    prior = xr.Dataset({"u": (("member", "x"), np.random.default_rng(0).normal(size=(800, 1)))}, {"x": [0.0]})
    seen = xr.Dataset({"x": ("obs", [0.0]), "value": ("obs", [1.0]), "error_std": 1.0})
    variance = float(prior.u.var(ddof=1))
    analysis = LocalEnKF(1).assimilate(prior, seen).ensemble
    assert float(analysis.u.var(ddof=1)) == pytest.approx(variance / (1 + variance), rel=0.12)


def test_learned_is_another_spelling_of_learnt():
    assert xdarn.LETKF(4, errors="learned") == xdarn.LETKF(4, errors="learnt")
