"""A survey's replicate weights, each of which stands for the sample drawn again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.local import LocalRows
from ..blocks.rows import Rows


def reweighted(rows: Rows, factors: Array) -> Rows:
    """With a factor for each row, block after block. Rows that get zero are gone."""
    assert isinstance(rows, LocalRows)
    changed, start = [], 0
    for block in rows.blocks("A refit"):
        factor, start = factors[start : start + len(block)], start + len(block)
        if factor.all():
            changed.append(block.reweighted(factor))
        elif factor.any():
            changed.append(block.reweighted(factor).take(np.flatnonzero(factor)))
    return LocalRows(rows.source, changed)


@dataclass(frozen=True, eq=False)
class Replicates:
    """`columns` and `base` are full weights for each row of the table, which are never copied."""

    names: Sequence[str]
    columns: Sequence[Array]
    base: Array
    scales: Array
    about_estimate: bool
    # The degrees of freedom, if they are not the count less one.
    df: int | None = None

    @property
    def count(self) -> int:
        return len(self.names)

    def _factors(self, block: Block, number: int) -> Array:
        return self.columns[number][block.positions] / self.base[block.positions]

    def apply(self, rows: Rows, number: int) -> Rows:
        return reweighted(
            rows, np.concatenate([self._factors(b, number) for b in rows.blocks("A refit")])
        )

    def name(self, number: int) -> str:
        return repr(self.names[number])

    def changes(self, block: Block, influence: Array) -> Array:
        """To first order, what a block's rows add to each replicate's estimates."""
        return np.array(
            [(self._factors(block, number) - 1) @ influence for number in range(self.count)]
        )

    def deviations(self, numbers: Sequence[int], changes: Array) -> Array:
        """Rows whose cross-product is the covariance. Those that solved make up for any others."""
        scales = self.scales[list(numbers)]
        centred = changes if self.about_estimate else changes - changes.mean(axis=0)
        return centred * np.sqrt(scales * self.scales.sum() / scales.sum())[:, None]
