"""Highest posterior density regions."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats
from jaxel.errors import InputError
from jaxel.posteriors.mesh import Mesh, midpoints
from jaxel.tables import format_interval, format_level

_TIE = 1e-7  # densities this close, relatively, are equal
_TIE_OF_SUMS = 1e-3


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
    bounds: Floats  # (targets, 2): the box around the region
    _mesh: Mesh = field(repr=False)
    _cells: np.ndarray = field(repr=False)

    def contains(self, point: ArrayLike) -> np.ndarray | bool:
        """Whether a point, or each row of an array of points, lies inside."""
        points = as_floats(point, "point")
        if points.shape[-1:] != (2,):
            raise InputError(f"point has shape {points.shape}. Give 2 numbers a point.")
        x, y = np.moveaxis(points, -1, 0)
        mesh = self._mesh
        height = np.maximum(np.interp(x, mesh.x, mesh.height), 1e-300)
        t = (y - np.interp(x, mesh.x, mesh.floor)) / height
        inside = self._cells[np.searchsorted(mesh.x[1:-1], x), np.searchsorted(mesh.t[1:-1], t)]
        inside = (
            inside & (x >= mesh.x[0]) & (x <= mesh.x[-1]) & (t >= mesh.t[0]) & (t <= mesh.t[-1])
        )
        return inside if inside.ndim else bool(inside)

    __contains__ = contains

    def __repr__(self) -> str:
        box = " × ".join(format_interval(*side) for side in self.bounds)
        return f"HPDRegion({format_level(self.level)}: area {self.area:.4g} within {box})"


def hpd_region(mesh: Mesh, mass: Floats, level: float) -> HPDRegion:
    areas = np.outer(*mesh.sides())
    density = mass / areas
    points = np.broadcast_arrays(*mesh.points())
    # Among cells of equal density, the central ones come first.
    offsets = (((p - (p * mass).sum()) / max(np.ptp(p), 1e-300)) ** 2 for p in points)
    with np.errstate(divide="ignore"):
        rank = np.round(np.log(density / density.max()) / _TIE) - sum(offsets) / 4
    order = np.argsort(-rank, axis=None)
    chosen = order[: np.searchsorted(np.cumsum(mass.ravel()[order]), level) + 1]
    cells = np.zeros(mass.shape, bool)
    cells.flat[chosen] = True
    bounds = np.array([[p[cells].min(), p[cells].max()] for p in points])
    return HPDRegion(
        level, float(density[cells].min()), float(areas[cells].sum()), bounds, mesh, cells
    )


class LevelSets:
    """The level sets of a density that is linear between the midpoints of cells.

    Dips shallower than `ripple` times the greatest density are noise from summing a joint grid.
    """

    def __init__(self, edges: Floats, density: Floats, cumulative: Floats, ripple: float) -> None:
        self._tie = _TIE_OF_SUMS if ripple else _TIE
        if ripple:
            rising, falling = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])
            one_mode = np.minimum(rising, falling[::-1])
            if (one_mode - density).max() <= ripple * density.max():
                density = one_mode
        self._edges, self._density, self._cumulative = edges, density, cumulative
        self._points = midpoints(edges)
        order = np.argsort(density, kind="stable")  # linear time for one mode
        self._ranked = density[order]
        self._mass_below = np.cumsum(np.diff(cumulative)[order])

    def holding(self, level: float) -> HPDInterval:
        rank = min(int(np.searchsorted(self._mass_below, 1 - level)), len(self._ranked) - 1)
        rough = self._ranked[rank]
        tied = np.searchsorted(self._ranked, [rough * (1 - self._tie), rough * (1 + self._tie)])
        if tied[1] - tied[0] > 2 or tied[1] == len(self._ranked):
            wide, narrow = (
                self._above(rough * (1 - self._tie)),
                self._above(rough * (1 + self._tie)),
            )
            if self._mass(narrow) <= level <= self._mass(wide):
                return self._interval(self._central(wide, narrow, level), level)
        return self._interval(self._exactly(rank, level), level)

    def _above(self, threshold: float) -> Floats:
        """The ends of the pieces where the density exceeds `threshold`, in order."""
        above = self._density > threshold
        at = np.flatnonzero(above[1:] != above[:-1])
        before, after = self._density[at], self._density[at + 1]
        share = (threshold - before) / (after - before)
        ends = self._points[at] + share * (self._points[at + 1] - self._points[at])
        # Into a cell with no mass, the density falls at the cell's edge.
        ends = np.where((before == 0) | (after == 0), self._edges[at + 1], ends)
        return np.concatenate([self._edges[:1][above[:1]], ends, self._edges[-1:][above[-1:]]])

    def _cdf(self, points: Floats) -> Floats:
        return np.interp(points, self._edges, self._cumulative)

    def _mass(self, ends: Floats) -> float:
        shares = self._cdf(ends)
        return float(shares[1::2].sum() - shares[::2].sum())

    def _exactly(self, rank: int, level: float) -> Floats:
        """Between two neighbouring densities, the ends move linearly with the threshold."""

        def threshold(rank: int) -> float:
            return self._ranked[min(rank, len(self._ranked) - 1)] if rank >= 0 else 0.0

        reach = 1
        while rank - reach >= 0 and self._mass(self._above(threshold(rank - reach))) < level:
            reach *= 4
        low, reach = max(rank - reach, -1), 1
        while self._mass(self._above(threshold(rank + reach))) > level:
            reach *= 4
        high = rank + reach
        while high - low > 1:
            middle = (low + high) // 2
            enough = self._mass(self._above(threshold(middle))) >= level
            low, high = (middle, high) if enough else (low, middle)
        wide, narrow = self._above(threshold(low)), self._above(np.nextafter(threshold(high), 0))
        if self._mass(narrow) >= level:  # the threshold is the density of an end cell
            return self._central(narrow, self._above(threshold(high)), level)
        share = (level - self._mass(narrow)) / max(self._mass(wide) - self._mass(narrow), 1e-300)
        return narrow + min(share, 1) * (wide - narrow) if len(wide) == len(narrow) else wide

    def _central(self, wide: Floats, narrow: Floats, level: float) -> Floats:
        """Shrink `wide` toward `narrow`, equally from both outer ends where they leave room."""
        shares, inner = self._cdf(wide), self._cdf(narrow)
        held = np.append(0, np.cumsum(np.diff(shares) * (np.arange(len(wide) - 1) % 2 == 0)))
        excess = held[-1] - level
        marks = np.interp(inner, shares, held) if len(inner) else np.full(2, held[-1] / 2)
        room = marks[0], held[-1] - marks[-1]
        left = min(room[0], max(excess / 2, excess - room[1]))
        right = min(room[1], excess - left)
        # What is still too much comes out of the middles of the stretches between the peaks.
        gaps = marks[2::2] - marks[1:-1:2]
        cut = (excess - left - right) * gaps / max(gaps.sum(), 1e-300)
        middles = ((marks[2::2] + marks[1:-1:2]) / 2)[cut > 1e-12]
        cut = cut[cut > 1e-12]
        kept = np.sort([left, *(middles - cut / 2), *(middles + cut / 2), held[-1] - right])
        ends = []
        for (first, last), (start, _) in zip(
            held.reshape(-1, 2), shares.reshape(-1, 2), strict=True
        ):
            for low, high in np.clip(kept, first, last).reshape(-1, 2):
                if high > low:
                    ends += [start + low - first, start + high - first]
        found = np.interp(ends, self._cumulative, self._edges)
        return np.clip(found, wide[0], wide[-1])

    @staticmethod
    def _interval(ends: Floats, level: float) -> HPDInterval:
        return HPDInterval([(low, high) for low, high in ends.reshape(-1, 2).tolist()], level)
