"""The cells of a grid over one target or two. Grid points are cell midpoints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel.pure.dual import Moments
from jaxel.pure.maximum import Peak
from jaxel.pure.wilks import crossings, profiles

THIN = 0.3  # a ridge narrower than this share of its box gets a sheared grid
_MOST_CHORDS = 64


def midpoints(edges: Any) -> Any:
    return (edges[..., 1:] + edges[..., :-1]) / 2


def widths(edges: Any) -> Any:
    return edges[..., 1:] - edges[..., :-1]


def running_sum(values: Array) -> Array:
    """`cumsum` by blocks, as a matrix product. On a CPU, XLA's own is several times slower."""
    blocks = jnp.pad(values, (0, -len(values) % 32)).reshape(-1, 32) @ np.triu(np.ones((32, 32)))
    before = jnp.pad(jnp.cumsum(blocks[:-1, -1]), (1, 0))
    return (blocks + before[:, None]).ravel()[: len(values)]


def crossed(*axes: Any) -> list[Any]:
    """One array an axis, shaped to broadcast against each other."""
    return [each.reshape(-1, *(1,) * (len(axes) - 1 - axis)) for axis, each in enumerate(axes)]


class Frame(NamedTuple):
    """Where a grid lies: the span of x and, with two targets, that of y − shear · x."""

    spans: Array  # (targets, 2)
    shear: Any


class Mesh(NamedTuple):
    """Cells along x. With two targets each is a column, in which y = floor + t · height.

    The floor and the height are given at the columns' edges and are linear in between. So the grid
    can lie along a thin diagonal ridge, and end where the attainable set does. Its arrays are
    JAX's or NumPy's.
    """

    edges: tuple[Any, ...]  # of x, and of t in [0, 1]
    floor: Any = None
    height: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def inside(self, cells: Any, shares: Any = (0.5, 0.5)) -> list[Any]:
        """The targets at these shares of the way through cells, both given by axis."""

        def at(edges: Any, axis: int) -> Any:
            return edges[:-1][cells[axis]] + shares[axis] * widths(edges)[cells[axis]]

        x, *t = (at(edges, axis) for axis, edges in enumerate(self.edges))
        return [x, at(self.floor, 0) + t[0] * at(self.height, 0)] if t else [x]

    def points(self, shares: Any = (0.5, 0.5)) -> list[Any]:
        """`inside` every cell. The arrays broadcast against each other."""
        return self.inside([slice(None)] if self.floor is None else [(..., None), ...], shares)

    def sides(self) -> list[Any]:
        """The factors of each cell's size, one an axis. They broadcast against each other."""
        across, *up = map(widths, self.edges)
        return crossed(across * midpoints(self.height), *up) if up else [across]

    def sizes(self) -> Any:
        across, *up = self.sides()
        return across * up[0] if up else across

    def by_axis(self, cells: Any, gradient: Any) -> list[Any]:
        """A gradient in the targets, at these cells' midpoints, as one along the axes."""
        if self.floor is None:
            return list(gradient)
        (x, t), (column, row), (by_x, by_y) = self.edges, cells, gradient
        rise = widths(self.floor)[column] + widths(self.height)[column] * midpoints(t)[row]
        tilt = rise / jnp.maximum(widths(x)[column], 1e-300)
        return [by_x + by_y * tilt, by_y * midpoints(self.height)[column]]

    def stretched(self, offset: Any, scale: Any) -> "Mesh":
        x, *t = self.edges
        column = (offset[1] + scale[1] * self.floor, scale[1] * self.height) if t else ()
        return Mesh((offset[0] + scale[0] * x, *t), *column)


def mesh_on(moments: Moments, frame: Frame, shares: tuple[Array, ...]) -> tuple[Mesh, Array]:
    """The attainable part of a frame, cut at `shares` of each axis.

    Also gives how far each axis could run before it left the attainable set, as (targets, 2).
    """
    (first, last), ranges = frame.spans[0], moments.ranges()
    x = jnp.minimum(first + (last - first) * shares[0], last)
    if len(shares) == 1:
        return Mesh((x,)), ranges
    boundary = jax.vmap(jax.vmap(_boundary, (None, None, 0)), (None, 0, None))
    sides = boundary(moments, jnp.array([-1.0, 1.0]), x)
    lowest, highest = sides.clip(*ranges[1]) if moments.support.is_cut else sides
    bottom, top = frame.shear * x + frame.spans[1][:, None]
    # Where the band leaves the attainable set, a sliver keeps the points off its edge.
    sliver = jnp.minimum(0.01 * (top - bottom), highest - lowest)
    floor = jnp.clip(bottom, lowest, highest - sliver)
    height = jnp.clip(top, floor + sliver, highest) - floor
    below, above = (midpoints(side - floor) / midpoints(height) for side in (lowest, highest))
    room = jnp.stack([jnp.minimum(below.max(), 0), jnp.maximum(above.min(), 1)])
    return Mesh((x, shares[1]), floor, height), ranges.at[1].set(room)


def _boundary(moments: Moments, side: Array, x: Array) -> Array:
    """The least (`side` = −1) or the greatest attainable y at x.

    A chord across x gives way to the corner farthest beyond it, until there is none.
    """
    left, right = jax.vmap(moments.farthest)(jnp.array([[-1.0, 0.0], [1.0, 0.0]]))
    x = jnp.clip(x, left[0] + 1e-14, right[0] - 1e-14)

    def push_out(state: Any) -> Any:
        left, right, _, rounds = state
        normal = side * jnp.stack([left[1] - right[1], right[0] - left[0]])
        corner = moments.farthest(normal)
        beyond = normal @ (corner - left) > 1e-15 * jnp.abs(normal) @ (1 + jnp.abs(corner))
        left = jnp.where(beyond & (corner[0] <= x), corner, left)
        return left, jnp.where(beyond & (corner[0] > x), corner, right), beyond, rounds + 1

    left, right, unsettled, _ = lax.while_loop(
        lambda state: state[2] & (state[3] < _MOST_CHORDS),
        push_out,
        (left, right, jnp.bool(True), jnp.int32(0)),
    )
    y = left[1] + (right[1] - left[1]) * ((x - left[0]) / (right[0] - left[0]))
    return jnp.where(unsettled, jnp.nan, y)


def wilks_frame(moments: Moments, top: Peak, drop: Any) -> Frame:
    """Appendix D's box, sheared if the likelihood of two targets is a thin ridge across it."""
    if len(moments.contrast) == 1:
        return Frame(crossings(moments, top, drop)[None], np.zeros(()))
    x, y = moments.contrast

    def measure(directions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        spans = profiles(moments, top, drop, directions)
        # A convex set that is thin in its box lies along one of the diagonals.
        shears = jnp.ptp(spans[1]) / jnp.ptp(spans[0]) * jnp.array([1, -1])
        return y - shears[:, None] * x, (spans, shears)

    (box, bands), (shears, _) = lax.scan(measure, moments.contrast, length=2)[1]
    thinner = (jnp.ptp(bands[1]) < jnp.ptp(bands[0])).astype(jnp.int32)
    # A band only saves cells, so the box serves if its search fails.
    thin = jnp.ptp(bands[thinner]) < THIN * jnp.ptp(box[1])
    spans = jnp.where(thin, box.at[1].set(bands[thinner]), box)
    return Frame(spans, jnp.where(thin, shears[thinner], 0))
