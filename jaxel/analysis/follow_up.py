"""Model the log of a planned experiment (the "follow-up") from an existing log (the "pilot").

The follow-up's independent units, which are events or clusters, are like the pilot's, except that
the two policies' values differ by a given effect. `bandits/scores.py` explains the terms "scores",
"controls" and "outcomes".
"""

from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData
from jaxel.bandits.merging import sums_by
from jaxel.bandits.scores import Scores, Units, units_of
from jaxel.display.tables import format_number, format_range
from jaxel.errors import InputError


class FollowUp(NamedTuple):
    """A model of the follow-up. The counts of `scores` are those expected from a single unit.

    `effect` and `deviation` are shares of the reward range.
    """

    scores: Scores
    # (directions, rows): the directions in which chance can move a log's counts away from their
    # expected values. They are standardised and uncorrelated, and span the estimate's error.
    departures: Floats
    effect: float
    deviation: float  # the standard deviation of the estimated difference, for a single unit
    variance_error: float  # the relative standard error of the pilot's variance

    def logs(self, units: float) -> list[BanditData]:
        """Logs of `units` units that show how chance can change the follow-up.

        The first has the expected counts. Then comes one log per row of `departures`, moved one
        standard deviation up in that direction, and then one per row moved down.
        """
        shifts = np.vstack([0 * self.departures[:1], self.departures, -self.departures])
        counts = self.scores.counts * np.maximum(units + units**0.5 * shifts, 1e-3 * units)
        return [BanditData._of_scores(self.scores._replace(counts=c), (0, 1)) for c in counts]


def follow_up(pair: BanditData, stretch: float, effect: float) -> FollowUp:
    """Model a follow-up in which the second policy's value is `effect` above the first's.

    `pair` is the pilot. `stretch` multiplies its standard errors (see `even_split`).
    """
    _require_events(pair)
    units, (low, high) = units_of(pair, pair._bounds), pair.reward_range
    drift, slopes, values = _regressed(units)
    wanted = values[0] + np.array([0, effect / (high - low)])
    if not 0 < wanted[1] < 1:
        baseline = format_number(low + (high - low) * values[0])
        raise InputError(
            f"The value of {pair.names[0]!r} is about {baseline}, so an effect of {effect:g} "
            f"leaves the reward range {format_range(low, high)}. Give a difference of mean "
            "rewards, not a percentage."
        )
    scales = np.full(2, stretch)
    # For binary rewards the variance is p(1 − p), so it has to change along with the mean p.
    if np.isin(pair.rewards, pair.reward_range).all():
        if pair.clusters is None:
            units = _tilted(units, wanted)
            drift, slopes, values = _regressed(units)
        scales *= np.sqrt(wanted * (1 - wanted) / np.maximum(values * (1 - values), 1e-300))

    def moved(controls: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        return controls - drift, wanted + scales * (outcomes - values - controls @ slopes)

    seen, unseen = moved(units.controls, units.outcomes), moved(units.corners, units.extremes)
    scores = Units(*seen, units.counts, *unseen).scores(pair._bounds)
    shares = scores.counts / scores.counts.sum()
    controls = _standardised(scores.controls, shares)
    errors = scores.outcomes @ [-1, 1] - np.diff(wanted)
    errors -= controls @ (controls.T @ (shares * errors))
    if not (variance := shares @ errors**2) > 1e-20:
        raise InputError(
            "The pilot shows no chance variation between the two policies, so it gives no size. "
            "Use a longer pilot, in which they take different actions and rewards vary."
        )
    return FollowUp(
        scores._replace(counts=scores.counts / pair._units),
        np.vstack([controls.T, errors / variance**0.5]),
        effect / (high - low),
        variance**0.5,
        float(np.sqrt(max(shares @ errors**4 / variance**2 - 1, 0) / pair._units)),
    )


def even_split(pair: BanditData) -> tuple[BanditData, float]:
    """The pilot, reweighted as if each policy had logged half of it, and a standard error factor.

    Reweighting keeps each cluster's sums, so it keeps the variance of the pilot's own design. The
    factor corrects for that: it is the standard error under a real even split, divided by that of
    the reweighted pilot. Without clusters the factor is 1.
    """
    _require_events(pair)
    weights = pair.weights * (pair.events / (pair.counts @ pair.weights))
    rows, arms = np.nonzero(pair.counts[:, None] * weights)
    even = pair._with(
        rows,
        weights=2.0 * np.eye(2)[arms],
        weight_bounds=(0, 2),
        counts=pair.counts[rows] * weights[rows, arms] / 2,
        estimated_propensities=False,
    )
    if pair.clusters is None:
        return even, 1.0
    errors = pair.rewards[:, None] - (pair.predictions[0] if pair.predictions else 0)
    errors = errors - pair.counts @ (weights * errors) / pair.events
    sums = sums_by(pair.clusters, pair.counts[:, None] * weights * errors)
    pilot = (np.diff(sums) ** 2).sum()
    each = np.zeros_like(sums)
    each[pair.clusters] = weights
    # Equal weights within every cluster mean that the pilot assigned whole clusters to a policy.
    if np.array_equal(each[pair.clusters], weights):
        future = 2 * (sums**2 / np.where(each > 0, each, np.inf)).sum()
    else:  # events were assigned singly, so only each event's own variance term changes
        own = 2 * (weights * errors**2).sum(axis=1) - np.diff(weights * errors)[:, 0] ** 2
        future = max(pilot + pair.counts @ own, pilot / weights.max())
    # `future` is the difference's variance under an even split of all the pilot's clusters. Rescale
    # it to the clusters in `even`, which lacks those where both policies have only zero weights.
    future *= pair._units / even._units
    return even, float(np.sqrt(future / pilot)) if pilot else 1.0


def _regressed(units: Units) -> tuple[Floats, Floats, Floats]:
    """Regress the outcomes on the controls, whose true means are 0.

    Returns the controls' sample means, the slopes, and the policies' regression-adjusted values.
    """
    shares = units.counts / units.counts.sum()
    drift, roots = shares @ units.controls, np.sqrt(shares)[:, None]
    slopes = np.linalg.lstsq(roots * (units.controls - drift), roots * units.outcomes, 1e-7)[0]
    return drift, slopes, (shares @ units.outcomes - drift @ slopes).clip(0, 1)


def _tilted(units: Units, values: Floats) -> Units:
    """Reweight the units by exponential tilting, so that the policies' values equal `values`.

    If no such weights are found, `units` is returned unchanged.
    """
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    total = units.counts.sum()
    terms = _standardised(
        np.hstack([units.controls, units.outcomes - values]), units.counts / total
    )

    def loss(tilt: Floats) -> tuple[float, Floats]:
        logs = terms @ tilt + np.log(units.counts)
        return logsumexp(logs), softmax(logs) @ terms

    fit = minimize(loss, np.zeros(terms.shape[1]), jac=True, options={"maxiter": 100})
    counts = total * softmax(terms @ fit.x + np.log(units.counts))
    return units._replace(counts=counts) if fit.success and counts.all() else units


def _require_events(pair: BanditData) -> None:
    for name, weights in zip(pair.names, pair.weights.T, strict=True):
        seen = pair.rewards[pair.counts * weights > 0]
        if not len(seen) or not np.ptp(seen):
            raise InputError(
                f"The pilot shows no two different rewards under {name!r}, so it gives no "
                "variance to plan by. Use a longer pilot."
            )


def _standardised(columns: Floats, shares: Floats) -> Floats:
    """Linear combinations of the columns that are orthonormal under the row weights `shares`."""
    variances, axes = np.linalg.eigh(columns.T @ (shares[:, None] * columns))
    kept = variances > 1e-12 * max(variances.max(), 1)
    return columns @ (axes[:, kept] / np.sqrt(variances[kept]))
