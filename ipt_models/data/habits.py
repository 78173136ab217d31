"""Formulas written as in R or Stata, and what to write instead."""

import ast
import re
from collections.abc import Iterable
from typing import Any

from ..errors import DataError

_NAME = r"[^\W\d]\w*"
_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")
_SYNTAX = {
    r"\^": "Write I(x**2) for a square, and (a + b)**2 for all pairs of terms.",
    r"#": "Write a:b for Stata's a#b, a*b for a##b, and I(x**2) for c.x#c.x.",
    r"%in%": "Write x.isin([...]) for %in%.",
    r"\$": "Name a column by itself, without data$.",
    r"&&|\|\||!(?!=)": "Write &, | and ~ inside I(...), with each comparison in parentheses.",
    r"(^|[~+])\s*\.\s*($|[-+])": 'There is no . for all columns; use " + ".join(columns).',
    r"\w\s+\w": "Join terms with +.",
    r"[*/]\s*\d|\d\s*[*/]": "Put arithmetic inside I(...), as in I(x / 100).",
}
_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "i"], "C(x)"),
    **dict.fromkeys(["ns", "rcs", "s"], 'cr(x, df=4, constraints="center")'),
    **{name: f"np.{name}(x)" for name in ("log", "log10", "log2", "log1p", "exp", "sqrt")},
    "ln": "np.log(x)",
    "poly": "x + I(x**2), or pass degree=",
    "ifelse": "np.where(condition, a, b)",
    "relevel": 'C(x, Treatment("level"))',
    "interaction": "C(a):C(b)",
    "cut": "pd.cut(x, edges), with pandas imported as pd",
    "offset": 'offset="x" beside the formula',
    "Surv": 'the time alone before the ~, and event="status" beside the formula',
    "strata": "C(x), as the Cox model has one baseline hazard; or fit each stratum by domain=",
    "cbind": "np.c_[a, b]",
    "c": "[a, b]",
    "TRUE": "True",
    "FALSE": "False",
}


def syntax_advice(text: str) -> str:
    """For a formula that cannot be read."""
    bare = _QUOTED.sub("''", text)
    return next((advice for pattern, advice in _SYNTAX.items() if re.search(pattern, bare)), "")


def function_advice(name: str) -> str:
    """For a name that is neither a column nor in scope."""
    return f"For {name}, write {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""


def stata_prefix_advice(code: str) -> str:
    if found := re.fullmatch(rf"(c|i|i?b(\d+))\.({_NAME})", code):
        prefix, base, name = found.groups()
        factor = f"C({name}, Treatment({base}))" if base else f"C({name})"
        return f"For Stata's {code}, write {name if prefix == 'c' else factor}."
    return ""


def refuse_caret(code: str, tree: ast.expr) -> None:
    """On integers, ^ would run in silence as exclusive or."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            numbers = [n.value for n in ast.walk(node.right) if isinstance(n, ast.Constant)]
            tests = any(isinstance(n, ast.Compare | ast.Call) for n in ast.walk(node.right))
            if numbers and numbers != [1] and not tests:
                better = code.replace("^", "**")
                raise DataError(
                    f"In {code!r}, ^ is Python's exclusive or, not a power. Write "
                    f"{f'I({better})' if isinstance(tree, ast.BinOp) else better}."
                )


def _outside_calls(text: str) -> str:
    """With the inside of each call and string hidden, as the operators there are Python's."""
    masked, calls = list(_QUOTED.sub(lambda found: "_" * len(found[0]), text)), [False]
    for at, char in enumerate(masked):
        if char in "([":
            follows_name = bool(re.search(r"[\w\])]\s*$", text[max(0, at - 8) : at]))
            calls.append(calls[-1] or follows_name)
        masked[at] = "_" if calls[-1] else char
        if char in ")]" and len(calls) > 1:
            calls.pop()
    return "".join(masked)


def refuse_arithmetic_outcome(text: str, operators: str) -> None:
    """On the left of ~, a formula would read a - b as a without the term b."""
    left = text[: _outside_calls(text).find("~")] if "~" in text else ""
    if set(operators) & set(_outside_calls(left)):
        raise DataError(
            f"The formula must have one outcome. For arithmetic, write I({left.strip()})."
        )


def vanishing_powers(text: str) -> list[str]:
    """Doubts about x**2, x*x and x:x outside I(...), all of which a formula reads as x."""
    if "*" not in text and ":" not in text:
        return []
    masked = _outside_calls(text)
    factor, doubts = r"[^\W\d][\w.]*", []
    patterns = (
        rf"(?<![\w.])({factor})\s*\*\*\s*([2-9])",
        rf"\(\s*({factor})\s*\)\s*\*\*\s*([2-9])",
        rf"(?<![\w.])({factor})\s*[*:]\s*(?=({factor}))",
    )
    for pattern in patterns:
        for found in re.finditer(pattern, masked):
            base, other = (text[slice(*found.span(group))] for group in (1, 2))
            if other.isdigit() or other == base:
                doubts.append(
                    f"A formula reads {text[found.start() : found.end(2)]} as just {base}. For a "
                    f"power, write I({base}**{other if other.isdigit() else 2})."
                )
    return doubts


def refuse_unquoted_names(text: str, columns: Iterable[Any]) -> None:
    """A hyphen in a name would subtract a term in silence, and a dot would ask for an attribute."""
    if "-" not in text and "." not in text:
        return
    bare = _QUOTED.sub("''", text)
    for name in columns:
        odd = isinstance(name, str) and name in bare and re.fullmatch(rf"{_NAME}([-.]\w+)+", name)
        if odd and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", bare):
            outside = not re.search(rf"\bI\([^()]*{re.escape(name)}", bare)
            if "." in name or outside:
                raise DataError(
                    f'A formula cannot read the name {name} as it is. Write Q("{name}").'
                )
