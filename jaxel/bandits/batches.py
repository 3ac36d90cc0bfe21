"""Logs side by side on the device, in arrays of a few fixed shapes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import Floats
from jaxel._precision import float64
from jaxel._traces import kernel, platform
from jaxel.bandits.data import Atoms, BanditData
from jaxel.errors import SolverError
from jaxel.pure.box import Box
from jaxel.pure.dual import SHORT, Moments, Rows
from jaxel.pure.fill import Effort
from jaxel.pure.grid import even_grid, filled
from jaxel.pure.hpd import level_set
from jaxel.pure.marginals import line_of
from jaxel.pure.maximum import Peak, flat_set, peak
from jaxel.pure.mesh import Frame, widths, wilks_frame
from jaxel.pure.weigh import coarseness
from jaxel.pure.wilks import crossings, wilks_drop

T = TypeVar("T")

MOST_MISPLACED = 1e-4  # the share of a posterior that interpolation may misplace
_CELLS_OF_AN_INTERVAL = 2048  # enough for a smooth density, which is checked
# The axis of each field that runs over the logs. They share the rest.
LOGS = Moments(0, 0, None, None, None)  # type: ignore[arg-type]


def failure(what: str) -> SolverError:
    return SolverError(
        f"The solver failed {what}, so no number is given. This can happen within rounding of the "
        "edge of the attainable values, or with huge counts under a prior that is infinite there."
    )


def checked(numbers: Any, what: str) -> Any:
    numbers = jax.tree.map(np.asarray, numbers)
    if any(np.isnan(part).any() for part in jax.tree.leaves(numbers)):
        raise failure(what)
    return numbers


def drop_at(level: float, targets: int = 1) -> Floats:
    with float64():
        return np.asarray(wilks_drop(np.float64(level), np.int32(targets)))


def lanes_for(atoms: Atoms) -> int:
    """A log is always solved among the same number of others, so that no digit depends on them."""
    return 1 if len(atoms.counts) > SHORT else 16 if platform() == "cpu" else 512


def padded_moments(logs: Sequence[Atoms], contrast: Floats) -> Moments:
    """Only the rows in use are visited, so a few sizes of table serve all logs."""
    used, size = max(len(atoms.counts) for atoms in logs), SHORT
    while size < used:
        size *= 16 if size == SHORT else 4
    table = np.zeros((len(logs), len(logs[0].bounds) + 2, size))
    for part, (weights, rewards, counts, _) in zip(table, logs, strict=True):
        part[:-2, : len(counts)], part[-2:, : len(counts)] = weights.T, (rewards, counts)
        part[:-1, len(counts) :] = part[:-1, :1]
    rows, box = Rows(table[:, :-2], table[:, -2:-1]), Box(*logs[0].bounds.T)
    return Moments(rows, table[:, -1], np.int32(used), box, contrast)  # type: ignore[arg-type]


class Batch:
    """Up to `lanes_for` logs with the same bounds. Results have one entry a log."""

    def __init__(self, logs: Sequence[Atoms], contrast: Floats) -> None:
        self.logs, self.contrast, spare = logs, contrast, lanes_for(logs[0]) - len(logs)
        with float64():
            self.moments = jax.device_put(padded_moments([*logs, *[logs[0]] * spare], contrast))

    @cached_property
    def top(self) -> Peak:
        with float64():
            return checked(_peaks(self.moments.along(self.contrast[0])), "at the maximum")

    def flat_sets(self) -> Floats:
        with float64():
            return checked(_flat_sets(self.moments, self.top), "at the maximum")[: len(self.logs)]

    def crossings(self, direction: Floats, drop: Any) -> Floats:
        with float64():
            ends = _crossings(self.moments.along(direction), self.top, np.float64(drop))
        return checked(ends, "at an end of the Wilks interval")[: len(self.logs)]

    def frames(self, drop: float) -> Frame:
        """Where each log's likelihood is within `drop` of its maximum. Spare lanes are included."""
        lanes = len(self.moments.counts)
        if len(self.contrast) == 1:
            ends = np.resize(self.crossings(self.contrast[0], drop), (lanes, 1, 2))
            return Frame(ends, np.zeros(lanes))  # type: ignore[arg-type]
        with float64():
            return checked(_frames(self.moments, self.top, np.float64(drop)), "in placing the grid")

    def flat_hpds(self, drop: float, side: int, levels: Floats) -> tuple[Floats, Floats]:
        """One target's HPD intervals and mean under a flat prior. NaN where the grid needs more."""
        frames, side = self.frames(drop), min(side, _CELLS_OF_AN_INTERVAL)
        with float64():
            found = _flat_hpds(self.moments, self.top, frames, levels, side=side)
        return jax.tree.map(lambda part: np.asarray(part)[: len(self.logs)], found)


@kernel
def _peaks(moments: Moments) -> Peak:
    return jax.vmap(peak, (LOGS,))(moments)


@kernel
def _flat_sets(moments: Moments, top: Peak) -> Array:
    return jax.vmap(flat_set, (LOGS, 0))(moments, top)


@kernel
def _crossings(moments: Moments, top: Peak, drop: Array) -> Array:
    return jax.vmap(crossings, (LOGS, 0, None))(moments, top, drop)


@kernel
def _frames(moments: Moments, top: Peak, drop: Array) -> Frame:
    return jax.vmap(wilks_frame, (LOGS, 0, None))(moments, top, drop)


@kernel
def _flat_hpds(
    moments: Moments, top: Peak, frames: Frame, levels: Array, *, side: int
) -> tuple[Array, Array]:
    """Only the answers leave the device, and no grid."""

    def answers(moments: Moments, top: Peak, frame: Frame) -> tuple[Array, Array]:
        grid = even_grid(moments, frame, side)
        (density, _), misplaced = filled(moments, top, grid, Effort(64, 2e-6))
        line = line_of(grid.mesh.edges[0], density * grid.mesh.sizes(), density)
        ends = jax.vmap(lambda level: level_set(*line, level, None, modes=1)[0])(levels)
        mean = widths(line.cumulative) @ grid.points[0]
        if side == _CELLS_OF_AN_INTERVAL:
            misplaced += coarseness(density, grid.mesh)
        return ends, jnp.where(misplaced < MOST_MISPLACED, mean, jnp.nan)

    return jax.vmap(answers, (LOGS, 0, 0))(moments, top, frames)


def batched(
    datasets: Sequence[BanditData], compute: Callable[[list[Atoms]], Iterable[T]]
) -> Iterator[T]:
    """`compute`'s result for each data set, in order. Equal data sets are computed once."""
    first_seen: dict[Any, int] = {}
    originals = [
        first_seen.setdefault(tuple(array.tobytes() for array in data._atoms), index)
        for index, data in enumerate(datasets)
    ]

    def results() -> Iterator[T]:
        for lanes, run in groupby((datasets[i]._atoms for i in first_seen.values()), lanes_for):
            while logs := list(islice(run, lanes)):
                yield from compute(logs)

    last_use = {original: index for index, original in enumerate(originals)}
    fresh, kept = results(), {}
    for index, original in enumerate(originals):
        if original == index:
            kept[index] = next(fresh)
        yield kept.pop(original) if last_use[original] == index else kept[original]
