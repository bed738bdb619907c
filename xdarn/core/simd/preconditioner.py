"""The kernel for the rows of the sparse inverse Cholesky factor that `core.preconditioner` describes.

Each observation has a *set*: some near observations, and then itself. The covariance of a set is
taper o Z Z^T + diag(gamma), and the observation's row is the last row of the inverse of its Cholesky factor.
Each lane of a vector register, or *pack*, factorises one set. A *quad* is four packs.
"""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import (
    LANES,
    Pack,
    Packs,
    as_float64,
    flat,
    kernel,
    packs,
    quads,
    scratch,
    subroutine,
)
from xdarn.core.simd.operations import absolute, add_products, less_mask, maximum, pack, quad, sqrt, zero_quad
from xdarn.core.simd.search import gaspari_cohn


def inverse_rows(Z: np.ndarray, places: np.ndarray, gamma: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return, for each row of `sets`, the last row of the inverse of its covariance's Cholesky factor.

    `places` are coordinates in units of the radii, with the level last. -1 marks a gap in a set.
    """
    set_size = sets.shape[1]
    record_size = Z.shape[1] + places.shape[1] + 1
    memory = scratch(set_size * (record_size + set_size + 1))
    sets = np.ascontiguousarray(sets, dtype=np.int32)

    rows = np.empty(sets.shape)
    _fill_rows(as_float64(Z), as_float64(places), as_float64(gamma), sets, memory, rows)
    return rows


@kernel
def _fill_rows(
    Z: np.ndarray,
    places: np.ndarray,
    gamma: np.ndarray,
    sets: np.ndarray,
    memory: np.ndarray,
    rows: np.ndarray,
) -> None:
    count, set_size = sets.shape
    width = Z.shape[1]
    axes = places.shape[1]

    # Each observation of a set has a record of packs: its row of Z, its place, and its gamma.
    record_size = width + axes + 1
    records = packs(memory)
    L = records + set_size * record_size
    row = L + set_size * set_size

    for first in range(0, count, LANES):
        for a in range(set_size):
            record = flat(records + a * record_size)
            for lane in range(LANES):
                i = flat(sets)[min(first + lane, count - 1) * set_size + a]
                # A gap is filled by observation 0 with its Z zeroed, which is correlated with nothing.
                weight = 1.0 if i >= 0 else 0.0
                i = max(i, 0)
                for q in range(width):
                    record[q * LANES + lane] = weight * flat(Z)[i * width + q]
                for axis in range(axes):
                    record[(width + axis) * LANES + lane] = flat(places)[i * axes + axis]
                record[(record_size - 1) * LANES + lane] = flat(gamma)[i]

        _factorise(records, set_size, width, axes, L)

        # Solve L^T row = (0, ..., 0, 1).
        for a in range(set_size - 1, -1, -1):
            total = pack(1.0 if a == set_size - 1 else 0.0)
            for b in range(a + 1, set_size):
                total -= L[b * set_size + a] * row[b]
            row[a] = total * L[a * set_size + a]

        for lane in range(min(LANES, count - first)):
            for a in range(set_size):
                flat(rows)[(first + lane) * set_size + a] = flat(row)[a * LANES + lane]


@subroutine
def _factorise(records: Packs, size: int, width: int, axes: int, L: Packs) -> None:
    """Set L, of shape (size, size), to the Cholesky factor of the covariance, with its diagonal inverted."""
    record_size = width + axes + 1
    level_at = record_size - 2
    gamma_at = record_size - 1

    # The lower triangle of taper o Z Z^T.
    for a in range(size):
        one = records + a * record_size
        for b in range(a + 1):
            other = records + b * record_size
            squared_distance = pack(0.0)
            for axis in range(width, level_at):
                squared_distance += (one[axis] - other[axis]) * (one[axis] - other[axis])
            height = absolute(one[level_at] - other[level_at])
            L[a * size + b] = _dot(one, other, width) * gaspari_cohn(2.0 * sqrt(squared_distance))
            if less_mask(0.0, height):
                L[a * size + b] *= gaspari_cohn(2.0 * height)

    for b in range(size):
        for a in range(b, size):
            remainder = L[a * size + b] - _dot(L + a * size, L + b * size, b)
            if a == b:
                # No true pivot is less than gamma, so a negative remainder is dropped.
                pivot = maximum(remainder, 0.0) + records[a * record_size + gamma_at]
                L[a * size + b] = 1.0 / sqrt(pivot)
            else:
                L[a * size + b] = remainder * L[b * size + b]


@subroutine
def _dot(a: Packs, b: Packs, count: int) -> Pack:
    """Return the sum of a[i] b[i] over `count` packs, which are taken four at a time."""
    sums = zero_quad()
    for i in range(count // 4):
        sums += quads(a)[i] * quads(b)[i]

    total = pack(0.0)
    for i in range(count // 4 * 4, count):
        total += a[i] * b[i]
    return add_products(total, sums, quad(1.0, 1.0, 1.0, 1.0))
