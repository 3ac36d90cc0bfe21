"""Read a target policy from a file or an array of its own, with one row for each logged event."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.actions import MISSING, Actions, Codes, Events
from jaxel.readers.cells import NumberReader, action_label, is_missing, label_number
from jaxel.readers.chunks import EMPTY, UNPREDICTED, Account, Chunk
from jaxel.readers.column import Column
from jaxel.readers.columnar import ROW_FROM_0
from jaxel.readers.formats import VW_FORMATS, Opened, open_table
from jaxel.readers.policies import PolicySpec
from jaxel.readers.policy_rows import PolicyRows, read_text
from jaxel.readers.rounding import as_probabilities
from jaxel.readers.screen import Screen
from jaxel.readers.targets import from_table

_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0")


def open_policy(policy: PolicySpec) -> AbstractContextManager[Opened]:
    if isinstance(policy.source, str | os.PathLike) or hasattr(policy.source, "columns"):
        return open_table(policy.source)
    array, account = (
        np.asarray(policy.source),
        Account(f"the array {shown(policy.name)}", ROW_FROM_0),
    )
    if array.ndim not in (1, 2):
        raise InputError(
            f"The policy {shown(policy.name)} has shape {array.shape}. Give the probability of "
            "each row's action, as (rows,), or that of every action, as (rows, actions)."
        )
    # The check `two_readings` (checks/policies.py) judges by a column's name whether it may hold
    # chosen actions. Add "probability" to the name unless the array has integers or booleans, so
    # that the check does not suspect an array of floats merely for holding only 0s and 1s.
    lone = policy.name + " probability" * (array.dtype.kind not in "biu")
    columns = {lone: array} if array.ndim == 1 else dict(enumerate(array.T))
    cells = {
        str(key): Column.of(c if c.dtype.kind in "fiu" else c.tolist())
        for key, c in columns.items()
    }
    return nullcontext(Opened("array", account, lambda _: iter([Chunk(range(len(array)), cells)])))


class PolicyFile:
    """Reads a policy's rows in step with the log's events.

    A single column holds either chosen actions or the probability of the logged action. Unless the
    user says which, that is decided from the first chunk of rows. Several columns hold one
    probability for each action.
    """

    def __init__(self, opened: Opened, policy: PolicySpec, decimal: str | None, flip: bool) -> None:
        self.account, self._opened, self._policy = opened.account, opened, policy
        if opened.format in VW_FORMATS:
            raise InputError(f"{self.account.name} is a log, not a table of probabilities.")
        self._decimal, self._flip = decimal, flip
        self._table = PolicyRows(iter(()))
        self._names: list[str] = []
        self._chooses = self._vw_log = False
        self._from: int | None = None  # whether the file numbers actions from 0 or 1, once known
        # If the file's only column was guessed to hold probabilities, this is its name, or "" if it
        # has none. The check `two_readings` uses the name to judge whether that guess is in doubt.
        self.header: str | None = None
        self._waiting = np.empty((0, 0))  # rows read from the file, but not yet taken
        self._taken = 0

    def target(self, screen: Screen, actions: Actions, events: Events) -> Floats:
        """The probability of the logged action, for each event of the screen's chunk."""
        if not self._names:
            self._start(screen, actions)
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
            events["pick", self._policy.name] = chosen
            return actions.agreement(screen, self._policy.name, chosen, events)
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
            return table[:, 0]
        labels = self._labels(table.shape[1], events, actions.logged)
        if decisions := screen.chunk.decisions:
            beyond = np.array(labels, float) > decisions.actions[:, None]
            screen.refuse(
                np.any(beyond & (table > 0), axis=1),
                lambda at: (
                    f"{self.account.name} gives probability to more than this event's "
                    f"{decisions.actions[at]:g} actions. Check that its rows match the events."
                ),
            )
        columns = dict(zip(labels, table.T, strict=True))
        return from_table(screen, self._policy.name, columns, actions, events, self.account.name)

    def finish(self, actions: Actions, log: Account) -> str:
        """Refuse leftover rows, record doubts, and return a sentence on how the file was read."""
        events, name = self._taken, os.path.basename(self.account.name)
        if len(extra := self._take(1)):
            raise self.account.error(
                int(extra[0, 0]),
                f"this row is one more than the log's {events:,} events. {self._counting()}",
            )
        for account in (log, self.account):
            if len({os.path.dirname(path) for _, path in account.parts}) > 1:
                account.doubt(
                    0,
                    "the folder is partitioned, so its rows come one partition after another, and "
                    "a policy is matched to the log by order alone. Make it a column of the log.",
                )
        if self._chooses and self._vw_log and self._from == 1:
            last = max(actions.logged, key=label_number)
            if max(map(label_number, actions.picks[self._policy.name])) < label_number(last):
                self.account.doubt(
                    1,
                    "the actions were counted from 1, but could be counted from 0, since none is "
                    f"0 or {last}. If they are, add 1 to each.",
                    "actions",
                )
        reading = "chosen actions" if self._chooses else "the probability of the logged action"
        reading = "one probability an action" if len(self._names) > 1 else reading
        reading += "" if self._from is None else f", counted from {self._from}"
        top = f" {self._top()}" * self._table.in_doubt
        return f"Read from {name}: {reading}, with its rows as the log's events in order.{top}"

    @property
    def in_doubt(self) -> bool:
        """Whether the first line could be a header or a row, and only one guess was tried."""
        return self._table.in_doubt and not self._flip

    def fits_if_flipped(self, events: int) -> bool:
        """Whether the file would have `events` rows with the opposite guess about its header."""
        rest = sum(len(chunk.places) for chunk in self._table.chunks)
        return self._taken + len(self._waiting) + rest + (1 if self._table.named else -1) == events

    def _start(self, screen: Screen, actions: Actions) -> None:
        column, self._vw_log = self._policy.column, screen.chunk.decisions is not None
        if self._opened.blocks is None:
            chunks = self._opened.chunks([column] if column else None)
            self._table = PolicyRows(chunks, named=self._opened.format != "array")
        else:
            blocks, account = self._opened.blocks, self.account
            self._table = read_text(
                blocks, column, actions.logged, account, vw_log=self._vw_log, flip=self._flip
            )
        table, self._actions = self._table, actions
        filled: Iterator[Chunk] = (chunk for chunk in table.chunks if len(chunk.places))
        first = next(filled, None)
        if first is None or not first.cells:
            raise InputError(f"{self.account.name} has no rows. {self._counting()}")
        table.chunks = chain([first], filled)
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
        labels = set(filter(None, map(action_label, first.cells[self._names[0]].distinct)))
        self._chooses = (
            bool(holds) or table.by_vw or _are_actions(labels, actions.logged, self._vw_log)
        )
        if self._chooses and self._vw_log:
            self._from = 0 if table.by_vw or "0" in labels else 1
        elif not self._chooses:
            self.header = self._names[0] * (table.named or self._opened.format == "array")

    def _rows(self, screen: Screen) -> tuple[Codes, Floats]:
        """For each event, the line number of its row in the policy file, and that row's numbers."""
        has_row = np.ones(len(screen.usable), bool)
        if self._table.by_vw:
            faults = screen.chunk.faults.items()
            has_row[[at for at, fault in faults if fault.reason in UNPREDICTED]] = False
        taken = self._take(int(has_row.sum()))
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

    def _labels(self, width: int, events: Events, logged: set[str]) -> list[str]:
        """For a policy file with one column for each action, the label of each column's action."""
        if "action" not in events:
            raise InputError(
                f"{self.account.name} has one column an action, so name the log's column of "
                "actions with --action. Or choose one column with file:PATH#COLUMN."
            )
        labels = [action_label(name) or name for name in self._names]
        if self._vw_log:  # Vowpal Wabbit's formats number their actions from 1
            numbers = np.arange(width)
            if self._table.named and all(re.fullmatch("[0-9]{1,9}", label) for label in labels):
                numbers = np.argsort(np.argsort([int(label) for label in labels]))
            return [str(number + 1) for number in numbers]
        if self._table.named:
            return labels
        if self._from is None:
            if not logged & {"0", str(width)}:
                raise InputError(
                    f"The {width} columns of {self.account.name} could be the actions counted from "
                    f"0, counted from 1, or others. The log holds {listed(sorted(logged), 10)}. "
                    "Name its columns as the log names its actions."
                )
            self._from = int("0" not in logged)
        return [str(number + self._from) for number in range(width)]

    def _take(self, count: int) -> Floats:
        """Take the next `count` rows, or those left. Each has its line number, then its values."""
        parts = [self._waiting]
        while sum(map(len, parts)) < count and (chunk := next(self._table.chunks, None)):
            parts.append(self._numbers(chunk))
        width = max(part.shape[1] for part in parts)  # rows of `vw -p` vary in number of actions
        rows = np.concatenate([np.pad(p, [(0, 0), (0, width - p.shape[1])]) for p in parts])
        self._waiting = rows[count:]
        self._taken += len(rows[:count])
        return rows[:count]

    def _numbers(self, chunk: Chunk) -> Floats:
        """A chunk as an array, in which each row has its line number and then its values.

        A missing value becomes NaN, an unreadable one infinity, and a chosen action its code.
        """
        cells = [chunk.cells[name] for name in (chunk.cells if self._table.pairs else self._names)]
        numbers = NumberReader(self._decimal, ".")
        if self._chooses:
            chosen = Column.of(numbers.read(cells[0]) + 1) if self._from == 0 else cells[0]
            codes = self._actions.codes(chosen)
            columns = [np.where(codes == MISSING, np.nan, codes)]
        else:
            numbers.observe(cells)
            columns = [as_probabilities(numbers.read(part, probability=True)) for part in cells]
        for column, part in zip(columns, cells, strict=True):
            if np.isnan(column).any():
                column[np.isnan(column) & ~part.mapped(is_missing)] = np.inf
        rows = np.column_stack([np.array(chunk.places), *columns])
        rows[list(chunk.faults), 1:] = np.inf
        return rows


def _is_index(name: str, cells: Column) -> bool:
    """Whether a column only numbers the rows: it has a pandas index's name, or it counts up.

    Counting up takes at least three rows to show, since the two values 0, 1 could be probabilities.
    """
    steps = NumberReader(None, ".").read(cells)[:1000] - np.arange(min(len(cells), 1000))
    counts_up = len(steps) > 2 and steps[0] in (0, 1) and (steps == steps[0]).all()
    return bool(counts_up or _INDEX.fullmatch(name))


def _are_actions(labels: set[str], logged: set[str], vw_log: bool) -> bool:
    """Guess whether a policy file's only column holds chosen actions, and not probabilities.

    It does if some value is an action that cannot be a probability, and none is a fraction that is
    not an action. For a Vowpal Wabbit log, it does if all values are whole and some are not 0 or 1.
    `labels` has the column's distinct values, and `logged` the actions logged so far.
    """
    numbers = {label: label_number(label) for label in labels}
    if any(0 < number < 1 and label not in logged for label, number in numbers.items()):
        return False
    if vw_log:
        return all(number % 1 == 0 for number in numbers.values()) and bool(labels - {"0", "1"})
    return any(not 0 <= number <= 1 and label in logged for label, number in numbers.items())
