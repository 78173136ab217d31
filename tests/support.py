"""Made-up data, a call of every public function on it, and an oracle that shares no code."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

import ipt_models as im

METHODS = ("ipt", "ipw", "aipw", "impute")


def make_data(n=600, seed=0):
    """`y` is complete; `gappy` is `y` where `seen`. The true effect of `d` is 1."""
    random = np.random.default_rng(seed)
    x, z, noise = random.normal(size=(3, n))
    d = (random.random(n) < expit(0.5 * x - 0.3 * z)).astype(int)
    seen = random.random(n) < expit(0.8 + 0.4 * x + 0.3 * z)
    y = 1 + d + x + 0.5 * z + noise
    instrument, other = random.normal(size=(2, n))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "d": d,
            "seen": seen,
            "y": y,
            "gappy": np.where(seen, y, np.nan),
            "binary": (random.random(n) < expit(y / 2 - 0.5)).astype(int),
            "count": random.poisson(np.exp(0.3 + 0.3 * x)),
            "positive": np.exp(0.2 * x) * random.gamma(4, 0.25, n),
            "instrument": instrument,
            "other": other,
            "endogenous": instrument + 0.7 * other + 0.5 * noise + random.normal(size=n),
            "age": random.integers(18, 66, n),
            "region": random.choice(["east", "north", "west"], n),
            "level": np.digitize(0.4 * x + random.normal(size=n), [-0.5, 0.5]),
            "post": random.integers(0, 2, n),
            "side": random.random(n) < expit(0.3 * x),
            "w": random.uniform(0.5, 2, n),
            "g": expit(x),
            "cluster": random.integers(0, n // 6, n),
            "stratum": random.integers(0, 4, n),
        }
    )


def _halves(data):
    """Two samples of one table. Masks are arrays, so that any index will do."""
    side = np.asarray(data["side"], dtype=bool)
    if isinstance(data, dict):
        return [{k: np.asarray(v)[mask] for k, v in data.items()} for mask in (side, ~side)]
    return [data[m] if isinstance(data, pd.DataFrame) else data.filter(m) for m in (side, ~side)]


def _calibrate(data, balance, **options):
    means = {"x": 0.05, "z": -0.05, "age": 42, "I(age**2)": 1950}
    targets = {term: means.get(term, 0.0) for term in balance.split(" + ")}
    return im.calibrate("y ~ d", data, targets=targets, **options)


def _tsiv(data, balance, **options):
    options |= {"instruments": "instrument", "balance": f"{balance} + instrument"}
    return im.tsiv("y ~ endogenous", *_halves(data), **options)


def _on(function, formula, two=False, **fixed):
    def call(data, balance, **options):
        frames = _halves(data) if two else [data]
        return function(formula, *frames, balance=balance, **fixed, **options)

    return call


# Each takes (data, balance, **options).
CALLS = {name: _on(getattr(im, name), "gappy ~ d") for name in METHODS} | {
    "ate": _on(im.ate, "y ~ d"),
    "att": _on(im.att, "y ~ d", method="ast"),
    "atc": _on(im.atc, "y ~ d", method="aipw"),
    "wate": _on(im.wate, "y ~ d", target="g"),
    "did": _on(im.did, "y ~ d", post="post"),
    "combine": _on(im.combine, "y ~ d", two=True),
    "tsiv": _tsiv,
    "calibrate": _calibrate,
    "attrition": _on(im.attrition, "gappy ~ d", two=True, refresh="other"),
}


def make_panel(units=300, periods=5, seed=0, starts=(0, 3, 4, 5)):
    """Trends depend on `x`, and so does the cohort. The effect is 1 + event time."""
    random = np.random.default_rng(seed)
    x, level = random.normal(size=(2, units))
    odds = np.outer(x, np.where(starts, 0.5, 0)) + random.gumbel(size=(units, len(starts)))
    data = pd.DataFrame(
        {
            "id": np.arange(units),
            "x": x,
            "first": np.take(starts, odds.argmax(axis=1)),
            "y": level,
            "w": random.uniform(0.5, 2, units),
            "state": random.integers(0, units // 4, units),
        }
    ).merge(pd.DataFrame({"t": np.arange(1, periods + 1)}), how="cross")
    effect = np.where(
        (data["first"] > 0) & (data.t >= data["first"]), 1 + data.t - data["first"], 0
    )
    return data.assign(y=data.y + 0.5 * data.t * data.x + effect + random.normal(size=len(data)))


def make_histories(n=600, seed=0):
    """Setting both treatments gives a mean of 1.5·a1 + a2, as a1 also raises x2."""
    random = np.random.default_rng(seed)
    x1 = random.normal(size=n)
    a1 = (random.random(n) < expit(0.5 * x1)).astype(int)
    x2 = 0.5 * (x1 + a1) + random.normal(size=n)
    a2 = (random.random(n) < expit(0.5 * x2 + 0.4 * a1 - 0.3)).astype(int)
    y = a1 + a2 + x1 + x2 + random.normal(size=n)
    return pd.DataFrame(
        {"x1": x1, "a1": a1, "x2": x2, "a2": a2, "y": y, "w": random.uniform(0.5, 2, n)}
    )


def with_times(data, seed=0):
    """`time` ends in an event if `died`; `month` has many ties."""
    random = np.random.default_rng(seed)
    ends = random.exponential(np.exp(0.5 * data.d - 0.5 * data.x))
    leaves = random.exponential(2.5, len(data))
    time = np.minimum(ends, leaves)
    return data.assign(time=time, died=ends < leaves, month=np.ceil(4 * time))


def weight_derivatives(estimate, weights, step=1e-5):
    """Each row's influence, as the change in the estimates with the logarithm of its weight."""
    weights = np.asarray(weights, dtype=float)
    return numerical_jacobian(
        lambda at: estimate(weights * np.exp(at)), np.zeros(len(weights)), step
    ).T


def assert_same(first, second, tolerance=1e-8):
    np.testing.assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance / 100)
    np.testing.assert_allclose(first.bse, second.bse, rtol=tolerance)


def notes(result):
    return " ".join(str(result.summary()).partition("Notes:")[2].split())


def numerical_jacobian(function, at, step=1e-5):
    units = step * np.eye(len(at))
    return np.array([function(at + unit) - function(at - unit) for unit in units]).T / (2 * step)


def solve_stack(moments, start, clusters=None):
    """Root and sandwich errors of a dense per-row moment function, by general-purpose tools."""

    def total(theta):
        return moments(theta).sum(axis=0)

    root = optimize.least_squares(total, start, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    assert np.abs(total(root)).max() < 1e-7
    influence = np.linalg.solve(numerical_jacobian(total, root), -moments(root).T).T
    if clusters is not None:
        influence = pd.DataFrame(influence).groupby(np.asarray(clusters)).sum().to_numpy()
    return root, np.sqrt((influence**2).sum(axis=0))


def one_step_influences(moments, root, clusters=None):
    """Each unit's −M⁻¹m, and the same with its own part taken out of M."""
    units = np.arange(len(moments(root))) if clusters is None else np.asarray(clusters)

    def by_unit(theta):
        return pd.DataFrame(moments(theta)).groupby(units).sum().to_numpy()

    own = np.array([by_unit(root + h) - by_unit(root - h) for h in 1e-5 * np.eye(len(root))])
    own, values = own.transpose(1, 2, 0) / 2e-5, by_unit(root)[:, :, None]
    return tuple(
        -np.linalg.solve(own.sum(axis=0) - share * own, values)[:, :, 0] for share in (0, 1)
    )


def assert_matches_stack(result, moments, start, clusters=None, leverage=True):
    """The stack's last parameters are the model's, and `start` is for the others.

    One Newton step depends on how a stack is written, so `leverage` needs ours, in weights.
    """
    count = len(result.params)
    root, errors = solve_stack(moments, [*start, *result.params.round(1)], clusters)
    np.testing.assert_allclose(result.params, root[-count:], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(result.bse, errors[-count:], rtol=1e-6)
    rows = np.arange(len(moments(root)))
    for labels in (clusters, rows % 7, rows // 3) if leverage else ():
        a, b = (each[:, -count:] for each in one_step_influences(moments, root, labels))
        keywords = None if labels is None else {"groups": np.asarray(labels)}
        if labels is None or (
            len(result.model.call.frames) == 1 and len(labels) == len(result.model.data.frame)
        ):
            with warnings.catch_warnings(action="ignore", category=im.InferenceWarning):
                fits = [
                    result.model.fit(
                        kind, keywords, overidentified=result._estimates.options.overidentified
                    )
                    for kind in ("HC2", "HC3")
                ]
            for fit, expected in zip(fits, ((a.T @ b + b.T @ a) / 2, b.T @ b), strict=True):
                np.testing.assert_allclose(
                    fit.cov_params(), expected, rtol=1e-5, atol=1e-6 * expected.max()
                )


def design(data, *columns):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in columns)])


def times(factor, matrix):
    return np.asarray(factor, dtype=float)[:, None] * matrix
