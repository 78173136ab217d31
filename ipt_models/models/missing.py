"""Models with data missing at random: the complete rows are weighted to represent all rows."""

from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd

from ..data.formula import Columns
from ..data.samples import Sample, is_dask
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..moments.user import SeparableMoment
from ..weighting.problem import Arm
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

COMPLETE = Arm("complete", 0)


def add_one_sample_model(spec: Specification) -> None:
    """For problems with a single arm, in sample 0."""
    if isinstance(spec.recipe.formula, SeparableMoment):
        raise DataError(
            f"A SeparableMoment compares two arms, and {spec.recipe.function}() has one. Use a "
            "Moment."
        )
    spec.add_model([0])


def _prepare(recipe: Recipe) -> Setup:
    spec = Specification(recipe, recipe.method(recipe.function))
    add_one_sample_model(spec)
    if spec.is_moment and recipe["observed"] is None:
        frame = spec.samples[0].frame
        if gappy := list(frame.columns if is_dask(frame) else frame.columns[frame.isna().any()]):
            raise DataError(
                f"A moment function needs observed= to say which rows are complete, because the "
                f"columns {listing(gappy)} could hand it NaN."
            )
    spec.add_balance()
    spec.read()
    return spec.finish(["all"], [COMPLETE], frozenset([0]), {})


class _MissingDataModel(MomentModel):
    _function: ClassVar[str]

    def __init__(self, endog: Any, exog: Any, balance: Any, **options: Unpack[Options]) -> None:
        sample = Sample.like("data", [endog, exog, balance])
        exog = np.ones(len(sample.frame)) if exog is None else exog
        model = (_columns(sample, "endog", endog), _columns(sample, "exog", exog))
        if len(model[0]) != 1:
            raise DataError(f"endog must be one column, not {len(model[0])}.")
        given: dict[str, Any] = dict(options)
        for argument in ("propensity", "instruments"):
            if given.get(argument) is not None:
                given[argument] = _columns(sample, argument, given[argument])
        terms = _columns(sample, "balance", balance)
        self._adopt(
            Recipe.of_call(self._function, model, {"data": sample.frame}, given, balance=terms),
            _prepare,
        )

    @classmethod
    def from_formula(
        cls, formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]
    ) -> Self:
        """The model from a formula; the same as the lower-case function."""
        return cls.build(
            Recipe.of_call(cls._function, formula, {"data": data}, options, balance=balance),
            _prepare,
        )


def _columns(sample: Sample, argument: str, values: Any) -> Columns:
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
                ("const" if ones else letter + str(number) * (argument != "endog"), column)
            )
    if len(dict(named)) < len(named):
        raise DataError(f"The columns of {argument} must have distinct names.")
    columns = Columns({name: sample.add(f"{name} ({argument})", values) for name, values in named})
    for name, column in named if argument in ("balance", "propensity") else ():
        # The constant is always included.
        if name in ("const", "Intercept") and not np.ptp(column):
            del columns[name]
    return columns


class IPT(_MissingDataModel):
    """Inverse probability tilting on arrays. See :func:`ipt`.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors, with NaN for a gap. As in statsmodels, no constant is added
        to `exog`; None fits a mean.
    balance : array_like
        The balance terms. The constant is always included.
    **options
        The :ref:`common arguments <arguments>`; ``propensity`` and ``instruments`` are arrays.

    Examples
    --------
    >>> IPT(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.0
    dtype: float64
    """

    _function = "ipt"


class IPW(_MissingDataModel):
    """Inverse probability weighting on arrays. See :func:`ipw`, and :class:`IPT` for the arguments.

    Examples
    --------
    >>> IPW(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.8
    dtype: float64
    """

    _function = "ipw"


class AIPW(_MissingDataModel):
    """Augmented weighting on arrays. See :func:`aipw`, and :class:`IPT` for the arguments.

    Examples
    --------
    >>> AIPW(card.IQ, None, card[["educ", "black"]], variant="hiw").fit().params.round(1)
    const    99.0
    dtype: float64
    """

    _function = "aipw"


class Imputation(_MissingDataModel):
    """Linear imputation on arrays. See :func:`impute`, and :class:`IPT` for the arguments.

    Examples
    --------
    >>> Imputation(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.1
    dtype: float64
    """

    _function = "impute"


def ipt(formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]) -> IPT:
    """Inverse probability tilting, for a model with data missing at random.

    Complete rows (D = 1) get weights 1/G(t′δ), with δ chosen so that they reproduce the mean of the
    balance terms t over all rows: Σ s (D/G(t′δ) − 1) t = 0. The estimate is consistent if either
    the propensity has that form or the moments' conditional mean is linear in t.

    Parameters
    ----------
    formula : str or Moment
        The model. A row is complete when all its variables are present.
    data : table, optional
        A pandas, Dask, polars or pyarrow table, or a dict of arrays. Without it, names are looked
        up in the caller's scope.
    balance : str
        A right-hand formula for t, in variables that every row has.
    **options
        The :ref:`common arguments <arguments>`.

    Examples
    --------
    >>> result = ipt("lwage ~ black + IQ", card, balance="black*(educ + lwage)").fit()
    >>> print(f"{result.params['black']:.3f} ({result.bse['black']:.3f})")
    -0.208 (0.023)
    """
    return IPT.build(
        Recipe.of_call("ipt", formula, {"data": data}, options, balance=balance), _prepare
    )


def ipw(formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]) -> IPW:
    """Inverse probability weighting, with the propensity fitted by maximum likelihood.

    With ``degree=`` it is the series estimator of Hirano, Imbens and Ridder (2003).
    The arguments are those of :func:`ipt`.

    Examples
    --------
    >>> ipw("IQ ~ 1", card, balance="educ + black", link="probit").fit().params.round(1)
    Intercept    99.8
    dtype: float64
    """
    return IPW.build(
        Recipe.of_call("ipw", formula, {"data": data}, options, balance=balance), _prepare
    )


def aipw(formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]) -> AIPW:
    """Inverse probability weighting, augmented by a regression of the moments on the balance terms.

    ``variant=`` chooses that regression's weights. The implied row weights can be negative.
    The arguments are those of :func:`ipt`.

    Examples
    --------
    >>> aipw("IQ ~ 1", card, balance="educ + black", variant="ctd").fit().params.round(1)
    Intercept    99.0
    dtype: float64
    """
    return AIPW.build(
        Recipe.of_call("aipw", formula, {"data": data}, options, balance=balance), _prepare
    )


def impute(
    formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]
) -> Imputation:
    """Linear imputation: the moments' fitted values on the balance terms, averaged over all rows.

    With ``degree=`` it is the series estimator of Chen, Hong and Tarozzi (2008), and with
    ``degree="auto"`` that of Imbens, Newey and Ridder (2005). The arguments are those of
    :func:`ipt`.

    Examples
    --------
    >>> impute("IQ ~ 1", card, balance="educ + black", degree=2).fit().params.round(1)
    Intercept    98.6
    dtype: float64
    """
    recipe = Recipe.of_call("impute", formula, {"data": data}, options, balance=balance)
    return Imputation.build(recipe, _prepare)
