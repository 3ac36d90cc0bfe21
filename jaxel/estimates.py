"""The results of `mle` and `wilks_interval`."""

from typing import Any, NamedTuple

import numpy as np


def _shown(value: Any) -> str:
    return f"{value:.6g}" if np.ndim(value) == 0 else f"[{', '.join(map(_shown, value))}]"


class Interval(NamedTuple):
    """Floats for one target, and arrays with one number a target for several."""

    low: Any
    high: Any

    def __repr__(self) -> str:
        return f"Interval(low={_shown(self.low)}, high={_shown(self.high)})"


class Maximum(NamedTuple):
    """The maximum of the likelihood, which can be a flat set.

    `low` and `high` bound the set in each target, and `value` is the point in its middle.
    """

    value: Any
    low: Any
    high: Any
    log_likelihood: float

    def __repr__(self) -> str:
        fields = (f"{name}={_shown(value)}" for name, value in self._asdict().items())
        return f"Maximum({', '.join(fields)})"
