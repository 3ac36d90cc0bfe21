"""How much an answer owes to its assumptions: the weight bound and the prior."""

from jaxel.analysis.robustness.sweep import Sensitivity, sensitivity

__all__ = ["Sensitivity", "sensitivity"]
