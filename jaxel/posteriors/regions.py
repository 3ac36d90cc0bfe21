"""Highest posterior density regions."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats
from jaxel.display.tables import format_interval, format_level
from jaxel.errors import InputError, SolverError
from jaxel.pure.hpd import TIE, level_set
from jaxel.pure.marginals import Line
from jaxel.pure.mesh import Mesh


@dataclass(frozen=True)
class HPDInterval:
    """The shortest set that holds `level` of a posterior. Unpacks as (low, high) unless split."""

    intervals: list[tuple[float, float]]
    level: float

    @property
    def low(self) -> float:
        """The lower end of the first piece."""
        return self.intervals[0][0]

    @property
    def high(self) -> float:
        """The upper end of the last piece."""
        return self.intervals[-1][1]

    @property
    def width(self) -> float:
        """The total length of the pieces."""
        return sum(high - low for low, high in self.intervals)

    def contains(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    __contains__ = contains

    def __iter__(self) -> Iterator[float]:
        if len(self.intervals) > 1:
            raise InputError(f"The region is split, {self!r}. Read its pieces from .intervals.")
        return iter(self.intervals[0])

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> float:
        return tuple(self)[index]

    def __repr__(self) -> str:
        pieces = " ∪ ".join(format_interval(*piece, least=6) for piece in self.intervals)
        return f"HPDInterval({format_level(self.level)}: {pieces})"


@dataclass(frozen=True, eq=False)
class HPDRegion:
    """The smallest set of grid cells that holds `level` of a two-dimensional posterior."""

    level: float
    threshold: float  # the least density inside
    area: float
    bounds: Floats  # (targets, 2): the box around the centres of the region's cells
    _mesh: Mesh = field(repr=False)
    _cells: np.ndarray = field(repr=False)

    def contains(self, point: ArrayLike) -> np.ndarray | bool:
        """Whether a point, or each row of an array of points, lies inside."""
        points = as_floats(point, "point")
        if points.shape[-1:] != (2,):
            raise InputError(f"point has shape {points.shape}. Give 2 numbers a point.")
        x, y = np.moveaxis(points, -1, 0)
        (columns, rows), floor, height = self._mesh
        height = np.maximum(np.interp(x, columns, height), 1e-300)
        t = (y - np.interp(x, columns, floor)) / height
        inside = self._cells[np.searchsorted(columns[1:-1], x), np.searchsorted(rows[1:-1], t)]
        inside = inside & (x >= columns[0]) & (x <= columns[-1]) & (t >= rows[0]) & (t <= rows[-1])
        return inside if inside.ndim else bool(inside)

    __contains__ = contains

    def __repr__(self) -> str:
        box = " × ".join(format_interval(*side) for side in self.bounds)
        return f"HPDRegion({format_level(self.level)}: area {self.area:.4g} within {box})"


@np.errstate(all="ignore")
def hpd_interval(line: Line, level: float, noise: tuple[float, float]) -> HPDInterval:
    for modes in (1, 16, 4096):
        pieces = level_set(line, np.float64(level), np.array(noise, float), modes=modes)
        if found := [(low, high) for low, high in pieces.tolist() if low == low]:
            return HPDInterval(found, level)
    raise SolverError("The posterior has too many modes for an HPD set. Give a smoother prior.")


def hpd_region(mesh: Mesh, mass: Floats, level: float) -> HPDRegion:
    areas = mesh.sizes()
    density = mass / areas
    points = np.broadcast_arrays(*mesh.points())
    # Among cells of equal density, the central ones come first.
    offsets = (((p - (p * mass).sum()) / max(np.ptp(p), 1e-300)) ** 2 for p in points)
    with np.errstate(divide="ignore"):
        rank = np.round(np.log(density / density.max()) / TIE) - sum(offsets) / 4
    order = np.argsort(-rank, axis=None)
    chosen = order[: np.searchsorted(np.cumsum(mass.ravel()[order]), level) + 1]
    cells = np.zeros(mass.shape, bool)
    cells.flat[chosen] = True
    bounds = np.array([[p[cells].min(), p[cells].max()] for p in points])
    return HPDRegion(
        level, float(density[cells].min()), float(areas[cells].sum()), bounds, mesh, cells
    )
