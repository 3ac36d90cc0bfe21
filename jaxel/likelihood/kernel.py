"""The compiled calls: the one-point solver under `vmap`, block after block."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel.likelihood.dual import Case, Rows, dual_at
from jaxel.solver.algebra import Vector, join, unrolled
from jaxel.solver.newton import Limits, is_unbounded, maximise
from jaxel.solver.problem import Iterate, Outcome


class Layout(NamedTuple):
    """The shapes of a compiled call."""

    unroll: bool
    blocks: int  # the most that one call takes
    lanes: int  # points in a block
    chunk: int  # rows summed at a time
    careful: bool = True


@partial(jax.jit, static_argnames="layout")
def solve_blocks(
    rows: Rows,
    bounds: Array,
    case: Case,
    values: Array,
    start: Iterate,
    used_blocks: Array,
    limits: Limits,
    layout: Layout,
) -> Outcome:
    """Solve the first `used_blocks` blocks of points, which lie along the last axis.

    Memory follows lanes × chunk, whatever the numbers of points and rows.
    """
    shared = jnp.ndim(case.total) == 0

    def solve_point(case: Case, values: Array, start: Iterate) -> Outcome:
        if layout.unroll:
            start = Iterate(*map(unrolled, start))
        return maximise(
            dual_at(rows, bounds, case, values, layout.unroll, layout.chunk),
            start,
            limits,
            careful=layout.careful,
        )

    def solve_block(block: Array, results: Outcome) -> Outcome:
        first = block * layout.lanes

        def take(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, first, layout.lanes, array.ndim - 1)

        def put(whole: Array, part: Vector) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, jnp.asarray(part), first, whole.ndim - 1)

        outcome = jax.vmap(solve_point, (None if shared else -1, -1, -1), -1)(
            case if shared else jax.tree.map(take, case), take(values), jax.tree.map(take, start)
        )
        return jax.tree.map(put, results, outcome)

    numbers = jnp.zeros(layout.blocks * layout.lanes)
    codes = numbers.astype(jnp.int32)
    return lax.fori_loop(0, used_blocks, solve_block, Outcome(start, numbers, codes, codes))


@partial(jax.jit, static_argnames="layout")
def find_unbounded(rows: Rows, bounds: Array, case: Case, values: Array, layout: Layout) -> Array:
    """For one block of points (policies, lanes), whether the likelihood is zero."""

    def at(values: Array) -> Array:
        like = join(values, case.contrast[:, 0])
        return is_unbounded(dual_at(rows, bounds, case, values, layout.unroll, layout.chunk), like)

    return jax.vmap(at, -1)(values)
