"""What an answer takes for granted. A log that contradicts a claim gets no answer."""

from collections.abc import Iterable
from typing import Any

from jaxel.errors import InputError

# The names that `assume` takes. `docs/logs.md` says what each one tests.
CHECKS = (
    *("layout", "skipped", "counts", "independence", "rewards"),
    *("propensities", "split", "rounding", "weights", "exploration", "actions", "policy"),
    *("balance", "categories", "overlap", "size"),
)
FAILS = "fails, and is assumed."
Finding = tuple[str, str]  # a check's name, and the evidence against its claim


class Claims:
    """Stops at the first finding, unless the user has assumed its check."""

    def __init__(self, assume: Any = None) -> None:
        names = [assume] if isinstance(assume, str) else () if assume is None else assume
        if not isinstance(names, Iterable):
            names = [names]
        names = [part.strip() for name in names for part in str(name).split(",")]
        for name in set(names) - set(CHECKS):
            raise InputError(f"--assume has {name!r}. Give any of: {', '.join(CHECKS)}.")
        self.assumed = tuple(dict.fromkeys(names))
        self.overridden: list[str] = []

    def hold(self, findings: Iterable[Finding]) -> None:
        for name, evidence in findings:
            if name not in self.assumed:
                raise InputError(f"{evidence} If it is right, --assume {name} goes on regardless.")
            self.overridden.append(f"The check {name!r} {FAILS} {evidence}")
