"""Summary rows to and from CSV."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxel.errors import InputError
from jaxel.studies.protocols import Row

# Matches text that a spreadsheet would run as a formula. Such a cell is written with an extra
# apostrophe in front, which is removed again when it is read.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"-?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?|nan|-?inf")
_NAMES = ("environment", "policy", "method")


def keys_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def varying(rows: Sequence[Row], columns: Sequence[str]) -> list[str]:
    return [column for column in columns if len({row.get(column) for row in rows}) > 1]


def as_csv(rows: Sequence[Row], first: Sequence[str] = ()) -> str:
    text, columns = io.StringIO(), keys_of([dict.fromkeys(first), *rows])
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_cell, line) for line in lines)
    return text.getvalue()


def read_csv(path: Path) -> list[Row]:
    """What `as_csv` wrote, less its empty cells. Columns of numbers are parsed, except `_NAMES`."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *lines = csv.reader(file)
        rows = [dict(zip(map(_as_text, header), line, strict=True)) for line in lines]
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(
            f"Could not read {path} ({error}). `jaxel study resume` on its folder writes it again."
        ) from error
    numeric = [
        column
        for column in keys_of(rows)
        if column not in _NAMES and all(_NUMBER.fullmatch(row[column] or "0") for row in rows)
    ]
    return [
        {key: (as_number if key in numeric else _as_text)(row[key]) for key in row if row[key]}
        for row in rows
    ]


def as_number(text: str) -> Any:
    """The number that `text` spells, or else the text."""
    if not _NUMBER.fullmatch(text):
        return text
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _as_cell(cell: object) -> object:
    if isinstance(cell, float):
        return f"{cell:.10g}"
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _as_text(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
