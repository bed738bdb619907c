"""The covariance filters and the safeguard where no matrix over pairs of observations is formed."""

import tracemalloc
from contextlib import nullcontext

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, sparse

import xdarn
from xdarn.analysis import implicit
from xdarn.analysis.implicit import ImplicitMatrix
from xdarn.core import tasks
from xdarn.core.points import Points
from xdarn.core.spectrum import Spectrum
from xdarn.core.taper import gaspari_cohn
from xdarn.grids.localisation import Localisation
from xdarn.nudging.intervals import exact_intervals
from xdarn.state import stencil_blocks

RADIUS = 6.0
IN_PROCESS = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}


def case(side=20, count=3100, error=0.5, seed=0):
    """A climatology, an ensemble that is wrong and sure of itself, and observations between the nodes."""
    rng, axis = np.random.default_rng(seed), np.arange(side, dtype=float)
    fields = 6 * ndimage.gaussian_filter(rng.normal(size=(21, side, side)), (0, 1.5, 1.5))
    y, x = rng.uniform(0, side - 1, (2, count))
    value = ndimage.map_coordinates(fields[0], [y, x], order=1) + error * rng.normal(size=count)
    columns = {"x": x, "y": y, "value": value, "error_std": error * rng.uniform(1, 1.5, count)}
    states = [
        xr.Dataset({"t": (("member", "y", "x"), values)}, {"y": axis, "x": axis})
        for values in (fields[1:13], 20 + 0.01 * fields[13:])
    ]
    return *states, xr.Dataset({name: ("obs", column) for name, column in columns.items()})


def filters(climatology):
    return {
        "EnOI": xdarn.EnOI(climatology, RADIUS),
        "ETKFRN": xdarn.ETKFRN(climatology, radius=RADIUS),
        "regions": xdarn.LETKF(RADIUS, nudging=xdarn.ResidualNudging(climatology)),
        "whole": xdarn.LETKF(RADIUS, nudging=xdarn.ResidualNudging(climatology, region_size=None)),
    }


def on_the_grid(climatology, prior, observations, gamma=1.0, weights=(0.0, 1.0)):
    """The analysis mean by the Kalman formula in state space, with dense matrices."""
    side = climatology.sizes["x"]
    nodes = np.indices((side, side)).reshape(2, -1).T
    P, B = (np.cov(state.t.values.reshape(-1, side * side).T) for state in (prior, climatology))
    C = gaspari_cohn(np.linalg.norm(nodes[:, None] - nodes, axis=2), RADIUS) * (
        weights[0] * P + weights[1] * B
    )
    hats = [np.maximum(1 - abs(observations[a].values[:, None] - np.arange(side)), 0) for a in "yx"]
    H, mean = np.einsum("py,px->pyx", *hats).reshape(-1, side * side), prior.t.values.mean(axis=0).ravel()
    weighted = H.T / (gamma * observations.error_std.values**2)
    pull = weighted @ (observations.value.values - H @ mean)
    return (mean + np.linalg.solve(np.eye(len(C)) + C @ weighted @ H, C @ pull)).reshape(side, side)


@pytest.mark.parametrize("error", [0.5, 0.05])
def test_enoi_is_the_kalman_update(error):
    climatology, prior, observations = case(error=error)
    found = xdarn.EnOI(climatology, RADIUS).assimilate(prior, observations).ensemble.t.mean("member")
    np.testing.assert_allclose(found, on_the_grid(climatology, prior, observations), atol=1e-8)


def test_etkfrn_meets_its_bound_with_the_gamma_that_it_reports():
    climatology, prior, observations = case()
    filter = xdarn.ETKFRN(climatology, 1.5, 0.0, c=1.0, interval="exact", radius=RADIUS)
    result = filter.assimilate(prior, observations)
    assert float(result.diagnostics.residual_norm_analysis) == pytest.approx(1.5 * np.sqrt(3100), rel=1e-9)
    expected = on_the_grid(climatology, prior, observations, float(result.diagnostics.gamma), (0.5, 0.5))
    np.testing.assert_allclose(result.ensemble.t.mean("member"), expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*the interval for gamma is empty")
@pytest.mark.parametrize("name", ["EnOI", "ETKFRN", "regions", "whole"])
def test_threads_and_the_order_of_rows_do_not_matter(name, monkeypatch):
    monkeypatch.setattr(implicit, "_PAIRS_PER_TASK", 15_000)
    climatology, prior, observations = case()
    filter = filters(climatology)[name]
    with dask.config.set(scheduler="synchronous"):
        first = filter.assimilate(prior, observations)
    with dask.config.set(num_workers=3):
        second = filter.assimilate(prior, observations.isel(obs=np.random.default_rng(1).permutation(3100)))
    np.testing.assert_allclose(first.ensemble.t, second.ensemble.t, atol=1e-8)
    if name != "EnOI":
        assert first.diagnostics.nudging_status <= 3
        assert first.diagnostics.residual_norm_analysis <= first.diagnostics.residual_bound_upper


def test_a_cluster_solves_on_its_workers_with_the_same_result(monkeypatch):
    from distributed import Client

    climatology, prior, observations = case()
    filter, build, builders = xdarn.EnOI(climatology, RADIUS), implicit._System.__init__, []
    expected = filter.assimilate(prior, observations).ensemble

    def spy(*arguments):
        builders.append(tasks._worker())
        build(*arguments)

    monkeypatch.setattr(implicit._System, "__init__", spy)
    with Client(**IN_PROCESS):
        xr.testing.assert_equal(filter.assimilate(prior, observations).ensemble, expected)
    assert len(builders) == 1 and builders[0] is not None


@pytest.mark.parametrize("cluster", [False, True])
def test_a_stencil_cut_into_blocks_gives_the_same_safeguarded_analysis(cluster, monkeypatch):
    from distributed import Client

    climatology, prior, observations = case(side=12, count=60)
    filter, prior = filters(climatology)["regions"], prior.chunk(y=6)
    expected = filter.assimilate(prior, observations).ensemble.compute()
    monkeypatch.setattr(stencil_blocks, "_BLOCK", 50)
    with Client(**IN_PROCESS) if cluster else nullcontext():
        found = filter.assimilate(prior, observations)
        assert found.diagnostics.regions_nudged.compute() > 0
        np.testing.assert_allclose(found.ensemble.t, expected.t, atol=1e-9)


def test_memory_is_far_below_a_matrix_over_pairs_when_every_pair_is_in_reach():
    climatology, prior, observations = case(count=8000)
    filter = xdarn.EnOI(climatology, 100.0)
    filter.assimilate(prior, observations.isel(obs=slice(3100)))
    tracemalloc.start()
    filter.assimilate(prior, observations)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 20


def test_work_that_cannot_fit_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(tasks, "_SURELY_FITS", 0)
    monkeypatch.setattr(tasks, "_address_space", lambda: 10**6)
    climatology, prior, observations = case()
    with pytest.raises(xdarn.InputError, match=r"3,100 observations.*GB.*thin"):
        xdarn.EnOI(climatology, RADIUS).assimilate(prior, observations)


def test_a_solve_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(implicit, "_MOST_ITERATIONS", 2)
    climatology, prior, observations = case()
    with pytest.warns(xdarn.XdarnWarning, match="short of convergence"):
        xdarn.EnOI(climatology, RADIUS).assimilate(prior, observations)


def scattered(space, stored, monkeypatch):
    """An `ImplicitMatrix` and its matrix. H is local in no way, and one of its rows is empty."""
    monkeypatch.setattr(implicit, "_MOST_STORED_ENTRIES", np.inf if stored else 0)
    for limit in "DENSE_LIMIT", "_KRYLOV_FROM":
        monkeypatch.setattr(f"xdarn.core.spectrum.{limit}", 0)
    rng, k, p = np.random.default_rng(2), 330, 250
    points, radius, height = {
        "periodic": (Points(rng.random((k, 2)), np.array([1.0, 0.0])), 0.3, None),
        "ring": (Points(rng.random((k, 1)), np.ones(1)), 0.9, None),
        "one place": (Points(np.zeros((k, 2)), np.zeros(2)), np.inf, None),
        "levels": (Points(rng.random((k, 2)), np.zeros(2), level=rng.random(k)), 0.5, 0.4),
        "sphere": (Points.on_sphere(rng.uniform(0, 360, k), rng.uniform(-90, 90, k)), 6e6, None),
    }[space]
    localisation, S = Localisation(points, radius, height, definite=True), rng.normal(size=(k, 7))
    H = rng.normal(size=(p, k)) * (rng.random((p, k)) < 0.01)
    H[0] = 0
    A = H @ (localisation.among_themselves().dense * (S @ S.T)) @ H.T
    return ImplicitMatrix.of(localisation, S, sparse.csr_array(H)), A, rng.normal(size=p)


@pytest.mark.parametrize("space", ["periodic", "ring", "one place", "levels", "sphere"])
@pytest.mark.parametrize("stored", [False, True])
def test_products_and_solves_are_those_of_the_matrix(space, stored, monkeypatch):
    operator, A, d = scattered(space, stored, monkeypatch)
    np.testing.assert_allclose(operator @ d, A @ d, atol=1e-10)
    spectrum = operator.spectrum(d)
    for gamma, delta in (1.0, 1.0), (0.3, 0.6), (-1e4, 1.0):
        z = np.linalg.solve(delta * A + gamma * np.eye(len(d)), d)
        np.testing.assert_allclose(spectrum.solve(gamma, delta), z, atol=1e-9)
        assert spectrum.residual_norm(gamma, delta) == pytest.approx(np.linalg.norm(d - A @ z), rel=1e-9)


@pytest.mark.parametrize("delta", [1.0, 0.8])
def test_a_long_search_finds_the_interval_of_the_matrix(delta, monkeypatch):
    operator, A, d = scattered("periodic", False, monkeypatch)
    found, expected = (
        exact_intervals(spectrum, 6.0, 9.0, 1.0, delta)
        for spectrum in (operator.spectrum(d), Spectrum.of_matrix(A, d))
    )
    assert expected
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("repeated", [False, True])
def test_the_extremes_bracket_those_of_a_known_spectrum(repeated):
    k, p = 3300, 3200
    line = Points(np.arange(k, dtype=float)[:, None], np.zeros(1))
    H = sparse.eye_array(p, k, format="csr")[np.r_[int(repeated), 1:p]]
    S = np.column_stack([np.ones(k), np.full(k, 2.0)])
    beside = 2 * float(gaspari_cohn(1, 2)) * np.cos(np.pi / (p + 1))
    smallest, largest = ImplicitMatrix.of(Localisation(line, 2.0), S, H).extremes(slice(1, None))
    if repeated:
        assert smallest == 0 and largest > 4 * (1 + beside)
    else:
        assert 0.99 < smallest / (4 * (1 - beside)) <= 1 <= largest / (4 * (1 + beside)) < 1.01
