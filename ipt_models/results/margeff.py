"""Marginal effects, averaged over the target population."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.sums import Range
from ..data.design import Design
from ..data.levels import shown
from ..engine.differences import differentiate
from ..errors import DataError, check_choice, check_fraction, listing
from ..estimation.averages import with_averages
from ..estimation.fit import Fit
from ..moments.family import Family
from ..moments.linear import OFFSET, REGRESSORS, Regression
from .freedom import law
from .report import Grid, Report
from .summary import coefficient_grid

TITLES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """From :meth:`Results.get_margeff`, laid out as in statsmodels.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        A row for each regressor but the constant. An ordinal or multinomial model has a column for
        each level of the outcome.
    margeff_cov : ndarray
        The covariance of the effects, level after level.

    Examples
    --------
    >>> result = ipt("smsa ~ IQ", card, balance="smsa + educ", family="binomial").fit()
    >>> result.get_margeff().margeff.round(4)
    array([0.0027])
    """

    def __init__(
        self,
        index: pd.Index,
        effects: Array,
        covariance: Array,
        df: Any,
        method: str,
        notes: list[str],
    ) -> None:
        self._index, self._df, self._method, self._notes = index, df, method, notes
        self._effects, self._errors = effects, np.sqrt(covariance.diagonal())
        shape = (-1,) if index.nlevels == 1 else (len(index.unique(0)), -1)
        with np.errstate(all="ignore"):
            ratios = effects / self._errors
        self._columns = [effects, self._errors, ratios, 2 * law(df).sf(np.abs(ratios))]
        self.margeff, self.margeff_se, self.tvalues, self.pvalues = (
            each.reshape(shape).T for each in self._columns
        )
        self.margeff_cov = covariance

    def conf_int(self, alpha: float = 0.05) -> Array:
        """An interval for each row of :meth:`summary_frame`."""
        reach = law(self._df).isf(check_fraction("alpha", alpha) / 2) * self._errors
        return np.column_stack([self._effects - reach, self._effects + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals, under statsmodels' column names."""
        letter = "z" if self._df is None else "t"
        names = [
            TITLES[self._method],
            "Std. Err.",
            letter,
            f"Pr(>|{letter}|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return pd.DataFrame(
            np.column_stack([*self._columns, self.conf_int(alpha)]), self._index, names
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """The same as a table, in text, LaTeX or HTML."""
        names = [
            f"{name[0]}~{name[1]}" if isinstance(name, tuple) else name for name in self._index
        ]
        grid = coefficient_grid(
            names, self._effects, self._errors, check_fraction("alpha", alpha), self._df
        )
        header = ["", TITLES[self._method], *grid.header[2:]]
        return Report([Grid(grid.rows, header, "Marginal effects")], self._notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def marginal_effects(
    fit: Fit,
    at: str,
    method: str,
    atexog: Mapping[int | str, float] | None,
    dummy: bool,
    count: bool,
) -> tuple[MarginalEffects, list[str]]:
    """Also returns any doubts about their meaning."""
    family, condition = fit.estimator.family, fit.system.terms[0].condition
    if (
        family is None
        or not isinstance(condition, Regression)
        or getattr(condition, "shares", None)
    ):
        raise DataError(
            "Marginal effects need a formula for each row's outcome. Use params or "
            "nonlinear_test()."
        )
    family.refuse_without_mean("get_margeff()")
    check_choice("at", at, ("overall", "mean", "zero"))
    if check_choice("method", method, TITLES).endswith("ex") and (dummy or count):
        raise DataError(
            f"dummy= and count= change x by a step, so they do not apply to method={method!r}."
        )
    design, loadings, to_user = (
        fit.estimator.dataset.designs[REGRESSORS],
        condition.regressors.loadings,
        condition.to_user,
    )
    fixed = dict(_held(name, value, design) for name, value in (atexog or {}).items())
    for name in design.levels if dummy else ():
        if name in design.coding.spans and design.contrast(name).any(axis=1).all():
            raise DataError(
                f"dummy=True compares each level with a reference, which {name} lacks here. Fit "
                "it with an intercept and treatment coding."
            )
    varies, steps = _kinds_of_column(fit, loadings, dummy, count)
    if not varies.any():
        raise DataError(
            "The model has no regressor but the constant, so it has no marginal effects."
        )
    effects = _effects(family, design, np.flatnonzero(varies), steps, method)

    def values(block: Block) -> Array:
        """The regressors in their own units, and last the offset."""
        table = np.column_stack(
            [block[REGRESSORS] @ loadings, block.arrays.get(OFFSET, np.zeros(len(block)))]
        )
        table[:, :-1] *= 1 - varies * (at == "zero")
        table[:, list(fixed)] = list(fixed.values())
        return table

    size = len(fit.system.params)
    if at == "mean":
        system = with_averages(fit, lambda block, params: values(block))

        def at_means(params: Array) -> Array:
            return effects(params[None, size:], to_user @ params[:size])[0]

        scales = np.r_[np.ones(size), np.linalg.norm(loadings, axis=0), 1]
        estimates, gradient = (
            at_means(system.params),
            differentiate(at_means, system.params, 1e-4 * scales),
        )
    else:
        system = with_averages(fit, lambda block, params: effects(values(block), to_user @ params))
        estimates, gradient = system.params[size:], np.eye(len(system.params))[size:]
    if not np.isfinite(estimates).all():
        raise DataError(
            f"The effects are not finite. method={method!r} needs a mean that is never zero."
        )
    covariance = fit.covariance(system, gradient)
    names = [name for name, own in zip(design.names, varies, strict=True) if own]
    index = pd.Index(names)
    if family.levels:
        index = pd.MultiIndex.from_product(
            [list(map(shown, family.levels)), names], names=["endog", "exog"]
        )
    where = {"overall": "averaged over", "mean": "at the means of", "zero": "at zero, for"}[at]
    notes, doubts = (
        [f"The effects are {where} the target population. Errors count its estimation."],
        _shared_variables(design),
    )
    df = fit.df(covariance)
    return MarginalEffects(index, estimates, covariance.matrix, df, method, notes + doubts), doubts


def _held(key: int | str, value: Any, design: Design) -> tuple[int, float]:
    """A column, and the value to hold it at, coded as the fit coded it."""
    column = _column(key, design.names)
    if not isinstance(value, Real | np.bool_):
        raise DataError(f"atexog takes one number for each regressor, not {value!r}.")
    low, high = getattr(design.factors.get(design.names[column]), "recode", None) or (0, 1)
    return column, (float(value) - low) / (high - low)


def _column(given: int | str, names: list[str]) -> int:
    if isinstance(given, str):
        return names.index(check_choice("atexog key", given, names))
    if not 0 <= given < len(names):
        raise DataError(
            f"atexog has the key {given}, but the regressors are numbered 0 to {len(names) - 1}."
        )
    return given


def _kinds_of_column(
    fit: Fit, loadings: Array, dummy: bool, count: bool
) -> tuple[Array, dict[int, str]]:
    """Which regressors vary, and those to change by a step."""

    def look(block: Block) -> tuple[Range, Array] | None:
        if REGRESSORS not in block.arrays:
            return None
        raw = block[REGRESSORS] @ loadings
        return Range.of(raw), (np.abs(raw - raw.round()) > 1e-7).sum(axis=0)

    extent, fractions = fit.rows.total(look)
    low, high = extent.low.round(7), extent.high.round(7)
    binary = (fractions == 0) & (low == 0) & (high == 1)
    steps = dict.fromkeys(
        np.flatnonzero((fractions == 0) & (low >= 0) & (high > 1) & count).tolist(), "count"
    )
    varies = extent.high - extent.low > 1e-12 * np.abs(extent.high)
    return varies, steps | dict.fromkeys(np.flatnonzero(binary & dummy).tolist(), "dummy")


def _effects(
    family: Family, design: Design, columns: Array, steps: Mapping[int, str], method: str
) -> Callable[[Array, Array], Array]:
    """From rows of regressors and offset, and the parameters, to each level's effects."""
    siblings = {
        j: slice(*span)
        for name, span in design.coding.spans.items()
        if name in design.levels
        for j in range(*span)
    }

    def effects(table: Array, params: Array) -> Array:
        regressors, slopes = table[:, :-1], family.coefficients(params, table.shape[1] - 1)
        indexes = regressors @ slopes + table[:, -1:]
        found = family.rates(indexes, params) @ slopes.T
        if method.startswith("ey"):
            found /= family.means(indexes, params)[:, :, None]
        if method.endswith("ex"):
            found *= regressors[:, None]
        scale = np.log if method.startswith("ey") else np.asarray
        for j, kind in steps.items():
            # A factor's level is compared with its reference, not with the row's own level.
            own = siblings.get(j, slice(j, j + 1))
            low = indexes - (regressors[:, own] @ slopes[own] if kind == "dummy" else slopes[j])
            width = 1 if kind == "dummy" else 2
            ends = [scale(family.means(each, params)) for each in (low, low + width * slopes[j])]
            found[:, :, j] = (ends[1] - ends[0]) / width
        return found[:, :, columns].reshape(len(table), -1)

    return effects


def _shared_variables(design: Design) -> list[str]:
    uses: dict[Any, int] = {}
    for product in design.coding.products:
        for name in product:
            for label in set(design.factors[name].labels):
                uses[label] = uses.get(label, 0) + (design.widths.get(name) or 1)
    shared = [label for label, count in uses.items() if count > 1]
    return [
        f"{listing(shared)} enter several columns, and as in statsmodels each column is changed on "
        "its own, which is not that variable's effect. Use margins(), or compare predictions."
    ] * bool(shared)
