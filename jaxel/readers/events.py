"""Turn a chunk's cells into checked rewards, importance weights and counts."""

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import shown
from jaxel.readers import targets
from jaxel.readers.actions import Actions, Events
from jaxel.readers.column import Column
from jaxel.readers.dsjson import COST, REAL_COST
from jaxel.readers.options import Options, Range
from jaxel.readers.policies import PolicySpec
from jaxel.readers.policy_file import PolicyFile
from jaxel.readers.rounding import SINGLE, slack
from jaxel.readers.screen import Mask, Screen
from jaxel.readers.slates import whole_slates

# Rounding in a file can push a value just past its limit. A reward is clipped only if it is outside
# its range by less than this share of the range. A weight that is lowered to its bound gets a note
# only if it was above by more than this share of the bound.
_SLIGHT = 2e-3


@np.errstate(all="ignore")  # rows marked unusable may hold any value
def screened_events(
    screen: Screen, options: Options, files: dict[str, PolicyFile], actions: Actions
) -> Events:
    """Read the reward, weights and other numbers of every row of the chunk, usable or not.

    The unusable rows are marked in `screen`, and the caller leaves them out.
    """
    chunk = screen.chunk
    labelled = {options.action, *(p.column for p in options.policies if p.kind == "action")}
    labelled |= {options.cluster, options.by, *options.covariates}
    screen.numbers.observe(cells for name, cells in chunk.cells.items() if name not in labelled)

    events: Events = {"count": np.ones(len(screen.usable))}
    sizes = {"count": options.count, "trials": options.trials, "denominator": options.per}
    for role, name in (sizes | {"sample weight": options.sample_weight}).items():
        if name:
            events[role] = _not_negative(screen, name, role)
    goal = "cost" if options.costs else "reward"
    events["reward"] = _outcome(screen, options, events, str(options.reward), goal)
    if options.guardrail:
        events["guardrail"] = _outcome(
            screen, options, events, options.guardrail.column, "guardrail"
        )
    if chunk.decisions or options.action:
        events["action"] = _logged_actions(screen, options, actions)
        actions.logged.update(
            actions.totals(events["action"], screen.usable & (events["count"] > 0))
        )
    if chunk.decisions:
        events["kept"] = 1 - chunk.decisions.pdrop
        _check_apprentice(screen, chunk.decisions.apprentice == 1, options)
    chances = targets.propensities(screen, options.propensity, actions, events.get("action"))
    events["propensity"] = chances
    if chunk.smallest is not None:
        events["smallest"] = np.fmin(chances, chunk.smallest)
    events |= {("untried", name): shares for name, shares in chunk.untried.items()}

    for policy in options.policies:
        if policy.kind == "logging":
            continue
        if policy.kind == "weight":
            weights = given = _not_negative(screen, str(policy.column), "weight")
        elif policy.kind == "file":
            weights = (given := files[policy.name].target(screen, actions, events)) / chances
        else:
            weights = (given := targets.target(screen, policy, actions, events)) / chances
        screen.refuse(np.isinf(weights), "the propensity is too small to divide by. Correct it.")
        if bound := options.max_weight.get(policy.name):
            weights = _within_bound(screen, policy, weights, given, chances, bound)
        events["weight", policy.name] = weights
    if chunk.slates is not None:
        events["slate"] = whole_slates(screen, options)
    # Only models and --predictions need each policy's chosen action ("pick") or its probability of
    # every action ("chance"). Otherwise drop them, since they would stop equal rows from merging.
    unneeded = () if options.is_modelled else ("pick", "chance")
    return {key: values for key, values in events.items() if key[0] not in unneeded}


def _outcome(screen: Screen, options: Options, events: Events, name: str, goal: str) -> Floats:
    """Read and check the column `name`, which holds the reward or the guardrail's outcome.

    The result is a number of successes with --trials, the ratio to the denominator with --per, and
    otherwise the outcome of one event.
    """
    negate = options.negate and goal != "guardrail"
    values = screen.column(name, "cost" if negate else goal)
    values = 0.0 - values if negate else values + 0.0  # both forms turn -0.0 into 0.0
    if options.trials:
        trials = events["trials"]
        screen.refuse(
            (values < 0) | (values > trials) | (values % 1 != 0) | (trials % 1 != 0),
            lambda at: (
                f"{shown(name)} is {values[at]:.12g} among {trials[at]:.12g} trials. --trials "
                "takes whole numbers of successes: multiply a rate by the trials, and round it. "
                "For a total that is no count of successes, give --per."
            ),
        )
        return values
    limits = (
        options.guardrail.range
        if options.guardrail and goal == "guardrail"
        else options.reward_range
    )
    what = "the reward (minus the cost)" if negate else f"the {goal}"
    if not options.per:
        return _within_range(screen, values, limits, what, goal)
    sizes = events["denominator"]
    screen.refuse(
        (sizes == 0) & (values != 0), f"{what} is not 0, but {shown(options.per)} is. Correct it."
    )
    ratios = values / sizes
    # A row whose denominator is 0 has no ratio. It borrows one from its chunk, so that the checks
    # see no outlier. `fill_empty_ratios` replaces that once the whole log has been read.
    usual = [*ratios[screen.usable & (sizes > 0)][:1], 0 if isinstance(limits, str) else limits[0]]
    ratios = np.where(sizes > 0, ratios, usual[0])
    return _within_range(screen, ratios, limits, f"{what} over {shown(options.per)}", goal)


def fill_empty_ratios(events: Events) -> None:
    """Give each row whose denominator is 0 the least ratio in its segment, or else in the log.

    Such a row carries no weight, but a ratio from elsewhere could widen an observed range.
    """
    has_ratio = events.get("denominator", np.zeros(1)) > 0
    if not has_ratio.any():
        return
    segments = np.unique_inverse(events.get("by", np.zeros(len(has_ratio))))[1]
    for key in events.keys() & {"reward", "guardrail"}:
        least = np.full(segments.max() + 1, np.inf)
        np.minimum.at(least, segments[has_ratio], events[key][has_ratio])
        least[np.isinf(least)] = least.min()
        events[key] = np.where(has_ratio, events[key], least[segments])


def _not_negative(screen: Screen, name: str, role: str) -> Floats:
    values = screen.column(name, role)
    if role == "weight":  # a negative weight may be right, so skipping it would bias the answer
        screen.refuse(
            values < 0,
            lambda at: (
                f"the weight ({shown(name)}) is negative: {values[at]:.12g}. Signed weights need a "
                "lower bound, which a table does not give: build a jaxel.BanditData with one."
            ),
        )
    screen.reject(
        values < 0,
        f"negative {role}",
        lambda at: f"the {role} ({shown(name)}) is negative: {values[at]:.12g}. Give 0 or more.",
    )
    return values


def _logged_actions(screen: Screen, options: Options, actions: Actions) -> np.ndarray:
    if screen.chunk.decisions:
        cells, what = Column.of(screen.chunk.decisions.action), "the logged action"
    else:
        cells, what = screen.chunk.cells[str(options.action)], shown(options.action)
    if options.needs_action or options.has("file") or options.is_modelled:
        return actions.required(screen, cells, what)
    return actions.codes(cells)


def _check_apprentice(screen: Screen, marked: Mask, options: Options) -> None:
    cause = (
        f"{COST} differs from {REAL_COST}, which marks apprentice mode: the baseline's action was "
        f"shown in place of the logged one, and {COST} only scores their agreement."
    )
    advice = f"--policy logging with --reward {REAL_COST} gives the baseline's value."
    if any(policy.kind != "logging" for policy in options.policies):
        screen.refuse(marked, f"{cause} So this log cannot evaluate another policy. {advice}")
    if options.reward == REAL_COST:
        screen.doubt(marked, f"{cause} So the value of 'logging' is the baseline's.", None)
    else:
        screen.doubt(marked, f"{cause} {advice}", "rewards")


def _within_range(screen: Screen, values: Floats, limits: Range, what: str, goal: str) -> Floats:
    if isinstance(limits, str):
        return values
    low, high = limits
    if not (outside := (values < low) | (values > high)).any():
        return values
    inside, seen = np.clip(values, low, high), values[screen.usable]
    flag = "--guardrail-range" if goal == "guardrail" else "--reward-range"
    room = np.minimum(slack(values) + SINGLE * max(abs(low), abs(high)), _SLIGHT * (high - low))
    screen.refuse(
        outside & (abs(values - inside) > room),
        lambda at: (
            f"{what} is {float(values[at])!r}, outside the range [{low:.12g}, {high:.12g}]. "
            + "To keep the costs as they are, with lower better, give --costs. "
            * bool("minus" in what and values[at] < 0)
            + f"Give the least and the greatest possible {goal} with {flag} LO HI or, if there "
            f"are none, give {flag} observed. For a number of successes, give --trials. "
            f"Those seen so far include {seen.min():.12g} and {seen.max():.12g}."
        ),
    )
    return inside


def _within_bound(
    screen: Screen,
    policy: PolicySpec,
    weights: Floats,
    given: Floats,
    chances: Floats,
    bound: float,
) -> Floats:
    """Lower to `bound` the weights that exceed it only through rounding, and refuse larger ones.

    `given` holds the policy's probabilities, or its ready-made weights, as they were read.
    `chances` holds the propensities.
    """
    if not (weights > bound).any():
        return weights
    least = given if policy.kind == "uniform" else given - slack(given)
    if policy.kind != "weight":
        least = least / (chances + slack(chances))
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
        "than the rounding of its probabilities, and was lowered to it.",
        None,
    )
    return np.minimum(weights, bound)
