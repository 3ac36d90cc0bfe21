"""The `jaxel` command. Nothing heavy is imported until a command needs it."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from jaxel.cli.parser import parse
from jaxel.errors import JaxelError, JaxelWarning, SolverError

__all__ = ["main"]

NO_ANSWER, BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Escape any character that the console cannot encode, as in a policy's name, and go on.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(words)
    except SystemExit as stop:  # argparse has printed the help, or its complaint
        return int(stop.code or 0)
    from jaxel.cli.outputs import tell

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxelWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            _run(arguments, words)
        sys.stdout.flush()
    except JaxelError as error:
        tell("error", error)
        return NO_ANSWER if isinstance(error, SolverError) else BAD_INPUT
    except MemoryError:
        print("jaxel: error: out of memory. Use fewer policies or rows.", file=sys.stderr)
        return NO_ANSWER
    except KeyboardInterrupt:
        print("jaxel: interrupted", file=sys.stderr)
        return INTERRUPTED
    except OSError as error:
        # Point standard output at the null device. Python flushes it once more at exit, and after a
        # closed pipe or a full disk that would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return CLOSED_PIPE
        print(f"jaxel: error: {error}", file=sys.stderr)
        return NO_ANSWER
    return 0


def _run(arguments: Namespace, words: list[str]) -> None:
    if arguments.command == "demo":
        from jaxel.cli.demo import demo

        demo(arguments)
    elif arguments.command == "check-device":
        from jaxel.backends.device import current
        from jaxel.cli.device import check_device, standard_work

        check_device(current(), standard_work())
    elif arguments.command == "study":
        from jaxel.cli.study import study

        study(arguments.name, arguments.words)
    else:
        from jaxel.cli.evaluate import evaluate

        evaluate(arguments, words)


def study_script(name: str) -> None:
    """`jaxel study NAME` with this process's arguments, for the scripts in experiments/."""
    if status := main(["study", name, *sys.argv[1:]]):
        sys.exit(status)
