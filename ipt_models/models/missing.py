"""Models with data missing at random: the complete rows are weighted to represent all rows."""

from typing import Unpack

from ..calls.arguments import Balance, Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.on_arrays import OnArrays
from ..calls.questions import Question
from ..calls.reader import Reader
from ..data.frames import is_dask
from ..errors import DataError, listing
from ..estimation.estimator import Estimator
from ..moments.user import SeparableMoment
from ..weighting.problem import Arm, Target

COMPLETE = Arm("complete", 0)


def add_one_sample_model(reader: Reader) -> None:
    """For problems with a single arm, in sample 0."""
    if isinstance(reader.call.formula, SeparableMoment):
        raise DataError(
            f"A SeparableMoment compares two arms, and {reader.call.function}() has one. Use a "
            "Moment."
        )
    reader.add_model([0])


def _missing_at_random(call: Call) -> Estimator:
    reader = Reader(call)
    add_one_sample_model(reader)
    if reader.family is None and call["observed"] is None:
        frame = reader.samples[0].frame
        if gappy := list(frame.columns if is_dask(frame) else frame.columns[frame.isna().any()]):
            raise DataError(
                "A moment function needs observed= to say which rows are complete, because the "
                f"columns {listing(gappy)} could hand it NaN."
            )
    reader.add_balance()
    reader.read()
    return assemble(reader, Comparison(["all"], [COMPLETE], Target()))


def _by(name: str) -> Question:
    return Question(_missing_at_random, lambda method: method.name == name, stepwise=True)


@_by("ipt")
def ipt(
    formula: Specified, data: TableLike = None, *, balance: Balance, **options: Unpack[Options]
) -> "IPT":
    """Inverse probability tilting, for a model with data missing at random.

    Complete rows (D = 1) get weights 1/G(t′δ), with δ chosen so that they reproduce the mean of the
    balance terms t over all rows: Σ s (D/G(t′δ) − 1) t = 0. The estimate is consistent if either
    the propensity has that form or the moments' conditional mean is linear in t.

    Parameters
    ----------
    balance : str or list of str
        A right-hand formula for t, in variables that every row has. For dropout, a list with one
        for each wave.

    Examples
    --------
    >>> result = ipt("lwage ~ black + IQ", card, balance="black*(educ + lwage)").fit()
    >>> print(f"{result.params['black']:.3f} ({result.bse['black']:.3f})")
    -0.208 (0.023)
    """
    return IPT.of(Call.of("ipt", locals()))


@_by("ipw")
def ipw(
    formula: Specified, data: TableLike = None, *, balance: Balance, **options: Unpack[Options]
) -> "IPW":
    """Inverse probability weighting, with the propensity fitted by maximum likelihood.

    With ``degree=`` it is the series estimator of Hirano, Imbens and Ridder (2003).

    Examples
    --------
    >>> ipw("IQ ~ 1", card, balance="educ + black", link="probit").fit().params.round(1)
    Intercept    99.8
    dtype: float64
    """
    return IPW.of(Call.of("ipw", locals()))


@_by("aipw")
def aipw(
    formula: Specified, data: TableLike = None, *, balance: Balance, **options: Unpack[Options]
) -> "AIPW":
    """Inverse probability weighting, augmented by a regression of the moments on the balance terms.

    ``variant=`` chooses that regression's weights. The implied row weights can be negative.

    Examples
    --------
    >>> aipw("IQ ~ 1", card, balance="educ + black", variant="ctd").fit().params.round(1)
    Intercept    99.0
    dtype: float64
    """
    return AIPW.of(Call.of("aipw", locals()))


@_by("impute")
def impute(
    formula: Specified, data: TableLike = None, *, balance: Balance, **options: Unpack[Options]
) -> "Imputation":
    """Linear imputation: the moments' fitted values on the balance terms, averaged over all rows.

    With ``degree=`` it is the series estimator of Chen, Hong and Tarozzi (2008), and with
    ``degree="auto"`` that of Imbens, Newey and Ridder (2005).

    Examples
    --------
    >>> impute("IQ ~ 1", card, balance="educ + black", degree=2).fit().params.round(1)
    Intercept    98.6
    dtype: float64
    """
    return Imputation.of(Call.of("impute", locals()))


class IPT(OnArrays, function="ipt"):
    """Inverse probability tilting on arrays. See :func:`ipt`.

    Examples
    --------
    >>> IPT(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.0
    dtype: float64
    """


class IPW(OnArrays, function="ipw"):
    """Inverse probability weighting on arrays. See :func:`ipw`.

    Examples
    --------
    >>> IPW(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.8
    dtype: float64
    """


class AIPW(OnArrays, function="aipw"):
    """Augmented weighting on arrays. See :func:`aipw`.

    Examples
    --------
    >>> AIPW(card.IQ, None, card[["educ", "black"]], variant="hiw").fit().params.round(1)
    const    99.0
    dtype: float64
    """


class Imputation(OnArrays, function="impute"):
    """Linear imputation on arrays. See :func:`impute`.

    Examples
    --------
    >>> Imputation(card.IQ, None, card[["educ", "black"]]).fit().params.round(1)
    const    99.1
    dtype: float64
    """
