"""The format of a saved result.

Every saved file names `ipt_models.saved.restore`, so that function must never move. To change what
is saved, raise VERSION, and have `restore` upgrade the older records.
"""

from typing import Any

import numpy as np

from .data.coding import Coding
from .data.design import Design
from .data.formula import Factor
from .data.frames import is_dask
from .data.scope import Scope
from .data.transforms import Transform
from .errors import DataError
from .estimation.fit import Fit
from .estimation.setup import Setup
from .models import calibration, differences, effects, missing, refreshment, two_samples
from .models.missing import AIPW, IPT, IPW, Imputation
from .models.model import FIT_KEYWORDS, MomentModel
from .models.recipe import Recipe
from .notes import InputWarning, quietly, warn
from .plain import from_plain, to_plain
from .results.ledger import Ledger
from .results.prediction import LOST, Predictor
from .results.statsmodels_wrapper import Results

VERSION = 2
CLASSES = {cls.__name__: cls for cls in (IPT, IPW, AIPW, Imputation, MomentModel)}
MODULES = {
    **dict.fromkeys(["ipt", "ipw", "aipw", "impute"], missing),
    **dict.fromkeys(["ate", "att", "atc", "wate"], effects),
    **dict.fromkeys(["combine", "tsiv"], two_samples),
    "did": differences,
    "calibrate": calibration,
    "attrition": refreshment,
}


def record(results: Results) -> dict[str, Any]:
    """The figures as they stand, and the public call that gives them again."""
    model, recipe, facts = results.model, results.model.recipe, results._facts
    call = None
    if recipe is not None and not any(map(is_dask, recipe.frames.values())):
        call = {
            "function": recipe.function,
            "formula": recipe.formula,
            "frames": recipe.frames,
            "arguments": recipe.arguments,
            "names": recipe.scope.used,
            "format": recipe.format or VERSION,
        }
    predictor = model.predictor
    if predictor is not None and call is None:
        predictor = predictor.without_rows(facts["nobs"])
    content = {
        "class": next(base.__name__ for base in type(model).__mro__ if base in CLASSES.values()),
        "formula": model.formula,
        "outcome": model.endog_names,
        "names": model.exog_names,
        "params": results.params.to_numpy(),
        "covariance": results.cov_params().to_numpy(),
        "facts": facts if call else facts | {"cov_kwds": {}},
        "figures": results._ledger.complete(per_row=call is not None),
        "predictor": predictor and _record_predictor(predictor),
        "call": call,
    }
    return {"version": VERSION, "content": to_plain(content)}


def restore(saved: dict[str, Any]) -> Results:
    if saved["version"] > VERSION:
        raise DataError(
            f"These results were saved in format {saved['version']}, and this ipt_models reads up "
            f"to {VERSION}. Upgrade it."
        )
    content = from_plain(saved["content"])
    if saved["version"] < 2:
        content["facts"] |= {
            "notes": [],
            "df_params": None,
            "has_residuals": content["figures"].get("resid") is not None,
            "effective_clusters": {},
        }
        content["figures"] |= {"small_sample": None, "fourth_moments": None}
    call, facts, params = content["call"], content["facts"], content["params"]
    recipe = call and Recipe(
        call["function"], call["formula"], call["frames"], call["arguments"], Scope(call["names"])
    )
    if recipe:
        recipe.scope.used, recipe.format = call["names"], call.get("format", 1)
    model = CLASSES[content["class"]].__new__(CLASSES[content["class"]])
    model._prepare = _prepare_again
    predictor = content["predictor"] and _restore_predictor(content["predictor"])
    model.outline(recipe, content["formula"], content["outcome"], content["names"], predictor)

    def refit() -> Fit:
        with quietly():
            fit = model.fit(**{keyword: facts[keyword] for keyword in FIT_KEYWORDS})._ledger.fit
        if (
            np.abs(fit.params - params)
            > 1e-4 * np.sqrt(content["covariance"].diagonal()) + 1e-9 * np.abs(params)
        ).any():
            warn(
                "Refitting the saved data did not give the saved estimates, so this answer does "
                "not describe them. A function or a rule for reading inputs has changed. Fit the "
                "model again.",
                InputWarning,
            )
        return fit

    ledger = Ledger(refit if recipe else None, content["figures"])
    return Results(model, params, content["covariance"], facts, ledger)


def _prepare_again(recipe: Recipe) -> Setup:
    if any(
        part is LOST
        for part in (recipe.formula, *recipe.arguments.values(), *recipe.scope.used.values())
    ):
        raise DataError(
            "This needs to refit the model, which uses a function that could not be saved or "
            "found. Define such functions at the top level of a module, or fit the model again."
        )
    return MODULES[recipe.function].prepare(recipe)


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
        "link": predictor.link,
        "offset": predictor.offset,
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
        design, saved["link"], saved["offset"], saved["from_arrays"], saved.get("rows")
    )
