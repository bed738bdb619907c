"""The matrix A = R^-1/2 H (taper o S S^T) H^T R^-T/2 for many observations, without forming it.

S is a square root of the covariance on the stencil, the k state values that H reads, and "o" multiplies
element by element. A acts on a vector as three products, the middle one on the stencil. So memory is linear
in the observations, and the cost stops growing once they outnumber the grid. Systems are solved by
preconditioned conjugate gradients.

They are (delta A + gamma I) z = d, for the whitened innovation d, and leave the analysis residual d - A z.
gamma multiplies R in the gain, and delta multiplies the covariance there; `core.spectrum` says when they are
not 1. Residual nudging searches for the gamma that keeps the norm of that residual within a *bound*.

The *corners* of an observation are the stencil values that it is interpolated from: up to four on a surface,
and eight in a volume.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from xdarn.core.covariance import covariance_times, observed_covariance
from xdarn.core.preconditioner import SET_SIZE, InverseFactor, compact_order, places_in_radii
from xdarn.core.spectrum import Spectrum, extreme_eigenvalues
from xdarn.core.tasks import KeptOnWorker, require_memory
from xdarn.errors import warn
from xdarn.grids.localisation import Localisation

# A is stored as a sparse matrix after all if it has at most this many entries for each stencil value.
_MOST_STORED_ENTRIES = 48
# Otherwise a search for gamma stores the covariance among the stencil values, up to this many entries (200
# MB). That makes a product several times as fast, but costs more than a single solve would gain.
_MOST_STORED_VALUE_PAIRS = 2**24
# A product is split into one task for so many pairs of stencil values, up to a limit.
_PAIRS_PER_TASK = 2_000_000
_MOST_TASKS = 32
_MOST_ITERATIONS = 2048
# Once a search for gamma has taken this many iterations, one Krylov space for all gammas is the cheaper way.
_MOST_SEARCH_ITERATIONS = 600
# Relative to A's diagonal. Below this gamma, round-off in the null space of A would swamp z.
_SMALLEST_SAFE_GAMMA = 1e-10


class Solution(NamedTuple):
    """The solution of (A + gamma I) z = d."""

    z: np.ndarray
    fitted: np.ndarray  # A z
    steps: int  # of conjugate gradients


@dataclass(frozen=True, eq=False)
class ImplicitMatrix:
    """Stands in for the matrix A. On a cluster, its data stays on one worker, which does all the work."""

    _problem: KeptOnWorker[_Problem]
    shape: tuple[int, int]

    @classmethod
    def of(cls, localisation: Localisation, S: np.ndarray, H: sparse.csr_array) -> ImplicitMatrix:
        """Return A, given the stencil's positions and radii, the root S (k, q) and the whitened H (p, k)."""
        p = H.shape[0]
        return cls(KeptOnWorker(_Problem(localisation, S, H)), (p, p))

    def __matmul__(self, z: np.ndarray) -> np.ndarray:
        return self._problem.run(_Problem.times, z)

    def diagonal(self) -> np.ndarray:
        """Return A's diagonal. Unless A is stored, it ignores the taper among one observation's corners."""
        return self._problem.run(_Problem.diagonal)

    def solve(
        self, gamma: float | np.ndarray, d: np.ndarray, start: np.ndarray, tolerance: float
    ) -> Solution:
        """Solve (A + diag gamma) z = d for gamma > 0, from `start`, until the misfit is below `tolerance`."""
        return self._problem.run(_Problem.solve, gamma, d, start, tolerance)

    def extremes(self, members: slice = slice(None), *, largest_only: bool = False) -> tuple[float, float]:
        """Return the extreme eigenvalues of the part of A that comes from these columns of S."""
        return self._problem.run(_Problem.extremes, members, largest_only)

    def spectrum(self, d: np.ndarray) -> Spectrum:
        """Return the object that gives z and the residual norm for any gamma."""
        return _IterativeSpectrum(self, d)


class _IterativeSpectrum(Spectrum):
    """Solves for each gamma anew, starting from the last solution.

    The residual norm is computed from the z that is really returned, so an inexact solve breaks no bound.
    """

    def __init__(self, A: ImplicitMatrix, d: np.ndarray) -> None:
        super().__init__(d)
        self._A = A
        self._largest_variance = float(A.diagonal().max())
        self._iterations = 0
        self._norms: dict[tuple[float, float], float] = {}  # a search returns to the ends of its bracket
        self._last_shift = np.nan
        self._last = Solution(z=np.zeros(len(d)), fitted=np.zeros(len(d)), steps=0)

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The size of A's large eigenvalues, estimated from one product."""
        product = self._A @ self._d
        rayleigh_quotient = float(product @ product) / (float(product @ self._d) or np.inf)
        return max(rayleigh_quotient, self._largest_variance)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return self._A.extremes()

    @cached_property
    def _krylov(self) -> Spectrum:
        return Spectrum.of_matrix(self._A, self._d)

    def _try_to_solve(self, shift: float) -> bool:
        """Make `_last` the solution for A + shift I. Return False if the Krylov space should serve."""
        if shift == self._last_shift:
            return True
        is_safe = shift > _SMALLEST_SAFE_GAMMA * self._largest_variance
        if not is_safe or self._iterations >= _MOST_SEARCH_ITERATIONS:
            return False
        self._last = self._A.solve(shift, self._d, self._last.z, tolerance=1e-13 * self.norm)
        self._last_shift = shift
        self._iterations += self._last.steps + 2  # a solve also takes a product at each end
        return True

    def residual_norm(self, gamma: float, delta: float = 1.0) -> float:
        if (gamma, delta) not in self._norms:
            if not self._try_to_solve(gamma / delta):
                return self._krylov.residual_norm(gamma, delta)
            self._norms[gamma, delta] = float(np.linalg.norm(self._d - self._last.fitted / delta))
        return self._norms[gamma, delta]

    def solve(self, gamma: float, delta: float = 1.0) -> np.ndarray:
        if not self._try_to_solve(gamma / delta):
            return self._krylov.solve(gamma, delta)
        misfit = self._d - self._last.fitted - self._last_shift * self._last.z
        if np.linalg.norm(misfit) > 1e-4 * self.norm:
            warn(
                "the solve over the observations stopped short of convergence, as they are very accurate for "
                "how densely they lie; thin them, merge them with superob, or raise their errors"
            )
        return self._last.z / delta


class _Problem:
    """The data that is sent to a worker. It translates between the caller's order and the `_System`'s."""

    def __init__(self, localisation: Localisation, S: np.ndarray, H: sparse.csr_array) -> None:
        self._localisation = localisation
        self._S = S
        self._H = H

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the inputs: the worker builds its own `_system`."""
        return _Problem, (self._localisation, self._S, self._H)

    def __sizeof__(self) -> int:
        """Return about the bytes in S and H, where Python would count only this object's few attributes.

        dask runs a task on the worker that holds its largest input. It thus comes to the cached `_system`,
        and this object is not sent elsewhere. A row of H, with four weights and their indices, is 64 bytes.
        """
        return 8 * self._S.size + 64 * self._H.shape[0]

    @cached_property
    def _system(self) -> _System:
        return _System(self._localisation, self._S, self._H)

    def times(self, z: np.ndarray) -> np.ndarray:
        system = self._system
        return system.times(z[system.order])[system.inverse_order]

    def diagonal(self) -> np.ndarray:
        return self._system.diagonal[self._system.inverse_order]

    def solve(
        self, gamma: float | np.ndarray, d: np.ndarray, start: np.ndarray, tolerance: float
    ) -> Solution:
        system = self._system
        order = system.order
        z, steps = system.solve(np.broadcast_to(gamma, d.shape)[order], d[order], start[order], tolerance)
        return Solution(z=z[system.inverse_order], fitted=system.times(z)[system.inverse_order], steps=steps)

    def extremes(self, members: slice, largest_only: bool) -> tuple[float, float]:
        system = self._system
        times = system.times if members == slice(None) else system.product(members)
        p = len(system.order)
        A = LinearOperator((p, p), times, dtype=float)
        return extreme_eigenvalues(A, largest_only=largest_only or system.is_surely_singular)


class _System:
    """A, with the stencil and the observations sorted so that neighbours in space are neighbours in memory.

    That suits the processor's cache, and makes the result independent of the order of the input.
    """

    def __init__(self, localisation: Localisation, S: np.ndarray, H: sparse.csr_array) -> None:
        p, k = H.shape
        q = S.shape[1]
        require_memory(
            8 * p * (q + 3 * SET_SIZE + 20) + 8 * k * (2 * q + _MOST_TASKS + 20) + 36 * H.nnz,
            f"the localised covariance of {p:,} observations, which read {k:,} values of {q} states,",
            "thin the observations or merge them with superob, use a smaller climatology, or analyse the "
            "domain in parts",
        )

        # Positions in units of the radii. An observation lies at the weighted mean of the values it reads.
        vertical_radius = localisation.vertical_radius
        if vertical_radius is not None:
            vertical_radius = np.max(vertical_radius)
        stencil_places = places_in_radii(
            localisation.sources, float(np.max(localisation.radius)), vertical_radius
        )
        weights = abs(H)
        places = (weights @ stencil_places) / np.maximum(weights.sum(axis=1), 1e-300)[:, None]

        tie_breaker = S @ np.cos(np.arange(q))  # orders the values that lie at one place
        stencil_order = compact_order(stencil_places, tie_breaker)
        self.order = compact_order(places, H @ tie_breaker)
        self.inverse_order = np.argsort(self.order)
        self._places = places[self.order]
        self._S = S[stencil_order]
        self._H = H[self.order][:, stencil_order]
        self._H_transposed = self._H.T
        self._values_per_row = np.diff(self._H.indptr)
        self._neighbours = localisation.take(stencil_order).among_themselves()

        # Count roughly the pairs within reach of each other, of stencil values and of observations. Each
        # observation is shared out among the values that it reads, and a taper averages 1/6 over its disc.
        # A row that reads more values than a cell has corners is an average over a wide area. It has that
        # many more neighbours, so it counts as one observation for every eight values. An empty row has no
        # share.
        share = np.repeat(1 / self._values_per_row.clip(1, 8), self._values_per_row)
        observations_per_value = np.bincount(self._H.indices, share, k)
        in_reach = 6 * self._neighbours.sum(np.column_stack([np.ones(k), observations_per_value]))
        value_pairs = in_reach[:, 0].sum()
        observation_pairs = observations_per_value @ in_reach[:, 1]
        self._tasks = int(np.clip(value_pairs / _PAIRS_PER_TASK, 1, _MOST_TASKS))
        self._is_stored = observation_pairs <= _MOST_STORED_ENTRIES * k
        self._covariance_fits = value_pairs <= _MOST_STORED_VALUE_PAIRS
        self._solves = 0

    def _nonzero_columns(self, members: slice) -> np.ndarray:
        """Return these columns of S without those that are all zero, but at least one."""
        S = self._S[:, members]
        nonzero = S.any(axis=0)
        if not nonzero.any():
            S = S[:, :1]
        elif not nonzero.all():
            S = S[:, nonzero]
        return np.ascontiguousarray(S)

    def product(self, members: slice) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that multiplies by the part of A that comes from these columns of S."""
        if self._is_stored and members == slice(None):
            return self._matrix.dot
        S = self._nonzero_columns(members)
        H = self._H
        neighbours = self._neighbours
        if self._is_stored:
            return observed_covariance(neighbours, S, H).dot
        tasks = self._tasks  # the function is cached on `self`, so it must not refer back to it
        return lambda z: H @ covariance_times(neighbours, S, z @ H, tasks)

    def times(self, z: np.ndarray) -> np.ndarray:
        """Return A z."""
        is_searching = self._solves > 1
        if is_searching and self._covariance_fits and not self._is_stored:
            return self._H @ (self._stencil_covariance @ (self._H_transposed @ z))
        return self._whole_product(z)

    @cached_property
    def _whole_product(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.product(slice(None))

    @cached_property
    def _stencil_covariance(self) -> Any:
        identity = sparse.eye_array(len(self._S), format="csr")
        return observed_covariance(self._neighbours, self._nonzero_columns(slice(None)), identity)

    @cached_property
    def _matrix(self) -> Any:
        return observed_covariance(self._neighbours, self._nonzero_columns(slice(None)), self._H)

    @cached_property
    def _observed_root(self) -> np.ndarray:
        return self._H @ self._nonzero_columns(slice(None))

    @cached_property
    def _inverse_factor(self) -> InverseFactor:
        return InverseFactor(self._observed_root, self._places)

    @cached_property
    def diagonal(self) -> np.ndarray:
        if self._is_stored:
            return self._matrix.diagonal()
        return np.einsum("iq,iq->i", self._observed_root, self._observed_root)

    @cached_property
    def is_surely_singular(self) -> bool:
        """Whether some observations outnumber the values that they read, so that A has a zero eigenvalue."""
        p, k = self._H.shape
        if p > k or not self._values_per_row.all():
            return True
        # Rows that read the same values, as within one grid cell, have the same sum of random labels.
        labels = np.random.default_rng(0).integers(2**63, size=k)
        cell = np.add.reduceat(labels[self._H.indices], self._H.indptr[:-1])
        _, first_row, rows_in_cell = np.unique(cell, return_index=True, return_counts=True)
        return bool((rows_in_cell > self._values_per_row[first_row]).any())

    def solve(
        self, gamma: np.ndarray, d: np.ndarray, start: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, int]:
        """Return z with (A + diag gamma) z = d, and the number of iterations that it took."""
        self._solves += 1
        # With gamma rounded to powers of two, one preconditioner serves many steps of a search.
        U = self._inverse_factor.under(np.exp2(np.rint(np.log2(gamma))))
        U_transposed = U.T
        system = LinearOperator(U.shape, lambda v: self.times(v) + gamma * v, dtype=float)
        preconditioner = LinearOperator(U.shape, lambda v: U_transposed @ (U @ v), dtype=float)
        steps = 0

        def count(_: np.ndarray) -> None:
            nonlocal steps
            steps += 1

        z, _ = cg(
            system,
            d,
            start,
            rtol=0.0,
            atol=tolerance,
            maxiter=_MOST_ITERATIONS,
            M=preconditioner,
            callback=count,
        )
        return z, steps
