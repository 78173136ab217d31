"""Marginal structural models, for treatments that are taken one after another."""

from collections.abc import Mapping
from typing import Unpack

from ..calls.arguments import Options, Specified, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.model import MomentModel
from ..calls.over_time import OverTime
from ..calls.questions import Question
from ..calls.reader import Reader
from ..calls.treatment import warn_if_outcome_is_balanced
from ..errors import DataError, check_flag
from ..estimation.estimator import Estimator
from ..weighting.problem import Target
from .missing import COMPLETE, add_one_sample_model


def _over_time(call: Call) -> Estimator:
    given = call["treatments"]
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
        raise DataError(
            "treatments must map each treatment's column, in time order, to its balance terms, as "
            'in {"a1": "x1", "a2": "x1 + a1 + x2"}.'
        )
    reader = Reader(call)
    add_one_sample_model(reader)
    reader.plan = plan = OverTime(
        [reader.factor(0, "treatments", name) for name in given],
        [reader.terms(f"treatments[{name!r}]", text, [0]) for name, text in given.items()],
        check_flag("stabilize", call["stabilize"]),
        call["missing"] == "dropout",
    )
    reader.plan.add_inputs(reader.inputs, reader.layouts[0])
    try:
        reader.read()
    except DataError as error:
        if "have gaps" not in str(error):
            raise
        advice = 'If they are from rows that left the study, pass missing="dropout".'
        if call["missing"] == "dropout":
            advice = "A row can drop out only after the first treatment and its terms are known."
        raise DataError(f"{error} {advice}") from None
    warn_if_outcome_is_balanced(reader)
    estimator = assemble(reader, Comparison(["all"], [COMPLETE], Target(), {"Estimand": "MSM"}))
    estimator.pooled = plan.treatments
    return estimator


@Question(
    _over_time,
    lambda method: method.uses_link and not method.needs_two_groups,
    ("propensity", "known_propensity", "normalize", "degree", "bounds"),
    own_gaps=("dropout",),
)
def msm(
    formula: Specified,
    wide: TableLike,
    *,
    treatments: Mapping[str, str],
    method: str = "ipt",
    stabilize: bool = False,
    **options: Unpack[Options],
) -> MomentModel:
    """A marginal structural model: the outcome under each history of treatments.

    At each step, the rows at each level of the treatment are weighted to represent all rows, under
    the weights of the steps before. The formula is then fitted to the weighted rows.

    Parameters
    ----------
    formula : str or Moment
        The final outcome, on the treatments and any covariates that came before them all.
    wide : table
        One row for each unit.
    treatments : dict
        Each treatment's column, in time order, and a right-hand formula of what was known before
        it: covariates, and earlier treatments and outcomes.
    stabilize : bool
        Multiply each weight by the sample's share of the row's history. A model with a coefficient
        for every history is unchanged; any other leans on the histories that are common.
    missing : {"raise", "drop", "indicator", "dropout"}
        For gaps in the treatments and their terms. Under ``"dropout"`` a row leaves at its first
        gap, and those that stay stand in for it.

    Examples
    --------
    >>> wide = men.pivot(index="nr", columns="year")
    >>> wide.columns = [f"{name}{year % 100}" for name, year in wide.columns]
    >>> steps = {"union86": "union85 + lwage85", "union87": "union86 + lwage86"}
    >>> msm("lwage87 ~ union86 + union87", wide, treatments=steps).fit().params.round(2)
    Intercept    1.86
    union86      0.05
    union87     -0.15
    dtype: float64
    """
    given = {"formula": formula, "data": wide, "treatments": treatments, "method": method}
    return MomentModel.of(Call.of("msm", given | {"stabilize": stabilize, "options": options}))
