"""How `balance` becomes the steps of a problem: one, one for each wave, or one before
calibration."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ..blocks.block import Part
from ..data.coding import Kind
from ..data.columns import count, present
from ..data.dataset import Dataset
from ..data.formula import Formula
from ..data.layout import Input, SampleLayout
from ..data.patterns import Waves
from ..errors import DataError, plural
from ..weighting.methods import Tilting
from ..weighting.problem import BALANCE, Problem, Step, Terms
from ..weighting.steps import Stratum, after_nonresponse, by_wave
from .products import model_variables, with_products, with_variables, worth_squaring

RESPONSE = "response"
MOST_ARMS = 20
Kinds = dict[str, dict[str, Kind]]


def check_levels(name: str, levels: list[Any], rows: int, advice: str) -> None:
    """Of a treatment, each of whose levels is to be an arm."""
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} is {levels[0]!r} in all {rows:,} rows, so the other arm is "
            "empty (0 rows)."
        )
    fractional = any(isinstance(level, float) and level % 1 for level in levels)
    if len(levels) > MOST_ARMS or (fractional and len(levels) > max(2, rows / 5)):
        raise DataError(
            f"The treatment {name!r} has {len(levels):,} distinct values in {rows:,} "
            f"rows, so it looks continuous. Cut it into at most {MOST_ARMS} levels.{advice}"
        )


class Plan:
    """One step, on the terms that every row has. A `Reader` calls the methods in their order."""

    def __init__(self, products: bool = False) -> None:
        self.products = products
        # The inputs that hold a step's terms, and the model's variables that each has gained.
        self.keys = [BALANCE]
        self.added: dict[str, list[str]] = {}
        # Those of them in which the outcome has no place.
        self.before_outcome = [BALANCE]
        # The summary's words for it.
        self.labels: dict[str, str] = {}

    def add_inputs(self, inputs: dict[str, Input], layout: SampleLayout) -> None:
        """Before the data are read."""

    def after_census(self, dataset: Dataset) -> None:
        """Once it is known which columns have gaps."""
        for key in self.keys if self.products else ():
            variables = model_variables(dataset, self._unknown(dataset, key))
            dataset.revise(key, with_variables(dataset.inputs[key].formula, variables))
            self.added[key] = list(variables)
        if self.products and not any(self.added.values()):
            dataset.notes.warn(
                "products=True adds nothing, as the model has no variable that it may use. It "
                "leaves out those with gaps, and an effect's outcome and treatment."
            )

    def _unknown(self, dataset: Dataset, key: str) -> Collection[Any]:
        """The columns that some of a step's rows lack."""
        return dataset.gaps

    def after_learning(self, dataset: Dataset, kinds: Kinds) -> None:
        """Once it is known which factors are numbers."""
        for key, names in self.added.items():
            squared = worth_squaring(dataset, key, names, kinds[key])
            dataset.revise(
                key, with_products(dataset.inputs[key].formula, names, squared, kinds[key])
            )

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        return Problem.of(whole)


class Dropout(Plan):
    """The first wave's terms are BALANCE, and `later` has those of the others."""

    def __init__(self, products: bool, later: Sequence[Formula]) -> None:
        super().__init__(products)
        self.later = later
        self.keys += [f"{BALANCE} {step + 2}" for step in range(len(later))]
        self.labels = {"Dropout": plural(len(self.keys), "step")}

    def add_inputs(self, inputs: dict[str, Input], layout: SampleLayout) -> None:
        # The columns that each later formula is the first to need.
        self.fresh: list[list[Any]] = []
        self.baseline = inputs[BALANCE].formula.needs
        for wave, (key, formula) in enumerate(zip(self.keys[1:], self.later, strict=True), 1):
            self.fresh.append([c for c in formula.needs if c not in self._known(wave - 1)])
            inputs[key] = Input(formula, fillable=True, patterns=range(wave, len(self.keys)))
        layout.patterns = Waves([c for columns in self.fresh for c in columns], self.fresh)

    def _known(self, wave: int) -> set[Any]:
        return set(self.baseline).union(*self.fresh[:wave])

    def _unknown(self, dataset: Dataset, key: str) -> Collection[Any]:
        return set(dataset.gaps).difference(*self.fresh[: self.keys.index(key)])

    def after_census(self, dataset: Dataset) -> None:
        super().after_census(dataset)
        layout, known = dataset.layout, self._known(len(self.later))
        model = [c for c in layout.samples[0].optional if c not in known]
        waves = [[c for c in columns if c in dataset.gaps] for columns in (*self.fresh, model)]

        def returning(part: Part) -> int:
            back, stayed = np.zeros(len(part.frame), dtype=bool), layout.pattern(part)
            for wave, columns in enumerate(waves):
                if columns:
                    has = present(part, columns)
                    back |= (stayed < wave) & (True if has is None else has)
            return count(part, back & layout.incomplete(part))

        dataset.notes.add("At each step, dropout is assumed to depend only on that step's terms.")
        if back := dataset.source.total(returning, dataset.columns):
            dataset.notes.add(
                f"Counted as gone from their first gap: {plural(back, 'row')} seen again later."
            )

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        waves = [Stratum(f"step {number}", terms(key)) for number, key in enumerate(self.keys, 1)]
        return by_wave(whole, [waves[0]._replace(advice=whole.advice), *waves[1:]])


class Nonresponse(Plan):
    """A tilt on RESPONSE, and then calibration on BALANCE."""

    def __init__(self) -> None:
        super().__init__()
        self.keys.append(RESPONSE)

    def after_census(self, dataset: Dataset) -> None:
        if not dataset.incomplete:
            dataset.notes.add(
                "Every row is complete, so balance= has nothing to adjust. See observed=."
            )

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        return after_nonresponse(whole, terms(RESPONSE), Tilting())
