"""From rows' influence to a covariance, under each way that rows can depend on one another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import SumsByLabel, gram
from ..errors import DataError

RowValues = Callable[[Block], Array]


class Covariance(NamedTuple):
    matrix: Array
    # The count for each way of clustering.
    clusters: tuple[int, ...] = ()
    strata: int = 0
    # Degrees of freedom for t and F tests, where the design limits them.
    freedom: int | None = None


@dataclass(frozen=True)
class Dependence:
    """`clusters` and `stratum` name the blocks' labels. Clusters are nested in strata."""

    clusters: tuple[str, ...] = ()
    stratum: str | None = None
    hc1: bool = False
    correction: bool = True
    # Each stratum's number of units, if some of them have no rows here.
    design_sizes: pd.Series | None = field(default=None, compare=False)
    # From a key and a block's label to the user's name for it.
    name: Callable[[str, Any], str] = field(default=lambda key, label: str(label), compare=False)

    def sizes(self, strata: Array, present: Array) -> Array:
        """The number of units in each of these strata, given the number that have rows."""
        if self.design_sizes is None:
            return present
        return np.maximum(present, self.design_sizes.reindex(strata, fill_value=0).to_numpy())

    def refuse_lonely(self, strata: Array, sizes: Array) -> None:
        assert self.stratum is not None
        if len(lonely := strata[sizes < 2]):
            names = ", ".join(self.name(self.stratum, label) for label in lonely[:8])
            raise DataError(
                f"Of {len(strata):,} strata, {len(lonely):,} hold just one "
                f"{'cluster' if self.clusters else 'row'}, which gives no variance: {names}"
                f"{' and more' * (len(lonely) > 8)}. Merge each with a similar stratum. For a "
                "subgroup, pass the whole sample and use domain=."
            )

    def covariance(self, rows: Rows, values: RowValues, n_params: int) -> Covariance:
        found = self.cross_products(rows, values, n_params)
        variances = found.matrix.diagonal()
        if not np.isfinite(found.matrix).all():
            raise DataError("The covariance overflowed. Rescale the largest variables.")
        if (variances < -1e-20 * variances.max()).any():
            raise DataError(
                f"Two-way clustering gave a negative variance, as it can with few clusters (here "
                f"{found.clusters[0]:,} and {found.clusters[-1]:,}). Cluster one way instead."
            )
        # What is left below zero is rounding, as in a distribution's value beyond the data.
        np.fill_diagonal(found.matrix, variances.clip(0))
        return found

    def cross_products(
        self, rows: Rows, values: RowValues, n_params: int | None = None
    ) -> Covariance:
        """Without `n_params`, no small-sample factor but the one that centring in strata needs."""
        if self.stratum is not None:
            found, count = self._stratified(rows, values)
        elif self.clusters:
            return self._clustered(rows, values, n_params if self.correction else None)
        else:
            matrix, count = _over_units(rows, values, (), (), _products)
            found = Covariance(matrix)
        if self.hc1 and n_params is not None:
            return found._replace(matrix=found.matrix * count / _spare(count, n_params))
        return found

    def _clustered(self, rows: Rows, values: RowValues, n_params: int | None) -> Covariance:
        def products(labels: Sequence[Array], sums: Array) -> tuple[Array, int, float]:
            return *_products(labels, sums[:, :-1]), sums[:, -1].sum()

        ways: list[tuple[str, ...]] = [(key,) for key in self.clusters]
        total, counts = np.zeros(()), []
        for way in ways if len(ways) == 1 else [*ways, self.clusters]:
            matrix, clusters, count = _over_units(
                rows, lambda b: _with_count(values(b)), way, way, products
            )
            if clusters < 2:
                raise DataError(
                    f"All {count:,.0f} rows are in one cluster; clustered errors need at least 2."
                )
            if n_params is not None:
                matrix = matrix * clusters / (clusters - 1) * (count - 1) / _spare(count, n_params)
            total = total + (matrix if len(way) == 1 else -matrix)
            counts += [clusters] * (len(way) == 1)
        return Covariance(total, tuple(counts), freedom=min(counts) - 1)

    def _stratified(self, rows: Rows, values: RowValues) -> tuple[Covariance, float]:
        assert self.stratum is not None
        keys = (self.stratum, *self.clusters)

        def tally(labels: Sequence[Array], sums: Array) -> SumsByLabel:
            return SumsByLabel.of(labels[0], _with_count(sums))

        found = _over_units(rows, lambda b: _with_count(values(b)), keys, self.clusters, tally)
        strata, sums = found.labels, found.sums
        units = self.sizes(strata, sums[:, -1])
        self.refuse_lonely(strata, units)
        means, lookup = sums[:, :-2] / units[:, None], pd.Index(strata)
        factors = np.sqrt(units / (units - 1)) if self.correction else np.ones(len(units))

        def centred(labels: Sequence[Array], sums: Array) -> tuple[Array, int]:
            where = lookup.get_indexer(labels[0])
            return _products(labels, (sums - means[where]) * factors[where, None])

        matrix, _ = _over_units(rows, values, keys, self.clusters, centred)
        # A unit with no rows has a total of zero, which also departs from its stratum's mean.
        matrix = matrix + gram(means, (units - sums[:, -1]) * factors**2, means)
        count = int(units.sum())
        clusters = (count,) * len(self.clusters)
        return Covariance(matrix, clusters, len(strata), count - len(strata)), sums[:, -2].sum()


def _over_units(
    rows: Rows,
    values: RowValues,
    keys: Sequence[str],
    clusters: Sequence[str],
    then: Callable[[Sequence[Array], Array], Any],
) -> Any:
    """Add up a function of the independent units: clusters if there are any, else rows."""

    def labelled(block: Block) -> tuple[list[Array], Array]:
        return [block[key] for key in keys], values(block)

    if clusters:
        return rows.total_by(labelled, then)
    return rows.total(lambda block: then(*labelled(block)))


def _with_count(values: Array) -> Array:
    return np.column_stack([values, np.ones(len(values))])


def _products(labels: Sequence[Array], sums: Array) -> tuple[Array, int]:
    return sums.T @ sums, len(sums)


def _spare(count: float, n_params: int) -> float:
    if count <= n_params:
        raise DataError(f"There are only {count:,.0f} rows for {n_params:,} parameters.")
    return count - n_params
