"""One of several fits whose estimates are to be taken together."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..blocks.block import Array, Block, Part
from ..blocks.rows import Rows
from ..engine.roots import FinalEquations
from ..engine.system import System
from ..inference.dependence import Dependence
from ..inference.leverage import unit_influences
from ..inference.replicates import reweighted
from .covariances import counted_cells, without_estimated_weights
from .fit import Fit, summed

UNIT = "unit"
# For each sample, something for each row of its table.
ByRow = Sequence[Array]


@dataclass(frozen=True)
class Member:
    """`combinations` of the parameters of a fit's own system, or of one with its stages."""

    fit: Fit
    system: System
    combinations: Array
    # The K of the factor N/(N − K) that its errors would have alone.
    n_params: int
    # Where each of its rows stands in the table that all members share; None if in the same place.
    places: ByRow | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Member":
        return cls(fit, fit.estimated, fit.estimated.terms[0].condition.to_user, len(fit.names))

    def __len__(self) -> int:
        return len(self.combinations)

    @property
    def estimates(self) -> Array:
        return self.combinations @ self.system.params

    @property
    def n_rows(self) -> int:
        cells = self.fit.estimator.problem.whole.cells
        return sum(cells[cell].rows for cell in counted_cells(self.fit))

    def moved(self, places: ByRow | None) -> "Member":
        """To a table in which the rows of its present one have these places."""
        if places is None or self.places is None:
            return replace(self, places=self.places if places is None else places)
        return replace(
            self, places=[new[old] for new, old in zip(places, self.places, strict=True)]
        )

    def influences(self) -> Callable[[Part], Iterable[tuple[Array, Array, bool]]]:
        """For each block of a part: its places, its influence, and whether its rows are counted."""
        parts, places = self.fit.influence_on(self.system, self.combinations), self.places
        make, counted = self.fit.estimator.rows.maker(), counted_cells(self.fit)
        return lambda part: (
            (_placed(places, b), summed(parts, b), b.cell in counted) for b in make(part)
        )

    def pick(self, values: ByRow, block: Block) -> Array:
        """A block's share of something that every row of the shared table has."""
        return values[block.sample][_placed(self.places, block)]

    def leverages(self, units: ByRow, clustered: bool) -> list[Block]:
        """The blocks of `unit_influences`, with each unit's number in UNIT."""
        system = self.system
        if self.fit.options.variance == "known_weights":
            system = without_estimated_weights(system)
        numbered = replace(
            system, rows=system.rows.map(lambda b: b.holding(**{UNIT: self.pick(units, b)}))
        )
        vars(numbered)["jacobian"] = system.jacobian
        dependence = Dependence(clusters=(UNIT,)) if clustered else Dependence(stratum=UNIT)
        return unit_influences(numbered, dependence, dependence.clusters).blocks("Leverage")

    def again(self, factors: ByRow, reweigh: bool) -> Array:
        """The estimates, with each row's sampling weight multiplied by its factor."""
        blocks = self.system.rows.blocks("A refit")
        rows: Rows = reweighted(
            self.system.rows, np.concatenate([self.pick(factors, b) for b in blocks])
        )
        solutions, params = self.fit.again(rows, reweigh)
        if self.system is self.fit.estimated:
            return params
        equations = FinalEquations(self.system.terms, rows, solutions)
        return self.combinations @ equations.solve(self.fit.options.settings, self.system.params)


def _placed(places: ByRow | None, block: Block) -> Array:
    return block.positions if places is None else places[block.sample][block.positions]
