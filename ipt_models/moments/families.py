"""The outcome models that `family=` can name. Each is one file, and one name in the list below."""

from typing import Any

from statsmodels.genmod import families

from ..errors import DataError, check_choice
from .cox import Cox
from .family import FAMILIES, Family, register_family
from .glm import GLM_NAMES, Generalised, link_name
from .multinomial import Multinomial
from .ordinal import Ordinal

KNOWN_ELSEWHERE = {
    "logit": '"binomial"',
    "probit": "sm.families.Binomial(sm.families.links.Probit())",
    "ologit": '"ordinal"',
    "mlogit": '"multinomial"',
    "nbreg": 'sm.families.NegativeBinomial(alpha=...), or use "poisson"',
}

for _family in (Family, Ordinal, Multinomial, Cox):
    register_family(_family)


def as_family(given: Any) -> Family:
    """From a name, or a statsmodels family or its class."""
    if isinstance(given, type) and issubclass(given, families.Family):
        # Left to itself, statsmodels warns of the gamma family's own default link, and of alpha's.
        given = given(
            check_link=False, **{"alpha": 1.0} if given is families.NegativeBinomial else {}
        )
    if isinstance(given, families.Family):
        plain = isinstance(given, families.Gaussian) and link_name(given.link) == "identity"
        return Family() if plain else Generalised(given)
    if isinstance(given, str) and given.lower() in KNOWN_ELSEWHERE:
        raise DataError(
            f"family={given!r} is not known. Write family={KNOWN_ELSEWHERE[given.lower()]}."
        )
    name = check_choice("family", given, [*FAMILIES, *GLM_NAMES])
    return FAMILIES[name]() if name in FAMILIES else as_family(GLM_NAMES[name])
