"""Solve the dual: at one point, at many in blocks, and at many from a lattice of solved ones."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel import _device
from jaxel._traces import kernel
from jaxel.pure.dual import MOST_UNROLLED, SHORT, Moments
from jaxel.solver.algebra import unrolled
from jaxel.solver.newton import TOLERANCE, Limits, cold_start, is_unbounded, maximise, objective
from jaxel.solver.problem import NO_VERTEX, Iterate, Status

# From a good start most points need one step. A block runs as long as its slowest point, so after
# each of these budgets the unfinished points are gathered into blocks of their own.
_BUDGETS = (1, 2)
_NEARBY_BUDGETS = (2, 1, 2, 15)
_GUIDED_TOLERANCE = 1e-8
_PRODUCT_ROWS = 256
# A feasible τ this large proves that its point is within 1/τ of an edge of the attainable set.
_HUGE = 1e10


class Solved(NamedTuple):
    """One point, or many along a last axis. Zero likelihood is -inf, and a failure NaN.

    Within rounding of an edge a solve may never settle. Its status says so, but it keeps its last
    value, which is an upper bound and serves a posterior.
    """

    log_likelihood: Array
    iterate: Iterate
    status: Array
    steps: Array

    @property
    def unfinished(self) -> Array:
        """Neither solved, nor shown to be unattainable."""
        return self.status > Status.UNATTAINABLE


class Guide(NamedTuple):
    """Solutions on an even lattice of `side` nodes a target, flattened. A side of 0 is no guide."""

    low: Any
    spacing: Any
    side: Any
    iterate: Iterate


def unsolved(moments: Moments, *points: int) -> Solved:
    codes = jnp.zeros(points, jnp.int32)
    start = cold_start(jnp.zeros((moments.unknowns, *points)))
    return Solved(jnp.zeros(points), start, codes + Status.STEP_LIMIT, codes)


def slope(moments: Moments, multipliers: Array) -> Array:
    """The gradient of the log-likelihood in the targets: nτ."""
    return moments.counts.sum() * multipliers[len(moments.rows.controls) :]


def solve(
    moments: Moments,
    point: Array,
    start: Iterate,
    limits: Limits = Limits(),  # noqa: B008
    skip: Array | bool = False,
    lanes: int = 1,
    centre: Array | None = None,
) -> Solved:
    """At one attainable point. One marked `skip` takes no step, and ends UNATTAINABLE.

    `lanes` says how many points run side by side, which decides how the rows are summed. Points
    that share the values of a `centre` sum them as matrix products.
    """
    unroll = moments.unknowns <= MOST_UNROLLED
    chunk = 8 if unroll and lanes >= 64 else 32 if len(moments.counts) <= SHORT else 512
    dual = moments.dual(moments.values(point), unroll, chunk)
    dual = dual if centre is None else dual._replace(centre=centre, chunk=_PRODUCT_ROWS)
    start = Iterate(*map(unrolled, start)) if unroll else start
    iterate, value, status, steps = maximise(dual, start, limits, skip)
    failed = jnp.where(status == Status.UNATTAINABLE, -jnp.inf, jnp.nan)
    iterate = Iterate(*map(jnp.asarray, iterate))
    tau = iterate.multipliers[-len(point) :]
    blurred = (status == Status.STEP_LIMIT) & (abs(tau) > _HUGE).any()
    height = jnp.where((status == Status.CONVERGED) | blurred, jnp.minimum(-value, 0), failed)
    return Solved(height, iterate, status, steps)


@kernel
def upper_bound(moments: Moments, point: Array, multipliers: Array) -> Array:
    """On the log-likelihood, from any feasible λ. Zero is one, and serves where λ is no number."""
    return jnp.fmin(-objective(moments.dual(moments.values(point)), multipliers), 0)


def _closed_form(moments: Moments, point: Array) -> tuple[Array, Array]:
    values = moments.values(point)
    inside, outside = moments.support.inside_and_outside(values)
    # With fewer targets than values, other values may give the same targets.
    return inside, (outside & (len(values) == len(point))) | (jnp.abs(point) > 1e100).any()


def is_attainable(moments: Moments, point: Array) -> Array:
    """Whether the likelihood is positive: in closed form, or else by one projection."""
    inside, outside = _closed_form(moments, point)
    dual = moments.dual(moments.values(point))
    return ~outside & ~is_unbounded(dual, jnp.zeros(moments.unknowns), inside | outside)


def block_size(moments: Moments, points: int, on_cpu: int | None = None) -> int:
    """How many points to solve side by side, when there are about so many."""
    long, size = len(moments.counts) > SHORT, moments.unknowns
    if on_cpu is None and size > MOST_UNROLLED:
        on_cpu = 4 if long else 16
    # A point holds some copies of its terms for a chunk of rows, and of its matrices.
    each = 64 * size * ((512 if long else 32) + 4 * size)
    return min(points, _device.lanes(on_cpu or (4 if long and points < 64 else 192), each, 8192))


def in_blocks(function: Any, inputs: Any, results: Any, todo: Array, lanes: int) -> Any:
    """`results`, with `function` of one point's `inputs` at the points in `todo`.

    Points lie along the last axis. Memory follows the lanes, and time the points to do.
    """
    size, rank = len(todo), jnp.cumsum(todo, dtype=jnp.int32) - 1
    order = jnp.zeros(size + -size % lanes, jnp.int32)
    order = order.at[jnp.where(todo, rank, len(order))].set(jnp.arange(size, dtype=jnp.int32))
    order = jnp.where(jnp.arange(len(order)) <= rank[-1], order, order[0])

    def block(index: Array, done: Any) -> Any:
        some = lax.dynamic_slice_in_dim(order, index * lanes, lanes)
        found = jax.vmap(function, -1, -1)(*jax.tree.map(lambda part: part[..., some], inputs))
        put = partial(lax.dynamic_update_slice_in_dim, start_index=index * lanes, axis=-1)
        return jax.tree.map(put, done, found)

    done = jax.tree.map(lambda old: jnp.zeros((*old.shape[:-1], len(order)), old.dtype), results)
    done = lax.fori_loop(0, rank[-1] // lanes + 1, block, done)
    return jax.tree.map(lambda new, old: jnp.where(todo, new[..., rank], old), done, results)


def solve_many(
    moments: Moments,
    points: Array,
    before: Solved,
    todo: Array,
    lanes: int,
    limits: Limits,
    centre: Array | None = None,
) -> Solved:
    """Go on from `before` at the attainable `points` (targets, points) that are in `todo`."""

    def at(point: Array, start: Iterate) -> Solved:
        return solve(moments, point, start, limits, lanes=lanes, centre=centre)

    return in_blocks(at, (points, before.iterate), before, todo, lanes)


@kernel
def attainable(moments: Moments, points: Array, count: Array) -> Array:
    """`is_attainable` for the first `count` of `points` (targets, points)."""
    inside, outside = jax.vmap(partial(_closed_form, moments), -1)(points)
    wanted = jnp.arange(len(inside)) < count
    doubtful, lanes = wanted & ~inside & ~outside, min(block_size(moments, len(inside)), 16)
    found = lax.cond(
        doubtful.any(),
        lambda: in_blocks(partial(is_attainable, moments), (points,), inside, doubtful, lanes),
        lambda: inside,
    )
    return wanted & found


@partial(kernel, effort=3)
def solve_guided(moments: Moments, points: Array, possible: Array, guide: Guide) -> Solved:
    """Solve at the `possible` ones among `points`, starting from the guide's multipliers."""
    size, guided = len(possible), guide.side > 0
    lanes, solved = block_size(moments, size), unsolved(moments, size)
    status = jnp.where(possible, solved.status, jnp.int32(Status.UNATTAINABLE))
    solved = Solved(jnp.full(size, -jnp.inf), solved.iterate, status, solved.steps)
    if len(points) <= 2:
        start = lax.cond(guided, lambda: _start(moments, points, guide), lambda: solved.iterate)
        solved = solved._replace(iterate=start)
    steps, pivots = jnp.array([*_BUDGETS, Limits().steps]), jnp.array([*_BUDGETS, Limits().pivots])
    tolerance = jnp.where(guided, _GUIDED_TOLERANCE, TOLERANCE)

    def goes_on(state: tuple[Array, Solved]) -> Array:
        return (state[0] < len(steps)) & state[1].unfinished.any()

    def another_pass(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
        index, solved = state
        limits = Limits(tolerance, steps[index], pivots[index], index == len(_BUDGETS))
        return index + 1, solve_many(moments, points, solved, solved.unfinished, lanes, limits)

    first = jnp.where(guided, 0, len(_BUDGETS))
    return lax.while_loop(goes_on, another_pass, (first, solved))[1]


@kernel
def solve_nearby(moments: Moments, points: Array, possible: Array, starts: Array) -> Solved:
    """Quickly, for many unknowns at points that lie together. Hard points are left unfinished."""
    solved, lanes = unsolved(moments, len(possible)), block_size(moments, len(possible), 32)
    status = jnp.where(possible, solved.status, jnp.int32(Status.UNATTAINABLE))
    start = solved.iterate._replace(multipliers=starts)
    centre = moments.values(points @ possible / jnp.maximum(possible.sum(), 1))

    def another_pass(solved: Solved, steps: Array) -> tuple[Solved, None]:
        limits = Limits(_GUIDED_TOLERANCE, steps, 1000, False)
        return solve_many(moments, points, solved, solved.unfinished, lanes, limits, centre), None

    first = Solved(jnp.full(len(possible), -jnp.inf), start, status, solved.steps)
    return lax.scan(another_pass, first, jnp.array(_NEARBY_BUDGETS))[0]


def _start(moments: Moments, points: Array, guide: Guide) -> Iterate:
    """Multilinear λ, and the nearest node's active set."""
    targets, (low, high) = len(points), moments.ranges().T[..., None]
    origin, spacing = guide.low[:, None], guide.spacing[:, None]
    places = (points - origin) / jnp.where(spacing > 0, spacing, 1)
    corner = jnp.clip(places, 0, guide.side - 2).astype(jnp.int32)
    shares = places - corner

    def flat(node: Array) -> Array:
        return node[0] if targets == 1 else node[0] * guide.side + node[1]

    def without_poles(at: Array) -> Array:
        """τ has poles at the ends of a target's range. Without them it is nearly linear."""
        factors = jnp.maximum((at - low) * (high - at), 1e-9)
        return jnp.pad(factors, ((moments.unknowns - targets, 0), (0, 0)), constant_values=1)

    multipliers = jnp.zeros(())
    for step in jnp.indices((2,) * targets, jnp.int32).reshape(targets, -1).T[..., None]:
        weight, node = jnp.where(step, shares, 1 - shares).prod(axis=0), corner + step
        known = guide.iterate.multipliers[:, flat(node)]
        multipliers += weight * known * without_poles(origin + spacing * node)
    multipliers /= without_poles(points)
    active = guide.iterate.active[:, flat(corner + (shares > 0.5))]
    usable = jnp.isfinite(multipliers).all(axis=0)
    return Iterate(jnp.where(usable, multipliers, 0), jnp.where(usable, active, NO_VERTEX))
