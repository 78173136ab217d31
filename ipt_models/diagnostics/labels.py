"""Terms as a reader would have them: `hbpmed = 1` for `C(hbpmed)[T.1.0]`."""

import re
from collections.abc import Mapping

_POWERS = {"2": "²", "3": "³"}


def readable(term: str, labels: Mapping[str, str]) -> str:
    """`labels` may rename the whole term, or any variable in it."""
    if term in labels:
        return str(labels[term])
    return " × ".join(_factor(part, labels) for part in _parts(term))


def _parts(term: str) -> list[str]:
    """Split at the colons outside any brackets. A level such as (1, 2] need not match its own."""
    parts, depth = [""], 0
    for letter in term:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _factor(text: str, labels: Mapping[str, str]) -> str:
    if text in labels:
        return str(labels[text])
    if found := re.fullmatch(r"(\w+|\w+\(.*?\))\[(?:T\.)?(.*)\]", text):
        name, level = found[1], re.sub(r"^(-?\d+)\.0$", r"\1", found[2])
        if name.startswith("C(") or "[T." in text or name.isidentifier():
            column = re.fullmatch(r"C\((\w+|Q\(.*?\))(,.*)?\)", name)
            name = _factor(column[1] if column else name, labels)
            # Sum, Helmert and polynomial codes are no single level.
            if not re.match(r"[SHD]?\.", level):
                return name if level == "True" else f"{name} = {level}"
    if found := re.fullmatch(r"I\((\w+) \*\* ([23])\)", text):
        return _factor(found[1], labels) + _POWERS[found[2]]
    if found := re.fullmatch(r"corr\((.*?)(?:\^([23]))?, (.*)\)", text):
        dose = _factor(found[1], labels) + _POWERS.get(found[2], "")
        return f"corr({dose}, {readable(found[3], labels)})"
    if found := re.fullmatch(r"missing\((.*)\)", text):
        return f"{_factor(found[1], labels)} is missing"
    if found := re.fullmatch(r"Q\(['\"](.*)['\"]\)", text):
        return str(labels.get(found[1], found[1]))
    return re.sub(r"^I\((.*)\)$", r"\1", text).replace("np.", "")
