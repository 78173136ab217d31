"""Per-row numbers that carry their exact derivatives with respect to the stages' indexes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ..blocks.block import Array

# A stage's name, and which of its indexes.
Index: TypeAlias = tuple[str, int]


def _times(left: Any, right: Any) -> Any:
    # Most factors are the constant 1, and skipping them saves a pass over the rows.
    if type(left) is float and left == 1.0:
        return right
    return left if type(right) is float and right == 1.0 else left * right


class Dual:
    """A method is written as a formula for its weights, and the chain rule gives its Jacobian."""

    __slots__ = ("slopes", "value")

    def __init__(self, value: Any, slopes: dict[Index, Any] | None = None) -> None:
        self.value = value
        self.slopes = slopes or {}

    def __reduce__(self) -> Any:
        # The two constants are compared by identity, which must survive the trip to a worker.
        if self is ZERO or self is ONE:
            return "ZERO" if self is ZERO else "ONE"
        return Dual, (self.value, self.slopes)

    def through(self, function: Callable[[Array], tuple[Array, Array]]) -> "Dual":
        """Apply a function that returns its value and its derivative."""
        return self._scaled(*function(self.value))

    def moved_back(self, moves: Mapping[Index, Array]) -> Any:
        """The value, to first order, with these amounts taken from the indexes."""
        changes = (slope * moves[index] for index, slope in self.slopes.items() if index in moves)
        return self.value - sum(changes) if self.slopes else self.value

    def _scaled(self, value: Any, factor: Any) -> "Dual":
        if not self.slopes:
            return Dual(value)
        return Dual(value, {index: _times(slope, factor) for index, slope in self.slopes.items()})

    def __neg__(self) -> "Dual":
        return self if self is ZERO else self._scaled(-self.value, -1.0)

    def __add__(self, other: "Dual") -> "Dual":
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        return Dual(self.value + other.value, _summed(self.slopes, other.slopes))

    def __sub__(self, other: "Dual") -> "Dual":
        return ZERO if self is other else self + -other

    def __mul__(self, other: "Dual") -> "Dual":
        if self is ZERO or other is ZERO:
            return ZERO
        if self is ONE or other is ONE:
            return other if self is ONE else self
        left, right = self._scaled(None, other.value), other._scaled(None, self.value)
        return Dual(self.value * other.value, _summed(left.slopes, right.slopes))

    def __truediv__(self, other: "Dual") -> "Dual":
        if other is ONE:
            return self
        inverse = 1 / other.value
        return self * other._scaled(inverse, -inverse * inverse if other.slopes else 0.0)


def _summed(left: dict[Index, Any], right: dict[Index, Any]) -> dict[Index, Any]:
    if not (left and right):
        return left or right
    return left | {i: left[i] + slope if i in left else slope for i, slope in right.items()}


ZERO, ONE = Dual(0.0), Dual(1.0)
