"""The cumulative logit: P(y ≤ k) = G(τₖ − x′β)."""

from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..data.basis import Basis
from ..data.levels import shown
from ..engine.condition import RowSlopes
from ..engine.stage import Settings
from .family import Family
from .linear import OFFSET, REGRESSORS, Categorical


class Ordinal(Family):
    name, title = "ordinal", "Ordinal logit"
    categorical = ordered = implies_constant = True
    exponentiated = "odds ratio"

    def condition(self, regressors: Basis) -> "OrdinalScore":
        return OrdinalScore(regressors, len(self.levels or ()))

    def names(self, columns: list[str]) -> list[str]:
        return [*columns[1:], *(f"{shown(a)}|{shown(b)}" for a, b in pairwise(self.levels or ()))]

    def _below(self, indexes: Array, params: Array) -> Array:
        thresholds = params[1 - len(self.levels or ()) :]
        return expit(np.r_[-np.inf, thresholds, np.inf] - indexes)

    def means(self, indexes: Array, params: Array) -> Array:
        return np.diff(self._below(indexes, params))

    def rates(self, indexes: Array, params: Array) -> Array:
        below = self._below(indexes, params)
        return -np.diff(below * (1 - below))[:, :, None]


class OrdinalScore(Categorical):
    """A row's likelihood is G(upper) − G(lower), at the thresholds on each side of its outcome."""

    rank = 2

    def __init__(self, regressors: Basis, count: int) -> None:
        super().__init__(regressors, count)
        self.slopes = regressors.size - 1
        self.n_moments = self.slopes + count - 1
        self.to_user = np.eye(self.n_moments)
        self.to_user[: self.slopes, : self.slopes] = regressors.to_user[1:, 1:]
        # The basis is centred, which shifts every threshold.
        self.to_user[self.slopes :, : self.slopes] = -regressors.to_user[0, 1:]

    def indexes(self, block: Block, params: Array) -> Array:
        index = block[REGRESSORS][:, 1:] @ params[: self.slopes, None]
        return index + block[OFFSET] if OFFSET in block.arrays else index

    def _sides(self, block: Block, params: Array) -> tuple[Array, Array, Array, Array]:
        """The two sides' derivatives by the parameters; G(−upper); G(lower); and 1/(e^gap − 1)."""
        codes, thresholds = self.codes(block), np.r_[-np.inf, params[self.slopes :], np.inf]
        index, gaps = self.indexes(block, params)[:, 0], np.diff(thresholds)
        which = np.eye(self.count + 1)[:, 1:-1]
        sides = [np.hstack([-block[REGRESSORS][:, 1:], which[codes + side]]) for side in (1, 0)]
        near = np.where(gaps > 0, 1 / np.expm1(gaps), np.nan)[codes]
        return (
            np.stack(sides, axis=1),
            expit(index - thresholds[codes + 1]),
            expit(thresholds[codes] - index),
            near,
        )

    def values(self, block: Block, params: Array) -> Array:
        sides, above, below, near = self._sides(block, params)
        return np.einsum("ri,irk->ik", [above + near, -below - near], sides)

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        sides, above, below, near = self._sides(block, params)
        shared = near * (1 + near)
        bends = [[-above * (1 - above) - shared, shared], [shared, -below * (1 - below) - shared]]
        return RowSlopes(np.einsum("rsi,isk->irk", bends, sides), sides)

    def start(self, rows: Rows, settings: Settings) -> Array:
        return np.r_[np.zeros(self.slopes), logit(self.level_shares(rows).cumsum()[:-1])]

    def along_regressors(self, direction: Array) -> Array:
        return np.r_[0, direction[: self.slopes]]
