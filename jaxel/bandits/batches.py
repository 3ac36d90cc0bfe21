"""From logs to moment problems, and one function of each of many logs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.backends import namespace
from jaxel.backends.choice import run_compiled, worth_compiling
from jaxel.backends.trees import leaves, tree_map
from jaxel.bandits.data import Atoms, BanditData
from jaxel.bandits.scores import Scores
from jaxel.errors import SolverError
from jaxel.pure.box import Box
from jaxel.pure.dual import Moments, Rows
from jaxel.pure.hull import CutHull
from jaxel.pure.tables import SHORT, compiled_shape, padded

# After about so many logs, compiling would have been quicker: for a posterior, which has a `side`,
# and for a maximum or a Wilks interval.
_POSTERIORS_ON_NUMPY, _OTHERS_ON_NUMPY = 100, 500
_ROWS_ON_NUMPY = 4_000_000  # or after so many rows


def failure(what: str) -> SolverError:
    return SolverError(
        f"The solver failed {what}, so no number is given. This can happen within rounding of the "
        "edge of the attainable values, or with huge counts under a prior that is infinite there."
    )


def checked(numbers: Any, what: str) -> Any:
    if any(np.isnan(part).any() for part in leaves(numbers)):
        raise failure(what)
    return numbers


def moments_of(log: Atoms | Scores, contrast: Floats) -> Moments:
    controls, outcomes, counts, *_ = log
    rows = Rows(*(np.ascontiguousarray(np.atleast_2d(part.T)) for part in (controls, outcomes)))
    support: Box | CutHull = Box(*log.bounds.T)
    if isinstance(log, Scores):
        support = CutHull(Rows(*np.split(np.ascontiguousarray(log.vertices.T), 2)))
    return Moments(rows, counts, np.int32(len(counts)), support, contrast)


def lanes_for(rows: int = SHORT, targets: int = 1) -> int:
    """A log is always compiled among the same number of others, so no digit depends on them."""
    from jaxel.backends import device

    if rows > SHORT:
        return 1
    # One joint grid is enough to fill a CPU's lanes.
    return device.lanes(16, 2**21, 512) if targets == 1 else device.lanes(1, 2**25, 512)


@np.errstate(all="ignore")
def of_one_log(function: Callable[..., Any], moments: Moments, *shared: Any, **static: Any) -> Any:
    """`function(moments, *shared, **static)` in NumPy arrays, compiled once it is repeated."""
    if not _is_repeated(function, compiled_shape(moments), 1, shared, static):
        return function(moments, *shared, **static)
    return tree_map(np.asarray, run_compiled(function, padded(moments), *shared, **static))


@np.errstate(all="ignore")
def of_each_log(
    function: Callable[..., Any],
    datasets: Sequence[BanditData],
    contrast: Floats,
    *shared: Any,
    least_rows: int = SHORT,
    **static: Any,
) -> Any:
    """The same for each data set, along a first axis. Equal data sets are computed once.

    A compiled function sees tables of `least_rows` rows or, by doubling, of as many as it needs.
    """
    wanted, places = np.unique(originals(datasets), return_inverse=True)
    logs = [moments_of(datasets[index]._atoms, contrast) for index in wanted]
    by_shape = defaultdict(list)
    for index, log in enumerate(logs):
        by_shape[compiled_shape(log, least_rows)].append(index)
    found, order = [], []
    for shape, indices in by_shape.items():
        if not _is_repeated(function, (*shape, "batch"), len(indices), shared, static):
            results = (function(logs[index], *shared, **static) for index in indices)
            found += [tree_map(lambda part: np.asarray(part)[None], each) for each in results]
            order += indices
            continue
        lanes = lanes_for(max(shape[:2]), len(contrast))
        for first in range(0, len(indices), lanes):
            some = indices[first : first + lanes]
            batch = _stacked([padded(logs[index], least_rows) for index in some], lanes)
            settings = tuple(static.items())
            found.append(run_compiled(_mapped, batch, shared, function=function, static=settings))
            order += [*some, *[len(logs)] * (lanes - len(some))]
    # The host waits for the device only here, when all the work has been queued.
    rows = np.argsort(order, kind="stable")[places]
    return tree_map(lambda *parts: np.concatenate(parts)[rows], *found)


def originals(datasets: Sequence[BanditData]) -> list[int]:
    """For each data set, the first that equals it."""
    keys = ((data.lower_is_better, *(each.tobytes() for each in data._atoms)) for data in datasets)
    first: dict[Any, int] = {}
    return [first.setdefault(key, index) for index, key in enumerate(keys)]


def _is_repeated(function: Any, shape: Any, logs: int, shared: Any, static: Any) -> bool:
    kind = function, shape, *map(np.shape, shared), *static.items()
    most = _POSTERIORS_ON_NUMPY if "side" in static else _OTHERS_ON_NUMPY
    return worth_compiling(kind, logs * (1 / most + shape[0] / _ROWS_ON_NUMPY), 1)


def _stacked(logs: list[Moments], lanes: int) -> Moments:
    """A batch: each log's rows, counts and support along a first axis. Spare lanes are copies."""
    logs = logs + logs[:1] * (lanes - len(logs))
    batch = tree_map(lambda *parts: np.stack(parts), *logs)
    return batch._replace(used=batch.used.max(), contrast=logs[0].contrast)


def _mapped(batch: Moments, shared: Any, *, function: Callable[..., Any], static: Any) -> Any:
    def one(rows: Rows, counts: Any, support: Any) -> Any:
        log = batch._replace(rows=rows, counts=counts, support=support)
        return partial(function, **dict(static))(log, *shared)

    return namespace(batch).each(one, batch.rows, batch.counts, batch.support)
