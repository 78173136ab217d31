"""Each unit's influence a = −M⁻¹mᵢ, and b = −(M − Mᵢ)⁻¹mᵢ with its own part of M removed.

As b = −M⁻¹(mᵢ − Mᵢb), it is the ordinary influence of the unit's moments once each of the unit's
indexes has been moved back by b. So all that is needed is those moves, stage by stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Cell
from ..blocks.local import LocalRows, LocalSource
from ..blocks.matrices import sum_by_code
from ..blocks.products import row_forms
from ..blocks.rows import Rows
from ..blocks.sums import add
from ..engine.dual import Index
from ..engine.stage import Equation, Stage, State
from ..engine.system import Influence, System
from .clusters import Piece, cluster_changes, downdated, row_moves
from .dependence import Dependence
from .downdates import BATCH, Downdate, divided, downdate_stack, solved
from .gmm import Reweighting

PLAIN, DELETED, PIVOTAL = "plain", "deleted", "pivotal"
Moves = dict[Index, Array]


def unit_influences(
    system: System, dependence: Dependence, clusters: Sequence[str], on: Influence | None = None
) -> Rows:
    """A row for each unit, with its labels, a in PLAIN, b in DELETED, and in PIVOTAL whether its
    leverage is one. They are influences on the parameters, in their basis, unless `on` is another.
    """
    keys = dependence.keys(clusters)
    sweep = _Sweep.of(system, on, keys if clusters else [])
    if not clusters:
        return system.rows.map(lambda block: sweep.of_rows(block, keys))
    found = system.rows.total_in_groups(keys, lambda blocks: [sweep.of_clusters(blocks, keys)])
    return LocalRows(LocalSource({}), found)


@dataclass(frozen=True)
class _Sweep:
    """What a worker needs of the system, without its rows."""

    influence: Influence
    jacobian: Mapping[str, Mapping[str, Array]]
    # The blocks of −M⁻¹ among the stages: [coefficients][equations].
    inverse: Mapping[str, Mapping[str, Array]]
    # None if the influence is not on the parameters, or their own leverage has no meaning.
    bread: Array | None
    reweighting: Reweighting | None

    @classmethod
    def of(cls, system: System, on: Influence | None, keys: list[str]) -> "_Sweep":
        condition = system.terms[0].condition
        inverse = {stage.name: system.inverse_among_stages(stage.name) for stage in system.stages}
        bread = system.bread if on is None and condition.smooth else None
        reweighting = (
            Reweighting.of(system, keys)
            if bread is not None and system.metric is not None
            else None
        )
        return cls(
            on or system.influence(system.bread), system.among_stages, inverse, bread, reweighting
        )

    def _state(self, block: Block) -> tuple[State, dict[str, list[Equation]], set[str]]:
        """Also each stage's equations, and the stages whose indexes reach this block's rows."""
        stages = self.influence.stages
        state = State(block, self.influence.solutions, [stage.name for stage in stages])
        equations = {stage.name: stage.equations(state) for stage in stages}
        factors = [each.factor for own in equations.values() for each in own]
        factors += [term.weight(state) for term in self.influence.terms]
        return state, equations, {name for factor in factors for name, _ in factor.slopes}

    def of_rows(self, block: Block, keys: Sequence[str]) -> Block:
        """Each row is a unit, so each stage needs just its leverages t′M⁻¹x."""
        state, equations, reached = self._state(block)
        moves: Moves = {}
        pivotal = np.zeros(len(block), dtype=bool)
        for stage in (stage for stage in self.influence.stages if stage.name in reached):
            found = self._move_rows(stage, block, equations, moves)
            moves |= {(stage.name, j): move for j, move in enumerate(found.values.T)}
            pivotal |= found.needed
        plain, deleted = self.influence.before_and_after(state, moves)
        deleted = self._reweighted(
            deleted, [state], [np.arange(len(block))] if self.reweighting else []
        )
        if self.bread is not None:
            deleted, singular = _without_own_rows(self.bread, self.influence, state, deleted)
            pivotal |= singular
        arrays = {key: block[key] for key in keys} | {
            PLAIN: plain,
            DELETED: deleted,
            PIVOTAL: pivotal,
        }
        return Block(block.cell, block.sample, block.positions, block.weight, arrays)

    def _reweighted(self, influence: Array, states: list[State], units: list[Array]) -> Array:
        if self.reweighting is None:
            return influence
        rows = [
            (s.block, own, self.influence.final_slopes(s))
            for s, own in zip(states, units, strict=True)
        ]
        return self.reweighting.applied(influence, rows)

    def _move_rows(
        self, stage: Stage, block: Block, equations: Mapping[str, list[Equation]], moves: Moves
    ) -> Downdate:
        design, width = block[stage.design], stage.width
        start, own = np.zeros((width, len(block))), np.zeros((width, width, len(block)))
        for source in self.influence.stages:
            if (inverse := self.inverse[stage.name].get(source.name)) is None:
                continue
            for factor, columns, number in equations[source.name]:
                for j in range(width):
                    middle = (
                        inverse
                        if width == source.width == 1
                        else inverse[stage.span(j), source.span(number)]
                    )
                    leverage = block.weight * row_forms(design, middle, block[columns])
                    start[j] += leverage * factor.moved_back(moves)
                    for (name, other), slope in factor.slopes.items():
                        if name == stage.name:
                            own[j, other] += leverage * slope
        return solved(own.transpose(2, 0, 1) + np.eye(width), start.T)

    def of_clusters(self, blocks: Sequence[Block], keys: Sequence[str]) -> Block:
        """The blocks hold whole clusters, and each cluster gets a change in all coefficients."""
        labels = pd.MultiIndex.from_arrays(
            [np.concatenate([b[key] for b in blocks]) for key in keys]
        )
        codes, distinct = labels.factorize()
        units = np.split(codes, np.cumsum([len(block) for block in blocks])[:-1])
        states, count = [self._state(block) for block in blocks], len(distinct)
        moves: list[Moves] = [{} for _ in blocks]
        changes: dict[str, Any] = {}
        pivotal = np.zeros(count, dtype=bool)
        for stage in self.influence.stages:
            name = stage.name
            pull = reduce(
                add,
                (changes[earlier] @ slope.T for earlier, slope in self.jacobian[name].items()),
                None,
            )
            pieces = [
                Piece(state.block, equations[name], own, moved)
                for (state, equations, _), own, moved in zip(states, units, moves, strict=True)
            ]
            changes[name], needed = cluster_changes(
                stage, self.inverse[name][name], pull, pieces, count
            )
            pivotal |= needed
            for (state, _, reached), own, moved in zip(states, units, moves, strict=True):
                for j in range(stage.width) if name in reached else ():
                    moved[name, j] = row_moves(
                        changes[name][:, stage.span(j)], own, state.block[stage.design]
                    )
        plain, deleted = sum(
            np.array(
                [
                    sum_by_code(own, each, count)
                    for each in self.influence.before_and_after(state, moved)
                ]
            )
            for (state, *_), own, moved in zip(states, units, moves, strict=True)
        )  # type: ignore[misc]
        deleted = self._reweighted(deleted, [state for state, *_ in states], units)
        if self.bread is not None:
            found = _without_own_clusters(
                self.bread, self.influence, [s for s, *_ in states], units, deleted
            )
            deleted, pivotal = found.values, pivotal | found.singular
        arrays = {key: np.asarray(distinct.get_level_values(n)) for n, key in enumerate(keys)}
        arrays |= {PLAIN: plain, DELETED: deleted, PIVOTAL: pivotal}
        return Block(Cell(0, True), 0, np.arange(count), np.ones(count), arrays)


def _without_own_rows(
    bread: Array, influence: Influence, state: State, start: Array
) -> tuple[Array, Array]:
    """The parameters' own leverage."""
    block, condition = state.block, influence.terms[0].condition
    step = max(1, BATCH // (condition.rank * len(bread) * 4))
    if len(block) > step and condition.rank > 1:
        rows = np.array_split(np.arange(len(block)), len(block) // step + 1)
        pieces = [
            _without_own_rows(bread, influence, State(block.take(r), state.solutions), start[r])
            for r in rows
        ]
        return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])
    slopes = influence.final_slopes(state)
    if all(each.right is None for _, each in slopes):
        own = sum(weight[:, None] * each.left for weight, each in slopes) * bread.diagonal()
        found = divided(start * own, 1 + own + 0 * start)
        return start - found.values, found.singular.sum(axis=1) > 0
    pairs = [(weight, *each.as_products()) for weight, each in slopes]
    if len(pairs) == 1 and pairs[0][1].shape[1] == 1:
        [(weight, left, right)] = pairs
        left, right = (bread @ left[:, 0].T) * weight, right[:, 0].T
        found = divided((right * start.T).sum(axis=0), 1 + (right * left).sum(axis=0))
        return start - (left * found.values).T, found.singular
    left = np.concatenate([w[:, None, None] * left @ bread.T for w, left, _ in pairs], axis=1)
    found = downdate_stack(left, np.concatenate([right for *_, right in pairs], axis=1), start)
    return found.values, found.singular


def _without_own_clusters(
    bread: Array,
    influence: Influence,
    states: Sequence[State],
    units: Sequence[Array],
    start: Array,
) -> Downdate:
    slopes = [
        (own, *each)
        for state, own in zip(states, units, strict=True)
        for each in influence.final_slopes(state)
    ]
    if all(each.right is None for *_, each in slopes):
        own: Any = sum(sum_by_code(u, each.left, len(start), weight) for u, weight, each in slopes)
        found = divided(start * own * bread.diagonal(), 1 + own * bread.diagonal() + 0 * start)
        return Downdate(start - found.values, *[found.singular.sum(axis=1) > 0] * 2)
    pieces = []
    for own, weight, each in slopes:
        left, right = each.as_products()
        pieces += [(weight[:, None] * left[:, r], right[:, r], own) for r in range(left.shape[1])]
    return downdated(bread, pieces, start)
