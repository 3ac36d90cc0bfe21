"""The lower end of one policy's Wilks interval, as a differentiable JAX function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxel._checks import check_level
from jaxel._precision import is_traced
from jaxel.data import BanditData
from jaxel.errors import InputError, SolverError
from jaxel.likelihood import crossing
from jaxel.likelihood.traced import as_array, differentiable, shaped, traced_log
from jaxel.solver.newton import Limits, cold_start, maximise
from jaxel.solver.problem import Outcome, Status


def lower_bound(
    weights: Any, rewards: Any, weight_bounds: Any, level: Any = 0.95, *, counts: Any = None
) -> Array:
    """The lower end of `wilks_interval` for one policy with rewards on [0, 1], in pure JAX.

    It works under `jit` and `vmap`, and is differentiable in `weights`, `rewards` and `counts`
    through the solution. Bad input raises an error, or where it is traced and cannot, gives NaN.

    >>> round(float(lower_bound([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])), 4)
    0.5479
    """
    *log, _ = shaped(weights, rewards, counts, weight_bounds, None)
    if log[0].shape[1] != 1:
        raise InputError(f"weights has {log[0].shape[1]} columns. Give one policy's, shape (n,).")
    if not is_traced(level):
        check_level(level)
    (result,) = _lower_bound(*log, as_array(level))
    if not is_traced(result) and result != result:
        BanditData(log[0], log[1], log[3], log[2])  # names the cause, if it is the input
        raise SolverError("The search for the lower bound did not settle, so no number is given.")
    return result


class _End(NamedTuple):
    bound: Array
    solved_at: Array  # within the search's last step of the bound
    multipliers: Array
    peak_multipliers: Array


def _slacks(multipliers: Array, value: Any, weights: Array, rewards: Array) -> Array:
    return 1 + multipliers[0] * (weights - 1) + multipliers[1] * weights * (rewards - value)


def _find(
    weights: Array, rewards: Array, counts: Array, bounds: Array, level: Array
) -> tuple[tuple[Array], _End]:
    log = traced_log(weights, rewards, counts, bounds, chunk=4096)
    events, drop = log.rows.counts.sum(), ndtri((1 - level) / 2) ** 2 / 2

    def solve(contrast: float, value: Array, start: Any) -> Outcome:
        return maximise(log.dual(jnp.full((1, 1), contrast), value[None], False), start, Limits())

    zero = jnp.zeros(())
    peak = solve(0.0, zero, cold_start(jnp.zeros(2)))
    w, r, c = log.rows.weights[0], log.rows.rewards, log.rows.counts
    flat_from = (c * w * r / _slacks(peak.iterate.multipliers, 0, w, r)).sum() / events

    def searching(state: tuple[crossing.Search, Outcome, Array, Array]) -> Array:
        search, outcome, _, rounds = state
        return ~search.done & (outcome.status == Status.CONVERGED) & (rounds < crossing.MAX_ROUNDS)

    def advance(state: tuple[crossing.Search, Outcome, Array, Array]) -> tuple[Any, ...]:
        search, outcome, _, rounds = state
        outcome = solve(1.0, search.point, outcome.iterate)
        fall, slope = outcome.objective - peak.objective, events * outcome.iterate.multipliers[1]
        return crossing.advance(search, fall, slope), outcome, search.point, rounds + 1

    search = crossing.begin(jnp.minimum(flat_from, 1), zero, drop, events)
    search, end, solved_at, _ = lax.while_loop(
        searching, advance, (search, peak, zero, jnp.int32(0))
    )
    sound = log.valid & search.done & (end.status == Status.CONVERGED) & (level > 0) & (level < 1)
    bound = jnp.where(sound, search.point, jnp.nan)
    return (bound,), _End(bound, solved_at, end.iterate.multipliers, peak.iterate.multipliers)


def _partials(
    end: _End, weights: Array, rewards: Array, counts: Array, *_: Array
) -> tuple[Array, ...]:
    """The fall from the maximum is fixed, so the bound moves by its change over the slope nτ."""

    def fall(weights: Array, rewards: Array, counts: Array) -> Array:
        row = weights[:, 0], rewards
        ratio = _slacks(end.multipliers, end.solved_at, *row) / _slacks(
            end.peak_multipliers, 0, *row
        )
        return counts @ jnp.log(jnp.where(counts > 0, ratio, 1))

    slope = jnp.where(end.bound > 0, counts.sum() * end.multipliers[1], jnp.inf + end.bound)
    return tuple(part / slope for part in jax.grad(fall, (0, 1, 2))(weights, rewards, counts))


_lower_bound = differentiable(_find, _partials)
