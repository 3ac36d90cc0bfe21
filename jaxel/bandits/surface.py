"""Evaluate one log's likelihood at NumPy points, starting solves from earlier ones if it helps."""

from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.backends.trees import tree_map
from jaxel.bandits.batches import failure, moments_of
from jaxel.bandits.data import Atoms
from jaxel.bandits.scores import Scores
from jaxel.bandits.trend import Trend
from jaxel.pure.blocks import FEW_UNKNOWNS, attainable, solve
from jaxel.pure.lattice import solve_from_lattice
from jaxel.pure.likelihood import slope, unsolved, upper_bound
from jaxel.solver.problem import Status

_POINTS_AT_ONCE = 2**17
_POINTS_A_TREND = 2**10


class Surface:
    """One log's likelihood. Points have the shape (targets, points), for rewards on [0, 1]."""

    def __init__(self, atoms: Atoms | Scores, contrast: Floats) -> None:
        self.contrast, self.atoms, self._trend = contrast, atoms, Trend()
        self.moments = moments_of(atoms, contrast)

    @np.errstate(all="ignore")
    def ranges(self) -> Floats:
        """The least and the greatest attainable value of each target."""
        return self.moments.ranges()

    @np.errstate(all="ignore")
    def attainable(self, points: Floats) -> Any:
        """Whether the likelihood is positive at each point."""
        return attainable(self.moments, points)

    @np.errstate(all="ignore")
    def solve(self, points: Floats) -> tuple[Floats, Floats, Any]:
        """The log-likelihood at each point, its gradient nτ, and a flag for each unsettled solve.

        The log-likelihood is -inf at an unattainable point. Where the flag is set, the solve did
        not converge and the log-likelihood is only an upper bound.
        """
        firsts = range(0, max(points.shape[1], 1), _POINTS_A_TREND)
        parts = [self._along_the_trend(points[:, at:], _POINTS_A_TREND) for at in firsts]
        heights, (multipliers, _), *_ = tree_map(lambda *each: np.concatenate(each, -1), *parts)
        if (unsettled := np.isnan(heights)).any():
            heights[unsettled] = upper_bound(
                self.moments, points[:, unsettled], multipliers[:, unsettled]
            )
        return heights, slope(self.moments, multipliers), unsettled

    def _along_the_trend(self, remaining: Floats, count: int) -> Any:
        moments, points = self.moments, remaining[:, :count]
        before, possible = unsolved(moments, points.shape[1]), attainable(moments, points)
        later = remaining.shape[1] - points.shape[1]
        if moments.unknowns <= FEW_UNKNOWNS:
            return solve(moments, points, before, possible, points_to_come=later)
        before.iterate.multipliers[:, possible] = self._trend.at(points, moments.unknowns)[
            :, possible
        ]
        solved = solve(moments, points, before, possible, 1e-8, "warm", later)
        self._trend.add(points, solved.log_likelihood, solved.iterate.multipliers)
        return solved

    @np.errstate(all="ignore")
    def log_likelihood(self, points: Floats, for_a_posterior: bool = False) -> Floats:
        """The log-likelihood at each point.

        A failed solve raises an error. With `for_a_posterior` it does not, and the caller must deal
        with any NaN.
        """
        heights = np.empty(points.shape[1])
        for first in range(0, len(heights), _POINTS_AT_ONCE):
            some = points[:, first : first + _POINTS_AT_ONCE]
            found = solve_from_lattice(self.moments, some, len(heights) - first)
            if (failed := found.unfinished).any() and not for_a_posterior:
                status = Status(found.status[failed.argmax()]).name
                raise failure(f"at {failed.sum()} of {len(failed)} points (the first: {status})")
            heights[first : first + _POINTS_AT_ONCE] = found.log_likelihood
        return heights
