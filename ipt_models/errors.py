"""The package's errors, and helpers that word them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import Any


class DataError(ValueError):
    """The data or the arguments cannot be used as given.

    Examples
    --------
    >>> ipt("lwage ~ IQ", card, balance="edcu")
    Traceback (most recent call last):
    ipt_models.errors.DataError: There is no column 'edcu' in the data. Did you mean 'educ'...
    """


class UndefinedError(DataError, AttributeError):
    """Results of this kind have no such attribute, so `hasattr` too is false."""


class OverlapError(ValueError):
    """No weights can make an arm represent the target population.

    Attributes
    ----------
    terms : list of str
        A smallest set of balance terms that cannot be balanced together.
    arm : str
        The arm that cannot be balanced.
    tolerance : float or None
        A little more than the least ``tolerance=`` that works in every arm, if any does.

    Examples
    --------
    >>> try:
    ...     calibrate("lwage ~ 1", card, targets={"educ": 13, "age": 50}).fit()
    ... except OverlapError as error:
    ...     print(error.terms)
    ['age']
    """

    def __init__(self, message: str, terms: Sequence[str] = (), arm: str = "") -> None:
        super().__init__(message)
        self.terms = list(terms)
        self.arm = arm
        self.tolerance: float | None = None


class ConvergenceError(RuntimeError):
    """A solver stopped before its equations held.

    Examples
    --------
    >>> ipt("lwage ~ IQ", card, balance="educ + lwage").fit(maxiter=1)
    Traceback (most recent call last):
    ipt_models.errors.ConvergenceError: The tilt did not converge in 1 iteration...
    """


def listing(items: Iterable[Any], most: int = 8, show: Callable[[Any], str] = repr) -> str:
    """Quote the first few items."""
    shown = [show(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the valid names nearest to a misspelt one."""
    names = [str(name) for name in valid]
    lowered = {name.lower(): name for name in names}
    near = [lowered[name] for name in get_close_matches(str(word).lower(), lowered)]
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"The choices are {listing(names, 12)}." if names else ""


def check_choice(argument: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = suggestion(value, choices)
    every = f" The choices are {listing(choices, 12)}." if near.startswith("Did") else ""
    raise DataError(f"{argument}={value!r} is not known. {near}{every}")


def check_keywords(function: str, given: Iterable[str], valid: Collection[str]) -> None:
    for keyword in given:
        if keyword not in valid:
            raise TypeError(
                f"{function} got an unexpected keyword {keyword!r}. {suggestion(keyword, valid)}"
            )


def check_count(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise DataError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_flag(argument: str, value: Any) -> bool:
    if type(value).__name__ != "bool":
        raise DataError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def check_fraction(argument: str, value: Any) -> float:
    if isinstance(value, str) or not hasattr(value, "__float__") or not 0 < value < 1:
        raise DataError(f"{argument} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, "
            f"or install this package with its extra: ipt-models[{extra}]."
        ) from error
