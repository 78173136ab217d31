"""The multinomial logit, against the outcome's reference level."""

import numpy as np
from scipy.special import softmax

from ..blocks.block import Array, Block
from ..data.basis import Basis
from ..data.levels import shown
from ..engine.condition import RowSlopes
from .family import Family
from .linear import REGRESSORS, Categorical


def _probabilities(indexes: Array) -> Array:
    return softmax(np.pad(indexes, [(0, 0), (1, 0)]), axis=1)


class Multinomial(Family):
    name, title = "multinomial", "Multinomial logit"
    categorical, takes_offset = True, False
    exponentiated = "RRR"

    def condition(self, regressors: Basis) -> "MultinomialScore":
        return MultinomialScore(regressors, len(self.levels or ()))

    def names(self, columns: list[str]) -> list[str]:
        return [
            f"{shown(level)}~{column}" for level in (self.levels or ())[1:] for column in columns
        ]

    def positions(self, columns: int) -> Array:
        return np.arange((len(self.levels or ()) - 1) * columns).reshape(-1, columns).T

    def means(self, indexes: Array, params: Array) -> Array:
        return _probabilities(indexes)

    def rates(self, indexes: Array, params: Array) -> Array:
        chances = _probabilities(indexes)
        return chances[:, :, None] * (np.eye(chances.shape[1])[:, 1:] - chances[:, None, 1:])


class MultinomialScore(Categorical):
    def __init__(self, regressors: Basis, count: int) -> None:
        super().__init__(regressors, count)
        self.to_user = np.kron(np.eye(count - 1), regressors.to_user)
        self.n_moments = len(self.to_user)

    def indexes(self, block: Block, params: Array) -> Array:
        return block[REGRESSORS] @ params.reshape(self.count - 1, -1).T

    def values(self, block: Block, params: Array) -> Array:
        surprise = np.eye(self.count)[self.codes(block)] - _probabilities(
            self.indexes(block, params)
        )
        return (surprise[:, 1:, None] * block[REGRESSORS][:, None]).reshape(len(block), -1)

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        chances, identity = (
            _probabilities(self.indexes(block, params))[:, 1:],
            np.eye(self.count - 1),
        )
        bends = chances[:, :, None] * (chances[:, None] - identity)
        regressors, shape = block[REGRESSORS][:, None, None], (len(block), self.count - 1, -1)
        return RowSlopes(
            (bends[..., None] * regressors).reshape(shape),
            (identity[..., None] * regressors).reshape(shape),
        )

    def along_regressors(self, direction: Array) -> Array:
        each = direction.reshape(self.count - 1, -1)
        return each[np.argmax(np.linalg.norm(each, axis=1))]
