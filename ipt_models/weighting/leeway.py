"""`tolerance=` and `bounds=`: how far balance may miss, and how far weights may go."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..blocks.block import Array
from ..engine.dual import Dual
from ..errors import DataError, suggestion

Tolerance: TypeAlias = float | Mapping[str, float]


class Bounds(NamedTuple):
    """Relative to the arm's mean weight. An open side is infinite."""

    low: float
    high: float

    def __str__(self) -> str:
        return "({}, {})".format(*(f"{side:g}" if np.isfinite(side) else None for side in self))

    def clip(self, weight: Dual, mean: Dual) -> Dual:
        """A row at a bound moves with the mean, and not with its own index."""
        below, above = weight.value < self.low * mean.value, weight.value > self.high * mean.value
        free = ~(below | above)
        own = Dual(
            np.where(free, weight.value, 0),
            {key: np.where(free, slope, 0) for key, slope in weight.slopes.items()},
        )
        return own + mean * Dual(np.where(below, self.low, np.where(above, self.high, 0)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))


def as_bounds(given: Any) -> Bounds | None:
    if given is None:
        return None
    pair = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(pair) != 2 or not all(side is None or _is_number(side) for side in pair):
        raise DataError(f"bounds must be (low, high), each a number or None, not {given!r}.")
    bounds = Bounds(
        *(
            limit if side is None else float(side)
            for side, limit in zip(pair, (-np.inf, np.inf), strict=True)
        )
    )
    if not bounds.low < 1 < bounds.high:
        raise DataError(
            f"bounds are relative to the arm's mean weight, so 1 must lie inside {bounds}."
        )
    return bounds if np.isfinite(bounds).any() else None


def as_tolerance(given: Any) -> Tolerance | None:
    if given is None:
        return None
    by_term = hasattr(given, "items")
    values = [value for _, value in given.items()] if by_term else [given]
    if not all(_is_number(value) and 0 <= value < np.inf for value in values):
        raise DataError(
            f"tolerance must be a number of at least 0, or a dict of them, not {given!r}."
        )
    return dict(given.items()) if by_term else float(given)


def _plain(name: Any) -> str:
    return ":".join(sorted(str(name).replace(" ", "").split(":")))


def widths_of(
    tolerance: Tolerance, names: list[str], spans: Mapping[str, tuple[int, int]]
) -> Array:
    """For each column. A dict names columns or whole terms, and the others balance exactly."""
    if not isinstance(tolerance, Mapping):
        return np.append(0, np.full(len(names) - 1, tolerance))
    given, widths = {_plain(key): value for key, value in tolerance.items()}, np.zeros(len(names))
    for name, span in spans.items():
        widths[slice(*span)] = given.get(_plain(name), 0)
    return np.array(
        [
            0,
            *(
                given.get(_plain(name), width)
                for name, width in zip(names[1:], widths[1:], strict=True)
            ),
        ]
    )


def refuse_unknown_terms(tolerance: Tolerance | None, known: list[str]) -> None:
    plain = set(map(_plain, known))
    for key in tolerance if isinstance(tolerance, Mapping) else ():
        if _plain(key) not in plain:
            raise DataError(
                f"tolerance names {key!r}, which is not a balance term. {suggestion(key, known)}"
            )
