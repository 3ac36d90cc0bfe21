"""A column of 0 and 1 can hold probabilities or actions. The weights may tell which."""

import numpy as np

from jaxel._checks import Floats
from jaxel.readers.actions import FAR, FEW_EVENTS, Actions, Logged
from jaxel.readers.screen import Mask


class OtherReading:
    """Follows a column that is read as probabilities, as long as it could also hold actions."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, 2))  # Σ 1, Σ w and Σ w², as probabilities and as actions
        self._actions: set[float] = set()
        self._possible = True

    def add(self, values: Floats, logged: Logged, used: Mask, actions: Actions) -> None:
        if not self._possible or logged.codes is None or not used.any():
            return
        values, numbers = values[used], actions.numbers(logged.codes[used])
        self._possible = bool(
            np.isfinite(numbers).all() and np.isin(values, [0, 1, *np.unique(numbers)]).all()
        )
        if self._possible:
            self._actions |= set(np.unique(numbers).tolist())
            chosen = values + (min(self._actions) >= 1)  # the log may count from 1
            weights = np.stack([values, chosen == numbers]) / logged.propensities[used]
            self._sums += [(weights**power * logged.counts[used]).sum(axis=1) for power in range(3)]

    def is_plausible(self) -> bool:
        """False if the mean weight is near 1 for probabilities, and far from it for actions."""
        size, total, squares = self._sums
        with np.errstate(all="ignore"):
            fits = (total - size) ** 2 <= FAR**2 * (squares - total**2 / size) + 1e-9
        cannot_tell = size[0] < FEW_EVENTS and len(self._actions) <= 2
        in_range = bool(self._actions) and min(self._actions) <= 1
        return self._possible and in_range and bool(fits[1] or not fits[0] or cannot_tell)
