"""The covariances that solve every stage again: the jackknife, and replicate weights."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..engine.roots import FinalEquations
from ..engine.stage import Solutions
from ..engine.system import Influence, System
from ..errors import DataError, listing
from ..inference.dependence import Covariance
from ..inference.jackknife import Jackknife
from .covariances import CovarianceType, Estimate, Fitted, Sandwich
from .refits import Refits, refit


class ByRefits(CovarianceType):
    """Every stage is solved again under each of a scheme's weights, once for all estimates."""

    refits = True
    advice = "Use fewer terms, or a wider tolerance or bounds."

    @abstractmethod
    def scheme(self, fit: Fitted) -> Any: ...

    @abstractmethod
    def from_changes(self, scheme: Any, refits: Refits, changes: Array) -> Covariance:
        """With a doubt if any failed."""

    def _refits(
        self, fit: Fitted, again: Any, kept: dict[str, Any], key: str = "refits"
    ) -> tuple[Any, Refits]:
        if key not in kept:
            scheme, options = self.scheme(fit), fit.options
            rows_of, progress = (
                partial(scheme.apply, fit.system.rows),
                options.cov_kwds.get("progress"),
            )
            kept[key] = (
                scheme,
                refit(again, rows_of, scheme.count, options.n_jobs, progress, self.name),
            )
        return kept[key]

    def _refuse_if_few(self, scheme: Any, refits: Refits) -> None:
        if len(refits.solutions) < max(2, scheme.count / 2):
            raise DataError(f"{self.failures(scheme, refits)} {self.advice}")

    def of_joint(self, joint: Any) -> Covariance:
        scheme, refits = self._refits(
            joint.base, partial(joint.stacked_again, reweigh=True), joint.kept
        )
        self._refuse_if_few(scheme, refits)
        return self.from_changes(scheme, refits, joint.report(refits.estimates) - joint.params)

    def of(
        self, fit: Fitted, system: System, combinations: Array, estimate: Estimate | None = None
    ) -> Covariance:
        options = fit.options
        scheme, refits = self._refits(fit, partial(fit.again, reweigh=True), fit.kept)
        if estimate and refits.failures:
            # It needs only the weights, which may have a solution where the model has none.
            weigh = partial(
                fit.estimator.weighting.solve, settings=options.settings, starts=system.solutions
            )
            scheme, refits = self._refits(
                fit, lambda rows: (weigh(rows), system.params), fit.kept, "weights"
            )
        self._refuse_if_few(scheme, refits)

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

    @abstractmethod
    def failures(self, scheme: Any, refits: Refits) -> str: ...


class ByJackknife(ByRefits):
    advice = 'Use "small_sample", fewer terms, or a wider tolerance or bounds.'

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
            deviations.T @ deviations,
            df=scheme.df or len(changes) - 1,
            doubts=(doubt,) * bool(refits.failures),
        )
