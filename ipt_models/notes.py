"""The package's warnings, and the notes that repeat them in a summary."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import plural

# A warning points at the first caller outside these.
_LIBRARIES = ("ipt_models", "statsmodels", "functools", "contextlib")
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


class InputWarning(UserWarning):
    """An input could mean more than one thing. The message says which meaning was taken.

    Examples
    --------
    >>> import warnings
    >>> labelled = card.assign(near=card.nearc4.map({1: "close", 0: "far"}))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = att("lwage ~ near", labelled, balance="age")
    >>> print(caught[0].message)
    near = 'far' is taken as treated and 'close' as the control, only from the order of the labels.
    Pass treated='far' or treated='close' to settle it.
    """


class InferenceWarning(UserWarning):
    """The estimates stand, but their standard errors, tests or intervals cannot be trusted.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     table = ipt("IQ ~ 1", card, balance="age").fit().quantiles("educ", [0.5])
    >>> caught[0].category is InferenceWarning
    True
    """


def warn(text: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    if _quiet.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """For work that repeats a call whose warnings were given. Unlike a filter, it is per thread."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


class Notes(list[str]):
    """What the summary will say below its table, each thing once."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        super().__init__(texts)
        # The category of each that was also a warning.
        self.warned: dict[str, type[Warning]] = {}

    def add(self, text: str) -> None:
        if text not in self:
            self.append(text)

    def warn(self, text: str, category: type[Warning] = InputWarning) -> None:
        if text not in self:
            self.append(text)
            self.warned[text] = category
            warn(text, category)


def gathered_notes(each: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """From each cell's notes to a few that name their cells, under the text of an example.

    Notes that differ only in their figures count as one.
    """
    kinds: dict[str, tuple[str, list[str]]] = {}
    for name, texts in each.items():
        for text in texts:
            cells = kinds.setdefault(re.sub(r"[-+]?\d[\d.,]*", "", text), (text, []))[1]
            cells += [name] * (name not in cells)
    found = {}
    for text, cells in kinds.values():
        if len(cells) == len(each) and all(text in each[name] for name in cells):
            found[text] = text
        else:
            others = f", and likewise in {plural(len(cells) - 1, 'other cell')}" * (len(cells) > 1)
            found[text] = f"In {cells[0]}{others}: {text}"
    return found
