"""A chunk's column, held so that Python looks at each distinct cell only once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from jaxel._checks import Floats

MANY = 500  # with this many distinct cells or more, Arrow parses numbers faster than Python


class Column:
    """A column stored as its distinct cells and, in `codes`, each row's index among them.

    The distinct cells are in a list or an Arrow array. `is_text` says that the source marks the
    cells as words, by their type or by quotes, even if they look like numbers.
    """

    def __init__(self, cells: Any, codes: np.ndarray, is_text: bool = False) -> None:
        self._cells, self.codes, self.is_text = cells, codes, is_text

    @classmethod
    def of(cls, cells: Sequence[Any] | np.ndarray, typed: bool = False) -> "Column":
        """Make a column from one cell for each row.

        `typed` says that the source stores numbers as numbers, as JSON does and CSV does not. A
        column of strings from such a source is marked as text.
        """
        if isinstance(cells, np.ndarray):
            return Numbers(cells)
        kinds = set(map(type, cells))
        # Tell cells apart by their repr, unless all are strings: as dictionary keys, 1, 1.0 and
        # True would be one key, and a list cannot be a key at all.
        keys = cells if kinds == {str} else list(map(repr, cells))
        distinct = dict(zip(keys, cells, strict=True))
        places = {key: place for place, key in enumerate(distinct)}
        codes = np.fromiter(map(places.__getitem__, keys), np.intp, len(keys))
        is_text = typed and str in kinds and all(map(_is_word_or_gap, distinct.values()))
        return cls(list(distinct.values()), codes, is_text)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: Any) -> Any:
        return self.distinct[self.codes[row]]

    def __iter__(self) -> Iterator[Any]:
        return map(self.distinct.__getitem__, self.codes.tolist())

    @cached_property
    def distinct(self) -> list[Any]:
        return self.some(None)

    @property
    def variety(self) -> int:
        return len(self._cells)

    def some(self, most: int | None = MANY) -> list[Any]:
        cells = self._cells[:most]
        return cells if isinstance(cells, list) else cells.to_pylist()

    def mapped(self, function: Callable[[Any], Any], dtype: Any = bool) -> np.ndarray:
        return np.fromiter(map(function, self.distinct), dtype).take(self.codes)

    def take(self, rows: np.ndarray) -> "Column":
        kept, codes = np.unique_inverse(self.codes[rows])
        if isinstance(self._cells, list) or self.variety < MANY:
            return Column([self.distinct[at] for at in kept.tolist()], codes, self.is_text)
        places = pa.Array.from_buffers(
            pa.int64(), len(kept), [None, pa.py_buffer(kept.astype(int))]
        )
        return Column(self._cells.take(places), codes, self.is_text)

    def inserted(self, rows: np.ndarray, cells: list[Any]) -> "Column":
        """A copy with `cells` inserted before the given `rows`, as `np.insert` does."""
        more = Column.of(cells)
        codes = np.insert(self.codes, rows, self.variety + more.codes)
        return Column(self.distinct + more.distinct, codes)

    def floats(self, decimal: str | None) -> Floats | None:
        """Parse the whole column at once with Arrow, or return None to have it read cell by cell.

        This fast path needs many distinct cells, all plain numbers, and a known decimal mark.
        """
        if isinstance(self._cells, list) or self.variety < MANY or not decimal:
            return None
        import pyarrow.compute as pc

        cells = self._cells
        if decimal == ",":  # "." then separates thousands, so turn it into "!" to fail the cast
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
        with suppress(pa.ArrowInvalid):
            return np.asarray(np.from_dlpack(cells.cast(pa.float64())), float).take(self.codes)
        return None


class Numbers(Column):
    """A column that came as a numeric array. Its cells are turned into text on demand."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self.is_text = values, False

    def __len__(self) -> int:
        return len(self._values)

    @cached_property
    def codes(self) -> np.ndarray:  # type: ignore[override]
        return np.searchsorted(np.unique(self._values), self._values)

    @cached_property
    def distinct(self) -> list[Any]:
        return np.unique(self._values).astype(str).tolist()  # as text, a float32 0.1 stays 0.1

    def some(self, most: int | None = MANY) -> list[Any]:
        return []

    def take(self, rows: np.ndarray) -> Column:
        return Numbers(self._values[rows])

    def floats(self, decimal: str | None) -> Floats:
        return self._values.astype(np.float64)


def _is_word_or_gap(cell: Any) -> bool:
    return isinstance(cell, str) or str(cell) in ("None", "nan", "<NA>")
