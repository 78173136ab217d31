"""Calibration of one sample to known population means."""

from collections.abc import Mapping
from typing import Any, Unpack

from ..blocks.matrices import Repeated
from ..calls.arguments import Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.margins import check_ranges, read_targets, refuse_inconsistent, target_means
from ..calls.model import MomentModel
from ..calls.plan import RESPONSE, Nonresponse
from ..calls.questions import Question
from ..calls.reader import Reader
from ..data.binding import bind
from ..data.formula import union
from ..data.layout import Input
from ..errors import DataError, check_fraction
from ..estimation.estimator import Estimator
from ..weighting.problem import BALANCE, GOAL
from ..weighting.targets import KnownMeans
from .missing import COMPLETE, add_one_sample_model

ONLY_A_TILT = ("propensity", "known_propensity", "variant", "normalize", "degree")


def _to_known_means(call: Call) -> Estimator:
    reader = Reader(call)
    share = None if call["share"] is None else check_fraction("share", call["share"])
    add_one_sample_model(reader)
    if call["subset"] is not None:
        reader.notes.warn(
            "With subset=, those rows alone are weighted to the targets. For a subgroup of the "
            "population that the targets describe, use domain=. If the targets are the subset's "
            "own, select its rows before the call."
        )
    targets = read_targets(call["targets"], reader)
    terms = bind(union(((),), tuple(targets)), reader.samples, call.scope)
    if call["balance"] is None:
        reader.inputs[BALANCE] = Input(terms, [0])
    else:
        reader.inputs[BALANCE], reader.plan = Input(terms, optional=[0]), Nonresponse()
        reader.inputs[RESPONSE] = Input(reader.formula("balance", [0]), [0], fillable=True)
    try:
        reader.read()
    except DataError as error:
        if call["observed"] is None or call["balance"] is not None or "have gaps" not in str(error):
            raise
        raise DataError(
            f'{error} If only respondents have the targets\' variables, pass balance="1".'
        ) from None
    goal, size = target_means(targets, reader)
    advice = "Check too that each target is in the units of the data."
    # Then bounds apply to the sampling weights as they stand, as in R's survey.
    total = reader.dataset.mean_weights[0] * reader.dataset.used
    agrees = isinstance(size, float) and abs(total / size - 1) < 1e-4
    estimator = assemble(
        reader,
        Comparison(
            ["all"], [COMPLETE], KnownMeans(share, agrees), {"Target": "known means"}, advice
        ),
    )
    estimator.size = size
    basis = estimator.problem.whole.balance.basis
    refuse_inconsistent(goal, basis, COMPLETE.name)
    if reader.method.regresses:
        check_ranges(goal, estimator.rows, basis, reader.dataset.designs[BALANCE], reader.notes)
    row = basis.coordinates(goal)
    estimator.rows = estimator.rows.map(
        lambda block: block.holding(**{GOAL: Repeated(row, len(block))})
    )
    return estimator


@Question(_to_known_means, lambda method: method.calibrates, ONLY_A_TILT)
def calibrate(
    formula: Specified,
    data: TableLike = None,
    *,
    targets: Mapping[str, Any],
    size: float | None = None,
    balance: str | None = None,
    share: float | None = None,
    method: str = "ipt",
    **options: Unpack[Options],
) -> MomentModel:
    """Fit a model on a sample that is weighted to match known population means.

    Parameters
    ----------
    targets : dict
        Each term's known mean, such as ``{"age": 41.2, "I(age**2)": 1900}``. A categorical term
        takes a dict or Series of its levels' shares, percentages or counts. Joint cells, such as
        ``"region:C(sex)"``, take tuples of levels as keys, or a cross-table.
    size : float, optional
        The population's size, for totals. Counts among the targets imply it. Numeric targets
        remain means.
    balance : str, optional
        Terms that every sampled row has. The complete rows are first tilted to the whole sample on
        these, and then calibrated. Only they need the targets' variables.
    share : float, optional
        Under variable probability sampling, the known fraction of draws retained; the weights are
        then share/G(t′δ). Without it the logit tilt is exponential, which is raking.
    method : {"ipt", "impute"}
        ``"impute"`` is linear calibration, the generalised regression estimator.

    Examples
    --------
    >>> targets = {"educ": 12.5, "C(south)": {0: 0.7, 1: 0.3}}
    >>> calibrate("lwage ~ 1", card, targets=targets).fit().params.round(3)
    Intercept    6.252
    dtype: float64
    """
    return MomentModel.of(Call.of("calibrate", locals()))
