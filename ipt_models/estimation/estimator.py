"""Weights and a moment on a data set: all that a fit needs."""

from dataclasses import dataclass, field

from ..blocks.rows import Rows
from ..data.dataset import Dataset
from ..engine.condition import Term
from ..moments.family import Family
from ..weighting.problem import Problem
from ..weighting.weighting import Weighting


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

    @property
    def problem(self) -> Problem:
        return self.weighting.problem
