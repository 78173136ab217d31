"""The three steps of every fit: the stages, the moment, and the covariance of the stack."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..engine.condition import Term
from ..engine.roots import FinalEquations
from ..engine.stage import RowFunction, Solutions
from ..engine.system import Influence, System
from ..engine.together import Progress, solve_together
from ..errors import DataError, OverlapError
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance, Dependence
from ..weighting.remedies import with_remedies
from .covariances import Estimate, stacks, without_estimated_weights
from .estimator import Estimator, Settled
from .options import FitOptions
from .overidentified import SaddlePoint, efficient_metric, solve_saddle_point
from .variances import VARIANCES, InfluenceParts


@dataclass
class Fit:
    """`system` holds the stages and the moment; a `saddle` point, if any, tilts beyond it."""

    estimator: Estimator
    options: FitOptions
    dependence: Dependence
    system: System
    saddle: System | None = None
    # What a covariance worked out, and will need again for other estimates.
    kept: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        rows: Rows,
        options: FitOptions,
        dependence: Dependence,
        advise: bool = True,
    ) -> "Fit":
        """With `advise`, a failure of overlap comes with remedies, which take time to find."""
        terms, settings = estimator.terms, options.settings
        settled = (
            estimator.settled
            if estimator.settled and estimator.settled.settings == settings
            else None
        )
        progress = (
            Progress(settled.solutions)
            if settled
            else _head_start(estimator, rows, options, dependence)
        )
        solutions = dict(progress.solved)
        try:
            estimator.weighting.solve(rows, settings, progress.starts, solutions)
        except OverlapError as error:
            if not advise:
                raise
            raise with_remedies(error, estimator.weighting, rows, settings, solutions) from None
        if progress.system is not None:
            return cls(estimator, options, dependence, progress.system)
        equations = FinalEquations(terms, rows, solutions)
        condition = equations.condition
        extra = (metric := condition.first_metric(rows)) is not None
        params = equations.solve(settings, metric=metric)
        system = System(rows, estimator.weighting.stages, solutions, terms, params)
        if extra:
            metric = efficient_metric(system, dependence)
            params = equations.solve(settings, params, metric)
        leader = terms[0]._replace(condition=condition.near(equations.rows, params))
        system = replace(system, terms=[leader, *terms[1:]], params=params, metric=metric)
        if settled:
            system.adopt(settled.slopes)
        if not (extra and options.overidentified == "saddlepoint"):
            return cls(estimator, options, dependence, system)
        if options.variance != "stacked":
            raise DataError('overidentified="saddlepoint" has only variance="stacked".')
        saddle = solve_saddle_point(estimator.weighting, system, settings)
        params = saddle.params[-len(params) :]
        return cls(estimator, options, dependence, replace(system, params=params), saddle)

    def again(self, rows: Rows, reweigh: bool = False) -> tuple[Solutions, Array]:
        """Every stage and the parameters on reweighted rows, starting from this solution.

        With `reweigh`, GMM's weight matrix is estimated again too.
        """
        system, settings = self.system, replace(self.options.settings, thorough=False)
        whole, blocks = self.estimator.problem.whole, rows.blocks("A refit")
        roles = {whole.roles[block.cell] for block in blocks if block.inside}
        groups = {block.cell.group for block in blocks}
        if len(groups) < len(whole.groups) or any(arm.role not in roles for arm in whole.arms):
            raise DataError("An arm or a sample has no rows left.")
        solutions = self.estimator.weighting.solve(rows, settings, system.solutions)
        if self.saddle is None:
            equations = FinalEquations(system.terms, rows, solutions)
            metric = system.metric
            if reweigh and metric is not None and self.dependence.replicates is None:
                first = equations.solve(
                    settings, system.params, equations.condition.first_metric(rows)
                )
                start = replace(system, rows=rows, solutions=solutions, params=first)
                metric = efficient_metric(start, self._with_whole_strata)
            params = equations.solve(settings, system.params, metric)
            return solutions, equations.condition.to_user @ params
        saddle = solve_saddle_point(
            self.estimator.weighting, replace(system, rows=rows, solutions=solutions), settings
        )
        return solutions, saddle.terms[0].condition.to_user @ saddle.params

    @property
    def settled(self) -> Settled:
        names = [stage.name for step in self.estimator.weighting.steps for stage in step.all_stages]
        solutions, slopes = (
            {name: each[name] for name in names}
            for each in (self.system.solutions, self.system.jacobian)
        )
        return Settled(self.options.settings, solutions, slopes)  # type: ignore[arg-type]

    @cached_property
    def _with_whole_strata(self) -> Dependence:
        """A refit that leaves out a unit must not find its stratum lonely."""
        if (key := self.dependence.stratum) is None:
            return self.dependence
        keys, blocks = self.dependence.keys(self.dependence.clusters), self.rows.blocks("A refit")
        labels = pd.DataFrame({each: np.concatenate([b[each] for b in blocks]) for each in keys})
        present = (labels.drop_duplicates() if len(keys) > 1 else labels)[key].value_counts()
        sizes = self.dependence.sizes(present.index.to_numpy(), present.to_numpy())
        return replace(self.dependence, design_sizes=pd.Series(sizes, present.index))

    @property
    def names(self) -> list[str]:
        return self.estimator.names

    @property
    def has_leeway(self) -> bool:
        return self.estimator.weighting.method.has_leeway

    @property
    def rows(self) -> Rows:
        return self.system.rows

    @property
    def estimated(self) -> System:
        """The system whose solution is the estimate."""
        return self.saddle or self.system

    @property
    def params(self) -> Array:
        return self.system.terms[0].condition.to_user @ self.system.params

    @property
    def weight(self) -> RowFunction:
        """The weights under which the moment conditions hold."""
        if self.saddle is None:
            return self.estimator.weighting.weight
        condition = self.saddle.terms[0].condition
        assert isinstance(condition, SaddlePoint)
        return condition.weight_at(self.saddle.params)

    @cached_property
    def influence(self) -> InfluenceParts:
        return self.influence_on(self.estimated, self.estimated.terms[0].condition.to_user)

    def influence_on(self, system: System, combinations: Array) -> InfluenceParts:
        """The influence on combinations of a system's parameters, under the chosen variance."""
        return VARIANCES[self.options.variance](
            self.estimator, system, combinations, self.options.settings
        )

    def covariance(
        self,
        system: System | None = None,
        combinations: Array | None = None,
        estimate: Estimate | None = None,
    ) -> Covariance:
        """Of the estimates, or of combinations of the parameters of a system from `with_moment`."""
        system = system or self.estimated
        combinations = system.terms[0].condition.to_user if combinations is None else combinations
        return self.options.covariance.of(self, system, combinations, estimate).checked()

    def df(self, covariance: Covariance) -> Any:
        """The degrees of freedom for intervals from a covariance; None for the normal."""
        if covariance.df_each is not None:
            return covariance.df_each
        spare = self.estimator.problem.n_rows - max(len(self.estimator.names), 1)
        return (covariance.df or spare) if self.options.use_t else None

    def leverages(self, system: System, on: Influence | None = None) -> Leverages:
        own = system is self.estimated and on is None
        if not (own and "leverages" in self.kept):
            if self.options.variance == "known_weights" and on is None:
                system = without_estimated_weights(system)
            found = Leverages.of(system, self.dependence, self.estimator.problem.n_rows, on)
            return self.kept.setdefault("leverages", found) if own else found
        return self.kept["leverages"]

    def with_moment(self, rows: Rows, terms: Sequence[Term], params: Array | None = None) -> System:
        """The same stages under another moment, solved here unless `params` is its solution."""
        system = self.system
        if params is None:
            params = FinalEquations(terms, rows, system.solutions).solve(self.options.settings)
        return System(rows, system.stages, system.solutions, terms, params)


def _head_start(
    estimator: Estimator, rows: Rows, options: FitOptions, dependence: Dependence
) -> Progress:
    if rows.source.in_memory or estimator.weighting.method.has_leeway:
        return Progress()
    system = System(rows, estimator.weighting.stages, {}, estimator.terms, np.zeros(0))
    meat = stacks(options, dependence, sum(system.sizes.values()))
    return solve_together(system, options.settings, meat)


def summed(parts: InfluenceParts, block: Block) -> Array:
    return np.sum([part(block) for part in parts], axis=0)
