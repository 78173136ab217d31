"""`by=`: a step for each level of a factor."""

from collections.abc import Callable
from dataclasses import replace

from ..data.dataset import Dataset
from ..data.formula import Factor, Formula
from ..data.layout import BY, Input, SampleLayout
from ..data.levels import shown
from ..errors import DataError
from ..weighting.categories import variable_of
from ..weighting.problem import Problem, Step, Terms
from ..weighting.steps import by_level
from .plan import Kinds, Plan

MOST_LEVELS = 100


class ByLevel(Plan):
    def __init__(self, products: bool, factor: Factor) -> None:
        super().__init__(products)
        self.factor = replace(factor, role="category")
        self.labels = {"Balanced within": variable_of(factor.name)}

    def add_inputs(self, inputs: dict[str, Input], layout: SampleLayout) -> None:
        inputs[BY] = Input(Formula.of(self.factor), [0])

    def after_learning(self, dataset: Dataset, kinds: Kinds) -> None:
        super().after_learning(dataset, kinds)
        name, levels = variable_of(self.factor.name), dataset.designs[BY].levels[self.factor.name]
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"by={name!r} has {len(levels):,} levels, and at most {MOST_LEVELS} can be "
                "balanced apart."
            )
        self.names = [f"{name} = {shown(level)}" for level in levels]

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        return by_level(whole, self.names)
