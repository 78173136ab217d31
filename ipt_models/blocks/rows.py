"""What the rest of the package may ask of data, wherever it lives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import DataError
from .block import Array, Block, Cell, Part
from .sums import add

Labelled: TypeAlias = tuple[Sequence[Array], Array]
Reader: TypeAlias = Callable[[Part], Callable[[Block], Block | None]]

# A pilot takes one block or partition in this many.
PILOT_STRIDE = 16


class Source(ABC):
    """The user's frames, one for each sample."""

    names: list[str]
    in_memory: bool
    passes: int = 0

    @abstractmethod
    def total(self, function: Callable[[Part], Any], columns: Collection[Any]) -> Any:
        """Add up a function of each part, which reads only `columns`."""

    @abstractmethod
    def rows(
        self, split: Callable[[Part], Iterable[Callable[[], Block]]], columns: Collection[Any]
    ) -> "Rows":
        """Turn each part into blocks; `split` gives one function to build each."""

    def update(self, frames: Sequence[Any]) -> None:
        """Take these frames, which have the same rows as before and more columns."""
        raise NotImplementedError


class Rows(ABC):
    """The blocks of a model."""

    source: Source

    @abstractmethod
    def total(self, function: Callable[[Block], Any]) -> Any:
        """Add up a function of each block, as `sums.add` does."""

    @abstractmethod
    def total_by(
        self, function: Callable[[Block], Labelled], then: Callable[[Sequence[Array], Array], Any]
    ) -> Any:
        """Sum rows that share labels, then add up a function of batches of those sums."""

    @abstractmethod
    def total_in_groups(self, keys: Sequence[str], function: Callable[[list[Block]], Any]) -> Any:
        """Add up a function of batches of rows, where rows that share labels share a batch."""

    @abstractmethod
    def map(self, function: Callable[[Block], Block | None]) -> "Rows":
        """Change each block, or drop it by returning None."""

    @abstractmethod
    def attach(self, reader: Reader, columns: Collection[Any]) -> "Rows":
        """Change each block with the help of more `columns` from its part."""

    @abstractmethod
    def maker(self) -> Callable[[Part], Iterable[Block]]:
        """Gives the blocks of a part of the same rows, for a pass over another model's."""

    @abstractmethod
    def per_row(
        self, function: Callable[[Block], Array | None], names: Sequence[str], fill: float | None
    ) -> Any:
        """A frame on the data's index. Rows with no value get `fill`; None leaves them out."""

    @abstractmethod
    def pilot(self) -> "Rows | None":
        """A small share of the rows to find starting values on, if that would save time."""

    def only(self, wanted: Callable[[Cell], bool]) -> "Rows":
        """The blocks of some cells."""
        return self.map(lambda block: block if wanted(block.cell) else None)

    def collapsed(self, key: str) -> "Rows | None":
        """One row, with their total weight, for all that agree in a design; if that saves time."""
        return None

    def blocks(self, purpose: str) -> list[Block]:
        """All blocks at once, for work that is not a sum."""
        raise DataError(
            f"{purpose} needs all rows in memory, so it cannot run on a Dask DataFrame. "
            "If the columns in use fit in memory, pass data[columns].compute()."
        )


@np.errstate(all="ignore")
def add_up(function: Callable[[Any], Any], items: Iterable[Any]) -> Any:
    """Trial steps may overflow, so callers test their totals instead of being warned."""
    total = None
    for item in items:
        if (value := function(item)) is not None:
            total = value if total is None else add(total, value)
    return total


def stack(batches: Iterable[Labelled]) -> Labelled:
    labels, values = zip(*batches, strict=True)
    return [np.concatenate(each) for each in zip(*labels, strict=True)], np.concatenate(values)


def scatter(
    part: Part,
    blocks: Iterable[Block],
    function: Callable[[Block], Array | None],
    names: Sequence[str],
    fill: float | None,
) -> pd.DataFrame:
    """Put per-row values back in the order of the user's frame."""
    table = np.full((len(part.frame), len(names)), fill or 0.0)
    present = np.zeros(len(table), dtype=bool)
    with np.errstate(all="ignore"):
        for block in blocks:
            if (values := function(block)) is not None:
                table[block.positions] = values.reshape(len(block), -1)
                present[block.positions] = True
    frame = pd.DataFrame(table, index=part.frame.index, columns=list(names), copy=False)
    return frame[present] if fill is None else frame
