"""Solve the final equations with the weights held fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import ConvergenceError, plural
from .condition import Sums, Term
from .dual import ZERO
from .linalg import Bread
from .stage import RowFunction, Settings, Solutions, State


def weighted_rows(rows: Rows, weight: RowFunction, solutions: Solutions) -> Rows:
    """The blocks that have a weight, with it multiplied into their sampling weight."""

    def weigh(block: Block) -> Block | None:
        factor = weight(State(block, solutions))
        return None if factor is ZERO else block.reweighted(factor.value)

    return rows.map(weigh)


class FinalEquations:
    def __init__(self, terms: Sequence[Term], rows: Rows, solutions: Solutions) -> None:
        self.parts = [(weighted_rows(rows, t.weight, solutions), t.condition) for t in terms]
        self.rows, self.condition = self.parts[0]

    def at(self, params: Array, jacobian: bool = True) -> Sums:
        totals = [condition.sums(rows, params, jacobian) for rows, condition in self.parts]
        return Sums(*(totals[0] if len(totals) == 1 else map(sum, zip(*totals, strict=True))))

    @np.errstate(all="ignore")
    def solve(
        self, settings: Settings, start: Array | None = None, metric: Array | None = None
    ) -> Array:
        """The root; or, given a `metric`, the minimum of ‖metric·moments‖."""
        condition = self.condition
        if start is None or not condition.smooth:
            start = condition.start(self.rows, settings)
        if not condition.smooth:
            return start
        params, sums, yardstick, iteration = start, self.at(start), np.inf, 0
        while sums.finite:
            bread = Bread.of(sums.jacobian, metric, condition.well_scaled)
            step = -bread.matrix @ sums.moments
            if not (settled := condition.linear):
                # Taking the least so far keeps a collapsing Jacobian from excusing a long step.
                yardstick = np.minimum(yardstick, np.abs(bread.matrix) @ sums.sizes)
                rounding = 1e-13 * np.abs(bread.units * params).max() / bread.units
                settled = bool((np.abs(step) <= settings.tol * yardstick + rounding).all())
            if settled:
                if bread.singular is not None:
                    raise condition.unidentified(bread.singular)
                return self._refined(params + step, bread) if condition.linear else params + step
            found = self._search(params, step, sums, bread, metric)
            if found is None or iteration == settings.maxiter:
                break
            (params, sums), iteration = found, iteration + 1
        distance = np.max(np.abs(sums.moments) / np.where(sums.sizes > 0, sums.sizes, 1))
        raise ConvergenceError(
            f"The moment conditions did not converge in {plural(iteration, 'iteration')}: the "
            f"furthest from zero is {distance:.2g} of its terms' total size, and the parameters "
            f"are still moving. {condition.advice}"
        )

    def _refined(self, params: Array, bread: Bread) -> Array:
        """One step leaves the rounding of the largest parameter, such as a huge mean, in all."""
        sizes = np.abs(params)
        if sizes.min(initial=np.inf) >= 1e-5 * sizes.max(initial=0):
            return params
        return params - bread.matrix @ self.at(params, jacobian=False).moments

    def _search(
        self, params: Array, step: Array, sums: Sums, bread: Bread, metric: Array | None
    ) -> tuple[Array, Sums] | None:
        def merit(moments: Array) -> Any:
            # Without a metric, the length of the next Newton step: it ignores the moments' scales.
            scaled = bread.units * (bread.matrix @ moments) if metric is None else metric @ moments
            return np.linalg.norm(scaled)

        now, first = merit(sums.moments), self.condition.longest(self.rows, params, step)
        share = first
        for _ in range(60):
            # The first step usually succeeds; shorter ones get a Jacobian only if they do.
            trial = self.at(params + share * step, jacobian=share == first)
            wanted = 1 - share / 4 if metric is None else 1 + 1e-12
            if trial.finite and merit(trial.moments) <= wanted * now:
                moved = params + share * step
                return moved, trial if share == first else self.at(moved)
            share /= 2 if trial.finite else 8
        return None
