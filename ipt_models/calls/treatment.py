"""Which variable is the treatment, and which of its levels is the control."""

import re
from typing import Any

from ..data.formula import Factor
from ..data.frames import is_dask
from ..data.layout import GROUPS
from ..data.levels import is_control, quoted, require_level, shown, treatment_order
from ..errors import DataError, listing
from ..moments.linear import OUTCOME, REGRESSORS
from ..moments.risk_sets import EVENT
from ..weighting.categories import variable_of
from ..weighting.problem import BALANCE, PROPENSITY, Arm
from .plan import check_levels
from .reader import Reader


def treatment_factor(reader: Reader) -> Factor:
    if (given := reader.call["treatment"]) is not None:
        factor, frame = reader.factor(0, "treatment", given), reader.samples[0].frame
        if (
            isinstance(given, str)
            or reader.call["treated"] is None
            or reader.family is None
            or is_dask(frame)
        ):
            return factor
        # If the array is the formula's own column, treated= must reach the formula too.
        values = frame[factor.labels[0]].astype(object)
        same = (
            c
            for c in reader.inputs[REGRESSORS].formula.labels
            if values.equals(frame[c].astype(object))
        )
        return next(map(Factor.of_column, same), factor)
    if reader.family is None or not reader.inputs[REGRESSORS].formula.factors:
        raise DataError(
            "Name the treatment with treatment=, as there is no first regressor to take."
        )
    return next(iter(reader.inputs[REGRESSORS].formula.factors.values()))


def treatment_arms(reader: Reader, treatment: Factor) -> list[Arm]:
    """An arm for each level, the control first. Two numbers become 0 and 1 in the formula."""
    levels = reader.dataset.designs[GROUPS].levels[treatment.name]
    check_levels(
        treatment.name,
        levels,
        reader.dataset.used,
        " Or use dose_response(), or name another with treatment=.",
    )
    twins, name = _twins(reader, treatment), variable_of(treatment.name)
    if reader.call.format == 1:
        control, twins = (
            levels[0],
            [f for f in twins if f.name not in reader.dataset.designs[REGRESSORS].levels],
        )
    else:
        control = _control(reader, treatment, twins)
    if levels[0] != control:
        levels = [control, *(level for level in levels if level != control)]
        reader.reorder(GROUPS, treatment.name, levels)
        if not twins and reader.call["treated"] is not None and reader.family is not None:
            reader.notes.add(
                f"treated= sets the arms. The formula does not hold {name} itself, so its terms "
                "keep their own signs."
            )
    for factor in twins:
        own = reader.dataset.designs[REGRESSORS].levels.get(factor.name)
        if own is None and len(levels) > 2:
            reader.notes.add(f"{name} enters as a number; write C({name}) for each level's effect.")
        elif own is None and levels != [0, 1]:
            factor.recode = (levels[0], levels[1])
        elif (
            own
            and len(own) == 2
            and own[0] != control
            and reader.kinds[REGRESSORS][factor.name].reference is None
        ):
            reader.reorder(REGRESSORS, factor.name, own[::-1])
    titles = [f"{name} = {shown(level)}" for level in levels]
    if len(levels) == 2:
        return [Arm("control", 0, titles[0]), Arm("treated", 1, titles[1])]
    return [Arm(title, group) for group, title in enumerate(titles)]


def _is_a_column(factor: Factor) -> bool:
    return factor.source is None or bool(re.fullmatch(r"C\(_column0(, .*)?\)", factor.source))


def _twins(reader: Reader, treatment: Factor) -> list[Factor]:
    """The regressors that are the treatment itself, bare or in C(...)."""
    factors = (
        reader.dataset.designs[REGRESSORS].factors.values()
        if REGRESSORS in reader.dataset.designs
        else ()
    )
    return [
        factor
        for factor in factors
        if factor.name == treatment.name
        or (_is_a_column(factor) and _is_a_column(treatment) and factor.labels == treatment.labels)
    ]


def _control(reader: Reader, treatment: Factor, twins: list[Factor]) -> Any:
    """As `treated=` or the formula says; failing that the first level, with a warning if the labels
    do not bear that out."""
    kinds = [
        reader.kinds[GROUPS][treatment.name],
        *(reader.kinds[REGRESSORS][f.name] for f in twins),
    ]
    levels, name = kinds[0].levels or [], variable_of(treatment.name)
    named = [kind.reference for kind in kinds if kind.reference is not None]
    listed = [kind.levels[0] for kind in kinds if kind.levels and kind.origin == "listed"]
    control = [*named, *listed, levels[0]][0]
    if (treated := reader.call["treated"]) is not None:
        if len(levels) > 2:
            raise DataError(
                f"treated= picks one of two levels, and {name!r} has {listing(levels, 20)}. Name "
                f"the control in the formula, as in C({name}, Treatment({quoted(levels[0])}))."
            )
        control = levels[1 - require_level("treated", treated, name, levels)]
        if any(reference != control for reference in named):
            raise DataError(
                f"treated={treated!r}, but the formula names that level as the reference, which "
                f"makes it the control. Use Treatment({quoted(control)}), or leave it out."
            )
    elif len(levels) == 2:
        [other] = [level for level in levels if level != control]
        order, focal = treatment_order(control, other), reader.call["focal"]
        settled = bool(named or listed)
        if settled and not isinstance(other, str) and other != 0:
            # Among codes such as 1 and 2, either may be the control.
            order = 0
        if focal is not None:
            chosen = levels[require_level("focal", focal, name, levels)]
            settled = chosen == (other if reader.call.function == "att" else control)
            order = order if settled else -1
        if order < 0 or not (order or settled):
            basis = (
                "as the formula has it" if named or listed else "only from the order of the labels"
            )
            reader.notes.warn(
                f"{name} = {quoted(other)} is taken as treated and {quoted(control)} as the "
                f"control, {basis}. "
                f"{'focal= sets the target but not the sign. ' * (focal is not None)}Pass "
                f"treated={quoted(other)}{f' or treated={quoted(control)}' * (not named)} to "
                "settle it."
            )
    elif reader.call.function == "atc" and reader.call["focal"] is None:
        plain = named or listed or is_control(control) or not isinstance(control, str)
        if not plain:
            reader.notes.warn(
                f"{name} = {quoted(control)} is taken as the control, only because it comes first. "
                "Pass focal= to settle it."
            )
    return control


def focal_group(reader: Reader, treatment: Factor, later: bool) -> int:
    """The group that is the target: `focal=`, or else the treated or the controls."""
    focal, levels = reader.call["focal"], reader.dataset.designs[GROUPS].levels[treatment.name]
    if focal is not None:
        return require_level("focal", focal, variable_of(treatment.name), levels)
    if later and len(levels) > 2:
        raise DataError(f"With several treatments, att needs focal=, one of {listing(levels)}.")
    return int(later)


def warn_if_outcome_is_balanced(reader: Reader) -> None:
    inputs = reader.inputs
    for outcome in (inputs[key].formula.labels for key in (OUTCOME, EVENT) if key in inputs):
        for key, argument in (
            *((key, BALANCE) for key in reader.plan.before_outcome),
            (PROPENSITY, PROPENSITY),
        ):
            if key in inputs and set(outcome) <= set(inputs[key].formula.labels):
                reader.notes.warn(
                    f"The outcome {listing(outcome)} is among the {argument} terms, so the "
                    f"weights remove the very effect being estimated. Take it out of {argument}=."
                )
