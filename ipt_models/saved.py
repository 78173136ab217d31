"""The format of a saved result.

Every saved file names `ipt_models.saved.restore`, so that function must never move. To change what
is saved, raise VERSION, and have `restore` upgrade the older records.
"""

import copyreg
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .calls.call import Call
from .calls.model import MomentModel
from .calls.staggered import EventStudyModel
from .data.coding import Coding
from .data.design import Design
from .data.formula import Factor
from .data.scope import Scope
from .data.transforms import Transform
from .diagnostics.reliability import SmallSampleCheck
from .errors import DataError
from .estimation.options import FitOptions
from .inference.corrections import FourthMoments
from .models.joint import JointModel
from .models.missing import AIPW, IPT, IPW, Imputation
from .moments.family import for_prediction
from .notes import InputWarning, quietly, warn
from .results.estimates import Estimates
from .results.event_figures import Aggregate, EventFigures
from .results.event_study import EventStudyResults
from .results.figures import Figures, KeptMoments, Solved
from .results.joint import JointResults
from .results.joint_figures import JointFigures
from .results.plain import from_plain, to_plain
from .results.predictor import Predictor
from .results.statsmodels_wrapper import Results
from .results.summary import Description

VERSION = 2
# Each kind of model, with the classes of its results and of their figures.
KINDS: dict[type[MomentModel], tuple[type[Results], type[Figures]]] = {
    **dict.fromkeys((IPT, IPW, AIPW, Imputation, MomentModel), (Results, Figures)),
    JointModel: (JointResults, JointFigures),
    EventStudyModel: (EventStudyResults, EventFigures),
}
CLASSES = {cls.__name__: cls for cls in KINDS}
# The figures that are records, which a file holds as tuples.
_RECORDS: dict[str, Any] = {
    "description": Description,
    "small_sample": SmallSampleCheck,
    "fourth_moments": lambda ways, to_user: KeptMoments([FourthMoments(*w) for w in ways], to_user),
}


def record(results: Results) -> dict[str, Any]:
    """The figures as they stand, and the public call that gives them again."""
    model, estimates, predictor = results.model, results._estimates, results.model.predictor
    whole = model._can_be_saved_whole
    if not whole:
        estimates = estimates.without_rows()
        predictor = predictor and predictor.without_rows(estimates.nobs)
    figures, parts = results._complete(per_row=whole), getattr(model, "parts", None)
    if aggregates := figures.get("aggregates"):
        figures["aggregates"] = {
            kind: [_record_estimates(e), own] for kind, (e, own) in aggregates.items()
        }
    content = {
        "class": next(base.__name__ for base in type(model).__mro__ if base in KINDS),
        "formula": model.formula,
        "outcome": model.endog_names,
        "names": model.exog_names,
        "estimates": _record_estimates(estimates),
        "figures": figures,
        "predictor": predictor and _record_predictor(predictor),
        "call": _record_call(model.call) if whole and model.call else None,
        "parts": {title: record(part) for title, part in parts.items()}
        if whole and parts
        else None,
    }
    return {"version": VERSION, "content": to_plain(content)}


def restore(saved: dict[str, Any]) -> Results:
    if saved["version"] > VERSION:
        raise DataError(
            f"These results were saved in format {saved['version']}, and this ipt_models reads up "
            f"to {VERSION}. Upgrade it."
        )
    content = from_plain(saved["content"])
    if saved["version"] == 1:
        _upgrade_from_1(content)
    call = content["call"] and _restore_call(content["call"])
    estimates, figures = (
        _restore_estimates(content["estimates"]),
        _restore_figures(content["figures"]),
    )
    kind = CLASSES[content["class"]]
    model = kind.__new__(kind)
    predictor = content["predictor"] and _restore_predictor(content["predictor"])
    model.outline(call, content["formula"], content["outcome"], content["names"], predictor)
    if isinstance(model, JointModel):
        model.parts = content["parts"] and {
            title: restore(part) for title, part in content["parts"].items()
        }
    if isinstance(model, EventStudyModel):
        model.kind = figures["kind"]

    def refit() -> Solved:
        with quietly():
            fit = model._solved_again(estimates.options)
        slack = 1e-4 * np.sqrt(estimates.covariance.diagonal()) + 1e-9 * np.abs(estimates.params)
        if (np.abs(fit.params - estimates.params) > slack).any():
            warn(
                "Refitting the saved data did not give the saved estimates, so this answer does "
                "not describe them. A function or a rule for reading inputs has changed. Fit the "
                "model again.",
                InputWarning,
            )
        return fit

    results, holder = KINDS[kind]
    return results(
        model, estimates, holder(refit if call or content.get("parts") else None, figures)
    )


# Results need not know of their format, which lies above the models that it rebuilds.
for _results, _ in KINDS.values():
    copyreg.pickle(_results, lambda results: (restore, (record(results),)))


def _record_estimates(estimates: Estimates) -> dict[str, Any]:
    return vars(estimates) | {"options": vars(estimates.options)}


def _restore_estimates(kept: dict[str, Any]) -> Estimates:
    return replace(Estimates(**kept), options=FitOptions(**kept["options"]))


def _restore_figures(kept: dict[str, Any]) -> dict[str, Any]:
    figures = {
        name: _RECORDS[name](*figure) if name in _RECORDS and figure is not None else figure
        for name, figure in kept.items()
    }
    for kind, (estimates, own) in (figures.get("aggregates") or {}).items():
        figures["aggregates"][kind] = Aggregate(
            _restore_estimates(estimates), _restore_figures(own)
        )
    return figures


def _upgrade_from_1(content: dict[str, Any]) -> None:
    facts, figures = content["facts"], content["figures"]
    options = {each.name: facts.pop(each.name) for each in fields(FitOptions)}
    if options["cov_type"] != "cluster":
        options["cov_kwds"].pop("groups", None)
    content["estimates"] = {
        "params": content["params"],
        "covariance": content["covariance"],
        "options": options,
        "df": facts.pop("freedom"),
        "df_params": None,
        "effective_clusters": {},
        "has_residuals": figures.get("resid") is not None,
        "notes": [],
        **facts,
    }
    figures["description"] = [figures["description"][key] for key in Description._fields]
    figures |= dict.fromkeys(["small_sample", "fourth_moments", "rsquared"])
    if predictor := content["predictor"]:
        offset = predictor.pop("offset")
        predictor |= {"offsets": {} if offset is None else {"offset": offset}, "rows": None}
    if content["call"]:
        content["call"]["format"] = 1


def _record_call(call: Call) -> dict[str, Any]:
    own = {name: getattr(call, name) for name in ("function", "formula", "frames", "arguments")}
    return own | {"names": call.scope.used, "format": call.format or VERSION}


def _restore_call(saved: dict[str, Any]) -> Call:
    scope = Scope(saved["names"])
    scope.used = saved.pop("names")
    return Call(**saved, scope=scope)


def _record_predictor(predictor: Predictor) -> dict[str, Any]:
    design = predictor.design
    factors = [
        {
            "name": factor.name,
            "source": factor.source,
            "columns": factor.columns,
            "constants": factor.constants,
            "transforms": {alias: [t.kind, t.state] for alias, t in factor.transforms.items()},
            "role": factor.role,
            "recode": factor.recode,
            "gap_aware": factor.gap_aware,
            "row_wise": factor.row_wise,
        }
        for factor in design.factors.values()
    ]
    return {
        "factors": factors,
        "levels": design.levels,
        "names": design.coding.names,
        "spans": design.coding.spans,
        "products": design.coding.products,
        "family": predictor.family.name,
        "link": predictor.family.link,
        "outcome_levels": predictor.family.levels,
        "exponentiated": predictor.family.exponentiated,
        "offsets": predictor.offsets,
        "from_arrays": predictor.from_arrays,
        "rows": predictor.rows,
    }


def _restore_predictor(saved: dict[str, Any]) -> Predictor:
    factors = {}
    for each in saved["factors"]:
        transforms = {alias: Transform(*state) for alias, state in each["transforms"].items()}
        factors[each["name"]] = Factor(**each | {"transforms": transforms})
    design = Design(
        factors, saved["levels"], Coding(saved["names"], saved["spans"], saved["products"])
    )
    return Predictor(
        design, for_prediction(saved), saved["offsets"], saved["from_arrays"], saved["rows"]
    )
