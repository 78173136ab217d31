"""Treatments over time: a step for each, under the weights of those before it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from ..blocks.block import Cell
from ..data.dataset import Dataset
from ..data.formula import Factor, Formula
from ..data.layout import BY, Input, SampleLayout
from ..data.levels import shown
from ..data.patterns import Waves
from ..errors import DataError, listing, plural
from ..moments.linear import REGRESSORS
from ..weighting.problem import BALANCE, Arm, Problem, Step, Terms
from ..weighting.steps import Decision, in_sequence
from .plan import Kinds, Plan, check_levels

ADVICE = (
    "Every history must be possible, so a treatment that nobody ever stops cannot be weighted. "
    "For staggered adoption, see event_study()."
)


class OverTime(Plan):
    """`treatments` and `terms` are in time order. With `dropout`, a row leaves at its first gap."""

    def __init__(
        self, treatments: list[Factor], terms: list[Formula], stabilize: bool, dropout: bool
    ) -> None:
        super().__init__()
        self.treatments = [replace(factor, role="category") for factor in treatments]
        self.terms, self.stabilize, self.dropout = terms, stabilize, dropout
        self.keys += [f"{BALANCE} {step + 1}" for step in range(1, len(terms))]
        self.before_outcome = self.keys
        for step, formula in enumerate(terms):
            self._refuse_the_future(treatments[step], formula, treatments[step:])

    @staticmethod
    def _refuse_the_future(own: Factor, formula: Formula, to_come: list[Factor]) -> None:
        if ahead := [each.name for each in to_come if set(each.labels) <= set(formula.labels)]:
            raise DataError(
                f"The balance terms of {own.name!r} hold {listing(ahead)}, which does not come "
                "before it. List the treatments in time order, each with what was known by then."
            )

    def add_inputs(self, inputs: dict[str, Input], layout: SampleLayout) -> None:
        steps, histories = range(len(self.keys)), Formula.of(*self.treatments)
        inputs[BY] = Input(histories, patterns=steps) if self.dropout else Input(histories, [0])
        for step, key, formula in zip(steps, self.keys, self.terms, strict=True):
            leaves = self.dropout and step > 0
            inputs[key] = (
                Input(formula, patterns=steps[step:])
                if leaves
                else Input(formula, [0], fillable=True)
            )
        if self.dropout:
            layout.required += self.treatments[0].needs
            waves = [
                [*a.needs, *t.needs]
                for a, t in zip(self.treatments[1:], self.terms[1:], strict=True)
            ]
            layout.patterns = Waves([label for wave in waves for label in wave], waves)

    def after_census(self, dataset: Dataset) -> None:
        if dataset.incomplete:
            dataset.notes.add(
                f"{plural(dataset.incomplete, 'row')} left before the end. Leaving is assumed to "
                "depend only on the last treatment that a row has, and on its balance terms."
            )
        names = [factor.name for factor in self.treatments]
        for earlier, name, formula in zip(self.treatments, names[1:], self.terms[1:], strict=False):
            if set(earlier.labels).isdisjoint(formula.labels):
                dataset.notes.add(
                    f"The terms of {name} leave out {earlier.name}, so it is assumed not to "
                    "depend on it."
                )
        fixed = {*self.terms[0].labels, *dataset.inputs[BY].formula.labels}
        later = {label for formula in self.terms[1:] for label in formula.labels} - fixed
        model = dataset.inputs[REGRESSORS].formula if REGRESSORS in dataset.inputs else None
        for part, used in (("model", model), ("domain", dataset.layout.samples[0].domain)):
            if used is not None and (affected := [c for c in used.labels if c in later]):
                dataset.notes.warn(
                    f"The {part} holds {listing(affected)}, first balanced after {names[0]}. "
                    "Conditioning on what a treatment may have changed biases its effect. Leave it "
                    f"out, or add it to the terms of {names[0]} if it was fixed by then."
                )

    def after_learning(self, dataset: Dataset, kinds: Kinds) -> None:
        self.levels, self.notes = dataset.designs[BY].levels, dataset.notes
        for name, levels in self.levels.items():
            check_levels(name, levels, dataset.used, "")
        if prod(map(len, self.levels.values())) > 2**50:
            raise DataError(f"{len(self.levels)} treatments have too many histories to number.")

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        counts, last = [len(levels) for levels in self.levels.values()], len(self.keys) - 1
        histories = {}
        for cell in whole.cells:
            reached = cell.pattern if self.dropout and not cell.complete else last
            histories[cell] = tuple(map(int, np.unravel_index(cell.level, counts)))[: reached + 1]
        self._warn_of_impossible_turns(whole, histories)
        self.labels = {
            "Treatments": listing(self.levels, 4, str),
            "Histories": str(
                len({history for cell, history in histories.items() if cell.complete})
            ),
            "Stabilised": "yes" if self.stabilize else "no",
        }
        decisions = [
            Decision(name, _arms(name, self.levels), terms(key))
            for name, key in zip(self.levels, self.keys, strict=True)
        ]
        return in_sequence(replace(whole, advice=ADVICE), decisions, histories, self.stabilize)

    def _warn_of_impossible_turns(
        self, whole: Step, histories: Mapping[Cell, tuple[int, ...]]
    ) -> None:
        """A tilt would fail on them, but only if its terms hold the treatment before."""
        names = list(self.levels)
        for step in range(1, len(names)):
            if not set(self.treatments[step - 1].labels).isdisjoint(self.terms[step].labels):
                continue
            pair = names[step - 1 : step + 1]
            counts = np.zeros([len(self.levels[name]) for name in pair])
            for cell, history in histories.items():
                if len(history) > step:
                    counts[history[step - 1 : step + 1]] += whole.cells[cell].rows
            expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
            for turn in np.argwhere((counts == 0) & (expected > 10))[:1]:
                was, is_ = (
                    f"{n} = {shown(self.levels[n][j])}" for n, j in zip(pair, turn, strict=True)
                )
                self.notes.warn(f"No row with {was} has {is_}. {ADVICE}")


def _arms(name: str, levels: Mapping[str, list[object]]) -> list[Arm]:
    own = [shown(level) for level in levels[name]]
    titles = (
        ["control", "treated"]
        if levels[name] == [0, 1]
        else [
            text if isinstance(level, str) else f"level {text}"
            for level, text in zip(levels[name], own, strict=True)
        ]
    )
    return [
        Arm(title, j, f"{name} = {level}")
        for j, (title, level) in enumerate(zip(titles, own, strict=True))
    ]
