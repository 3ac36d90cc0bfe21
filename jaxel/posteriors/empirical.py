"""The distribution of weighted draws of one target: quantiles, a density and HPD sets."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxel._checks import Floats
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.regions import HPDInterval, hpd_interval
from jaxel.pure.marginals import line_of
from jaxel.pure.mesh import midpoints

_CELLS = 2048
_MOST_PIECES = 8
_POSITIONS = np.linspace(0, 1, 401)
_NORMAL_QUARTER = 0.637  # the width of the shortest interval that holds 25% of a standard normal


class Empirical:
    def __init__(self, values: Floats, weights: Floats, effective_size: float) -> None:
        values, weights = values[weights > 0], weights[weights > 0]
        order = np.argsort(values)
        self._values, self._size = values[order], effective_size
        self._shares = midpoints(np.append(0, np.cumsum(weights[order]))) / weights.sum()

    def cdf(self, values: Floats) -> Floats:
        return np.interp(values, self._values, self._shares, left=0, right=1)

    def quantile(self, shares: Floats) -> Floats:
        """The quantiles at `shares`.

        Shares are clipped to at least 0.1 / effective size from 0 and from 1, because the draws say
        nothing reliable about tails thinner than that.
        """
        rim = 0.1 / self._size
        return np.interp(np.clip(shares, rim, 1 - rim), self._shares, self._values)

    @cached_property
    def smoothed(self) -> LinePosterior:
        """A kernel estimate of the density, with a bandwidth set by the sharpest mode.

        The spread taken for that mode is at least a tenth of the draws' standard deviation.
        """
        starts = 0.75 * _POSITIONS
        quarter = (self.quantile(starts + 0.25) - self.quantile(starts)).min()
        return self._kernel_estimate(max(quarter / _NORMAL_QUARTER, self._spread / 10))

    def hpd(self, level: float) -> HPDInterval:
        """The HPD set, made of the shortest interval within each mode.

        The set is split into more pieces only if that shortens it by more than Monte Carlo noise.
        """
        noise = np.sqrt(level * (1 - level) / self._size)
        best = np.array([[0.0, 1.0, 1.0]])
        for modes in sorted(self._splits(level), key=len):
            handicap = 6 * noise * (len(modes) - len(best))
            if self._set(modes, level).width < self._set(best, max(level - handicap, 0)).width:
                best = modes
        return self._set(best, level)

    @cached_property
    def _spread(self) -> float:
        return float(self.quantile(midpoints(_POSITIONS)).std())

    def _kernel_estimate(self, spread: float) -> LinePosterior:
        """A Gaussian kernel estimate, reflected at the ends, where the density need not be 0."""
        from scipy.ndimage import gaussian_filter1d

        # Cut off very long tails, such as a ratio has. They would squeeze the bulk into one cell.
        least, first, last, most = self.quantile(np.array([0, 0.005, 0.995, 1]))
        low, high = max(least, 2 * first - last), min(most, 2 * last - first)
        high = max(high, low + 4 * _CELLS * np.spacing(abs(low) + 1e-290))
        edges = np.linspace(low, high, _CELLS + 1)
        cells = np.clip(spread * self._size**-0.2 / (high - low) * _CELLS, 1, _CELLS)
        masses = np.diff(self.cdf(edges[1:-1]), prepend=0, append=1)
        masses[0] -= self.cdf(edges[0]) * (low > least)
        masses[-1] -= (1 - self.cdf(edges[-1])) * (high < most)
        return LinePosterior(line_of(edges, gaussian_filter1d(masses.clip(0), cells)), "")

    def _splits(self, level: float) -> Iterator[Floats]:
        """Yield candidate ways to divide the distribution into modes.

        The cuts lie in the widest gaps of the HPD set of a kernel estimate, which is tried with a
        narrow and with a wide bandwidth. Each candidate has one row per mode: the cumulative
        probabilities at which the mode starts and ends, and its share of the mass 1 − `level` that
        the HPD set leaves out.
        """
        for estimate in (self.smoothed, self._kernel_estimate(self._spread)):
            pieces = np.array(hpd_interval(estimate._line, level, (0, 0)).intervals)
            ends, widest = self.cdf(pieces), np.argsort(pieces[:-1, 1] - pieces[1:, 0])
            for count in range(1, min(len(pieces), _MOST_PIECES)):
                gaps = np.sort(widest[:count])
                borders = np.concatenate([[0], (ends[gaps, 1] + ends[gaps + 1, 0]) / 2, [1]])
                held = ends[[*gaps, -1], 1] - ends[[0, *gaps + 1], 0]
                left_out = np.diff(borders) - held + 1e-12
                modes = np.column_stack([borders[:-1], borders[1:], left_out / left_out.sum()])
                if (modes[:, 2] * (1 - level) < np.diff(borders)).all():
                    yield modes

    def _set(self, modes: Floats, level: float) -> HPDInterval:
        pieces = [self._shortest(first, last, part * (1 - level)) for first, last, part in modes]
        return HPDInterval(pieces, level)

    def _shortest(self, first: float, last: float, left_out: float) -> tuple[float, float]:
        """The shortest interval that holds all but `left_out` of the mass of one mode.

        The mode runs from the cumulative probability `first` to `last`. If several intervals are
        equally short within Monte Carlo noise, the middle one is taken, which centres the interval
        on a flat-topped density.
        """
        held = max(last - first - left_out, 0)
        starts = first + left_out * _POSITIONS
        widths = self.quantile(starts + held) - self.quantile(starts)
        noise = 3 * np.sqrt(left_out / (max(held, 1e-12) * (last - first) * self._size))
        tied = starts[widths <= widths.min() * (1 + noise)][[0, -1]]
        start, least = tied.mean(), starts[widths.argmin()]
        # If the density peaks at an end of the mode, extend the interval right up to that end.
        for end in (0, -1):
            if (
                tied[end] == starts[end]
                and abs(least - tied[end]) <= np.ptp(tied) / 4 < left_out / 8
            ):
                start = starts[end]
        low, high = self.quantile(np.array([start, start + held])).tolist()
        return low, high
