"""From rows' influence to a covariance, under each way that rows can depend on one another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import SumsByLabel, add
from ..errors import DataError
from .replicates import Replicates

RowValues = Callable[[Block], Array]
# A statistic of some units' totals, given how many units have each; None is one each.
OfUnits = Callable[[Array, Array | None], Any]


class Covariance(NamedTuple):
    matrix: Array
    # The count for each way of clustering.
    clusters: tuple[int, ...] = ()
    strata: int = 0
    # Degrees of freedom for t and F tests, where the design limits them.
    df: int | None = None
    # Each estimate's own degrees of freedom, where the covariance gives them.
    df_each: Array | None = None
    # Reasons not to trust it.
    doubts: tuple[str, ...] = ()

    def checked(self) -> "Covariance":
        variances = self.matrix.diagonal()
        if not np.isfinite(self.matrix).all():
            raise DataError("The covariance overflowed. Rescale the largest variables.")
        if (variances < -1e-20 * variances.max(initial=0)).any():
            if len(self.clusters) < 2:
                raise DataError('HC2 gave a negative variance. Use "small_sample" or "HC3".')
            raise DataError(
                f"Two-way clustering gave a negative variance, as it can with few clusters (here "
                f"{self.clusters[0]:,} and {self.clusters[-1]:,}). Cluster one way instead."
            )
        # What is left below zero is rounding, as in a distribution's value beyond the data.
        np.fill_diagonal(self.matrix, variances.clip(0))
        return self


class UnitTotal(NamedTuple):
    value: Any
    units: int
    strata: int


class Way(NamedTuple):
    """One term of a covariance. Two-way clusters add each way and take away their intersection."""

    sign: int
    clusters: tuple[str, ...]


@dataclass(frozen=True)
class Dependence:
    """`clusters` and `stratum` name the blocks' labels. Clusters are nested in strata."""

    clusters: tuple[str, ...] = ()
    stratum: str | None = None
    hc1: bool = False
    correction: bool = True
    # Each stratum's number of units, if some of them have no rows here.
    design_sizes: pd.Series | None = field(default=None, compare=False)
    # Each stratum's number of units in the population, and the rule for one with a single unit.
    populations: pd.Series | None = field(default=None, compare=False)
    lonely: str = "raise"
    # These take the place of clusters and strata.
    replicates: Replicates | None = None
    # From a key and a block's label to the user's name for it.
    name: Callable[[str, Any], str] = field(default=lambda key, label: str(label), compare=False)

    @property
    def ways(self) -> list[Way]:
        if len(self.clusters) < 2:
            return [Way(1, self.clusters)]
        return [*(Way(1, (key,)) for key in self.clusters), Way(-1, self.clusters)]

    def keys(self, clusters: Sequence[str]) -> list[str]:
        """The labels that together identify a unit."""
        return [*filter(None, [self.stratum]), *clusters]

    def sizes(self, strata: Array, present: Array) -> Array:
        """The number of units in each of these strata, given the number that have rows."""
        if self.design_sizes is not None:
            present = np.maximum(
                present, self.design_sizes.reindex(strata, fill_value=0).to_numpy()
            )
        lonely = strata[self._is_lonely(strata, present)]
        if len(lonely) == len(strata) and self.lonely in ("average", "certainty"):
            raise DataError(
                f'Every stratum has a single unit, so lonely="{self.lonely}" leaves no variance.'
            )
        if self.stratum is not None and len(lonely) and self.lonely == "raise":
            names = ", ".join(self.name(self.stratum, label) for label in lonely[:8])
            raise DataError(
                f"Of {len(strata):,} strata, {len(lonely):,} hold just one "
                f"{'cluster' if self.clusters else 'row'}, which gives no variance: {names}"
                f"{' and more' * (len(lonely) > 8)}. Merge each with a similar stratum, or pass "
                "lonely=. For a subgroup, pass the whole sample and use domain=."
            )
        return present

    def unsampled(self, strata: Array, sizes: Array) -> Array:
        """The finite population correction 1 − n/N."""
        if self.populations is None:
            return np.ones(len(strata))
        found = self.populations.reindex(strata).to_numpy()
        if self.stratum is not None and (short := found < sizes).any():
            j = short.argmax()
            raise DataError(
                f"fpc is {found[j]:g} in the stratum {self.name(self.stratum, strata[j])}, fewer "
                f"than the {sizes[j]:,.0f} {'clusters' if self.clusters else 'rows'} sampled "
                "there. It must count the population's, and not be a fraction."
            )
        return 1 - sizes / found

    def _is_lonely(self, strata: Array, sizes: Array) -> Array:
        """A stratum whose one unit is its whole population has no variance to estimate."""
        return (sizes < 2) & (self.unsampled(strata, sizes) > 0)

    def shares(self, strata: Array, sizes: Array) -> Array:
        """What multiplies each stratum's variance, for its population and for lonely strata."""
        shares, lonely = self.unsampled(strata, sizes), self._is_lonely(strata, sizes)
        if self.lonely != "adjust":
            shares[lonely] = 0
        return shares / (1 - lonely.mean()) if self.lonely == "average" else shares

    def cross_products(
        self, rows: Rows, values: RowValues, n_params: int | None = None, n_rows: int = 0
    ) -> Covariance:
        """Without `n_params`, no small-sample factor but the one that centring in strata needs."""
        totals = [self.total(rows, values, products, way.clusters) for way in self.ways]
        return self.scaled(totals, n_params, n_rows)

    def scaled(self, totals: Sequence[UnitTotal], n_params: int | None, n_rows: int) -> Covariance:
        if n_params is not None:
            totals = [
                t._replace(value=self.factor(n_params, n_rows, t.units) * t.value) for t in totals
            ]
        return self.combine(totals, n_rows)

    def factor(self, n_params: int, n_rows: int, units: int) -> float:
        """The usual small-sample factor, for HC1 or for this many clusters."""
        if self.hc1:
            return n_rows / _spare(n_rows, n_params)
        if self.clusters and self.correction and not self.stratum:
            return (n_rows - 1) / _spare(n_rows, n_params) * units / max(units - 1, 1)
        return 1.0

    def combine(self, totals: Sequence[UnitTotal], n_rows: int) -> Covariance:
        """From a matrix for each of `ways`."""
        counts = tuple(total.units for total in totals[: len(self.clusters)])
        if counts and min(counts) < 2:
            raise DataError(
                f"All {n_rows:,} rows are in one cluster; clustered errors need at least 2."
            )
        matrix = sum(way.sign * total.value for way, total in zip(self.ways, totals, strict=True))
        _, units, strata = totals[0]
        df = units - strata if strata else min(counts) - 1 if counts else None
        df = self.replicates.df or units - 1 if self.replicates else df
        found = Covariance(np.array(matrix), counts, strata, df)
        one_way = np.maximum(totals[0].value.diagonal(), totals[len(counts) > 1].value.diagonal())
        doubt = (
            "A two-way variance is under half of a one-way variance, which is mostly noise when "
            "clusters are few. Report the larger one-way error too."
        )
        return found._replace(doubts=(doubt,) * bool((found.matrix.diagonal() < one_way / 2).any()))

    def total(
        self, rows: Rows, values: RowValues, statistic: OfUnits, clusters: Sequence[str]
    ) -> UnitTotal:
        """Add up a statistic of the units' totals, which strata first centre and scale."""
        keys = self.keys(clusters)
        if (replicates := self.replicates) is not None:
            changes = rows.total(lambda block: replicates.changes(block, values(block)))
            deviations = replicates.deviations(range(replicates.count), changes)
            return UnitTotal(statistic(deviations, None), replicates.count, 0)

        def over_units(then: Callable[[Sequence[Array], Array], Any]) -> Any:
            def labelled(block: Block) -> tuple[list[Array], Array]:
                return [block[key] for key in keys], values(block)

            if clusters:
                return rows.total_by(labelled, then)
            return rows.total(lambda block: then(*labelled(block)))

        if self.stratum is None:
            value, count = over_units(lambda _, sums: (statistic(sums, None), len(sums)))
            return UnitTotal(value, count, 0)
        found = over_units(
            lambda labels, sums: SumsByLabel.of(
                labels[0], np.column_stack([sums, np.ones(len(sums))])
            )
        )
        present = found.sums[:, -1]
        sizes = self.sizes(found.labels, present)
        means = found.sums[:, :-1] / sizes[:, None]
        means[sizes < 2] = found.sums[:, :-1].sum(axis=0) / sizes.sum()
        spare = np.maximum(sizes - self.correction, 1)
        factors = np.sqrt(self.shares(found.labels, sizes) * sizes / spare)[:, None]

        def centred(labels: Sequence[Array], sums: Array) -> Any:
            # An Index of its own, as pandas cannot share a new one between threads.
            where = pd.Index(found.labels).get_indexer(labels[0])
            return statistic((sums - means[where]) * factors[where], None)

        # A unit with no rows has a total of zero, which also departs from its stratum's mean.
        value = add(over_units(centred), statistic(-means * factors, sizes - present))
        return UnitTotal(value, int(sizes.sum()), len(sizes))


def products(totals: Array, counts: Array | None) -> Array:
    if counts is not None:
        return gram(totals, counts, totals)
    # BLAS is slow to square a matrix of very few columns.
    few = totals.shape[1] <= 3 and totals.flags.f_contiguous
    return np.vecdot(totals.T[:, None], totals.T) if few else totals.T @ totals


def _spare(count: float, n_params: int) -> float:
    if count <= n_params:
        raise DataError(f"There are only {count:,.0f} rows for {n_params:,} parameters.")
    return count - n_params
