"""Models that combine a study sample with an auxiliary one."""

from typing import Unpack

from ..blocks.products import gram
from ..calls.arguments import OF_THE_MODEL, Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.model import MomentModel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..errors import DataError, listing
from ..estimation.estimator import Estimator
from ..moments.linear import INSTRUMENTS, Share
from ..moments.user import Moment, SeparableMoment
from ..weighting.balancing import Aim, unity
from ..weighting.problem import BALANCE, Arm, Target
from ..weighting.projection import Projection
from ..weighting.targets import Groups

# The study sample comes first in a call, but is the later group, as the treated are.
STUDY, AUXILIARY = 0, 1
ARMS = [Arm("auxiliary", 0), Arm("study", 1)]


def _combined(reader: Reader, arms: list[Arm], shares: dict[int, Share] | None = None) -> Estimator:
    reader.layouts[STUDY].first_group = 1
    reader.add_balance()
    reader.read()
    pooled = bool(reader.call["compatible"])
    target = Target() if pooled else Groups(frozenset([1]))
    labels = {"Target": "both samples" if pooled else "study population"}
    return assemble(
        reader, Comparison([arm.name for arm in ARMS], arms, target, labels, shares=shares)
    )


def _one_for_another(call: Call) -> Estimator:
    reader, separable = Reader(call), isinstance(call.formula, SeparableMoment)
    reader.add_model([STUDY, AUXILIARY] if separable else [AUXILIARY])
    return _combined(reader, ARMS if separable else ARMS[:1])


def _instrumental(call: Call) -> Estimator:
    if isinstance(call.formula, SeparableMoment):
        return _one_for_another(call)
    if isinstance(call.formula, Moment) or call["instruments"] is None:
        raise DataError("tsiv needs a formula with instruments=, or a SeparableMoment.")
    reader = Reader(call)
    reader.add_model([AUXILIARY], outcome_in=[STUDY])
    estimator = _combined(reader, ARMS, {0: Share(0, True), 1: Share(1, False)})
    if loose := _unbalanced_instruments(estimator):
        reader.notes.warn(
            f"The instruments {listing(loose)} are not among the balance terms. Their means then "
            "differ between the samples, and the estimates depend on the outcome's origin. Add "
            "them to balance."
        )
    elif not reader.method.is_exact:
        reader.notes.add(
            "This method does not balance the instruments exactly, so the estimates move with the "
            "outcome's origin. IPT and AST do balance them."
        )
    return estimator


def _unbalanced_instruments(estimator: Estimator) -> list[str]:
    """Those that are no mix of the balance terms, by name or in fact."""
    names, instruments = (
        estimator.dataset.designs[BALANCE].names,
        estimator.dataset.designs[INSTRUMENTS],
    )
    if set(instruments.names) <= set(names):
        return []
    formula, key = estimator.dataset.inputs[INSTRUMENTS].formula, "raw instruments"
    rows = estimator.dataset.attach(estimator.rows, key, formula, [STUDY, AUXILIARY])[0]
    rows = rows.map(lambda block: block if INSTRUMENTS in block.arrays else None)
    stage = Projection("", Aim(estimator.problem.whole, ARMS[0], unity))
    products, cross = rows.total(
        lambda b: tuple(gram(b[BALANCE], b.weight, b[each]) for each in (BALANCE, key))
    )
    coefs, means = stage.curvature(products).inverse @ cross, cross[0] / products[0, 0]
    left, spread = rows.total(
        lambda b: tuple(b.weight @ (b[key] - fit) ** 2 for fit in (b[BALANCE] @ coefs, means))
    )
    apart = left > 1e-12 * spread + 1e-20 * products[0, 0] * means**2
    return [name for name, loose in zip(instruments.names, apart, strict=False) if loose]


@Question(_one_for_another)
def combine(
    formula: Specified,
    study: TableLike,
    auxiliary: TableLike,
    *,
    balance: str,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """Fit a model on the auxiliary sample, weighted to represent the study population.

    Parameters
    ----------
    study : table
        A sample of the target population. It needs only the balance variables.
    auxiliary : table
        A sample with the model's variables too.
    balance : str
        A right-hand formula in variables of both samples.
    weights : column, or a pair of them
        A name applies to each sample that has it; a pair is (study, auxiliary). ``groups`` and
        ``strata`` in ``fit`` are given in the same way.

    Examples
    --------
    >>> south, rest = card[card.south == 1], card[card.south == 0]
    >>> model = combine("lwage ~ 1", south[["educ", "age"]], rest, balance="educ + age")
    >>> model.fit().params.round(3)
    Intercept    6.325
    dtype: float64
    """
    return MomentModel.of(Call.of("combine", locals()))


@Question(
    _instrumental,
    without=[name for name in OF_THE_MODEL if name != "instruments"],
    needs_outcome=True,
)
def tsiv(
    formula: str | SeparableMoment,
    study: TableLike,
    auxiliary: TableLike,
    *,
    balance: str,
    method: str = "ast",
    compatible: bool = False,
    **options: Unpack[Options],
) -> MomentModel:
    """Two-sample instrumental variables: E z·y in the study sample equals E z·x′γ in the other.

    Parameters
    ----------
    study : table
        Holds the outcome, the instruments and the balance variables.
    auxiliary : table
        Holds the regressors, the instruments and the balance variables.
    instruments : str
        A right-hand formula of all instruments, exogenous regressors included.
    balance : str
        Include the instruments and, if the samples differ, their squares and products.
    compatible : bool
        Whether both samples come from one population, which is then the target.

    Examples
    --------
    >>> wages, schooling = card[::2].drop(columns="educ"), card[1::2].drop(columns="lwage")
    >>> model = tsiv("lwage ~ educ", wages, schooling, instruments="nearc4", balance="nearc4")
    >>> model.fit().params.round(2)
    Intercept    4.04
    educ         0.17
    dtype: float64
    """
    return MomentModel.of(Call.of("tsiv", locals()))
