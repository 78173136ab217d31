"""What the labels of a factor's levels plainly say, and what is doubtful about them."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing, suggestion

# How a gap looks once it has been through text.
_GAP_AS_TEXT = {"nan", "<na>", "nat", "n/a", "#n/a", "na", "null", "."}
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|undetermin|skip|blank|inapplicable|non-?respon"
    r"|\b(dk|na|n/a|niu|iap)\b|\b(no|not|don.?t) "
    r"(answer|response|know|applicable|ascertained|asked|stated|available|in univ)",
    re.IGNORECASE,
)
# A label that starts with one of these is the control, or the earlier period.
_UNTREATED = {
    "no", "not", "non", "none", "never", "false", "without", "control", "controls", "ctrl", "ctl",
    "comparison", "placebo", "sham", "untreated", "unexposed", "usual", "standard", "tau",
    "conventional", "waitlist", "reference",
}  # fmt: skip
_TREATED = {
    "yes",
    "true",
    "treated",
    "treat",
    "treatment",
    "trt",
    "exposed",
    "intervention",
    "case",
}
_EARLIER, _LATER = ("pre", "before", "base"), ("post", "after", "follow", "endline")
_RISING_PAIRS = {
    ("n", "y"), ("f", "t"), ("c", "t"), ("low", "high"), ("off", "on"), ("absent", "present"),
    ("negative", "positive"), ("alive", "dead"), ("alive", "died"), ("early", "late"),
}  # fmt: skip


def shown(level: Any) -> str:
    """A level as a user would type it."""
    if isinstance(level, float):
        single = np.float32(level) if abs(level) < 1e30 else None
        if level.is_integer():
            return str(int(level))
        return str(single) if single is not None and float(single) == level else str(level)
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return str(level)


def quoted(level: Any) -> str:
    return shown(level) if isinstance(level, Real) else repr(shown(level))


def find_level(wanted: Any, levels: Sequence[Any]) -> int | None:
    """The position of a level that is given by its value or by its text."""
    if np.ndim(wanted) and not isinstance(wanted, tuple):
        return None
    if isinstance(wanted, np.generic) and wanted.dtype.kind != "M":
        wanted = wanted.item()
    if wanted in levels:
        return levels.index(wanted)
    if any(isinstance(level, datetime.date) for level in levels[:1]):
        try:
            wanted, levels = pd.Timestamp(wanted), list(map(pd.Timestamp, levels))
        except (TypeError, ValueError):
            return None
    texts = [shown(level).removesuffix(".0") for level in levels]
    text = shown(wanted).removesuffix(".0")
    return texts.index(text) if text in texts else None


def require_level(argument: str, wanted: Any, name: str, levels: Sequence[Any]) -> int:
    if (position := find_level(wanted, levels)) is None:
        near = suggestion(wanted, levels) if isinstance(wanted, str) else ""
        known = ", ".join(map(quoted, levels[:20]))
        raise DataError(
            f"{argument}={wanted!r} is not a level of {name!r}, which has {known}."
            + f" {near}" * near.startswith("Did")
        )
    return position


def _words(label: Any) -> list[str]:
    """Without the code that value labels often start with, as in "1. Yes"."""
    words = re.findall(r"[^\W_]+", str(label).casefold())
    return words[1:] if len(words) > 1 and words[0].isdigit() else words or [""]


def _number(label: Any) -> float | None:
    try:
        return float(label)
    except (TypeError, ValueError):
        return None


def _sign(difference: float) -> int:
    return int(difference > 0) - int(difference < 0)


def _order_of_values(first: Any, second: Any) -> int | None:
    """For numbers, dates and the like, whose order needs no reading."""
    low, high = _number(first), _number(second)
    if low is not None and high is not None:
        return _sign(high - low)
    if isinstance(first, str) or isinstance(second, str):
        return None
    try:
        return 1 if first < second else -1
    except TypeError:
        return 0


def _negates(label: Any, other: Any) -> bool:
    return "".join(_words(label)) in {prefix + "".join(_words(other)) for prefix in ("un", "non")}


def is_control(label: Any) -> bool:
    return _number(label) == 0 or _words(label)[0] in _UNTREATED


def treatment_order(first: Any, second: Any) -> int:
    """1 if `second` is plainly the treated level, -1 if `first` is, and 0 if it is a guess."""
    if (order := _order_of_values(first, second)) is not None:
        return order

    if is_no_answer(first) or is_no_answer(second):
        return 0

    def rises(low: Any, high: Any) -> bool:
        pair = (" ".join(_words(low)), " ".join(_words(high)))
        by_word = (is_control(low) and not is_control(high)) or pair[1] in _TREATED
        return by_word or pair in _RISING_PAIRS or _negates(low, high)

    return rises(first, second) - rises(second, first)


def period_order(first: Any, second: Any) -> int:
    """As `treatment_order`, for the later of two periods."""
    digits = all(isinstance(label, str) and label.isdigit() for label in (first, second))
    if not digits and (order := _order_of_values(first, second)) is not None:
        return order
    starts = [_words(label)[0] for label in (first, second)]
    early, late = (start.startswith(_LATER) - start.startswith(_EARLIER) for start in starts)
    if early != late:
        return _sign(late - early)
    if set(starts) in ({"no", "yes"}, {"n", "y"}, {"false", "true"}, {"early", "late"}):
        return treatment_order(first, second)
    pieces = [re.split(r"(\d+)", str(label)) for label in (first, second)]
    if pieces[0][::2] != pieces[1][::2] or pieces[0][0].endswith("-"):
        return 0
    before, after = ([int(number) for number in each[1::2]] for each in pieces)
    changes = [b - a for a, b in zip(before, after, strict=True) if a != b]
    if not changes:
        return 0
    # Only a date that starts with its year, or a counter, sorts by its numbers. Quarters, months
    # and two-digit years wrap around.
    starts_with_year = all(
        re.fullmatch(r"(1[89]|2[01])\d\d(\d\d){0,2}", each[1]) for each in pieces
    )
    in_one_year = len(before) > 1 and len(changes) == 1 and before[-1] > 999
    counter = len(before) == 1 and max(before + after) < 50 and starts[0][0] not in "qmh"
    counter = counter or (len(before) == 1 and "0" in (pieces[0][1], pieces[1][1]))
    return _sign(changes[0]) if starts_with_year or in_one_year or counter else 0


def is_no_answer(label: Any) -> bool:
    return isinstance(label, str) and bool(_NO_ANSWER.search(label))


def conversion_advice(name: Any) -> str:
    column = re.sub(r" \((endog|exog|balance|propensity|instruments)\)$", "", str(name))
    return (
        "For numbers, read the file with convert_categoricals=False; or, if every label marks a "
        f'gap, use pd.to_numeric(data["{column}"].astype(object), errors="coerce").'
    )


def spelling_doubts(name: str, levels: Iterable[Any], ignore_case: bool = True) -> list[str]:
    """Levels that differ only in case or spacing, and gaps that were written as text."""
    texts = [level for level in levels if isinstance(level, str)]
    alike = defaultdict(list)
    for text in texts:
        tidy = " ".join(text.split())
        alike[tidy.casefold() if ignore_case else tidy].append(text)
    doubts = []
    if twins := [each for each in alike.values() if len(each) > 1]:
        doubts.append(
            f"{name} has spellings that differ only in case or spaces, and each is taken as a "
            f"level of its own: {'; '.join(listing(sorted(each)) for each in twins[:4])}. Merge "
            f"them, as with .str.strip(){'.str.lower()' * ignore_case}, or rename them if they do "
            "differ."
        )
    gaps = [text for text in texts if text.strip().casefold() in _GAP_AS_TEXT]
    if len(texts) > 2 and all(len(text) == 2 and text.isupper() for text in texts):
        # Among two-letter codes, NA is Namibia or North America.
        gaps = []
    if "None" in texts and {text.casefold() for text in texts} <= {
        "none",
        "no",
        "yes",
        "true",
        "false",
    }:
        gaps += ["None"] * (len(texts) > 2)
    if gaps:
        doubts.append(
            f"{name} has the text {listing(sorted(gaps))}, which is taken as a level and not as a "
            "gap. Replace it with None if it is a gap, or rename it if it is a level."
        )
    return doubts


def mixes_numbers_and_labels(levels: Sequence[Any]) -> bool:
    """Stata and SPSS readers give this for a number that has labels on some of its codes."""
    texts = sum(isinstance(level, str) for level in levels)
    return 0 < texts < len(levels) and all(isinstance(level, str | Real) for level in levels)
