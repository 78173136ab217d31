"""Arrays given in place of formulas."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .formula import Columns
from .samples import Sample


def add_columns(sample: Sample, argument: str, values: Any) -> Columns:
    """Add an array's columns to the sample, under statsmodels' names for them."""
    if isinstance(values, str) or np.ndim(values) not in (1, 2):
        raise DataError(
            f"{argument} must be an array of one or two dimensions. For formulas, use from_formula."
        )
    if isinstance(values, pd.DataFrame):
        named = [(str(name), column) for name, column in values.items()]
    elif isinstance(values, pd.Series) and values.name is not None:
        named = [(str(values.name), values)]
    else:
        each = [values] if np.ndim(values) == 1 else list(np.asanyarray(values).T)
        named, letter = [], {"endog": "y", "exog": "x", "instruments": "z"}.get(argument, "t")
        for column in each:
            number = 1 + sum(name != "const" for name, _ in named)
            ones = argument != "endog" and len(named) < number and pd.Series(column).eq(1).all()
            named.append(
                (
                    "const"
                    if ones
                    else letter + str(number) * (argument != "endog" or len(each) > 1),
                    column,
                )
            )
    if len(dict(named)) < len(named):
        raise DataError(f"The columns of {argument} must have distinct names.")
    columns = Columns({name: sample.add(f"{name} ({argument})", values) for name, values in named})
    for name, column in named if argument in ("balance", "propensity") else ():
        # The constant is always included.
        if name in ("const", "Intercept") and not np.ptp(column):
            del columns[name]
    return columns
