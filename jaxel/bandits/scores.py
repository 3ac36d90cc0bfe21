"""Turn a log with clusters, predictions, or fitted or signed weights into a problem of means.

Each independent unit (an event, or a cluster) gets a "score" for each policy. An event's score is
weight × reward, wr, less the part that the control variate wq − m explains. Here q is the predicted
reward of the logged action, and m is its mean under the policy. For a cluster's, see `_clusters`.

With known propensities a regression finds that part, and w − 1 is kept as a control: a column whose
mean is known to be zero. With fitted propensities neither wq − m nor w − 1 need have mean zero, so
the score is the doubly robust wr − (wq − m), with no control. `docs/method.md` gives the reasons.
"""

from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.merging import merge_rows, sums_by
from jaxel.pure.rows import FEW_VERTICES

if TYPE_CHECKING:
    from jaxel.bandits.data import BanditData

# In more dimensions than this, finding the convex hull's vertices costs more than it saves.
_MOST_HULL_DIMENSIONS = 4
# The number of clusters is reduced by this many degrees of freedom, which widens an interval as
# Student's t would.
_SPENT_BY_CLUSTERS = 2
# The likelihood allows for an extreme cluster that the log has not shown. That allowance shrinks
# once more than this many logged clusters have both a heavy weight and an unusual reward.
_FADING = 3
# A cluster that the log has not shown may also have unusual rewards under all policies alike. They
# may lie this share of the way from the mean value to either end of the reward range.
_LEVEL_REACH = 0.6
_NOTHING = 1e-10  # with rewards on [0, 1], a spread or a sum of weights below this is rounding


class Scores(NamedTuple):
    """The distinct rows of scores, one for each kind of independent unit (event or cluster).

    The mean of the `outcomes` is the policies' values, on [0, 1], and the mean of the `controls` is
    zero. Any unit, logged or not, is taken to lie in the convex hull of the `vertices`.
    """

    controls: Floats  # (units, policies)
    outcomes: Floats  # (units, policies)
    counts: Floats
    vertices: Floats  # (vertices, 2 × policies), controls first
    bounds: Floats  # (policies, 2): the least and the greatest possible weight


class Units(NamedTuple):
    """Like `Scores`, but equal rows are not merged.

    So the `Units` of two different rewards in one log can be matched row by row.
    """

    controls: Floats
    outcomes: Floats
    counts: Floats
    corners: Floats  # (corners, policies): the extreme controls that an unseen unit could have
    extremes: Floats  # (extremes, corners, policies): the extreme outcomes at each corner

    def scores(self, bounds: Floats) -> Scores:
        rows, counts = merge_rows(np.hstack([self.controls, self.outcomes]), self.counts)
        unseen = np.concatenate(np.broadcast_arrays(self.corners, self.extremes), axis=-1)
        vertices = _outermost(np.vstack([unseen.reshape(-1, rows.shape[1]), rows]))
        return Scores(rows[:, : len(bounds)], rows[:, len(bounds) :], counts, vertices, bounds)


def units_of(data: "BanditData", bounds: Floats) -> Units:
    """Score each independent unit of a log: each row or, if there are clusters, each cluster.

    For a log that `_is_plain`, the result gives the paper's likelihood.
    """
    used, (low, high), fitted = data.counts > 0, data.reward_range, data._is_fitted
    w, counts = data.weights[used], data.counts[used]
    r = (data.rewards[used, None] - low) / (high - low)

    def under_policies(values: Floats) -> Floats:
        # Use |w|, since signed weights may sum to 0.
        return counts @ (abs(w) * values) / np.maximum(counts @ abs(w), 1e-300)

    value = under_policies(r)
    q = m = np.broadcast_to(value, w.shape)
    if data.predictions is not None:
        q, m = ((each[used] - low) / (high - low) for each in data.predictions)
    # Centre the predictions, so that adding a constant to all rewards leaves wq − m unchanged.
    # With fitted weights and no clusters they stay uncentred, as the doubly robust score needs.
    centre = value * 0 if fitted and data.clusters is None else under_policies(q)
    # Where w is 0 the policy never takes the logged action, so m replaces that action's q.
    q, m = np.where(w != 0, q, m) - centre, m - centre
    events = np.hstack([w, w * r, w * q - m])
    if data.clusters is not None:
        clusters = np.unique_inverse(data.clusters[used])[1]
        return _clusters(events, r[:, 0], counts, clusters, bounds, fitted)
    slopes = np.eye(w.shape[1]) if fitted else _slopes(events, counts)

    # The likelihood allows for units that the log has not shown, and gives them extreme weights. If
    # the reward range is known, they pair the highest and the lowest prediction with the rewards 0
    # and 1. If it is only observed, they copy the rows whose rewards lie farthest below and above
    # `likely`, which is each row's prediction, recalibrated against the rewards.
    spread = q - under_policies(q)
    rise = under_policies(spread * r) / np.maximum(under_policies(spread**2), _NOTHING)
    likely = np.clip(value + rise * spread, 0, 1)
    surprise = (r * data.observed_range - likely).mean(axis=1)
    picked = np.array([surprise.argmin(), surprise.argmax()] * (2 - data.observed_range))
    rewards = r[picked] if data.observed_range else np.array([[0.0], [1], [1], [0]])
    if fitted:  # the largest fitted weight is down to chance, so a typical one is the bound
        bounds = np.column_stack([bounds[:, 0], np.maximum(under_policies(w), 1)])
    corners = np.array(list(product(*map(np.unique, bounds))))
    unseen_control = corners * q[picked, None] - m[picked, None]
    if not (fitted or data.observed_range):
        unseen_control *= _fade_of_predictions(w / bounds[:, 1], r - likely, counts)
    parts = corners, corners * rewards[:, None], unseen_control
    unseen = np.concatenate(np.broadcast_arrays(*parts), axis=-1)

    def adjusted(columns: Floats) -> tuple[Floats, Floats]:
        weights, earned, control = np.split(columns, 3, axis=-1)
        return (weights - 1) * (not fitted), earned - control @ slopes

    corner_controls, extremes = adjusted(unseen)
    # Each fitted slope costs one degree of freedom, so shrink the counts to match.
    spent = 0 if fitted else min(np.linalg.matrix_rank(slopes) / counts.sum(), 0.5)
    return Units(*adjusted(events), counts * (1 - spent), corner_controls[0], extremes)


def _fade_of_predictions(weights: Floats, errors: Floats, counts: Floats) -> float:
    """How far an unseen unit's prediction lies from a typical one (0) toward the worst one (1).

    A model that has seldom missed in the log may still miss by the whole range at the heaviest
    weight. But once the logged misses outweigh one such unit, they already show the model's errors.
    Pairing the worst prediction with the worst weight and reward would then widen the interval even
    for a good model, so the result falls toward 0.

    `weights` are shares of their upper bounds, and `errors` are shares of the reward range.
    """
    missed = counts @ (abs(weights) * (abs(errors) > 0.5))
    return float(max(missed.min(), 1)) ** -2


def _clusters(
    events: Floats,
    rewards: Floats,
    counts: Floats,
    clusters: np.ndarray,
    bounds: Floats,
    fitted: bool,
) -> Units:
    """Score each cluster by its jackknife pseudo-value for the self-normalised estimates.

    A large cluster pulls the estimate toward its own error. The likelihood would take that for
    skewness and lean further the same way. So half of each cluster's count goes to its mirror image
    about the estimate.
    """
    shares, policies = counts / counts.sum(), len(bounds)
    sizes, sums = np.bincount(clusters, shares), sums_by(clusters, events * shares[:, None])
    means, number = _pseudo_values(sums, sizes[:, None]), len(sizes)
    slopes = np.eye(policies) if fitted else _slopes(means, np.ones(number))
    weights, earned, control = np.hsplit(sums, 3)
    outcomes = _pseudo_values(earned - control @ slopes, weights)
    values, controls = outcomes.mean(axis=0), (means[:, :policies] - 1) * (not fitted)

    # An unseen cluster has the size of the cluster that a random event belongs to. It may have
    # extreme weights and rewards, but that fades as the log shows more "telling" clusters, which
    # have both a heavy weight and an unusual reward.
    w, reach = events[:, :policies], number * float(sizes @ sizes)
    if fitted:  # the largest fitted weight is down to chance, so a typical one is the bound
        typical = shares @ w**2 / np.maximum(shares @ w, 1e-300)
        bounds = np.column_stack([bounds[:, 0], np.maximum(typical, 1)])
    places = np.unique_inverse(rewards)[1]
    is_telling = (w >= bounds[:, 1] / 2) & (places != np.bincount(places, shares).argmax())[:, None]
    telling = np.count_nonzero(sums_by(clusters, 1.0 * is_telling), axis=0).min()
    fade = (_FADING / max(telling, _FADING)) ** 2
    corners, ends = np.array(list(product(*map(np.unique, bounds)))), np.array([[[0.0]], [[1.0]]])
    # An unseen cluster's rewards may instead be extreme under all policies alike, which leaves the
    # differences between policies unchanged.
    level = np.broadcast_to(_LEVEL_REACH * (ends - values.mean()), (2, 1, policies))
    extremes = values + reach * np.hstack([fade * corners * (ends - values), level])
    corners = reach * fade * np.vstack([corners - 1, np.zeros(policies)]) * (not fitted)

    spent = _SPENT_BY_CLUSTERS + (0 if fitted else np.linalg.matrix_rank(slopes))
    halves = np.full(2 * number, max(1 - spent / number, 0.5) / 2)
    both = np.vstack([outcomes, 2 * values - outcomes])
    return Units(np.vstack([controls, controls]), both, halves, corners, extremes)


def _pseudo_values(sums: Floats, sizes: np.ndarray) -> Floats:
    """Jackknife pseudo-values of the ratio Σ sums / Σ sizes, with one row for each cluster.

    Their mean is that ratio, and their spread gives its jackknife variance.
    """
    ratio, rest = (
        sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-300),
        sizes.sum(axis=0) - sizes,
    )
    pulls = (len(sums) - 1) * (sums - sizes * ratio) / np.where(rest > _NOTHING, rest, np.inf)
    return ratio + pulls - pulls.mean(axis=0)


def _slopes(rows: Floats, counts: Floats) -> Floats:
    """Regress each policy's wr on all weights and control variates; return the variates' slopes.

    Every policy has the same regressors, so the slopes combine linearly for any contrast.
    """
    weights, earned, controls = np.hsplit(rows, 3)
    columns = np.hstack([weights, controls, earned])
    columns = columns - counts @ columns / counts.sum()
    size = 2 * weights.shape[1]
    products = columns[:, :size].T @ (columns * (counts / counts.sum())[:, None])
    spread = np.sqrt(np.diag(products))
    scale = np.where(spread > _NOTHING, 1 / np.maximum(spread, _NOTHING), 0)
    # Add a ridge of 1/n: a control variate nearly collinear with a weight could get a huge slope.
    ridge = np.repeat([1e-10, max(1 / counts.sum(), 1e-8)], size // 2)
    gram = products[:, :size] * np.outer(scale, scale) + np.diag(ridge)
    slopes = scale[:, None] * np.linalg.solve(gram, scale[:, None] * products[:, size:])
    return slopes[size // 2 :]


def _outermost(points: Floats) -> Floats:
    """The vertices of the points' convex hull, or all the points if that is the cheaper choice."""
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
        with suppress(QhullError):  # if Qhull fails, all the points give the same hull
            return points[np.sort(ConvexHull(flat).vertices)]
    return points
