"""The passes that fix a formula's transforms and levels, and what they find doubtful."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

from ..blocks.block import Part
from ..blocks.rows import Source
from ..errors import DataError, listing
from ..notes import Notes
from .coding import Kind
from .columns import count, present, refuse_numbers_as_text
from .comparisons import compared_values, comparison_doubts
from .design import Selector, factor_values
from .evaluation import MOST_LEVELS, on_visible_rows, too_many_levels
from .expressions import run
from .formula import Factor, Formula
from .levels import conversion_advice, mixes_numbers_and_labels, spelling_doubts
from .rowwise import Probe, is_plainly_row_wise
from .transforms import learn_transform

# With more levels than a rating scale has, labelled numbers were probably meant as numbers.
MOST_SCALE_POINTS = 5
Formulas = Mapping[str, tuple[Formula, Selector]]
Finder = Callable[[Part], Any]


def kind_finder(formulas: Formulas, source: Source, predicted: Collection[str]) -> Finder:
    """What `learn_kinds` totals, once the formulas' stateful transforms are fixed."""
    in_pieces = not source.in_memory or len(source.names) > 1

    def look(part: Part) -> Any:
        kinds, probes, compared = {}, {}, {}
        for key, (formula, select) in formulas.items():
            rows = (selection := select(part)).needed
            for name, factor in formula.factors.items() if count(part, rows) else ():
                usable = rows if factor.role == "gap" else present(part, factor.needs, rows)
                if count(part, usable):
                    value = factor_values(factor, part, selection, key)
                    kinds[key, name] = Kind.of(name, value)
                    if (in_pieces or key in predicted) and not is_plainly_row_wise(factor):
                        probes[key, name] = Probe.of(factor, part, usable, value)
                    compared[key, name] = compared_values(factor, part, selection.visible)
        return kinds, probes, compared

    return look


def learn_kinds(
    formulas: Formulas,
    source: Source,
    columns: Collection[Any],
    notes: Notes,
    predicted: Collection[str] = (),
    found: Any = None,
) -> dict[str, dict[str, Kind]]:
    """Fix the formulas' stateful transforms, then find every factor's levels in one pass.

    The `predicted` formulas may later be evaluated on other rows. `found` is the total of a
    `kind_finder`, if another pass has taken it.
    """
    for formula, select in formulas.values():
        for factor in formula.factors.values():
            _learn_transforms(factor, select, source, columns)
    kinds, probes, compared = found or source.total(
        kind_finder(formulas, source, predicted), columns
    )
    for (key, name), probe in probes.items():
        factor = formulas[key][0].factors[name]
        factor.row_wise = probe.is_row_wise(factor)
        if (probe.parts > 1 or not source.in_memory) and not factor.row_wise:
            raise DataError(
                f"The term {name!r} gives a row a value that depends on the other rows, so it "
                "would differ between "
                f"{'the samples' if source.in_memory else 'Dask partitions'}. Use center(), "
                "standardize() or bs(), or compute it as a column first."
            )
    for (key, name), values in compared.items():
        for doubt in comparison_doubts(formulas[key][0].factors[name], values):
            notes.warn(doubt)
    return {
        key: {
            name: _settled(f, kinds.get((key, name)), notes) for name, f in formula.factors.items()
        }
        for key, (formula, _) in formulas.items()
    }


def _learn_transforms(
    factor: Factor, select: Selector, source: Source, columns: Collection[Any]
) -> None:
    for alias, (function, call) in factor.calls.items():
        if alias in factor.transforms:
            continue

        def total(measure: Callable[..., Any], alias: str = alias, call: str = call) -> Any:
            def on_part(part: Part) -> Any:
                if not count(part, (selection := select(part)).visible):
                    return None
                return on_visible_rows(
                    factor,
                    part,
                    selection,
                    lambda rows: run(factor, call, part, rows, False, **{alias: measure}),
                )[0]

            return source.total(on_part, columns)

        factor.transforms[alias] = learn_transform(function, total, source.in_memory)


def _settled(factor: Factor, kind: Kind | None, notes: Notes) -> Kind:
    if kind is None:
        raise DataError(f"The term {factor.name!r} is missing in every row that needs it.")
    if kind.levels is None:
        return kind
    if kind.origin == "text":
        refuse_numbers_as_text(factor.name, kind.levels)
    if len(set(map(str, kind.levels))) < len(kind.levels):
        raise DataError(
            f"{factor.name!r} has the same levels both as text and as numbers: "
            f"{listing(kind.levels)}. Give it one type throughout."
        )
    if len(kind.levels) > MOST_LEVELS:
        raise too_many_levels(factor, len(kind.levels), kind.origin)
    if kind.origin != "listed":
        name = str(factor.labels[0]).strip("<>") if factor.name.startswith("C(") else factor.name
        for doubt in spelling_doubts(name, kind.levels):
            notes.warn(doubt)
    if (
        factor.source is None
        and factor.role == "value"
        and kind.origin in ("categorical", "value labels")
    ):
        _note_labelled_numbers(factor.name, kind.levels, kind.origin, notes)
    return kind.settled()


def _note_labelled_numbers(name: str, levels: list[Any], origin: str, notes: Notes) -> None:
    mixed = mixes_numbers_and_labels(levels)
    if len(levels) > 2 and (mixed or origin == "value labels"):
        texts = [level for level in levels if not isinstance(level, Real)]
        text = (
            f"{name} holds numbers{f' and the labels {listing(texts)}' * mixed} but is "
            f"categorical, so each of its {len(levels):,} values is taken as a level. Write "
            f"C({name}) if that is meant. {conversion_advice(name)}"
        )
        (notes.warn if mixed or len(levels) > MOST_SCALE_POINTS else notes.add)(text)
