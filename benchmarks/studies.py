"""Timings of the paper's two studies."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

from benchmarks.baseline import baseline
from benchmarks.common import PAPER_SIZES, Row, blocking_calls, paper_logs, unit_grid
from benchmarks.speed import spot_checks
from jaxel.studies import ComparisonStudy, CoverageStudy, run_study


@contextmanager
def _programs(study: Any) -> Iterator[list[float]]:
    """The seconds of each compiled program. Waiting for each in turn makes a study no faster."""
    times: list[float] = []

    def timed(program: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            results = jax.block_until_ready(program(*arguments))
            times.append(time.perf_counter() - began)
            return results

        return call

    simulator, compiled = study.simulator, jax.stages.Compiled
    with (
        patch.object(compiled, "__call__", timed(compiled.__call__)),
        patch.dict(vars(simulator), _score_block=timed(simulator._score_block)),
    ):
        yield times


def shard() -> Iterator[Row]:
    """One shard of each study, once compiled, on one core."""
    constants = {"true_value": np.full(2, 0.5)}
    for study, replicates in ((CoverageStudy(), range(100)), (ComparisonStudy(), range(25))):
        with jax.enable_x64(True):
            with blocking_calls() as waits:
                study.compute(replicates, constants)
            with _programs(study) as times:
                began = time.perf_counter()
                study.compute(replicates, constants)
                taken = time.perf_counter() - began
        yield {
            "study": study.name,
            "replicates": len(replicates),
            "seconds": taken,
            "share in compiled programs": sum(times) / taken,
            "blocking calls": len(waits),
        }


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
