"""How far a number may be from the truth, given the digits that it came in."""

import numpy as np

from jaxel._checks import Floats

SINGLE = 1e-6  # a few float32 rounding errors, which survive being written as text
SUM_TOLERANCE = 0.02  # room for probabilities that were rounded for print
_MOST_PLACES = 12


def decimal_places(values: Floats) -> Floats:
    """The fewest decimal places that spell each value, to the precision of a float32."""
    places = np.full(len(values), float(_MOST_PLACES))
    with np.errstate(all="ignore"):
        for count in reversed(range(_MOST_PLACES)):
            places[abs(values.round(count) - values) <= 1e-7 * abs(values)] = count
    return places


def slack(values: Floats) -> Floats:
    """The most that rounding can have moved each value: half a unit of its last decimal place.

    Whole numbers, and values with one significant digit such as 0.05, count as exact.
    """
    unit = 10 ** -decimal_places(values)
    return np.where((unit < 1) & (abs(values) > 9.5 * unit), unit / 2, 0)


def as_probabilities(values: Floats) -> Floats:
    """Values that arithmetic has pushed just outside [0, 1] are put back."""
    if not ((values < 0) | (values > 1)).any():
        return values
    return np.where(abs(values - 0.5) <= 0.5 + SINGLE, np.clip(values, 0, 1), values)
