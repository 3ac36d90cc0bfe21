"""The paper's studies, and one runner that stores, resumes and spreads any study."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxel.studies.adaptive import AdaptiveStudy as AdaptiveStudy
    from jaxel.studies.approximation import ApproximationStudy as ApproximationStudy
    from jaxel.studies.bmi import BmiStudy as BmiStudy
    from jaxel.studies.bmi_data import fetch_bmi as fetch_bmi
    from jaxel.studies.bmi_data import read_bmi as read_bmi
    from jaxel.studies.calibration import CalibrationStudy as CalibrationStudy
    from jaxel.studies.cohorts import LooseBound as LooseBound
    from jaxel.studies.comparison import ComparisonStudy as ComparisonStudy
    from jaxel.studies.coverage import CoverageStudy as CoverageStudy
    from jaxel.studies.decisions import AnyVerdictMethod as AnyVerdictMethod
    from jaxel.studies.decisions import GuaranteedMethod as GuaranteedMethod
    from jaxel.studies.decisions import VerdictMethod as VerdictMethod
    from jaxel.studies.labelled_table import table_bandit as table_bandit
    from jaxel.studies.learning import LearningStudy as LearningStudy
    from jaxel.studies.methods import HPDMethod as HPDMethod
    from jaxel.studies.methods import Inference as Inference
    from jaxel.studies.methods import JaxMethod as JaxMethod
    from jaxel.studies.methods import WilksMethod as WilksMethod
    from jaxel.studies.policies import PoliciesStudy as PoliciesStudy
    from jaxel.studies.protocols import IntervalMethod as IntervalMethod
    from jaxel.studies.protocols import Results as Results
    from jaxel.studies.protocols import Study as Study
    from jaxel.studies.runner import load_results as load_results
    from jaxel.studies.runner import run_study as run_study
    from jaxel.studies.sweep import Sweep as Sweep
    from jaxel.studies.sweep import load_sweep as load_sweep
    from jaxel.studies.targets import Mean as Mean
    from jaxel.studies.targets import Quantile as Quantile
    from jaxel.studies.targets import Ratio as Ratio

# Each name's module is imported when it is first used, so that a study can be computed on a machine
# that has none of the packages for storing, configuring or reading tables.
_HOMES = {
    "AdaptiveStudy": "adaptive",
    "ApproximationStudy": "approximation",
    "BmiStudy": "bmi",
    "fetch_bmi": "bmi_data",
    "read_bmi": "bmi_data",
    "CalibrationStudy": "calibration",
    "ComparisonStudy": "comparison",
    "CoverageStudy": "coverage",
    "AnyVerdictMethod": "decisions",
    "GuaranteedMethod": "decisions",
    "VerdictMethod": "decisions",
    "LooseBound": "cohorts",
    "table_bandit": "labelled_table",
    "LearningStudy": "learning",
    "HPDMethod": "methods",
    "Inference": "methods",
    "JaxMethod": "methods",
    "WilksMethod": "methods",
    "PoliciesStudy": "policies",
    "IntervalMethod": "protocols",
    "Results": "protocols",
    "Study": "protocols",
    "load_results": "runner",
    "run_study": "runner",
    "Sweep": "sweep",
    "load_sweep": "sweep",
    "Mean": "targets",
    "Quantile": "targets",
    "Ratio": "targets",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxel.studies.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxel.studies' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
