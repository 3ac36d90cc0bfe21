"""The log-likelihood on a grid, solved at a few cells and interpolated at the others.

Along each axis some cells are chosen as "lines", and the likelihood is solved at the "nodes" where
lines cross. With one target, each line is itself a node. Every solve also gives the exact slopes
nτ, which the interpolation uses.

The first round spaces its lines evenly along each axis or, with one target, on each side of the
maximum. Each later round adds lines to the intervals in which interpolation may misplace too much
of the posterior, and starts each new solve from the neighbouring nodes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.backends.trees import tree_map
from jaxel.pure.blocks import solve
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments
from jaxel.pure.interpolation import Axis, interpolated, likely_error
from jaxel.pure.likelihood import Solved, slope, unsolved
from jaxel.pure.maximum import Peak
from jaxel.pure.mesh import Mesh, crossed, widths
from jaxel.solver.problem import Iterate

# The dictionaries below are keyed by the number of targets. The first round adds `_SEEDS` lines
# between an axis's ends or, with one target, on each side of the maximum.
_SEEDS = {1: 7, 2: 10}
# An interval gets more lines if interpolation in it may misplace more than this posterior mass.
_AIM = {1: 5e-8, 2: 4e-5}
_SOLVED_WITHIN = {1: 1e-12, 2: 1e-8}
# The most lines along an axis at an `effort` of 1. A greater effort multiplies this limit, and
# divides `_AIM` by effort⁴.
_LINES = {1: 40, 2: 48}
_SPARE_ROUNDS = 4
# If the log-likelihood's slope changes by more than this across an interval, in log units over the
# interval's length, the interval could hide a peak.
_SHARPEST_BEND = 2.0
# These are appended to int32 arrays, since NumPy warns if it is given a plain integer there.
_ZERO, _ONE = np.int32(0), np.int32(1)


class Grid(NamedTuple):
    mesh: Mesh
    axes: list[Axis]
    log_prior: Any = None  # the log prior at each grid point, or None for a flat prior
    bounded: Any = False  # whether the prior is known to be finite at the ends


class _Nodes(NamedTuple):
    lines: list[Array]  # for each axis, the lines' cell indices in order; spares repeat the last
    solved: Solved  # the solution at each node, flattened; `steps` is 0 if not yet solved
    cuts: list[Array]  # for each interval, how many more lines it should get
    misplaced: Array
    rounds: Array


def fill(moments: Moments, top: Peak, flat: Array, grid: Grid, effort: int) -> tuple[Array, Array]:
    """The log-likelihood minus its maximum at every grid point, and the error of interpolation.

    The error is the share of the posterior that may be misplaced, or NaN if a solve failed.
    `flat` holds the ends of the set on which the likelihood is greatest, as (targets, 2).
    """
    xp = moments.xp
    nodes = _solved_nodes(xp.frozen(moments), flat, xp.frozen(grid), effort)
    used, (cells, points) = _used(xp, nodes.lines), _crossings(xp, nodes.lines, grid.mesh)
    source = xp.where(used.ravel(), xp.arange(used.size), 0)
    points, solved = tree_map(lambda part: part[..., source], (points, nodes.solved))
    heights, multipliers = attached(moments, points, solved)
    log_ratios = heights.reshape(used.shape) - top.log_likelihood
    filled = interpolated(
        nodes.lines, grid.axes, log_ratios, _slopes(moments, grid, cells, multipliers)
    )
    # The likelihood cannot pass its maximum. If the interpolant does so by over one log unit, it
    # has overshot between distant nodes, and the whole posterior counts as misplaced.
    wild = (levelled(-filled, grid.mesh, flat) < -1).any()
    misplaced = xp.where(xp.isfinite(log_ratios).all(), nodes.misplaced + wild, xp.nan)
    return levelled(filled, grid.mesh, flat), misplaced


def levelled(log_ratios: Array, mesh: Mesh, flat: Array) -> Array:
    """Cap `log_ratios`, the log-likelihood minus its maximum, at 0.

    With one target, also set it to exactly 0 between the ends in `flat`, where the likelihood is
    greatest, so that an HPD set sees exact ties.
    """
    above = log_ratios > 0
    if log_ratios.ndim == 1:
        above |= (mesh.points()[0] >= flat[0, 0]) & (mesh.points()[0] <= flat[0, 1])
    return namespace(log_ratios).where(above, 0, log_ratios)


def _solved_nodes(moments: Moments, flat: Array, grid: Grid, effort: int) -> _Nodes:
    xp, targets, most_rounds = moments.xp, moments.targets, _SPARE_ROUNDS + effort
    room, aim = _LINES[targets] * effort, _AIM[targets] / effort**4

    def another_round(before: _Nodes) -> _Nodes:
        lines, solved = [], before.solved
        for axis, (old, cuts) in enumerate(zip(before.lines, before.cuts, strict=True)):
            # Before the last round, half of the spare lines are kept for the rounds to come.
            spare = (widths(old) == 0).sum() // xp.where(before.rounds < most_rounds - 1, 2, 1)
            new, parents, shares = _cut(xp, old, cuts, spare)
            solved = _spread(xp, solved, (room,) * targets, axis, parents, shares)
            lines.append(new)
        todo = _used(xp, lines).ravel() & (solved.steps == 0)
        points = _crossings(xp, lines, grid.mesh)[1]
        solved = solve(moments, points, solved, todo, _SOLVED_WITHIN[targets], "warm")
        errors = _errors(moments, flat, grid, lines, solved)
        # A smooth interval's error falls with the fourth power of its length or faster.
        cuts = [xp.ceil(xp.sqrt(xp.sqrt(xp.nan_to_num(each) / aim))) - 1 for each in errors]
        return _Nodes(lines, solved, cuts, sum(each.sum() for each in errors), before.rounds + 1)

    def in_doubt(nodes: _Nodes) -> Array:
        wanting = sum(
            (cuts > 0).any() & (lines[-2] == lines[-1])
            for lines, cuts in zip(nodes.lines, nodes.cuts, strict=True)
        )
        return (nodes.rounds == 0) | ((wanting > 0) & (nodes.rounds < most_rounds))

    lines = [_outer_lines(xp, axis, grid.mesh, flat, room) for axis in grid.axes]
    cuts = [_SEEDS[targets] * 1.0 * _is_open(xp, each, grid.mesh, flat) for each in lines]
    start = _Nodes(
        lines, unsolved(moments, room**targets), cuts, xp.zeros(()), xp.zeros((), "int32")
    )
    return xp.while_loop(in_doubt, another_round, start)


def _beside_the_maximum(xp: Any, mesh: Mesh, flat: Array) -> tuple[Array, Array]:
    """For one target, the last cell below the flat top of the likelihood, and the first above."""
    (points,) = mesh.points()
    return xp.searchsorted(points, flat[0, 0]) - 1, xp.searchsorted(points, flat[0, 1], "right")


def _outer_lines(xp: Any, axis: Axis, mesh: Mesh, flat: Array, room: int) -> Array:
    """The first lines of an axis: its outermost solvable cells.

    With one target, the cells on each side of the maximum are added, since it may be a kink.
    """
    inner = _beside_the_maximum(xp, mesh, flat) if len(flat) == 1 else ()
    cells = xp.stack([axis.first, *inner, axis.last]).clip(axis.first, axis.last)
    cells = xp.where(xp.append(_ONE, widths(cells)) > 0, cells, axis.last)
    return xp.pad(xp.sort(cells), (0, room - len(cells)), mode="edge").astype("int32")


def _is_open(xp: Any, lines: Array, mesh: Mesh, flat: Array) -> Array:
    """Whether each interval has cells whose likelihood is not known."""
    if len(flat) > 1:
        return widths(lines) > 1
    below, above = _beside_the_maximum(xp, mesh, flat)
    return (widths(lines) > 1) & ((lines[:-1] < below) | (lines[1:] > above))


def _cut(xp: Any, lines: Array, cuts: Array, spare: Array) -> tuple[Array, Array, Array]:
    """Add `cuts` lines to each interval, but no more than `spare` in all.

    Returns all the lines; for each, the index of the old line at or before it; and its share of the
    way from there to the next old line.
    """
    cuts = xp.clip(cuts, 0, xp.maximum(widths(lines) - 1, 0))

    def fewer(steps: Array) -> Array:
        """The cuts, with every interval's pieces scaled down by 2^(steps / 12) and rounded."""
        return xp.maximum(xp.floor((cuts + 1) * xp.exp2(-steps / 12)[..., None] + 0.5) - 1, 0)

    # Find the fewest steps (up to 120) whose cuts fit in `spare`: by twelves, and then by ones.
    steps = 12 * (fewer(12.0 * xp.arange(1, 10)).sum(axis=1) > spare).sum()
    steps += (fewer(steps + xp.arange(12.0)).sum(axis=1) > spare).sum()
    cuts = fewer(1.0 * steps).astype("int32")
    pieces, slots = xp.append(cuts, _ZERO) + 1, xp.arange(len(lines))
    firsts = xp.cumsum(pieces) - pieces
    parents = xp.searchsorted(firsts, slots, "right") - 1
    shares = (slots - firsts[parents]) / pieces[parents].astype(float)
    way = xp.floor(shares * xp.append(widths(lines), _ZERO)[parents] + 0.5)
    return (lines[parents] + way).astype("int32"), parents, shares


def _spread(
    xp: Any, solved: Solved, shape: tuple[int, ...], axis: int, parents: Array, shares: Array
) -> Solved:
    """Move old solutions to their new places, and interpolate λ to start the new nodes between."""
    index = xp.arange(len(solved.steps), dtype="int32").reshape(shape)
    left, right = (index.take(side, axis, mode="clip").ravel() for side in (parents, parents + 1))
    shares = (crossed(*[shares] * len(shape))[axis] + xp.zeros(shape)).ravel()
    height, (multipliers, active), status, steps = tree_map(lambda part: part[..., left], solved)
    between = multipliers + shares * (solved.iterate.multipliers[:, right] - multipliers)
    start = Iterate(xp.where((shares > 0) & xp.isfinite(between), between, multipliers), active)
    return Solved(height, start, status, xp.where(shares > 0, 0, steps))


def _used(xp: Any, lines: list[Array]) -> Array:
    first, *others = crossed(*(xp.append(_ONE, widths(each)) > 0 for each in lines))
    return first & others[0] if others else first


def _crossings(xp: Any, lines: list[Array], mesh: Mesh) -> tuple[list[Array], Array]:
    cells = crossed(*lines)
    return cells, xp.stack(xp.broadcast_arrays(*mesh.inside(cells))).reshape(len(lines), -1)


def _slopes(moments: Moments, grid: Grid, cells: list[Array], multipliers: Array) -> list[Array]:
    """The log-likelihood's gradient at the nodes, in the axes' logits."""
    by_axis = grid.mesh.by_axis(cells, slope(moments, multipliers).reshape(-1, *map(len, cells)))
    return [s * axis.stretches[at] for s, axis, at in zip(by_axis, grid.axes, cells, strict=True)]


def _errors(
    moments: Moments, flat: Array, grid: Grid, lines: list[Array], solved: Solved
) -> list[Array]:
    """For each axis and interval, the share of the posterior that interpolation may misplace."""
    xp, used = moments.xp, _used(moments.xp, lines)
    (cells, points), multipliers = _crossings(xp, lines, grid.mesh), solved.iterate.multipliers
    heights = xp.where(used, solved.log_likelihood.reshape(used.shape), 0)
    slopes = _slopes(moments, grid, cells, multipliers)
    # A node's log-likelihood carries the rounding of the sum over rows, and of its coordinates.
    by_place = xp.inner(abs(slope(moments, multipliers)), abs(points) + (len(lines) - 1))
    rounding = 1e-15 * (abs(heights) + by_place.reshape(used.shape))

    # Estimate the posterior mass at each node, which stands for all the cells up to halfway to its
    # neighbours.
    gaps = [widths(each) for each in lines]
    spans = crossed(
        *(xp.quick_log((xp.append(_ONE, gap) + xp.append(gap, _ONE)) / 2.0) for gap in gaps)
    )
    sides = (side.ravel()[at] for side, at in zip(grid.mesh.sides(), cells, strict=True))
    log_mass = heights + sum(map(xp.log, sides)) + sum(spans)
    log_mass += 0 if grid.log_prior is None else grid.log_prior[*cells]
    log_mass = xp.where(used, log_mass, -xp.inf)
    log_mass -= log_mass.max()
    log_mass -= xp.log(xp.exp(log_mass).sum())

    errors = []
    for index, (axis, gap) in enumerate(zip(grid.axes, gaps, strict=True)):
        value, rate, noise, mass, real = (
            xp.moveaxis(part, index, 0).reshape(len(gap) + 1, -1)
            for part in (heights, slopes[index], rounding, log_mass - spans[index], used)
        )
        places = axis.places[lines[index]]
        miss = xp.maximum(likely_error(places, value, rate) - xp.maximum(noise[1:], noise[:-1]), 0)
        mass = xp.maximum(mass[1:], mass[:-1]) + xp.quick_log(xp.maximum(gap, 1.0))[:, None]
        if len(lines) == 1:
            # Count an error more where the likelihood is nearly level: it moves an HPD end far.
            steepness = abs(value[1:] - value[:-1]) * (axis.last + 1) / gap[:, None]
            miss /= xp.clip(steepness / 8, 1e-3, 1)
            # Count every interval as at least this heavy, so that tail quantiles are accurate too.
            mass = xp.maximum(mass, np.log(1e-3))
        # Raise the log mass by a multiple of `miss`, the interpolation's error, since a large error
        # in a far tail may hide mass between the nodes.
        miss = xp.minimum(miss, 1e300)
        misplaced = xp.exp(xp.minimum(mass + 4 * miss, 0)) * xp.minimum(miss, 1)
        # Scale the estimate down, since it is too high: `miss` is the interval's worst error, and
        # mass that moves is counted both where it leaves and where it arrives.
        misplaced /= 4
        sharp = abs((rate[1:] - rate[:-1]) * widths(places)[:, None]) > _SHARPEST_BEND
        error = xp.where(real[1:], misplaced + sharp * xp.exp(mass), 0).sum(axis=1)
        errors.append(xp.where(_is_open(xp, lines[index], grid.mesh, flat), error, 0))
    return errors
