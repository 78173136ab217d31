"""A stage's negated Hessian: its inverse, and the directions in which it is flat."""

from typing import Any

import numpy as np
from scipy import sparse

from ..blocks.block import Array
from ..blocks.bordered import Bordered
from ..blocks.triangles import inverse_of_upper, upper_root


class Curvature:
    """The `flat` directions change no weight: they belong to terms that are constant in an arm, or
    to rows at their limit. `inverse` leaves them out. `ascent` is the same but always points
    uphill, for the Cauchy likelihood is convex in places.

    A direction is flat if its curvature is below `least`, relative to the largest or to `scale`.
    """

    __slots__ = ("ascent", "flat", "inverse")
    ascent: Any
    flat: Any
    inverse: Any

    def __init__(self, matrix: Array, least: float, scale: float = 0.0) -> None:
        if (root := upper_root(matrix)) is not None:
            half = inverse_of_upper(root)
            self.inverse = self.ascent = half @ half.T
            self.flat = half[:, :0]
            if self.inverse.diagonal().max() * max(matrix.diagonal().max(), scale) * least < 1e-3:
                return
        values, vectors = np.linalg.eigh(matrix)
        live = np.abs(values) > least * max(np.abs(values).max(), scale)
        self.inverse = (vectors[:, live] / values[live]) @ vectors[:, live].T
        self.ascent = (vectors[:, live] / np.abs(values[live])) @ vectors[:, live].T
        self.flat = vectors[:, ~live]

    def along_flat(self, vector: Array) -> Array:
        return self.flat @ (self.flat.T @ vector)


class Restricted(Curvature):
    """For coefficients that may move only within the orthonormal `span`."""

    def __init__(self, inner: Curvature, span: Array) -> None:
        self.inverse, self.ascent = span @ inner.inverse @ span.T, span @ inner.ascent @ span.T
        self.flat = span @ inner.flat


class Eliminated(Curvature):
    """For a sparse matrix whose coefficients `levels`, a row for each index, belong to the dummies
    of a large factor. No two levels share a row, so they are eliminated level by level."""

    def __init__(self, matrix: Any, least: float, levels: Array) -> None:
        size, width = matrix.shape[0], len(levels)
        inner = np.delete(np.arange(size), levels.ravel())
        border, scale = matrix[inner].toarray().T, np.abs(matrix.diagonal()[inner]).max()
        offsets = levels[:, 0]
        own = np.array(
            [
                [matrix.diagonal(b - a)[np.minimum(rows, rows + b - a)] for b in offsets]
                for a, rows in zip(offsets, levels, strict=True)
            ]
        )
        values, vectors = np.linalg.eigh(own.T) if width > 1 else (own[0].T, np.ones_like(own.T))
        live = np.abs(values) > least * scale

        def among_levels(scales: Array) -> sparse.csr_array:
            blocks = (vectors * scales[:, None]) @ vectors.transpose(0, 2, 1)
            rows, columns = np.broadcast_arrays(levels.T[:, :, None], levels.T[:, None])
            return sparse.csr_array(
                (blocks.ravel(), (rows.ravel(), columns.ravel())), shape=matrix.shape
            )

        inverses = live / np.where(live, values, 1)
        core = among_levels(inverses)
        # Each inner coefficient, with the change in the levels that it brings.
        free = -(core @ border)
        free[inner, np.arange(len(inner))] = 1
        rest = Curvature(border.T @ free, least, scale)
        self.inverse = self.ascent = Bordered(core, free @ rest.inverse, free)
        if (inverses < 0).any() or rest.ascent is not rest.inverse:
            self.ascent = Bordered(among_levels(np.abs(inverses)), free @ rest.ascent, free)
        level, which = np.nonzero(~live)
        where = levels.T[level].ravel(), np.repeat(np.arange(len(level)), width)
        lone = sparse.csc_array((vectors[level, :, which].ravel(), where), shape=(size, len(level)))
        self.flat = sparse.hstack(
            [lone, sparse.csc_array(np.linalg.qr(free @ rest.flat)[0])], format="csc"
        )
