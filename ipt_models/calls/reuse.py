"""Hands an earlier fit's rows and weights on to another outcome model."""

from ..blocks.rows import Rows
from ..data.layout import GROUPS
from ..estimation.estimator import Estimator
from ..estimation.fit import Fit
from ..weighting.problem import EMPHASIS, KNOWN, PROPENSITY
from .questions import QUESTIONS
from .reader import Reader


def reusable_fit(reader: Reader) -> Fit | None:
    """The call's earlier fit, if its weights still hold. The call lets go of it."""
    earlier, reader.call.earlier = reader.call.earlier, None
    return earlier if earlier and _has_same_weights(reader, earlier.estimator) else None


def reused_rows(reader: Reader, earlier: Fit) -> tuple[Rows, dict[str, list[str]]]:
    """Its blocks with the new model's arrays, and the columns of those that need a basis."""
    own = [key for key, given in reader.dataset.inputs.items() if given.of_model]
    kept = [*reader.plan.keys, PROPENSITY, KNOWN, EMPHASIS]
    rows = reader.dataset.refill(earlier.estimator.rows.blocks("Reuse"), kept, own)
    return rows, {key: names for key, names in reader.columns.items() if key in own}


def _has_same_weights(reader: Reader, earlier: Estimator) -> bool:
    """Whether another outcome model leaves every row in its cell, and every term as it was."""
    call, new, old = reader.call, reader.dataset, earlier.dataset
    varies = (
        call["products"] or call["degree"] is not None or QUESTIONS[call.function].needs_outcome
    )
    domains = any(sample.domain for each in (new, old) for sample in each.layout.samples)
    groups = [
        list(each.designs[GROUPS].levels.values()) for each in (new, old) if GROUPS in each.designs
    ]
    return (
        new.source.in_memory
        and not (varies or domains)
        and (new.gaps, new.incomplete) == (old.gaps, old.incomplete)
        and groups[:1] == groups[1:]
    )
