"""Known population figures as they are published, turned into the means of a design's columns."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..blocks.block import Array, Block, Part
from ..blocks.matrices import written_out
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.basis import Basis
from ..data.design import Design, factor_values
from ..data.formula import parse_terms
from ..data.levels import find_level, quoted, shown
from ..errors import DataError, OverlapError, listing, suggestion
from ..notes import Notes
from ..weighting.problem import BALANCE
from .reader import Reader

Term: TypeAlias = tuple[str, ...]
# A cell is the position of its level in each of a term's factors.
Shares: TypeAlias = dict[tuple[int, ...], float]
_LEVEL = re.compile(r"(.+)\[T\.(.+)\]")


def read_targets(targets: Any, reader: Reader) -> dict[Term, Any]:
    """Each term's mean, or a figure for each tuple of its factors' levels."""
    if not hasattr(targets, "items") or not len(targets):
        raise DataError('targets must map terms to their known means, as in {"age": 41.2}.')
    found: dict[Term, Any] = {}
    for key, value in targets.items():
        if isinstance(key, str) and (column := _LEVEL.fullmatch(key)):
            key, value = column[1], {column[2]: value}
        reader.check_habits(key)
        terms = parse_terms("Each key of targets", key)[1:]
        if len(terms) != 1:
            raise DataError(
                f"Each key of targets must be a single term, and {key!r} is not. Write joint "
                "cells as a:b."
            )
        if hasattr(value, "items"):
            found.setdefault(terms[0], {}).update(_cells(key, terms[0], value))
        elif terms[0] in found:
            raise DataError(f"targets gives {key!r} twice.")
        else:
            found[terms[0]] = _figure(key, value)
    return found


def _cells(key: str, term: Term, given: Any) -> dict[tuple[Any, ...], float]:
    if isinstance(given, pd.DataFrame):
        given = (
            given.iloc[:, 0] if len(term) == 1 == given.shape[1] else given.unstack().swaplevel()
        )
    if isinstance(given, pd.Series):
        if not given.index.is_unique:
            raise DataError(f"The targets for {key!r} repeat a level.")
        variables = [re.sub(r"C\((\w+).*", r"\1", name) for name in term]
        if len(term) > 1 and set(given.index.names) == set(variables):
            given = given.reorder_levels(variables)
    cells: dict[tuple[Any, ...], float] = {}
    for levels, value in given.items():
        levels = levels if isinstance(levels, tuple) else (levels,)
        if hasattr(value, "items"):
            inner = _cells(key, term[len(levels) :], value)
            cells |= {levels + more: figure for more, figure in inner.items()}
        elif len(levels) == len(term):
            cells[levels] = _figure(key, value)
        else:
            raise DataError(
                f"Each target for {key!r} needs one level of each of its {len(term)} factors, not "
                f"{levels!r}."
            )
    return cells


def _figure(key: str, value: Any) -> float:
    if isinstance(value, str) or np.ndim(value) or pd.isna(value) or not np.isfinite(float(value)):
        raise DataError(f"The target for {key!r} must be a finite number, not {value!r}.")
    return float(value)


def target_means(targets: Mapping[Term, Any], reader: Reader) -> tuple[Array, float | str | None]:
    """Also the population's size, if it is known; or why it is in doubt."""
    design = reader.dataset.designs[BALANCE]
    goal, populations = np.ones(len(design.names)), {}
    for term, value in targets.items():
        if not isinstance(value, dict):
            goal[_single_column(term, value, design, reader.notes)] = value
    sources: dict[int, str] = {}
    for term, given in targets.items():
        if isinstance(given, dict):
            name = ":".join(term)
            _refuse_totals_and_row_percentages(name, given)
            figures, omitted = _match(term, given, design, _occupied(term, reader))
            shares, populations[name] = _as_shares(name, figures, omitted, reader.notes)
            for column, mean in _column_means(term, shares, design).items():
                if column in sources and abs(goal[column] - mean) > 1e-9:
                    raise DataError(
                        f"The targets for {sources[column]!r} and {name!r} disagree: they give "
                        f"{design.names[column]} the shares {goal[column]:.6g} and {mean:.6g}. "
                        "Joint cells imply their margins, so leave the margin out."
                    )
                goal[column], sources[column] = mean, name
    counted = {name: size for name, size in populations.items() if size is not None}
    if (size := reader.call["size"]) is not None:
        if isinstance(size, bool) or not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise DataError(f"size must be a positive number, not {size!r}.")
        if float(size) < reader.dataset.used:
            raise DataError(f"size={size:g} is less than the {reader.dataset.used:,} rows sampled.")
        counted["size="] = size = float(size)
    if counted and max(counted.values()) > 1.005 * min(counted.values()):
        totals = ", ".join(f"{name} to {each:,.10g}" for name, each in counted.items())
        text = f"The counts in targets add up to different populations: {totals}."
        reader.notes.warn(
            f"{text} Each is taken as shares of its own total."
            + " size= sets the scale." * bool(size)
        )
        return goal, size or f"{text} Pass size= to settle it."
    return goal, size or (float(np.mean(list(counted.values()))) if counted else None)


def _refuse_totals_and_row_percentages(name: str, given: Mapping[tuple[Any, ...], float]) -> None:
    figures = pd.Series(given)
    for way in range(figures.index.nlevels):
        sums = figures.groupby(level=way, sort=False).sum()
        for label, total in sums.items():
            is_all = len(sums) > 2 and np.isclose(2 * total, sums.sum(), rtol=0.01)
            if is_all and str(label).strip().lower() in ("total", "all", "sum"):
                raise DataError(
                    f"The targets for {name!r} include a total, {label!r}. Leave it out."
                )
        rounded = np.allclose(sums, 100, rtol=0.01) and (figures % 10).any()
        if figures.index.nlevels > 1 and len(sums) > 1 and rounded:
            raise DataError(
                f"The targets for {name!r} sum to 100 within each level of one factor, so they are "
                "percentages of its levels and not of the population. Give each cell's share of "
                "all."
            )


def _single_column(term: Term, value: float, design: Design, notes: Notes) -> int:
    name = ":".join(term)
    start, stop = design.coding.spans[name]
    if stop - start != 1:
        raise DataError(
            f"The term {name!r} has {stop - start} columns, so one number cannot be its "
            "target. Give a factor a dict of each level's share."
        )
    if all(factor in design.levels for factor in term) and "[T." in design.names[start]:
        if not 0 <= value <= 1:
            raise DataError(f"The target for {name!r} is a share, so it cannot be {value:g}.")
        levels = design.levels[term[0]]
        if len(term) == 1 and [shown(level) for level in levels] not in (
            ["0", "1"],
            ["False", "True"],
        ):
            level = levels[int(np.argmax(design.contrast(name)[:, 0]))]
            notes.warn(
                f"The target {value:g} for {name} is taken as the share of the level "
                f"{quoted(level)}. Write {{{quoted(level)}: {value:g}}} in its place to settle it."
            )
    return start


def _occupied(term: Term, reader: Reader) -> set[tuple[int, ...]]:
    """The cells that have rows."""
    design, table = reader.dataset.designs[BALANCE], reader.dataset
    if numeric := [name for name in term if name not in design.levels]:
        raise DataError(
            f"{numeric[0]!r} is not categorical, so its target must be one number. For the shares "
            f"of its values, write C({numeric[0]})."
        )
    if len(term) == 1:
        return {(position,) for position in range(len(design.levels[term[0]]))}
    select = table.layout.selector(table.inputs[BALANCE])

    def look(part: Part) -> dict[tuple[int, ...], None]:
        selection, codes = select(part), []
        for name in term:
            if (value := factor_values(design.factors[name], part, selection, BALANCE)) is None:
                return {}
            codes.append(np.array([*design.numbered(name, value), -1])[value.codes])
        cells = pd.DataFrame(np.transpose(codes)).drop_duplicates().to_numpy()
        return dict.fromkeys(map(tuple, cells[(cells >= 0).all(axis=1)].tolist()))

    return set(table.source.total(look, table.columns))


def _match(
    term: Term,
    given: Mapping[tuple[Any, ...], float],
    design: Design,
    occupied: set[tuple[int, ...]],
) -> tuple[Shares, dict[tuple[int, ...], str]]:
    """The figures by cell, and the names of the cells that have rows but no figure."""
    name, levels = ":".join(term), [design.levels[factor] for factor in term]
    if negative := [figure for figure in given.values() if figure < 0]:
        raise DataError(f"The targets for {name!r} hold a negative share, {negative[0]:g}.")
    figures, absent = {}, []
    places = [
        {key: j for j, level in enumerate(each) for key in (shown(level), level)} for each in levels
    ]
    for labels, figure in given.items():
        cell: Any = tuple(
            known[label] if label in known else find_level(label, each)
            for label, known, each in zip(labels, places, levels, strict=True)
        )
        if cell in figures:
            raise DataError(f"The targets for {name!r} give {_title(labels)} twice.")
        if cell in occupied:
            figures[cell] = figure
        elif figure:
            absent.append(labels)
    omitted = {
        cell: _title([each[position] for each, position in zip(levels, cell, strict=True)])
        for cell in sorted(occupied.difference(figures))
    }
    if absent:
        _refuse_absent(name, absent, levels, omitted)
    return figures, omitted


def _title(labels: Any) -> str:
    return quoted(labels[0]) if len(labels) == 1 else f"({', '.join(map(quoted, labels))})"


def _refuse_absent(
    name: str, absent: list[Any], levels: list[list[Any]], omitted: Mapping[Any, str]
) -> None:
    titles = listing(absent, show=_title)
    for labels in absent:
        for way, (label, known) in enumerate(zip(labels, levels, strict=True)):
            unstated = [known[cell[way]] for cell in omitted]
            if find_level(label, known) is None and unstated:
                near = suggestion(label, dict.fromkeys(map(shown, unstated)))
                if near.startswith("Did") or len(unstated) >= len(known):
                    raise DataError(
                        f"The targets for {name!r} name {quoted(label)}, which is not a level in "
                        f"the sample: it may be misspelt. {near}"
                    )
    raise OverlapError(
        f"The sample has no row with {name} in {titles}, so no weights reach that share. "
        + f"Its levels are {listing(levels[0], show=quoted)}. " * (len(levels) == 1)
        + "Merge the level with another.",
        [f"{name}[{', '.join(map(shown, labels))}]" for labels in absent],
        "complete",
    )


def _rounding(figures: list[float], whole: float) -> float:
    """How far from `whole` these could sum, had they been rounded to the digits they show."""
    digits = next((d for d in range(7) if np.allclose(np.round(figures, d), figures, 2e-7, 0)), 7)
    return min(len(figures) * 0.5 * 10.0**-digits, 0.03 * whole) + 1e-6 * whole


def _as_shares(
    name: str, figures: Shares, omitted: Mapping[tuple[int, ...], str], notes: Notes
) -> tuple[Shares, float | None]:
    """Shares that sum to one, and the population's size if the figures were counts."""
    values, lacking = list(figures.values()), listing(omitted.values(), show=str)
    total = sum(values)
    whole = next((w for w in (1, 100) if values and abs(total - w) <= _rounding(values, w)), None)
    if omitted:
        if len(omitted) > 1 or (total > 1 and whole != 1):
            raise DataError(
                f"The targets for {name!r} leave out {lacking}, which the sample has, and sum to "
                f"{total:.10g}. Give all levels, or shares that sum to at most one for all but "
                "one. A target of 0 gives a level no weight."
            )
        [cell], rest = omitted, max(1 - total, 0.0)
        text = (
            f"The targets for {name} leave out "
            f"{lacking}, which gets the remaining share, {round(rest, 12):.3g}."
        )
        if rest < min(0.005, 0.1 / len(values)) and whole == 1:
            notes.warn(
                f"{text} Its rows then get next to no weight. Give it a target to settle it."
            )
        else:
            notes.add(text)
        figures, total, whole = figures | {cell: rest}, total + rest, 1
    if whole is None and max(values) <= 1:
        raise DataError(f"The shares for {name!r} must sum to one, but sum to {total:.10g}.")
    text = f"The targets for {name} sum to {total:,.10g}"
    if whole is None and total < 200:
        notes.warn(f"{text}, not to 1 or 100, and are taken as counts. Give shares to settle it.")
    elif whole is not None and abs(total - whole) > 1e-6 * whole:
        notes.add(f"{text}, and were scaled to {whole}.")
    return {cell: figure / total for cell, figure in figures.items()}, None if whole else total


def _column_means(term: Term, shares: Shares, design: Design) -> dict[int, float]:
    """The mean of each column that the term's cells determine."""
    cells, start = np.array(list(shares)), 0
    means: dict[int, float] = {}
    for product in design.coding.products:
        widths = [
            design.widths[n] if contrast is None else contrast.shape[1]
            for n, contrast in product.items()
        ]
        if product and set(product) <= set(term):
            cell, table = np.zeros(len(cells), dtype=int), sparse.csr_array([[1.0]])
            for name, contrast in product.items():
                # The first factor varies fastest, as in the design.
                cell, table = (
                    cell + cells[:, term.index(name)] * table.shape[0],
                    sparse.kron(contrast, table, format="csr"),
                )
            means |= dict(
                enumerate((np.array(list(shares.values())) @ table[cell]).tolist(), start)
            )
        start += int(np.prod(widths))
    return means


def refuse_inconsistent(goal: Array, basis: Basis, arm: str) -> None:
    """A term that was dropped as redundant must have the target that the others imply."""
    implied, kept = goal @ basis.to_user @ basis.loadings, set(basis.kept)
    spread = basis.spread
    for j in np.flatnonzero(
        np.abs(implied - goal) > 1e-8 * spread + 1e-11 * np.abs(implied)
    ).tolist():
        if j not in kept:
            others = [name for name in basis.involved(basis.column(j)) if name != basis.names[0]]
            cause = f"is determined by {listing(others)}" if others else "is constant"
            raise OverlapError(
                f"The {arm} rows cannot be weighted to represent the target: among them "
                f"{basis.names[j]!r} {cause}, which makes its mean {implied[j]:.7g} and not the "
                f"target {goal[j]:.7g}. Drop the term, or correct its target."
                + " If these are nested factors whose shares were rounded, keep only the finer."
                * (len(others) > 3),
                [*others, basis.names[j]],
                arm,
            )


def check_ranges(goal: Array, rows: Rows, basis: Basis, design: Design, notes: Notes) -> None:
    """Linear calibration would reach any target, however impossible, with negative weights."""
    # Shares of levels have been checked already.
    numeric = [
        j
        for term, span in design.coding.spans.items()
        if not all(name in design.levels for name in term.split(":"))
        for j in range(*span)
    ]
    columns, names, goal = (
        written_out(basis.loadings[:, numeric]),
        [basis.names[j] for j in numeric],
        goal[numeric],
    )

    def look(block: Block) -> tuple[Range, Array] | None:
        if BALANCE not in block.arrays:
            return None
        values = block[BALANCE] @ columns
        return Range.of(values), (np.abs(values * (1 - values)) > 1e-7).sum(axis=0)

    extent, other_values = rows.total(look)
    slack = 1e-7 * (extent.high - extent.low + np.abs(goal))
    for j in np.flatnonzero((goal < extent.low - slack) | (goal > extent.high + slack)):
        if not other_values[j]:
            raise DataError(
                f"{names[j]!r} is 0 or 1, so its mean is a share and cannot be {goal[j]:g}."
            )
        notes.warn(
            f"The target for {names[j]}, {goal[j]:.7g}, is outside the sample's range, "
            f"{extent.low[j]:.7g} to {extent.high[j]:.7g}. Only negative weights reach it. Check "
            "its units."
        )
