"""The theory of Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, on small dense arrays.

Residual nudging keeps the norm of the analysis residual y - H x between two bounds, by scaling R in the gain
with a factor gamma. These functions say which gamma will do. Equation numbers are the paper's.

There are m state values and p observations, with background covariance C, observation operator H and
observation error covariance R. The mean is updated with the gain::

    G = alpha C H^T (delta H C H^T + gamma R)^-1

That multiplies the whitened residual, R^-1/2 (y - H x), by the matrix::

    Phi = I - alpha A (delta A + gamma I)^-1,    where A = R^-1/2 H C H^T R^-T/2

A bound on the residual's norm is written beta sqrt(p). Its ratio to the norm of the background's residual is
called xi.

An argument `eigenvalues` means those of A. Only the smallest and the largest are read, so any pair that
brackets the spectrum will do. Where the others matter, `complete=True` says that they are all there.

>>> [(low, high)] = admissible_gamma([1.0, 3.0], xi_lower=0.2, xi_upper=0.5)
>>> round(low, 12), round(high, 12)
(0.75, 1.0)
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from xdarn.core.spectrum import Spectrum
from xdarn.errors import InputError
from xdarn.nudging import intervals

__all__ = [
    "Scenario",
    "admissible_gamma",
    "beta_lower_limit",
    "exact_gamma",
    "gain",
    "lower_scenario",
    "mu",
    "nu",
    "phi",
    "residual_norm",
    "upper_scenario",
    "weyl_bounds",
    "whitened_covariance",
]


class Scenario(NamedTuple):
    """Which of the paper's four sign cases holds for a matrix, and the 2-norm it gives.

    Parameters
    ----------
    case
        "a" if neither extreme eigenvalue is negative, "b" if neither is positive, and otherwise "c" or "d"
        as the positive or the negative one is the larger.
    norm
        The largest absolute eigenvalue.
    """

    case: str
    norm: float


def residual_norm(residual: ArrayLike, R: ArrayLike) -> float:
    """Return the length of a residual, in units of the observation error.

    It is::

        |r|_R = sqrt(r^T R^-1 r)

    Parameters
    ----------
    residual
        r, in observation space, (p,).
    R
        The observation error covariance, (p, p), or its diagonal, (p,).

    Returns
    -------
    float
        The norm.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 2.

    Examples
    --------
    >>> residual_norm([6.0, 8.0], R=[4.0, 4.0])
    5.0
    """
    r = _checked_array("residual", residual, ndim=1)
    whitened = linalg.solve_triangular(_cholesky_factor(R, len(r)), r, lower=True)
    return float(np.linalg.norm(whitened))


def whitened_covariance(C: ArrayLike, H: ArrayLike, R: ArrayLike) -> np.ndarray:
    """Return the background covariance in observation space, in units of the observation error.

    With the Cholesky factor for R^1/2::

        A = R^-1/2 H C H^T R^-T/2

    Parameters
    ----------
    C
        The background covariance, (m, m).
    H
        The observation operator, (p, m).
    R
        The observation error covariance, (p, p), or its diagonal, (p,).

    Returns
    -------
    numpy.ndarray
        A, (p, p).

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 11.
    """
    system = _checked_system(C, H, R)
    whitened_H = linalg.solve_triangular(system.root_of_R, system.H, lower=True)  # R^-1/2 H, (p, m)
    A = whitened_H @ system.C @ whitened_H.T
    return (A + A.T) / 2  # symmetric despite round-off


def gain(
    C: ArrayLike, H: ArrayLike, R: ArrayLike, gamma: float = 1.0, *, alpha: float = 1.0, delta: float = 1.0
) -> np.ndarray:
    """Return the gain that updates the mean. The defaults give the Kalman gain.

    It is::

        G = alpha C H^T (delta H C H^T + gamma R)^-1

    Parameters
    ----------
    C
        The background covariance, (m, m).
    H
        The observation operator, (p, m).
    R
        The observation error covariance, (p, p), or its diagonal, (p,).
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    numpy.ndarray
        G, (m, p).

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eqs. 6 and 14b.

    Examples
    --------
    >>> gain([[3.0]], [[1.0]], [1.0])
    array([[0.75]])
    """
    _check_positive(gamma=gamma, alpha=alpha, delta=delta)
    system = _checked_system(C, H, R)
    HC = system.H @ system.C  # (p, m)
    innovation_covariance = delta * HC @ system.H.T + gamma * system.root_of_R @ system.root_of_R.T  # (p, p)
    return alpha * np.linalg.solve(innovation_covariance, HC).T


def phi(A: ArrayLike, gamma: float = 1.0, *, alpha: float = 1.0, delta: float = 1.0) -> np.ndarray:
    """Return the matrix that turns the whitened residual before the update into that after.

    It is::

        Phi = I - alpha A (delta A + gamma I)^-1

    Parameters
    ----------
    A
        The result of `whitened_covariance`, (p, p).
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    numpy.ndarray
        Phi, (p, p).

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 17.
    """
    _check_positive(gamma=gamma, alpha=alpha, delta=delta)
    matrix = _checked_covariance("A", A)
    identity = np.eye(len(matrix))
    # Over a common denominator, Phi = (delta A + gamma I)^-1 ((delta - alpha) A + gamma I).
    return np.linalg.solve(delta * matrix + gamma * identity, (delta - alpha) * matrix + gamma * identity)


def mu(
    eigenvalues: ArrayLike, gamma: float = 1.0, *, alpha: float = 1.0, delta: float = 1.0
) -> tuple[float, float]:
    """Return the extreme eigenvalues of Phi.

    Each eigenvalue lambda of A gives one of Phi::

        mu = 1 - alpha lambda / (delta lambda + gamma)

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    tuple of float
        (mu_min, mu_max).

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 21.

    Examples
    --------
    >>> mu([1.0, 3.0])
    (0.25, 0.5)
    """
    _check_positive(gamma=gamma, alpha=alpha, delta=delta)
    values = _checked_spectrum(eigenvalues)
    # mu falls as lambda rises.
    mu_min = intervals.phi(values[-1], gamma, alpha, delta)
    mu_max = intervals.phi(values[0], gamma, alpha, delta)
    return mu_min, mu_max


def nu(
    eigenvalues: ArrayLike,
    gamma: float = 1.0,
    *,
    alpha: float = 1.0,
    delta: float = 1.0,
    complete: bool = False,
) -> tuple[float, float]:
    """Return the extreme eigenvalues of Phi^-1.

    Each eigenvalue lambda of A gives one of Phi^-1::

        nu = (delta lambda + gamma) / ((delta - alpha) lambda + gamma)

    The paper takes them at the ends of A's spectrum. That fails when gamma / (alpha - delta), where Phi is
    singular, lies inside it: the extremes then belong to the eigenvalues on either side. Handling that case
    is xdarn's own addition.

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.
    complete
        Whether `eigenvalues` holds all of A's.

    Returns
    -------
    tuple of float
        (nu_min, nu_max). It is (-inf, inf) if Phi is singular, or if it may be and the spectrum is not
        `complete`.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 23.
    """
    _check_positive(gamma=gamma, alpha=alpha, delta=delta)
    mus = [
        intervals.phi(value, gamma, alpha, delta) for value in _checked_spectrum(eigenvalues)
    ]  # descending
    changes_sign = mus[-1] < 0 < mus[0]
    if 0 in mus or (changes_sign and not complete):
        return -math.inf, math.inf
    nus = [1 / value for value in mus]
    return min(nus), max(nus)


def upper_scenario(
    eigenvalues: ArrayLike, gamma: float = 1.0, *, alpha: float = 1.0, delta: float = 1.0
) -> Scenario:
    """Return the sign case of `mu`, and the norm of Phi.

    The upper bound is sure to hold if::

        |Phi| <= xi_upper

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    Scenario
        The case, and that norm.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, on the upper bound.
    """
    return _scenario(*mu(eigenvalues, gamma, alpha=alpha, delta=delta))


def lower_scenario(
    eigenvalues: ArrayLike,
    gamma: float = 1.0,
    *,
    alpha: float = 1.0,
    delta: float = 1.0,
    complete: bool = False,
) -> Scenario:
    """Return the sign case of `nu`, and the norm of Phi^-1.

    The lower bound is sure to hold if::

        |Phi^-1| <= 1 / xi_lower

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    gamma
        The factor on R in the gain; positive.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.
    complete
        Whether `eigenvalues` holds all of A's.

    Returns
    -------
    Scenario
        The case, and that norm.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, on the lower bound.
    """
    return _scenario(*nu(eigenvalues, gamma, alpha=alpha, delta=delta, complete=complete))


def admissible_gamma(
    eigenvalues: ArrayLike,
    xi_lower: float,
    xi_upper: float,
    *,
    alpha: float = 1.0,
    delta: float = 1.0,
    complete: bool = False,
) -> list[tuple[float, float]]:
    """Return the intervals of gamma that keep the residual within bounds whatever its direction.

    With alpha = delta = 1 there is at most one, which is the paper's::

        xi_lower / (1 - xi_lower) lambda_max <= gamma <= xi_upper / (1 - xi_upper) lambda_min

    The intervals for other alpha and delta are xdarn's own solution of the paper's conditions. With delta <
    alpha there may be a second, in which Phi is negative, and more between the eigenvalues of a `complete`
    spectrum.

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    xi_lower, xi_upper
        The bounds on the analysis residual's norm, as fractions of the background's.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.
    complete
        Whether `eigenvalues` holds all of A's.

    Returns
    -------
    list of tuple of float
        The intervals (low, high), in ascending order; none if no gamma is sure to do. An end at 0 or
        infinity is open.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 25, or Eq. 28 for `weyl_bounds`.

    Examples
    --------
    >>> [(low, high)] = admissible_gamma([1.0, 3.0], xi_lower=0.2, xi_upper=0.5)
    >>> round(low, 12), round(high, 12)
    (0.75, 1.0)
    """
    _check_positive(alpha=alpha, delta=delta)
    _check_ordered("xi", xi_lower, xi_upper)
    values = _checked_spectrum(eigenvalues)
    # The ranges in which A's eigenvalues are known to lie.
    bands = [(value, value) for value in values] if complete else [(values[0], values[-1])]
    return intervals.sufficient_intervals(bands, xi_lower, xi_upper, alpha, delta)


def exact_gamma(
    C: ArrayLike,
    H: ArrayLike,
    R: ArrayLike,
    residual: ArrayLike,
    beta_lower: float,
    beta_upper: float,
    *,
    alpha: float = 1.0,
    delta: float = 1.0,
) -> list[tuple[float, float]]:
    """Return exactly those intervals of gamma that bring this background residual within bounds.

    They solve::

        beta_lower sqrt(p) <= |Phi R^-1/2 residual| <= beta_upper sqrt(p)

    This is xdarn's own: the paper gives the sufficient intervals of `admissible_gamma`. A may be singular.

    Parameters
    ----------
    C
        The background covariance, (m, m).
    H
        The observation operator, (p, m).
    R
        The observation error covariance, (p, p), or its diagonal, (p,).
    residual
        The background's residual in observation space, (p,).
    beta_lower, beta_upper
        The bounds on the analysis residual's norm, in units of sqrt(p).
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    list of tuple of float
        The intervals (low, high), in ascending order. There is at most one if delta >= alpha.
    """
    _check_positive(alpha=alpha, delta=delta)
    _check_ordered("beta", beta_lower, beta_upper)
    A = whitened_covariance(C, H, R)
    r = _checked_array("residual", residual, ndim=1)
    p = len(r)
    if p != len(A):
        raise InputError(f"residual has {p} entries, but H has {len(A)} rows")

    whitened = linalg.solve_triangular(_cholesky_factor(R, p), r, lower=True)
    spectrum = Spectrum.of_matrix(A, whitened)
    return intervals.exact_intervals(spectrum, beta_lower * p**0.5, beta_upper * p**0.5, alpha, delta)


def beta_lower_limit(
    eigenvalues: ArrayLike, beta_upper: float, xi_upper: float, *, alpha: float = 1.0, delta: float = 1.0
) -> float:
    """Return the largest beta_lower for which `admissible_gamma` finds an interval.

    With alpha = delta = 1, xi_upper < 1 and kappa = lambda_max / lambda_min, it is the paper's::

        beta_upper / (kappa + (1 - kappa) xi_upper)

    The other cases are xdarn's own extension.

    Parameters
    ----------
    eigenvalues
        Those of A, or any pair that brackets them.
    beta_upper
        The upper bound on the analysis residual's norm, in units of sqrt(p).
    xi_upper
        The same bound, as a fraction of the background residual's norm.
    alpha
        The factor on the whole gain; positive.
    delta
        The factor on H C H^T in the gain's inverse; positive.

    Returns
    -------
    float
        The limit; 0 if there is no interval even for 0.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eqs. 26 and 29.
    """
    _check_positive(beta_upper=beta_upper, xi_upper=xi_upper, alpha=alpha, delta=delta)
    values = _checked_spectrum(eigenvalues)
    xi_limit = intervals.xi_lower_limit(values[0], values[-1], xi_upper, alpha, delta)
    return beta_upper / xi_upper * xi_limit  # beta and xi are in the same ratio for both bounds


def weyl_bounds(
    tau: ArrayLike, rho: ArrayLike, ensemble_weight: float = 0.5, climatology_weight: float = 0.5
) -> tuple[float, float]:
    """Return a pair that brackets A's eigenvalues for a hybrid covariance.

    By Weyl's inequalities::

        lambda_min >= climatology_weight rho_min
        lambda_max <= ensemble_weight tau_max + climatology_weight rho_max

    Parameters
    ----------
    tau
        The eigenvalues of A for the ensemble's covariance alone. Only the largest is read.
    rho
        The eigenvalues of A for the climatology's covariance alone.
    ensemble_weight, climatology_weight
        The weights of the two covariances in the hybrid.

    Returns
    -------
    tuple of float
        The lower and the upper bound.

    References
    ----------
    Luo and Hoteit (2013), doi:10.1175/MWR-D-13-00067.1, Eq. 27.
    """
    if not (0 <= ensemble_weight < math.inf and 0 <= climatology_weight < math.inf):
        raise InputError(
            f"the weights must not be negative, but are {ensemble_weight} and {climatology_weight}"
        )
    taus = _checked_spectrum(tau, "tau")
    rhos = _checked_spectrum(rho, "rho")
    lower = climatology_weight * rhos[0]
    upper = ensemble_weight * taus[-1] + climatology_weight * rhos[-1]
    return lower, upper


def _scenario(smallest: float, largest: float) -> Scenario:
    """Return the sign case and the 2-norm of a symmetric matrix with these extreme eigenvalues."""
    if smallest >= 0:
        return Scenario(case="a", norm=largest)
    if largest <= 0:
        return Scenario(case="b", norm=-smallest)
    if largest >= -smallest:
        return Scenario(case="c", norm=largest)
    return Scenario(case="d", norm=-smallest)


# Checking the arguments. `name` is what a message calls the argument.

#: An eigenvalue may be negative by this fraction of the largest, as round-off makes it in a singular matrix.
_EIGENVALUE_TOLERANCE = 1e-10
#: A symmetric matrix may differ from its transpose by this fraction of its largest entry.
_SYMMETRY_TOLERANCE = 1e-8


def _check_positive(**numbers: float) -> None:
    for name, value in numbers.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be positive and finite, not {value!r}")


def _check_ordered(name: str, lower: float, upper: float) -> None:
    if not 0 <= lower <= upper:
        raise InputError(f"0 <= {name}_lower <= {name}_upper must hold, but they are {lower!r} and {upper!r}")


def _checked_array(name: str, values: ArrayLike, *, ndim: int) -> np.ndarray:
    """Return a finite, dense float64 vector (`ndim` 1) or matrix (`ndim` 2) that is not empty."""
    dense = values.toarray() if sparse.issparse(values) else values  # type: ignore[union-attr]
    array = np.asarray(dense, dtype=float)
    if array.ndim != ndim or not array.size:
        wanted = "vector" if ndim == 1 else "matrix"
        raise InputError(f"{name} must be a {wanted}, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def _checked_spectrum(eigenvalues: ArrayLike, name: str = "eigenvalues") -> list[float]:
    """Return eigenvalues in ascending order. Set slightly negative ones to 0, and refuse any others."""
    values = np.sort(_checked_array(name, np.atleast_1d(eigenvalues), ndim=1))
    if values[0] < -_EIGENVALUE_TOLERANCE * values[-1]:
        raise InputError(f"{name} must be those of a positive semi-definite matrix, but one is {values[0]:g}")
    return np.maximum(values, 0.0).tolist()


def _checked_covariance(name: str, values: ArrayLike) -> np.ndarray:
    """Return a dense matrix that is symmetric and positive semi-definite."""
    matrix = _checked_array(name, values, ndim=2)
    is_square = matrix.shape == matrix.T.shape
    if not is_square or np.abs(matrix - matrix.T).max() > _SYMMETRY_TOLERANCE * np.abs(matrix).max():
        raise InputError(f"{name}, of shape {matrix.shape}, is not a symmetric matrix")
    _checked_spectrum(np.linalg.eigvalsh(matrix), f"the eigenvalues of {name}")  # which refuses negative ones
    return matrix


def _cholesky_factor(R: ArrayLike, p: int) -> np.ndarray:
    """Return the lower triangular R^1/2 for p observations, from R or from its diagonal."""
    if np.ndim(R) == 1:
        R = np.diag(_checked_array("R", R, ndim=1))
    matrix = _checked_covariance("R", R)
    if len(matrix) != p:
        raise InputError(f"R has {len(matrix)} rows, but there are {p} observations")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("R is not positive definite") from None


class _DenseSystem(NamedTuple):
    """The matrices of an analysis with m state values and p observations."""

    C: np.ndarray  # (m, m)
    H: np.ndarray  # (p, m)
    root_of_R: np.ndarray  # (p, p), lower triangular


def _checked_system(C: ArrayLike, H: ArrayLike, R: ArrayLike) -> _DenseSystem:
    """Return the three matrices as dense arrays whose shapes agree, with R factorised."""
    covariance = _checked_covariance("C", C)
    operator = _checked_array("H", H, ndim=2)
    if operator.shape[1] != len(covariance):
        raise InputError(f"H has {operator.shape[1]} columns, but C has {len(covariance)} rows")
    return _DenseSystem(C=covariance, H=operator, root_of_R=_cholesky_factor(R, len(operator)))
