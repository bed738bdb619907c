"""The localisation function, which fades an observation's influence with distance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def gaspari_cohn(distance: ArrayLike, radius: ArrayLike) -> np.ndarray:
    """Return the fifth-order taper of Gaspari and Cohn (1999): 1 at distance 0, and 0 from `radius` on.

    >>> gaspari_cohn([0, 5, 10], radius=10).round(4).tolist()
    [1.0, 0.2083, 0.0]
    """
    # z is the distance in half radii. The function has one piece below z = 1, and another from there to 2.
    z = np.minimum(2.0 * np.abs(np.asarray(distance, dtype=float)) / np.asarray(radius, dtype=float), 2.0)
    inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
    edge = (2.0 - z) * (2.0 - z)  # factored out, so that the taper is never negative
    outer = edge * edge * (z * (z + 2.0) - 0.5) / (12.0 * np.maximum(z, 1.0))
    return np.where(z < 1.0, inner, outer)
