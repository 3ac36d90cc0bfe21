"""Rewrite the command-line flags in a message as keyword arguments, for Python callers.

jaxel's messages name options by their flags, such as `--max-weight 10`. Outside the command line,
that is shown as `max_weight=10`.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from jaxel.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
_on_command_line = ContextVar("on_command_line", default=False)
_SWITCHES = ("costs", "guardrail_costs", "skip_bad_rows", "estimate_propensity")
_QUOTED = r"(?<!\w)'[^']*'|(?<!\w)\"[^\"]*\""
_VALUE = (
    rf"{_QUOTED}|LO HI|[a-z]+:[^\s,;]*[^\s,;.]|[A-Z]+\b|\d[\d.e+]*\d|\d"
    r"|(?:observed|logging|uniform|cb_adf|cb|_original_label_cost)\b"
)
# This pattern finds the flags in a message. Quoted text comes from the user or another program, so
# it is matched first and left alone. In the message "--assume has ...", the word "has" is not the
# name of a check. Flags that start with --cb belong to Vowpal Wabbit, and are left alone.
_FLAG = re.compile(
    rf"{_QUOTED}|`[^`]*`|(?<!\S)--assume (?P<check>(?!has)[a-z]+)"
    rf"|(?<!\S)--(?!cb)(?P<flag>[a-z]+(?:-[a-z]+)*)(?: (?P<value>{_VALUE}))?"
)


@contextmanager
def command_line() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def as_called(message: str) -> str:
    """The message with each option as the caller would write it.

    >>> as_called("Give --cluster 'user', or --assume independence.")
    "Give cluster='user', or assume=['independence']."
    """
    return message if _on_command_line.get() else _FLAG.sub(_keyword, message)


def errors_as_called(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def called(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except InputError as error:
            error.args = (as_called(str(error)),)
            raise

    return called


def _keyword(found: re.Match[str]) -> str:
    if found["check"]:
        return f"assume=[{found['check']!r}]"
    if not found["flag"]:
        return found[0]
    name, value = found["flag"].replace("-", "_"), found["value"]
    if not value:
        return f"{name}=True" if name in _SWITCHES else f"{name}="
    if value == "LO HI":
        return f"{name}=(LO, HI)"
    is_literal = value[0] in "'\"" or value[0].isdigit() or value.isupper()
    return f"{name}={value if is_literal else repr(value)}"
