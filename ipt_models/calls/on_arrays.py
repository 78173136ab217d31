"""A model class in statsmodels' style, which takes arrays or a formula."""

import inspect
from types import FunctionType
from typing import Any, ClassVar, Self, Unpack

import numpy as np

from ..data.arrays import add_columns
from ..data.samples import Sample
from .arguments import Balance, Options, Specified, TableLike
from .call import Call
from .model import MomentModel
from .questions import QUESTIONS

_PARAMETERS = """Parameters
----------
endog, exog : array_like
    The outcome and the regressors, with NaN for a gap. As in statsmodels, no constant is added
    to `exog`; None fits a mean.
balance : array_like
    The balance terms. The constant is always included.
propensity, instruments : array_like
    As in :func:`ipt`, but arrays.

Examples
"""


class OnArrays(MomentModel):
    """A subclass names the `function` that it mirrors, and gets that function's arguments."""

    _function: ClassVar[str]

    def __init_subclass__(cls, function: str | None = None) -> None:
        if function is None:
            return
        cls._function, question = function, QUESTIONS[function]
        cls.__doc__ = cls.__doc__ and inspect.cleandoc(cls.__doc__).replace(
            "Examples\n", _PARAMETERS
        )
        cls.__init__ = question.describe(_copy(OnArrays.__init__), cls)  # type: ignore[method-assign]
        formula = _copy(OnArrays.from_formula.__func__)  # type: ignore[attr-defined]
        cls.from_formula = classmethod(question.describe(formula))  # type: ignore[assignment]

    def __init__(self, endog: Any, exog: Any, balance: Any, **options: Unpack[Options]) -> None:
        sample = Sample.like("data", [endog, exog, balance])
        exog = np.ones(len(sample.frame)) if exog is None else exog
        model = (add_columns(sample, "endog", endog), add_columns(sample, "exog", exog))
        given: dict[str, Any] = dict(options)
        for argument in ("propensity", "instruments"):
            if given.get(argument) is not None:
                given[argument] = add_columns(sample, argument, given[argument])
        terms = add_columns(sample, "balance", balance)
        self._adopt(
            Call.of(
                self._function,
                {"formula": model, "data": sample.frame, "balance": terms, "options": given},
            )
        )

    @classmethod
    def from_formula(
        cls,
        formula: Specified,
        data: TableLike = None,
        *,
        balance: Balance,
        **options: Unpack[Options],
    ) -> Self:
        """The model from a formula; the same as the lower-case function.

        Examples
        --------
        >>> IPW.from_formula("IQ ~ 1", card, balance="educ").fit().nobs
        3010
        """
        return cls.of(
            Call.of(
                cls._function,
                {"formula": formula, "data": data, "balance": balance, "options": options},
            )
        )


def _copy(function: Any) -> Any:
    """So that each class can give it a signature of its own."""
    return FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__
    )
