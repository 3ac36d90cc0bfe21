"""Match the actions that the policies pick with the actions in the log."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxel._checks import Floats
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.cells import action_label, label_number, loose_label
from jaxel.readers.chunks import SLATES, unsupported
from jaxel.readers.column import Column
from jaxel.readers.screen import Screen

Codes = NDArray[np.intp]
# Arrays with one entry an event, under keys such as "reward" and ("weight", a policy's name).
Events = dict[Any, np.ndarray]
MISSING = -1
_ONE_WAY = (
    "which may be one action or two. Spell one action in one way, and make two differ in more "
    "than letter case, zeros or a final period."
)


class Labels:
    """Gives each label of a column a code: its index in `labels`, or `MISSING`."""

    def __init__(self, missing: Iterable[str] = ()) -> None:
        self.labels: list[str] = []
        self._codes: dict[str | None, int] = dict.fromkeys([None, *missing], MISSING)

    def codes(self, cells: Column) -> Codes:
        return cells.mapped(lambda cell: self.code_of(action_label(cell)), np.intp)

    def code_of(self, label: str | None) -> int:
        if label not in self._codes:
            self._codes[label] = len(self.labels)
            self.labels.append(str(label))
        return self._codes[label]


class Actions(Labels):
    """The actions' codes, and a record of which are logged and which each policy picks."""

    def __init__(self) -> None:
        super().__init__()
        self.logged: set[str] = set()  # the labels of the actions logged in the rows read so far
        # For each policy's name, how many times it picks each action.
        self.picks: dict[str, Any] = defaultdict(Counter)
        # Maps (a policy's name, an action as that policy spells it) to the log's spelling of the
        # same number, such as 0.50 to 0.5.
        self._respelt: dict[tuple[str, str], str] = {}

    def required(self, screen: Screen, cells: Column, what: str) -> Codes:
        """The codes of a column in which every event must have one action."""
        screen.refuse(
            cells.mapped(lambda cell: isinstance(cell, list | np.ndarray)),
            lambda _: unsupported(SLATES, f"a list of actions in {what}"),
        )
        codes = self.codes(cells)
        screen.reject(
            codes == MISSING,
            "missing action",
            lambda _: f"the action is missing ({what}). Fill it in.",
        )
        return codes

    def totals(self, codes: Codes, counts: np.ndarray) -> dict[str, float]:
        """Add up `counts` by action label. Missing actions, and totals of 0, are left out."""
        sums = np.bincount(codes + 1, counts)[1:]
        return {self.labels[code]: sums[code] for code in np.flatnonzero(sums > 0).tolist()}

    def agreement(self, screen: Screen, name: str, chosen: Codes, events: Events) -> Floats:
        """1 where the policy `name` chooses the logged action, and 0 elsewhere."""
        codes, labels = events["action"], self.labels
        if decisions := screen.chunk.decisions:
            numbers = Column([*labels, ""], chosen).mapped(label_number, float)
            screen.refuse(
                ~((numbers >= 1) & (numbers % 1 == 0)) | (numbers > decisions.actions),
                lambda at: (
                    f"{shown(name)} chooses {shown(labels[chosen[at]])}, which is not among this "
                    "event's actions. Count them from 1."
                ),
            )
        self.picks[name].update(self.totals(chosen[screen.usable], events["count"][screen.usable]))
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
        """The codes of a policy's picks, with each number matched to the log's spelling of it.

        For example, a pick of 0.50 gets the code of the logged action 0.5.
        """
        spelt = [self._respelt.get((name, label), label) for label in self.labels]
        return np.array([self._codes[label] for label in spelt])[chosen]

    def chances(self, screen: Screen, table: dict[str, Floats], codes: Codes, what: str) -> Floats:
        """Look up each event's logged action in `table`, which has probabilities by action.

        If `table` has only one action, with probability p, any other action gets 1 − p.
        """
        first, *others = columns = list(table.values())
        places = {label: at for at, label in enumerate(self.spelt_as_logged(list(table)))}
        found = Column([*self.labels, ""], codes).mapped(lambda label: places.get(label, -1), int)
        if not others:
            return np.where(found == 0, first, 1 - first)
        screen.refuse(
            found < 0,
            lambda at: (
                f"the action {shown(self.labels[codes[at]])} has no column in {what}, which has "
                f"the actions {listed(table)}. Name actions as the log does."
            ),
        )
        return np.array(columns)[found, np.arange(len(found))]

    def spelt_as_logged(self, labels: list[str]) -> list[str]:
        """`labels` as the log spells them, ignoring letter case and zeros that end a decimal."""

        def key(label: str) -> object:
            number = label_number(label)
            return number if "." in label and np.isfinite(number) else label.casefold()

        if len(set(map(key, labels))) < len(labels):
            return labels
        spellings = {key(label): label for label in sorted(self.logged)}
        return [each if each in self.logged else spellings.get(key(each), each) for each in labels]

    def _is_respelt(self, name: str, ours: str, theirs: str) -> bool:
        """Whether the policy's label and the log's are one decimal number, as 0.5 and 0.50 are.

        If either side uses both spellings, they are two actions, such as the versions 1.1 and 1.10.
        """
        return (
            "." in ours
            and label_number(ours) == label_number(theirs)
            and ours not in self.logged
            and theirs not in self.picks[name]
        )

    def never_logged(self, name: str) -> dict[str, float]:
        """How often a policy picks each action that the whole log lacks."""
        for (policy, ours), theirs in self._respelt.items():
            if not self._is_respelt(policy, ours, theirs):
                raise InputError(f"The actions include {listed([ours, theirs])}, {_ONE_WAY}")
        picks = self.picks[name]
        absent = sorted(picks.keys() - self.logged)
        return {pick: picks[pick] for pick in absent if (name, pick) not in self._respelt}
