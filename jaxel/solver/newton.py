"""The projected-Newton solver, for a batch of points."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array
from jaxel.solver.algebra import (
    Matrix,
    Vector,
    along,
    apply,
    combine,
    identity,
    inverse_cholesky,
    product,
)
from jaxel.solver.problem import NO_VERTEX, Iterate, LogSum, Outcome, Status
from jaxel.solver.projection import project

TOLERANCE = 1e-16
MOST_STEPS = 460
_MOST_PIVOTS = 1000

# With few distinct terms the Hessian is singular, so a ridge is added to its diagonal. The ridge is
# the first number times that diagonal, plus the second times the curvature that terms of unit size
# would have.
_RIDGE_OF_DIAGONAL = 1e-13
_RIDGE_OF_TOTAL = 1e-12
# A solve that is still running after this many steps restarts from zero, in case it began badly.
_RESTART = 60


class Limits(NamedTuple):
    """The tolerance at which a solve has converged, and the limits at which it gives up."""

    # Stop once twice the objective's estimated error is under this plus an allowance for rounding.
    tolerance: Any = TOLERANCE
    steps: Any = MOST_STEPS
    pivots: Any = _MOST_PIVOTS  # the most changes of the active set in one Newton step


class _State(NamedTuple):
    iterate: Iterate
    converged: Array
    finite: Array
    steps: Array
    caution: Array  # multiplies the Hessian's ridge; raised each time a projection fails
    boost: Array  # multiplies the next step; above 1 if the ridge kept the last step short


def cold_start(xp: Any, shape: tuple[int, ...]) -> Iterate:
    return Iterate(xp.zeros(shape), xp.full(shape, NO_VERTEX, "int32"))


def objective(problem: LogSum, multipliers: Vector) -> Array:
    """Σᵢ cᵢ log(1 + λᵀzᵢ)."""
    xp, products = problem.xp, _products(problem, multipliers)
    return problem.fold(
        lambda total, z, counts: total + (counts * xp.quick_log1p(products(z))).sum(axis=-1),
        xp.zeros(multipliers.shape[1]),
    )


def maximise(problem: LogSum, start: Iterate, limits: Limits, skip: Array = False) -> Outcome:
    """Maximise a bounded problem from `start`, which need not be feasible.

    A point marked `skip` takes no step, so that it holds up no others, and ends UNATTAINABLE.
    """
    xp, ones = problem.xp, problem.xp.ones(start.multipliers.shape[1])

    def going(state: _State) -> Array:
        return ~state.converged & state.finite & (state.steps < limits.steps)

    iterate, converged, finite, steps, *_ = xp.while_loop(
        going,
        lambda state: _newton_step(problem, state, limits, going(state)),
        _State(
            _made_feasible(problem, start),
            (ones < 0) | skip,
            ones > 0,
            xp.zeros(ones.shape, "int32"),
            ones,
            ones,
        ),
    )
    value = objective(problem, iterate.multipliers)
    status = xp.where(converged, Status.CONVERGED, Status.STEP_LIMIT)
    status = xp.where(finite & xp.isfinite(value), status, Status.NON_FINITE)
    status = xp.where(skip, Status.UNATTAINABLE, status)
    return Outcome(iterate, value, status.astype("int32"), steps)


def is_unbounded(problem: LogSum, shape: tuple[int, int], skip: Array) -> Array:
    """Whether the objective can grow without bound, which means that the likelihood is zero.

    It can if some direction of λ lowers no vertex's slack 1 + λᵀz, and raises some row's. Then the
    projection of Σᵢ zᵢ onto the cone of directions that lower no slack is not zero.
    """
    xp, start = problem.xp, cold_start(problem.xp, shape)

    def add(total: Vector, z: list[Array], counts: Array) -> Vector:
        sums = ((each * (counts > 0)).sum(axis=-1) for each in z)
        return total + xp.stack(xp.broadcast_arrays(*sums))

    pull = problem.fold(add, start.multipliers)
    # Normalise the sum. If the terms cancel, the floor keeps their rounding from being magnified.
    pull = pull / xp.maximum(xp.sqrt(xp.inner(pull, pull)), 1e-3)
    ray = project(problem, start, identity(xp, pull), pull, _MOST_PIVOTS * ~skip, offset=0.0)
    return ray.finished & (xp.inner(ray.step, ray.step) > 1e-22)


def _products(problem: LogSum, vector: Vector) -> Callable[[Any], Array]:
    """A function from a chunk of rows, as `fold` gives it, to vectorᵀzᵢ as (points, rows)."""
    if problem.mixing is None:
        return partial(along, vector)
    return partial(problem.xp.matmul, combine(problem.xp, vector, problem.mixing).T)


def _lowest(problem: LogSum, multipliers: Vector) -> Vector:
    return problem.vertices(problem.lowest_vertex(multipliers)[None])[0]


def _made_feasible(problem: LogSum, start: Iterate) -> Iterate:
    """If the least slack 1 + λᵀz is −e < 0, shrink λ toward 0 until that slack is e / (1 + 2e)."""
    slack = 1 + problem.xp.inner(_lowest(problem, start.multipliers), start.multipliers)
    excess = problem.xp.maximum(1e-12 - slack, 0)
    return start._replace(multipliers=start.multipliers / (1 + 2 * excess))


def _newton_step(problem: LogSum, state: _State, limits: Limits, going: Array) -> _State:
    xp, multipliers = problem.xp, state.iterate.multipliers
    nearest = _lowest(problem, multipliers)
    whitening, target, ridge_root = _quadratic_model(problem, multipliers, nearest, state.caution)
    boosted = target * state.boost
    projection = project(problem, state.iterate, whitening, boosted, limits.pivots * going)
    projected = projection.finished & projection.feasible

    fall, rise = _changes(problem, multipliers, projection.step)
    change = xp.maximum(fall, rise)
    # Damp a long step, so that every 1 + λᵀzᵢ stays positive.
    length = xp.where(fall < 0.5, 1.0, 1 / (1 + fall))
    multipliers = xp.where(projected, multipliers + length * projection.step, multipliers)

    scale, noise = xp.minimum(problem.total, 1), 1e-17 * problem.total
    decrement = xp.inner(projection.whitened, projection.whitened)
    ridge_part = combine(xp, projection.whitened, ridge_root)
    held_back = xp.inner(ridge_part, ridge_part)
    accurate = (change**2 * decrement <= limits.tolerance * scale + noise) & (
        held_back <= 1e-14 * scale + noise
    )
    # Beside a slanting edge of the attainable set λ is huge, so also accept a step that is no
    # larger than the rounding of λᵀz.
    rounding = 1e-15 * xp.inner(abs(nearest), abs(multipliers))
    accurate |= (change <= xp.minimum(rounding, 0.01)) & (held_back <= 0.01 * decrement)
    converged = projected & (state.boost == 1) & (change < 0.25) & accurate
    # Beside a kink of the likelihood the objective is nearly level, and the ridge keeps Newton's
    # steps tiny. So lengthen the next step, by a power of two that changes with the step count,
    # since no one factor suits every kink.
    crawling = projected & (state.boost == 1) & (held_back > decrement / 2) & (state.steps > 10)
    restart = (state.steps == _RESTART) & ~converged
    caution = state.caution * xp.where(projected, 0.3, 100) * ~restart
    return _State(
        xp.select(restart, Iterate(0.0, NO_VERTEX), Iterate(multipliers, projection.active)),
        converged,
        xp.isfinite(xp.inner(target, target)),
        state.steps + 1,
        xp.minimum(xp.maximum(caution, 1), 1e12),
        xp.where(crawling, 1 << state.steps % 30, 1).astype(float),
    )


def _changes(problem: LogSum, multipliers: Vector, step: Vector) -> tuple[Array, Array]:
    """The greatest relative fall and rise that `step` causes in any sᵢ = 1 + λᵀzᵢ.

    They measure the relative error of the quadratic model over that step.
    """
    xp, zero = problem.xp, problem.xp.zeros(step.shape[1])
    of_step, of_multipliers = _products(problem, step), _products(problem, multipliers)

    def widen(extremes: tuple[Array, Array], z: Any, _: Array) -> tuple[Array, Array]:
        least, most = xp.extremes(of_step(z) / (1 + of_multipliers(z)))
        return xp.maximum(extremes[0], -least), xp.maximum(extremes[1], most)

    return problem.fold(widen, (zero, zero))


def _quadratic_model(
    problem: LogSum, multipliers: Vector, nearest: Vector, caution: Array
) -> tuple[Matrix, Vector, Matrix]:
    """The objective's quadratic model at λ, in coordinates that make its Hessian the identity.

    With sᵢ = 1 + λᵀzᵢ, the gradient is g = Σ cᵢzᵢ/sᵢ and the curvature is H = Σ
    cᵢzᵢzᵢᵀ/sᵢ² + ridge. Returns W with W H Wᵀ = I; the whitened gradient Wg; and R, which measures
    the ridge's part in a step Δ = Wᵀy by |Rᵀy|² = Δᵀ · ridge · Δ.

    The sums are taken in a basis in which λ replaces the axis closest to it: near a slanting edge
    of the attainable set λ is huge, and in the plain basis the small curvature along it is lost to
    rounding.
    """
    xp, size = problem.xp, len(multipliers)
    lowest, axis = xp.least(-abs(multipliers))
    on_axis = (xp.arange(size)[:, None] == axis) & (lowest < 0)
    heading = multipliers / xp.where(lowest < 0, lowest, 1)
    basis = xp.where(on_axis[:, None], heading, xp.eye(size)[:, :, None])

    def add(sums: tuple[Vector, Matrix], z: list[Array], counts: Array) -> tuple[Vector, Matrix]:
        ahead, ratio = along(heading, z), 1 / (1 + along(multipliers, z))
        y = [xp.where(on_axis[k][:, None], ahead, z[k]) * ratio for k in range(size)]
        first, second = xp.power_sums(y, counts)
        return sums[0] + first, sums[1] + second

    if problem.mixing is None:
        gradient, hessian = problem.fold(add, (xp.zeros_like(heading), xp.zeros_like(basis)))
    else:
        gradient, hessian = _mixed_sums(problem, multipliers, product(xp, basis, problem.mixing))

    # `floor` sets the least ridge. Like the curvature, it shrinks as 1/λ² for a large component of
    # λ, except in the components that the constraint with the least slack involves.
    hem = apply(xp, basis, nearest) ** 2
    floor = problem.total * (1 / (1 + abs(multipliers)) ** 2 + hem / (1 + hem.sum(axis=0)))
    diagonal = xp.inner(hessian, xp.eye(size)[:, :, None])
    ridge = caution * (_RIDGE_OF_DIAGONAL * diagonal + _RIDGE_OF_TOTAL * floor)
    factor = inverse_cholesky(xp, hessian, ridge)
    return product(xp, factor, basis), apply(xp, factor, gradient), factor * xp.sqrt(ridge)


def _mixed_sums(problem: LogSum, multipliers: Vector, mixing: Matrix) -> tuple[Vector, Matrix]:
    """The gradient and curvature of `_quadratic_model`, when the terms are `mixing` · fᵢ.

    Both come from the sums of cᵢfᵢfᵢᵀ/sᵢ² over the shared features fᵢ, where sᵢ = 1 + λᵀzᵢ.
    """
    xp, size = problem.xp, mixing.shape[1]
    # sᵢ is itself a combination of the features, since the last of them is 1.
    slack = combine(xp, multipliers, problem.mixing) + np.eye(size)[-1][:, None]
    first, second = np.triu_indices(size)

    def add(sums: Array, features: Array, counts: Array) -> Array:
        slacks = slack.T @ features
        return sums + (features[first] * features[second]) @ (counts / (slacks * slacks)).T

    places = np.zeros((size, size), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    half = product(xp, mixing, problem.fold(add, xp.zeros((len(first), slack.shape[1])))[places])
    return apply(xp, half, slack), product(xp, half, mixing.swapaxes(0, 1))
