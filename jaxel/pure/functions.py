"""A bandit's dual and its solution, as plain functions of arrays."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._checks import check_whole
from jaxel._precision import in_float64, is_traced
from jaxel.errors import InputError
from jaxel.pure.kinds import Bandit, bandit
from jaxel.pure.posterior import as_array
from jaxel.pure.problem import solution_at


class Solution(NamedTuple):
    """`log_likelihood` is -inf if the status is UNATTAINABLE, and NaN if the solve failed.

    It has derivatives, and so have `beta` and `tau`.
    """

    log_likelihood: Array
    beta: Array
    tau: Array
    status: Array
    steps: Array


def dual_objective(
    beta: Any,
    tau: Any,
    value: Any,
    weights: Any,
    rewards: Any,
    counts: Any = None,
    contrast: Any = None,
) -> Array:
    """Σᵢ cᵢ log(1 + βᵀ(wᵢ − 1) + τᵀ(T wᵢrᵢ − v)). With τ = 0 it is the dual of the maximum.

    >>> round(float(dual_objective([0.5], [0.0], [0.3], [0.0, 2.0], [0.0, 1.0])), 4)
    -0.2877
    """
    log = bandit(weights, rewards, (0, 1), counts)
    matrix = log.contrast if contrast is None else as_array(contrast)
    log = replace(log, contrast=matrix.reshape(-1, log.weights.shape[1]))
    arguments = log, as_array(beta).ravel(), as_array(tau).ravel(), log._point(value)
    return _objective(*arguments) if is_traced(arguments) else in_float64(_objective, *arguments)


def solve(
    value: Any,
    weights: Any,
    rewards: Any,
    weight_bounds: Any,
    counts: Any = None,
    contrast: Any = None,
) -> Solution:
    """Maximise the dual at one point by projected Newton. `vmap` it over `value`, or over data.

    >>> from jaxel.pure import Status
    >>> solution = solve(0.25, [2.0, 2.0, 0.0, 0.0], [1.0, 0.0, 1.0, 0.0], (0, 2))
    >>> round(float(solution.log_likelihood), 4), Status(int(solution.status)).name
    (-0.2877, 'CONVERGED')
    """
    problem = bandit(weights, rewards, weight_bounds, counts, contrast)
    return in_float64(_solve, problem, problem._point(value))


def solve_batch(
    values: Any,
    weights: Any,
    rewards: Any,
    weight_bounds: Any,
    counts: Any = None,
    contrast: Any = None,
    *,
    block: int = 256,
) -> Solution:
    """`solve` at each row of `values`, `block` points at a time, so that memory stays bounded."""
    problem, values = bandit(weights, rewards, weight_bounds, counts, contrast), as_array(values)
    targets = problem._targets
    if values.shape[1:] != (targets,) and (values.ndim, targets) != (1, 1):
        raise InputError(f"values has shape {values.shape}. Give (points, {targets}).")
    arguments = problem, values.reshape(len(values), targets)
    in_blocks = partial(_solve_batch, block=check_whole(block, "block"))
    return in_blocks(*arguments) if is_traced(arguments) else in_float64(in_blocks, *arguments)


def log_likelihood(
    value: Any,
    weights: Any,
    rewards: Any,
    weight_bounds: Any,
    counts: Any = None,
    contrast: Any = None,
) -> Array:
    """The log-likelihood at a point, differentiable in `value`, `weights`, `rewards`, `counts`.

    Gradients come from the solution: nτ in the value, and the envelope theorem in the data. The
    result is -inf, with zero gradients, where the likelihood is zero, and NaN if the solve fails or
    the data is invalid.

    >>> import jax
    >>> data = [2.0, 2.0, 0.0, 0.0], [1.0, 0.0, 1.0, 0.0], (0, 2)
    >>> round(float(jax.grad(log_likelihood)(0.25, *data)), 4)
    2.6667
    """
    return bandit(weights, rewards, weight_bounds, counts, contrast).log_likelihood(value)


def _objective(log: Bandit, beta: Array, tau: Array, value: Array) -> Array:
    x = (log.weights - 1) @ beta + (log.weights @ (tau @ log.contrast)) * log.rewards - tau @ value
    return log.counts @ jnp.log1p(jnp.where(log.counts > 0, x, 0))


@jax.jit
def _solve(problem: Bandit, value: Array) -> Solution:
    prepared = problem._prepared()
    moments, (point, solved) = prepared.moments, solution_at(prepared, value)
    beta, tau = jnp.split(solved.iterate.multipliers, [problem.weights.shape[1]])
    # Back to the paper's coordinates.
    beta -= lax.stop_gradient(moments.values(point)) * (tau @ moments.contrast)
    return Solution(solved.log_likelihood, beta, tau / prepared.scale, solved.status, solved.steps)


@jax.jit(static_argnames="block")
def _solve_batch(problem: Bandit, values: Array, block: int) -> Solution:
    count = len(values)
    block = max(min(block, count), 1)
    padded = jnp.pad(values, ((0, -count % block), (0, 0)), mode="edge" if count else "constant")
    solve_block = jax.vmap(partial(in_float64, _solve, problem))
    solutions = lax.map(solve_block, padded.reshape(-1, block, values.shape[1]))
    return jax.tree.map(
        lambda array: array.reshape(len(padded), *array.shape[2:])[:count], solutions
    )
