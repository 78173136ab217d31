"""Mean predictions over the target population, with one variable set to each of its levels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Part
from ..data.columns import count
from ..data.design import Design
from ..data.layout import GROUPS
from ..engine.system import System
from ..errors import DataError, check_choice
from ..estimation.averages import with_averages
from ..estimation.fit import Fit
from ..moments.linear import REGRESSORS, Regression
from .freedom import law

MOST_LEVELS = 20


def require_means(fit: Fit, purpose: str) -> Design:
    """The regressors, if the model gives each row's mean outcome."""
    family, condition = fit.estimator.family, fit.system.terms[0].condition
    if not fit.estimator.names:
        raise DataError(
            f"{purpose} needs an outcome and a regressor. Fit them with with_outcome()."
        )
    if not condition.smooth:
        raise DataError(f"{purpose} averages means, and quantiles do not average. Use predict().")
    plain = isinstance(condition, Regression) and not getattr(condition, "shares", None)
    if family is None or family.categorical or not plain:
        raise DataError(
            f"{purpose} needs a formula for each row's mean outcome. For categories, model one of "
            'them, as in "I(y == 2) ~ treat".'
        )
    family.refuse_without_mean(purpose)
    return fit.estimator.dataset.designs[REGRESSORS]


def refuse_if_tangled(design: Design, variable: str) -> None:
    if tangled := [
        f.name for f in design.factors.values() if variable in f.labels and not f.row_wise
    ]:
        raise DataError(
            f"{tangled[0]} depends on the other rows, so {variable} cannot be set. Use center() "
            "or a column."
        )


def mean_predictions(fit: Fit, variable: str, levels: list[Any]) -> System:
    """The fit's system, with the mean at each of the variable's levels as its last parameters."""
    family, condition = fit.estimator.family, fit.system.terms[0].condition
    assert family is not None and isinstance(condition, Regression)
    keys = [f"{REGRESSORS} at {number}" for number in range(len(levels))]

    def means(block: Block, params: Array) -> Array:
        versions = (block.holding(**{REGRESSORS: block[key]}) for key in keys)
        return np.hstack(
            [family.means(condition.indexes(each, params), params) for each in versions]
        )

    rows = fit.rows.attach(_setter(fit, variable, dict(zip(keys, levels, strict=True))), ())
    return with_averages(fit, means, rows)


def margins_table(fit: Fit, variable: str, alpha: float) -> pd.DataFrame:
    design = require_means(fit, "margins()")
    refuse_if_tangled(design, check_choice("variable", variable, design.labels))
    levels = _levels(fit, variable)
    system = mean_predictions(fit, variable, levels)
    found, gradient = system.params[-len(levels) :], np.eye(len(levels))
    names, logged = list(levels), [False] * len(levels)
    if len(levels) == 2:
        with np.errstate(all="ignore"):
            positive, risks = (found > 0).all(), ((found > 0) & (found < 1)).all()
            scales = [
                found,
                np.log(found if positive else found * np.nan),
                np.log(found / (1 - found) if risks else found * np.nan),
            ]
            slopes = np.array([[1, 1], 1 / found, 1 / (found * (1 - found))])
        gradient = np.vstack([gradient, np.nan_to_num(slopes * [-1, 1], posinf=1, neginf=1)])
        found = np.r_[found, np.diff(scales).ravel()]
        names, logged = [*names, "difference", "ratio", "odds_ratio"], [*logged, False, True, True]
    covariance = fit.covariance(system, np.pad(gradient, [(0, 0), (len(fit.system.params), 0)]))
    errors = np.where(np.isnan(found), np.nan, np.sqrt(covariance.matrix.diagonal()))
    own = law(fit.df(covariance))
    reach = own.isf(alpha / 2) * errors
    with np.errstate(all="ignore"):
        estimate, lower, upper = (
            np.where(logged, np.exp(each), each) for each in (found, found - reach, found + reach)
        )
        table = {
            "estimate": estimate,
            "se": np.where(logged, estimate * errors, errors),
            "lower": lower,
            "upper": upper,
        }
        table["pvalue"] = 2 * own.sf(np.abs(found / errors))
    return pd.DataFrame(table, pd.Index(names, dtype=object, name=variable))


def _levels(fit: Fit, variable: str) -> list[Any]:
    """The column's values, with the control or the reference first."""
    dataset = fit.estimator.dataset
    design, select = (
        dataset.designs[REGRESSORS],
        dataset.layout.selector(dataset.inputs[REGRESSORS]),
    )

    def look(part: Part) -> dict[Any, None]:
        if not count(part, rows := select(part).needed):
            return {}
        column = part.frame[variable] if rows is None else part.frame[variable][rows]
        return dict.fromkeys(column.dropna().unique()[: MOST_LEVELS + 1].tolist())

    values = dataset.source.total(look, dataset.columns)
    if not 2 <= len(values) <= MOST_LEVELS:
        raise DataError(
            f"margins() needs a variable with 2 to {MOST_LEVELS} values. For a slope, use "
            "get_margeff()."
        )
    for each in filter(None, [dataset.designs.get(GROUPS), design]):
        for name, order in each.levels.items():
            if each.factors[name].labels == [variable] and set(order) == set(values):
                return order
    return sorted(values)


def _setter(
    fit: Fit, variable: str, levels: dict[str, Any]
) -> Callable[[Part], Callable[[Block], Block]]:
    dataset, condition = fit.estimator.dataset, fit.system.terms[0].condition
    assert isinstance(condition, Regression)
    design, basis = dataset.designs[REGRESSORS], condition.regressors
    select = dataset.layout.selector(dataset.inputs[REGRESSORS])

    def reader(part: Part) -> Callable[[Block], Block]:
        selection, fillers = select(part), {}
        for key, level in levels.items() if count(part, selection.needed) else ():
            frame = part.frame.copy(deep=False)
            # A dose may fall between the whole numbers of its column.
            kind = frame[variable].dtype
            kind = float if isinstance(level, float) and kind.kind in "iub" else kind
            frame[variable] = pd.Series(level, index=frame.index, dtype=kind)
            fillers[key] = design.filler(replace(part, frame=frame, cache={}), selection, key)

        def change(block: Block) -> Block:
            own = fillers if REGRESSORS in block.arrays else {}
            return block.holding(
                **{key: basis.express(fill(block.positions)) for key, fill in own.items()}
            )

        return change

    return reader
