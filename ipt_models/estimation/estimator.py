"""Weights and a moment on a data set: all that a fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..blocks.rows import Rows
from ..data.dataset import Dataset
from ..data.formula import Factor
from ..engine.condition import Term
from ..engine.stage import Settings, Solutions
from ..moments.family import Family
from ..weighting.problem import Problem
from ..weighting.weighting import Weighting


class Settled(NamedTuple):
    """Stages that were solved under `settings`, and their rows of the Jacobian."""

    settings: Settings
    solutions: Solutions
    slopes: dict[str, Any]


@dataclass
class Estimator:
    dataset: Dataset
    rows: Rows
    weighting: Weighting
    terms: list[Term]
    # The parameters' names, and the summary's words for the model, the estimand and so on.
    names: list[str]
    labels: dict[str, str]
    # None for a moment function.
    family: Family | None = None
    degree: int | None = None
    # The estimated mean squared error at each degree, if that chose the degree.
    criterion: dict[int, float] = field(default_factory=dict)
    # Passes over a Dask DataFrame before any fit.
    passes: int = 0
    # The population's size if it is known, or why it is in doubt.
    size: float | str | None = None
    # A continuous treatment; and the treatments whose levels a single arm pools, if it does.
    dose: Factor | None = None
    pooled: Sequence[Factor] = ()
    # From an earlier fit of the same weights on the same rows.
    settled: Settled | None = None

    @property
    def problem(self) -> Problem:
        return self.weighting.problem
