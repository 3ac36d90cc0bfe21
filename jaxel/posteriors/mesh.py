"""The cells of a grid in one or two dimensions. Grid points are cell midpoints."""

from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.support import Polygon


def even_edges(span: Floats, cells: int) -> Floats:
    """Edges of equal cells from the first to the last entry of `span`, along its last axis."""
    return span[..., :1] + (span[..., -1:] - span[..., :1]) * np.linspace(0, 1, cells + 1)


def midpoints(edges: Floats) -> Floats:
    return (edges[..., 1:] + edges[..., :-1]) / 2


class Mesh(NamedTuple):
    """Columns along x. In each, y = floor + t · height, on the same cells of t in [0, 1].

    The floor and the height are given at the columns' edges and are linear in between. So the grid
    can lie along a thin diagonal ridge, and end where the attainable set does.
    """

    x: Floats
    t: Floats
    floor: Floats
    height: Floats

    @classmethod
    def on_band(cls, x: Floats, t: Floats, shear: float, band: Floats, polygon: Polygon) -> "Mesh":
        """The part of the polygon in which y − shear · x lies in `band`."""
        lowest, highest = polygon.floor(x), polygon.ceiling(x)
        # Where the band leaves the polygon, a sliver keeps the points off its edge.
        sliver = np.minimum(0.01 * (band[1] - band[0]), highest - lowest)
        floor = np.clip(shear * x + band[0], lowest, highest - sliver)
        return cls(x, t, floor, np.clip(shear * x + band[1], floor + sliver, highest) - floor)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x) - 1, len(self.t) - 1

    def points(self) -> tuple[Floats, Floats]:
        """x as (columns, 1) and y as (columns, cells)."""
        y = np.outer(midpoints(self.height), midpoints(self.t))
        y += midpoints(self.floor)[:, None]
        return midpoints(self.x)[:, None], y

    def sides(self) -> tuple[Floats, Floats]:
        """Two factors of each cell's area, one for its column and one for its row."""
        return np.diff(self.x) * midpoints(self.height), np.diff(self.t)

    def inside(self, column: Any, row: Any, across: Any, up: Any) -> list[Floats]:
        """The points at the given shares of the way through cells."""

        def at(edges: Floats, index: np.ndarray, share: Floats) -> Floats:
            return edges[index] + share * np.diff(edges)[index]

        floor, height = at(self.floor, column, across), at(self.height, column, across)
        return [at(self.x, column, across), floor + at(self.t, row, up) * height]

    def stretched(self, offset: Floats, scale: Floats) -> "Mesh":
        x, floor = offset[0] + scale[0] * self.x, offset[1] + scale[1] * self.floor
        return Mesh(x, self.t, floor, scale[1] * self.height)
