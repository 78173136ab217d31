"""The final equations of a call: its moment condition under its weights."""

from collections.abc import Mapping

from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.condition import Condition, Term
from ..errors import DataError, listing
from ..moments.custom import Custom
from ..moments.linear import (
    INSTRUMENTS,
    OFFSET,
    REGRESSORS,
    Linear,
    Share,
    TargetFit,
    regressors_of_arms,
)
from ..moments.nothing import NoMoments, NoOutcome
from ..weighting.balancing import in_domain
from ..weighting.weighting import Weighting
from .reader import Reader


def choose_condition(
    reader: Reader, rows: Rows, bases: Mapping[str, Basis], shares: Mapping[int, Share] | None
) -> tuple[Condition, list[str], str]:
    """The condition, its parameters' names, and its own name."""
    if (family := reader.family) is None:
        moment = reader.call.formula
        return Custom(moment, rows), list(moment.start), type(moment).__name__
    if isinstance(family, NoOutcome):
        return NoMoments(), [], "None; weights only"
    regressors, instruments = bases[REGRESSORS], bases.get(INSTRUMENTS)
    regressors.refuse_collinear("regressors")
    if not (names := family.names(regressors.names)):
        if not family.has_mean:
            return NoMoments(), [], "Kaplan–Meier"
        raise DataError("The formula has no regressors.")
    if instruments is None:
        condition = Linear(regressors, None, shares) if shares else family.condition(regressors)
        if not condition.smooth:
            rows.blocks(f"{family.title} regression")
        return condition, names, family.title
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


def final_terms(condition: Condition, rows: Rows, weighting: Weighting) -> list[Term]:
    """Without `normalize`, they divide each arm's total by the target's."""
    if weighting.method.normalize or not condition.n_moments:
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
