"""When weights cannot be found: a tolerance, or wider bounds, under which they can."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..engine.stage import Settings, Solution, Solutions, State
from ..engine.system import solve_stages
from ..errors import ConvergenceError, OverlapError
from .balancing import Balancing
from .leeway import Bounds
from .method import Method
from .reach import NIL
from .weighting import Weighting

# Right at the least that can be met, the coefficients would be infinite.
MARGIN = 1.02
# In standard deviations. Beyond this a tolerance is no remedy.
MOST_SENSIBLE = 0.5
# With more terms, a linear program would take far longer than the fit.
MOST_TERMS_EASED = 500
QUICK = Settings(maxiter=30, tol=1e-8, thorough=False)
Easing = Callable[[Method, Balancing, Rows, Solutions], Method | None]


def with_remedies(
    error: OverlapError, weighting: Weighting, rows: Rows, settings: Settings, solved: Solutions
) -> OverlapError:
    """Each remedy has been tried, on every arm and step."""
    attempt = partial(_working, weighting, rows, replace(settings, thorough=False), solved)
    first, last = [], []
    if weighting.method.bounds and (wider := attempt(_wider_bounds)):
        first.append(f"Widen the bounds to {wider.bounds}.")
        if wider.bounds and wider.bounds.low < 0 <= weighting.method.bounds.low:
            first.append("That allows negative weights.")
    looser = attempt(_larger_tolerance)
    if isinstance(tolerance := looser and looser.tolerance, float):
        if tolerance <= MOST_SENSIBLE:
            first.append(
                f"{'Or pass' if first else 'Pass'} tolerance={tolerance:g}, which lets each term "
                "be that many standard deviations out of balance."
            )
            if any(step.balance.implied for step in weighting.problem.steps):
                first.append(
                    "A factor's reference level has no term, and may stay much further out."
                )
        else:
            last.append(
                f"It would take tolerance={tolerance:g}, which is too many standard deviations to "
                "call balance."
            )
    if first:
        first.append("Allow more if you can: at the least, a few rows get most of the weight.")
    if (
        weighting.method.tolerance is not None
        and weighting.lead.tilts
        and weighting.lead.projections
        and not looser
    ):
        last.append(
            'AIPW\'s regression must match every term, whatever the tolerance. method="ipt" '
            "need not."
        )
    found = OverlapError(
        "\n".join(filter(None, [" ".join(first), str(error), *last])), error.terms, error.arm
    )
    found.tolerance = tolerance if isinstance(tolerance, float) else None
    return found


def _working(
    weighting: Weighting, rows: Rows, settings: Settings, solved: Solutions, ease: Easing
) -> Method | None:
    """Eases the method for whichever stage fails, until none does."""
    for _ in range(4 + len(weighting.stages)):
        stage = next((each for each in weighting.stages if each.name not in solved), None)
        if not (isinstance(stage, Balancing) and stage.takes_leeway) or stage.aim.step.method:
            return None
        if (method := ease(weighting.method, stage, rows, solved)) is None:
            return None
        progress: dict[str, Solution] = {}
        weighting, solved = Weighting(weighting.problem, method), progress
        try:
            weighting.solve(rows, replace(settings, solvable=(stage.name,)), {}, progress)
        except (OverlapError, ConvergenceError):
            continue
        return method
    return None


def _rounded(value: float, direction: Callable[[float], float]) -> float:
    """To three digits."""
    if value == 0 or np.isinf(value):
        return value
    unit = 10 ** (np.floor(np.log10(abs(value))) - 2)
    return float(f"{direction(value / unit) * unit:.3g}")


def _has_few_terms(stage: Balancing) -> bool:
    return not stage.absorbed and stage.size <= MOST_TERMS_EASED


def _larger_tolerance(
    method: Method, stage: Balancing, rows: Rows, solved: Solutions
) -> Method | None:
    if not _has_few_terms(stage):
        return None
    least = stage.excess(rows, solved, exact=True)(method.bounds, False).most
    tried = method.tolerance if isinstance(method.tolerance, float) else 0.0
    found = _rounded(MARGIN * max(least, tried, 1e-4), np.ceil)
    return replace(method, tolerance=found) if np.isfinite(found) else None


def _wider_bounds(method: Method, stage: Balancing, rows: Rows, solved: Solutions) -> Method | None:
    assert method.bounds is not None
    found = _least_widening(method.bounds, stage, rows, solved) if _has_few_terms(stage) else None
    found = found or _towards_free_weights(method.bounds, stage, rows, solved)
    return found and replace(method, bounds=found)


def _towards_free_weights(
    bounds: Bounds, stage: Balancing, rows: Rows, solved: Solutions
) -> Bounds | None:
    """The narrowest that work, of a few on the way to the range of the weights without bounds."""
    free = _within(stage, None)
    if (solutions := _solved_quickly(free, rows, solved)) is None:
        return None

    def extent(block: Block) -> Range:
        state = State(block, solutions)
        return Range.of(free.supplied(state).value / free.mean(state).value)

    weights = rows.only(free.enters).total(extent)
    least = float(np.round(min(weights.low / MARGIN, weights.low * MARGIN), 6))
    widest = Bounds(least, float(weights.high * MARGIN))
    shares = (0, 0.125, 0.25, 0.5)

    def works(low: float, high: float) -> bool:
        return bool(
            _solved_quickly(_within(stage, _part_way(bounds, widest, low, high)), rows, solved)
        )

    # Both sides together, and then each back as far as it will go.
    both = next((share for share in shares[1:] if works(share, share)), 1)
    high = next((share for share in shares if share < both and works(both, share)), both)
    low = next((share for share in shares if share < both and works(share, high)), both)
    return _part_way(bounds, widest, low, high)


def _within(stage: Balancing, bounds: Bounds | None) -> Balancing:
    changed = copy(stage)
    changed.bounds = bounds
    return changed


def _solved_quickly(stage: Balancing, rows: Rows, solved: Solutions) -> Solutions | None:
    try:
        return solve_stages([stage], rows, QUICK, dict(solved), {})
    except (OverlapError, ConvergenceError):
        return None


def _part_way(bounds: Bounds, widest: Bounds, down: float, up: float) -> Bounds:
    low, high = bounds
    if down and widest.low < low:
        low = _rounded(low + down * (widest.low - low), np.floor) + 0.0
    if up and widest.high > high:
        high = _rounded(high * (widest.high / high) ** up, np.ceil)
    return Bounds(low, high)


def _least_widening(
    bounds: Bounds, stage: Balancing, rows: Rows, solved: Solutions
) -> Bounds | None:
    """Moves one side or both, whichever is the smaller change in all."""
    (low, high), excess = bounds, stage.excess(rows, solved)

    def moved(sides: tuple[bool, bool], factor: float) -> Bounds:
        lower = low / factor if low > 0 else low + 1 - factor
        return Bounds(lower if sides[0] else low, high * factor if sides[1] else high)

    options = {}
    for sides in ((False, True), (True, False), (True, True)):
        short, enough = 1.0, 1e4
        is_open = (np.isinf(bounds) & sides).any()
        if is_open or excess(moved(sides, enough), True).most > NIL:
            continue
        while enough > 1.01 * short:
            middle = min(np.sqrt(short * enough), 2 * short**2)
            works = excess(moved(sides, middle), True).most <= NIL
            short, enough = (short, middle) if works else (middle, enough)
        found = moved(sides, MARGIN * enough)
        options[enough ** sum(sides)] = Bounds(
            _rounded(found.low, np.floor) if sides[0] else low,
            _rounded(found.high, np.ceil) if sides[1] else high,
        )
    return options[min(options)] if options else None
