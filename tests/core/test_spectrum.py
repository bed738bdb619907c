"""The solves of (delta A + gamma I) z = d and the extreme eigenvalues, against direct methods."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from xdarn.core import spectrum as spectrum_module
from xdarn.core.spectrum import Spectrum, extreme_eigenvalues, factor_extremes
from xdarn.flags import NudgingStatus
from xdarn.nudging.gamma import nearest_gamma


def banded(p, width=3.0):
    """Return a factor whose product is the covariance of a smooth field on a line."""
    offsets = np.arange(-12, 13)
    return sparse.diags_array(list(np.exp(-np.abs(offsets) / width)), offsets=offsets, shape=(p, p)).tocsr()


@pytest.mark.parametrize(("p", "q"), [(1, 1), (6, 20), (20, 6), (450, 30), (450, 500)])
@pytest.mark.parametrize("delta", [1.0, 0.4, 2.0])
def test_every_form_agrees_with_a_dense_solve(p, q, delta):
    rng = np.random.default_rng(p)
    Z = rng.standard_normal((p, q)) / np.sqrt(q)
    d = rng.standard_normal(p)
    A = Z @ Z.T
    forms = Spectrum.of_factor(Z, d), Spectrum.of_matrix(A, d), Spectrum.of_matrix(sparse.csr_array(A), d)
    for gamma in 3.0, 1e-3:
        z = np.linalg.solve(delta * A + gamma * np.eye(p), d)
        for spectrum in forms:
            np.testing.assert_allclose(spectrum.solve(gamma, delta), z, atol=1e-9 * np.abs(z).max())
            assert spectrum.residual_norm(gamma, delta) == pytest.approx(np.linalg.norm(d - A @ z), rel=1e-9)
    values = np.linalg.eigvalsh(A)
    expected = pytest.approx((values[0] if p <= q else 0.0, values[-1]), rel=1e-9, abs=0)
    assert (forms[0].smallest, forms[0].largest) == expected
    assert (forms[2].smallest, forms[2].largest) == expected
    assert factor_extremes(Z) == expected


def test_a_negative_gamma_is_solved_as_it_stands():
    A = np.diag([0.0, 1.0, 4.0])
    d = np.ones(3)
    np.testing.assert_allclose(Spectrum.of_matrix(A, d).solve(-2.0), [-0.5, -1.0, 0.5])


@pytest.mark.parametrize("p", [12, 500])
def test_the_null_space_does_not_pollute_the_increment_at_tiny_gamma(p):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((p, 5))
    d = rng.standard_normal(p)
    fit = np.linalg.lstsq(Z, d)[0]
    for spectrum in Spectrum.of_factor(Z, d), Spectrum.of_matrix(Z @ Z.T, d):
        np.testing.assert_allclose(Z.T @ spectrum.solve(1e-14), fit, atol=1e-10)
        assert spectrum.residual_norm(1e-14) == pytest.approx(np.linalg.norm(d - Z @ fit))


@pytest.mark.parametrize("memory", [2**28, 10**5])
def test_a_large_sparse_matrix_matches_a_direct_solve_whether_or_not_the_basis_is_kept(monkeypatch, memory):
    monkeypatch.setattr(spectrum_module, "_MAX_BASIS_BYTES", memory)
    p = 4000
    A = banded(p) @ banded(p)
    d = 10 * np.random.default_rng(0).standard_normal(p)
    spectrum = Spectrum.of_matrix(A, d)
    choice = nearest_gamma(spectrum, 0.0, 0.5 * spectrum.norm)
    z = spsolve((A + choice.gamma * sparse.eye_array(p)).tocsc(), d)
    assert choice.status == NudgingStatus.NUDGED
    np.testing.assert_allclose(spectrum.solve(choice.gamma), z, atol=1e-9 * np.abs(z).max())
    assert np.linalg.norm(d - A @ z) == pytest.approx(0.5 * spectrum.norm, rel=1e-9)


def test_contradictory_repeats_in_a_large_matrix_are_unreachable_and_agreeing_ones_are_not():
    factor = sparse.vstack([banded(2000, 1.0)] * 2)
    A = factor @ factor.T
    half = 10 * np.random.default_rng(0).standard_normal(2000)
    assert extreme_eigenvalues(A)[0] == 0
    contradictory = Spectrum.of_matrix(A, np.r_[half, -0.5 * half])
    assert nearest_gamma(contradictory, 0.0, 63.0).status == NudgingStatus.UNREACHABLE

    d = np.r_[half, half + 1]
    agreeing = Spectrum.of_matrix(A, d)
    z = agreeing.solve(nearest_gamma(agreeing, 0.0, 63.0).gamma)
    assert np.linalg.norm(d - A @ z) == pytest.approx(63.0)


def test_a_krylov_space_cut_short_still_reports_the_residual_of_its_own_solution(monkeypatch):
    monkeypatch.setattr(spectrum_module, "_MAX_KRYLOV_STEPS", 40)
    A = banded(4000) @ banded(4000)
    d = np.random.default_rng(0).standard_normal(4000)
    spectrum = Spectrum.of_matrix(A, d)
    assert spectrum.residual_norm(1e-3) == pytest.approx(
        np.linalg.norm(d - A @ spectrum.solve(1e-3)), rel=1e-6
    )


def test_estimated_extremes_bracket_the_true_ones_closely():
    p = 20_000
    A = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(p, p)).tocsr()
    half_range = 2 * np.cos(np.pi / (p + 1))
    smallest, largest = extreme_eigenvalues(A)
    assert 0.99 < smallest <= 3 - half_range
    assert 3 + half_range <= largest < 5.01


def test_nothing_to_correct_or_nothing_to_correct_with_is_no_error():
    for p in 3, 500:
        assert not Spectrum.of_matrix(sparse.eye_array(p).tocsr(), np.zeros(p)).solve(1.0).any()
        idle = Spectrum.of_matrix(sparse.csr_array((p, p)), np.ones(p))
        assert (idle.smallest, idle.largest, idle.residual_norm(0.5)) == pytest.approx((0, 0, np.sqrt(p)))
