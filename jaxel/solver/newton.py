"""The projected-Newton solver, for one point. `vmap` makes it a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel.solver.algebra import (
    Matrix,
    Vector,
    apply,
    combine,
    dot,
    each,
    elementwise,
    identity,
    indices,
    inverse_cholesky,
    least,
    moved,
    opaque_one,
    power_sums,
    product,
    scaled,
    select,
    stored,
    transposed,
)
from jaxel.solver.logarithm import log1p
from jaxel.solver.problem import NO_VERTEX, Iterate, LogSum, Outcome, Status
from jaxel.solver.projection import project

TOLERANCE = 1e-16

# With few distinct terms the Hessian is singular. It gets a ridge of these shares of its own
# diagonal, and of the curvature that terms of unit size would have.
_RIDGE_OF_DIAGONAL = 1e-13
_RIDGE_OF_TOTAL = 1e-12
# A solve that is still running after this many steps had a bad start, and begins again from zero.
_RESTART = 60


class Limits(NamedTuple):
    """When to stop. `tolerance` bounds twice the error of the objective, to leading order."""

    tolerance: float | Array = TOLERANCE
    steps: int | Array = 460
    pivots: int | Array = 1000  # changes of the active set in one step
    # Without care, steps cost up to half as much, but run to the limit when |λ| passes about 10⁶.
    careful: bool | Array = True


class _State(NamedTuple):
    iterate: Iterate
    status: Array
    steps: Array
    caution: Array  # a factor on the ridge, raised while rounding defeats the projection
    boost: Array  # a factor on the next step, after one that only the ridge held back


def cold_start(like: Vector) -> Iterate:
    return Iterate(
        elementwise(jnp.zeros_like, like),
        elementwise(lambda entry: jnp.full(jnp.shape(entry), NO_VERTEX, jnp.int32), like),
    )


def objective(problem: LogSum, multipliers: Vector) -> Array:
    """Σᵢ cᵢ log(1 + λᵀzᵢ)."""
    along = _products(problem, multipliers)
    return problem.fold(
        lambda total, z, counts: total + (counts * log1p(along(z))).sum(), jnp.zeros(())
    )


def _products(problem: LogSum, vector: Vector) -> Callable[[Vector], Array]:
    """vectorᵀzᵢ, from what `fold` gives."""
    if problem.mixing is None:
        return partial(dot, vector)
    return partial(jnp.matmul, combine(vector, problem.mixing))


def maximise(
    problem: LogSum,
    start: Iterate,
    limits: Limits,
    skip: Array | bool = False,
) -> Outcome:
    """Maximise a bounded problem from `start`, which need not be feasible.

    A point marked `skip` takes no step, so that it holds up no others, and ends UNATTAINABLE.
    """

    status = jnp.where(skip, Status.UNATTAINABLE, Status.STEP_LIMIT).astype(jnp.int32)
    iterate, status, steps, *_ = lax.while_loop(
        lambda state: (state.status == Status.STEP_LIMIT) & (state.steps < limits.steps),
        lambda state: _newton_step(problem, state, limits),
        _State(_made_feasible(problem, start), status, jnp.int32(0), *jnp.ones(2)),
    )
    value = objective(problem, iterate.multipliers)
    status = jnp.where(jnp.isfinite(value) | skip, status, jnp.int32(Status.NON_FINITE))
    return Outcome(iterate, value, status, steps)


def is_unbounded(problem: LogSum, like: Vector, skip: Array | bool = False) -> Array:
    """Whether some direction lowers no vertex's slack and raises some term's.

    If so, the projection of Σᵢ zᵢ onto the cone of directions that lower none is not zero.
    """
    start = cold_start(like)
    pull = problem.fold(
        lambda total, z, counts: moved(total, each(lambda row: (row * (counts > 0)).sum(), z)),
        start.multipliers,
    )
    # Where the terms cancel, only rounding is left of their sum. The floor keeps that small.
    pull = scaled(pull, 1 / jnp.maximum(jnp.sqrt(dot(pull, pull)), 1e-3))
    ray = project(
        problem, start, identity(like), pull, jnp.where(skip, 0, Limits().pivots), offset=0.0
    )
    return ray.finished & (dot(ray.step, ray.step) > 1e-22)


def _made_feasible(problem: LogSum, start: Iterate) -> Iterate:
    """Shrink λ toward 0 until it is as far inside the constraints as it was outside."""
    lowest = problem.vertex(problem.lowest_vertex(start.multipliers))
    excess = jnp.maximum(1e-12 - 1 - dot(lowest, start.multipliers), 0)
    return start._replace(multipliers=scaled(start.multipliers, 1 / (1 + 2 * excess)))


def _newton_step(problem: LogSum, state: _State, limits: Limits) -> _State:
    multipliers, careful = state.iterate.multipliers, limits.careful
    whitening, target, ridge_root = _quadratic_model(problem, multipliers, state.caution, careful)
    boosted = scaled(target, state.boost)
    projection = project(problem, state.iterate, whitening, boosted, limits.pivots)
    projected = projection.finished & projection.feasible
    step = projection.step
    along_step, along_multipliers = _products(problem, step), _products(problem, multipliers)

    # The step multiplies each sᵢ by 1 + xᵢ. The model errs by a share max|xᵢ| of the step.
    def widen(extremes: tuple[Array, Array], z: Vector, _: Array) -> tuple[Array, Array]:
        x = along_step(z) / (1 + along_multipliers(z))
        chunk = lax.reduce((-x, x), (0.0, 0.0), lambda a, b: elementwise(lax.max, a, b), (0,))
        return elementwise(lax.max, extremes, chunk)

    fall, rise = problem.fold(widen, (jnp.zeros(()), jnp.zeros(())))
    change = jnp.maximum(fall, rise)
    length = jnp.where(fall < 0.5, 1.0, 1 / (1 + fall))
    multipliers = select(projected, moved(multipliers, step, length), multipliers)

    scale, noise = jnp.minimum(problem.total, 1), 1e-17 * problem.total
    decrement = dot(projection.whitened, projection.whitened)
    ridge_part = apply(ridge_root, projection.whitened)
    held_back = dot(ridge_part, ridge_part)
    accurate = (change**2 * decrement <= limits.tolerance * scale + noise) & (
        held_back <= 1e-14 * scale + noise
    )
    # Beside a slanting edge, rounding in λᵀz can be all that is left of the step.
    vertex = problem.vertex(problem.lowest_vertex(multipliers))
    rounding = 1e-15 * dot(*elementwise(jnp.abs, (vertex, multipliers)))
    accurate |= careful & (change <= jnp.minimum(rounding, 0.01)) & (held_back <= 0.01 * decrement)
    converged = projected & (state.boost == 1) & (change < 0.25) & accurate
    (converged,) = stored((converged,), opaque_one(state.caution))
    status = jnp.where(converged, Status.CONVERGED, Status.STEP_LIMIT)
    status = jnp.where(jnp.isfinite(dot(target, target)), status, Status.NON_FINITE)
    # Beside a kink the objective is all but level, and plain steps would crawl along it for ever.
    # The factor runs through the powers of two in turn, since no one of them suits every kink.
    crawling = projected & (state.boost == 1) & (held_back > decrement / 2) & (state.steps > 10)
    restart = (state.steps == _RESTART) & ~converged
    return _State(
        select(restart, cold_start(multipliers), Iterate(multipliers, projection.active)),
        status.astype(jnp.int32),
        state.steps + 1,
        jnp.clip(state.caution * jnp.where(projected, 0.3, 100) * ~restart, 1, 1e12),
        jnp.where(crawling, 1 << state.steps % 30, 1.0),
    )


def _quadratic_model(
    problem: LogSum, multipliers: Vector, caution: Array, careful: bool | Array
) -> tuple[Matrix, Vector, Matrix]:
    """W with W H Wᵀ = I, the whitened gradient Wg, and the map from y to √ridge · Δ.

    Here g = Σ cᵢzᵢ/sᵢ and H = Σ cᵢzᵢzᵢᵀ/sᵢ² + ridge.
    """
    one = opaque_one(caution)
    rebased, zero = _along(multipliers, one, careful), elementwise(jnp.zeros_like, multipliers)

    def summed(basis: Callable[[Vector], Vector]) -> tuple[Vector, Matrix]:
        def add(sums: tuple[Vector, Matrix], z: Vector, counts: Array) -> tuple[Vector, Matrix]:
            return moved(sums, power_sums(scaled(basis(z), 1 / (1 + dot(multipliers, z))), counts))

        return problem.fold(add, (zero, each(lambda _: zero, zero)))

    if problem.mixing is not None:
        gradient, hessian = _mixed_sums(problem, multipliers)
    elif careful is True:
        gradient, hessian = summed(rebased)
    else:
        gradient, hessian = lax.cond(careful, lambda: summed(rebased), lambda: summed(lambda z: z))

    # A component's scale is its own size, unless the nearest constraint hems it in.
    (lowest,) = stored((problem.lowest_vertex(multipliers),), one)
    nearest = stored(rebased(problem.vertex(lowest)), one)
    nearest = scaled(nearest, 1 / jnp.sqrt(1 + dot(nearest, nearest)))

    def ridge_of(k: int, row: Vector, own: Array, hem: Array) -> Array:
        floor = problem.total * (1 / (1 + jnp.abs(own)) ** 2 + hem**2)
        return caution * (_RIDGE_OF_DIAGONAL * row[k] + _RIDGE_OF_TOTAL * floor)

    ridge = stored(each(ridge_of, indices(zero), hessian, multipliers, nearest), one)
    factor = stored(inverse_cholesky(hessian, ridge), one)
    return (
        stored(product(factor, transposed(each(rebased, identity(zero)))), one),
        stored(apply(factor, gradient), one),
        each(lambda column, amount: scaled(column, jnp.sqrt(amount)), transposed(factor), ridge),
    )


def _mixed_sums(problem: LogSum, multipliers: Array) -> tuple[Array, Array]:
    """g and H, from the sums of the fᵢ and of their products in pairs."""
    mixing: Any = problem.mixing
    along, size = _products(problem, multipliers), mixing.shape[1]
    first, second = np.triu_indices(size)

    def add(sums: tuple[Array, Array], f: Array, counts: Array) -> tuple[Array, Array]:
        ratios = 1 / (1 + along(f))
        pairs = f[first] * f[second]
        return sums[0] + (counts * ratios) @ f.T, sums[1] + (counts * ratios**2) @ pairs.T

    single, double = problem.fold(add, (jnp.zeros(size), jnp.zeros(len(first))))
    places = np.zeros((size, size), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return apply(mixing, single), mixing @ double[places] @ mixing.T


def _along(multipliers: Vector, one: Array, careful: bool | Array) -> Callable[[Vector], Vector]:
    """z in a basis in which λ replaces the axis closest to it.

    Near a slanting edge of the attainable set λ is huge, and in the plain basis the small curvature
    along it is lost to rounding.
    """
    lowest, axis = least(elementwise(lambda entry: -jnp.abs(entry), multipliers))
    on_axis = each(lambda k: (k == axis) & careful, indices(multipliers))
    heading = select(
        lowest < 0,
        scaled(multipliers, 1 / jnp.where(lowest < 0, lowest, 1)),
        elementwise(lambda flag: flag * 1.0, on_axis),
    )
    heading = stored(heading, one)

    def rebased(z: Vector) -> Vector:
        ahead = dot(heading, z)
        return each(lambda flag, entry: jnp.where(flag, ahead, entry), on_axis, z)

    return rebased
