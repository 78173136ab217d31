"""Kaplan–Meier's curve under weights, and the area beneath it, in several sets of rows at once."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from ..blocks.block import Array, Block, Cell
from ..blocks.rows import Rows
from ..engine.condition import RowSlopes, Sums
from ..errors import DataError
from .linear import OUTCOME
from .risk_sets import EVENT, SLOT, at_risk, gathered
from .summaries import Summary


class Curve:
    """One set of rows' curve, with a step at each of its event `times`, after one at the start."""

    def __init__(self, blocks: list[Block]) -> None:
        if not blocks:
            raise DataError("An arm has no rows left.")
        slots, events, weight = gathered(blocks)
        ending, risk = np.bincount(slots, weight * events), at_risk(np.bincount(slots, weight))
        # Summed apart, so that it is exactly zero when nobody is left.
        lasting = np.bincount(slots, weight * ~events) + np.append(risk[1:], 0)
        times = np.full(len(risk), -np.inf)
        times[slots[events]] = np.concatenate([block[OUTCOME][:, 0] for block in blocks])[events]
        steps = np.r_[0, np.flatnonzero(ending)]

        self.times, self.weight, self.risk = times[steps], weight.sum(), risk[steps]
        self.step_of_slot = np.cumsum(ending != 0)
        self.hazards = ending[steps] / self.risk
        self.heights = np.cumprod(np.r_[1, lasting[steps[1:]] / self.risk[1:]])
        self.areas = np.r_[0, np.cumsum(self.heights[:-1] * np.diff(self.times.clip(0)))]
        self._inverses = 1 / np.where(lasting[steps] != 0, lasting[steps], np.inf)

    def last_step(self, points: Array) -> Array:
        return np.searchsorted(self.times, points, side="right") - 1

    def at(self, points: Array, area: bool) -> Array:
        last = self.last_step(points)
        if not area:
            return self.heights[last]
        return self.areas[last] + self.heights[last] * (points - self.times[last].clip(0))

    def first_below(self, heights: Array) -> Array:
        """The first time at which the curve is at or below each height, or NaN."""
        lowest = np.minimum.accumulate(self.heights)
        return np.r_[self.times.clip(0), np.nan][np.searchsorted(-lowest, -heights - 1e-12)]

    def time_for_a_fall(self, heights: Array, reach: Array) -> Array:
        """The time that the curve takes per unit of fall, within `reach` of each height."""
        top, bottom = (
            np.minimum(heights + reach, 1),
            np.maximum(heights - reach, self.heights.min()),
        )
        return (self.first_below(bottom) - self.first_below(top)) / (top - bottom)

    def _own_steps(self, block: Block) -> tuple[Array, Array]:
        """Each row's last step, and whether that is its own event."""
        steps = self.step_of_slot[block[SLOT]]
        return steps, (block[EVENT][:, 0] > 0) & (self.times[steps] == block[OUTCOME][:, 0])

    def derivatives(self, block: Block, points: Array, area: bool) -> Array:
        """Of `at`, by each row's weight."""
        (steps, ended), last = self._own_steps(block), self.last_step(points)
        reached, ended = np.minimum(steps[:, None], last), ended[:, None] & (steps[:, None] <= last)

        def surprise(scale: Array) -> Array:
            """The sum over the steps of `scale` times the row's events less its hazard."""
            each = scale * self._inverses
            return ended * each[reached] - np.cumsum(each * self.hazards)[reached]

        found = -self.at(points, area) * surprise(np.ones(len(self.times)))
        return found + surprise(self.areas) if area else found

    def shares(self, block: Block, points: Array) -> Array:
        """The share of the curve that each row carries for a unit of weight, as a mean's would.

        The censored pass theirs on to those still at risk.
        """
        (steps, ended), last = self._own_steps(block), self.last_step(points)
        at_event = np.r_[1, self.heights[:-1]] / self.risk
        beyond = (self.heights * self._inverses)[last]
        return np.where(
            ended[:, None] & (steps[:, None] <= last),
            at_event[steps, None],
            beyond * (steps[:, None] >= last),
        )


class Survivals(Summary):
    """Each slot's curve at its row of `points`, or the `area` under it up to each.

    A row's moment is the infinitesimal jackknife's, from the curves that `near` found.
    """

    linear, row_wise, rank = True, False, 1
    curves: list[Curve]

    def __init__(self, points: Array, area: bool, slots: Mapping[Cell, int]) -> None:
        super().__init__(lambda block: block[OUTCOME], slots, points.shape)
        self.points, self.area = points, area

    def near(self, rows: Rows, params: Array) -> "Survivals":
        blocks, tuned = rows.blocks("A survival curve"), copy(self)
        tuned.curves = [
            Curve([block for block in blocks if self.slots[block.cell] == slot])
            for slot in range(len(self.points))
        ]
        return tuned

    def sums(self, rows: Rows, params: Array, jacobian: bool) -> Sums:
        curves = self.near(rows, params).curves
        found = [curve.at(own, self.area) for curve, own in zip(curves, self.points, strict=True)]
        return Sums(np.concatenate(found) - params, np.ones(1), -self.to_user)

    def _residuals(self, block: Block, own: Array) -> Array:
        curve = self.curves[slot := self.slots[block.cell]]
        return curve.weight * curve.derivatives(block, self.points[slot], self.area)

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        curve, found = (
            self.curves[slot := self.slots[block.cell]],
            np.zeros((len(block), self.n_moments)),
        )
        found[:, self._own(block)] = -curve.weight * curve.shares(block, self.points[slot])
        return RowSlopes(found, None)
