"""The last step of the system: Σ s·w·ψ(z, γ) = 0."""

from abc import ABC, abstractmethod
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import DataError
from .differences import differentiate, find_steps
from .stage import RowFunction, Settings


class RowSlopes(NamedTuple):
    """Each row's ∂ψ/∂γ′ = Σᵣ left[r]·right[r]′, in arrays of shape (rows, rank, size).

    If `right` is None the derivative is diagonal, and `left` holds the diagonals.
    """

    left: Array
    right: Array | None

    @classmethod
    def dense(cls, derivatives: Array) -> "RowSlopes":
        """From an array of shape (rows, moments, parameters)."""
        rows, _, size = derivatives.shape
        return cls(
            derivatives.transpose(0, 2, 1), np.broadcast_to(np.eye(size), (rows, size, size))
        )

    def as_products(self) -> tuple[Array, Array]:
        if self.right is not None:
            return self.left, self.right
        return RowSlopes.dense(self.left[:, :, None] * np.eye(self.left.shape[1])).as_products()


class Sums(NamedTuple):
    moments: Array
    # Σ|s·w·ψ|, the scale against which zero is judged. A linear condition needs none.
    sizes: Array
    jacobian: Array

    @property
    def finite(self) -> bool:
        return isfinite(self.moments.sum() + np.sum(self.jacobian))


class Condition(ABC):
    """A moment function ψ on blocks, in whatever basis suits it. `to_user` undoes that basis.

    Methods that take `rows` get blocks whose `weight` is the final one, s·w, of either sign.
    """

    n_moments: int
    to_user: Array
    # Affine in the parameters, so one Newton step solves it.
    linear = False
    # Parameters and moments are on comparable scales.
    well_scaled = True
    smooth = True
    # False if a row's moment depends on the other rows, as through a risk set. Then `sums` says
    # how, and `values` and `slope` hold only at the solution that `near` has seen.
    row_wise = True
    # Reasons to distrust the standard errors, once `near` has seen the solution.
    doubts: tuple[str, ...] = ()
    advice = (
        "They may have no solution, as when a regressor predicts the outcome perfectly or weights "
        "are negative. Simplify the model, raise maxiter, or start nearer."
    )

    @property
    def n_params(self) -> int:
        return self.to_user.shape[1]

    @property
    def has_one_root(self) -> bool:
        """Whether a search may start anywhere, and needs no `near`."""
        return self.linear

    @abstractmethod
    def values(self, block: Block, params: Array) -> Array:
        """ψ for each row: shape (rows, moments)."""

    @abstractmethod
    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        """Σ weight·∂ψ/∂γ′: shape (moments, parameters)."""

    def sums(self, rows: Rows, params: Array, jacobian: bool) -> Sums:
        def of_block(block: Block) -> tuple[Array, Any, Any]:
            values = self.values(block, params)
            sizes = 1.0 if self.linear else np.abs(block.weight) @ np.abs(values)
            slope = self.slope(block, params, block.weight) if jacobian else 0.0
            return block.weight @ values, sizes, slope

        return Sums(*rows.total(of_block))

    def longest(self, rows: Rows, params: Array, step: Array) -> float:
        """The share of Newton's step to try first."""
        return 1.0

    @property
    def rank(self) -> int:
        """The most that one row's derivative can have."""
        return self.n_moments

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        """Each row's own derivative, for its leverage. Override it if it has a closed form."""
        function = partial(self.values, block)
        return RowSlopes.dense(differentiate(function, params, find_steps(function, params)))

    def start(self, rows: Rows, settings: Settings) -> Array:
        """Where Newton starts. A condition that is not smooth returns its solution."""
        return np.zeros(self.n_params)

    def first_metric(self, rows: Rows) -> Array | None:
        """With more moments than parameters, the root of the weight matrix of GMM's first step."""
        return np.eye(self.n_moments) if self.n_moments > self.n_params else None

    def near(self, rows: Rows, params: Array) -> "Condition":
        """The condition with whatever `slope` needs to know about the solution."""
        return self

    def gradients(self, block: Block, params: Array, mix: Array) -> Array:
        """∂(ψ′mix)/∂γ for each row. Only overidentified conditions need it."""
        raise NotImplementedError

    def bend(self, block: Block, params: Array, mix: Array, weight: Array) -> Array:
        """Σ weight·∂²(ψ′mix)/∂γ∂γ′. Only overidentified conditions need it."""
        return np.zeros((self.n_params, self.n_params))

    def unidentified(self, direction: Array) -> Exception:
        """The error for a Jacobian that is singular in this direction."""
        return DataError("The moment conditions do not identify the parameters.")


class Term(NamedTuple):
    """One summand of the final equations. The first term's condition leads the search."""

    weight: RowFunction
    condition: Condition
