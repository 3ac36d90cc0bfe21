"""Project a Newton step onto the vertex constraints, in the metric of the Hessian.

This is the quadratic program  min ½ΔᵀHΔ − gᵀΔ  subject to  slack(z) + zᵀΔ ≥ 0  at every vertex z,
solved exactly by a dual active-set method after Goldfarb and Idnani. With W H Wᵀ = I and Δ = Wᵀy it
asks for the y nearest to Wg. There is one slot for a binding vertex for each unknown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxel.solver.algebra import (
    Matrix,
    Vector,
    anywhere,
    apply,
    combine,
    dot,
    each,
    elementwise,
    indices,
    least,
    moved,
    opaque_one,
    orthonormalise,
    product,
    scaled,
    select,
    stored,
    transposed,
)
from jaxel.solver.problem import NO_VERTEX, Iterate, LogSum

# Relative sizes below which a normal is dependent, and a slack or a multiplier is zero.
_DEPENDENT = 1e-10
_ROUNDING = 1e-14


class Projection(NamedTuple):
    step: Vector  # Δ
    whitened: Vector  # y
    active: Vector
    masses: Vector  # the active vertices' Lagrange multipliers, never negative
    finished: Array
    feasible: Array  # False once finished means that rounding defeated the method
    pivots: Array


def project(
    problem: LogSum,
    origin: Iterate,
    whitening: Matrix,
    target: Vector,
    max_pivots: Array | int,
    offset: float = 1.0,
) -> Projection:
    """The feasible step from `origin` nearest to the whitened step `target`.

    A vertex z has the slack offset + λᵀz. The search begins from the origin's active vertices.
    """
    one = opaque_one(problem.total + (origin.active[0] >= 0))
    target_norm = jnp.sqrt(dot(target, target))
    zero = scaled(target, jnp.zeros(()))

    def pivot(state: Projection) -> Projection:
        # The step that holds the active vertices at zero slack, and their multipliers.
        normals = each(lambda v: select(v >= 0, problem.vertex(v), zero), state.active)
        normals = stored(normals, one)
        whitened = stored(product(normals, transposed(whitening)), one)
        basis, recipe = orthonormalise(whitened, _DEPENDENT, one)
        active = each(
            lambda k, v, row: jnp.where(row[k] > 0, v, NO_VERTEX),
            indices(basis),
            state.active,
            recipe,
        )
        slacks = each(lambda z: -offset - dot(z, origin.multipliers), normals)
        pull = stored(moved(apply(recipe, slacks), apply(basis, target), -1.0), one)
        y = stored(moved(target, combine(pull, basis)), one)
        step = stored(combine(y, whitening), one)
        # Whitening stretches some directions a millionfold, so refine once.
        repair = stored(apply(recipe, moved(slacks, apply(normals, step), -1.0)), one)
        correction = stored(combine(repair, basis), one)
        y = moved(y, correction)
        step = stored(moved(step, combine(correction, whitening)), one)
        wanted = stored(combine(moved(pull, repair), recipe), one)
        lengths = each(lambda row: jnp.sqrt(dot(row, row)), whitened)
        negative = each(lambda m, n: m * n < -_ROUNDING * target_norm, wanted, lengths)
        (releasing,) = stored((anywhere(negative),), one)
        wanted = each(lambda m, n: jnp.where(n, m, jnp.maximum(m, 0)), wanted, negative)

        # The vertex that this step violates most.
        trial = moved(origin.multipliers, step)
        (entering,) = stored((problem.lowest_vertex(trial),), one)
        vertex = stored(problem.vertex(entering), one)
        size = elementwise(lambda a, b: jnp.abs(a) + jnp.abs(b), origin.multipliers, step)
        noise = _ROUNDING * (1 + dot(elementwise(jnp.abs, vertex), size))
        slack = offset + dot(vertex, trial)
        violated = (slack < -noise) & ~anywhere(elementwise(lambda v: v == entering, active))
        normal = stored(apply(whitening, vertex), one)
        length = jnp.sqrt(dot(normal, normal))
        along = stored(apply(basis, normal), one)
        across = moved(normal, combine(along, basis), -1.0)
        lowest_label, free_slot = least(active)
        adding = (
            ~releasing
            & (lowest_label == NO_VERTEX)
            & (dot(across, across) > (4 * _DEPENDENT * length) ** 2)
        )

        # Else multipliers shift, toward those wanted or to the entering vertex, until one is zero.
        shares = stored(combine(along, recipe), one)
        before = select(releasing, state.masses, wanted)
        rates = select(releasing, moved(state.masses, wanted, -1.0), shares)
        falling = each(lambda r, n: r * n > _DEPENDENT * length, shares, lengths)
        shift, emptied = least(
            each(
                lambda m, rate, falls: jnp.where(falls, m, jnp.inf) / jnp.where(falls, rate, 1.0),
                before,
                rates,
                select(releasing, negative, falling),
            )
        )
        shift = jnp.where(adding, 0.0, shift)
        # The origin is feasible, so a violation that no exchange can mend is rounding.
        finished = ~releasing & (~violated | jnp.isinf(shift))
        slot = jnp.where(finished, -1, jnp.where(adding, free_slot, emptied))
        slot, shift = stored((slot, jnp.where(finished, 0.0, shift)), one)
        label, mass = select(releasing, (NO_VERTEX, 0.0), (entering, shift))
        return Projection(
            step,
            y,
            each(lambda k, v: jnp.where(k == slot, label, v), indices(active), active),
            each(
                lambda k, m: jnp.where(k == slot, mass, jnp.maximum(m, 0)),
                indices(active),
                moved(before, rates, -shift),
            ),
            slot < 0,
            slack >= -1e4 * noise,
            state.pivots + 1,
        )

    return lax.while_loop(
        lambda state: ~state.finished & (state.pivots < jnp.minimum(max_pivots, 6 * len(target))),
        pivot,
        Projection(
            zero, zero, origin.active, zero, jnp.isnan(target_norm), jnp.bool(False), jnp.int32(0)
        ),
    )
