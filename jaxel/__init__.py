"""Bayesian inference on contextual bandit policies by empirical likelihood."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxel import inference as inference
    from jaxel import pure as pure
    from jaxel import rivals as rivals
    from jaxel import simulation as simulation
    from jaxel import studies as studies
    from jaxel.analysis.diagnostics import diagnose as diagnose
    from jaxel.analysis.guaranteed import guaranteed_interval as guaranteed_interval
    from jaxel.analysis.learning import learn_policy as learn_policy
    from jaxel.analysis.learning import lower_bound as lower_bound
    from jaxel.analysis.planning import plan as plan
    from jaxel.analysis.robustness import sensitivity as sensitivity
    from jaxel.backends.choice import use_backend as use_backend
    from jaxel.bandits.data import BanditData as BanditData
    from jaxel.errors import InputError as InputError
    from jaxel.errors import JaxelError as JaxelError
    from jaxel.errors import JaxelWarning as JaxelWarning
    from jaxel.errors import SolverError as SolverError
    from jaxel.evaluation import evaluate as evaluate
    from jaxel.inference import log_likelihood as log_likelihood
    from jaxel.inference import mle as mle
    from jaxel.inference import posterior as posterior
    from jaxel.inference import wilks_interval as wilks_interval
    from jaxel.loading import load as load
    from jaxel.posteriors.anchored import anchored_prior as anchored_prior
    from jaxel.posteriors.choice import choose as choose
    from jaxel.posteriors.priors import beta_prior as beta_prior
    from jaxel.readers import read_bandit_feedback as read_bandit_feedback
    from jaxel.readers import read_log as read_log
    from jaxel.report import write_report as write_report

__version__ = "0.1.0"

# Names load on first use, so that `jaxel --help` does not wait for JAX.
_HOMES = {
    "BanditData": "bandits.data",
    "InputError": "errors",
    "JaxelError": "errors",
    "JaxelWarning": "errors",
    "SolverError": "errors",
    "log_likelihood": "inference",
    "mle": "inference",
    "posterior": "inference",
    "wilks_interval": "inference",
    "guaranteed_interval": "analysis.guaranteed",
    "beta_prior": "posteriors.priors",
    "anchored_prior": "posteriors.anchored",
    "plan": "analysis.planning",
    "choose": "posteriors.choice",
    "lower_bound": "analysis.learning",
    "read_log": "readers",
    "read_bandit_feedback": "readers",
    "diagnose": "analysis.diagnostics",
    "sensitivity": "analysis.robustness",
    "evaluate": "evaluation",
    "write_report": "report",
    "load": "loading",
    "learn_policy": "analysis.learning",
    "use_backend": "backends.choice",
}
_SUBMODULES = ("inference", "pure", "rivals", "simulation", "studies")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxel.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxel.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
