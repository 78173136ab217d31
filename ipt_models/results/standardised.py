"""Mean predictions over the target population, with one variable set to each of its levels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Part
from ..data.columns import count
from ..data.layout import GROUPS
from ..errors import DataError, check_choice
from ..estimation.averages import with_averages
from ..estimation.fit import Fit
from ..moments.linear import REGRESSORS, Regression
from .freedom import law

MOST_LEVELS = 20


def margins_table(fit: Fit, variable: str, alpha: float, df: Any) -> pd.DataFrame:
    family, condition = fit.estimator.family, fit.system.terms[0].condition
    plain = (
        isinstance(condition, Regression)
        and condition.smooth
        and not getattr(condition, "shares", None)
    )
    if not fit.estimator.names:
        raise DataError("margins() needs an outcome. Fit one with with_outcome().")
    if family is None or family.categorical or not plain:
        raise DataError(
            "margins() needs a formula for each row's mean outcome. For categories, model one of "
            'them, as in "I(y == 2) ~ treat".'
        )
    assert isinstance(condition, Regression)
    levels = _levels(fit, variable)
    keys = [f"{REGRESSORS} at {number}" for number in range(len(levels))]

    def means(block: Block, params: Array) -> Array:
        versions = (block.holding(**{REGRESSORS: block[key]}) for key in keys)
        return np.hstack(
            [family.means(condition.indexes(each, params), params) for each in versions]
        )

    rows = fit.rows.attach(_setter(fit, variable, dict(zip(keys, levels, strict=True))), ())
    system = with_averages(fit, means, rows)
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
    own = law(df if covariance.df_each is None else covariance.df_each)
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
    check_choice("variable", variable, design.labels)
    if tangled := [
        f.name for f in design.factors.values() if variable in f.labels and not f.row_wise
    ]:
        raise DataError(
            f"{tangled[0]} depends on the other rows, so {variable} cannot be set. Use center() "
            "or a column."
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
            frame[variable] = pd.Series(level, index=frame.index, dtype=frame[variable].dtype)
            fillers[key] = design.filler(replace(part, frame=frame, cache={}), selection, key)

        def change(block: Block) -> Block:
            own = fillers if REGRESSORS in block.arrays else {}
            return block.holding(
                **{key: basis.express(fill(block.positions)) for key, fill in own.items()}
            )

        return change

    return reader
