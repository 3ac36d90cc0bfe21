"""Feed any number of points and rows to compiled calls of a few fixed shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._checks import Floats
from jaxel._precision import float64
from jaxel.data import Atoms
from jaxel.errors import SolverError
from jaxel.likelihood.dual import MOST_UNROLLED, Case, Rows
from jaxel.likelihood.kernel import Layout, find_unbounded, solve_blocks
from jaxel.likelihood.stored_traces import traced_once
from jaxel.solver.newton import TOLERANCE, Limits
from jaxel.solver.problem import NO_VERTEX, Iterate, Outcome, Status

_LONG = 2048  # rows past which a few points are better summed along the rows than side by side
_LEAST_CAPACITY = 2**15
_USUAL_STEPS = 60

_solve_blocks = traced_once(solve_blocks, (Outcome, Iterate))


class Solved(NamedTuple):
    """Results with the points along the last axis. Only CONVERGED points hold numbers."""

    log_likelihood: Floats
    iterate: Iterate
    status: Any
    steps: Any

    def checked(self) -> "Solved":
        failed = self.status > Status.UNATTAINABLE
        if failed.any():
            raise SolverError(
                f"The solver failed at {failed.sum()} of {len(failed)} points (first: point "
                f"{failed.argmax()}, {Status(self.status[failed.argmax()]).name}), so no number is "
                "given. This can happen within rounding of the edge of the attainable values, or "
                "with huge counts under a prior that is infinite at an end."
            )
        return self


def pick(tree: Any, which: Any) -> Any:
    """Some points of arrays that have the points along the last axis."""
    return jax.tree.map(lambda array: array[..., which], tree)


def cold(unknowns: int, points: int) -> Iterate:
    return Iterate(np.zeros((unknowns, points)), np.full((unknowns, points), NO_VERTEX, np.int32))


class Table:
    """The distinct rows of one data set or many, end to end on the device."""

    def __init__(self, datasets: Sequence[Atoms]) -> None:
        self.bounds = datasets[0].bounds
        sizes = np.array([len(atoms.counts) for atoms in datasets])
        self._on_cpu = jax.default_backend() == "cpu"
        self._long = bool(sizes.max() > _LONG)
        step = 512 if self._long else 32
        padded = -(-sizes // step) * step
        self.first = np.cumsum(padded) - padded
        self.last = self.first + sizes
        self.totals = np.array([atoms.counts.sum() for atoms in datasets])

        capacity = _LEAST_CAPACITY
        while capacity < padded.sum():
            capacity *= 4
        columns = np.zeros((len(self.bounds) + 2, capacity))
        for atoms, first, last, size in zip(datasets, self.first, self.last, padded, strict=True):
            columns[:-2, first:last] = atoms.weights.T
            columns[-2:, first:last] = atoms.rewards, atoms.counts
            columns[:-1, last : first + size] = columns[:-1, first, None]
        self.rows = Rows(columns[:-2, : padded.sum()], *columns[-2:, : padded.sum()])
        with float64():
            self._device_rows = jax.device_put(Rows(columns[:-2], *columns[-2:]))

    def case(self, datasets: Any, contrast: Floats) -> Case:
        """For one index, a case that all points share. For an array of them, one a point."""
        return Case(self.first[datasets], self.last[datasets], self.totals[datasets], contrast)

    def solve(
        self,
        case: Case,
        values: Floats,
        start: Iterate | None = None,
        tolerance: float = TOLERANCE,
        budgets: Sequence[int] = (),
    ) -> Solved:
        """Solve at attainable policy values (policies, points).

        A block runs as long as its slowest point. So each of `budgets` is a pass of that many
        steps, after which the unfinished points are gathered into blocks of their own.
        """
        unknowns, count = len(values) + len(case.contrast), values.shape[1]
        layout = self._layout(unknowns, shared=np.ndim(case.total) == 0, count=count)
        passes = [Limits(tolerance, steps, steps) for steps in budgets]
        first, *later = *passes, Limits(tolerance, _USUAL_STEPS)
        solved = self._run(case, values, start or cold(unknowns, count), first, layout)
        # Whatever is left in the end gets a careful last try, from zero.
        for limits in (*later, None):
            left = np.flatnonzero(solved.status != Status.CONVERGED)
            if not len(left):
                break
            again = self._run(
                case if np.ndim(case.total) == 0 else pick(case, left),
                values[:, left],
                pick(solved.iterate, left) if limits else cold(unknowns, len(left)),
                limits or Limits(tolerance),
                layout if limits else layout._replace(careful=True),
            )
            again = again._replace(steps=again.steps + solved.steps[left])
            for whole, part in zip(jax.tree.leaves(solved), jax.tree.leaves(again), strict=True):
                whole[..., left] = part
        return solved

    def unbounded(self, case: Case, values: Floats) -> Any:
        """Whether the likelihood is zero at each of the policy values (policies, points)."""
        layout = Layout(False, 1, 64, 512 if self._long else 32)
        with float64():
            found = [
                find_unbounded(self._device_rows, self.bounds, case, block, layout)
                for block in _padded_pieces(values, layout.lanes, layout.lanes)
            ]
        return np.concatenate(found)[: values.shape[1]]

    def _layout(self, unknowns: int, shared: bool, count: int) -> Layout:
        unroll = unknowns <= MOST_UNROLLED
        if not self._on_cpu:  # few, large kernels: launching one costs more than idle lanes do
            lanes = 256 if self._long else 16384 if shared else 4096
            return Layout(unroll, 4, lanes, 512 if self._long else 32)
        if self._long and not (shared and unroll and count >= 256):
            return Layout(unroll, 16, 4, 512)
        if not unroll:
            return Layout(False, 32, 16, 32)
        return Layout(True, 32, 256, 8, careful=False) if shared else Layout(True, 32, 64, 8)

    def _run(
        self, case: Case, values: Floats, start: Iterate, limits: Limits, layout: Layout
    ) -> Solved:
        count, size = values.shape[1], layout.blocks * layout.lanes
        shared = np.ndim(case.total) == 0
        leaves, structure = jax.tree.flatten((None if shared else case, values, start))
        outcomes = []
        with float64():
            pieces = zip(
                *(_padded_pieces(leaf, size, layout.lanes) for leaf in leaves), strict=True
            )
            for first, piece in zip(range(0, count, size), pieces, strict=True):
                cases, *points = jax.tree.unflatten(structure, piece)
                blocks = -(-min(size, count - first) // layout.lanes)
                outcomes.append(
                    _solve_blocks(
                        self._device_rows,
                        self.bounds,
                        cases or case,
                        *points,
                        blocks,
                        limits,
                        layout,
                    )
                )
        iterate, objective, status, steps = jax.tree.map(
            lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *outcomes
        )
        # λ = 0 is feasible, so the maximum is at least 0 but for rounding.
        return Solved(np.minimum(-objective, 0.0), iterate, status, steps)


def _padded_pieces(array: Any, size: int, lanes: int) -> list[Any]:
    """`array` cut along its last axis. The last block of `lanes` is filled with its last point."""
    pieces = [array[..., first : first + size] for first in range(0, array.shape[-1], size)]
    used = pieces[-1].shape[-1]
    if used < size:
        last = np.zeros((*array.shape[:-1], size), array.dtype)
        last[..., :used] = pieces[-1]
        last[..., used : -(-used // lanes) * lanes] = array[..., -1:]
        pieces[-1] = last
    return pieces
