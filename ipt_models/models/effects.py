"""Treatment effects: each level's rows are weighted to represent one target population."""

from typing import Any, Unpack

from ..errors import DataError
from ..estimation.setup import Setup
from ..moments.user import SeparableMoment
from ..weighting.methods import PLANNERS
from ..weighting.problem import EMPHASIS, Target
from .assembly import assemble
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification
from .treatment import focal_group, treatment_arms, treatment_factor, warn_if_outcome_is_balanced

_OVERLAP = 'wate(..., target="overlap", method="ipw") asks only about where the groups overlap.'
_ADVICE = {"ate": f"att or atc may ask for less, and {_OVERLAP}", "att": _OVERLAP, "atc": _OVERLAP}


def prepare(recipe: Recipe) -> Setup:
    estimand = recipe.function
    methods = [name for name in PLANNERS if name != "ast" or estimand in ("att", "atc")]
    spec = Specification(recipe, recipe.method(recipe["method"], methods))
    spec.add_model([0])
    treatment = treatment_factor(spec)
    spec.add_groups(treatment)
    spec.add_balance()
    overlap = recipe.wants_overlap
    if estimand == "wate" and not overlap:
        spec.add_numbers(EMPHASIS, "target", required=[0])
    spec.read()

    arms = treatment_arms(spec, treatment)
    warn_if_outcome_is_balanced(spec)
    if len(arms) > 2 and isinstance(recipe.formula, SeparableMoment):
        raise DataError(f"A SeparableMoment compares two arms, and there are {len(arms)}.")
    labels = {"Estimand": estimand.upper()}
    labels |= {"Treated level": arms[1].detail} if len(arms) == 2 else {"Reference": arms[0].name}
    target: frozenset[int] | Target = frozenset(range(len(arms)))
    if estimand == "wate":
        target = Target.OVERLAP if overlap else Target.WEIGHTED
        labels["Target"] = "overlap" if overlap else f"g = {spec.designs[EMPHASIS].names[0]}"
    elif estimand != "ate":
        focal = arms[focal_group(spec, treatment, later=estimand == "att")]
        target, labels["Target"] = frozenset([focal.group]), focal.detail or focal.name
    groups = [arm.name for arm in arms]
    return assemble(spec, groups, arms, target, labels, advice=_ADVICE.get(estimand, ""))


def ate(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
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
    formula : str, Moment or SeparableMoment
    data : table
    balance : str
        A right-hand formula of the confounders.
    treatment : str or array_like, optional
        By default the first right-hand variable. Of two levels, True or the later is treated,
        unless the formula names the control, as in ``C(arm, Treatment("placebo"))``.
    treated : optional
        The treated level of two. It sets the sign of the effect, and the target of :func:`att`.
    method : {"ipt", "ipw", "aipw", "impute"}
    **options
        The :ref:`common arguments <arguments>`.

    Examples
    --------
    >>> ate("lwage ~ nearc4", card, balance="black + south + smsa").fit().params.round(3)
    Intercept    6.238
    nearc4       0.039
    dtype: float64
    """
    own = {"balance": balance, "treatment": treatment, "treated": treated, "method": method}
    return MomentModel.build(
        Recipe.of_call("ate", formula, {"data": data}, options, (), **own), prepare
    )


def att(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
    treated: Any = None,
    method: str = "ipt",
    focal: Any = None,
    **options: Unpack[Options],
) -> MomentModel:
    """The effect on the treated: the other arms are weighted to represent the treated rows.

    With the defaults this is entropy balancing. The arguments are those of :func:`ate`, and:

    Parameters
    ----------
    method : {"ipt", "ipw", "aipw", "impute", "ast"}
        ``"ast"`` is auxiliary-to-study tilting.
    focal : optional
        The level whose rows are the target. Needed if there are more than two.

    Examples
    --------
    >>> att("lwage ~ black", card, balance="educ + age + south", method="ast").fit().params.round(3)
    Intercept    6.206
    black       -0.188
    dtype: float64
    """
    own = {
        "balance": balance,
        "treatment": treatment,
        "treated": treated,
        "method": method,
        "focal": focal,
    }
    return MomentModel.build(
        Recipe.of_call("att", formula, {"data": data}, options, (), **own), prepare
    )


def atc(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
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
    own = {
        "balance": balance,
        "treatment": treatment,
        "treated": treated,
        "method": method,
        "focal": focal,
    }
    return MomentModel.build(
        Recipe.of_call("atc", formula, {"data": data}, options, (), **own), prepare
    )


def wate(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    target: Any,
    treatment: Any = None,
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
    own = {
        "balance": balance,
        "target": target,
        "treatment": treatment,
        "treated": treated,
        "method": method,
    }
    return MomentModel.build(
        Recipe.of_call("wate", formula, {"data": data}, options, (), **own), prepare
    )
