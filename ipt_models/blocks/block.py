"""The two units of data: a part of the user's frame, and a block of arrays built from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A column's name, a factor's level, and a pandas or Dask DataFrame or Series.
Label: TypeAlias = Any
Level: TypeAlias = Any
Frame: TypeAlias = Any

CONSTANT = "constant"


@dataclass
class Part:
    """A whole frame, or one partition of it."""

    sample: int
    frame: pd.DataFrame
    partition: int | None = None
    cache: dict[Any, Any] = field(default_factory=dict)
    # The cells whose blocks a pass needs, if not all.
    wanted: "Callable[[Cell], bool] | None" = None

    @property
    def whole(self) -> bool:
        return self.partition is None


class Cell(NamedTuple):
    """What all rows of a block share: a treatment level or sample, whether they have gaps, and
    what else the steps of a problem must tell apart: which gaps, and a subgroup or history."""

    group: int
    complete: bool
    pattern: int = 0
    level: int = 0


class SameRow(NamedTuple):
    """Takes the place of an array's name, for a design that a block need not hold."""

    design: Callable[["Block"], Any]


@dataclass(slots=True)
class Block:
    """Rows of one cell. Indicators such as the papers' D are therefore constants, not masks.

    Rows that are not `inside` the domain count for the weights, but lack the model's arrays.
    """

    cell: Cell
    sample: int
    positions: Array
    weight: Array
    arrays: dict[str, Any]
    inside: bool = True
    # For each stage, the last solution that it was seen at, and the rows' indexes there.
    last_indexes: dict[str, tuple[Any, Array]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, name: "str | SameRow") -> Any:
        if isinstance(name, SameRow):
            return name.design(self)
        return np.ones((len(self), 1)) if name == CONSTANT else self.arrays[name]

    def holding(self, **arrays: Any) -> "Block":
        return self._like(self.positions, self.weight, self.arrays | arrays)

    def reweighted(self, factor: Array | float) -> "Block":
        return self._like(self.positions, self.weight * factor, self.arrays)

    def take(self, rows: Array) -> "Block":
        arrays = {name: _take(values, rows) for name, values in self.arrays.items()}
        return self._like(self.positions[rows], self.weight[rows], arrays)

    def _like(self, positions: Array, weight: Array, arrays: dict[str, Any]) -> "Block":
        return Block(self.cell, self.sample, positions, weight, arrays, self.inside)


def _take(values: Any, rows: Array) -> Any:
    """Matrices stay column-major."""
    is_matrix = isinstance(values, np.ndarray) and values.ndim == 2
    return values.T.take(rows, axis=1).T if is_matrix else values.take(rows, axis=0)
