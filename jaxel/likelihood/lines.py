"""Likelihoods of one target, many at a time: their maxima (Appendix B) and crossings (D)."""

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.data import Atoms
from jaxel.errors import SolverError
from jaxel.likelihood import crossing
from jaxel.likelihood.batch import Solved, Table, cold, pick
from jaxel.solver.problem import NO_VERTEX, Iterate
from jaxel.support import target_range


class Peaks(NamedTuple):
    log_likelihood: Floats  # (lines,)
    ends: Floats  # (lines, 2): the flat set, a point if they are equal


def wilks_drop(level: float, dimensions: int = 1) -> float:
    """Half the `level` quantile of χ² with one or two degrees of freedom."""
    if dimensions == 2:
        return float(-np.log1p(-level))
    return NormalDist().inv_cdf((1 - level) / 2) ** 2 / 2


class Lines:
    """A line is a data set and a contrast row. Lines run through the data sets, row by row.

    Args:
        datasets: With the same bounds.
        rows: (rows, policies) for all data sets, or (datasets, rows, policies).
    """

    def __init__(self, datasets: Sequence[Atoms], rows: Floats) -> None:
        self._table = Table(datasets)
        rows = np.broadcast_to(rows, (len(datasets), *rows.shape[-2:]))
        self._dataset = np.repeat(np.arange(len(datasets)), rows.shape[1])
        self._rows = rows.reshape(-1, rows.shape[2])
        self.events = self._table.totals[self._dataset]
        self.edges = target_range(self._rows, self._table.bounds)

    def __len__(self) -> int:
        return len(self._rows)

    def solve(
        self, lines: Any, points: Floats, start: Iterate | None = None
    ) -> tuple[Solved, Floats]:
        """The solution and the slope nτ at attainable points, each on its own line."""
        rows = self._rows[lines].T
        inverse = rows / (rows**2).sum(axis=0)
        values = inverse * points + (1 - inverse * rows.sum(axis=0)) / 2
        case = self._table.case(self._dataset[lines], rows[None])
        solved = self._table.solve(case, values, start).checked()
        return solved, self.events[lines] * solved.iterate.multipliers[-1]

    @cached_property
    def peaks(self) -> Peaks:
        """Without the constraint on the target, the data's rows get the masses cᵢ / (n sᵢ).

        What is left of the mass and of the mean weight lies on the box's boundary, where its
        reward is free. That makes the maximum flat.
        """
        table, rows = self._table, self._table.rows
        datasets, policies = len(table.totals), len(table.bounds)
        case = table.case(np.arange(datasets), np.zeros((1, policies, datasets)))
        values = np.zeros((policies, datasets))
        # One more step from the solution leaves only rounding in β.
        solved = table.solve(case, values, table.solve(case, values).checked().iterate).checked()
        beta = solved.iterate.multipliers[:policies]

        sizes = np.diff(table.first, append=len(rows.counts))
        slack = 1 + (np.repeat(beta, sizes, axis=1) * (rows.weights - 1)).sum(axis=0)

        def mean(terms: Floats) -> Floats:
            return (
                np.add.reduceat(terms * (rows.counts / slack), table.first, axis=1) / table.totals
            )

        excess = mean(rows.weights - 1) * (solved.iterate.active != NO_VERTEX).any(axis=0)
        mass = np.maximum((beta * excess).sum(axis=0), 0)[:, None]
        weight = np.clip(mass - excess.T, mass * table.bounds[:, 0], mass * table.bounds[:, 1])
        of = self._dataset
        observed = (self._rows * mean(rows.weights * rows.rewards).T[of]).sum(axis=1)
        spread = target_range(self._rows, table.bounds, mass[of, 0], weight[of])
        spread[np.ptp(spread, axis=1) < 1e-14] = 0
        ends = np.clip(observed[:, None] + spread, self.edges[:, :1], self.edges[:, 1:])
        ends = np.where(np.abs(ends - self.edges[:, 1:]) < 1e-15, self.edges[:, 1:], ends)
        return Peaks(solved.log_likelihood[of], ends)

    def crossings(self, drops: Sequence[float]) -> Floats:
        """The ends of the set within each drop of the maximum, as (lines, drops, 2)."""
        shape = (len(self), len(drops), 2)
        lines, which, sides = np.indices(shape).reshape(3, -1)
        search = crossing.begin(
            self.peaks.ends[lines, sides],
            self.edges[lines, sides],
            np.maximum(drops, 1e-300)[which],
            self.events[lines],
        )
        iterate = cold(self._rows.shape[1] + 1, len(lines))
        for _ in range(crossing.MAX_ROUNDS):
            left = np.flatnonzero(~search.done)
            if not len(left):
                return search.point.reshape(shape)
            some = pick(search, left)
            solved, slope = self.solve(lines[left], some.point, pick(iterate, left))
            fall = self.peaks.log_likelihood[lines[left]] - solved.log_likelihood
            updates = *crossing.advance(some, fall, slope), *solved.iterate
            for whole, part in zip((*search, *iterate), updates, strict=True):
                whole[..., left] = part
        raise SolverError("The search for an end of the Wilks interval did not settle.")
