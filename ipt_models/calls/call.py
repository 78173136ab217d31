"""A call to one of the model functions, with its arguments checked against one another."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..blocks.block import Frame
from ..data.samples import as_frame
from ..data.scope import Scope
from ..errors import DataError, check_choice, check_count, check_flag, check_keywords
from ..estimation.fit import Fit
from ..weighting.leeway import as_bounds, as_tolerance
from ..weighting.links import as_link
from ..weighting.method import Method
from ..weighting.methods import METHODS
from ..weighting.methods.aipw import VARIANTS
from .arguments import DEFAULTS, SAMPLES, ColumnLike, Options
from .questions import QUESTIONS


@dataclass
class Call:
    """Holds all that is needed to repeat the call, which is also how a saved result refits."""

    function: str
    formula: Any
    frames: dict[str, Frame]
    arguments: dict[str, Any]
    scope: Scope
    # Cluster or stratum labels whose gaps missing="drop" must also drop, for each sample.
    labels: list[list[ColumnLike]] = field(default_factory=list)
    # For a call that was saved, the format whose rules for reading inputs it followed.
    format: int | None = None
    # Until the call has been read: a fit of the same design, whose weights may serve again.
    earlier: Fit | None = None

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> "Call":
        """From the `locals()` of the public function, which must itself be the caller."""
        own = dict(given)
        formula, options = own.pop("formula"), own.pop("options")
        frames = {name: own.pop(name) for name in given if name in SAMPLES}
        check_keywords(f"{function}()", options, [*Options.__annotations__, *own])
        arguments = {
            name: value
            for name, value in options.items()
            if value is not None
            and not (isinstance(value, str | bool) and DEFAULTS.get(name) == value)
        }
        if unused := [name for name in QUESTIONS[function].refused if name in arguments]:
            raise DataError(f"{unused[0]}= does not apply to {function}().")
        if isinstance(own.get("balance"), list | tuple):
            own["balance"] = own["balance"][0] if len(own["balance"]) == 1 else list(own["balance"])
        scope = Scope.of_caller(arguments.pop("eval_env", None), depth=2)
        held = {name: None if data is None else as_frame(data) for name, data in frames.items()}
        return cls(function, formula, held, arguments | own, scope)

    def __getitem__(self, name: str) -> Any:
        return self.arguments.get(name, DEFAULTS.get(name))

    def method(self, choices: Collection[str] | None = None) -> Method:
        """The one that `method=` names; a function without that argument has just one."""
        choices = choices or QUESTIONS[self.function].methods
        name = self.arguments.get("method", next(iter(choices)))
        if isinstance(name, str) and name not in choices and name in METHODS:
            raise DataError(
                f"method={name!r} does not apply to {self.function}(). "
                f"Use {' or '.join(map(repr, choices))}."
            )
        kind = METHODS[check_choice("method", name, choices)]
        for argument in (given for given in self.arguments if self[given] is not None):
            takers = [each.name for each in METHODS.values() if argument in each.arguments]
            if takers and name not in takers:
                raise DataError(
                    f"{argument}= applies to "
                    f"{', '.join(takers[:-1])}{' and ' * (len(takers) > 1)}{takers[-1]}, not to "
                    f"{name}."
                )
        self.exclude("known_propensity", "propensity")
        self.exclude("tolerance", "known_propensity")
        self.exclude("by", "degree")
        if kind.regresses and kind.uses_link:
            self.exclude("tolerance", "propensity")
        if isinstance(self["degree"], str):
            check_choice("degree", self["degree"], ["auto"])
            self.exclude("degree", "tolerance", "bounds")
            if kind.degree_rule is None:
                ruled = " and ".join(each.name for each in METHODS.values() if each.degree_rule)
                raise DataError(f'degree="auto" has rules for {ruled} only. Give {name} a number.')
        elif self["degree"] is not None:
            check_count("degree", self["degree"], 0)
        check_flag("products", self["products"])
        return kind(
            as_link(self["link"]),
            check_choice("variant", self["variant"], VARIANTS),
            known="known_propensity" in self.arguments,
            normalize=check_flag("normalize", self["normalize"]),
            tolerance=as_tolerance(self["tolerance"]),
            bounds=as_bounds(self["bounds"]),
        )

    def exclude(self, argument: str, *others: str) -> None:
        for other in others:
            if self.arguments.get(argument) is not None and self.arguments.get(other) is not None:
                raise DataError(f"{argument}= and {other}= cannot be used together here.")
