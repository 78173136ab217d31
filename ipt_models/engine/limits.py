"""Directions in which a stage's coefficients diverge while its weights converge."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import Range
from .stage import LIMIT, MOVES, Solutions, Stage, State

# On the way to a limit, Newton moves the slowest vanishing row's index by about one a step.
STILL = 0.02


def limit_direction(stage: Stage, rows: Rows, solutions: Solutions, step: Array) -> Array | None:
    """A unit direction near `step` that moves some rows to their limit and no row away from it."""

    def moves(block: Block, direction: Array) -> tuple[Array, Array, Array]:
        indexes, contrasts = stage.margins(State(block, solutions))
        live = contrasts @ indexes < LIMIT / 2
        return contrasts, live, contrasts @ direction @ block[stage.design].T

    def pinned(block: Block) -> Any:
        if not stage.enters(block.cell):
            return None
        contrasts, live, change = moves(block, step)
        design, still = block[stage.design], live & (change < STILL)
        kron = partial(sparse.kron, format="csr") if stage.absorbed else np.kron
        return sum(
            kron(np.outer(contrast, contrast), gram(design, mask.astype(float), design))
            for contrast, mask in zip(contrasts, still, strict=True)
        )

    direction = (
        stage.curvature(rows.total(pinned), 2e-14).along_flat(step.ravel()).reshape(step.shape)
    )
    if (length := np.linalg.norm(direction)) < 1e-3 * np.linalg.norm(step):
        return None
    direction /= length

    def extent(block: Block) -> Range | None:
        if not stage.enters(block.cell):
            return None
        _, live, change = moves(block, direction)
        return Range.of(np.where(live, change, 0).ravel())

    found = rows.total(extent)
    return direction if found.low >= -MOVES and found.high > MOVES else None
