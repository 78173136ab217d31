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
_SPLINES = {"spline": patsy.bs, "natural": patsy.cr, "cyclic": patsy.cc}


@dataclass
class Transform:
    """A learnt transform. patsy's own have plain state; any other is kept as its "object"."""

    kind: str
    state: dict[str, Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.kind == "object":
            return self.state["object"].transform(*args, **kwargs)
        if self.kind == "tensor":
            return patsy.te(*args, **self.state)
        values = args[0] if args else kwargs["x"]
        if self.kind in _SPLINES:
            return _SPLINES[self.kind](np.asarray(values, dtype=float), **self.state)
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
    if function is patsy.cr or function is patsy.cc:
        return _cubic(total, "natural" if function is patsy.cr else "cyclic")
    if function is patsy.te:
        return _tensor(total)
    learner = function.__patsy_stateful_transform__()
    total(learner.memorize_chunk)
    learner.memorize_finish()
    return Transform("object", {"object": learner})


def _finite(x: Any) -> Array:
    """Rows that the fit does not need may hold the log of zero, say."""
    values = np.asarray(x, dtype=float)
    return values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]


def _options(function: Any, *args: Any, **kwargs: Any) -> tuple[Array, dict[str, Any]]:
    bound = signature(function.__patsy_stateful_transform__().transform).bind(*args, **kwargs)
    bound.apply_defaults()
    return _finite(bound.arguments.pop("x")), dict(bound.arguments)


def _same_everywhere(options: list[dict[str, Any]]) -> dict[str, Any]:
    for name, value in options[0].items():
        if not all(np.array_equal(value, other[name]) for other in options[1:]):
            raise DataError(
                f"A spline's {name}= is computed from the rows, so it differs between samples or "
                "Dask partitions. Give it as numbers."
            )
    return options[0]


def _measured(total: Total, measure: Callable[..., Any]) -> Any:
    if (found := total(measure)) is None:
        raise DataError("A transform such as center() or bs() has no finite value to learn from.")
    return found


def _affine(total: Total, standardize: bool) -> Transform:
    def measure(x: Any, center: bool = True, rescale: bool = standardize, ddof: int = 0) -> Any:
        if not len(values := _finite(x)):
            return None
        values = values.reshape(len(values), -1)
        return Spread.of(values, np.ones(len(values))), [(center, rescale, ddof)]

    spread, [(center, rescale, ddof), *_] = _measured(total, measure)
    scale = np.sqrt(np.diag(spread.squares) / max(spread.weight - ddof, 1))
    shift = spread.mean.squeeze()[()] if center else 0.0
    return Transform("affine", {"shift": shift, "scale": scale.squeeze()[()] if rescale else 1.0})


def _bounded(total: Total, function: Any) -> tuple[int, dict[str, Any]]:
    """The number of values, and a spline's options with its bounds filled in."""

    def measure(*args: Any, **kwargs: Any) -> Any:
        values, options = _options(function, *args, **kwargs)
        return (len(values), Range.of(values.ravel()), [options]) if len(values) else None

    rows, extent, options = _measured(total, measure)
    state = _same_everywhere(options)
    for bound, value in (("lower_bound", extent.low), ("upper_bound", extent.high)):
        state[bound] = float(value) if state[bound] is None else state[bound]
    return rows, state


def _gathered(total: Total) -> Array:
    return np.concatenate(total(lambda x, *_, **__: [_finite(x).ravel()]))


def _cubic(total: Total, kind: str) -> Transform:
    """mgcv's rule: knots at quantiles of the distinct values, and columns centred on all rows."""
    function, values = _SPLINES[kind], _gathered(total)
    state = _bounded(total, function)[1]
    constraints, df = state.pop("constraints"), state.pop("df")
    centred = isinstance(constraints, str)
    if df is not None and state["knots"] is None:
        lost = 0 if constraints is None else 1 if centred else len(np.atleast_2d(constraints))
        inner = max(df - 2 + lost + (kind == "cyclic"), 0)
        within = values[(values >= state["lower_bound"]) & (values <= state["upper_bound"])]
        state["knots"] = np.percentile(np.unique(within), np.linspace(0, 100, inner + 2)[1:-1])
    if centred and constraints == "center":
        constraints = total(lambda *_, **__: [function(values, **state).mean(axis=0)])[0]
    return Transform(kind, state | {"constraints": constraints, "df": df})


def _tensor(total: Total) -> Transform:
    def measure(*args: Any, constraints: Any = None) -> Any:
        products = _finite(patsy.te(*args))
        return len(products), products.sum(axis=0), [constraints]

    rows, sums, [constraints, *_] = _measured(total, measure)
    centred = isinstance(constraints, str) and constraints == "center"
    return Transform("tensor", {"constraints": sums / rows if centred else constraints})


def _spline(total: Total, in_memory: bool) -> Transform:
    rows, state = _bounded(total, patsy.bs)
    if state["knots"] is None and state["df"] is not None:
        inner = state["df"] - state["degree"] - bool(state["include_intercept"])
        levels = np.linspace(0, 1, max(inner, 0) + 2)[1:-1]
        if in_memory:
            state["knots"] = np.percentile(_gathered(total), 100 * levels)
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
            bits = _finite(x).view(np.uint64)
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
