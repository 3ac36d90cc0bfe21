"""Keep traced programs beside JAX's compiled ones: JAX's cache saves compiling, but not tracing."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export

from jaxel import storage
from jaxel.errors import InputError


def traced_once(jitted: Any, results: tuple[type, ...]) -> Callable[..., Any]:
    """`jitted`, whose last argument is static and whose result is made of these named tuples.

    Nothing is stored unless JAX's compilation cache is on.
    """
    for kind in results:
        export.register_namedtuple_serialization(kind, serialized_name=f"jaxel.{kind.__name__}")
    programs: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not folder or not jax.config.values["jax_enable_compilation_cache"]:
            return jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments[:-1])
        key = (tree, tuple(map(jax.typeof, leaves)), arguments[-1], jax.default_backend())
        if key not in programs:
            digest = hashlib.sha256(repr((key, jax.__version__, _source())).encode()).hexdigest()
            path = Path(folder, f"{jitted.__name__}-{digest}-traced")
            try:
                program = storage.read(path)[2]["program"]
            except InputError:
                flat = jax.jit(
                    lambda *parts: jitted(*jax.tree.unflatten(tree, parts), arguments[-1])
                )
                program = np.frombuffer(export.export(flat)(*leaves).serialize(), np.uint8)
                with suppress(InputError):
                    storage.write(path, "traced program", {}, {"program": program})
            programs[key] = jax.jit(export.deserialize(bytearray(program)).call)
        return programs[key](*leaves)

    return call


@functools.cache
def _source() -> list[bytes]:
    """Any change to the code that is traced makes the stored programs stale."""
    package = Path(__file__).parents[1]
    paths = [*package.glob("solver/*.py"), *package.glob("likelihood/*.py")]
    return [path.read_bytes() for path in sorted(paths)]
