"""Merge equal rows: the likelihood sees a log only through its distinct rows and their counts."""

import numpy as np

from jaxel._checks import Floats
from jaxel.pure.rows import merged


def merge_rows(rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct rows of a matrix that have a positive count, sorted, and their total counts."""
    used = counts > 0
    rows, counts = rows[used], counts[used]
    if not len(rows):
        return rows, counts
    columns, totals, distinct = merged(rows.T, counts)
    return columns[:, :distinct].T.copy(), totals[:distinct].copy()


def sums_by(groups: np.ndarray, rows: Floats) -> Floats:
    """The sum of the rows in each group, where groups are counted from 0."""
    return np.column_stack([np.bincount(groups, column) for column in rows.T])
