"""Run any study: compute the replicates that its folder lacks, then summarise and draw."""

import dataclasses
import os
import re
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from jaxel._checks import check_whole
from jaxel.backends import device
from jaxel.display.progress import progress
from jaxel.errors import InputError, warn
from jaxel.simulation.protocols import require_members
from jaxel.storage import PathLike
from jaxel.studies import machine
from jaxel.studies.methods import forget_traces
from jaxel.studies.protocols import Results, Study
from jaxel.studies.recheck import recheck
from jaxel.studies.settings import describe
from jaxel.studies.store import Shard, Store
from jaxel.studies.summary_csv import as_csv
from jaxel.studies.swept import swept_caption, swept_values, value_text
from jaxel.studies.workers import Recorder, compute_in_workers, method_axis

LARGEST_DEFAULT_SHARD = 250
ACCELERATOR_SHARD = 512  # the most replicates in a default shard on a GPU
# On a CPU, `_default_shard` aims at this many shards for each worker: enough to keep all workers
# busy to the end, and to lose little work if the study is killed.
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
        study: The settings. A folder filled from other settings is refused, and so is one whose
            numbers the present code does not repeat. Interval methods may be added or dropped.
        out: The study's folder.
        replicates: How many in all. Raising it later computes only the new ones.
        workers: Processes to compute in; by default one for each GPU, or else for each CPU core.
            With 1, everything runs in this process.
        shard_size: Replicates in each stored file; by default at most 250, or 512 on a GPU.
    """
    store = open_store(study, out)
    replicates = check_whole(replicates, "replicates")
    compute_missing(study, store, range(replicates), workers, shard_size, show_progress)
    return merge(study, store, replicates)


def load_results(out: PathLike, replicates: int | None = None) -> Results:
    """Each replicate's stored results. It computes nothing, and raises if any is missing."""
    wanted = None if replicates is None else check_whole(replicates, "replicates")
    return Store.existing(out).results(wanted)


def open_store(study: Study, out: PathLike) -> Store:
    """The store of `study` in `out`. Nothing is read or written yet."""
    require_members(study, Study, "study")
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out is {out!r}. Give the path of a folder.")
    return Store(Path(out).expanduser(), study.name, describe(study), method_axis(study))


def verify(study: Study, store: Store) -> None:
    """Raise if the present code does not repeat the folder's numbers. Nothing is written."""
    store.replace_outdated()
    recheck(Recorder(study, {}, since=0.0), store)


def compute_missing(
    study: Study,
    store: Store,
    wanted: range,
    workers: int | None = None,
    shard_size: int | None = None,
    show_progress: bool = True,
    rechecked: bool = False,
) -> None:
    """Compute and store the missing `wanted` replicates. `rechecked` says that `verify` passed."""
    since = time.process_time()
    if shard_size is not None:
        shard_size = check_whole(shard_size, "shard_size")
    if workers is not None:
        workers = check_whole(workers, "workers")
    if workers != 1:
        machine.leave_gpus_to_workers()
    workers = workers or machine.device_count()
    store.check()
    store.replace_outdated()
    for name, why in store.outdated().items():
        warn(f"In {store.folder}, {name} {why}, so it is computed again.")
    if dataclasses.is_dataclass(study):
        # Copy the study to drop its cached policies and compiled code, which are stale if the user
        # has changed its environment since the last run.
        study = dataclasses.replace(study)  # type: ignore[type-var]
    forget_traces(getattr(study, "methods", None))
    lacking = sum(len(gap.replicates) for gap in store.missing(wanted))
    size = shard_size or _default_shard(lacking, workers)
    workers = max(1, min(workers, -(-lacking // size)))
    run = machine.describe_run(workers)
    recorder = Recorder(study, run, since)
    prepared = recorder.constants() if store.constants() is None else None
    if not rechecked:
        recheck(recorder, store, prepared and prepared.arrays)
    store.claim(prepared)
    constants = store.constants() or {}

    shards = _missing_shards(store, wanted, size)
    if workers == 1:
        parts = (recorder.shard(shard, constants) for shard in shards)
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
            advance(len(part.shard.replicates))


def merge(study: Study, store: Store, replicates: int) -> Results:
    """Write the summary, the record of runs and the figures, from stored results alone."""
    from jaxel.display.plots.style import save_figure, style
    from jaxel.studies.figures.common import caption

    store.check()
    results = store.results(replicates)
    if len({repr((run["versions"], run["device"])) for run in results.runs}) > 1:
        warn(f"{store.folder} was computed with more than one device or version: see runs.json.")
    times = {name: {"method_seconds": each} for name, each in store.method_seconds().items()}
    rows = [{**row, **times.get(str(row.get("method")), {})} for row in study.summarise(results)]
    results = dataclasses.replace(results, summary=rows)
    store.claim()
    store.write_text("summary.csv", as_csv(results.summary))
    total = round(sum(run["core_seconds"] for run in results.runs), 3)
    summarised = {"replicates": replicates, "methods": store.methods}
    store.write_json("runs.json", {"core_seconds": total, **summarised, "runs": results.runs})
    if (config := store.folder / "config.yaml").exists():
        # Update the saved config's `replicates`, since more may have been added from Python.
        text = config.read_text(encoding="utf-8")
        store.write_text(config.name, re.sub(r"(?m)^(replicates:) .*", rf"\1 {replicates}", text))
    swept = {key: value_text(line) for key, line in swept_values(store.folder).items()}
    with style():
        for name, figure in study.draw(results).items():
            caption(figure, swept_caption(swept))
            for suffix in ("png", "pdf"):
                save_figure(figure, store.folder / f"{name}.{suffix}")
    return results


def _default_shard(lacking: int, workers: int) -> int:
    if device.is_accelerator():
        return min(ACCELERATOR_SHARD, -(-lacking // workers)) or 1
    return min(LARGEST_DEFAULT_SHARD, max(25, lacking // (workers * SHARDS_A_WORKER)))


def _missing_shards(store: Store, wanted: range, size: int) -> Iterator[Shard]:
    """The shards to compute. The folder is re-read before each, as other jobs may write there."""
    while gaps := store.missing(wanted):
        yield Shard(replicates := gaps[0].replicates[:size], gaps[0].methods)
        wanted = range(replicates.stop, wanted.stop)
