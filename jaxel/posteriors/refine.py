"""Find where a density on an interval has its mass, by splitting cells until none hides any."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats

_SAMPLES = np.array([1, 3, 5]) / 6
_NEGLIGIBLE = 25.0  # log units below the top


class Cells(NamedTuple):
    edges: Floats
    mass: Floats  # sums to 1
    refined: np.ndarray  # whether a cell came from a split
    unresolved: float  # the estimated error that the narrowest cells still hold

    def quantile(self, shares: Floats) -> Floats:
        return np.interp(shares, np.append(0, np.cumsum(self.mass)), self.edges)

    def mass_between(self, low: float, high: float) -> float:
        return float(np.ptp(np.interp([low, high], self.edges, np.append(0, np.cumsum(self.mass)))))

    def trimmed(self, tail: float) -> "Cells":
        """Without the cells at each end that together hold less than `tail`."""
        first = np.argmax(np.cumsum(self.mass) > tail)
        last = len(self.mass) - np.argmax(np.cumsum(self.mass[::-1]) > tail)
        part = slice(first, last)
        return Cells(
            self.edges[first : last + 1], self.mass[part], self.refined[part], self.unresolved
        )

    def spread(self, count: int) -> Floats:
        """Edges of `count` cells, shared out by length, by mass and by the splitting needed."""
        lengths = np.diff(self.edges)
        shares = lengths / lengths.sum() + self.mass + 2 * self.refined / max(self.refined.sum(), 1)
        steps = np.append(0, np.cumsum(shares))
        return np.interp(np.linspace(0, steps[-1], count + 1), steps, self.edges)


def refine(
    log_density: Callable[[Floats], Floats], edges: Floats, tolerance: float, narrowest: float
) -> Cells | None:
    """Split cells in three until the midpoint rule errs by under `tolerance` in each.

    None if the density is zero wherever it was tried.
    """

    def sampled(low: Floats, high: Floats) -> Floats:
        points = low[:, None] + (high - low)[:, None] * _SAMPLES
        return log_density(points.ravel()).reshape(-1, 3)

    samples, refined = sampled(edges[:-1], edges[1:]), np.zeros(len(edges) - 1, bool)
    if np.isneginf(samples).all():
        return None
    most_cells = len(edges) + 20 / tolerance ** (1 / 3) + 300
    while True:
        widths = np.diff(edges)
        density = np.exp(samples - samples.max())
        density /= density.mean(axis=1) @ widths
        error = _midpoint_error(density) * widths
        split = ((error > tolerance) | _may_hide_a_peak(samples, widths)) & (widths > 3 * narrowest)
        if not split.any() or len(edges) > most_cells:
            # A power law in an end cell is integrated apart, when the grid is weighed.
            held = np.flatnonzero(density.any(axis=1))
            unresolved = error[held[0] + 3 : held[-1] - 2].max(initial=0)
            return Cells(edges, density.mean(axis=1) * widths, refined, float(unresolved))
        thirds = edges[:-1][split, None] + widths[split, None] * np.array([1, 2]) / 3
        edges = np.sort(np.append(edges, thirds))
        parts = 1 + 2 * split
        samples, refined, new = (
            np.repeat(a, parts, axis=0) for a in (samples, refined | split, split)
        )
        samples[new] = sampled(edges[:-1][new], edges[1:][new])


def _midpoint_error(density: Floats) -> Floats:
    """From the bend inside a cell, and from how badly it meets its neighbours."""
    left, middle, right = density.T
    starts, ends = 1.5 * left - 0.5 * middle, 1.5 * right - 0.5 * middle
    gaps = np.pad(np.abs(starts[1:] - ends[:-1]), 1)
    return np.abs(left - 2 * middle + right) / 3 + (gaps[1:] + gaps[:-1]) / 6


def _may_hide_a_peak(samples: Floats, widths: Floats) -> np.ndarray:
    """Cells at or beside a steep local maximum, whose true top may matter though no sample does."""
    values = np.pad(samples.ravel(), 1, constant_values=-np.inf)
    here, sides = values[1:-1], np.stack([values[:-2], values[2:]])
    peaks = np.flatnonzero(np.isfinite(here) & (here >= sides.max(axis=0)))
    sides = np.where(np.isfinite(sides[:, peaks]), sides[:, peaks], here[peaks])
    rise = here[peaks] - sides.min(axis=0)
    log_mass = here + np.repeat(np.log(widths), 3)
    peaks = peaks[(rise > 2) & (log_mass[peaks] + rise > log_mass.max() - _NEGLIGIBLE)]
    flags = np.zeros(len(widths), bool)
    flags[np.clip([peaks - 1, peaks + 1], 0, len(here) - 1) // 3] = True
    return flags
