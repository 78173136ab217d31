"""Intervals that cover several estimates at once (the sup-t band)."""

from typing import Any

import numpy as np
from scipy import stats

from ..blocks.block import Array

# These leave about 0.005 of noise in the critical value, the same on every call.
DRAWS, BATCHES = 2**14, 8


def simultaneous_reach(covariance: Array, df: Any, alpha: float) -> Array:
    """Half-widths. All get the same pointwise level, which `df` then turns into Student's t."""
    errors = np.sqrt(covariance.diagonal())
    live = errors > 1e-12 * errors.max(initial=0)
    tail = alpha / 2
    if live.sum() > 1:
        values, vectors = np.linalg.eigh(
            covariance[np.ix_(live, live)] / np.outer(errors[live], errors[live])
        )
        root, random = (
            (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10],
            np.random.default_rng(0),
        )
        largest = [
            np.abs(root @ random.normal(size=(root.shape[1], DRAWS))).max(axis=0)
            for _ in range(BATCHES)
        ]
        # Between Šidák's band, which always covers, and the pointwise one.
        sidak = (1 - (1 - alpha) ** (1 / live.sum())) / 2
        tail = np.clip(stats.norm.sf(np.quantile(largest, 1 - alpha)), sidak, tail)
    return errors * (stats.norm if df is None else stats.t(df)).isf(tail)
