"""The estimated stages behind the weights."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import suggestion
from .report import Grid, Report
from .summary import coefficient_grid

MOST_SHOWN = 60


class FirstStage:
    """Each stage's coefficients and stacked standard errors, in the units of the data.

    Index it by a stage's name for that stage alone.

    Attributes
    ----------
    params, bse : Series
        Indexed by term, or by stage and term if there are several stages. A coefficient that
        diverges at a boundary is infinite, and one that no row determines is NaN.
    stages : list of str

    Examples
    --------
    >>> first = ate("lwage ~ nearc4", card, balance="age + south").fit().first_stage
    >>> first.stages
    ['tilt (control)', 'tilt (treated)']
    >>> first["tilt (treated)"].params.round(2)
    term
    Intercept    0.48
    age          0.03
    south       -0.96
    Name: coef, dtype: float64
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self.stages: list[str] = table.index.unique("stage").tolist()
        shown = table.droplevel("stage") if len(self.stages) == 1 else table
        self.params, self.bse = shown["coef"].copy(), shown["std_err"].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self.stages)

    def __getitem__(self, stage: str) -> "FirstStage":
        if stage not in self.stages:
            raise KeyError(f"There is no stage {stage!r}. {suggestion(stage, self.stages)}")
        return FirstStage(self._table[self._table.index.get_level_values("stage") == stage])

    def summary(self, alpha: float = 0.05) -> Report:
        """A table for each stage, in text, LaTeX or HTML."""
        grids, notes = [], []
        for stage in self.stages:
            params, errors = self[stage].params, self[stage].bse
            factors = pd.Series(params.index.str.rsplit("[", n=1).str[0])
            shown = (
                (factors.groupby(factors).cumcount() < 5)
                | (factors.map(factors.value_counts()) <= MOST_SHOWN)
            ).to_numpy()
            grids.append(
                coefficient_grid(
                    params.index[shown],
                    params[shown],
                    errors[shown],
                    alpha,
                    None,
                    f"Stage: {stage}",
                )
            )
            if not shown.all():
                notes = [
                    "Only five levels of a long factor are shown; params and bse have all. Its "
                    "errors are nan if levels times rows exceed 300 million."
                ]
        note = "inf marks a coefficient that diverges, and nan one that no row determines."
        nothing = Grid([["No stage was needed:", "every row keeps its sampling weight."]])
        return Report(grids or [nothing], notes + [note] * (not np.isfinite(self.params).all()))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
