"""Describe a study's settings as JSON, so that results of different settings are never mixed."""

import ast
import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import sys
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from jaxel.errors import InputError

_LIBRARY_FOLDERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    sysconfig.get_path("stdlib") + os.sep,
)
_FLAT_STUDIES = [
    f"jaxel.{name}Study" for name in ("Approximation", "Bmi", "Comparison", "Learning")
]


def describe(value: Any, _within: tuple[int, ...] = ()) -> Any:
    """`value` as JSON that is the same in every process, for telling different settings apart.

    An object is described by its class and its attributes. A user's own functions and methods also
    get a digest of their source, if the source can be read. A change to a lambda's body, or to a
    global that a function reads, does not show here: `studies/recheck.py` looks for such changes by
    recomputing some results.
    """
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return _number(value)
    if id(value) in _within:
        return "itself"
    inner = functools.partial(describe, _within=(*_within, id(value)))
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((inner(item) for item in value), key=repr)
    if inspect.ismodule(value):
        return value.__name__
    if inspect.isclass(value):
        return _name(value)
    if hasattr(value, "__array__"):
        return inner(_array(value))
    return inner(_parts(value))


def differences(stored: Any, asked: Any, place: str = "") -> Iterator[str]:
    """Yield a phrase for each place where two results of `describe` differ.

    Keys in another order count as a difference, because the order of policies, say, is also the
    order of the stored results.
    """
    if isinstance(stored, dict) and isinstance(asked, dict):
        # A folder from another release may record other keys for a function or a jaxel class, so
        # for these compare only the keys that both descriptions have.
        varies = "closure" in stored and "defaults" in stored and "defaults" in asked
        varies |= str(stored.get("class")).startswith("jaxel.")
        if list(stored) != list(asked) and stored.get("class") == asked.get("class") and not varies:
            yield f"{place or 'the study'} has {list(stored)} there and {list(asked)} here"
            return
        # A study's `target` is recorded only if it is not the default, the mean.
        if not place and ("target" in stored) != ("target" in asked):
            there, here = (each.get("target", "the mean") for each in (stored, asked))
            yield f"target is {there} there and {here} here"
        for key in (key for key in stored if key in asked):
            yield from differences(stored[key], asked[key], f"{place}.{key}".lstrip("."))
    elif stored != asked:
        yield f"{place} is {stored!r} there and {asked!r} here"


def name_priors(*studies: Mapping[str, Any]) -> str:
    """A caption that names the priors in studies' recorded settings, or "" if none is known."""
    found: dict[str, dict[str, None]] = {}
    for study in studies:
        if study.get("class") in _FLAT_STUDIES:
            found[""] = {"flat": None}
        methods = study.get("methods")
        for name, method in methods.items() if isinstance(methods, dict) else ():
            while isinstance(method, dict) and method.get("class") == "jaxel.LooseBound":
                method = method["method"]
            if isinstance(method, dict) and method.get("class") == "jaxel.HPDMethod":
                found.setdefault(name, {})[_name_prior(method["beta"], method["prior"])] = None
    priors = {name: " or ".join(each) for name, each in found.items()}
    if len(distinct := dict.fromkeys(priors.values())) == 1:
        return f"Prior: {next(iter(distinct))}"
    return ". ".join(
        f"Prior of {' and '.join(name for name in priors if priors[name] == prior)}: {prior}"
        for prior in distinct
    )


def _name_prior(beta: Any, prior: Any) -> str:
    if isinstance(prior, dict) and prior.get("class") == "jaxel.BetaPrior":
        beta = prior["a"], prior["b"]
    if beta is not None:
        return f"Beta({beta[0]:g}, {beta[1]:g})"
    if isinstance(prior, dict) and str(prior.get("class")).startswith("scipy.") and "args" in prior:
        numbers = [*prior["args"], *(f"{key}={x}" for key, x in prior["keywords"].items())]
        return f"{prior['class'].removesuffix('_gen')}({', '.join(map(str, numbers))})"
    return "flat" if prior is None else "anchored" if prior == "anchored" else "custom"


def _number(value: Any) -> int | float | str:
    if not abs(value) < float("inf"):
        return str(value)
    return int(value) if value == int(value) else float(value)


def _array(value: Any) -> Any:
    import jax

    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.size <= 16 or array.dtype == object:
        return array.tolist()
    return f"array of shape {array.shape}, digest {_digest(array.dtype.str, array.tobytes())}"


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if inspect.ismethod(value):
        return {"method": value.__name__, "of": value.__self__}
    if callable(value) and hasattr(value, "__wrapped__"):  # jax.jit and other decorators
        return {"function": value.__wrapped__, "closure": _closure(value)}
    if isinstance(value, FunctionType):
        return _function(value)
    kind = type(value)
    if all(hasattr(value, name) for name in ("dist", "args", "kwds")):
        # A frozen SciPy distribution also holds NumPy's global random state, which is no setting.
        return {"class": type(value.dist), "args": value.args, "keywords": value.kwds}
    attributes = {
        name: item
        for name, item in getattr(value, "__dict__", {}).items()
        if not isinstance(inspect.getattr_static(kind, name, None), functools.cached_property)
    }
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)
        }
        attributes = fields | attributes
        # Leave out a "recorded_only_if_set" field that is at its default, so that a folder that was
        # stored by a release without that field still matches.
        for field in dataclasses.fields(value):
            if field.metadata.get("recorded_only_if_set") and fields[field.name] == field.default:
                del attributes[field.name]
    elif not hasattr(value, "__dict__"):
        import joblib

        try:
            attributes = {"state": joblib.hash(value)}
        except Exception as error:
            raise InputError(
                f"A {_name(kind)} among the study's settings cannot be recorded ({error}). "
                "Keep only numbers, text, arrays and functions in settings."
            ) from None
    members = {
        name: _unbound(member)
        for base in reversed(kind.__mro__)
        if _is_users(base)
        for name, member in vars(base).items()
        if _is_written(name, member)
    }
    return {"class": kind, **attributes, **({"members": members} if members else {})}


def _unbound(member: Any) -> Any:
    for holder in ("fget", "__func__"):
        member = getattr(member, holder, member)
    return member.func if isinstance(member, functools.cached_property) else member


def _is_written(name: str, member: Any) -> bool:
    """Whether to record a class's member: not if Python or a decorator may have added it.

    Of the names that start with two underscores, only `__call__` is recorded.
    """
    if name.startswith("__"):
        return name == "__call__"
    return not name.startswith(
        ("_abc_", "_is_protocol", "_is_runtime_protocol")
    ) and not inspect.ismemberdescriptor(member)


def _function(function: FunctionType) -> dict[str, Any]:
    if not _is_users(function):
        return {"function": _name(function), "closure": _closure(function)}
    parts = {
        "defaults": [function.__defaults__, function.__kwdefaults__],
        "closure": _closure(function),
    }
    if function.__name__ != "<lambda>":  # A lambda's source would include the rest of its line.
        with suppress(OSError, SyntaxError):
            source = ast.parse(textwrap.dedent(inspect.getsource(function)))
            return {"code": _digest(ast.unparse(source)), **parts}
    return parts


def _closure(function: Any) -> list[Any]:
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents for cell in cells]


def _is_users(thing: Any) -> bool:
    """Whether a class or function is from a script or notebook, not an installed package."""
    name = getattr(thing, "__module__", None)
    if name is None or name in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return not file.startswith(_LIBRARY_FOLDERS) and "-packages" + os.sep not in file


def _name(thing: Any) -> str:
    # Leave out the module, so that stored studies still match after a class moves within a package.
    package = "" if _is_users(thing) else thing.__module__.partition(".")[0] + "."
    return package + thing.__qualname__


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:16]
