"""Products with the localised covariance, against dense matrices, and its preconditioner."""

import numpy as np
import pytest
from local_reference import plane, tapers
from scipy import sparse

from xdarn.core.covariance import covariance_product, covariance_times, observed_covariance
from xdarn.core.neighbours import Neighbours
from xdarn.core.preconditioner import InverseFactor, compact_order, places_in_radii


@pytest.mark.parametrize(("points", "observations"), [(20, 20), (0, 3), (301, 50), (100, 201), (701, 333)])
@pytest.mark.parametrize("radius", [0.1, np.inf, "each"])
@pytest.mark.usefixtures("either_path")
def test_observed_covariance_is_the_dense_product(points, observations, radius):
    rng = np.random.default_rng(0)
    stencil = plane(rng.random((points, 2)), [1.0, 0.0])
    S = rng.normal(size=(points, 13))
    stencil.xyz[:1] = np.nan
    H = rng.normal(size=(observations, points)) * (rng.random((observations, points)) < 4 / max(points, 1))
    if radius == "each":
        radius = rng.uniform(0.05, 0.3, points)

    A = observed_covariance(Neighbours(stencil, stencil, radius), S, sparse.csr_array(H))
    assert sparse.issparse(A) == (observations > 200)
    expected = H @ (tapers(stencil, stencil, radius) * (S @ S.T)) @ H.T
    np.testing.assert_allclose(A.toarray() if sparse.issparse(A) else A, expected, rtol=0, atol=1e-11)


def test_observed_covariance_built_in_several_passes_is_whole_and_symmetric():
    rng = np.random.default_rng(1)
    stencil = plane(rng.random(2300))
    S = rng.normal(size=(2300, 3))
    H = sparse.diags_array([1.0, 0.5], offsets=[0, 1], shape=(2299, 2300), format="csr")
    A = observed_covariance(Neighbours(stencil, stencil, np.inf), S, H).toarray()
    np.testing.assert_allclose(A, (H @ S) @ (H @ S).T, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(A, A.T)


@pytest.mark.parametrize(("width", "depth"), [(1, 1), (8, 3), (43, 1), (5, 11)])
@pytest.mark.usefixtures("either_path")
def test_covariance_product_is_the_dense_product(width, depth):
    rng = np.random.default_rng(2)
    columns = plane(rng.random((203, 2)))
    sources = plane(0.6 * rng.random((150, 2)))
    columns.xyz[7] = np.nan
    L = rng.normal(size=(width, depth, 203))
    F = rng.normal(size=(150, width))
    expected = np.einsum("qzi,iq->zi", L, tapers(columns, sources, 0.2) @ F)
    product = covariance_product(Neighbours(columns, sources, 0.2), L, F)
    np.testing.assert_allclose(product, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("points", "width", "parts"), [(3, 1, 2), (301, 13, 1), (301, 8, 5)])
@pytest.mark.parametrize("radius", [0.2, np.inf])
@pytest.mark.usefixtures("either_path")
def test_covariance_times_a_vector_is_the_dense_product(points, width, parts, radius):
    rng = np.random.default_rng(3)
    stencil = plane(rng.random((points, 2)), [1.0, 0.0])
    S = rng.normal(size=(points, width))
    stencil.xyz[0] = np.nan
    v = rng.normal(size=points)
    product = covariance_times(Neighbours(stencil, stencil, radius), S, v, parts)
    np.testing.assert_allclose(
        product, (tapers(stencil, stencil, radius) * (S @ S.T)) @ v, rtol=0, atol=1e-11
    )


@pytest.mark.usefixtures("either_path")
def test_the_preconditioner_brings_the_eigenvalues_near_one():
    rng = np.random.default_rng(4)
    points = plane(rng.random((301, 2)))
    points = points.take(compact_order(points.xyz, np.zeros(301)))
    Z = 10 * np.cos(points.xyz @ rng.normal(0, 5, (2, 7)))
    gamma = rng.uniform(0.5, 2, 301)
    A = tapers(points, points, 0.5) * (Z @ Z.T) + np.diag(gamma)

    places = places_in_radii(points, 0.5, None)
    U = InverseFactor(Z, places).under(gamma).toarray()
    np.testing.assert_allclose(np.diag(U @ A @ U.T), 1, rtol=1e-9)
    assert np.linalg.cond(U @ A @ U.T) < 10 < 1000 < np.linalg.cond(A)
