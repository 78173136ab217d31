"""A user's own moment function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..errors import DataError

MomentFunction: TypeAlias = Callable[[pd.DataFrame, Array], Any]
Start: TypeAlias = Mapping[str, float] | Sequence[float]


def _read_start(start: Any) -> dict[str, float]:
    try:
        if hasattr(start, "items"):
            named = {str(name): float(value) for name, value in start.items()}
        else:
            named = {f"param{j}": float(value) for j, value in enumerate(np.atleast_1d(start))}
    except (TypeError, ValueError):
        named = {}
    if not named or not np.isfinite(list(named.values())).all():
        raise DataError(f"start must map each parameter's name to a finite number, not {start!r}.")
    return named


def _check_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise DataError(f"{name} must be a function of (rows, params), not {function!r}.")


class Moment:
    """A moment function ψ, to pass in place of a formula. The model is E ψ(z, γ) = 0.

    Parameters
    ----------
    psi : callable
        ``psi(rows, params)`` takes a DataFrame of complete rows and an ndarray, and returns an
        array of shape (rows, moments). It is called on blocks of rows, so a row's values must
        not depend on the other rows. Numeric columns arrive as floats.
    start : dict
        Each parameter's name and starting value.
    jacobian : callable, optional
        ``jacobian(rows, params)`` returns ∂ψ/∂γ′ with shape (rows, moments, parameters). Without
        it, ψ is differentiated numerically.

    Examples
    --------
    >>> def psi(rows, params):
    ...     gap = rows.IQ - params[0]
    ...     return np.column_stack([gap, gap**2 - params[1]])
    >>> moment = Moment(psi, start={"mean": 100, "variance": 200})
    >>> ipt(moment, card, balance="educ + black", observed=card.IQ.notna()).fit().params.round(1)
    mean         99.0
    variance    267.1
    dtype: float64
    """

    def __init__(
        self, psi: MomentFunction, start: Start, jacobian: MomentFunction | None = None
    ) -> None:
        _check_callable(psi=psi, jacobian=jacobian or psi)
        self.psi, self.start, self.jacobian = psi, _read_start(start), jacobian


class SeparableMoment:
    """The model E ψ₁(z, γ) − E ψ₀(z, γ) = 0, where no row has the variables of both functions.

    Parameters
    ----------
    psi_1 : callable
        As `Moment`'s ``psi``, on the treated or study rows.
    psi_0 : callable
        The same, on the control or auxiliary rows.
    start : dict
        Each parameter's name and starting value.

    Examples
    --------
    >>> ratio = SeparableMoment(
    ...     lambda rows, params: rows.wage, lambda rows, params: params[0] * rows.wage, {"ratio": 1}
    ... )
    >>> att(ratio, card, treatment="black", balance="educ + age + south").fit().params.round(3)
    ratio    0.829
    dtype: float64
    """

    def __init__(self, psi_1: MomentFunction, psi_0: MomentFunction, start: Start) -> None:
        _check_callable(psi_1=psi_1, psi_0=psi_0)
        self.psi_1, self.psi_0, self.start = psi_1, psi_0, _read_start(start)
