"""The arguments of a reader, checked before any line is read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import as_floats
from jaxel.bandits import data
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.chunks import Sparse
from jaxel.readers.headers import matches
from jaxel.readers.policies import PolicySpec, by_action, column_or_number
from jaxel.trials.features import MOST_COVARIATES

Range = tuple[float, float] | str  # (least, greatest), or the word "observed"


class SecondOutcome(NamedTuple):
    column: str
    range: Range
    margin: float
    costs: bool


@dataclass(frozen=True)
class Options:
    policies: Sequence[PolicySpec]
    reward: str | None
    # For each action, the column or the number that gives its propensity. The key None means that
    # one column or number gives the propensity of whichever action was logged.
    propensity: Mapping[str | None, str]
    max_weight: Mapping[str, float]  # the largest possible weight, by policy name
    reward_range: Range
    costs: bool
    skip_bad_rows: bool
    assume: Any = None
    action: str | None = None
    count: str | None = None
    trials: str | None = None
    per: str | None = None
    sample_weight: str | None = None
    decimal: str | None = None
    negate: bool = False  # the reward column holds costs, which are negated to give rewards
    cluster: str | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    # For each action, the column of its predicted rewards. The key None serves every action.
    predictions: Mapping[str | None, str] = field(default_factory=dict)
    estimate_propensity: bool = False
    reward_model: Any = None
    propensity_model: Any = None
    by: str | None = None
    guardrail: SecondOutcome | None = None
    # For a trajectory, how each column of every stage is read. If set, `roles` returns this.
    roles_in_stages: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [policy.name for policy in self.policies]
        estimate, covariates, second = self.estimate_propensity, self.covariates, self.guardrail
        weighed = {policy.name for policy in self.policies if policy.kind == "weight"}
        strays = [name for name in self.categorical if not matches(name, covariates)]
        ranges = {self.reward_range, second.range if second else (0, 1)}
        faults = {
            "No policy is given. Give --policy with a column of the target policy's "
            "probabilities, uniform:K or logging; or give --weight with a column of weights.": (
                not names
            ),
            f"Two policies have one name among {listed(names)}. Give each one once.": (
                len(set(names)) < len(names)
            ),
            "--weight needs --max-weight: the largest weight that could occur, seen or not. "
            "It cannot be told from the weights in the log.": weighed - set(self.max_weight),
            f"--decimal is {shown(self.decimal)}. Give '.' or ','.": (
                self.decimal not in (None, ".", ",")
            ),
            "--trials counts independent events, and --per makes each row one unit. Give one of "
            "the two.": self.trials and self.per,
            "With --trials, each event's outcome is 0 or 1. Leave out its range.": (
                self.trials and ranges - {(0, 1), data.OBSERVED}
            ),
            f"--covariates has {len(covariates)} columns. Give at most {MOST_COVARIATES}.": (
                len(covariates) > MOST_COVARIATES
            ),
            f"--categorical has {listed(strays)}. Name it in --covariates too.": strays,
            "--estimate-propensity is for a log without propensities. Leave it out, or leave out "
            "--propensity and --weight.": estimate and (self.propensity or weighed),
            "--reward-model needs --covariates to learn from, and no --predictions.": (
                self.reward_model is not None and (self.predictions or not covariates)
            ),
            "--propensity-model needs --estimate-propensity and --covariates.": (
                self.propensity_model is not None and not (estimate and covariates)
            ),
            "--predictions takes the place of the model of --covariates. Give one of the two.": (
                self.predictions and covariates and not (estimate or second)
            ),
            "--guardrail compares two policies on a second outcome. Give a column other than the "
            "reward, and at least two --policy.": (
                second and (second.column == self.reward or len(names) < 2)
            ),
        }
        self._refuse_later_columns()
        for message in filter(faults.get, faults):
            raise InputError(message)

    def _refuse_later_columns(self) -> None:
        """Refuse a covariate, segment or prediction column that is known only after the action.

        Adjusting for such a column, or splitting the log by it, would bias the answer.
        """
        later = {self.reward: "reward", self.action: "action", self.per: "reward's denominator"}
        later[self.guardrail and self.guardrail.column] = "guardrail"
        later[self.propensity.get(None)] = "probability of the logged action, and so depends on it"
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

    def has(self, *kinds: str) -> bool:
        return any(policy.kind in kinds for policy in self.policies)

    @property
    def needs_action(self) -> bool:
        chooses = any(policy.holds == "action" for policy in self.policies)
        by_action = {*self.predictions, *self.propensity} - {None}
        return bool(
            chooses or by_action or self.has("always", "chance") or self.estimate_propensity
        )

    @property
    def is_modelled(self) -> bool:
        return bool(self.covariates or self.predictions or self.estimate_propensity)

    @property
    def is_ratio(self) -> bool:
        return bool(self.per or self.sample_weight)

    @property
    def keeps_rows(self) -> bool:
        groups = self.cluster or self.by or self.guardrail or self.roles_in_stages
        return bool(self.is_modelled or self.is_ratio or groups)

    @property
    def needs_propensity(self) -> bool:
        is_target = any(policy.kind not in ("logging", "weight") for policy in self.policies)
        return is_target and not self.estimate_propensity

    @property
    def roles(self) -> dict[str, str]:
        """For each column that the options name, a phrase that tells the user how it is read."""
        if self.roles_in_stages:
            return dict(self.roles_in_stages)
        goal = "cost, so lower is better" if self.costs else "reward, so higher is better"
        each = f": the successes among {shown(self.trials)}" * bool(self.trials)
        each += f": a total over {shown(self.per)}" * bool(self.per)
        roles: list[tuple[Any, str]] = [
            (
                self.reward,
                "the cost, whose negative is the reward" if self.negate else f"the {goal}{each}",
            ),
            (self.action, "the logged action"),
            *(
                (name, f"the logger's chance of {_which(key)}")
                for key, name in self.propensity.items()
            ),
            (self.count, "how many such rows the row stands for"),
            (self.trials, "how many independent events the row holds"),
            (self.per, "the denominator: values are ratios of sums, and a row is one unit"),
            (self.sample_weight, "a survey weight, which adds no events"),
            (self.cluster, "the cluster, whose rows are not independent"),
            (self.guardrail and self.guardrail.column, f"the guardrail{each}"),
            *(
                (name, f"the predicted reward of {_which(key)}")
                for key, name in self.predictions.items()
            ),
            *((Sparse(name), "a covariate") for name in self.covariates),
            (self.by and Sparse(self.by), "the segment"),
        ]
        for policy in self.policies:
            holds = {"action": "chosen action", "weight": "importance weight"}
            holds |= {"column": "chance of the logged action", "chance": "chance of each action"}
            if policy.kind in holds:
                roles.append((policy.column, f"a policy's {holds[policy.kind]}"))
            for key, name in policy.by_action.items():
                roles.append((name, f"a policy's chance of {_which(key)}"))
        return {name: "; ".join(r for n, r in roles if n == name) for name, _ in roles if name}


def _which(action: str | None) -> str:
    return "the logged action" if action is None else f"the action {shown(action)}"


def as_texts(value: Any, flag: str) -> list[str]:
    """Turn None, one name or a sequence of names into a list of names."""
    items = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(items, Sequence) or not all(
        isinstance(item, str) and item.strip() for item in items
    ):
        raise InputError(f"{flag} is {shown(value)}. Give a name, as text.")
    return list(items)


def as_text(value: Any, flag: str) -> str | None:
    return None if value is None else as_texts([value], flag)[0]


def as_names(value: Any, flag: str) -> tuple[str, ...]:
    """The distinct column names in a list, or in one string that separates them by commas."""
    names = value.split(",") if isinstance(value, str) else value
    names = list(names) if hasattr(names, "tolist") else names
    return tuple(dict.fromkeys(name.strip() for name in as_texts(names, flag)))


def one_or_by_action(value: Any, flag: str) -> dict[str | None, str]:
    if isinstance(value, Mapping) or (isinstance(value, str) and "=" in value):
        return by_action(value, flag)
    return {} if value is None else {None: column_or_number(value, flag)}


def checked_max_weight(given: Any, policies: Sequence[PolicySpec]) -> dict[str, float]:
    """The weight bound that the user gave for each policy, by the policy's name.

    `given` is one number for all policies, a dictionary by name, or a list of strings such as "50"
    and "new=20". A policy with no bound is left out.
    """
    names = [policy.name for policy in policies if policy.kind != "logging"]
    if isinstance(given, list) and all(isinstance(item, str) for item in given):
        pairs = [item.rpartition("=")[::2] for item in given]
    else:
        pairs = list(given.items()) if isinstance(given, Mapping) else [("", given)]
    bounds: dict[str, float] = {}
    for name, value in pairs if given is not None else ():
        with suppress(ValueError):
            value = float(value) if isinstance(value, str) else value
        bound = as_floats(value, "--max-weight")
        if bound.ndim or not 1 <= bound < np.inf or bounds.setdefault(name, float(bound)) != bound:
            raise InputError(
                f"--max-weight is {shown(given)}. Weights have a mean of 1, so give one finite "
                "number above 1 for all the policies, or one for each by name."
            )
        if name and name not in names:
            raise InputError(f"--max-weight names {shown(name)}. Give one of {listed(names)}.")
    return {name: top for name in names if (top := bounds.get(name, bounds.get("")))}


def checked_reward_range(given: Any, flag: str = "--reward-range") -> Range:
    """`bandits.data.checked_reward_range`, with the flag's name in its message."""
    try:
        return data.OBSERVED if data.is_observed(given) else data.checked_reward_range(given)
    except InputError as error:
        message = str(error).replace("reward_range", flag, 1).removesuffix(".")
        raise InputError(f"{message}, or {data.OBSERVED}.") from None
