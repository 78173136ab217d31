"""Several results side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .report import Grid, Report, number
from .statsmodels_wrapper import Results


def compare(results: Mapping[str, Any], *, digits: int = 4, stars: bool = False) -> Report:
    """Lay results side by side, with standard errors in parentheses.

    Parameters
    ----------
    results : dict
        Column titles, and results of this package or of statsmodels' formula interface.
    digits : int
        Decimal places.
    stars : bool
        Whether to mark significance at 10, 5 and 1 percent.

    Returns
    -------
    Summary
        It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

    Examples
    --------
    >>> fits = {f.__name__: f("IQ ~ 1", card, balance="educ + black").fit() for f in (ipt, ipw)}
    >>> print(compare(fits, digits=2))
    ==============================================================================
                                              ipt                              ipw
    ------------------------------------------------------------------------------
    Intercept ...
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError('compare takes a dict of titles and results, such as {"IPT": result}.')
    columns = {}
    for title, result in results.items():
        if not hasattr(result, "bse"):
            raise DataError(f"{title!r} is not a fitted result. Did you call .fit()?")
        # statsmodels' MICE keeps its names on the results, and its model unfitted.
        names = getattr(result, "exog_names", None) or result.model.exog_names
        values = np.column_stack([result.params, result.bse, result.pvalues])
        columns[title] = dict(zip(names, values, strict=True))
    rows = []
    for name in dict.fromkeys(name for column in columns.values() for name in column):
        pairs = [_cells(column.get(name), digits, stars) for column in columns.values()]
        rows += [[str(name), *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    rows.append(["N", *(map(_rows_used, results.values()))])
    complete = [
        f"{r.weights_summary().rows.sum()}" if type(r) is Results else "" for r in results.values()
    ]
    rows += [["Complete rows", *complete]] * any(complete)
    sizes = [result.ess if type(result) is Results else None for result in results.values()]
    shown = [" / ".join(f"{n:.0f}" for n in s) if isinstance(s, pd.Series) else "" for s in sizes]
    rows += [["Effective size", *shown]] * any(shown)
    kinds = [str(getattr(result, "cov_type", "")) for result in results.values()]
    rows += [["Errors", *kinds]] * (len(set(kinds)) > 1)
    notes = ["Standard errors in parentheses." + " * p<.1, ** p<.05, *** p<.01." * stars]
    return Report([Grid(rows, ["", *map(str, results)])], notes)


def _rows_used(result: Any) -> str:
    fitted = getattr(result.model, "results_list", None) or [result]
    return f"{fitted[0].nobs:.0f}" if hasattr(fitted[0], "nobs") else ""


def _cells(values: Any, digits: int, stars: bool) -> tuple[str, str]:
    if values is None:
        return "", ""
    coef, error, pvalue = values
    marks = "*" * sum(pvalue < level for level in (0.1, 0.05, 0.01)) * stars
    return number(coef, digits) + marks, f"({number(error, digits)})"
