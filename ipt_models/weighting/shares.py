"""The sample's share of each treatment history, which stabilises weights."""

from collections import Counter
from collections.abc import Hashable, Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..blocks.block import Block, Cell, SameRow
from ..blocks.matrices import Repeated
from ..engine.dual import ONE, Dual
from ..engine.stage import Equation, Stage, State


class Shares(Stage):
    """The share of each level of one treatment, among rows with the same earlier treatments.

    `choices` has each cell's earlier treatments and its level. Over the treatments, the shares
    multiply to that of the history.
    """

    linear = True

    def __init__(self, name: str, choices: Mapping[Cell, tuple[Hashable, int]]) -> None:
        super().__init__(name, SameRow(self._indicator), None)
        # A past that always leads to one level needs no coefficient.
        ways = Counter(past for past, _ in dict.fromkeys(choices.values()))
        pasts = {past: j for j, past in enumerate(past for past, n in ways.items() if n > 1)}
        self.choices = {
            cell: (pasts[past], level) for cell, (past, level) in choices.items() if past in pasts
        }
        # The first level has what the others leave.
        self.size, self.width = len(pasts), max(level for _, level in choices.values())

    def _indicator(self, block: Block) -> Repeated:
        return Repeated(np.eye(1, self.size, self.choices[block.cell][0])[0], len(block))

    def enters(self, cell: Cell) -> bool:
        return cell in self.choices

    def mass(self, state: State) -> Any:
        return float(self.enters(state.cell))

    def equations(self, state: State) -> list[Equation]:
        if not self.enters(state.cell):
            return []
        level = self.choices[state.cell][1]
        return [
            Equation(Dual(float(level == j + 1)) - share, self.design, j)
            for j, share in enumerate(state.indexes(self))
        ]

    def factor(self, state: State) -> Dual:
        if not self.enters(state.cell):
            return ONE
        shares, level = state.indexes(self), self.choices[state.cell][1]
        return shares[level - 1] if level else ONE - reduce(add, shares)
