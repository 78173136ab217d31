"""The papers' three studies, run again and set beside their published figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .designs import ast_design, comparison_design, higher_order_design
from .runner import Design, simulate

PUBLISHED_REPS = 5000

# IPT paper, web appendix, Tables 5 to 8: standard deviation and coverage in designs 1 to 4.
COMPARISON = {
    "IPT": [(0.0101, 0.946), (0.0105, 0.942), (0.0095, 0.944), (0.0097, 0.946)],
    "IPW": [(0.0108, 0.947), (0.0107, 0.941), (0.0094, 0.937), (0.0096, 0.945)],
    "PI": [(0.0097, 0.951), (0.0111, 0.278), (0.0095, 0.944), (0.0099, 0.901)],
    "AIPW": [(0.0101, 0.947), (0.0116, 0.943), (0.0095, 0.944), (0.0095, 0.946)],
    "HIR": [(0.0103, 0.945), (0.0103, 0.941), (0.0094, 0.937), (0.0092, 0.947)],
    "INR": [(0.0100, 0.948), (0.0106, 0.945), (0.0099, 0.934), (0.0102, 0.919)],
    "CHT": [(0.0101, 0.948), (0.0102, 0.951), (0.0096, 0.942), (0.0094, 0.873)],
}
# Its Table 10 at M = 25: the median bias, there in units of the asymptotic error 0.2.
HIGHER_ORDER = {"IPT": [(0.023 * 0.2,)], "AIPW": [(-0.326 * 0.2,)]}
# AST paper, Table 3: median standard error, standard deviation and coverage.
AST = {
    "CEP": [
        (0.0996, 0.0986, 0.9526),
        (0.0924, 0.0947, 0.9480),
        (0.1296, 0.1627, 0.6204),
        (0.1157, 0.1728, 0.0010),
    ],
    "PSR": [
        (0.1006, 0.1005, 0.9506),
        (0.0911, 0.0912, 0.9126),
        (0.1037, 0.1068, 0.9420),
        (0.0821, 0.0858, 0.1694),
    ],
    "AST": [
        (0.0998, 0.0998, 0.9540),
        (0.0931, 0.0941, 0.9470),
        (0.1054, 0.1081, 0.9416),
        (0.0873, 0.0953, 0.1726),
    ],
}
STUDIES: dict[str, tuple[Any, tuple[str, ...], dict[str, Any]]] = {
    "comparison": (comparison_design, ("sd", "coverage"), COMPARISON),
    "higher-order": (lambda number: higher_order_design(), ("median_bias",), HIGHER_ORDER),
    "ast": (ast_design, ("median_error", "sd", "coverage"), AST),
}


def rerun(study: str, reps: int, seed: int, **options: Any) -> pd.DataFrame:
    """`z` is the gap in errors of the gap: both studies' simulation errors, and the rounding."""
    rows = list(_rows(study, reps, seed, options))
    columns = ["design", "estimator", "figure", "ours", "published", "z", "failures"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:3])


def _rows(study: str, reps: int, seed: int, options: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    make, figures, published = STUDIES[study]
    for number in range(1, 1 + len(next(iter(published.values())))):
        design: Design = make(number)
        table = simulate(design, reps=reps, seed=10 * seed + number, **options)
        for estimator, ours in table.iterrows():
            for figure, theirs in zip(figures, published[estimator][number - 1], strict=True):
                error = ours[f"{figure}_se"]
                if figure == "coverage":
                    pooled = (ours[figure] + theirs) / 2
                    error = np.sqrt(pooled * (1 - pooled) / reps)
                spread = np.sqrt(error**2 * (1 + reps / PUBLISHED_REPS) + 1e-4**2 / 12)
                gap = (ours[figure] - theirs) / spread
                yield number, estimator, figure, ours[figure], theirs, gap, int(ours.failures)
