"""Line up the actions that policies pick with those that the log holds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.cells import action_labels, label_number, loose_label
from jaxel.readers.chunks import SLATES, Cells, listed, shown, unsupported
from jaxel.readers.screen import Screen

Codes = NDArray[np.intp]
MISSING = -1
FEW_EVENTS = 30  # below this, a standard error is no guide
FAR = 4  # standard errors
_ONE_WAY = (
    "which may be one action or two. Spell one action in one way, and make two differ in more "
    "than letter case, zeros or a final period."
)


class Logged(NamedTuple):
    """What the logging policy did in a chunk's events."""

    codes: Codes | None  # None where the actions are not known
    propensities: Floats
    counts: Floats


class Actions:
    """Gives each action a code: its place in `labels`."""

    def __init__(self, missing: Iterable[str] = ()) -> None:
        self.labels: list[str] = []
        self.held: set[str] = set()
        self.picks: dict[str, set[str]] = defaultdict(set)
        self._codes: dict[str | None, int] = dict.fromkeys([None, *missing], MISSING)
        self._respelt: dict[tuple[str, str], str] = {}  # by policy and pick: the log's spelling

    def codes(self, cells: Cells) -> Codes:
        if isinstance(cells, np.ndarray):
            # As text, a float32 0.1 stays 0.1.
            distinct, inverse = np.unique(cells, return_inverse=True)
            return self.codes(distinct.astype(str).tolist())[inverse]
        labels = action_labels(cells)
        for label in dict.fromkeys(labels):
            self.code_of(label)
        return np.fromiter(map(self._codes.__getitem__, labels), np.intp, len(labels))

    def code_of(self, label: str | None) -> int:
        if label not in self._codes:
            self._codes[label] = len(self.labels)
            self.labels.append(str(label))
        return self._codes[label]

    def required(self, screen: Screen, cells: Cells, what: str) -> Codes:
        """The codes of a column in which every event must have one action."""
        if isinstance(cells, list) and {list, np.ndarray} & set(map(type, cells)):
            screen.refuse(
                np.array([isinstance(cell, list | np.ndarray) for cell in cells]),
                lambda _: unsupported(SLATES, f"a list of actions in {what}"),
            )
        codes = self.codes(cells)
        screen.reject(
            codes == MISSING,
            "missing action",
            lambda _: f"the action is missing ({what}). Fill it in.",
        )
        return codes

    def among(self, codes: Codes) -> set[str]:
        return {self.labels[code] for code in np.unique(codes) if code != MISSING}

    def numbers(self, codes: Codes) -> Floats:
        """Each action as a number, or NaN."""
        distinct, inverse = np.unique(codes, return_inverse=True)
        labels = ["" if code == MISSING else self.labels[code] for code in distinct]
        return np.array([label_number(label) for label in labels])[inverse]

    def agreement(self, screen: Screen, name: str, chosen: Codes, logged: Logged) -> Floats:
        """1 where the policy `name` chooses the logged action, and 0 elsewhere."""
        assert logged.codes is not None
        codes, labels = logged.codes, self.labels
        if decisions := screen.chunk.decisions:
            numbers = self.numbers(chosen)
            screen.refuse(
                ~((numbers >= 1) & (numbers % 1 == 0)) | (numbers > decisions.actions),
                lambda at: (
                    f"{shown(name)} chooses {shown(labels[chosen[at]])}, which is not among this "
                    "event's actions. Count them from 1."
                ),
            )
        self.picks[name] |= self.among(chosen[screen.usable & (logged.counts > 0)])
        agrees, pairs = chosen == codes, chosen * len(labels) + codes
        for pair in np.unique(pairs[screen.usable & ~agrees]).tolist():
            ours, theirs = (labels[code] for code in divmod(pair, len(labels)))
            if loose_label(ours) == loose_label(theirs):
                message = f"{shown(name)} chooses {shown(ours)} and the log has {shown(theirs)}"
                screen.refuse(pairs == pair, f"{message}, {_ONE_WAY}")
            elif self._is_respelt(name, ours, theirs):
                self._respelt[name, ours] = theirs
                agrees |= pairs == pair
        return agrees.astype(np.float64)

    def as_logged(self, name: str, chosen: Codes) -> Codes:
        """A policy's picks, with the log's code for those that it spells in another way."""
        spelt = [self._respelt.get((name, label), label) for label in self.labels]
        return np.array([self._codes[label] for label in spelt])[chosen]

    def _is_respelt(self, name: str, ours: str, theirs: str) -> bool:
        """The prices 0.5 and 0.50 are one action. The versions 1.1 and 1.10 show side by side."""
        return (
            "." in ours
            and label_number(ours) == label_number(theirs)
            and ours not in self.held
            and theirs not in self.picks[name]
        )

    def doubts(self) -> Iterable[str]:
        """A sentence for each policy that picks actions which the whole log never holds."""
        for (name, ours), theirs in self._respelt.items():
            if not self._is_respelt(name, ours, theirs):
                raise InputError(f"The actions include {listed([ours, theirs])}, {_ONE_WAY}")
        for name, picks in self.picks.items():
            if absent := {pick for pick in picks - self.held if (name, pick) not in self._respelt}:
                yield (
                    f"{shown(name)} picks actions that are never logged: "
                    f"{listed(sorted(absent), 10)}. The log holds {listed(sorted(self.held), 10)}. "
                    f"{self._cause(picks)} If they were never tried, the log says nothing of them."
                )

    def _cause(self, picks: set[str]) -> str:
        held = set(map(label_number, self.held))
        for ours, theirs in ((1, 0), (0, 1)):
            if all(label_number(pick) - ours + theirs in held for pick in picks):
                return (
                    f"The policy may count from {ours} and the log from {theirs}: "
                    "if so, the result is wrong, so number them alike."
                )
        return "Check that the policy names and numbers actions as the log does."
