"""The methods. Each is one file, and one name in the list below."""

from ..method import METHODS, register_method
from .aipw import Augmented
from .ast import AuxiliaryToStudy
from .imputation import Imputing
from .ipt import Tilting
from .ipw import InverseProbability

for _method in (Tilting, InverseProbability, Augmented, Imputing, AuxiliaryToStudy):
    register_method(_method)

__all__ = ["METHODS", "Imputing", "InverseProbability", "Tilting"]
