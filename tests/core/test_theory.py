import doctest

import numpy as np
import pytest
from dense_theory import GAINS, Problem

from xdarn import InputError, theory

SEEDS = range(40)


def inside(intervals, gamma, margin=0.0):
    return any(low * (1 - margin) <= gamma <= high * (1 + margin) for low, high in intervals)


def samples(intervals):
    """The ends and the middle of each interval, with open ends replaced by points within."""
    for low, high in intervals:
        high = min(high, max(low, 1.0) * 1e3)
        yield from np.linspace(low or high * 1e-3, high, 3)


def bounds(problem, seed):
    """Random (xi_lower, xi_upper), and the same bounds as betas."""
    rng = np.random.default_rng([seed, 1])
    xi = rng.uniform(0.1, 1.2) * np.array([rng.choice([0.0, 0.02, 0.3]), 1.0])
    return xi, xi * problem.norm(problem.residual) / np.sqrt(problem.p)


def test_the_docstring_example_runs():
    assert doctest.testmod(theory).failed == 0


def test_the_residual_norm_is_weighted_by_the_inverse_of_r():
    problem = Problem.random(0)
    assert theory.residual_norm(problem.residual, problem.R) == pytest.approx(problem.norm(problem.residual))
    assert theory.residual_norm([3.0, 8.0], [1.0, 4.0]) == pytest.approx(5.0)


def test_pure_noise_has_a_mean_squared_norm_of_p():
    problem, rng = Problem.random(3), np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(problem.p), problem.R, 1000)
    norms = np.array([theory.residual_norm(v, problem.R) for v in noise])
    assert np.mean(norms**2) == pytest.approx(problem.p, abs=4 * np.sqrt(2 * problem.p / 1000))
    assert norms.mean() < np.sqrt(problem.p)


def test_the_default_gain_is_kalmans_and_one_over_gamma_inflates():
    for seed in range(10):
        q = Problem.random(seed)
        for gamma in 1.0, 0.25:
            precision = q.H.T @ np.linalg.inv(q.R)
            kalman = np.linalg.solve(np.linalg.inv(q.C / gamma) + precision @ q.H, precision)
            np.testing.assert_allclose(theory.gain(q.C, q.H, q.R, gamma), kalman, atol=1e-10)


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_phi_maps_the_background_residual_to_the_analysis_residual(alpha, delta):
    for seed in range(10):
        q = Problem.random(seed, singular=seed % 2)
        G = theory.gain(q.C, q.H, q.R, 0.6, alpha=alpha, delta=delta)
        np.testing.assert_allclose(G, q.gain(0.6, alpha, delta), atol=1e-10)
        np.testing.assert_allclose(
            G, theory.gain(q.C, q.H, q.R, 0.6 / alpha, delta=delta / alpha), atol=1e-10
        )
        A = theory.whitened_covariance(q.C, q.H, q.R)
        np.testing.assert_allclose(A, q.whitened(q.C), atol=1e-10)
        after = theory.phi(A, 0.6, alpha=alpha, delta=delta) @ q.whitener @ q.residual
        np.testing.assert_allclose(after, q.whitener @ (q.residual - q.H @ G @ q.residual), atol=1e-9)


def test_mu_nu_and_all_four_scenarios_match_the_matrices():
    seen = set()
    for seed in SEEDS:
        q = Problem.random(seed)
        A, values = q.whitened(q.C), q.eigenvalues(q.C)
        for (alpha, delta), gamma in zip(GAINS * 2, values.mean() * np.geomspace(0.1, 2, 12), strict=True):
            gains = {"alpha": alpha, "delta": delta}
            Phi = np.eye(q.p) - alpha * A @ np.linalg.inv(delta * A + gamma * np.eye(q.p))
            for name, matrix, extremes, scenario in (
                ("mu", Phi, theory.mu(values, gamma, **gains), theory.upper_scenario(values, gamma, **gains)),
                (
                    "nu",
                    np.linalg.inv(Phi),
                    theory.nu(values, gamma, **gains, complete=True),
                    theory.lower_scenario(values, gamma, **gains, complete=True),
                ),
            ):
                low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
                assert extremes == pytest.approx((low, high))
                assert scenario.norm == pytest.approx(np.linalg.norm(matrix, 2))
                holds = {
                    "a": low >= 0,
                    "b": high <= 0,
                    "c": low < 0 <= low + high,
                    "d": low + high < 0 < high,
                }
                assert holds[scenario.case]
                seen.add(name + scenario.case)
    assert len(seen) == 8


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
        q = Problem.random(seed)
        values, ((_, xi), (_, beta)) = q.eigenvalues(q.C), bounds(q, seed)
        limit = xi / beta * theory.beta_lower_limit(values, beta, xi, alpha=alpha, delta=delta)
        found = theory.admissible_gamma(values, limit * (1 - 1e-9), xi, alpha=alpha, delta=delta)
        assert found or limit == 0
        if limit + 1e-9 < xi:
            assert not theory.admissible_gamma(values, limit + 1e-9, xi, alpha=alpha, delta=delta)


def test_weyl_bounds_bracket_the_hybrid_spectrum():
    for seed in SEEDS:
        q = Problem.random(seed)
        low, high = theory.weyl_bounds(q.eigenvalues(q.P), q.eigenvalues(q.B), 0.3, 0.9)
        values = q.eigenvalues(0.3 * q.P + 0.9 * q.B)
        assert 0 < low <= values[0] * (1 + 1e-12) and values[-1] <= high * (1 + 1e-12)


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_each_interval_keeps_the_residual_in_bounds_and_they_nest(alpha, delta):
    gains, filled = {"alpha": alpha, "delta": delta}, np.zeros(4)
    for seed in SEEDS:
        q = Problem.random(seed)
        xi, beta = bounds(q, seed)
        sets = [
            theory.admissible_gamma(theory.weyl_bounds(q.eigenvalues(q.P), q.eigenvalues(q.B)), *xi, **gains),
            theory.admissible_gamma(q.eigenvalues(q.C), *xi, **gains),
            theory.admissible_gamma(q.eigenvalues(q.C), *xi, **gains, complete=True),
            theory.exact_gamma(q.C, q.H, q.R, q.residual, *beta, **gains),
        ]
        filled += [bool(found) for found in sets]
        for found, wider in zip(sets, [*sets[1:], sets[-1]], strict=True):
            for gamma in samples(found):
                assert beta[0] - 1e-9 <= q.analysis_norm(gamma, alpha, delta) / np.sqrt(q.p) <= beta[1] + 1e-9
                assert inside(wider, gamma, 1e-9)
    assert filled.min() >= 10


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_admissible_gamma_is_all_that_the_two_matrix_norms_allow(alpha, delta):
    for seed in range(15):
        q = Problem.random(seed)
        A, values, (xi, _) = q.whitened(q.C), q.eigenvalues(q.C), bounds(q, seed)
        found = theory.admissible_gamma(values, *xi, alpha=alpha, delta=delta, complete=True)
        for gamma in values.mean() * np.geomspace(1e-2, 1e2, 40):
            Phi = np.eye(q.p) - alpha * A @ np.linalg.inv(delta * A + gamma * np.eye(q.p))
            singular = np.linalg.svd(Phi, compute_uv=False)
            assert inside(found, gamma) == (xi[0] <= singular[-1] and singular[0] <= xi[1])


@pytest.mark.parametrize(("alpha", "delta"), GAINS)
def test_the_exact_intervals_are_necessary_even_for_singular_a(alpha, delta):
    for seed in range(16):
        q = Problem.random(seed, singular=seed % 2)
        _, beta = bounds(q, seed)
        found = theory.exact_gamma(q.C, q.H, q.R, q.residual, *beta, alpha=alpha, delta=delta)
        for gamma in q.eigenvalues(q.C).mean() * np.geomspace(1e-3, 1e3, 30):
            assert inside(found, gamma) == (
                beta[0] <= q.analysis_norm(gamma, alpha, delta) / q.p**0.5 <= beta[1]
            )


def test_a_narrow_window_where_phi_crosses_zero_is_found():
    (found,) = theory.exact_gamma([[3.0]], [[1.0]], [1.0], [1.0], 0.0, 1e-4, delta=0.5)
    assert found == pytest.approx((3 * (1 / (1 + 1e-4) - 0.5), 3 * (1 / (1 - 1e-4) - 0.5)), rel=1e-9)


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
