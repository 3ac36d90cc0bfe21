"""The pure layer: all the mathematics, for use inside your own `jit`, `vmap` and `grad`.

It runs on any device. A bandit's rewards are on [0, 1], and its other arguments are those of
`BanditData` and `jaxel.log_likelihood`. It computes in float64. Unless you have enabled that too,
traced arrays are float32, and a posterior has derivatives in reverse mode alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxel.pure.equations import estimating
    from jaxel.pure.functions import (
        Solution,
        dual_objective,
        guaranteed_interval,
        log_likelihood,
        solve,
        solve_batch,
    )
    from jaxel.pure.kinds import bandit, moments

from jaxel.solver.problem import Status

__all__ = [
    "Solution",
    "Status",
    "bandit",
    "dual_objective",
    "estimating",
    "guaranteed_interval",
    "log_likelihood",
    "moments",
    "solve",
    "solve_batch",
]


def __getattr__(name: str) -> Any:
    """Load public names on first use: they import JAX, and the NumPy calls must not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxel.pure' has no attribute {name!r}")
    home = {"bandit": "kinds", "moments": "kinds", "estimating": "equations"}.get(name, "functions")
    return getattr(import_module(f"jaxel.pure.{home}"), name)


def __dir__() -> list[str]:
    return __all__
