"""Compute every entry of an evaluation."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxel import __version__
from jaxel._checks import MAX_EFFECTIVE_SIZE, Floats, check_level, check_whole
from jaxel._keywords import as_called, errors_as_called
from jaxel.analysis import robustness
from jaxel.analysis.diagnostics import PolicyDiagnostics, diagnose_policy, require_data
from jaxel.analysis.guaranteed import INFERRED_BOUND, guaranteed_interval
from jaxel.analysis.guardrail import joint_changes
from jaxel.analysis.point_estimates import ips, snips
from jaxel.analysis.robustness.prior_check import PriorCheck, rounding_doubt
from jaxel.analysis.robustness.priors import (
    FLAT,
    ValuePrior,
    always_equal,
    p_better,
    value_prior,
)
from jaxel.analysis.robustness.range_check import range_doubts
from jaxel.analysis.soundness import too_few_units, wrong_weights
from jaxel.analysis.verdict import verdict
from jaxel.bandits.data import BanditData
from jaxel.claims import Claims
from jaxel.display.progress import progress, silenced
from jaxel.display.quoting import listed
from jaxel.display.tables import Table, format_cell, format_range
from jaxel.errors import InputError, JaxelError, collected_warnings, warn
from jaxel.evaluation.among import choose_among
from jaxel.evaluation.reasons import why_undecided
from jaxel.evaluation.result import Evaluation
from jaxel.inference import posterior
from jaxel.readers.log import Guardrail, Log
from jaxel.storage import FORMAT_VERSION

_CURVE_CELLS = 400
_CURVE_TAIL = 1e-4


@errors_as_called
def evaluate(
    log_or_data: Log | BanditData,
    *,
    level: float = 0.95,
    prior: Any = None,
    sensitivity: bool = False,
    lower_is_better: bool = False,
    seed: int = 0,
    draws: int | None = None,
    anytime: bool = False,
    on_pairs: Callable[[Evaluation], object] | None = None,
    show_progress: bool = True,
    assume: Sequence[str] | None = None,
) -> Evaluation:
    """Evaluate each policy, and compare each with the first. This is `jaxel evaluate`.

    A policy's entry comes from its own likelihood, and a comparison from that pair alone: from the
    likelihood of the difference, or with a `prior` from the pair's joint posterior. Its verdict is
    "better" or "worse" where the flat and the anchored prior, or else `prior`, give that at least
    the probability (1 + `level`) / 2. Warns when the prior, and not the data, decides an answer.

    Args:
        log_or_data: What `read_log` returns, or a `BanditData`.
        level: The mass of every interval.
        prior: A prior on each policy's value, or a list with one a policy. None is flat.
        sensitivity: Whether to repeat the analysis under other weight bounds, reward ranges and
            priors.
        lower_is_better: Whether the rewards are costs. A log or data of costs says so itself.
        seed: Decides the draws behind the choice among three or more policies.
        draws: Their effective number: by default 20,000, and down to 2,500 for a long log. 0 leaves
            the choice out.
        anytime: Whether to add intervals that hold however often you look, as in
            `guaranteed_interval`.
        on_pairs: Called before those draws, with the evaluation so far. `print` shows it.
        show_progress: Whether to show progress on standard error when the work takes a while.
        assume: The checks that are not to stop the answer, beside those that the log was read with.

    >>> data = BanditData([0, 2, 2], [1, 0, 1], (0, 2), counts=[99, 40, 71], names=["new"])
    >>> round(evaluate(data).policies["new"]["estimate"], 3)
    0.64
    """
    log = _as_log(log_or_data)
    are_costs = log.lower_is_better or log.data.lower_is_better or bool(lower_is_better)
    assumed = Claims([*log.assumed, *Claims(assume).assumed]).assumed
    log = replace(log, lower_is_better=are_costs, assumed=assumed)
    data, level, seed = log.data, check_level(level), check_whole(seed, "seed", least=0)
    if draws is not None and check_whole(draws, "draws", least=0) > MAX_EFFECTIVE_SIZE:
        raise InputError(f"draws is {draws:,}. Give at most {MAX_EFFECTIVE_SIZE:,}.")
    if on_pairs is not None and not callable(on_pairs):
        raise InputError(f"on_pairs is {on_pairs!r}. Give a function, such as print.")
    analysis = _Analysis(log, value_prior(prior, data.names), level, bool(anytime))
    total = (2 * data.policies - 1) * (1 + len(log.segments))
    with silenced(not show_progress):
        with progress("Evaluating", total, unit="posteriors") as advance:
            analysis.add_answers(advance)
            if log.segments:
                analysis.add_segments(advance)
        if data.policies >= 3:
            if on_pairs and draws != 0:
                on_pairs(analysis.result())
            analysis.add_choice(seed, draws)
        if sensitivity:
            analysis.add_sensitivity(prior)
    evaluation = analysis.result()
    for message in evaluation.warnings:
        if message not in log.warnings:  # the reader has given those
            warn(message)
    return evaluation


class _Analysis:
    """An evaluation in the making."""

    def __init__(self, log: Log, prior: ValuePrior, level: float, anytime: bool) -> None:
        self._log, self._prior, self._level, self._anytime = log, prior, level, anytime
        self._posteriors: dict[str, Any] = {}
        self._check = PriorCheck(log.data, prior, level)
        self._warnings, self._claims = list(log.warnings), Claims(log.assumed)
        self._arrays: dict[str, Floats] = {}
        self._choice_tables: list[Table] = []
        self._entries: dict[str, Any] = {"policies": {}, "comparisons": [], "diagnostics": {}}

    def add_answers(self, advance: Callable[[int], object]) -> None:
        self._claims.hold(too_few_units(self._log.data))
        self._claims.hold(wrong_weights(self._log.data))
        for index in range(self._log.data.policies):
            self.add_policy(index)
            advance(1)
        for index in range(1, self._log.data.policies):
            self.add_comparison(index)
            advance(1)

    def add_segments(self, advance: Callable[[int], object]) -> None:
        """One that has no answer says why, and does not stop the rest."""
        whole, entries = self._log, {}
        for value, (events, log) in whole.segments.items():
            entry: dict[str, Any] = {"policies": {}, "comparisons": [], "warnings": []}
            entries[value] = entry = entry | {"events": _whole_if_possible(events)}
            if isinstance(log, str):
                entry["reason"] = as_called(log)
                advance(2 * whole.data.policies - 1)
                continue
            own = replace(log, lower_is_better=whole.lower_is_better, assumed=whole.assumed)
            prior = self._prior.moved(whole.data, own.data)
            part = _Analysis(own, prior, self._level, self._anytime)
            try:
                part.add_answers(advance)
            except JaxelError as error:
                entry["reason"] = as_called(f"No answer. {error}")
            else:
                entry |= part._entries | {"warnings": list(dict.fromkeys(part._warnings))}
        self._entries |= {"by": whole.by, "segments": entries}
        for key, what in (
            ("reason", "are too small to answer, or failed"),
            ("warnings", "have warnings of their own"),
        ):
            if values := [value for value, entry in entries.items() if entry.get(key)]:
                self._warnings.append(
                    f"{len(values)} of the {len(entries)} segments {what}: {listed(values, 5)}. "
                    "See the notes on segments."
                )

    def add_policy(self, index: int) -> None:
        data = self._log.data.select(index)
        (name,) = data.names
        with collected_warnings() as doubts:
            anytime = self._at_any_time(data, None)  # first, as it may refuse the log
            diagnostics = diagnose_policy(data, self._level)
            post = self._posteriors[name] = self._prior.posterior(data)
            summary = self._summary(post, f"policy {index}") | anytime
        self._entries["policies"][name] = _policy_entry(data, diagnostics) | summary
        self._entries["diagnostics"][name] = asdict(diagnostics)
        self._warnings += diagnostics.warnings
        self._warnings += [f"{name!r}: {doubt}" for doubt in doubts]
        self._warnings += self._check.of_policy(data, post, diagnostics)
        if self._log.data.policies == 1:
            self._warnings += range_doubts(data, self._level, self._log.lower_is_better)

    def add_comparison(self, index: int) -> None:
        pair, lower_is_better = self._log.data.select(0, index), self._log.lower_is_better
        baseline, policy = pair.names
        flat = self._prior is FLAT
        entry: dict[str, Any] = {
            "baseline": baseline,
            "policy": policy,
            "posterior": "difference" if flat else "joint",
        }
        if always_equal(pair):
            entry |= {"p_better": 0.0, "mean": 0.0, "hpd": (0.0, 0.0), "hpd_pieces": [(0.0, 0.0)]}
            entry |= self._verdict(pair, entry, None)
            entry |= {"anytime": (0.0, 0.0)} if self._anytime else {}
            self._warnings.append(
                f"{policy!r} and {baseline!r} both have a weight fixed at 1. They are the logging "
                "policy and have the same value, so neither is better."
            )
        else:
            with collected_warnings() as doubts:
                post = posterior(pair, contrast=[-1, 1]) if flat else self._prior.posterior(pair)
                difference = post if flat else post.combination([-1, 1])
                entry["p_better"] = p_better(post, lower_is_better)
                entry |= self._summary(difference, f"comparison {index - 1}")
                entry |= self._verdict(pair, entry, difference) | self._at_any_time(pair, [-1, 1])
                if self._log.guardrail:
                    entry["guardrail"] = self._guardrail(pair, self._log.guardrail)
            self._warnings += [f"{policy!r} against {baseline!r}: {doubt}" for doubt in doubts]
            self._warnings += self._check.of_pair(pair, difference, lower_is_better)
            self._warnings += range_doubts(pair, self._level, lower_is_better)
        self._entries["comparisons"].append(entry)

    def _verdict(self, pair: BanditData, entry: dict[str, Any], difference: Any) -> dict[str, Any]:
        flat = (
            [*(self._posteriors[name] for name in pair.names), difference]
            if self._prior is FLAT
            else None
        )
        found = verdict(pair, entry["p_better"], self._level, self._log.lower_is_better, flat)
        cause = self._check.widest_cause(pair.names, pair)
        why = why_undecided(
            found, entry, self._level, rounding_doubt(pair) or " ".join(cause), pair._unit
        )
        return {"verdict": found.answer, "p_better_anchored": found.anchored, "why_undecided": why}

    def _at_any_time(self, data: BanditData, contrast: Any) -> dict[str, Any]:
        if not self._anytime:
            return {}
        with collected_warnings() as doubts:
            ends = guaranteed_interval(data, self._level, contrast, anytime=True)
        for doubt in doubts:  # that one is of the whole log, so it gets no policy's name
            self._warnings.append(doubt) if doubt == INFERRED_BOUND else warn(doubt)
        return {"anytime": tuple(ends)}

    def _guardrail(self, pair: BanditData, guardrail: Guardrail) -> dict[str, Any]:
        second = guardrail.data.select(*pair.names)
        post, span = joint_changes(pair, second), np.ptp(second.reward_range)
        change, sign = post.marginal(1), -1 if guardrail.lower_is_better else 1
        region, limit = change.hpd(self._level), -sign * guardrail.margin / span
        rise = -1 if self._log.lower_is_better else 1
        self._warnings += range_doubts(second, self._level, guardrail.lower_is_better, "guardrail")
        return {
            "name": guardrail.name,
            "margin": guardrail.margin,
            "lower_is_better": guardrail.lower_is_better,
            "mean": span * change.mean,
            "hpd": (span * region.low, span * region.high),
            "p_holds": float(change.cdf(limit) if sign < 0 else 1 - change.cdf(limit)),
            "p_both": post.probability(lambda a, b: (rise * a > 0) & (sign * (b - limit) > 0)),
        }

    def add_choice(self, seed: int, draws: int | None) -> None:
        self._entries["choice"] = None
        if draws == 0:
            return
        with collected_warnings() as doubts:
            chosen = choose_among(self._log, self._prior, self._level, seed, draws)
        if chosen:
            self._entries["choice"], self._choice_tables, self._arrays["draws"] = chosen
        self._warnings += [f"The choice among all the policies: {doubt}" for doubt in doubts]

    def add_sensitivity(self, prior: Any) -> None:
        log = self._log
        with collected_warnings() as doubts:
            result = robustness.sensitivity(
                log.data, level=self._level, prior=prior, lower_is_better=log.lower_is_better
            )
        self._entries["sensitivity"] = [asdict(row) for row in result.rows]
        self._warnings += doubts

    def result(self) -> Evaluation:
        log, overridden = self._log, map(as_called, self._claims.overridden)
        record = {
            "format_version": FORMAT_VERSION,
            "events": _whole_if_possible(log.events),
            "skipped": log.skipped,
            "level": self._level,
            **self._entries,
            "warnings": list(dict.fromkeys(map(as_called, self._warnings))),
            "assumptions": list(
                dict.fromkeys([*overridden, *log.assumptions, *self._assumptions()])
            ),
            "assumed": log.assumed,
            "columns": log.columns or {},
            "prior": self._prior.label,
            "lower_is_better": log.lower_is_better,
            "reward_range": log.data.reward_range,
            "source": log.source,
            "jaxel_version": __version__,
        }
        if log.data.clusters is not None:
            record["clusters"] = int(log.data._units)
        if log.data.estimated_propensities:
            record["overlap"] = log.overlap
        return Evaluation(record, self._arrays, self._choice_tables)

    def _summary(self, post: Any, curve_name: str) -> dict[str, Any]:
        """The mean and HPD region of a one-dimensional posterior. Keeps its curve for plots."""
        region = post.hpd(self._level)
        pieces = [(float(low), float(high)) for low, high in region.intervals]
        if len(pieces) > 1:
            warn(
                f"The HPD region is split into {', '.join(map(format_cell, pieces))}. "
                "The interval given is their hull."
            )
        self._arrays[curve_name] = _curve(post)
        return {"mean": post.mean, "hpd": (region.low, region.high), "hpd_pieces": pieces}

    def _assumptions(self) -> list[str]:
        data = self._log.data
        low, high = data.reward_range
        kind, better = ("cost", "lower") if self._log.lower_is_better else ("reward", "higher")
        limits = f"Every possible {kind} lies in {format_range(low, high)}"
        if data.observed_range:
            limits = (
                f"The {kind}s have no known bounds. Those that were not seen are taken to be no "
                f"more extreme than those that were, {format_range(low, high)}"
            )
        units = "Events" if data.clusters is None else f"The {data._units:,.0f} clusters"
        weights = "the propensities are right, no weight could pass its bound, "
        sentences = [
            f"{limits}, and {better} is better.",
            f"{units} are independent, {weights * (not data.estimated_propensities)}"
            "and the logging policy could take every action that the other policies take.",
            "No policy was fitted or tuned on these rows, which would flatter it.",
            f"The prior on each policy's value is {self._prior.label}.",
        ]
        if data.policies > 1:
            sentences[-1] += (
                " A comparison uses the likelihood of the difference, with a flat prior on it."
                if self._prior is FLAT
                else " A comparison carries these priors over, through the pair's joint posterior."
            )
        if data.estimated_propensities and not self._log.overlap:  # else the reader has said so
            sentences.append("The propensities are estimated, and no confounder is left out.")
        if guardrail := self._log.guardrail:
            verb = "was seen" if guardrail.data.observed_range else "lies"
            sentences.append(
                f"The guardrail {guardrail.name!r} {verb} in "
                f"{format_range(*guardrail.data.reward_range)}. Its figures come from the joint "
                "posterior of the two changes, with a flat prior on both."
            )
        if self._anytime:
            sentences.append(
                "Only the anytime intervals allow for repeated looks and an adaptive logger. They "
                "need the policies and bounds to have been fixed before the first event."
            )
        if self._log.segments:
            sentences.append(
                "Each segment stands alone. Among many, some will look different by chance."
            )
        return sentences


def _whole_if_possible(events: float) -> float:
    return int(events) if float(events).is_integer() else events


def _as_log(log_or_data: Log | BanditData) -> Log:
    if isinstance(log_or_data, Log):
        return log_or_data
    require_data(log_or_data)
    return Log(log_or_data, log_or_data.events)


def _policy_entry(data: BanditData, diagnostics: PolicyDiagnostics) -> dict[str, Any]:
    normalised = snips(data)[0]
    return {
        "estimate": sum(diagnostics.mle_set) / 2,
        "mle_set": diagnostics.mle_set,
        "wilks": diagnostics.wilks,
        "ips": ips(data)[0],
        "snips": None if np.isnan(normalised) else normalised,
        "weight_bounds": data.weight_bounds[0],
    }


def _curve(post: Any) -> Floats:
    """Points in the first row, and the posterior density at them in the second."""
    edges = np.linspace(
        post.quantile(_CURVE_TAIL), post.quantile(1 - _CURVE_TAIL), _CURVE_CELLS + 1
    )
    edges = np.unique(edges)
    return np.stack([(edges[1:] + edges[:-1]) / 2, np.diff(post.cdf(edges)) / np.diff(edges)])
