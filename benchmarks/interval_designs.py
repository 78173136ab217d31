"""Hard but ordinary designs for the coverage of intervals.

Each draws a model, and returns it with a coefficient's name, its true value and any cov_kwds.
"""

from functools import cache

import causaldata
import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ipt_models as im


def _covariates(random, rows, count):
    """Standard normal columns, their formula, and their standardised sum."""
    values = random.standard_normal((rows, count))
    data = pd.DataFrame(values).add_prefix("x")
    return data, " + ".join(data.columns), values.sum(axis=1) / np.sqrt(count)


def _chance(random, index):
    return (random.random(len(index)) < expit(index)).astype(int)


def wage_gap(random):
    """Like the IPT paper's application: 1,371 men, a score known for about 150, and 26 terms."""
    men = pd.DataFrame({"black": random.binomial(1, 0.3, 1371), "cohort": random.choice(3, 1371)})
    noise = random.standard_normal((3, 1371))
    men["late"] = noise[0] - 0.9 * men.black
    score = 0.7 * (men.late + noise[1])
    men["wage"] = 0.45 * noise[2] + 0.15 * score - 0.18 * men.black
    men["score"] = score.where(_chance(random, 0.2 * (men.late + men.black - 11)) == 1)
    quadratic = "(late*wage + I(late**2) + I(wage**2))"
    terms = f"black*C(cohort) + black*{quadratic} + C(cohort)*{quadratic}"
    return im.ipt("wage ~ black + score", men, balance=terms), "black", -0.18, None


def many_terms(random):
    data, terms, index = _covariates(random, 500, 25)
    data["y"] = np.where(_chance(random, 0.6 * index - 0.5), random.normal(index), np.nan)
    return im.ipt("y ~ 1", data, balance=terms), "Intercept", 0, None


def kang_schafer(random):
    """The coefficients are those of Kang and Schafer (2007); both working models hold."""
    data, terms, _ = _covariates(random, 200, 4)
    selection, mean = (
        data @ np.array([[-1, 0.5, -0.25, -0.1], [27.4, 13.7, 13.7, 13.7]]).T
    ).T.to_numpy()
    data["d"] = _chance(random, selection)
    data["y"] = random.normal(mean + 10 * data.d)
    return im.ate("y ~ d", data, balance=terms), "d", 10, None


def poor_overlap(random):
    data, terms, index = _covariates(random, 600, 10)
    data["d"] = _chance(random, 1.5 * index - 1)
    data["y"] = random.normal(data.d + index, np.exp(0.3 * index))
    return im.att("y ~ d", data, balance=terms), "d", 1, None


def forty_clusters(random):
    """Clusters of 10 to 74 rows, each treated as a whole, with two covariates of their own."""
    places, _, _ = _covariates(random, 40, 2)
    places = places.assign(
        d=_chance(random, 0.5 * places.x0 - 0.7), shock=random.normal(0, 0.5, 40)
    )
    sizes = np.ceil(np.geomspace(10, 10 * np.e**2, 40)).astype(int)
    data = places.loc[places.index.repeat(sizes)].reset_index(names="g")
    data[["x2", "x3"]] = random.standard_normal((len(data), 2))
    data["y"] = random.normal(data.filter(like="x").sum(axis=1) / 2 + data.d + data.shock)
    return im.att("y ~ d", data, balance="x0 + x1 + x2 + x3"), "d", 1, {"groups": "g"}


@cache
def _smokers():
    return causaldata.nhefs_complete.load_pandas().data


def placebo(random):
    """A fifth of 800 real smokers (NHEFS) are called treated at random. There are 45 terms."""
    measured = ["age", "school", "ht", "wt71", "smokeintensity", "smokeyrs"]
    coded = "sex race education active exercise headache otherpain nerves allergies infection"
    coded += " hayfever pepticulcer bronch"
    products = [f"I({a}*{b})" for j, a in enumerate(measured) for b in measured[j:]]
    data = _smokers().take(random.permutation(len(_smokers()))[:800])
    data = data.assign(d=random.binomial(1, 0.2, 800))
    terms = " + ".join(measured + products + coded.split())
    return im.ate("wt82_71 ~ d", data, balance=terms), "d", 0, None


def ipw_effect(random):
    data, terms, index = _covariates(random, 300, 10)
    data["d"] = _chance(random, -0.5 + index)
    data["y"] = data.d + index + random.standard_normal(300)
    return im.ate("y ~ d", data, balance=terms, method="ipw"), "d", 1, None


def aipw_effect(random):
    data, terms, index = _covariates(random, 250, 12)
    data["d"] = _chance(random, -0.7 + 0.8 * index)
    data["y"] = data.d * (1 + 0.5 * data.x0) + index + random.standard_normal(250)
    return im.ate("y ~ d", data, balance=terms, method="aipw"), "d", 1, None


def ast_effect(random):
    data, terms, index = _covariates(random, 400, 12)
    data["d"] = _chance(random, -0.8 + 1.2 * index)
    data["y"] = data.d + index + random.standard_normal(400)
    return im.att("y ~ d", data, balance=terms, method="ast"), "d", 1, None


def imputed_slope(random):
    data, terms, index = _covariates(random, 250, 8)
    outcome = index + random.standard_normal(250) * np.exp(0.3 * data.x0)
    data["y"] = outcome.where(_chance(random, -0.3 + 0.7 * index) == 1)
    model = im.impute("y ~ x0", data, balance=f"x0*({terms.removeprefix('x0 + ')}) + I(x0**2)")
    return model, "x0", 8**-0.5, None


def raking(random):
    """Four margins of five even levels, from a sample that favours the higher ones."""
    shares = np.arange(2, 7) / 20
    data = pd.DataFrame(random.choice(5, (150, 4), p=shares), columns=list("abce"))
    data["y"] = data.sum(axis=1) / 4 + random.standard_normal(150)
    targets = {f"C({name})": dict.fromkeys(range(5), 0.2) for name in "abce"}
    model = im.calibrate("y ~ 1", data, targets=targets, weights=random.lognormal(0, 0.4, 150))
    return model, "Intercept", 2, None


@cache
def _marginal_log_odds_ratio():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    risks = [weights @ expit(-1 + effect + nodes) / weights.sum() for effect in (0, 0.7)]
    return logit(risks[1]) - logit(risks[0])


def logistic_outcome(random):
    data, terms, index = _covariates(random, 400, 10)
    data["d"] = _chance(random, -0.7 + 0.8 * index)
    data["y"] = _chance(random, -1 + 0.7 * data.d + index)
    model = im.ate("y ~ d", data, balance=terms, family="binomial")
    return model, "d", _marginal_log_odds_ratio(), None


def clustered_gaps(random):
    """Twenty clusters of 8 to 46 rows, which share a regressor and a shock."""
    cluster = np.repeat(np.arange(20), np.arange(8, 48, 2))
    data, terms, index = _covariates(random, len(cluster), 5)
    data["z"], shock = random.standard_normal((2, 20))[:, cluster]
    outcome = data.z + index + 0.6 * shock + random.standard_normal(len(cluster))
    data["y"] = outcome.where(_chance(random, 0.3 + 0.7 * index + 0.3 * data.z) == 1)
    return im.ipt("y ~ z", data.assign(g=cluster), balance=f"{terms} + z"), "z", 1, {"groups": "g"}


def mild(random):
    """A large, well-behaved sample, where a correction should do no harm."""
    data, terms, index = _covariates(random, 2000, 3)
    data["d"] = _chance(random, 0.4 * index)
    data["y"] = data.d + index + random.standard_normal(2000)
    return im.ate("y ~ d", data, balance=terms), "d", 1, None


DESIGNS = [
    wage_gap, many_terms, kang_schafer, poor_overlap, forty_clusters, placebo, ipw_effect,
    aipw_effect, ast_effect, imputed_slope, raking, logistic_outcome, clustered_gaps, mild,
]  # fmt: skip
