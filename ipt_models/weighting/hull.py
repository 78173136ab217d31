"""Whether any weights on an arm's rows reach a total, and the fewest terms for which none do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.optimize import Bounds, LinearConstraint, milp, nnls

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Largest, Triangle

# The search for a smaller set stops once it has read about this many numbers.
EFFORT = 1.5e9
EFFORT_OF_A_CALL = 4e5


def _furthest(direction: Array, count: int, points: Array) -> Largest:
    return Largest.of(count, points @ direction, points)


class Hull:
    """Works on a few rows, and reads the data only for rows that lie beyond them.

    `points` gives a block's usable rows in the basis, or None. `columns` holds each candidate term
    in that basis. Weights are nonnegative unless `signed`.
    """

    def __init__(
        self,
        rows: Rows,
        points: Callable[[Block], Array | None],
        columns: Array,
        wanted: Array,
        signed: bool,
        tol: float,
    ) -> None:
        self.rows, self.points, self.wanted, self.signed, self.tol = (
            rows,
            points,
            wanted,
            signed,
            tol,
        )
        centred = np.vstack([np.zeros(columns.shape[1]), columns[1:]])
        lengths = np.linalg.norm(centred, axis=0)
        self.columns = centred / np.where(lengths > 0, lengths, 1)
        self.effort = 0.0
        self.working = np.zeros((0, len(wanted)))
        if signed and (triangle := self._over_points(Triangle.of)) is not None:
            self.working = triangle.factor / np.abs(triangle.factor).max()

    def _over_points(self, function: Callable[[Array], Any]) -> Any:
        points = self.points

        def on_block(block: Block) -> Any:
            found = points(block)
            return None if found is None or not len(found) else (function(found), found.size)

        total, size = self.rows.total(on_block) or (None, 0)
        self.effort += size
        return total

    def fails(self, terms: Sequence[int]) -> bool:
        """True if no weights match the constant and these terms together."""
        constant = np.eye(len(self.wanted), 1)
        space = orth(np.hstack([constant, self.columns[:, list(terms)]]), rcond=1e-12)
        wanted, before = self.wanted @ space, np.inf
        while True:
            gap = self._gap((self.working @ space).T, wanted)
            distance = float(np.linalg.norm(gap))
            if distance <= self.tol:
                return False
            if self.signed or distance >= before * (1 - 1e-12):
                return True
            before = distance
            beyond = self._over_points(partial(_furthest, space @ gap, 2 * len(wanted) + 8))
            # Weights sum to wanted[0], so if no row goes far this way, no mix of rows does.
            if beyond is None or max(beyond.scores.max(), 0) * self.wanted[0] < distance**2 / 2:
                return True
            self.working = np.vstack([self.working, beyond.rows[beyond.scores > 0]])

    def _gap(self, points: Array, wanted: Array) -> Array:
        """From the nearest reachable total to the wanted one."""
        self.effort += EFFORT_OF_A_CALL + points.size * len(points)
        if not points.size:
            return wanted
        if self.signed:
            return wanted - points @ np.linalg.lstsq(points, wanted, rcond=1e-8)[0]
        weights = nnls(points, wanted, maxiter=100 * sum(points.shape))[0]
        gap = wanted - points @ weights
        # Rounding leaves a part along the rows in use, which would hide a small gap's direction.
        used = points[:, weights > 0]
        return gap - used @ np.linalg.lstsq(used, gap, rcond=None)[0] if used.size else gap

    def smallest_failing(self) -> tuple[list[int], bool]:
        """A set of terms that fails and has none to spare, and whether no smaller set fails.

        Call it only if all terms together fail and none fails alone.
        """
        everything = list(range(self.columns.shape[1]))
        best = self._shrink([], everything, tested=True)
        limit = self.effort + EFFORT
        # A failing set needs a term from outside every set that can be balanced.
        outsides: list[Array] = []
        while len(best) > 2:
            if self.effort > limit:
                return best, False
            trial = self._fewest_meeting(outsides)
            if len(trial) >= len(best):
                break
            if self.fails(trial):
                return trial, True
            inside = self._grow(trial, [term for term in everything if term not in trial])
            outsides.append(~np.isin(everything, inside))
        return best, True

    def _shrink(self, kept: list[int], rest: list[int], tested: bool) -> list[int]:
        """The part of `rest` that `kept` needs in order to fail, found by halving."""
        if not tested and self.fails(kept):
            return []
        if len(rest) == 1:
            return rest
        first, second = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        second = self._shrink(kept + first, second, tested=False)
        return self._shrink(kept + second, first, tested=not second) + second

    def _grow(self, kept: list[int], rest: list[int]) -> list[int]:
        """`kept` with as much of `rest` as can be balanced along with it."""
        if not self.fails(kept + rest):
            return kept + rest
        if len(rest) == 1:
            return kept
        return self._grow(self._grow(kept, rest[: len(rest) // 2]), rest[len(rest) // 2 :])

    def _fewest_meeting(self, sets: list[Array]) -> list[int]:
        if not sets:
            return []
        ones = np.ones(len(sets[0]))
        self.effort += 5 * EFFORT_OF_A_CALL * len(sets)
        meets = LinearConstraint(np.array(sets, dtype=float), lb=1)
        chosen = milp(ones, constraints=meets, integrality=ones, bounds=Bounds(0, 1)).x
        return np.flatnonzero(chosen > 0.5).tolist()
