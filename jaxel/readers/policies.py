"""Parse two kinds of option: target policies, and a column or number for each action."""

import numbers
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.cells import action_label
from jaxel.readers.chunks import Constant, Pattern

_PREFIXES = ("column", "action", "weight", "file", "always", "chance")


@dataclass(frozen=True)
class PolicySpec:
    """A target policy: where its probability of the logged action, or its weight, comes from."""

    kind: str  # "logging", "uniform", or one of _PREFIXES
    name: str
    column: str | None = None
    # The number of actions, K, in the policy uniform:K.
    actions: int | None = None
    source: Any = None  # a file's path, or an array or data frame that stands for the file
    # What the user said that the column or file holds: "action" for chosen actions, "column" for
    # the probability of the logged action, or "weight". None if the user did not say.
    holds: str | None = None
    always: str | None = None
    by_action: Mapping[Any, str] = field(default_factory=dict)


def as_policies(given: Any) -> list[PolicySpec]:
    """Parse `policy`: a string, a dictionary of strings or arrays by name, or a list of those."""
    if isinstance(given, str) and given.strip():
        return [parse_policy(given)]
    if isinstance(given, Mapping):
        return [_named(str(name), value) for name, value in given.items()]
    if isinstance(given, list | tuple | None):
        return [policy for item in given or () for policy in as_policies(item or "")]
    raise InputError(
        f"--policy is {shown(given)}. Give a name, as text, or arrays by name: {{'new': array}}."
    )


def _named(name: str, value: Any) -> PolicySpec:
    if isinstance(value, str):
        return replace(parse_policy(value), name=name)
    if isinstance(value, Mapping):
        return PolicySpec("chance", name, by_action=by_action(value, "--policy"))
    return PolicySpec("file", name, source=value)


def parse_policy(spec: str) -> PolicySpec:
    kind, colon, rest = spec.partition(":")
    if spec in ("logging", "uniform"):
        return PolicySpec(spec, spec)
    if kind == "uniform":
        if not re.fullmatch(r"0*[1-9]\d{0,14}", rest.strip()):
            raise InputError(
                f"--policy {shown(spec)}: K in uniform:K is the number of actions, "
                "a whole number of at least 1."
            )
        return PolicySpec(kind, kind, actions=int(rest))
    if not colon or kind not in _PREFIXES:
        return (
            PolicySpec("chance", spec, Pattern(spec))
            if "*" in spec
            else PolicySpec("column", spec, spec)
        )
    if not rest.strip():
        raise InputError(f"--policy {shown(spec)} needs a name after the colon.")
    if kind in ("action", "column") and rest.startswith("file:"):
        return replace(parse_policy(rest), holds=kind)
    if kind == "always":
        return PolicySpec(kind, spec, always=rest)
    if kind == "chance":
        return PolicySpec(kind, rest, by_action=by_action(rest, "--policy"))
    if kind != "file":
        return PolicySpec(kind, rest, rest, holds=kind)
    path, _, column = rest.rpartition("#")
    if not path or not column.strip() or os.path.exists(rest):
        return PolicySpec(kind, Path(Path(rest).name.removesuffix(".gz")).stem, source=rest)
    return PolicySpec(kind, column, column, source=path)


def by_action(given: Any, flag: str) -> dict[Any, str]:
    """A column or a number for each action, from a dictionary or from text such as A=0.25,B=p."""
    is_text = isinstance(given, str)
    pairs = [item.rpartition("=")[::2] for item in given.split(",")] if is_text else given.items()
    found = {action_label(key): column_or_number(value, flag) for key, value in pairs}
    if None in found or not 0 < len(found) == len(pairs):
        raise InputError(f"{flag} is {shown(given)}. Name each action once, as in A=0.25,B=0.75.")
    return found


def column_or_number(value: Any, flag: str) -> str:
    """Check an option that is a column's name or a number, and return it as text.

    Text that spells a number comes back as a `Constant`, which stands for that number unless the
    table has a column of that name.
    """
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    text = repr(float(value)) if is_number else value
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{flag} has {shown(value)}. Give a number, or a column's name as text.")
    return text if np.isnan(constant_of(text)) else Constant(text)


def constant_of(text: str) -> float:
    """The number that text such as "0.5", "0,5", "1/3" or "50%" spells, or else NaN."""
    top, slash, bottom = text.replace(",", ".").replace("%", "/100").partition("/")
    with suppress(ValueError, ZeroDivisionError):
        return float(top) / float(bottom if slash else 1)
    return np.nan
