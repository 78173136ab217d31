"""A model that is ready to fit."""

from dataclasses import dataclass, field
from typing import Any

from ..blocks.rows import Rows
from ..data.design import Design
from ..data.table import Table
from ..engine.condition import Term
from ..notes import Notes
from ..weighting.methods import Method, Weighting


@dataclass
class Setup:
    table: Table
    rows: Rows
    method: Method
    weighting: Weighting
    terms: list[Term]
    names: list[str]
    # The summary's words for the outcome, the model, the estimand and so on.
    labels: dict[str, str]
    notes: Notes
    designs: dict[str, Design]
    family: Any = None
    degree: int | None = None
    # The estimated mean squared error at each degree, if that chose the degree.
    criterion: dict[int, float] = field(default_factory=dict)
    # Passes over a Dask DataFrame before any fit.
    passes: int = 0
