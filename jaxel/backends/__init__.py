"""The two back ends, NumPy and JAX, behind one array namespace.

The mathematics asks `namespace(its arguments)` for `xp`, and then uses `xp.where`, `xp.while_loop`
and so on. On NumPy arrays it runs at once. On JAX arrays it is a pure function that can be
compiled. Importing this package does not import JAX.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from jaxel.backends.on_numpy import NUMPY
from jaxel.backends.trees import leaves

Array = Any  # a NumPy array or a JAX array


def namespace(*trees: Any) -> Any:
    """The array namespace `xp`: JAX's if these nested tuples hold a JAX array, else NumPy's."""
    jax_array = getattr(sys.modules.get("jax"), "Array", None)
    if jax_array and any(isinstance(leaf, jax_array) for leaf in leaves(trees)):
        from jaxel.backends.on_jax import JAX

        return JAX
    return NUMPY


def float64_if_jax() -> AbstractContextManager[Any]:
    """A scope for calling a user's function, which computes in float64 if it is written in JAX."""
    return sys.modules["jax"].enable_x64(True) if "jax" in sys.modules else nullcontext()
