"""A continuous treatment's balance terms: the user's, the dose's powers, and their products."""

from dataclasses import dataclass, replace

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.matrices import Coded
from ..blocks.rows import Rows
from ..blocks.sums import Range, Spread
from ..data.basis import Basis
from ..data.coding import refuse_if_large
from ..data.formula import Factor
from ..errors import DataError
from ..moments.linear import REGRESSORS
from ..weighting.dose import DOSES, TERMS, goal_rate
from ..weighting.problem import BALANCE, GOAL
from .reader import Reader
from .treatment import treatment_factor


def dose_factor(reader: Reader) -> Factor:
    """As `treatment_factor`, but the variable itself if that is in a spline or in several terms."""
    factor = treatment_factor(reader)
    if reader.call["treatment"] is not None or len(factor.labels) != 1:
        return factor
    uses = sum(
        each.labels == factor.labels for each in reader.inputs[REGRESSORS].formula.factors.values()
    )
    return Factor.of_column(factor.labels[0]) if factor.calls or uses > 1 else factor


@dataclass(frozen=True)
class DoseTerms:
    """The means and standard deviations are those of the dose, of its powers, and of the terms."""

    dose: str
    terms: list[str]
    means: list[Array]
    scales: list[Array]

    @classmethod
    def of(cls, rows: Rows, dose: str, terms: list[str], powers: int) -> "DoseTerms":
        def spread(values: Array, weight: Array) -> list[Spread]:
            return [Spread.of(values[:, [j]], weight) for j in range(values.shape[1])]

        def moments(spreads: tuple[Spread, ...]) -> tuple[Array, Array]:
            means = np.array([each.mean[0] for each in spreads])
            scales = np.sqrt([each.squares[0, 0] / each.weight for each in spreads])
            return means, np.where(scales > 1e-13 * np.abs(means), scales, np.inf)

        refuse_if_large({"balance": len(terms), f"{dose}:balance": powers * len(terms)})
        own, others, extent = rows.total(
            lambda b: (
                tuple(spread(b[DOSES], b.weight)),
                tuple(spread(b[BALANCE][:, 1:], b.weight)),
                Range.of(b[DOSES]),
            )
        )
        if extent.low[0] == extent.high[0]:
            raise DataError(f"The dose {dose!r} is {extent.low[0]:g} in every row.")
        (mean, scale), exponents = moments(own), np.arange(1, powers + 1)
        raised = rows.total(
            lambda b: tuple(spread(((b[DOSES] - mean) / scale) ** exponents, b.weight))
        )
        means, scales = zip((mean, scale), moments(raised), moments(others), strict=True)
        return cls(dose, terms, list(means), list(scales))

    @property
    def powers(self) -> list[str]:
        return [self.dose, *(f"{self.dose}^{k + 1}" for k in range(1, len(self.means[1])))]

    @property
    def products(self) -> list[str]:
        return [f"corr({power}, {term})" for power in self.powers for term in self.terms[1:]]

    @property
    def names(self) -> list[str]:
        return [*self.terms, *self.powers, *self.products]

    def arranged(self, block: Block) -> Block:
        """BALANCE gains the dose, its other powers standardised, and the products."""
        raw, dose = block[BALANCE].T, block[DOSES].T
        means, scales = ([each[:, None] for each in kind] for kind in (self.means, self.scales))
        raised = ((dose - means[0]) / scales[0]) ** np.arange(1, len(means[1]) + 1)[:, None]
        powers, terms = (raised - means[1]) / scales[1], (raw[1:] - means[2]) / scales[2]
        kept = np.vstack([raw, dose, powers[1:]])
        arrays = {
            BALANCE: np.vstack([kept, *(power * terms for power in powers)]).T,
            GOAL: kept.T,
            DOSES: powers.T,
            TERMS: terms.T,
        }
        return replace(block, arrays=block.arrays | arrays)

    def with_goals(self, block: Block, basis: Basis) -> Block:
        """Each row's part of the target, in the basis."""
        kept, terms, width = block[GOAL], block[TERMS], len(basis.names)
        goal = np.zeros((width, len(block)))
        goal[: kept.shape[1]] = kept.T
        places = np.arange(kept.shape[1], width).reshape(len(self.powers), -1)
        rates = {
            goal_rate(j): Coded(terms, own, [], width, basis.whitener)
            for j, own in enumerate(places)
        }
        return block.holding(**{GOAL: basis.express(goal.T, overwrite=True)}, **rates)

    @property
    def goal(self) -> Array:
        """The target's mean of every column."""
        return np.r_[
            1, self.means[2], self.means[0], np.zeros(len(self.powers) - 1 + len(self.products))
        ]
