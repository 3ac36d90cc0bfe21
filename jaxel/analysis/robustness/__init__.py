"""How much an answer depends on the weight bound, the reward range and the prior."""

from jaxel.analysis.robustness.sweep import Sensitivity, sensitivity

__all__ = ["Sensitivity", "sensitivity"]
