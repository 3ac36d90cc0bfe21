"""The NumPy back end: NumPy's own functions, and what the mathematics needs beyond them.

Each method here has a twin in `on_jax.py`. A batch always lies along the last axis.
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
    # On JAX these two are quicker than its own logarithms, and have no derivative.
    quick_log, quick_log1p = staticmethod(np.log), staticmethod(np.log1p)
    vectorize = staticmethod(partial(np.vectorize, otypes=[float]))
    normal_quantile = staticmethod(NormalDist().inv_cdf)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))
        return getattr(np, name)

    def is_accelerator(self) -> bool:
        return False

    def while_loop(self, going: Function, step: Function, state: Any) -> Any:
        """Step while `going`. If that gives one flag a point, finished points keep their state."""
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
        """The length for a loop that needs `count` steps. JAX takes `most` if it can unroll it."""
        return count

    def stack(self, arrays: Any, axis: int = 0) -> Array:
        """`np.stack`, whose checks cost more than the work on small arrays."""
        return np.array(arrays).swapaxes(0, axis) if axis in (0, 1) else np.stack(arrays, axis)

    def each(self, function: Function, *arrays: Array) -> Any:
        """`function` of each entry along the first axis, stacked."""
        return tree_map(lambda *parts: np.stack(parts), *map(function, *arrays))

    def in_blocks(self, function: Function, state: Any, todo: Array, lanes: int) -> Any:
        """`state` after `function(block, wanted)` has changed the points in `todo`.

        A block holds up to `lanes` points. Those not `wanted` only fill it up, and are discarded.
        """
        if 0 < len(todo) <= lanes and todo.all():
            return function(state, todo)
        state, places = tree_map(np.array, state), np.flatnonzero(todo)
        for first in range(0, len(places), lanes):
            some = places[first : first + lanes]
            if some[-1] - some[0] < len(some):  # a slice is far quicker than a list of places
                some = slice(some[0], some[-1] + 1)  # type: ignore[assignment]
            found = function(tree_map(itemgetter((..., some)), state), todo[some])
            for part, new in zip(leaves(state), leaves(found), strict=True):
                part[..., some] = new
        return state

    def select(self, condition: Array, chosen: Any, other: Any) -> Any:
        """`where` on whole trees."""
        return tree_map(lambda a, b: np.where(condition, a, b), chosen, other)

    def chunk(self, array: Array, index: Any, size: int) -> Array:
        """The chunk with this index, when the last axis is cut into chunks of `size`."""
        return array[..., index * size : (index + 1) * size]

    def updated(self, array: Array, index: Any, values: Array) -> Array:
        """A copy with `values` at `index`."""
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
        """`count` or, under `vmap`, its maximum over the batch, so that all share one loop."""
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
        """Σᵢ cᵢyᵢ and Σᵢ cᵢyᵢyᵢᵀ, from each component of y as (points, rows)."""
        y = np.array(components)
        return y @ counts, np.einsum("ipr,jpr->ijp", y * counts, y)

    def frozen(self, tree: Any) -> Any:
        """`tree`, with no derivative."""
        return tree

    def with_derivative(self, value: Any, rule: Function, live: Any, fixed: Any) -> Any:
        """`value`, which changes by `rule(live, fixed, changes)` when the `live` arrays change."""
        return value

    def first_order(self, array: Array) -> Array:
        """`array`, with an error for a second derivative through it, which would be wrong."""
        return array

    def constant(self, array: Array, name: str) -> Array:
        """`array`, with an error for a derivative that JAX would otherwise take as zero."""
        return array


NUMPY = NumPy()
