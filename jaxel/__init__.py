"""Bayesian inference on contextual bandit policies by empirical likelihood."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxel --help` does not wait for JAX.
_HOMES = {
    "BanditData": "data",
    "InputError": "errors",
    "JaxelError": "errors",
    "JaxelWarning": "errors",
    "SolverError": "errors",
    "log_likelihood": "inference",
    "mle": "inference",
    "posterior": "inference",
    "wilks_interval": "inference",
    "beta_prior": "posteriors.priors",
    "choose": "posteriors.choice",
    "lower_bound": "likelihood.lower_bound",
    "read_log": "readers",
    "read_bandit_feedback": "readers",
    "diagnose": "diagnostics",
    "sensitivity": "robustness",
    "evaluate": "evaluation",
    "load": "saved",
    "learn_policy": "learning",
}
_SUBMODULES = ("pure", "simulation", "studies")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxel.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxel.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
