"""The Cox model's weighted partial likelihood. A row's moment is its score residual."""

from copy import copy
from functools import cached_property

import numpy as np
from statsmodels.genmod.families import links

from ..blocks.block import Array, Block
from ..blocks.matrices import sum_by_code
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.condition import RowSlopes, Sums
from ..errors import ConvergenceError, listing, plural
from .family import Family
from .linear import OFFSET, REGRESSORS, Regression
from .risk_sets import EVENT, SLOT, at_risk, gathered, with_slots

TIES = ("efron", "breslow")
# Information below this, for each event, is the rounding of a likelihood that has gone flat.
FLAT = 1e-11


class Cox(Family):
    name, exponentiated = "cox", "hazard ratio"
    link = links.Log()
    implies_constant, has_mean = True, False

    def __init__(self, ties: str = "efron") -> None:
        self.ties = ties

    @property
    def title(self) -> str:
        return f"Cox ({self.ties.capitalize()})"

    def prepared(self, rows: Rows) -> Rows:
        return with_slots(rows)

    def condition(self, regressors: Basis) -> "PartialScore":
        return PartialScore(regressors, self.ties == "efron")

    def names(self, columns: list[str]) -> list[str]:
        return columns[1:]


class PartialScore(Regression):
    """`values` and `slope` hold the baseline hazard that `near` found."""

    row_wise = False
    rank = 1
    advice = (
        "A coefficient may be infinite, as when a group has no events. Merge levels or drop terms."
    )
    hazards: "_Hazards"

    def __init__(self, regressors: Basis, efron: bool) -> None:
        super().__init__(regressors)
        self.efron = efron
        self.to_user, self.n_moments = regressors.to_user[1:, 1:], regressors.size - 1

    def indexes(self, block: Block, params: Array) -> Array:
        # The basis is centred, and hazard ratios are to a row of zeros.
        return _index(block, params)[:, None] - self.regressors.to_user[0, 1:] @ params

    def sums(self, rows: Rows, params: Array, jacobian: bool) -> Sums:
        hazards = _Hazards(rows, params, self.efron)
        return Sums(*hazards.score(), -hazards.information if jacobian else np.zeros(1))

    def longest(self, rows: Rows, params: Array, step: Array) -> float:
        """A rare, strong regressor would send Newton out to where the likelihood is flat."""
        now, move = np.max(
            [
                np.abs([params, step] @ block[REGRESSORS][:, 1:].T).max(axis=1)
                for block in rows.blocks("The Cox model")
            ],
            axis=0,
        )
        return min(1.0, (4 + now / 2) / move)

    def near(self, rows: Rows, params: Array) -> "PartialScore":
        tuned = copy(self)
        tuned.hazards = _Hazards(rows, params, self.efron)
        tuned.doubts = tuned.hazards.doubts()
        return tuned

    def values(self, block: Block, params: Array) -> Array:
        events, regressors = block[EVENT][:, 0], block[REGRESSORS][:, 1:].T
        expected, centres = self.hazards.of_rows(block)
        own = self.hazards.event_means.take(block[SLOT], axis=1)
        return (events * (regressors - own) - (expected * regressors - centres)).T

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        # Only the total over the blocks is ever used.
        return -self.hazards.information * (weight.sum() / self.hazards.weight.sum())

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        """A row's share of the information, about the mean of the risk sets that it was in."""
        expected, centres = self.hazards.of_rows(block)
        distance = block[REGRESSORS][:, 1:].T - centres / np.where(expected != 0, expected, np.inf)
        return RowSlopes(-(expected * distance).T[:, None], distance.T[:, None])

    def unidentified(self, direction: Array) -> Exception:
        terms = [
            name for name in self.regressors.involved(np.r_[0, direction]) if name != "Intercept"
        ]
        return ConvergenceError(
            f"The coefficients on {listing(terms)} have no finite estimate: some group has no "
            "events, or all of its events come before or after the others'. Merge levels or drop "
            'those terms. For the curves alone, fit "time ~ 1", naming any treatment=.'
        )


def _index(block: Block, params: Array) -> Array:
    index = block[REGRESSORS][:, 1:] @ params
    return index + block[OFFSET][:, 0] if OFFSET in block.arrays else index


class _Hazards:
    """The baseline hazard at given coefficients, with one step for each event.

    The d steps at a tied time each carry the events' mean weight. Under Efron's rule, the k-th
    takes the share k/d of those events out of its risk set.
    """

    def __init__(self, rows: Rows, params: Array, efron: bool) -> None:
        blocks = rows.blocks("The Cox model")
        self.params, (self.slots, self.events, self.weight) = params, gathered(blocks)
        self.regressors = np.hstack([block[REGRESSORS][:, 1:].T for block in blocks]).T
        index = np.concatenate([_index(block, params) for block in blocks])
        self.shift, self.count = index.max(), self.slots.max() + 1
        self.risk = self.weight * np.exp(index - self.shift)

        # An event of weight zero must not count as a tie.
        self.ending = np.flatnonzero(self.events & (self.weight != 0))
        self.tied = np.bincount(self.slots[self.ending], minlength=self.count)
        self.steps = steps = np.repeat(np.arange(self.count), self.tied)
        within = np.arange(len(steps)) - (self.tied.cumsum() - self.tied)[steps]
        self.gone = within / self.tied[steps] * efron
        totals = np.bincount(self.slots[self.ending], self.weight[self.ending], self.count)
        self.carried = totals[steps] / self.tied[steps]

        self.sizes = self._over_risk_sets(np.ones((len(index), 1)))[0]
        self.means = self._over_risk_sets(self.regressors) / self.sizes
        self.jumps = self.carried / self.sizes

    def _over_risk_sets(self, values: Array) -> Array:
        found = at_risk(sum_by_code(self.slots, values, self.count, self.risk)).T.take(
            self.steps, axis=1
        )
        if not self.gone.any():
            return found
        ending = self.ending
        own = sum_by_code(self.slots[ending], values[ending], self.count, self.risk[ending])
        return found - self.gone * own.T.take(self.steps, axis=1)

    def _lived_through(self, by_step: Array) -> Array:
        """For a row censored in each slot, then for an event in each, the sum over its steps."""
        whole = sum_by_code(self.steps, by_step.T, self.count).T.cumsum(axis=1)
        return np.hstack(
            [whole, whole - sum_by_code(self.steps, by_step.T, self.count, self.gone).T]
        )

    @cached_property
    def _cumulated(self) -> Array:
        return self._lived_through(self.jumps[None])[0]

    @cached_property
    def _centres(self) -> Array:
        return self._lived_through(self.jumps * self.means)

    @cached_property
    def event_means(self) -> Array:
        return sum_by_code(self.steps, self.means.T, self.count).T / np.maximum(self.tied, 1)

    def of_rows(self, block: Block) -> tuple[Array, Array]:
        """Each row's expected events, and those times the mean of the risk sets that it was in."""

        places = block[SLOT] + self.count * (block[EVENT][:, 0] > 0)
        risk = np.exp(_index(block, self.params) - self.shift)
        return risk * self._cumulated[places], risk * self._centres.take(places, axis=1)

    def score(self) -> tuple[Array, Array]:
        """Also the size of its terms."""
        own = self.weight * self.events
        sizes = np.abs(self.means) @ np.abs(self.carried) + np.abs(own).sum()
        return own @ self.regressors - self.means @ self.carried, sizes

    @cached_property
    def information(self) -> Array:
        expected = self.risk * self._cumulated[self.slots + self.count * self.events]
        means = self.means.T
        found = gram(self.regressors, expected, self.regressors) - gram(means, self.carried, means)
        if not np.isfinite(found).all():
            return found
        values, vectors = np.linalg.eigh(found)
        flat = np.abs(values) <= FLAT * np.abs(self.carried).sum()
        return (vectors * values * ~flat) @ vectors.T if flat.any() else found

    def doubts(self) -> tuple[str, ...]:
        if self.weight.min() >= 0:
            return ()
        gross = at_risk(np.bincount(self.slots, np.abs(self.risk), self.count))[self.steps]
        net = at_risk(np.bincount(self.slots, self.risk, self.count))[self.steps]
        cancelled = int((np.abs(net) < gross / 4).sum())
        return (
            f"At {plural(cancelled, 'event')}, negative weights all but cancel the rest of those "
            'at risk, so the Cox model is unstable. Use method="ipt", or end the follow-up '
            "earlier.",
        ) * bool(cancelled)
