"""Says in rows, not in means, that a category is missing from an arm."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Cell
from ..blocks.rows import Rows
from ..data.levels import shown
from ..errors import plural
from .problem import Arm, Step, Terms


def empty_categories(
    rows: Rows, step: Step, terms: Terms, arm: Arm, columns: Mapping[str, Array]
) -> dict[str, str]:
    """A line for each of these terms that is a dummy, and constant in the arm."""
    if len(step.groups) > 1 and step.target.goal:
        return {}
    matrix = np.column_stack(list(columns.values()))

    def tally(block: Block) -> dict[Cell, Array] | None:
        if block.cell not in step.roles:
            return None
        values = block[terms.key] @ matrix
        return {
            step.roles[block.cell]: np.array(
                [(np.abs(values - level) < 1e-7).sum(axis=0) for level in (0, 1)]
            )
        }

    counts, lines = rows.total(tally), {}
    for j, name in enumerate(columns):
        is_dummy = all(each[:, j].sum() == step.tallies[cell].rows for cell, each in counts.items())
        for value in (1, 0) if is_dummy else ():
            others = {
                cell: int(each[value, j]) for cell, each in sorted(counts.items()) if each[value, j]
            }
            if others and arm.role not in others:
                lines[name] = (
                    f"{_category(name, value, terms.levels)}: {_counted(step, arm, others)}"
                )
    return lines


def empty_levels(
    rows: Rows, step: Step, terms: Terms, arm: Arm, codes: Array
) -> tuple[list[str], list[str]]:
    """The same for some levels of an absorbed factor; and their columns' names."""
    basis: Any = terms.basis
    count, key, levels = basis.absorbed + 1, terms.key, terms.levels[basis.factor]
    names = basis.names[basis.span]
    listed = set(names)
    reference = next(
        j
        for j, level in enumerate(levels)
        if not {f"{basis.factor}[T.{text}]" for text in (level, repr(level))} & listed
    )
    by_code = [*levels[:reference], *levels[reference + 1 :], levels[reference]]
    counts = rows.total(
        lambda b: (
            {step.roles[b.cell]: np.bincount(b[key].codes, minlength=count)}
            if b.cell in step.roles
            else None
        )
    )
    codes = np.array(
        sorted(
            codes, key=lambda code: reference if code == count - 1 else code + (code >= reference)
        )
    )
    lines = [
        f"  {variable_of(basis.factor)} = {shown(by_code[code])}: "
        + _counted(
            step,
            arm,
            {role: int(each[code]) for role, each in sorted(counts.items()) if each[code]},
        )
        for code in codes[:10]
    ]
    names.append(f"{basis.factor}[{by_code[-1]}]")
    return lines + [f"  and {len(codes) - 10:,} more"] * (len(codes) > 10), [
        names[code] for code in codes
    ]


def _counted(step: Step, arm: Arm, counts: Mapping[Cell, int]) -> str:
    found = ", ".join(plural(n, f"{_title(step, role)} row") for role, n in counts.items())
    lacking = _title(step, arm.role)
    return found + f", no {'controls' if lacking == 'control' else f'{lacking} rows'}" * (
        arm.role not in counts
    )


def _title(step: Step, cell: Cell) -> str:
    state = "complete" if cell.complete else "incomplete"
    if len(step.groups) == 1:
        return state
    mixed = Cell(cell.group, False) in step.tallies
    return f"{state} " * mixed + step.groups[cell.group]


def _category(column: str, value: int, levels: Mapping[str, list[Any]]) -> str:
    """From C(marital)[T.8] to marital = 8."""
    pieces, rest = [], column
    while rest:
        found = [
            (name, level, len(text))
            for name, each in levels.items()
            if rest.startswith(f"{name}[")
            for level in each
            for text in (
                f"{name}[{prefix}{spelt}]"
                for prefix in ("T.", "")
                for spelt in (level, repr(level))
            )
            if f"{rest}:".startswith(f"{text}:")
        ]
        if not found:
            return f"{column} = {value}"
        pieces.append(found[0][:2])
        rest = rest[found[0][2] + 1 :]
    [(name, level), *more] = pieces
    if not value and (more or len(levels[name]) > 2):
        return f"{column} = 0"
    if not value:
        pieces = [(name, next(other for other in levels[name] if other != level))]
    return ", ".join(f"{variable_of(name)} = {shown(level)}" for name, level in pieces)


def variable_of(factor: str) -> str:
    """The variable in C(variable, ...)."""
    found = re.fullmatch(r"C\((\w+)(,.*)?\)", factor)
    return found[1] if found else factor
