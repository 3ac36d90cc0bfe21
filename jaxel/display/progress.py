"""Progress on standard error: a bar in terminals and notebooks, a few plain lines in logs."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

BAR_DELAY_SECONDS = 0.5
FIRST_LINE_SECONDS = 1.0
LONGEST_SILENCE_SECONDS = 60.0

Advance = Callable[[float], object]
_silent = ContextVar("silent", default=False)


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Hide all progress displays in this thread, for the length of the `with` block."""
    token = _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def progress(
    label: str, total: float | None = None, *, unit: str = "", done: float = 0, show: bool = True
) -> Iterator[Advance]:
    """Show the progress of a task, unless it finishes quickly.

    Yields a function. Call it with the amount of work done since the previous call.

    Args:
        label: What is being done.
        total: The whole amount, if it is known.
        unit: What is counted, such as "replicates". "B" is bytes.
        done: The amount that an earlier run finished.
        show: False turns the display off.

    >>> with progress("Counting", total=3, unit="sheep") as advance:
    ...     for _ in range(3):
    ...         _ = advance(1)
    """
    if not show or _silent.get() or sys.stderr is None:
        yield lambda amount: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm.auto import tqdm

        with tqdm(
            desc=label,
            total=total,
            initial=done,
            unit=unit if unit == "B" else f" {unit}",
            unit_scale=unit == "B",
            delay=BAR_DELAY_SECONDS,
            **_size_if_unknown(),
        ) as bar:
            yield bar.update
    else:
        lines = _Lines(label, total, unit, done)
        yield lines.advance
        lines.finish()


def _size_if_unknown() -> dict[str, int]:
    """A default size for tqdm, if the terminal reports a size of 0, as containers often do.

    Without a size, tqdm would draw nothing.
    """
    with suppress(OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            return {"ncols": 80, "nrows": 24}
    return {}


class _Lines:
    """Prints progress as occasional whole lines. A redrawn bar would clutter a log file."""

    def __init__(self, label: str, total: float | None, unit: str, done: float) -> None:
        self._label, self._total, self._unit, self._done = label, total, unit, done
        self._start, self._done_before = time.monotonic(), done
        self._due = FIRST_LINE_SECONDS
        self._printed: float | None = None

    def advance(self, amount: float) -> None:
        self._done += amount
        elapsed = time.monotonic() - self._start
        if elapsed >= self._due:
            self._due = elapsed + min(2 * elapsed, LONGEST_SILENCE_SECONDS)
            self._print()

    def finish(self) -> None:
        if self._printed not in (None, self._done):
            self._print()

    def _print(self) -> None:
        scale, digits, unit = (1e6, 1, "MB") if self._unit == "B" else (1, 0, self._unit)
        amount = f"{self._done / scale:,.{digits}f}"
        if self._total:
            amount = (
                f"{self._done / self._total:.0%}, {amount} of {self._total / scale:,.{digits}f}"
            )
        amount = f"{amount} {unit}".rstrip()
        elapsed = time.monotonic() - self._start
        line = f"{self._label}: {amount} after {elapsed:,.0f} s"
        if self._total and self._done_before < self._done < self._total:
            left = elapsed * (self._total - self._done) / (self._done - self._done_before)
            line += f", about {left:,.0f} s left"
        print(line, file=sys.stderr, flush=True)
        self._printed = self._done
