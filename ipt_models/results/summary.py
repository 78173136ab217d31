"""The words and figures of `summary()`."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary2

from ..blocks.block import Block
from ..diagnostics.leftover import bias_note
from ..diagnostics.weights import weights_summary
from ..engine.stage import State
from ..errors import listing, plural
from ..estimation.fit import Fit
from ..moments.risk_sets import EVENT
from .report import Grid, Report, number

MOST_TERMS_SHOWN = 20
# An effective sample size below this gets a note.
FEWEST_ROWS = 30
VARIANCE_NOTES = {
    "stacked": "account for the estimated weights",
    "fixed_projection": "hold the outcome regression at its estimate",
    "plugin": "come from the efficient influence function",
    "known_weights": "treat the weights as known",
}


class Description(NamedTuple):
    """The header's entries and the notes, as plain text."""

    labels: list[tuple[str, str]]
    counts: list[tuple[str, str]]
    notes: list[str]


def describe(
    fit: Fit, weights: pd.DataFrame, balance: pd.DataFrame, references: pd.DataFrame | None
) -> Description:
    estimator = fit.estimator
    notes = [
        *_opening(fit),
        *estimator.dataset.notes,
        *bias_note(fit),
        *_design_notes(fit, balance),
    ]
    imbalance, remarks = largest_imbalance(_imbalance_of_terms(fit, balance), references)
    counts = _counts(fit, weights, imbalance)
    notes += remarks + weighting_notes(fit, weights)
    if estimator.problem.is_sequence:
        sizes = weights_summary(fit, by_step=True).ess
        step, arm = sizes.idxmin()
        counts.insert(3, ("Least eff. size of an arm", f"{sizes.min():.1f}"))
        notes += [
            f"At {step}, the effective sample size of the {arm} rows is small ({sizes.min():.1f}), "
            "so normal inference may mislead. See weights_summary(by_step=True)."
        ] * bool(sizes.min() < FEWEST_ROWS)
    return Description(list(estimator.labels.items()), counts, notes)


def _by_title(weights: pd.DataFrame) -> pd.DataFrame:
    return weights.set_axis(
        [arm if isinstance(arm, str) else f"{arm[1]} ({arm[0]})" for arm in weights.index]
    )


def _imbalance_of_terms(fit: Fit, balance: pd.DataFrame) -> float:
    steps = fit.estimator.problem.steps
    stops = np.cumsum([len(step.arms) * (len(step.balance.basis.names) - 1) for step in steps])
    tables = np.split(balance.std_diff_after.to_numpy(), stops[:-1])
    return max(
        step.target.imbalance(table.reshape(len(step.arms), -1)).max(initial=0)
        for step, table in zip(steps, tables, strict=True)
    )


def largest_imbalance(of_terms: float, references: pd.DataFrame | None) -> tuple[str, list[str]]:
    """With the factors' reference levels; and a note, if one of those is the furthest out."""
    miss, level = 0.0, ""
    if references is not None:
        miss, level = references.imbalance.max(), references.imbalance.idxmax()[-1]
    note = (
        f"The reference level {level} is {miss:.2g} standard deviations out of balance. It has no "
        "column, so the tolerance does not hold it and balance_table() omits it."
    )
    return f"{max(of_terms, miss):.2g}", [note] * bool(miss > 1.05 * of_terms + 1e-8)


def _counts(fit: Fit, weights: pd.DataFrame, imbalance: str) -> list[tuple[str, str]]:
    estimator, problem = fit.estimator, fit.estimator.problem
    counts = [("No. Observations", f"{problem.n_rows}"), ("Complete rows", f"{weights.rows.sum()}")]
    inside = sum(problem.tally(arm).inside for arm in problem.arms)
    counts += [("Complete in domain", f"{inside}")] * ("Domain" in estimator.labels)
    if EVENT in estimator.dataset.designs:
        events = fit.rows.total(lambda b: b[EVENT].sum() if EVENT in b.arrays else None)
        counts.append(("Events", f"{events:.0f}"))
    for arm, ess in _by_title(weights).ess.items():
        counts.append(
            ("Effective sample size" if len(weights) == 1 else f"Eff. size, {arm}", f"{ess:.1f}")
        )
    is_survey = (
        problem.whole.target.goal and not estimator.dose
    ) or estimator.dataset.layout.samples[0].weights is not None
    if is_survey and len(weights) == 1:
        own = weights.iloc[0]
        counts.append(("Kish design effect", f"{own.design_effect:.2f}"))
        counts.append(
            ("Adjustment factors", f"{own.least_factor:.2f} to {own.greatest_factor:.2f}")
        )
    counts.append(("Largest imbalance", imbalance))

    if (replicates := fit.dependence.replicates) is not None:
        counts.append(("Replicates", str(replicates.count)))
    return counts


def _opening(fit: Fit) -> list[str]:
    estimator, errors = fit.estimator, f"Standard errors {VARIANCE_NOTES[fit.options.variance]}."
    if EVENT in estimator.dataset.designs:
        first = errors if estimator.names else "The model has no coefficients. See survival()."
        within = " within each arm" * (len(estimator.problem.arms) > 1)
        return [f"{first} Censoring is taken to be independent{within}."]
    if not estimator.names:
        return ["No outcome has been used. Fit one with with_outcome()."]
    return [errors] * (estimator.family is None or estimator.family.shows_outcome)


def _design_notes(fit: Fit, balance: pd.DataFrame) -> list[str]:
    estimator, problem, notes = fit.estimator, fit.estimator.problem, []
    if fit.dependence.clusters and len(estimator.dataset.samples) > 1:
        notes.append("The samples are taken to be independent, so a label in both is two clusters.")
    if fit.dependence.populations is not None:
        bare = all(sample.weights is None for sample in estimator.dataset.layout.samples)
        notes.append(
            "Errors have a finite population correction."
            + " It sets no weights, so all rows count alike." * bare
        )
    if fit.dependence.lonely != "raise":
        notes.append(f'A stratum with one unit follows the rule "{fit.dependence.lonely}".')
    if len(problem.leads) > 1:
        flat = balance[
            balance.variance_ratio_before.isna() & (balance.std_diff_before.abs() < 1e-9)
        ]
        constant = dict.fromkeys(f"{term} ({step})" for step, _, term in flat.index)
        notes += [
            f"Dropped balance terms, constant in a subgroup: {listing(constant, 20)}."
        ] * bool(constant)
    if "Domain" in estimator.labels and fit.system.stages:
        notes.append(
            "The weights, their effective size and their balance describe all rows, not the domain."
        )
    return notes


def weighting_notes(fit: Fit, weights: pd.DataFrame) -> list[str]:
    """On terms that were dropped, and on weights that are few, negative or at a limit."""
    estimator, problem = fit.estimator, fit.estimator.problem
    dropped: dict[str, dict[str, None]] = {"balance": {}, "propensity": {}}
    for step in problem.steps:
        # A tolerance holds on every term, redundant or not.
        if estimator.weighting.method.tolerance is None:
            dropped["balance"] |= dict.fromkeys(step.balance.dropped)
        # Under a power series, the propensity's terms may be the balance terms as they were.
        if step.propensity is not step.balance and estimator.degree is None:
            dropped["propensity"] |= dict.fromkeys(step.propensity.dropped)
    where = " at some step" * (len(problem.steps) > 1)
    notes = [
        f"Dropped {kind} terms, constant or collinear{where}: {listing(names, 40)}."
        for kind, names in dropped.items()
        if names
    ]
    for arm, row in _by_title(weights).iterrows():
        if row.negative:
            notes.append(f"Negative weights: {plural(int(row.negative), f'{arm} row')}.")
        if row.ess < 0.1 * row.rows or row.ess < FEWEST_ROWS:
            notes.append(
                f"The effective sample size of the {arm} rows is small ({row.ess:.1f} of "
                f"{row.rows:,.0f}), so normal inference may mislead."
            )
    for stage in fit.system.stages:
        if fit.system.solutions[stage.name].limits:
            notes.append(
                f"The {stage.name} is at a boundary: some of its coefficients are infinite, and "
                "the weights are their limit."
            )
    if outside := _improper_propensities(fit):
        notes.append(f"The link gives {plural(outside, 'row')} a propensity outside [0, 1].")
    return notes


def _improper_propensities(fit: Fit) -> int:
    weighting, solutions = fit.estimator.weighting, fit.system.solutions
    stages = [
        stage for each in weighting.steps if each.likelihoods for stage in each.likelihoods.stages
    ]
    if not stages or weighting.method.link.name in ("logit", "probit", "cloglog", "cauchit"):
        return 0

    def count(block: Block) -> int:
        state = State(block, solutions)
        chances = [s.probability(state, 1).value for s in stages if s.enters(block.cell)]
        return int(sum((np.abs(chance - 0.5) > 0.5).sum() for chance in chances))

    return fit.rows.total(count)


def header_grid(left: Sequence[Sequence[str]], right: Sequence[Sequence[str]], title: str) -> Grid:
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Grid([[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], title=title)


def balance_grid(balance: pd.DataFrame) -> Grid:
    """The terms that were least balanced before weighting, in arms that needed weights."""
    table = balance[balance.std_diff_before.abs() > 1e-12]
    worst = table.iloc[
        np.argsort(-table.std_diff_before.abs().to_numpy(), kind="stable")[:MOST_TERMS_SHOWN]
    ]
    columns = ["target", "before", "after", "std_diff_before", "std_diff_after"]
    rows = [
        [
            f"{term} ({', '.join(where)})",
            *(number(0 if abs(value) < 1e-9 else value, 3) for value in values),
        ]
        for (*where, term), values in zip(worst.index, worst[columns].to_numpy(), strict=True)
    ]
    title = f"The {len(worst)} least balanced of {len(table):,}" * (len(worst) < len(table))
    return Grid(
        rows or [["All balanced", *[""] * 5]],
        ["", "target", "before", "after", "std. before", "std. after"],
        title,
    )


def coefficient_grid(
    names: Sequence[str],
    params: Any,
    errors: Any,
    alpha: float,
    df: Any,
    title: str = "",
    exponentiated: Any = False,
) -> Grid:
    """`df` chooses Student's t in place of the normal. If it differs by row, it gets a column.

    The `exponentiated` rows show exp(coef), its delta-method error and exp of the interval.
    """
    law, letter = (stats.norm, "z") if df is None else (stats.t(df), "t")
    params, errors = np.asarray(params), np.asarray(errors)
    with np.errstate(all="ignore"):
        ratios, reach = params / errors, law.isf(alpha / 2) * errors
        shown, low, high = (
            np.where(exponentiated, np.exp(v), v) for v in (params, params - reach, params + reach)
        )
        errors = np.where(exponentiated, shown * errors, errors)
        columns = zip(shown, errors, ratios, 2 * law.sf(np.abs(ratios)), low, high, strict=True)
    rows = [
        [
            str(name),
            number(coef),
            number(error),
            number(ratio, 3),
            f"{p:.3f}",
            number(low, 3),
            number(high, 3),
        ]
        for name, (coef, error, ratio, p, low, high) in zip(names, columns, strict=True)
    ]
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    if np.ndim(df):
        rows = [[*row[:4], f"{each:.1f}", *row[4:]] for row, each in zip(rows, df, strict=True)]
        header.insert(4, "df")
    return Grid(rows, header, title)


class SecondSummary(summary2.Summary):
    """statsmodels' DataFrame-based summary, with labels that stay text in HTML and LaTeX."""

    def __init__(
        self, report: Report, header: Grid, coefficients: pd.DataFrame, notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._report = report
        self.add_title(header.title)
        self.add_df(pd.DataFrame(header.rows), index=False, header=False, align="l")
        self.add_df(coefficients)
        for note in notes:
            self.add_text(note)

    def as_html(self) -> str:
        return self._report.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._report.as_latex() + (f"\n\\label{{{label}}}" if label else "")
