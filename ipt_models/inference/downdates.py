"""Solves (I + Σ left·right′) b = a for each unit, where the sum is over the unit's own rows.

That takes a unit's share out of a Jacobian. If the unit is all that determines some direction, its
leverage is one and the matrix is singular; that direction is then left as it was.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array

SINGULAR = 1e-7
# The most numbers in one batch of matrices.
BATCH = 2_000_000


class Downdate(NamedTuple):
    values: Array
    # The units of leverage one, and those among them that the others' equations cannot do without.
    singular: Array
    needed: Array


def divided(values: Array, remainder: Array) -> Downdate:
    """The case of rank one, where `remainder` is one less the leverage."""
    singular = np.abs(remainder) < SINGULAR
    if not singular.any():
        return Downdate(values / remainder, singular, singular)
    solved = np.where(singular, 0.0, values / np.where(singular, 1.0, remainder))
    return Downdate(solved, singular, singular & (np.abs(values) > 1e-6))


def solved(matrices: Array, vectors: Array) -> Downdate:
    """A stack of small systems, by the pseudo-inverse where they are singular."""
    size = vectors.shape[1]
    if size == 1:
        found = divided(vectors[:, 0], matrices[:, 0, 0])
        return found._replace(values=found.values[:, None])
    # Only a singular matrix blows up a vector that has no special direction.
    probe = np.broadcast_to(np.cos(np.arange(1, size + 1) ** 2), vectors.shape)
    both = np.linalg.solve(matrices + 1e-14 * np.eye(size), np.stack([vectors, probe], axis=2))
    values, singular = both[:, :, 0], ~(np.abs(both[:, :, 1]).max(axis=1) < 0.1 / SINGULAR)
    needed = singular.copy()
    if singular.any():
        left, sizes, right = np.linalg.svd(matrices[singular])
        along, live = np.einsum("gij,gi->gj", left, vectors[singular]), sizes > 10 * SINGULAR
        values[singular] = np.einsum("gji,gj->gi", right, live * along / np.where(live, sizes, 1))
        needed[singular] = (np.abs(along * ~live) > 1e-6).any(axis=1)
    return Downdate(values, singular, needed)


def downdate_stack(left: Array, right: Array, start: Array) -> Downdate:
    """`left` and `right` are (units, rank, size). It works in the smaller of rank and size."""
    if left.shape[1] <= left.shape[2]:
        inner = right @ left.transpose(0, 2, 1) + np.eye(left.shape[1])
        found = solved(inner, np.einsum("grk,gk->gr", right, start))
        return found._replace(values=start - np.einsum("grk,gr->gk", left, found.values))
    own = left.transpose(0, 2, 1) @ right
    found = solved(own + np.eye(left.shape[2]), np.einsum("gjk,gk->gj", own, start))
    return found._replace(values=start - found.values)


def downdate_units(left: Array, right: Array, units: Array, start: Array) -> Downdate:
    """`left` and `right` have a row for each of `units`, which number the rows of `start`."""
    result = Downdate(start.copy(), *np.zeros((2, len(start)), dtype=bool))
    for chosen, rows, real in _batches(units, len(start), start.shape[1]):
        found = downdate_stack(left[rows] * real[:, :, None], right[rows], start[chosen])
        for whole, part in zip(result, found, strict=True):
            whole[chosen] = part
    return result


def _batches(units: Array, count: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Units of similar size, with their rows padded to one length."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units, minlength=count)
    starts, classes = sizes.cumsum() - sizes, np.ceil(3 * np.log2(np.maximum(sizes, 0.5)))
    for each in np.unique(classes[sizes > 0]):
        similar = np.flatnonzero(classes == each)
        places = np.arange(sizes[similar].max())
        step = max(1, BATCH // (len(places) * width))
        for first in range(0, len(similar), step):
            chosen = similar[first : first + step]
            real = places < sizes[chosen, None]
            yield chosen, order[starts[chosen, None] + places * real], real
