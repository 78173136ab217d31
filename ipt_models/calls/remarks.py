"""What is said of an assembled call: its refusals, its notes and the summary's labels."""

from collections.abc import Mapping

from ..data.dataset import Dataset
from ..errors import DataError, listing
from ..weighting.leeway import refuse_unknown_terms
from ..weighting.problem import BALANCE
from ..weighting.weighting import Weighting
from .questions import QUESTIONS
from .reader import Reader


def refuse_mismatches(weighting: Weighting, dataset: Dataset) -> None:
    """Of options that clash only once the steps are known."""
    problem, method = weighting.problem, weighting.method
    known = [
        name
        for step in problem.steps
        if step.method is None
        for name in (*step.balance.basis.names[1:], *step.balance.spans)
    ]
    refuse_unknown_terms(
        method.tolerance, [name for name in dict.fromkeys(known) if name != "Intercept"]
    )
    if method.bounds and len(weighting.leaders) > 1 and weighting.lead.likelihoods:
        raise DataError(
            'bounds= and by= go together only for method="ipt" or "impute", and a target '
            'other than "overlap".'
        )
    if weighting.lead.step.after and weighting.lead.likelihoods:
        raise DataError(
            'An effect with missing="patterns" needs method="ipt" or "impute", and a target other '
            'than "overlap", as a likelihood would see only the complete rows.'
        )
    if not method.normalize and dataset.domain_gaps:
        raise DataError("With normalize=False, the domain must be known for incomplete rows too.")


def add_notes(reader: Reader) -> None:
    dataset = reader.dataset
    if QUESTIONS[reader.call.function].stepwise and not reader.plan.labels:
        _point_to_patterns(dataset)
    if unused := dataset.designs[BALANCE].unused:
        dataset.notes.add(
            f"Dropped balance terms, unused or constant levels: {listing(unused, 40)}."
        )


def _point_to_patterns(dataset: Dataset) -> None:
    partly = dataset.incomplete - min(dataset.gaps.values(), default=dataset.incomplete)
    if len(dataset.gaps) > 1 and partly >= max(30, dataset.used / 10):
        dataset.notes.add(
            f"At least {partly:,} incomplete rows have some of {listing(dataset.gaps)}, which "
            "this fit "
            'does not use. missing="patterns" with products=True does.'
        )


def summary_labels(reader: Reader, title: str, asked: Mapping[str, str]) -> dict[str, str]:
    call, method = reader.call, reader.method
    labels = {"Model": title, "Method": method.label, **asked, **reader.plan.labels}
    if (domain := call["domain"]) is not None:
        labels["Domain"] = domain if isinstance(domain, str) else "as given"
    if method.uses_link:
        labels["Link"] = "known propensity" if method.known else method.link.name
    if method.tolerance is not None:
        labels["Tolerance"] = (
            f"{method.tolerance:g}" if isinstance(method.tolerance, float) else "by term"
        )
    if method.bounds:
        labels["Bounds"] = str(method.bounds)
    return labels
