"""Proves that an arm cannot be balanced, and says why in the user's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.matrices import written_out
from ..blocks.products import range_of_product
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.basis import AbsorbedBasis
from ..engine.stage import Settings
from ..errors import OverlapError, listing, plural
from .categories import empty_categories, empty_levels
from .hull import Hull
from .levels import LevelHull, level_totals
from .problem import Arm, Step, Terms


class Shortfall(NamedTuple):
    """The target's total of the basis, and the part of it that the free weights must supply."""

    target: Array
    needed: Array
    # Whether those weights may be negative.
    signed: bool
    # The number of rows that a likelihood set apart, if the totals are theirs.
    separated: int = 0


def cannot_represent(step: Step, arm: Arm) -> str:
    where = f" ({step.name})" * bool(step.name)
    return f"The {arm.title} rows cannot be weighted to represent the target{where}"


def refuse_if_unreachable(
    rows: Rows,
    step: Step,
    terms: Terms,
    arm: Arm,
    usable: Callable[[Block], Any],
    shortfall: Shortfall,
    settings: Settings,
) -> None:
    """`usable` gives those rows of one of the arm's blocks whose weights are free."""
    if not shortfall.target[0] > 0:
        raise OverlapError(f"The target of the {arm.title} rows has no weight.", arm=arm.name)
    basis, cells = terms.basis, step.cells_of(arm.role)
    opening = cannot_represent(step, arm)
    if not np.isfinite(everything := shortfall.needed / shortfall.target[0]).all():
        return
    size = basis.size - basis.absorbed
    names, columns = _candidates(terms, size)
    wanted = everything[:size]
    # Below this, rounding could pass for a proof.
    tol = max(settings.tol, 1e-11, 1e-15 * basis.rounding) * max(1, np.abs(wanted).max() / 10)

    def with_levels(block: Block) -> Any:
        return usable(block) if block.cell in cells else None

    def points(block: Block) -> Any:
        found = with_levels(block)
        return getattr(found, "inner", found)

    if isinstance(basis, AbsorbedBasis):
        shares = level_totals(everything, basis.scales)
        free = rows.total(
            lambda b: (
                np.bincount(usable(b).codes, minlength=len(shares)) if b.cell in cells else None
            )
        )
        if (
            failing := (np.abs(shares) > tol) & (free == 0)
            | (shares < -tol) & (not shortfall.signed)
        ).any():
            lines, named = empty_levels(rows, step, terms, arm, np.flatnonzero(failing))
            verdict = (
                f"{opening}: no weights "
                f"balance {plural(int(failing.sum()), 'level')} of {basis.factor}."
            )
            raise OverlapError(
                "\n".join([verdict, *lines, _advice(step, True)]), named[:1], arm.name
            )
    hull, beside = Hull(rows, points, columns, wanted, shortfall.signed, tol), []

    def extent(block: Block) -> Range | None:
        found = points(block)
        return None if found is None or not len(found) else range_of_product(found, columns)

    if (span := rows.total(extent)) is None:
        raise OverlapError(f"{opening}: none of them is in it.", arm=arm.name)
    if wanted[0] < -tol and not shortfall.signed:
        advice = "their least weights already exceed its total. Try fewer terms, or another method."
        raise OverlapError(f"{opening}: {advice}", arm=arm.name)
    target = shortfall.target[:size] @ columns / shortfall.target[0]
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
    else:
        if not (fails := hull.fails(range(len(names)))) and isinstance(basis, AbsorbedBasis):
            hull, beside = (
                LevelHull(rows, with_levels, shares, columns, wanted, shortfall.signed, tol),
                [basis.factor],
            )
            fails = hull.fails(range(len(names)))
        if not (fails or shortfall.separated):
            return
        if fails and not settings.thorough:
            raise OverlapError(f"{opening}.", arm=arm.name)
        chosen, proven = hull.smallest_failing() if fails else (list(range(len(names))), False)

    lines = [f"{opening}: {_verdict(len(chosen), proven, shortfall, beside)}"]
    shown = sorted(chosen)[:20]
    empty = empty_categories(
        rows,
        step,
        terms,
        arm,
        {names[j]: np.pad(columns[:, j], (0, basis.absorbed)) for j in shown + alone[1:20]},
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
    lines.append(_advice(step, bool(empty)))
    raise OverlapError("\n".join(lines), [names[j] for j in sorted(chosen)] + beside, arm.name)


def _candidates(terms: Terms, size: int) -> tuple[list[str], Array]:
    """The terms that can be at fault, in the first `size` columns of the basis, which must hold
    them."""
    loadings, names = terms.basis.loadings, terms.basis.names
    own = np.flatnonzero(abs(loadings[size:]).sum(axis=0) == 0)[1:]
    found = dict(zip([names[j] for j in own], written_out(loadings[:size][:, own]).T, strict=True))
    found |= {
        name: column[:size]
        for name, mix in terms.implied.items()
        if not (column := loadings @ mix)[size:].any()
    }
    return list(found), np.array(list(found.values())).reshape(-1, size).T


def _advice(step: Step, by_level: bool) -> str:
    change = (
        "merging such a level with another" if by_level else "dropping or coarsening a listed term"
    )
    restrict = ", or restricting the sample (subset=) to where the groups overlap"
    return f"Try {change}{restrict * (not step.target.goal)}. {step.advice}".strip()


def _verdict(count: int, proven: bool, shortfall: Shortfall, beside: list[str]) -> str:
    which = "this term" if count == 1 else f"these {count} terms together"
    which += "".join(f", beside the levels of {factor}" for factor in beside)
    least = "" if proven else " (none can be spared, but a smaller set may exist)"
    if shortfall.separated:
        return (
            f"the likelihood separates, giving {plural(shortfall.separated, 'row')} of it no "
            f"chance of being in that arm. No weights match those rows on {which}{least}."
        )
    return f"no weights balance {which}{least}."
