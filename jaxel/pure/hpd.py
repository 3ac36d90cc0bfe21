"""Highest posterior density sets of one target: level sets of the density.

The log density is taken as linear between the cells' midpoints. Its absolute changes are summed
from the left into one increasing array. A binary search in that array then finds where any rising
or falling stretch crosses a threshold.
"""

from typing import Any

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.pure.marginals import Line
from jaxel.pure.mesh import midpoints, widths

TIE = 1e-7  # densities whose relative difference is below this count as equal
_DEEPEST = 60.0  # log units below the top at which a density counts as zero
# The search for the density threshold cuts its bracket into `_SECTIONS` in each round. It stops
# once the sets at the bracket's two ends differ by under `_MASS_GAP` in mass, and then interpolates
# linearly between them.
_SECTIONS, _MOST_ROUNDS, _MASS_GAP = 16, 10, 1e-5


def level_set(line: Line, level: Array, noise: Any, *, modes: int) -> Array:
    """The intervals of the HPD set of mass `level`, as (modes, 2), from the left.

    Rows that are not needed are NaN, and all are NaN if the density has more than `modes` modes.
    `noise` is (tie, ripple): log densities within `tie` of the greatest count as equal to it, and
    dips are filled in if filling them all adds under `ripple` of the mass. Give None for a density
    that is exact and log-concave.
    """
    xp = namespace(line)
    live = tuple(map(xp.first_order, (line.cumulative, line.density, level)))
    edges, cumulative, density, level = xp.frozen((line.edges, *live))
    ranks, one_mode = _ranks(xp, _log_ratio(xp, density), edges, cumulative, noise)
    turns, complete = _turns(xp, ranks, one_mode, modes)
    points = xp.concatenate([edges[:1], midpoints(edges), edges[-1:]])
    change, rates = xp.running_sum(abs(widths(ranks))), widths(ranks) / (widths(points) + 1e-100)
    first, last = turns[:-1, None], turns[1:, None]
    rising = np.arange(2 * modes)[:, None] % 2 == 0
    peak = xp.where(rising, last, first)

    def crossings(thresholds: Array) -> tuple[Array, Array, Array]:
        """For each threshold: the set's ends, its mass, and which ends are pinned to an edge."""
        way = xp.where(rising, thresholds - ranks[first], ranks[first] - thresholds)
        goal = (change[first] + way).clip(change[first], change[last])
        at = (xp.searchsorted(change, goal) - 1).clip(first, xp.maximum(last - 1, first))
        at = xp.minimum(at, len(rates) - 1)
        share = ((goal - change[at]) / (change[at + 1] - change[at] + 1e-300)).clip(0, 1)
        # `share` is how far the crossing lies from point `at` to the next, on a straight line. Move
        # it as a parabola would, so that an end follows the threshold with no kink at each point.
        # `bend` is the relative change in the log density's slope between the two points, or 0 if
        # the three slopes are not in order. The move is first order in `bend`, so it needs a gentle
        # curve, and is skipped once |bend| reaches 0.1.
        before, step, after = (rates.take(at + shift, mode="clip") for shift in (-1, 0, 1))
        bend = xp.where((step - before) * (after - step) > 0, (after - before) / (2 * step), 0)
        share += share * (1 - share) * xp.where(abs(bend) < 0.1, bend, 0) / 2
        ends = points[at] + share * (points[at + 1] - points[at])
        # Beside a cell with no mass, or at an end of the grid, the density drops to zero at the
        # cell's edge, so the set ends exactly there.
        empty = xp.minimum(ranks[at], ranks[at + 1]) <= -_DEEPEST
        cell = (at - (ends < edges[at])).clip(0, len(density) - 1)
        ends = xp.where(empty & (thresholds < ranks[peak]), edges[at], ends)
        below = Line(edges, cumulative, density).below(ends, cell)
        return ends, xp.where(rising, -below, below).sum(axis=0), empty

    def narrow_down(search: Any) -> Any:
        bracket, _, rounds = search
        thresholds = bracket[0] + widths(bracket) * np.linspace(0, 1, _SECTIONS + 1)
        masses = crossings(thresholds)[1]
        section = (masses[1:-1] >= level).sum() + np.arange(2)
        return thresholds[section], -widths(masses[section])[0], rounds + 1

    bracket, *_ = xp.while_loop(
        lambda search: (search[1] > _MASS_GAP) & (search[2] < _MOST_ROUNDS),
        narrow_down,
        (xp.array([1 - _DEEPEST, 1]), xp.ones(()), xp.zeros((), "int32")),
    )
    ends, (more, less), pinned = crossings(bracket)
    # Interpolate between the sets at the bracket's two thresholds. No one threshold need give the
    # mass `level`, since a cell at an end of the grid can enter the set whole.
    ends = ends[:, 0] + ((more - level) / (more - less + 1e-300)).clip(0, 1) * widths(ends)[:, 0]
    ends = xp.with_derivative(ends, _motion, live, (ends, pinned[:, 0], edges))
    pieces = _joined(xp, ends.reshape(modes, 2))
    return pieces * xp.where(complete & (level > 0) & (level < 1), 1, xp.nan)


def _log_ratio(xp: Any, density: Array) -> Array:
    """log(density / its greatest value), with a floor just below −`_DEEPEST`."""
    return xp.quick_log(xp.maximum(density / density.max(), xp.exp(-_DEEPEST - 1)))


def _ranks(
    xp: Any, height: Array, edges: Array, cumulative: Array, noise: Any
) -> tuple[Array, Array]:
    """The heights by which cells enter an HPD set, and whether the density has one mode.

    These heights are the log density, with ties broken and a point of no density added at each end.
    """
    tie, ripple = (TIE, TIE) if noise is None else xp.maximum(noise, TIE)
    height, one_mode = xp.minimum(height, -tie), xp.ones((), bool)
    if noise is not None:
        filled = xp.minimum(xp.running_max(height), xp.running_max(height[::-1])[::-1])
        whole, more = (widths(edges) @ xp.exp(each) for each in (height, filled))
        one_mode = more - whole <= ripple * whole
        height = xp.where(one_mode, filled, height)
    # Break ties so that, among equal densities, the cells nearest to the middle of the flat top
    # enter the set first.
    below, top = midpoints(cumulative), height == -tie
    first, last = xp.where(top, below, 1).min(), xp.where(top, below, 0).max()
    inward = xp.minimum(below - first, last - below)
    ranks = height + inward * xp.where(top, 1, TIE)
    return xp.pad(xp.maximum(ranks, -_DEEPEST), 1, constant_values=-_DEEPEST), one_mode


def _turns(xp: Any, ranks: Array, one_mode: Array, modes: int) -> tuple[Array, Array]:
    """The indices at which `ranks` starts, turns (peak, trough, peak, ...) and ends.

    Also returns whether the density has at most `modes` modes.
    """
    end, steps = len(ranks) - 1, widths(ranks)
    if modes == 1:
        return xp.stack([0, xp.least(-ranks)[1], end]), one_mode
    falling = steps[xp.running_max(xp.where(abs(steps) > 1e-13, xp.arange(end), 0))] < 0
    turning = falling[1:] != falling[:-1]
    turns = xp.searchsorted(xp.cumsum(turning), xp.arange(1, 2 * modes)).astype(int)
    return xp.pad(turns + 1, 1, constant_values=(0, end)), turning.sum() < 2 * modes


def _motion(live: Any, fixed: Any, changes: Any) -> Array:
    """The derivative rule for the ends of an HPD set.

    The ends move so that their densities stay equal and the set's mass stays `level`. An end that
    is pinned to a cell's edge does not move.
    """
    xp, (_, density, _), (ends, pinned, edges) = namespace(live), live, fixed
    (below_change, density_change, level_change), points = changes, midpoints(edges)
    sign = xp.tile(xp.array([-1, 1]), len(ends) // 2)

    def at_ends(knots: Array, values: Array) -> Array:
        # Interpolate by hand: JAX 0.12 cannot run `xp.interp` of a tangent in reverse mode here.
        place = xp.interp(ends, knots, xp.arange(len(knots), dtype=ends.dtype))
        left = place.astype(int)
        return values[left] + (place - left) * (values[left + (place > left)] - values[left])

    slopes = at_ends(edges[1:-1], widths(_log_ratio(xp, density)) / widths(points))
    # Where the density is flat at an end, a tiny slope stands in, to keep 1 / slope finite.
    reach = xp.where(pinned, 0, 1 / xp.where(abs(slopes) > TIE, slopes, -sign * TIE))
    lift = at_ends(points, density_change / xp.where(density > 0, density, xp.inf))
    mass = sign @ at_ends(edges, below_change) - level_change
    pull = sign * at_ends(points, density) * reach
    threshold = (pull @ lift - mass) / xp.where(pull.sum() != 0, pull.sum(), xp.inf)
    return reach * (threshold - lift)


def _joined(xp: Any, pieces: Array) -> Array:
    """Merge the intervals that touch, and drop the empty ones. Spare rows are NaN."""
    if len(pieces) == 1:
        return pieces

    def kept(ends: Array, flags: Array) -> Array:
        places = xp.where(flags, xp.cumsum(flags) - 1, len(ends))
        with_a_spare = xp.full((len(ends) + 1, *ends.shape[1:]), xp.nan)
        return xp.updated(with_a_spare, places, ends)[:-1]

    low, high = pieces.T
    apart = xp.pad(low[1:] > high[:-1], 1, constant_values=True)
    pieces = xp.stack([kept(low, apart[:-1]), kept(high, apart[1:])], axis=1)
    # If the whole set is narrower than rounding, keep it as one interval of no width.
    wanted = (pieces[:, 1] > pieces[:, 0]) | ~(high > low).any()
    return kept(pieces, wanted)
