"""Each arm's weighted Kolmogorov–Smirnov distance from the target, on one term."""

import numpy as np

from ..blocks.block import Array


def largest_gaps(values: Array, weights: Array, spread: float) -> Array:
    """The first row of `weights` is the target's, and each other is compared with it.

    Rows where the term is NaN are left out.
    """
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    cumulated = weights[:, order].cumsum(axis=1)
    # Values come back from their basis with rounding, which must not break ties.
    shares = (
        cumulated[:, np.flatnonzero(np.diff(values[order]) > 1e-9 * spread)] / cumulated[:, -1:]
    )
    return np.abs(shares[1:] - shares[0]).max(axis=1, initial=0)
