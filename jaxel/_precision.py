"""Float64 inside a call, and nothing changed outside it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_batching import custom_vmap


def float64() -> AbstractContextManager[Any]:
    """A scope in which JAX computes in float64. Threads do not inherit it."""
    return jax.enable_x64(True)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _float64_is_on() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)


def in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute `function` of arrays in float64, whatever the caller's setting.

    If the caller has not enabled float64, JAX could not work on with such results: they come back
    as NumPy arrays or, inside a transformation, in float32. It is then not differentiable.
    """

    def widened(*arguments: Any) -> Any:
        return function(*(jnp.asarray(argument, jnp.float64) for argument in arguments))

    def narrowed(*arguments: Any) -> Any:
        with float64():
            return jax.tree.map(
                lambda array: array.astype(jnp.float32) if array.dtype == np.float64 else array,
                widened(*arguments),
            )

    def call(*arguments: Any) -> Any:
        if _float64_is_on():
            return widened(*arguments)
        if is_traced(arguments):
            return _batched_by_tracing_again(narrowed)(*arguments)
        with float64():
            results = widened(*arguments)
        if is_traced(results):  # constants inside a caller's jit
            return narrowed(*arguments)
        return jax.tree.map(lambda array: np.asarray(array)[()], results)

    return call


def _batched_by_tracing_again(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` of a finished trace, as in vmap(jit(f)), would run outside the scope and truncate."""
    guarded = custom_vmap(function)

    @guarded.def_vmap
    def batched(_: int, flags: list[bool], *arguments: Any) -> tuple[Any, Any]:
        mapped = jax.vmap(function, tuple(0 if flag else None for flag in flags))
        results = _batched_by_tracing_again(mapped)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return guarded
