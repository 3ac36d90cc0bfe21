"""Place a grid where the posterior is, however far off or narrow the prior.

The log-likelihood is concave, so its tangents bound it from above. Each round weighs the cells by
the prior times that cheap bound, and solves at a few cells for new tangents. It then rules out the
cells whose mass is negligible beside that of the heaviest solved cell.

If the remaining cells fit in a much smaller frame (the region that the grid covers), the search
starts afresh there. If not, the cells are "graded": their edges move, so that each cell has a fair
share of the length, the posterior mass and the integration error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.pure.blocks import solve
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import slope, unsolved
from jaxel.pure.maximum import Peak, flat_set
from jaxel.pure.mesh import (
    Frame,
    Mesh,
    diagonals,
    frame_around,
    mesh_on,
    midpoints,
    widths,
    wilks_frame,
)
from jaxel.pure.weigh import normalised, roughness

# Takes one array for each target, broadcast against each other, and returns a log density.
LogPrior = Callable[..., Any]

_SIDE = {1: 4096, 2: 256}  # the search's cells along each axis, keyed by the number of targets
_PROBES = 64  # the number of cells solved in each round
_NEGLIGIBLE = 24.0  # rule out a cell whose log mass is this far below the heaviest solved cell's
_MANY_EVENTS = 1e4
_SHRUNK = 0.6  # start afresh when a side of the frame falls below this share of its length
_MOST_ROUNDS = 80
_MOST_GRADINGS = 14


class Hints(NamedTuple):
    """What is known of a prior beforehand."""

    window: Any  # (targets, 2): the prior is zero outside these ranges
    # Points, as (targets, marks), at which the search puts a cell edge, so that it cannot step over
    # a narrow prior. NaN entries are ignored.
    marks: Any
    narrowest: Any  # the width below which rounding blurs a cell


class Search(NamedTuple):
    frame: Frame
    shares: tuple[Array, ...]  # the cells' edges along each axis, from 0 to 1
    mesh: Mesh
    tangents: Array  # (1 + targets, probes): each tangent's height at 0, and then its slopes
    # The number of rounds, since the frame last shrank, in which the tangents' upper bound was
    # close to the solved likelihood.
    gradings: Array
    rounds: Array
    settled: Array
    # True if the prior's window misses the attainable range, or if the prior was zero at every
    # point, or was NaN or infinite at some.
    empty: Array


def follow(moments: Moments, top: Peak, log_prior: LogPrior, hints: Hints) -> Search:
    """Search for the region that holds the posterior, and for a good spacing of its cells."""
    xp = moments.xp
    moments, top = xp.frozen((moments, top))
    ranges = moments.ranges()

    def searching(search: Search) -> Array:
        return ~search.settled & ~search.empty & (search.rounds < _MOST_ROUNDS)

    def advance(search: Search) -> Search:
        return _advance(moments, hints, search, xp.frozen(log_prior(*search.mesh.points())))

    frame = Frame(xp.clip(hints.window, ranges[:, :1], ranges[:, 1:]), xp.zeros(()))
    if moments.targets == 2:
        frame = _around_a_ridge(moments, top, log_prior, frame, hints)
    shares = _marked(xp, frame, hints)
    mesh, empty = mesh_on(moments, frame, shares)[0], ~(widths(frame.spans) > 0).all()
    # Tangents of zero are a valid first bound, since the log-likelihood is at most 0.
    tangents, zero = xp.zeros((1 + len(ranges), _PROBES)), xp.zeros((), "int32")
    start = Search(frame, shares, mesh, tangents, zero, zero, xp.zeros((), bool), empty)
    return xp.while_loop(searching, advance, start)


def _around_a_ridge(
    moments: Moments, top: Peak, log_prior: LogPrior, whole: Frame, hints: Hints
) -> Frame:
    """The first frame for two targets: `whole` or, with many events, a far thinner Wilks frame.

    With many events the likelihood can be a ridge that slips between the cells of `whole`. A Wilks
    frame covers the values whose log-likelihood is within some drop of the maximum. Here that drop
    is raised by the most that the log prior could gain away from the maximum.
    """
    xp, mesh = moments.xp, mesh_on(moments, whole, _marked(moments.xp, whole, hints))[0]
    most = _at_most(xp, xp.frozen(log_prior(*mesh.points())), mesh).max()
    best = midpoints(flat_set(moments, top))
    # Move the likelihood's maximum slightly inward, since a prior may be 0 at an end of the range.
    best += 1e-12 * (midpoints(whole.spans) - best)
    gain = xp.maximum(most - xp.frozen(log_prior(*best))[0], 0)
    wanted = (moments.counts.sum() > _MANY_EVENTS) & (gain < _MANY_EVENTS)
    ridge = wilks_frame(moments, top, xp.where(wanted, 2 * _NEGLIGIBLE + gain, xp.nan))
    thin = (widths(ridge.spans) / widths(whole.spans)).min() < 0.1
    return xp.select(wanted & thin, ridge, whole)


def _marked(xp: Any, frame: Frame, hints: Hints) -> tuple[Array, ...]:
    """Evenly spaced cell edges along each axis, plus one at each of `hints.marks` in the frame."""
    side, is_y = _SIDE[len(frame.spans)], np.arange(len(frame.spans))[:, None]
    marks = hints.marks - is_y * frame.shear * frame.spans[0].mean()
    marks = (marks - frame.spans[:, :1]) / widths(frame.spans)
    count = marks.shape[1]
    even = xp.linspace(0, 1, side + 1 - count)
    spare = midpoints(even)[xp.arange(count) * ((side - count) // max(count, 1))]
    marks = xp.where((marks > 1e-9) & (marks < 1 - 1e-9), marks * (1 - 1e-10), spare)
    return tuple(xp.sort(xp.append(even, row)) for row in marks)


def _advance(moments: Moments, hints: Hints, search: Search, log_prior: Array) -> Search:
    xp, mesh, points = moments.xp, search.mesh, search.mesh.points()
    log_sizes = sum(map(xp.log, mesh.sides()))
    weight = log_prior + log_sizes
    before = _bound(xp, search.tangents, points)
    probes, found, tangents = _probe(moments, mesh, weight + before)
    log_density = log_prior + xp.minimum(before, _bound(xp, tangents, points))
    heaviest = xp.where(xp.isnan(found), -xp.inf, found + weight[*probes]).max()
    alive = _spread(xp, _at_most(xp, log_density, mesh) + log_sizes > heaviest - _NEGLIGIBLE)
    tight = (log_density + log_sizes).max() < heaviest + 2

    frame, shrink = _frame_around(xp, alive, search)
    shrunk = (shrink < _SHRUNK) & (widths(frame.spans) > hints.narrowest * mesh.shape[0]).all()
    graded, fair = _graded(search, normalised(log_density, mesh), alive, hints.narrowest)
    afresh = frame, _marked(xp, frame, hints)
    frame, shares = xp.select(shrunk, afresh, (search.frame, graded))
    gradings = xp.where(shrunk, 0, search.gradings + tight)
    settled = tight & (gradings > 1) & (fair | (gradings > _MOST_GRADINGS))
    mesh, empty = mesh_on(moments, frame, shares)[0], ~xp.isfinite(weight.max())
    return Search(frame, shares, mesh, tangents, gradings, search.rounds + 1, settled, empty)


def _bound(xp: Any, tangents: Array, points: list[Array]) -> Array:
    """The lowest of the tangents at each point."""

    def lower(index: Any, bound: Array) -> Array:
        for height, *slopes in xp.chunk(tangents, index, 8).T:
            bound = xp.minimum(bound, sum(map(xp.multiply, slopes, points), height))
        return bound

    return xp.loop(_PROBES // 8, lower, xp.zeros(points[-1].shape))


def _probe(moments: Moments, mesh: Mesh, log_mass: Array) -> tuple[Array, Array, Array]:
    """Solve at evenly spaced cells and at the heaviest. A failed solve gives no tangent."""
    xp, targets, side = moments.xp, log_mass.ndim, len(log_mass)
    count = round(_PROBES ** (1 / targets))
    cells = (np.indices((count,) * targets).reshape(targets, -1) * 2 + 1) * side // (2 * count)
    heaviest = xp.unravel_index(xp.least(-log_mass.ravel())[1], log_mass.shape)
    cells = xp.where(np.arange(_PROBES) == 0, xp.stack(heaviest)[:, None], cells)
    points, todo = xp.stack(mesh.inside(cells)), xp.ones(_PROBES, bool)
    solved = solve(moments, points, unsolved(moments, _PROBES), todo, tolerance=1e-8)
    slopes, found = slope(moments, solved.iterate.multipliers), solved.log_likelihood
    tangents = xp.vstack([found - (slopes * points).sum(axis=0), slopes])
    return cells, found, xp.where(xp.isfinite(found), tangents, 0)


def _at_most(xp: Any, log_density: Array, mesh: Mesh) -> Array:
    """An upper bound on `log_density` in each cell, if it is concave nearby.

    The density is known only at the cells' midpoints, and a peak may lie between two of them.
    """
    most = log_density
    for axis, edges in enumerate(mesh.edges):
        values = xp.moveaxis(log_density, axis, -1)
        slopes = xp.nan_to_num(widths(values) / widths(midpoints(edges)), posinf=0, neginf=0)
        slopes = xp.pad(slopes, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
        rise = xp.maximum(slopes[..., :-1], -slopes[..., 1:]).clip(0) * widths(edges) / 2
        most = most + xp.moveaxis(rise, -1, axis)
    return most


def _spread(xp: Any, flags: Array) -> Array:
    """Extend the flags to every neighbour of a flagged cell."""
    flags = xp.pad(flags, 1)
    for _ in range(flags.ndim):
        flags = (flags[:-2] | flags[1:-1] | flags[2:]).T
    return flags


def _frame_around(xp: Any, alive: Array, search: Search) -> tuple[Frame, Array]:
    """A region for the grid that just covers the `alive` cells, and how far it has shrunk.

    The second result is the least ratio, over the axes, of the region's new width to its old one.
    """
    (x, *t), floor, height = search.mesh
    if not t:
        frame = Frame(_span(xp, alive, xp.stack([x[:-1], x[1:]]))[None], xp.zeros(()))
    else:
        # In each column, take the corners of the lowest and highest cell not yet ruled out.
        columns = alive.any(axis=1)
        ends = xp.where(alive, t[0][:-1], 1).min(axis=1), xp.where(alive, t[0][1:], 0).max(axis=1)
        sides = slice(-1), slice(1, None)
        across = xp.stack([x[side] for side in sides for _ in ends])
        up = xp.stack([floor[side] + end * height[side] for side in sides for end in ends])
        box = xp.stack([_span(xp, columns, across), _span(xp, columns, up)])
        bands = [_span(xp, columns, up - slope * across) for slope in diagonals(box)]
        spans, shear = frame_around(box, xp.stack(bands))
        # Add 5% at each end of y: a column's straight floor or top can miss an attainable corner.
        frame = Frame(spans + widths(spans) * np.array([[0, 0], [-0.05, 0.05]]), shear)
    return frame, (widths(frame.spans) / widths(search.frame.spans)).min()


def _span(xp: Any, alive: Array, values: Array) -> Array:
    return xp.stack([xp.where(alive, values, xp.inf).min(), xp.where(alive, values, -xp.inf).max()])


def _graded(
    search: Search, density: Array, alive: Array, narrowest: Array
) -> tuple[tuple[Array, ...], Array]:
    """New edges along each axis, and whether the old ones were already about as good."""
    xp = namespace(density)
    mass, graded, fair = density * search.mesh.sizes(), [], xp.ones((), bool)
    for axis, error in enumerate(roughness(density, search.mesh)):
        others, lengths = tuple(set(range(mass.ndim)) - {axis}), widths(search.shares[axis])
        # Give more cells to where there is more length not yet ruled out, more mass, and more
        # error. An error grows as the cell's length cubed, hence the cube root. The small term
        # added to it keeps mere rounding error from attracting cells.
        needs = (
            lengths * alive.any(others),
            mass.sum(others),
            xp.exp(xp.quick_log(error + 1e-300) / 3) + 1e-4 * lengths,
        )
        wanted = 0.1 * lengths + sum(
            k * n / n.sum() for k, n in zip((1, 0.5, 2), needs, strict=True)
        )
        wanted *= len(lengths) / wanted.sum()
        wanted = xp.minimum(wanted, lengths * xp.ptp(search.frame.spans[axis]) / narrowest)
        steps = xp.append(0, xp.cumsum(wanted))
        even = xp.linspace(0, steps[-1], len(steps))
        graded.append(xp.updated(xp.interp(even, steps, search.shares[axis]), -1, 1))
        # The spacing is fair if no cell wants to be cut in two or more. A cell with a small error
        # is excused: that may come from kinks in the tangents' bound, which the likelihood itself
        # lacks.
        fair &= ((wanted < 2 * wanted.mean()) | (error < 2 / len(error) ** 2)).all()
    return tuple(graded), fair
