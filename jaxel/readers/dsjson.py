"""Read Vowpal Wabbit's JSON logs: `--dsjson`, as Azure Personalizer writes, and plain `--json`."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from jaxel.display.quoting import shown
from jaxel.readers import chunks
from jaxel.readers.chunks import Account, BadEvent, Chunk, Decisions, Fault
from jaxel.readers.json_lines import as_columns, field, numbered_lines, parse_object, refuse_repeats
from jaxel.readers.source import Block
from jaxel.readers.vw_slates import slots_of

COST, REAL_COST, PROBABILITY = "_label_cost", "_original_label_cost", "_label_probability"
_INDEX, _ACTION = "_labelIndex", "_label_Action"
_SPELLINGS = {key.lower(): key for key in (COST, REAL_COST, PROBABILITY, _INDEX, _ACTION)}
# Two numbers this close count as equal: these logs hold float32 numbers, some printed to six
# digits.
_ROUNDING = 2e-6
_UNKNOWN = (np.nan,) * (len(Decisions._fields) + 1)


def read_dsjson(
    blocks: Iterator[Block], wanted: Sequence[str], account: Account
) -> Iterator[Chunk]:
    # Holds True once a slate has been read, and False once a plain event has. A log may not mix
    # them.
    kinds: set[bool] = set()
    for block in blocks:
        places: list[int] = []
        rows, decisions, faults = [], [], {}
        for place, line in numbered_lines(block, account):
            if line.startswith("[") and f'"{COST}"' not in line.lower():
                account.skipped["checkpoint"] += 1
                continue
            found: list[Any] = [(None, _UNKNOWN)]
            try:
                record = parse_object(line, place, block, account)
                if "RewardValue" in record and not record.get("a"):
                    account.skipped["dangling reward"] += 1
                    continue
                refuse_repeats(line, (COST, PROBABILITY))
                _respell(record)
                is_slate = "_outcomes" in record
                parts = (
                    _slots(record) if is_slate else [(record, _decision(record, place, account))]
                )
                found = [([field(part, name) for name in wanted], each) for part, each in parts]
                kinds.add(is_slate)
            except BadEvent as bad:
                faults[len(places)] = Fault(*bad.args)
            if len(kinds) > 1:
                raise account.error(place, "slates and plain events are mixed. Part the two.")
            for row, decision in found:
                places.append(place)
                rows.append(row)
                decisions.append(decision)
        if places:
            *known, smallest = np.array(decisions).T
            cells, slates = as_columns(rows, wanted), places if True in kinds else None
            yield Chunk(places, cells, faults, Decisions(*known), smallest, slates=slates)


def _slots(record: dict[str, Any]) -> list[tuple[dict[str, Any], tuple[float, ...]]]:
    """Each slot of a slate as a record of its own, with the tuple that `_decision` would give."""
    if record.get("_skipLearn") in (True, "true", "True"):
        raise BadEvent(chunks.SKIP_LEARN)

    def entries(holder: Any, key: str, inner: str) -> list[Any]:
        listed = _list(holder, key) if isinstance(holder, dict) else []
        return [each.get(inner) if isinstance(each, dict) else None for each in listed]

    def as_list(value: Any) -> list[Any]:
        return value if isinstance(value, list) and value else [value]

    pairs = zip(entries(record, "_outcomes", "_a"), entries(record, "_outcomes", "_p"), strict=True)
    labels = [(as_list(actions)[0], as_list(chances)) for actions, chances in pairs]
    pdrop = _pdrop(record)
    return [
        (record | {PROBABILITY: chance}, (action, actions, pdrop, actions, 0, smallest))
        for action, actions, chance, smallest in slots_of(
            entries(record.get("c", record), "_multi", "_slot_id"), labels
        )
    ]


def _respell(record: dict[str, Any]) -> None:
    """Give the label's keys their standard spelling, since Vowpal Wabbit ignores their case."""
    for key, spelling in _misspelt(tuple(record)):
        if spelling in record:
            raise BadEvent("ambiguous field", f"{spelling} is given twice. Keep one.")
        record[spelling] = record.pop(key)


@lru_cache(maxsize=16)
def _misspelt(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(key, right) for key in keys if (right := _SPELLINGS.get(key.lower(), key)) != key]


def _decision(record: dict[str, Any], place: int, account: Account) -> tuple[float, ...]:
    """One event's values for the fields of `Decisions`, followed by its smallest propensity."""
    context = record.get("c")
    context = context if isinstance(context, dict) else {}
    if "_slots" in context or "_slots" in record:
        raise account.unsupported(place, chunks.SLATES, "_slots, with no _outcomes,")
    if record.get("_skipLearn") in (True, "true", "True"):
        raise BadEvent(chunks.SKIP_LEARN)
    # In dsjson, `a` lists the action ids, `c` is the context and `p` lists the probabilities. Plain
    # --json has no list of ids, and there those keys are features like any other.
    is_plain = not isinstance(record.get("a"), list) and "_multi" not in context
    if is_plain and record.keys() & {"_multi", "_label", _ACTION}:
        actions, pdrop, smallest = len(_list(record, "_multi")) or np.nan, 0.0, np.nan
        _lift_label(record)
    elif record.get("a") in (None, []):
        raise BadEvent(chunks.NO_ACTIONS)
    else:
        actions = len(_list(context, "_multi") or _list(record, "_multi") or _list(record, "a"))
        pdrop, smallest = _probabilities(record, actions, place, account)
    return _action(record, actions), actions, pdrop, actions, _is_apprentice(record), smallest


def _lift_label(record: dict[str, Any]) -> None:
    """Copy a plain --json `_label` into dsjson's top-level keys, such as `_label_cost`.

    The label may be on the event itself, or on one of its actions in `_multi`.
    """
    holders = enumerate([record, *_list(record, "_multi")], -1)
    labels = [
        (at, one["_label"]) for at, one in holders if isinstance(one, dict) and "_label" in one
    ]
    if len(labels) + (COST in record) > 1:
        raise BadEvent("two labels", "this event has two labels. Label one action.")
    for at, label in labels:
        if isinstance(label, str) and label.count(":") == 2:
            label = dict(zip(("action", "cost", "probability"), label.split(":"), strict=True))
        if not isinstance(label, dict):
            message = f"_label is {shown(label)}. Give its action, cost and probability."
            raise BadEvent("malformed line", message)
        record.update({f"_label_{key}": value for key, value in label.items()})
        record.update({_INDEX: at} if at >= 0 else {})
        _respell(record)
    if not record.keys() & {COST, PROBABILITY}:
        raise BadEvent(chunks.NO_LABEL)


def _pdrop(record: dict[str, Any]) -> float:
    pdrop = 0.0 if record.get("pdrop") is None else _number(record["pdrop"], "pdrop")
    if not 0 <= pdrop < 1:
        raise BadEvent(
            "pdrop outside [0, 1)",
            f"pdrop is {pdrop!r}, but a logged event's must be at least 0 and below 1. Correct it.",
        )
    return pdrop


def _probabilities(
    record: dict[str, Any], actions: float, place: int, account: Account
) -> tuple[float, float]:
    """Check the probabilities `p`, and return `pdrop` and the smallest positive one of them.

    `pdrop` is the chance that the event would be dropped from the log. If the label's probability
    was logged as p[0] × (1 − pdrop), it is reset to p[0] in `record`, so that the dropping is not
    allowed for twice.
    """
    pdrop = _pdrop(record)
    listed = [_number(value, "p") for value in _list(record, "p")]
    if not listed:
        return pdrop, np.nan
    if not 0 <= min(listed) <= max(listed) <= 1 + _ROUNDING:
        raise BadEvent(
            "propensity outside (0, 1]", f"p is {shown(listed)}, not probabilities. Correct it."
        )
    if 0 in listed or len(listed) < actions:
        account.doubt(
            place,
            "p gives some action no probability. The log says nothing about such actions, so "
            "the value of a policy that takes them cannot be estimated from it.",
            "exploration",
        )
    if record.get(PROBABILITY) is not None:
        logged = _number(record[PROBABILITY], PROBABILITY)
        off, off_if_folded = abs(logged - listed[0]), abs(logged - listed[0] * (1 - pdrop))
        if logged > 0 and off_if_folded < min(off, _ROUNDING):
            record[PROBABILITY] = listed[0]
        elif off > _ROUNDING + 1e-3 * listed[0] and 0 < logged <= 1:
            account.doubt(
                place,
                f"{PROBABILITY} differs from p[0], the chosen action's probability. Correct the "
                f"one that is wrong. Vowpal Wabbit would use {PROBABILITY}.",
                "propensities",
            )
    return pdrop, min(filter(None, listed), default=np.nan)


def _action(record: dict[str, Any], actions: float) -> float:
    for key, first in ((_INDEX, 0), (_ACTION, 1)):
        if record.get(key) is not None:
            action = _number(record[key], key) + 1 - first
            if action.is_integer() and action >= 1 and not action > actions:
                return action
            raise BadEvent(
                "action out of range",
                f"{key} is {shown(record[key])}, but the event has "
                f"{'its' if math.isnan(actions) else actions} actions, counted from {first}. "
                "Correct it.",
            )
    return np.nan


def _is_apprentice(record: dict[str, Any]) -> bool:
    real, cost = record.get(REAL_COST), record.get(COST)
    if real is None or cost is None or real == cost:
        return False
    return not math.isclose(_number(real, REAL_COST), _number(cost, COST), rel_tol=_ROUNDING)


def _list(record: dict[str, Any], key: str) -> list[Any]:
    value = record.get(key)
    if value is not None and not isinstance(value, list):
        raise BadEvent("malformed line", f"{key} is {shown(value)}, not a list. Correct it.")
    return value or []


def _number(value: Any, key: str) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise BadEvent("malformed line", f"{key} holds {shown(value)}, not a number. Correct it.")
