"""Work out how far rounding may have moved a number, from the digits that it was written with."""

import numpy as np

from jaxel._checks import Floats

# A tolerance of a few float32 rounding errors, since a file may have been written from float32s.
SINGLE = 1e-6
# Probabilities that were rounded for printing may add up to this much more or less than 1.
SUM_TOLERANCE = 0.02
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
    """Clip to [0, 1] the values that float32 rounding has pushed just outside. Others stay."""
    if not ((values < 0) | (values > 1)).any():
        return values
    return np.where(abs(values - 0.5) <= 0.5 + SINGLE, np.clip(values, 0, 1), values)
