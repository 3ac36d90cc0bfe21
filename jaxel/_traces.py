"""Compiled kernels whose traces are kept on disk: JAX's cache saves compiling, but not tracing."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import export

from jaxel import _device, storage
from jaxel._precision import float64_is_on, is_traced
from jaxel.errors import InputError

S = TypeVar("S")


def kernel(function: Callable[..., S], effort: int = 1) -> Callable[..., S]:
    """`jax.jit`, with keyword-only arguments static. It stores only if JAX's own cache is on.

    On a CPU, an `effort` of 3 takes longer to compile, and runs up to a tenth faster.
    """
    jitted = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)
    programs: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        if is_traced(arguments):
            return jitted(*arguments, **static)
        leaves, tree = jax.tree.flatten(arguments)
        types, device = tuple((leaf.shape, leaf.dtype) for leaf in leaves), _device.current()
        key = (tree, types, *static.items(), device, float64_is_on())
        if key not in programs:

            @functools.wraps(function, assigned=["__name__"])
            def flat(*parts: Any) -> S:
                return function(*jax.tree.unflatten(tree, parts), **static)

            shapes = [jax.ShapeDtypeStruct(*each) for each in types]
            program = _stored(flat, shapes, key, function.__globals__.values())
            programs[key] = (
                jax.jit(program).lower(*shapes).compile(_options(device.platform, effort))
            )
        return programs[key](*leaves)

    return call


@functools.cache
def _options(device: str, effort: int) -> dict[str, Any]:
    """On a CPU these about halve the time to compile."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": effort,
    }
    options: dict[str, Any] = {}
    for name, value in wanted.items() if device == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):  # this version of XLA has dropped it
            jax.jit(lambda: 0).lower().compile({name: value})
            options[name] = value
    return options


def _stored(function: Any, shapes: list[Any], key: Any, names: Iterable[Any]) -> Any:
    """`function` as traced before, if it was. `names` hold the types of its results."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or not find_spec("flatbuffers"):
        return function
    digest = hashlib.sha256(
        repr((key, _device.memory(), jax.__version__, _source())).encode()
    ).hexdigest()
    path = Path(folder, f"{function.__name__}-{digest}-traced")
    for value in list(names):
        if isinstance(value, type) and hasattr(value, "_fields"):
            _register(value)
    try:
        program = storage.read(path)[2]["program"]
    except InputError:
        # Left to itself, JAX exports for its default backend, whatever the default device.
        platforms = ["cpu"] if _device.current().platform == "cpu" else None
        exported = export.export(jax.jit(function), platforms=platforms)(*shapes)
        program = np.frombuffer(exported.serialize(), np.uint8)
        with suppress(InputError):
            storage.write(path, "traced program", {}, {"program": program})
    loaded = functools.partial(export.deserialize(bytearray(program)).call)
    loaded.__name__ = function.__name__  # type: ignore[attr-defined]
    return loaded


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
