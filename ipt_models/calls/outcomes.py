"""The outcome model that a call asks for, and the outcome as that model needs it."""

from dataclasses import replace
from numbers import Real

import numpy as np

from ..data.coding import Coding, Kind
from ..data.design import Design
from ..data.formula import Formula
from ..data.levels import conversion_advice, is_no_answer, quoted, treatment_order
from ..errors import DataError, check_choice, check_fraction, listing
from ..moments.cox import TIES, Cox
from ..moments.families import as_family
from ..moments.family import Family
from ..moments.glm import link_name
from ..moments.nothing import NoOutcome
from ..moments.quantile import QuantileFamily
from ..moments.user import Moment, SeparableMoment
from ..notes import Notes
from .arguments import OF_THE_MODEL
from .call import Call
from .questions import QUESTIONS

MOST_CATEGORIES = 50


def choose_family(call: Call) -> Family | None:
    """None for a moment function."""
    given = [name for name in OF_THE_MODEL if call.arguments.get(name) is not None]
    if isinstance(call.formula, str) and call.formula.lstrip().startswith("~"):
        if QUESTIONS[call.function].needs_outcome:
            raise DataError(f"{call.function}() needs an outcome before the ~.")
        if given:
            raise DataError(f"{given[0]}= needs an outcome. Pass it to with_outcome().")
        return NoOutcome()
    if isinstance(call.formula, Moment | SeparableMoment):
        if given:
            raise DataError(f"{given[0]}= needs a formula; a moment function is the whole model.")
        return None
    if "event" in given or "ties" in given or call["family"] == Cox.name:
        return _cox(call, given)
    call.exclude("quantile", "family")
    call.exclude("quantile", "instruments")
    if call["quantile"] is not None:
        family: Family = QuantileFamily(check_fraction("quantile", call["quantile"]))
    else:
        family = as_family("gaussian" if call["family"] is None else call["family"])
    if call["instruments"] is not None and type(family) is not Family:
        raise DataError("instruments= is for linear models. Write a Moment for a nonlinear one.")
    if call["exposure"] is not None and link_name(family.link) != "log":
        raise DataError('exposure= needs a model with the log link, such as family="poisson".')
    if call["offset"] is not None and not family.takes_offset:
        raise DataError(f"offset= does not apply to family={family.name!r}.")
    return family


def _cox(call: Call, given: list[str]) -> Cox:
    if "event" not in given:
        asked = "ties=" if "ties" in given else 'family="cox"'
        raise DataError(
            f"{asked} is for a Cox model, which needs event= to mark the times that are not "
            "censored."
        )
    others = ["family"] * (call["family"] != Cox.name) + ["exposure", "instruments", "quantile"]
    if clash := [name for name in others if name in given]:
        raise DataError(f"event= makes the formula a Cox model, so {clash[0]}= does not apply.")
    return Cox(check_choice("ties", call["ties"], TIES))


def event_design(formula: Formula, kind: Kind) -> Design:
    if kind.width != 1 and not kind.boolean:
        levels = kind.levels or []
        raise DataError(
            "event must be 1 or True for an event and 0 or False for a censored time, but "
            + (
                f"{kind.name!r} holds {listing(levels)}. Write a comparison such as "
                f'event="{kind.name} == {quoted(levels[-1])}".'
                if levels
                else "it has several columns."
            )
        )
    return _as_it_is(formula, kind)


def _as_it_is(formula: Formula, kind: Kind) -> Design:
    return Design(formula.factors, {}, Coding([kind.name], {}, [{kind.name: None}]))


def outcome_design(formula: Formula, kinds: list[Kind], family: Family, notes: Notes) -> Design:
    """Numbers as they are; categories as their positions. This fixes the family's `levels`."""
    if (
        family.takes_trials
        and sum(kind.width for kind in kinds) == 2
        and all(k.width for k in kinds)
    ):
        names = (
            [kind.name for kind in kinds]
            if len(kinds) == 2
            else [f"{kinds[0].name}[{j}]" for j in (0, 1)]
        )
        widths = {kind.name: kind.width for kind in kinds}
        return Design(
            formula.factors, {}, Coding(names, {}, [{k.name: None} for k in kinds]), widths=widths
        )
    if len(kinds) > 1:
        raise DataError(
            'The outcome must be one column, or with family="binomial" two of counts: '
            "successes, then failures."
        )
    [kind] = kinds
    if kind.width == 1:
        return _as_it_is(formula, kind)
    if not family.has_mean:
        raise DataError(
            f"With event=, the outcome must be a time, in numbers, and {kind.name!r} is not. The "
            'formula is "time ~ regressors".'
        )
    if family.categorical and kind.levels is not None:
        if kind.reference is not None and family.ordered:
            raise DataError("An ordinal outcome has no reference level. Order it with levels=.")
        if kind.reference is not None:
            kind = replace(
                kind, levels=sorted(kind.levels, key=lambda level: level != kind.reference)
            )
        family.levels = _categories(kind, family, notes)
    else:
        _check_binary(kind, notes)
    levels = kind.levels or []
    positions = np.arange(len(levels), dtype=float)[:, None]
    return Design(
        formula.factors, {kind.name: levels}, Coding([kind.name], {}, [{kind.name: positions}])
    )


def _categories(kind: Kind, family: Family, notes: Notes) -> list[object]:
    levels = kind.levels or []
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        raise DataError(
            f"family={family.name!r} needs an outcome with 2 to {MOST_CATEGORIES} levels, and "
            f"{kind.name!r} has {len(levels):,}."
        )
    words = all(isinstance(level, str) for level in levels)
    if words and all(level.lstrip("-").isdigit() for level in levels):
        words = levels != sorted(levels, key=int)
    plain = len(levels) == 2 and treatment_order(*levels) > 0
    column = kind.name[2:-1] if kind.name.startswith("C(") else kind.name
    if family.ordered and words and not (kind.is_arranged or plain):
        notes.warn(
            f"The order of {kind.name} is taken to be {' < '.join(levels)}, only from its labels. "
            f"Write C({column}, levels=[...]) to settle it."
        )
    if family.ordered and (unanswered := list(filter(is_no_answer, levels))):
        notes.warn(
            f"{listing(unanswered)} is taken as a step on the scale of {kind.name}. Replace it "
            "with None if it is a gap."
        )
    return levels


def _check_binary(kind: Kind, notes: Notes) -> None:
    if kind.levels is None:
        raise DataError(
            f"The outcome {kind.name!r} must be numeric or binary, but has {kind.width} columns."
            + ' Successes and failures need family="binomial".' * (kind.width == 2)
        )
    if len(kind.levels) != 2:
        labelled = any(isinstance(level, Real) for level in kind.levels)
        raise DataError(
            f"The outcome {kind.name!r} must be numeric or binary, but has levels "
            f"{listing(kind.levels)}. "
            + (
                conversion_advice(kind.name)
                if labelled
                else 'Replace a non-answer with None. For categories, use family="ordinal" or '
                '"multinomial".'
            )
        )
    text = f"The outcome is 1 where {kind.name} is {kind.levels[1]!r}"
    if kind.origin != "listed" and treatment_order(*kind.levels) <= 0:
        first, second = (f"I({kind.name} == {quoted(level)})" for level in kind.levels)
        notes.warn(
            f"{text}, only from the order of the labels. Write {first} or {second} to settle it."
        )
    elif not kind.boolean:
        notes.add(f"{text}.")
