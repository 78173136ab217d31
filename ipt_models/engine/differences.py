"""Numerical derivatives whose step is found from the function, as parameters have any scale."""

from collections.abc import Callable

import numpy as np

from ..blocks.block import Array

# With a fourth-order rule, a change of this size balances rounding against truncation.
CHANGE = 1e-3


def find_steps(function: Callable[[Array], Array], params: Array) -> Array:
    """For each parameter, a step that changes some column of the function by about `CHANGE`."""
    middle = function(params)
    middle = middle.reshape(len(middle), -1)
    size = np.abs(middle).mean(axis=0)
    steps = CHANGE * np.where(params == 0, 1.0, np.abs(params))
    for j, unit in enumerate(np.eye(len(params))):
        # Far below the parameter's own size, the step would be lost in its last digits.
        least, most = 1e-9 * abs(params[j]), 1e9 * max(abs(params[j]), 1e3)
        for attempt in range(12):
            ends = [
                function(params + sign * steps[j] * unit).reshape(middle.shape) for sign in (1, -1)
            ]
            moved = sum(np.abs(end - middle).mean(axis=0) for end in ends) / 2
            bent = np.abs(ends[0] + ends[1] - 2 * middle).mean(axis=0)
            if not np.isfinite(moved).all():
                steps[j] /= 1000
                most = steps[j]
                continue
            change = (moved / (size + moved + 1e-300)).max()
            # A column that is zero here has no size to judge by; then linearity is enough.
            straight = (bent <= 3 * CHANGE * moved + 1e-13 * size).all()
            if change > CHANGE / 30 and (straight or change < 3 * CHANGE):
                break
            wanted = steps[j] * np.clip(CHANGE / (change + 1e-300), 1e-3, 1e4)
            if attempt == 11 or (wanted := min(max(wanted, least), most)) == steps[j]:
                break
            steps[j] = wanted
    return steps


def differentiate(function: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """The derivative by each parameter, along a new last axis."""
    columns = []
    for step, unit in zip(steps, np.eye(len(params)), strict=True):
        near, far = (
            (function(params + size * unit) - function(params - size * unit)) / (2 * size)
            for size in (step, 2 * step)
        )
        columns.append((4 * near - far) / 3)
    return np.stack(columns, axis=-1)
