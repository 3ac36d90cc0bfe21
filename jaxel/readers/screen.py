"""Decide which events of a chunk are used, which are skipped, and which stops the reading."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxel._checks import Floats
from jaxel.display.quoting import shown
from jaxel.readers.cells import NumberReader, is_missing
from jaxel.readers.chunks import SLATES, Account, Chunk, unsupported
from jaxel.readers.headers import matches

Mask = NDArray[np.bool_]


class Screen:
    """Marks a chunk's bad rows as its columns are checked, one after another.

    No error is raised for a row until `settle`, so that the error names the earliest bad line,
    whichever column it was found in.
    """

    def __init__(
        self, chunk: Chunk, account: Account, numbers: NumberReader, skip_bad_rows: bool
    ) -> None:
        self.chunk, self.account, self.numbers = chunk, account, numbers
        self.usable = np.ones(len(chunk.places), bool)
        # The rows that `reject` marked. Each has a bad value, but its other cells can be trusted,
        # so the check `uneven_skipping` can compare these rows with the usable ones.
        self.rejected = ~self.usable
        self.bad_rows = 0
        self.first_bad: tuple[int, str] | None = None
        self._skip = skip_bad_rows
        self._first_fatal: tuple[int, str] | None = None
        for index, fault in chunk.faults.items():
            self.usable[index] = False
            account.skipped[fault.reason] += 1
            if fault.message is not None:
                self.bad_rows += 1
                self.first_bad = _earlier(self.first_bad, index, fault.message)

    def reject(self, mask: Mask, reason: str, describe: Callable[[int], str]) -> None:
        """Mark bad rows, which the user may ask to skip."""
        rows = np.flatnonzero(mask & self.usable)
        if len(rows):
            self.usable[rows], self.rejected[rows] = False, True
            self.account.skipped[reason] += len(rows)
            self.bad_rows += len(rows)
            first = int(rows[0])
            self.first_bad = _earlier(self.first_bad, first, describe(first))

    def refuse(self, mask: Mask, describe: Callable[[int], str] | str) -> None:
        """Mark rows that stop the reading, even with --skip-bad-rows.

        Such a row may be a real event that the options do not fit, so skipping it could bias the
        answer.
        """
        rows = np.flatnonzero(mask & self.usable)
        if len(rows):
            self.usable[rows] = False
            first = int(rows[0])
            message = describe if isinstance(describe, str) else describe(first)
            self._first_fatal = _earlier(self._first_fatal, first, message)

    def doubt(self, mask: Mask, sentence: str, check: str | None) -> None:
        """Record a doubt about rows that are still used. See `Account.doubt`."""
        for row in np.flatnonzero(mask & self.usable).tolist():
            self.account.doubt(self.chunk.places[row], sentence, check)

    def settle(self) -> None:
        """Raise for the earliest row that stops the reading, if there is one."""
        stop = self._first_fatal
        if self.first_bad and not self._skip:
            index, message = self.first_bad
            # Do not suggest skipping if most rows are bad: the format was then probably misread.
            if self.bad_rows <= max(int(self.usable.sum()), 1):
                message += " To leave such rows out, give --skip-bad-rows."
            stop = _earlier(stop, index, message)
        if stop:
            hints = [f"See also {doubt}" for _, doubt in self.account.doubts()][:1]
            raise self.account.error(self.chunk.places[stop[0]], " ".join([stop[1], *hints]))

    def column(self, name: str, role: str, *, probability: bool = False) -> Floats:
        """Read a column as numbers, and mark as bad each row whose cell is not a finite number."""
        cells = self.chunk.cells[name]
        values = self.numbers.read(cells, probability=probability)
        unread = ~np.isfinite(values) & self.usable
        if unread.any():
            self._mark_unread(name, unread, role)
        return values

    def refuse_ambiguous(self, mask: Mask, name: str, role: str) -> None:
        self.refuse(
            mask,
            lambda at: (
                f"the {role} ({shown(name)}) is {shown(self.chunk.cells[name][at])}, in which the "
                "mark could be a decimal mark or a thousands separator. Name the decimal mark with "
                "--decimal ',' or --decimal '.'."
            ),
        )

    def _mark_unread(self, name: str, unread: Mask, role: str) -> None:
        cells, what = self.chunk.cells[name], f"the {role} ({shown(name)})"
        names = {known.strip() for known in self.account.columns}

        def where(test: Callable[[object], bool]) -> Mask:
            return unread & self.usable & cells.mapped(test)

        self.reject(
            where(is_missing), f"missing {role}", lambda _: f"{what} is missing. Fill it in."
        )
        self.refuse(
            where(lambda cell: isinstance(cell, list | np.ndarray) and len(cell) > 1),
            lambda _: unsupported(SLATES, f"a list as {what}"),
        )
        moved = where(lambda cell: isinstance(cell, str) and cell.strip() in names)
        moved[moved] = [
            not all(matches(key, [str(column[at])]) for key, column in self.chunk.cells.items())
            for at in np.flatnonzero(moved)
        ]
        self.refuse(
            moved,
            "this looks like another header. If files were joined here, give their columns the "
            "same order.",
        )
        self.refuse_ambiguous(where(self.numbers.is_ambiguous), name, role)
        self.reject(
            unread,
            f"{role} not a number",
            lambda at: f"{what} is {shown(cells[at])}, not a finite number. Correct it.",
        )


def _earlier(known: tuple[int, str] | None, index: int, message: str) -> tuple[int, str]:
    return known if known and known[0] <= index else (int(index), message)
