"""From the rows under a header to chunks, for delimited text and worksheets alike."""

import re
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from jaxel.readers.chunks import CUT_OFF, EMPTY, Account, Chunk, Fault, Wanted, shown
from jaxel.readers.headers import locate

_TOTALS = re.compile(r"(grand |sub)?totals?:?|(sum|summe|gesamt|average):?", re.IGNORECASE)


class Rows(NamedTuple):
    places: Sequence[int]
    rows: list[list[Any]]
    last: bool = False
    open_end: int | None = None  # the number of a final line that has no line end


class Grid:
    """A table whose header has been found."""

    def __init__(self, header: list[Any], place: int, wanted: Wanted, account: Account) -> None:
        self._header, self._account = header, account
        names = account.columns = [str(name) for name in header]
        self._positions = locate(names, wanted, account.at(place))
        if not self._positions:
            raise account.error(place, "the header names no column. Put names in the first row.")
        self._named = max(index + 1 for index, name in enumerate(names) if name.strip())
        self._widths = range(self._named, len(header) + 1)
        self._first_width: int | None = None

    def count_above(self, rows: Iterable[Sequence[Any]]) -> None:
        """Count the rows above the header, which should be titles and not events."""
        for place, row in enumerate(rows, 1):
            self._account.skipped[EMPTY if _is_empty(row) else "line above the header"] += 1
            cells = [row[at] for at in self._positions.values() if len(row) in self._widths]
            if cells and all(re.fullmatch(r'[\s"]*-?[\d.,]+[\s"%]*', str(cell)) for cell in cells):
                self._account.doubt(
                    place,
                    "this looks like an event, but stands above the header and was not read. "
                    "If it is one, move the header to the top.",
                )

    def chunks(self, batches: Iterable[Rows]) -> Iterator[Chunk]:
        for batch in batches:
            if self._is_regular(batch.rows):
                self._first_width = self._first_width or len(self._header)
                chunk, rows = Chunk(batch.places, {}), batch.rows
            else:
                chunk, rows = self._sorted_out(batch)
            for name, at in self._positions.items():
                chunk.cells[name] = list(map(itemgetter(at), rows))
            if batch.last and rows:
                self._check_last_row(chunk, rows, batch.open_end)
            yield chunk

    def _is_regular(self, rows: list[list[Any]]) -> bool:
        """Whether every row is an event of the right width, told without a Python loop."""
        if set(map(len, rows)) != {len(self._header)} or self._header in rows:
            return False
        column = set(map(itemgetter(min(self._positions.values())), rows))
        return all(map(str.strip, map(str, column)))

    def _sorted_out(self, batch: Rows) -> tuple[Chunk, list[list[Any]]]:
        places: list[int] = []
        rows: list[list[Any]] = []
        faults = {}
        for place, row in zip(batch.places, batch.rows, strict=True):
            if _is_empty(row):
                self._account.skipped[EMPTY] += 1
            elif row == self._header:
                self._account.skipped["repeated header"] += 1
            else:
                self._first_width = self._first_width or len(row)
                if not self._fits(row):
                    faults[len(rows)] = self._misfit(row, place == batch.open_end)
                    row = [""] * self._named
                places.append(place)
                rows.append(row)
        return Chunk(places, {}, faults), rows

    def _fits(self, row: list[Any]) -> bool:
        # An extra field, even an empty one, shifts the columns unless every row has it.
        return len(row) in self._widths or (
            len(row) == self._first_width
            and len(row) > self._named
            and _is_empty(row[self._named :])
        )

    def _misfit(self, row: list[Any], open_end: bool) -> Fault:
        found = (
            f"this row has {len(row)} field(s), starting {shown(row[0], 30)}, "
            f"but the header has {len(self._header)}."
        )
        if len(row) > len(self._header):
            fix = "Put quotes around a text or a decimal comma that holds the separator."
        elif open_end:
            return Fault(CUT_OFF, f"{found} The file seems cut off: copy it again.")
        else:
            fix = "It is cut off or is not an event: complete or remove it."
        return Fault("wrong number of fields", f"{found} {fix}")

    def _check_last_row(self, chunk: Chunk, rows: list[list[Any]], open_end: int | None) -> None:
        *others, row = rows
        at = next((index for index, cell in enumerate(row) if str(cell).strip()), 0)
        label = str(row[at]).strip()
        if _TOTALS.fullmatch(label) and all(other[at : at + 1] != [row[at]] for other in others):
            message = f"this looks like a row of totals ({shown(label)}), not an event. Remove it."
            chunk.faults[len(others)] = Fault("totals row", message)
        end = len(row) - 1
        if chunk.places[-1] == open_end and end in self._positions.values() and row[end]:
            seen = {other[end] for other in others if len(other) > end}
            if seen and row[end] not in seen and _looks_cut(row[end], seen):
                self._account.doubt(
                    chunk.places[-1],
                    f"the file ends in {shown(row[end])} with no line end, and that value looks "
                    "shorter than the others. Check that the file is not cut off.",
                )


def _looks_cut(cell: str, others: set[str]) -> bool:
    longer = [other for other in others if len(other) > len(cell)]
    return any(other.startswith(cell) for other in longer) or len(longer) == len(others) > 10


def _is_empty(row: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in row)
