"""Float64 inside a call, and nothing changed outside it."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def float64() -> AbstractContextManager[Any]:
    """A scope in which JAX computes in float64. Threads do not inherit it."""
    return jax.enable_x64(True)
