"""Case-control studies whose controls are a sample of everyone, cases included."""

from typing import Unpack

from statsmodels.genmod.families import links

from ..blocks.block import CONSTANT
from ..calls.arguments import Options, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.model import MomentModel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..data.binding import bind
from ..data.formula import Formula, parse_terms
from ..data.layout import Input
from ..errors import check_choice, check_fraction
from ..estimation.estimator import Estimator
from ..moments.contaminated import Contaminated
from ..moments.linear import REGRESSORS
from ..weighting.methods import Imputing
from ..weighting.problem import BALANCE, Arm
from ..weighting.projection import Projection
from ..weighting.targets import Groups
from ..weighting.weights import StepWeights

LINKS = {
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "cauchit": links.Cauchy,
}
TAKEN = ("weights", "subset", "missing", "link", "eval_env")


class _EqualTotals(Imputing):
    """Scales the cases to the population, so errors count both sizes."""

    title, label = "Case-Control", "Moments"

    def weigh(self, weights: StepWeights) -> None:
        for arm in weights.arms_to_weight():
            weights.add(
                arm, Projection(weights.name("scale", arm), weights.aim(arm), design=CONSTANT)
            )

    def propensity(self, weights: StepWeights) -> None:
        return None


def _contaminated(call: Call) -> Estimator:
    link = check_choice("link", call.method().link.name, LINKS)
    check_choice("missing", call["missing"], ("raise", "drop"))
    reader = Reader(call, _EqualTotals())
    reader.family = Contaminated(LINKS[link](), check_fraction("prevalence", call["prevalence"]))
    reader.layouts[0].first_group = 1
    reader.check_habits(call.formula)
    regressors = bind(parse_terms("The formula", call.formula, False), reader.samples, call.scope)
    reader.inputs[REGRESSORS] = Input(regressors, reader.everywhere)
    reader.inputs[BALANCE] = Input(Formula.of(intercept=True), reader.everywhere)
    reader.read()
    labels = {"Prevalence": f"{call['prevalence']:g}"}
    arms = [Arm("population", 0), Arm("cases", 1)]
    return assemble(
        reader, Comparison([arm.name for arm in arms], arms, Groups(frozenset([0])), labels)
    )


@Question(
    _contaminated,
    lambda method: method.name == "ipt",
    [name for name in Options.__annotations__ if name not in TAKEN],
)
def case_control(
    formula: str,
    cases: TableLike,
    population: TableLike,
    *,
    prevalence: float,
    **options: Unpack[Options],
) -> MomentModel:
    """The coefficients of P(y = 1 | x), from cases and a population sample with unknown outcomes.

    With prevalence q, it solves mean(G(x′β) x) = q mean(x), over the population on the left and
    the cases on the right. The samples are independent, and the prevalence is taken as known.

    Parameters
    ----------
    formula : str
        The regressors, as in ``"~ age + sex"``. Both samples must have them.
    cases, population : table
        A sample of those with y = 1, and a sample of everyone.
    prevalence : float
        The share of the population with y = 1.
    link : {"logit", "probit", "cloglog", "cauchit"}
        The function G.
    missing : {"raise", "drop"}
        What to do with rows that have a gap.

    Examples
    --------
    >>> cases, everyone = card[::2].query("smsa == 0"), card[1::2]
    >>> case_control("~ educ + south", cases, everyone, prevalence=0.29).fit().params.round(2)
    Intercept    0.43
    educ        -0.13
    south        0.85
    dtype: float64
    """
    return MomentModel.of(Call.of("case_control", locals()))
