"""Finding the analyses whose residual norm lies outside the bounds of residual nudging."""

from __future__ import annotations

import numpy as np
import xarray as xr

# The relative tolerance of a bound. A norm that lies on its bound may pass it by round-off.
BOUND_TOLERANCE = 1e-9


def broken_bounds(diagnostics: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each analysis, whether its residual norm is above the upper bound, and below the lower."""
    norm = diagnostics["residual_norm_analysis"]
    above = norm > diagnostics.get("residual_bound_upper", np.inf) * (1 + BOUND_TOLERANCE)
    below = norm < diagnostics.get("residual_bound_lower", 0.0) * (1 - BOUND_TOLERANCE)
    return above.values.ravel(), below.values.ravel()
