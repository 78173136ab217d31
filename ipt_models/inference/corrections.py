"""HC2, HC3 and the small-sample rule, from each unit's influence with and without its leverage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..engine.system import Influence, System
from ..errors import listing, plural
from .dependence import Covariance, Dependence, OfUnits, RowValues, UnitTotal, products
from .leverage import DELETED, PIVOTAL, PLAIN, unit_influences

# The small-sample influence is this far from a to b. The manual's coverage table is the evidence.
SHARE = 5 / 8
# Up to this many parameters, fourth moments are kept, and any contrast needs no further pass.
MOST_KEPT = 16


class FourthMoments(NamedTuple):
    """The units' cross-products, those of their pairwise products, and the most degrees of
    freedom."""

    second: Array
    fourth: Array
    most: int


def _between(share: float, block: Block) -> Array:
    return (1 - share) * block[PLAIN] + share * block[DELETED]


@dataclass
class Leverages:
    """A system's units, for each way of clustering. Estimates are `combinations` of its parameters
    in their basis, or of what `on` gives."""

    units: Sequence[Rows]
    dependence: Dependence
    n_rows: int
    share: float = SHARE

    @classmethod
    def of(
        cls, system: System, dependence: Dependence, n_rows: int, on: Influence | None = None
    ) -> "Leverages":
        units = [unit_influences(system, dependence, way.clusters, on) for way in dependence.ways]
        # Under GMM, a lacks the noise of the weight matrix altogether.
        return cls(units, dependence, n_rows, SHARE if system.metric is None else 1.0)

    def combined(self, combinations: Array) -> "Leverages":
        def combine(block: Block) -> Block:
            return block.holding(**{key: block[key] @ combinations.T for key in (PLAIN, DELETED)})

        return replace(self, units=[rows.map(combine) for rows in self.units])

    @property
    def _small_sample(self) -> RowValues:
        return partial(_between, self.share)

    def _totals(self, values: RowValues, statistic: OfUnits) -> list[UnitTotal]:
        return [self.dependence.total(rows, values, statistic, ()) for rows in self.units]

    def _covariance(self, totals: Sequence[UnitTotal], matrices: Sequence[Array]) -> Covariance:
        each = [total._replace(value=m) for total, m in zip(totals, matrices, strict=True)]
        found = self.dependence.combine(each, self.n_rows)
        return found._replace(doubts=found.doubts + self.doubts)

    def hc2(self, combinations: Array) -> Covariance:
        size = len(combinations)
        totals = self._totals(
            lambda block: np.hstack([block[key] @ combinations.T for key in (PLAIN, DELETED)]),
            products,
        )
        crosses = [total.value[:size, size:] for total in totals]
        return self._covariance(totals, [(cross + cross.T) / 2 for cross in crosses])

    def hc3(self, combinations: Array) -> Covariance:
        totals = self._totals(lambda block: block[DELETED] @ combinations.T, products)
        return self._covariance(totals, [total.value for total in totals])

    def small_sample(self, combinations: Array) -> Covariance:
        def moments(totals: Array, counts: Array | None) -> tuple[Array, Array]:
            return products(totals, counts), _sum(np.square(totals * totals), counts)

        # Scaled first, so that fourth powers cannot overflow.
        scale = np.abs(combinations).max(axis=1, initial=1e-300)
        unit, influence = combinations / scale[:, None], self._small_sample
        totals = self._totals(lambda block: influence(block) @ unit.T, moments)
        factors = [1 if t.strata else t.units / max(t.units - 1, 1) for t in totals]
        matrices = [
            f * t.value[0] * np.outer(scale, scale) for f, t in zip(factors, totals, strict=True)
        ]
        each = [
            satterthwaite(1, _ratio(t.value[1], t.value[0].diagonal() ** 2), _most(t))
            for t in totals[:2]
        ]
        return self._covariance(totals, matrices)._replace(df_each=np.min(each, axis=0))

    def joint_df(self, contrasts: Array) -> Array:
        """Degrees of freedom for each of a stack of contrast matrices, on the basis."""
        squares = self._totals(self._small_sample, products)[:2]
        each = []
        for rows, total in zip(self.units, squares, strict=False):
            roots = standardised(contrasts, total.value)

            def fourth(totals: Array, counts: Array | None, roots: Array = roots) -> Array:
                return np.array(
                    [_sum(np.square(totals @ root.T).sum(axis=1) ** 2, counts) for root in roots]
                )

            found = self.dependence.total(rows, self._small_sample, fourth, ()).value
            each.append(satterthwaite(_ranks(roots), found, _most(total)))
        return np.min(each, axis=0)

    def fourth_moments(self, size: int) -> list[FourthMoments] | None:
        """What `kept_df` needs; None if there are too many parameters."""
        if size > MOST_KEPT:
            return None
        first, second = np.triu_indices(size)

        def moments(totals: Array, counts: Array | None) -> tuple[Array, Array]:
            return products(totals, counts), products(totals[:, first] * totals[:, second], counts)

        totals = self._totals(self._small_sample, moments)[:2]
        return [FourthMoments(t.value[0], t.value[1], _most(t)) for t in totals]

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Names the units of leverage one."""
        found = []
        for way, rows in zip(self.dependence.ways[:2], self.units, strict=False):
            if count := rows.total(lambda block: int(block[PIVOTAL].sum())):
                noun = "cluster" if way.clusters else "row"
                found.append(
                    f"Leverage is one for {plural(count, noun)}: "
                    f"{self._names(rows, way.clusters, count)}. Each alone determines some "
                    f"coefficient, as the only complete {noun} of a category or cohort does. The "
                    "errors of whatever depends on that coefficient are too small. Merge such "
                    "rare groups, unless it is a fixed effect of no interest."
                )
        return tuple(found)

    def _names(self, rows: Rows, clusters: Sequence[str], count: int) -> str:
        if clusters:
            labels = rows.total(lambda block: list(block[clusters[0]][block[PIVOTAL]]))
            names = [self.dependence.name(clusters[0], label) for label in labels[:8]]
            return ", ".join(names) + " and more" * (count > 8)
        pivotal = rows.map(
            lambda b: b.take(np.flatnonzero(b[PIVOTAL])) if b[PIVOTAL].any() else None
        )
        index = pivotal.per_row(lambda block: block.weight, ["row"], None).index
        index = index if rows.source.in_memory else index.compute()
        return f"at {index.name or 'index'} {listing(index.tolist())}"


def kept_df(moments: Sequence[FourthMoments], contrasts: Array) -> Array:
    """As `Leverages.joint_df`, from `Leverages.fourth_moments`."""
    first, second = np.triu_indices(contrasts.shape[2])
    each = []
    for way in moments:
        roots = standardised(contrasts, way.second)
        forms = np.einsum("sqi,sqi->si", roots[:, :, first], roots[:, :, second]) * (
            2 - (first == second)
        )
        fourth = np.einsum("si,si->s", forms @ way.fourth, forms)
        each.append(satterthwaite(_ranks(roots), fourth, way.most))
    return np.min(each, axis=0)


def standardised(contrasts: Array, covariance: Array) -> Array:
    """Each matrix of contrasts, mixed so that their covariance is the identity."""
    errors = np.sqrt(np.einsum("sqi,ij,sqj->sq", contrasts, covariance, contrasts).clip(0))
    contrasts = np.nan_to_num(contrasts) / np.where(errors > 0, errors, np.inf)[:, :, None]
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.transpose(0, 2, 1))
    scales = np.where(values > 1e-12, values, np.inf) ** -0.5
    return (vectors * scales[:, None]).transpose(0, 2, 1) @ contrasts


def satterthwaite(count: Array | int, fourth: Array, most: int) -> Array:
    """For `count` contrasts whose standardised influences z have Σ|z|⁴ = `fourth`. If they are
    normal, this is about the number of units."""
    return np.minimum(count * (count + 2) / np.maximum(fourth, 1e-300), most)


def _ranks(roots: Array) -> Array:
    return np.maximum(roots.any(axis=2).sum(axis=1), 1)


def _sum(values: Array, counts: Array | None) -> Array:
    return values.sum(axis=0) if counts is None else counts @ values


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)


def _most(total: UnitTotal) -> int:
    return max(total.units - max(total.strata, 1), 1)
