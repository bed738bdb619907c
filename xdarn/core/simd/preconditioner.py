"""Rows of a sparse inverse Cholesky factor: one small factorisation in each lane."""

from __future__ import annotations

import numpy as np

from xdarn.core.simd.lanes import LANES, Pack, Packs, compiled, flat, inner, packs, plain, quads, scratch
from xdarn.core.simd.operations import absolute, add_products, less, maximum, pack, quad, sqrt
from xdarn.core.simd.search import gaspari_cohn


def inverse_rows(Z: np.ndarray, places: np.ndarray, gamma: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """For each row of `sets`, the last row of the inverse of the Cholesky factor of its covariance."""
    size, width = sets.shape[1], Z.shape[1] + places.shape[1] + 1
    rows, room = np.empty(sets.shape), scratch(size * (width + size + 1))
    _fill(plain(Z), plain(places), plain(gamma), np.ascontiguousarray(sets, dtype=np.int32), room, rows)
    return rows


@compiled
def _fill(
    Z: np.ndarray, places: np.ndarray, gamma: np.ndarray, sets: np.ndarray, room: np.ndarray, rows: np.ndarray
) -> None:
    """A member of a set takes `width` packs of `room`: its row of Z, its place and its gamma."""
    (count, size), members, axes = sets.shape, Z.shape[1], places.shape[1]
    width = members + axes + 1
    root = packs(room) + size * width
    row = root + size * size
    for first in range(0, count, LANES):
        for a in range(size):
            for lane in range(LANES):
                i, at = flat(sets)[min(first + lane, count - 1) * size + a], a * width * LANES + lane
                i, present = max(i, 0), 1.0 if i >= 0 else 0.0
                for q in range(members):
                    flat(room)[at + q * LANES] = present * flat(Z)[i * members + q]
                for axis in range(axes):
                    flat(room)[at + (members + axis) * LANES] = flat(places)[i * axes + axis]
                flat(room)[at + (width - 1) * LANES] = flat(gamma)[i]
        _factorise(packs(room), size, members, axes, root)
        for a in range(size - 1, -1, -1):
            total = pack(1.0 if a == size - 1 else 0.0)
            for b in range(a + 1, size):
                total -= root[b * size + a] * row[b]
            row[a] = total * root[a * size + a]
        for lane in range(min(LANES, count - first)):
            for a in range(size):
                flat(rows)[(first + lane) * size + a] = flat(row)[a * LANES + lane]


@inner
def _factorise(given: Packs, size: int, members: int, axes: int, root: Packs) -> None:
    """The covariance's Cholesky factor, with its diagonal inverted. No true pivot is less than gamma."""
    width = members + axes + 1
    for a in range(size):
        one = given + a * width
        for b in range(a + 1):
            other, squared = given + b * width, pack(0.0)
            for axis in range(members, width - 2):
                squared += (one[axis] - other[axis]) * (one[axis] - other[axis])
            height = absolute(one[width - 2] - other[width - 2])
            root[a * size + b] = _dot(one, other, members) * gaspari_cohn(2.0 * sqrt(squared))
            if less(0.0, height):
                root[a * size + b] *= gaspari_cohn(2.0 * height)
    for b in range(size):
        for a in range(b, size):
            total = root[a * size + b] - _dot(root + a * size, root + b * size, b)
            if a == b:
                root[a * size + b] = 1.0 / sqrt(maximum(total, 0.0) + given[a * width + width - 1])
            else:
                root[a * size + b] = total * root[b * size + b]


@inner
def _dot(a: Packs, b: Packs, count: int) -> Pack:
    sums, total = quad(0.0, 0.0, 0.0, 0.0), pack(0.0)
    for i in range(count // 4):
        sums += quads(a)[i] * quads(b)[i]
    for i in range(count // 4 * 4, count):
        total += a[i] * b[i]
    return add_products(total, sums, quad(1.0, 1.0, 1.0, 1.0))
