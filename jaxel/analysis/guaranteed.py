"""Confidence intervals that hold at any sample size, and optionally at all sizes at once.

They come from betting against each candidate value. `pure/betting.py` has the mathematics.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import ROUNDING, Floats, check_level
from jaxel.bandits.batches import checked
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.data import Atoms, BanditData
from jaxel.errors import InputError, warn
from jaxel.estimates import Interval
from jaxel.inference import shared_targets
from jaxel.pure import betting
from jaxel.pure.box import Box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INFERRED_BOUND = (
    "The intervals from betting are not guaranteed, because the weight bound was read from the "
    "log. Give the largest weight that the logger allows, with --max-weight (max_weight in Python)."
)
# Rows are processed this many at a time, so that memory does not grow with rows times bets.
_BLOCK = 64


class _Game(NamedTuple):
    """The state of the bets, which is all that `update` needs to know of the earlier events."""

    setting: dict[str, Any]
    targets: Targets
    level: float
    anytime: bool
    bets: betting.Bets
    won: Floats
    looks: Floats  # one row of (events, low, high) for each time that the interval was computed


class GuaranteedInterval(Interval):
    """The result of `guaranteed_interval`. Unpacks as (low, high)."""

    _game: _Game

    def update(self, data: BanditData) -> "GuaranteedInterval":
        """The anytime interval after the further events in `data`. This object is not changed.

        Give only events that were not given before. The cost does not grow with the earlier events.

        >>> day = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
        >>> [round(end, 3) for end in guaranteed_interval(day, anytime=True).update(day)]
        [0.527, 0.743]
        """
        if not self._game.anytime:
            raise InputError(
                "This interval holds for one sample size, chosen beforehand. To look again as "
                "events arrive, start with anytime=True."
            )
        shared_targets([data], None)
        for name, value in _setting(data).items():
            if value != self._game.setting[name]:
                raise InputError(
                    f"The new events have {name} {value}, and the earlier ones "
                    f"{self._game.setting[name]}. Give the same {name} every time, fixed before "
                    "the first event. With read_log, max_weight fixes the weight bounds."
                )
        return _played(self._game, data)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interval against the number of events, at the first look and each `update`.

        >>> day = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
        >>> guaranteed_interval(day, anytime=True).update(day).plot().get_xlabel()
        'Events'
        """
        from jaxel.display.plots.sequence import plot_sequence

        game = self._game
        kind = "anytime" if game.anytime else "fixed-sample"
        reference = None if game.targets.matrix.sum() else 0.0
        return plot_sequence(game.looks, game.targets.names[0], game.level, kind, reference, ax)


def guaranteed_interval(
    data: BanditData,
    level: float = 0.95,
    contrast: ArrayLike | None = None,
    *,
    anytime: bool = False,
) -> GuaranteedInterval:
    """An interval that covers with chance at least `level` at any size, even if the logger adapts.

    Each end alone holds with chance (1 + `level`) / 2. If a value drifts, as that of an adaptive
    logger does, the interval covers the average value over the events so far. The propensities must
    be the true ones. The policies, weight bounds and reward range must be fixed before the log is
    seen, so give `read_log` a `max_weight`, or it will infer the bound from the log.

    Args:
        data: The log. Clusters, an observed reward range, estimated propensities, signed weights,
            ratios and fractional counts are refused. Predictions are not used.
        contrast: One row, as in `log_likelihood`. None serves for a log of one policy.
        anytime: Whether the interval must hold at all sizes at once, so that you may look at will
            and stop when you like. Otherwise the size must have been chosen beforehand.

    >>> data = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> [round(end, 3) for end in guaranteed_interval(data)]
    [0.486, 0.778]
    """
    targets = shared_targets([data], contrast)
    betting.require_one_target(len(targets.names))
    if data._is_signed:
        raise InputError(
            "A guaranteed interval's bets need weights that are never negative, and these are "
            "signed. Use jaxel.posterior."
        )
    level, box = check_level(level), Box(*data._bounds.T)
    bets = betting.place_bets(box, targets.matrix[0], np.float64(data.events), np.bool_(anytime))
    won, looks = np.zeros(bets.stakes.shape), np.empty((0, 3))
    return _played(_Game(_setting(data), targets, level, anytime, bets, won, looks), data)


def _played(game: _Game, data: BanditData) -> GuaranteedInterval:
    _check_assumptions(data)
    plain = data._with(predictions=None) if data.predictions else data
    weights, rewards, counts, _ = cast(Atoms, plain._atoms)
    won, events = game.won.copy(), data.events + game.looks[-1:, 0].sum()
    for start in range(0, len(counts), _BLOCK):
        block = slice(start, start + _BLOCK)
        won += betting.winnings(game.bets, weights[block], rewards[block], counts[block])
    with np.errstate(all="ignore"):
        found = betting.ends(game.bets, won, events, np.float64(game.level))
    ends, rejected = checked(found, "at an end of the guaranteed interval")
    if rejected:
        warn(
            "The log contradicts every value, so the guaranteed interval is the whole range. The "
            "weights are unlikely to have a mean of 1: check the propensities."
        )
    # Converting the ends to the scale of the rewards adds rounding error. Widen them by that much
    # to keep the guarantee, and then clip them to the target's possible range.
    row = game.targets.matrix[0] * (game.targets.scale[0] / np.ptp(data.reward_range))
    extremes = np.sort(np.outer(row, data.reward_range))
    slack = ROUNDING * abs(extremes).sum() * np.array([-1, 1])
    low, high = np.clip(game.targets.to_user(ends) + slack, *extremes.sum(axis=0)).tolist()
    result = GuaranteedInterval(low, high)
    result._game = game._replace(won=won, looks=np.vstack([game.looks, [events, low, high]]))
    return result


def _setting(data: BanditData) -> dict[str, Any]:
    bounds = data.weight_bounds.tolist()
    return {"names": data.names, "weight_bounds": bounds, "reward_range": data.reward_range}


def _check_assumptions(data: BanditData) -> None:
    if data.clusters is not None:
        raise InputError(
            "A guaranteed interval needs each event to be a fresh draw, and events in a cluster "
            "are not. Keep one event of each cluster, such as its first, or use jaxel.posterior."
        )
    if data.observed_range:
        raise InputError(
            "A guaranteed interval needs a reward range that was known beforehand, and this one "
            "was read from the log. Give the least and the greatest possible reward as "
            "reward_range (--reward-range), or use jaxel.posterior."
        )
    if data._is_ratio:
        raise InputError(
            "A guaranteed interval is for a plain mean, and this value is a ratio of two sums. "
            "Leave out --anytime, or use jaxel.posterior."
        )
    if data.estimated_propensities:
        raise InputError(
            "A guaranteed interval needs the true propensities, and these were estimated. Give "
            "the logged ones as propensity (--propensity), or use jaxel.posterior."
        )
    if not np.allclose(data.counts, data.counts.round(), rtol=ROUNDING, atol=0):
        raise InputError(
            "A guaranteed interval needs whole events, and some counts are fractional, as with "
            "survey weights or a pdrop that varies. Give whole counts, or use jaxel.posterior."
        )
    if data._inferred_bounds and (data._bounds != 1).any():
        warn(INFERRED_BOUND)
