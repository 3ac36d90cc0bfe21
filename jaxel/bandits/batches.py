"""Turn logs into moment problems, and apply one function to many logs, in batches."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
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
from jaxel.pure.rows import FEW_ROWS, compiled_shape, padded, padded_rows, padded_vertices

# NumPy computes about this many logs of one shape before compiling pays. The first number is for
# posteriors (the functions that take a `side`), and the second for all other functions.
_POSTERIORS_ON_NUMPY, _OTHERS_ON_NUMPY = 100, 500
_ROWS_ON_NUMPY = 4_000_000  # compiling also pays once the logs have this many rows in all
# Shorter logs are padded to this many rows, which costs less than compiling for each length.
_LEAST_ROWS = 512
# How many logs of `_LEAST_ROWS` rows a batch holds, keyed by the number of targets. On a CPU, the
# points of a single joint grid already fill the SIMD lanes, so a batch holds one log.
_LANES_ON_A_CPU, _LANES_ON_AN_ACCELERATOR = {1: 16, 2: 1}, {1: 4096, 2: 256}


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


@np.errstate(all="ignore")
def of_one_log(function: Callable[..., Any], moments: Moments, *shared: Any, **static: Any) -> Any:
    """`function(moments, *shared, **static)` as NumPy arrays. Frequent calls are compiled."""
    if not _is_repeated(function, compiled_shape(moments), 1, shared, static):
        return function(moments, *shared, **static)
    return tree_map(np.asarray, run_compiled(function, padded(moments), *shared, **static))


@np.errstate(all="ignore")
def of_each_log(
    function: Callable[..., Any],
    datasets: Sequence[BanditData],
    contrast: Floats,
    *shared: Any,
    least_rows: int = _LEAST_ROWS,
    **static: Any,
) -> Any:
    """`function` of each data set, stacked along a first axis. Equal data sets are computed once.

    If the function is compiled, each log is padded to at least `least_rows` rows.
    """
    wanted, places = np.unique(originals(datasets), return_inverse=True)
    logs = [datasets[index]._atoms for index in wanted.tolist()]
    by_shape = defaultdict(list)
    # Sort the logs by length, since every log in a batch takes as long as the longest.
    for index in np.argsort([len(log.counts) for log in logs], kind="stable").tolist():
        rows, vertices = len(logs[index].counts), _vertex_count(logs[index])
        by_shape[padded_rows(rows, least_rows), padded_vertices(vertices)].append(index)
    found: list[tuple[Any, int]] = []
    order = []
    for shape, indices in by_shape.items():
        some = [logs[index] for index in indices]
        if _is_repeated(function, (*shape, contrast.shape), len(some), shared, static):
            found += _in_batches(function, some, contrast, shape, shared, static)
        else:
            results = (function(moments_of(log, contrast), *shared, **static) for log in some)
            found += [(tree_map(lambda part: np.asarray(part)[None], one), 1) for one in results]
        order += indices
    # The host waits for the device only here, when all the work has been queued.
    parts = (tree_map(partial(_first, count), results) for results, count in found)
    asked = np.argsort(order)[places]
    return tree_map(lambda *each: np.concatenate(each)[asked], *parts)


def originals(datasets: Sequence[BanditData]) -> list[int]:
    """For each data set, the index of the first with equal `_atoms` and `lower_is_better`."""
    keys = ((data.lower_is_better, *[each.tobytes() for each in data._atoms]) for data in datasets)
    first: dict[Any, int] = {}
    return [first.setdefault(key, index) for index, key in enumerate(keys)]


def _is_repeated(function: Any, shape: Any, logs: int, shared: Any, static: Any) -> bool:
    kind = function, shape, *map(np.shape, shared), *static.items()
    most = _POSTERIORS_ON_NUMPY if "side" in static else _OTHERS_ON_NUMPY
    return worth_compiling(kind, logs * (1 / most + shape[0] / _ROWS_ON_NUMPY), 1)


def _in_batches(
    function: Callable[..., Any],
    logs: list[Any],
    contrast: Floats,
    shape: tuple[int, int],
    shared: Any,
    static: Any,
) -> Iterator[tuple[Any, int]]:
    """Each batch's results, still on the device, and how many of its lanes hold a log."""
    from jaxel.backends import device
    from jaxel.backends.precision import float64

    with float64():
        one = tree_map(_outline, (_stacked(logs[:1], contrast, *shape), shared))
        program, lanes = _program(function, tuple(static.items()), one, device.current())
        for first in range(0, len(logs), lanes):
            some = logs[first : first + lanes]
            yield program(_stacked(some, contrast, *shape, lanes), shared), len(some)


@lru_cache(maxsize=64)
def _program(function: Callable[..., Any], static: Any, one: Any, _: Any) -> tuple[Any, int]:
    """`function` compiled for a batch, and the batch's size, from the array shapes of `one` log.

    The batch size never depends on how many logs there are, so the program's rounding does not.
    """
    from jaxel.backends import device
    from jaxel.backends.on_jax import compiled

    def compiled_for(lanes: int) -> Any:
        parts = tree_map(lambda each: each.update(shape=(lanes, *each.shape[1:])), _by_log(log))
        batch = log._replace(rows=parts[0], counts=parts[1], support=parts[2])
        mapped: Any = compiled(_mapped, ("function", "static"))
        return mapped.lower(batch, shared, function=function, static=static).compile()

    log, shared = one
    rows, targets = max(part.shape[-1] for part in leaves(_by_log(log))), log.contrast.shape[0]
    if not device.is_accelerator():
        lanes = _LANES_ON_A_CPU[min(targets, 2)] * max(_LEAST_ROWS // rows, 1)
        lanes = lanes if rows <= FEW_ROWS else 1
        return compiled_for(lanes), lanes
    lanes = max(
        _LANES_ON_AN_ACCELERATOR[min(targets, 2)] * _LEAST_ROWS // max(rows, _LEAST_ROWS), 1
    )
    program = compiled_for(lanes)
    needs = program.memory_analysis()
    fewer = device.fitting((needs.temp_size_in_bytes + needs.argument_size_in_bytes) / lanes, lanes)
    return (program if fewer == lanes else compiled_for(fewer)), fewer


def _outline(array: Any) -> Any:
    import jax

    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _first(count: int, part: Any) -> Any:
    return np.asarray(part)[:count]


def _vertex_count(log: Atoms | Scores) -> int:
    return len(log.vertices) if isinstance(log, Scores) else 0


def _stacked(
    logs: list[Any], contrast: Floats, rows: int, vertices: int, lanes: int = 1
) -> Moments:
    """A batch of logs of one kind, along a first axis. Spare lanes repeat the last log."""
    controls, outcomes, counts, *rest = zip(*logs, strict=True)
    places, is_real = _places(counts, rows, lanes)
    table = Rows(_columns(controls, places), _columns(outcomes, places))
    support: Box | CutHull
    if vertices:
        corners = _columns(rest[0], _places(rest[0], vertices, lanes)[0])
        support = CutHull(Rows(*np.split(corners, 2, axis=1)))
    else:
        support = Box(
            *np.array(rest[-1])[np.arange(lanes).clip(max=len(logs) - 1)].transpose(2, 0, 1)
        )
    used = np.int32(max(map(len, counts)))
    return Moments(table, np.concatenate(counts)[places] * is_real, used, support, contrast)


def _places(tables: Sequence[Floats], size: int, lanes: int) -> tuple[Any, Any]:
    """Indices into the joined `tables`, as (lanes, size), and a mask that is False on padding.

    A table of under `size` rows is padded with copies of its first row.
    """
    lengths, chosen = np.array([len(each) for each in tables]), np.arange(lanes)
    chosen = chosen.clip(max=len(tables) - 1)
    is_real = np.arange(size) < lengths[chosen, None]
    return (lengths.cumsum() - lengths)[chosen, None] + np.arange(size) * is_real, is_real


def _columns(tables: Sequence[Floats], places: Any) -> Floats:
    """The rows of the joined tables at `places`, as (lanes, columns, rows)."""
    joined = np.concatenate(tables)
    return np.stack([column[places] for column in joined.reshape(len(joined), -1).T], axis=1)


def _by_log(batch: Moments) -> tuple[Any, ...]:
    """The fields of a batch that differ from log to log, and so have a first axis of logs."""
    return batch.rows, batch.counts, batch.support


def _mapped(batch: Moments, shared: Any, *, function: Callable[..., Any], static: Any) -> Any:
    def one(rows: Rows, counts: Any, support: Any) -> Any:
        log = batch._replace(rows=rows, counts=counts, support=support)
        return partial(function, **dict(static))(log, *shared)

    return namespace(batch).each(one, *_by_log(batch))
