"""Whether any weights on an arm's rows reach a total, and the fewest terms for which none do."""

from collections.abc import Callable, Sequence
from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp, nnls

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import Largest, Triangle

# The search for a smaller set stops once it has read about this many numbers: a fixed allowance,
# and some passes over the rows, up to a limit.
LEAST_EFFORT, PASSES_OF_EFFORT, MOST_EFFORT = 8e7, 100, 8e8
EFFORT_OF_A_CALL = 4e5
# With more than this to rule out, it would not finish.
MOST_SMALLER_SETS = 1e7


class _OutOfEffort(Exception):
    pass


def _furthest(direction: Array, count: int, points: Array) -> tuple[Largest, Largest]:
    """The rows furthest in a direction, and a scatter of those that go any way in it.

    The furthest tend to share a category, and alone would bring in one category a pass.
    """
    scores = points @ direction
    scatter = np.arange(1, len(scores) + 1) * 0.6180339887 % 1
    return Largest.of(count, scores, points), Largest.of(count, scores * scatter**4, points)


def root_of(products: Array, scale: float) -> Array:
    """Rows that span what has these cross-products, less their rounding."""
    values, vectors = np.linalg.eigh(products / scale)
    return (vectors * np.sqrt(values * (values > 1e-11))).T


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
        self.effort, self.effort_of_a_pass, self.limit = 0.0, 0, np.inf
        # Normal to the last plane found between the rows and the wanted total.
        self.direction = np.zeros(len(wanted))
        self.working = np.zeros((0, len(wanted)))
        if signed:
            self.working = self._span()

    def _span(self) -> Array:
        """A few rows that span all."""

        def root(points: Any) -> Triangle:
            if isinstance(points, np.ndarray):
                return Triangle.of(points)
            return Triangle(root_of(gram(points, np.ones(len(points)), points), len(points)))

        triangle = self._over_points(root)
        return self.working if triangle is None else triangle.factor / np.abs(triangle.factor).max()

    def _beyond(self) -> tuple[float, list[Array]] | None:
        """How far the rows go in `direction`, and some that go that way."""
        found = self._over_points(partial(_furthest, self.direction, len(self.wanted) + 8))
        return found and (found[0].scores.max(), [each.rows[each.scores > 0] for each in found])

    def _over_points(self, function: Callable[[Any], Any]) -> Any:
        points = self.points

        def on_block(block: Block) -> Any:
            found = points(block)
            return (
                None
                if found is None or not len(found)
                else (function(found), len(found) * min(found.shape[1], 64))
            )

        total, size = self.rows.total(on_block) or (None, 0)
        self.effort, self.effort_of_a_pass = self.effort + size, size
        return total

    def fails(self, terms: Sequence[int]) -> bool:
        """True if no weights match the constant and these terms together."""
        constant = np.eye(len(self.wanted), 1)
        space, sizes, _ = np.linalg.svd(
            np.hstack([constant, self.columns[:, list(terms)]]), full_matrices=False
        )
        space = space[:, sizes > 1e-12 * sizes[0]]
        wanted, before = self.wanted @ space, np.inf
        while True:
            gap, in_use = self._gap((self.working @ space).T, wanted)
            distance = float(np.linalg.norm(gap))
            if distance <= self.tol:
                return False
            self.direction = space @ gap
            if self.signed or distance >= before * (1 - 1e-12):
                return True
            before = distance
            beyond = self._beyond()
            # Weights sum to wanted[0], so if no row goes far this way, no mix of rows does.
            if beyond is None or max(beyond[0], 0) * self.wanted[0] < distance**2 / 2:
                return True
            in_use[-max(2000, 4 * len(self.wanted)) :] = True
            if not (new := beyond[1]):
                return False
            self.working = np.vstack([self.working[in_use], *new])

    def _gap(self, points: Array, wanted: Array) -> tuple[Array, Array]:
        """From the nearest reachable total to the wanted one, and the rows that reach it."""
        self.effort += EFFORT_OF_A_CALL + 10 * points.size * len(points)
        if self.effort > self.limit:
            raise _OutOfEffort
        in_use = np.ones(points.shape[1], dtype=bool)
        if points.size and not self.signed:
            weights = nnls(points, wanted, maxiter=100 * sum(points.shape))[0]
            wanted, in_use = wanted - points @ weights, weights > 0
        # After nnls this only clears rounding, which would hide a small gap's direction.
        used, cutoff = points[:, in_use], 1e-8 if self.signed else None
        if used.size:
            wanted = wanted - used @ np.linalg.lstsq(used, wanted, rcond=cutoff)[0]
        return wanted, in_use

    def smallest_failing(self) -> tuple[list[int], bool]:
        """A set of terms that fails and has none to spare, and whether no smaller set fails.

        Call it just after all terms together have failed, if none fails alone.
        """
        pull = np.abs(np.linalg.lstsq(self.columns, self.direction, rcond=None)[0])
        ranked, count = np.argsort(-pull).tolist(), 2
        while count < len(ranked) and not self.fails(ranked[:count]):
            count *= 2
        best = self._shrink([], ranked[:count], tested=True)
        if comb(len(ranked), len(best) - 1) > MOST_SMALLER_SETS:
            return best, False
        self.limit = self.effort + min(
            LEAST_EFFORT + PASSES_OF_EFFORT * self.effort_of_a_pass, MOST_EFFORT
        )
        try:
            return self._fewer_than(best), True
        except _OutOfEffort:
            return best, False

    def _fewer_than(self, best: list[int]) -> list[int]:
        """A failing set needs a term from outside every set that can be balanced."""
        everything = list(range(self.columns.shape[1]))
        outsides: list[Array] = []
        while len(best) > 2 and len(trial := self._fewest_meeting(outsides)) < len(best):
            if self.fails(trial):
                return trial
            inside = self._grow(trial, [term for term in everything if term not in trial])
            outsides.append(~np.isin(everything, inside))
        return best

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
