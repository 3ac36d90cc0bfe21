"""A target policy's probabilities in a file of their own, read in step with the log."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.cells import NumberReader, action_label, is_missing
from jaxel.readers.chunks import Chunk, listed, shown
from jaxel.readers.formats import VW_FORMATS, Opened, open_table
from jaxel.readers.headers import HEADER_ROWS
from jaxel.readers.options import Policy
from jaxel.readers.screen import Screen
from jaxel.readers.text import Block

SUM_TOLERANCE = 0.02  # room for probabilities that were rounded for print
_ONE_ROW_AN_EVENT = (
    "Give one row for each event of the log, in its order, skipped events included. "
    "A header must not itself look like a row of probabilities."
)


class PolicyFile:
    """One column is the probability of the logged action. Several are one an action."""

    def __init__(self, opened: Opened, policy: Policy, decimal: str | None) -> None:
        self.account, self._decimal = opened.account, decimal
        if opened.format in VW_FORMATS:
            raise InputError(f"{self.account.name} is a log, not a table of probabilities.")
        self._chunks = opened.chunks([policy.column] if policy.column else None)
        self._names: list[str] = []
        self._held = np.empty((0, 0))
        self._taken = 0

    def probabilities(self, screen: Screen, logged: list[str | None] | None) -> Floats:
        """The probability of the logged action, for each event of the screen's chunk."""
        rows = self._take(len(screen.usable))
        if len(rows) < len(screen.usable):
            raise screen.account.error(
                screen.chunk.places[len(rows)],
                f"{self.account.name} has no row for this event: it ends after {self._taken:,} "
                f"rows. {_ONE_ROW_AN_EVENT}",
            )
        places, table = rows[:, 0].astype(int), rows[:, 1:]
        bad = ~((table >= 0) & (table <= 1))
        screen.reject(
            np.any(bad, axis=1),
            "bad row in a policy file",
            lambda at: (
                f"its row in {self.account.at(places[at])} has the wrong number of fields, or no "
                f"number in [0, 1] under {shown(self._names[bad[at].argmax()])}. That file holds "
                "only probabilities, with 0 for an action that was not on offer."
            ),
        )
        if table.shape[1] == 1:
            return table[:, 0]
        screen.refuse(
            abs(table.sum(axis=1) - 1) > SUM_TOLERANCE,
            lambda at: (
                f"its row in {self.account.at(places[at])} adds up to {table[at].sum():g}, "
                "not 1. Give one column an action, or choose one column with file:PATH#COLUMN."
            ),
        )
        return table[np.arange(len(table)), self._columns(screen, logged, table)]

    def finish(self) -> None:
        events = self._taken
        if len(extra := self._take(1)):
            raise self.account.error(
                int(extra[0, 0]),
                f"this row is one more than the log's {events:,} events. {_ONE_ROW_AN_EVENT}",
            )

    def _columns(self, screen: Screen, logged: list[str | None] | None, table: Floats) -> list[int]:
        if logged is None:
            raise InputError(
                f"{self.account.name} has one column an action, so name the log's column of "
                "actions with --action. Or choose one column with file:PATH#COLUMN."
            )
        labels = [action_label(name) or name for name in self._names]
        if decisions := screen.chunk.decisions:  # these formats number their actions from 1
            numbers = np.arange(len(labels))
            if all(re.fullmatch("[0-9]{1,9}", label) for label in labels):
                numbers = np.argsort(np.argsort([int(label) for label in labels]))
            labels = [str(number + 1) for number in numbers]
            beyond = numbers >= decisions.actions[:, None]
            screen.refuse(
                np.any(beyond & (table > 0), axis=1),
                lambda at: (
                    f"{self.account.name} gives probability to more than this event's "
                    f"{decisions.actions[at]:g} actions. Check that its rows match the events."
                ),
            )
        known: dict[str | None, int] = {label: at for at, label in enumerate(labels)}
        folded = {label.casefold(): at for at, label in enumerate(labels)}
        if len(folded) == len(labels):  # then letter case tells no two actions apart
            known = {label: folded.get(label.casefold(), -1) for label in set(logged) if label}
        columns = [known.get(label, -1) for label in logged]
        screen.refuse(
            np.array(columns) < 0,
            lambda at: (
                f"the action {shown(logged[at])} has no column in {self.account.name}, "
                f"which has {listed(labels)}. Give it a header that names actions as the log does."
            ),
        )
        return columns

    def _take(self, count: int) -> Floats:
        """Up to `count` rows: the place of each, then its numbers."""
        parts = [self._held] if len(self._held) else []
        while sum(map(len, parts)) < count and (chunk := next(self._chunks, None)):
            parts.append(self._numbers(chunk))
        rows = np.concatenate(parts) if parts else self._held
        self._held = rows[count:]
        self._taken += len(rows[:count])
        return rows[:count]

    def _numbers(self, chunk: Chunk) -> Floats:
        self._names = list(chunk.cells)
        if not self._names:
            raise self.account.error(chunk.places[0], "no probabilities here. Give a table.")
        numbers = NumberReader(self._decimal, ".")
        numbers.observe(chunk.cells.values())
        columns = [numbers.read(cells, probability=True) for cells in chunk.cells.values()]
        rows = np.column_stack([np.array(chunk.places), *columns])
        rows[list(chunk.faults), 1:] = np.nan
        return rows


@contextmanager
def open_policy_file(policy: Policy, decimal: str | None) -> Iterator[PolicyFile]:
    with open_table(policy.path, headless=None if policy.column else _with_header) as opened:
        yield PolicyFile(opened, policy, decimal)


def _with_header(block: Block) -> Block:
    """Blank the titles above the header, or put names above a first line of probabilities."""
    filled = [at for at, line in enumerate(block.lines[:HEADER_ROWS]) if line.strip()]
    top = filled[0]
    for below in filled[1:]:
        upper, lower = _fields(block.lines[top])[1], _fields(block.lines[below])[1]
        names = [cell for cell in lower if cell.strip()]
        is_text = all(re.search(r"[^\W\deE]", cell) and not is_missing(cell) for cell in names)
        if not (names and is_text) and not sum(map(bool, upper)) == 1 < len(names) - 1:
            break
        top = below
    lines = [""] * top + block.lines[top:]
    separator, cells = _fields(lines[top])
    values = NumberReader(None, ".").read(cells, probability=True)
    is_row = ((values >= 0) & (values <= 1)).all() and (
        len(values) == 1 or abs(values.sum() - 1) <= SUM_TOLERANCE
    )
    # "0,1" is also how two actions are named. If it is a row, the count of rows will show it.
    if not is_row or cells == ["0", "1"]:
        return block._replace(lines=lines)
    header = separator.join(f"column {number + 1}" for number in range(len(values)))
    return block._replace(start=block.start - 1, lines=[header, *lines])


def _fields(line: str) -> tuple[str, list[str]]:
    separator = next((mark for mark in "\t;," if mark in line), "\t")
    if re.fullmatch(r"\s*([01],\d{2,}|0,[2-9])\s*", line):  # one number with a decimal comma
        separator = "\t"
    return separator, line.split(separator)
