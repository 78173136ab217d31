"""Treatment effects: each level's rows are weighted to represent one target population."""

from typing import Any, Unpack

from ..calls.arguments import Balance, ColumnLike, Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.model import MomentModel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..calls.treatment import (
    focal_group,
    treatment_arms,
    treatment_factor,
    warn_if_outcome_is_balanced,
)
from ..data.formula import Factor
from ..data.layout import Input
from ..errors import DataError
from ..estimation.estimator import Estimator
from ..moments.user import SeparableMoment
from ..weighting.method import Method
from ..weighting.problem import EMPHASIS, Arm, Target
from ..weighting.targets import Emphasised, Groups, Overlap

_OVERLAP = 'wate(..., target="overlap", method="ipw") asks only about where the groups overlap.'


def _read(reader: Reader, models_propensity: bool = False) -> tuple[Factor, list[Arm]]:
    reader.add_model([0])
    reader.add_groups(treatment := treatment_factor(reader))
    reader.add_balance(models_propensity)
    reader.read()
    arms = treatment_arms(reader, treatment)
    warn_if_outcome_is_balanced(reader)
    if len(arms) > 2 and isinstance(reader.call.formula, SeparableMoment):
        raise DataError(f"A SeparableMoment compares two arms, and there are {len(arms)}.")
    return treatment, arms


def _effect(
    reader: Reader, arms: list[Arm], target: Target, title: str = "", advice: str = ""
) -> Estimator:
    labels = {"Estimand": reader.call.function.upper()}
    labels |= {"Treated level": arms[1].detail} if len(arms) == 2 else {"Reference": arms[0].name}
    labels |= {"Target": title} if title else {}
    return assemble(reader, Comparison([arm.name for arm in arms], arms, target, labels, advice))


def _on_everyone(call: Call) -> Estimator:
    _, arms = _read(reader := Reader(call))
    return _effect(reader, arms, Target(), advice=f"att or atc may ask for less, and {_OVERLAP}")


def _on_one_group(call: Call) -> Estimator:
    treatment, arms = _read(reader := Reader(call))
    focal = arms[focal_group(reader, treatment, later=call.function == "att")]
    return _effect(
        reader, arms, Groups(frozenset([focal.group])), focal.detail or focal.name, _OVERLAP
    )


def _weighted(call: Call) -> Estimator:
    reader = Reader(call)
    if isinstance(call["target"], str) and call["target"] == "overlap":
        return _effect(reader, _read(reader, models_propensity=True)[1], Overlap(), "overlap")
    reader.inputs[EMPHASIS] = Input(reader.numbers("target", [0]), [0])
    _, arms = _read(reader)
    return _effect(reader, arms, Emphasised(), f"g = {reader.dataset.designs[EMPHASIS].names[0]}")


def _any_target(method: type[Method]) -> bool:
    return not method.needs_two_groups


@Question(_on_everyone, _any_target, stepwise=True)
def ate(
    formula: Specified,
    data: TableLike = None,
    *,
    balance: Balance,
    treatment: ColumnLike = None,
    treated: Any = None,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """The average treatment effect: every arm is weighted to represent all rows.

    The formula is then fitted to the weighted rows. In ``"y ~ treat"`` the coefficient on ``treat``
    is the effect, and ``Intercept`` the untreated mean. Rows with a missing outcome stay in the
    target.

    Parameters
    ----------
    balance : str or list of str
        A right-hand formula of the confounders. For dropout, a list with one for each wave.

    Examples
    --------
    >>> ate("lwage ~ nearc4", card, balance="black + south + smsa").fit().params.round(3)
    Intercept    6.238
    nearc4       0.039
    dtype: float64
    """
    return MomentModel.of(Call.of("ate", locals()))


@Question(_on_one_group, stepwise=True)
def att(
    formula: Specified,
    data: TableLike = None,
    *,
    balance: Balance,
    treatment: ColumnLike = None,
    treated: Any = None,
    method: str = "ipt",
    focal: Any = None,
    **options: Unpack[Options],
) -> MomentModel:
    """The effect on the treated: the other arms are weighted to represent the treated rows.

    With the defaults this is entropy balancing, and ``method="ast"`` is auxiliary-to-study tilting.

    Examples
    --------
    >>> att("lwage ~ black", card, balance="educ + age + south", method="ast").fit().params.round(3)
    Intercept    6.206
    black       -0.188
    dtype: float64
    """
    return MomentModel.of(Call.of("att", locals()))


@Question(_on_one_group, stepwise=True)
def atc(
    formula: Specified,
    data: TableLike = None,
    *,
    balance: Balance,
    treatment: ColumnLike = None,
    treated: Any = None,
    method: str = "ipt",
    focal: Any = None,
    **options: Unpack[Options],
) -> MomentModel:
    """The effect on the controls: as :func:`att`, with the first level as the target.

    Examples
    --------
    >>> atc("lwage ~ nearc4", card, balance="black + south + smsa").fit().params.round(3)
    Intercept    6.155
    nearc4       0.047
    dtype: float64
    """
    return MomentModel.of(Call.of("atc", locals()))


@Question(_weighted, _any_target, stepwise=True)
def wate(
    formula: Specified,
    data: TableLike = None,
    *,
    balance: Balance,
    target: ColumnLike,
    treatment: ColumnLike = None,
    treated: Any = None,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """A weighted average effect: as :func:`ate`, for the population with density g(x) f(x).

    Parameters
    ----------
    target : str or array_like
        A column holding a known g(x) ≥ 0, or ``"overlap"`` for g = p(1 − p), with the propensity p
        fitted by maximum likelihood.

    Examples
    --------
    >>> model = wate("lwage ~ nearc4", card, balance="black + south", target="overlap")
    >>> model.fit().params.round(3)
    Intercept    6.178
    nearc4       0.101
    dtype: float64
    """
    return MomentModel.of(Call.of("wate", locals()))
