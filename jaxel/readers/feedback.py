"""Open Bandit Pipeline's `bandit_feedback` dictionary."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxel._checks import Floats, as_floats, refuse_rows, require_finite
from jaxel._keywords import errors_as_called
from jaxel.errors import InputError
from jaxel.readers.build import build_log
from jaxel.readers.chunks import CONTINUOUS, Account, Chunk, unsupported
from jaxel.readers.column import Column
from jaxel.readers.columnar import ROW_FROM_0
from jaxel.readers.log import Log
from jaxel.readers.options import Options, checked_max_weight, checked_reward_range
from jaxel.readers.policies import PolicySpec
from jaxel.readers.rounding import SUM_TOLERANCE

_ACTION, _ROUND = "feedback['action']", "feedback's round"
_OF_RANKINGS = (
    "The logger did not draw a slate's slots independently, so pseudo-inverse weights would be "
    "biased. Each slot has its own weight instead, and a slate is a cluster. That assumes that a "
    "slot's reward depends on its own item and position alone. Values are totals a slate."
)


@errors_as_called
def read_bandit_feedback(
    feedback: Mapping[str, Any],
    action_dist: ArrayLike | Mapping[str, ArrayLike],
    *,
    logging: bool = False,
    max_weight: float | Mapping[str, float] | None = None,
    reward_range: ArrayLike = (0, 1),
    costs: bool = False,
    skip_bad_rows: bool = False,
    estimated_rewards_by_reg_model: ArrayLike | None = None,
    assume: Sequence[str] | None = None,
) -> Log:
    """Read Open Bandit Pipeline's logged data, with the target policies' action distributions.

    Args:
        feedback: Holds `action`, `reward` and `pscore`, and may hold `position` and `pi_b`.
            Slate feedback has `slate_id`, `position` and `pscore_item_position`, with one entry a
            slot. A slate's reward is the sum of its slots', each of which lies in `reward_range`.
        action_dist: Shape (rounds, actions, positions), for one policy, which is named "target";
            or a dictionary of such arrays by name. For slates it may also be the policy's own
            `pscore_item_position`.
        logging: Put the logging policy first, as the baseline.
        estimated_rewards_by_reg_model: Cross-fitted predictions, shaped as `action_dist`, which
            serve as control variates.

    The other arguments are those of `read_log`.

    >>> feedback = {"action": [0, 1], "reward": [1, 0], "pscore": [0.5, 0.5], "position": None}
    >>> read_bandit_feedback(feedback, [[[1.0], [0.0]], [[1.0], [0.0]]]).data
    BanditData(2 events in 2 rows; weights of 'target' in [0, 2]; rewards in [0, 1])
    """
    cells = _columns(feedback)
    rounds, slates = np.arange(len(cells["reward"])), None
    if feedback.get("slate_id") is not None:
        slates = np.unique_inverse(_indices(feedback, "slate_id", len(rounds)))[1]
    action, position = (_indices(feedback, key, len(rounds)) for key in ("action", "position"))
    named = action_dist if isinstance(action_dist, Mapping) else {"target": action_dist}
    tables = {}
    for name, given in named.items():
        if str(name) in cells:
            raise InputError(f"A policy cannot be named {name!r}. Give it another name.")
        given = given if slates is None else as_floats(given, f"action_dist of {name!r}")
        if slates is not None and np.ndim(given) == 1:
            cells[str(name)] = _column({str(name): given}, str(name), len(rounds))
            continue
        if slates is not None and np.shape(given)[:1] == (slates.max() + 1,):
            given = np.asarray(given)[slates]
        tables[str(name)] = _distribution(given, f"action_dist of {name!r}", action, position)
        cells[str(name)] = tables[str(name)][rounds, action, position]
    policies = [PolicySpec("logging", "logging")] * bool(logging)
    policies += [PolicySpec("column", name, name, holds="column") for name in map(str, named)]
    limits = checked_max_weight(max_weight, policies), checked_reward_range(reward_range)
    switches = bool(costs), bool(skip_bad_rows)
    options = Options(policies, "reward", {None: "pscore"}, *limits, *switches, assume, _ACTION)
    columns = cells | {_ACTION: action, _ROUND: rounds}
    chunk = Chunk(rounds, {name: Column.of(values) for name, values in columns.items()})
    account = Account("bandit_feedback", ROW_FROM_0)
    if slates is not None:
        if estimated_rewards_by_reg_model is not None:
            raise InputError("Slates take no model. Leave out estimated_rewards_by_reg_model.")
        if len(np.unique(np.column_stack([slates, position]), axis=0)) < len(slates):
            raise InputError(
                "feedback has two slots with one slate_id and position. If batches were joined, "
                "give each slate an id of its own."
            )
        is_independent = _are_independent(feedback, cells["pscore"], action, slates)
        return _read_slates(chunk, cells["reward"], slates, is_independent, account, options)
    if feedback.get("pi_b") is not None:
        listed = _distribution(feedback["pi_b"], "pi_b", action, np.zeros_like(position))
        chunk.smallest = np.where(listed > 0, listed, 1).min(axis=(1, 2))
        listed = listed[rounds, :, np.minimum(position, listed.shape[2] - 1)]
        chunk.untried = {name: _untried(table, listed, position) for name, table in tables.items()}
        for row in rounds[~np.isclose(listed[rounds, action], cells["pscore"], 1e-3, 1e-6)]:
            account.doubt(row, "pscore differs from pi_b. Correct the wrong one.", "propensities")
    if feedback.get("position") is None and any((t != t[..., :1]).any() for t in tables.values()):
        account.doubt(
            0, "there is no position, though action_dist's positions differ. Give each round's."
        )
    if (model := estimated_rewards_by_reg_model) is None:
        return build_log([chunk], account, options, {})
    predicted = _predictions(model, list(tables.values()), action, position, logging)
    # Pass each round's index as its "prediction", to learn which rounds survive the screening.
    log = build_log([chunk], account, replace(options, predictions={None: _ROUND}), {})
    kept = np.asarray(log.data.predictions)[0, :, 0].astype(int)
    return replace(log, data=log.data._with(predictions=tuple(predicted[:, kept])))


def _are_independent(
    feedback: Mapping[str, Any], chances: Floats, action: Any, slates: Any
) -> bool:
    """Whether the logger drew each slate's slots independently.

    If it did, the slate's `pscore` is the product of its slots' propensities, `chances`. With no
    `pscore`, an item that repeats within a slate is taken as the sign of independence, since a
    ranking never repeats an item.
    """
    if feedback.get("pscore") is None:
        return len(np.unique(np.column_stack([slates, action]), axis=0)) < len(slates)
    products = np.exp(np.bincount(slates, np.log(np.where(chances > 0, chances, np.nan))))[slates]
    agrees = abs(_column(feedback, "pscore", len(slates)) - products) <= 1e-3 * products
    return bool(agrees[np.isfinite(products)].all())  # a bad propensity is reported later


def _read_slates(
    chunk: Chunk,
    rewards: Floats,
    slates: Any,
    is_independent: bool,
    account: Account,
    options: Options,
) -> Log:
    """Build the log of slate feedback.

    If the slots were drawn independently, each slate becomes one event. Dependent slots, as in a
    ranking, would bias the slate's combined weight (see `slates.py`), so then each slot is an
    event, and each slate a cluster.
    """
    slots = np.bincount(slates)
    if not isinstance(limits := options.reward_range, str):
        outside, fix = (
            (rewards < limits[0]) | (rewards > limits[1]),
            "Give a slot's as reward_range.",
        )
        refuse_rows(outside, rewards, "feedback['reward']", f"outside {list(limits)}", fix)
        ends = np.outer(limits, [slots.min(), slots.max()])
        options = replace(options, reward_range=(ends.min(), ends.max()))
    if is_independent:
        chunk.cells["reward"], chunk.slates = (
            Column.of(np.bincount(slates, rewards)[slates]),
            slates,
        )
        return build_log([chunk], account, options, {})
    if np.ptp(slots) or options.skip_bad_rows:
        raise InputError(
            "feedback holds rankings, which must be whole and of one length. Remove bad ones "
            "yourself, and evaluate those of each length apart."
        )
    chunk.cells |= {"reward": Column.of(slots[0] * rewards), "slate_id": Column.of(slates)}
    log = build_log([chunk], account, replace(options, cluster="slate_id"), {})
    vars(log.data)["_is_of_parts"] = True
    return replace(log, assumptions=(_OF_RANKINGS, *log.assumptions))


def _predictions(
    given: ArrayLike, tables: list[Floats], action: Any, position: Any, logging: bool
) -> Floats:
    """Predicted rewards of the logged action and under each policy, as (2, rounds, policies)."""
    name, rounds = "estimated_rewards_by_reg_model", np.arange(len(action))
    model = as_floats(given, name)
    model = model[:, :, None] if model.ndim == 2 else model
    for table in tables:
        if model.shape != table.shape:
            raise InputError(f"{name} has shape {model.shape}. Give action_dist's, {table.shape}.")
    require_finite(model := model[rounds, :, position], name)
    logged = model[rounds, action]
    means = [logged] * bool(logging)
    means += [np.einsum("ia,ia->i", table[rounds, :, position], model) for table in tables]
    return np.stack(np.broadcast_arrays(logged[:, None], np.transpose(means)))


def _untried(table: Floats, listed: Floats, position: NDArray[np.intp]) -> Floats:
    """Each round's probability, under the policy `table`, of actions that the logger never takes.

    `listed` holds the logging policy's probabilities, as (rounds, actions).
    """
    never = np.ones(table.shape[:2], bool)
    never[:, : listed.shape[1]] = listed[:, : table.shape[1]] == 0
    return table[np.arange(len(table)), :, position].sum(axis=1, where=never, dtype=np.float64)


def _columns(feedback: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(feedback, Mapping):
        raise InputError(
            f"feedback is a {type(feedback).__name__}. Give the bandit_feedback dictionary."
        )
    if feedback.get("slate_id") is not None:
        if feedback.get("pscore_item_position") is None or feedback.get("position") is None:
            raise InputError(
                "feedback has a slate_id, and slates need position and pscore_item_position: the "
                "logger's probability of each slot's item in that position."
            )
        feedback = {**feedback, "pscore": feedback["pscore_item_position"]}
    for key in ("action", "reward", "pscore"):
        if feedback.get(key) is None:
            raise InputError(
                f"feedback has no {key!r}. Give action, reward and pscore, the logging policy's "
                "probability of each logged action."
            )
    rounds = as_floats(feedback["reward"], "feedback['reward']").size
    if not rounds:
        raise InputError("feedback has no rounds. Give at least one logged event.")
    return {key: _column(feedback, key, rounds) for key in ("reward", "pscore")}


def _column(feedback: Mapping[str, Any], key: str, rounds: int) -> Floats:
    values = as_floats(feedback[key], f"feedback[{key!r}]")
    if values.shape != (rounds,):
        raise InputError(
            f"feedback[{key!r}] has shape {values.shape}, not ({rounds},). Give one number a "
            "round in each entry or, for slates, one a slot, with a slate_id."
        )
    return values


def _indices(feedback: Mapping[str, Any], key: str, rounds: int) -> NDArray[np.intp]:
    if feedback.get(key) is None:
        return np.zeros(rounds, np.intp)
    values = _column(feedback, key, rounds)
    if key == "action" and (values[np.isfinite(values)] % 1).any():
        raise InputError(f"feedback: {unsupported(CONTINUOUS, 'an action with a fraction')}")
    refuse_rows(
        ~((values >= 0) & (values < 2**31) & (values == np.floor(values))),
        values,
        f"feedback[{key!r}]",
        "not an index",
        "Give whole numbers, counted from 0.",
    )
    return values.astype(np.intp)


def _distribution(
    given: Any, name: str, action: NDArray[np.intp], position: NDArray[np.intp]
) -> Floats:
    # An action distribution can take up most of the memory, so a float array is used without a
    # copy.
    is_plain = type(given) is np.ndarray and given.dtype.kind == "f"
    table = given if is_plain else as_floats(given, name)
    table = table[:, :, None] if table.ndim == 2 else table
    if table.ndim != 3 or len(table) != len(action):
        raise InputError(
            f"{name} has shape {table.shape}. Give shape ({len(action)}, actions, positions)."
        )
    for key, index, size in zip(
        ("action", "position"), (action, position), table.shape[1:], strict=True
    ):
        refuse_rows(
            index >= size,
            index.astype(np.float64),
            f"feedback[{key!r}]",
            f"but {name} has only {size} {key}(s)",
            f"Count {key}s from 0.",
        )
    rounds = np.arange(len(table))
    sums, least = table.sum(axis=1)[rounds, position], table.min(axis=1)[rounds, position]
    fix = "Give probabilities that add up to 1 over the actions, the second axis."
    refuse_rows(~(abs(sums - 1) <= SUM_TOLERANCE), sums, f"The sum of {name}", "not 1", fix)
    refuse_rows(least < 0, least, f"The least entry of {name}", "which is negative", fix)
    return table
