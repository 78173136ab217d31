"""The format of a saved result.

Every saved file names `ipt_models.saved.restore`, so that function must never move. To change what
is saved, raise VERSION, and have `restore` upgrade the older records.
"""

import copyreg
from dataclasses import fields
from typing import Any

import numpy as np

from .calls.call import Call
from .calls.model import MomentModel
from .data.coding import Coding
from .data.design import Design
from .data.formula import Factor
from .data.frames import is_dask
from .data.scope import Scope
from .data.transforms import Transform
from .diagnostics.reliability import SmallSampleCheck
from .errors import DataError
from .estimation.fit import Fit
from .estimation.options import FitOptions
from .inference.corrections import FourthMoments
from .models.missing import AIPW, IPT, IPW, Imputation
from .moments.family import for_prediction
from .notes import InputWarning, quietly, warn
from .results.estimates import Estimates
from .results.figures import Figures, KeptMoments
from .results.plain import from_plain, to_plain
from .results.predictor import Predictor
from .results.statsmodels_wrapper import Results
from .results.summary import Description

VERSION = 2
CLASSES = {cls.__name__: cls for cls in (IPT, IPW, AIPW, Imputation, MomentModel)}
# The figures that are records, which a file holds as tuples.
_RECORDS: dict[str, Any] = {
    "description": Description,
    "small_sample": SmallSampleCheck,
    "fourth_moments": lambda ways, to_user: KeptMoments([FourthMoments(*w) for w in ways], to_user),
}


def record(results: Results) -> dict[str, Any]:
    """The figures as they stand, and the public call that gives them again."""
    model, estimates, predictor = results.model, results._estimates, results.model.predictor
    call = (
        None if model.call is None or any(map(is_dask, model.call.frames.values())) else model.call
    )
    if call is None:
        estimates, predictor = (
            estimates.without_rows(),
            predictor and predictor.without_rows(estimates.nobs),
        )
    content = {
        "class": next(base.__name__ for base in type(model).__mro__ if base in CLASSES.values()),
        "formula": model.formula,
        "outcome": model.endog_names,
        "names": model.exog_names,
        "estimates": vars(estimates) | {"options": vars(estimates.options)},
        "figures": results._figures.complete(per_row=call is not None),
        "predictor": predictor and _record_predictor(predictor),
        "call": call and _record_call(call),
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
    call, kept = content["call"] and _restore_call(content["call"]), content["estimates"]
    estimates = Estimates(**kept | {"options": FitOptions(**kept["options"])})
    model = CLASSES[content["class"]].__new__(CLASSES[content["class"]])
    predictor = content["predictor"] and _restore_predictor(content["predictor"])
    model.outline(call, content["formula"], content["outcome"], content["names"], predictor)
    figures = {
        name: _RECORDS[name](*figure) if name in _RECORDS and figure is not None else figure
        for name, figure in content["figures"].items()
    }

    def refit() -> Fit:
        with quietly():
            fit = model.fit(**vars(estimates.options))._figures.fit
        slack = 1e-4 * np.sqrt(estimates.covariance.diagonal()) + 1e-9 * np.abs(estimates.params)
        if (np.abs(fit.params - estimates.params) > slack).any():
            warn(
                "Refitting the saved data did not give the saved estimates, so this answer does "
                "not describe them. A function or a rule for reading inputs has changed. Fit the "
                "model again.",
                InputWarning,
            )
        return fit

    return Results(model, estimates, Figures(refit if call else None, figures))


# Results need not know of their format, which lies above the models that it rebuilds.
copyreg.pickle(Results, lambda results: (restore, (record(results),)))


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
