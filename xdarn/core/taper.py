"""The function that fades an observation's influence with distance."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def gaspari_cohn(distance: ArrayLike, radius: ArrayLike) -> np.ndarray:
    """Gaspari and Cohn's (1999) fifth-order taper: 1 at distance 0, and 0 from `radius` on."""
    z = np.minimum(2.0 * np.abs(np.asarray(distance, dtype=float)) / np.asarray(radius, dtype=float), 2.0)
    inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = (2.0 - z) ** 4 * (z * z + 2.0 * z - 0.5) / (12.0 * np.maximum(z, 1.0))
    return np.where(z <= 1.0, inner, outer)
