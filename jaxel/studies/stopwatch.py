"""Time each interval method. Times are kept apart from results, which must be reproducible."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_seconds: ContextVar[defaultdict[str, float]] = ContextVar("seconds")


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dictionary that adds up, by name, the seconds of each `timed` block inside."""
    token = _seconds.set(seconds := defaultdict[str, float](float))
    try:
        yield seconds
    finally:
        _seconds.reset(token)


@contextmanager
def timed(name: str) -> Iterator[None]:
    """Add this block's wall time to the total for `name`. CPU time would miss the work of a GPU."""
    began = time.perf_counter()
    yield
    _seconds.get(defaultdict(float))[str(name)] += time.perf_counter() - began
