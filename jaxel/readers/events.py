"""From a chunk's cells to checked rewards, importance weights and counts."""

from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.data import ROUNDING
from jaxel.readers.cells import action_labels, loose_label
from jaxel.readers.chunks import SLATES, Cells, shown, unsupported
from jaxel.readers.options import Options, Policy
from jaxel.readers.policy_file import PolicyFile
from jaxel.readers.screen import Screen

Labels = list[str | None]


class Events(NamedTuple):
    """The usable events of a chunk."""

    weights: Floats  # (events, policies)
    rewards: Floats
    counts: Floats
    pdrop: Floats
    smallest: float  # the least propensity listed, of an action chosen or not
    tops: Floats  # (policies,): the largest probability that each policy can give


def checked_events(screen: Screen, options: Options, files: dict[str, PolicyFile]) -> Events:
    chunk, size = screen.chunk, len(screen.usable)
    labelled = {options.action, *(p.column for p in options.policies if p.kind == "action")}
    screen.numbers.observe(cells for name, cells in chunk.cells.items() if name not in labelled)

    rewards = screen.column(str(options.reward), "cost" if options.negate else _goal(options))
    rewards = 0.0 - rewards if options.negate else rewards + 0.0  # no negative zeros
    propensities = _propensities(screen, options.propensity)
    counts = _not_negative(screen, options.count, "count") if options.count else np.ones(size)
    logged = _logged_actions(screen, options)

    weights, tops = np.ones((2, size, len(options.policies)))
    with np.errstate(all="ignore"):  # rows that are already marked hold anything
        for at, policy in enumerate(options.policies):
            if policy.kind == "weight":
                weights[:, at] = _not_negative(screen, policy.name, "weight")
            elif policy.kind != "logging":
                target = _target(screen, policy, logged, files)
                weights[:, at] = target / propensities
                tops[:, at] = target if policy.kind == "uniform" else 1
    _check_rewards(screen, rewards, options)
    for policy, column in zip(options.policies, weights.T, strict=True):
        _check_weight(screen, policy.name, column, options.max_weight)
    screen.settle()

    used, pdrop = screen.usable, chunk.decisions.pdrop if chunk.decisions else np.zeros(size)
    if chunk.smallest is not None:
        propensities = np.fmin(propensities, chunk.smallest)
    return Events(
        weights[used],
        rewards[used],
        counts[used],
        pdrop[used],
        float(propensities[used].min(initial=1)),
        tops[used].max(axis=0, initial=0),
    )


def _goal(options: Options) -> str:
    return "cost" if options.costs else "reward"


def _propensities(screen: Screen, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(screen.usable))
    values = _probabilities(screen, name, "propensity")
    screen.reject(
        (values <= 0) | (values > 1),
        "propensity outside (0, 1]",
        lambda at: (
            f"the propensity ({shown(name)}) is {values[at]:.12g}, outside (0, 1]. "
            + (
                "A logged action had some chance of being taken: log its probability unrounded."
                if values[at] <= 0
                else "A percentage needs its % sign. Continuous actions are not supported."
            )
        ),
    )
    return values


def _probabilities(screen: Screen, name: str, role: str) -> Floats:
    values = screen.column(name, role, probability=True)
    if "%" in name and "%" not in str(screen.chunk.cells[name][0]):
        screen.account.doubt(
            screen.chunk.places[0],
            f"{shown(name)} is named as a percentage, but its values have no % sign and were read "
            "as fractions of 1. If they are percentages, add the sign.",
        )
    return values


def _not_negative(screen: Screen, name: str, role: str) -> Floats:
    values = screen.column(name, role)
    screen.reject(
        values < 0,
        f"negative {role}",
        lambda at: f"the {role} ({shown(name)}) is negative: {values[at]:.12g}. Give 0 or more.",
    )
    return values


def _logged_actions(screen: Screen, options: Options) -> Labels | None:
    if not options.has("action", "file"):
        return None
    if screen.chunk.decisions:
        return _labels(screen, screen.chunk.decisions.action, "the logged action")
    if options.action is None:
        return None
    return _labels(screen, screen.chunk.cells[options.action], shown(options.action))


def _labels(screen: Screen, cells: Cells, what: str) -> Labels:
    items = cells.tolist() if isinstance(cells, np.ndarray) else cells
    screen.refuse(
        np.array([isinstance(item, list | np.ndarray) for item in items]),
        lambda _: unsupported(SLATES, f"a list of actions in {what}"),
    )
    labels = action_labels(items)
    screen.reject(
        np.array([label is None for label in labels]),
        "missing action",
        lambda _: f"the action is missing ({what}). Fill it in.",
    )
    return labels


def _target(
    screen: Screen, policy: Policy, logged: Labels | None, files: dict[str, PolicyFile]
) -> Floats:
    """The policy's probability of each logged action."""
    if policy.kind == "uniform":
        return _uniform(screen, policy.actions)
    if policy.kind == "file":
        return files[policy.name].probabilities(screen, logged)
    if policy.kind == "action":
        return _agreement(screen, policy.name, logged or [])
    values = _probabilities(screen, policy.name, "target probability")
    screen.reject(
        (values < 0) | (values > 1),
        "target probability outside [0, 1]",
        lambda at: (
            f"the target probability ({shown(policy.name)}) is {values[at]:.12g}, outside "
            "[0, 1]. For a column of chosen actions give --policy action:COLUMN; "
            "for importance weights, --weight."
        ),
    )
    return values


def _uniform(screen: Screen, given: int | None) -> Floats:
    decisions = screen.chunk.decisions
    if decisions and given is None:
        return 1 / decisions.actions
    assert given is not None
    if decisions:
        action, actions = decisions.action, decisions.actions
        screen.refuse(
            abs(actions - given) > 0,
            lambda at: (
                f"this event has {actions[at]:g} actions, not the {given} of "
                f"uniform:{given}. Give plain --policy uniform, which takes each event's number."
            ),
        )
        screen.refuse(
            action > given,
            lambda at: (
                f"the action is {action[at]:g}, but uniform:{given} has actions 1 to "
                f"{given}. Give the K of vw --cb K."
            ),
        )
    return np.full(len(screen.usable), 1 / given)


def _agreement(screen: Screen, name: str, logged: Labels) -> Floats:
    chosen = _labels(screen, screen.chunk.cells[name], shown(name))
    if decisions := screen.chunk.decisions:
        numbers = screen.numbers.read(list(chosen))
        screen.refuse(
            ~((numbers >= 1) & (numbers <= decisions.actions) & (numbers % 1 == 0)),
            lambda at: (
                f"{shown(name)} chooses {shown(chosen[at])}, but this event's actions are "
                f"numbered 1 to {decisions.actions[at]:g}. Count them from 1."
            ),
        )
    pairs = list(zip(chosen, logged, strict=True))
    alike = {
        (a, b) for a, b in set(pairs) if a and b and a != b and loose_label(a) == loose_label(b)
    }
    screen.refuse(
        np.array([pair in alike for pair in pairs]),
        lambda at: (
            f"{shown(name)} chooses {shown(chosen[at])} and the log has "
            f"{shown(logged[at])}, which may be one action or two. Spell one action in one way, "
            "and make two differ in more than letter case, leading zeros or a final period."
        ),
    )
    return np.array([a == b for a, b in pairs], dtype=np.float64)


def _check_rewards(screen: Screen, rewards: Floats, options: Options) -> None:
    (low, high), goal, seen = options.reward_range, _goal(options), rewards[screen.usable]
    what = "the reward (minus the cost)" if options.negate else f"the {goal}"
    screen.refuse(
        (rewards < low) | (rewards > high),
        lambda at: (
            f"{what} is {float(rewards[at])!r}, outside the range [{low:.12g}, {high:.12g}]. "
            f"Give the least and the greatest possible {goal} with --reward-range LO HI. "
            f"Those seen so far include {seen.min():.12g} and {seen.max():.12g}."
        ),
    )


def _check_weight(screen: Screen, name: str, weights: Floats, bound: float | None) -> None:
    screen.refuse(
        np.isinf(weights), lambda _: "the propensity is too small to divide by. Correct it."
    )
    if bound is not None:
        screen.refuse(
            weights > bound * (1 + ROUNDING),
            lambda at: (
                f"the weight of {shown(name)} is {float(weights[at])!r}, above "
                f"--max-weight {bound:.12g}. Raise that to the largest weight that could occur."
            ),
        )
