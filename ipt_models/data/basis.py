"""A centred, orthonormal, full-rank basis for a matrix, and the way back to the user's units."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Spread, Triangle
from ..errors import DataError, listing

# A column is redundant if what the earlier ones leave of it is this small beside its spread,
COLLINEAR = 1e-10
# or no more than the rounding of the raw values involved.
ROUNDING = 2e-14
# Below this pivot, a cross-product has too few digits left to tell.
SAFE_PIVOT = 1e-4


@dataclass
class Basis:
    """basis = (raw − shift) @ whitener = raw @ to_user, and raw = basis @ loadings."""

    names: list[str]
    kept: list[int]
    shift: Array
    whitener: Array
    to_user: Array
    loadings: Array

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def dropped(self) -> list[str]:
        kept = set(self.kept)
        return [name for column, name in enumerate(self.names) if column not in kept]

    def overwrite(self, raw: Array) -> Array:
        """Express a column-major matrix in the basis, reusing its memory."""
        out = raw.T[: self.size]
        return np.matmul(self.whitener.T, raw.T - self.shift[:, None], out=out).T

    def involved(self, direction: Array) -> list[str]:
        """The columns that take part in a direction of the basis."""
        share = np.abs(self.to_user @ direction) * np.linalg.norm(self.loadings, axis=0)
        return [name for name, s in zip(self.names, share, strict=True) if s > 1e-6 * share.max()]

    def refuse_collinear(self, what: str) -> None:
        if self.dropped:
            first = self.names.index(self.dropped[0])
            others = self.involved(self.loadings[:, first]) if self.loadings[:, first].any() else []
            cause = f"is determined by {listing(others)}" if others else "is always zero"
            raise DataError(
                f"The {what} are collinear among the complete rows: {self.dropped[0]!r} {cause}. "
                f"Remove {listing(self.dropped)}."
            )


def find_bases(
    rows: Rows, names: Mapping[str, list[str]], also: Callable[[Block], Any] = lambda block: None
) -> tuple[dict[str, Basis], Any]:
    """A basis for each named matrix, and the total of `also` from the same pass.

    Any invertible map gives the same fit, so a pilot's basis will do if it has full rank and no
    outlier elsewhere dwarfs its scale. That saves a cross-product of all rows.
    """
    guesses: dict[str, Basis] = {}
    if rows.source.in_memory and (pilot := rows.pilot()) is not None:
        guesses = {key: b for key, b in find_bases(pilot, names)[0].items() if not b.dropped}
    guessed = set(guesses)

    def measure(
        block: Block, keys: Collection[str] = names, quick: Collection[str] = guessed
    ) -> Any:
        return {
            key: (len(block), np.vecdot(values.T, values.T))
            if key in quick
            else Spread.of(values, block.weight)
            for key, values in block.arrays.items()
            if key in keys
        }

    found, total = rows.total(lambda block: (measure(block), also(block)))
    for key, guess in list(guesses.items()):
        (count, squares), parts = found[key], guess.loadings**2
        if not (squares / count <= 1.001 * parts[0] + 1e4 * parts[1:].sum(axis=0)).all():
            found |= rows.total(partial(measure, keys=[key], quick=()))
            del guesses[key]
    return {
        key: guesses.get(key) or _basis(rows, key, names[key], found[key]) for key in names
    }, total


def _basis(rows: Rows, key: str, names: list[str], spread: Spread) -> Basis:
    covariance = spread.squares / spread.weight
    mean, variance = spread.mean, covariance.diagonal()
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
    root, failed = lapack.dpotrf(inner)
    if failed or (root.diagonal() ** 2 < SAFE_PIVOT**2 * inner.diagonal()).any():
        triangle = rows.total(
            lambda block: (
                Triangle.of((block[key] - shift) * np.sqrt(block.weight)[:, None])
                if key in block.arrays
                else None
            )
        )
        kept, factor = _independent(triangle.factor / np.sqrt(spread.weight), kept, magnitude)
    else:
        factor = np.zeros((len(kept), len(names)))
        factor[:, kept] = root

    whitener = np.zeros((len(names), len(kept)))
    whitener[kept] = lapack.dtrtri(factor[:, kept])[0] if len(kept) else 0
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
            **{key: b.overwrite(block[key]) for key, b in bases.items() if key in block.arrays}
        )
    )
