"""Vowpal Wabbit's dsjson, as Decision Service, Personalizer and its client library write it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxel.readers.chunks import SLATES, Account, BadEvent, Chunk, Decisions, Fault, shown
from jaxel.readers.json_lines import columns_of, field, numbered_lines, parse_object
from jaxel.readers.text import Block

COST, REAL_COST, PROBABILITY = "_label_cost", "_original_label_cost", "_label_probability"
# Logs hold float32 numbers, some of them printed to six digits.
_ROUNDING = 2e-6
_UNKNOWN = (np.nan,) * (len(Decisions._fields) + 1)


def read_dsjson(
    blocks: Iterator[Block], wanted: Sequence[str], account: Account
) -> Iterator[Chunk]:
    for block in blocks:
        places: list[int] = []
        rows, decisions, faults = [], [], {}
        for place, line in numbered_lines(block, account):
            if line.startswith("[") and f'"{COST}"' not in line:
                account.skipped["checkpoint"] += 1
                continue
            row, decision = None, _UNKNOWN
            try:
                record = parse_object(line, place, block, account)
                if "RewardValue" in record and not record.get("a"):
                    account.skipped["dangling reward"] += 1
                    continue
                decision = _decision(record, place, account)
                row = [field(record, name) for name in wanted]
                if REAL_COST not in wanted:
                    _check_apprentice(record, place, account)
            except BadEvent as bad:
                faults[len(places)] = Fault(*bad.args)
            places.append(place)
            rows.append(row)
            decisions.append(decision)
        if places:
            *known, smallest = np.array(decisions).T
            yield Chunk(places, columns_of(rows, wanted), faults, Decisions(*known), smallest)


def _decision(record: dict[str, Any], place: int, account: Account) -> tuple[float, ...]:
    """The fields of `Decisions`, then the smallest propensity.

    Where `pdrop` has been folded into the record's probability, it is taken out again.
    """
    context = record.get("c")
    context = context if isinstance(context, dict) else {}
    if "_slots" in context:
        raise account.unsupported(place, SLATES, "_slots")
    if record.get("_skipLearn") in (True, "true", "True"):
        raise BadEvent("_skipLearn")
    if record.get("a") in (None, []):
        raise BadEvent("no actions")
    actions = len(_list(context, "_multi") or _list(record, "a"))
    action = _action(record, actions)

    pdrop = 0.0 if record.get("pdrop") is None else _number(record["pdrop"], "pdrop")
    if not 0 <= pdrop < 1:
        raise BadEvent(
            "pdrop outside [0, 1)",
            f"pdrop is {pdrop!r}, but a logged event's must be at least 0 and below 1. Correct it.",
        )
    listed = [_number(value, "p") for value in _list(record, "p")]
    if not listed:
        return action, actions, pdrop, np.nan
    if not 0 <= min(listed) <= max(listed) <= 1 + _ROUNDING:
        raise BadEvent(
            "propensity outside (0, 1]", f"p is {shown(listed)}, not probabilities. Correct it."
        )
    if 0 in listed or len(listed) < actions:
        account.doubt(
            place,
            "p gives some action no probability. The log says nothing about such actions, so "
            "the value of a policy that takes them cannot be estimated from it.",
        )
    if record.get(PROBABILITY) is not None:
        logged = _number(record[PROBABILITY], PROBABILITY)
        off, off_if_folded = abs(logged - listed[0]), abs(logged - listed[0] * (1 - pdrop))
        if logged > 0 and off_if_folded < min(off, _ROUNDING):
            record[PROBABILITY] = listed[0]
        elif off > _ROUNDING + 1e-3 * listed[0] and 0 < logged <= 1:
            account.doubt(
                place,
                f"{PROBABILITY} differs from p[0], the chosen action's probability. "
                f"{PROBABILITY} was used, as Vowpal Wabbit does. Check which is right.",
            )
    return action, actions, pdrop, min(filter(None, listed), default=np.nan)


def _action(record: dict[str, Any], actions: int) -> float:
    for key, first in (("_labelIndex", 0), ("_label_Action", 1)):
        if record.get(key) is not None:
            action = _number(record[key], key) + 1 - first
            if action.is_integer() and 1 <= action <= actions:
                return action
            raise BadEvent(
                "action out of range",
                f"{key} is {shown(record[key])}, but the event has {actions} actions, counted "
                f"from {first}. Correct it.",
            )
    return np.nan


def _check_apprentice(record: dict[str, Any], place: int, account: Account) -> None:
    real, cost = record.get(REAL_COST), record.get(COST)
    if real is None or cost is None or real == cost:
        return
    if not math.isclose(_number(real, REAL_COST), _number(cost, COST), rel_tol=_ROUNDING):
        account.doubt(
            place,
            f"{COST} differs from {REAL_COST}. In apprentice mode {COST} only scores agreement "
            f"with the baseline action. For the real cost, give --reward {REAL_COST}.",
        )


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
