"""Reading which state values are masked (NaN, as on land), and taking them out of an interpolation.

For a plain interpolation the analysis does this itself. An observation operator that goes on to combine
interpolated values, such as one that rotates winds, must do it beforehand.

A value's "flat position" is its index in one member's state, with all variables flattened and joined.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xdarn.flags import Status
from xdarn.grids.geometry import Geometry
from xdarn.grids.interpolation import NEGLIGIBLE_WEIGHT, without_dry_columns


def find_masked(geometry: Geometry, index: np.ndarray) -> np.ndarray:
    """Return which of the values at these flat positions are missing from any member.

    A member that lacks every one of them is not counted.
    """
    distinct, place_in_distinct = np.unique(index, return_inverse=True)

    parts = []
    for name, span in geometry.spans.items():
        in_variable = distinct[(distinct >= span.start) & (distinct < span.stop)]
        if len(in_variable):
            values = geometry.fields[name].isel(geometry.indexer(name, in_variable))
            sizes = {"member": values.sizes.get("member", 1), "node": len(in_variable)}
            parts.append(np.isfinite(values.set_dims(sizes).values))
    present = np.hstack(parts) if parts else np.ones((1, 0), bool)  # (member, distinct position)

    counted_members = present.any(axis=1)
    usable = np.asarray(present[counted_members].all(axis=0) & present.any(axis=0))
    return ~usable[place_in_distinct]


def without_masked_corners(
    geometry: Geometry, weights: sparse.csr_array, status: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return interpolation weights without the masked values, and the status of each row.

    A row's remaining weights are scaled up to its former sum. A row with next to none left is `MASKED`.
    """
    index, compact_indices = np.unique(weights.indices, return_inverse=True)
    is_masked = find_masked(geometry, index)
    if not is_masked.any():
        return weights, status.copy()

    # Work on a matrix that has columns only for the state values that are used.
    shape = (len(status), len(index))
    compact = sparse.csr_array((weights.data, compact_indices, weights.indptr), shape=shape)
    kept = without_dry_columns(compact, np.flatnonzero(~is_masked), geometry.column_of(index))
    kept = kept.multiply(~is_masked).tocsr()

    sum_before = compact.sum(axis=1)
    sum_after = kept.sum(axis=1)
    lost = np.abs(sum_after) < NEGLIGIBLE_WEIGHT * np.abs(sum_before)
    scale = np.divide(sum_before, sum_after, out=np.where(lost, 0.0, 1.0), where=~lost & (sum_after != 0))

    data = kept.data * np.repeat(scale, np.diff(kept.indptr))
    result = sparse.csr_array((data, index[kept.indices], kept.indptr), shape=weights.shape)
    result.eliminate_zeros()
    return result, np.where(lost, Status.MASKED, status).astype(np.int8)
