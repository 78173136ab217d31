"""Means, least squares and instrumental variables: ψ = z (y − x′γ)."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.basis import Basis
from ..engine.condition import Condition, RowSlopes
from ..engine.linalg import inverse_root
from ..errors import ConvergenceError, DataError, listing

OUTCOME, REGRESSORS, INSTRUMENTS, OFFSET = "outcome", "regressors", "instruments", "offset"
EXPOSURE = "exposure"


def with_exposure(block: Block) -> Block:
    if EXPOSURE not in block.arrays:
        return block
    return block.holding(**{OFFSET: block.arrays.get(OFFSET, 0.0) + np.log(block[EXPOSURE])})


class Regression(Condition):
    """A condition with an outcome and a linear index in the regressors."""

    def __init__(self, regressors: Basis) -> None:
        self.regressors = regressors
        self.to_user, self.n_moments = regressors.to_user, regressors.size

    def index(self, block: Block, params: Array) -> Array:
        regressors = block[REGRESSORS]
        index = regressors[:, 0] * params[0] if len(params) == 1 else regressors @ params
        return index + block[OFFSET][:, 0] if OFFSET in block.arrays else index

    def indexes(self, block: Block, params: Array) -> Array:
        """What the family's `means` take."""
        return self.index(block, params)[:, None]

    def outcome(self, block: Block) -> Array:
        return block[OUTCOME][:, 0]

    def residuals(self, block: Block, params: Array) -> Array:
        return block[OUTCOME][:, 0] - self.index(block, params)

    def unidentified(self, direction: Array) -> Exception:
        return DataError(
            f"The coefficients on {listing(self.regressors.involved(direction))} are not "
            "identified once the rows are weighted: the rows that would identify them have weight "
            "zero."
        )


class Categorical(Regression):
    """The score of a likelihood for an outcome with `count` levels."""

    def __init__(self, regressors: Basis, count: int) -> None:
        super().__init__(regressors)
        self.count = count

    def codes(self, block: Block) -> Array:
        return block[OUTCOME][:, 0].astype(int)

    def level_shares(self, rows: Rows) -> Array:
        totals = rows.total(lambda b: np.bincount(self.codes(b), np.abs(b.weight), self.count))
        return totals / totals.sum()

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        left, right = self.row_slopes(block, params).as_products()
        return sum(gram(left[:, r], weight, right[:, r]) for r in range(left.shape[1]))  # type: ignore[return-value]

    @abstractmethod
    def along_regressors(self, direction: Array) -> Array:
        """A direction of the parameters, as one of the regressors' basis."""

    def unidentified(self, direction: Array) -> Exception:
        return no_finite_estimate(self.regressors.involved(self.along_regressors(direction)))


def no_finite_estimate(terms: list[str]) -> ConvergenceError:
    return ConvergenceError(
        f"The coefficients on {listing(terms) or 'the thresholds'} have no finite estimate: they "
        "predict the outcome perfectly, or their rows have weight zero. Merge levels or drop "
        "those terms."
    )


class Share(NamedTuple):
    """What one group adds to z (y − x′γ), when no single row has all of it."""

    outcome: float
    regressors: bool


class Linear(Regression):
    linear = True
    rank = 1

    def __init__(
        self,
        regressors: Basis,
        instruments: Basis | None = None,
        shares: Mapping[int, Share] | None = None,
    ) -> None:
        super().__init__(regressors)
        self.n_moments = (instruments or regressors).size
        self.instrumented = instruments is not None
        self.shares = shares or {}

    def _instruments(self, block: Block) -> Array:
        return block[INSTRUMENTS if self.instrumented else REGRESSORS]

    def first_metric(self, rows: Rows) -> Array | None:
        """That of two-stage least squares, under the sampling weights."""
        if self.n_moments == self.n_params:
            return None
        products = rows.total(
            lambda b: (
                gram(b[INSTRUMENTS], b.weight, b[INSTRUMENTS]) if INSTRUMENTS in b.arrays else None
            )
        )
        root = inverse_root(products / products[0, 0])
        return np.eye(self.n_moments) if root is None else root

    def _has_regressors(self, block: Block) -> bool:
        return not self.shares or self.shares[block.cell.group].regressors

    def residuals(self, block: Block, params: Array) -> Array:
        if not self.shares:
            return super().residuals(block, params)
        sign, regressors = self.shares[block.cell.group]
        outcome = sign * block[OUTCOME][:, 0] if sign else np.zeros(len(block))
        return outcome - (self.index(block, params) if regressors else 0.0)

    def values(self, block: Block, params: Array) -> Array:
        return (self._instruments(block).T * self.residuals(block, params)).T

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        if not self._has_regressors(block):
            return np.zeros((self.n_moments, self.n_params))
        return -gram(self._instruments(block), weight, block[REGRESSORS])

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        instruments = self._instruments(block)
        if not self._has_regressors(block):
            return RowSlopes(0 * instruments[:, None], np.zeros((len(block), 1, self.n_params)))
        return RowSlopes(-instruments[:, None], block[REGRESSORS][:, None])

    def gradients(self, block: Block, params: Array, mix: Array) -> Array:
        if not self._has_regressors(block):
            return np.zeros((len(block), self.n_params))
        return -(self._instruments(block) @ mix)[:, None] * block[REGRESSORS]

    def unidentified(self, direction: Array) -> Exception:
        if not self.instrumented:
            return super().unidentified(direction)
        return DataError(
            "The instruments do not identify the coefficients on "
            f"{listing(self.regressors.involved(direction))}. Add an instrument related to them."
        )


class TargetFit(Condition):
    """−Σₐ xₐxₐ′γ on every row. It makes the Horvitz–Thompson form divide by the target's total,
    where least squares would divide by each arm's."""

    linear = True

    def __init__(self, regressors: Basis, products: Array) -> None:
        self.to_user, self.n_moments, self.products = regressors.to_user, regressors.size, products

    def values(self, block: Block, params: Array) -> Array:
        return np.tile(-self.products @ params, (len(block), 1))

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return -weight.sum() * self.products

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        return RowSlopes.dense(np.broadcast_to(-self.products, (len(block), *self.products.shape)))


def regressors_of_arms(rows: Rows) -> Array | None:
    """Each arm's one row of regressors, if the model is just means and their differences."""
    extents = rows.total(
        lambda block: (
            {block.cell.group: Range.of(block[REGRESSORS])} if REGRESSORS in block.arrays else None
        )
    )
    if not extents or any((each.high - each.low).max() > 1e-9 for each in extents.values()):
        return None
    return np.array([each.low for each in extents.values()])
