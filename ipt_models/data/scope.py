"""The names that a formula may take from its caller."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import patsy
import patsy.builtins

from ..errors import DataError


class Scope:
    """The caller's names. Remembers those that were used, and can then let go of the rest."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self.names = names
        self.used: dict[str, Any] = {}

    @classmethod
    def of_caller(cls, eval_env: Any = None, depth: int = 1) -> "Scope":
        """The scope `depth` calls above the function that asks, or as `eval_env` says."""
        if isinstance(eval_env, patsy.EvalEnvironment):
            return cls(eval_env.namespace)
        if isinstance(eval_env, Mapping):
            return cls(eval_env)
        if not isinstance(eval_env, int | None):
            raise DataError("eval_env must be a depth, a dict or a patsy EvalEnvironment.")
        if eval_env == -1:
            return cls({})
        frame = sys._getframe(depth + 1 + (eval_env or 0))
        return cls(ChainMap(frame.f_locals, frame.f_globals))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Any:
        self.used[name] = self.names[name]
        return self.used[name]

    def peek(self, name: str) -> Any:
        """What a name holds, or None, without counting it as used."""
        return self.names[name] if name in self.names else None  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        # A module cannot be pickled, only imported again.
        modules = {k: v.__name__ for k, v in self.used.items() if isinstance(v, ModuleType)}
        return _scope_of, ({k: v for k, v in self.used.items() if k not in modules}, modules)

    def release(self) -> None:
        self.names = self.used


def _scope_of(names: dict[str, Any], modules: dict[str, str]) -> Scope:
    return Scope(names | {name: import_module(module) for name, module in modules.items()})
