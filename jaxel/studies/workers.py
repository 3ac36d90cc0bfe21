"""Compute shards in worker processes, one for each GPU or CPU core.

Threads would not do: the batched solves are driven from Python, which holds the interpreter's lock.
"""

import dataclasses
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from joblib.externals.loky.backend.reduction import dumps, loads
from threadpoolctl import threadpool_limits

from jaxel._cache import CACHE_WARNING, enable_compilation_cache
from jaxel.backends.choice import chosen_backend, use_backend
from jaxel.backends.precision import float64
from jaxel.display.progress import silenced
from jaxel.errors import InputError, JaxelError, collected_warnings
from jaxel.studies.machine import core_count, device_count
from jaxel.studies.protocols import Arrays, Row, Study
from jaxel.studies.stopwatch import stopwatch
from jaxel.studies.store import Part, Shard, span

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_INHERITED = ("jax_compilation_cache_dir", "jax_default_prng_impl", "jax_threefry_partitionable")
_worker: dict[str, Any] = {}  # in a worker process: its study's `Recorder` and constants
# Inside `kept_workers`, the pools that wait for the next study. Each pool is one process.
_kept: ContextVar[list[ProcessPoolExecutor]] = ContextVar("kept_workers")
# `Recorder._record` limits BLAS's threads and captures warnings, and both affect the whole process.
# So threads that run studies at the same time take turns, by holding this lock.
_TURN = threading.RLock()


class Recorder:
    """Computes a study's parts: its constants and its shards, each with its warnings and its cost.

    A part's cost is all the CPU time that the process has used since the part before, so that
    compiling and starting up are counted too.
    """

    def __init__(self, study: Study, run: Row, since: float) -> None:
        self.study, self._run, self._since = study, run, since
        self._narrowed: dict[tuple[str, ...], Study] = {}

    def constants(self) -> Part:
        return self._record(self.study.prepare, Shard(range(0), ()))

    def shard(self, shard: Shard, constants: Arrays) -> Part:
        study, replicates = self._with_only(shard.methods), shard.replicates
        try:
            # Pin the back end. "auto" chooses by the work done so far, which would make the last
            # digits depend on how the replicates were cut into shards.
            with use_backend("numpy" if chosen_backend() == "numpy" else "jax"):
                part = self._record(lambda: study.compute(replicates, constants), shard)
        except JaxelError as error:
            error.args = (f"In replicates {span(replicates)} of the {study.name} study: {error}",)
            raise
        for name, array in part.arrays.items():
            if array.shape[:1] != (len(replicates),):
                raise InputError(
                    f"The {study.name} study returned {name!r} with shape {array.shape} for "
                    f"{len(replicates)} replicates. Return one entry a replicate."
                )
        return part

    def discard(self, part: Part) -> Arrays:
        """The arrays of a part that will not be stored. Its CPU time goes to the next part."""
        self._since -= part.core_seconds
        return part.arrays

    def _with_only(self, names: tuple[str, ...]) -> Study:
        study: Any = self.study
        if method_axis(study) is None or names == tuple(map(str, study.methods)):
            return study
        if names not in self._narrowed:
            methods = {name: each for name, each in study.methods.items() if str(name) in names}
            self._narrowed[names] = dataclasses.replace(study, methods=methods)
        return self._narrowed[names]

    def _record(self, compute: Callable[[], Arrays], shard: Shard) -> Part:
        # Warnings are stored with the numbers, so they reach the user from any worker and after any
        # resume. BLAS gets one thread, since its order of summing depends on how many it has.
        with (
            _TURN,
            _every_warning() as caught,
            float64(),
            threadpool_limits(1),
            silenced(),
            stopwatch() as method_seconds,
        ):
            arrays = {name: np.asarray(array) for name, array in compute().items()}
        messages = list(dict.fromkeys(caught))
        before, self._since = self._since, time.process_time()
        return Part(arrays, shard, self._run, self._since - before, messages, method_seconds)


@contextmanager
def _every_warning() -> Iterator[list[str]]:
    """Collect this thread's warnings, a user's own included. Other threads show theirs as usual."""
    thread, show = threading.current_thread(), warnings.showwarning

    def route(message: Warning | str, *place: Any, **options: Any) -> None:
        if threading.current_thread() is not thread:
            show(message, *place, **options)
        elif CACHE_WARNING not in str(message):  # a failed compilation cache changes no result
            messages.append(str(message))

    with collected_warnings() as messages, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = route
        yield messages


def method_axis(study: Study) -> int | None:
    """The axis of the study's arrays along which its `methods` can be computed apart, if any."""
    # A subclass with a `compute` of its own may lay its arrays out otherwise.
    owners = (vars(kind) for kind in type(study).__mro__ if "compute" in vars(kind))
    return next((members.get("_method_axis") for members in owners), None)


@contextmanager
def kept_workers() -> Iterator[None]:
    """Inside this block, reuse worker processes from study to study, so that they compile once.

    This suits the runs of a sweep. It would not suit a notebook, since a reused worker does not
    see later edits to the modules that it has imported.
    """
    token = _kept.set([])
    try:
        yield
    finally:
        _end(_kept.get())
        _kept.reset(token)


def compute_in_workers(
    study: Study, constants: Arrays, shards: Iterator[Shard], workers: int, run: Row
) -> Generator[Part, None, None]:
    """Each shard's results as they come. A shard is taken from `shards` when a worker is free."""
    try:
        # Send the study as bytes for `_compute` to unpickle. An unpickling error then comes back
        # with its cause, where it would otherwise just break the pool.
        job = bytes(dumps((study, dict(constants), run, chosen_backend())))
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to worker processes ({error}). Keep open files and the like "
            "out of its settings, or give workers=1."
        ) from error
    pools = _kept.get([])
    if len(pools) != workers:  # a worker's share of the cores is fixed when it starts
        _end(pools)
        pools += [_start_pool(index, workers) for index in range(workers)]
    running: dict[Future[Part], ProcessPoolExecutor] = {}
    keep = False  # after an error the workers may be busy or dead, so they are not kept

    def submit(pool: ProcessPoolExecutor, job: bytes | None) -> None:
        if (shard := next(shards, None)) is not None:
            running[pool.submit(_compute, job, shard)] = pool

    try:
        for pool in pools:
            submit(pool, job)
        while running:
            done = wait(running, return_when=FIRST_COMPLETED).done
            for future in _successes_first(list(done)):
                yield future.result()
                submit(running.pop(future), None)
        keep = _kept.get(None) is not None
    except BrokenProcessPool as error:
        raise JaxelError(
            "A worker process ended without a result; it may have run out of memory. Finished "
            "shards are kept. Run the study again, with fewer workers or a smaller shard_size."
        ) from error
    finally:
        if not keep:
            _end(pools)


def _end(pools: list[ProcessPoolExecutor]) -> None:
    while pools:
        pools.pop().shutdown(kill_workers=True)


def _successes_first(futures: Sequence[Future[Part]]) -> list[Future[Part]]:
    return sorted(futures, key=lambda future: future.exception() is not None)


def _start_pool(index: int, workers: int) -> ProcessPoolExecutor:
    on_gpu = jax.default_backend() == "gpu"
    threads = str(max(1, core_count() // workers))  # for XLA
    return ProcessPoolExecutor(
        max_workers=1,
        initializer=_start_worker,
        initargs=(
            os.getpid(),
            jax.local_devices()[index % device_count()].local_hardware_id if on_gpu else None,
            {name: value for name, value in jax.config.values.items() if name in _INHERITED},
        ),
        env=_ONE_THREAD | {"NPROC": threads, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )


def _start_worker(parent: int, gpu: int | None, settings: Mapping[str, Any]) -> None:
    # A terminal or a scheduler signals every process. Workers ignore those signals and leave them
    # to the parent, so that a pre-empted job is requeued and not reported as a broken worker.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    if gpu is None:
        jax.config.update("jax_platforms", "cpu")
    else:
        jax.config.update("jax_cuda_visible_devices", str(gpu))
        jax.config.update("jax_rocm_visible_devices", str(gpu))
    for name, value in settings.items():
        jax.config.update(name, value)
    enable_compilation_cache()


def _end_with(parent: int) -> None:
    """End this worker once the `parent` process is gone, since a killed parent cannot end it."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _compute(job: bytes | None, shard: Shard) -> Part:
    """Compute one shard in a worker.

    `job`, the pickled study, comes only with the worker's first shard of that study. Later shards
    reuse the unpickled study, and so its compiled functions.
    """
    if job is not None:
        with float64():
            study, constants, run, os.environ["JAXEL_BACKEND"] = loads(job)
        # Count this study's CPU time from now. For the first study that this process computes,
        # count from 0 instead, so that the CPU time of starting the process is included.
        since = time.process_time() if _worker else 0.0
        _worker.update(constants=constants, recorder=Recorder(study, run, since))
    return _worker["recorder"].shard(shard, _worker["constants"])
