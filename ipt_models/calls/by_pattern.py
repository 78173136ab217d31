"""`missing="patterns"`: which patterns of gaps get a step, and on which terms."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..blocks.block import Block, Cell, Part
from ..blocks.rows import Rows
from ..data.bases import find_bases, to_bases
from ..data.dataset import Dataset
from ..data.design import Design
from ..data.formula import Formula
from ..data.layout import GROUPS, Input, SampleLayout
from ..data.patterns import MOST_GAPPY, Merged, Patterns, gap_bits, merge_rare
from ..engine.stage import Settings, State
from ..errors import ConvergenceError, DataError, OverlapError, listing, plural
from ..weighting.methods import Tilting
from ..weighting.problem import BALANCE, Arm, Problem, Step, Tally, Target, Terms
from ..weighting.steps import Stratum, by_pattern
from ..weighting.weights import StepWeights
from .plan import Kinds, Plan
from .products import with_products, worth_squaring

# A pattern is rare with fewer rows than this for each arm, or a smaller share of the incomplete.
FEWEST_ROWS, LEAST_SHARE = 30, 0.02
# Each is tried if the one before cannot be balanced.
FALLBACKS = ("all", "no added products", "no interactions", "no gappy variables", "constant only")
ASSUMPTION = (
    "Given the balance terms that a pattern shows, the rest is assumed to be distributed as in the "
    "complete rows. That holds if gaps depend only on balanced variables that every row has{}, but "
    "does not follow from missing at random. See the result's patterns."
)


@dataclass
class _Pattern:
    number: int
    lacks: list[Any]
    rows: int
    # The other patterns that were merged into it, and their rows.
    merged: int
    merged_rows: int
    # Its terms under each of FALLBACKS, and the one in use.
    choices: list[Formula]
    choice: int = 0

    @property
    def name(self) -> str:
        return f"pattern {self.number + 1}"

    def fall_back(self, rows: int) -> bool:
        """To the next choice that differs, if there is one. Only a few `rows` may lose every
        term."""
        now = self.choices[self.choice].terms
        last = len(FALLBACKS) - (rows >= FEWEST_ROWS)
        later = [j for j in range(self.choice + 1, last) if self.choices[j].terms != now]
        self.choice = later[0] if later else self.choice
        return bool(later)


class ByPattern(Plan):
    """BALANCE has every term, on the complete rows."""

    def add_inputs(self, inputs: dict[str, Input], layout: SampleLayout) -> None:
        inputs[BALANCE] = Input(inputs[BALANCE].formula, patterns=())
        layout.patterns = Patterns(inputs[BALANCE].formula.needs)
        self.patterns: dict[str, _Pattern] = {}

    def _unknown(self, dataset: Dataset, key: str) -> Collection[Any]:
        return ()

    def after_census(self, dataset: Dataset) -> None:
        super().after_census(dataset)
        layout, formula = dataset.layout, dataset.inputs[BALANCE].formula
        gappy = [label for label in formula.needs if label in dataset.gaps]
        if len(gappy) > MOST_GAPPY:
            raise DataError(f"{len(gappy)} variables have gaps, and patterns allow {MOST_GAPPY}.")

        def look(part: Part) -> dict[int, int]:
            bits, rows = np.unique(
                gap_bits(part, gappy)[layout.incomplete(part)], return_counts=True
            )
            return dict(zip(bits.tolist(), rows.tolist(), strict=True))

        if not (counts := dataset.source.total(look, dataset.columns)):
            return
        fewest = FEWEST_ROWS * (1 + (GROUPS in dataset.inputs))
        merged = merge_rare(counts, max(fewest, LEAST_SHARE * sum(counts.values())))
        places = {bits: number for number, each in enumerate(merged.values()) for bits in each}
        layout.samples[0].patterns = Merged(formula.needs, gappy, places)
        for number, (bits, members) in enumerate(merged.items()):
            lacks = [label for place, label in enumerate(gappy) if bits >> place & 1]
            linear = _without(formula, lacks)
            first_order = linear.only(term for term in linear.terms if len(term) < 2)
            choices = [
                linear,
                linear,
                first_order,
                _without(first_order, gappy),
                linear.only([()]),
            ]
            others = [counts[each] for each in members if each != bits]
            rows, key = sum(counts[each] for each in members), f"{BALANCE} of {number}"
            self.patterns[key] = _Pattern(number, lacks, rows, len(others), sum(others), choices)
            dataset.inputs[key] = Input(linear, patterns=[number])
            dataset.revise(key, linear)
        self.keys += list(self.patterns)
        self.labels = {"Patterns of gaps": str(len(merged))}
        dataset.notes.add(
            ASSUMPTION.format(", and so not on the outcome" * (GROUPS in dataset.inputs))
        )
        if not gappy:
            dataset.notes.add(
                'No balance variable has gaps, so missing="patterns" changes nothing. Add such '
                "variables to balance, or pass products=True."
            )

    def after_learning(self, dataset: Dataset, kinds: Kinds) -> None:
        names = self.added.get(BALANCE, [])
        squared = worth_squaring(dataset, BALANCE, names, kinds[BALANCE]) if names else ()
        for key in self.keys:
            dataset.revise(
                key, with_products(dataset.inputs[key].formula, names, squared, kinds[key])
            )
        for key, pattern in self.patterns.items():
            pattern.choices[0] = dataset.inputs[key].formula
        doubtful = list(self.patterns)
        while doubtful:
            failing = self._failing(dataset, kinds, doubtful)
            doubtful = [key for key, rows in failing.items() if self.patterns[key].fall_back(rows)]
            for key in doubtful:
                dataset.revise(key, self.patterns[key].choices[self.patterns[key].choice])
        self._report(dataset)

    def _failing(self, dataset: Dataset, kinds: Kinds, keys: list[str]) -> dict[str, int]:
        """Those that fail, each with its rows in an arm that does. The logit tilt is the judge
        whatever the method, so that methods use the same terms."""
        designs = {key: Design.of(dataset.inputs[key].formula, kinds[key]) for key in keys}
        groups = {GROUPS: dataset.designs[GROUPS]} if GROUPS in dataset.inputs else {}
        rows = dataset.rows(designs | groups)
        bases, tallies = find_bases(
            rows,
            {key: design.names for key, design in designs.items()},
            lambda block: {block.cell: (len(block), block.weight.sum(), 0)},
        )
        rows, cells = to_bases(rows, bases), {cell: Tally(*each) for cell, each in tallies.items()}

        def fails(key: str, cell: Cell) -> bool:
            terms, roles = (
                Terms(key, bases[key]),
                {cell: Cell(0, False), Cell(cell.group, True): Cell(0, True)},
            )
            step = Step(["all"], [Arm("complete", 0)], Target(), terms, terms, cells, roles)
            own = self.patterns[key]
            # Added products buy only precision, which they lose if few rows carry the pattern.
            spare = own.choice == 0 and own.choices[0].terms != own.choices[1].terms
            return not _effective_size(step, rows) > spare * terms.basis.size

        failing = {}
        for key in keys:
            own = [
                c
                for c in cells
                if c[1:3] == (False, self.patterns[key].number) and Cell(c.group, True) in cells
            ]
            if (cell := next((c for c in own if fails(key, c)), None)) is not None:
                failing[key] = cells[cell].rows
        return failing

    def _report(self, dataset: Dataset) -> None:
        patterns, notes = self.patterns.values(), dataset.notes
        if merged := sum(each.merged for each in patterns):
            rows = plural(sum(each.merged_rows for each in patterns), "row")
            notes.add(f"Merged into coarser ones: {plural(merged, 'rare pattern')}, with {rows}.")
        if plain := [str(each.number + 1) for each in patterns if each.choice == 1]:
            notes.add(f"Balanced without the added products: pattern {', '.join(plain)}.")
        for each in (each for each in patterns if each.choice > 1):
            kept = each.choices[each.choice].terms
            lost = [":".join(term) for term in each.choices[1].terms if term not in kept]
            notes.warn(
                f"The complete rows cannot match the {plural(each.rows, 'row')} of {each.name} on "
                "all its terms, which can bias the estimates. Left unbalanced: "
                f"{listing(lost, 20)}."
            )

    def problem(self, whole: Step, terms: Callable[[str], Terms]) -> Problem:
        strata = {}
        for key, each in self.patterns.items():
            lacks = ", ".join(map(str, each.lacks))
            facts = {
                "missing": lacks or "(not a balance variable)",
                "kept": FALLBACKS[each.choice],
                "merged": each.merged,
            }
            advice = f"The rows of {each.name} lack {lacks}." * bool(lacks)
            strata[each.number] = Stratum(each.name, terms(key), facts, advice)
        return by_pattern(whole, strata) if strata else Problem.of(whole)


def _without(formula: Formula, labels: Collection[Any]) -> Formula:
    lost = {name for name, factor in formula.factors.items() if set(factor.needs) & set(labels)}
    return formula.only(filter(lost.isdisjoint, formula.terms))


def _effective_size(step: Step, rows: Rows) -> float:
    """Of the complete rows as they stand in for the step's others; zero if they cannot."""
    rows, weights = rows.map(lambda b: b if b.cell in step.roles else None), StepWeights(step)
    Tilting().weigh(weights)
    try:
        solutions = weights.solve(rows, Settings(maxiter=40, thorough=False), {}, {})
    except (ConvergenceError, OverlapError):
        return 0.0

    def sums(block: Block) -> tuple[float, float] | None:
        if not block.cell.complete:
            return None
        odds = block.weight * (weights.weight(State(block, solutions)).value - 1)
        return odds.sum(), odds @ odds

    total, squares = rows.total(sums)
    return total**2 / squares
