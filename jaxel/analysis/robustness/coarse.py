"""Approximate a log of one or two policies by a few rows, so that extra posteriors stay cheap."""

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData
from jaxel.bandits.merging import sums_by
from jaxel.bandits.scores import Scores

MOST_ROWS = 1000


def coarsen(data: BanditData) -> BanditData:
    """Merge similar rows into their means, until at most `MOST_ROWS` are left.

    Rows are merged if they fall in the same cell of a grid. Mean weights are kept exactly, and for
    binary rewards the IPS estimates too. Only the spread within a cell is lost. The grid's axes are
    the reward and the sum and the difference of the weights, each on its own scale, so that two
    similar policies stay as far apart as they were. A log that is held as `Scores`, such as one
    with clusters or predictions, uses the principal axes of those scores instead.
    """
    if len(data._atoms.counts) <= MOST_ROWS:
        return data
    if isinstance(data._atoms, Scores):
        return BanditData._of_scores(_merged_scores(data._atoms), data.reward_range)
    weights, rewards, counts, _ = data._atoms
    total = weights.sum(axis=1)
    coordinates = [_compressed(x, counts) for x in (total, weights[:, -1] - weights[:, 0], rewards)]
    cells = _cells(coordinates)
    cell_counts = np.bincount(cells, counts)
    cell_weights = [np.bincount(cells, counts * column) / cell_counts for column in weights.T]
    # Average the rewards in a cell in proportion to their rows' total importance weight.
    shares = counts * np.maximum(total, 1e-100)
    cell_rewards = np.bincount(cells, shares * rewards) / np.bincount(cells, shares)
    low, high = data.reward_range
    return BanditData(
        np.clip(np.column_stack(cell_weights), *data.weight_bounds.T),
        np.clip(low + (high - low) * cell_rewards, low, high),
        data.weight_bounds,
        cell_counts,
        data.names,
        data.reward_range,
    )


def _merged_scores(scores: Scores) -> Scores:
    rows, counts = np.hstack([scores.controls, scores.outcomes]), scores.counts
    variances, axes = np.linalg.eigh(np.cov(rows.T, aweights=counts))
    along = rows @ axes[:, variances > 1e-12 * variances.max()]
    cells = _cells([_compressed(column, counts) for column in along.T])
    totals = np.bincount(cells, counts).astype(float)
    controls, outcomes = np.hsplit(sums_by(cells, rows * counts[:, None]) / totals[:, None], 2)
    return scores._replace(controls=controls, outcomes=outcomes, counts=totals)


def _cells(coordinates: list[Floats]) -> np.ndarray:
    """Each row's cell, on an even grid that is coarsened until at most `MOST_ROWS` are occupied."""
    steps = 16.0
    while True:
        indices = [np.rint(steps * (column - column.min())).astype(int) for column in coordinates]
        keys = np.ravel_multi_index(indices, [index.max() + 1 for index in indices])
        distinct, cells = np.unique(keys, return_inverse=True)
        if len(distinct) <= MOST_ROWS:
            return cells
        steps /= max(1.2, (len(distinct) / MOST_ROWS) ** (1 / max(len(coordinates), 3)))


def _compressed(values: Floats, counts: Floats) -> Floats:
    """Standardise `values` and apply arcsinh, so that outliers do not stretch the grid.

    The result is about linear within one mean absolute deviation of the mean, and logarithmic
    beyond that.
    """
    deviations = values - np.average(values, weights=counts)
    return np.arcsinh(deviations / (np.average(np.abs(deviations), weights=counts) or 1))
