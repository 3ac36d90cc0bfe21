"""A bandit's dual and its solution, as plain functions of arrays."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from jaxel._checks import ROUNDING, check_whole
from jaxel.backends import Array, namespace
from jaxel.backends.trees import tree_map
from jaxel.errors import InputError
from jaxel.pure import betting
from jaxel.pure.box import Box
from jaxel.pure.calling import answer, as_array, one_level
from jaxel.pure.kinds import Bandit, bandit
from jaxel.pure.problem import solutions_at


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
    """Σᵢ cᵢ log(1 + βᵀ(wᵢ − 1) + τᵀ(T wᵢrᵢ − v)). With τ = 0, this is the dual with v left free.

    >>> round(float(dual_objective([0.5], [0.0], [0.3], [0.0, 2.0], [0.0, 1.0])), 4)
    -0.2877
    """
    log = bandit(weights, rewards, (0, 1), counts)
    matrix = log.contrast if contrast is None else as_array(contrast)
    log = replace(log, contrast=matrix.reshape(-1, log.weights.shape[1]))
    return answer(_objective, log, as_array(beta).ravel(), as_array(tau).ravel(), log._point(value))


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
    return answer(_solve, problem, problem._point(value))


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
    """`solve` at each row of `values`, in one batched call.

    So that memory stays bounded, points are solved side by side in blocks that suit the device.
    Under a JAX transformation, a block has at most `block` points.
    """
    problem, values = bandit(weights, rewards, weight_bounds, counts, contrast), as_array(values)
    targets = problem._targets
    if values.shape[1:] != (targets,) and (values.ndim, targets) != (1, 1):
        raise InputError(f"values has shape {values.shape}. Give (points, {targets}).")
    block = check_whole(block, "block")
    return answer(_solve_batch, problem, values.reshape(len(values), targets), block=block)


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


def guaranteed_interval(
    weights: Any,
    rewards: Any,
    weight_bounds: Any,
    counts: Any = None,
    contrast: Any = None,
    level: Any = 0.95,
    *,
    anytime: Any = False,
) -> Array:
    """`jaxel.guaranteed_interval` of one target, as (low, high). NaN if the data is invalid.

    Fractional counts are invalid here. To follow a log in time, `vmap` over running counts.

    >>> ends = guaranteed_interval([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> ends.round(3).tolist()
    [0.486, 0.778]
    """
    problem = bandit(weights, rewards, weight_bounds, counts, contrast)
    betting.require_one_target(problem._targets)
    return answer(_interval, problem, one_level(level), as_array(anytime))


def _objective(log: Bandit, beta: Array, tau: Array, value: Array) -> Array:
    xp = namespace(value)
    x = (log.weights - 1) @ beta + (log.weights @ (tau @ log.contrast)) * log.rewards - tau @ value
    return log.counts @ xp.log1p(xp.where(log.counts > 0, x, 0))


def _solve(problem: Bandit, value: Array) -> Solution:
    return tree_map(lambda part: part[0], _solve_batch(problem, value[None], None))


def _solve_batch(problem: Bandit, values: Array, block: int | None) -> Solution:
    prepared = problem._prepared()
    moments, (points, solved) = prepared.moments, solutions_at(prepared, values.T, block)
    beta, tau = moments.xp.split(solved.iterate.multipliers.T, [problem.weights.shape[1]], axis=1)
    # The solver uses the terms w(r − u), where the paper has wr − u. Convert β to the paper's.
    beta = beta - moments.xp.frozen(moments.values(points)).T * (tau @ moments.contrast)
    return Solution(solved.log_likelihood, beta, tau / prepared.scale, solved.status, solved.steps)


def _interval(problem: Bandit, level: Array, anytime: Array) -> Array:
    log, _, scale, valid = problem._prepared()
    xp, events = log.xp, log.counts.sum()
    bets = betting.place_bets(cast(Box, log.support), log.contrast[0], events, anytime != 0)

    def add(index: Any, won: Array) -> Array:
        weights, rewards, counts = (xp.chunk(part, index, 32) for part in (*log.rows, log.counts))
        return won + betting.winnings(bets, weights.T, rewards[0], counts)

    won = xp.loop(len(log.counts) // 32, add, xp.zeros(np.shape(bets.stakes)))
    valid &= (level > 0) & (level < 1) & xp.allclose(log.counts, log.counts.round(), ROUNDING, 0)
    return xp.where(valid, scale * betting.ends(bets, won, events, level)[0], xp.nan)
