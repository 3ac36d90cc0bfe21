"""Read Vowpal Wabbit's `--slates`, in text and in dsjson, with one decision for each slot."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxel.display.quoting import shown
from jaxel.readers import chunks
from jaxel.readers.chunks import Account, BadEvent, Chunk, Decisions, Fault
from jaxel.readers.column import Column
from jaxel.readers.rounding import SUM_TOLERANCE
from jaxel.readers.source import Block
from jaxel.readers.vw_text import COST, PROBABILITY


class Slot(NamedTuple):
    action: float  # the chosen action, counted from 1 among this slot's actions
    actions: float
    probability: float
    smallest: float  # the least positive probability listed for the slot


def slots_of(slot_ids: Sequence[Any], labels: Sequence[tuple[Any, Sequence[Any]]]) -> list[Slot]:
    """Check a slate and return its slots.

    `slot_ids` has each action's slot. `labels` has each slot's chosen action, counted from 0, and
    its probabilities, with the chosen action's first.
    """
    try:
        sizes = Counter(map(float, slot_ids))
        read = [(float(action) + 1, [*map(float, listed)]) for action, listed in labels]
        slots = [Slot(a, sizes[at], p[0], min(filter(None, p))) for at, (a, p) in enumerate(read)]
    except (TypeError, ValueError, IndexError, OverflowError):
        message = "a slot lacks an action or its probability, as numbers. Label every slot."
        raise BadEvent("malformed event", message) from None
    if not slots or set(sizes) != set(range(len(slots))):
        message = (
            f"this event has {len(slots)} labelled slot(s), but its actions are for the slots "
            f"{shown(sorted(sizes))}. Give each slot its actions and its label."
        )
        raise BadEvent("malformed event", message)
    for at, slot in enumerate(slots):
        if (total := sum(read[at][1])) > 1 + SUM_TOLERANCE:
            message = f"the probabilities of slot {at} add up to {total:g}. Correct them."
            raise BadEvent("propensity outside (0, 1]", message)
        if not (slot.action.is_integer() and 1 <= slot.action <= slot.actions):
            message = (
                f"slot {at} has the action {slot.action - 1:g}, but only {slot.actions} actions. "
                "Count them from 0, within the slot."
            )
            raise BadEvent("action out of range", message)
    return slots


def read_slates(blocks: Iterator[Block], account: Account) -> Iterator[Chunk]:
    """Read slates in Vowpal Wabbit's text format, in which a blank line ends each event."""
    lines: list[str] = []
    for block in blocks:
        rows: list[tuple[str, Slot]] = []
        places, faults = [], {}
        for place, line in enumerate([*block.lines(), *[""] * block.last], block.start):
            if line.strip():
                lines.append(line)
            elif lines:
                try:
                    found = _event(lines)
                except BadEvent as bad:
                    faults[len(rows)], found = Fault(*bad.args), [("0", Slot(np.nan, np.nan, 1, 1))]
                places += [place - len(lines)] * len(found)
                rows += found
                lines = []
        if rows:
            costs, slots = zip(*rows, strict=True)
            action, actions, chances, smallest = np.array(slots, float).T
            zero = np.zeros(len(rows))
            cells = {COST: Column.of(list(costs)), PROBABILITY: Column.of(chances)}
            decisions = Decisions(action, actions, zero, actions, zero)
            yield Chunk(places, cells, faults, decisions, smallest, slates=places)


def _event(lines: list[str]) -> list[tuple[str, Slot]]:
    """Parse the lines of one slate into a pair (the slate's cost, the slot) for each slot."""
    words: dict[str, list[str]] = {"shared": [], "action": [], "slot": []}
    for line in lines:
        head, bar, _ = line.partition("|")
        found = head.split()
        if len(found) > 2 and (not head[-1].isspace() or found[-1].startswith("'")):
            found.pop()  # the last word is a tag (an id), and no part of the label
        opening, kind, label, *rest = [*found, "", "", ""]
        if not bar or opening != "slates" or kind not in words or any(rest):
            message = (
                f"{shown(line, 30)} is not 'slates shared COST |', 'slates action SLOT |' or "
                "'slates slot ACTION:PROBABILITY |'. Correct it."
            )
            raise BadEvent("malformed line", message)
        words[kind].append(label)
    if len(words["shared"]) != 1:
        message = (
            "an event needs one shared line. Put a blank line between events, and none inside."
        )
        raise BadEvent("malformed event", message)
    if not any(words["shared"] + words["slot"]):
        raise BadEvent(chunks.NO_LABEL)
    pairs = [[pair.partition(":") for pair in label.split(",")] for label in words["slot"]]
    labels = [(each[0][0], [chance for *_, chance in each]) for each in pairs]
    return [(words["shared"][0], slot) for slot in slots_of(words["action"], labels)]
