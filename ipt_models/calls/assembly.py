"""From the data that a call has read, and what it compares, to an estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..blocks.block import Block, Cell
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.bases import find_bases, to_bases
from ..data.basis import Basis
from ..errors import DataError, listing
from ..estimation.estimator import Estimator
from ..moments.linear import EXPOSURE, INSTRUMENTS, REGRESSORS, Share, with_exposure
from ..moments.user import SeparableMoment
from ..weighting.problem import (
    BALANCE,
    EMPHASIS,
    KNOWN,
    PROPENSITY,
    Arm,
    Step,
    Tally,
    Target,
    Terms,
)
from ..weighting.weighting import Weighting
from .conditions import choose_condition, final_terms
from .expansion import Expansion
from .reader import Reader
from .remarks import add_notes, refuse_mismatches, summary_labels
from .reuse import reusable_fit, reused_rows


@dataclass(frozen=True)
class Comparison:
    """What a question asks of the weights: that these arms each represent the target."""

    groups: Sequence[str]
    arms: Sequence[Arm]
    target: Target
    # The summary's words for it, and what else to try if an arm cannot be balanced.
    labels: Mapping[str, str] = field(default_factory=dict)
    advice: str = ""
    # What each group adds to a linear moment, if no single row has all of it.
    shares: Mapping[int, Share] | None = None


def assemble(reader: Reader, asked: Comparison, rows: Rows | None = None) -> Estimator:
    """`rows` replaces the blocks that the reader would build."""
    call, method, dataset = reader.call, reader.method, reader.dataset
    lost = [
        level
        for key in (REGRESSORS, INSTRUMENTS)
        if key in dataset.designs
        for level in dataset.unrepresented_levels(key)
    ]
    earlier, expansion = reusable_fit(reader), None
    if rows is not None:
        earlier, columns = None, reader.columns
    elif earlier is not None:
        rows, columns = reused_rows(reader, earlier)
    else:
        if call["degree"] is None:
            # A tolerance needs each level's own coefficient.
            keys = (key for key in dataset.designs if key in (*reader.plan.keys, PROPENSITY))
            dataset.hold_as_codes(keys, absorb=method.tolerance is None)
        rows, columns = dataset.rows(dataset.designs), reader.columns
    if call["degree"] is not None:
        expansion = Expansion(rows, dataset.designs[BALANCE], call["degree"])
        rows = expansion.rows
    cells, bases = _survey(reader, rows, columns, asked)
    if lost:
        raise DataError(
            f"The levels {listing(lost)} occur only in incomplete rows, so their coefficients "
            "cannot be estimated. Merge them with other levels."
        )
    rows = to_bases(rows.map(with_exposure) if EXPOSURE in dataset.designs else rows, bases)
    rows = reader.family.prepared(rows) if reader.family else rows
    problem = (
        earlier.estimator.problem
        if earlier
        else reader.plan.problem(
            _whole(reader, asked, cells, bases), lambda key: _terms(reader, key, bases)
        )
    )
    condition, names, title = choose_condition(reader, rows, bases, asked.shares)
    if expansion is not None:
        rows, problem = expansion.apply(rows, problem, method, condition, dataset.notes)

    weighting = Weighting(problem, method)
    refuse_mismatches(weighting, dataset)
    add_notes(reader)
    if method.normalize and (asked.shares or isinstance(call.formula, SeparableMoment)):
        weighting.rescale(within_domain=call["domain"] is not None)
    terms, labels = (
        final_terms(condition, rows, weighting),
        summary_labels(reader, title, asked.labels),
    )
    estimator = Estimator(
        dataset, rows, weighting, terms, names, labels, reader.family if names else None
    )
    estimator.settled = earlier.settled if earlier else None
    if expansion is not None:
        estimator.degree, estimator.criterion = expansion.degree, expansion.criterion
        labels["Series degree"] = str(estimator.degree)
    call.scope.release()
    return estimator


def _whole(
    reader: Reader, asked: Comparison, cells: Mapping[Cell, Tally], bases: Mapping[str, Basis]
) -> Step:
    balance = _terms(reader, BALANCE, bases)
    propensity = _terms(reader, PROPENSITY, bases) if PROPENSITY in bases else balance
    roles = {cell: Cell(cell.group, cell.complete) for cell in cells}
    return Step(
        asked.groups,
        asked.arms,
        asked.target,
        balance,
        propensity,
        cells,
        roles,
        advice=asked.advice,
    )


def _terms(reader: Reader, key: str, bases: Mapping[str, Basis]) -> Terms:
    design = reader.dataset.designs[key]
    spare = len(bases[key].names) - len(design.names)
    implied = {name: np.pad(mix, (0, spare)) for name, mix in design.reference_columns().items()}
    return Terms(key, bases[key], implied, design.levels, design.coding.spans)


def _survey(
    reader: Reader, rows: Rows, columns: Mapping[str, list[str]], asked: Comparison
) -> tuple[dict[Cell, Tally], dict[str, Basis]]:
    """One pass for the size of each cell and the spread of each matrix."""

    def look(block: Block) -> tuple[dict[Cell, tuple[int, float, int]], dict[str, Range]]:
        extents = {
            key: Range.of(block[key]) for key in (KNOWN, EMPHASIS, EXPOSURE) if key in block.arrays
        }
        return {block.cell: (len(block), block.weight.sum(), len(block) * block.inside)}, extents

    bases, (tallies, extents) = find_bases(rows, columns, look, reader.dataset.storage)
    cells = {cell: Tally(*tallies[cell]) for cell in sorted(tallies)}
    for arm in asked.arms:
        if not (own := [tally for cell, tally in cells.items() if cell[:2] == arm.role[:2]]):
            counts = ", ".join(
                f"{tally.rows:,} {'' if cell.complete else 'incomplete '}{asked.groups[cell.group]}"
                for cell, tally in cells.items()
            )
            raise DataError(f"The {arm.title} arm has 0 complete rows. There are {counts} rows.")
        if not any(tally.inside for tally in own):
            raise DataError(f"The {arm.title} arm has 0 complete rows in the domain.")
    for key, argument, most in ((KNOWN, "known_propensity", 1), (EMPHASIS, "target", np.inf)):
        if key in extents and not 0 <= extents[key].low[0] <= extents[key].high[0] <= most:
            raise DataError(
                f"{argument} must lie in [0, {most}], but runs from {extents[key].low[0]:g} "
                f"to {extents[key].high[0]:g}."
            )
    if EMPHASIS in extents and not extents[EMPHASIS].high[0]:
        raise DataError("target is zero in every row.")
    if EXPOSURE in extents and extents[EXPOSURE].low[0] <= 0:
        raise DataError(
            f"exposure must be positive, but its least value is {extents[EXPOSURE].low[0]:g}."
        )
    return cells, bases
