"""The assumptions ("claims") that jaxel checks a log against before it gives an answer.

A failed check stops the analysis of that log or segment, unless the user lists it in `assume`.
"""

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
    """Raises an error for the first failed check, unless the user has listed it in `assume`.

    For each failed check that the user has listed, `overridden` gets a sentence with the evidence.
    """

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
