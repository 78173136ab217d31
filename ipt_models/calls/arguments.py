"""Every argument of the model functions, with its type and meaning, from which help is made."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias, TypedDict

from ..moments.user import Moment, SeparableMoment

Specified: TypeAlias = str | Moment | SeparableMoment
# One right-hand formula, or one for each wave of dropout.
Balance: TypeAlias = str | Sequence[str]
# A pandas, Dask, polars or pyarrow table, or a dict of arrays.
TableLike: TypeAlias = Any
# A column's name, a Series on the data's index, or an array.
ColumnLike: TypeAlias = Any


class Options(TypedDict, total=False):
    """The keywords that the functions share."""

    weights: Annotated[
        ColumnLike, "column", "Sampling weights. Their scale has no effect on the estimates."
    ]
    subset: Annotated[ColumnLike, "column", "A mask, or index labels, of the rows to use."]
    domain: Annotated[
        ColumnLike,
        "column or str",
        'A mask, or with a table an expression such as ``"race == 3"``. The weights are '
        "fitted on all "
        "rows, and the model on these.",
    ]
    observed: Annotated[
        ColumnLike,
        "column",
        "Marks the complete rows. By default they are those with no gap in the model's variables.",
    ]
    missing: Annotated[
        str,
        '{"raise", "drop", "indicator", "patterns"}',
        "For gaps in variables that must be complete: refuse them, drop those rows from the "
        "target too, or balance the indicator of each gap. For missing-data models and effects, "
        '``"patterns"`` represents each pattern of gaps on the balance terms that it has.',
    ]
    products: Annotated[
        bool,
        "bool",
        "Adds the model's variables, their squares and pairwise products to `balance`: those that "
        'every row of a step has, or all under ``"patterns"``. Never an effect\'s outcome '
        "or treatment.",
    ]
    by: Annotated[ColumnLike, "column", "A factor, each of whose levels is balanced separately."]
    tolerance: Annotated[
        Any,
        "float or dict",
        "The imbalance allowed, in the standard deviations of ``balance_table``. A dict gives it "
        "by term, and the other terms balance exactly.",
    ]
    bounds: Annotated[
        Any,
        "(low, high)",
        "Limits on final over sampling weight, once both have the same total in the arm. None "
        "leaves a side open.",
    ]
    family: Annotated[
        Any,
        "str or statsmodels family",
        'The outcome model: ``"gaussian"``, ``"binomial"``, ``"poisson"``, '
        '``"negativebinomial"`` (with alpha = 1), ``"gamma"``, ``"inversegaussian"``, '
        '``"ordinal"`` or ``"multinomial"``. For another link or alpha, pass a statsmodels '
        "family.",
    ]
    offset: Annotated[ColumnLike, "column", "Added to the model's linear index."]
    exposure: Annotated[
        ColumnLike, "column", "Its logarithm is added to the index of a model with the log link."
    ]
    instruments: Annotated[
        Any, "str", "A right-hand formula of all instruments, exogenous regressors included."
    ]
    quantile: Annotated[float | None, "float", "The level of a quantile regression."]
    event: Annotated[
        ColumnLike,
        "column or str",
        "Marks the times that are not censored, as a mask or an expression such as "
        '``"status == 2"``. '
        "The outcome is then a time, and the formula a Cox model.",
    ]
    ties: Annotated[str, '{"efron", "breslow"}', "The Cox model's rule for tied events."]
    link: Annotated[
        Any,
        "str or statsmodels link",
        'The propensity\'s link: ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"`` or '
        '``"linear"``.',
    ]
    propensity: Annotated[
        Any, "str", "A right-hand formula for the propensity, if its terms differ from `balance`."
    ]
    known_propensity: Annotated[
        ColumnLike, "column or float", "Takes the place of the likelihood of IPW or AIPW."
    ]
    variant: Annotated[
        str,
        '{"rrz", "newey", "hiw", "ctd", "hajek"}',
        "The weights of AIPW's outcome regression. "
        '``"hajek"`` is ``"rrz"`` with the inverse weights first scaled to the target\'s total.',
    ]
    normalize: Annotated[
        bool,
        "bool",
        "False divides IPW's totals by the target's size, not by the sum of the weights. It is "
        "for means and their differences.",
    ]
    degree: Annotated[int | str | None, 'int or "auto"', "Expands `balance` to a power series."]
    eval_env: Annotated[
        Any,
        "dict, int or patsy.EvalEnvironment",
        "Where formulas find names: by default in the caller, or that many calls above it; -1 is "
        "nowhere.",
    ]


class Named(TypedDict):
    """Arguments that several functions name in their own signatures."""

    formula: Annotated[
        Specified,
        "str or Moment",
        "The model. A row is complete when all its variables are present. With no outcome, as "
        'in ``"~ treat"``, only the weights are fitted.',
    ]
    data: Annotated[
        TableLike,
        "table",
        "A pandas, Dask, polars or pyarrow table, or a dict of arrays. Without it, names are "
        "looked up in the caller's scope.",
    ]
    balance: Annotated[
        str, "str", "A right-hand formula of the terms to balance. The constant is always included."
    ]
    treatment: Annotated[ColumnLike, "column", "By default the first right-hand variable."]
    treated: Annotated[
        Any,
        "level",
        "The treated level of two, which sets the sign of the effect. By default it is True "
        "or the later level, unless the formula names the control, as in ``C(arm, "
        'Treatment("placebo"))``.',
    ]
    focal: Annotated[
        Any,
        "level",
        "The level whose rows are the target. ``att`` needs it if there are more than two.",
    ]
    method: Annotated[str, "str", "How to weight."]


DEFAULTS = {
    "variant": "rrz",
    "normalize": True,
    "missing": "raise",
    "link": "logit",
    "products": False,
    "ties": "efron",
}
# The options that describe the outcome's model.
OF_THE_MODEL = ("family", "offset", "exposure", "instruments", "quantile", "event", "ties")
# The arguments that are tables, each of them a sample.
SAMPLES = ("data", "study", "auxiliary", "panel", "refreshment", "cases", "population")
