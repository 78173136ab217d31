"""`model.data`: the names that statsmodels and its neighbours look for there."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..data.scope import Scope
from ..results.predictor import Predictor
from ..results.undefined import UNDEFINED


class ModelData:
    def __init__(
        self,
        outcome: str,
        names: list[str],
        predictor: Predictor | None,
        rows: Callable[[], Any] | None,
    ) -> None:
        self.ynames, self._rows = outcome, rows
        self.xnames = self.param_names = self.cov_names = names
        if predictor is not None:
            self.design_info = self.model_spec = _DesignInfo(predictor)

    @cached_property
    def frame(self) -> Any:
        return self._rows and self._rows()

    def wrap_output(self, values: Any, how: str = "columns", names: Any = None) -> Any:
        values = np.array(values)
        if how == "cov":
            return pd.DataFrame(values, index=self.param_names, columns=self.param_names)
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=self.param_names)


class _DesignInfo:
    """marginaleffects calls this if it can. Otherwise it builds the design from the formula's text,
    which would relearn standardize() and bs() on each new grid, and miss a recoded treatment."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.column_names = predictor, predictor.design.names

    @property
    def terms(self) -> NoReturn:
        # The first thing that anova_lm asks for.
        raise AttributeError(UNDEFINED["ssr"])

    def __call__(self, data: Any) -> tuple[None, Any]:
        return None, self.predictor.matrix(data, True, Scope({}))[0]
