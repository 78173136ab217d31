"""The Monte Carlo designs of Graham, Pinto and Egel (2012, web appendix; 2016, section 4)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from ..errors import DataError, check_count
from ..models.effects import att
from ..models.missing import aipw, impute, ipt, ipw
from .runner import Design

# α₀, α₂, β₀, β₁, β₂, σ
COMPARISON = {
    1: (0, 0, 0, 2.19722, 0, 0.16183),
    2: (-0.1251, 0.5, 0, 2.19722, 0, 0.17327),
    3: (0, 0, 2, 4.19722, -4, 0.17410),
    4: (-0.1251, 0.5, 2, 4.19722, -4, 0.18640),
}
# The variance of W among controls before truncation, that of the treated outcome, and α₂.
AST = {1: (1, 3.4823, 0), 2: (2 / 3, 2.6590, 0), 3: (1, 1.7496, -1), 4: (2 / 3, 0.9253, -1)}
EDGE = 3


def _numbered(designs: dict[int, Any], number: int) -> Any:
    if number not in designs:
        raise DataError(f"The designs are numbered 1 to 4, not {number!r}.")
    return designs[number]


def comparison_design(number: int, n: int = 1000) -> Design:
    """The mean of an outcome that is missing at random, with seven estimators.

    The outcome's mean is linear in ``x`` in designs 1 and 3, and the propensity's index in 1 and 2.

    Examples
    --------
    >>> list(comparison_design(2).estimators)
    ['IPT', 'IPW', 'PI', 'AIPW', 'HIR', 'INR', 'CHT']
    """
    level, bump, constant, slope, step, noise = _numbered(COMPARISON, number)

    def draw(random: np.random.Generator) -> pd.DataFrame:
        x = random.uniform(-1, 1, n)
        y = level - x / 4 + bump * ndtr((x - 0.5) / 0.2) + noise * random.normal(size=n)
        seen = random.random(n) < expit(constant + slope * x + step * ndtr(x / 0.15))
        return pd.DataFrame({"x": x, "y": np.where(seen, y, np.nan)})

    def mean_by(function: Any, variance: str = "stacked", **options: Any) -> Any:
        return lambda data: function("y ~ 1", data, balance="x", **options).fit(variance=variance)

    estimators = {
        "IPT": mean_by(ipt),
        "IPW": mean_by(ipw),
        "PI": mean_by(impute),
        "AIPW": mean_by(aipw),
        "HIR": mean_by(ipw, degree=2),
        "INR": mean_by(impute, "plugin", degree="auto"),
        "CHT": mean_by(impute, "plugin", degree=2),
    }
    return Design(draw, 0.0, "Intercept", estimators)


def higher_order_design(terms: int = 25, n: int = 1000) -> Design:
    """A mean with many skewed covariates, where AIPW has an O(1/N) bias and IPT has none.

    Newey's AIPW, with the known propensity ½, has bias −√8·terms/n. Both have variance 40/n.

    Examples
    --------
    >>> higher_order_design(2).draw(np.random.default_rng(0)).columns.tolist()
    ['x1', 'x2', 'y']
    """
    if check_count("terms", terms, 1) > 40:
        raise DataError(f"The design has at most 40 terms, not {terms}.")
    names = [f"x{j + 1}" for j in range(terms)]

    def draw(random: np.random.Generator) -> pd.DataFrame:
        x = (random.normal(size=(n, terms)) ** 2 - 1) / np.sqrt(2)
        y = x.sum(axis=1) + np.sqrt((40 - terms) / 2) * random.normal(size=n)
        y[random.random(n) < 0.5] = np.nan
        return pd.DataFrame(np.column_stack([x, y]), columns=[*names, "y"])

    balance = " + ".join(names)
    estimators = {
        "IPT": partial(ipt, "y ~ 1", balance=balance),
        "AIPW": partial(aipw, "y ~ 1", balance=balance, variant="newey", known_propensity=0.5),
    }
    return Design(draw, 0.0, "Intercept", estimators)


def ast_design(number: int, n: int = 1000) -> Design:
    """The effect on the treated, by CEP (imputation), PSR (weighting) and AST.

    The untreated mean is linear in ``w`` in designs 1 and 2, and the propensity's index in 1 and 3.

    Examples
    --------
    >>> ast_design(1).parameter
    'treat'
    """
    control_variance, treated_variance, bend = _numbered(AST, number)
    study_variance = stats.truncnorm.var(-EDGE, EDGE)

    def draw(random: np.random.Generator) -> pd.DataFrame:
        treat = random.random(n) < 0.5
        centre, scale = np.where(treat, 0, -0.5), np.where(treat, 1, np.sqrt(control_variance))
        ends = (ndtr((edge - centre) / scale) for edge in (-EDGE, EDGE))
        w = centre + scale * ndtri(random.uniform(*ends))
        noise = random.normal(size=n)
        untreated = w / 2 + bend * (w**2 - study_variance) + noise
        y = np.where(treat, np.sqrt(treated_variance) * noise, untreated)
        return pd.DataFrame({"treat": treat.astype(int), "w": w, "y": y})

    methods = {"CEP": "impute", "PSR": "ipw", "AST": "ast"}
    estimators = {k: partial(att, "y ~ treat", balance="w", method=m) for k, m in methods.items()}
    return Design(draw, 0.0, "treat", estimators)
