"""A singular value decomposition that does not fail on matrices of low rank."""

import numpy as np
from scipy import linalg


def thin_svd(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin U, s and V^T of a matrix, or of each in a stack.

    NumPy's divide-and-conquer method now and then fails to converge when many singular values are near zero,
    as they are if members repeat. LAPACK's slower QR iteration is used then.
    """
    try:
        return np.linalg.svd(matrices, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrices).all():
            raise

    *stack, rows, columns = matrices.shape
    rank = min(rows, columns)
    U = np.empty((*stack, rows, rank))
    s = np.empty((*stack, rank))
    Vt = np.empty((*stack, rank, columns))
    for index in np.ndindex(*stack):
        U[index], s[index], Vt[index] = linalg.svd(
            matrices[index], full_matrices=False, lapack_driver="gesvd"
        )
    return U, s, Vt
