"""Guaranteed intervals, by betting on the dual's terms.

For a target v = tᵀ(values) and any baselines c, a row's estimate g = Σⱼ tⱼ(wⱼ(r − cⱼ) + cⱼ) has
mean v, whatever the logger did before. A bet with stake λ multiplies its wealth by

    (1 + λ(g − floor)) / (1 + λ(v − floor)),

which has mean 1 at the true v, and is the dual's 1 + λᵀz in other coordinates. By Ville's
inequality, an average of such wealths ever passes 1/α with chance at most α. The values at which
it has passed lie below the lower end. The upper end is the lower end of −t.

The numerator does not depend on v, so one sum a bet is all that a log leaves behind. And the
denominator is log-concave, so a value that drifts is covered in its average so far.
"""

from typing import NamedTuple

import numpy as np

from jaxel._checks import SINGLE_ROUNDING
from jaxel.backends import Array, namespace
from jaxel.errors import InputError
from jaxel.pure.box import Box

# The constants decide the width alone: any choice keeps the guarantee.
# The best baseline is near the mean reward, so these are the quantiles of Jeffreys's prior.
_BASELINES = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
_OCTAVES = np.arange(-15.0, 9.0)  # the stakes are the best guess times 2 to these powers
_SPREAD, _ANYTIME_SPREAD = 1.5, 3.0  # octaves over which the first wealth is spread
_ANYTIME_EVENTS = 4000  # the size that the anytime bets suit best
_MOST_LOST = 0.9  # the share of its numerator that a bet may lose on the worst possible row
_STEPS = 8  # of Newton's method, for each end
_SUMMING_ERROR = 1e-9


class Bets(NamedTuple):
    """Each field's first axis is the side: bets against low values, then against high ones."""

    direction: Array  # (2, policies): t and −t
    floor: Array  # (2,): no target in this direction is lower
    baselines: Array  # (2, bets, policies)
    stakes: Array  # (2, bets)
    log_shares: Array  # (2, bets): how the first unit of wealth is split


def require_one_target(targets: int) -> None:
    if targets != 1:
        raise InputError(
            f"A guaranteed interval is for one target, and there are {targets}. Give one row as "
            "the contrast: [0, 1] is the second of two policies, and [-1, 1] their difference."
        )


def place_bets(box: Box, contrast: Array, events: Array, anytime: Array) -> Bets:
    """Choose the bets. They use only the log's number of events, and if `anytime` not even that."""
    xp = namespace(box, contrast, events)
    # Over n events of deviation σ the best stake is √(2 log(1/α) / n) / σ. Here α is 1/40 at every
    # level, so that intervals are nested, and σ is that of rewards whose mean is the baseline.
    rate, octave = (each.ravel() for each in np.meshgrid(_BASELINES, _OCTAVES))
    size = xp.where(anytime, _ANYTIME_EVENTS, events)
    wanted = 2**octave * xp.sqrt(2 * np.log(40) / size / (4 * rate * (1 - rate) + 0.02))
    # The shares fall as a power of the octave, so a size far from the guess costs only log log n.
    shares = (1 + (octave / xp.where(anytime, _ANYTIME_SPREAD, _SPREAD)) ** 2) ** -1.5

    def side(direction: Array) -> Bets:
        def worst(baselines: Array) -> Array:
            """The least estimate that any vertex gives."""
            slopes = direction * (xp.arange(2)[:, None, None] - baselines)
            lowest = xp.minimum(slopes * box.low, slopes * box.high).sum(axis=2).min(axis=0)
            return lowest + baselines @ direction

        def safe(baselines: Array) -> Array:
            return xp.minimum(wanted, _MOST_LOST / xp.maximum(floor - worst(baselines), 1e-30))

        baselines = xp.outer(rate, xp.ones_like(direction))
        floor = xp.maximum(xp.minimum(direction, 0).sum(), worst(baselines).max())
        # A bet that could lose more than `_MOST_LOST` must lower its stake, or move its baselines
        # toward `free`, which is safe under any weight bound. Alternate baselines try each way.
        moves, free = np.isin(rate, _BASELINES[1::2]), 1.0 * (direction < 0)[None]
        kept = xp.where(moves, safe(baselines) / wanted, 1)
        baselines = free + kept[:, None] * (baselines - free)
        return Bets(direction, floor, baselines, safe(baselines), xp.log(shares / shares.sum()))

    return xp.each(side, xp.stack([contrast, -contrast]))


def winnings(bets: Bets, weights: Array, rewards: Array, counts: Array) -> Array:
    """Each bet's log numerator over these rows, as (2, bets). It adds up over parts of a log."""
    xp, leaning = namespace(bets, weights), bets.baselines * bets.direction[:, None]
    # Each row's g as Σⱼ tⱼwⱼr − Σⱼ tⱼcⱼ(wⱼ − 1), so that the bets share one matrix product.
    plain = bets.direction @ weights.T * rewards - bets.floor[:, None]
    gains = plain[:, None] - leaning @ (weights.T - 1)
    return xp.log1p(bets.stakes[..., None] * gains) @ counts


def log_wealth(bets: Bets, won: Array, events: Array, values: Array) -> tuple[Array, Array]:
    """Each side's log wealth at its entry of `values`, and the slope. It is convex, and falls."""
    xp, owed = namespace(won, values), bets.stakes * (values - bets.floor)[:, None]
    each = bets.log_shares + won - events * xp.log1p(owed)
    richest = each.max(axis=1)
    parts = xp.exp(each - richest[:, None])
    total, rates = parts.sum(axis=1), events * bets.stakes / (1 + owed)
    return richest + xp.log(total), -(parts * rates).sum(axis=1) / total


def ends(bets: Bets, won: Array, events: Array, level: Array) -> tuple[Array, Array]:
    """The interval (low, high), and whether every value was rejected, making it the whole range."""
    xp = namespace(won)
    goal = xp.log(2 / (1 - level))

    def newton(_: int, values: Array) -> Array:
        wealth, slope = log_wealth(bets, won, events, values)
        return xp.maximum(values + (goal - wealth) / slope, bets.floor)

    # The best bet alone gives a bound in closed form. From there convexity keeps every step short
    # of the root, so stopping early errs outward.
    alone = xp.expm1((bets.log_shares + won - goal) / events) / bets.stakes
    lows = xp.loop(_STEPS, newton, bets.floor + xp.maximum(alone.max(axis=1), 0))
    lows -= _SUMMING_ERROR + SINGLE_ROUNDING * abs(lows)  # a caller may round to float32
    rejected, least = lows.sum() > 0, xp.minimum(bets.direction, 0).sum(axis=1)
    low, negated = xp.where(rejected, least, xp.maximum(lows, least))
    return xp.stack([low, 0 - negated]), rejected
