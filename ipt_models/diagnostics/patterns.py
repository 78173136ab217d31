"""A table of the steps, and of the rows that each makes up for."""

import pandas as pd

from ..blocks.block import Cell
from ..estimation.fit import Fit
from ..weighting.problem import Tally


def pattern_table(fit: Fit) -> pd.DataFrame:
    estimator, table = fit.estimator, {}
    for step in estimator.problem.steps:
        labels = estimator.dataset.designs[step.balance.key].labels
        for arm in step.arms:
            table[step.name or "step 1", arm.name] = {
                "rows": step.tallies.get(Cell(arm.group, False), Tally(0, 0, 0)).rows,
                "stand_ins": step.tallies[arm.role].rows,
                "terms": step.balance.basis.size - 1,
                "variables": ", ".join(str(label).strip("<>") for label in labels),
                **step.facts,
            }
    frame = pd.DataFrame.from_dict(table, orient="index").rename_axis(["step", "arm"])
    blanks = {"missing": "", "kept": "all", "merged": 0}
    frame = frame.fillna(blanks).astype({"merged": int} if "merged" in frame else {})
    return (
        frame
        if len(estimator.problem.arms) > 1 or estimator.problem.is_sequence
        else frame.droplevel("arm")
    )
