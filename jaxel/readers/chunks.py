"""The `Chunk` that every reader yields, and the `Account` of skipped and doubtful lines."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.column import Column

CHUNK_ROWS = 50_000
MOST_UNUSED = 100  # The checks look at no more than this many of the columns that no option names.
CUT_OFF = "cut-off last line"
EMPTY = "empty line"
SLATES = "slates (several actions in one event)"
CCB = "conditional contextual bandits (CCB)"
NO_LABEL = "no label"
CONTINUOUS = "continuous actions"
# Vowpal Wabbit writes no prediction (`vw -p`) for an event that is skipped for these two reasons.
SKIP_LEARN, NO_ACTIONS = UNPREDICTED = "_skipLearn", "no actions"

# The names of the columns that a reader is to return. None asks for every column that has a name.
Wanted = Sequence[str] | None


class Sparse(str):
    """The name of a field that a JSON object may leave out."""


class Constant(Sparse):
    """An option's text that spells a number, such as 0.5 or 1/3.

    It stands for that number, unless the table has a column of that name.
    """


class Pattern(str):
    """A column name with * for the action, such as `pi_*`. It asks for every column that fits."""


class Fault(NamedTuple):
    """Why an event cannot be used.

    A fault with no message is not an error: the format itself says to skip such events.
    """

    reason: str
    message: str | None = None


class BadEvent(Exception):
    """Raised with a reason and a message while one event is parsed, and kept as its `Fault`."""


class Decisions(NamedTuple):
    """What Vowpal Wabbit's formats say of each event, beside its cost and propensity."""

    action: Floats  # the logged action, counted from 1
    actions: Floats  # how many actions the event has; NaN if the format does not say
    # The chance with which the logger dropped such events, leaving them out of the log.
    pdrop: Floats
    offered: Floats  # How many actions the logger chose among, or NaN if the event does not say.
    # 1 for an event in apprentice mode, where a baseline's action was shown in place of the logged
    # one.
    apprentice: Floats


@dataclass
class Chunk:
    """A batch of consecutive events, held as columns.

    Unusable events stay in the batch, marked in `faults`, so that the rows of a separate policy
    file still line up with the events.
    """

    places: Any  # the line or row of each event
    cells: dict[str, Column]
    faults: dict[int, Fault] = field(default_factory=dict)
    decisions: Decisions | None = None
    smallest: Floats | None = None  # each event's least positive propensity, of any action
    # For each policy's name, the probability that it gives in each event to the actions that the
    # logging policy never takes there.
    untried: dict[str, Floats] = field(default_factory=dict)
    # A function from row indices to those rows of the columns that no option names. The checks
    # search these columns for signs of a misread log.
    unused: Callable[[np.ndarray], dict[str, Column]] | None = None
    # In a log of slates, each row is one slot, and this holds the id of each row's slate.
    slates: Any = None


@dataclass
class Account:
    """The record of reading one source: which lines were skipped, and which look suspect.

    It also words errors, so that they name the file and the place. A place is a line or row number.
    """

    name: str
    place: str = "line {}"
    usual_decimal: str | None = "."
    skipped: Counter[str] = field(default_factory=Counter)
    columns: Sequence[str] = ()
    # For each file of a Parquet folder: the index of its first row in the whole log, and its path.
    parts: list[tuple[int, str]] = field(default_factory=list)
    _doubts: dict[tuple[str | None, str], tuple[int, int]] = field(default_factory=dict)

    def at(self, place: int, *, short: bool = False) -> str:
        """Name a place, as in "log.csv, line 7".

        `short` leaves the folders out of the path, for text that may end up in a report.
        """
        start, name = max((part for part in self.parts if part[0] <= place), default=(0, self.name))
        return f"{os.path.basename(name) if short else name}, {self.place.format(place - start)}"

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.at(place)}: {message}")

    def unsupported(self, place: int, problem: str, sign: str) -> InputError:
        return self.error(place, unsupported(problem, sign))

    def doubt(self, place: int, sentence: str, check: str | None = "layout") -> None:
        """Record that something at `place` looks wrong, without stopping the reading.

        Once the whole log is read, the doubt fails the check named `check` (see `claims.py`). If
        `check` is None, the sentence is only listed among the log's assumptions.
        """
        first, times = self._doubts.get((check, sentence), (place, 0))
        self._doubts[check, sentence] = first, times + 1

    def doubts(self) -> Iterator[tuple[str | None, str]]:
        for (check, sentence), (first, times) in self._doubts.items():
            more = f" and {times - 1:,} more" if times > 1 else ""
            yield check, f"{self.at(first, short=True)}{more}: {sentence}"


def unsupported(problem: str, sign: str) -> str:
    if problem == SLATES:
        return (
            f"{sign} marks a log of {problem}, which jaxel does not read in this form. Give Vowpal "
            "Wabbit's slates, or Open Bandit Pipeline's slate feedback to read_bandit_feedback."
        )
    return (
        f"{sign} marks a log of {problem}, which jaxel does not read. "
        "It needs one action from a finite set, one propensity and one reward an event."
    )
