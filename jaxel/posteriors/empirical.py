"""The distribution of weighted draws of one target: quantiles, a density and HPD sets."""

from functools import cached_property

import numpy as np

from jaxel._checks import Floats
from jaxel.posteriors.hpd import HPDInterval
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.mesh import midpoints

_CELLS = 2048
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
        """Less than a tenth of a draw's mass tells nothing of a tail, so the ends stop there."""
        rim = 0.1 / self._size
        return np.interp(np.clip(shares, rim, 1 - rim), self._shares, self._values)

    @cached_property
    def smoothed(self) -> LinePosterior:
        """A kernel estimate, reflected at the ends, as narrow as the sharpest mode needs."""
        from scipy.ndimage import gaussian_filter1d

        low, high = self.quantile(np.array([0.0, 1.0]))
        high = max(high, low + 4 * _CELLS * np.spacing(abs(low) + 1e-290))
        edges = np.linspace(low, high, _CELLS + 1)
        starts = 0.75 * _POSITIONS
        spread = (self.quantile(starts + 0.25) - self.quantile(starts)).min() / _NORMAL_QUARTER
        cells = max(spread * self._size**-0.2 / (high - low) * _CELLS, 1)
        masses = np.diff(self.cdf(edges[1:-1]), prepend=0, append=1)
        return LinePosterior(edges, gaussian_filter1d(masses, cells), "")

    def hpd(self, level: float) -> HPDInterval:
        """The shortest interval in each mode, where modes are parted by clear valleys."""
        pieces = np.array(self.smoothed.hpd(level).intervals)
        ends = self.cdf(pieces)
        rim = np.interp(pieces, self.smoothed.grid, self.smoothed.density).min()
        # The draws that each gap would hold, were it as dense as the rim of the set.
        expected = self._size * rim * (pieces[1:, 0] - pieces[:-1, 1])
        seen = self._size * (ends[1:, 0] - ends[:-1, 1])
        clear = np.flatnonzero(expected - seen > 5 * np.sqrt(expected))
        borders = np.concatenate([[0], (ends[clear, 1] + ends[clear + 1, 0]) / 2, [1]])
        left_out = np.diff(borders) - (ends[[*clear, -1], 1] - ends[[0, *clear + 1], 0]) + 1e-12
        left_out = np.minimum(left_out * (1 - level) / left_out.sum(), np.diff(borders))
        modes = zip(borders[:-1], borders[1:], left_out, strict=True)
        return HPDInterval([self._shortest(*mode) for mode in modes], level)

    def _shortest(self, first: float, last: float, left_out: float) -> tuple[float, float]:
        """The middle of the intervals that are shortest within noise: central, on a flat top."""
        held = last - first - left_out
        starts = first + left_out * _POSITIONS
        widths = self.quantile(starts + held) - self.quantile(starts)
        noise = 3 * np.sqrt(left_out / (max(held, 1e-12) * (last - first) * self._size))
        tied = starts[widths <= widths.min() * (1 + noise)][[0, -1]]
        at_an_end = tied == starts[[0, -1]]
        falling = at_an_end.sum() == 1 and np.ptp(tied) < left_out / 2
        start = tied[at_an_end][0] if falling else tied.mean()
        low, high = self.quantile(np.array([start, start + held])).tolist()
        return low, high
