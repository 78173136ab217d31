"""Matrices among the coefficients of a large factor, which are too large to write out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .block import Array


@dataclass
class Bordered:
    """`core` + `left` @ `right`′: sparse, but for a part of low rank."""

    core: Any
    left: Array
    right: Array
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Any, rows: Array, columns: Array) -> "Bordered":
        """From a sparse matrix that is full only in these rows and columns."""
        height, width = matrix.shape
        on_rows, on_columns = _picks(height, rows), _picks(width, columns)
        spared = [sparse.diags_array(1 - each.sum(axis=1)) for each in (on_rows, on_columns)]
        left = np.hstack([on_rows, spared[0] @ (matrix @ on_columns)])
        core = sparse.csr_array(spared[0] @ matrix @ spared[1])
        core.eliminate_zeros()
        return cls(core, left, np.hstack([matrix.T @ on_rows, on_columns]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.core.shape

    @property
    def T(self) -> "Bordered":
        return Bordered(self.core.T.tocsr(), self.right, self.left)

    def __getitem__(self, spans: tuple[slice, slice]) -> "Bordered":
        return Bordered(self.core[spans], self.left[spans[0]], self.right[spans[1]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.core.toarray() + self.left @ self.right.T

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Bordered):
            return self.core @ other + self.left @ (self.right.T @ other)
        left = np.hstack([self @ other.left, self.left])
        return Bordered(
            self.core @ other.core, left, np.hstack([other.right, other.core.T @ self.right])
        )

    def __rmatmul__(self, other: Array) -> Array:
        return other @ self.core + (other @ self.left) @ self.right.T

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Bordered):
            return np.asarray(self) + other
        if np.array_equal(self.right, other.right):
            return Bordered(self.core + other.core, self.left + other.left, self.right)
        return Bordered(
            self.core + other.core,
            np.hstack([self.left, other.left]),
            np.hstack([self.right, other.right]),
        )

    __radd__ = __add__


def _picks(size: int, places: Array) -> Array:
    picks = np.zeros((size, len(places)))
    picks[places, np.arange(len(places))] = 1
    return picks
