"""Predictions on new data, from the levels and transforms that the fit learnt."""

import pickle
import sys
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..blocks.block import Array, Part
from ..data.coding import Kind
from ..data.columns import Selection, present
from ..data.design import Design
from ..data.formula import Factor, Formula
from ..data.frames import is_dask, is_table
from ..data.samples import Sample, as_frame
from ..data.scope import Scope
from ..errors import DataError, check_choice, check_fraction
from ..notes import InputWarning, warn

# Stands for a function of the caller's that a saved result could not bring along.
LOST = object()


@dataclass
class Predictor:
    design: Design
    # A statsmodels link, or None for a linear model.
    link: Any = None
    # The offset's column; "" if it came as an array; None if there was none.
    offset: str | None = None
    from_arrays: bool = False
    # The length of the table that was fitted.
    rows: int | None = None

    def matrix(self, data: Any, transform: bool, scope: Scope) -> tuple[Array, Sample | None]:
        """The regressors, NaN in rows with a gap, and the table they came from if there is one."""
        if is_dask(data):
            raise DataError(
                "This needs data in memory. For predicted means, use "
                "data.map_partitions(result.predict)."
            )
        is_matrix = isinstance(data, list) or (
            isinstance(data, np.ndarray) and not data.dtype.names
        )
        if self.from_arrays or is_matrix or not transform:
            return self._given_matrix(data)
        if isinstance(data, pd.Series):
            whole = self.design.labels == [data.name]
            data = data.to_frame() if whole else data.to_frame().T
        elif isinstance(data, dict) and not any(np.ndim(value) for value in data.values()):
            data = {label: [value] for label, value in data.items()}
        sample = Sample("data", as_frame(data))
        factors = {name: _found(factor, scope) for name, factor in self.design.factors.items()}
        for factor in factors.values() if len(sample.frame) != self.rows else ():
            if not factor.row_wise:
                warn(
                    f"{factor.name} is computed afresh from the new rows, as in patsy, so it does "
                    "not mean what it did in the fit. Use center(), standardize() or fixed cut "
                    "points.",
                    InputWarning,
                )
        try:
            return _fill(replace(self.design, factors=factors), sample), sample
        except DataError:
            if not _is_dasks_placeholder(sample.frame, self.design.labels):
                raise
            return np.full((2, len(self.design.names)), np.nan), sample

    def without_rows(self, rows: int) -> "Predictor":
        """Less any object of the caller's that could hold the `rows` of the data."""
        factors = {}
        for name, factor in self.design.factors.items():
            constants = {
                k: LOST if _may_hold_rows(v, rows) else v for k, v in factor.constants.items()
            }
            factors[name] = replace(factor, constants=constants)
        return replace(self, design=replace(self.design, factors=factors))

    def _given_matrix(self, data: Any) -> tuple[Array, Sample | None]:
        names = self.design.names
        if isinstance(data, pd.DataFrame) and set(names) <= set(data.columns):
            data = data[names]
        matrix = np.asarray(data, dtype=float)
        matrix = (
            matrix.reshape(-1, 1) if matrix.ndim < 2 and len(names) == 1 else np.atleast_2d(matrix)
        )
        if matrix.shape[1] != len(names):
            raise DataError(f"The regressors have {matrix.shape[1]} columns, not {len(names)}.")
        return matrix, Sample("data", as_frame(data)) if isinstance(data, pd.DataFrame) else None

    def offsets(self, sample: Sample | None, rows: int, given: Any) -> Any:
        if given is None and self.offset is None:
            return 0.0
        sample = sample or Sample("data", pd.DataFrame(index=range(rows)))
        if given is None and self.offset not in sample.frame.columns:
            raise DataError("The model has an offset. Pass offset=, which may be 0, to predict.")
        label = sample.column("offset", self.offset if given is None else given)
        formula = Formula.of(Factor.of_column(label, "offset", "number"))
        return _fill(Design.of(formula, {"offset": Kind("offset", 1)}), sample)[:, 0]

    def mean(self, index: Array, which: str = "mean") -> Array:
        if check_choice("which", which, ("mean", "linear")) == "linear":
            return index
        with np.errstate(all="ignore"):
            return index if self.link is None else self.link.inverse(index)


def _is_dasks_placeholder(frame: pd.DataFrame, labels: list[Any]) -> bool:
    """`map_partitions` first calls its function on two made-up rows, to learn what it returns."""
    utilities = sys.modules.get("dask.dataframe.utils")
    if utilities is None or len(frame) != 2 or not set(labels) <= set(frame.columns):
        return False
    return frame.astype(str).equals(utilities.meta_nonempty(frame[:0]).astype(str))


def _may_hold_rows(value: Any, rows: int) -> bool:
    if np.isscalar(value) or isinstance(value, ModuleType) or value is LOST:
        return False
    if is_table(value) or is_dask(value):
        return True
    if isinstance(value, dict | list | tuple | set | pd.Series | pd.Index | np.ndarray):
        if isinstance(value, np.ndarray):
            return value.size > rows / 4
        items = value.values() if isinstance(value, dict) else value
        return len(value) > rows / 4 or any(_may_hold_rows(item, rows) for item in items)
    if isinstance(value, patsy.ContrastMatrix):
        return False
    try:
        # A function is saved by name, but a fitted model or a bound method brings its data.
        return len(pickle.dumps(value)) > 500
    except Exception:
        return False


def _found(factor: Factor, scope: Scope) -> Factor:
    lost = [name for name, value in factor.constants.items() if value is LOST]
    if any(step.state.get("object") is LOST for step in factor.transforms.values()):
        raise DataError(f"What {factor.name} learnt could not be saved. Fit the model again.")
    for name in lost:
        if name not in scope:
            raise DataError(
                f"The formula uses {name!r}, which could not be saved. Define it first."
            )
    return replace(factor, constants=factor.constants | {name: scope[name] for name in lost})


def _fill(design: Design, sample: Sample) -> Array:
    for label in design.labels:
        if label not in sample.frame.columns:
            raise sample.no_column(label)
    part, labels = Part(0, sample.frame), design.needs
    fill = design.filler_with_gaps(part, Selection(present(part, labels)), "new")
    return fill(np.arange(len(sample.frame)))


class Prediction:
    """Predicted means with delta-method errors, as statsmodels' ``get_prediction`` returns.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Also under the names ``predicted`` and ``se``.

    Examples
    --------
    >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
    >>> result.get_prediction({"IQ": [90, 110]}).summary_frame().round(2)
       mean  mean_se  mean_ci_lower  mean_ci_upper
    0  6.19     0.01           6.17           6.21
    1  6.34     0.01           6.32           6.36
    """

    def __init__(self, index: Array, errors: Array, link: Any, law: Any, labels: Any) -> None:
        self._index, self._errors, self._law, self.row_labels = index, errors, law, labels
        self._mean = (lambda values: values) if link is None else link.inverse
        with np.errstate(all="ignore"):
            self.predicted_mean = self.predicted = self._mean(index)
            rate = 1.0 if link is None else np.abs(link.inverse_deriv(index))
        self.se_mean = self.se = rate * errors
        self.var_pred_mean = self.se_mean**2

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the mean, carried over from the linear index."""
        reach = self._law.isf(check_fraction("alpha", alpha) / 2) * self._errors
        with np.errstate(all="ignore"):
            ends = [self._mean(self._index - reach), self._mean(self._index + reach)]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their errors and their intervals."""
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, index=self.row_labels, columns=columns)
