"""Calibration of one sample to known population means."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..blocks.block import Array
from ..data.basis import Basis
from ..data.binding import bind
from ..data.formula import Terms, union
from ..data.layout import Input
from ..errors import DataError, OverlapError, listing
from ..estimation.setup import Setup
from ..weighting.problem import BALANCE, GOAL, Target
from .assembly import assemble
from .margins import check_ranges, read_targets, target_means
from .missing import COMPLETE, add_one_sample_model
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

ONLY_A_TILT = ("propensity", "known_propensity", "variant", "normalize", "degree")


def refuse_inconsistent(goal: Array, basis: Basis, arm: str) -> None:
    """A term that was dropped as redundant must have the target that the others imply."""
    implied = goal @ basis.to_user @ basis.loadings
    spread = np.linalg.norm(basis.loadings[1:], axis=0)
    for j in np.flatnonzero(np.abs(implied - goal) > 1e-8 * spread + 1e-11 * np.abs(implied)):
        if j not in basis.kept:
            others = [
                name for name in basis.involved(basis.loadings[:, j]) if name != basis.names[0]
            ]
            cause = f"is determined by {listing(others)}" if others else "is constant"
            raise OverlapError(
                f"The {arm} rows cannot be weighted to represent the target: among them "
                f"{basis.names[j]!r} {cause}, which makes its mean {implied[j]:.7g} and not the "
                f"target {goal[j]:.7g}. Drop the term, or correct its target.",
                [*others, basis.names[j]],
                arm,
            )


def prepare(recipe: Recipe) -> Setup:
    spec = Specification(recipe, recipe.method(recipe["method"], ("ipt", "impute")))
    if spec.method.name == "impute" and spec.method.share is not None:
        raise DataError('share= sets the floor of a tilt, so it needs method="ipt".')
    add_one_sample_model(spec)
    if recipe["subset"] is not None:
        spec.notes.warn(
            "With subset=, those rows alone are weighted to the targets. For a subgroup of the "
            "population that the targets describe, use domain=. If the targets are the subset's "
            "own, select its rows before the call."
        )
    targets = read_targets(recipe["targets"], spec)
    terms: Terms = union(((),), tuple(targets))
    spec.inputs[BALANCE] = Input(bind(terms, spec.samples, recipe.scope), [0])
    spec.read()
    goal = target_means(targets, spec)
    setup = assemble(
        spec,
        ["all"],
        [COMPLETE],
        Target.MEANS,
        {"Target": "known means"},
        advice="Check too that each target is in the units of the data.",
    )
    basis = setup.weighting.problem.terms[BALANCE].basis
    refuse_inconsistent(goal, basis, COMPLETE.name)
    if spec.method.name == "impute":
        check_ranges(goal, setup.rows, basis, spec.notes)
    row = (goal - basis.shift) @ basis.whitener
    setup.rows = setup.rows.map(
        lambda block: block.holding(**{GOAL: np.broadcast_to(row, (len(block), len(row)))})
    )
    return setup


def calibrate(
    formula: Specified,
    data: Any = None,
    *,
    targets: Mapping[str, Any],
    share: float | None = None,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """Fit a model on a sample that is weighted to match known population means.

    Parameters
    ----------
    formula : str or Moment
    data : table
    targets : dict
        Each term's known mean, such as ``{"age": 41.2, "I(age**2)": 1900}``. A categorical term
        takes a dict or Series of its levels' shares, percentages or counts. Joint cells, such as
        ``"region:C(sex)"``, take tuples of levels as keys, or a cross-table.
    share : float, optional
        Under variable probability sampling, the known fraction of draws retained; the weights are
        then share/G(t′δ). Without it the logit tilt is exponential, which is raking.
    method : {"ipt", "impute"}
        ``"impute"`` is linear calibration, the generalised regression estimator.
    **options
        The :ref:`common arguments <arguments>`.

    Examples
    --------
    >>> targets = {"educ": 12.5, "C(south)": {0: 0.7, 1: 0.3}}
    >>> calibrate("lwage ~ 1", card, targets=targets).fit().params.round(3)
    Intercept    6.252
    dtype: float64
    """
    own = {"targets": targets, "share": share, "method": method}
    recipe = Recipe.of_call("calibrate", formula, {"data": data}, options, ONLY_A_TILT, **own)
    return MomentModel.build(recipe, prepare)
