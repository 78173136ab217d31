"""`degree=`: replaces the balance terms by a power series in them."""

from dataclasses import replace

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..data.bases import find_bases, to_bases
from ..data.design import Design
from ..data.series import PowerSeries
from ..engine.condition import Condition
from ..estimation.degree import RAW, hir_degree, imputation_errors
from ..notes import Notes
from ..weighting.method import Method
from ..weighting.problem import BALANCE, PROPENSITY, Problem, Terms


class Expansion:
    """Keeps the raw terms in `rows`, as choosing the degree may first need a fit without it."""

    def __init__(self, rows: Rows, design: Design, asked: int | str) -> None:
        self.series, self.asked = PowerSeries.of(rows, BALANCE, design), asked
        self.rows = rows.map(lambda block: block.holding(**{RAW: block[BALANCE].copy(order="F")}))
        self.degree = 0
        self.criterion: dict[int, float] = {}

    def apply(
        self, rows: Rows, problem: Problem, method: Method, condition: Condition, notes: Notes
    ) -> tuple[Rows, Problem]:
        series = self.series
        if not isinstance(self.asked, str):
            self.degree = int(self.asked)
        elif method.degree_rule == "sample size":
            self.degree = hir_degree(series, problem.n_rows)
        else:
            self.criterion = imputation_errors(series, rows, problem, method, condition)
            self.degree = min(self.criterion, key=self.criterion.__getitem__)
        degree, step = self.degree, problem.whole
        names, apart = series.names(degree), step.propensity is not step.balance
        if not method.balances and (method.known or apart):
            notes.add(
                "degree= expands the balance terms, which IPW does not use for its weights here."
            )
        # Series imputation's plug-in variance uses a logit in the terms as they were.
        keep = not (method.uses_link or apart)

        def expand(block: Block) -> Block:
            arrays = block.arrays | ({PROPENSITY: block[BALANCE]} if keep else {})
            arrays[BALANCE] = series.expand(arrays.pop(RAW), degree)
            return replace(block, arrays=arrays)

        rows = rows.map(expand)
        balance = Terms(BALANCE, find_bases(rows, {BALANCE: names})[0][BALANCE])
        propensity = (
            replace(step.balance, key=PROPENSITY) if keep else step.propensity if apart else balance
        )
        step = replace(step, balance=balance, propensity=propensity)
        return to_bases(rows, {BALANCE: balance.basis}), Problem.of(step)
