"""The NumPy back end: NumPy's own functions, and what the mathematics needs beyond them.

Each method here has a twin in the JAX back end, `on_jax.py`. A batch of points lies along the last
axis, unless a method says otherwise.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxel.backends.trees import leaves, tree_map

Array = Any
Function = Callable[..., Any]

_INNER = ("i...,i...->...", "ai...,ai...->a...")


class NumPy:
    # The JAX back end replaces these two with logarithms that are quicker than JAX's own but have
    # no derivative. On NumPy they are the ordinary ones.
    quick_log, quick_log1p = staticmethod(np.log), staticmethod(np.log1p)
    vectorize = staticmethod(partial(np.vectorize, otypes=[float]))
    normal_quantile = staticmethod(NormalDist().inv_cdf)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))
        return getattr(np, name)

    def is_accelerator(self) -> bool:
        return False

    def while_loop(self, going: Function, step: Function, state: Any) -> Any:
        """Repeat `state = step(state)` while `going(state)` is true.

        If `going` gives one flag for each point, the points whose flag is False keep their state.
        """
        while (flags := going(state)).any():
            state = step(state) if flags.all() else self.select(flags, step(state), state)
        return state

    def loop(self, stop: Any, step: Function, state: Any) -> Any:
        """`state = step(index, state)` for each index below `stop`."""
        for index in range(stop):
            state = step(index, state)
        return state

    unrolled_loop = loop

    def loop_length(self, count: Array, most: int) -> Any:
        """How many steps to run in a loop that needs `count` steps, and never more than `most`.

        JAX returns `most` when it is small, since a loop of fixed length can be unrolled.
        """
        return count

    def stack(self, arrays: Any, axis: int = 0) -> Array:
        """Like `np.stack`, but skips its checks, which cost more than the work on small arrays."""
        return np.array(arrays).swapaxes(0, axis) if axis in (0, 1) else np.stack(arrays, axis)

    def each(self, function: Function, *arrays: Array) -> Any:
        """Apply `function` to each entry along the arrays' first axis, and stack the results."""
        return tree_map(lambda *parts: np.stack(parts), *map(function, *arrays))

    def in_blocks(self, function: Function, state: Any, todo: Array, lanes: int) -> Any:
        """`state`, with the points flagged in `todo` updated by `function(block, wanted)`.

        A block is the state of up to `lanes` points. Points that are not flagged in `wanted` are
        only padding, and their results are discarded.
        """
        if 0 < len(todo) <= lanes and todo.all():
            return function(state, todo)
        state, places = tree_map(np.array, state), np.flatnonzero(todo)
        for first in range(0, len(places), lanes):
            some = places[first : first + lanes]
            if some[-1] - some[0] < len(some):  # a slice is far quicker than a list of indices
                some = slice(some[0], some[-1] + 1)  # type: ignore[assignment]
            found = function(tree_map(itemgetter((..., some)), state), todo[some])
            for part, new in zip(leaves(state), leaves(found), strict=True):
                part[..., some] = new
        return state

    def select(self, condition: Array, chosen: Any, other: Any) -> Any:
        """Apply `np.where` to each pair of matching arrays in two nested tuples."""
        return tree_map(lambda a, b: np.where(condition, a, b), chosen, other)

    def chunk(self, array: Array, index: Any, size: int) -> Array:
        """The chunk with this index, when the last axis is cut into chunks of `size`."""
        return array[..., index * size : (index + 1) * size]

    def updated(self, array: Array, index: Any, values: Array) -> Array:
        """A copy of `array` with `values` written at `index`."""
        array = array.copy()
        array[index] = values
        return array

    def sums_by(self, groups: Array, values: Array, size: int) -> Array:
        """The sum of the values in each of `size` groups."""
        return np.bincount(groups, values, size)

    def running_sum(self, values: Array) -> Array:
        """Cumulative sums along the first axis, beginning with a zero."""
        sums = np.zeros((len(values) + 1, *values.shape[1:]), order="F")
        values.cumsum(axis=0, out=sums[1:])
        return sums

    def running_max(self, values: Array) -> Array:
        return np.maximum.accumulate(values)

    def greatest_in_batch(self, count: Array) -> Array:
        """Return `count` or, under `vmap`, its maximum, so that the batch shares one loop."""
        return count

    def inner(self, a: Array, b: Array, axis: int = 0) -> Array:
        """The sum of a · b over the first or the second axis. The other axes broadcast."""
        return np.einsum(_INNER[axis], a, b)

    def mixed(self, matrix: Array, parts: Array) -> list[Array]:
        """For each row of `matrix`, the sum of the `parts` weighted by that row."""
        return list((matrix @ parts.reshape(len(parts), -1)).reshape(len(matrix), *parts.shape[1:]))

    def least(self, values: Array) -> tuple[Array, Array]:
        """The least entry along the first axis, and its first index."""
        return values.min(axis=0), values.argmin(axis=0).astype(np.int32)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest entry along the last axis."""
        return values.min(axis=-1), values.max(axis=-1)

    def power_sums(self, components: list[Array], counts: Array) -> tuple[Array, Array]:
        """The sums over rows Σᵢ cᵢyᵢ and Σᵢ cᵢyᵢyᵢᵀ, where the cᵢ are the `counts`.

        `components` lists the components of the vector y, each with the shape (points, rows).
        """
        y = np.array(components)
        return y @ counts, np.einsum("ipr,jpr->ijp", y * counts, y)

    def frozen(self, tree: Any) -> Any:
        """Return `tree`. On JAX this is `stop_gradient`: no derivative passes through it."""
        return tree

    def with_derivative(self, value: Any, rule: Function, live: Any, fixed: Any) -> Any:
        """Return `value`. On JAX, also give it a custom derivative in the `live` arrays.

        The tangent of `value` is `rule(live, fixed, changes)`, where `changes` holds the tangents
        of `live`, and `fixed` holds anything else that the rule needs.
        """
        return value

    def first_order(self, array: Array) -> Array:
        """Return `array`. On JAX, a second derivative through it raises, as it would be wrong."""
        return array

    def constant(self, array: Array, name: str) -> Array:
        """Return `array`. On JAX, a derivative in it raises, instead of silently being zero."""
        return array


NUMPY = NumPy()
