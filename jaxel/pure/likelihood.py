"""The log-likelihood at a batch of points: the dual's maximum, and whether it has one."""

from typing import Any, NamedTuple

from jaxel.backends import Array
from jaxel.pure.dual import Dual, Moments
from jaxel.solver.algebra import Vector
from jaxel.solver.newton import Limits, cold_start, is_unbounded, maximise, objective
from jaxel.solver.problem import Iterate, Status

# τ is the dual's multiplier for a target. A feasible τ this large proves that the point being
# solved is within 1/τ of an edge of the attainable set.
_HUGE = 1e10


class Solved(NamedTuple):
    """The solutions at a batch of points, which lie along the last axis.

    `log_likelihood` is -inf where the likelihood is zero, and NaN where the solve failed. Within
    rounding of an edge of the attainable set a solve may never converge. Its status says so, but
    `log_likelihood` keeps the last value: an upper bound, which is good enough for a posterior.
    """

    log_likelihood: Array
    iterate: Iterate
    status: Array
    steps: Array

    @property
    def unfinished(self) -> Array:
        """Whether each point is neither solved nor shown to be unattainable."""
        return self.status > Status.UNATTAINABLE


def unsolved(moments: Moments, count: int) -> Solved:
    """A `Solved` for `count` points that are yet to be solved, each starting from λ = 0.

    Each is marked unattainable, and stays so unless it is solved.
    """
    xp, start = moments.xp, cold_start(moments.xp, (moments.unknowns, count))
    status = xp.full(count, int(Status.UNATTAINABLE), "int32")
    return Solved(xp.full(count, -xp.inf, float), start, status, xp.zeros_like(status))


def slope(moments: Moments, multipliers: Vector) -> Vector:
    """The log-likelihood's gradient in the targets: the total count times their multipliers τ."""
    return moments.counts.sum() * multipliers[len(moments.rows.controls) :]


def solve_block(
    moments: Moments,
    points: Vector,
    before: Solved,
    wanted: Array,
    limits: Limits,
    chunk: int,
    centre: Any = None,
) -> Solved:
    """Solve the `wanted` points, which must be attainable, from their iterates in `before`."""
    xp, dual = moments.xp, Dual(moments, moments.values(points), chunk, centre)
    iterate, value, status, steps = maximise(dual, before.iterate, limits, ~wanted)
    huge = (abs(iterate.multipliers[len(moments.rows.controls) :]) > _HUGE).any(axis=0)
    usable = (status == Status.CONVERGED) | ((status == Status.STEP_LIMIT) & huge)
    height = xp.where(usable, xp.minimum(-value, 0), xp.nan)
    return Solved(height, iterate, status, before.steps + steps)


def upper_bound(moments: Moments, points: Vector, multipliers: Vector) -> Array:
    """An upper bound on the log-likelihood from any feasible λ. Where λ is NaN, the bound is 0."""
    return moments.xp.fmin(-objective(Dual(moments, moments.values(points), 512), multipliers), 0)


def clearly_inside_and_outside(moments: Moments, points: Vector) -> tuple[Array, Array]:
    """Two flags for each point: its likelihood is surely positive, and it is surely zero.

    They come from a quick closed form. Where that cannot tell, both are False.
    """
    values = moments.values(points)
    inside, outside = moments.support.inside_and_outside(moments.xp, values)
    # With fewer targets than values, unattainable values prove nothing, since other values may give
    # the same targets.
    return inside, (outside & (len(values) == len(points))) | (abs(points) > 1e100).any(axis=0)


def is_bounded(moments: Moments, points: Vector, wanted: Array, chunk: int) -> Array:
    """Whether the dual has a maximum, so that the likelihood is positive. Needs no full solve."""
    dual = Dual(moments, moments.values(points), chunk)
    return ~is_unbounded(dual, (moments.unknowns, len(wanted)), ~wanted)
