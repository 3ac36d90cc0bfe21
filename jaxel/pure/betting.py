"""Guaranteed intervals, by betting on the dual's terms.

For a target v = tᵀ(values) and any baselines c, a row's estimate g = Σⱼ tⱼ(wⱼ(r − cⱼ) + cⱼ) has
mean v, whatever the logger did before. Let `floor` be a lower bound on v. Each row multiplies the
wealth of a bet against v, with stake λ, by

    (1 + λ(g − floor)) / (1 + λ(v − floor)),

which has mean 1 at the true v, and is the dual's 1 + λᵀz in other coordinates. By Ville's
inequality, an average of such wealths ever passes 1/α with chance at most α. Each v at which the
average has passed 1/α is rejected as too low. Bets on −t reject the values that are too high.

The numerator does not depend on v, so a log needs to be kept only as one sum for each bet. And the
denominator is log-concave, so if the true value drifts over time, the interval covers its average
so far.
"""

from typing import NamedTuple

import numpy as np

from jaxel._checks import SINGLE_ROUNDING
from jaxel.backends import Array, namespace
from jaxel.errors import InputError
from jaxel.pure.box import Box

# The constants down to `_STEPS` affect only the interval's width, and not the guarantee, as long as
# `_MOST_LOST` is below 1.
# The best baseline c is near the unknown mean reward, so the baselines are spread over quantiles of
# Jeffreys's prior for that mean.
_BASELINES = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
_OCTAVES = np.arange(-15.0, 9.0)  # each stake is a guess at the best one, times 2 to one of these
# The scale, in octaves (doublings of the stake), of the spread of the starting wealth over the
# stakes: for a fixed sample size, and for an anytime interval.
_SPREAD, _ANYTIME_SPREAD = 1.5, 3.0
_ANYTIME_EVENTS = 4000  # the number of events that an anytime interval's stakes are tuned for
_MOST_LOST = 0.9  # no row may bring a bet's factor, 1 + λ(g − floor), below 1 minus this
_STEPS = 8  # Newton steps taken to find each end of the interval
_SUMMING_ERROR = 1e-9


class Bets(NamedTuple):
    """The bets behind one interval.

    Each field's first axis is the side: 0 bets against low values, and 1 against high values.
    """

    direction: Array  # (2, policies): the contrast t, and −t
    floor: Array  # (2,): a lower bound on direction · values
    baselines: Array  # (2, bets, policies)
    stakes: Array  # (2, bets)
    log_shares: Array  # (2, bets): the log of each bet's share of the starting wealth


def require_one_target(targets: int) -> None:
    if targets != 1:
        raise InputError(
            f"A guaranteed interval is for one target, and there are {targets}. Give one row as "
            "the contrast: [0, 1] is the second of two policies, and [-1, 1] their difference."
        )


def place_bets(box: Box, contrast: Array, events: Array, anytime: Array) -> Bets:
    """Choose the bets from the weight bounds, the contrast and the number of events.

    A bet is a stake, and a baseline reward for each policy. Its wealth grows with the evidence
    against a value. The bets never depend on logged rows, nor on `events` if `anytime`.
    """
    xp = namespace(box, contrast, events)
    # Over n events of standard deviation σ the best stake is √(2 log(1/α) / n) / σ. Here α is 1/40
    # at every level, so that intervals of different levels are nested, and σ is guessed from
    # rewards whose mean is the baseline.
    rate, octave = (each.ravel() for each in np.meshgrid(_BASELINES, _OCTAVES))
    size = xp.where(anytime, _ANYTIME_EVENTS, events)
    wanted = 2**octave * xp.sqrt(2 * np.log(40) / size / (4 * rate * (1 - rate) + 0.02))
    # A bet's share of the starting wealth falls only as a power of `octave`, the log₂ of its stake
    # over the guess. So after a bad guess, the log wealth loses only a term of order log log n.
    shares = (1 + (octave / xp.where(anytime, _ANYTIME_SPREAD, _SPREAD)) ** 2) ** -1.5

    def side(direction: Array) -> Bets:
        def worst(baselines: Array) -> Array:
            """The least estimate g that any possible row could give, for each baseline."""
            slopes = direction * (xp.arange(2)[:, None, None] - baselines)
            lowest = xp.minimum(slopes * box.low, slopes * box.high).sum(axis=2).min(axis=0)
            return lowest + baselines @ direction

        def safe(baselines: Array) -> Array:
            return xp.minimum(wanted, _MOST_LOST / xp.maximum(floor - worst(baselines), 1e-30))

        baselines = xp.outer(rate, xp.ones_like(direction))
        floor = xp.maximum(xp.minimum(direction, 0).sum(), worst(baselines).max())
        # A bet that could lose more than `_MOST_LOST` on one row must lower its stake, or move its
        # baselines toward `free`, the baselines that are safe under any weight bound. Every second
        # baseline moves, and the others lower their stakes.
        moves, free = np.isin(rate, _BASELINES[1::2]), 1.0 * (direction < 0)[None]
        kept = xp.where(moves, safe(baselines) / wanted, 1)
        baselines = free + kept[:, None] * (baselines - free)
        return Bets(direction, floor, baselines, safe(baselines), xp.log(shares / shares.sum()))

    return xp.each(side, xp.stack([contrast, -contrast]))


def winnings(bets: Bets, weights: Array, rewards: Array, counts: Array) -> Array:
    """For each bet, Σ count · log(1 + stake · (g − floor)) over these rows, as (2, bets).

    Here g is a row's estimate of the target. The results for separate parts of a log add up.
    """
    xp, leaning = namespace(bets, weights), bets.baselines * bets.direction[:, None]
    # Write each row's estimate g as Σⱼ tⱼwⱼr − Σⱼ tⱼcⱼ(wⱼ − 1), so that the bets share one matrix
    # product.
    plain = bets.direction @ weights.T * rewards - bets.floor[:, None]
    gains = plain[:, None] - leaning @ (weights.T - 1)
    return xp.log1p(bets.stakes[..., None] * gains) @ counts


def log_wealth(bets: Bets, won: Array, events: Array, values: Array) -> tuple[Array, Array]:
    """For each end of the interval, its bets' log wealth at its entry of `values`, and the slope.

    The log wealth is a convex, decreasing function of the value.
    """
    xp, owed = namespace(won, values), bets.stakes * (values - bets.floor)[:, None]
    each = bets.log_shares + won - events * xp.log1p(owed)
    richest = each.max(axis=1)
    parts = xp.exp(each - richest[:, None])
    total, rates = parts.sum(axis=1), events * bets.stakes / (1 + owed)
    return richest + xp.log(total), -(parts * rates).sum(axis=1) / total


def ends(bets: Bets, won: Array, events: Array, level: Array) -> tuple[Array, Array]:
    """The interval (low, high), and whether all values were rejected: it is then the full range."""
    xp = namespace(won)
    goal = xp.log(2 / (1 - level))

    def newton(_: int, values: Array) -> Array:
        wealth, slope = log_wealth(bets, won, events, values)
        return xp.maximum(values + (goal - wealth) / slope, bets.floor)

    # Start from the bound that the best single bet gives in closed form. The log wealth is convex,
    # so Newton's steps never pass the root, and stopping early can only widen the interval.
    alone = xp.expm1((bets.log_shares + won - goal) / events) / bets.stakes
    lows = xp.loop(_STEPS, newton, bets.floor + xp.maximum(alone.max(axis=1), 0))
    lows -= _SUMMING_ERROR + SINGLE_ROUNDING * abs(lows)  # a caller may round to float32
    rejected, least = lows.sum() > 0, xp.minimum(bets.direction, 0).sum(axis=1)
    low, negated = xp.where(rejected, least, xp.maximum(lows, least))
    return xp.stack([low, 0 - negated]), rejected
