"""Moment condition models with missing data, nonrandom treatment or two samples."""

from . import saved as saved
from .errors import ConvergenceError, DataError, OverlapError
from .models.calibration import calibrate
from .models.cases import case_control
from .models.differences import did
from .models.doses import dose_response
from .models.effects import atc, ate, att, wate
from .models.event_study import event_study
from .models.histories import msm
from .models.joint import joint
from .models.missing import AIPW, IPT, IPW, Imputation, aipw, impute, ipt, ipw
from .models.refreshment import attrition
from .models.two_samples import combine, tsiv
from .moments.user import Moment, SeparableMoment
from .notes import InferenceWarning, InputWarning
from .results.compare import compare
from .results.statsmodels_wrapper import Results

__version__ = "0.2.0"

__all__ = [
    "AIPW",
    "IPT",
    "IPW",
    "ConvergenceError",
    "DataError",
    "Imputation",
    "InferenceWarning",
    "InputWarning",
    "Moment",
    "OverlapError",
    "Results",
    "SeparableMoment",
    "aipw",
    "atc",
    "ate",
    "att",
    "attrition",
    "calibrate",
    "case_control",
    "combine",
    "compare",
    "did",
    "dose_response",
    "event_study",
    "impute",
    "ipt",
    "ipw",
    "joint",
    "msm",
    "tsiv",
    "wate",
]
