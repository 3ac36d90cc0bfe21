"""Logs side by side on the device, in arrays of a few fixed shapes.

A `Batch` only queues work. `each_log` waits once, for the answers of them all.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel import _device
from jaxel._checks import Floats
from jaxel._precision import float64
from jaxel._traces import kernel
from jaxel.bandits.data import Atoms, BanditData
from jaxel.bandits.resident import Resident
from jaxel.bandits.scores import FEW_VERTICES, Scores
from jaxel.errors import SolverError
from jaxel.pure.answers import Answers, flat_answers
from jaxel.pure.box import Box
from jaxel.pure.dual import SHORT, Moments, Rows
from jaxel.pure.hull import CutHull
from jaxel.pure.maximum import Peak, flat_set, peak
from jaxel.pure.mesh import Frame, wilks_frame
from jaxel.pure.wilks import wilks_drop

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


def drop_at(level: float, targets: int = 1) -> Array:
    with float64():
        return wilks_drop(np.float64(level), np.int32(targets))


def lanes_for(rows: int = SHORT) -> int:
    """A log is always solved among the same number of others, so that no digit depends on them."""
    return 1 if rows > SHORT else _device.lanes(16, 2**21, 512)


def padded_moments(logs: Sequence[Atoms | Scores], contrast: Floats) -> Moments:
    """Only the rows in use are visited, so a few sizes of table serve all logs."""
    used, size = max(len(log.counts) for log in logs), SHORT
    while size < used:
        size *= 16 if size == SHORT else 4 if size < 2**19 else 2
    support, policies = _support(logs[0]), len(logs[0].bounds)
    table = np.zeros((len(logs), policies + logs[0][1][0].size + 1, size))
    for part, (controls, outcomes, counts, *_) in zip(table, logs, strict=True):
        part[:, : len(counts)] = np.vstack([controls.T, outcomes.T, counts])
        part[:-1, len(counts) :] = part[:-1, :1]
    rows = Rows(table[:, :policies], table[:, policies:-1])
    return Moments(rows, table[:, -1], np.int32(used), support, contrast)  # type: ignore[arg-type]


def _support(log: Atoms | Scores) -> Box | CutHull:
    if isinstance(log, Atoms):
        return Box(*log.bounds.T)
    size = FEW_VERTICES
    while size < len(log.vertices):
        size *= 8 if size < 2**17 else 2
    vertices = np.resize(log.vertices, (size, log.vertices.shape[1]))
    return CutHull(Rows(*np.split(np.ascontiguousarray(vertices.T), 2)))


class Batch:
    """Logs with the same bounds. The first `count` lanes are real, and the rest are copies."""

    def __init__(self, moments: Moments, count: int) -> None:
        self.contrast, self.count, self.moments = moments.contrast, count, moments

    @cached_property
    def top(self) -> Peak:
        return _peaks(self.moments.along(self.contrast[0]))

    def flat_sets(self) -> Array:
        return _flat_sets(self.moments, self.top)

    def crossings(self, direction: Any, drop: Any) -> Array:
        """The Wilks interval of one combination of the values, as (logs, 1, 2)."""
        return _frames(self.moments.along(direction), self.top, drop).spans

    def frames(self, drop: Any) -> Frame:
        """Where each log's likelihood is within `drop` of its maximum."""
        return _frames(self.moments, self.top, drop)

    def flat_answers(self, drop: Any, side: int, levels: Floats, questions: Floats) -> Answers:
        found = self.moments, self.top, self.frames(drop), np.int32(self.count)
        return _flat_answers(*found, (levels, questions), side=side)


@kernel
def _peaks(moments: Moments) -> Peak:
    return jax.vmap(peak, (LOGS,))(moments)


@kernel
def _flat_sets(moments: Moments, top: Peak) -> Array:
    return jax.vmap(flat_set, (LOGS, 0))(moments, top)


@kernel
def _frames(moments: Moments, top: Peak, drop: Array) -> Frame:
    return jax.vmap(wilks_frame, (LOGS, 0, None))(moments, top, drop)


@kernel
def _flat_answers(
    moments: Moments,
    top: Peak,
    frames: Frame,
    count: Array,
    asked: tuple[Array, Array],
    *,
    side: int,
) -> Answers:
    def one(log: Any) -> Any:
        rows, counts, top, frame = log
        return flat_answers(moments._replace(rows=rows, counts=counts), top, frame, *asked, side)

    logs, lanes = (moments.rows, moments.counts, top, frames), len(moments.counts)
    if len(moments.contrast) == 1:
        return jax.vmap(one)(logs)
    if together := _device.lanes(0, 2**25, lanes):
        return jax.lax.map(one, logs, batch_size=together)

    # One joint grid fills a CPU's lanes, and spare logs then cost nothing.
    def store(index: Array, found: Any) -> Any:
        answers = one(jax.tree.map(lambda part: part[index], logs))
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), found, answers)

    empty = Answers(jnp.zeros(lanes, bool), jnp.zeros((lanes, len(asked[1]))))
    return jax.lax.fori_loop(0, count, store, empty)


def originals(datasets: Sequence[BanditData]) -> list[int]:
    """For each data set, the first that equals it."""
    if isinstance(datasets, Resident):
        keys: Any = map(tuple, datasets.prints.tolist())
    else:
        keys = (tuple(array.tobytes() for array in data._atoms) for data in datasets)
    first: dict[Any, int] = {}
    return [first.setdefault(key, index) for index, key in enumerate(keys)]


def each_log(
    datasets: Sequence[BanditData], contrast: Floats, compute: Callable[[Batch], Any]
) -> Any:
    """`compute`'s arrays on the host, with one entry a data set. Equal ones are computed once."""
    wanted, places = np.unique(originals(datasets), return_inverse=True)
    with float64():
        found = [(compute(each), each.count) for each in _batches(datasets, wanted, contrast)]
    parts, counts = zip(*jax.device_get(found), strict=True)
    return jax.tree.map(
        lambda *some: np.concatenate([a[:n] for a, n in zip(some, counts, strict=True)])[places],
        *parts,
    )


def _batches(datasets: Sequence[BanditData], wanted: Any, contrast: Floats) -> Iterator[Batch]:
    if isinstance(datasets, Resident):
        lanes, key = lanes_for(), contrast.tobytes()
        if key not in datasets.batches:
            tables = enumerate(datasets.tables(wanted, lanes, contrast))
            datasets.batches[key] = [
                Batch(t, min(lanes, len(wanted) - i * lanes)) for i, t in tables
            ]
        yield from datasets.batches[key]
        return

    def lanes_of(log: Atoms | Scores) -> int:
        # Scores have vertices of their own, and a batch shares its support.
        return 1 if isinstance(log, Scores) else lanes_for(len(log.counts))

    for lanes, run in groupby((datasets[index]._atoms for index in wanted), lanes_of):
        while logs := list(islice(run, lanes)):
            table = padded_moments([*logs, *[logs[0]] * (lanes - len(logs))], contrast)
            yield Batch(jax.device_put(table)._replace(contrast=contrast), len(logs))
