"""Compiled kernels whose traces are kept on disk: JAX's cache saves compiling, but not tracing."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import export

from jaxel import storage
from jaxel._precision import is_traced
from jaxel.errors import InputError

S = TypeVar("S")


def platform() -> str:
    """The kind of device that a call made now would run on."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def kernel(function: Callable[..., S]) -> Callable[..., S]:
    """`jax.jit`, with keyword-only arguments static. It stores only if JAX's own cache is on."""
    jitted = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)
    programs: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        settings = jax.config.values
        folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
        if not folder or is_traced(arguments):
            return jitted(*arguments, **static)
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        place = platform(), settings["jax_default_device"], settings["jax_enable_x64"]
        key = (tree, types, *static.items(), place)
        if key not in programs:
            digest = hashlib.sha256(repr((key, jax.__version__, _source())).encode()).hexdigest()
            path = Path(folder, f"{function.__name__}-{digest}-traced")
            for value in list(function.__globals__.values()):
                if isinstance(value, type) and hasattr(value, "_fields"):
                    _register(value)
            shapes = [jax.ShapeDtypeStruct(*each) for each in types]
            try:
                program = storage.read(path)[2]["program"]
            except InputError:
                flat = jax.jit(lambda *parts: function(*jax.tree.unflatten(tree, parts), **static))
                program = np.frombuffer(export.export(flat)(*shapes).serialize(), np.uint8)
                with suppress(InputError):
                    storage.write(path, "traced program", {}, {"program": program})
            loaded = functools.partial(export.deserialize(bytearray(program)).call)
            loaded.__name__ = function.__name__  # type: ignore[attr-defined]
            programs[key] = jax.jit(loaded).lower(*shapes).compile()
        return programs[key](*leaves)

    return call


@functools.cache
def _register(kind: type) -> None:
    export.register_namedtuple_serialization(kind, serialized_name=repr(kind))


@functools.cache
def _source() -> str:
    """Any change to the code that is traced makes the stored programs stale."""
    package = Path(__file__).parent
    paths = sorted(
        path for part in ("solver", "pure", "bandits") for path in package.glob(f"{part}/*.py")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
