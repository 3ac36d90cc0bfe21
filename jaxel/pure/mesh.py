"""The cells of a grid over one target or two. Grid points are cell midpoints."""

from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.pure.dual import Moments
from jaxel.pure.maximum import Peak
from jaxel.pure.wilks import profiles

# If the posterior is a diagonal ridge narrower than this share of its bounding box, the grid is
# sheared to lie along it.
_THIN = 0.3
# A wider ridge is sheared too if it runs into two opposite corners of its box, since it then has a
# crease along that diagonal. Measure its width across each diagonal, as a share of the box's
# height: the smaller width must be under the first number, and the larger over the second.
_WIDEST_CREASED, _INTO_CORNERS = 1.2, 1.9
_MOST_CHORDS = 64


def midpoints(edges: Any) -> Any:
    return (edges[..., 1:] + edges[..., :-1]) / 2


def widths(edges: Any) -> Any:
    return edges[..., 1:] - edges[..., :-1]


def crossed(*axes: Any) -> list[Any]:
    """The arrays reshaped so that each lies along its own axis, and they broadcast to a grid."""
    return [each.reshape(-1, *(1,) * (len(axes) - 1 - axis)) for axis, each in enumerate(axes)]


class Frame(NamedTuple):
    """The region that a grid covers. Here x is the first target and y the second.

    `spans` holds the range of x and, with two targets, the range of y − shear · x.
    """

    spans: Array  # (targets, 2)
    shear: Any


class Mesh(NamedTuple):
    """A grid's cells. The first target, x, is cut at `edges[0]`.

    With two targets, each cell of x is a column. In it the second target is y = floor + t · height,
    and t is cut at `edges[1]`. The floor and the height are given at the columns' edges and are
    linear in between. So the grid can lie along a thin diagonal ridge, and end where the attainable
    set does.
    """

    edges: tuple[Any, ...]  # the cells' edges in x and, with two targets, in t from 0 to 1
    floor: Any = None
    height: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def inside(self, cells: Any, shares: Any = (0.5, 0.5)) -> list[Any]:
        """The targets at one point in each of the given cells.

        For each axis, `cells` holds the indices, and `shares` how far across the cell the point is.
        """

        def at(edges: Any, axis: int) -> Any:
            return edges[:-1][cells[axis]] + shares[axis] * widths(edges)[cells[axis]]

        x, *t = (at(edges, axis) for axis, edges in enumerate(self.edges))
        return [x, at(self.floor, 0) + t[0] * at(self.height, 0)] if t else [x]

    def points(self, shares: Any = (0.5, 0.5)) -> list[Any]:
        """The targets at one point in every cell, as arrays that broadcast against each other."""
        return self.inside([slice(None)] if self.floor is None else [(..., None), ...], shares)

    def sides(self) -> list[Any]:
        """One array for each axis, whose broadcast product is the cells' sizes."""
        across, *up = map(widths, self.edges)
        return crossed(across * midpoints(self.height), *up) if up else [across]

    def sizes(self) -> Any:
        across, *up = self.sides()
        return across * up[0] if up else across

    def by_axis(self, cells: Any, gradient: Any) -> list[Any]:
        """Convert a gradient in the targets, at these cells' midpoints, to one in x and t."""
        if self.floor is None:
            return list(gradient)
        (x, t), (column, row), (by_x, by_y) = self.edges, cells, gradient
        rise = widths(self.floor)[column] + widths(self.height)[column] * midpoints(t)[row]
        tilt = rise / widths(x)[column].clip(1e-300)
        return [by_x + by_y * tilt, by_y * midpoints(self.height)[column]]

    def stretched(self, offset: Any, scale: Any) -> "Mesh":
        x, *t = self.edges
        column = (offset[1] + scale[1] * self.floor, scale[1] * self.height) if t else ()
        return Mesh((offset[0] + scale[0] * x, *t), *column)


def mesh_on(moments: Moments, frame: Frame, shares: tuple[Array, ...]) -> tuple[Mesh, Array]:
    """A mesh on the attainable part of `frame`, with cell edges at `shares` of each axis.

    Also gives how far each axis could run before it left the attainable set, as (targets, 2).
    """
    xp, (first, last), ranges = moments.xp, frame.spans[0], moments.ranges()
    x = xp.minimum(first + (last - first) * shares[0], last)
    if len(shares) == 1:
        return Mesh((x,)), ranges
    sides = _boundary(moments, xp.repeat(xp.array([-1.0, 1.0]), len(x)), xp.tile(x, 2))
    lowest, highest = (sides.clip(*ranges[1]) if moments.support.is_cut else sides).reshape(2, -1)
    bottom, top = frame.shear * x + frame.spans[1][:, None]
    # Where the frame lies outside the attainable set, keep a thin sliver of column inside the set,
    # so that the column's points are not on its edge.
    sliver = xp.minimum(0.01 * (top - bottom), highest - lowest)
    floor = xp.clip(bottom, lowest, highest - sliver)
    height = xp.clip(top, floor + sliver, highest) - floor
    below, above = (midpoints(side - floor) / midpoints(height) for side in (lowest, highest))
    room = xp.stack([xp.minimum(below.max(), 0), xp.maximum(above.min(), 1)])
    return Mesh((x, xp.asarray(shares[1])), floor, height), xp.stack([ranges[0], room])


def _boundary(moments: Moments, side: Array, x: Array) -> Array:
    """At each x, the least (`side` = −1) or the greatest attainable y.

    Start from a chord that spans x. Replace one of its ends by the attainable corner that lies
    farthest beyond it, until no corner does.
    """
    xp, ones = moments.xp, moments.xp.ones(len(x))
    left, right = moments.farthest(xp.array([[-1.0, 1.0], [0.0, 0.0]])).T[..., None] * ones
    x = xp.clip(x, left[0] + 1e-14, right[0] - 1e-14)

    def push_out(state: Any) -> Any:
        left, right, _, rounds = state
        normal = side * xp.stack([left[1] - right[1], right[0] - left[0]])
        corner = moments.farthest(normal)
        beyond = xp.inner(normal, corner - left) > 1e-15 * xp.inner(abs(normal), 1 + abs(corner))
        left = xp.where(beyond & (corner[0] <= x), corner, left)
        return left, xp.where(beyond & (corner[0] > x), corner, right), beyond, rounds + 1

    left, right, unsettled, _ = xp.while_loop(
        lambda state: state[2] & (state[3] < _MOST_CHORDS),
        push_out,
        (left, right, ones > 0, xp.zeros(len(x), "int32")),
    )
    y = left[1] + (right[1] - left[1]) * ((x - left[0]) / (right[0] - left[0]))
    return xp.where(unsettled, xp.nan, y)


def wilks_frame(moments: Moments, top: Peak, drop: Any) -> Frame:
    """The frame around the targets whose log-likelihood is within `drop` of the maximum.

    This is the box of the paper's Appendix D, sheared if the likelihood is a diagonal ridge in it.
    """
    xp, drops = moments.xp, moments.xp.reshape(drop, 1)
    if moments.targets == 1:
        return Frame(profiles(moments, top, drops, moments.contrast)[0], xp.zeros(()))
    x, y = moments.contrast

    # The first turn of this loop finds the bounding box, and the second the widths across the box's
    # diagonals. It is a loop so that JAX compiles the search only once.
    def measure(turn: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
        directions = xp.where(turn == 0, moments.contrast, y - diagonals(found[1])[:, None] * x)
        return found[1], profiles(moments, top, drops, directions)[:, 0]

    return frame_around(*xp.loop(2, measure, (xp.eye(2), xp.eye(2))))


def diagonals(box: Array) -> Array:
    """The slopes of a box's diagonals. A convex set that is thin in its box lies along one."""
    return widths(box[1]) / widths(box[0]) * np.array([1, -1])


def frame_around(box: Array, bands: Array) -> Frame:
    """The frame for a set, from its `box` and its spans of y − slope · x for both `diagonals`."""
    xp = namespace(box)
    shares = widths(bands)[:, 0] / widths(box[1])
    thinner = (shares[1] < shares[0]).astype("int32")
    # A band that is NaN fails these tests and is not used. That is safe: shearing only saves cells.
    creased = (shares.min() < _WIDEST_CREASED) & (shares.max() > _INTO_CORNERS)
    sheared = (shares[thinner] < _THIN) | creased
    spans = xp.where(sheared, xp.stack([box[0], bands[thinner]]), box)
    return Frame(spans, xp.where(sheared, diagonals(box)[thinner], 0))
