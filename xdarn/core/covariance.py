"""Products with a localised covariance that is never formed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xdarn.core.neighbours import Neighbours


def observed_covariance(
    neighbours: Neighbours, S: np.ndarray, H: sparse.csr_array
) -> np.ndarray | sparse.csr_array:
    """H (taper o S S^T) H^T."""
    C = neighbours._taper.tocoo(copy=True)
    C.data *= np.einsum("ij,ij->i", S[C.row], S[C.col])
    A = sparse.csr_array(H @ C.tocsr() @ H.T)
    return A.toarray() if A.shape[0] <= 200 else A


def covariance_product(neighbours: Neighbours, L: np.ndarray, F: np.ndarray) -> np.ndarray:
    """sum_q L[q, z, i] sum_j taper_ij F[j, q]."""
    return np.einsum("qzi,iq->zi", L, neighbours.sum(F))
