"""Cholesky factors and their inverses.

SciPy's are the quicker for small matrices. For large ones it would start threads of its own, which
then compete with NumPy's.
"""

import numpy as np
from scipy.linalg import lapack

from .block import Array

MOST_FOR_SCIPY = 64


def upper_root(matrix: Array) -> Array | None:
    """None if it is not positive definite."""
    if len(matrix) <= MOST_FOR_SCIPY:
        root, failed = lapack.dpotrf(matrix)
        return None if failed else root
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None


def inverse_of_upper(root: Array) -> Array:
    if len(root) <= MOST_FOR_SCIPY:
        return lapack.dtrtri(root)[0]
    half = len(root) // 2
    first, second = inverse_of_upper(root[:half, :half]), inverse_of_upper(root[half:, half:])
    corner = -first @ root[:half, half:] @ second
    return np.block([[first, corner], [np.zeros(corner.T.shape), second]])
