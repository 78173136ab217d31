"""The passes that find each design's basis."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.matrices import Absorbed, Coded
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import Spread, Triangle
from ..blocks.triangles import inverse_of_upper, upper_root
from ..errors import DataError, listing
from .basis import AbsorbedBasis, Basis, CodedBasis
from .pieces import Storage

# A column is redundant if what the earlier ones leave of it is this small beside its spread,
COLLINEAR = 1e-10
# or no more than the rounding of the raw values involved.
ROUNDING = 2e-14
# Below this pivot, a cross-product has too few digits left to tell.
SAFE_PIVOT = 1e-4
# A basis that magnifies rounding no more than this can be applied to sums, and not to each row.
MOST_MAGNIFIED, MOST_MAGNIFIED_CODES = 1e3, 1e7
# From the columns to keep, their shift, cross-products and sizes, to those kept and their factor.
Factorise = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


class _TooNearlyCollinear(Exception):
    pass


def find_bases(
    rows: Rows,
    names: Mapping[str, list[str]],
    also: Callable[[Block], Any] = lambda block: None,
    storage: Mapping[str, Storage | None] | None = None,
) -> tuple[dict[str, Basis], Any]:
    """A basis for each named design, and the total of `also` from the same pass. The designs in
    `storage` are those of which only products will be asked."""
    storage = storage or {}
    large = {key: each for key, each in storage.items() if each and each.span}
    inner_names = {
        key: large[key].beside_absorbed(each) if key in large else each
        for key, each in names.items()
    }
    inner = (
        rows.map(lambda b: b.holding(**{key: b[key].inner for key in large if key in b.arrays}))
        if large
        else rows
    )
    bases, total, count = _plain_bases(
        inner, inner_names, also, {key for key, each in storage.items() if each and each.sources}
    )
    for key, basis in bases.items():
        mild = key in storage and type(basis) is Basis and basis.magnification < MOST_MAGNIFIED
        basis.lazy = mild and count > 50_000 and not getattr(storage[key], "sources", None)
    for key, each in large.items():
        bases[key] = _absorbing(rows, key, names[key], each, bases[key])
    return bases, total


def _plain_bases(
    rows: Rows, names: Mapping[str, list[str]], also: Callable[[Block], Any], coded: Collection[str]
) -> tuple[dict[str, Basis], Any, int]:
    """Any invertible map gives the same fit, so a pilot's basis will do if it has full rank and no
    outlier elsewhere dwarfs its scale. That saves a cross-product of all rows."""
    guesses: dict[str, Basis] = {}
    if rows.source.in_memory and (pilot := rows.pilot()) is not None:
        present = {key: each for key, each in names.items() if key not in coded}
        guesses = {
            key: replace(b, rough=True)
            for key, b in _plain_bases(pilot.map(_thinned), present, lambda b: None, ())[0].items()
            if not b.dropped
        }

    def measure(
        block: Block, keys: Collection[str] = names, quick: Collection[str] = tuple(guesses)
    ) -> Any:
        return {
            key: (len(block), np.vecdot(values.T, values.T))
            if key in quick
            else _spread(values, block.weight)
            for key, values in block.arrays.items()
            if key in keys
        }

    found, total, rows_in_all = rows.total(lambda block: (measure(block), also(block), len(block)))
    for key, guess in list(guesses.items()):
        (count, squares), parts = found[key], guess.loadings**2
        if not (squares / count <= 1.001 * parts[0] + 1e4 * parts[1:].sum(axis=0)).all():
            found |= rows.total(partial(measure, keys=[key], quick=()))
            del guesses[key]
    bases = {
        key: guesses.get(key)
        or (_coded_basis if key in coded else _dense_basis)(rows, key, names[key], found[key])
        for key in names
    }
    return bases, total, rows_in_all


def _thinned(block: Block) -> Block:
    """A rough basis needs fewer rows than a good start does."""
    return block.take(np.arange(len(block) // 4)).reweighted(4) if len(block) > 20_000 else block


def _spread(values: Any, weight: Array) -> Any:
    """For a coded design, also where its written-out columns are."""
    if not isinstance(values, Coded):
        return Spread.of(values, weight)
    total = weight.sum()
    mean = weight @ values / total
    centred = replace(values, dense=values.dense - mean[values.columns])
    left = mean.copy()
    left[values.columns] = 0
    squares = gram(centred, weight, centred) - total * np.outer(left, left)
    return Spread(total, mean, squares), dict.fromkeys(values.columns.tolist())


def _dense_basis(
    rows: Rows,
    key: str,
    names: list[str],
    spread: Spread,
    read: Callable[[Any], Array] = np.asarray,
) -> Basis:
    def by_rows(
        kept: Array, shift: Array, products: Array, magnitude: Array
    ) -> tuple[Array, Array]:
        def triangle(block: Block) -> Triangle | None:
            usable = key in block.arrays
            return (
                Triangle.of((read(block[key]) - shift) * np.sqrt(block.weight)[:, None])
                if usable
                else None
            )

        return _independent(rows.total(triangle).factor / np.sqrt(spread.weight), kept, magnitude)

    return _basis(names, spread, by_rows)


def _coded_basis(
    rows: Rows, key: str, names: list[str], found: tuple[Spread, Mapping[int, None]]
) -> Basis:
    spread, columns = found[0], np.array(list(found[1]))
    own = Spread(spread.weight, spread.mean[columns], spread.squares[np.ix_(columns, columns)])
    written = _dense_basis(rows, key, [names[j] for j in columns], own, lambda values: values.dense)
    # To and from the design whose written-out columns are in that basis.
    places, shift = columns[written.kept], np.zeros(len(names))
    whitener, to_user, loadings = np.tile(
        np.diag(1.0 * ~np.isin(np.arange(len(names)), columns)), (3, 1, 1)
    )
    whitener[np.ix_(columns, places)], shift[columns] = written.whitener, written.shift
    to_user[np.ix_(columns, places)], loadings[np.ix_(places, columns)] = (
        written.to_user,
        written.loadings,
    )
    mixed = Spread(
        spread.weight, (spread.mean - shift) @ whitener, whitener.T @ spread.squares @ whitener
    )
    try:
        rest = _basis(
            names, mixed, lambda kept, _, products, size: _by_products(products, kept, size)
        )
        if rest.magnification > MOST_MAGNIFIED_CODES:
            raise _TooNearlyCollinear
    except _TooNearlyCollinear:
        # Cross-products have too few digits to tell, so the design is written out after all.
        return _dense_basis(
            rows,
            key,
            names,
            rows.total(
                lambda b: Spread.of(np.asarray(b[key]), b.weight) if key in b.arrays else None
            ),
        )
    return CodedBasis(
        names,
        rest.kept,
        shift,
        whitener @ rest.to_user,
        to_user @ rest.to_user,
        rest.loadings @ loadings,
        written=written,
        transform=rest.to_user,
        own_rounding=rest.magnification,
    )


def _absorbing(rows: Rows, key: str, names: list[str], storage: Storage, inner: Basis) -> Basis:
    """Leaves out of `inner` the columns that the large factor determines."""

    def products(block: Block) -> Any:
        if key not in block.arrays:
            return None
        raw = block[key]
        design = Absorbed(inner.express(raw.inner), raw.codes, raw.scales)
        return gram(design, block.weight, design)

    arrow, size = rows.total(products), inner.size
    arrow = arrow / arrow[0, 0]
    own, border, shares = (
        arrow[:size, :size].toarray(),
        arrow[size:, :size].toarray(),
        arrow.diagonal()[size:],
    )
    means, spread = border / shares[:, None], inner.spread
    within = own - border.T @ means
    sizes = np.sqrt(own.diagonal() * inner.rounding)
    kept = _by_products(within, np.arange(size), sizes, doubt=0)[0]
    on_levels = np.zeros((len(shares), len(inner.names)))
    if len(kept) < size:
        columns = [inner.kept[j] for j in kept]
        mix, triangle = np.linalg.qr(inner.loadings[:, columns])
        mix *= np.sign(triangle.diagonal())
        on_inner = np.linalg.solve(mix.T @ within @ mix, mix.T @ within) @ inner.loadings
        on_inner[:, columns] = mix.T @ inner.loadings[:, columns]
        on_levels = means @ (inner.loadings - mix @ on_inner)
        _refuse_if_not_determined(rows, key, inner, inner.loadings - mix @ on_inner, means, storage)
        on_levels[:, columns] = 0
        on_levels[np.abs(on_levels) < 1e-9 * spread] = 0
        inner = inner.within(mix, columns, on_inner)
    assert storage.absorbed is not None and storage.span is not None
    return AbsorbedBasis.of(names, storage.absorbed, storage.span, inner, shares, on_levels, spread)


def _refuse_if_not_determined(
    rows: Rows, key: str, inner: Basis, rest: Array, means: Array, storage: Storage
) -> None:
    """Cross-products cannot tell a term that barely varies within levels from one that does not,
    so one mix of what is `rest` of the terms is checked on the rows."""
    live = inner.spread > 0
    mix = rest[:, live] @ (np.cos(np.arange(live.sum())) / inner.spread[live])
    by_level = np.append(means @ mix, 0)

    def squares(block: Block) -> Any:
        if key not in block.arrays:
            return None
        left = inner.express(block[key].inner) @ mix - by_level[block[key].codes]
        return block.weight @ left**2, block.weight.sum()

    total, weight = rows.total(squares)
    if total / weight > (10 * COLLINEAR) ** 2 * live.sum():
        raise DataError(
            f"A balance term varies within the levels of {storage.absorbed}, but too little "
            "beside its spread between them. Subtract its mean in each level first."
        )


def _by_products(
    products: Array, candidates: Array, magnitude: Array, doubt: float = 1e3
) -> tuple[Array, Array]:
    """As `_independent`, from cross-products, which have only half the digits."""
    inverse = np.zeros((len(candidates),) * 2)
    kept: list[int] = []
    for column in candidates:
        rank = len(kept)
        along = products[kept, column] @ inverse[:rank, :rank]
        mix, left = inverse[:rank, :rank] @ along, products[column, column] - along @ along
        noise = ROUNDING * (magnitude[column] ** 2 + mix**2 @ magnitude[kept] ** 2) * 10
        if noise < abs(left) < doubt * noise:
            raise _TooNearlyCollinear
        if left > noise:
            inverse[:rank, rank], inverse[rank, rank] = -mix / np.sqrt(left), 1 / np.sqrt(left)
            kept.append(column)
    factor = inverse[: len(kept), : len(kept)].T @ products[kept]
    factor[:, kept] = np.triu(factor[:, kept])
    return np.array(kept, dtype=int), factor


def _basis(names: list[str], spread: Spread, factorise: Factorise) -> Basis:
    covariance = spread.squares / spread.weight
    mean, variance = spread.mean, covariance.diagonal().clip(0)
    if (
        extreme := ~np.isfinite(variance + mean**2) | ((mean != 0) & (variance + mean**2 < 1e-290))
    ).any():
        terms = listing(np.array(names)[extreme].tolist())
        raise DataError(f"The terms {terms} are too large or too small to square. Rescale them.")
    magnitude = np.sqrt(variance + mean**2)
    flat = variance <= (ROUNDING * magnitude) ** 2
    constants = np.flatnonzero(flat & (mean != 0))
    shift = np.zeros(len(names))
    if len(constants):
        shift = mean.copy()
        shift[constants[0]] = 0
        flat[constants[0]] = False
    left = mean - shift
    products = covariance + left[:, None] * left

    kept = np.flatnonzero(~flat if len(constants) else magnitude > 0)
    inner = products if len(kept) == len(names) else products[np.ix_(kept, kept)]
    root = upper_root(inner)
    if root is None or (root.diagonal() ** 2 < SAFE_PIVOT**2 * inner.diagonal()).any():
        kept, factor = factorise(kept, shift, products, magnitude)
    else:
        factor = np.zeros((len(kept), len(names)))
        factor[:, kept] = root

    whitener = np.zeros((len(names), len(kept)))
    whitener[kept] = inverse_of_upper(np.triu(factor[:, kept])) if len(kept) else 0
    to_user, loadings = whitener.copy(), factor
    if len(constants):
        one, value = constants[0], mean[constants[0]]
        to_user[one] -= shift @ whitener / value
        loadings = factor + factor[:, [one]] / value * shift
    return Basis(names, kept.tolist(), shift, whitener, to_user, loadings)


def _independent(columns: Array, candidates: Array, magnitude: Array) -> tuple[Array, Array]:
    """Gram–Schmidt in the user's order, so that the later of two collinear columns goes."""
    size = len(candidates)
    frame, inverse = np.zeros((size, len(columns))), np.zeros((size, size))
    kept: list[int] = []
    for column in candidates:
        rank, rest = len(kept), columns[:, column]
        along = frame[:rank] @ rest
        for _ in range(2):
            rest = rest - (frame[:rank] @ rest) @ frame[:rank]
        mix = inverse[:rank, :rank] @ along
        noise = ROUNDING * (magnitude[column] + np.abs(mix) @ magnitude[kept])
        length = np.linalg.norm(rest)
        if length > max(noise, COLLINEAR * np.linalg.norm(columns[:, column])):
            frame[rank] = rest / length
            inverse[:rank, rank], inverse[rank, rank] = -mix / length, 1 / length
            kept.append(column)
    factor = frame[: len(kept)] @ columns
    factor[:, kept] = np.triu(factor[:, kept])
    return np.array(kept, dtype=int), factor


def to_bases(rows: Rows, bases: Mapping[str, Basis]) -> Rows:
    """The raw matrices are overwritten, so `rows` must not be used again."""
    return rows.map(
        lambda block: block.holding(
            **{
                key: b.express(block[key], overwrite=True)
                for key, b in bases.items()
                if key in block.arrays
            }
        )
    )
