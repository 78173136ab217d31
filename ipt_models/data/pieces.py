"""Which of a design's columns to hold as codes, and the designs that fill that way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..blocks.block import Array
from ..blocks.matrices import Absorbed, Coded, Design, Piece

# A factor with more levels than this is absorbed, as its products would be too large to transform.
MOST_TRANSFORMED = 300
# Factors share one code while their cells are no more than this; more if that leaves a single code.
MOST_CELLS, MOST_CELLS_ALONE = 1024, 16_384
# With fewer columns for a code, or fewer numbers in all, writing them out is faster.
FEWEST_COLUMNS, FEWEST_NUMBERS = 8, 500_000

# A smaller table is held in full, as SciPy's overhead would outweigh its zeros.
MOST_IN_FULL = 60_000

# For each factor of a product, its contrast matrix, or None if it is numeric.
Product = Mapping[str, Any]


class Source(NamedTuple):
    """What a piece is read from: categorical factors, the first varying fastest, and numeric
    ones."""

    factors: dict[str, int]
    numbers: tuple[str, ...]
    table: Any


@dataclass
class Storage:
    """How a design is held. `columns` and `sources` are numbered among those that are not
    absorbed."""

    # The products that are written out, by position, and their columns.
    written: list[int]
    columns: Array
    sources: list[Source]
    width: int
    # The absorbed factor, the code of each of its levels, and its columns in the whole design.
    absorbed: str | None = None
    level_codes: Array | None = None
    span: slice | None = None
    # Whether a gap is a further level, with no column.
    gaps: bool = False

    @classmethod
    def of(
        cls,
        products: Sequence[Product],
        widths: Mapping[str, int],
        rows: int,
        gaps: bool,
        absorb: bool,
    ) -> "Storage | None":
        """None if the design is best written out in full."""
        sizes = [
            prod(widths[n] if c is None else c.shape[1] for n, c in p.items()) for p in products
        ]
        large = max(
            (j for j, p in enumerate(products) if absorb and _is_dummies(p)),
            key=sizes.__getitem__,
            default=None,
        )
        large = large if large is not None and sizes[large] >= MOST_TRANSFORMED else None
        stops = np.cumsum([size * (j != large) for j, size in enumerate(sizes)])
        groups = [
            group
            for group in _groups({j: p for j, p in enumerate(products) if j != large}, widths, gaps)
            if sum(sizes[j] for j in group) >= FEWEST_COLUMNS
        ]
        coded = {j for group in groups for j in group}
        if rows * sum(sizes[j] for j in coded) < FEWEST_NUMBERS:
            groups, coded = [], set()
        if large is None and not groups:
            return None
        written, width = (
            [j for j in range(len(products)) if j != large and j not in coded],
            int(stops[-1]),
        )
        columns = np.concatenate([np.arange(stops[j] - sizes[j], stops[j]) for j in written])
        sources = [
            _source({stops[j] - sizes[j]: products[j] for j in group}, width, gaps)
            for group in groups
        ]
        found = cls(written, columns, sources, width, gaps=gaps)
        if large is not None:
            [(found.absorbed, contrast)] = products[large].items()
            levels, own = sparse.coo_array(contrast).coords
            found.level_codes = np.full(contrast.shape[0] + 1, sizes[large])
            found.level_codes[levels], found.span = (
                own,
                slice(int(stops[large]), int(stops[large]) + sizes[large]),
            )
        return found

    def beside_absorbed(self, names: list[str]) -> list[str]:
        return names[: self.span.start] + names[self.span.stop :] if self.span else names

    def design(
        self, dense: Array, codes: Mapping[str, Array], numbers: Mapping[str, Array]
    ) -> Design:
        """From each factor's level, −1 for a gap, and each numeric factor's values."""
        pieces, known = [], {}
        for factors, names, table in self.sources:
            if (key := tuple(factors)) not in known:
                cell = np.zeros(len(dense), dtype=np.int32)
                for name, count in reversed(factors.items()):
                    cell *= count
                    cell += codes[name] % np.int32(count) if self.gaps else codes[name]
                known[key] = cell.astype(np.intp)
            values = reduce(np.multiply, (numbers[name] for name in names)) if names else None
            pieces.append(Piece(known[key], values, table))
        inner = Coded(dense, self.columns, pieces, self.width) if pieces else dense
        if self.absorbed is None or self.level_codes is None:
            return inner
        return Absorbed(
            inner, self.level_codes[codes[self.absorbed]], np.ones(len(self.level_codes) - 2)
        )


def _is_dummies(product: Product) -> bool:
    """Whether it is one factor, with a dummy for each level but one."""
    [contrast, *others] = [*product.values()] or [None]
    if others or contrast is None or contrast.shape[0] != contrast.shape[1] + 1:
        return False
    entries = sparse.coo_array(contrast)
    return bool((entries.data == 1).all()) and all(
        len(set(each)) == len(each) == contrast.shape[1]
        for each in map(np.ndarray.tolist, entries.coords)
    )


def _counts(products: list[Product], gaps: bool) -> dict[str, int]:
    return {
        n: c.shape[0] + gaps for product in products for n, c in product.items() if c is not None
    }


def _numbers(product: Product) -> tuple[str, ...]:
    return tuple(name for name, contrast in product.items() if contrast is None)


def _groups(
    products: Mapping[int, Product], widths: Mapping[str, int], gaps: bool
) -> list[list[int]]:
    """Products that can share a code, as they multiply the same numbers and have few cells."""

    def cells(group: list[int]) -> int:
        return prod(_counts([products[j] for j in group], gaps).values())

    by_numbers: dict[tuple[str, ...], list[int]] = {}
    for j, product in products.items():
        if 1 < cells([j]) <= 10**6 and all(widths[name] == 1 for name in _numbers(product)):
            by_numbers.setdefault(_numbers(product), []).append(j)
    groups: list[list[int]] = []
    for alike in by_numbers.values():
        own: list[list[int]] = [alike] if cells(alike) <= MOST_CELLS_ALONE else []
        for j in [] if own else sorted(alike, key=lambda j: -cells([j])):
            fits = (g for g in own if cells([*g, j]) <= max(MOST_CELLS, cells(g)))
            if (group := next(fits, None)) is None:
                own.append(group := [])
            group.append(j)
        groups += own
    return groups


def _source(products: Mapping[int, Product], width: int, gaps: bool) -> Source:
    """`products` are keyed by their first column."""
    counts = _counts(list(products.values()), gaps)
    total = prod(counts.values())
    levels = dict(
        zip(
            counts,
            np.unravel_index(np.arange(total), list(counts.values()), order="F"),
            strict=True,
        )
    )
    table = sparse.csr_array((total, width))
    for start, product in products.items():
        columns, cell = sparse.csr_array([[1.0]]), np.zeros(total, dtype=int)
        for name in (name for name in product if name in counts):
            contrast = sparse.csr_array(product[name], copy=True)
            contrast.resize(counts[name], contrast.shape[1])
            columns, cell = (
                sparse.kron(contrast, columns, format="csr"),
                cell + levels[name] * columns.shape[0],
            )
        own = columns[cell]
        table += sparse.csr_array((own.data, own.indices + start, own.indptr), shape=table.shape)
    small = prod(table.shape) <= MOST_IN_FULL
    return Source(
        counts, _numbers(next(iter(products.values()))), table.toarray() if small else table
    )
