"""A formula whose levels and transforms are fixed, which fills matrices on any rows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, TypeAlias

import numpy as np

from ..blocks.block import Array, Part
from ..blocks.matrices import written_out
from ..errors import DataError, listing, suggestion
from .coding import Coding, Kind, code_terms, refuse_if_large
from .columns import Selection, count
from .evaluation import Categories, evaluate
from .formula import Factor, Formula
from .pieces import Storage

Selector: TypeAlias = Callable[[Part], Selection]
Filler: TypeAlias = Callable[[Array], Any]


@dataclass
class Design:
    factors: dict[str, Factor]
    levels: dict[str, list[Any]]
    coding: Coding
    # Declared levels that no row has, and factors with a single level.
    unused: list[str] = field(default_factory=list)
    # Of numeric factors, for a partition in which one is missing throughout.
    widths: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, kinds: Mapping[str, Kind]) -> "Design":
        kinds = {name: kinds[name] for name in formula.factors}
        coding = code_terms(formula.terms, kinds)
        levels = {name: kind.levels for name, kind in kinds.items() if kind.levels is not None}
        unused = [name for name, each in levels.items() if len(each) == 1]
        for name, each in levels.items():
            unused += [f"{name}[{lost}]" for lost in set(kinds[name].order or ()).difference(each)]
        widths = {name: kind.width for name, kind in kinds.items()}
        return cls(formula.factors, levels, coding, sorted(unused), widths)

    @property
    def names(self) -> list[str]:
        return self.coding.names

    @property
    def labels(self) -> list[Any]:
        return Formula((), self.factors).labels

    @property
    def needs(self) -> list[Any]:
        return Formula((), self.factors).needs

    def columns_using(self, labels: Collection[Any]) -> list[str]:
        """The names of the columns that depend on any of these variables."""
        found, start = [], 0
        for product in self.coding.products:
            width = prod(self.widths[n] if c is None else c.shape[1] for n, c in product.items())
            if any(label in labels for name in product for label in self.factors[name].labels):
                found += self.names[start : start + width]
            start += width
        return found

    def contrast(self, name: str) -> Array:
        """A categorical main effect's columns, with a row for each level."""
        [contrast] = [product[name] for product in self.coding.products if list(product) == [name]]
        return written_out(contrast)

    @property
    def factor_for_constant(self) -> str | None:
        """In a design with no intercept, the factor that has a column for every level."""
        spans = self.coding.spans
        full = (
            n for n, each in self.levels.items() if n in spans and np.ptp(spans[n]) == len(each)
        )
        return next(full, None)

    def refuse_if_large(self, storage: Storage | None) -> None:
        sizes = {name: stop - start for name, (start, stop) in self.coding.spans.items()}
        refuse_if_large(
            {
                name: size
                for name, size in sizes.items()
                if name != getattr(storage, "absorbed", None)
            }
        )

    def filler(
        self, part: Part, selection: Selection, key: str, storage: Storage | None = None
    ) -> Filler:
        """A function from positions among the needed rows to their column-major matrix."""
        values = {}
        for name, factor in self.factors.items():
            # In new data, a category may come as plain numbers.
            factor = replace(factor, role="category") if name in self.levels else factor
            value = factor_values(factor, part, selection, key)
            if value is None:
                nothing = np.zeros(len(part.frame), dtype=np.int8)
                blank = np.broadcast_to(nothing[:, None], (len(nothing), self.widths.get(name, 1)))
                value = Categories(nothing - 1, []) if name in self.levels else blank
            values[name] = value
        written = range(len(self.coding.products)) if storage is None else storage.written
        products = [
            [
                self._piece(name, values[name], contrast)
                for name, contrast in self.coding.products[j].items()
            ]
            for j in written
        ]
        width = len(self.names if storage is None else storage.columns)

        def fill(positions: Array) -> Array:
            matrix = np.empty((width, len(positions)))
            start = 0
            for pieces in products:
                start += _fill_product(matrix[start:], pieces, positions)
            return matrix.T

        if storage is None:
            return fill
        coded = {
            *(n for source in storage.sources for n in source.factors),
            *filter(None, [storage.absorbed]),
        }
        places = {name: self.places(name, values[name]) for name in coded}
        numbers = {
            n: self._piece(n, values[n], None)[0]
            for source in storage.sources
            for n in source.numbers
        }
        return lambda positions: storage.design(
            fill(positions),
            {name: own.take(positions) for name, own in places.items()},
            {name: each[positions].astype(float).ravel() for name, each in numbers.items()},
        )

    def filler_with_gaps(self, part: Part, selection: Selection, key: str) -> Filler:
        """Like `filler`, for any positions: those that are not needed get NaN."""
        rows = selection.needed
        fill = self.filler(part, selection, key) if count(part, rows) else None

        def fill_any(positions: Array) -> Array:
            if fill is None:
                return np.full((len(positions), len(self.names)), np.nan)
            matrix = fill(positions)
            if rows is not None:
                matrix[~rows[positions]] = np.nan
            return matrix

        return fill_any

    def _piece(self, name: str, value: Any, contrast: Any) -> tuple[Array, Array | None]:
        """Numbers, or codes with the table of columns that each code stands for."""
        if contrast is None:
            if not isinstance(value, Categories):
                if (recode := self.factors[name].recode) is not None:
                    value = (value.astype(float) - recode[0]) / (recode[1] - recode[0])
                return value, None
            if value.values == [False, True]:
                return value.codes > 0, None
            raise DataError(f"The term {name!r} must hold numbers, not {listing(value.values, 3)}.")
        table = written_out(contrast[self.numbered(name, value)])
        return value.codes, np.vstack([table, np.zeros(contrast.shape[1])]).T

    def numbered(self, name: str, value: Categories) -> list[int]:
        """Where each of a part's own values stands among the levels."""
        number = {level: position for position, level in enumerate(self.levels[name])}
        if unknown := [each for each in value.values if each not in number]:
            raise DataError(
                f"{name!r} has levels that the fit did not see: {listing(unknown)}. "
                + suggestion(unknown[0], number)
            )
        return [number[each] for each in value.values]

    def places(self, name: str, value: Categories) -> Array:
        """Where each row stands among the levels, or −1."""
        numbers = self.numbered(name, value)
        if numbers == list(range(len(numbers))):
            return value.codes
        kind = np.min_scalar_type(-len(self.levels[name]))
        return np.array([*numbers, -1], dtype=kind).take(value.codes)

    def reference_columns(self) -> dict[str, Array]:
        """The dummy that treatment coding left out of each factor, as a mix of the columns."""
        mixes = {}
        for name, levels in self.levels.items():
            start, stop = self.coding.spans.get(name, (0, 0))
            listed = set(self.names[start:stop])
            omitted = [level for level in levels if f"{name}[T.{level}]" not in listed]
            if len(levels) > 2 and len(omitted) == 1 and f"missing({name})" not in self.factors:
                mix = mixes[f"{name}[{omitted[0]}]"] = np.zeros(len(self.names))
                mix[0], mix[start:stop] = 1, -1
        return mixes


def _fill_product(out: Array, pieces: list[tuple[Array, Array | None]], positions: Array) -> int:
    if not pieces:
        out[0] = 1
        return 1
    if len(pieces) == 1:
        values, table = pieces[0]
        # Straight into place: any mode but "raise" skips a buffer.
        if table is not None:
            table.take(values[positions], axis=1, out=out[: len(table)], mode="wrap")
            return len(table)
        if values.ndim == 1 and values.dtype == out.dtype and values.flags.c_contiguous:
            values.take(positions, out=out[0], mode="clip")
            return 1
        if values.ndim == 1:
            out[0] = values[positions]
            return 1
    product = np.ones((1, len(positions)))
    for values, table in pieces:
        chosen = values[positions]
        columns = np.atleast_2d(chosen.T) if table is None else table.take(chosen, axis=1)
        # The first factor varies fastest, as in patsy.
        product = (columns[:, None] * product).reshape(-1, len(positions))
    out[: len(product)] = product
    return len(product)


def factor_values(factor: Factor, part: Part, selection: Selection, key: str) -> Any:
    """Evaluate once for each formula, however many passes read the part."""
    if (key, factor.name) not in part.cache:
        part.cache[key, factor.name] = evaluate(factor, part, selection)
    return part.cache[key, factor.name]
