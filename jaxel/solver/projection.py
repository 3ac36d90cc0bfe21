"""Project a Newton step onto the vertex constraints, in the metric of the Hessian.

This is the quadratic program  min ½ΔᵀHΔ − gᵀΔ  subject to  slack(z) + zᵀΔ ≥ 0  at every vertex z,
solved exactly by a dual active-set method after Goldfarb and Idnani. With W H Wᵀ = I and Δ = Wᵀy it
asks for the feasible y nearest to Wg. The binding ("active") vertices are kept in an array of
slots, with as many slots as there are unknowns.
"""

from typing import NamedTuple

from jaxel.backends import Array
from jaxel.solver.algebra import Matrix, Vector, apply, combine, orthonormalise, product
from jaxel.solver.problem import NO_VERTEX, Iterate, LogSum

# These are relative tolerances. The first decides when constraints' normals are linearly dependent,
# and the second when a slack or a multiplier is zero.
_DEPENDENT = 1e-10
_ROUNDING = 1e-14


class Projection(NamedTuple):
    step: Vector  # Δ, the change in λ
    whitened: Vector  # y, the same step in whitened coordinates: Δ = Wᵀy
    active: Vector
    masses: Vector  # the active vertices' Lagrange multipliers, never negative
    finished: Array
    feasible: Array  # if this is False when `finished` is True, rounding defeated the method
    pivots: Array


def project(
    problem: LogSum,
    origin: Iterate,
    whitening: Matrix,
    target: Vector,
    max_pivots: Array,
    offset: float = 1.0,
) -> Projection:
    """The feasible step from `origin` nearest to the whitened step `target`.

    The slack of a vertex z is `offset` + λᵀz. The search begins from `origin`'s active vertices.
    """
    xp, slots = problem.xp, problem.xp.arange(len(target), dtype="int32")[:, None]
    target_norm = xp.sqrt(xp.inner(target, target))

    def pivot(state: Projection) -> Projection:
        # Find the step that holds the active vertices at zero slack, and their multipliers.
        filled = state.active >= 0
        normals = xp.where(filled[:, None], problem.vertices(state.active), 0)
        whitened = product(xp, normals, whitening.swapaxes(0, 1))
        # Slots are filled from the front and many are often empty, so work only up to the last
        # filled one.
        count = xp.loop_length(((slots + 1) * filled).max(), len(target))
        basis, recipe = orthonormalise(xp, whitened, _DEPENDENT, count)
        active = xp.where(recipe.any(axis=1), state.active, NO_VERTEX)
        slacks = -offset - apply(xp, normals, origin.multipliers)
        pull = apply(xp, recipe, slacks) - apply(xp, basis, target)
        y = target + combine(xp, pull, basis)
        step = combine(xp, y, whitening)
        # Whitening stretches some directions a millionfold and magnifies rounding, so refine the
        # step once.
        repair = apply(xp, recipe, slacks - apply(xp, normals, step))
        correction = combine(xp, repair, basis)
        step = step + combine(xp, correction, whitening)
        wanted = combine(xp, pull + repair, recipe)
        lengths = xp.sqrt(xp.inner(whitened, whitened, 1))
        negative = wanted * lengths < -_ROUNDING * target_norm
        releasing = negative.any(axis=0)
        wanted = xp.where(negative, wanted, xp.maximum(wanted, 0))

        # Find the vertex whose constraint this step violates most.
        trial = origin.multipliers + step
        entering = problem.lowest_vertex(trial)
        vertex = problem.vertices(entering[None])[0]
        noise = _ROUNDING * (1 + xp.inner(abs(vertex), abs(origin.multipliers) + abs(step)))
        slack = offset + xp.inner(vertex, trial)
        violated = (slack < -noise) & (active != entering).all(axis=0)
        normal = apply(xp, whitening, vertex)
        length = xp.sqrt(xp.inner(normal, normal))
        along = apply(xp, basis, normal)
        across = normal - combine(xp, along, basis)
        lowest_label, free_slot = xp.least(active)
        adding = (
            ~releasing
            & (lowest_label == NO_VERTEX)
            & (xp.inner(across, across) > (4 * _DEPENDENT * length) ** 2)
        )

        # If the vertex cannot simply be added, shift the multipliers until one is zero and frees
        # its slot: toward `wanted` when releasing, and otherwise onto the entering vertex.
        shares = combine(xp, along, recipe)
        before = xp.where(releasing, state.masses, wanted)
        rates = xp.where(releasing, state.masses - wanted, shares)
        falling = xp.where(releasing, negative, shares * lengths > _DEPENDENT * length)
        shift, emptied = xp.least(xp.where(falling, before / rates, xp.inf))
        shift = xp.where(adding, 0.0, shift)
        # `origin` is feasible, so a violation that no swap of active vertices mends is rounding.
        finished = ~releasing & (~violated | xp.isinf(shift))
        changed = ~finished & (slots == xp.where(adding, free_slot, emptied))
        shift = xp.where(finished, 0.0, shift)
        masses = xp.maximum(before - shift * rates, 0)
        return Projection(
            step,
            y + correction,
            xp.where(changed, xp.where(releasing, NO_VERTEX, entering), active),
            xp.where(changed, xp.where(releasing, 0.0, shift), masses),
            finished,
            slack >= -1e4 * noise,
            state.pivots + 1,
        )

    zero, never = xp.zeros_like(target), xp.zeros(target_norm.shape, bool)
    most = xp.minimum(max_pivots, 6 * len(target))
    return xp.while_loop(
        lambda state: ~state.finished & (state.pivots < most),
        pivot,
        Projection(
            zero, zero, origin.active, zero, xp.isnan(target_norm), never, never.astype("int32")
        ),
    )
