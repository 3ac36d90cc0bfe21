"""A log with clusters or predictions as plain means: one row of scores an independent unit.

A policy's score is wr, less what the control wq − m accounts for: q is the predicted reward of the
logged action, and m its mean under the policy. With known propensities a regression finds how much
that is, and w − 1 stays a control. With fitted ones neither need have mean zero, so the score is
the doubly robust wr − (wq − m) alone. `docs/trials.md` gives the reasons.
"""

from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.merging import merge_rows, sums_by
from jaxel.pure.tables import FEW_VERTICES

if TYPE_CHECKING:
    from jaxel.bandits.data import BanditData

_MOST_HULL_DIMENSIONS = 4  # past this, finding the hull costs more than it saves
_STUDENT = 2.42  # at the 95% level, (t / z)² is about 1 + this / (degrees of freedom)
_NOTHING = 1e-10  # of the reward range: a smaller spread is rounding


class Scores(NamedTuple):
    """Distinct units, whose outcomes have the mean u in [0, 1], and vertices that hold any unit."""

    controls: Floats  # (units, policies)
    outcomes: Floats  # (units, policies)
    counts: Floats
    vertices: Floats  # (vertices, 2 × policies), controls first
    bounds: Floats  # of the weights


class Units(NamedTuple):
    """The same before merging, so that two outcomes of one log line up."""

    controls: Floats
    outcomes: Floats
    counts: Floats
    corners: Floats  # (corners, policies): the controls of a unit that was not seen
    extremes: Floats  # (extremes, corners, policies): its outcomes

    def scores(self, bounds: Floats) -> Scores:
        rows, counts = merge_rows(np.hstack([self.controls, self.outcomes]), self.counts)
        unseen = np.concatenate(np.broadcast_arrays(self.corners, self.extremes), axis=-1)
        vertices = _outermost(np.vstack([unseen.reshape(-1, rows.shape[1]), rows]))
        return Scores(rows[:, : len(bounds)], rows[:, len(bounds) :], counts, vertices, bounds)


def units_of(data: "BanditData", bounds: Floats) -> Units:
    """Without clusters and predictions, these have the likelihood of the paper."""
    used, (low, high), fitted = data.counts > 0, data.reward_range, data._is_fitted
    w, counts = data.weights[used], data.counts[used]
    r = (data.rewards[used, None] - low) / (high - low)
    clusters = None if data.clusters is None else np.unique_inverse(data.clusters[used])[1]

    def under_policies(values: Floats) -> Floats:
        return counts @ (w * values) / np.maximum(counts @ w, 1e-300)

    value = under_policies(r)
    q = m = np.broadcast_to(value, w.shape)
    if data.predictions is not None:
        q, m = ((each[used] - low) / (high - low) for each in data.predictions)
    # Centred, the control owes nothing to the level of the rewards.
    centre = value * 0 if fitted else under_policies(q)
    q, m = np.where(w > 0, q, m) - centre, m - centre  # q is of an action that the policy takes
    events = np.hstack([w, w * r, w * q - m])
    mean = counts @ events / counts.sum()
    rows, sizes, reach = (
        (events, counts, 1.0) if clusters is None else _pseudo_values(events, counts, clusters)
    )
    slopes = np.eye(w.shape[1]) if fitted else _slopes(rows, sizes)

    # A unit that was not seen has the extreme weights, and lies as far from its prediction as any.
    spread = q - under_policies(q)
    rise = under_policies(spread * r) / np.maximum(under_policies(spread**2), _NOTHING)
    likely = np.clip(value + rise * spread, 0, 1)
    surprise = (r * data.observed_range - likely).mean(axis=1)
    picked = np.array([surprise.argmin(), surprise.argmax()] * (2 - data.observed_range))
    rewards = r[picked] if data.observed_range else np.array([[0.0], [1], [1], [0]])
    if clusters is not None and (fitted or data.observed_range):
        share = _dependence(w * (r - likely), counts, clusters)
        rewards = likely[picked] + np.sqrt(share) * (rewards - likely[picked])
        sizes = sizes / (1 + _STUDENT * _unevenness(w, counts, clusters))
    if fitted:  # the heaviest fitted weight is an accident, so a typical one stands in
        bounds = np.column_stack([bounds[:, 0], np.maximum(under_policies(w), 1)])
    corners = np.array(list(product(*map(np.unique, bounds))))
    parts = corners, corners * rewards[:, None], corners * q[picked, None] - m[picked, None]
    unseen = mean + reach * (np.concatenate(np.broadcast_arrays(*parts), axis=-1) - mean)

    def adjusted(columns: Floats) -> tuple[Floats, Floats]:
        weights, earned, control = np.split(columns, 3, axis=-1)
        return (weights - 1) * (not fitted), earned - control @ slopes

    corner_controls, extremes = adjusted(unseen)
    # Each slope that was fitted to the units has used one up.
    spent = 0 if fitted else min(np.linalg.matrix_rank(slopes) / sizes.sum(), 0.5)
    return Units(*adjusted(rows), sizes * (1 - spent), corner_controls[0], extremes)


def _pseudo_values(
    events: Floats, counts: Floats, clusters: np.ndarray
) -> tuple[Floats, Floats, float]:
    """One row a cluster, whose plain mean is that of the events, with the jackknife's variance.

    Also gives a count of 1 for each, and the size of an event's cluster over the mean size.
    """
    shares = np.bincount(clusters, counts) / counts.sum()
    sums = sums_by(clusters, events * (counts / counts.sum())[:, None])
    mean, size = sums.sum(axis=0), len(shares)
    pulls = (sums - np.outer(shares, mean)) * ((size - 1) / np.maximum(1 - shares, 1e-12))[:, None]
    return mean + pulls - pulls.mean(axis=0), np.ones(size), size * float(shares @ shares)


def _dependence(errors: Floats, counts: Floats, clusters: np.ndarray) -> Floats:
    """The design effect, as a share of that of clusters whose events are all alike."""
    sizes = np.bincount(clusters, counts)
    between = (sums_by(clusters, errors * counts[:, None]) ** 2).sum(axis=0)
    alike = counts @ errors**2 * (sizes @ sizes) / sizes.sum()
    return np.where(alike > _NOTHING**2 * (sizes @ sizes), between / (alike + 1e-300), 1).clip(0, 1)


def _unevenness(weights: Floats, counts: Floats, clusters: np.ndarray) -> float:
    """How much the clusters' unequal sizes add to 1 / (degrees of freedom), at worst."""
    sums = sums_by(clusters, weights * counts[:, None])
    actual, even = (
        (each**2).sum(axis=0) / np.maximum(each.sum(axis=0) ** 2, 1e-300)
        for each in (sums, sums / np.bincount(clusters, counts)[:, None])
    )
    return float((actual - even).max(initial=0))


def _slopes(rows: Floats, counts: Floats) -> Floats:
    """Of each policy's wr on all the controls, beside the weights. They suit every contrast."""
    weights, earned, controls = np.hsplit(rows, 3)
    columns = np.hstack([weights, controls, earned])
    columns = columns - counts @ columns / counts.sum()
    size = 2 * weights.shape[1]
    products = columns[:, :size].T @ (columns * (counts / counts.sum())[:, None])
    spread = np.sqrt(np.diag(products))
    scale = np.where(spread > _NOTHING, 1 / np.maximum(spread, _NOTHING), 0)
    # A ridge worth one unit keeps a control that is all but a weight from a huge slope.
    ridge = np.repeat([1e-10, max(1 / counts.sum(), 1e-8)], size // 2)
    gram = products[:, :size] * np.outer(scale, scale) + np.diag(ridge)
    slopes = scale[:, None] * np.linalg.solve(gram, scale[:, None] * products[:, size:])
    return slopes[size // 2 :]


def _outermost(points: Floats) -> Floats:
    """Points with the same convex hull: its vertices, where those are quick to find."""
    if len(points) <= FEW_VERTICES:
        return points
    from scipy.spatial import ConvexHull, QhullError

    centred = points - points.mean(axis=0)
    lengths, axes = np.linalg.svd(np.linalg.qr(centred, mode="r"))[1:]
    kept = lengths > 1e-12 * lengths[0]
    flat = centred @ (axes[kept].T / lengths[kept])
    if kept.sum() == 1:
        return points[[flat.argmin(), flat.argmax()]]
    if 1 < kept.sum() <= _MOST_HULL_DIMENSIONS:
        with suppress(QhullError):  # all the points serve too
            return points[np.sort(ConvexHull(flat).vertices)]
    return points
