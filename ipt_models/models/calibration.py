"""Calibration of one sample to known population means."""

import re
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..blocks.block import Array
from ..data.basis import Basis
from ..data.binding import bind
from ..data.design import Design
from ..data.formula import Terms, parse_terms, union
from ..data.layout import Input
from ..errors import DataError, OverlapError, listing
from ..estimation.setup import Setup
from ..weighting.problem import BALANCE, GOAL, Target
from .assembly import assemble
from .missing import COMPLETE, add_one_sample_model
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

ONLY_A_TILT = ("propensity", "known_propensity", "variant", "normalize", "degree")
_LEVEL = re.compile(r"(.+)\[T\.(.+)\]")


def _read_targets(targets: Any) -> dict[tuple[str, ...], Any]:
    """Each term's mean, or its levels' shares by the levels' text."""
    if not hasattr(targets, "items") or not len(targets):
        raise DataError('targets must map terms to their known means, as in {"age": 41.2}.')
    found: dict[tuple[str, ...], Any] = {}
    for key, value in targets.items():
        if isinstance(key, str) and (column := _LEVEL.fullmatch(key)):
            key, value = column[1], {column[2]: value}
        terms = parse_terms("Each key of targets", key)[1:]
        if len(terms) != 1:
            raise DataError(f"Each key of targets must be a single term, and {key!r} is not.")
        if hasattr(value, "items"):
            found.setdefault(terms[0], {}).update({str(k): _mean(key, v) for k, v in value.items()})
        else:
            found[terms[0]] = _mean(key, value)
    return found


def _mean(key: str, value: Any) -> float:
    if isinstance(value, str) or np.ndim(value) or value is None or not np.isfinite(value):
        raise DataError(f"The target for {key!r} must be a finite number, not {value!r}.")
    return float(value)


def _goal(targets: Mapping[tuple[str, ...], Any], design: Design) -> Array:
    goal = np.ones(len(design.names))
    for term, value in targets.items():
        name = ":".join(term)
        start, stop = design.coding.spans[name]
        if not isinstance(value, dict):
            if stop - start != 1:
                raise DataError(
                    f"The term {name!r} has {stop - start} columns, so one number cannot be its "
                    "target. Give a factor a dict of each level's share."
                )
            goal[start] = value
        elif name not in design.levels:
            raise DataError(f"{name!r} is not categorical, so its target must be one number.")
        else:
            goal[start:stop] = _shares(name, value, design.levels[name]) @ design.contrast(name)
    return goal


def _shares(name: str, given: Mapping[str, float], levels: list[Any]) -> Array:
    """Every level's share; one may be left to follow from the others."""

    def plain(level: Any) -> str:
        return str(level).removesuffix(".0")

    known, given = [plain(level) for level in levels], {plain(k): v for k, v in given.items()}
    if absent := [level for level, share in given.items() if level not in known and share]:
        raise OverlapError(
            f"The sample has no row with {name} in {listing(absent)}, so no weights reach that "
            f"share. Its levels are {listing(known)}. Merge the level with another.",
            [f"{name}[{level}]" for level in absent],
            COMPLETE.name,
        )
    shares = np.array([given.get(level, np.nan) for level in known])
    unstated, rest = np.isnan(shares), 1 - np.nansum(shares)
    if unstated.sum() > 1 or (not unstated.any() and abs(rest) > 1e-9):
        raise DataError(
            f"The targets for {name!r} must give shares that sum to one for all of "
            f"{listing(known)}, or for all but one. They sum to {1 - rest:.10g}."
        )
    return np.where(unstated, rest, shares)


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


def _prepare(recipe: Recipe) -> Setup:
    spec = Specification(recipe, recipe.method(recipe["method"], ("ipt", "impute")))
    if spec.method.name == "impute" and spec.method.share is not None:
        raise DataError('share= sets the floor of a tilt, so it needs method="ipt".')
    add_one_sample_model(spec)
    targets = _read_targets(recipe["targets"])
    terms: Terms = union(((),), tuple(targets))
    spec.inputs[BALANCE] = Input(bind(terms, spec.samples, recipe.scope), [0])
    spec.read()
    goal = _goal(targets, spec.designs[BALANCE])
    setup = assemble(spec, ["all"], [COMPLETE], Target.MEANS, {"Target": "known means"})
    basis = setup.weighting.problem.terms[BALANCE].basis
    refuse_inconsistent(goal, basis, COMPLETE.name)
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
        takes a dict of its levels' shares.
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
    return MomentModel.build(recipe, _prepare)
