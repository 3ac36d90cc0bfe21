"""Derivatives of a solution, by the envelope and the implicit function theorems.

The iterative searches run on "frozen" data (`stop_gradient`), since their loops have no derivative.
Their results are then "attached" to the "live" data, which is not frozen, by custom derivative
rules. That costs nothing until JAX asks for a derivative.

Each rule takes (live, fixed, changes). For a solution, `live` is (rows, counts, points), `fixed` is
the frozen (moments, points, solved), and `changes` holds the tangents of `live`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxel.backends import Array, namespace
from jaxel.backends.trees import tree_map
from jaxel.pure.dual import Dual, Moments
from jaxel.pure.likelihood import Solved
from jaxel.solver.algebra import Vector
from jaxel.solver.problem import NO_VERTEX, Status

_RIDGE = 1e-13


def attached(moments: Moments, points: Vector, solved: Solved) -> tuple[Array, Vector]:
    """The log-likelihood and λ of solved points, with derivatives in the points and the rows."""
    xp, live = moments.xp, (moments.rows, moments.counts, points)
    fixed = xp.frozen((moments, points, solved))
    return (
        xp.with_derivative(solved.log_likelihood, _at_each(_height_change), live, fixed),
        xp.with_derivative(solved.iterate.multipliers, _at_each(_multiplier_change), live, fixed),
    )


def known_result(function: Callable[..., Any], result: Array, arguments: Any) -> Array:
    """Return the precomputed `result`, with the derivatives of `function(*arguments)`."""
    xp = namespace(result)
    return xp.with_derivative(
        result, lambda live, _, changes: xp.jvp(function, live, changes)[1], arguments, ()
    )


def _at_each(rule: Callable[..., Array]) -> Callable[..., Array]:
    """Turn a derivative rule for one point into a rule for a batch of points."""

    def for_all(live: Any, fixed: Any, changes: Any) -> Array:
        def at(point: Array, solved_at: Array, solved: Solved, change: Array) -> Array:
            return rule((*live[:2], point), (fixed[0], solved_at, solved), (*changes[:2], change))

        by_point = tree_map(lambda part: part.T, (live[2], *fixed[1:], changes[2]))
        return fixed[0].xp.each(at, *by_point).T

    return for_all


def _terms(live: Any, fixed: Any) -> tuple[Array, Array]:
    """The dual's terms z of each row and of each active vertex, for one point.

    Both are shifted by the live point minus the frozen one. That shift is 0, and serves only to
    carry the derivative in the point.
    """
    (rows, _, point), (moments, solved_at, solved) = live, fixed
    xp, active = moments.xp, solved.iterate.active
    dual = Dual(moments, moments.values(solved_at[:, None]), chunk=0)
    shift = xp.pad(point - solved_at, (len(rows.controls), 0))[:, None]
    vertices = dual.vertices(active[:, None])[..., 0].T - shift
    return xp.concatenate(dual.terms(rows)) - shift, xp.where(active == NO_VERTEX, 0, vertices)


def _multipliers(live: Any, fixed: Any) -> Array:
    """The solved λ of one point, with its derivative rule, so that higher derivatives work."""
    return fixed[0].xp.with_derivative(
        fixed[2].iterate.multipliers, _multiplier_change, live, fixed
    )


def _objective(multipliers: Array, point: Array, fixed: Any, rows: Any, counts: Array) -> Array:
    terms = _terms((rows, counts, point), fixed)[0]
    return counts @ fixed[0].xp.log1p(multipliers @ terms)


def _height_change(live: Any, fixed: Any, changes: Any) -> Array:
    xp, (rows, counts, point), multipliers = fixed[0].xp, live, _multipliers(live, fixed)
    # By the envelope theorem, the change in λ adds nothing to the change in the maximum.
    by_data = xp.jvp(partial(_objective, multipliers, point, fixed), live[:2], changes[:2])[1]
    change = counts.sum() * multipliers[len(rows.controls) :] @ changes[2] - by_data
    return change * xp.where(xp.isnan(fixed[2].log_likelihood), xp.nan, 1)


def _multiplier_change(live: Any, fixed: Any, changes: Any) -> Array:
    """The change in λ that keeps the objective stationary and the active vertices at zero slack."""
    xp, multipliers, counts = fixed[0].xp, _multipliers(live, fixed), live[1]
    terms, vertices = _terms(live, fixed)
    ratios = terms / (1 + multipliers @ terms)
    hessian = (ratios * counts) @ ratios.T

    # Invert the linearised optimality conditions. They are scaled to a unit diagonal and given a
    # ridge, because a log with few distinct rows leaves the Hessian singular.
    floor = 1e-6 * counts.sum() / (1 + abs(multipliers)) ** 2
    scale = xp.frozen(1 / xp.sqrt(xp.diag(hessian) + floor))
    lengths = xp.frozen(xp.linalg.norm(scale[:, None] * vertices, axis=0))
    scale = xp.append(scale, 1 / xp.where(lengths > 0, lengths, 1))
    ridge = _RIDGE * xp.repeat(xp.array([1, -1]), len(multipliers))
    system = xp.block([[hessian, -vertices], [-vertices.T, 0 * hessian]])
    inverse = scale[:, None] * xp.linalg.inv(scale[:, None] * system * scale + xp.diag(ridge))
    inverse *= scale
    masses = inverse[len(multipliers) :, : len(multipliers)] @ (ratios @ counts)

    def conditions(live: Any) -> Array:
        terms, vertices = _terms(live, fixed)
        gradient = terms @ (live[1] / (1 + multipliers @ terms)) + vertices @ masses
        return xp.append(gradient, multipliers @ vertices)

    change = inverse[: len(multipliers)] @ xp.jvp(conditions, (live,), (changes,))[1]
    return change * (fixed[2].status == Status.CONVERGED)
