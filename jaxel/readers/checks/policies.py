"""Check that the policies and the rewards were read as the user meant them."""

from collections.abc import Iterator

import numpy as np

from jaxel.display.quoting import listed, shown
from jaxel.readers.cells import label_number
from jaxel.readers.checks.evidence import FAR, FEW_EVENTS, Evidence
from jaxel.readers.headers import words_of
from jaxel.readers.policies import PolicySpec

_COSTS = {"cost", "costs", "loss", "regret", "latency", "delay", "error", "errors", "failure"}
_COSTS |= {"churn", "churned", "death", "died", "mortality"}
_TURNED = {"neg", "negative", "minus", "no", "not", "free", "saving", "savings", "saved", "weight"}
_TURNED |= {"reduction", "avoided", "prevented", "reward"}
_CHANCES = {"p", "pi", "q", "pr", "prob", "probs", "proba", "probability", "pscore", "logged"}
_POLICIES = {"new", "old", "target", "policy", "pol", "candidate", "baseline", "eval", "pnew"}
_TREATING = ("treat", "trt", "send", "offer", "uplift", "pick", "choice", "chosen", "decision")


def costs_as_rewards(seen: Evidence) -> Iterator[str]:
    options, second = seen.options, seen.options.guardrail
    outcomes = [(options.reward, options.costs or options.negate, "--costs")]
    outcomes += [(second.column, second.costs, "--guardrail-costs")] if second else []
    for name, is_cost, flag in outcomes if len(options.policies) > 1 else ():
        words = set(words_of(name))
        if words & _COSTS and not words & _TURNED and not is_cost:
            yield (
                f"{shown(name)} is named like a cost, but was read as a reward, which would "
                f"reverse the verdict. If lower is better, give {flag}."
            )


def picks_never_logged(seen: Evidence) -> Iterator[str]:
    """Find a policy that picks actions which the log never has.

    Among many actions, some go unlogged by chance, so an unlogged pick is reported in three cases:
    the policy and the log seem to count from different numbers (0 and 1), none of the policy's
    picks is logged, or the action is picked too often to have gone unlogged by chance.
    """
    logged = seen.actions.logged
    for policy in seen.options.policies:
        if not (absent := seen.actions.never_logged(policy.name)):
            continue
        picks, numbers = seen.actions.picks[policy.name], set(map(label_number, logged))
        found = (
            f"{shown(policy.name)} picks actions that are never logged: {listed(absent, 10)}. "
            f"The log holds {listed(sorted(logged), 10)}."
        )
        least = 1 / seen.options.max_weight.get(policy.name, np.inf)
        least = least or seen.events.get("smallest", seen.events["propensity"]).min()
        for ours, theirs in ((1, 0), (0, 1)):
            shifted = {label_number(pick) - ours + theirs for pick in picks}
            if shifted <= numbers and min(shifted) <= 1 < len(picks):
                yield (
                    f"{found} The policy may count from {ours} and the log from {theirs}. "
                    "Number them alike."
                )
        # `least` is 1 / --max-weight if that was given, and otherwise the smallest propensity. If
        # no pick has a propensity below `least`, an action picked k times goes unlogged with a
        # chance of at most exp(−k × least). The threshold allows 1e-4 over all the actions picked.
        if len(absent) == len(picks) or max(absent.values()) * least > np.log(1e4 * len(picks)):
            yield (
                f"{found} Name actions as the log does. If they were never tried, the log says "
                "nothing of them."
            )


def two_readings(seen: Evidence) -> Iterator[str]:
    """Find a policy's column that may have been misread as the probability of the logged action.

    With two actions, the column may instead hold the policy's choice, or its chance of treating.
    Both are fixed before the action, and so have equal means under the two logged actions. The
    logged action's probability usually has unequal means, unless the policy favours neither action.
    A column with equal means is therefore ambiguous, and is judged by its name, its mean weight and
    whether it holds only 0s and 1s. If the logged actions are unknown, the name alone is judged.
    """
    for policy in seen.options.policies:
        name = policy.column if policy.kind == "column" and not policy.holds else None
        name = seen.headers.get(policy.name, name)
        if name is None or len(seen.logged_codes) > 2 or len(seen.logged_codes) == 1:
            continue
        weights, chances = seen.events["weight", policy.name], seen.events["propensity"]
        values, words = weights * chances, set(words_of(name))
        is_binary = bool(np.allclose(values, values.round()) and np.ptp(values) > 0.5)
        labels = [seen.actions.labels[code] for code in seen.logged_codes]
        named = [label for label in labels if label.lower() in words and words & _CHANCES]
        is_suspect = any(word.startswith(_TREATING) for word in words) or bool(named)
        if labels and not is_suspect:
            is_plain = (
                policy.kind == "file" or words & (_CHANCES | _POLICIES) or seen.size < FEW_EVENTS
            )
            is_suspect = not words & _CHANCES if is_binary else not is_plain
        if labels and seen.options.propensity:
            is_suspect |= seen.size >= FEW_EVENTS and _distance(seen, weights - 1) > FAR
        if is_suspect and np.ptp(np.append(values, 0.5)) > 0.01 and _is_balanced(seen, values):
            yield _both_readings(policy, [*named, max(labels, default="ACTION")][0], is_binary)


def _is_balanced(seen: Evidence, values: np.ndarray) -> bool:
    """Whether `values` has the same mean under both logged actions, or the log cannot tell."""
    if not len(seen.logged_codes) or np.ptp(values) < 1e-9:
        return True
    is_first, chances = seen.events["action"] == seen.logged_codes[0], seen.events["propensity"]
    if not seen.options.propensity:
        chances = np.where(is_first, seen.mean(is_first), seen.mean(~is_first))
    contrasts = np.where(is_first, 1, -1) / chances * (values - seen.mean(values))
    return (
        bool(seen.options.covariates and not seen.options.propensity)
        or _distance(seen, contrasts) < 3
    )


def _distance(seen: Evidence, terms: np.ndarray) -> float:
    """How many standard errors the mean of the terms lies from 0."""
    return abs(seen.mean(terms)) * np.sqrt(
        seen.size / seen.inflation / np.float64(seen.mean(terms**2))
    )


def _both_readings(policy: PolicySpec, treated: str, is_binary: bool) -> str:
    name = shown(policy.name)
    found = f"{name} was read as the probability of the logged action, but it may hold"
    if policy.kind == "file" and isinstance(policy.source, str):
        return (
            f"{found} chosen actions, or one action's chance. Say which: --policy action:file:PATH "
            "for actions, or --policy column:file:PATH if it was read rightly. For chances, write "
            "one column for each action."
        )
    if policy.kind == "file":
        return f"{found} choices, or one action's chance. If so, give each action a column."
    other = (
        f"action:{policy.column}"
        if is_binary and treated == "1"
        else f"chance:{treated}={policy.column}"
    )
    return (
        f"{found} the policy's choice, or its chance of treating. If it is the chance of "
        f"{shown(treated)}, give --policy {other!r}. If it was read rightly, give "
        f"--policy {f'column:{policy.column}'!r}."
    )
