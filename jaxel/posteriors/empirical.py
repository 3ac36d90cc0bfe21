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
_NORMAL_QUARTER = 0.637  # the width of a standard normal's densest quarter


class Empirical:
    def __init__(self, values: Floats, weights: Floats, effective_size: float) -> None:
        values, weights = values[weights > 0], weights[weights > 0]
        order = np.argsort(values)
        self._values, self._size = values[order], effective_size
        self._shares = midpoints(np.append(0, np.cumsum(weights[order]))) / weights.sum()

    def cdf(self, values: Floats) -> Floats:
        return np.interp(values, self._values, self._shares, left=0, right=1)

    def quantile(self, shares: Floats) -> Floats:
        """Shares are kept a tenth of an effective draw from 0 and 1: the draws tell no more."""
        rim = 0.1 / self._size
        return np.interp(np.clip(shares, rim, 1 - rim), self._shares, self._values)

    @cached_property
    def smoothed(self) -> LinePosterior:
        """A kernel estimate of the density, as narrow as the sharpest mode needs."""
        starts = 0.75 * _POSITIONS
        quarter = (self.quantile(starts + 0.25) - self.quantile(starts)).min()
        return self._kernel_estimate(max(quarter / _NORMAL_QUARTER, self._spread / 10))

    def hpd(self, level: float) -> HPDInterval:
        """The shortest interval in each mode. A split has to shorten the set by more than noise."""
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

        # Cut off far tails, as of a ratio, which would squeeze the bulk into one cell.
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
        """Ways to part the modes, at the widest gaps of a sharp and of a smooth density's HPD set.

        A mode is a row: its first and last share of the mass, and its part of what is left out.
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
        """The shortest interval between the shares `first` and `last` that omits `left_out`.

        Of the intervals that tie within noise it takes the middle one, so a flat top is centred.
        """
        held = max(last - first - left_out, 0)
        starts = first + left_out * _POSITIONS
        widths = self.quantile(starts + held) - self.quantile(starts)
        noise = 3 * np.sqrt(left_out / (max(held, 1e-12) * (last - first) * self._size))
        tied = starts[widths <= widths.min() * (1 + noise)][[0, -1]]
        start, least = tied.mean(), starts[widths.argmin()]
        for end in (0, -1):  # a density that falls away from an end of its range
            if (
                tied[end] == starts[end]
                and abs(least - tied[end]) <= np.ptp(tied) / 4 < left_out / 8
            ):
                start = starts[end]
        low, high = self.quantile(np.array([start, start + held])).tolist()
        return low, high
