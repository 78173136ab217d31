"""Models that combine a study sample with an auxiliary one."""

from typing import Any, Unpack

import numpy as np

from ..blocks.block import Block
from ..blocks.sums import Triangle
from ..errors import DataError, listing
from ..estimation.setup import Setup
from ..moments.linear import INSTRUMENTS, Share
from ..moments.user import Moment, SeparableMoment
from ..weighting.problem import BALANCE, Arm
from .assembly import assemble
from .model import MomentModel
from .recipe import Options, Recipe, Specified
from .specification import Specification

# The study sample comes first in a call, but is the later group, as the treated are.
STUDY, AUXILIARY = 0, 1
ARMS = [Arm("auxiliary", 0), Arm("study", 1)]


def prepare(recipe: Recipe) -> Setup:
    spec = Specification(recipe, recipe.method(recipe["method"]))
    spec.layouts[STUDY].first_group = 1
    arms, shares = ARMS, None
    if isinstance(recipe.formula, SeparableMoment):
        spec.add_model([STUDY, AUXILIARY])
    elif recipe.function == "combine":
        arms = ARMS[:1]
        spec.add_model([AUXILIARY])
    elif isinstance(recipe.formula, Moment) or recipe["instruments"] is None:
        raise DataError("tsiv needs a formula with instruments=, or a SeparableMoment.")
    else:
        shares = {0: Share(0, True), 1: Share(1, False)}
        spec.add_model([AUXILIARY], outcome_in=[STUDY])
    spec.add_balance()
    spec.read()
    pooled = bool(recipe["compatible"])
    labels = {"Target": "both samples" if pooled else "study population"}
    target = frozenset([0, 1] if pooled else [1])
    setup = assemble(spec, [arm.name for arm in ARMS], arms, target, labels, shares)
    if shares and (loose := _unbalanced_instruments(setup)):
        spec.notes.warn(
            f"The instruments {listing(loose)} are not among the balance terms. Their means then "
            "differ between the samples, and the estimates depend on the outcome's origin. Add "
            "them to balance."
        )
    elif shares and (spec.method.name == "ipw" or spec.method.variant == "newey"):
        spec.notes.add(
            "This method does not balance the instruments exactly, so the estimates move with the "
            "outcome's origin. IPT and AST do balance them."
        )
    return setup


def _unbalanced_instruments(setup: Setup) -> list[str]:
    """Those that are no mix of the balance terms, by name or in fact."""
    names, instruments = setup.designs[BALANCE].names, setup.designs[INSTRUMENTS]
    if set(instruments.names) <= set(names):
        return []
    width = setup.weighting.problem.terms[BALANCE].basis.size
    rows = setup.table.attach(
        setup.rows, "raw", setup.table.inputs[INSTRUMENTS].formula, [STUDY, AUXILIARY]
    )[0]

    def triangle(block: Block) -> Triangle | None:
        usable = INSTRUMENTS in block.arrays
        return Triangle.of(np.hstack([block[BALANCE], block["raw"]])) if usable else None

    factor = rows.total(triangle).factor[:, width:]
    left, spread = (np.linalg.norm(factor[start:], axis=0) for start in (width, 1))
    apart = left > 1e-6 * spread + 1e-12 * np.abs(factor[0])
    return [name for name, loose in zip(instruments.names, apart, strict=False) if loose]


def combine(
    formula: Specified,
    study: Any,
    auxiliary: Any,
    *,
    balance: str,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """Fit a model on the auxiliary sample, weighted to represent the study population.

    Parameters
    ----------
    formula : str, Moment or SeparableMoment
    study : table
        A sample of the target population. It needs only the balance variables.
    auxiliary : table
        A sample with the model's variables too.
    balance : str
        A right-hand formula in variables of both samples.
    method : {"ipt", "ipw", "aipw", "impute", "ast"}
    **options
        The :ref:`common arguments <arguments>`. ``weights``, like ``groups`` and ``strata`` in
        ``fit``, is a column name or a pair (study, auxiliary).

    Examples
    --------
    >>> south, rest = card[card.south == 1], card[card.south == 0]
    >>> model = combine("lwage ~ 1", south[["educ", "age"]], rest, balance="educ + age")
    >>> model.fit().params.round(3)
    Intercept    6.325
    dtype: float64
    """
    frames = {"study": study, "auxiliary": auxiliary}
    recipe = Recipe.of_call("combine", formula, frames, options, balance=balance, method=method)
    return MomentModel.build(recipe, prepare)


def tsiv(
    formula: str | SeparableMoment,
    study: Any,
    auxiliary: Any,
    *,
    balance: str,
    method: str = "ast",
    compatible: bool = False,
    **options: Unpack[Options],
) -> MomentModel:
    """Two-sample instrumental variables: E z·y in the study sample equals E z·x′γ in the other.

    Parameters
    ----------
    formula : str or SeparableMoment
    study : table
        Holds the outcome, the instruments and the balance variables.
    auxiliary : table
        Holds the regressors, the instruments and the balance variables.
    instruments : str
        A right-hand formula of all instruments, exogenous regressors included.
    balance : str
        Include the instruments and, if the samples differ, their squares and products.
    method : {"ast", "ipt", "ipw", "aipw", "impute"}
    compatible : bool
        Whether both samples come from one population, which is then the target.
    **options
        As in :func:`combine`.

    Examples
    --------
    >>> wages, schooling = card[::2].drop(columns="educ"), card[1::2].drop(columns="lwage")
    >>> model = tsiv("lwage ~ educ", wages, schooling, instruments="nearc4", balance="nearc4")
    >>> model.fit().params.round(2)
    Intercept    4.04
    educ         0.17
    dtype: float64
    """
    own = {"balance": balance, "method": method, "compatible": compatible}
    frames, unused = {"study": study, "auxiliary": auxiliary}, ("family", "quantile", "offset")
    return MomentModel.build(
        Recipe.of_call("tsiv", formula, frames, options, unused, **own), prepare
    )
