"""Overlap beside a large factor, whose every level must get its own share of the weight."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.matrices import Absorbed, sum_by_code
from ..blocks.products import gram
from ..blocks.rows import Rows
from .hull import Hull, root_of

# Each pass over the rows brings just one point, so the search must stop somewhere.
MOST_PASSES = 200


def level_totals(totals: Array, scales: Array) -> Array:
    """From totals of an absorbing basis, each level's weight, with the reference's last."""
    levels = totals[-len(scales) :] / scales
    return np.append(levels, totals[0] - levels.sum())


@dataclass
class _Best:
    """For each level, the row that goes furthest in a direction."""

    scores: Array
    rows: Array

    @classmethod
    def of(cls, direction: Array, points: Absorbed) -> "_Best":
        scores = points.inner @ direction
        best = pd.Series(scores).groupby(points.codes).idxmax()
        found = cls(
            np.full(len(points.scales) + 1, -np.inf),
            np.zeros((len(points.scales) + 1, len(direction))),
        )
        found.scores[best.index], found.rows[best.index] = (
            scores[best],
            np.asarray(points.inner[best.to_numpy()]),
        )
        return found

    def __add__(self, other: "_Best") -> "_Best":
        better = other.scores > self.scores
        return _Best(
            np.maximum(self.scores, other.scores), np.where(better[:, None], other.rows, self.rows)
        )


class LevelHull(Hull):
    """The totals of the other terms that are within reach when the levels have these `shares`.

    Its corners are mixes of one row from each level.
    """

    def __init__(
        self, rows: Rows, points: Callable[[Block], Any], shares: Array, *hull: Any
    ) -> None:
        self.shares, self.passes = shares / shares.sum(), 0
        super().__init__(rows, points, *hull)

    def _span(self) -> Array:
        """The levels' mean rows, mixed; and any departure from a level's mean."""

        def sums(points: Absorbed) -> tuple[Array, Array]:
            ones = np.ones(len(points))
            return sum_by_code(points.codes, points.inner, len(self.shares)), gram(
                points.inner, ones, points.inner
            )

        totals, products = self._over_points(sums)
        means = totals / np.where(totals[:, :1] > 0, totals[:, :1], np.inf)
        return np.vstack(
            [self.shares @ means, root_of(products - totals.T @ means, products[0, 0])]
        )

    def _beyond(self) -> tuple[float, list[Array]] | None:
        self.passes += 1
        if self.passes > MOST_PASSES:
            return np.inf, []
        direction = self.direction
        corner = self.shares @ self._over_points(lambda points: _Best.of(direction, points)).rows
        return corner @ direction, [corner[None]]
