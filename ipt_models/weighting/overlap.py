"""Proves that an arm cannot be balanced, and says why in the user's terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..engine.stage import Settings
from ..errors import OverlapError, listing, plural
from .categories import empty_categories
from .hull import Hull
from .problem import Arm, Step, Terms


class Shortfall(NamedTuple):
    """The target's total of the basis, and the part of it that the free weights must supply."""

    target: Array
    needed: Array
    # Whether those weights may be negative.
    signed: bool
    # The number of rows that a likelihood set apart, if the totals are theirs.
    separated: int = 0


def refuse_if_unreachable(
    rows: Rows,
    step: Step,
    terms: Terms,
    arm: Arm,
    usable: Callable[[Block], Array],
    shortfall: Shortfall,
    settings: Settings,
) -> None:
    """`usable` gives those rows of one of the arm's blocks whose weights are free."""
    if not shortfall.target[0] > 0:
        raise OverlapError(f"The target of the {arm.title} rows has no weight.", arm=arm.name)
    basis = terms.basis
    names = [*basis.names[1:], *terms.implied]
    implied = [basis.loadings @ mix for mix in terms.implied.values()]
    columns = np.column_stack([basis.loadings[:, 1:], *implied])

    cells, within = step.cells_of(arm.role), f" ({step.name})" * bool(step.name)

    def points(block: Block) -> Array | None:
        return usable(block) if block.cell in cells else None

    wanted = shortfall.needed / shortfall.target[0]
    if not np.isfinite(wanted).all():
        return
    # Below this, rounding could pass for a proof.
    tol = max(settings.tol, 1e-11) * max(1, np.abs(wanted).max() / 10)
    hull = Hull(rows, points, columns, wanted, shortfall.signed, tol)
    opening = f"The {arm.title} rows cannot be weighted to represent the target{within}"

    def extent(block: Block) -> Range | None:
        found = points(block)
        return None if found is None or not len(found) else Range.of(found @ columns)

    if (span := rows.total(extent)) is None:
        raise OverlapError(f"{opening}: none of them is in it.", arm=arm.name)
    if wanted[0] < -tol and not shortfall.signed:
        advice = "their least weights already exceed its total. Try fewer terms, or another method."
        raise OverlapError(f"{opening}: {advice}", arm=arm.name)
    target = shortfall.target @ columns / shortfall.target[0]
    needed = target if shortfall.signed or wanted[0] <= 0 else wanted @ columns / wanted[0]
    spread = np.linalg.norm(columns[1:], axis=0)
    unit = np.where(spread > 0, spread, np.inf)
    beyond = np.maximum(needed - span.high, span.low - needed) / unit
    if shortfall.signed:
        # Weights of either sign reach any mean, unless the term is constant in the arm.
        beyond[span.high - span.low > 1e-8 * spread] = 0
    alone = [j for j in np.argsort(-beyond) if beyond[j] > tol]
    if alone and hull.fails(alone[:1]):
        chosen, proven = alone[:1], True
    elif hull.fails(range(len(names))):
        if not settings.thorough:
            raise OverlapError(f"{opening}.", arm=arm.name)
        chosen, proven = hull.smallest_failing()
    elif shortfall.separated:
        chosen, proven = list(range(len(names))), False
    else:
        return

    lines = [f"{opening}: {_verdict(len(chosen), proven, shortfall)}"]
    shown = sorted(chosen)[:20]
    empty = empty_categories(
        rows, step, terms, arm, {names[j]: columns[:, j] for j in shown + alone[1:20]}
    )
    for j in shown:
        if names[j] in empty:
            lines.append(f"  {empty[names[j]]}")
            continue
        noise = 1e-11 * (spread[j] + abs(columns[0, j]))
        mean, rest, low, high = (
            f"{0.0 if abs(value) < noise else value:.7g}"
            for value in (target[j], needed[j], span.low[j], span.high[j])
        )
        rest = "" if rest == mean else f" ({rest} in the rows that the arm stands in for)"
        lines.append(f"  {names[j]}: target mean {mean}{rest}; range in the arm [{low}, {high}]")
    if counted := [empty[names[j]] for j in alone[1:] if names[j] in empty]:
        lines += ["Likewise:", *(f"  {line}" for line in dict.fromkeys(counted))]
    if others := [names[j] for j in alone[1:] if names[j] not in empty]:
        lines.append(f"Also out of range: {listing(others)}.")
    change = (
        "merging such a level with another" if empty else "dropping or coarsening a listed term"
    )
    restrict = ", or restricting the sample (subset=) to where the groups overlap"
    lines.append(f"Try {change}{restrict * (not step.target.goal)}. {step.advice}".strip())
    raise OverlapError("\n".join(lines), [names[j] for j in sorted(chosen)], arm.name)


def _verdict(count: int, proven: bool, shortfall: Shortfall) -> str:
    which = "this term" if count == 1 else f"these {count} terms together"
    least = "" if proven else " (none can be spared, but a smaller set may exist)"
    if shortfall.separated:
        return (
            f"the likelihood separates, giving {plural(shortfall.separated, 'row')} of it no "
            f"chance of being in that arm. No weights match those rows on {which}{least}."
        )
    return f"no weights balance {which}{least}."
