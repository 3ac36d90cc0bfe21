"""The pure JAX layer: all the mathematics, for use inside your own `jit`, `vmap` and `grad`.

It runs on any device. A bandit's rewards are on [0, 1], and its other arguments are those of
`BanditData` and `jaxel.log_likelihood`. It computes in float64. Unless you have enabled that too,
traced arrays are float32, and a posterior has derivatives in reverse mode alone.
"""

from jaxel.pure.betting import guaranteed_interval
from jaxel.pure.functions import Solution, dual_objective, log_likelihood, solve, solve_batch
from jaxel.pure.kinds import bandit, moments
from jaxel.solver.problem import Status

__all__ = [
    "Solution",
    "Status",
    "bandit",
    "dual_objective",
    "guaranteed_interval",
    "log_likelihood",
    "moments",
    "solve",
    "solve_batch",
]
