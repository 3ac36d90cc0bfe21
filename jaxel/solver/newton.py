"""The projected-Newton solver, for one point. `vmap` makes it a batch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxel.solver.algebra import (
    Matrix,
    Vector,
    apply,
    choose,
    combine,
    dot,
    each,
    elementwise,
    identity,
    indices,
    inverse_cholesky,
    least,
    moments,
    moved,
    scaled,
    stored,
)
from jaxel.solver.problem import NO_VERTEX, Iterate, Outcome, Problem, Status
from jaxel.solver.projection import project

# With few distinct terms the Hessian is singular. It gets a ridge of these shares of its own
# diagonal, and of the curvature that terms of unit size would have.
_RIDGE_OF_DIAGONAL = 1e-13
_RIDGE_OF_TOTAL = 1e-12


class Limits(NamedTuple):
    """When to stop. `tolerance` bounds twice the error of the objective, to leading order."""

    tolerance: float | Array = 1e-16
    steps: int | Array = 400
    pivots: int | Array = 1000  # changes of the active set in one step


class _State(NamedTuple):
    iterate: Iterate
    status: Array
    steps: Array
    caution: Array  # a factor on the ridge, raised while rounding defeats the projection


def cold_start(like: Vector) -> Iterate:
    return Iterate(
        elementwise(jnp.zeros_like, like),
        elementwise(lambda entry: jnp.full(jnp.shape(entry), NO_VERTEX, jnp.int32), like),
    )


def objective(problem: Problem, multipliers: Vector) -> Array:
    """Σᵢ cᵢ log(1 + λᵀzᵢ)."""
    return problem.fold(
        lambda total, z, counts: total + (counts * jnp.log1p(dot(multipliers, z))).sum(),
        jnp.zeros(()),
    )


def maximise(
    problem: Problem, start: Iterate, limits: Limits, skip: Array | bool = False
) -> Outcome:
    """Maximise a bounded problem from `start`, which need not be feasible.

    A point marked `skip` takes no step, so that it holds up no others, and ends UNATTAINABLE.
    """

    status = jnp.where(skip, Status.UNATTAINABLE, Status.STEP_LIMIT).astype(jnp.int32)
    iterate, status, steps, _ = lax.while_loop(
        lambda state: (state.status == Status.STEP_LIMIT) & (state.steps < limits.steps),
        lambda state: _newton_step(problem, state, limits),
        _State(_made_feasible(problem, start), status, jnp.int32(0), jnp.ones(())),
    )
    value = objective(problem, iterate.multipliers)
    status = jnp.where(jnp.isfinite(value) | skip, status, jnp.int32(Status.NON_FINITE))
    return Outcome(iterate, value, status, steps)


def is_unbounded(problem: Problem, like: Vector, skip: Array | bool = False) -> Array:
    """Whether some direction lowers no vertex's slack and raises some term's.

    If so, the projection of Σᵢ zᵢ onto the cone of directions that lower none is not zero.
    """
    start = cold_start(like)
    pull = problem.fold(
        lambda total, z, counts: moved(total, each(lambda row: (row * (counts > 0)).sum(), z)),
        start.multipliers,
    )
    pull = scaled(pull, 1 / jnp.maximum(jnp.sqrt(dot(pull, pull)), 1e-300))
    ray = project(
        problem, start, identity(like), pull, jnp.where(skip, 0, Limits().pivots), offset=0.0
    )
    return ray.finished & (dot(ray.step, ray.step) > 1e-22)


def _made_feasible(problem: Problem, start: Iterate) -> Iterate:
    """Shrink λ toward 0 until it is as far inside the constraints as it was outside."""
    lowest = problem.vertex(problem.lowest_vertex(start.multipliers))
    excess = jnp.maximum(1e-12 - 1 - dot(lowest, start.multipliers), 0)
    return start._replace(multipliers=scaled(start.multipliers, 1 / (1 + 2 * excess)))


def _newton_step(problem: Problem, state: _State, limits: Limits) -> _State:
    multipliers = state.iterate.multipliers
    whitening, target, ridge_root = _quadratic_model(problem, multipliers, state.caution)
    projection = project(problem, state.iterate, whitening, target, limits.pivots)
    projected = projection.finished & projection.feasible
    step = projection.step

    # The step multiplies each sᵢ by 1 + xᵢ. The model errs by a share max|xᵢ| of the step.
    def widen(extremes: tuple[Array, Array], z: Vector, _: Array) -> tuple[Array, Array]:
        x = dot(step, z) / (1 + dot(multipliers, z))
        chunk = lax.reduce((-x, x), (0.0, 0.0), lambda a, b: elementwise(lax.max, a, b), (0,))
        return elementwise(lax.max, extremes, chunk)

    fall, rise = problem.fold(widen, (jnp.zeros(()), jnp.zeros(())))
    change = jnp.maximum(fall, rise)
    length = jnp.where(fall < 0.5, 1.0, 1 / (1 + fall))
    multipliers = choose(projected, moved(multipliers, step, length), multipliers)

    scale, noise = jnp.minimum(problem.total, 1), 1e-17 * problem.total
    model_error = change**2 * dot(projection.whitened, projection.whitened)
    held_back = apply(ridge_root, projection.whitened)
    converged = (
        projected
        & (change < 0.25)
        & (model_error <= limits.tolerance * scale + noise)
        & (dot(held_back, held_back) <= 1e-14 * scale + noise)
    )
    status = jnp.where(converged, Status.CONVERGED, Status.STEP_LIMIT)
    status = jnp.where(jnp.isfinite(dot(target, target)), status, Status.NON_FINITE)
    return _State(
        Iterate(multipliers, projection.active),
        status.astype(jnp.int32),
        state.steps + 1,
        jnp.clip(state.caution * jnp.where(projected, 0.3, 100), 1, 1e12),
    )


def _quadratic_model(
    problem: Problem, multipliers: Vector, caution: Array
) -> tuple[Matrix, Vector, Matrix]:
    """W with W H Wᵀ = I, the whitened gradient Wg, and the map from y to √ridge · Δ.

    Here g = Σ cᵢzᵢ/sᵢ and H = Σ cᵢzᵢzᵢᵀ/sᵢ² + ridge. Near an edge of the attainable set λ is huge
    and the curvature along it would be lost to rounding, so both are summed in a basis in which λ
    replaces the axis closest to it.
    """
    one = caution / caution
    lowest, axis = least(elementwise(lambda entry: -jnp.abs(entry), multipliers))
    size = -lowest
    on_axis = each(lambda k: k == axis, indices(multipliers))
    heading = choose(
        size > 0,
        scaled(multipliers, 1 / jnp.where(size > 0, size, 1)),
        elementwise(lambda flag: flag * 1.0, on_axis),
    )
    heading = stored(heading, one)

    def accumulate(sums: tuple[Vector, Matrix], z: Vector, counts: Array) -> tuple[Vector, Matrix]:
        ahead = dot(heading, z)
        inverse = 1 / (1 + size * ahead)
        terms = each(lambda flag, row: jnp.where(flag, ahead, row) * inverse, on_axis, z)
        return moved(sums, moments(terms, counts))

    zero = elementwise(jnp.zeros_like, multipliers)
    gradient, hessian = problem.fold(accumulate, (zero, each(lambda _: zero, zero)))
    basis = each(lambda flag, row: choose(flag, heading, row), on_axis, identity(zero))

    # A component's scale is its own size, unless the nearest constraint hems it in.
    nearest = stored(apply(basis, problem.vertex(problem.lowest_vertex(multipliers))), one)
    nearest = scaled(nearest, 1 / jnp.sqrt(1 + dot(nearest, nearest)))
    ridge = each(
        lambda k, row, own, hem: (
            _RIDGE_OF_DIAGONAL * row[k]
            + _RIDGE_OF_TOTAL * problem.total * (1 / (1 + jnp.abs(own)) ** 2 + hem**2)
        ),
        indices(zero),
        hessian,
        multipliers,
        nearest,
    )
    ridge = stored(scaled(ridge, caution), one)
    factor = stored(inverse_cholesky(hessian, ridge), one)
    return (
        stored(each(lambda row: combine(row, basis), factor), one),
        stored(apply(factor, gradient), one),
        each(
            lambda k, r: scaled(each(lambda row: row[k], factor), jnp.sqrt(r)), indices(zero), ridge
        ),
    )
