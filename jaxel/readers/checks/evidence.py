"""What the checks look at: every event, and a random sample of rows with their other columns."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.readers.actions import MISSING, Actions, Events
from jaxel.readers.cells import NumberReader, is_missing
from jaxel.readers.column import Column
from jaxel.readers.options import Options
from jaxel.readers.screen import Screen
from jaxel.readers.tally import joined, rows_of

SAMPLE_ROWS = 100_000
# A simulated log might have been made with the same small seed, such as 0, and the sampled rows
# would then be correlated with its random draws. So the seed is a large, unusual number.
SEED = 0x9E3779B97F4A7C15
FEW_EVENTS = 30  # with fewer events than this, a standard error is unreliable
FAR = 4  # the usual number of standard errors at which a check fails
DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ANY_DATE = re.compile(rf"{DATE.pattern}|\d{{1,4}}[./]\d\d?[./]\d{{2,4}}")


class SampledColumn(NamedTuple):
    """The sampled values of an "other" column: a covariate, the segment, or one that is unused."""

    codes: np.ndarray  # each value's rank among the distinct ones, or MISSING
    numbers: Floats | None  # the values as numbers, or None if the column holds words
    is_date: bool = False

    def at(self, rows: np.ndarray) -> "SampledColumn":
        return SampledColumn(
            self.codes[rows], None if self.numbers is None else self.numbers[rows], self.is_date
        )

    @property
    def is_filled(self) -> bool:
        """Whether a check can ignore the empty cells: there is at most one, or under a fifth."""
        return bool((self.codes == MISSING).sum() < max(2, len(self.codes) / 5))

    @property
    def is_whole(self) -> bool:
        return self.numbers is not None and not (self.numbers % 1 > 0).any()


class SampledRows:
    """A random sample of the rows, in order. It is thinned by half whenever it grows too large."""

    def __init__(self) -> None:
        self._parts: list[tuple[Events, dict[str, Column]]] = []
        self._share, self._numbers = 1.0, NumberReader(None, ".")

    @cached_property
    def _generator(self) -> Any:
        return np.random.default_rng(SEED)

    def add(self, events: Events, screen: Screen, named: list[str]) -> None:
        rows = np.flatnonzero((screen.usable & (events["count"] > 0)) | screen.rejected)
        rows = rows[self._some(len(rows), self._share)]
        chunk, self._numbers = screen.chunk, screen.numbers
        if not len(rows):
            return
        columns = {name: chunk.cells[name].take(rows) for name in named}
        columns |= chunk.unused(rows) if chunk.unused else {}
        self._parts.append((rows_of(events | {"skipped": screen.rejected}, rows), columns))
        while sum(len(part["count"]) for part, _ in self._parts) > SAMPLE_ROWS:
            self._share /= 2
            for at, (part, columns) in enumerate(self._parts):
                rows = self._some(len(part["count"]), 0.5)
                self._parts[at] = rows_of(part, rows), {n: c.take(rows) for n, c in columns.items()}

    def _some(self, size: int, share: float) -> np.ndarray:
        return (
            np.arange(size) if share == 1 else np.flatnonzero(self._generator.random(size) < share)
        )

    def table(self) -> tuple[Events, dict[str, SampledColumn], float]:
        """The sampled rows, skipped ones included, their other columns, and the share sampled."""
        pieces = defaultdict(list)
        for _, columns in self._parts:
            for name, column in columns.items():
                pieces[name].append(column)
        rows = joined([part for part, _ in self._parts])
        whole = [name for name in pieces if sum(map(len, pieces[name])) == len(rows["count"])]
        return rows, {name: self._sampled(pieces[name]) for name in whole}, self._share

    def _sampled(self, pieces: list[Column]) -> SampledColumn:
        first = [cell for cell in pieces[0].some(20) if not is_missing(cell)]
        if not np.isnan(self._numbers.read(Column.of(first), probability=True)).any():
            numbers = np.concatenate([self._numbers.read(piece) for piece in pieces])
            return SampledColumn(
                np.where(np.isnan(numbers), MISSING, np.unique_inverse(numbers)[1]), numbers
            )
        words = sorted({str(cell) for piece in pieces for cell in piece.distinct})
        places = {word: MISSING if is_missing(word) else at for at, word in enumerate(words)}
        codes = [piece.mapped(lambda cell: places[str(cell)], int) for piece in pieces]
        return SampledColumn(
            np.concatenate(codes), None, all(_ANY_DATE.match(str(cell)) for cell in first)
        )


@dataclass
class Evidence:
    """What the checks are given about a log. They receive it under the name `seen`.

    `events` has the log's usable rows. `sampled` is a random sample of those and of the rows
    skipped for a bad value, and `sampled_columns` has their covariates, segment and unused columns.
    `rows` and `columns` are the same two without the skipped rows.
    """

    options: Options
    actions: Actions
    events: Events
    sampled: Events
    sampled_columns: dict[str, SampledColumn]
    share: float  # the fraction of the log's rows that was sampled
    # For each policy that came as a file, the name of its only column if that was guessed to hold
    # probabilities, and otherwise None.
    headers: dict[str, str | None]

    def __post_init__(self) -> None:
        used = ~self.sampled["skipped"]
        # Events with no action would turn off the checks that compare actions. In a log of more
        # than `FEW_EVENTS`, one of them or up to √n / 10 is too few to move a test, so the checks
        # leave those out and go on.
        if "action" in self.events:
            counts, lacking = self.events["count"], self.events["action"] == MISSING
            few = max(1, 0.1 * counts.sum() ** 0.5) if counts.sum() > FEW_EVENTS else 0
            if 0 < counts[lacking].sum() <= few:
                self.events = rows_of(self.events, ~lacking)
                used &= self.sampled["action"] != MISSING
        self.rows = rows_of(self.sampled, used)
        self.columns = {name: each.at(used) for name, each in self.sampled_columns.items()}
        # `sizes` is each row's count, times any survey weight, and divided by the chance that the
        # logger kept the event in the log. The sizes are scaled to add up to the number of events.
        scale = self.events.get("sample weight", 1) / self.events.get("kept", 1)
        self.sizes = self.events["count"] * scale / self.mean(scale, self.events["count"])
        self.size = self.sizes.sum()
        # `inflation` is the design effect: the factor by which uneven `sizes`, or giving a whole
        # cluster one action, raise the variance of a mean.
        self.inflation = self.sizes @ (self.sizes / self.events["count"]) / self.size
        if self.options.cluster:
            self.inflation = (
                np.bincount(self.events["cluster"], self.sizes) ** 2
            ).sum() / self.size

    def mean(self, values: Any, sizes: Any = None) -> float:
        sizes = self.sizes if sizes is None else sizes
        return float((sizes * values).sum() / sizes.sum())

    @cached_property
    def logged_codes(self) -> np.ndarray:
        """The distinct codes of the logged actions.

        It is empty if more than a few events lack an action, or the logger dropped events
        (`pdrop`). Most checks that compare actions are then not run.
        """
        codes = self.events.get("action", np.array([MISSING]))
        is_whole = codes.min() > MISSING and np.min(self.events.get("kept", 1)) == 1
        return np.flatnonzero(np.bincount(codes)) if is_whole else codes[:0]

    @cached_property
    def arms(self) -> np.ndarray:
        """Each sampled row's action, as an index into `logged_codes`."""
        return np.searchsorted(self.logged_codes, self.rows["action"])
