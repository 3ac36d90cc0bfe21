"""What the benchmarks share: the paper's data, grids and a timer."""

import time
from collections.abc import Callable
from typing import Any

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


def peak_megabytes() -> float:
    import resource
    import sys

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
