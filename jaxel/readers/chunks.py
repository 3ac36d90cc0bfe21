"""What every format's reader hands on, and the account of the lines that it does not."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError

CHUNK_ROWS = 20_000
CUT_OFF = "cut-off last line"
EMPTY = "empty line"
SLATES = "slates (several actions in one event)"
CONTINUOUS = "continuous actions"
SKIP_LEARN, NO_ACTIONS = UNPREDICTED = "_skipLearn", "no actions"  # vw -p has no row for these

Cells = list[Any] | np.ndarray
Wanted = Sequence[str] | None  # None asks for every named column


class Sparse(str):
    """The name of a field that a JSON object may leave out."""


class Constant(Sparse):
    """A name that stands for a number, unless a column has it."""


class Fault(NamedTuple):
    """Why an event cannot be used. Without a message, the format itself says to skip it."""

    reason: str
    message: str | None = None


class BadEvent(Exception):
    """Raised with a reason and a message while one event is parsed, and kept as its `Fault`."""


class Decisions(NamedTuple):
    """What Vowpal Wabbit's formats say of each event, beside its cost and propensity."""

    action: Floats  # counted from 1
    actions: Floats  # how many there were; NaN if the format does not say
    pdrop: Floats
    offered: Floats  # how many the logger chose among; NaN if the event does not say
    apprentice: Floats  # 1 where the action shown was not the logger's own


@dataclass
class Chunk:
    """A run of events. Unusable ones keep their place, so that a policy file stays in step."""

    places: Sequence[int]
    cells: dict[str, Cells]
    faults: dict[int, Fault] = field(default_factory=dict)
    decisions: Decisions | None = None
    smallest: Floats | None = None  # each event's least positive propensity, of any action
    untried: Floats | None = None  # by event and policy: its probability where the logger has none


@dataclass
class Account:
    """Where a source's lines went, and the doubts that they raised."""

    name: str
    place: str = "line {}"
    usual_decimal: str | None = "."
    skipped: Counter[str] = field(default_factory=Counter)
    columns: Sequence[str] = ()
    parts: list[tuple[int, str]] = field(default_factory=list)  # each file's first place and name
    _doubts: dict[str, tuple[int, int]] = field(default_factory=dict)

    def at(self, place: int) -> str:
        start, name = max((part for part in self.parts if part[0] <= place), default=(0, self.name))
        return f"{name}, {self.place.format(place - start)}"

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.at(place)}: {message}")

    def unsupported(self, place: int, problem: str, sign: str) -> InputError:
        return self.error(place, unsupported(problem, sign))

    def doubt(self, place: int, sentence: str) -> None:
        first, times = self._doubts.get(sentence, (place, 0))
        self._doubts[sentence] = first, times + 1

    def doubts(self) -> list[str]:
        return [
            f"{self.at(first)}{f' and {times - 1:,} more' if times > 1 else ''}: {sentence}"
            for sentence, (first, times) in self._doubts.items()
        ]


def unsupported(problem: str, sign: str) -> str:
    return (
        f"{sign} marks a log of {problem}, which jaxel does not evaluate. "
        "It needs one action from a finite set, one propensity and one reward an event."
    )


def shown(value: object, limit: int = 60) -> str:
    """A user's value for a message: short, and with its control characters spelled out."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value[: limit + 1] if isinstance(value, str) else value)
    return text if len(text) <= limit else text[:limit] + "..."


def listed(names: Iterable[object], limit: int = 25) -> str:
    items = list(names)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(shown, items[:limit])) + more
