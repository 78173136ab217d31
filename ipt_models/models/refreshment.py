"""A panel with attrition, and a refreshment sample of its second wave."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..blocks.block import Block
from ..data.layout import Input
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..weighting.problem import BALANCE, GOAL, Arm, Target
from .assembly import assemble
from .calibration import ONLY_A_TILT, refuse_inconsistent
from .missing import add_one_sample_model
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

PANEL, REFRESHMENT = 0, 1
REFRESH = "refresh"
STAYERS = Arm("staying", PANEL)


def prepare(recipe: Recipe) -> Setup:
    spec = Specification(recipe, recipe.method("ipt"))
    spec.layouts[REFRESHMENT].first_group = REFRESHMENT
    add_one_sample_model(spec)
    spec.inputs[BALANCE] = Input(spec.formula("balance", [PANEL]), [PANEL], fillable=True)
    spec.inputs[REFRESH] = Input(spec.formula("refresh", spec.everywhere), [REFRESHMENT], [PANEL])
    spec.read()
    first, second = spec.designs[BALANCE].names, spec.designs[REFRESH].names[1:]
    if both := [name for name in second if name in first]:
        raise DataError(
            f"The terms {listing(both)} are in both balance and refresh, which would give each two "
            "targets. Keep first-wave and fixed variables in balance only."
        )
    spec.names[BALANCE] = first + second

    def arrange(block: Block) -> Block:
        """Stayers get both waves' terms. A row's goal is its own sample's terms, and zeros."""
        arrays, goal = dict(block.arrays), np.zeros((len(first + second), len(block))).T
        early, late = arrays.pop(BALANCE, None), arrays.pop(REFRESH, None)
        if block.sample == REFRESHMENT:
            goal[:, len(first) :] = late[:, 1:]
        else:
            goal[:, : len(first)] = early
        if block.cell == STAYERS.cell:
            arrays[BALANCE] = np.vstack([early.T, late.T[1:]]).T
        return replace(block, arrays=arrays | {GOAL: goal})

    rows = spec.table.rows(spec.designs).map(arrange)
    setup = assemble(
        spec,
        ["panel", "refreshment"],
        [STAYERS],
        Target.REFRESHMENT,
        {"Target": "first wave"},
        rows=rows,
    )
    problem = setup.weighting.problem
    basis = problem.terms[BALANCE].basis
    if basis.dropped and problem.has_gaps(STAYERS):
        sizes = [problem.weight_of(frozenset([group])) for group in (PANEL, REFRESHMENT)]
        goal = setup.rows.total(lambda block: block.weight @ block[GOAL] / sizes[block.sample])
        refuse_inconsistent(goal, basis, STAYERS.name)
    setup.rows = setup.rows.map(lambda block: block.holding(**{GOAL: block[GOAL] @ basis.to_user}))
    return setup


def attrition(
    formula: Specified,
    panel: Any,
    refreshment: Any,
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
    formula : str or Moment
    panel : table
        One row for each unit, with second-wave variables missing for leavers.
    refreshment : table
        A new sample of the second wave, with the variables of `refresh`.
    balance, refresh : str
        Right-hand formulas for h and k.
    **options
        As in :func:`combine`.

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
    frames, own = (
        {"panel": panel, "refreshment": refreshment},
        {"balance": balance, "refresh": refresh},
    )
    return MomentModel.build(
        Recipe.of_call("attrition", formula, frames, options, ONLY_A_TILT, **own), prepare
    )
