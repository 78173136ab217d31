"""The stacked system at its solution, and the influence of each row on it."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..blocks.block import Array, Block
from ..blocks.bordered import Bordered
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import add
from .condition import RowSlopes, Term
from .curvature import Curvature, Restricted
from .dual import ZERO, Dual, Index
from .linalg import Bread
from .newton import solve_stage
from .proximal import solve_within
from .stage import Settings, Solution, Solutions, Stage, State, chain, stage_slopes

FINAL = "moments"


def solve_stages(
    stages: Sequence[Stage],
    rows: Rows,
    settings: Settings,
    solved: dict[str, Solution],
    starts: Solutions,
) -> dict[str, Solution]:
    """Add to `solved`, in order, the stages that it lacks. After a failure it shows how far they
    got."""
    for stage in (stage for stage in stages if stage.name not in solved):
        start, allowance = starts.get(stage.name), stage.allowance(rows, solved)
        solved[stage.name] = (
            solve_stage(stage, rows, solved, settings, start)
            if allowance is None
            else solve_within(stage, allowance, rows, solved, settings, start)
        )
    return solved


@dataclass(frozen=True)
class Influence:
    """Each row's stacked moments times `multipliers`, without ever forming those moments."""

    stages: Sequence[Stage]
    solutions: Solutions
    terms: Sequence[Term]
    params: Array
    multipliers: Mapping[str, Array]

    def __call__(self, block: Block, by: Index | None = None) -> Array:
        """The influence of each row, or its derivative `by` one of the stages' indexes."""
        state = State(block, self.solutions, by[:1] if by else ())
        total = np.zeros((len(self.multipliers[FINAL]), len(block)))
        for factor, part in self._parts(state):
            part *= factor.slopes.get(by, 0.0) if by else factor.value
            total += part
        total *= block.weight
        return total.T

    def before_and_after(self, state: State, moves: Mapping[Index, Array]) -> tuple[Array, Array]:
        """The influence as it is, and with each row's indexes moved back."""
        before, after = np.zeros((2, len(self.multipliers[FINAL]), len(state.block)))
        for factor, part in self._parts(state):
            before += part * (state.block.weight * factor.value)
            after += part * (state.block.weight * factor.moved_back(moves))
        return before.T, after.T

    def final_slopes(self, state: State) -> list[tuple[Array, RowSlopes]]:
        """For each term that the block enters, its rows' weights and derivatives."""
        weights = [(weight(state), condition) for weight, condition in self.terms]
        return [
            (state.block.weight * factor.value, condition.row_slopes(state.block, self.params))
            for factor, condition in weights
            if factor is not ZERO
        ]

    def _parts(self, state: State) -> Iterator[tuple[Dual, Array]]:
        """The influence is the sum of each factor times its array, times the sampling weight."""
        block = state.block
        for stage in self.stages:
            if (multiplier := self.multipliers.get(stage.name)) is not None:
                for factor, design, j in stage.equations(state):
                    yield factor, multiplier[:, stage.span(j)] @ block[design].T
        for weight, condition in self.terms if self.multipliers[FINAL].any() else ():
            if (factor := weight(state)) is not ZERO:
                yield factor, self.multipliers[FINAL] @ condition.values(block, self.params).T


@dataclass(frozen=True)
class System:
    """`stages` count as estimated; any other in `solutions` is treated as known."""

    rows: Rows
    stages: Sequence[Stage]
    solutions: Solutions
    terms: Sequence[Term]
    params: Array
    # With more moments than parameters, the root of GMM's weight matrix.
    metric: Array | None = None

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Array]]:
        """The nonzero blocks of the block-triangular Jacobian: [equations][coefficients]."""
        return self._jacobian_and(lambda block: None)[0]

    @cached_property
    def meat(self) -> Array:
        """The cross-product of the rows' equations, in the order of `sizes`."""
        self.beside_jacobian(lambda block: None, meat=True)
        return vars(self)["meat"]

    def has_found(self, total: str) -> bool:
        """Whether the "jacobian" or the "meat" can be had without a pass."""
        return total in vars(self)

    def beside_jacobian(self, function: Callable[[Block], Any], meat: bool) -> Any:
        """Total a function of the blocks, in the pass that finds the Jacobian, and the `meat`."""
        of_block = self._products() if meat else lambda block: None
        jacobian, (total, products) = self._jacobian_and(lambda b: (function(b), of_block(b)))
        vars(self).update({"jacobian": jacobian} | ({"meat": products} if meat else {}))
        return total

    def polished_to(self, solutions: Solutions, params: Array) -> "System":
        """After a step within the tolerance, which is too short to change the totals found."""
        moved = replace(self, solutions=solutions, params=params)
        vars(moved).update({k: vars(self)[k] for k in ("jacobian", "meat") if self.has_found(k)})
        return moved

    def adopt(self, slopes: Mapping[str, Any]) -> None:
        """Take some stages' rows of the Jacobian from a system with the same rows and solutions."""
        vars(self)["jacobian"] = self._jacobian_and(lambda block: None, slopes)[0] | dict(slopes)

    def _jacobian_and(
        self, also: Callable[[Block], Any], known: Collection[str] = ()
    ) -> tuple[dict[str, Any], Any]:
        stages = {stage.name: stage for stage in self.stages}
        solutions, terms, params = self.solutions, self.terms, self.params

        def blocks(block: Block) -> dict[str, Any]:
            state = State(block, solutions, stages)
            found = {
                name: stage_slopes(stage, stage.equations(state), state, stages)
                for name, stage in stages.items()
                if name not in known
            }
            final = None
            for weight, condition in terms:
                if (factor := weight(state)) is not ZERO:
                    slopes = {FINAL: condition.slope(block, params, block.weight * factor.value)}
                    if factor.slopes:
                        values = condition.values(block, params)
                        slopes |= chain(values, factor, state, stages, slice(None), values.shape[1])
                    final = add(final, slopes)
            return found | {FINAL: final}

        jacobian, total = self.rows.total(lambda block: (blocks(block), also(block)))
        return {name: found or {} for name, found in jacobian.items()}, total

    @property
    def sizes(self) -> dict[str, int]:
        """The number of equations in each block of the stack."""
        stages = {stage.name: stage.width * stage.size for stage in self.stages}
        return stages | {FINAL: self.terms[0].condition.n_moments}

    def _products(self) -> Callable[[Block], Array]:
        # Not a method of blocks, or the rows would travel to Dask's workers with it.
        stages, solutions, terms, params = self.stages, self.solutions, self.terms, self.params
        *firsts, size = np.cumsum([0, *self.sizes.values()])
        starts = dict(zip(self.sizes, firsts, strict=True))

        def products(block: Block) -> Array:
            state = State(block, solutions)
            parts = [
                (starts[stage.name] + j * stage.size, factor, block[design])
                for stage in stages
                for factor, design, j in stage.equations(state)
            ]
            parts += [
                (starts[FINAL], factor, condition.values(block, params))
                for weight, condition in terms
                if (factor := weight(state)) is not ZERO
            ]
            found = np.zeros((size, size))
            for number, (row, first, left) in enumerate(parts):
                for other, (column, second, right) in enumerate(parts[: number + 1]):
                    part = gram(left, block.weight**2 * first.value * second.value, right)
                    found[row:, column:][: len(part), : part.shape[1]] += part / (
                        1 + (other == number)
                    )
            return found + found.T

        return products

    @cached_property
    def curvatures(self) -> dict[str, Curvature]:
        found = {}
        for stage in self.stages:
            matrix = -self.jacobian[stage.name][stage.name]
            if (slack := self.solutions[stage.name].slack) is None:
                found[stage.name] = stage.curvature(matrix)
            else:
                inner = stage.curvature(slack.span.T @ matrix @ slack.span)
                found[stage.name] = Restricted(inner, slack.span)
        return found

    @cached_property
    def bread(self) -> Array:
        """What turns the final moments into their effect on the parameters."""
        condition = self.terms[0].condition
        bread = Bread.of(self.jacobian[FINAL][FINAL], self.metric, condition.well_scaled)
        if bread.singular is not None:
            raise condition.unidentified(bread.singular)
        return -bread.matrix

    def influence(
        self,
        final: Array,
        coefs: Mapping[str, Array] | None = None,
        through: Collection[str] | None = None,
    ) -> Influence:
        """The influence on `final` × the final moments, plus `coefs` × the stages' coefficients.

        Back-substitutes through the stages, or only those named in `through`.
        """
        multipliers = {FINAL: final}
        for stage in reversed(self.stages):
            pull = (coefs or {}).get(stage.name)
            for later, multiplier in multipliers.items():
                if (slope := self.jacobian[later].get(stage.name)) is not None:
                    pull = add(pull, multiplier @ slope)
            if pull is not None and (through is None or stage.name in through):
                multipliers[stage.name] = pull @ self.curvatures[stage.name].inverse
        return Influence(self.stages, self.solutions, self.terms, self.params, multipliers)

    @cached_property
    def among_stages(self) -> dict[str, dict[str, Any]]:
        """The Jacobian's blocks below its diagonal, in a form that multiplies without filling
        in."""
        inner = {
            s.name: np.delete(np.arange(s.width * s.size), s.levels.ravel()) for s in self.stages
        }
        return {
            later: {
                name: Bordered.of(slope, inner[later], inner[name])
                if sparse.issparse(slope)
                else slope
                for name, slope in self.jacobian[later].items()
                if name != later
            }
            for later in inner
        }

    def inverse_among_stages(self, name: str) -> dict[str, Any]:
        """The blocks of −M⁻¹ from each stage's equations to one stage's coefficients."""
        found = {name: self.curvatures[name].inverse}
        for stage in reversed(self.stages):
            slopes = [
                each @ self.among_stages[later][stage.name]
                for later, each in found.items()
                if stage.name in self.among_stages[later]
            ]
            if slopes:
                found[stage.name] = reduce(add, slopes) @ self.curvatures[stage.name].inverse
        return found

    def adjusted_moments(self) -> Influence:
        """The final moments, with each row's effect through the estimated weights."""
        return self.influence(np.eye(self.terms[0].condition.n_moments))
