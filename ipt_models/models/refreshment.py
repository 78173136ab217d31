"""A panel with attrition, and a refreshment sample of its second wave."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from ..blocks.block import Block
from ..calls.arguments import Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.margins import refuse_inconsistent
from ..calls.model import MomentModel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..data.layout import Input
from ..errors import DataError, listing
from ..estimation.estimator import Estimator
from ..weighting.problem import BALANCE, GOAL, Arm
from ..weighting.targets import Refreshed
from .calibration import ONLY_A_TILT
from .missing import add_one_sample_model

PANEL, REFRESHMENT = 0, 1
REFRESH = "refresh"
STAYERS = Arm("staying", PANEL)


def _refreshed(call: Call) -> Estimator:
    reader = Reader(call)
    reader.layouts[REFRESHMENT].first_group = REFRESHMENT
    add_one_sample_model(reader)
    reader.inputs[BALANCE] = Input(reader.formula("balance", [PANEL]), [PANEL], fillable=True)
    reader.inputs[REFRESH] = Input(
        reader.formula("refresh", reader.everywhere), [REFRESHMENT], [PANEL]
    )
    reader.read()
    first, second = reader.dataset.designs[BALANCE].names, reader.dataset.designs[REFRESH].names[1:]
    if both := [name for name in second if name in first]:
        raise DataError(
            f"The terms {listing(both)} are in both balance and refresh, which would give each two "
            "targets. Keep first-wave and fixed variables in balance only."
        )
    reader.columns[BALANCE] = first + second

    def arrange(block: Block) -> Block:
        """Stayers get both waves' terms. A row's goal is its own sample's terms, and zeros."""
        arrays, goal = dict(block.arrays), np.zeros((len(first + second), len(block))).T
        early, late = arrays.pop(BALANCE, None), arrays.pop(REFRESH, None)
        if block.sample == REFRESHMENT:
            goal[:, len(first) :] = late[:, 1:]
        else:
            goal[:, : len(first)] = early
        if block.cell == STAYERS.role:
            arrays[BALANCE] = np.vstack([early.T, late.T[1:]]).T
        return replace(block, arrays=arrays | {GOAL: goal})

    rows = reader.dataset.rows(reader.dataset.designs).map(arrange)
    estimator = assemble(
        reader,
        Comparison(["panel", "refreshment"], [STAYERS], Refreshed(), {"Target": "first wave"}),
        rows,
    )
    step = estimator.problem.whole
    basis = step.balance.basis
    if basis.dropped and step.has_gaps(STAYERS):
        sizes = [step.weight_of(frozenset([group])) for group in (PANEL, REFRESHMENT)]
        goal = estimator.rows.total(lambda block: block.weight @ block[GOAL] / sizes[block.sample])
        refuse_inconsistent(goal, basis, STAYERS.name)
    estimator.rows = estimator.rows.map(
        lambda block: block.holding(**{GOAL: block[GOAL] @ basis.to_user})
    )
    return estimator


@Question(_refreshed, lambda method: method.name == "ipt", (*ONLY_A_TILT, "tolerance", "bounds"))
def attrition(
    formula: Specified,
    panel: TableLike,
    refreshment: TableLike,
    *,
    balance: str,
    refresh: str,
    **options: Unpack[Options],
) -> MomentModel:
    """A two-wave panel whose attrition may depend on the second wave, which leavers never report.

    The chance of staying is G(a + b′h + c′k), for first-wave terms h and second-wave terms k
    (Hirano, Imbens, Ridder and Rubin, 2001). Stayers are tilted to match the whole first wave on h,
    and the refreshment sample on k. Errors reflect both samples.

    Parameters
    ----------
    panel : table
        One row for each unit, with second-wave variables missing for leavers.
    refreshment : table
        A new sample of the second wave, with the variables of `refresh`.
    balance, refresh : str
        Right-hand formulas for h and k.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> first = random.normal(size=5000)
    >>> second = 0.6 * first + 0.8 * random.normal(size=5000)
    >>> stays = random.logistic(size=5000) < 1 + second
    >>> panel = {"first": first, "second": np.where(stays, second, np.nan)}
    >>> fresh = {"second": random.normal(size=5000)}
    >>> model = attrition("second ~ first", panel, fresh, balance="first", refresh="second")
    >>> model.fit().params.round(2)
    Intercept   -0.00
    first        0.61
    dtype: float64
    """
    return MomentModel.of(Call.of("attrition", locals()))
