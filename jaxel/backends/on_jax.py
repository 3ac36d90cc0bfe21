"""The JAX back end. `on_numpy.py` says what each method does; here are the tricks for XLA."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtri

from jaxel.backends import device, logarithm
from jaxel.errors import InputError

Function = Callable[..., Any]

# A loop of more trips than this is not unrolled, since it would take too long to compile.
_MOST_UNROLLED = 4
# XLA can take several sums in one pass, vectorised across points, but only about this many sums.
_SUMS_IN_ONE_PASS = 7
_MOST_COMPARED = 2**13  # up to this many pairs, `searchsorted` compares every value with every knot


def compiled(function: Function, static: tuple[str, ...]) -> Function:
    """`jax.jit`, for a call from the host."""
    return _jitted(function, static, device.current().platform)


@cache
def _jitted(function: Function, static: tuple[str, ...], _platform: str) -> Function:
    return jax.jit(function, static_argnames=static, compiler_options=quick_options())


def quick_options() -> dict[str, Any] | None:
    """XLA options that save time in compiling or running on a CPU. None on any other device."""
    return _options_for_a_cpu() if device.current().platform == "cpu" else None


@cache
def _options_for_a_cpu() -> dict[str, Any]:
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,  # the older emitters take half the time to compile
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call is too dear for small sums
        "xla_backend_optimization_level": 2,
    }
    options: dict[str, Any] = {}
    for name, value in wanted.items():
        with suppress(jax.errors.JaxRuntimeError):  # skip an option that this XLA version lacks
            jax.jit(lambda: 0).lower().compile({name: value})
            options[name] = value
    return options


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _with_derivative(value: Any, rule: Function, live: Any, fixed: Any) -> Any:
    return value


@_with_derivative.defjvp
def _by_rule(rule: Function, primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, live, fixed = primals
    return _with_derivative(value, rule, live, fixed), rule(live, fixed, tangents[1])


@jax.custom_jvp
def _first_order(array: Array) -> Array:
    return array


@_first_order.defjvp
def _first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def refuse(*_: Any) -> None:
        raise InputError(
            "Maxima, intervals and posteriors have only first derivatives. Use a first-order "
            "method."
        )

    return _with_derivative(primals[0], refuse, (), ()), tangents[0]


@custom_vmap
def _greatest_in_batch(count: Array) -> Array:
    return count


@_greatest_in_batch.def_vmap
def _across_the_batch(size: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return _greatest_in_batch(counts.max()), False


class Jax:
    quick_log1p = staticmethod(logarithm.log1p)
    quick_log = staticmethod(logarithm.log)
    normal_quantile = staticmethod(ndtri)
    is_accelerator = staticmethod(device.is_accelerator)
    frozen = staticmethod(lax.stop_gradient)
    with_derivative = staticmethod(_with_derivative)
    first_order = staticmethod(_first_order)
    jvp = staticmethod(jax.jvp)
    running_max = staticmethod(lax.cummax)
    greatest_in_batch = staticmethod(_greatest_in_batch)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def while_loop(self, going: Function, step: Function, state: Any) -> Any:
        def advance(state: Any) -> Any:
            flags = going(state)
            return self.select(flags, step(state), state) if flags.ndim else step(state)

        return lax.while_loop(lambda state: going(state).any(), advance, state)

    def loop(self, stop: Any, step: Function, state: Any) -> Any:
        return lax.fori_loop(0, stop, step, state)

    def unrolled_loop(self, stop: Any, step: Function, state: Any) -> Any:
        if not isinstance(stop, int) or stop > _MOST_UNROLLED:
            return self.loop(stop, step, state)
        for index in range(stop):
            state = step(index, state)
        return state

    def loop_length(self, count: Array, most: int) -> Any:
        return most if most <= _MOST_UNROLLED else _greatest_in_batch(count)

    def each(self, function: Function, *arrays: Array) -> Any:
        return jax.vmap(function)(*arrays)

    def in_blocks(self, function: Function, state: Any, todo: Array, lanes: int) -> Any:
        size = len(todo)
        if size <= lanes:
            return self.select(todo, function(state, todo), state)
        rank = jnp.cumsum(todo, dtype=jnp.int32) - 1
        order = jnp.zeros(size + -size % lanes, jnp.int32)
        order = order.at[jnp.where(todo, rank, len(order))].set(jnp.arange(size, dtype=jnp.int32))

        # Results are laid side by side and gathered at the end, since scattering them is slow.
        def block(index: Array, done: Any) -> Any:
            some, first = self.chunk(order, index, lanes), index * lanes
            wanted = first + jnp.arange(lanes) <= rank[-1]
            found = function(jax.tree.map(lambda part: part[..., some], state), wanted)
            put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
            return jax.tree.map(put, done, found)

        done = jax.tree.map(lambda old: jnp.zeros((*old.shape[:-1], len(order)), old.dtype), state)
        done = lax.fori_loop(0, _greatest_in_batch(rank[-1] // lanes + 1), block, done)
        return self.select(todo, jax.tree.map(lambda new: new[..., rank], done), state)

    def select(self, condition: Array, chosen: Any, other: Any) -> Any:
        return jax.tree.map(partial(jnp.where, condition), chosen, other)

    def chunk(self, array: Array, index: Any, size: int) -> Array:
        return lax.dynamic_slice_in_dim(array, index * size, size, axis=array.ndim - 1)

    def updated(self, array: Array, index: Any, values: Array) -> Array:
        return jnp.asarray(array).at[index].set(values)

    def sums_by(self, groups: Array, values: Array, size: int) -> Array:
        return jax.ops.segment_sum(values, groups, size)

    def searchsorted(self, knots: Array, values: Array, side: str = "left") -> Array:
        # Comparing each value with every knot is one operation, and a binary search takes many.
        few = len(knots) * np.size(values) <= _MOST_COMPARED
        search = "scan_unrolled" if device.is_accelerator() else "scan"
        return jnp.searchsorted(knots, values, side, method="compare_all" if few else search)

    def inner(self, a: Array, b: Array, axis: int = 0) -> Array:
        return (a * b).sum(axis)

    def mixed(self, matrix: Array, parts: Array) -> list[Array]:
        if len(parts) > _MOST_UNROLLED:
            return list(jnp.tensordot(matrix, parts, 1))
        return [sum(map(jnp.multiply, row[1:], parts[1:]), row[0] * parts[0]) for row in matrix]

    def running_sum(self, values: Array) -> Array:
        if device.is_accelerator():
            return jnp.cumulative_sum(values, axis=0, include_initial=True)
        # On a CPU, XLA's own cumsum is several times slower than a scan or a matrix product.
        if values.ndim > 1:
            rows = jnp.pad(values, ((0, 1), (0, 0)))
            return lax.scan(lambda sums, row: (sums + row, sums), 0 * rows[-1], rows, unroll=4)[1]
        blocks = jnp.pad(values, (1, -(len(values) + 1) % 32)).reshape(-1, 32)
        blocks = blocks @ np.triu(np.ones((32, 32)))
        before = jnp.pad(jnp.cumsum(blocks[:-1, -1]), (1, 0))
        return (blocks + before[:, None]).ravel()[: len(values) + 1]

    def least(self, values: Array) -> tuple[Array, Array]:
        lowest, places = values.min(axis=0), lax.broadcasted_iota(jnp.int32, values.shape, 0)
        return lowest, jnp.where(values == lowest, places, len(values) - 1).min(axis=0)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        def wider(a: Any, b: Any) -> Any:
            return lax.min(a[0], b[0]), lax.max(a[1], b[1])

        return lax.reduce((values, values), (np.inf, -np.inf), wider, (values.ndim - 1,))

    def power_sums(self, components: list[Array], counts: Array) -> tuple[Array, Array]:
        size = len(components)
        if size > _MOST_UNROLLED:
            y = jnp.stack(components, axis=1)
            return (y @ counts).T, jnp.einsum("pir,pjr->ijp", y * counts, y)
        weighted = [component * counts for component in components]
        pairs = [(i, j) for i in range(size) for j in range(i + 1)]
        terms = [*weighted, *(weighted[i] * components[j] for i, j in pairs)]
        sums: list[Array] = []
        for first in range(0, len(terms), _SUMS_IN_ONE_PASS):
            group = terms[first : first + _SUMS_IN_ONE_PASS]
            sums += lax.reduce(group, [0.0] * len(group), partial(jax.tree.map, lax.add), (1,))
        second = dict(zip(pairs, sums[size:], strict=True))
        rows = [[second[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
        return jnp.stack(sums[:size]), jnp.array(rows)

    def constant(self, array: Any, name: str) -> Any:
        def refuse(primals: Any, tangents: Any) -> Any:
            if isinstance(tangents[0], SymbolicZero):
                return primals[0], tangents[0]
            raise InputError(f"There is no derivative in {name}. Use jax.lax.stop_gradient on it.")

        identity = jax.custom_jvp(lambda value: value)
        identity.defjvp(refuse, symbolic_zeros=True)
        return identity(array) if isinstance(array, jax.core.Tracer) else array


JAX = Jax()
