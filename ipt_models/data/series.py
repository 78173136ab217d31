"""Power series in several variables."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb, prod
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polyvander

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..errors import DataError
from .design import Design
from .evaluation import MOST_TERMS


@dataclass
class PowerSeries:
    """Expands the columns that are not dummies, each first scaled to [−1, 1]."""

    linear: list[str]
    variables: list[int]
    middle: Array
    half_width: Array

    @classmethod
    def of(cls, rows: Rows, key: str, design: Design) -> "PowerSeries":
        def look(block: Block) -> tuple[Range, list[Array]]:
            values = block[key]
            extent = Range.of(values)
            inside = (values > extent.low) & (values < extent.high)
            third = values[inside.argmax(axis=0), np.arange(values.shape[1])]
            return extent, [extent.low, extent.high, third]

        extent, seen = rows.total(look)
        varied = ((seen > extent.low) & (seen < extent.high)).any(axis=0)
        for name, (start, stop) in design.coding.spans.items():
            if name in design.levels:
                varied[start:stop] = False
        middle, half_width = (extent.high + extent.low) / 2, (extent.high - extent.low) / 2
        return cls(
            design.names, np.flatnonzero(varied).tolist(), middle[varied], half_width[varied]
        )

    def size(self, degree: int) -> int:
        """The number of polynomial terms, with the constant."""
        return comb(len(self.variables) + degree, degree)

    @property
    def dummies(self) -> list[int]:
        """The columns that are left alone, the constant first."""
        return [column for column in range(len(self.linear)) if column not in self.variables]

    def names(self, degree: int) -> list[str]:
        if self.size(degree) > MOST_TERMS:
            raise DataError(
                f"degree={degree} in {len(self.variables)} variables gives {self.size(degree):,} "
                f"balance terms; at most {MOST_TERMS:,} are supported."
            )
        higher = [
            ":".join(f"P{power}({self.linear[self.variables[v]]})" for v, power in powers.items())
            for powers in self._powers(2, degree)
        ]
        return [self.linear[column] for column in self._unchanged(degree)] + higher

    def expand(self, values: Array, degree: int) -> Array:
        """The user's columns, then products of Legendre polynomials, which are near orthogonal."""
        higher = self._products(legvander(self._scaled(values), degree).T, 2, degree)
        return np.array([*values.T[self._unchanged(degree)], *higher]).T

    def monomials(self, values: Array, degree: int) -> Array:
        """The dummies, then plain powers by rising degree."""
        powers = self._products(polyvander(self._scaled(values), degree).T, 1, degree)
        return np.array([*values.T[self.dummies], *powers]).T

    def _unchanged(self, degree: int) -> list[int]:
        return list(range(len(self.linear))) if degree else self.dummies

    def _scaled(self, values: Array) -> Array:
        return (values[:, self.variables] - self.middle) / self.half_width

    def _powers(self, lowest: int, highest: int) -> list[Counter[int]]:
        return [
            Counter(chosen)
            for degree in range(lowest, highest + 1)
            for chosen in combinations_with_replacement(range(len(self.variables)), degree)
        ]

    def _products(self, table: Array, lowest: int, highest: int) -> list[Any]:
        return [
            prod(table[power, variable] for variable, power in powers.items())
            for powers in self._powers(lowest, highest)
        ]
