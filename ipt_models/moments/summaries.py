"""Means, distribution functions and quantiles of several sets of rows at once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Cell
from ..engine.condition import Condition, RowSlopes
from .quantile import kernel


class Summary(Condition):
    """Parameters form a table, with a row for each slot. Each cell's rows inform one slot."""

    def __init__(
        self, read: Callable[[Block], Array], slots: Mapping[Cell, int], shape: tuple[int, int]
    ) -> None:
        self.read, self.slots, self.width = read, slots, shape[1]
        self.n_moments = shape[0] * shape[1]
        self.to_user = np.eye(self.n_moments)

    def _own(self, block: Block) -> slice:
        slot = self.slots[block.cell]
        return slice(slot * self.width, (slot + 1) * self.width)

    def _residuals(self, block: Block, own: Array) -> Array:
        return self.read(block) - own

    def _rates(self, block: Block, own: Array, weight: Array) -> Array:
        return weight.sum()

    def values(self, block: Block, params: Array) -> Array:
        values = np.zeros((self.n_moments, len(block))).T
        if block.cell in self.slots:
            values[:, self._own(block)] = self._residuals(block, params[self._own(block)])
        return values

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        rates = np.zeros(self.n_moments)
        if block.cell in self.slots:
            rates[self._own(block)] = self._rates(block, params[self._own(block)], weight)
        return -np.diag(rates)


class Means(Summary):
    linear = True
    rank = 1

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        diagonal = self.slope(block, params, np.ones(1)).diagonal()
        return RowSlopes(np.broadcast_to(diagonal, (len(block), self.n_moments)), None)


class Quantiles(Summary):
    """Holds the influence only: the quantiles themselves come from sorting."""

    smooth = False
    well_scaled = False

    def __init__(self, levels: Array, bandwidths: list[float], *summary: Any) -> None:
        super().__init__(*summary)
        self.levels, self.bandwidths = levels, bandwidths

    def _residuals(self, block: Block, own: Array) -> Array:
        return self.levels - (self.read(block) <= own)

    def _rates(self, block: Block, own: Array, weight: Array) -> Array:
        return weight @ kernel(self.read(block) - own, self.bandwidths[self.slots[block.cell]])


class FixedFit(Condition):
    """Fitted values of the moments on a design, with the coefficients held fixed."""

    def __init__(self, leader: Condition, design: str, coefs: Array) -> None:
        self.n_moments, self.to_user = leader.n_moments, leader.to_user
        self.design, self.coefs = design, coefs

    def values(self, block: Block, params: Array) -> Array:
        return block[self.design] @ self.coefs.T

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return np.zeros((self.n_moments, self.n_params))
