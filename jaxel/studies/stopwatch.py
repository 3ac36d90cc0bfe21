"""Each interval method's time in a shard. It is kept apart from the results, which must repeat."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_seconds: ContextVar[defaultdict[str, float]] = ContextVar("seconds")


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Gives the seconds that this block spends in `timed`, by name."""
    token = _seconds.set(seconds := defaultdict[str, float](float))
    try:
        yield seconds
    finally:
        _seconds.reset(token)


@contextmanager
def timed(name: str) -> Iterator[None]:
    """By the clock on the wall, since the processor's does not see a GPU's work."""
    began = time.perf_counter()
    yield
    _seconds.get(defaultdict(float))[str(name)] += time.perf_counter() - began
