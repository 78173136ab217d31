"""Inverses that say when a matrix is singular, and in which directions."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..blocks.block import Array


class Bread(NamedTuple):
    """`matrix` maps moments to parameters; `units` makes parameters comparable."""

    matrix: Array
    units: Array
    singular: Array | None

    @classmethod
    def of(cls, jacobian: Array, metric: Array | None, well_scaled: bool) -> "Bread":
        """J⁻¹, or (J′WJ)⁻¹J′W for W = metric′metric when there are more moments."""
        units = np.ones(jacobian.shape[1])
        if not len(units):
            return cls(jacobian, units, None)
        if metric is None and well_scaled:
            # The usual case, at a fraction of the cost of the decomposition below.
            *_, inverse, failed = lapack.dgesv(jacobian, np.eye(len(units)))
            if not failed and np.vdot(inverse, inverse) * np.vdot(jacobian, jacobian) < 1e20:
                return cls(inverse, units, None)
        if metric is None and not well_scaled:
            heights = np.ones(len(jacobian))
            for _ in range(8):
                heights /= np.sqrt(_largest(heights[:, None] * jacobian / units, axis=1))
                units *= np.sqrt(_largest(heights[:, None] * jacobian / units, axis=0))
            metric = np.diag(heights)
        scaled = jacobian if metric is None else metric @ jacobian
        if not well_scaled:
            units = _largest(scaled, axis=0)
        left, values, right = np.linalg.svd(scaled / units, full_matrices=False)
        live = values > (1e-12 if well_scaled else 1e-11) * values[0]
        matrix = (right[live].T / values[live]) @ left.T[live] / units[:, None]
        singular = None if live[-1] else right[-1]
        return cls(matrix if metric is None else matrix @ metric, units, singular)


def _largest(matrix: Array, axis: int) -> Array:
    largest = np.abs(matrix).max(axis=axis)
    return np.where(largest > 0, largest, 1.0)


def inverse_root(covariance: Array) -> Array | None:
    """A matrix R with R′R = covariance⁻¹, whatever the scales; None if it is singular."""
    variances = covariance.diagonal()
    if not (variances > 0).all():
        return None
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt(values)).T / scale if values[0] > 1e-13 * values[-1] else None
