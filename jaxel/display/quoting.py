"""Format a user's values, such as names and table cells, for quoting in a message."""

from collections.abc import Iterable

import numpy as np


def shown(value: object, limit: int = 60) -> str:
    """The `repr` of `value`, which spells out control characters, cut to `limit` characters."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value[: limit + 1] if isinstance(value, str) else value)
    return text if len(text) <= limit else text[:limit] + "..."


def listed(names: Iterable[object], limit: int = 25) -> str:
    items = list(names)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(shown, items[:limit])) + more
