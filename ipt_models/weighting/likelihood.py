"""Maximum likelihood for the chance that a row falls in each cell."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..blocks.block import Array, Cell
from ..engine.dual import Dual
from ..engine.stage import Equation, Stage, State
from .links import Link
from .problem import Step


class Likelihood(Stage):
    """`classes` gives the outcome, from 0 up, of each cell that the model is fitted on."""

    def __init__(self, name: str, step: Step, classes: Mapping[Cell, int]) -> None:
        super().__init__(name, step.propensity.key, step.propensity.basis)
        self.classes = classes
        weights = np.bincount(list(classes.values()), [step.cells[c].weight for c in classes])
        self.shares = weights / weights.sum()

    def enters(self, cell: Cell) -> bool:
        return cell in self.classes

    def mass(self, state: State) -> Any:
        return float(self.enters(state.cell))

    @abstractmethod
    def probability(self, state: State, outcome: int) -> Dual: ...


class Binary(Likelihood):
    def __init__(self, name: str, step: Step, classes: Mapping[Cell, int], link: Link) -> None:
        super().__init__(name, step, classes)
        self.links = (link.flipped(), link)
        self.intercepts = link.quantile(self.shares[1])

    def _index(self, state: State, outcome: int) -> Dual:
        return state.indexes(self)[0] if outcome else -state.indexes(self)[0]

    def probability(self, state: State, outcome: int) -> Dual:
        link = self.links[outcome]
        return state.once(
            (self, outcome), lambda: self._index(state, outcome).through(link.probability)
        )

    def equations(self, state: State) -> list[Equation]:
        if (outcome := self.classes.get(state.cell)) is None:
            return []
        score = self._index(state, outcome).through(self.links[outcome].score)
        return [Equation(score if outcome else -score, self.design)]

    def margins(self, state: State) -> tuple[Array, Array]:
        return super().margins(state)[0], np.array([[2.0 * self.classes[state.cell] - 1]])


class Multinomial(Likelihood):
    """A multinomial logit. Every class has an index; only their differences are identified."""

    def __init__(self, name: str, step: Step, classes: Mapping[Cell, int]) -> None:
        super().__init__(name, step, classes)
        self.width, self.intercepts = len(self.shares), np.log(self.shares)

    def probability(self, state: State, outcome: int) -> Dual:
        def softmax() -> Array:
            indexes = super(Multinomial, self).margins(state)[0]
            scaled = np.exp(indexes - indexes.max(axis=0))
            return scaled / scaled.sum(axis=0)

        chances = state.once(self, softmax)
        own = chances[outcome]
        if self.name not in state.varying:
            return Dual(own)
        slopes = {(self.name, j): -own * chance for j, chance in enumerate(chances)}
        # Summing the others, not 1 − own, keeps the redundant direction exactly flat.
        slopes[self.name, outcome] = own * np.delete(chances, outcome, axis=0).sum(axis=0)
        return Dual(own, slopes)

    def equations(self, state: State) -> list[Equation]:
        if (own := self.classes.get(state.cell)) is None:
            return []
        return [
            Equation(Dual(float(j == own)) - self.probability(state, j), self.design, j)
            for j in range(self.width)
        ]

    def margins(self, state: State) -> tuple[Array, Array]:
        own, identity = self.classes[state.cell], np.eye(self.width)
        return super().margins(state)[0], identity[own] - np.delete(identity, own, axis=0)
