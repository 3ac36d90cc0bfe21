"""From a chunk's cells to checked rewards, importance weights and counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.actions import Actions, Codes, Logged
from jaxel.readers.chunks import Cells, Constant, shown
from jaxel.readers.dsjson import COST, REAL_COST
from jaxel.readers.options import Options, Policy, Range, constant_of
from jaxel.readers.policy_file import PolicyFile
from jaxel.readers.rounding import SINGLE, as_probabilities, slack
from jaxel.readers.screen import Mask, Screen

_SLIGHT = 2e-3  # of a weight or of the reward range: less is put back inside its bound unsaid


class Events(NamedTuple):
    """The usable events of a chunk."""

    weights: Floats  # (events, policies)
    rewards: Floats
    logged: Logged
    pdrop: Floats
    smallest: float  # the least propensity listed, of an action chosen or not
    tops: Floats  # (policies,): the largest probability that each policy can give
    untried: Floats | None


def checked_events(
    screen: Screen,
    options: Options,
    files: dict[str, PolicyFile],
    actions: Actions,
    check_more: Callable[[Screen], None],
) -> Events:
    chunk, size = screen.chunk, len(screen.usable)
    labelled = {options.action, *(p.column for p in options.policies if p.kind == "action")}
    labelled |= {options.cluster, options.by, *options.covariates}
    screen.numbers.observe(cells for name, cells in chunk.cells.items() if name not in labelled)

    rewards = screen.column(str(options.reward), "cost" if options.negate else _goal(options))
    rewards = 0.0 - rewards if options.negate else rewards + 0.0  # no negative zeros
    propensities = _propensities(screen, options.propensity)
    counts = _not_negative(screen, options.count, "count") if options.count else np.ones(size)
    codes = _logged_actions(screen, options, actions)
    if codes is not None:
        actions.held |= actions.among(codes[screen.usable & (counts > 0)])
    logged = Logged(codes, propensities, counts)
    if chunk.decisions:
        _check_apprentice(screen, chunk.decisions.apprentice == 1, options)

    targets, tops = np.ones((2, size, len(options.policies)))
    weights = targets.copy()
    with np.errstate(all="ignore"):  # rows that are already marked hold anything
        for at, policy in enumerate(options.policies):
            if policy.kind == "weight":
                weights[:, at] = targets[:, at] = _not_negative(screen, policy.name, "weight")
            elif policy.kind != "logging":
                targets[:, at] = _target(screen, policy, logged, files, actions)
                weights[:, at] = targets[:, at] / propensities
                tops[:, at] = targets[:, at] if policy.kind == "uniform" else 1
        rewards = within_range(
            screen, rewards, options.reward_range, _goal(options), options.negate
        )
        for policy, column, target in zip(options.policies, weights.T, targets.T, strict=True):
            screen.refuse(np.isinf(column), "the propensity is too small to divide by. Correct it.")
            if options.max_weight is not None:
                _keep_within_bound(screen, policy, column, target, propensities, options.max_weight)
    check_more(screen)
    screen.settle()

    used, pdrop = screen.usable, chunk.decisions.pdrop if chunk.decisions else np.zeros(size)
    least = propensities if chunk.smallest is None else np.fmin(propensities, chunk.smallest)
    return Events(
        weights[used],
        rewards[used],
        Logged(None if codes is None else codes[used], propensities[used], counts[used]),
        pdrop[used],
        float(least[used].min(initial=1)),
        tops[used].max(axis=0, initial=0),
        None if chunk.untried is None else chunk.untried[used],
    )


def _goal(options: Options) -> str:
    return "cost" if options.costs else "reward"


def _propensities(screen: Screen, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(screen.usable))
    if isinstance(name, Constant) and not any(
        cell is not None and cell == cell for cell in screen.chunk.cells.get(name, ())
    ):
        if not 0 < constant_of(name) <= 1:
            raise InputError(
                f"--propensity is {name}, and {screen.account.name} has no such column. Give a "
                "column, or a number in (0, 1] such as 0.5 or 1/3."
            )
        return np.full(len(screen.usable), constant_of(name))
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
    return as_probabilities(values)


def _not_negative(screen: Screen, name: str, role: str) -> Floats:
    values = screen.column(name, role)
    screen.reject(
        values < 0,
        f"negative {role}",
        lambda at: f"the {role} ({shown(name)}) is negative: {values[at]:.12g}. Give 0 or more.",
    )
    return values


def _logged_actions(screen: Screen, options: Options, actions: Actions) -> Codes | None:
    cells: Cells
    if screen.chunk.decisions:
        cells, what = screen.chunk.decisions.action, "the logged action"
    elif options.action is not None:
        cells, what = screen.chunk.cells[options.action], shown(options.action)
    else:
        return None
    if options.has("action", "file", "always") or options.is_modelled:
        return actions.required(screen, cells, what)
    return actions.codes(cells)


def _check_apprentice(screen: Screen, marked: Mask, options: Options) -> None:
    cause = (
        f"{COST} differs from {REAL_COST}, which marks apprentice mode: the baseline's action was "
        f"shown in place of the logged one, and {COST} only scores their agreement."
    )
    advice = f"--policy logging --reward {REAL_COST} gives the baseline's value."
    if any(policy.kind != "logging" for policy in options.policies):
        screen.refuse(marked, f"{cause} So this log cannot evaluate another policy. {advice}")
    if options.reward == REAL_COST:
        advice = "So the value of 'logging' is the baseline's, and not the learner's."
    screen.doubt(marked, f"{cause} {advice}")


def _target(
    screen: Screen, policy: Policy, logged: Logged, files: dict[str, PolicyFile], actions: Actions
) -> Floats:
    """The policy's probability of each logged action."""
    if policy.kind == "uniform":
        return _uniform(screen, policy.actions)
    if policy.kind == "file":
        return files[policy.name].probabilities(screen, logged, actions)
    if policy.kind in ("action", "always"):
        chosen = chosen_actions(screen, policy, actions)
        return actions.agreement(screen, policy.name, chosen, logged)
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


def chosen_actions(screen: Screen, policy: Policy, actions: Actions) -> Codes:
    cells = (
        [policy.always] * len(screen.usable) if policy.always else screen.chunk.cells[policy.name]
    )
    return actions.required(screen, cells, shown(policy.name))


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
        )
    return np.full(len(screen.usable), 1 / given)


def within_range(
    screen: Screen, rewards: Floats, limits: Range, goal: str, negated: bool = False
) -> Floats:
    if isinstance(limits, str):
        return rewards
    (low, high), seen = limits, rewards[screen.usable]
    what = "the reward (minus the cost)" if negated else f"the {goal}"
    flag = "--guardrail-range" if goal == "guardrail" else "--reward-range"
    inside = np.clip(rewards, low, high)
    if (outside := (rewards < low) | (rewards > high)).any():
        room = slack(rewards) + SINGLE * max(abs(low), abs(high))
        outside &= abs(rewards - inside) > np.minimum(room, _SLIGHT * (high - low))
    screen.refuse(
        outside,
        lambda at: (
            f"{what} is {float(rewards[at])!r}, outside the range [{low:.12g}, {high:.12g}]. "
            + "To keep the costs as they are, with lower better, give --costs. "
            * bool(negated and rewards[at] < 0)
            + f"Give the least and the greatest possible {goal} with {flag} LO HI or, if there "
            f"are none, give {flag} observed. "
            f"Those seen so far include {seen.min():.12g} and {seen.max():.12g}."
        ),
    )
    return inside


def _keep_within_bound(
    screen: Screen,
    policy: Policy,
    weights: Floats,
    targets: Floats,
    propensities: Floats,
    bound: float,
) -> None:
    """Lower the weights that only rounding has lifted above the bound, and refuse the others."""
    if not (weights > bound).any():
        return
    least = targets if policy.kind == "uniform" else targets - slack(targets)
    if policy.kind != "weight":
        least = least / (propensities + slack(propensities))
    screen.refuse(
        least > bound * (1 + SINGLE),
        lambda at: (
            f"the weight of {shown(policy.name)} is {float(weights[at])!r}, above "
            f"--max-weight {bound:.12g}. Raise that to the largest weight that could occur."
        ),
    )
    screen.doubt(
        weights > bound * (1 + _SLIGHT),
        f"the weight of {shown(policy.name)} is above --max-weight {bound:.12g}, by no more "
        "than the rounding of its probabilities, and was lowered to it. Give them unrounded "
        "or, if they are exact, raise the bound.",
    )
    np.minimum(weights, bound, out=weights)
