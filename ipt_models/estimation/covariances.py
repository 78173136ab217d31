"""Each `cov_type`, as one object that gives the covariance of any estimates from a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..blocks.block import CONSTANT, Array
from ..engine.roots import FinalEquations
from ..engine.system import Influence, System
from ..errors import DataError
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance
from ..inference.jackknife import Jackknife
from .refits import refit

if TYPE_CHECKING:
    from .fit import Fit


@dataclass(frozen=True)
class CovarianceType(ABC):
    name: str
    # The keys of `cov_kwds` that it reads, and the `variance=` options that it can correct.
    keywords: tuple[str, ...] = ("groups", "strata", "use_correction")
    variances: tuple[str, ...] | None = None

    @abstractmethod
    def of(self, fit: "Fit", system: System, combinations: Array) -> Covariance:
        """For combinations of the parameters of the fit's own system, or of one with its stages."""

    def of_stages(self, fit: "Fit", influence: Influence, size: int) -> Covariance:
        """For the `size` combinations of the stages' coefficients that `influence` is on."""
        return fit.leverages(fit.system, influence).hc3(np.eye(size))


class Sandwich(CovarianceType):
    def of(self, fit: "Fit", system: System, combinations: Array) -> Covariance:
        rows, dependence, setup = system.rows, fit.choices.dependence, fit.setup
        count = setup.weighting.problem.n_rows
        if (
            fit.choices.variance == "known_weights"
            and setup.method.normalize
            and not dependence.stratum
        ):
            # A weighted regression counts only the rows that it sees.
            cells = set(setup.weighting.arm_weights)
            rows = rows.map(lambda block: block if block.cell in cells else None)
            count = sum(setup.weighting.problem.cells[cell].rows for cell in cells)
        parts = [
            dependence.cross_products(rows, part, len(setup.names), count)
            for part in fit.influence_on(system, combinations)
        ]
        return parts[0]._replace(matrix=np.sum([part.matrix for part in parts], axis=0))

    def of_stages(self, fit: "Fit", influence: Influence, size: int) -> Covariance:
        count = fit.setup.weighting.problem.n_rows
        return fit.choices.dependence.cross_products(fit.rows, influence, size, count)


@dataclass(frozen=True)
class Corrected(CovarianceType):
    rule: Callable[[Leverages, Array], Covariance] = Leverages.hc3
    variances: tuple[str, ...] | None = ("stacked", "known_weights")

    def of(self, fit: "Fit", system: System, combinations: Array) -> Covariance:
        return self.rule(fit.leverages(system), combinations)

    def of_stages(self, fit: "Fit", influence: Influence, size: int) -> Covariance:
        return self.rule(fit.leverages(fit.system, influence), np.eye(size))


class ByJackknife(CovarianceType):
    def of(self, fit: "Fit", system: System, combinations: Array) -> Covariance:
        condition = system.terms[0].condition
        if not condition.smooth:
            raise DataError(
                'The jackknife is inconsistent for quantiles. Use "small_sample" or the bootstrap.'
            )
        if "jackknife" not in fit.kept:
            scheme = Jackknife(fit.rows, fit.choices.dependence)
            fit.kept["jackknife"] = (
                scheme,
                refit(
                    fit.again,
                    lambda n: scheme.apply(fit.rows, n),
                    scheme.count,
                    fit.choices.n_jobs,
                    None,
                    self.name,
                ),
            )
        scheme, refits = fit.kept["jackknife"]
        failed = ", ".join(scheme.name(number) for number in list(refits.failures)[:8])
        text = (
            f"{len(refits.failures):,} of the jackknife's {scheme.count:,} refits have no "
            f"solution, as when a unit has leverage one: those without {failed}."
        )
        if len(refits.solutions) < max(2, scheme.count / 2):
            raise DataError(f'{text} Use "small_sample", or fewer terms.')
        estimates = refits.estimates
        if system is not fit.estimated:
            estimates = np.array(
                [
                    FinalEquations(
                        system.terms, scheme.apply(system.rows, number), solutions
                    ).solve(fit.choices.settings, system.params)
                    for number, solutions in refits.solutions.items()
                ]
            )
            estimates = estimates @ combinations.T
        found = scheme.covariance(list(refits.solutions), estimates)
        doubt = f"{text} They are left out, which makes the errors too small."
        return found._replace(doubts=(doubt,) * bool(failed))


def without_estimated_weights(system: System) -> System:
    """Dividing by the sum of the weights is part of any weighted mean, so those stages stay."""
    return replace(system, stages=[stage for stage in system.stages if stage.design == CONSTANT])


_UNCLUSTERED = ("strata", "use_correction")
COVARIANCES = {
    each.name: each
    for each in (
        Sandwich("HC0", _UNCLUSTERED),
        Sandwich("HC1", _UNCLUSTERED),
        Sandwich("cluster"),
        Corrected("HC2", rule=Leverages.hc2),
        Corrected("HC3", rule=Leverages.hc3),
        Corrected("small_sample", ("groups", "strata"), rule=Leverages.small_sample),
        ByJackknife("jackknife", ("groups", "strata", "n_jobs"), ("stacked",)),
    )
}
