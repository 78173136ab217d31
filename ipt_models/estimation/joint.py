"""Several fits on one set of rows, and the covariance of any function of all their estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Cell, Part
from ..blocks.local import LocalRows, LocalSource
from ..blocks.rows import Rows
from ..blocks.sums import label_codes
from ..engine.stage import Solutions
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance, Dependence, UnitTotal, Way, products
from ..inference.leverage import DELETED, PIVOTAL, PLAIN
from .fit import Fit
from .members import UNIT, ByRow, Member
from .options import FitOptions

INFLUENCE, COUNTED = "influence", "counted"


@dataclass(frozen=True)
class Joint:
    """`base` has every member's rows, and the clusters that they share.

    `report` turns the members' estimates, end to end, into those `names`; `gradient` is its
    derivative.
    """

    base: Fit
    members: Sequence[Member]
    names: list[str]
    report: Callable[[Array], Array]
    gradient: Array
    # What the covariance worked out for the members' estimates, which any other report can use.
    kept: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, base: Fit, members: Sequence[Member], names: list[str]) -> "Joint":
        return cls(base, members, names, lambda estimates: estimates, np.eye(len(names)))

    def reporting(self, names: list[str], report: Callable[[Array], Array]) -> "Joint":
        """`report` must be arithmetic along the last axis, so a complex step gives its gradient."""
        stacked = self.stacked
        gradient = report(stacked + 1e-100j * np.eye(len(stacked))).imag.T / 1e-100
        return replace(self, names=names, report=report, gradient=gradient)

    @property
    def stacked(self) -> Array:
        return np.concatenate([member.estimates for member in self.members])

    @property
    def params(self) -> Array:
        return self.report(self.stacked)

    @property
    def rows(self) -> Rows:
        return self.base.rows

    @property
    def dependence(self) -> Dependence:
        return self.base.dependence

    @property
    def options(self) -> FitOptions:
        return self.base.options

    @property
    def has_leeway(self) -> bool:
        return any(member.fit.has_leeway for member in self.members)

    @property
    def _spans(self) -> list[slice]:
        edges = np.cumsum([0, *map(len, self.members)]).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    def covariance(self) -> Covariance:
        return self.options.covariance.of_joint(self).checked()

    def _once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self.kept:
            self.kept[key] = compute()
        return self.kept[key]

    def with_influence(self) -> Rows:
        """The base's rows, with their influence on every member, and whether each counts them."""
        spans, sources = self._spans, [member.influences() for member in self.members]

        def reader(part: Part) -> Callable[[Block], Block]:
            table = np.zeros((spans[-1].stop, len(part.frame)))
            counted = np.zeros((len(spans), len(part.frame)), dtype=bool)
            with np.errstate(all="ignore"):
                for span, own, source in zip(spans, counted, sources, strict=True):
                    for places, influence, counts in source(part):
                        table[span, places], own[places] = influence.T, counts
            arrays = {INFLUENCE: table, COUNTED: counted}
            return lambda b: b.holding(
                **{key: each.take(b.positions, axis=1).T for key, each in arrays.items()}
            )

        columns = [member.fit.estimator.dataset.columns for member in self.members]
        return self.rows.attach(reader, set().union(*columns))

    def sandwich(self) -> Covariance:
        def totals() -> list[UnitTotal]:
            rows = self.with_influence()
            return [self._meat(rows, way) for way in self.dependence.ways]

        each = [
            t._replace(value=self.gradient @ t.value @ self.gradient.T)
            for t in self._once("totals", totals)
        ]
        return self.dependence.combine(each, self.base.estimator.problem.n_rows)

    def _meat(self, rows: Rows, way: Way) -> UnitTotal:
        """Each member keeps the small-sample factor that it would have alone."""
        size, keys = self._spans[-1].stop, [INFLUENCE, *[COUNTED] * bool(way.clusters)]
        total = self.dependence.total(
            rows,
            lambda block: (
                np.hstack([block[key] for key in keys]) if way.clusters else block[INFLUENCE]
            ),
            lambda sums, counts: (
                products(sums[:, :size], counts),
                (sums[:, size:] > 0).sum(axis=0),
            ),
            way.clusters,
        )
        matrix, clusters = total.value
        factors = [
            self.dependence.factor(
                member.n_params, member.n_rows, clusters[j] if way.clusters else 0
            )
            for j, member in enumerate(self.members)
        ]
        scales = np.repeat(np.sqrt(factors), list(map(len, self.members)))
        return total._replace(value=matrix * np.outer(scales, scales))

    def leverages(self) -> Leverages:
        """Of the reported estimates."""
        units = self._once("units", lambda: [self._units(way) for way in self.dependence.ways])
        return Leverages(units, self.dependence, self.base.estimator.problem.n_rows).combined(
            self.gradient
        )

    def _units(self, way: Way) -> Rows:
        blocks, keys = (
            self.rows.blocks("A leverage correction of several fits"),
            self.dependence.keys(way.clusters),
        )
        labels = {key: np.concatenate([block[key] for block in blocks]) for key in keys}
        count = sum(map(len, blocks))
        codes, examples = (
            label_codes(list(labels.values())) if way.clusters else (np.arange(count),) * 2
        )
        numbers = self._by_row(blocks, np.split(codes, np.cumsum(list(map(len, blocks)))[:-1]))
        plain, deleted = np.zeros((2, self._spans[-1].stop, len(examples)))
        pivotal = np.zeros(len(examples), dtype=bool)
        for member, span in zip(self.members, self._spans, strict=True):
            # Under GMM the small-sample rule takes the deleted influence alone.
            first = (
                PLAIN if member.system.metric is None or self.options.cov_type == "HC2" else DELETED
            )
            for block in member.leverages(numbers, bool(way.clusters)):
                plain[span, block[UNIT]] = member.combinations @ block[first].T
                deleted[span, block[UNIT]] = member.combinations @ block[DELETED].T
                pivotal[block[UNIT]] |= block[PIVOTAL]
        arrays = {PLAIN: plain.T, DELETED: deleted.T, PIVOTAL: pivotal}
        arrays |= {key: each[examples] for key, each in labels.items()}
        units = Block(Cell(0, True), 0, np.arange(len(examples)), np.ones(len(examples)), arrays)
        if way.clusters:
            return LocalRows(LocalSource({}), [units])
        return self.rows.map(
            lambda b: replace(b, arrays=units.take(numbers[b.sample][b.positions]).arrays)
        )

    def _by_row(self, blocks: Sequence[Block], values: Sequence[Array]) -> ByRow:
        tables = [
            np.zeros(rows, values[0].dtype) for rows in self.base.estimator.dataset.rows_in_each
        ]
        for block, own in zip(blocks, values, strict=True):
            tables[block.sample][block.positions] = own
        return tables

    def stacked_again(self, rows: Rows, reweigh: bool = False) -> tuple[Solutions, Array]:
        """Every member's estimates, under the changes of weight that made `rows` of the base's."""
        new, old = (
            self._by_row(blocks, [block.weight for block in blocks])
            for blocks in (rows.blocks("A refit"), self.rows.blocks("A refit"))
        )
        factors = [a / np.where(b > 0, b, 1) for a, b in zip(new, old, strict=True)]
        return {}, np.concatenate([member.again(factors, reweigh) for member in self.members])

    def again(self, rows: Rows) -> tuple[Solutions, Array]:
        return {}, self.report(self.stacked_again(rows)[1])
