"""What jaxel raises and warns."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class JaxelError(Exception):
    """Base of every error whose message is meant for the user as it stands."""


class InputError(JaxelError, ValueError):
    """An argument or a file is wrong. The message names the cause, the place and the fix."""


class SolverError(JaxelError, RuntimeError):
    """A computation did not reach an answer that can be trusted, so none is given."""


class JaxelWarning(UserWarning):
    """A doubt about a valid result."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the messages that this thread passes to `warn` in a list, without issuing them.

    `warnings.catch_warnings` is not used, because it would catch other threads' warnings too.
    """
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Give a `JaxelWarning` that points at the first caller outside the package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxelWarning, stacklevel=level)
