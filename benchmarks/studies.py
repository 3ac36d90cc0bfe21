"""Timings of the paper's two studies."""

import tempfile
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from benchmarks.baseline import baseline
from benchmarks.common import PAPER_SIZES, Row, paper_logs, seconds, unit_grid
from benchmarks.speed import spot_checks
from jaxel.studies import ComparisonStudy, CoverageStudy, run_study


def shard() -> Iterator[Row]:
    """One shard of each study, once compiled, on one core."""
    constants = {"true_value": np.full(2, 0.5)}
    for study, replicates in ((CoverageStudy(), range(100)), (ComparisonStudy(), range(25))):
        with jax.enable_x64(True):
            taken = seconds(partial(study.compute, replicates, constants), repeats=2)
        yield {"study": study.name, "replicates": len(replicates), "seconds": taken}


def studies() -> Iterator[Row]:
    """Both studies in full, from an empty cache, against the baseline's cost a point × their grids.

    The baseline's figure is an extrapolation, which leaves out the differences and Wilks intervals.
    """
    jax.config.update("jax_enable_compilation_cache", False)
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.append(
            duration_secs * ("backend_compile" in event)
        )
    )
    ours = []
    for study, replicates in ((CoverageStudy(), 10_000), (ComparisonStudy(), 500)):
        with tempfile.TemporaryDirectory() as folder:
            runs = run_study(study, folder, replicates, workers=1).runs
        ours.append(sum(run["core_seconds"] for run in runs))
    compiler, logs, theirs = sum(compiling), paper_logs(1), 0.0
    for size in PAPER_SIZES:
        for policies, points in (((0,), 10**8), ((1,), 10**8), ((0, 1), 500 * 10**6)):
            (data,) = logs.datasets(size, *policies)
            grid = unit_grid(10**4, len(policies))
            theirs += points * baseline(data, grid[spot_checks(grid)[:15]])[0]
    yield {
        "coverage, core-seconds": round(ours[0]),
        "comparison": round(ours[1]),
        "of both, in XLA's compiler": round(compiler),
        "baseline, core-days": round(theirs / 86400),
        "speed-up": round(theirs / sum(ours)),
    }
