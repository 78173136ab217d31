"""The products that the engine asks of a design, and all that it may ask.

Besides these functions, they are `coefs @ design.T` and `weights @ design`.
"""

import numpy as np

from .block import Array


def gram(left: Array, weight: Array, right: Array) -> Array:
    """The weighted cross-product left′ diag(weight) right."""
    if left is right and left.shape[1] > 16 and weight.min() * weight.max() >= 0:
        # With weights of one sign, BLAS needs to compute only one triangle.
        rooted = left.T * np.sqrt(np.abs(weight))
        return (rooted @ rooted.T) * np.sign(weight.sum())
    if left.shape[1] <= right.shape[1]:
        return (left.T * weight) @ right
    return left.T @ (right.T * weight).T


def row_forms(left: Array, middle: Array, right: Array) -> Array:
    """The diagonal of left·middle·right′."""
    return np.einsum("ji,ji->i", left.T, middle @ right.T)


def sum_by_code(codes: Array, values: Array, count: int, weight: Array | float = 1.0) -> Array:
    """The weighted sum of the rows that have each code from 0 to `count`."""
    return np.array([np.bincount(codes, weight * column, count) for column in values.T]).T
