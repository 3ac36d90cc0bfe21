"""Parse numbers and action labels from cells, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.readers.column import Column

_MISSING = {"", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"}
_TRUTHS = {
    **dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero"], 1.0),
    **dict.fromkeys(["false", "no", "falsch", "faux", "falso"], 0.0),
}
_LONGEST_NUMBER = 400
_NUMBER = re.compile(r"([+-]?)([\d.,' ]*\d[.,]?)(?:e([+-]?\d{1,4}))? ?(%?)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*")
_TWO_READINGS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"\+?(-?\d+)(?:,0{1,2}|\.0+)?")
_PLAIN = re.compile(r"-?[0-9]{0,30}\.?[0-9]{1,30}(e-[0-9]+)?")
# A number in scientific notation, as np.savetxt writes it. The exponent must have a sign, so that a
# hexadecimal id such as 1e5 does not match.
_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE][+-]\d+")
# For each of "." and ",", a pattern of the numbers which prove that it is the decimal mark, because
# it cannot separate thousands there. For ".", examples are 0.123, 1234.5, 1,234.5 and 1.23.
_PROOF = {
    mark: re.compile(
        rf"^ *[+\-−]?(?:(?:0?|\d{{4,}}|\d+(?:[{other}]\d{{3}})+)[{mark}]\d+"
        rf"|\d+[{mark}](?:\d{{1,2}}|\d{{4,}}))(?:[eE][+-]?\d+)?[^\S\n]?%? *$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


class NumberReader:
    """Reads one file's numbers, and infers from its cells whether 1,234 means 1.234 or 1234.

    `decimal` is the decimal mark that the user gave, if any. `usual` is the mark to assume as long
    as no cell passed to `observe` has proved one.
    """

    def __init__(self, decimal: str | None, usual: str | None) -> None:
        self._given, self._usual = decimal, usual
        self._proven: set[str] = set()

    def observe(self, columns: Iterable[Column]) -> None:
        for column in columns:
            text = "\n".join(cell for cell in column.some() if isinstance(cell, str))
            for mark, proof in _PROOF.items():
                if mark not in self._proven and mark in text and proof.search(text):
                    self._proven.add(mark)

    @property
    def _mark(self) -> str | None:
        if self._given or len(self._proven) == 1:
            return self._given or next(iter(self._proven))
        return None

    def read(self, column: Column, *, probability: bool = False) -> Floats:
        """The cells as floats, with NaN for those that are not numbers."""
        values = column.floats(next(filter(self._is_decimal, ".,"), None))
        if values is None:
            return column.mapped(partial(self._value, probability=probability), np.float64)
        return values

    def is_ambiguous(self, cell: Any) -> bool:
        """Whether a cell that `read` left as NaN is a number with two readings, such as 1,234."""
        return isinstance(cell, str) and not np.isnan(self._value(cell, probability=True))

    def _is_decimal(self, mark: str) -> bool:
        return mark == self._mark or (not self._mark and not self._proven and mark == self._usual)

    def _value(self, cell: Any, probability: bool) -> float:
        if not isinstance(cell, str):
            try:
                return np.nan if isinstance(cell, bytes | np.ndarray) else float(cell)
            except (TypeError, ValueError, OverflowError):
                return np.nan
        if _PLAIN.fullmatch(cell) and (cell[-4:-3] != "." or self._is_decimal(".")):
            return float(cell)  # a fast path for plain numbers, at a fifth of the cost
        if len(cell.strip()) > _LONGEST_NUMBER:
            return np.nan
        text = _folded(cell).replace("−", "-").replace("’", "'")
        parts = _NUMBER.fullmatch(text)
        if not parts:
            return _TRUTHS.get(text, np.nan)
        sign, digits, exponent, percent = parts.groups()
        # Shifting the exponent keeps 7% equal to 0.07, which dividing by 100 does not promise.
        power = int(exponent or 0) - 2 * len(percent)
        try:
            return float(f"{sign}{self._plain(digits.strip(), probability or exponent)}e{power}")
        except ValueError:
            return np.nan

    def _plain(self, digits: str, never_thousands: object) -> str:
        """Rewrite `digits` with no thousands separators, and with "." as the decimal mark.

        Raises ValueError if the number is ambiguous or malformed.
        """
        if _TWO_READINGS.fullmatch(digits):
            if never_thousands or self._is_decimal(digits[-4]):
                return digits.replace(",", ".")
            if not self._mark:
                raise ValueError(digits)
        whole, fraction = digits, ""
        last = max(digits.rfind("."), digits.rfind(","))
        if last >= 0 and not _GROUPED.fullmatch(digits):
            whole, fraction = digits[:last], digits[last + 1 :]
            if digits[last] in whole:
                raise ValueError(digits)
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        return f"{whole}.{fraction}"


def is_missing(cell: Any) -> bool:
    return str(cell).strip().casefold() in _MISSING


def action_label(cell: Any) -> str | None:
    """One spelling for an action, so that 1, 1.0, True and ' 1' agree. None for a missing value."""
    if isinstance(cell, str) and cell.isascii() and cell.isdigit():  # a fast path for numeric ids
        return str(cell)
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    text = unicodedata.normalize("NFKC", str(cell)).strip("\0").strip()
    if not text or (not isinstance(cell, str) and is_missing(cell)):
        return None
    # "none" is not among these spellings of a missing value, since it can be an action's name.
    if text in ("NA", "NaN", "nan", "NULL", "null", "#N/A", "\\N"):
        return None
    if _EXPONENT.fullmatch(text) and abs(float(text)) < 2**53:
        text = repr(float(text))
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def label_number(label: str) -> float:
    """The number that a label spells, or NaN."""
    return float(label) if _PLAIN.fullmatch(label) else np.nan


@lru_cache(maxsize=4096)
def loose_label(label: str) -> str:
    """A key that is equal for labels that may be one action typed in two ways, as 07 and 7 are."""
    return _folded(label).rstrip(".").lstrip("0")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()
