"""The arguments of a reader, checked before any line is read."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxel._checks import as_floats
from jaxel.bandits import data
from jaxel.errors import InputError
from jaxel.readers.chunks import shown

_PREFIXES = ("column", "action", "weight", "file")


@dataclass(frozen=True)
class Policy:
    """A target policy: where its probability of the logged action, or its weight, comes from."""

    kind: str  # "logging", "uniform", or one of _PREFIXES
    name: str
    column: str | None = None
    actions: int | None = None
    path: str | None = None
    holds: str | None = None  # "action" or "column", where the user says what a file holds


@dataclass(frozen=True)
class Options:
    policies: tuple[Policy, ...]
    reward: str | None
    propensity: str | None
    max_weight: float | None
    reward_range: tuple[float, float]
    costs: bool
    skip_bad_rows: bool
    action: str | None = None
    count: str | None = None
    decimal: str | None = None
    negate: bool = False  # the reward column holds costs, and the answers are to be rewards

    def __post_init__(self) -> None:
        names = [policy.name for policy in self.policies]
        if not names:
            raise InputError(
                "No policy is given. Give --policy with a column of the target policy's "
                "probabilities, uniform:K or logging; or give --weight with a column of weights."
            )
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two policies are named {shown(name)}. Give each one once.")
        if self.max_weight is None and self.has("weight"):
            raise InputError(
                "--weight needs --max-weight: the largest weight that could occur, seen or not. "
                "It cannot be told from the weights in the log."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {shown(self.decimal)}. Give '.' or ','.")

    def has(self, *kinds: str) -> bool:
        return any(policy.kind in kinds for policy in self.policies)

    @property
    def chooses(self) -> bool:
        """Whether some policy is given by the actions that it chooses."""
        return any("action" in (policy.kind, policy.holds) for policy in self.policies)

    @property
    def needs_propensity(self) -> bool:
        return self.has("uniform", "column", "action", "file")

    @property
    def columns(self) -> list[str]:
        """The columns to read from the log."""
        own = [policy.column for policy in self.policies if policy.kind != "file"]
        named = [self.reward, self.propensity, self.action, self.count, *own]
        return list(dict.fromkeys(name for name in named if name is not None))


def as_texts(value: Any, flag: str) -> list[str]:
    """No name, one, or several, as a list."""
    items = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(items, Sequence) or not all(
        isinstance(item, str) and item.strip() for item in items
    ):
        raise InputError(f"{flag} is {shown(value)}. Give a name, as text.")
    return list(items)


def as_text(value: Any, flag: str) -> str | None:
    return None if value is None else as_texts([value], flag)[0]


def parse_policy(spec: str) -> Policy:
    kind, colon, rest = spec.partition(":")
    if spec in ("logging", "uniform"):
        return Policy(spec, spec)
    if kind == "uniform":
        if not re.fullmatch(r"0*[1-9]\d{0,14}", rest.strip()):
            raise InputError(
                f"--policy {shown(spec)}: K in uniform:K is the number of actions, "
                "a whole number of at least 1."
            )
        return Policy(kind, kind, actions=int(rest))
    if not colon or kind not in _PREFIXES:
        return Policy("column", spec, spec)
    if not rest.strip():
        raise InputError(f"--policy {shown(spec)} needs a name after the colon.")
    if kind in ("action", "column") and rest.startswith("file:"):
        return replace(parse_policy(rest), holds=kind)
    if kind != "file":
        return Policy(kind, rest, rest)
    path, _, column = rest.rpartition("#")
    if not path or not column.strip() or os.path.exists(rest):
        return Policy(kind, Path(Path(rest).name.removesuffix(".gz")).stem, path=rest)
    return Policy(kind, column, column, path=path)


def checked_max_weight(max_weight: Any) -> float | None:
    if max_weight is None:
        return None
    value = as_floats(max_weight, "--max-weight")
    if value.ndim or not 1 <= value < np.inf:
        raise InputError(
            f"--max-weight is {shown(max_weight)}. Weights have a mean of 1, "
            "so give one finite number above 1."
        )
    return float(value)


def checked_reward_range(reward_range: Any) -> tuple[float, float]:
    """The data's own check, with the flag's name in its message."""
    try:
        return data.checked_reward_range(reward_range)
    except InputError as error:
        raise InputError(str(error).replace("reward_range", "--reward-range", 1)) from None
