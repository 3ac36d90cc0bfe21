"""Turn the rows below a header into chunks, for delimited text and worksheets alike."""

import re
from collections.abc import Callable, Iterable, Sequence
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from jaxel.display.quoting import shown
from jaxel.readers.cells import action_label, label_number
from jaxel.readers.chunks import CUT_OFF, EMPTY, Account, Chunk, Fault, Wanted
from jaxel.readers.column import Column
from jaxel.readers.headers import locate, unused_columns

_TOTALS = re.compile(r"(grand |sub)?totals?:?|(sum|summe|gesamt|average):?", re.IGNORECASE)


class SheetRows(NamedTuple):
    places: np.ndarray
    columns: dict[int, Column]  # keyed by the column's position in the header
    widths: np.ndarray  # how many fields each row had


class Sheet:
    """A table whose header has been found, at line `place`.

    `first` holds the first few rows below the header, which show how many fields a row usually has.
    """

    def __init__(
        self, header: list[str], place: int, wanted: Wanted, account: Account, first: Any = ()
    ) -> None:
        self._header, self._account, account.columns = header, account, header
        self._positions = locate(header, wanted, account.at(place))
        if not self._positions:
            raise account.error(place, "the header names no column. Put names in the first row.")
        self._unused = unused_columns(header, self._positions)
        self._named = max(index + 1 for index, name in enumerate(header) if name.strip())
        # A row with more fields than the header may have its columns shifted, even if the extra
        # field is empty. So extra fields are accepted only if the rows usually have them.
        usual = mode([len(row) for row in first] or [0])
        self.width = usual if self._named <= usual <= 2 * len(header) else len(header)
        self._extra = range(len(header), self.width)
        self.read = sorted({0, *self._positions.values(), *self._unused.values(), *self._extra})
        self.quoted: set[int] = set()

    def count_above(self, rows: Iterable[Sequence[Any]]) -> None:
        """Count the rows above the header, which should be titles and not events."""
        for place, row in enumerate(rows, 1):
            self._account.skipped[
                EMPTY if all(map(_is_blank, row)) else "line above the header"
            ] += 1
            cells = [row[at] for at in self._positions.values() if len(row) == self.width]
            if cells and all(re.fullmatch(r'[\s"]*-?[\d.,]+[\s"%]*', str(cell)) for cell in cells):
                self._account.doubt(
                    place,
                    "this looks like an event, but stands above the header and was not read. "
                    "If it is one, move the header to the top.",
                )

    def chunk(self, rows: SheetRows, is_last: bool, open_end: int | None = None) -> Chunk:
        places, columns, widths = self._events(rows)
        for at in self.quoted & set(columns):
            columns[at].is_text = True
        fits = (widths >= self._named) & ((widths <= len(self._header)) | (widths == self.width))
        for at in self._extra:
            fits &= columns[at].mapped(_is_blank)
        faults = {
            row: self._misfit(widths[row], columns[0][row], places[row] == open_end)
            for row in np.flatnonzero(~fits).tolist()
        }
        if is_last and len(places):
            faults = self._last_row(columns, places[-1] == open_end, places[-1]) | faults

        def unused(some: np.ndarray) -> dict[str, Column]:
            return {name: columns[at].take(some) for name, at in self._unused.items()}

        cells = {name: columns[at] for name, at in self._positions.items()}
        return Chunk(places, cells, faults, unused=unused)

    def _events(self, rows: SheetRows) -> SheetRows:
        """Drop the empty rows and the repeats of the header, and count them as skipped."""
        names = {at: self._header[at].strip() for at in self._positions.values()}
        if not np.isnan([label_number(action_label(name) or "") for name in names.values()]).any():
            # Every wanted column has a number for its name, so a real event could equal the header.
            # Use a name that no stripped cell can match, so that no row is taken for a repeat.
            names = dict.fromkeys(names, "\n")
        others = {
            EMPTY: _in_every(rows.columns, lambda at, cell: _is_blank(cell)),
            "repeated header": _in_every(
                {at: rows.columns[at] for at in names},
                lambda at, cell: str(cell).strip() == names[at],
            ),
        }
        for reason, mask in others.items():
            self._account.skipped.update({reason: int(mask.sum())} if mask.any() else {})
        kept = np.flatnonzero(~np.any(list(others.values()), axis=0))
        if len(kept) == len(rows.places):
            return rows
        columns = {at: column.take(kept) for at, column in rows.columns.items()}
        return SheetRows(rows.places[kept], columns, rows.widths[kept])

    def _misfit(self, width: int, first: Any, open_end: bool) -> Fault:
        found = (
            f"this row has {width} field(s), starting {shown(first, 30)}, "
            f"but the header has {len(self._header)}."
        )
        if width > len(self._header):
            fix = "Put quotes around a text or a decimal comma that holds the separator."
        elif open_end:
            return Fault(CUT_OFF, f"{found} The file seems cut off: copy it again.")
        else:
            fix = "It is cut off or is not an event: complete or remove it."
        return Fault("wrong number of fields", f"{found} {fix}")

    def _last_row(self, columns: dict[int, Column], open_end: bool, place: int) -> dict[int, Fault]:
        """Check the table's last row, and return a fault for it if it is a row of totals.

        If the file ends with no line end, in a value that looks cut off, a doubt is recorded.
        """
        if open_end and self.width - 1 in self._positions.values():
            column = columns[self.width - 1]
            longer = sum(len(other) > len(column[-1]) for other in column.distinct)
            if re.fullmatch(r"\d+[.,]", column[-1]) or 10 < longer == column.variety - 1:
                self._account.doubt(
                    place,
                    f"the file ends in {shown(column[-1])} with no line end, and that value is "
                    "shorter than the others. If the file is cut off, copy it again.",
                )
        column = next(each for _, each in sorted(columns.items()) if not _is_blank(each[-1]))
        label = str(column[-1]).strip()
        if not _TOTALS.fullmatch(label) or column.codes[-1] in column.codes[:-1]:
            return {}
        message = f"this looks like a row of totals ({shown(label)}), not an event. Remove it."
        return {len(column) - 1: Fault("totals row", message)}


def _in_every(columns: dict[int, Column], test: Callable[[int, Any], bool]) -> np.ndarray:
    """Mark the rows whose cells all pass `test`, which must be false for any number."""
    ordered = sorted(columns.items(), key=lambda item: item[1].variety)
    found = np.full(len(ordered[0][1]), ordered[0][1].floats(".") is None)
    for at, column in ordered:
        if found.any():
            found &= column.mapped(lambda cell, at=at: test(at, cell))  # type: ignore[misc]
    return found


def _is_blank(cell: Any) -> bool:
    return not str(cell).strip()
