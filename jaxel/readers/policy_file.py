"""A target policy in a file of its own, read in step with the log."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.actions import MISSING, Actions, Codes, Logged
from jaxel.readers.cells import NumberReader, action_label, action_labels, is_missing, label_number
from jaxel.readers.chunks import EMPTY, UNPREDICTED, Cells, Chunk, listed, shown
from jaxel.readers.formats import VW_FORMATS, Opened
from jaxel.readers.options import Policy
from jaxel.readers.policy_rows import SUM_TOLERANCE, Table, read_text
from jaxel.readers.readings import OtherReading
from jaxel.readers.rounding import as_probabilities
from jaxel.readers.screen import Screen

_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0")
_PROBABILITY = re.compile(r"(?<![a-z])(p|prob|proba|probs|probability|pscore)(?![a-z])", re.I)
_PICKED_SHARE = 0.05  # of a policy's probability, from which it counts as picking an action


class PolicyFile:
    """One column holds chosen actions or the logged action's probability. Several, one an action.

    The first rows, beside the log's first events, settle which.
    """

    def __init__(self, opened: Opened, policy: Policy, decimal: str | None, flip: bool) -> None:
        self.account, self._opened, self._policy = opened.account, opened, policy
        if opened.format in VW_FORMATS:
            raise InputError(f"{self.account.name} is a log, not a table of probabilities.")
        self._decimal, self._flip = decimal, flip
        self._table = Table(iter(()))
        self._names: list[str] = []
        self._chooses = self._vw_log = False
        self._from: int | None = None  # the number of the first action, once that is settled
        self._other: OtherReading | None = None
        self._held = np.empty((0, 0))
        self._taken = 0

    def probabilities(self, screen: Screen, logged: Logged, actions: Actions) -> Floats:
        """The probability of the logged action, for each event of the screen's chunk."""
        if not self._names:
            self._start(screen, logged, actions)
        places, table = self._rows(screen)

        def row(at: int) -> str:
            return f"its row in {self.account.at(places[at])}"

        screen.reject(
            np.any(np.isnan(table), axis=1),
            "bad row in a policy file",
            lambda at: f"{row(at)} has a missing value. Fill it in.",
        )
        if self._chooses:
            screen.refuse(
                np.isinf(table[:, 0]), lambda at: f"{row(at)} is not one action. Correct it."
            )
            chosen = np.where(screen.usable, table[:, 0], MISSING).astype(np.intp)
            return actions.agreement(screen, self._policy.name, chosen, logged)
        names = range(table.shape[1]) if self._table.pairs else [*map(str.strip, self._names)]
        bad = ~((table >= 0) & (table <= 1))
        screen.refuse(
            np.any(bad, axis=1),
            lambda at: (
                f"{row(at)} has the wrong number of fields, or no number in [0, 1] under "
                f"{shown(names[bad[at].argmax()])}. If the file holds probabilities, correct it. "
                "If it holds chosen actions, give --policy action:file:PATH, and --action for a "
                "table. PATH#COLUMN takes one column."
            ),
        )
        if table.shape[1] == 1 and not self._table.pairs:
            if self._other:
                self._other.add(table[:, 0], logged, screen.usable, actions)
            return table[:, 0]
        screen.refuse(
            abs(table.sum(axis=1) - 1) > SUM_TOLERANCE,
            lambda at: (
                f"{row(at)} adds up to {table[at].sum():g}, not 1. Give one probability an action "
                "(not the scores of vw's rank_all), or choose one column with file:PATH#COLUMN."
            ),
        )
        return table[np.arange(len(table)), self._columns(screen, logged, actions, table)]

    def finish(self, actions: Actions) -> tuple[str, list[str]]:
        """How the file was read, and the doubts about that."""
        events, name, table = self._taken, self.account.name, self._table
        if len(extra := self._take(1)):
            raise self.account.error(
                int(extra[0, 0]),
                f"this row is one more than the log's {events:,} events. {self._counting()}",
            )
        doubts = self.account.doubts()
        if self._flip and not (table.named and table.plain_header):
            doubts.append(f"{name} has one row an event only if read as follows. {self._top()}")
        if self._other and self._other.is_plausible():
            doubts.append(
                f"{name} was read as the probability of the logged action, but it may hold chosen "
                "actions, which would give another result. Say which: --policy action:file:PATH "
                "for actions, or --policy column:file:PATH for probabilities."
            )
        if self._chooses and self._vw_log and self._from == 1:
            last = max(actions.held, key=label_number)
            if max(map(label_number, actions.picks[self._policy.name])) < label_number(last):
                doubts.append(
                    f"The actions in {name} were counted from 1, but could be counted from 0, "
                    f"since none is 0 or {last}. If they are, add 1 to each."
                )
        reading = "chosen actions" if self._chooses else "the probability of the logged action"
        reading = "one probability an action" if len(self._names) > 1 else reading
        reading += "" if self._from is None else f", counted from {self._from}"
        return f"{name} is read as {reading}, and its rows as the log's events in order.", doubts

    @property
    def in_doubt(self) -> bool:
        """Whether the first line could be a header or a row, and only one was tried."""
        return self._table.in_doubt and not self._flip

    def fits_if_flipped(self, events: int) -> bool:
        rest = sum(len(chunk.places) for chunk in self._table.chunks)
        return self._taken + len(self._held) + rest + (1 if self._table.named else -1) == events

    def _start(self, screen: Screen, logged: Logged, actions: Actions) -> None:
        column, self._vw_log = self._policy.column, screen.chunk.decisions is not None
        if self._opened.blocks is None:
            self._table = Table(self._opened.chunks([column] if column else None))
        else:
            blocks, account = self._opened.blocks, self.account
            self._table = read_text(
                blocks, column, actions.held, account, vw_log=self._vw_log, flip=self._flip
            )
        table, self._actions = self._table, actions
        chunks: Iterator[Chunk] = (chunk for chunk in table.chunks if len(chunk.places))
        first = next(chunks, None)
        if first is None or not first.cells:
            raise InputError(f"{self.account.name} has no rows. {self._counting()}")
        table.chunks = chain([first], chunks)
        names = [name for name, cells in first.cells.items() if not _is_index(name, cells)]
        self._names = names or list(first.cells)[-1:]
        holds = self._policy.holds
        if len(self._names) > 1 and holds:
            raise InputError(
                f"{self.account.name} has the columns {listed(self._names)}. "
                f"Choose one with {holds}:file:PATH#COLUMN."
            )
        if len(self._names) > 1 or table.pairs or holds == "column":
            table.by_vw &= not holds
            return
        labels = set(filter(None, action_labels(list(first.cells[self._names[0]]))))
        self._chooses = (
            bool(holds) or table.by_vw or _are_actions(labels, actions.held, self._vw_log)
        )
        if self._chooses and self._vw_log:
            self._from = 0 if table.by_vw or "0" in labels else 1
        elif not self._chooses and logged.codes is not None:
            self._other = None if _PROBABILITY.search(self._names[0]) else OtherReading()

    def _rows(self, screen: Screen) -> tuple[Codes, Floats]:
        """For each event, the place of its row and the row."""
        has_row = np.ones(len(screen.usable), bool)
        if self._table.by_vw:
            faults = screen.chunk.faults.items()
            has_row[[at for at, fault in faults if fault.reason in UNPREDICTED]] = False
        taken = self._take(has_row.sum())
        if len(taken) < has_row.sum():
            raise screen.account.error(
                screen.chunk.places[np.flatnonzero(has_row)[len(taken)]],
                f"{self.account.name} has no row for this event: it ends after {self._taken:,} "
                f"rows. {self._counting()}",
            )
        rows = np.zeros((len(has_row), max(taken.shape[1], 2)))
        rows[has_row, : taken.shape[1]] = taken
        return rows[:, 0].astype(np.intp), rows[:, 1:]

    def _counting(self) -> str:
        if self._table.by_vw:
            return "It was read as the predictions of vw -p. Make them from this very log."
        empty = self.account.skipped[EMPTY]
        return (
            "Give one row for each event of the log, in its order, skipped events included. "
            + f"Its {empty:,} empty line(s) are not rows: write NA for a gap. " * bool(empty)
            + self._top()
        ).strip()

    def _top(self) -> str:
        if self._table.top is None:
            return "Its first row must be a header." * (self._opened.format == "xlsx")
        place, cells = self._table.top
        line = f"Line {place} ({listed(cells, 4)})"
        if self._table.named:
            return f"{line} was taken for the header. If it is a row, put a header above it."
        order = ", and put the columns in the order of the actions" * (len(cells) > 1)
        return f"{line} was taken for a row. If it is a header, remove it{order}."

    def _columns(self, screen: Screen, logged: Logged, actions: Actions, table: Floats) -> Codes:
        if logged.codes is None:
            raise InputError(
                f"{self.account.name} has one column an action, so name the log's column of "
                "actions with --action. Or choose one column with file:PATH#COLUMN."
            )
        labels = self._labels(table.shape[1], actions.held)
        if decisions := screen.chunk.decisions:
            beyond = np.array(labels, float) > decisions.actions[:, None]
            screen.refuse(
                np.any(beyond & (table > 0), axis=1),
                lambda at: (
                    f"{self.account.name} gives probability to more than this event's "
                    f"{decisions.actions[at]:g} actions. Check that its rows match the events."
                ),
            )
        labels = _as_in_log(labels, actions.held)
        used = table[screen.usable & (logged.counts > 0)]
        if len(used) and (not decisions or np.isnan(decisions.actions).all()):
            picked = (used.max(axis=0) > 0.5) | (used.mean(axis=0) >= _PICKED_SHARE)
            actions.picks[self._policy.name] |= {labels[at] for at in np.flatnonzero(picked)}
        known = {label: at for at, label in enumerate(labels)}
        codes, inverse = np.unique(logged.codes, return_inverse=True)
        found = [-1 if code == MISSING else known.get(actions.labels[code], -1) for code in codes]
        columns = np.array(found)[inverse]
        screen.refuse(
            columns < 0,
            lambda at: (
                f"the action {shown(actions.labels[codes[inverse[at]]])} has no column in "
                f"{self.account.name}, whose columns were read as {listed(labels)}. "
                "Give it a header that names actions as the log does."
            ),
        )
        return columns

    def _labels(self, width: int, held: set[str]) -> list[str]:
        """The action of each column."""
        labels = [action_label(name) or name for name in self._names]
        if self._vw_log:  # these formats number their actions from 1
            numbers = np.arange(width)
            if self._table.named and all(re.fullmatch("[0-9]{1,9}", label) for label in labels):
                numbers = np.argsort(np.argsort([int(label) for label in labels]))
            return [str(number + 1) for number in numbers]
        if self._table.named:
            return labels
        if self._from is None:
            if not held & {"0", str(width)}:
                raise InputError(
                    f"The {width} columns of {self.account.name} could be the actions counted from "
                    f"0, counted from 1, or others. The log holds {listed(sorted(held), 10)}. "
                    "Give it a header that names actions as the log does."
                )
            self._from = int("0" not in held)
        return [str(number + self._from) for number in range(width)]

    def _take(self, count: int) -> Floats:
        """Up to `count` rows: the place of each, then its numbers."""
        parts = [self._held]
        while sum(map(len, parts)) < count and (chunk := next(self._table.chunks, None)):
            parts.append(self._numbers(chunk))
        width = max(part.shape[1] for part in parts)  # vw lists only each event's own actions
        rows = np.concatenate([np.pad(p, [(0, 0), (0, width - p.shape[1])]) for p in parts])
        self._held = rows[count:]
        self._taken += len(rows[:count])
        return rows[:count]

    def _numbers(self, chunk: Chunk) -> Floats:
        """A missing value is NaN, an unreadable one infinite, and a chosen action its code."""
        cells = [chunk.cells[name] for name in (chunk.cells if self._table.pairs else self._names)]
        numbers = NumberReader(self._decimal, ".")
        if self._chooses:
            chosen = numbers.read(cells[0]) + 1 if self._from == 0 else cells[0]
            codes = self._actions.codes(chosen)
            columns = [np.where(codes == MISSING, np.nan, codes)]
        else:
            numbers.observe(cells)
            columns = [as_probabilities(numbers.read(part, probability=True)) for part in cells]
        for column, part in zip(columns, cells, strict=True):
            unread = np.flatnonzero(np.isnan(column))
            column[[at for at in unread if not is_missing(part[at])]] = np.inf
        rows = np.column_stack([np.array(chunk.places), *columns])
        rows[list(chunk.faults), 1:] = np.inf
        return rows


def _is_index(name: str, cells: Cells) -> bool:
    """Whether a column only numbers the rows. From 2 on, these cannot be probabilities."""
    steps = NumberReader(None, ".").read(cells[:1000]) - np.arange(len(cells[:1000]))
    counts_up = len(steps) > 2 and steps[0] in (0, 1) and (steps == steps[0]).all()
    return bool(counts_up or _INDEX.fullmatch(name))


def _are_actions(labels: set[str], held: set[str], vw_log: bool) -> bool:
    """Whether a column has actions of the log that are no probabilities, and no other fraction."""
    numbers = {label: label_number(label) for label in labels}
    if any(0 < number < 1 and label not in held for label, number in numbers.items()):
        return False
    if vw_log:
        return all(number % 1 == 0 for number in numbers.values()) and bool(labels - {"0", "1"})
    return any(not 0 <= number <= 1 and label in held for label, number in numbers.items())


def _as_in_log(labels: list[str], held: set[str]) -> list[str]:
    """The log's spellings, where neither letter case nor final zeros tell two columns apart."""

    def key(label: str) -> object:
        number = label_number(label)
        return number if "." in label and np.isfinite(number) else label.casefold()

    if len(set(map(key, labels))) < len(labels):
        return labels
    spellings = {key(label): label for label in sorted(held)}
    return [label if label in held else spellings.get(key(label), label) for label in labels]
