"""Numbers as text, to as many digits as they need."""

import math


def digits_for(low: float, high: float, least: int = 4) -> int:
    """The significant digits that show an interval's width to about 1%, and no fewer than `least`.

    If `low` equals `high` there is no width to go by. The count is then `least`, plus one for each
    digit of the whole part after the first.
    """
    size, width = max(abs(low), abs(high)), abs(high - low)
    if not 0 < size < math.inf or not width < math.inf:
        return least
    if width == 0:
        return min(least + max(0, math.floor(math.log10(size))), 15)
    return min(max(least, 2 + math.ceil(math.log10(size / width))), 17)


def format_number(value: float, digits: int = 4) -> str:
    """`value` to `digits` significant digits. Below 1e15, every digit before the point stays."""
    if 10**digits - 1 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding 0.0 drops the sign of -0.0
