"""Wrappers for the calls to Hydra that differ between its versions 1.3 and 1.4."""

import functools
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

_IS_1_3 = hydra.__version__.startswith("1.3.")
# Hydra 1.3 warns if `version_base` is not passed, and 1.4 warns if it is.
_VERSION_BASE: dict[str, Any] = {"version_base": "1.3"} if _IS_1_3 else {}


def initialize() -> AbstractContextManager[None]:
    """A context in which `hydra.compose` works."""
    return hydra.initialize(None, **_VERSION_BASE)


def main(name: str, words: Sequence[str], task: Callable[[DictConfig], None]) -> None:
    """Run `task` on the config `name`, as the command line's `words` ask."""
    words = words if _IS_1_3 else _for_1_4(name, words)
    before, sys.argv = sys.argv, [f"jaxel study {name}", *words]
    try:
        with _allowing(["jaxel.*"]):
            hydra.main(None, name, **_VERSION_BASE)(task)()
    finally:
        sys.argv = before


def store(name: str, node: Any) -> None:
    """Register a config, in place of any of that name."""
    replace: dict[str, Any] = {} if _IS_1_3 else {"replace": True}
    ConfigStore.instance().store(name, node, **replace)


def register_resolver(name: str, resolver: Callable[..., Any]) -> None:
    register: Any = OmegaConf.register_new_resolver if _IS_1_3 else OmegaConf.register_resolver
    register(name, resolver, replace=True)


def instantiate(settings: dict[str, Any]) -> dict[str, Any]:
    """`settings`, with each `_target_` made into its object."""
    # Hydra 1.4 builds only the targets on an allowed list. A study may name any class of the
    # user's, so allow every target in `settings`. Hydra still refuses the likes of `eval`.
    targets = [str(node["_target_"]) for node in _nodes(settings) if "_target_" in node]
    packages = [target.partition(".")[0] + ".*" for target in targets]
    with _allowing(["jaxel.*", *targets, *packages]):
        try:
            return _objects(_with_plain_partials(settings))
        except InstantiationException:
            raise
        except Exception as error:
            # Hydra 1.3 wraps a target's error in an InstantiationException, whereas 1.4 only adds a
            # note that names the key. Wrap it here, so that callers see one kind of error.
            notes = getattr(error, "__notes__", [])
            raise InstantiationException("\n".join([repr(error), *notes])) from error


def _for_1_4(name: str, words: Sequence[str]) -> Sequence[str]:
    """A command line that means to Hydra 1.4 what `words` mean to 1.3."""
    flags = {word for word in words if word.startswith("-")}
    if not flags and _mode(name, words) is RunMode.MULTIRUN:
        # The job-array launchers ask for a sweep by setting hydra.mode. Hydra 1.4 does not take
        # that key from a config group, so pass the flag instead.
        adapted = ["--multirun"]
    elif flags & {"-m", "--multirun"}:
        adapted = []
    else:
        return words
    for word in words:
        # In a sweep, Hydra turns the deletion ~a.b into ~a.b=null, which 1.4 refuses unless a.b is
        # null. So set the key to null first.
        if re.fullmatch(r"~[^=]+\.[^=]+", word):
            adapted.append(f"{word[1:]}=null")
        adapted.append(word)
    return adapted


def _mode(name: str, overrides: Sequence[str]) -> RunMode | None:
    with initialize():
        loader = GlobalHydra.instance().config_loader()
        return loader.load_configuration(name, list(overrides), RunMode.MULTIRUN).hydra.mode


def _allowing(targets: Sequence[str]) -> AbstractContextManager[Any]:
    utils: Any = hydra.utils
    return nullcontext() if _IS_1_3 else utils.execution_whitelist(targets)


def _objects(node: dict[str, Any]) -> Any:
    config = OmegaConf.create(node, flags={"allow_objects": True})
    return hydra.utils.instantiate(config, _convert_="all")


def _nodes(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _nodes(item)


def _with_plain_partials(value: Any) -> Any:
    """Replace each config node that is marked `_partial_` with a plain `functools.partial`.

    The partials that Hydra 1.4 makes cannot be pickled for the worker processes.
    """
    if isinstance(value, list):
        return [_with_plain_partials(item) for item in value]
    if not isinstance(value, dict):
        return value
    node = {key: _with_plain_partials(item) for key, item in value.items()}
    if "_target_" not in node or not node.get("_partial_"):
        return node
    made = _objects(node)
    return functools.partial(made.func, *made.args, **made.keywords)
