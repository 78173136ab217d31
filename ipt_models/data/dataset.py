"""A call's samples and formulas, and the passes that turn them into blocks."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from ..blocks.block import Array, Block, Part
from ..blocks.local import LocalRows, LocalSource
from ..blocks.rows import Rows, Source
from ..blocks.sums import add
from ..errors import DataError, listing, plural
from ..notes import Notes, quietly
from .coding import Kind
from .columns import Selection, count, present, read_column
from .design import Design
from .formula import Factor, Formula, union
from .layout import Input, Layout, SampleLayout, both, gap_error, no_rows_of
from .learning import Finder, Formulas, kind_finder, learn_kinds
from .pieces import Storage
from .samples import Sample, source_of


@dataclass
class Dataset:
    """Checks the data once, at the door. `notes` records whatever was left out or filled in."""

    samples: list[Sample]
    layout: Layout
    inputs: dict[str, Input]
    missing: str
    notes: Notes
    designs: dict[str, Design] = field(default_factory=dict)
    # The designs of which only products will be asked, and how each is held.
    storage: dict[str, Storage | None] = field(default_factory=dict)
    mean_weights: list[float] = field(default_factory=list)
    rows_in_each: list[int] = field(default_factory=list)
    used: int = 0
    # Whether some rows have weight zero or were dropped.
    any_unused: bool = False
    # Incomplete rows of which it is not known whether they are in the domain.
    domain_gaps: int = 0
    # The number of incomplete rows, and of those that lack each column.
    incomplete: int = 0
    gaps: dict[Any, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.source: Source = source_of(self.samples)
        self._fillable: set[Any] = set()
        # Columns for whose gaps no indicator can stand in.
        self._strict: set[Any] = set()
        for number, sample in enumerate(self.layout.samples):
            sample.required += [c for c in (sample.weights, sample.observed) if c is not None]
            if sample.domain is not None and self.missing == "drop":
                sample.required += sample.domain.needs
            self._strict.update(sample.required)
            for given in self.inputs.values():
                if number in given.required and not given.fillable:
                    self._strict.update(given.formula.needs)
                if number in given.optional:
                    sample.optional += given.formula.needs
                elif number in given.required and given.fillable and self.missing == "indicator":
                    self._fillable.update(given.formula.needs)
                elif number in given.required:
                    sample.required += given.formula.needs
        self.columns = self.layout.columns.union(*(i.formula.labels for i in self.inputs.values()))
        self.columns.update(*(sample.handed or () for sample in self.layout.samples))
        self._take_census()
        if any(sample.domain for sample in self.layout.samples):
            self._check_domain()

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
                "optional": gaps_among(part, sample.may_lack, used),
                "filled": gaps_among(part, fillable.intersection(part.frame.columns), used),
            }
            return {part.sample: census}

        find = self._early_finder()

        def look_and_find(part: Part) -> tuple[Any, Any, int]:
            census = look(part)
            try:
                return census, find and find(part), 0
            except DataError:
                # The census may explain it better, so it waits for a pass of its own.
                return census, None, 1

        total: Any = self.source.total(look_and_find, self.columns) or ({}, None, 0)
        found, kinds, failures = total
        self._found_early = None if failures else kinds
        filled: set[Any] = set()
        for number, sample in enumerate(layout.samples):
            self._judge(sample, found.get(number, {"rows": 0}))
            self.mean_weights.append(found[number]["weight"] / found[number]["used"])
            self.rows_in_each.append(found[number]["rows"])
            self.used += found[number]["used"]
            self.any_unused |= found[number]["used"] < found[number]["rows"]
            filled.update(found[number]["filled"])
            self.incomplete += found[number]["used"] - found[number]["complete"]
            self.gaps = add(self.gaps, found[number]["optional"])
        if filled:
            names = listing(sorted(filled, key=str))
            self.notes.add(f"Gaps in {names} are balanced through their indicators.")
            for given in self.inputs.values():
                if given.fillable:
                    given.formula = _with_indicators(given.formula, filled)

    def _early_finder(self) -> Finder | None:
        """To save a pass over data on disk, if the census cannot change what is to be learned."""
        factors = (f for given in self.inputs.values() for f in given.formula.factors.values())
        waits = self._fillable or any(sample.domain for sample in self.layout.samples)
        if self.source.in_memory or waits or any(factor.calls for factor in factors):
            return None
        return kind_finder(self._formulas(self.inputs), self.source, self._predicted)

    def _judge(self, sample: SampleLayout, census: dict[str, Any]) -> None:
        if not census["rows"]:
            raise DataError(f"There are 0 rows in {sample.title}.")
        if census["required"] and self.missing != "drop":
            if self.missing == "patterns":
                raise DataError(
                    f"Patterns cannot make up for the gaps in {listing(census['required'])}. Fill "
                    "them in, or leave those rows out with subset=."
                )
            fillable = self._strict.isdisjoint(census["required"])
            raise gap_error(census["required"], sample.title, fillable)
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
            self.notes.add(f"Not counted: {plural(zero, 'row')} of weight zero in {sample.title}.")
        if dropped:
            self.notes.add(
                f"Dropped from {sample.title}: {plural(dropped, 'row')} with gaps in "
                f"{listing(census['required'])}."
            )

    def _check_domain(self) -> None:
        layout = self.layout
        given = {
            f"domain {n}": Input(Formula.of(s.domain), [n])
            for n, s in enumerate(layout.samples)
            if s.domain
        }
        learn_kinds(self._formulas(given), self.source, self.columns, self.notes)

        def look(part: Part) -> dict[int, tuple[int, ...]]:
            if (domain := layout.samples[part.sample].domain) is None:
                return {}
            used, complete, inside = layout.used(part), layout.complete(part), layout.inside(part)
            known, sound = (present(part, domain.needs, rows) for rows in (used, complete))
            sets = (used, known, inside, complete, sound, both(complete, inside))
            return {part.sample: tuple(count(part, rows) for rows in sets)}

        for number, counts in self.source.total(look, self.columns).items():
            sample, (used, known, inside, complete, sound, fitted) = layout.samples[number], counts
            if sound < complete:
                raise gap_error({"domain": complete - sound}, sample.title)
            if not fitted:
                raise DataError(
                    f"The domain has {plural(inside, 'row')} of the {used:,} in {sample.title}"
                    + (", and none is complete." if inside else ".")
                )
            self.domain_gaps += used - known
            if fitted == complete and inside < known:
                if sample.patterns is not None:
                    raise DataError(
                        "No row outside the domain is complete. With steps or patterns, use "
                        "subset=."
                    )
                sample.asked_only_in_domain = True
                text = (
                    "No row outside the domain has the "
                    "model's variables, so those rows count as complete."
                )
                if fitted == inside:
                    self.notes.add(text)
                else:
                    self.notes.warn(
                        f"{text} To weight the domain's rows on their own, use subset=."
                    )

    def revise(self, key: str, formula: Formula) -> None:
        """Change an input's formula, in columns that the census has seen."""
        self.inputs[key].formula, self._found_early = formula, None

    def learn(self) -> dict[str, dict[str, Kind]]:
        formulas, found = self._formulas(self.inputs), self._found_early
        return learn_kinds(formulas, self.source, self.columns, self.notes, self._predicted, found)

    @property
    def _predicted(self) -> list[str]:
        return [key for key, given in self.inputs.items() if given.of_model]

    def _formulas(self, inputs: Mapping[str, Input]) -> Formulas:
        return {key: (given.formula, self.layout.selector(given)) for key, given in inputs.items()}

    def unrepresented_levels(self, key: str) -> list[str]:
        """The levels of a formula's factors that occur only in incomplete rows."""
        design = self.designs[key]
        factors = [design.factors[name] for name in design.levels]
        if not (factors and self.incomplete):
            return []
        layout, samples = self.layout, self.inputs[key].optional

        def select(part: Part) -> Selection:
            if part.sample not in samples:
                return no_rows_of(part)
            return layout.select(part, both(layout.used(part), layout.inside(part)))

        with quietly():
            formulas = {"wider": (Formula.of(*factors), select)}
            kinds = learn_kinds(formulas, self.source, self.columns, Notes())["wider"]
        return [
            f"{name}[{level}]"
            for name, kind in kinds.items()
            for level in kind.levels or ()
            if level not in design.levels[name]
        ]

    def hold_as_codes(self, keys: Iterable[str], absorb: bool) -> None:
        for key in keys:
            design = self.designs[key]
            gaps = any(factor.role == "gap" for factor in design.factors.values())
            self.storage[key] = Storage.of(
                design.coding.products, design.widths, self.used, gaps, absorb
            )

    def rows(self, designs: Mapping[str, Design]) -> Rows:
        layout, inputs, means = self.layout, self.inputs, self.mean_weights
        storage = {key: self.storage.get(key) for key in designs}
        for key, design in designs.items():
            design.refuse_if_large(storage[key])
        return self.source.rows(
            lambda p: layout.split(p, inputs, designs, means, storage), self.columns
        )

    def with_gaps(self, labels: Sequence[Any]) -> list[Any]:
        """Those of these columns that some row in use lacks."""
        layout = self.layout

        def look(part: Part) -> dict[Any, int]:
            used = layout.used(part)
            return {c: count(part, used) - count(part, present(part, [c], used)) for c in labels}

        found = self.source.total(look, self.columns.union(labels))
        return [label for label in labels if found[label]]

    def refill(self, blocks: list[Block], kept: Collection[str], keys: Collection[str]) -> Rows:
        """An earlier reading's blocks of the same rows, with their arrays `kept` and these new
        ones."""
        assert isinstance(self.source, LocalSource)
        designs = {key: self.designs[key] for key in keys}

        def reader(part: Part) -> Any:
            fill = self.layout.filler(part, self.inputs, designs, {})
            return lambda b: replace(
                b,
                arrays={k: b[k] for k in kept if k in b.arrays}
                | fill(b.cell, b.inside, b.positions),
            )

        return LocalRows(self.source, blocks).attach(reader, ())

    def attach(
        self, rows: Rows, key: str, formula: Formula, samples: Sequence[int]
    ) -> tuple[Rows, Design]:
        """Add a formula that the fit did not use. Rows where it has a gap get NaN."""
        layout, labels = self.layout, formula.labels

        def select(part: Part) -> Selection:
            if part.sample not in samples:
                return no_rows_of(part)
            return layout.select(part, present(part, formula.needs, layout.used(part)))

        columns = self.columns.union(labels)
        # A token of its own keeps a failed call's values from being found by the next.
        token = f"{key}: {formula.terms}"
        kinds = learn_kinds({token: (formula, select)}, self.source, columns, Notes(self.notes))
        design = Design.of(formula, kinds[token])
        design.refuse_if_large(None)

        def reader(part: Part) -> Any:
            fill = design.filler_with_gaps(part, select(part), token)

            def change(block: Block) -> Block:
                return block.holding(**{key: fill(block.positions)})

            return change

        return rows.attach(reader, columns), design


def _with_indicators(formula: Formula, gappy: set[Any]) -> Formula:
    """Repeat each term with indicators in place of its gappy factors.

    Interactions get their own, or the fit would depend on the value that fills a gap.
    """
    factors, choices = dict(formula.factors), {}
    for name, factor in formula.factors.items():
        choices[name] = [name]
        if labels := [label for label in factor.needs if label in gappy]:
            gap = f"missing({', '.join(map(str, labels))})"
            factors[gap] = Factor.of_column(labels, gap, role="gap")
            choices[name].append(gap)
    terms = formula.terms
    for term in formula.terms:
        for variant in product(*(choices[name] for name in term)):
            terms = union(terms, (tuple(dict.fromkeys(variant)),))
    return Formula(terms, factors)
