"""Sets several results' fits on one base, which has all their rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..blocks.block import Array
from ..calls.same_design import check_options, check_units
from ..calls.same_rows import Titled, check_tables, rows_in
from ..errors import DataError
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from ..estimation.members import ByRow, Member
from ..notes import Notes, quietly
from ..results.statsmodels_wrapper import Results
from .missing import ipt


def widest(parts: Mapping[str, Results]) -> str:
    """Among equals, one with strata, as a fit to known totals has one stratum to centre it."""
    return max(parts, key=lambda title: (parts[title].nobs, parts[title]._estimates.strata))


def stacked(parts: Mapping[str, Results], notes: Notes) -> Joint:
    joints = {title: _as_joint(results) for title, results in parts.items()}
    titled = [
        Titled(title, each.base, parts[title].model._frames) for title, each in joints.items()
    ]
    base, places = _on_one_base(titled[list(parts).index(widest(parts))], titled, notes)
    members = [
        member.moved(places.get(title)) for title, each in joints.items() for member in each.members
    ]
    edges = np.cumsum([len(each.stacked) for each in joints.values()])[:-1]

    def report(estimates: Array) -> Array:
        pieces = np.split(estimates, edges, axis=-1)
        return np.concatenate(
            [each.report(own) for each, own in zip(joints.values(), pieces, strict=True)], axis=-1
        )

    names = [f"{title}:{name}" for title, each in joints.items() for name in each.names]
    return Joint(
        base, members, names, report, block_diag(*(each.gradient for each in joints.values()))
    )


def _as_joint(results: Results) -> Joint:
    solved = results._figures.solved
    return (
        Joint.of(solved, [Member.of(solved)], solved.names) if isinstance(solved, Fit) else solved
    )


def _on_one_base(
    reference: Titled, titled: list[Titled], notes: Notes
) -> tuple[Fit, dict[str, ByRow]]:
    """The base, and where each fit's rows stand in it. On Dask they stand in the same places."""
    for each in (each for each in titled if each is not reference):
        check_options(reference.pair(each), reference.fit, each.fit)
        check_tables(reference, each)
    if not reference.fit.rows.source.in_memory:
        return reference.fit, {}
    by_unit = all(each.unit is not None for each in titled)
    rows = {each.title: rows_in(reference, each, by_unit, notes) for each in titled}
    used = [each.used(rows[each.title]) for each in titled]
    every = [np.unique(np.concatenate(sample)) for sample in zip(*used, strict=True)]
    base, own = reference.fit, rows[reference.title]
    if sum(map(len, every)) > base.estimator.problem.n_rows:
        base, own = _covering(reference, every[0], by_unit), every
    inverses = [np.full(len(table), -1) for table in reference.tables]
    for inverse, positions in zip(inverses, own, strict=True):
        inverse[positions] = np.arange(len(positions))
    places: dict[str, ByRow] = {}
    for each in titled:
        places[each.title] = [
            inverse[at] for inverse, at in zip(inverses, rows[each.title], strict=True)
        ]
        if each.fit is not base:
            check_units(reference.pair(each), base, each.fit, places[each.title])
    return base, places


def _covering(reference: Titled, positions: Array, by_unit: bool) -> Fit:
    """A fit with no model on these rows of the table, only to read their clusters and strata."""
    fit, [table, *others] = reference.fit, reference.tables
    if others or fit.dependence.replicates:
        raise DataError(
            "With two samples or replicate weights, joint() needs one fit whose rows hold all the "
            "others'. Join a fit of all rows too, or pick subgroups with domain=."
        )
    with quietly():
        model = ipt("~ 1", table, balance="1", subset=np.isin(np.arange(len(table)), positions))
        if by_unit:
            model.estimator.dataset.samples[0].unit = (reference.unit,) * 2
        return model._fitted(replace(fit.options, variance="stacked"), Notes())[1]
