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
from jaxel.analysis.robustness.priors import (
    FLAT,
    ValuePrior,
    always_equal,
    p_better,
    value_prior,
)
from jaxel.analysis.robustness.range_check import range_doubts
from jaxel.analysis.soundness import too_few_units, wrong_weights
from jaxel.analysis.verdict import DefaultJoint, lift_interval, verdict
from jaxel.bandits.data import BanditData
from jaxel.bandits.quantiles import QuantileLikelihood
from jaxel.claims import Claims
from jaxel.display.progress import progress, silenced
from jaxel.display.quoting import listed
from jaxel.display.tables import Table, format_cell, format_range
from jaxel.errors import InputError, JaxelError, SolverError, collected_warnings, warn
from jaxel.evaluation.among import choose_among
from jaxel.evaluation.reasons import why_undecided
from jaxel.evaluation.result import Evaluation
from jaxel.evaluation.wording import figure
from jaxel.inference import mle, posterior, posterior_of_a_quantile
from jaxel.posteriors.anchored import anchored_prior, default_prior
from jaxel.posteriors.quantile import SteppedPosterior
from jaxel.pure.wilks import wilks_drop
from jaxel.readers.log import Guardrail, Log
from jaxel.storage import FORMAT_VERSION

_CURVE_CELLS = 400
_CURVE_TAIL = 1e-4
_RANKS = 1e-5, 1 - 1e-5  # a grid cannot resolve quantiles farther out than these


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
    quantile: float | None = None,
) -> Evaluation:
    """Evaluate each policy, and compare each with the first. This is `jaxel evaluate`.

    Intervals use the flat prior, with the likelihood of one policy's value or of a pair's
    difference. Probabilities and verdicts come from joint posteriors under a default prior: ⅞ flat,
    and ⅛ `anchored_prior`, which expects values near the logging policy's. A `prior` of your own
    replaces both priors. The allowed chance of a wrong verdict, 1 − `level`, is divided among all
    the comparisons of one run.

    Args:
        log_or_data: What `read_log` returns, or a `BanditData`.
        level: The mass of every interval.
        prior: `"flat"`, `"anchored"`, a prior on each policy's value, or a list with one a policy.
        sensitivity: Whether to repeat the analysis under other weight bounds, reward ranges and
            priors.
        lower_is_better: Whether the rewards are costs. Not needed after `read_log(costs=True)`.
        seed: Decides the draws behind the choice among three or more policies.
        draws: The effective number of draws for that choice: by default 20,000, and down to 2,500
            for a long log. 0 leaves the choice out.
        anytime: Whether to add intervals that hold however often you look, as in
            `guaranteed_interval`. They then give the verdicts.
        on_pairs: A function, such as `print`, that is called with the evaluation so far, after the
            pairwise comparisons and before the slower choice among three or more policies. Where
            that choice is not attempted, the function is not called.
        show_progress: Whether to show progress on standard error when the work takes a while.
        assume: The names of checks whose failure is to be noted, and not raised as an error. They
            add to those given to `read_log`.
        quantile: In place of its mean, give this quantile of the reward under each policy. The
            policies are then not compared.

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
    if quantile is not None and (anytime or sensitivity or log.guardrail):
        raise InputError("--quantile takes no --anytime, --sensitivity or --guardrail.")
    quantile = None if quantile is None else check_level(quantile, "quantile")
    risk, risk_in_a_segment = log._risks(level)
    given = None if prior is None else value_prior(prior, data)
    analysis = _Analysis(log, given, level, risk, bool(anytime), quantile)
    total = (2 * data.policies - 1) * (1 + len(log.segments))
    with silenced(not show_progress):
        with progress("Evaluating", total, unit="posteriors") as advance:
            analysis.add_answers(advance)
            if log.segments:
                analysis.add_segments(risk_in_a_segment, advance)
        if data.policies >= 3 and quantile is None:
            if on_pairs and draws != 0:
                on_pairs(analysis.result())
            analysis.add_choice(seed, draws)
        if sensitivity:
            analysis.add_sensitivity(prior)
    evaluation = analysis.result()
    for message in evaluation.warnings:
        if message not in log.warnings:  # `read_log` has already issued the log's warnings
            warn(message)
    return evaluation


class _Analysis:
    """Builds an `Evaluation` step by step.

    `risk` is each comparison's allowed chance of a wrong verdict.
    """

    def __init__(
        self,
        log: Log,
        prior: ValuePrior | None,
        level: float,
        risk: float,
        anytime: bool,
        quantile: float | None,
    ) -> None:
        self._quantile = quantile
        self._log, self._level, self._risk, self._anytime = log, level, risk, anytime
        self._is_default, self._prior = prior is None, prior or FLAT  # intervals default to flat
        self._warnings, self._claims = list(log.warnings), Claims(log.assumed)
        self._arrays: dict[str, Floats] = {}
        self._choice_tables: list[Table] = []
        self._entries: dict[str, Any] = {"policies": {}, "comparisons": [], "diagnostics": {}}

    def add_answers(self, advance: Callable[[int], object]) -> None:
        self._claims.hold(too_few_units(self._log.data))
        self._claims.hold(wrong_weights(self._log.data))
        for index in range(self._log.data.policies):
            if self._quantile:
                self.add_quantile(index, self._quantile)
            else:
                self.add_policy(index)
            advance(1)
        for index in range(1, self._log.data.policies):
            if not self._quantile:
                self.add_comparison(index)
            advance(1)

    def add_segments(self, risk: float, advance: Callable[[int], object]) -> None:
        """Analyse each segment. One with no answer records why, and does not stop the rest."""
        whole, entries = self._log, {}
        for value, (events, log) in whole.segments.items():
            entry: dict[str, Any] = {"policies": {}, "comparisons": [], "warnings": []}
            entries[value] = entry = entry | {"events": _whole_if_possible(events)}
            if isinstance(log, str):
                entry["reason"] = as_called(log)
                advance(2 * whole.data.policies - 1)
                continue
            own = replace(log, lower_is_better=whole.lower_is_better, assumed=whole.assumed)
            prior = None if self._is_default else self._prior.moved(whole.data, own.data)
            part = _Analysis(own, prior, self._level, risk, self._anytime, self._quantile)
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
            # Compute the anytime interval first, so that a log unfit for one fails early.
            anytime = self._at_any_time(data, None)
            diagnostics = diagnose_policy(data, self._level)
            post = self._prior.posterior(data)
            summary = self._summary(post, f"policy {index}") | anytime
        self._entries["policies"][name] = _policy_entry(data, diagnostics) | summary
        self._entries["diagnostics"][name] = asdict(diagnostics)
        self._warnings += diagnostics.warnings
        self._warnings += [f"{name!r}: {doubt}" for doubt in doubts]
        if self._log.data.policies == 1:
            self._warnings += range_doubts(data, self._level, self._log.lower_is_better)

    def add_quantile(self, index: int, share: float) -> None:
        data = self._log.data.select(index)
        (name,) = data.names
        with collected_warnings() as doubts:
            likelihood, priors = QuantileLikelihood(data, share), self._prior.by_name
            post = posterior_of_a_quantile(likelihood, priors and priors[name])
            entry = self._summary(post, f"policy {index}")
            # Drop the notes, which explain the width of the mean's interval, not the quantile's.
            diagnostics = replace(diagnose_policy(data, self._level), notes=())
        entry["estimate"] = float(np.clip(likelihood.estimate, *entry["hpd"]))
        entry["wilks"] = likelihood.wilks(wilks_drop(self._level))
        self._entries["policies"][name] = entry | {"weight_bounds": data.weight_bounds[0]}
        self._entries["diagnostics"][name] = asdict(diagnostics)
        self._entries["quantile"] = share
        self._warnings += [*diagnostics.warnings, *(f"{name!r}: {doubt}" for doubt in doubts)]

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
            entry |= {"estimate": 0.0, "lift": None, "p_better_anchored": None}
            entry |= {"verdict": "undecided", "why_undecided": "Both are the logging policy."}
            entry |= {"anytime": (0.0, 0.0)} if self._anytime else {}
            self._warnings.append(
                f"{policy!r} and {baseline!r} both have a weight fixed at 1. They are the logging "
                "policy and have the same value, so neither is better."
            )
        else:
            with collected_warnings() as doubts:
                post = posterior(pair, contrast=[-1, 1]) if flat else self._prior.posterior(pair)
                difference = post if flat else post.combination([-1, 1])
                entry |= self._summary(difference, f"comparison {index - 1}")
                entry |= self._at_any_time(pair, [-1, 1])
                entry |= self._judged(pair, post, difference, entry["hpd"])
                entry |= self._verdict(pair, entry, post if flat else None)
                if self._log.guardrail:
                    entry["guardrail"] = self._guardrail(pair, self._log.guardrail, entry)
            self._warnings += [f"{policy!r} against {baseline!r}: {doubt}" for doubt in doubts]
            self._warnings += range_doubts(pair, self._level, lower_is_better)
        self._entries["comparisons"].append(entry)

    def _judged(
        self, pair: BanditData, post: Any, difference: Any, hpd: tuple[float, float]
    ) -> dict[str, Any]:
        """A comparison's P(better), estimated change, and lift (change / baseline value)."""
        lower_is_better = self._log.lower_is_better
        found: dict[str, Any] = {"estimate": _change(pair, hpd), "lift": None}
        found |= {"p_better": p_better(post, lower_is_better), "p_better_anchored": None}
        if self._prior is FLAT:
            try:
                joint = DefaultJoint(pair, difference)
            except SolverError as error:
                if self._is_default:
                    found["verdict"] = "undecided"
                    warn(f"P(better) is the flat prior's, and gives no verdict. {error}")
                return found
            if self._is_default:
                found["p_better"] = joint.p_better(lower_is_better)
                found["p_better_anchored"] = joint.p_better(lower_is_better, anchored_prior(pair))
            post = joint.flat()
        baseline = figure(self._entries["policies"][pair.names[0]])
        if baseline > 0 and (interval := lift_interval(post, self._level)):
            found["lift"] = {
                "estimate": np.clip(found["estimate"] / baseline, *interval),
                "interval": interval,
            }
        return found

    def _verdict(self, pair: BanditData, entry: dict[str, Any], flat: Any) -> dict[str, Any]:
        answer = entry.get("verdict") or verdict(entry["p_better"], self._risk, flat)
        if self._anytime:
            with collected_warnings():  # `_at_any_time` has already given these warnings
                low, high = guaranteed_interval(pair, 1 - self._risk, [-1, 1], anytime=True)
            is_better = (low > 0) != self._log.lower_is_better
            answer = "undecided" if low <= 0 <= high else "better" if is_better else "worse"
        why = why_undecided(entry, pair, self._level, self._risk) if answer == "undecided" else None
        if "verdict" in entry and why and not self._anytime:
            why = "The posterior under the default prior could not be computed."
        return {"verdict": answer, "why_undecided": why}

    def _at_any_time(self, data: BanditData, contrast: Any) -> dict[str, Any]:
        if not self._anytime:
            return {}
        with collected_warnings() as doubts:
            ends = guaranteed_interval(data, self._level, contrast, anytime=True)
        # The INFERRED_BOUND warning is about the whole log, so it is recorded directly. The caller
        # prefixes other warnings with the names of the policies.
        for doubt in doubts:
            self._warnings.append(doubt) if doubt == INFERRED_BOUND else warn(doubt)
        return {"anytime": tuple(ends)}

    def _guardrail(self, pair: BanditData, guardrail: Guardrail, entry: Any) -> dict[str, Any]:
        second = guardrail.data.select(*pair.names)
        post, span = joint_changes(pair, second), np.ptp(second.reward_range)
        change, sign = post.marginal(1), -1 if guardrail.lower_is_better else 1
        region, limit = change.hpd(self._level), -sign * guardrail.margin / span
        rise = -1 if self._log.lower_is_better else 1
        self._warnings += range_doubts(second, self._level, guardrail.lower_is_better, "guardrail")
        edge = 0.0
        if self._is_default:
            # P(both), that the reward improves and the guardrail holds, comes from `post`, which
            # has the flat prior. To keep P(both) consistent with P(better) and P(holds), move the
            # thresholds `edge` and `limit` until `post` gives each event its default-prior chance.
            own = DefaultJoint(second, posterior(second, [-1, 1]))
            limit = change.quantile(np.clip(own.below(limit * span), *_RANKS))
            below = entry["p_better"] if rise < 0 else 1 - entry["p_better"]
            edge = post.marginal(0).quantile(np.clip(below, *_RANKS))
        return {
            "name": guardrail.name,
            "margin": guardrail.margin,
            "lower_is_better": guardrail.lower_is_better,
            "estimate": _change(second, (span * region.low, span * region.high)),
            "mean": span * change.mean,
            "hpd": (span * region.low, span * region.high),
            "p_holds": float(change.cdf(limit) if sign < 0 else 1 - change.cdf(limit)),
            "p_both": post.probability(
                lambda a, b: (rise * (a - edge) > 0) & (sign * (b - limit) > 0)
            ),
        }

    def add_choice(self, seed: int, draws: int | None) -> None:
        self._entries["choice"] = None
        if draws == 0:
            return
        with collected_warnings() as doubts:
            data = self._log.data
            prior = value_prior(default_prior(data), data) if self._is_default else self._prior
            chosen = choose_among(self._log, prior, self._level, seed, draws)
        if chosen:
            self._entries["choice"], self._choice_tables, self._arrays["draws"] = chosen
            if not self._bears_out(chosen.entry["best"]):
                chosen.entry["best"] = None
        self._warnings += [f"The choice among all the policies: {doubt}" for doubt in doubts]

    def _bears_out(self, best: str | None) -> bool:
        """Whether the pairwise verdicts agree with naming `best` as the best policy.

        The baseline needs every other policy to be "worse", and another policy needs to be "better"
        than the baseline. With `anytime` only the baseline can be named, since ranking the others
        relies on P(best), which is not valid under repeated looks at the data.
        """
        verdicts = {each["policy"]: each["verdict"] for each in self._entries["comparisons"]}
        if best not in verdicts:
            return set(verdicts.values()) == {"worse"}
        return verdicts[best] == "better" and not self._anytime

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
            "prior": "default" if self._is_default else self._prior.label,
            "needed": 1 - self._risk / 2,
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
            f"Intervals are under the {self._prior.label} prior."
            + " Probabilities are under the default one: ⅞ flat, and ⅛ near the logger's value."
            * (self._is_default and bool(self._entries["comparisons"])),
        ]
        # If the log has overlap figures, `read_log` has already stated this assumption.
        if data.estimated_propensities and not self._log.overlap:
            sentences.append("The propensities are estimated, and no confounder is left out.")
        if guardrail := self._log.guardrail:
            verb = "was seen" if guardrail.data.observed_range else "lies"
            sentences.append(
                f"The guardrail {guardrail.name!r} {verb} in "
                f"{format_range(*guardrail.data.reward_range)}. Its figures come from the joint "
                "posterior of the two changes."
            )
        if self._anytime:
            sentences.append(
                "Only the anytime intervals allow for repeated looks and an adaptive logger. They "
                "need the policies and bounds to have been fixed before the first event."
            )
        return sentences


def _whole_if_possible(events: float) -> float:
    return int(events) if float(events).is_integer() else events


def _as_log(log_or_data: Log | BanditData) -> Log:
    if isinstance(log_or_data, Log):
        return log_or_data
    require_data(log_or_data)
    return Log(log_or_data, log_or_data.events)


def _change(pair: BanditData, hpd: tuple[float, float]) -> float:
    """The second policy's estimated value minus the first's, clipped to `hpd`.

    The estimator is self-normalised importance sampling (SNIPS) if the log has no clusters,
    predictions, estimated propensities or signed weights, and each policy has a nonzero weight.
    Otherwise it is the MLE. SNIPS is preferred because the MLE can put mass on unobserved weights.
    """
    first, second = snips(pair)
    if pair._is_plain and not np.isnan(second - first):
        return float(np.clip(second - first, *hpd))
    return float(np.clip(mle(pair, [-1, 1]).value, *hpd))


def _policy_entry(data: BanditData, diagnostics: PolicyDiagnostics) -> dict[str, Any]:
    normalised = snips(data)[0]
    middle = sum(diagnostics.mle_set) / 2
    return {
        "estimate": middle,
        # "figure" is the number to display. It is SNIPS or the MLE, by the rule in `_change`.
        "figure": normalised if data._is_plain and not np.isnan(normalised) else middle,
        "mle_set": diagnostics.mle_set,
        "wilks": diagnostics.wilks,
        "ips": ips(data)[0],
        "snips": None if np.isnan(normalised) else normalised,
        "weight_bounds": data.weight_bounds[0],
    }


def _curve(post: Any) -> Floats:
    """Points in the first row, and the posterior density at them in the second."""
    low, high = post.quantile(_CURVE_TAIL), post.quantile(1 - _CURVE_TAIL)
    if isinstance(post, SteppedPosterior):  # widen: an atom may lie exactly on `low` or `high`
        margin = (high - low or np.ptp(post.grid)) / 20
        low, high = low - margin, high + margin
    edges = np.linspace(low, high, _CURVE_CELLS + 1)
    edges = np.unique(edges)
    return np.stack([(edges[1:] + edges[:-1]) / 2, np.diff(post.cdf(edges)) / np.diff(edges)])
