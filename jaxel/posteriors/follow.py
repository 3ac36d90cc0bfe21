"""Place a grid where the posterior is, however far off or narrow the prior.

The log-likelihood is concave, so its tangents bound it from above. The search looks for the mass of
the prior times that cheap bound, adds tangents there, and repeats until the bound is tight where
the mass is.
"""

from collections.abc import Callable

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError, SolverError, warn
from jaxel.posteriors.refine import Cells, refine

# Points (targets, points) to the log-likelihood and its gradient.
Solve = Callable[[Floats], tuple[Floats, Floats]]

MAX_ROUNDS = 150
TAIL = 2e-8
ROUGH, FINE = 1e-2, 1e-8
PROBES = np.array([1e-5, 0.02, 0.25, 0.75, 0.98, 1 - 1e-5])
PROBE_MASS = np.array([0.001, 0.099, 0.4, 0.4, 0.099, 0.001])
_OFF_THE_EDGE = 1e-11


class Bound:
    """The least of the tangents at the points solved so far."""

    def __init__(self, solve: Solve, points: Floats) -> None:
        self._solve = solve
        values, self._slopes = solve(points)
        self._heights = values - (self._slopes * points).sum(axis=0)

    def __call__(self, *coordinates: Floats) -> Floats:
        arrays = np.broadcast_arrays(*coordinates)
        points = np.stack([*(array.ravel() for array in arrays), np.ones(arrays[0].size)])
        planes = np.vstack([self._slopes, self._heights]).T
        blocks = np.array_split(points, points.shape[1] // 1024 + 1, axis=1)
        return np.concatenate([(planes @ block).min(axis=0) for block in blocks]).reshape(
            arrays[0].shape
        )

    def tighten(self, points: Floats, mass: Floats) -> bool:
        """Add tangents at `points`, and tell whether the bound was already close enough there."""
        values, slopes = self._solve(points)
        gaps = self(*points) - values
        useful = np.argsort(-gaps)[: 6 if gaps.min() > 20 else (gaps > 0.05).sum()]
        self._slopes = np.hstack([self._slopes, slopes[:, useful]])
        self._heights = np.append(self._heights, (values - (slopes * points).sum(axis=0))[useful])
        return bool(gaps @ mass < 0.3 and gaps.max() < 3)


def first_edges(span: Floats, marks: Floats, cells: int, narrowest: float = 1e-12) -> Floats:
    low, high = span.min(), span.max()
    marks = marks[(marks > low + narrowest) & (marks < high - narrowest)]
    edges = np.union1d(np.linspace(low, high, cells + 1), marks)
    return edges[np.append(True, np.diff(edges) > narrowest / 2)]


def locate(
    log_density: Callable[[Floats], Floats],
    span: Floats,
    marks: Floats,
    scans: tuple[int, ...],
    tolerance: float,
    narrowest: float,
) -> Cells:
    """Refine from the first of the even `scans` of `span` that meets any mass."""
    for cells in scans:
        found = refine(
            log_density, first_edges(span, marks, cells, narrowest), tolerance, narrowest
        )
        if found is not None:
            return found
    raise InputError(
        "prior is zero at every attainable value that was tried. Give it mass within the range of "
        "the targets, on their own scale. If it is very narrow, give it as a frozen SciPy "
        "distribution for each target, whose quantiles show where to look."
    )


def held_inside(
    points: Floats, low: Floats, high: Floats, share: Floats | float = _OFF_THE_EDGE
) -> Floats:
    return np.clip(points, low + share * (high - low), high - share * (high - low))


def final_edges(cells: Cells, size: int) -> Floats:
    if cells.unresolved > 1e-4:
        warn(
            "The prior varies too sharply for the grid to follow: probabilities may be off by "
            f"{cells.unresolved:.0e} or more. Give a smoother prior."
        )
    return cells.trimmed(TAIL).spread(size)


def lost() -> SolverError:
    return SolverError(
        "The search for the posterior's mass did not settle. Give a smoother or a wider prior."
    )
