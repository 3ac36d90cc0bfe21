"""From a log to the whole answer: values, comparisons, diagnostics and assumptions."""

from jaxel.evaluation.analysis import evaluate
from jaxel.evaluation.result import Evaluation

__all__ = ["Evaluation", "evaluate"]
