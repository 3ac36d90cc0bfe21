"""Merge equal rows: the likelihood sees a log only through its distinct rows and their counts."""

import numpy as np

from jaxel._checks import Floats


def merge_rows(rows: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct rows of a matrix that have a positive count, sorted, and their total counts."""
    used = counts > 0
    rows, counts = rows[used], counts[used]
    if not len(rows):
        return rows, counts
    order = np.lexsort(rows.T[::-1])
    rows, counts = rows[order], counts[order]
    starts = np.flatnonzero(np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)]))
    return rows[starts], np.add.reduceat(counts, starts)


def sums_by(groups: np.ndarray, rows: Floats) -> Floats:
    """The sum of the rows in each group, where groups are counted from 0."""
    return np.column_stack([np.bincount(groups, column) for column in rows.T])
