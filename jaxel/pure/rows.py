"""The table of a log's rows: equal rows merged, and spare rows added for a compiled shape."""

from typing import Any

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.backends.trees import tree_map
from jaxel.pure.dual import Moments, Rows
from jaxel.pure.hull import Hull

# For a table of up to this many rows, a CPU does better to vectorise across many points than along
# the rows. It is also the default least size of a padded table.
FEW_ROWS = 2048
FEW_VERTICES = 256


def merged(columns: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Merge the equal rows of a table whose shape is (columns, rows).

    Returns a table of the same shape with the distinct rows sorted at its front, their total
    counts, and how many they are. A merged row's first derivative is shared among the original rows
    in proportion to their counts.
    """
    xp = namespace(columns, counts)
    order = xp.lexsort(xp.frozen(columns)[::-1])
    columns, counts = columns[:, order], counts[order]
    new = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    group = xp.cumsum(xp.concatenate([xp.zeros(1, bool), new]), dtype="int32")
    totals = xp.sums_by(group, counts, len(counts))
    members = xp.updated(xp.zeros_like(order), group, xp.arange(len(order), dtype=order.dtype))
    fixed = xp.frozen((columns, group, counts / xp.maximum(totals[group], 1e-300)))
    distinct = xp.with_derivative(fixed[0][:, members], _shared_change, columns, fixed[1:])
    return distinct, totals, group[-1] + 1


def _shared_change(columns: Array, fixed: Any, changes: Array) -> Array:
    group, shares = fixed
    return namespace(columns).sums_by(group, (changes * shares).T, len(group)).T


def in_whole_chunks(rows: Rows, counts: Array) -> tuple[Rows, Array]:
    """Pad the rows to a multiple of the chunk size in which the compiled solver visits them.

    Each row with a count of 0 becomes a copy of a real row, so that its terms stay finite.
    """
    xp = namespace(rows, counts)
    counts = xp.pad(counts, (0, -len(counts) % (32 if len(counts) <= FEW_ROWS else 512)))
    source = xp.where(counts > 0, xp.arange(len(counts)), xp.least(-counts)[1])
    return tree_map(lambda columns: columns[:, source], rows), xp.where(counts > 0, counts, 0)


def padded_rows(used: int, least: int = FEW_ROWS) -> int:
    """The size to which a table of `used` rows is padded.

    Each size needs its own compiled program, so the sizes are far apart. The padding costs a CPU
    little, since it skips the chunks that hold only padding.
    """
    rows = least
    while rows < used:
        rows *= 16 if rows == FEW_ROWS else 4 if 512 <= rows < 2**19 else 2
    return rows


def padded_vertices(used: int) -> int:
    vertices = FEW_VERTICES if used else 0
    while vertices < used:
        vertices *= 8 if vertices < 2**17 else 2
    return vertices


def compiled_shape(moments: Moments) -> tuple[Any, ...]:
    """A key that is equal for two problems if they can share one compiled program."""
    support = moments.support
    vertices = support.vertices.outcomes.shape[1] if isinstance(support, Hull) else 0
    sizes = padded_rows(int(moments.used)), padded_vertices(vertices)
    return *sizes, type(support), moments.unknowns, moments.contrast.shape


def padded(moments: Moments) -> Moments:
    """Pad a NumPy problem's rows and vertices to the sizes in its `compiled_shape`."""
    rows, vertices, *_ = compiled_shape(moments)

    def widened(columns: Array, size: int) -> Array:
        spare = np.repeat(columns[:, :1], max(size - columns.shape[1], 0), axis=1)
        return np.concatenate([columns[:, :size], spare], axis=1)

    counts, support = np.zeros(rows), moments.support
    counts[: moments.used] = moments.counts[: moments.used]
    if vertices:
        support = tree_map(lambda columns: widened(columns, vertices), support)
    table = tree_map(lambda columns: widened(columns, rows), moments.rows)
    return Moments(table, counts, np.int32(moments.used), support, moments.contrast)
