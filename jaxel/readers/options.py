"""The arguments of a reader, checked before any line is read."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import as_floats
from jaxel.bandits import data
from jaxel.errors import InputError
from jaxel.readers.cells import action_label
from jaxel.readers.chunks import Constant, Sparse, shown
from jaxel.readers.headers import matches
from jaxel.trials.features import MOST_COVARIATES

_PREFIXES = ("column", "action", "weight", "file", "always")
Range = tuple[float, float] | str  # or "observed"


@dataclass(frozen=True)
class Policy:
    """A target policy: where its probability of the logged action, or its weight, comes from."""

    kind: str  # "logging", "uniform", or one of _PREFIXES
    name: str
    column: str | None = None
    actions: int | None = None
    path: str | None = None
    holds: str | None = None  # "action" or "column", where the user says what a file holds
    always: str | None = None


class SecondOutcome(NamedTuple):
    column: str
    range: Range
    margin: float
    costs: bool


@dataclass(frozen=True)
class Options:
    policies: tuple[Policy, ...]
    reward: str | None
    propensity: str | None
    max_weight: float | None
    reward_range: Range
    costs: bool
    skip_bad_rows: bool
    action: str | None = None
    count: str | None = None
    decimal: str | None = None
    negate: bool = False  # the reward column holds costs, and the answers are to be rewards
    cluster: str | None = None
    covariates: tuple[str, ...] = ()
    predictions: Mapping[str | None, str] = field(default_factory=dict)  # columns, by action
    estimate_propensity: bool = False
    reward_model: Any = None
    propensity_model: Any = None
    by: str | None = None
    guardrail: SecondOutcome | None = None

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
        self._check_columns()
        self._check_models()

    def _check_columns(self) -> None:
        """What is known only after the action cannot adjust for it, or pick segments."""
        second = self.guardrail and self.guardrail.column
        later = {self.reward: "reward", self.action: "action", second: "guardrail"}
        later[self.propensity] = "probability of the logged action, and so depends on it"
        for policy in self.policies:
            if policy.kind in ("column", "weight"):
                later[policy.column] = "policy's figure for the logged action, and so depends on it"
        earlier = [*(("--covariates", name) for name in self.covariates), ("--by", self.by)]
        earlier += [("--predictions", name) for name in self.predictions.values()]
        for flag, name in earlier:
            for column, role in later.items():
                if name and column and matches(name, [column]):
                    raise InputError(
                        f"{flag} has {shown(name)}, which is the {role}. It takes only what was "
                        "known before the action: leave that column out."
                    )
        if second and (second == self.reward or len(self.policies) < 2):
            raise InputError(
                "--guardrail compares two policies on a second outcome. Give a column other than "
                "the reward, and at least two --policy."
            )

    def _check_models(self) -> None:
        estimate, covariates = self.estimate_propensity, self.covariates
        faults = {
            f"--covariates has {len(covariates)} columns. Give at most {MOST_COVARIATES}.": (
                len(covariates) > MOST_COVARIATES
            ),
            "--estimate-propensity is for a log without propensities. Leave it out, or leave out "
            "--propensity and --weight.": estimate and (self.propensity or self.has("weight")),
            "--reward-model needs --covariates to learn from, and no --predictions.": (
                self.reward_model is not None and (self.predictions or not covariates)
            ),
            "--propensity-model needs --estimate-propensity and --covariates.": (
                self.propensity_model is not None and not (estimate and covariates)
            ),
            "--predictions takes the place of the model of --covariates. Give one of the two.": (
                self.predictions and covariates and not (estimate or self.guardrail)
            ),
        }
        for message in filter(faults.get, faults):
            raise InputError(message)

    def has(self, *kinds: str) -> bool:
        return any(policy.kind in kinds for policy in self.policies)

    @property
    def chooses(self) -> bool:
        """Whether some policy is given by the actions that it chooses."""
        return self.has("action", "always") or any(one.holds == "action" for one in self.policies)

    @property
    def needs_action(self) -> bool:
        return self.chooses or self.estimate_propensity or bool(set(self.predictions) - {None})

    @property
    def is_modelled(self) -> bool:
        return bool(self.covariates or self.predictions or self.estimate_propensity)

    @property
    def keeps_rows(self) -> bool:
        return bool(self.is_modelled or self.cluster or self.by or self.guardrail)

    @property
    def needs_propensity(self) -> bool:
        return self.has("uniform", "column", "action", "file", "always") and (
            not self.estimate_propensity
        )

    @property
    def columns(self) -> list[str]:
        """The columns to read from the log."""
        own = [policy.column for policy in self.policies if policy.kind != "file"]
        named = [self.reward, self.propensity, self.action, self.count, *own, self.cluster]
        named += [*self.predictions.values(), self.guardrail and self.guardrail.column]
        named += [Sparse(name) for name in (*self.covariates, self.by) if name]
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


def as_names(value: Any, flag: str) -> tuple[str, ...]:
    """A list of columns, or one text with commas."""
    names = value.split(",") if isinstance(value, str) else value
    names = list(names) if hasattr(names, "tolist") else names
    return tuple(dict.fromkeys(name.strip() for name in as_texts(names, flag)))


def as_predictions(value: Any) -> dict[str | None, str]:
    """One column, or one an action: a dictionary, or text such as "A=q_a,B=q_b"."""
    if isinstance(value, str) and "=" in value:
        value = dict(item.partition("=")[::2] for item in as_names(value, "--predictions"))
    pairs = value.items() if isinstance(value, Mapping) else [(None, value)] * (value is not None)
    return {action_label(key): as_texts([name], "--predictions")[0] for key, name in pairs}


def as_propensity(value: Any) -> str | None:
    """A column's name. One that spells a number stands for it, unless there is such a column."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    text = repr(float(value)) if is_number else as_text(value, "--propensity")
    return text if text is None or np.isnan(constant_of(text)) else Constant(text)


def constant_of(text: str) -> float:
    """The number in 0.5, 0,5, 1/3 or 50%, or NaN."""
    top, slash, bottom = text.replace(",", ".").replace("%", "/100").partition("/")
    with suppress(ValueError, ZeroDivisionError):
        return float(top) / float(bottom if slash else 1)
    return np.nan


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
    if kind == "always":
        return Policy(kind, spec, always=rest)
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


def checked_reward_range(given: Any, flag: str = "--reward-range") -> Range:
    """The data's own check, with the flag's name in its message."""
    try:
        return data.OBSERVED if data.is_observed(given) else data.checked_reward_range(given)
    except InputError as error:
        message = str(error).replace("reward_range", flag, 1).removesuffix(".")
        raise InputError(f"{message}, or {data.OBSERVED}.") from None
