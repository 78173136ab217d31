"""A `cov_type` is an object that gives the covariance of any estimates from a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from ..blocks.block import CONSTANT, Array, Cell
from ..blocks.rows import Rows
from ..engine.stage import Solutions
from ..engine.system import Influence, System
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance, Dependence, RowValues, UnitTotal
from .estimator import Estimator

MOST_STACKED = 100
# The reported figures, from reweighted rows and their stages.
Estimate = Callable[[Rows, Solutions], Array]


class Fitted(Protocol):
    """What a covariance needs of a fit."""

    estimator: Estimator
    options: Any
    dependence: Dependence
    system: System
    kept: dict[str, Any]

    @property
    def estimated(self) -> System: ...
    def again(self, rows: Rows, reweigh: bool = False) -> tuple[Solutions, Array]: ...
    def influence_on(self, system: System, combinations: Array) -> list[RowValues]: ...
    def leverages(self, system: System, on: Influence | None = None) -> Leverages: ...


@dataclass(frozen=True)
class CovarianceType(ABC):
    name: str
    # The keys of `cov_kwds` that it reads, and the `variance=` options that it can correct.
    keywords: tuple[str, ...] = ("groups", "strata", "fpc", "lonely", "use_correction")
    variances: tuple[str, ...] | None = None
    needs_labels: bool = False
    # Whether it is scaled by N/(N − K).
    counts_parameters: bool = False
    # Whether each estimate gets degrees of freedom of its own.
    gives_df: bool = False
    refits: ClassVar[bool] = False

    @abstractmethod
    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        """For combinations of the parameters of the fit's own system, or of one with its stages.

        If they are only the gradient of what is reported, `estimate` gives that itself.
        """

    @abstractmethod
    def of_joint(self, joint: Any) -> Covariance:
        """For what a `Joint` reports."""

    def of_stages(self, fit: Fitted, influence: Influence, size: int) -> Covariance:
        """For the `size` combinations of the stages' coefficients that `influence` is on."""
        return fit.leverages(fit.system, influence).hc3(np.eye(size))


class Sandwich(CovarianceType):
    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        rows, dependence, estimator = system.rows, fit.dependence, fit.estimator
        count = estimator.problem.n_rows
        if (matrix := _in_one_pass(fit, system, combinations)) is not None:
            return dependence.scaled([UnitTotal(matrix, count, 0)], len(estimator.names), count)
        if len(cells := counted_cells(fit)) < len(estimator.problem.whole.cells):
            rows = rows.map(lambda block: block if block.cell in cells else None)
            count = sum(estimator.problem.whole.cells[cell].rows for cell in cells)
        parts = [
            dependence.cross_products(rows, part, len(estimator.names), count)
            for part in fit.influence_on(system, combinations)
        ]
        return parts[0]._replace(matrix=np.sum([part.matrix for part in parts], axis=0))

    def of_joint(self, joint: Any) -> Covariance:
        return joint.sandwich()

    def of_stages(self, fit: Fitted, influence: Influence, size: int) -> Covariance:
        count = fit.estimator.problem.n_rows
        return fit.dependence.cross_products(fit.system.rows, influence, size, count)


@dataclass(frozen=True)
class Corrected(CovarianceType):
    rule: Callable[[Leverages, Array], Covariance] = Leverages.hc3
    variances: tuple[str, ...] | None = ("stacked", "known_weights")

    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        return self.rule(fit.leverages(system), combinations)

    def of_joint(self, joint: Any) -> Covariance:
        return self.rule(joint.leverages(), np.eye(len(joint.names)))

    def of_stages(self, fit: Fitted, influence: Influence, size: int) -> Covariance:
        return self.rule(fit.leverages(fit.system, influence), np.eye(size))


def counted_cells(fit: Fitted) -> set[Cell]:
    """A weighted regression counts only the rows that it sees."""
    problem, known = fit.estimator.problem, fit.options.variance == "known_weights"
    regression = known and fit.estimator.weighting.method.normalize and not fit.dependence.stratum
    return set(problem.arm_of if regression else problem.whole.cells)


def stacks(options: Any, dependence: Dependence, size: int) -> bool:
    """Whether the meat of this many equations gives the covariance. On Dask, that of a small stack
    is cheaper to form than the data are to read again."""
    plain = options.variance == "stacked" and not dependence.keys(dependence.clusters)
    return plain and isinstance(options.covariance, Sandwich) and size <= MOST_STACKED


def _in_one_pass(fit: Fitted, system: System, combinations: Array) -> Array | None:
    """The sandwich from a meat that is found beside the Jacobian."""
    sizes = system.sizes
    if system.rows.source.in_memory or not stacks(fit.options, fit.dependence, sum(sizes.values())):
        return None
    if system.has_found("jacobian") and not system.has_found("meat"):
        return None
    meat = system.meat
    found = system.influence(combinations @ system.bread).multipliers
    bread = np.hstack(
        [found.get(name, np.zeros((len(combinations), size))) for name, size in sizes.items()]
    )
    matrix = bread @ meat @ bread.T
    # If the parts of the influence nearly cancel, only adding them row by row keeps the digits.
    return matrix if (matrix.diagonal() > 1e-5 * bread**2 @ meat.diagonal()).all() else None


def without_estimated_weights(system: System) -> System:
    """Dividing by the sum of the weights is part of any weighted mean, so those stages stay."""
    return replace(system, stages=[stage for stage in system.stages if stage.design == CONSTANT])
