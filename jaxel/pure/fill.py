"""The log-likelihood on a grid, from solves where some of its lines cross.

Each round adds the line halfway through every interval still in doubt, solves the new crossings,
and holds them against what their two neighbours predicted. An interval is settled when the
posterior mass that such a prediction misplaced is small enough. Cubic Hermite interpolation, with
the exact slopes nτ, fills the rest. It works in the logit of the attainable range, since near an
edge a log-likelihood falls like the logarithm of the distance.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._traces import kernel
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved, block_size, slope, solve_many, unsolved
from jaxel.pure.maximum import Peak
from jaxel.pure.mesh import Mesh, crossed, midpoints, running_sum
from jaxel.solver.logarithm import log
from jaxel.solver.newton import Limits
from jaxel.solver.problem import Iterate

_SEEDS = 8  # lines to begin with, on each axis
# The checks overstate the error by at least this much: a checked line joins the nodes, and errors
# of either sign cancel.
_OVERSTATED = {1: 4, 2: 16}
_BUDGETS = {1: (), 2: (3,)}  # steps after which the unfinished nodes are gathered
_WHEN_CROWDED = 5e-5  # what the tolerance rises to, as the last lines are used
_SHARPEST_BEND = 2.0  # log units
# Within this share of an axis from an edge, where rounding defeats the solver, no node is placed.
_MARGIN = 1e-6


class Effort(NamedTuple):
    lines: int  # at most, on each axis
    tolerance: float  # the share of the posterior that one interval's prediction may misplace


class Axis(NamedTuple):
    """For each cell, the logit and d(coordinate)/d(logit); and the first and last to solve at."""

    places: Array
    stretches: Array
    first: Array
    last: Array


class Lines(NamedTuple):
    """The lines of one axis, in the order in which they came. The first `size` are in use."""

    cell: Array
    parents: Array  # (2, lines): the two that it was put between; a seed is its own
    following: Array  # the next line along the axis; the last is its own
    size: Array

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.cell)) < self.size


class Nodes(NamedTuple):
    lines: list[Lines]
    solved: Solved  # at every crossing, flattened
    errors: list[Array]  # for each line, the share of the posterior in doubt up to the next


def _count(flags: Array) -> Array:
    """Of a run at the start. A search, since a sum would pass over every cell."""
    return jnp.searchsorted(~flags, True, method="scan_unrolled")


def axes_of(mesh: Mesh, room: Array) -> list[Axis]:
    axes = []
    for edges, (low, high) in zip(mesh.edges, room, strict=True):
        at = midpoints(edges)
        below, above = jnp.maximum(at - low, 1e-100), jnp.maximum(high - at, 1e-100)
        margin = jnp.maximum(_MARGIN * (edges[-1] - edges[0]), 1e-15)
        first, last = _count(below < margin), _count(above >= margin) - 1
        axes.append(Axis(log(below / above), below * above / (high - low), first, last))
    return axes


@kernel
def solve_nodes(
    moments: Moments, flat: Array, mesh: Mesh, axes: list[Axis], log_prior: Array, *, effort: Effort
) -> Nodes:
    """`flat` holds the ends of the maximum."""
    lines, tolerance = effort
    shape = (lines,) * len(axes)
    # One target has few nodes a round, and two have hundreds.
    lanes = block_size(moments, 8 if len(axes) == 1 else 128)
    limits = Limits(1e-12 if len(axes) == 1 else 1e-8)

    def refine(before: Nodes) -> Nodes:
        now = [
            _bisected(*pair, tolerance) for pair in zip(before.lines, before.errors, strict=True)
        ]
        used, (cells, points) = _used(now), _crossings(now, mesh)
        solved = before.solved._replace(iterate=_between_parents(before.solved.iterate, now))
        new = used.ravel() & (solved.steps == 0)

        def another_pass(solved: Solved, steps: Array) -> tuple[Solved, None]:
            todo, budget = new & solved.unfinished, limits._replace(steps=steps)
            return solve_many(moments, points, solved, todo, lanes, budget), None

        solved = lax.scan(another_pass, solved, jnp.array([*_BUDGETS[len(axes)], limits.steps]))[0]
        heights = jnp.where(used, solved.log_likelihood.reshape(shape), -jnp.inf)
        sides = (side.ravel()[at] for side, at in zip(mesh.sides(), cells, strict=True))
        log_mass = heights + sum(map(jnp.log, sides)) + log_prior[*cells]
        slopes = _slopes(moments, mesh, axes, cells, solved.iterate.multipliers)
        # No node is better than the rounding of its sum, and of its own place.
        by_place = abs(slope(moments, solved.iterate.multipliers)) * (abs(points) + (len(axes) - 1))
        rounding = 1e-15 * (abs(heights) + by_place.sum(axis=0).reshape(shape))
        return Nodes(now, solved, _errors(now, axes, heights, rounding, slopes, log_mass))

    def in_doubt(nodes: Nodes) -> Array:
        pairs = zip(nodes.lines, nodes.errors, strict=True)
        doubts = [
            _doubted(each, error, tolerance).any() & (each.size < lines) for each, error in pairs
        ]
        return (nodes.solved.steps[0] == 0) | jnp.stack(doubts).any()

    seeds = [_seeds(axis, mesh, flat, lines) for axis in axes]
    start = Nodes(seeds, unsolved(moments, prod(shape)), [jnp.zeros(lines)] * len(axes))
    return lax.while_loop(in_doubt, refine, start)


def fill(
    moments: Moments, top: Peak, flat: Array, mesh: Mesh, axes: list[Axis], nodes: Nodes
) -> tuple[Array, Array]:
    """The fall from the maximum at every grid point, and the share of mass that it may misplace.

    Both are NaN if a solve failed.
    """
    used, (cells, points) = _used(nodes.lines), _crossings(nodes.lines, mesh)
    source = jnp.where(used.ravel(), jnp.arange(used.size), 0)
    points, solved = jax.tree.map(lambda part: part[..., source], (points, nodes.solved))
    heights, multipliers = jax.vmap(attached, (None, -1, -1), -1)(moments, points, solved)
    falls = heights.reshape(used.shape) - top.log_likelihood
    filled = _interpolated(
        nodes.lines, axes, falls, _slopes(moments, mesh, axes, cells, multipliers)
    )
    error = sum(each.sum() for each in nodes.errors) / _OVERSTATED[len(axes)]
    error = jnp.where(jnp.isfinite(falls).all(), error, jnp.nan)
    return levelled(filled, mesh, flat), error


@kernel
def levelled(falls: Array, mesh: Mesh, flat: Array) -> Array:
    """Never above 0, and 0 on one target's flat set, so that an HPD set sees ties, not rounding."""
    above = falls > 0
    if falls.ndim == 1:
        above |= (mesh.points()[0] >= flat[0, 0]) & (mesh.points()[0] <= flat[0, 1])
    return jnp.where(above, 0, falls)


def _crossings(lines: list[Lines], mesh: Mesh) -> tuple[list[Array], Array]:
    cells = crossed(*(each.cell for each in lines))
    return cells, jnp.stack(jnp.broadcast_arrays(*mesh.inside(cells))).reshape(len(lines), -1)


def _slopes(
    moments: Moments, mesh: Mesh, axes: list[Axis], cells: list[Array], multipliers: Array
) -> list[Array]:
    """The log-likelihood's gradient at the nodes, in the axes' logits."""
    by_axis = mesh.by_axis(cells, slope(moments, multipliers).reshape(-1, *map(len, cells)))
    return [s * axis.stretches[at] for s, axis, at in zip(by_axis, axes, cells, strict=True)]


def _seeds(axis: Axis, mesh: Mesh, flat: Array, capacity: int) -> Lines:
    cells = jnp.linspace(axis.first, axis.last, _SEEDS)
    if len(flat) == 1:
        # An end of the flat set may be a kink. Each side gets seeds, unless it has no cells.
        (points,) = mesh.points()
        low, high = _count(points < flat[0, 0]) - 1, _count(points <= flat[0, 1])
        low = jnp.where(low > axis.first, jnp.minimum(low, cells[-2]), jnp.minimum(cells[3], high))
        high = jnp.where(high < axis.last, jnp.maximum(high, cells[1]), jnp.maximum(cells[4], low))
        cells = jnp.linspace(jnp.stack([axis.first, high]), jnp.stack([low, axis.last]), 4, axis=1)
    cells = jnp.clip(jnp.round(cells).ravel(), axis.first, axis.last).astype(jnp.int32)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    following = jnp.where(slots < _SEEDS - 1, slots + 1, slots)
    cells = jnp.pad(cells, (0, capacity - _SEEDS), mode="edge")
    return Lines(cells, jnp.stack([slots, slots]), following, jnp.int32(_SEEDS))


def _doubted(lines: Lines, errors: Array, tolerance: float) -> Array:
    """As the room runs out, it is kept for the intervals that matter most."""
    crowding = jnp.maximum(2 * lines.size / len(lines.cell) - 1, 0)
    return errors > tolerance * (_WHEN_CROWDED / tolerance) ** crowding


def _bisected(lines: Lines, errors: Array, tolerance: float) -> Lines:
    """A new line through each interval in doubt, as far as there is room."""
    cell, parents, following, count = lines
    slots, doubted = jnp.arange(len(cell), dtype=jnp.int32), _doubted(lines, errors, tolerance)
    new = jnp.where(doubted, count + jnp.cumsum(doubted, dtype=jnp.int32) - 1, len(cell))
    return Lines(
        cell.at[new].set((cell + cell[following]) // 2),
        parents.at[:, new].set(jnp.stack([slots, following])),
        jnp.where(new < len(cell), new, following).at[new].set(following),
        jnp.minimum(count + doubted.sum(dtype=jnp.int32), len(cell)),
    )


def _used(lines: list[Lines]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*crossed(*(each.used for each in lines)))).all(axis=0)


def _between_parents(solved: Iterate, lines: list[Lines]) -> Iterate:
    """Starts for the new nodes, which are those that hold no solution yet."""
    shape = (-1, *(len(each.cell) for each in lines))
    multipliers, active = (part.reshape(shape) for part in solved)
    for axis, each in enumerate(lines, start=1):
        new = ~multipliers.any(axis=0)
        left, right = (multipliers.take(side, axis, mode="clip") for side in each.parents)
        multipliers = jnp.where(new, (left + right) / 2, multipliers)
        active = jnp.where(new, active.take(each.parents[0], axis, mode="clip"), active)
    return Iterate(multipliers.reshape(len(active), -1), active.reshape(len(active), -1))


def _errors(
    lines: list[Lines],
    axes: list[Axis],
    heights: Array,
    rounding: Array,
    slopes: list[Array],
    log_mass: Array,
) -> list[Array]:
    """For each axis and line, the share of the posterior that is in doubt up to the next line."""
    spans = [jnp.maximum(each.cell[each.following] - each.cell, 1) for each in lines]
    log_mass -= jax.nn.logsumexp(log_mass + sum(map(jnp.log, crossed(*spans))))
    errors = []
    for index, (each, axis) in enumerate(zip(lines, axes, strict=True)):
        others = sum(jnp.log(span) for k, span in enumerate(crossed(*spans)) if k != index)
        value, noise, rate, mass, used = (
            jnp.moveaxis(part, index, 0).reshape(len(each.cell), -1)
            for part in (heights, rounding, slopes[index], log_mass + others, _used(lines))
        )
        place, (left, right), ahead = axis.places[each.cell][:, None], each.parents, each.following
        width = place[right] - place[left]
        share = (place - place[left]) / jnp.where(width > 0, width, 1)
        ends = value[left], value[right], width * rate[left], width * rate[right]
        predicted, change = jax.jvp(lambda s, e=ends: _cubic(s, *e), (share,), (1 + 0 * share,))
        # A wrong slope moves a cubic by up to an eighth of its effect over the interval.
        miss = abs(predicted - value) + abs(change - rate * width) / 8
        miss = jnp.maximum(miss - jnp.maximum(noise, jnp.maximum(noise[left], noise[right])), 0)
        if len(axes) == 1:
            # Where the likelihood is nearly level, a small error moves an HPD end far.
            steepness = abs(ends[1] - ends[0]) * (axis.last + 1)
            miss /= jnp.clip(steepness / (each.cell[right] - each.cell[left])[:, None] / 8, 1e-3, 1)

        # An interval is judged by the check at its younger end. Between seeds there is none yet.
        check, cells = jnp.maximum(jnp.arange(len(ahead)), ahead), each.cell[ahead] - each.cell
        mass = jnp.maximum(mass, mass[ahead]) + jnp.log(spans[index])[:, None]
        if len(axes) == 1:  # one target's tails are cheap, and quantiles there are asked for
            mass = jnp.maximum(mass, jnp.log(1e-3))
        # A large miss in a far tail may hide mass between the nodes.
        misplaced = jnp.exp(jnp.minimum(mass + miss[check], 0)) * -jnp.expm1(-miss[check])
        cliff = abs((rate[ahead] - rate) * (place[ahead] - place)) > _SHARPEST_BEND
        error = jnp.where(used, misplaced + cliff * jnp.exp(mass), 0).sum(axis=1)
        errors.append(jnp.where(each.used & (cells > 1), jnp.where(check < _SEEDS, 1, error), 0))
    return errors


def _cubic(s: Array, left: Array, right: Array, first: Array, last: Array) -> Array:
    """At the share `s` of an interval, from the values and the slopes in s at its ends."""
    rise = right - left
    return left + s * (first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise)))


def _interpolated(
    lines: list[Lines], axes: list[Axis], values: Array, slopes: list[Array]
) -> Array:
    if len(axes) == 1:
        return _along(lines[0], axes[0], values, slopes[0])
    twist = _change(lines[0], axes[0], slopes[1]) + _change(lines[1], axes[1], slopes[0].T).T
    known = jnp.block([[values, slopes[1]], [slopes[0], twist / 2]])
    # Interpolation is linear in what is known, so each axis is one matrix.
    units = jnp.split(jnp.eye(len(known)), 2)
    across, up = (_along(*pair, *units) for pair in zip(lines, axes, strict=True))
    return across @ (known @ up.T)


def _change(lines: Lines, axis: Axis, values: Array) -> Array:
    """The derivative along the first axis, from the parabola through each line's neighbours."""
    place, slots = axis.places[lines.cell][:, None], jnp.arange(len(values))
    behind = slots.at[jnp.where(lines.following == slots, len(slots), lines.following)].set(slots)
    gaps = place[lines.following] - place, place - place[behind]
    rises = values[lines.following] - values, values - values[behind]
    weights = [jnp.where(gap > 0, 1 / gap, 0) for gap in gaps]
    total = sum(rise * weight**2 for rise, weight in zip(rises, weights, strict=True))
    return total / jnp.maximum(weights[0] + weights[1], 1e-300)


def _along(lines: Lines, axis: Axis, values: Array, slopes: Array) -> Array:
    """Every cell along the first axis. Past the outer lines, the logit's slope goes on."""
    ahead, size = lines.following, len(axis.places)
    opens = lines.used & (lines.cell[ahead] > lines.cell)
    # Each cell takes the last line that opens an interval at or before it.
    order = jnp.argsort(jnp.where(opens, lines.cell, size))
    opened = running_sum(jnp.zeros(size).at[jnp.where(opens, lines.cell, size)].set(1))
    left = order[jnp.maximum(opened.astype(jnp.int32) - 1, 0)]
    right, place = ahead[left], axis.places[lines.cell]
    held = jnp.clip(axis.places, place[left], place[right])
    width, past, along = (
        each.reshape(-1, *(1,) * (values.ndim - 1))
        for each in (place[right] - place[left], axis.places - held, held - place[left])
    )
    ends = values[left], values[right], width * slopes[left], width * slopes[right]
    beyond = jnp.minimum(past, 0) * slopes[left] + jnp.maximum(past, 0) * slopes[right]
    return _cubic(along / jnp.where(width > 0, width, 1), *ends) + beyond
