"""The logger's and each policy's probability of the logged action, for a chunk's events."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.actions import Actions, Events
from jaxel.readers.cells import action_label, is_missing
from jaxel.readers.chunks import Constant, Pattern
from jaxel.readers.column import Column
from jaxel.readers.headers import action_in
from jaxel.readers.policies import PolicySpec, constant_of
from jaxel.readers.rounding import SUM_TOLERANCE, as_probabilities
from jaxel.readers.screen import Screen


def propensities(screen: Screen, given: Mapping[Any, str], actions: Actions, codes: Any) -> Floats:
    table = {key: _probabilities(screen, name, "propensity") for key, name in given.items()}
    if not table or None in table:
        values = table.get(None, np.ones(len(screen.usable)))
    else:
        values = actions.chances(screen, table, codes, "--propensity")
        chances = np.array([*table.values()])
        too_large = chances.sum(axis=0) > 1 + SUM_TOLERANCE
        screen.refuse(too_large, "the propensities of the actions add up to over 1. Correct them.")
        screen.chunk.smallest = chances.min(axis=0, where=chances > 0, initial=1)
    screen.reject(
        values == 0,
        "propensity outside (0, 1]",
        lambda _: (
            "the propensity is 0, outside (0, 1]. A logged action had some chance of being taken: "
            "log its probability unrounded."
        ),
    )
    return values


def target(screen: Screen, policy: PolicySpec, actions: Actions, events: Events) -> Floats:
    """The policy's probability of each logged action.

    If the policy gives its chosen action, or its probability of every action, those are also stored
    in `events`, under keys that start with "pick" or "chance".
    """
    cells, name = screen.chunk.cells, policy.name
    if policy.kind == "uniform":
        return _uniform(screen, policy.actions)
    if policy.kind == "column":
        return _probabilities(screen, str(policy.column), "target probability")
    if policy.kind == "chance":
        given = policy.by_action
        if isinstance(policy.column, Pattern):
            labels = {column: action_in(column, policy.column) for column in cells}
            given = {action_label(label): column for column, label in labels.items() if label}
        table = {key: _probabilities(screen, given[key], "target probability") for key in given}
        return from_table(screen, name, table, actions, events, shown(name))
    always = Column([policy.always], np.zeros(len(screen.usable), np.intp))
    chosen = always if policy.always else cells[str(policy.column)]
    events["pick", name] = actions.required(screen, chosen, shown(name))
    return actions.agreement(screen, name, events["pick", name], events)


def from_table(
    screen: Screen, name: str, table: dict[str, Floats], actions: Actions, events: Events, what: str
) -> Floats:
    """The logged action's probability, for a policy given as one column for each action."""
    if len(table) > 1:
        sums = np.sum(list(table.values()), axis=0)
        screen.refuse(
            abs(sums - 1) > SUM_TOLERANCE,
            lambda at: (
                f"this event's row in {what} adds up to {sums[at]:g}, not 1. Give one probability "
                "for each action, and no scores or other columns."
            ),
        )
        counts = np.where(screen.usable, events["count"], 0)
        for label, column in zip(actions.spelt_as_logged([*table]), table.values(), strict=True):
            chances = events["chance", name, actions.code_of(label)] = np.where(counts, column, 0)
            actions.picks[name] += {label: (counts * chances).sum()}
    return actions.chances(screen, table, events["action"], what)


def _probabilities(screen: Screen, name: str, role: str) -> Floats:
    cells, limits = screen.chunk.cells.get(name), "(0, 1]" if role == "propensity" else "[0, 1]"
    if isinstance(name, Constant) and (cells is None or all(map(is_missing, cells.distinct))):
        if not 0 <= constant_of(name) <= 1:
            raise InputError(
                f"The {role} is {name}, and {screen.account.name} has no such column. Give a "
                f"column, or a number in {limits} such as 0.5 or 1/3."
            )
        return np.full(len(screen.usable), constant_of(name))
    values = as_probabilities(screen.column(name, role, probability=True))
    fix = "A percentage needs its % sign. Continuous actions are not supported."
    if role != "propensity":
        fix = "For chosen actions give --policy action:COLUMN; for importance weights, --weight."
    screen.reject(
        (values < 0) | (values > 1),
        f"{role} outside {limits}",
        lambda at: f"the {role} ({shown(name)}) is {values[at]:.12g}, outside {limits}. {fix}",
    )
    if "%" in name and "%" not in str(screen.chunk.cells[name][0]):
        sentence = f"{shown(name)} has no % sign in its values, which were read as fractions of 1."
        screen.account.doubt(screen.chunk.places[0], sentence, None)
    return values


def _uniform(screen: Screen, given: int | None) -> Floats:
    decisions = screen.chunk.decisions
    if decisions and given is None:
        screen.refuse(
            np.isnan(decisions.offered),
            "this event does not say how many actions there are, or a number touches the bar and "
            "is a tag. Give --policy uniform:K, with K that number.",
        )
        return 1 / decisions.offered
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
        screen.doubt(
            decisions.offered < given,
            f"fewer than {given} actions are listed as available, yet uniform:{given} takes "
            "them all. For the uniform policy on those listed, give plain --policy uniform.",
            "actions",
        )
    return np.full(len(screen.usable), 1 / given)
