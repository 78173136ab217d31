"""The moment condition that a call's arguments ask for."""

from collections.abc import Mapping

from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.condition import Condition, Term
from ..errors import DataError, check_fraction, listing
from ..moments.custom import Custom
from ..moments.glm import Glm, as_family, is_least_squares, link_name
from ..moments.linear import (
    INSTRUMENTS,
    OFFSET,
    REGRESSORS,
    Linear,
    Share,
    TargetFit,
    regressors_of_arms,
)
from ..moments.quantile import Quantile
from ..weighting.balancing import in_domain
from ..weighting.methods import Weighting
from .recipe import Recipe


def choose_condition(
    recipe: Recipe, rows: Rows, bases: Mapping[str, Basis], shares: Mapping[int, Share] | None
) -> tuple[Condition, list[str], str]:
    """The condition, its parameters' names, and its own name."""
    if REGRESSORS not in bases:
        return (
            Custom(recipe.formula, rows),
            list(recipe.formula.start),
            type(recipe.formula).__name__,
        )
    regressors, instruments = bases[REGRESSORS], bases.get(INSTRUMENTS)
    regressors.refuse_collinear("regressors")
    names = regressors.names
    if not names:
        raise DataError("The formula has no regressors.")
    if recipe["quantile"] is not None:
        level = check_fraction("quantile", recipe["quantile"])
        rows.blocks("Quantile regression")
        return Quantile(regressors, level), names, f"Quantile {level:g}"
    family = as_family(recipe["family"] or "gaussian") if "family" in recipe.arguments else None
    if family is not None and not is_least_squares(family):
        if instruments is not None:
            raise DataError(
                "instruments= is for linear models. Write a Moment for a nonlinear one."
            )
        alpha = f", alpha = {family.alpha:g}" if hasattr(family, "alpha") else ""
        title = f"{type(family).__name__} ({link_name(family.link)}{alpha})"
        return Glm(regressors, family), names, title
    if instruments is None:
        return Linear(regressors, None, shares), names, "Least squares"
    if instruments.size < regressors.size:
        redundant = (
            f" ({listing(instruments.dropped)} being collinear)" if instruments.dropped else ""
        )
        raise DataError(
            f"There are too few instruments: {listing(instruments.names)}{redundant} for the "
            f"regressors {listing(names)}. instruments= must list the exogenous regressors too."
        )
    instruments.refuse_collinear("instruments")
    return Linear(regressors, instruments, shares), names, "Instrumental variables"


def final_terms(
    condition: Condition, rows: Rows, weighting: Weighting, normalize: bool
) -> list[Term]:
    """The final equations; unless `normalize`, they divide each arm's total by the target's."""
    if normalize:
        return [Term(weighting.model_weight, condition)]
    plain = isinstance(condition, Linear) and not (condition.instrumented or condition.shares)
    each = regressors_of_arms(rows) if plain else None
    if each is None or rows.total(lambda block: OFFSET in block.arrays):
        raise DataError(
            'normalize=False is for means and their differences, as in "y ~ 1" or "y ~ treat".'
        )
    assert isinstance(condition, Linear)
    outcomes = {arm.group: Share(1, False) for arm in weighting.problem.arms}
    return [
        Term(weighting.model_weight, Linear(condition.regressors, None, outcomes)),
        Term(in_domain(weighting.target), TargetFit(condition.regressors, each.T @ each)),
    ]
