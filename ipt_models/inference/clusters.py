"""One stage's step without each cluster: its change in the coefficients, and in its rows'
indexes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..blocks.block import Array, Block
from ..blocks.bordered import Bordered
from ..blocks.matrices import Absorbed, Repeated, sum_by_code
from ..blocks.sums import add
from ..engine.dual import Index
from ..engine.stage import Equation, Stage
from .downdates import Downdate, divided, downdate_units


class Piece(NamedTuple):
    """A block's part in a stage: its equations, its rows' clusters, and their earlier moves."""

    block: Block
    equations: Sequence[Equation]
    units: Array
    moves: Mapping[Index, Array]


def cluster_changes(
    stage: Stage, inverse: Any, pull: Any, pieces: Sequence[Piece], count: int
) -> tuple[Any, Array]:
    """A row of changes for each cluster, and whether the others cannot do without it.

    `pull` is what earlier stages' changes add to the equations, or None.
    """
    bordered = bool(stage.absorbed) and stage.width == 1
    if not bordered:
        stage.refuse_if_absorbing("With clusters and several treatments, a leverage correction")
        inverse, pull = (
            np.asarray(inverse),
            np.zeros((count, len(inverse.left if stage.absorbed else inverse)))
            + (0 if pull is None else np.asarray(pull)),
        )
    for block, equations, units, moves in pieces:
        for factor, columns, number in equations:
            amounts = block.weight * factor.moved_back(moves)
            if bordered:
                pull = add(pull, _bordered_sums(units, block[columns], count, amounts))
            else:
                pull[:, stage.span(number)] += sum_by_code(units, block[columns], count, amounts)
    if bordered:
        return _without_own_levels(stage, inverse, pull, pieces, count)
    own = [(*pair, piece.units) for piece in pieces for pair in _own_slopes(stage, piece)]
    found = downdated(inverse, own, pull @ inverse.T)
    return found.values, found.needed


def row_moves(changes: Any, units: Array, design: Any) -> Array:
    """The change in each row's index, from its own cluster's change in the coefficients."""
    if not isinstance(changes, Bordered):
        return np.einsum("ij,ij->i", np.asarray(design), changes[units])
    low_rank = np.einsum("ir,ri->i", changes.left[units], changes.right.T @ design.T)
    levels = changes.core[units, design.inner.shape[1] + design.codes % len(design.scales)]
    return low_rank + levels * np.append(design.scales, 0)[design.codes]


def downdated(
    inverse: Array, pieces: Sequence[tuple[Array, Array, Array]], start: Array
) -> Downdate:
    """`pieces` hold the two sides of some rows' outer products, and those rows' units."""
    if not pieces:
        return Downdate(start, *np.zeros((2, len(start)), dtype=bool))
    left, right, units = (np.concatenate(each) for each in zip(*pieces, strict=True))
    return downdate_units(left @ inverse.T, right, units, start)


def _own_slopes(stage: Stage, piece: Piece) -> list[tuple[Array, Array]]:
    """Each row's part of a stage's own Jacobian, as an outer product for each index."""
    block, pairs = piece.block, []
    for j in range(stage.width):
        own = [each for each in piece.equations if (stage.name, j) in each.factor.slopes]
        if own:
            left, right = np.zeros((2, len(block), stage.width * stage.size))
            right[:, stage.span(j)] = design = np.asarray(block[stage.design])
            for factor, _, number in own:
                left[:, stage.span(number)] += (
                    design * (block.weight * factor.slopes[stage.name, j])[:, None]
                )
            pairs.append((left, right))
    return pairs


def _bordered_sums(units: Array, design: Any, count: int, amounts: Array) -> Bordered:
    if isinstance(design, Repeated):
        nothing = sparse.csr_array((count, len(design.row)))
        return Bordered(nothing, np.bincount(units, amounts, count)[:, None], design.row[:, None])
    size = design.inner.shape[1]
    core = sparse.hstack(
        [sparse.csr_array((count, size)), design.levels_by_code(units, count, amounts)],
        format="csr",
    )
    return Bordered(
        core, sum_by_code(units, design.inner, count, amounts), np.eye(design.shape[1], size)
    )


def _without_own_levels(
    stage: Stage, inverse: Bordered, pull: Bordered, pieces: Sequence[Piece], count: int
) -> tuple[Bordered, Array]:
    """Solves for the moves of the rows that the stage enters. Among a cluster's rows, the inverse
    is one number for each level that they share, plus a part of low rank."""
    index, start = (stage.name, 0), pull @ inverse.T
    own: list[tuple[Absorbed, Array, Array]] = [
        (block[stage.design], units, block.weight * factor.slopes[index])
        for block, equations, units, _ in pieces
        for factor, *_ in equations
        if index in factor.slopes
    ]
    if not own:
        return start, np.zeros(count, dtype=bool)
    units, slopes = (np.concatenate([each[j] for each in own]) for j in (1, 2))
    codes, scales = np.concatenate([design.codes for design, *_ in own]), own[0][0].scales
    shared = np.append(inverse.core.diagonal()[-len(scales) :] * scales**2, 0)[codes] * slopes
    pairs, distinct = pd.factorize(units * (len(scales) + 1) + codes)
    remainder = 1 + np.bincount(pairs, shared)

    def within_levels(values: Array) -> tuple[Array, Array]:
        found = divided(
            sum_by_code(pairs, values, len(distinct), shared), remainder[:, None] + 0 * values[:1]
        )
        return values - found.values[pairs], found.needed[:, 0]

    left, right = (
        np.vstack([design @ side for design, *_ in own]) for side in (inverse.left, inverse.right)
    )
    moves = np.concatenate([row_moves(start, where, design) for design, where, _ in own])
    (moves, needed), left, right = (
        within_levels(moves[:, None]),
        within_levels(left)[0],
        right * slopes[:, None],
    )
    found = downdate_units(right, left, units, sum_by_code(units, right, count, moves[:, 0]))
    amounts = -slopes * (moves[:, 0] - np.einsum("ir,ir->i", left, found.values[units]))
    for (design, where, _), part in zip(
        own, np.split(amounts, np.cumsum([len(each[1]) for each in own])[:-1]), strict=True
    ):
        pull = pull + _bordered_sums(where, design, count, part)
    found.needed[distinct[needed] // (len(scales) + 1)] = True
    return pull @ inverse.T, found.needed
