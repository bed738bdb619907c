"""The localisation radii that an ensemble's own correlations suggest, after Menetrier et al. (2015).

A taper t turns a sample correlation c into t c. If the true correlation is rho, the expected squared error
of that is t^2 c^2 - 2 t rho^2 + rho^2. Gaussian sampling theory estimates rho^2 from c^2, so the radii that
minimise the error can be found from the ensemble alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xdarn.core.points import Points
from xdarn.core.taper import gaspari_cohn

# Distances are gathered in bins that each span a factor of 2^(1/4). Radii are tried 2^(1/2) apart.
_BINS_PER_OCTAVE = 4
_RADII_PER_OCTAVE = 2
# The widest radius that is tried is this many octaves above the greatest distance, and so is no taper at all.
_OCTAVES_BEYOND = 3


class Sample(NamedTuple):
    """Ensemble anomalies, (value, member), and where those values lie."""

    anomalies: np.ndarray
    points: Points

    def take(self, index: np.ndarray) -> Sample:
        return Sample(self.anomalies[index], self.points.take(index))


def suggested_radii(observed: Sample, state: Sample) -> tuple[float, float]:
    """Return the horizontal and vertical radius that best clean the correlations between the two samples.

    Two members, or members without spread, tell nothing. The spacing of the points then serves.
    """
    members = observed.anomalies.shape[1]
    horizontal = _horizontal_distances(observed.points, state.points)
    if observed.points.level is None:
        vertical = np.zeros(horizontal.shape)
    else:
        vertical = np.abs(observed.points.level[:, None] - state.points.level)

    a = _normalised(observed.anomalies)
    b = _normalised(state.anomalies)
    counted = np.isfinite(horizontal) & np.outer(a.any(axis=1), b.any(axis=1))
    if members < 3 or not counted.any():
        return _twice_the_spacing(horizontal), _twice_the_spacing(vertical)

    sample_squared = np.square(a @ b.T)[counted]
    true_squared = ((members - 1) * sample_squared - 1) * (members - 1) / ((members + 1) * (members - 2))

    # Sum both over a table of (horizontal bin, vertical bin), and try every pair of radii on the table.
    across = _Bins.of(horizontal[counted])
    up = _Bins.of(np.nan_to_num(vertical[counted]))
    shape = (across.tapers.shape[1], up.tapers.shape[1])
    cell = across.bin * shape[1] + up.bin
    sample_sums = np.bincount(cell, sample_squared, shape[0] * shape[1]).reshape(shape)
    true_sums = np.bincount(cell, true_squared, shape[0] * shape[1]).reshape(shape)
    error = across.tapers**2 @ sample_sums @ up.tapers.T**2 - 2 * across.tapers @ true_sums @ up.tapers.T

    # Of radii that are equally good because they reach nothing, take the widest.
    best = np.flatnonzero(error.ravel() <= error.min())[-1]
    i, j = np.unravel_index(best, error.shape)
    return float(across.radii[i]), float(up.radii[j])


class _Bins(NamedTuple):
    """Distances in logarithmic bins, and the radii to try on them. Bin 0 holds the distances of zero."""

    bin: np.ndarray  # of each distance
    radii: np.ndarray
    tapers: np.ndarray  # (radius, bin)

    @classmethod
    def of(cls, distance: np.ndarray) -> _Bins:
        is_apart = distance > 1e-6 * distance.max(initial=0.0)
        steps = np.rint(_BINS_PER_OCTAVE * np.log2(distance[is_apart])).astype(np.intp)
        lowest, highest = (steps.min(), steps.max()) if len(steps) else (0, 0)
        bins = np.zeros(len(distance), dtype=np.intp)
        bins[is_apart] = steps - lowest + 1
        centres = np.append(0.0, 2 ** (np.arange(lowest, highest + 1) / _BINS_PER_OCTAVE))

        bins_per_radius = _BINS_PER_OCTAVE // _RADII_PER_OCTAVE
        first = lowest // bins_per_radius + 1
        last = highest // bins_per_radius + _OCTAVES_BEYOND * _RADII_PER_OCTAVE
        radii = 2 ** (np.arange(first, last + 1) / _RADII_PER_OCTAVE)
        return cls(bins, radii, gaspari_cohn(centres, radii[:, None]))


def _normalised(anomalies: np.ndarray) -> np.ndarray:
    return anomalies / np.maximum(np.linalg.norm(anomalies, axis=1, keepdims=True), 1e-300)


def _twice_the_spacing(distance: np.ndarray) -> float:
    """Return twice the usual distance from a state value to the nearest observation that lies elsewhere."""
    is_apart = distance > 1e-6 * np.nanmax(distance, initial=0.0)
    nearest = distance.min(axis=0, where=is_apart, initial=np.inf)[is_apart.any(axis=0)]
    return float(2 * np.median(nearest)) if len(nearest) else 1.0


def _horizontal_distances(a: Points, b: Points) -> np.ndarray:
    """Return the distance between each of `a` and each of `b`: round periodic axes, or along the sphere."""
    squared = np.zeros((len(a), len(b)))
    for axis, period in enumerate(a.period):
        difference = a.xyz[:, axis, None] - b.xyz[:, axis]
        if period:
            difference -= period * np.rint(difference / period)
        squared += np.square(difference)
    chord = np.sqrt(squared)
    if not a.sphere:
        return chord
    return 2 * a.sphere * np.arcsin(np.minimum(chord / (2 * a.sphere), 1.0))
