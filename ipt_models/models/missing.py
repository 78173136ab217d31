"""Models with data missing at random: the complete rows are weighted to represent all rows."""

from typing import Any, ClassVar, Self, Unpack

import numpy as np

from ..data.arrays import add_columns
from ..data.frames import is_dask
from ..data.samples import Sample
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..moments.user import SeparableMoment
from ..weighting.problem import Arm
from .assembly import assemble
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


def prepare(recipe: Recipe) -> Setup:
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
    return assemble(spec, ["all"], [COMPLETE], frozenset([0]), {})


class _MissingDataModel(MomentModel):
    _function: ClassVar[str]

    def __init__(self, endog: Any, exog: Any, balance: Any, **options: Unpack[Options]) -> None:
        sample = Sample.like("data", [endog, exog, balance])
        exog = np.ones(len(sample.frame)) if exog is None else exog
        model = (add_columns(sample, "endog", endog), add_columns(sample, "exog", exog))
        if len(model[0]) != 1:
            raise DataError(f"endog must be one column, not {len(model[0])}.")
        given: dict[str, Any] = dict(options)
        for argument in ("propensity", "instruments"):
            if given.get(argument) is not None:
                given[argument] = add_columns(sample, argument, given[argument])
        terms = add_columns(sample, "balance", balance)
        self._adopt(
            Recipe.of_call(self._function, model, {"data": sample.frame}, given, balance=terms),
            prepare,
        )

    @classmethod
    def from_formula(
        cls, formula: Specified, data: Any = None, *, balance: str, **options: Unpack[Options]
    ) -> Self:
        """The model from a formula; the same as the lower-case function.

        Examples
        --------
        >>> IPW.from_formula("IQ ~ 1", card, balance="educ").fit().nobs
        3010
        """
        return cls.build(
            Recipe.of_call(cls._function, formula, {"data": data}, options, balance=balance),
            prepare,
        )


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
        Recipe.of_call("ipt", formula, {"data": data}, options, balance=balance), prepare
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
        Recipe.of_call("ipw", formula, {"data": data}, options, balance=balance), prepare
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
        Recipe.of_call("aipw", formula, {"data": data}, options, balance=balance), prepare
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
    return Imputation.build(recipe, prepare)
