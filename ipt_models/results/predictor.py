"""Predictions on new data, from the levels and transforms that the fit learnt."""

import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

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
from ..errors import DataError, check_choice
from ..moments.family import Family
from ..moments.glm import link_name
from ..moments.linear import EXPOSURE
from ..notes import InputWarning, warn

# Stands for a function of the caller's that a saved result could not bring along.
LOST = object()


class NewRows(NamedTuple):
    matrix: Array
    # The offset, with the log of any exposure.
    offset: Array
    labels: pd.Index | None


@dataclass
class Predictor:
    design: Design
    family: Family
    # For an offset and an exposure, if there were any, the column; "" if it came as an array.
    offsets: dict[str, str]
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
            matrix.reshape(-1, 1)
            if matrix.ndim < 2 and len(names) - self.family.implies_constant == 1
            else np.atleast_2d(matrix)
        )
        if self.family.implies_constant and matrix.shape[1] == len(names) - 1:
            matrix = np.pad(matrix, [(0, 0), (1, 0)], constant_values=1)
        if matrix.shape[1] != len(names):
            raise DataError(f"The regressors have {matrix.shape[1]} columns, not {len(names)}.")
        return matrix, Sample("data", as_frame(data)) if isinstance(data, pd.DataFrame) else None

    def rows_of(
        self, data: Any, transform: bool, given: Mapping[str, Any], scope: Scope
    ) -> NewRows:
        """`given` has the offset and the exposure, each None if it is to be found in the data."""
        matrix, sample = self.matrix(data, transform, scope)
        index, total = None if sample is None else sample.frame.index, np.zeros((len(matrix), 1))
        sample = sample or Sample("data", pd.DataFrame(index=range(len(matrix))))
        for key, value in given.items():
            if value is None and key not in self.offsets:
                continue
            if key == EXPOSURE and link_name(self.family.link) != "log":
                raise DataError("exposure= needs a model with the log link.")
            if value is None and self.offsets[key] not in sample.frame.columns:
                raise DataError(
                    f"The model has an {key}. Pass {key}=, which may be {int(key == EXPOSURE)}, "
                    "to predict."
                )
            label = sample.column(key, self.offsets[key] if value is None else value)
            formula = Formula.of(Factor.of_column(label, key, "number"))
            values = _fill(Design.of(formula, {key: Kind(key, 1)}), sample)
            if key == EXPOSURE and (values <= 0).any():
                raise DataError("exposure must be positive.")
            total += np.log(values) if key == EXPOSURE else values
        return NewRows(matrix, total, index)

    def indexes(self, new: NewRows, params: Array) -> Array:
        return new.matrix @ self.family.coefficients(params, new.matrix.shape[1]) + new.offset

    @np.errstate(all="ignore")
    def predict(self, new: NewRows, params: Array, which: str) -> Array:
        """One column is returned as a vector."""
        family, values = self.family, self.indexes(new, params)
        choices = ["mean", "linear", *["prob"] * family.categorical, *["cumprob"] * family.ordered]
        if check_choice("which", which, choices) != "linear":
            values = family.means(values, params)
        values = values.cumsum(axis=1) if which == "cumprob" else values
        return values[:, 0] if values.shape[1] == 1 else values

    def spans(self) -> dict[str, Array]:
        """The places of each term's coefficients among the parameters."""
        positions = self.family.positions(len(self.design.names))
        found = {
            name: positions[slice(*span)].ravel() for name, span in self.design.coding.spans.items()
        }
        return {name: places for name, places in found.items() if (places >= 0).all()}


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
