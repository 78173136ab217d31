"""Designs that are never written out: factors stay codes, and sums over rows are counts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .block import Array


class Matrix(ABC):
    """Stands in for an array of rows in `coefs @ m.T`, `m @ coefs`, `weights @ m` and `m[rows]`."""

    # So that NumPy leaves `array @ matrix` to the matrix.
    __array_ufunc__ = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def indexes(self, coefs: Array) -> Array:
        """From (count, columns) to (count, rows)."""

    @abstractmethod
    def totals(self, weights: Array) -> Array:
        """From (count, rows) to (count, columns)."""

    @abstractmethod
    def take(self, rows: Array, axis: int = 0) -> "Matrix": ...

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Array) -> "Matrix":
        return self.take(np.flatnonzero(rows) if rows.dtype == bool else rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.by_code(np.arange(len(self)), len(self), np.ones(len(self)))

    @abstractmethod
    def by_code(self, codes: Array, count: int, weight: Array) -> Array:
        """The weighted sum of the rows that have each code."""

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __matmul__(self, coefs: Array) -> Array:
        return (coefs.T @ self.T).T

    def __rmatmul__(self, weights: Array) -> Array:
        return self.totals(weights[None])[0] if weights.ndim == 1 else self.totals(weights)


Design: TypeAlias = Array | Matrix


@dataclass
class _Transposed:
    matrix: Matrix
    __array_ufunc__ = None

    def __rmatmul__(self, coefs: Array) -> Array:
        return (
            self.matrix.indexes(coefs[None])[0] if coefs.ndim == 1 else self.matrix.indexes(coefs)
        )


def sum_by_code(codes: Array, values: Design, count: int, weight: Any = 1.0) -> Array:
    """The weighted sum of the rows that have each code from 0 to `count`."""
    if isinstance(values, Matrix):
        return values.by_code(codes, count, np.broadcast_to(weight, len(codes)))
    sums = np.empty((values.shape[1], count))
    for column, out in zip(values.T, sums, strict=True):
        out[:] = np.bincount(codes, weight * column, count)
    return sums.T


def cross_counts(first: Array, second: Array, shape: tuple[int, int], weight: Array) -> Any:
    """The total weight of each pair of codes, in a sparse table if most pairs cannot occur."""
    if shape[0] * shape[1] <= 4 * len(first) + 10_000:
        return np.bincount(first * shape[1] + second, weight, shape[0] * shape[1]).reshape(shape)
    return sparse.coo_array((weight, (first, second)), shape=shape)


def written_out(table: Any) -> Array:
    return table.toarray() if sparse.issparse(table) else np.asarray(table)


def _dense_indexes(coefs: Array, dense: Array) -> Array:
    # BLAS is slow on a single column, and copies all rows before it multiplies two matrices.
    if dense.shape[1] == 1:
        return coefs * dense.T
    return (coefs[:, None] @ dense.T)[:, 0] if len(coefs) <= 3 else coefs @ dense.T


def _taken(values: Design, rows: Array) -> Any:
    return values.take(rows) if isinstance(values, Matrix) else values.T.take(rows, axis=1).T


class Piece(NamedTuple):
    """Row i adds `values[i]`, or one, times row `codes[i]` of `table`, which may be sparse."""

    codes: Array
    values: Array | None
    table: Any

    @property
    def cells(self) -> int:
        return self.table.shape[0]

    def times(self, weight: Array) -> Array:
        return weight if self.values is None else weight * self.values


@dataclass
class Coded(Matrix):
    """(`dense`, in the places `columns`, plus the `pieces`) @ `transform`, which None leaves
    out."""

    dense: Array
    columns: Array
    pieces: list[Piece]
    width: int
    transform: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.width if self.transform is None else self.transform.shape[1]

    @property
    def is_one_code(self) -> bool:
        """Whether rows with the same code are the same, as just the constant is written out."""
        return len(self.columns) == len(self.pieces) == 1 and self.pieces[0].values is None

    def stored(self, coefs: Array) -> Array:
        """The same coefficients, on the columns before the transform."""
        return coefs if self.transform is None else coefs @ self.transform.T

    def transformed(self, sums: Array) -> Array:
        return sums if self.transform is None else sums @ self.transform

    def indexes(self, coefs: Array) -> Array:
        coefs = self.stored(coefs)
        found = _dense_indexes(coefs[:, self.columns], self.dense)
        for codes, values, table in self.pieces:
            part = np.ascontiguousarray((table @ coefs.T).T).take(codes, axis=1)
            found += part if values is None else part * values
        return found

    def totals(self, weights: Array) -> Array:
        found = np.zeros((len(weights), self.width))
        found[:, self.columns] = weights @ self.dense
        for piece in self.pieces:
            found += (
                np.array([np.bincount(piece.codes, piece.times(w), piece.cells) for w in weights])
                @ piece.table
            )
        return self.transformed(found)

    def by_code(self, codes: Array, count: int, weight: Array) -> Array:
        found = np.zeros((count, self.width))
        found[:, self.columns] = sum_by_code(codes, self.dense, count, weight)
        for piece in self.pieces:
            found += written_out(
                cross_counts(codes, piece.codes, (count, piece.cells), piece.times(weight))
                @ piece.table
            )
        return self.transformed(found)

    def take(self, rows: Array, axis: int = 0) -> "Coded":
        pieces = [
            Piece(codes[rows], None if values is None else values[rows], table)
            for codes, values, table in self.pieces
        ]
        return replace(self, dense=_taken(self.dense, rows), pieces=pieces)


@dataclass
class Absorbed(Matrix):
    """`inner`, then a scaled dummy for each level of one large factor but its reference, which has
    the last code. The dummies' own cross-product is diagonal, so solvers can eliminate them."""

    inner: Design
    codes: Array
    scales: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.inner.shape[1] + len(self.scales)

    def indexes(self, coefs: Array) -> Array:
        split = self.inner.shape[1]
        levels = np.pad(coefs[:, split:] * self.scales, [(0, 0), (0, 1)])
        return coefs[:, :split] @ self.inner.T + levels.take(self.codes, axis=1)

    def totals(self, weights: Array) -> Array:
        return np.hstack([weights @ self.inner, self.by_level(1.0, weights.T).T])

    def by_level(self, weight: Any, values: Design) -> Array:
        """The dummies' weighted cross-product with other columns."""
        return (
            sum_by_code(self.codes, values, len(self.scales) + 1, weight)[:-1]
            * self.scales[:, None]
        )

    def by_code(self, codes: Array, count: int, weight: Array) -> Array:
        return np.hstack(
            [
                sum_by_code(codes, self.inner, count, weight),
                self.levels_by_code(codes, count, weight).toarray(),
            ]
        )

    def levels_by_code(self, codes: Array, count: int, weight: Array) -> sparse.csr_array:
        values = weight * np.append(self.scales, 0)[self.codes]
        return sparse.csr_array((values, (codes, self.codes)), shape=(count, len(self.scales) + 1))[
            :, :-1
        ]

    def take(self, rows: Array, axis: int = 0) -> "Absorbed":
        return Absorbed(_taken(self.inner, rows), self.codes[rows], self.scales)


@dataclass
class Repeated(Matrix):
    """The same row, `count` times."""

    row: Array
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.row)

    def indexes(self, coefs: Array) -> Array:
        return np.repeat((coefs @ self.row)[:, None], self.count, axis=1)

    def totals(self, weights: Array) -> Array:
        return np.outer(weights.sum(axis=1), self.row)

    def by_code(self, codes: Array, count: int, weight: Array) -> Array:
        return np.outer(np.bincount(codes, weight, count), self.row)

    def take(self, rows: Array, axis: int = 0) -> "Repeated":
        return Repeated(self.row, len(rows))
