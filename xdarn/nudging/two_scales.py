"""Correcting the mean in two scales, where the safeguard's radius holds too many observations for one solve.

Under a radius as wide as the domain, every observation is correlated with every other. A solve over them then
costs their number squared for each iteration, and takes more iterations the more there are. Nor can so smooth
a taper fit them, since it adds little to the rank of C.

So the correction is made in two passes, as in successive covariance localisation:

1. The *coarse* pass keeps the radius, and assimilates a sample of the observations with gamma = 1. It
   corrects the large scales, also far from any observation.
2. The *fine* pass assimilates what is left of all the innovations, under a narrower radius. It takes only the
   *share* of C that the coarse pass left unexplained, since with all of C it would fit the noise. It alone
   searches for gamma, and so meets the bounds.

In each pass a bounded number of observations is within reach of any other, so the work is linear in them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xdarn.analysis.departures import Departures
from xdarn.analysis.hybrid import HybridCovariance, HybridIncrement
from xdarn.analysis.method import CovarianceWeights
from xdarn.core.points import Points
from xdarn.core.preconditioner import compact_order, places_in_radii
from xdarn.grids.localisation import Localisation
from xdarn.nudging.regions import MOST_DENSE_ROWS, solve_with_gammas
from xdarn.operators.network import BoundNetwork
from xdarn.state.support import spread_indices

# One pass serves while the radius holds, on average, no more than this many of the positions that H reads.
_MOST_POSITIONS_IN_REACH = 400
# Otherwise the fine pass has this many of them in reach, and the coarse pass this many observations.
_FINE_POSITIONS_IN_REACH = 200
_COARSE_ROWS_IN_REACH = 400
# Neighbours are counted around this many points.
_COUNTED_POINTS = 256


class CoarsePass(NamedTuple):
    """The correction of the large scales."""

    increment: HybridIncrement
    remaining: np.ndarray  # the whitened innovation of every used observation, less what the increment fits
    share: float  # of the background's variance that is still in it


def fine_radius(network: BoundNetwork, localisation: Localisation) -> float | None:
    """Return the fine pass's radius, in the units of the points, or None if one pass serves.

    `localisation` has the values that H reads, with the safeguard's radius.
    """
    # Few observations are solved for directly. A correlated R that is not local is itself a matrix over
    # pairs.
    if len(network.used) <= MOST_DENSE_ROWS or not network.whitens_locally:
        return None

    # The levels and variables of one position count once, since no horizontal radius could part them.
    positions = np.unique(_horizontal_places(localisation.sources), axis=0)
    radius = float(np.max(localisation.radius))
    if _mean_in_reach(positions, np.array([radius]))[0] <= _MOST_POSITIONS_IN_REACH:
        return None

    # Try radii a factor of 2^(1/8) apart, from a millionth of the domain or of the radius up.
    widest = min(radius, float(np.linalg.norm(np.ptp(positions, axis=0))))
    candidates = widest * np.exp2(np.arange(-160, 1) / 8)
    narrow_enough = int(np.sum(_mean_in_reach(positions, candidates) <= _FINE_POSITIONS_IN_REACH))
    return float(candidates[max(narrow_enough - 1, 0)])


def coarse_pass(
    departures: Departures, weights: CovarianceWeights, localisation: Localisation, rows: np.ndarray
) -> CoarsePass:
    """Assimilate an even sample of these `rows` of the used observations, under the whole radius."""
    network = departures.observed.network
    d = departures.innovation
    places = _horizontal_places(network.points.take(rows))
    in_reach = _mean_in_reach(places, np.array([np.max(localisation.radius)]))[0]
    sample_size = int(np.ceil(len(rows) * _COARSE_ROWS_IN_REACH / in_reach))

    # Neighbours are next to each other in this order, so evenly spaced rows of it cover the whole network.
    in_order = rows[compact_order(places, ties=d[rows])]
    sample = in_order[spread_indices(len(rows), sample_size)]

    covariance = HybridCovariance(departures, weights, localisation, sample)
    z = solve_with_gammas(covariance.matrix, np.ones(len(sample)), d[sample], start=np.zeros(len(sample)))
    increment = covariance.increment(z)

    at_stencil = increment(departures.columns, departures.stencil)[0]
    at_stencil = np.where(network.support.frozen, 0.0, at_stencil)  # these values are not updated
    remaining = d - network.whitened_operator @ at_stencil

    # What remains is noise and background error. The noise has a variance of 1, unless the sample was fitted
    # more closely than that, as when errors are overstated. The difference is known only to its standard
    # error.
    noise = min(np.mean(remaining[sample] ** 2), 1.0)
    background_error = max(np.mean(remaining[rows] ** 2) - noise, np.sqrt(2 / len(sample)))
    share = background_error / max(covariance.diagonal().mean(), background_error)
    return CoarsePass(increment=increment, remaining=remaining, share=float(share))


def gamma_of_whole_covariance(gamma: np.ndarray, share: float) -> np.ndarray:
    """Return the gammas to report for a fine pass that took this `share` of C.

    They are below 1 only where it had to trust the observations more than the whole of C would with R.
    """
    return np.where(gamma < 1, np.minimum(gamma / share, 1.0), gamma)


def _horizontal_places(points: Points) -> np.ndarray:
    """Return coordinates between which Euclidean distance is about the horizontal distance of the points."""
    return places_in_radii(points, radius=1.0, vertical_radius=None)


def _mean_in_reach(places: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return, for each of the ascending `radii`, how many of the places lie that near to one, on average."""
    in_order = places[np.lexsort(places.T)]  # so that the order of the input has no say
    centres = in_order[spread_indices(len(places), _COUNTED_POINTS)]
    return cKDTree(centres).count_neighbors(cKDTree(places), radii) / len(centres)
