"""Stateful transforms, learnt as sums so that all partitions and all new data share one state."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any, TypeAlias

import numpy as np
import patsy

from ..blocks.block import Array
from ..blocks.sums import Range, Spread
from ..errors import DataError

# Adds up a function of the transform's own arguments over the parts of the data.
Total: TypeAlias = Callable[[Callable[..., Any]], Any]


@dataclass
class Transform:
    """A learnt transform: "affine" or "spline" with plain state, or any other as its "object"."""

    kind: str
    state: dict[str, Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.kind == "object":
            return self.state["object"].transform(*args, **kwargs)
        values = args[0] if args else kwargs["x"]
        if self.kind == "spline":
            return patsy.bs(np.asarray(values, dtype=float), **self.state)
        return (values - self.state["shift"]) / self.state["scale"]


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


def learn_transform(function: Any, total: Total, in_memory: bool) -> Transform:
    if function is patsy.center or function is patsy.standardize:
        return _affine(total, function is patsy.standardize)
    if function is patsy.bs:
        return _spline(total, in_memory)
    if not in_memory:
        raise DataError(
            f"{function.__name__}() needs all rows in memory. On a Dask DataFrame the stateful "
            "transforms are center(), standardize() and bs()."
        )
    learner = function.__patsy_stateful_transform__()
    total(learner.memorize_chunk)
    learner.memorize_finish()
    return Transform("object", {"object": learner})


def _affine(total: Total, standardize: bool) -> Transform:
    def measure(x: Any, center: bool = True, rescale: bool = standardize, ddof: int = 0) -> Any:
        values = np.asarray(x, dtype=float).reshape(len(x), -1)
        return Spread.of(values, np.ones(len(values))), [(center, rescale, ddof)]

    spread, [(center, rescale, ddof), *_] = total(measure)
    scale = np.sqrt(np.diag(spread.squares) / (spread.weight - ddof))
    shift = spread.mean.squeeze()[()] if center else 0.0
    return Transform("affine", {"shift": shift, "scale": scale.squeeze()[()] if rescale else 1.0})


def _spline(total: Total, in_memory: bool) -> Transform:
    def measure(*args: Any, **kwargs: Any) -> Any:
        options = signature(patsy.bs.__patsy_stateful_transform__().transform).bind(*args, **kwargs)
        options.apply_defaults()
        values = np.asarray(options.arguments.pop("x"), dtype=float)
        return len(values), Range.of(values), [dict(options.arguments)]

    rows, extent, [state, *_] = total(measure)
    for bound, value in (("lower_bound", extent.low), ("upper_bound", extent.high)):
        state[bound] = float(value) if state[bound] is None else state[bound]
    if state["knots"] is None and state["df"] is not None:
        inner = state["df"] - state["degree"] - bool(state["include_intercept"])
        levels = np.linspace(0, 1, max(inner, 0) + 2)[1:-1]
        if in_memory:
            values = np.concatenate(total(lambda x, *_, **__: [np.asarray(x, dtype=float)]))
            state["knots"] = np.percentile(values, 100 * levels)
        else:
            ranks = levels * (rows - 1)
            below = np.floor(ranks).astype(int)
            both = _order_statistics(total, np.r_[below, np.minimum(below + 1, rows - 1)])
            low, high = both.reshape(2, -1)
            state["knots"] = low + (high - low) * (ranks - below)
    return Transform("spline", state)


def _order_statistics(total: Total, ranks: Array) -> Array:
    """Exact order statistics without gathering the values: 16 bits of each are fixed a pass."""
    sign = np.uint64(1 << 63)
    found = np.zeros(len(ranks), dtype=np.uint64)
    for shift in (48, 32, 16, 0) if len(ranks) else ():
        prefixes, which = np.unique(found, return_inverse=True)

        def tally(
            x: Any, *_: Any, shift: int = shift, prefixes: Array = prefixes, **__: Any
        ) -> Any:
            bits = np.ascontiguousarray(x, dtype=float).view(np.uint64)
            keys = np.where(bits & sign, ~bits, bits | sign) >> np.uint64(shift)
            digits = [
                keys[keys >> np.uint64(16) == prefix] & np.uint64(0xFFFF) for prefix in prefixes
            ]
            return np.array([np.bincount(each.astype(int), minlength=1 << 16) for each in digits])

        counts = total(tally)[which]
        passed = counts.cumsum(axis=1) <= ranks[:, None]
        ranks = ranks - (counts * passed).sum(axis=1)
        found = (found << np.uint64(16)) | passed.sum(axis=1).astype(np.uint64)
    return np.where(found & sign, found ^ sign, ~found).view(float)
