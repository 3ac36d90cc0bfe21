"""Place a grid where the posterior is, however far off or narrow the prior.

The log-likelihood is concave, so its tangents bound it from above. Each round weighs the cells by
the prior times that cheap bound, and solves at a few of them for new tangents. Cells that cannot
matter beside those are ruled out. If that shrinks the frame, the search starts afresh in it; if
not, the cells are shared out by length, mass and roughness, until each has a fair share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._precision import is_traced
from jaxel._traces import kernel
from jaxel.pure.derivatives import frozen
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import block_size, slope, solve_many, unsolved
from jaxel.pure.mesh import THIN, Frame, Mesh, mesh_on, midpoints, widths
from jaxel.pure.weigh import normalised, roughness
from jaxel.solver.algebra import least
from jaxel.solver.logarithm import log
from jaxel.solver.newton import Limits

# One array a target, which broadcast against each other, to a log density.
LogPrior = Callable[..., Any]

_PROBES = 64
_NEGLIGIBLE = 24.0  # log units below the heaviest cell that was solved
_SHRUNK = 0.6
_MOST_ROUNDS = 80
_MOST_GRADINGS = 14


class Hints(NamedTuple):
    """What is known of a prior beforehand."""

    window: Any  # (targets, 2): it is zero outside
    marks: Any  # (targets, marks): places that the search must not step over; NaN is none
    narrowest: Any  # the width below which rounding blurs a cell


class Search(NamedTuple):
    frame: Frame
    shares: tuple[Array, ...]  # the cells' edges along each axis, from 0 to 1
    points: list[Array]  # their midpoints, as targets
    mesh: Mesh
    tangents: Array  # (1 + targets, probes): each one's height at 0, and its slopes
    gradings: Array  # since the frame last shrank
    rounds: Array
    settled: Array
    empty: Array  # the prior was zero at every point, or no number at some


def follow(moments: Moments, log_prior: LogPrior, hints: Hints, side: int) -> Search:
    """Search with `side` cells an axis. Outside a transformation, the prior may be NumPy's."""
    moments = frozen(moments)

    def searching(search: Search) -> Array:
        return ~search.settled & ~search.empty & (search.rounds < _MOST_ROUNDS)

    def advance(search: Search) -> Search:
        return _advance(moments, hints, search, frozen(log_prior(*search.points)))

    search = _begin(moments, hints, side=side)
    while not is_traced(search):
        if not searching(jax.device_get(search)):
            return search
        search = advance(search)
    return lax.while_loop(searching, advance, search)


@kernel
def _begin(moments: Moments, hints: Hints, *, side: int) -> Search:
    ranges = moments.ranges()
    frame = Frame(jnp.clip(hints.window, ranges[:, :1], ranges[:, 1:]), jnp.zeros(()))
    shares = _marked(frame, hints, side)
    mesh = mesh_on(moments, frame, shares)[0]
    # The log-likelihood is at most 0.
    tangents, zero = jnp.zeros((1 + len(ranges), _PROBES)), jnp.int32(0)
    empty = ~(widths(frame.spans) > 0).all()
    return Search(frame, shares, mesh.points(), mesh, tangents, zero, zero, jnp.bool(False), empty)


def _marked(frame: Frame, hints: Hints, side: int) -> tuple[Array, ...]:
    """Even edges, but for one at each mark that lies in the frame."""
    marks = hints.marks.at[1:].add(-frame.shear * frame.spans[0].mean())
    marks = (marks - frame.spans[:, :1]) / widths(frame.spans)
    count = marks.shape[1]
    even = jnp.linspace(0, 1, side + 1 - count)
    spare = midpoints(even)[jnp.arange(count) * ((side - count) // max(count, 1))]
    marks = jnp.where((marks > 1e-9) & (marks < 1 - 1e-9), marks * (1 - 1e-10), spare)
    return tuple(jnp.sort(jnp.append(even, row)) for row in marks)


@kernel
def _advance(moments: Moments, hints: Hints, search: Search, log_prior: Array) -> Search:
    mesh, log_sizes = search.mesh, sum(map(jnp.log, search.mesh.sides()))
    weight = log_prior + log_sizes
    before = _bound(search.tangents, search.points)
    probes, found, tangents = _probe(moments, mesh, weight + before)
    log_density = log_prior + jnp.minimum(before, _bound(tangents, search.points))
    heaviest = jnp.nanmax(found + weight[*probes])
    alive = _spread(_at_most(log_density, mesh) + log_sizes > heaviest - _NEGLIGIBLE)
    tight = (log_density + log_sizes).max() < heaviest + 2

    frame, shrink = _frame_around(alive, search)
    shrunk = (shrink < _SHRUNK) & (widths(frame.spans) > hints.narrowest * mesh.shape[0]).all()
    graded, fair = _graded(search, normalised(log_density, mesh), alive, hints.narrowest)
    frame, shares = jax.tree.map(
        lambda new, old: jnp.where(shrunk, new, old),
        (frame, _marked(frame, hints, mesh.shape[0])),
        (search.frame, graded),
    )
    gradings = jnp.where(shrunk, 0, search.gradings + tight)
    settled = tight & (gradings > 1) & (fair | (gradings > _MOST_GRADINGS))
    mesh, empty = mesh_on(moments, frame, shares)[0], ~jnp.isfinite(weight.max())
    return Search(
        frame, shares, mesh.points(), mesh, tangents, gradings, search.rounds + 1, settled, empty
    )


def _bound(tangents: Array, points: list[Array]) -> Array:
    def lower(bound: Array, some: Array) -> tuple[Array, None]:
        for height, *slopes in some:
            bound = jnp.minimum(bound, height + sum(map(jnp.multiply, slopes, points)))
        return bound, None

    start = jnp.zeros(points[-1].shape)
    return lax.scan(lower, start, tangents.T.reshape(-1, 8, len(tangents)))[0]


def _probe(moments: Moments, mesh: Mesh, log_mass: Array) -> tuple[Array, Array, Array]:
    """Solve at evenly spaced cells and at the heaviest. A failed solve gives no tangent."""
    targets, side = log_mass.ndim, len(log_mass)
    count = round(_PROBES ** (1 / targets))
    cells = (jnp.indices((count,) * targets).reshape(targets, -1) * 2 + 1) * side // (2 * count)
    heaviest = jnp.unravel_index(least(-log_mass.ravel())[1], log_mass.shape)
    cells = cells.at[:, 0].set(jnp.stack(heaviest))
    points, todo = jnp.stack(mesh.inside(cells)), jnp.ones(_PROBES, bool)
    lanes = block_size(moments, _PROBES)
    solved = solve_many(moments, points, unsolved(moments, _PROBES), todo, lanes, Limits(1e-8))
    slopes, found = slope(moments, solved.iterate.multipliers), solved.log_likelihood
    tangents = jnp.vstack([found - (slopes * points).sum(axis=0), slopes])
    return cells, found, jnp.where(jnp.isfinite(found), tangents, 0)


def _at_most(log_density: Array, mesh: Mesh) -> Array:
    """The most that a locally concave function reaches in each cell, which may hide a peak."""
    most = log_density
    for axis, edges in enumerate(mesh.edges):
        values = jnp.moveaxis(log_density, axis, -1)
        slopes = jnp.nan_to_num(widths(values) / widths(midpoints(edges)), posinf=0, neginf=0)
        slopes = jnp.pad(slopes, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
        rise = jnp.maximum(slopes[..., :-1], -slopes[..., 1:]).clip(0) * widths(edges) / 2
        most += jnp.moveaxis(rise, -1, axis)
    return most


def _spread(flags: Array) -> Array:
    """Each flagged cell and its neighbours."""
    return lax.reduce_window(
        flags, False, lax.bitwise_or, (3,) * flags.ndim, (1,) * flags.ndim, "SAME"
    )


def _frame_around(alive: Array, search: Search) -> tuple[Frame, Array]:
    """The tightest frame around these cells, and the least share that it keeps of a side."""
    corners = [search.mesh.points((a, b)) for a in (0, 1) for b in (0, 1)]

    def span(weights: list[Array]) -> Array:
        values = jnp.stack([sum(map(jnp.multiply, weights, each)) for each in corners])
        low, high = values.min(axis=0), values.max(axis=0)
        return jnp.stack(
            [jnp.where(alive, low, jnp.inf).min(), jnp.where(alive, high, -jnp.inf).max()]
        )

    spans, shear = [span([jnp.ones(())])], jnp.zeros(())
    if alive.ndim == 2:
        x, y = (each - (each * alive).sum() / alive.sum() for each in search.points)
        shear = (x * y * alive).sum() / (x * x * alive).sum()
        level, sheared = (span([-each, jnp.ones(())]) for each in (0 * shear, shear))
        thin = jnp.ptp(sheared) < THIN * jnp.ptp(level)
        spans, shear = [*spans, jnp.where(thin, sheared, level)], thin * shear
    frame = Frame(jnp.stack(spans), shear)
    return frame, (widths(frame.spans) / widths(search.frame.spans)).min()


def _graded(
    search: Search, density: Array, alive: Array, narrowest: Array
) -> tuple[tuple[Array, ...], Array]:
    """New edges along each axis, and whether the old ones were already about as good."""
    mass, graded, fair = density * search.mesh.sizes(), [], jnp.bool(True)
    for axis, error in enumerate(roughness(density, search.mesh)):
        others, lengths = tuple(set(range(mass.ndim)) - {axis}), widths(search.shares[axis])
        # The cube root of the error evens it out, and the floor keeps rounding from taking cells.
        needs = (
            lengths * alive.any(others),
            mass.sum(others),
            jnp.exp(log(error + 1e-300) / 3) + 1e-4 * lengths,
        )
        wanted = 0.1 * lengths + sum(
            k * n / n.sum() for k, n in zip((1, 0.5, 2), needs, strict=True)
        )
        wanted *= len(lengths) / wanted.sum()
        wanted = jnp.minimum(wanted, lengths * jnp.ptp(search.frame.spans[axis]) / narrowest)
        steps = jnp.append(0, jnp.cumsum(wanted))
        even = jnp.linspace(0, steps[-1], len(steps))
        graded.append(jnp.interp(even, steps, search.shares[axis]).at[-1].set(1))
        # The bound has kinks that the likelihood lacks, but none errs by this much.
        fair &= ((wanted < 2 * wanted.mean()) | (error < 2 / len(error) ** 2)).all()
    return tuple(graded), fair
