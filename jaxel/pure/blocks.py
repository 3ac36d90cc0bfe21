"""Run the solver over any number of points: in blocks that suit the device, and in passes.

On NumPy arrays this is also where large work is handed to JAX.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxel.backends import Array
from jaxel.backends.choice import run_compiled, worth_compiling
from jaxel.backends.on_numpy import NUMPY
from jaxel.backends.trees import leaves, tree_map
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved, clearly_inside_and_outside, is_bounded, solve_block
from jaxel.pure.rows import FEW_ROWS, compiled_shape, padded
from jaxel.solver.algebra import Vector
from jaxel.solver.newton import MOST_STEPS, TOLERANCE, Limits

FEW_UNKNOWNS = 4
_MANY_ROWS = 128  # with more rows than this, NumPy sums over them quicker by matrix products
# Summing by matrix products loses digits in proportion to |λ| times the number of events. Where
# |λ| times the events passes this limit, the point is solved again with direct sums over the rows.
_MOST_FOR_PRODUCTS = 1e6
# A block runs as long as its slowest point. So after each of these budgets of steps, the unfinished
# points are gathered into blocks of their own.
_BUDGETS = {"cold": (MOST_STEPS,), "warm": (3, 5, MOST_STEPS), "close": (1, 2, MOST_STEPS)}
_BUDGETS_FOR_PRODUCTS = (2, 2, 16)
_USUAL_STEPS = {"cold": 8, "warm": 3, "close": 1.5}
_SECONDS_TO_COMPILE = 4.0
_MOST_LANES = 2**17  # the most points that an accelerator solves side by side


def solve(
    moments: Moments,
    points: Vector,
    before: Solved,
    todo: Array,
    tolerance: float = TOLERANCE,
    start: str = "cold",
    points_to_come: int = 0,
    most_lanes: int | None = None,
) -> Solved:
    """Solve the points flagged in `todo`, and return `before` with their results filled in.

    Those points must be attainable. Each solve starts from its iterate in `before`, and `start`
    says how near to the solutions those iterates are: "cold", "warm" or "close".
    """
    xp, budgets = moments.xp, np.array(_BUDGETS[start], np.int32)
    if xp is not NUMPY:
        return _in_passes(moments, (points, before), todo, tolerance, budgets, None, most_lanes)[1]

    def is_large(kind: str) -> bool:
        return _is_large(kind, moments, todo.sum(), _USUAL_STEPS[start], points_to_come)

    many_unknowns = moments.unknowns > FEW_UNKNOWNS
    compiled = is_large("products" if many_unknowns else "solve")
    if many_unknowns or (moments.used > _MANY_ROWS and not compiled):
        centre = moments.values(points @ todo[:, None] / max(todo.sum(), 1))
        arguments = tolerance, np.array(_BUDGETS_FOR_PRODUCTS, np.int32), centre
        before = _on_host(_in_passes, compiled, moments, (points, before), todo, *arguments)[1]
        size = abs(before.iterate.multipliers).max(axis=0) * moments.counts.sum()
        todo = todo & (before.unfinished | ~(size < _MOST_FOR_PRODUCTS))
        compiled = many_unknowns and todo.any() and is_large("solve")
    if compiled:  # pad the budgets to one length, so that one compiled program serves every start
        budgets = np.pad(budgets, (0, 3 - len(budgets)))
    return _on_host(_in_passes, compiled, moments, (points, before), todo, tolerance, budgets)[1]


def attainable(moments: Moments, points: Vector) -> Array:
    """Whether the likelihood is positive at each point."""
    inside, outside = clearly_inside_and_outside(moments, points)
    state, doubtful = (points, inside & ~outside), ~inside & ~outside
    if moments.xp is not NUMPY:
        return _bounded_in_blocks(moments, state, doubtful)[1]
    compiled = doubtful.any() and _is_large("attainable", moments, doubtful.sum(), 1)
    return _on_host(_bounded_in_blocks, compiled, moments, state, doubtful)[1]


def _in_passes(
    moments: Moments,
    state: Any,
    todo: Array,
    tolerance: Any,
    budgets: Array,
    centre: Any = None,
    most_lanes: int | None = None,
) -> Any:
    """Solve `todo` in one pass for each budget of steps. `state` is (points, their solutions)."""
    xp = moments.xp
    lanes, chunk = _layout(moments, len(todo), centre is not None)
    lanes = min(lanes, most_lanes or lanes)
    # With so few points, solving them all costs no more than solving only the unfinished ones. So
    # run a single pass, with the largest budget.
    if len(todo) <= (lanes if xp.is_accelerator() else min(lanes, 64)):
        budgets = budgets.max(keepdims=True)

    def one_pass(index: Any, state: Any) -> Any:
        steps = xp.asarray(budgets)[index]
        # A pass of few steps also limits the pivots (changes of the active set) in each step.
        # Otherwise one point that needs many pivots would hold up its whole block.
        limits = Limits(tolerance, steps, xp.where(steps < 3, steps, Limits().pivots))

        def block(some: Any, wanted: Array) -> Any:
            points, before = some
            return points, solve_block(moments, points, before, wanted, limits, chunk, centre)

        left = todo & ((index == 0) | state[1].unfinished) & (steps > 0)
        return xp.in_blocks(block, state, left, lanes)

    return one_pass(0, state) if len(budgets) == 1 else xp.loop(len(budgets), one_pass, state)


def _bounded_in_blocks(moments: Moments, state: Any, todo: Array) -> Any:
    lanes, chunk = _layout(moments, len(todo))

    def block(some: Any, wanted: Array) -> Any:
        return some[0], is_bounded(moments, some[0], wanted, chunk)

    return moments.xp.in_blocks(block, state, todo, lanes)


def _layout(moments: Moments, points: int, by_products: bool = False) -> tuple[int, int]:
    """How many points to solve side by side, and how many rows to visit at a time."""
    rows, size = len(moments.counts), moments.unknowns
    vertices = max(part.shape[-1] for part in leaves(moments.support))
    if moments.xp is NUMPY:  # each NumPy call has an overhead, so use arrays that fill the cache
        width = max(min(rows, 256 if by_products else 4096), size * size, vertices // 8)
        lanes = max(min(2**15 // width, points), 1)
        return lanes, 2**15 // lanes
    from jaxel.backends import device

    if device.is_accelerator():
        # Bytes for one point: its matrices, and a few numbers for each row and vertex.
        each = 8 * (4 * rows + 32 * size * size + vertices)
        return device.fitting(each, _MOST_LANES), rows
    if by_products:
        return 32, 256
    if rows > FEW_ROWS:
        return 4, 512
    return (128, 8) if size <= FEW_UNKNOWNS and points > 256 else (16, 32)


def _is_large(kind: str, moments: Moments, points: int, steps: float, to_come: int = 0) -> bool:
    """Whether JAX should do this work, from an estimate of the seconds that NumPy would take."""
    size, rows = moments.unknowns, int(moments.used)
    a_row = 1e-9 * (4 + size / 2 if rows > _MANY_ROWS or size > FEW_UNKNOWNS else 6 * size)
    a_point = steps * (1.5e-7 * size * size + rows * a_row)
    seconds = steps * (3e-4 * size + 1e-8 * rows) + points * a_point
    key = kind, compiled_shape(moments)
    return worth_compiling(key, seconds, _SECONDS_TO_COMPILE, to_come * a_point)


def _on_host(
    function: Callable[..., Any],
    compiled: bool,
    moments: Moments,
    state: Any,
    todo: Array,
    *rest: Any,
) -> Any:
    """Run `function` on NumPy or, if `compiled`, on JAX in padded blocks of one fixed size."""
    if not todo.any():
        return state
    if not compiled:
        rows, counts = tree_map(lambda part: part[..., : moments.used], moments[:2])
        return function(moments._replace(rows=rows, counts=counts), state, todo, *rest)
    from jaxel.backends import device

    table, size = padded(moments), _MOST_LANES if device.is_accelerator() else 8192

    def filled(part: Array) -> Array:
        spare = np.zeros((*part.shape[:-1], size - part.shape[-1]), part.dtype)
        return np.concatenate([part, spare], axis=-1)

    def call(some: Any, wanted: Array) -> Any:
        found = run_compiled(function, table, *tree_map(filled, (some, wanted)), *rest)
        return tree_map(partial(_first, len(wanted)), found)

    return NUMPY.in_blocks(call, state, todo, size)


def _first(count: int, part: Array) -> Array:
    return np.array(np.asarray(part)[..., :count])
