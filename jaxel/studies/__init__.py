"""The paper's studies, and one runner that stores, resumes and spreads any study."""

from jaxel.studies.adaptive import AdaptiveStudy
from jaxel.studies.approximation import ApproximationStudy
from jaxel.studies.bmi import BmiStudy
from jaxel.studies.bmi_data import fetch_bmi, read_bmi
from jaxel.studies.calibration import CalibrationStudy
from jaxel.studies.comparison import ComparisonStudy
from jaxel.studies.coverage import CoverageStudy
from jaxel.studies.decisions import AnyVerdictMethod, GuaranteedMethod, VerdictMethod
from jaxel.studies.estimating import LooseBound
from jaxel.studies.labelled_table import table_bandit
from jaxel.studies.learning import LearningStudy
from jaxel.studies.methods import HPDMethod, Inference, JaxMethod, WilksMethod
from jaxel.studies.policies import PoliciesStudy
from jaxel.studies.protocols import IntervalMethod, Results, Study
from jaxel.studies.runner import load_results, run_study
from jaxel.studies.sweep import Sweep, load_sweep

__all__ = [
    "AdaptiveStudy",
    "AnyVerdictMethod",
    "ApproximationStudy",
    "BmiStudy",
    "CalibrationStudy",
    "ComparisonStudy",
    "CoverageStudy",
    "GuaranteedMethod",
    "HPDMethod",
    "Inference",
    "IntervalMethod",
    "JaxMethod",
    "LearningStudy",
    "LooseBound",
    "PoliciesStudy",
    "Results",
    "Study",
    "Sweep",
    "VerdictMethod",
    "WilksMethod",
    "fetch_bmi",
    "load_results",
    "load_sweep",
    "read_bmi",
    "run_study",
    "table_bandit",
]
