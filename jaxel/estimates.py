"""The results of `mle` and `wilks_interval`."""

from typing import Any, NamedTuple

import numpy as np

from jaxel._numbers import digits_for, format_number


def _shown(value: Any, low: Any, high: Any) -> str:
    """Format `value` with enough digits to show the width of (low, high), for each target."""
    if np.ndim(value):
        return f"[{', '.join(map(_shown, value, low, high))}]"
    return format_number(value, digits_for(low, high, least=6))


class Interval(NamedTuple):
    """An interval's ends: floats for one target, or arrays with one entry per target."""

    low: Any
    high: Any

    def __repr__(self) -> str:
        return f"Interval(low={_shown(self.low, *self)}, high={_shown(self.high, *self)})"


class Maximum(NamedTuple):
    """Where the likelihood is greatest, which can be a whole set of values and not one point.

    `low` and `high` bound that set in each target, and `value` lies midway between them.
    """

    value: Any
    low: Any
    high: Any
    log_likelihood: float

    def __repr__(self) -> str:
        # Fields that come from JAX may be traced or batched, so they are shown without rounding.
        if not isinstance(self.log_likelihood, float):
            return "Maximum(value={}, low={}, high={}, log_likelihood={})".format(*self)
        value, low, high = (_shown(field, self.low, self.high) for field in self[:3])
        return f"Maximum(value={value}, low={low}, high={high}, log_likelihood={self[3]:.6g})"
