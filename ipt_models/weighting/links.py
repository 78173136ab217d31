"""Links: distribution functions G that turn an index into a probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ..blocks.block import Array
from ..errors import DataError, check_choice

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Link:
    """G, 1 − G, G′, G″ and G⁻¹. The methods return a value and its derivative."""

    name: str
    cdf: Function
    survival: Function
    density: Function
    density_slope: Function
    quantile: Function

    def flipped(self) -> "Link":
        """The link of the opposite event in the opposite index: 1 − G(−v)."""
        return Link(
            self.name,
            lambda v: self.survival(-v),
            lambda v: self.cdf(-v),
            lambda v: self.density(-v),
            lambda v: -self.density_slope(-v),
            lambda p: -self.quantile(1 - p),
        )

    def probability(self, index: Array) -> tuple[Array, Array]:
        return self.cdf(index), self.density(index)

    def odds_against(self, index: Array) -> tuple[Array, Array]:
        """(1 − G)/G."""
        inverse = self._inverse(index)
        return self.survival(index) * inverse, -self.density(index) * inverse * inverse

    def score(self, index: Array) -> tuple[Array, Array]:
        """The derivative of log G."""
        inverse = self._inverse(index)
        score = self.density(index) * inverse
        return score, self.density_slope(index) * inverse - score * score

    def _inverse(self, index: Array) -> Array:
        probability = self.cdf(index)
        return np.where(probability > 0, 1 / probability, np.nan)


class _Logit(Link):
    """The default, with one exponential for each of its formulas."""

    def flipped(self) -> Link:
        return self

    def probability(self, index: Array) -> tuple[Array, Array]:
        odds = np.exp(-index)
        probability = 1 / (1 + odds)
        return probability, probability / (1 + 1 / odds)

    def odds_against(self, index: Array) -> tuple[Array, Array]:
        odds = np.exp(-index)
        return odds, -odds

    def score(self, index: Array) -> tuple[Array, Array]:
        against, density = self.probability(-index)
        return against, -density


def _normal_density(v: Array) -> Array:
    return np.exp(-v * v / 2) / np.sqrt(2 * np.pi)


def _hazard(v: Array) -> Array:
    return np.exp(np.minimum(v, 50))


LOGIT = _Logit(
    "logit",
    expit,
    lambda v: expit(-v),
    lambda v: expit(v) * expit(-v),
    lambda v: expit(v) * expit(-v) * np.tanh(-v / 2),
    logit,
)
LINKS = {
    "logit": LOGIT,
    "probit": Link(
        "probit",
        ndtr,
        lambda v: ndtr(-v),
        _normal_density,
        lambda v: -v * _normal_density(v),
        ndtri,
    ),
    "cloglog": Link(
        "cloglog",
        lambda v: -np.expm1(-_hazard(v)),
        lambda v: np.exp(-_hazard(v)),
        lambda v: _hazard(v) * np.exp(-_hazard(v)),
        lambda v: _hazard(v) * np.exp(-_hazard(v)) * (1 - _hazard(v)),
        lambda p: np.log(-np.log1p(-p)),
    ),
    "cauchit": Link(
        "cauchit",
        lambda v: np.arctan2(1, -v) / np.pi,
        lambda v: np.arctan2(1, v) / np.pi,
        lambda v: 1 / (np.pi * (1 + v * v)),
        lambda v: -2 * v / (1 + v * v) / (np.pi * (1 + v * v)),
        lambda p: np.tan(np.pi * (p - 0.5)),
    ),
    "linear": Link(
        "linear", lambda v: v, lambda v: 1 - v, np.ones_like, np.zeros_like, lambda p: p
    ),
}
_STATSMODELS_NAMES = {"cauchy": "cauchit", "identity": "linear"}


def as_link(link: Any) -> Link:
    """A link from its name, or from a statsmodels link or link class."""
    if isinstance(link, type):
        link = link()
    if not hasattr(link, "inverse_deriv2"):
        return LINKS[check_choice("link", link, LINKS)]
    name = type(link).__name__.lower()
    if type(link).__module__.startswith("statsmodels"):
        # Ours keep their precision in the tails, and reach their limits.
        if name == "loglog":
            return replace(LINKS["cloglog"].flipped(), name=name)
        if (known := LINKS.get(_STATSMODELS_NAMES.get(name, name))) is not None:
            return known
    if not link(np.array([0.6]))[0] > link(np.array([0.4]))[0]:
        raise DataError(f"The link {type(link).__name__} must be increasing.")
    return Link(
        name,
        link.inverse,
        lambda v: 1 - link.inverse(v),
        link.inverse_deriv,
        link.inverse_deriv2,
        lambda p: link(np.array([p]))[0],
    )
