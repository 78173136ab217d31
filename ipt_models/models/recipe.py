"""A call to one of the public functions, with its arguments checked against one another."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from ..data.samples import as_frame
from ..data.scope import Scope
from ..errors import DataError, check_choice, check_count, check_fraction, check_keywords
from ..moments.user import Moment, SeparableMoment
from ..weighting.links import as_link
from ..weighting.methods import PLANNERS, VARIANTS, Method

Specified = str | Moment | SeparableMoment


class Options(TypedDict, total=False):
    """The arguments that the model functions share. The manual's reference describes each."""

    propensity: Any
    known_propensity: Any
    link: Any
    variant: str
    normalize: bool
    degree: int | str | None
    weights: Any
    observed: Any
    family: Any
    offset: Any
    instruments: Any
    quantile: float | None
    missing: str
    subset: Any
    domain: Any
    eval_env: Any


DEFAULTS = {"variant": "rrz", "normalize": True, "missing": "raise", "link": "logit"}


@dataclass
class Recipe:
    """Holds all that is needed to repeat the call, which is also how a saved result refits."""

    function: str
    formula: Any
    frames: dict[str, Any]
    arguments: dict[str, Any]
    scope: Scope
    # Cluster or stratum labels whose gaps missing="drop" must also drop, for each sample.
    labels: list[list[Any]] = field(default_factory=list)
    # For a call that was saved, the format whose rules for reading inputs it followed.
    format: int | None = None

    @classmethod
    def of_call(
        cls,
        function: str,
        formula: Any,
        frames: Mapping[str, Any],
        options: Mapping[str, Any],
        unused: Collection[str] = (),
        **own: Any,
    ) -> "Recipe":
        """Call this from the public function itself, so that its caller's scope is found."""
        check_keywords(f"{function}()", options, [*Options.__annotations__, *own])
        arguments = {
            name: value
            for name, value in options.items()
            if value is not None
            and not (isinstance(value, str | bool) and DEFAULTS.get(name) == value)
        }
        if given := [name for name in unused if name in arguments]:
            raise DataError(f"{given[0]}= does not apply to {function}().")
        scope = Scope.of_caller(arguments.pop("eval_env", None), depth=2)
        held = {name: None if data is None else as_frame(data) for name, data in frames.items()}
        return cls(function, formula, held, arguments | own, scope)

    def __getitem__(self, name: str) -> Any:
        return self.arguments.get(name, DEFAULTS.get(name))

    @property
    def wants_overlap(self) -> bool:
        return isinstance(self["target"], str) and self["target"] == "overlap"

    def method(self, name: Any, choices: Collection[str] = PLANNERS) -> Method:
        if name not in choices and name in PLANNERS:
            raise DataError(
                f"method={name!r} does not apply to {self.function}(). "
                f"Use {' or '.join(map(repr, choices))}."
            )
        check_choice("method", name, choices)
        needs = {"variant": ["aipw"], "normalize": ["ipw"], "known_propensity": ["ipw", "aipw"]}
        for argument, methods in needs.items():
            if argument in self.arguments and name not in methods:
                raise DataError(f"{argument}= applies to {' and '.join(methods)}, not to {name}.")
        self._exclude("known_propensity", "propensity")
        self._exclude("quantile", "family", "instruments")
        if isinstance(self["degree"], str):
            check_choice("degree", self["degree"], ["auto"])
            if name not in ("ipw", "impute"):
                raise DataError(
                    f'degree="auto" has rules for ipw and impute only. Give {name} a number.'
                )
        elif self["degree"] is not None:
            check_count("degree", self["degree"], 0)
        if not isinstance(self["normalize"], bool | np.bool_):
            raise DataError(f"normalize must be True or False, not {self['normalize']!r}.")
        check_choice("missing", self["missing"], ("raise", "drop", "indicator"))
        return Method(
            name,
            as_link(self["link"]),
            check_choice("variant", self["variant"], VARIANTS),
            known="known_propensity" in self.arguments,
            normalize=bool(self["normalize"]),
            share=None if self["share"] is None else check_fraction("share", self["share"]),
        )

    def _exclude(self, argument: str, *others: str) -> None:
        for other in others:
            if argument in self.arguments and other in self.arguments:
                raise DataError(f"{argument}= and {other}= cannot be used together here.")
