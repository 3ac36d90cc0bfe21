"""Merge chunks into a `Log`: distinct rows, weight bounds, and an effective size."""

from collections.abc import Iterable

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import ROUNDING, BanditData
from jaxel.bandits.merging import merge_rows
from jaxel.errors import InputError, warn
from jaxel.readers.actions import Actions
from jaxel.readers.audit import Audit
from jaxel.readers.cells import NumberReader
from jaxel.readers.chunks import Account, Chunk, Constant, shown
from jaxel.readers.events import Events, checked_events
from jaxel.readers.headers import matches
from jaxel.readers.kept import Kept
from jaxel.readers.log import Log
from jaxel.readers.options import Options, Policy
from jaxel.readers.policy_file import PolicyFile
from jaxel.readers.screen import Screen
from jaxel.readers.unused import option_doubts, unused

# Nearer to 1 than this, a bound may be no more than the rounding of the propensities.
CLEARLY_ABOVE_1 = 1.05


class Tally:
    """The distinct rows so far.

    An event that was kept with probability k = 1 - pdrop counts min(k) / k. These counts are
    proportional to 1 / k, so estimates are unbiased by the dropping. And none exceeds 1, so for
    every estimating function z the variance of the score, Σ c² z², is at most the Σ c z² that the
    likelihood takes it to be, whatever pdrop depends on. Kish's size ensures that only when pdrop
    is unrelated to z.
    """

    def __init__(self, policies: int) -> None:
        self.events = 0.0
        self.smallest = 1.0
        self.tops = np.zeros(policies)
        self.least_kept = 1.0
        self._parts = [(np.empty((0, policies + 1)), np.empty(0))]
        self._unmerged = 0

    def add(self, events: Events) -> None:
        kept, given = 1 - events.pdrop, events.logged.counts
        least = float(kept.min(initial=self.least_kept))
        if least < self.least_kept:
            shrink, self.least_kept = least / self.least_kept, least
            self._parts = [(rows, counts * shrink) for rows, counts in self._parts]
        rows = np.column_stack([events.weights, events.rewards])
        with np.errstate(over="ignore"):
            self.events += float(given.sum())
        if not np.isfinite(self.events):
            raise InputError("The counts add up to more than a number can hold. Check --count.")
        self._parts.append(merge_rows(rows, given * (least / kept)))
        self.smallest = min(self.smallest, events.smallest)
        self.tops = np.maximum(self.tops, events.tops)
        self._unmerged += len(self._parts[-1][1])
        if self._unmerged > len(self._parts[0][1]):  # doubling keeps the sorting near n log n
            self.merged()

    def merged(self) -> tuple[Floats, Floats]:
        rows, counts = zip(*self._parts, strict=True)
        self._parts = [merge_rows(np.concatenate(rows), np.concatenate(counts))]
        self._unmerged = 0
        return self._parts[0]


def build_log(
    chunks: Iterable[Chunk], account: Account, options: Options, files: dict[str, PolicyFile]
) -> Log:
    """Check and merge every chunk. The log's warnings are given as well as kept."""
    source, tally = account.name, Tally(len(options.policies))
    actions = Actions()
    audit, kept = Audit(options, actions), Kept(options, actions)
    numbers, bad_rows, first_bad = None, 0, ""
    for chunk in chunks:
        numbers = numbers or NumberReader(options.decimal, account.usual_decimal)
        screen = Screen(chunk, account, numbers, options.skip_bad_rows)
        tally.add(events := checked_events(screen, options, files, actions, kept.check))
        audit.add(events)
        if options.keeps_rows:
            kept.add(screen, events)
        bad_rows += screen.bad_rows
        if screen.first_bad and not first_bad:
            first_bad = f"{account.at(chunk.places[screen.first_bad[0]])}: {screen.first_bad[1]}"
    warnings = account.doubts()
    if not tally.events:
        raise _no_events(account, [*warnings, first_bad])
    readings = []
    for file in files.values():
        reading, doubts = file.finish(actions)
        readings.append(reading)
        warnings += doubts
    warnings += [
        *actions.doubts(),
        *audit.doubts(*tally.merged(), tally.smallest, kept.cluster_size),
    ]
    if bad_rows:
        warnings.append(
            f"{bad_rows:,} bad row(s) were skipped, which biases the answer unless they are like "
            f"the others. The first is at {first_bad}"
        )
    warnings += option_doubts(options, account, [file.account for file in files.values()])
    log = _log(tally, options, account, source, warnings, readings + unused(options, account))
    if options.keeps_rows:
        log = kept.log(log, tally.least_kept, account)
    for sentence in log.warnings:
        warn(sentence)
    return log


def _log(
    tally: Tally,
    options: Options,
    account: Account,
    source: str,
    warnings: list[str],
    readings: list[str],
) -> Log:
    rows, counts = tally.merged()
    bounds, assumptions = [], []
    given = options.propensity
    constant = isinstance(given, Constant) and not matches(given, account.columns)
    for policy, top, weights in zip(options.policies, tally.tops, rows.T, strict=False):
        if policy.kind == "logging" or options.estimate_propensity:  # the fit will set its own
            bounds.append((1.0, 1.0) if policy.kind == "logging" else (0.0, 2.0))
            continue
        bound, sentence = _bound(policy, options.max_weight, float(top), tally.smallest)
        _require_room(policy, bound, weights)
        bounds.append((0.0, bound))
        if constant and options.max_weight is None:
            sentence = f"Every action had the propensity {given}, which sets the weight bounds."
        assumptions += [sentence] * (sentence not in assumptions)
        if "action" in (policy.kind, policy.holds) and not weights.any():
            warnings.append(
                f"{shown(policy.name)} never chooses the logged action. Check that it names "
                "actions as the log does, and counts them from the same number."
            )
    assumptions += readings
    if options.negate:
        assumptions.append("The reward is minus the logged cost.")
    if tally.least_kept < 1:
        assumptions.append(_dropping(tally, counts.sum()))
        if counts.sum() < tally.events / 4:
            warnings.append(
                f"pdrop varies so much that {tally.events:,.12g} events count as "
                f"{counts.sum():,.1f}, and the intervals may be wider than they need be. If the "
                "highest pdrop is confined to some period, evaluate the log without that period."
            )
    names = [policy.name for policy in options.policies]
    data = BanditData(rows[:, :-1], rows[:, -1], bounds, counts, names, options.reward_range)
    events = int(tally.events) if tally.events.is_integer() else tally.events
    told = dict(account.skipped), options.costs, tuple(assumptions), tuple(warnings), source
    data._inferred_bounds = not (options.max_weight or constant)
    return Log(data, events, *told)


def _bound(policy: Policy, given: float | None, top: float, smallest: float) -> tuple[float, str]:
    opening = f"The weight bound of {shown(policy.name)}"
    if given is not None:
        return given, f"{opening}, {given:.6g}, is an assumption: it was given, not inferred."
    top = top if top / smallest > CLEARLY_ABOVE_1 else 1.0
    return top / smallest, (
        f"{opening}, {top / smallest:.6g}, is an assumption: a probability of {top:.6g} over the "
        f"smallest propensity in the log, {smallest:.6g}. If the logging policy can give a smaller "
        "one, set the bound with --max-weight (max_weight in Python)."
    )


def _require_room(policy: Policy, bound: float, weights: Floats) -> None:
    if bound == np.inf:
        raise InputError("The smallest propensity is too small to divide by. Give --max-weight.")
    if bound == 1 and (abs(weights - 1) > ROUNDING).any():
        raise InputError(
            f"The weight bound of {shown(policy.name)} is 1, yet it has weights below 1, so their "
            "mean cannot be 1. Check --propensity, and give a --max-weight above 1."
        )


def _dropping(tally: Tally, size: float) -> str:
    return (
        "Events were dropped from the log, so each one kept is weighted by 1/(1 - pdrop). The "
        f"effective size is {size:,.1f} of {tally.events:,.12g}: what would be "
        f"left had all been dropped at the highest pdrop, {1 - tally.least_kept:.6g}. That keeps "
        "intervals wide enough even if pdrop depends on the reward or the action."
    )


def _no_events(account: Account, causes: list[str]) -> InputError:
    skipped = ", ".join(f"{count:,} {reason}" for reason, count in account.skipped.items())
    found = f"Skipped: {skipped}." if skipped else "It has no rows, or only counts of 0."
    advice = " ".join(filter(None, causes)) or "Give a log with at least one complete event."
    return InputError(f"{account.name} has no usable events. {found} {advice}")
