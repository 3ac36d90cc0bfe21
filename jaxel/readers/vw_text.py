"""Vowpal Wabbit's text formats: `--cb`, one line an event, and `--cb_adf`, one line an action."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers import chunks
from jaxel.readers.chunks import SLATES, Account, Chunk, Decisions, Fault
from jaxel.readers.column import Column
from jaxel.readers.source import Block

COST, PROBABILITY = "cost", "probability"
_OTHER_PROBLEMS = {
    "ccb": chunks.CCB,
    "slates": SLATES,
    "ca": chunks.CONTINUOUS,
}
_OPENING = re.compile(r"\s*(shared\s|shared$|ccb\s|slates\s|ca\s|[^\s,;:]+:[^\s,;:]+:|$)")
_PROBABLE_LABEL = re.compile(r"(?<!\S)\d+:[-+.\de]+:(0?\.\d+|[01](\.0*)?|[.\d]+e-\d+)\s")
_LABEL = re.compile(r"(?<!\S)(\d+:[^\s:]+:[^\s:]+|shared)(?!\S)")
_NO_LABEL = Fault(chunks.NO_LABEL)


class _Label(NamedTuple):
    action: str
    cost: str
    probability: str

    @property
    def is_placeholder(self) -> bool:
        """Whether the probability is 0. Beside a real label, that marks an action not taken."""
        try:
            return float(self.probability) == 0
        except ValueError:
            return False


@dataclass
class _Event:
    place: int
    # For each label of the event: its line number, its action counted from 1, and the label itself.
    labels: list[tuple[int, float, _Label]] = field(default_factory=list)
    actions: float = np.nan
    offered: float = np.nan
    shared: bool = False
    fault: Fault | None = None

    def spoil(self, place: int, reason: str, message: str) -> None:
        if self.fault is None:
            self.place, self.fault = place, Fault(reason, message)

    def taken(self) -> list[tuple[int, float, _Label]]:
        return [entry for entry in self.labels if not entry[2].is_placeholder]


def looks_like_vw(lines: list[str]) -> bool:
    """Whether this is Vowpal Wabbit text, and not a table with bars or times such as 12:30:45."""
    filled = [line for line in lines[:1000] if line.strip()]
    heads = [line.partition("|")[0][:1000] for line in filled if "|" in line]
    return 2 * len(heads) >= len(filled) and bool(
        _OPENING.match(heads[0]) or any(map(_PROBABLE_LABEL.search, heads))
    )


def vw_kind(lines: list[str], name: str) -> str:
    """Choose `slates`, `cb_adf` or `cb`, by first words or by how labels and blank lines fall."""
    heads = [line.partition("|")[0] if line.strip() else None for line in lines]
    if any(head.split()[:1] == ["slates"] for head in heads if head):
        return "slates"
    if any(head.lower().split()[:1] == ["shared"] for head in heads if head):
        return "cb_adf"
    runs = groupby(heads, lambda head: head is not None)
    groups = [[str(head).count(":") >= 2 for head in run] for filled, run in runs if filled]
    crowded = sum(sum(group) > 1 for group in groups)
    if all(map(all, groups)) or 2 * crowded > len(groups):
        return "cb"
    if len(groups) > 1 or any(re.match(r"\s*(0:|ccb\s)", head) for head in heads if head):
        return "cb_adf"
    raise InputError(
        f"{name} could be one --cb_adf event, or --cb events of which most have no label. "
        "Choose with --format cb_adf or --format cb. A label is action:cost:probability, "
        "followed by a space and the bar."
    )


def read_cb(blocks: Iterator[Block], account: Account) -> Iterator[Chunk]:
    for block in blocks:
        events = []
        for place, line in enumerate(block.lines(), block.start):
            if not line.strip():
                account.skipped[chunks.EMPTY] += 1
                continue
            event = _Event(place)
            words = _label_words(line, place, block, event, account)
            if words[:1] == ["shared"]:
                raise account.error(place, "a shared line belongs to --format cb_adf, not to cb.")
            for label in _labels(words, place, event):
                if re.fullmatch(r"0*[1-9]\d{0,14}", label.action):
                    event.labels.append((place, float(label.action), label))
                else:
                    event.spoil(
                        place,
                        "action out of range",
                        f"the action is {shown(label.action)}, but --cb actions run from 1 to K. "
                        "Correct it or, if a line is one action, give --format cb_adf.",
                    )
            if not event.labels and not event.fault and ":" in "".join(words):
                account.doubt(
                    place,
                    "this label lacks a cost or a probability, so its event was left out, which "
                    "may bias the result. Write action:cost:probability, with no spaces.",
                )
            if len(words) > 1:
                _count_listed(event, words, line, account)
            events.append(event)
        yield _chunk(events)


def _count_listed(event: _Event, words: list[str], line: str, account: Account) -> None:
    listed = {word.partition(":")[0] for word in words if word[0].isdigit()}
    # Vowpal Wabbit reads a word directly before the "|" as a tag, that is, an id. A number there
    # may have been meant as one more action, so the number of actions is then left unknown.
    if len(listed) > 1 and not line.partition("|")[0].rpartition(" ")[2].isdigit():
        event.offered = len(listed)
    if len(event.taken()) > 1:
        account.doubt(
            event.place,
            "several actions have a cost and a probability. Label only the action that was "
            "taken. Vowpal Wabbit would use the first.",
        )


def read_cb_adf(blocks: Iterator[Block], account: Account) -> Iterator[Chunk]:
    event: _Event | None = None
    previous: _Event | None = None
    fewest = np.inf
    for block in blocks:
        events = []
        for place, line in enumerate(block.lines(), block.start):
            if line.strip():
                event = event or _Event(place, actions=0)
                _add_action_line(event, line, place, block, account)
            elif event:
                events.append(event)
                fewest = min(fewest, event.actions)
                event = None
        if block.last and event:
            events.append(event)
            if block.open_end and event.actions < fewest < np.inf:
                account.doubt(
                    event.place,
                    "the last event has fewer actions than any other, and no line end. "
                    "Check that the file is not cut off.",
                )
        for closed in events:
            if previous and _seem_split(previous, closed):
                account.doubt(
                    closed.place,
                    "this event has no shared line, and it or the one before has no label. If a "
                    "stray blank line splits one event, remove it: the count of actions is wrong.",
                )
            previous = closed
        yield _chunk(events)


def _seem_split(first: _Event, second: _Event) -> bool:
    both_labelled = first.labels and second.labels
    return first.shared and not (second.shared or second.fault or both_labelled)


def _add_action_line(event: _Event, line: str, place: int, block: Block, account: Account) -> None:
    words = _label_words(line, place, block, event, account)
    if words[:1] == ["shared"]:
        if event.actions:
            message = "a shared line follows action lines. Put a blank line between events."
            event.spoil(place, "malformed event", message)
        elif event.shared or line.partition("|")[0].split(" ")[-1] == "shared":
            account.doubt(
                place,
                "this was read as a shared line, but Vowpal Wabbit counts it as an action, since "
                "'shared' touches the bar or comes twice. Write one line 'shared |' an event.",
                None,
            )
        event.shared = True
        return
    if words and words[0].lower() == "shared":
        message = f"{shown(words[0])} would count as an action. Write 'shared' in lower case."
        event.spoil(place, "malformed event", message)
    event.offered = event.actions = event.actions + 1
    labels = [(place, event.actions, label) for label in _labels(words, place, event)]
    if labels and not event.fault:
        event.labels += labels
        if len(event.taken()) > 1:
            event.spoil(
                place,
                "two labels",
                "this is the event's second label. Label one action, and put a blank line between "
                "events. If each line is an event, give --format cb.",
            )
        event.labels = event.taken() or event.labels[:1]


def _label_words(line: str, place: int, block: Block, event: _Event, account: Account) -> list[str]:
    """The words of a line's label, which stand before its first "|".

    A last word that touches the "|" or starts with ' is the event's tag, an id, and is left out.
    """
    head, bar, _ = line.partition("|")
    before, tab, after = head.partition("\t")
    if tab and _LABEL.search(before) and not _LABEL.search(after):
        account.doubt(
            place,
            "the label stands before a tab. It was used, but Vowpal Wabbit ignores all that comes "
            "before a tab, and so would give another result. Write a space for the tab.",
            None,
        )
    elif tab:
        head = after
    words = head.split()
    if len(words) > 1 and words[0] in _OTHER_PROBLEMS:
        raise account.unsupported(place, _OTHER_PROBLEMS[words[0]], f"the label {words[0]!r}")
    if not bar and words != ["shared"]:
        event.spoil(
            place,
            chunks.CUT_OFF if place == block.open_end else "malformed line",
            f"{shown(line, 30)} has no '|', so it is cut off or is not Vowpal Wabbit text. "
            "Complete or remove it.",
        )
        return []
    if words and words != ["shared"] and (not head[-1].isspace() or words[-1].startswith("'")):
        tag = words.pop()
        is_labelled = "shared" in words or any(word.count(":") == 2 for word in words)
        if not is_labelled and tag.count(":") == 2 and not tag.startswith("'"):
            account.doubt(
                place,
                "what looks like a label touches the bar, which makes it a tag, so it was not "
                "used. If it is a label, put a space before the bar: leaving it out biases the "
                "result.",
            )
    return words


def _labels(words: list[str], place: int, event: _Event) -> Iterator[_Label]:
    for word in words:
        parts = word.split(":")
        if len(parts) == 3:
            yield _Label(*parts)
        elif len(parts) > 3:
            message = f"the label {shown(word)} is not action:cost:probability. Correct it."
            event.spoil(place, "malformed line", message)


def _chunk(events: list[_Event]) -> Chunk:
    places, costs, probabilities, faults = [], [], [], {}
    numbers = np.full((len(Decisions._fields), len(events)), np.nan)
    decisions = Decisions(*numbers)
    decisions.pdrop[:] = 0
    for index, event in enumerate(events):
        if event.fault or not event.labels:
            faults[index] = event.fault or _NO_LABEL
            place, action, label = event.place, np.nan, _Label("", "0", "1")
        else:
            place, action, label = (event.taken() or event.labels)[0]
        decisions.action[index], decisions.actions[index] = action, event.actions
        decisions.offered[index] = event.offered
        places.append(place)
        costs.append(label.cost)
        probabilities.append(label.probability)
    cells = {COST: Column.of(costs), PROBABILITY: Column.of(probabilities)}
    return Chunk(places, cells, faults, decisions)
