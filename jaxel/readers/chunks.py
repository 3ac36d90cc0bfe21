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
MOST_UNUSED = 100  # columns that the checks look at, beside those that are asked for
CUT_OFF = "cut-off last line"
EMPTY = "empty line"
SLATES = "slates (several actions in one event)"
CCB = "conditional contextual bandits (CCB)"
NO_LABEL = "no label"
CONTINUOUS = "continuous actions"
SKIP_LEARN, NO_ACTIONS = UNPREDICTED = "_skipLearn", "no actions"  # vw -p has no row for these

Wanted = Sequence[str] | None  # None asks for every named column


class Sparse(str):
    """The name of a field that a JSON object may leave out."""


class Constant(Sparse):
    """Text such as 0.5 or 1/3, which stands for that number unless a column has it as its name."""


class Pattern(str):
    """A name with * in the place of an action. It asks for every column that fits."""


class Fault(NamedTuple):
    """Why an event cannot be used. With no message it is no error: the format says to skip it."""

    reason: str
    message: str | None = None


class BadEvent(Exception):
    """Raised with a reason and a message while one event is parsed, and kept as its `Fault`."""


class Decisions(NamedTuple):
    """What Vowpal Wabbit's formats say of each event, beside its cost and propensity."""

    action: Floats  # counted from 1
    actions: Floats  # how many actions the event has; NaN if the format does not say
    pdrop: Floats
    offered: Floats  # how many the logger chose among; NaN if the event does not say
    apprentice: Floats  # 1 where the action shown was not the logger's own


@dataclass
class Chunk:
    """A run of events. Unusable ones keep their place, so that a policy file stays in step."""

    places: Any  # the line or row of each event
    cells: dict[str, Column]
    faults: dict[int, Fault] = field(default_factory=dict)
    decisions: Decisions | None = None
    smallest: Floats | None = None  # each event's least positive propensity, of any action
    # By policy: its probability of the actions to which the logger gives none.
    untried: dict[str, Floats] = field(default_factory=dict)
    # Takes row indices, and returns those rows of the columns that were not asked for.
    unused: Callable[[np.ndarray], dict[str, Column]] | None = None
    slates: Any = None  # where a row is one slot, the number of its slate


@dataclass
class Account:
    """Where a source's lines went, and the doubts that they raised."""

    name: str
    place: str = "line {}"
    usual_decimal: str | None = "."
    skipped: Counter[str] = field(default_factory=Counter)
    columns: Sequence[str] = ()
    # For each file of a folder: the place at which it starts, and its name.
    parts: list[tuple[int, str]] = field(default_factory=list)
    _doubts: dict[tuple[str | None, str], tuple[int, int]] = field(default_factory=dict)

    def at(self, place: int, *, short: bool = False) -> str:
        """`short` leaves out the folders, for text that may end up in a report."""
        start, name = max((part for part in self.parts if part[0] <= place), default=(0, self.name))
        return f"{os.path.basename(name) if short else name}, {self.place.format(place - start)}"

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.at(place)}: {message}")

    def unsupported(self, place: int, problem: str, sign: str) -> InputError:
        return self.error(place, unsupported(problem, sign))

    def doubt(self, place: int, sentence: str, check: str | None = "layout") -> None:
        """Record a doubt that fails `check` once all is read. With None it is only a note."""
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
