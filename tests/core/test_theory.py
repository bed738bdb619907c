"""The formulas of Luo and Hoteit (2013) in `xdarn.theory`, against dense matrices written out in full."""

import doctest

import numpy as np
import pytest
from dense_theory import GAINS, Problem

from xdarn import InputError, theory

SEEDS = range(40)


def inside(intervals, gamma, margin=0.0):
    """Return whether gamma is in one of the intervals, each widened by the relative `margin`."""
    return any(low * (1 - margin) <= gamma <= high * (1 + margin) for low, high in intervals)


def gammas_in(intervals):
    """Yield the ends and the middle of each interval, with open ends replaced by points within."""
    for low, high in intervals:
        high = min(high, max(low, 1.0) * 1e3)
        yield from np.linspace(low or high * 1e-3, high, 3)


def random_bounds(problem, seed):
    """Return random (xi_lower, xi_upper), and the same bounds as betas."""
    rng = np.random.default_rng([seed, 1])
    xi = rng.uniform(0.1, 1.2) * np.array([rng.choice([0.0, 0.02, 0.3]), 1.0])
    return xi, xi * problem.norm(problem.residual) / np.sqrt(problem.p)


def dense_phi(A, gamma, alpha, delta):
    identity = np.eye(len(A))
    return identity - alpha * A @ np.linalg.inv(delta * A + gamma * identity)


def test_the_docstring_example_runs():
    assert doctest.testmod(theory).failed == 0


def test_the_residual_norm_is_weighted_by_the_inverse_of_r():
    problem = Problem.random(0)
    assert theory.residual_norm(problem.residual, problem.R) == pytest.approx(problem.norm(problem.residual))
    assert theory.residual_norm([3.0, 8.0], [1.0, 4.0]) == pytest.approx(5.0)


def test_pure_noise_has_a_mean_squared_norm_of_p():
    problem = Problem.random(3)
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(problem.p), problem.R, 1000)
    norms = np.array([theory.residual_norm(v, problem.R) for v in noise])
    assert np.mean(norms**2) == pytest.approx(problem.p, abs=4 * np.sqrt(2 * problem.p / 1000))
    assert norms.mean() < np.sqrt(problem.p)


def test_the_default_gain_is_kalmans_and_one_over_gamma_inflates():
    for seed in range(10):
        problem = Problem.random(seed)
        for gamma in 1.0, 0.25:
            precision = problem.H.T @ np.linalg.inv(problem.R)
            kalman = np.linalg.solve(np.linalg.inv(problem.C / gamma) + precision @ problem.H, precision)
            np.testing.assert_allclose(
                theory.gain(problem.C, problem.H, problem.R, gamma), kalman, atol=1e-10
            )


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_phi_maps_the_background_residual_to_the_analysis_residual(alpha, delta):
    for seed in range(10):
        problem = Problem.random(seed, singular=seed % 2)
        G = theory.gain(problem.C, problem.H, problem.R, 0.6, alpha=alpha, delta=delta)
        np.testing.assert_allclose(G, problem.gain(0.6, alpha, delta), atol=1e-10)
        rescaled = theory.gain(problem.C, problem.H, problem.R, 0.6 / alpha, delta=delta / alpha)
        np.testing.assert_allclose(G, rescaled, atol=1e-10)
        A = theory.whitened_covariance(problem.C, problem.H, problem.R)
        np.testing.assert_allclose(A, problem.whitened(problem.C), atol=1e-10)
        after = theory.phi(A, 0.6, alpha=alpha, delta=delta) @ problem.whitener @ problem.residual
        analysis_residual = problem.residual - problem.H @ G @ problem.residual
        np.testing.assert_allclose(after, problem.whitener @ analysis_residual, atol=1e-9)


def assert_scenario_describes(matrix, extremes, scenario):
    """Assert that a symmetric matrix has these extreme eigenvalues, and this sign case and norm."""
    low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
    assert extremes == pytest.approx((low, high))
    assert scenario.norm == pytest.approx(np.linalg.norm(matrix, 2))
    holds = {"a": low >= 0, "b": high <= 0, "c": low < 0 <= low + high, "d": low + high < 0 < high}
    assert holds[scenario.case]


def test_mu_nu_and_all_four_scenarios_match_the_matrices():
    cases_met = set()
    for seed in SEEDS:
        problem = Problem.random(seed)
        A = problem.whitened(problem.C)
        values = problem.eigenvalues(problem.C)
        for (alpha, delta), gamma in zip(GAINS * 2, values.mean() * np.geomspace(0.1, 2, 12), strict=True):
            factors = {"alpha": alpha, "delta": delta}
            Phi = dense_phi(A, gamma, alpha, delta)

            upper = theory.upper_scenario(values, gamma, **factors)
            assert_scenario_describes(Phi, theory.mu(values, gamma, **factors), upper)

            lower = theory.lower_scenario(values, gamma, **factors, complete=True)
            nu = theory.nu(values, gamma, **factors, complete=True)
            assert_scenario_describes(np.linalg.inv(Phi), nu, lower)
            cases_met |= {("mu", upper.case), ("nu", lower.case)}
    assert len(cases_met) == 8


def test_the_ends_give_nu_only_while_phi_keeps_one_sign():
    def equation_23(value, gamma, delta):
        return 1 + value / ((delta - 1) * value + gamma)

    values = [1.0, 2.1, 4.0]
    for gamma in 0.2, 3.0:
        expected = equation_23(1.0, gamma, 0.5), equation_23(4.0, gamma, 0.5)
        assert theory.nu(values, gamma, delta=0.5) == pytest.approx(expected)
    assert theory.nu(values, 1.0, delta=0.5) == (-np.inf, np.inf)
    assert theory.lower_scenario(values, 1.0, delta=0.5, complete=True).norm == pytest.approx(41.0)
    assert max(abs(equation_23(value, 1.0, 0.5)) for value in (1.0, 4.0)) == 3.0


def test_the_plain_filter_is_sure_of_the_upper_bound_only_with_a_large_smallest_eigenvalue():
    assert theory.upper_scenario([3.0, 9.0]) == ("a", 1 / (3.0 + 1))
    assert inside(theory.admissible_gamma([3.1, 9.0], 0.0, 0.25), 1.0)
    assert not inside(theory.admissible_gamma([2.9, 9.0], 0.0, 0.25), 1.0)
    assert theory.admissible_gamma([0.0, 9.0], 0.0, 0.25) == []
    assert theory.admissible_gamma([0.0, 9.0], 0.0, 1.0) == [(0.0, np.inf)]
    assert theory.admissible_gamma([1.0, 9.0], 1.0, np.inf) == []


def test_for_delta_one_the_interval_and_the_limit_are_the_papers():
    (interval,) = theory.admissible_gamma([2.0, 3.0, 7.0], 0.05, 0.4)
    assert interval == pytest.approx((0.05 / 0.95 * 7.0, 0.4 / 0.6 * 2.0))
    assert theory.beta_lower_limit([2.0, 7.0], 2.0, 0.4) == pytest.approx(2.0 / (3.5 + (1 - 3.5) * 0.4))


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_the_limit_on_beta_lower_is_where_the_interval_closes(alpha, delta):
    for seed in SEEDS:
        problem = Problem.random(seed)
        values = problem.eigenvalues(problem.C)
        (_, xi), (_, beta) = random_bounds(problem, seed)  # the upper bound in both forms
        limit = xi / beta * theory.beta_lower_limit(values, beta, xi, alpha=alpha, delta=delta)
        intervals = theory.admissible_gamma(values, limit * (1 - 1e-9), xi, alpha=alpha, delta=delta)
        assert intervals or limit == 0
        if limit + 1e-9 < xi:
            assert not theory.admissible_gamma(values, limit + 1e-9, xi, alpha=alpha, delta=delta)


def test_weyl_bounds_bracket_the_hybrid_spectrum():
    for seed in SEEDS:
        problem = Problem.random(seed)
        low, high = theory.weyl_bounds(
            problem.eigenvalues(problem.P), problem.eigenvalues(problem.B), 0.3, 0.9
        )
        values = problem.eigenvalues(0.3 * problem.P + 0.9 * problem.B)
        assert 0 < low <= values[0] * (1 + 1e-12) and values[-1] <= high * (1 + 1e-12)


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_each_interval_keeps_the_residual_in_bounds_and_they_nest(alpha, delta):
    gain_factors = {"alpha": alpha, "delta": delta}
    non_empty_counts = np.zeros(4)
    for seed in SEEDS:
        problem = Problem.random(seed)
        xi, beta = random_bounds(problem, seed)
        weyl_bounds = theory.weyl_bounds(problem.eigenvalues(problem.P), problem.eigenvalues(problem.B))
        from_narrowest = [
            theory.admissible_gamma(weyl_bounds, *xi, **gain_factors),
            theory.admissible_gamma(problem.eigenvalues(problem.C), *xi, **gain_factors),
            theory.admissible_gamma(problem.eigenvalues(problem.C), *xi, **gain_factors, complete=True),
            theory.exact_gamma(problem.C, problem.H, problem.R, problem.residual, *beta, **gain_factors),
        ]
        non_empty_counts += [bool(intervals) for intervals in from_narrowest]
        for intervals, wider in zip(from_narrowest, [*from_narrowest[1:], from_narrowest[-1]], strict=True):
            for gamma in gammas_in(intervals):
                norm = problem.analysis_norm(gamma, alpha, delta) / np.sqrt(problem.p)
                assert beta[0] - 1e-9 <= norm <= beta[1] + 1e-9
                assert inside(wider, gamma, 1e-9)
    assert non_empty_counts.min() >= 10


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_admissible_gamma_is_all_that_the_two_matrix_norms_allow(alpha, delta):
    for seed in range(15):
        problem = Problem.random(seed)
        A = problem.whitened(problem.C)
        values = problem.eigenvalues(problem.C)
        xi, _ = random_bounds(problem, seed)
        intervals = theory.admissible_gamma(values, *xi, alpha=alpha, delta=delta, complete=True)
        for gamma in values.mean() * np.geomspace(1e-2, 1e2, 40):
            Phi = dense_phi(A, gamma, alpha, delta)
            singular = np.linalg.svd(Phi, compute_uv=False)
            assert inside(intervals, gamma) == (xi[0] <= singular[-1] and singular[0] <= xi[1])


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_the_exact_intervals_are_necessary_even_for_singular_a(alpha, delta):
    for seed in range(16):
        problem = Problem.random(seed, singular=seed % 2)
        _, beta = random_bounds(problem, seed)
        intervals = theory.exact_gamma(
            problem.C, problem.H, problem.R, problem.residual, *beta, alpha=alpha, delta=delta
        )
        for gamma in problem.eigenvalues(problem.C).mean() * np.geomspace(1e-3, 1e3, 30):
            norm = problem.analysis_norm(gamma, alpha, delta) / problem.p**0.5
            assert inside(intervals, gamma) == (beta[0] <= norm <= beta[1])


def test_a_narrow_window_where_phi_crosses_zero_is_found():
    (interval,) = theory.exact_gamma([[3.0]], [[1.0]], [1.0], [1.0], 0.0, 1e-4, delta=0.5)
    assert interval == pytest.approx((3 * (1 / (1 + 1e-4) - 0.5), 3 * (1 / (1 - 1e-4) - 0.5)), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.gain(np.eye(2), np.eye(2), [1, 1], 0.0), "gamma must be positive"),
        (lambda: theory.gain(np.eye(2), np.eye(3), [1, 1, 1]), "3 columns"),
        (lambda: theory.gain(np.eye(2), np.eye(2), [1, 0]), "R is not positive definite"),
        (lambda: theory.gain(np.eye(2), np.eye(2), [1]), "R has 1 rows"),
        (lambda: theory.gain([[1, 2], [0, 1]], np.eye(2), [1, 1]), "not a symmetric"),
        (lambda: theory.mu([-1.0, 2.0]), "semi-definite"),
        (lambda: theory.nu([np.nan]), "NaN"),
        (lambda: theory.mu(np.eye(2)), "must be a vector"),
        (lambda: theory.admissible_gamma([1.0], 0.5, 0.2), "xi_lower <= xi_upper"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
