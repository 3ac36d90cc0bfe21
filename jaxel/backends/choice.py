"""Whether work on NumPy arrays runs at once, or is handed to JAX to be compiled.

Compiling costs seconds, so each kind of work stays on NumPy until its total time there passes the
time to compile it. That total is estimated from array sizes or a count of calls, and never
measured, so a program with one thread makes the same choices on every run.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jaxel.errors import InputError

_BACKENDS = ("auto", "numpy", "jax")
_forced: ContextVar[str | None] = ContextVar("backend", default=None)
_spent_on_numpy: defaultdict[Hashable, float] = defaultdict(float)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """In this block and thread, compute on "numpy", on "jax", or as "auto" chooses by size.

    The environment variable `JAXEL_BACKEND` sets the same for a whole program.

    >>> import jaxel
    >>> with use_backend("numpy"):
    ...     jaxel.mle(jaxel.BanditData([2, 2, 0, 0], [1, 0, 1, 0], (0, 2))).value
    0.5
    """
    token = _forced.set(_known(name, "The back end"))
    try:
        yield
    finally:
        _forced.reset(token)


def chosen_backend() -> str:
    return _forced.get() or _known(os.environ.get("JAXEL_BACKEND") or "auto", "JAXEL_BACKEND")


def _known(name: str, source: str) -> str:
    if name not in _BACKENDS:
        raise InputError(f"{source} is {name!r}. Give one of {list(_BACKENDS)}.")
    return name


def worth_compiling(kind: Hashable, cost: float, to_compile: float, later: float = 0) -> bool:
    """Add `cost` to the total for this `kind` of work on NumPy, and say whether to use JAX.

    All work of one `kind` shares a compiled program, and compiling it costs `to_compile`, in the
    same unit as `cost`. `later` is the cost of further work of this kind that is sure to come.
    """
    if (backend := chosen_backend()) != "auto":
        return backend == "jax"
    _spent_on_numpy[kind] += cost
    if _spent_on_numpy[kind] + later > to_compile:
        _spent_on_numpy[kind] = float("inf")
    return _spent_on_numpy[kind] > to_compile


def run_compiled(function: Callable[..., Any], /, *arguments: Any, **static: Any) -> Any:
    """Start `function` on JAX's default device, in float64. `np.asarray` waits for a result."""
    from jaxel.backends.on_jax import compiled
    from jaxel.backends.precision import float64

    with float64():
        return compiled(function, tuple(static))(*arguments, **static)
