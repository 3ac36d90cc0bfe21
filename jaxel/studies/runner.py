"""Run any study: compute the replicates that its folder lacks, then summarise and draw."""

import csv
import dataclasses
import io
import os
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import jax

import jaxel
from jaxel._checks import check_whole
from jaxel.errors import InputError, warn
from jaxel.progress import progress
from jaxel.simulation.protocols import require_members
from jaxel.storage import PathLike
from jaxel.studies.protocols import Results, Row, Study
from jaxel.studies.settings import describe
from jaxel.studies.store import Store
from jaxel.studies.workers import Recorder, compute_in_workers, device_count

LARGEST_DEFAULT_SHARD = 250
# Enough shards to keep workers evenly busy, and to lose little when killed.
SHARDS_A_WORKER = 10


def run_study(
    study: Study,
    out: PathLike,
    replicates: int,
    *,
    workers: int | None = None,
    shard_size: int | None = None,
    show_progress: bool = True,
) -> Results:
    """Compute the replicates that `out` lacks, and write the summary and the figures there.

    The numbers depend on the study alone: not on `workers`, `shard_size` or any interruption.

    Args:
        study: The settings. A folder filled from other settings is refused.
        out: The study's folder.
        replicates: How many in all. Raising it later computes only the new ones.
        workers: Processes to compute in; by default one for each GPU, or else for each CPU core.
            With 1, everything runs in this process.
        shard_size: Replicates in each stored file; by default at most 250.
    """
    store = open_store(study, out)
    replicates = check_whole(replicates, "replicates")
    fill(study, store, range(replicates), workers, shard_size, show_progress)
    return merge(study, store, replicates)


def load_results(out: PathLike, replicates: int | None = None) -> Results:
    """Each replicate's stored results. It computes nothing, and names any that are missing."""
    wanted = None if replicates is None else check_whole(replicates, "replicates")
    return Store.existing(out).results(wanted)


def open_store(study: Study, out: PathLike) -> Store:
    """The store of `study` in `out`. Nothing is read or written yet."""
    require_members(study, Study, "study")
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out is {out!r}. Give the path of a folder.")
    return Store(Path(out).expanduser(), study.name, describe(study))


def fill(
    study: Study,
    store: Store,
    wanted: range,
    workers: int | None = None,
    shard_size: int | None = None,
    show_progress: bool = True,
) -> None:
    """Compute and store whichever of the `wanted` replicates are missing."""
    since = time.process_time()
    workers = device_count() if workers is None else check_whole(workers, "workers")
    if shard_size is not None:
        shard_size = check_whole(shard_size, "shard_size")
    store.claim()
    if dataclasses.is_dataclass(study):
        # A copy has nothing fitted or compiled for an environment that has since been changed.
        study = dataclasses.replace(study)  # type: ignore[type-var]
    lacking = sum(map(len, store.missing(wanted)))
    size = shard_size or min(LARGEST_DEFAULT_SHARD, max(25, lacking // (workers * SHARDS_A_WORKER)))
    workers = max(1, min(workers, -(-lacking // size)))
    run = _describe_run(workers)
    recorder = Recorder(run, since)
    if (constants := store.constants()) is None:
        with store.locked():
            if (constants := store.constants()) is None:
                store.write(prepared := recorder.constants(study))
                constants = prepared.arrays

    shards = _missing_shards(store, wanted, size)
    if workers == 1:
        parts = (recorder.shard(study, shard, constants) for shard in shards)
    else:
        parts = compute_in_workers(study, constants, shards, workers, run)
    label = f"{study.name.capitalize()} study"
    done = len(wanted) - lacking
    with (
        closing(parts),
        progress(label, len(wanted), unit="replicates", done=done, show=show_progress) as advance,
    ):
        for part in parts:
            store.write(part)
            advance(len(part.replicates))


def merge(study: Study, store: Store, replicates: int) -> Results:
    """Write the summary, the record of runs and the figures, from stored results alone."""
    from jaxel.plots.style import save_figure, style

    store.check()
    results = store.results(replicates)
    if len({repr((run["versions"], run["device"])) for run in results.runs}) > 1:
        warn(f"{store.folder} was computed with more than one device or version: see runs.json.")
    results = dataclasses.replace(results, summary=list(study.summarise(results)))
    with store.locked(), style():
        store.write_text("summary.csv", _as_csv(results.summary))
        total = round(sum(run["core_seconds"] for run in results.runs), 3)
        store.write_json("runs.json", {"core_seconds": total, "runs": results.runs})
        for name, figure in study.draw(results).items():
            for suffix in ("png", "pdf"):
                save_figure(figure, store.folder / f"{name}.{suffix}")
    return results


def _missing_shards(store: Store, wanted: range, size: int) -> Iterator[range]:
    """Looks again before each shard, to skip what another process has stored meanwhile."""
    while gaps := store.missing(wanted):
        yield (shard := gaps[0][:size])
        wanted = range(shard.stop, wanted.stop)


def _describe_run(workers: int) -> Row:
    device = jax.local_devices()[0]
    return {
        "started": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "workers": workers,
        "device": _processor() if device.platform == "cpu" else device.device_kind,
        "versions": {
            "jaxel": jaxel.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in ("jax", "numpy", "scipy")},
        },
    }


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: _as_cell(cell) for column, cell in row.items()} for row in rows)
    return text.getvalue()


def _as_cell(cell: object) -> object:
    if isinstance(cell, float):
        return f"{cell:.10g}"
    # A spreadsheet would run a name that starts like a formula.
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
