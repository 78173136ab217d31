"""From a specification and its arms to the bases, stages and moment that the engine runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.basis import Basis, find_bases, to_bases
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..moments.linear import INSTRUMENTS, REGRESSORS, Share
from ..moments.user import SeparableMoment
from ..weighting.methods import Method, plan
from ..weighting.problem import (
    BALANCE,
    EMPHASIS,
    KNOWN,
    PROPENSITY,
    Arm,
    Problem,
    Tally,
    Target,
    Terms,
)
from .conditions import choose_condition, final_terms
from .expansion import Expansion
from .specification import MATRICES, Specification


def assemble(
    spec: Specification,
    groups: Sequence[str],
    arms: Sequence[Arm],
    target: frozenset[int] | Target,
    labels: Mapping[str, str],
    shares: Mapping[int, Share] | None = None,
    rows: Rows | None = None,
    advice: str = "",
) -> Setup:
    """`rows` replaces the blocks that the specification would build. `advice` is this
    problem's own way out of an OverlapError."""
    recipe, method = spec.recipe, spec.method
    lost = [
        level
        for key in (REGRESSORS, INSTRUMENTS)
        if key in spec.designs
        for level in spec.table.unrepresented_levels(key, spec.designs[key])
    ]
    rows = rows or spec.table.rows(spec.designs)
    expansion = None
    if recipe["degree"] is not None:
        expansion = Expansion(rows, spec.designs[BALANCE], recipe["degree"])
        rows = expansion.rows
    cells, bases = _survey(spec, rows, groups, arms)
    if lost:
        raise DataError(
            f"The levels {listing(lost)} occur only in incomplete rows, so their coefficients "
            "cannot be estimated. Merge them with other levels."
        )
    terms = {
        key: Terms(bases[key], _implied(spec, key), spec.designs[key].levels)
        for key in MATRICES[:2]
        if key in bases
    }
    rows, problem = to_bases(rows, bases), Problem(groups, arms, target, cells, terms, advice)
    condition, names, model = choose_condition(recipe, rows, bases, shares)
    if expansion is not None:
        rows, problem = expansion.apply(rows, problem, method, condition)

    weighting = plan(problem, method)
    if method.normalize and (shares or isinstance(recipe.formula, SeparableMoment)):
        weighting.rescale(within_domain=recipe["domain"] is not None)
    if not method.normalize and spec.table.domain_gaps:
        raise DataError("With normalize=False, the domain must be known for incomplete rows too.")
    final = final_terms(condition, rows, weighting, method.normalize)
    notes = spec.notes
    if unused := spec.designs[BALANCE].unused:
        notes.add(f"Dropped balance terms, unused or constant levels: {listing(unused, 40)}.")
    if expansion is not None and method.name == "ipw" and (method.known or PROPENSITY in terms):
        notes.add("degree= expands the balance terms, which IPW does not use for its weights here.")
    labels = {"Model": model, "Method": _method_title(method), **labels}
    if (domain := recipe["domain"]) is not None:
        labels["Domain"] = domain if isinstance(domain, str) else "as given"
    if method.name != "impute":
        labels["Link"] = "known propensity" if method.known else method.link.name
    setup = Setup(spec.table, rows, method, weighting, final, names, labels, notes, spec.designs)
    setup.family = getattr(condition, "family", None)
    if expansion is not None:
        setup.degree, setup.criterion = expansion.degree, expansion.criterion
        labels["Series degree"] = str(setup.degree)
    recipe.scope.release()
    return setup


def _implied(spec: Specification, key: str) -> dict[str, Any]:
    spare = len(spec.names[key]) - len(spec.designs[key].names)
    mixes = spec.designs[key].reference_columns()
    return {name: np.pad(mix, (0, spare)) for name, mix in mixes.items()}


def _survey(
    spec: Specification, rows: Rows, groups: Sequence[str], arms: Sequence[Arm]
) -> tuple[dict[Any, Tally], dict[str, Basis]]:
    """One pass for the size of each cell and the spread of each matrix."""

    def look(block: Block) -> Any:
        extents = {key: Range.of(block[key]) for key in (KNOWN, EMPHASIS) if key in block.arrays}
        return {block.cell: (len(block), block.weight.sum(), len(block) * block.inside)}, extents

    bases, (tallies, extents) = find_bases(rows, spec.names, look)
    cells = {cell: Tally(*tallies[cell]) for cell in sorted(tallies)}
    if empty := [arm for arm in arms if arm.cell not in cells]:
        counts = ", ".join(
            f"{tally.rows:,} {'' if cell.complete else 'incomplete '}{groups[cell.group]}"
            for cell, tally in cells.items()
        )
        raise DataError(f"The {empty[0].title} arm has 0 complete rows. There are {counts} rows.")
    if outside := [arm for arm in arms if not cells[arm.cell].inside]:
        raise DataError(f"The {outside[0].title} arm has 0 complete rows in the domain.")
    for key, argument, most in ((KNOWN, "known_propensity", 1), (EMPHASIS, "target", np.inf)):
        if key in extents and not 0 <= extents[key].low[0] <= extents[key].high[0] <= most:
            raise DataError(
                f"{argument} must lie in [0, {most}], but runs from {extents[key].low[0]:g} "
                f"to {extents[key].high[0]:g}."
            )
    if EMPHASIS in extents and not extents[EMPHASIS].high[0]:
        raise DataError("target is zero in every row.")
    return cells, bases


def _method_title(method: Method) -> str:
    if method.name == "aipw":
        return f"AIPW ({method.variant})"
    if not method.normalize:
        return "IPW (Horvitz-Thompson)"
    return "Imputation" if method.name == "impute" else method.name.upper()
