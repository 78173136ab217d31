"""Problems of several steps: waves and treatments in turn, or patterns and subgroups side by
side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..blocks.block import Cell
from ..errors import DataError
from .problem import Arm, Problem, Step, Target, Terms
from .shares import Shares


class Stratum(NamedTuple):
    """A wave or a pattern: its terms, and what the table of patterns says of it."""

    name: str
    terms: Terms
    facts: Mapping[str, Any] = {}
    advice: str = ""


class Decision(NamedTuple):
    """One of several treatments in time."""

    name: str
    arms: Sequence[Arm]
    terms: Terms


def by_wave(whole: Step, waves: Sequence[Stratum]) -> Problem:
    """An incomplete cell's pattern is the number of steps that its rows stayed through."""

    def roles(wave: int) -> dict[Cell, Cell]:
        return {
            cell: Cell(cell.group, cell.complete or cell.pattern > wave)
            for cell in whole.cells
            if cell.complete or cell.pattern >= wave
        }

    steps = [_on(whole, waves[0], roles(0))]
    for number, wave in enumerate(waves[1:], 1):
        for arm in whole.arms:
            steps.append(replace(_on(whole, wave, roles(number)).within(arm), after=len(steps)))
    return Problem(whole, steps)


def by_pattern(whole: Step, patterns: Mapping[int, Stratum]) -> Problem:
    """Within each arm the complete rows stand in for every pattern. Then arms are compared."""
    complete = {cell: role for cell, role in whole.roles.items() if cell.complete}
    steps = []
    for number, pattern in patterns.items():
        for arm in whole.arms:
            if (cell := Cell(arm.group, False, number)) in whole.cells:
                roles = complete | {cell: Cell(arm.group, False)}
                steps.append(_on(whole, pattern, roles).within(arm))
    if len(whole.groups) == 1:
        return Problem(whole, steps, leads=())
    last = replace(whole, roles=complete, name="treatment", after=len(steps))
    return Problem(whole, [*steps, last], leads=[len(steps)])


def after_nonresponse(whole: Step, terms: Terms, method: Any) -> Problem:
    first = replace(
        _on(whole, Stratum("nonresponse", terms), whole.roles), target=Target(), method=method
    )
    complete = {cell: role for cell, role in whole.roles.items() if cell.complete}
    return Problem(whole, [first, replace(whole, roles=complete, name="calibration", after=1)], [1])


def by_level(whole: Step, names: Sequence[str]) -> Problem:
    """Every cell's level is its subgroup."""
    steps = [
        replace(
            whole,
            name=name,
            roles={c: role for c, role in whole.roles.items() if c.level == number},
        )
        for number, name in enumerate(names)
    ]
    for step in steps:
        if empty := [arm for arm in step.arms if arm.role not in step.tallies]:
            raise DataError(
                f"The {empty[0].title} arm has 0 complete rows where {step.name}. Merge that level "
                "with another, or leave it out with subset=."
            )
    return Problem(whole, steps, range(len(steps)))


def in_sequence(
    whole: Step,
    decisions: Sequence[Decision],
    histories: Mapping[Cell, tuple[int, ...]],
    stabilize: bool,
) -> Problem:
    """`histories` has each cell's level of every treatment that its rows stayed for."""
    steps, shares = [], []
    for number, (name, arms, terms) in enumerate(decisions):
        own = {cell: history for cell, history in histories.items() if len(history) > number}
        roles = {c: Cell(h[number], c.complete or len(h) > number + 1) for c, h in own.items()}
        step = _on(whole, Stratum(name, terms, advice=whole.advice), roles)
        steps.append(replace(step, groups=[arm.name for arm in arms], arms=arms, after=number))
        if empty := [arm for arm in arms if arm.role not in steps[-1].tallies]:
            raise DataError(
                f"No row with {empty[0].detail} stays beyond it. Merge that level with another."
            )
        shares.append(
            Shares(f"share ({name})", {c: (h[:number], h[number]) for c, h in own.items()})
        )
    return Problem(whole, steps, stabilisers=[each for each in shares if stabilize and each.size])


def _on(whole: Step, stratum: Stratum, roles: Mapping[Cell, Cell]) -> Step:
    return replace(
        whole,
        balance=stratum.terms,
        propensity=stratum.terms,
        roles=roles,
        name=stratum.name,
        facts=stratum.facts,
        advice=stratum.advice,
    )
