"""Replicates that each leave out one unit: the survey literature's JK1 and JKn."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..errors import DataError
from .dependence import Covariance, Dependence, UnitTotal, products
from .replicates import reweighted

# Beyond this many rows over all refits, the jackknife would take hours.
MOST_ROWS = 2e10


class Jackknife:
    """Numbers the replicates of every way of clustering in one sequence."""

    def __init__(self, rows: Rows, dependence: Dependence, about_estimate: bool) -> None:
        blocks = rows.blocks("The jackknife")
        if dependence.lonely == "adjust":
            raise DataError('The jackknife takes lonely="certainty" or "average".')
        self.dependence, self._rows, self.about_estimate = dependence, rows, about_estimate
        self._places = np.concatenate([2 * block.positions + block.sample for block in blocks])
        self._labels = {
            key: np.concatenate([block[key] for block in blocks])
            for key in dependence.keys(dependence.clusters)
        }
        strata = self._labels.get(dependence.stratum or "", np.zeros(len(self._places), dtype=int))
        self._stratum_of_row, found = pd.factorize(strata)
        self._units, tables = [], []
        for number, way in enumerate(dependence.ways):
            keys = [self._labels[key] for key in way.clusters] or [self._places]
            units = pd.MultiIndex.from_arrays([strata, *keys]).factorize(sort=True)[0]
            example = np.unique(units, return_index=True)[1]
            present = np.bincount(self._stratum_of_row[example])
            sizes = dependence.sizes(found, present)
            # Leaving out any of a stratum's units that have no rows gives one and the same fit.
            empty = np.flatnonzero(sizes > present)
            table = pd.DataFrame(
                {
                    "way": number,
                    "row": np.r_[example, np.full(len(empty), -1)],
                    "stratum": np.r_[self._stratum_of_row[example], empty],
                    "copies": np.r_[np.ones(len(example)), (sizes - present)[empty]],
                }
            )
            self._units.append(units)
            tables.append(
                table.assign(
                    size=sizes[table.stratum], share=dependence.shares(found, sizes)[table.stratum]
                )
            )
        self._design = pd.concat(tables, ignore_index=True)
        self._table = self._design[self._design.share > 0]
        self._plan = self._table[["way", "row", "stratum", "size"]].to_numpy(dtype=int)
        self.count = len(self._table)
        if not self.count or self._plan[:, 3].min() < 2:
            raise DataError(
                f"All {len(strata):,} rows are in one cluster, or are the whole population; the "
                "jackknife needs at least 2 units that were sampled."
            )
        if self.count * len(strata) > MOST_ROWS:
            raise DataError(
                f"The jackknife would refit {len(strata):,} rows {self.count:,} times. At this "
                "size "
                '"HC3" gives all but the same errors, in one pass.'
            )

    def apply(self, rows: Rows, number: int) -> Rows:
        """The rest of the unit's stratum make up its share."""
        way, row, stratum, size = self._plan[number]
        factors = np.where(self._stratum_of_row == stratum, size / (size - 1), 1.0)
        if row >= 0:
            factors[self._units[way] == self._units[way][row]] = 0
        return reweighted(rows, factors)

    def name(self, number: int) -> str:
        way, row, *_ = self._plan[number]
        if clusters := self.dependence.ways[way].clusters:
            return "cluster " + " and ".join(
                self.dependence.name(k, self._labels[k][row]) for k in clusters
            )
        position, sample = divmod(self._places[row], 2)
        index = self._rows.source.parts[sample].frame.index  # type: ignore[attr-defined]
        return f"the row at index {index[[position]].tolist()[0]!r}"

    def covariance(self, numbers: Sequence[int], changes: Array) -> Covariance:
        """From how the estimates changed, in the replicates that solved."""
        table, totals = self._table.iloc[list(numbers)], []
        for way in range(len(self.dependence.ways)):
            own = (table.way == way).to_numpy()
            copies, sizes = table.copies[own].to_numpy(), table["size"][own].to_numpy()
            centre = 0 if self.about_estimate else np.average(changes[own], axis=0, weights=copies)
            every = self._design[self._design.way == way]
            strata = every.stratum.nunique() if self.dependence.stratum else 0
            matrix = products(
                changes[own] - centre, table.share[own].to_numpy() * copies * (sizes - 1) / sizes
            )
            totals.append(UnitTotal(matrix, int(every.copies.sum()), strata))
        return self.dependence.combine(totals, len(self._places))
