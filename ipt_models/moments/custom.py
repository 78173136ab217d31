"""Runs a user's moment function on blocks, and checks what it returns."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..data.frames import COPIES_ON_WRITE
from ..data.layout import FRAME
from ..data.rowwise import check_row_wise
from ..engine.condition import Condition, RowSlopes
from ..engine.differences import differentiate, find_steps
from ..engine.stage import Settings
from ..errors import DataError, listing, plural
from .user import Moment, SeparableMoment


class Custom(Condition):
    well_scaled = False

    def __init__(self, moment: Moment | SeparableMoment, rows: Rows) -> None:
        self.moment = moment
        self.initial = np.array(list(moment.start.values()))
        self.to_user = np.eye(len(self.initial))
        self.jacobian = moment.jacobian if isinstance(moment, Moment) else None
        widths = set(rows.total(self._inspect))
        if len(widths) > 1 or min(widths) < self.n_params:
            raise DataError(
                f"The moment function returned {' and '.join(map(str, sorted(widths)))} columns "
                f"for {plural(self.n_params, 'parameter')}. It must always return the same number, "
                "and at least one for each parameter."
            )
        [self.n_moments] = widths

    def _call(self, frame: pd.DataFrame, group: int, params: Array) -> Array:
        moment, sign = self.moment, 1
        if isinstance(moment, Moment):
            function = moment.psi
        else:
            function, sign = (moment.psi_1, 1) if group else (moment.psi_0, -1)
        # Copies, so that a function that writes to its arguments cannot spoil the next call.
        result = function(frame.copy(deep=not COPIES_ON_WRITE), params.copy())
        try:
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The moment function returned {result!r:.200}, not numbers.") from None
        if values.ndim not in (1, 2) or len(values) != len(frame):
            raise DataError(
                f"The moment function returned shape {values.shape} for {len(frame):,} rows. It "
                "must return shape (rows, moments), computed from the rows it is given."
            )
        return sign * values.reshape(len(frame), -1)

    def _inspect(self, block: Block) -> list[int] | None:
        if FRAME not in block.arrays:
            return None
        values, frame = self.values(block, self.initial), block[FRAME]
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise DataError(
                f"At the starting values the moment function returned NaN or infinity for "
                f"{plural(int(bad.sum()), 'row')}, first at index "
                f"{listing(frame.index[bad][:5].tolist())}. Mark the complete rows with observed=, "
                "or change start."
            )
        check_row_wise(
            "The moment function",
            lambda rows: self._call(frame.take(rows), block.cell.group, self.initial),
            min(len(block), 2000),
            "It is called on blocks of rows, so compute means and the like beforehand.",
        )
        return [values.shape[1]]

    def start(self, rows: Rows, settings: Settings) -> Array:
        return self.initial

    def values(self, block: Block, params: Array) -> Array:
        return self._call(block[FRAME], block.cell.group, params)

    def _derivatives(self, block: Block, params: Array, steps: Array | None = None) -> Array:
        if self.jacobian is None:
            function = partial(self.values, block)
            return differentiate(function, params, self._steps(block, params, steps))
        frame = block[FRAME].copy(deep=not COPIES_ON_WRITE)
        found = np.asarray(self.jacobian(frame, params.copy()), dtype=float)
        wanted = (len(block), self.n_moments, self.n_params)
        if found.shape != wanted and not (wanted[1:] == (1, 1) and found.size == len(block)):
            raise DataError(
                f"jacobian returned shape {found.shape}; it must be (rows, moments, parameters), "
                f"here {wanted}."
            )
        return found.reshape(wanted)

    def _steps(self, block: Block, params: Array, known: Array | None = None) -> Array:
        return find_steps(partial(self.values, block), params) if known is None else known

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return np.tensordot(weight, self._derivatives(block, params), axes=1)

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        return RowSlopes.dense(self._derivatives(block, params))

    def gradients(self, block: Block, params: Array, mix: Array) -> Array:
        return mix @ self._derivatives(block, params)

    def bend(self, block: Block, params: Array, mix: Array, weight: Array) -> Array:
        steps = self._steps(block, params)
        return differentiate(
            lambda at: weight @ (mix @ self._derivatives(block, at, steps)), params, steps
        )

    def near(self, rows: Rows, params: Array) -> "Custom":
        """A wrong derivative would give wrong errors in silence, so test it at the solution."""

        def disagreement(block: Block) -> Any:
            steps = self._steps(block, params)
            first = self._derivatives(block, params, steps)
            second = differentiate(partial(self.values, block), params, steps / 3)
            noise = 1e-12 * np.abs(self.values(block, params)).sum(axis=0)[:, None] / steps
            return np.abs(first - second).sum(axis=0), np.abs(second).sum(axis=0), noise

        gap, size, noise = rows.total(disagreement)
        if (wrong := gap > (0.2 if self.jacobian is None else 0.02) * size + noise).any():
            moment, parameter = np.argwhere(wrong)[0]
            where = f"moment {moment} by {list(self.moment.start)[parameter]!r}"
            raise DataError(
                f"The moment function is not smooth: the derivative of {where} depends on the "
                "step. For quantiles, use quantile= or .quantiles()."
                if self.jacobian is None
                else f"jacobian disagrees with the numerical derivative of {where}."
            )
        return self

    def unidentified(self, direction: Array) -> Exception:
        names = [n for n, d in zip(self.moment.start, direction, strict=True) if abs(d) > 1e-4]
        return DataError(
            f"The moment function does not identify {listing(names)}: its Jacobian is singular "
            "where the search ended. Check that it is smooth in each parameter, or change start."
        )
