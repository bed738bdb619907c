"""Which analyses broke a residual bound, by their measured norms."""

from __future__ import annotations

import numpy as np
import xarray as xr

# A norm that lies on its bound may pass it by round-off.
ROUND_OFF = 1e-9


def broken_bounds(diagnostics: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """For each analysis, whether its residual is above the upper bound and whether it is below the lower."""
    norm = diagnostics["residual_norm_analysis"]
    above = norm > diagnostics.get("residual_bound_upper", np.inf) * (1 + ROUND_OFF)
    below = norm < diagnostics.get("residual_bound_lower", 0.0) * (1 - ROUND_OFF)
    return above.values.ravel(), below.values.ravel()
