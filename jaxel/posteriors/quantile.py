"""The posterior of a quantile of the reward, whose likelihood is a step function.

The likelihood is constant in each "gap" between two neighbouring logged rewards. It is held as a
"signed root", ±√(2 × the fall of the log-likelihood from its maximum), which is solved in some gaps
and interpolated in the others. See `bandits/quantiles.py`.
"""

from typing import Any

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.quantiles import QuantileLikelihood
from jaxel.errors import InputError
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.priors import Prior
from jaxel.posteriors.regions import HPDInterval
from jaxel.pure.marginals import line_of
from jaxel.pure.mesh import midpoints

# The reward range is cut into this many even cells, besides the cuts at the logged rewards, so that
# the prior's shape is resolved inside a wide gap.
_CELLS = 2048
# A run of interpolated gaps gets more solves until its share of the posterior, times the change of
# the signed root along it, is below this.
_MOST_DOUBT = 0.01
_NEGLIGIBLE = 1e-12
_LEAST_STEM = 0.02


class SteppedPosterior(LinePosterior):
    """The posterior of a quantile, which can put point masses on logged rewards.

    A reward that was logged more than once is a grid cell of zero width, with a mass of its own.
    `density` is proportional to prior × likelihood everywhere, even in such a cell.
    """

    kind = "stepped posterior"

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """Draw the density, and each point mass above 2% as a stem.

        A stem's height, as a share of the plot's height, is about its probability.
        """
        ax = super().plot(*arguments, **options)
        is_shown = (np.diff(self._line.edges) == 0) & (self._mass > _LEAST_STEM)
        for place, mass in zip(self.grid[is_shown], self._mass[is_shown], strict=True):
            ax.axvline(place, 0, 0.9 * mass, color="black", linewidth=3, clip_on=False)
            top = place, 0.9 * mass + 0.02
            ax.annotate(f"{mass:.0%}", top, xycoords=ax.get_xaxis_transform(), ha="center")
        # The curve holds only the mass that is not in the stems. Raise the top of the axis to
        # shrink the curve in that proportion, so that it does not look more probable than it is.
        ax.set_ylim(0, ax.get_ylim()[1] / max(1 - self._mass[is_shown].sum(), 1e-3))
        return ax

    def hpd(self, level: float = 0.95) -> HPDInterval:
        """The HPD set. Each step of the density is wholly in or out, so it may exceed `level`."""
        level, (edges, _, density) = check_level(level), self._line
        order = np.argsort(-density)
        last = np.searchsorted(self._mass[order].cumsum()[:-1], level)
        inside = density >= density[order[last]] * (1 - 1e-9)
        borders = edges[np.diff(inside, prepend=False, append=False)]
        return HPDInterval([(low, high) for low, high in borders.reshape(-1, 2).tolist()], level)


def quantile_posterior(
    likelihood: QuantileLikelihood, prior: Prior | None, targets: Targets
) -> SteppedPosterior:
    ends = likelihood.ends
    marks = targets.to_user(prior.landmarks(0)) if prior else np.zeros(0)
    marks = marks[(marks > ends[0]) & (marks < ends[-1])]
    edges = np.unique(np.concatenate([ends, np.linspace(ends[0], ends[-1], _CELLS + 1), marks]))
    gaps = np.searchsorted(ends[1:-1], edges[:-1], "right")
    log_prior = prior(targets.to_unit(midpoints(edges))) if prior else np.zeros(len(gaps))
    if log_prior.max() == -np.inf:
        raise InputError("prior rules out the whole reward range. Give it on the rewards' scale.")
    heights = np.exp(log_prior - log_prior.max())
    of_gaps = np.bincount(gaps, heights * np.diff(edges), len(ends) - 1)
    places, beside = np.searchsorted(edges, ends[1:-1]), np.pad(heights, 1)
    at_rewards = np.maximum(beside[:-1], beside[1:])[places]
    spacings = at_rewards * _spacings(likelihood)
    before = np.append(0, (of_gaps + np.append(spacings * likelihood.events, 0)).cumsum())

    def is_coarse(known: np.ndarray, roots: Floats) -> np.ndarray:
        most = np.diff(before[known]) * _between(roots)
        whole = of_gaps @ np.exp(-(likelihood.roots**2) / 2)
        whole += spacings @ _at_each_reward(likelihood)
        return most * abs(np.diff(roots)) >= _MOST_DOUBT * whole

    likelihood.refine(is_coarse)
    density = heights * np.exp(-(likelihood.roots[gaps] ** 2) / 2)
    mass = np.insert(density * np.diff(edges), places, spacings * _at_each_reward(likelihood))
    density = np.insert(density, places, at_rewards * _between(likelihood.roots))
    edges = np.insert(edges, places, ends[1:-1])
    if not mass.sum() > 0:
        raise InputError("prior rules out every quantile that the log allows. Give a wider one.")

    shares = mass.cumsum() / mass.sum()
    first, last = np.searchsorted(shares, [_NEGLIGIBLE, 1 - _NEGLIGIBLE])
    kept = slice(max(first - 1, 0), last + 2)
    line = line_of(edges[kept.start : kept.stop + 1], mass[kept], density[kept])
    return SteppedPosterior(line, targets.names[0])


def _spacings(likelihood: QuantileLikelihood) -> Floats:
    """For each distinct reward, the width along the axis that each of its events stands for.

    A discrete reward's quantile is one of its values, so a reward that recurs gets a point mass, as
    if its events lay this far apart. A reward seen once gets none.
    """
    gaps = np.diff(likelihood.ends)
    median_gap = float(np.median(gaps[gaps > 0]))
    usual = np.maximum(median_gap, midpoints(gaps))
    return usual * np.maximum(1 - 1 / likelihood.events, 0)


def _at_each_reward(likelihood: QuantileLikelihood) -> Floats:
    """For each distinct reward, the likelihood summed over its events, as if they were spread out.

    For the quantile q of n events, the signed root grows by 1 every √(nq(1 − q)) events. The
    likelihood is exp(−root²/2), so the sum is a normal integral.
    """
    from scipy.special import ndtr

    variance = likelihood.events.sum() * likelihood.share * (1 - likelihood.share)
    return np.sqrt(2 * np.pi * variance) * abs(np.diff(ndtr(likelihood.roots)))


def _between(roots: Floats) -> Floats:
    """The greatest likelihood between each two neighbouring signed roots, relative to its maximum.

    It is 1 if the two roots differ in sign, since the maximum then lies between them.
    """
    nearest = np.minimum(abs(roots[:-1]), abs(roots[1:])) * (roots[:-1] * roots[1:] > 0)
    return np.exp(-(nearest**2) / 2)
