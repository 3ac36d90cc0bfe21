"""The pure JAX layer: the dual, its solver and a differentiable log-likelihood.

These work inside your own `jit`, `vmap` and `grad`, on any device. Rewards are on [0, 1], rows are
taken as they come, and the other arguments are those of `BanditData` and `jaxel.log_likelihood`.
The solver computes in float64. Unless you have enabled that too, traced arrays are float32.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._checks import check_whole
from jaxel._precision import in_float64, is_traced
from jaxel.errors import InputError
from jaxel.likelihood.dual import MOST_UNROLLED, policy_values
from jaxel.likelihood.traced import as_array, differentiable, shaped, traced_log
from jaxel.solver.algebra import unrolled
from jaxel.solver.newton import Limits, cold_start, is_unbounded, maximise
from jaxel.solver.problem import Status
from jaxel.support import clearly_inside_and_outside

__all__ = ["Solution", "Status", "dual_objective", "log_likelihood", "solve", "solve_batch"]


class Solution(NamedTuple):
    """`log_likelihood` is -inf if the status is UNATTAINABLE, and NaN if the solve failed.

    It has derivatives. Those of `beta` and `tau` are NaN.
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
    weights, rewards, counts, _, contrast = shaped(weights, rewards, counts, (0, 1), contrast)
    beta, tau = as_array(beta).reshape(weights.shape[1]), as_array(tau).reshape(len(contrast))
    arguments = beta, tau, _point(value, contrast), weights, rewards, counts, contrast
    return (_objective if is_traced(arguments) else in_float64(_objective))(*arguments)


def solve(
    value: Any,
    weights: Any,
    rewards: Any,
    weight_bounds: Any,
    counts: Any = None,
    contrast: Any = None,
) -> Solution:
    """Maximise the dual at one point by projected Newton. `vmap` it over `value`, or over data.

    >>> solution = solve(0.25, [2.0, 2.0, 0.0, 0.0], [1.0, 0.0, 1.0, 0.0], (0, 2))
    >>> round(float(solution.log_likelihood), 4), Status(int(solution.status)).name
    (-0.2877, 'CONVERGED')
    """
    problem = shaped(weights, rewards, counts, weight_bounds, contrast)
    return Solution(*_solve(_point(value, problem[-1]), *problem))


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
    problem = shaped(weights, rewards, counts, weight_bounds, contrast)
    values = as_array(values)
    if values.shape[1:] != (len(problem[-1]),) and (values.ndim, len(problem[-1])) != (1, 1):
        raise InputError(f"values has shape {values.shape}. Give (points, {len(problem[-1])}).")
    arguments = values.reshape(len(values), len(problem[-1])), *problem
    in_blocks = partial(_solve_batch, block=check_whole(block, "block"))
    return (in_blocks if is_traced(arguments) else in_float64(in_blocks))(*arguments)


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
    return solve(value, weights, rewards, weight_bounds, counts, contrast).log_likelihood


def _point(value: Any, contrast: Any) -> Any:
    point = as_array(value)
    if point.size != len(contrast) or point.ndim > 1:
        raise InputError(
            f"value has shape {point.shape}. Give one point of {len(contrast)} target(s), and use "
            "jax.vmap for several."
        )
    return point.reshape(len(contrast))


def _objective(
    beta: Array,
    tau: Array,
    value: Array,
    weights: Array,
    rewards: Array,
    counts: Array,
    contrast: Array,
) -> Array:
    x = (weights - 1) @ beta + (weights @ (tau @ contrast)) * rewards - tau @ value
    return counts @ jnp.log1p(jnp.where(counts > 0, x, 0))


def _maximised(
    value: Array, weights: Array, rewards: Array, counts: Array, bounds: Array, contrast: Array
) -> tuple[tuple[Array, ...], Solution]:
    policies, unroll = weights.shape[1], sum(contrast.shape) <= MOST_UNROLLED
    log = traced_log(weights, rewards, counts, bounds, 8 if unroll and len(counts) <= 2048 else 512)
    sizes = jnp.abs(contrast).max(axis=1)
    contrast = contrast / sizes[:, None]
    values = policy_values(value / sizes, contrast)
    valid = log.valid & jnp.isfinite(values).all()
    values = jnp.where(valid, values, 0.5)

    zero = jnp.zeros(sum(contrast.shape))
    inside, outside = clearly_inside_and_outside(values, log.bounds)
    outside &= len(contrast) == policies
    unattainable = outside | is_unbounded(log.dual(contrast, values, False), zero, inside | outside)
    start = cold_start(unrolled(zero) if unroll else zero)
    outcome = maximise(log.dual(contrast, values, unroll), start, Limits(), unattainable | ~valid)

    multipliers = jnp.asarray(outcome.iterate.multipliers)
    beta, tau = multipliers[:policies], multipliers[policies:]
    status = jnp.where(valid, outcome.status, jnp.int32(Status.INVALID_INPUT))
    failed = jnp.where(status == Status.UNATTAINABLE, -jnp.inf, jnp.nan)
    result = jnp.where(status == Status.CONVERGED, jnp.minimum(-outcome.objective, 0), failed)
    beta -= values * (tau @ contrast)  # back to the paper's coordinates
    solution = Solution(result, beta, tau / sizes, status, outcome.steps)
    return tuple(solution), solution


def _partials(solution: Solution, *arguments: Array) -> tuple[Array, ...]:
    value, weights, rewards, counts, _, contrast = arguments
    by_data = jax.grad(_objective, (3, 4, 5))(
        solution.beta, solution.tau, value, weights, rewards, counts, contrast
    )
    slopes = counts.sum() * solution.tau, *(-slope for slope in by_data)
    return tuple(jnp.where(jnp.isnan(solution.log_likelihood), jnp.nan, slope) for slope in slopes)


_solve = differentiable(_maximised, _partials)


@jax.jit(static_argnames="block")
def _solve_batch(values: Array, *problem: Array, block: int) -> Solution:
    count = len(values)
    block = max(min(block, count), 1)
    padded = jnp.pad(values, ((0, -count % block), (0, 0)), mode="edge" if count else "constant")
    solve_block = jax.vmap(lambda value: Solution(*_solve(value, *problem)))
    solutions = lax.map(solve_block, padded.reshape(-1, block, values.shape[1]))
    return jax.tree.map(
        lambda array: array.reshape(len(padded), *array.shape[2:])[:count], solutions
    )
