"""What the benchmarks share: the paper's data, grids and a timer."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from jaxel._checks import Floats

Row = dict[str, Any]

PAPER_SIZES = (8, 14, 24, 40, 69, 118, 203, 348, 597, 1024)


def paper_logs(replicates: int) -> Any:
    from jaxel.simulation import PaperBandit, Simulator, paper_policies

    return Simulator(PaperBandit(), paper_policies()).logs(range(replicates), max(PAPER_SIZES))


def unit_grid(points: int, dimensions: int) -> Floats:
    """Cell midpoints over all of [0, 1] in each dimension, far tails included."""
    side = int(np.ceil(points ** (1 / dimensions)))
    return (np.indices((side,) * dimensions).reshape(dimensions, -1).T + 0.5) / side


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time, after one run that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


@contextmanager
def blocking_calls() -> Iterator[list[int]]:
    """One entry each time that the host reads a result with a program queued since it last did."""
    import jax

    waits: list[int] = []
    queued = [0]
    array: Any = type(jax.numpy.zeros(()))

    def counted(owner: Any, name: str, reads: bool) -> Any:
        method = getattr(owner, name)

        def call(*arguments: Any, **options: Any) -> Any:
            if reads and queued[0]:
                waits.append(queued[0])
            queued[0] = 0 if reads else queued[0] + 1
            return method(*arguments, **options)

        return patch.object(owner, name, call)

    # On a CPU, NumPy reads an array through its buffer, which only NumPy's own functions show.
    def reading(function: Any) -> Any:
        def call(given: Any, *arguments: Any, **options: Any) -> Any:
            if isinstance(given, array):
                given.__array__()
            return function(given, *arguments, **options)

        return patch.object(np, function.__name__, call)

    with (
        counted(jax.stages.Compiled, "__call__", reads=False),
        counted(array, "__array__", reads=True),
        counted(array, "__bool__", reads=True),
        counted(array, "__float__", reads=True),
        reading(np.asarray),
        reading(np.array),
    ):
        yield waits


def peak_megabytes() -> float:
    import resource
    import sys

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
