"""The call that fits another outcome model under the design of an earlier fit."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..data.frames import is_dask
from ..data.layout import GROUPS
from ..data.samples import as_frame
from ..data.scope import Scope
from ..errors import DataError, check_keywords
from ..estimation.fit import Fit
from ..notes import InputWarning, warn
from .arguments import OF_THE_MODEL, Options
from .call import Call
from .questions import QUESTIONS

# These last as long as the design, unless they are given again.
OF_THE_ROWS = ("domain", "observed")


def with_outcome(
    call: Call, fit: Fit, formula: Any, data: Any, options: Mapping[str, Any], scope: Scope
) -> Call:
    allowed = [
        name
        for name in (*OF_THE_MODEL, *OF_THE_ROWS)
        if name not in QUESTIONS[call.function].refused
    ]
    if fixed := [
        name
        for name in options
        if name not in allowed and name in {*Options.__annotations__, *call.arguments}
    ]:
        raise DataError(
            f"with_outcome() keeps the design, so {fixed[0]}= cannot change. Call "
            f"{call.function}() again."
        )
    check_keywords("with_outcome()", options, allowed)
    arguments = {name: value for name, value in call.arguments.items() if name not in OF_THE_MODEL}
    arguments |= options
    if (groups := fit.estimator.dataset.designs.get(GROUPS)) is not None:
        # The new formula must not choose another treatment, or another target.
        name, levels = next(iter(groups.levels.items()))
        if arguments.get("treatment") is None:
            arguments["treatment"] = name
        if len(levels) == 2:
            arguments["treated"] = levels[1]
        elif call.function == "atc" and arguments["focal"] is None:
            arguments["focal"] = levels[0]
    if (dose := fit.estimator.dose) is not None and arguments.get("treatment") is None:
        arguments["treatment"] = dose.name
    if call.arguments.get("event") is not None and "event" not in options:
        warn(
            "with_outcome() does not keep event=, so this outcome is taken as uncensored. Pass "
            "event= again, or event=None to settle it.",
            InputWarning,
        )
    return replace(
        call,
        formula=formula,
        frames=call.frames if data is None else _with_columns(call.frames, as_frame(data)),
        arguments=arguments,
        scope=Scope(ChainMap(call.scope.used, scope.names)),  # type: ignore[arg-type]
        earlier=None if options.get("observed") is not None else fit,
    )


def _with_columns(frames: Mapping[str, Any], more: Any) -> dict[str, Any]:
    [(name, frame), *others] = frames.items()
    if others or frame is None or is_dask(frame) or is_dask(more):
        raise DataError("data= adds columns to a single table in memory.")
    if not more.index.equals(frame.index):
        if not (
            more.index.is_unique and frame.index.is_unique and frame.index.isin(more.index).all()
        ):
            raise DataError(
                "data= must have every row of the design's table, under the same index."
            )
        more = more.loc[frame.index]
    shared = [label for label in more.columns if label in frame.columns]
    if changed := [label for label in shared if not more[label].equals(frame[label])]:
        raise DataError(
            f"The column {changed[0]!r} of data= differs from the design's. Rename or drop it."
        )
    return {name: pd.concat([frame, more.drop(columns=shared)], axis=1)}
