"""The register of the model functions, which also completes each one's signature and help."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

from ..estimation.estimator import Estimator
from ..weighting.method import Method
from ..weighting.methods import METHODS
from .arguments import DEFAULTS, Named, Options

F = TypeVar("F", bound=Callable[..., Any])
_MEANINGS = {
    name: get_args(hint) for each in (Named, Options) for name, hint in each.__annotations__.items()
}
_PARAMETERS = re.compile(r"\nParameters\n-+\n(.*?)\n(?=\n\w+\n-+\n)", re.DOTALL)


@dataclass(frozen=True)
class Question:
    """What a model function asks: `pose` turns a call of it into an estimator."""

    pose: Callable[[Any], Estimator]
    takes: Callable[[type[Method]], bool] = lambda method: True
    # Shared options that mean nothing here.
    without: Collection[str] = ()
    # Whether it can make up for incomplete rows in steps: by wave, or by pattern.
    stepwise: bool = False

    # Whether the rows or their weights are formed from the outcome.
    needs_outcome: bool = False
    # Values of `missing=` that only it takes.
    own_gaps: tuple[str, ...] = ()

    @property
    def refused(self) -> list[str]:
        return [*self.without, *["products", "by"] * (not self.stepwise)]

    @property
    def methods(self) -> list[str]:
        return [name for name, method in METHODS.items() if self.takes(method)]

    @property
    def options(self) -> list[str]:
        special = {name for method in METHODS.values() for name in method.arguments}
        special -= {name for each in self.methods for name in METHODS[each].arguments}
        return [name for name in Options.__annotations__ if name not in {*special, *self.refused}]

    def __call__(self, function: F) -> F:
        """As a decorator of the function."""
        QUESTIONS[function.__name__] = self
        return self.describe(function)

    def describe(self, function: F, documented: Any = None) -> F:
        """Spell out `**options` in the signature, and give every argument its meaning."""
        signature, documented = inspect.signature(function), documented or function
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS.get(name))
            for name in self.options
        ]
        plain = [p.replace(annotation=p.empty) for p in named] + shared
        function.__signature__ = inspect.Signature(plain)  # type: ignore[attr-defined]
        if documented.__doc__:
            names = [p.name for p in plain if p.name not in ("self", "cls")]
            documented.__doc__ = self._with_parameters(inspect.cleandoc(documented.__doc__), names)
        return function

    def _with_parameters(self, text: str, names: list[str]) -> str:
        """A function's own entries take precedence."""
        section = _PARAMETERS.search(text)
        written = re.split(r"\n(?=\S)", section[1]) if section else []
        own = {name: entry for entry in written for name in entry.split(" : ")[0].split(", ")}
        entries = dict.fromkeys(own.get(name) or self._entry(name) for name in names)
        start, stop = section.span() if section else [text.index("\nExamples\n")] * 2
        return f"{text[:start]}\nParameters\n----------\n" + "\n".join(entries) + f"\n{text[stop:]}"

    def _entry(self, name: str) -> str:
        _, kind, meaning = _MEANINGS[name]
        if name == "method":
            kind = "{" + ", ".join(f'"{each}"' for each in self.methods) + "}"
        if name == "balance" and self.stepwise:
            kind, meaning = (
                "str or list of str",
                f"{meaning} For dropout, a list with one for each wave.",
            )
        if name == "missing" and not self.stepwise:
            kind, meaning = (
                kind.replace(', "patterns"', ""),
                meaning.partition(" For missing-data")[0],
            )
        return f"{name} : {kind}\n" + textwrap.indent(textwrap.fill(meaning, 88), "    ")


QUESTIONS: dict[str, Question] = {}
