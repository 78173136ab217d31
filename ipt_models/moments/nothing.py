"""No outcome, for a fit that only settles its weights."""

import numpy as np

from ..blocks.block import Array, Block
from ..engine.condition import Condition, RowSlopes
from .family import Family


class NoOutcome(Family):
    name, shows_outcome = "none", False


class NoMoments(Condition):
    linear, n_moments, to_user = True, 0, np.zeros((0, 0))

    def values(self, block: Block, params: Array) -> Array:
        return np.zeros((len(block), 0))

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return np.zeros((0, 0))

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        return RowSlopes(self.values(block, params), None)
