"""Every function against every option: each pair changes the answer, or is refused by name."""

import inspect
import re
import warnings

import numpy as np
import pytest

import ipt_models as im
from ipt_models.calls.arguments import Options
from ipt_models.calls.questions import QUESTIONS

from ..support import make_data, make_panel, notes, with_times

DATA = with_times(make_data(300)).assign(
    y=lambda rows: np.ceil(20 * rows.positive * np.exp(0.3 * rows.d + 0.3 * rows.z)),
    gappy=lambda rows: rows.y.where(rows.seen),
    older=lambda rows: rows.age > 25,
    second=lambda rows: 1 * (rows.other + 0.3 * rows.x > 0),
    town=lambda rows: rows.cluster % 6,
    **{f"r{j}": np.random.default_rng(j).uniform(0.7, 1.3, 300) for j in range(4)},
    kept=lambda rows: rows.seen & (rows.age % 5 > 0),
    holey=lambda rows: rows.w.where(rows.age % 9 > 0),
)
PANEL = (
    make_panel(100, 3, starts=(0, 3))
    .drop(columns=["w"])
    .join(DATA.drop(columns=["x", "y"]), on="id")
)
HALVES = DATA[DATA.side], DATA[~DATA.side]
TERMS = {"balance": "x + z"}

# Each function's positional arguments, and the keywords that it needs.
CALLS = dict.fromkeys(("ipt", "ipw", "aipw", "impute"), (("gappy ~ d", DATA), TERMS)) | {
    **dict.fromkeys(("ate", "att", "atc"), (("y ~ d", DATA), TERMS)),
    "wate": (("y ~ d", DATA), TERMS | {"target": "g"}),
    "did": (("y ~ d", DATA), TERMS | {"post": "post"}),
    "combine": (("y ~ d", *HALVES), TERMS),
    "tsiv": (
        ("y ~ endogenous", *HALVES),
        {"balance": "x + z + instrument", "instruments": "instrument"},
    ),
    "calibrate": (("y ~ d", DATA), {"targets": {"x": 0.2, "z": -0.1}}),
    "attrition": (("gappy ~ d", *HALVES), TERMS | {"refresh": "other"}),
    "case_control": (("~ x + z", DATA[DATA.d == 1], DATA), {"prevalence": 0.5}),
    "msm": (("y ~ d + second", DATA), {"treatments": {"d": "x + z", "second": "d + x"}}),
    "dose_response": (("y ~ endogenous", DATA), TERMS),
    "event_study": (("y", PANEL), TERMS | {"unit": "id", "time": "t", "cohort": "first"}),
}
# A value for each option, and any other that it needs before it can matter.
OPTIONS = {
    "weights": ("w", {}),
    "subset": ("older", {}),
    "domain": ("older", {}),
    "observed": ("kept", {}),
    "missing": ("drop", {"weights": "holey"}),
    "products": (True, {}),
    "by": ("post", {}),
    "tolerance": (0.05, {}),
    "bounds": ((0.8, 3), {}),
    "family": ("poisson", {}),
    "offset": ("g", {}),
    "exposure": ("w", {"family": "poisson"}),
    "instruments": ("I(instrument + d) + other", {}),
    "quantile": (0.4, {}),
    "event": ("died", {}),
    "ties": ("breslow", {"event": "died"}),
    "link": ("probit", {}),
    "propensity": ("other", {}),
    "known_propensity": ("g", {}),
    "variant": ("hiw", {}),
    "normalize": (False, {}),
    "degree": (2, {}),
    "eval_env": ({"scale": 2}, {}),
}
FIT_OPTIONS = [
    {"cov_type": "HC1"},
    {"cov_type": "HC2"},
    {"cov_type": "small_sample"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    {"cov_kwds": {"strata": "stratum"}},
    {"cov_kwds": {"fpc": 5000}},
    {"cov_type": "jackknife", "cov_kwds": {"groups": "town"}},
    {"cov_type": "replicate", "cov_kwds": {"weights": [f"r{j}" for j in range(4)], "scale": 1}},
    {"cov_kwds": {"use_correction": True}},
    {"use_t": True},
    {"variance": "known_weights"},
    {"variance": "plugin"},
    {"variance": "fixed_projection"},
    {"overidentified": "saddlepoint"},
    {"maxiter": 0},
]


def pairs():
    for name in CALLS:
        takes_method = "method" in inspect.signature(getattr(im, name)).parameters
        for method in QUESTIONS[name].methods if takes_method else [None]:
            yield name, method


def answer(name, method, fit=None, **options):
    """The figures and notes, or the error's message."""
    (formula, *tables), needed = CALLS[name]
    if "eval_env" in options:
        formula = re.sub(r"\w+", r"I(\g<0> * scale)", formula, count=1)
    options = needed | options | ({"method": method} if method else {})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            result = getattr(im, name)(formula, *tables, **options).fit(**fit or {})
        except (im.DataError, im.OverlapError, im.ConvergenceError) as error:
            return str(error)
    return np.r_[result.params, result.conf_int().to_numpy().ravel()], result


def assert_not_ignored(word, found, before):
    if isinstance(found, str):
        assert word in found.lower() or found == before, found
    elif (
        not isinstance(before, str)
        and found[0].shape == before[0].shape
        and np.allclose(found[0], before[0], rtol=1e-9)
    ):
        assert word in notes(found[1]), f"{word} changes nothing"


def test_the_table_is_whole():
    assert set(CALLS) == set(QUESTIONS) and set(OPTIONS) == set(Options.__annotations__)


@pytest.mark.parametrize(("name", "method"), list(pairs()))
def test_no_option_is_ignored(name, method):
    before = {}
    for option, (value, needs) in OPTIONS.items():
        key = tuple(needs)
        before[key] = before.get(key) or answer(name, method, **needs)
        assert_not_ignored(option, answer(name, method, **needs, **{option: value}), before[key])
    # Only a panel has just two groups.
    assert isinstance(before[()], str) == ((name, method) == ("did", "ast")), before[()]
    for fit in FIT_OPTIONS:
        word = "replicate" if "replicate" in fit.values() else next(iter(fit.get("cov_kwds", fit)))
        assert_not_ignored(word, answer(name, method, fit), before[()])
