"""The last step of the system: Σ s·w·ψ(z, γ) = 0."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import DataError
from .stage import RowFunction, Settings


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
    # Reasons to distrust the standard errors, once `near` has seen the solution.
    doubts: tuple[str, ...] = ()

    @property
    def n_params(self) -> int:
        return self.to_user.shape[1]

    @abstractmethod
    def values(self, block: Block, params: Array) -> Array:
        """ψ for each row: shape (rows, moments)."""

    @abstractmethod
    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        """Σ weight·∂ψ/∂γ′: shape (moments, parameters)."""

    def start(self, rows: Rows, settings: Settings) -> Array:
        """Where Newton starts. A condition that is not smooth returns its solution."""
        return np.zeros(self.n_params)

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
