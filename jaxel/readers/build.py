"""Turn a source's chunks into a checked `Log`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxel._checks import Floats
from jaxel._keywords import as_called
from jaxel.analysis.soundness import too_few_units, wrong_weights
from jaxel.bandits.data import MAX_EVENTS, BanditData
from jaxel.claims import Claims
from jaxel.display.quoting import listed
from jaxel.errors import InputError, warn
from jaxel.readers import checks, slates
from jaxel.readers.actions import Actions, Events
from jaxel.readers.bounds import weight_bound
from jaxel.readers.cells import NumberReader
from jaxel.readers.checks.evidence import Evidence, SampledRows
from jaxel.readers.chunks import Account, Chunk, Constant
from jaxel.readers.events import fill_empty_ratios, screened_events
from jaxel.readers.headers import matches
from jaxel.readers.kept import Kept
from jaxel.readers.log import Log
from jaxel.readers.options import Options
from jaxel.readers.policy_file import PolicyFile
from jaxel.readers.screen import Screen
from jaxel.readers.tally import Tally, merged

# While a log is read, its mean weights are tested against 1 only if it has at least this many
# events. `evaluate` runs the same test on a log of any size.
_FEWEST_FOR_WEIGHTS = 100


def build_log(
    chunks: Iterable[Chunk], account: Account, options: Options, files: dict[str, PolicyFile]
) -> Log:
    """Check the rows of every chunk, then check the whole log, and return it.

    Each warning is both issued and kept in `Log.warnings`.
    """
    source, claims, actions = account.name, Claims(options.assume), Actions()
    tally, sample, kept = Tally(options), SampledRows(), Kept(options, actions, claims)
    numbers, bad_rows, first_bad = None, 0, ""
    for chunk in chunks:
        numbers = numbers or NumberReader(options.decimal, account.usual_decimal)
        screen = Screen(chunk, account, numbers, options.skip_bad_rows)
        events = screened_events(screen, options, files, actions)
        events |= kept.columns(screen)
        screen.settle()
        tally.add(events, screen.usable)
        sample.add(events, screen, [*options.covariates, *filter(None, [options.by])])
        bad_rows += screen.bad_rows
        if screen.first_bad and not first_bad:
            place, message = screen.first_bad
            first_bad = f"{account.at(chunk.places[place], short=True)}: {message}"
    events = tally.whole()
    size = _size(events, account, first_bad)
    fill_empty_ratios(events)
    notes = [file.finish(actions, account) for file in files.values()]
    doubts = [
        doubt for each in (account, *(f.account for f in files.values())) for doubt in each.doubts()
    ]
    claims.hold((check, sentence) for check, sentence in doubts if check)
    notes += [sentence for check, sentence in doubts if not check]
    headers = {name: file.header for name, file in files.items()}
    claims.hold(checks.findings(Evidence(options, actions, events, *sample.table(), headers)))

    warnings = [
        f"{bad_rows:,} bad row(s) were skipped, which biases the answer unless they are like "
        f"the others. The first is at {first_bad}"
    ] * bool(bad_rows)
    bounds, origins, is_inferred = _bounds(events, options, account)
    if "slate" in events:
        events, bounds = slates.as_slates(events, options, bounds)
        size, notes = len(events["count"]), [slates.ASSUMPTION, *notes]
    events["events"] = events["count"]
    if "kept" in events and events["kept"].min() < 1:
        _allow_for_drops(events, notes, warnings)
    data = _data(events, options, bounds)
    data._inferred_bounds, data._is_of_parts = is_inferred, bool(options.trials)
    claims.hold(too_few_units(data, is_fitted=options.estimate_propensity))
    is_reweighed = options.estimate_propensity or options.sample_weight or "kept" in events
    if size >= _FEWEST_FOR_WEIGHTS and not is_reweighed:
        claims.hold(wrong_weights(data))
    told = dict(account.skipped), options.costs, (*origins, *notes), tuple(warnings), source
    log = Log(data, size, *told, columns=_readings(options, account), assumed=claims.assumed)
    if options.keeps_rows:
        log = kept.log(log, events, account)
    assumptions = dict.fromkeys(map(as_called, [*claims.overridden, *log.assumptions]))
    log = replace(log, assumptions=tuple(assumptions), warnings=tuple(map(as_called, log.warnings)))
    for sentence in log.warnings:
        warn(sentence)
    return log


@np.errstate(over="ignore")
def _size(events: Events, account: Account, first_bad: str) -> float:
    size = float(np.sum(events.get("count", 0)))
    if size > MAX_EVENTS:
        raise InputError(f"The counts add up to more than {MAX_EVENTS:.0e} events. Check --count.")
    if not size:
        skipped = ", ".join(f"{count:,} {reason}" for reason, count in account.skipped.items())
        found = f"Skipped: {skipped}." if skipped else "It has no rows, or only counts of 0."
        causes = " ".join([*(sentence for _, sentence in account.doubts()), first_bad]).strip()
        advice = causes or "Give a log with at least one complete event."
        raise InputError(f"{account.name} has no usable events. {found} {advice}")
    return int(size) if size.is_integer() else size


def _allow_for_drops(events: Events, notes: list[str], warnings: list[str]) -> None:
    """Reweight a log from which the logger dropped events at random, with the chance `pdrop`.

    An event that was kept with probability k = 1 - pdrop gets the count c = min(k) / k. These
    counts are proportional to 1 / k, so the dropping does not bias estimates. And none exceeds 1,
    so for every estimating function z the variance of the score, Σ c² z², is at most the Σ c z²
    that the likelihood takes it to be, whatever pdrop depends on. Scaling the counts to Kish's
    effective sample size would ensure that only when pdrop is unrelated to z.
    """
    least = events["kept"].min()
    events["count"] = events["events"] * (least / events["kept"])
    size, effective = events["events"].sum(), events["count"].sum()
    notes.append(
        "Events were dropped from the log, so each one kept is weighted by 1/(1 - pdrop). The "
        f"effective size is {effective:,.1f} of {size:,.12g}: what would be "
        f"left had all been dropped at the highest pdrop, {1 - least:.6g}. That keeps "
        "intervals wide enough even if pdrop depends on the reward or the action."
    )
    if effective < size / 4:
        warnings.append(
            f"pdrop varies so much that {size:,.12g} events count as {effective:,.1f}, and the "
            "intervals may be wider than they need be. If the highest pdrop is confined to some "
            "period, evaluate the log without that period."
        )


def _bounds(events: Events, options: Options, account: Account) -> tuple[Floats, list[str], bool]:
    """The weights' bounds, the assumptions behind them, and whether any was taken from the log."""
    given = options.propensity.values()
    is_known = all(isinstance(one, Constant) and not matches(one, account.columns) for one in given)
    bounds, sentences, is_inferred = [], [], False
    for policy in options.policies:
        if policy.kind == "logging" or options.estimate_propensity:
            # With estimated propensities the weights are not known yet. The bounds (0, 2) are a
            # placeholder until `trials/trial.py` has fitted the propensities.
            bounds.append((1.0, 1.0) if policy.kind == "logging" else (0.0, 2.0))
            continue
        stated = options.max_weight.get(policy.name)
        bound, sentence = weight_bound(policy, events, stated)
        if is_known and not stated:
            sentence = (
                f"The propensities were fixed, at {', '.join(given)}, which sets the weight bounds."
            )
        is_inferred |= bound != stated and not is_known
        bounds.append((0.0, bound))
        sentences.append(sentence)
    return np.array(bounds), sentences, is_inferred


def _data(events: Events, options: Options, bounds: Floats) -> BanditData:
    """The events as `BanditData`, before any reward or propensity model is fitted."""
    names, counts = [policy.name for policy in options.policies], events["count"]
    rows: Events = {(name,): events.get(("weight", name), np.ones(len(counts))) for name in names}
    rows |= {"reward": events["reward"], "count": counts}
    *weights, rewards, counts = (rows if options.keeps_rows else merged(rows)).values()
    return BanditData(
        *(np.column_stack(weights), rewards, bounds, counts, names, options.reward_range),
        clusters=events.get("cluster"),
        lower_is_better=options.costs,
    )


def _readings(options: Options, account: Account) -> dict[str, str]:
    """How each column was read, under the name that it has in the file."""
    names = account.columns
    readings: dict[str, str] = {}
    for name, role in options.roles.items():
        found = [names[at] for at in matches(name, names)]
        readings |= dict.fromkeys(found or [name] * (not isinstance(name, Constant)), role)
    if unused := [name for name in names if name.strip() and name not in readings]:
        readings["Not used"] = listed(unused, 12)
    return readings
