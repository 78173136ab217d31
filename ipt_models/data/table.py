"""The passes that turn samples and formulas into blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Part
from ..blocks.rows import Rows, Source
from ..errors import DataError, listing, plural
from .coding import Kind
from .columns import count, present, read_column
from .design import Design, Domain, learn_kinds
from .formula import Factor, Formula, union
from .layout import Input, Layout, SampleLayout, gap_error
from .samples import Sample, source_of


@dataclass
class Table:
    """Checks the data once, at the door. `notes` records whatever was left out or filled in."""

    samples: list[Sample]
    layout: Layout
    inputs: dict[str, Input]
    missing: str
    notes: list[str] = field(default_factory=list)
    mean_weights: list[float] = field(default_factory=list)
    any_incomplete: bool = False
    used: int = 0

    def __post_init__(self) -> None:
        self.source: Source = source_of(self.samples)
        self._fillable: set[Any] = set()
        for number, sample in enumerate(self.layout.samples):
            sample.required += [c for c in (sample.weights, sample.observed) if c is not None]
            for given in self.inputs.values():
                if number in given.optional:
                    sample.optional += given.formula.labels
                elif number in given.required and given.fillable and self.missing == "indicator":
                    self._fillable.update(given.formula.labels)
                elif number in given.required:
                    sample.required += given.formula.labels
        self.columns = self.layout.columns | self._fillable
        self.columns.update(*(sample.handed or () for sample in self.layout.samples))
        self._take_census()

    def _take_census(self) -> None:
        layout, fillable = self.layout, self._fillable

        def gaps_among(part: Part, labels: Any, rows: Array | None) -> dict[Any, int]:
            found = {label: read_column(part, label).gaps for label in labels}
            counts = {
                label: count(part, gaps if rows is None else gaps & rows)
                for label, gaps in found.items()
                if gaps is not None
            }
            return {label: rows for label, rows in counts.items() if rows}

        def look(part: Part) -> dict[int, dict[str, Any]]:
            sample = layout.samples[part.sample]
            weighted, used = layout.weighted(part), layout.used(part)
            total = float(count(part, used))
            if sample.weights is not None:
                weights = read_column(part, sample.weights).values
                total = (weights if used is None else weights[used]).sum(dtype=float)
            census = {
                "rows": len(part.frame),
                "weighted": count(part, weighted),
                "used": count(part, used),
                "complete": count(part, layout.complete(part)),
                "weight": total,
                "required": gaps_among(part, sample.required, weighted),
                "optional": gaps_among(part, sample.optional, used),
                "filled": gaps_among(part, fillable.intersection(part.frame.columns), used),
            }
            return {part.sample: census}

        found = self.source.total(look, self.columns) or {}
        filled: set[Any] = set()
        for number, sample in enumerate(layout.samples):
            self._judge(sample, found.get(number, {"rows": 0}))
            self.mean_weights.append(found[number]["weight"] / found[number]["used"])
            self.used += found[number]["used"]
            filled.update(found[number]["filled"])
            self.any_incomplete |= found[number]["complete"] < found[number]["used"]
        if filled:
            names = listing(sorted(filled, key=str))
            self.notes.append(f"Gaps in {names} are balanced through their indicators.")
            for given in self.inputs.values():
                if given.fillable:
                    given.formula = _with_indicators(given.formula, filled)

    def _judge(self, sample: SampleLayout, census: dict[str, Any]) -> None:
        if not census["rows"]:
            raise DataError(f"There are 0 rows in {sample.title}.")
        if census["required"] and self.missing != "drop":
            raise gap_error(census["required"], sample.title, self.missing)
        zero, dropped = census["rows"] - census["weighted"], census["weighted"] - census["used"]
        if not census["used"]:
            raise DataError(
                f"None of the {census['rows']:,} rows of {sample.title} can be used: "
                f"{zero:,} have weight zero and {dropped:,} were dropped for gaps."
            )
        if not census["complete"]:
            gaps = ", ".join(f"{k!r} is missing in {n:,}" for k, n in census["optional"].items())
            raise DataError(
                f"No row of {sample.title} is complete (0 of {census['used']:,}): "
                f"{gaps or 'observed is never true'}."
            )
        if zero:
            self.notes.append(
                f"Not counted: {plural(zero, 'row')} of weight zero in {sample.title}."
            )
        if dropped:
            self.notes.append(
                f"Dropped from {sample.title}: {plural(dropped, 'row')} with gaps in "
                f"{listing(census['required'])}."
            )

    def learn(self) -> dict[str, dict[str, Kind]]:
        formulas = {key: (i.formula, self.layout.domain(i)) for key, i in self.inputs.items()}
        return learn_kinds(formulas, self.source, self.columns)

    def unrepresented_levels(self, key: str, design: Design) -> list[str]:
        """The levels of a formula's factors that occur only in incomplete rows."""
        factors = [design.factors[name] for name in design.levels]
        if not (factors and self.any_incomplete):
            return []
        wider = Input(Formula.of(*factors), required=self.inputs[key].optional)
        formulas = {"wider": (wider.formula, self.layout.domain(wider))}
        kinds = learn_kinds(formulas, self.source, self.columns)["wider"]
        return [
            f"{name}[{level}]"
            for name, kind in kinds.items()
            for level in kind.levels or ()
            if level not in design.levels[name]
        ]

    def rows(self, designs: Mapping[str, Design]) -> Rows:
        layout, inputs, means = self.layout, self.inputs, self.mean_weights
        return self.source.rows(lambda p: layout.split(p, inputs, designs, means), self.columns)

    def attach(
        self, rows: Rows, key: str, formula: Formula, samples: Sequence[int]
    ) -> tuple[Rows, Design]:
        """Add a formula that the fit did not use. Rows where it has a gap get NaN."""
        layout, labels = self.layout, formula.labels

        def domain(part: Part) -> Array | None:
            if part.sample not in samples:
                return np.zeros(len(part.frame), dtype=bool)
            return present(part, labels, layout.used(part))

        columns = self.columns.union(labels)
        # A token of its own keeps a failed call's values from being found by the next.
        token = f"{key}: {formula.terms}"
        design = Design.of(
            formula, learn_kinds({token: (formula, domain)}, self.source, columns)[token]
        )

        def reader(part: Part) -> Any:
            fill = filler_with_gaps(design, part, domain, token)

            def change(block: Block) -> Block:
                return block.holding(**{key: fill(block.positions)})

            return change

        return rows.attach(reader, columns), design


def filler_with_gaps(design: Design, part: Part, domain: Domain, key: str) -> Any:
    """Like `Design.filler`, for any positions: those outside the domain get NaN."""
    rows = domain(part)
    fill = design.filler(part, rows, key) if count(part, rows) else None

    def fill_any(positions: Array) -> Array:
        if fill is None:
            return np.full((len(positions), len(design.names)), np.nan)
        matrix = fill(positions)
        if rows is not None:
            matrix[~rows[positions]] = np.nan
        return matrix

    return fill_any


def _with_indicators(formula: Formula, gappy: set[Any]) -> Formula:
    """Repeat each term with indicators in place of its gappy factors.

    Interactions get their own, or the fit would depend on the value that fills a gap.
    """
    factors, choices = dict(formula.factors), {}
    for name, factor in formula.factors.items():
        choices[name] = [name]
        if labels := [label for label in factor.labels if label in gappy]:
            gap = f"missing({', '.join(map(str, labels))})"
            factors[gap] = Factor.of_column(labels, gap, role="gap")
            choices[name].append(gap)
    terms = formula.terms
    for term in formula.terms:
        for variant in product(*(choices[name] for name in term)):
            terms = union(terms, (tuple(dict.fromkeys(variant)),))
    return Formula(terms, factors)
