"""Treatment effects: each level's rows are weighted to represent one target population."""

import re
from typing import Any, Unpack

from ..data.binding import bind_factor
from ..data.formula import Factor
from ..data.layout import GROUPS
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..moments.linear import REGRESSORS
from ..moments.user import SeparableMoment
from ..weighting.methods import PLANNERS
from ..weighting.problem import EMPHASIS, Arm, Target
from .assembly import assemble
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

MOST_LEVELS = 20


def named_factor(spec: Specification, argument: str) -> Factor:
    """The factor for an argument that is a column, an expression or an array."""
    given = spec.recipe[argument]
    if isinstance(given, str) and given not in spec.samples[0].frame.columns:
        return bind_factor(given, spec.samples, spec.recipe.scope)
    return Factor.of_column(spec.column(0, argument, given))


def treatment_factor(spec: Specification) -> Factor:
    if spec.recipe["treatment"] is not None:
        return named_factor(spec, "treatment")
    if spec.is_moment or not spec.inputs[REGRESSORS].formula.factors:
        raise DataError(
            "Name the treatment with treatment=, as there is no first regressor to take."
        )
    return next(iter(spec.inputs[REGRESSORS].formula.factors.values()))


def treatment_arms(spec: Specification, treatment: Factor) -> list[Arm]:
    """An arm for each level. Two numbers become 0 and 1, so the intercept is the untreated mean."""
    name, levels = treatment.name, spec.designs[GROUPS].levels[treatment.name]
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} is {levels[0]!r} in all {spec.table.used:,} rows, so the "
            "other arm is empty (0 rows)."
        )
    fractional = any(isinstance(level, float) and level % 1 for level in levels)
    if len(levels) > MOST_LEVELS or (fractional and len(levels) > max(2, spec.table.used / 5)):
        raise DataError(
            f"The treatment {name!r} has {len(levels):,} distinct values in {spec.table.used:,} "
            f"rows, so it looks continuous. Cut it into at most {MOST_LEVELS} levels, or name "
            "another with treatment=."
        )
    design = spec.designs.get(REGRESSORS)
    for factor in design.factors.values() if design else ():
        same = factor.name == name or (
            factor.source is None is treatment.source and factor.labels == treatment.labels
        )
        if design and same and factor.name not in design.levels:
            if len(levels) > 2:
                spec.notes.append(
                    f"{name} enters as a number; write C({name}) for each level's effect."
                )
            elif levels != [0, 1]:
                factor.recode = (levels[0], levels[1])
    if len(treatment.labels) == 1 and re.match(
        rf"C\({re.escape(str(treatment.labels[0]))}[,)]", name
    ):
        name = treatment.labels[0]
    shown = [f"{name} = {int(v) if isinstance(v, float) and v.is_integer() else v}" for v in levels]
    if len(levels) == 2:
        return [Arm("control", 0, shown[0]), Arm("treated", 1, shown[1])]
    return [Arm(text, group) for group, text in enumerate(shown)]


def _prepare(recipe: Recipe) -> Setup:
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
    if len(arms) > 2 and isinstance(recipe.formula, SeparableMoment):
        raise DataError(f"A SeparableMoment compares two arms, and there are {len(arms)}.")
    labels = {"Estimand": estimand.upper()}
    labels |= {"Treated level": arms[1].detail} if len(arms) == 2 else {"Reference": arms[0].name}
    target: frozenset[int] | Target = frozenset(range(len(arms)))
    if estimand == "wate":
        target = Target.OVERLAP if overlap else Target.WEIGHTED
        labels["Target"] = "overlap" if overlap else f"g = {spec.designs[EMPHASIS].names[0]}"
    elif estimand != "ate":
        focal = arms[_focal(recipe, spec.designs[GROUPS].levels[treatment.name])]
        target, labels["Target"] = frozenset([focal.group]), focal.detail or focal.name
    return assemble(spec, [arm.name for arm in arms], arms, target, labels)


def _focal(recipe: Recipe, levels: list[Any]) -> int:
    focal = recipe["focal"]
    if focal is None:
        if recipe.function == "att" and len(levels) > 2:
            raise DataError(f"With several treatments, att needs focal=, one of {listing(levels)}.")
        return int(recipe.function == "att")
    if focal not in levels:
        raise DataError(f"focal={focal!r} is not a level of the treatment: {listing(levels, 20)}.")
    return levels.index(focal)


def ate(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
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
        By default the first right-hand variable. Of two levels, True or the later is treated.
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
    own = {"balance": balance, "treatment": treatment, "method": method}
    return MomentModel.build(
        Recipe.of_call("ate", formula, {"data": data}, options, (), **own), _prepare
    )


def att(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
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
    own = {"balance": balance, "treatment": treatment, "method": method, "focal": focal}
    return MomentModel.build(
        Recipe.of_call("att", formula, {"data": data}, options, (), **own), _prepare
    )


def atc(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    treatment: Any = None,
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
    own = {"balance": balance, "treatment": treatment, "method": method, "focal": focal}
    return MomentModel.build(
        Recipe.of_call("atc", formula, {"data": data}, options, (), **own), _prepare
    )


def wate(
    formula: Specified,
    data: Any = None,
    *,
    balance: str,
    target: Any,
    treatment: Any = None,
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
    own = {"balance": balance, "target": target, "treatment": treatment, "method": method}
    return MomentModel.build(
        Recipe.of_call("wate", formula, {"data": data}, options, (), **own), _prepare
    )
