"""Highest posterior density sets of one target: level sets of the density.

The log density is taken as linear between the cells' midpoints. It rises and falls in turn, so its
running total of change is one increasing array, in which every crossing of a level is looked up.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._traces import kernel
from jaxel.pure.derivatives import first_order, frozen
from jaxel.pure.marginals import Line
from jaxel.pure.mesh import midpoints, running_sum, widths
from jaxel.solver.algebra import least
from jaxel.solver.logarithm import log

TIE = 1e-7  # densities this close, relatively, are equal
_DEEPEST = 60.0  # log units below the top at which a density counts as zero
_BISECTIONS = 56


@kernel
def level_set(
    edges: Array, cumulative: Array, density: Array, level: Array, noise: Any, *, modes: int
) -> Array:
    """The pieces that hold `level`, as (modes, 2), from the left. Those not needed are NaN.

    All are NaN if the density has more `modes`. `noise` is (tie, ripple): densities within the
    first of the greatest are tied with it, and dips that lack less mass than the second part no
    modes. None is for a density that is exact and log-concave.
    """
    live = first_order(cumulative), first_order(density), first_order(level)
    edges, cumulative, density, level = frozen((edges, *live))
    height = _log_ratio(density)
    ranks, one_mode = _ranks(height, edges, cumulative, noise)
    turns, complete = _turns(ranks, one_mode, modes)
    points = jnp.concatenate([edges[:1], midpoints(edges), edges[-1:]])
    change = jnp.append(0, running_sum(abs(widths(ranks))))
    first, last = turns[:-1], turns[1:]
    rising = jnp.arange(2 * modes) % 2 == 0

    def crossings(threshold: Array) -> tuple[Array, Array, Array]:
        way = jnp.where(rising, threshold - ranks[first], ranks[first] - threshold)
        goal = jnp.clip(change[first] + way, change[first], change[last])
        at = jnp.clip(
            jnp.searchsorted(change, goal, method="scan_unrolled") - 1,
            first,
            jnp.maximum(last - 1, first),
        )
        share = jnp.clip((goal - change[at]) / (change[at + 1] - change[at] + 1e-300), 0, 1)
        # A smooth bend is followed too, so that derivatives do not jump from cell to cell.
        near = (at + jnp.arange(-1, 3)[:, None]).clip(0)
        before, step, after = widths(ranks[near].T).T / (widths(points[near].T).T + 1e-100)
        bend = jnp.where((step - before) * (after - step) > 0, (after - before) / (2 * step), 0)
        share += share * (1 - share) * jnp.where(abs(bend) < 0.1, bend, 0) / 2
        ends = points[at] + share * (points[at + 1] - points[at])
        # Into a cell with no mass, or past the grid, the density falls at the cell's edge.
        empty = jnp.minimum(ranks[at], ranks[at + 1]) <= -_DEEPEST
        cell = jnp.clip(at - (ends < edges[at]), 0, len(density) - 1)
        peak = jnp.where(rising, last, first)
        ends = jnp.where(empty & (threshold < ranks[peak]), edges[at], ends)
        below = Line(edges, cumulative, density).below(ends, cell)
        return ends, jnp.where(rising, -below, below).sum(), empty

    def halve(_: int, bracket: Array) -> Array:
        enough = crossings(bracket.mean())[1] >= level
        return jnp.where(jnp.array([enough, ~enough]), bracket.mean(), bracket)

    bracket = jnp.array([1 - _DEEPEST, 1])
    bracket = lax.fori_loop(0, _BISECTIONS, halve, bracket)
    (wide, narrow), (more, less), (pinned, _) = jax.vmap(crossings)(bracket)
    # The mass can jump with the threshold, as when an end cell comes in whole.
    share = jnp.clip((more - level) / (more - less + 1e-300), 0, 1)
    ends = _attached(live, (wide + share * (narrow - wide), pinned, edges))
    pieces = _joined(ends.reshape(modes, 2))
    return pieces * jnp.where(complete & (level > 0) & (level < 1), 1, jnp.nan)


def _log_ratio(density: Array) -> Array:
    """The log of the density over its greatest value. Zero counts as just past `_DEEPEST`."""
    return log(jnp.maximum(density / density.max(), jnp.exp(-_DEEPEST - 1)))


def _ranks(height: Array, edges: Array, cumulative: Array, noise: Any) -> tuple[Array, Array]:
    """What the set is a level set of, with a point past each end; and whether it has one mode."""
    tie, ripple = (TIE, TIE) if noise is None else jnp.maximum(noise, TIE)
    height, one_mode = jnp.minimum(height, -tie), jnp.bool(True)
    if noise is not None:
        filled = jnp.minimum(lax.cummax(height), lax.cummax(height, reverse=True))
        whole, more = (widths(edges) @ jnp.exp(each) for each in (height, filled))
        one_mode = more - whole <= ripple * whole
        height = jnp.where(one_mode, filled, height)
    # Among equal densities, those nearest to the middle of the top come first.
    below, top = midpoints(cumulative), height == -tie
    first, last = jnp.where(top, below, 1).min(), jnp.where(top, below, 0).max()
    inward = jnp.minimum(below - first, last - below)
    ranks = height + inward * jnp.where(top, 1, TIE)
    return jnp.pad(jnp.maximum(ranks, -_DEEPEST), 1, constant_values=-_DEEPEST), one_mode


def _turns(ranks: Array, one_mode: Array, modes: int) -> tuple[Array, Array]:
    """The start, then each mode and the trough after it; and whether that is all of them."""
    end, steps = len(ranks) - 1, widths(ranks)
    if modes == 1:
        return jnp.stack([0, least(-ranks)[1], end]), one_mode
    falling = steps[lax.cummax(jnp.where(abs(steps) > 1e-13, jnp.arange(end), 0))] < 0
    turning = falling[1:] != falling[:-1]
    turns = jnp.searchsorted(jnp.cumsum(turning), jnp.arange(1, 2 * modes)).astype(int)
    return jnp.pad(turns + 1, 1, constant_values=(0, end)), turning.sum() < 2 * modes


@jax.custom_jvp
def _attached(live: Any, found: Any) -> Array:
    return found[0]


@_attached.defjvp
def _motion(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The ends keep equal densities, and the same mass between them. Pinned ones stay."""
    (_, density, _), (ends, pinned, edges) = primals
    (below_change, density_change, level_change), points = tangents[0], midpoints(edges)
    sign = jnp.tile(jnp.array([-1, 1]), len(ends) // 2)

    def at_ends(knots: Array, values: Array) -> Array:
        # JAX 0.12 cannot transpose `jnp.interp` of a tangent here.
        place = jnp.interp(ends, knots, jnp.arange(len(knots), dtype=ends.dtype))
        left = place.astype(int)
        return values[left] + (place - left) * (values[left + (place > left)] - values[left])

    slopes = at_ends(edges[1:-1], widths(_log_ratio(density)) / widths(points))
    # On a level stretch the ends have no slope to follow, and move as one.
    reach = jnp.where(pinned, 0, 1 / jnp.where(abs(slopes) > TIE, slopes, -sign * TIE))
    lift = at_ends(points, density_change / jnp.where(density > 0, density, jnp.inf))
    mass = sign @ at_ends(edges, below_change) - level_change
    pull = sign * at_ends(points, density) * reach
    threshold = (pull @ lift - mass) / jnp.where(pull.sum() != 0, pull.sum(), jnp.inf)
    return ends, reach * (threshold - lift)


def _joined(pieces: Array) -> Array:
    """Touching pieces as one, and empty ones left out."""
    if len(pieces) == 1:
        return pieces

    def kept(ends: Array, flags: Array) -> Array:
        places = jnp.where(flags, jnp.cumsum(flags) - 1, len(ends))
        return jnp.full_like(ends, jnp.nan).at[places].set(ends)

    low, high = pieces.T
    apart = jnp.pad(low[1:] > high[:-1], 1, constant_values=True)
    pieces = jnp.stack([kept(low, apart[:-1]), kept(high, apart[1:])], axis=1)
    # A set narrower than rounding is one empty piece.
    wanted = (pieces[:, 1] > pieces[:, 0]) | ~(high > low).any()
    return kept(pieces, wanted)
