"""The three steps of every fit: the stages, the moment, and the covariance of the stack."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..engine.condition import Term
from ..engine.roots import FinalEquations
from ..engine.stage import RowFunction, Settings, Solutions
from ..engine.system import Influence, System
from ..errors import DataError
from ..inference.corrections import Leverages
from ..inference.dependence import Covariance, Dependence
from .covariances import CovarianceType, without_estimated_weights
from .overidentified import SaddlePoint, efficient_metric, solve_saddle_point
from .setup import Setup
from .variances import VARIANCES, InfluenceParts


@dataclass(frozen=True)
class Choices:
    settings: Settings
    dependence: Dependence
    covariance: CovarianceType
    variance: str = "stacked"
    overidentified: str = "gmm"
    n_jobs: int = 1


@dataclass
class Fit:
    """`system` holds the stages and the moment; a `saddle` point, if any, tilts beyond it."""

    setup: Setup
    choices: Choices
    system: System
    saddle: System | None = None
    # What a covariance worked out, and will need again for other estimates.
    kept: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, setup: Setup, rows: Rows, choices: Choices) -> "Fit":
        solutions = setup.weighting.solve(rows, choices.settings, {})
        equations = FinalEquations(setup.terms, rows, solutions)
        condition = equations.condition
        extra = condition.n_moments > condition.n_params
        metric = np.eye(condition.n_moments) if extra else None
        params = equations.solve(choices.settings, metric=metric)
        system = System(rows, setup.weighting.all_stages, solutions, setup.terms, params)
        if extra:
            metric = efficient_metric(system, choices.dependence)
            params = equations.solve(choices.settings, params, metric)
        leader = setup.terms[0]._replace(condition=condition.near(equations.rows, params))
        system = replace(system, terms=[leader, *setup.terms[1:]], params=params, metric=metric)
        if not (extra and choices.overidentified == "saddlepoint"):
            return cls(setup, choices, system)
        if choices.variance != "stacked":
            raise DataError('overidentified="saddlepoint" has only variance="stacked".')
        saddle = solve_saddle_point(setup, system, choices.settings)
        params = saddle.params[-len(params) :]
        return cls(setup, choices, replace(system, params=params), saddle)

    def again(self, rows: Rows) -> tuple[Solutions, Array]:
        """Every stage and the parameters on reweighted rows, starting from this solution."""
        system, settings = self.system, replace(self.choices.settings, thorough=False)
        cells = {block.cell for block in rows.blocks("A refit") if block.inside}
        if any(arm.cell not in cells for arm in self.setup.weighting.problem.arms):
            raise DataError("An arm has no rows left.")
        if not {cell.group for cell in self.setup.weighting.problem.cells} <= {
            b.cell.group for b in rows.blocks("A refit")
        }:
            raise DataError("A sample has no rows left.")
        solutions = self.setup.weighting.solve(rows, settings, system.solutions)
        if self.saddle is None:
            equations = FinalEquations(system.terms, rows, solutions)
            params = equations.solve(settings, system.params, system.metric)
            return solutions, equations.condition.to_user @ params
        saddle = solve_saddle_point(
            self.setup, replace(system, rows=rows, solutions=solutions), settings
        )
        return solutions, saddle.terms[0].condition.to_user @ saddle.params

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
            return self.setup.weighting.weight
        condition = self.saddle.terms[0].condition
        assert isinstance(condition, SaddlePoint)
        return condition.weight_at(self.saddle.params)

    @cached_property
    def influence(self) -> InfluenceParts:
        return self.influence_on(self.estimated, self.estimated.terms[0].condition.to_user)

    def influence_on(self, system: System, combinations: Array) -> InfluenceParts:
        """The influence on combinations of a system's parameters, under the chosen variance."""
        return VARIANCES[self.choices.variance](
            self.setup, system, combinations, self.choices.settings
        )

    def covariance(
        self, system: System | None = None, combinations: Array | None = None
    ) -> Covariance:
        """Of the estimates, or of combinations of the parameters of a system from `with_moment`."""
        system = system or self.estimated
        combinations = system.terms[0].condition.to_user if combinations is None else combinations
        return self.choices.covariance.of(self, system, combinations).checked()

    def leverages(self, system: System, on: Influence | None = None) -> Leverages:
        own = system is self.estimated and on is None
        if not (own and "leverages" in self.kept):
            if self.choices.variance == "known_weights" and on is None:
                system = without_estimated_weights(system)
            found = Leverages(
                system, self.choices.dependence, self.setup.weighting.problem.n_rows, on
            )
            return self.kept.setdefault("leverages", found) if own else found
        return self.kept["leverages"]

    def with_moment(self, rows: Rows, terms: Sequence[Term], params: Array | None = None) -> System:
        """The same stages under another moment, solved here unless `params` is its solution."""
        system = self.system
        if params is None:
            params = FinalEquations(terms, rows, system.solutions).solve(self.choices.settings)
        return System(rows, system.stages, system.solutions, terms, params)


def summed(parts: InfluenceParts, block: Block) -> Array:
    return np.sum([part(block) for part in parts], axis=0)
