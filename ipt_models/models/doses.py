"""The response to a continuous treatment."""

from typing import Unpack

from ..calls.arguments import ColumnLike, Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.doses import DoseTerms, dose_factor
from ..calls.margins import refuse_inconsistent
from ..calls.model import MomentModel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..calls.treatment import warn_if_outcome_is_balanced
from ..data.formula import Formula
from ..data.labelled import as_numbers
from ..data.layout import Input
from ..errors import DataError, OverlapError, check_count, listing
from ..estimation.estimator import Estimator
from ..weighting.dose import DOSES, Uncorrelated
from ..weighting.problem import BALANCE
from .calibration import ONLY_A_TILT
from .missing import COMPLETE, add_one_sample_model

ADVICE = "The dose may be all but determined by the balance terms."


def _continuous(call: Call) -> Estimator:
    reader, powers = Reader(call), check_count("powers", call["powers"], 1)
    add_one_sample_model(reader)
    dose = dose_factor(reader)
    if dose.source is None:
        as_numbers(reader.samples[0], dose.labels[0], reader.notes)
    reader.inputs[DOSES] = Input(Formula.of(dose), [0])
    reader.add_balance()
    if set(dose.labels) <= set(reader.inputs[BALANCE].formula.labels):
        raise DataError(
            f"The dose {dose.name!r} is among the balance terms, and cannot be uncorrelated with "
            "itself. Take it out of balance=, or name the dose with treatment=."
        )
    dataset = reader.read()
    if (kind := reader.kinds[DOSES][dose.name]).width != 1:
        raise DataError(
            f"The dose must be one column of numbers, and {dose.name!r} "
            + ("has levels, for which there is ate()." if kind.levels else "has several.")
            + " Name it with treatment=."
        )
    warn_if_outcome_is_balanced(reader)

    rows = dataset.rows(dataset.designs)
    terms = DoseTerms.of(rows, dose.name, dataset.designs[BALANCE].names, powers)
    reader.columns[BALANCE] = terms.names
    target, labels = (
        Uncorrelated(powers, range(len(terms.names) - 1)[len(terms.terms) - 1 + powers :]),
        {"Estimand": "Dose response", "Dose": dose.name},
    )
    estimator = assemble(
        reader, Comparison(["all"], [COMPLETE], target, labels, ADVICE), rows.map(terms.arranged)
    )
    basis = estimator.problem.whole.balance.basis
    try:
        refuse_inconsistent(terms.goal, basis, COMPLETE.name)
    except OverlapError as error:
        raise OverlapError(
            f"No weights make {dose.name} uncorrelated with the balance terms, as "
            f"{listing(error.terms)} determine one another. That happens when the dose does not "
            "vary within some level. Merge it with another, or drop the term.",
            error.terms,
            error.arm,
        ) from None
    estimator.rows = estimator.rows.map(lambda block: terms.with_goals(block, basis))
    estimator.dose, estimator.pooled = dose, [dose]
    estimator.labels.pop("Link")
    return estimator


@Question(_continuous, lambda method: method.name == "ipt", (*ONLY_A_TILT, "link"))
def dose_response(
    formula: Specified,
    data: TableLike = None,
    *,
    balance: str,
    treatment: ColumnLike = None,
    powers: int = 1,
    **options: Unpack[Options],
) -> MomentModel:
    """The mean outcome at each dose of a continuous treatment.

    The weights are exponential in the dose, the balance terms and their products. They keep every
    mean, and make the dose uncorrelated with each term. The formula is then fitted to the weighted
    rows; see :meth:`Results.curve` and :meth:`Results.plot`.

    Parameters
    ----------
    balance : str
        A right-hand formula of the confounders.
    treatment : column
        The dose. By default it is the first right-hand term, or its variable if that is in a spline
        or in several terms.
    powers : int
        How many powers of the dose to make uncorrelated with the terms. One protects a straight
        line from confounding; a curve needs as many as its degree.
    tolerance : float or dict
        The correlation allowed, and the change in each mean, in standard deviations. A dict gives
        it by the names in ``balance_table``.

    Examples
    --------
    >>> dose_response("lwage ~ educ", card, balance="black + south + age").fit().params.round(3)
    Intercept    5.744
    educ         0.040
    dtype: float64
    """
    return MomentModel.of(Call.of("dose_response", locals()))
