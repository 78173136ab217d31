"""A unit's part in how two-step GMM weights its moments, which leverage must take out too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.matrices import sum_by_code
from ..engine.condition import RowSlopes
from ..engine.linalg import Bread, inverse_root
from ..engine.stage import State
from ..engine.system import FINAL, Influence, System
from .downdates import divided


@dataclass(frozen=True)
class Reweighting:
    """GMM solves J′WΣg = 0, where W⁻¹ = Σgg′ and J = ΣJᵢ are both sums over the units.

    With R = W − WJ(J′WJ)⁻¹J′W, leaving out a unit scales its influence by
    φ = (1 − g′RΣg)/(1 − g′Rg), and adds −(J′WJ)⁻¹Jᵢ′R(Σg − φg). W also moves with the first step's
    estimate, as in Windmeijer (2005).
    """

    moments: Influence
    # R = spare′spare; spare·Σg; and (J′WJ)⁻¹.
    spare: Array
    left_over: Array
    inverse: Array
    # From a unit's moments to its effect through the first step.
    through_first: Array

    @classmethod
    def of(cls, system: System, keys: list[str]) -> "Reweighting | None":
        """`keys` label the clusters, if there are any."""
        rows, moments, jacobian = (
            system.rows,
            system.adjusted_moments(),
            system.jacobian[FINAL][FINAL],
        )

        def over_units(values: Callable[[Block], Array], then: Callable[[Array], Any]) -> Any:
            if keys:
                return rows.total_by(
                    lambda b: ([b[key] for key in keys], values(b)), lambda _, units: then(units)
                )
            return rows.total(lambda block: then(values(block)))

        total, products = over_units(moments, lambda units: (units.sum(axis=0), units.T @ units))
        if (root := inverse_root(products)) is None:
            return None
        frame, triangle = np.linalg.qr(root @ jacobian, mode="complete")
        size = triangle.shape[1]
        spare, half = frame[:, size:].T @ root, np.linalg.inv(triangle[:size])
        bread, pull = -half @ frame[:, :size].T @ root, spare.T @ spare @ total
        mixes = np.vstack([pull, bread])

        def with_slopes(block: Block) -> Array:
            """A row's moments, then RΣg and the bread each times its Jacobian."""
            slopes = np.zeros((len(block), size + 1, size))
            for weight, each in moments.final_slopes(State(block, moments.solutions)):
                left, right = each.as_products()
                slopes += np.einsum("i,ira,irk->iak", weight, left @ mixes.T, right)
            return np.hstack([moments(block), slopes.reshape(len(block), -1)])

        def change(units: Array) -> Array:
            own, slopes = units[:, : len(pull)], units[:, len(pull) :].reshape(-1, size + 1, size)
            return -np.tensordot(own @ pull, slopes[:, 1:], 1) - bread @ own.T @ slopes[:, 0]

        condition = system.terms[0].condition
        first = Bread.of(jacobian, condition.first_metric(rows), condition.well_scaled).matrix
        return cls(
            moments, spare, spare @ total, half @ half.T, -over_units(with_slopes, change) @ first
        )

    def applied(
        self, influence: Array, rows: list[tuple[Block, Array, list[tuple[Array, RowSlopes]]]]
    ) -> Array:
        """`rows` has each block, the unit of each of its rows, and their weighted derivatives."""
        count = len(influence)
        moments = np.sum(
            [sum_by_code(units, self.moments(b), count) for b, units, _ in rows], axis=0
        )
        own = moments @ self.spare.T
        found = divided(1 - own @ self.left_over, 1 - (own * own).sum(axis=1))
        factor = np.where(found.singular, 1, found.values)[:, None]
        others, pull = (self.left_over - factor * own) @ self.spare, np.zeros_like(influence)
        for _, units, slopes in rows:
            for weight, each in slopes:
                left, right = each.as_products()
                turned = np.einsum(
                    "irk,ir->ik", right, np.einsum("irm,im->ir", left, others[units])
                )
                pull += sum_by_code(units, turned, count, weight)
        return factor * influence - pull @ self.inverse + moments @ self.through_first.T
