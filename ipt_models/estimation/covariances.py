"""Each `cov_type`, as one object that gives the covariance of any estimates from a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from ..blocks.block import CONSTANT, Array
from ..blocks.rows import Rows
from ..engine.roots import FinalEquations
from ..engine.stage import Solutions
from ..engine.system import Influence, System
from ..errors import DataError, listing
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance, Dependence, RowValues, UnitTotal, products
from ..inference.jackknife import Jackknife
from .estimator import Estimator
from .refits import Refits, refit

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
        if (
            fit.options.variance == "known_weights"
            and estimator.weighting.method.normalize
            and not dependence.stratum
        ):
            # A weighted regression counts only the rows that it sees.
            cells = set(estimator.problem.arm_of)
            rows = rows.map(lambda block: block if block.cell in cells else None)
            count = sum(estimator.problem.whole.cells[cell].rows for cell in cells)
        parts = [
            dependence.cross_products(rows, part, len(estimator.names), count)
            for part in fit.influence_on(system, combinations)
        ]
        return parts[0]._replace(matrix=np.sum([part.matrix for part in parts], axis=0))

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

    def of_stages(self, fit: Fitted, influence: Influence, size: int) -> Covariance:
        return self.rule(fit.leverages(fit.system, influence), np.eye(size))


class ByRefits(CovarianceType):
    """Every stage is solved again under each of a scheme's weights, once for all estimates."""

    refits = True

    @abstractmethod
    def scheme(self, fit: Fitted) -> Any: ...

    @abstractmethod
    def from_changes(self, scheme: Any, refits: Refits, changes: Array) -> Covariance:
        """With a doubt if any failed."""

    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        options = fit.options
        if "refits" not in fit.kept:
            scheme, keywords = self.scheme(fit), options.cov_kwds
            fit.kept["refits"] = (
                scheme,
                refit(
                    partial(fit.again, reweigh=True),
                    lambda number: scheme.apply(fit.system.rows, number),
                    scheme.count,
                    options.n_jobs,
                    keywords.get("progress"),
                    self.name,
                ),
            )
        scheme, refits = fit.kept["refits"]
        if len(refits.solutions) < max(2, scheme.count / 2):
            raise DataError(f"{self.failures(scheme, refits)} {self.advice}")

        def solved(rows: Rows, solutions: Solutions) -> Array:
            equations = FinalEquations(system.terms, rows, solutions)
            return combinations @ equations.solve(options.settings, system.params, system.metric)

        estimates, centre = refits.estimates, combinations @ system.params
        if system is not fit.estimated:
            estimates = np.array(
                [
                    (estimate or solved)(scheme.apply(system.rows, number), solutions)
                    for number, solutions in refits.solutions.items()
                ]
            )
            centre = estimate(system.rows, system.solutions) if estimate else centre
        return self.from_changes(scheme, refits, estimates - centre)

    advice = "Use fewer terms."

    @abstractmethod
    def failures(self, scheme: Any, refits: Refits) -> str: ...


class ByJackknife(ByRefits):
    advice = 'Use "small_sample", or fewer terms.'

    def scheme(self, fit: Fitted) -> Jackknife:
        return Jackknife(fit.system.rows, fit.dependence, bool(fit.options.cov_kwds.get("mse")))

    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        if not system.terms[0].condition.smooth:
            raise DataError(
                'The jackknife is inconsistent for quantiles. Use "small_sample" or the bootstrap.'
            )
        return super().of(fit, system, combinations, estimate)

    def failures(self, scheme: Any, refits: Refits) -> str:
        return (
            f"{len(refits.failures):,} of the jackknife's {scheme.count:,} refits have no "
            "solution, as when a unit has leverage one: those without "
            f"{listing(refits.failures, show=scheme.name)}."
        )

    def from_changes(self, scheme: Any, refits: Refits, changes: Array) -> Covariance:
        found = scheme.covariance(list(refits.solutions), changes)
        doubt = (
            f"{self.failures(scheme, refits)} They are left out, which makes the errors too small."
        )
        return found._replace(doubts=found.doubts + (doubt,) * bool(refits.failures))


class ByReplicates(ByRefits):
    def scheme(self, fit: Fitted) -> Any:
        return fit.dependence.replicates

    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        if system.terms[0].condition.smooth or system is fit.estimated:
            return super().of(fit, system, combinations, estimate)
        # A distribution's quantiles come from sorting, so their replicates are to first order.
        return Sandwich(self.name).of(fit, system, combinations)

    def of_stages(self, fit: Fitted, influence: Influence, size: int) -> Covariance:
        return fit.dependence.cross_products(fit.system.rows, influence)

    def failures(self, scheme: Any, refits: Refits) -> str:
        named = listing(refits.failures, show=lambda n: f"{scheme.name(n)} ({refits.failures[n]})")
        return (
            f"{len(refits.failures):,} of the {scheme.count:,} "
            f"replicates have no solution: {named}."
        )

    def from_changes(self, scheme: Any, refits: Refits, changes: Array) -> Covariance:
        deviations = scheme.deviations(list(refits.solutions), changes)
        doubt = (
            f"{self.failures(scheme, refits)} The others are scaled up for "
            "them, but the errors may be too small."
        )
        return Covariance(
            deviations.T @ deviations, df=len(changes) - 1, doubts=(doubt,) * bool(refits.failures)
        )


def _in_one_pass(fit: Fitted, system: System, combinations: Array) -> Array | None:
    """The sandwich of a small stack, whose meat is cheaper to form than the data are to read
    again."""
    dependence, sizes = fit.dependence, system.sizes
    plain = fit.options.variance == "stacked" and not dependence.keys(dependence.clusters)
    if (
        system.rows.source.in_memory
        or not plain
        or sum(sizes.values()) > MOST_STACKED
        or "jacobian" in vars(system)
    ):
        return None
    meat = system.beside_jacobian(lambda block: products(system.stacked_moments(block), None))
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


_DESIGN, _REFITS = ("strata", "fpc", "lonely"), ("mse", "n_jobs", "progress")
_UNCLUSTERED, _LABELS = (*_DESIGN, "use_correction"), ("groups", *_DESIGN)
COVARIANCES = {
    each.name: each
    for each in (
        Sandwich("HC0", _UNCLUSTERED),
        Sandwich("HC1", _UNCLUSTERED, counts_parameters=True),
        Sandwich("cluster", needs_labels=True),
        Corrected("HC2", _LABELS, rule=Leverages.hc2),
        Corrected("HC3", _LABELS, rule=Leverages.hc3),
        Corrected("small_sample", _LABELS, gives_df=True, rule=Leverages.small_sample),
        ByJackknife("jackknife", (*_LABELS, *_REFITS), ("stacked",)),
        ByReplicates("replicate", ("weights", "scale", *_REFITS), ("stacked",)),
    )
}
