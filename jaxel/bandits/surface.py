"""One log's likelihood from NumPy: pad, call a compiled kernel, and raise if it failed."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxel._checks import Floats
from jaxel._precision import float64
from jaxel.bandits.batches import failure, padded_moments
from jaxel.bandits.data import Atoms
from jaxel.bandits.scores import Scores
from jaxel.bandits.trend import Trend
from jaxel.pure.dual import MOST_UNROLLED, ranges
from jaxel.pure.likelihood import Guide, Solved, attainable, solve_guided, solve_nearby, upper_bound
from jaxel.solver.problem import NO_VERTEX, Iterate, Status

_POINTS_A_CALL = 2**13
_NEARBY_A_CALL = 2**10
_FEWEST_GUIDED = 1024
_POINTS_A_NODE = {1: 32, 2: 16}  # of the guide, by targets


class Surface:
    """Points are (targets, points), for rewards on [0, 1]."""

    def __init__(self, atoms: Atoms | Scores, contrast: Floats) -> None:
        self.contrast, self.atoms, self._trend = contrast, atoms, Trend()
        table = padded_moments([atoms], contrast)
        rows, counts = jax.tree.map(lambda part: part[0], (table.rows, table.counts))
        with float64():
            self.moments = jax.device_put(table._replace(rows=rows, counts=counts))

    def ranges(self) -> Floats:
        """The least and the greatest attainable value of each target."""
        with float64():
            return np.asarray(ranges(self.moments))

    def attainable(self, points: Floats) -> Any:
        """Whether the likelihood is positive."""
        with float64():
            parts = [attainable(self.moments, *piece) for piece in _pieces(points)]
        return np.concatenate([np.zeros(0, bool), *parts])[: points.shape[1]]

    def solve(self, points: Floats) -> tuple[Floats, Floats, Any]:
        """The log-likelihood, -inf where it is unattainable; its gradient nτ; and where the solve
        did not settle, so that the first is only an upper bound.
        """
        count = points.shape[1]
        heights, multipliers = np.full(count, np.nan), np.zeros((self.moments.unknowns, count))
        if self.moments.unknowns > MOST_UNROLLED:
            heights, multipliers = map(np.hstack, zip(*self._nearby(points), strict=True))
        if (hard := np.isnan(heights)).any():
            solved = _joined(list(self._solved(points[:, hard], self._no_guide)), hard.sum())
            heights[hard], multipliers[:, hard] = solved.log_likelihood, solved.iterate.multipliers
        for at in np.flatnonzero(unsettled := np.isnan(heights)):
            with float64():
                heights[at] = upper_bound(self.moments, points[:, at], multipliers[:, at])
        return heights, self.atoms.counts.sum() * multipliers[-len(points) :], unsettled

    def _nearby(self, points: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The log-likelihood, NaN where a quick solve did not finish, and λ."""
        for piece, count in _pieces(points, _NEARBY_A_CALL):
            starts = self._trend.at(piece, self.moments.unknowns)
            with float64():
                possible = attainable(self.moments, piece, count)
                solved = jax.device_get(solve_nearby(self.moments, piece, possible, starts))
            heights = np.where(solved.unfinished, np.nan, solved.log_likelihood)
            self._trend.add(piece, heights, solved.iterate.multipliers)
            yield heights[:count], solved.iterate.multipliers[:, :count]

    def log_likelihood(self, points: Floats, for_a_posterior: bool = False) -> Floats:
        """Many points start from a coarser lattice, itself solved this way.

        A posterior judges the failures itself, and gets NaN for them.
        """
        heights, size = np.empty(points.shape[1]), 16 * _POINTS_A_CALL
        for first in range(0, len(heights), size):
            some = points[:, first : first + size]
            solved = self._solved(some, self._guide(some))
            parts = [part._replace(iterate=Iterate((), ())) for part in solved]
            found = _joined(parts, some.shape[1])
            if (failed := found.unfinished).any() and not for_a_posterior:
                status = Status(found.status[failed.argmax()]).name
                raise failure(f"at {failed.sum()} of {len(failed)} points (the first: {status})")
            heights[first : first + size] = found.log_likelihood
        return heights

    def _solved(self, points: Floats, guide: Guide) -> Iterator[Solved]:
        for piece, count in _pieces(points):
            with float64():
                possible = attainable(self.moments, piece, count)
                solved = solve_guided(self.moments, piece, possible, guide)
            yield solved

    @property
    def _no_guide(self) -> Guide:
        shape, zero = (self.moments.unknowns, _POINTS_A_CALL), np.zeros(len(self.contrast))
        return Guide(
            zero, zero, np.int32(0), Iterate(np.zeros(shape), np.full(shape, NO_VERTEX, np.int32))
        )

    def _guide(self, points: Floats) -> Guide:
        targets, count = points.shape
        if count < _FEWEST_GUIDED or targets > 2:
            return self._no_guide
        side = int((count / _POINTS_A_NODE[targets]) ** (1 / targets))
        spacing = np.ptp(points, axis=1) / side
        low = points.min(axis=1) + spacing / 2
        nodes = low[:, None] + spacing[:, None] * np.indices((side,) * targets).reshape(targets, -1)
        (solved,) = self._solved(nodes, self._guide(nodes))
        return Guide(low, spacing, np.int32(side), solved.iterate)


def _joined(parts: list[Solved], count: int) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1)[..., :count], *parts)


def _pieces(points: Floats, size: int = _POINTS_A_CALL) -> Iterator[tuple[Floats, Any]]:
    """Points in arrays of one size, with how many of each are real. There is at least one."""
    for first in range(0, max(points.shape[1], 1), size):
        some = points[:, first : first + size]
        piece = np.zeros((len(points), size))
        piece[:, : some.shape[1]] = some
        yield piece, np.int32(some.shape[1])
