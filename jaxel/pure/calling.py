"""How the pure layer's calls reach a back end, and how their arguments become arrays."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxel.backends.choice import worth_compiling
from jaxel.backends.precision import float64_is_on, in_float64, is_being_traced
from jaxel.errors import InputError

# After about this many NumPy calls of one shape, compiling would have been quicker, so later calls
# go to JAX.
_POSTERIORS_ON_NUMPY, _OTHERS_ON_NUMPY = 100, 500


def answer(
    function: Callable[..., Any], *arguments: Any, many_results: bool = False, **static: Any
) -> Any:
    """Call `function` in float64, on the back end that suits the call.

    It is compiled by JAX if an argument is a JAX array, inside a `jit`, or once the same call has
    been made often enough to pay for compiling. Otherwise it runs at once on NumPy. For NumPy
    arguments outside a `jit`, `use_backend` can force either back end.
    """
    leaves = jax.tree.leaves(arguments)
    plain = not is_being_traced(leaves) and not any(isinstance(leaf, jax.Array) for leaf in leaves)
    kind = function, *static.items(), *map(np.shape, leaves)
    if plain and not worth_compiling(
        kind, 1, _POSTERIORS_ON_NUMPY if many_results else _OTHERS_ON_NUMPY
    ):
        return on_numpy(partial(function, **static), *arguments)
    compiled = partial(jitted(function, tuple(static)), **static)
    return in_float64(compiled, *arguments, many_results=many_results)


def on_numpy(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function` on NumPy, and return the same types of array as `in_float64` would."""
    with np.errstate(all="ignore"):
        results = function(*jax.tree.map(_widened, arguments))
    return jax.tree.map(jnp.asarray if float64_is_on() else lambda a: np.asarray(a)[()], results)


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, bool if leaf.dtype == bool else float)


@cache
def jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Any:
    return jax.jit(function, static_argnames=static)


def as_array(value: Any) -> Any:
    """Convert `value` to a float array: a JAX array if it holds any, and else a NumPy array.

    NumPy is the default because JAX may round to float32.
    """
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    return np.asarray(value, dtype=np.float64)


def one_level(level: Any) -> Any:
    if (array := as_array(level)).ndim:
        raise InputError(f"level has shape {array.shape}. Give one, and use jax.vmap for several.")
    return array
