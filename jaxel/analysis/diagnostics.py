"""How well a log covers each policy, in figures and in plain words."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.analysis.point_estimates import snips
from jaxel.bandits.data import BanditData
from jaxel.bandits.merging import sums_by
from jaxel.display.tables import Displayed, Notes, Table, format_cell, format_number, format_range
from jaxel.errors import InputError, warn
from jaxel.inference import mle, wilks_interval

# The maximum of the log-likelihood is the log likelihood ratio for "the mean weight is 1".
# Below this, the χ² test rejects that at the 0.0002 level.
_IMPLAUSIBLE_LOG_LIKELIHOOD = -13.83 / 2
_MANY_STANDARD_ERRORS = 4
_FEW_EVENTS = 30  # below this effective size, the mean weight's standard error is unreliable
_ROUNDED_PROPENSITIES = 1e-3  # a mean weight this close to 1 can come from rounding alone
_FEW_UNITS = 5
# With an observed reward range, warn if one event or cluster holds over this share of the variance.
_DOMINANT = 0.8
# If the likelihood's maximum is a flat stretch wider than this share of the Wilks interval, the
# estimate is shown as the two ends of that stretch.
_FLAT_SHARE = 0.05
_WEIGHT_ADVICE = (
    "Check that the propensity and the policy's probability are both those of the logged "
    "action, that rounding has not moved them, and that the logging policy could take every "
    "action that this policy takes."
)
# Events that the log may have missed are named as the cause of a wide interval only if they could
# move the value by more than this share of the interval's width.
_CAUSE_SHARE = 0.25
WEIGHT_COLUMNS = ("effective size", "mean weight", "its s.e.", "largest", "bound")


@dataclass(frozen=True)
class PolicyDiagnostics:
    """One policy's figures.

    Attributes:
        effective_sample_size: (Σ w)² / Σ w² over events, or over the clusters' sums.
        shortfall: 1 minus the mean weight. It is 0 in expectation, and negative for an excess.
        shortfall_se: The standard error of the mean weight.
        largest_weight: The largest weight in the log. `weight_bound` is the largest one allowed.
        mle_set: The least and the greatest value at which the likelihood is at its maximum.
        flat_maximum: Whether `mle_set` is over 5% as wide as `wilks`, the Wilks interval.
        notes: Why a wide interval is wide and what would narrow it, and a note on a flat maximum.
        warnings: Signs that the log or the policy is wrong, or that the log is too small.
    """

    name: str
    events: float
    effective_sample_size: float
    shortfall: float
    shortfall_se: float
    largest_weight: float
    weight_bound: float
    mle_set: tuple[float, float]
    wilks: tuple[float, float]
    flat_maximum: bool
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def weight_cells(policy: PolicyDiagnostics) -> list[Any]:
    """The policy's row of the diagnostics table, in the order of `WEIGHT_COLUMNS`."""
    # Round, so that equal weights show a standard error of 0 and not floating-point noise.
    error = round(policy.shortfall_se, 12)
    size, mean = policy.effective_sample_size, 1 - policy.shortfall
    return [size, mean, error, policy.largest_weight, policy.weight_bound]


class Diagnostics(Displayed):
    """What `diagnose` returns. `.policies` maps each name to its `PolicyDiagnostics`."""

    def __init__(self, policies: Iterable[PolicyDiagnostics]) -> None:
        self.policies = {policy.name: policy for policy in policies}
        self.notes = tuple(note for policy in self.policies.values() for note in policy.notes)
        warnings = (text for policy in self.policies.values() for text in policy.warnings)
        self.warnings = tuple(dict.fromkeys(warnings))

    def to_frame(self) -> Any:
        """A pandas data frame with one row a policy."""
        records = [asdict(policy) for policy in self.policies.values()]
        keys = [key for key in records[0] if key not in ("notes", "warnings")]
        return Table(keys, ([record[key] for key in keys] for record in records)).to_frame()

    def _table(self) -> Table:
        rows = ([name, *weight_cells(policy)] for name, policy in self.policies.items())
        return Table(["policy", *WEIGHT_COLUMNS], rows, "Diagnostics")

    def _blocks(self) -> list[Table | Notes]:
        return [self._table(), Notes("Notes", self.notes), Notes("Warnings", self.warnings)]


def diagnose(data: BanditData, level: float = 0.95) -> Diagnostics:
    """Say how well the log covers each policy, and why its interval at `level` is wide if it is.

    Warns when a mean weight is too far from 1 for the propensities and the policy to be right.

    >>> data = BanditData([0, 2, 2], [1, 0, 1], (0, 2), counts=[99, 40, 71], names=["new"])
    >>> diagnose(data).policies["new"].effective_sample_size
    111.0
    """
    require_data(data)
    level = check_level(level)
    result = Diagnostics(diagnose_policy(data.select(name), level) for name in data.names)
    for message in result.warnings:
        warn(message)
    return result


def require_data(data: Any) -> None:
    if not isinstance(data, BanditData):
        raise InputError(
            f"data is a {type(data).__name__}, not a BanditData. Build one with "
            "jaxel.BanditData(...), or give the .data of what jaxel.read_log(...) returns."
        )


def diagnose_policy(data: BanditData, level: float) -> PolicyDiagnostics:
    """The diagnostics of data that holds one policy. Their warnings are returned, not issued."""
    weights, counts, events = data.weights[:, 0], data.counts, data.events
    total = float(counts @ weights)
    variance = _squares(data, weights - total / events).sum()
    maximum = mle(data)
    low, high = wilks_interval(data, level)
    figures = PolicyDiagnostics(
        name=data.names[0],
        events=events,
        effective_sample_size=effective_size(data),
        shortfall=1 - total / events,
        shortfall_se=math.sqrt(variance) / events,
        largest_weight=float(weights[counts > 0].max()),
        weight_bound=float(data.weight_bounds[0, 1]),
        mle_set=(float(maximum.low), float(maximum.high)),
        wilks=(float(low), float(high)),
        flat_maximum=bool(maximum.high - maximum.low > _FLAT_SHARE * (high - low)),
    )
    return replace(
        figures,
        notes=_notes(figures, data, level),
        warnings=(
            *_weight_warnings(figures, implausible_weight(data, maximum.log_likelihood)),
            *data._cluster_doubts(),
            *_tail_warnings(figures, data),
        ),
    )


def effective_size(data: BanditData) -> float:
    """Kish's effective sample size (Σw)² / Σw², for data that holds one policy."""
    total, squares = data.counts @ data.weights[:, 0], _squares(data, data.weights[:, 0]).sum()
    return float(total * (total / squares)) if squares else 0.0


def implausible_weight(data: BanditData, max_log_likelihood: float) -> str | None:
    """A message if the mean weight is implausibly far from 1, else None. `data` has one policy."""
    mean = np.average(data.weights[:, 0], weights=data.counts)
    if abs(mean - 1) < _ROUNDED_PROPENSITIES or max_log_likelihood > _IMPLAUSIBLE_LOG_LIKELIHOOD:
        return None
    error = math.sqrt(_squares(data, data.weights[:, 0] - mean).sum()) / data.events
    return (
        f"The mean weight of {data.names[0]!r} is {format_number(mean)} (standard error "
        f"{format_number(error, 2)}), too far from 1 for the propensities, the policy and the "
        f"weight bound all to be right, so its results cannot be trusted. {_WEIGHT_ADVICE}"
    )


def _squares(data: BanditData, values: Floats) -> Floats:
    """The terms that add up to the variance of the sum of `values`, which are taken as centred.

    There is one term per row: count × value². With clusters, there is one per cluster: the square
    of its total.
    """
    if data.clusters is None:
        return data.counts * values**2
    return sums_by(data.clusters, (data.counts * values)[:, None])[:, 0] ** 2


def _tail_warnings(policy: PolicyDiagnostics, data: BanditData) -> tuple[str, ...]:
    """A warning if the estimate rests on a few events or clusters.

    It applies only if the reward range was read from the log or the weights were fitted. Otherwise
    the known bounds make the interval allow for extreme events that the log missed.
    """
    name, size = repr(policy.name), policy.effective_sample_size
    if not (data.observed_range or data._is_fitted) or not size:
        return ()
    unit = data._unit
    if size < _FEW_UNITS:
        found = f"The value of {name} rests on about {format_number(size, 2)} {unit}(s)"
    else:
        parts = _squares(data, data.weights[:, 0] * (data.rewards - snips(data)[0]))
        each = parts if data.clusters is not None else parts / np.maximum(data.counts, 1)
        if not data.observed_range or not each.max() > _DOMINANT * parts.sum():
            return ()
        found = f"One {unit} holds {each.max() / parts.sum():.0%} of the variance for {name}"
    return (
        f"{found}. Without a known reward range and known propensities, nothing allows for larger "
        f"{unit}s than those seen, so its interval can be too narrow. Give them, or log more.",
    )


def logged_reward_moments(data: BanditData) -> tuple[float, float]:
    """The mean and the variance of the logged rewards, once their range is mapped onto [0, 1]."""
    low, high = data.reward_range
    rewards = (data.rewards - low) / (high - low)
    mean = np.average(rewards, weights=data.counts)
    return float(mean), float(np.average((rewards - mean) ** 2, weights=data.counts))


def cause_of_width(policy: PolicyDiagnostics, data: BanditData) -> tuple[str, str]:
    """The main reason why a policy's interval is wide, and advice on narrowing it, as two texts."""
    name, bound = repr(policy.name), format_number(policy.weight_bound)
    noticeable = _CAUSE_SHARE * _width(policy, data.reward_range)
    if policy.effective_sample_size == 0:
        return (
            f"No logged action is one that {name} would take, so its shortfall in weight is 100%.",
            "Only a log that tries its actions can tell its value.",
        )
    # The two causes below concern events at the weight bound that the log may have missed. They do
    # not apply if the weights were fitted to the log, since such weights have no true bound.
    unseen = not data._is_fitted
    if unseen and policy.shortfall > noticeable and _unseen_room(policy):
        return (
            f"The mean weight of {name} falls short of 1 by {_percent(policy.shortfall)} (standard "
            f"error {_percent(policy.shortfall_se)}). Rare, heavy events that the log never saw "
            "may make up that shortfall, with any reward.",
            "A prior that says which values are plausible would narrow it, and so would more "
            "logging of the actions that this policy favours.",
        )
    # The interval allows for about two extreme events that the log missed, and each can move the
    # value by bound / n. The true mean weight is 1, so their total effect is also capped by the
    # shortfall of the logged mean weight from 1, plus two standard errors.
    may_lack = max(policy.shortfall, 0) + 2 * policy.shortfall_se
    unseen_pull = min(2 * policy.weight_bound / data._units, may_lack)
    loose = policy.weight_bound > 2 * max(policy.largest_weight, 1)
    if unseen and loose and unseen_pull > noticeable:
        return (
            f"One event at the weight bound of {name}, {bound}, would outweigh much of this log of "
            f"{policy.events:,.0f} events, whose largest weight is "
            f"{format_number(policy.largest_weight)}.",
            "A tighter weight bound or reward range would narrow it, if it is true. So would more "
            "events, or a prior that says which values are plausible.",
        )
    (low, high), seen = data.reward_range, data.rewards[data.counts > 0]
    if 0 < np.ptp(seen) < (high - low) / 4 and 2 / policy.effective_sample_size > noticeable:
        return (
            f"The reward range, {format_range(low, high)}, is far wider than the rewards seen, "
            f"{format_range(seen.min(), seen.max())}. One event at its end would outweigh much of "
            f"what the log says of {name}.",
            "A tighter reward range would narrow it, if it is true. So would more events.",
        )
    uneven = policy.effective_sample_size < 0.5 * data._units
    return (
        f"For {name} the log has an effective size of "
        f"{format_number(policy.effective_sample_size, 3)}, too little for such rewards.",
        f"Four times as many {data._unit}s would about halve the interval."
        + (" A logging policy closer to this one would narrow it too." if uneven else ""),
    )


def _unseen_room(policy: PolicyDiagnostics) -> bool:
    """Whether the bound allows events far heavier than those that the estimate rests on."""
    mean_weight = 1 - policy.shortfall
    typical_weight = policy.events * mean_weight / policy.effective_sample_size  # Σ w² / Σ w
    return policy.weight_bound > 2 * typical_weight


def _width(policy: PolicyDiagnostics, reward_range: tuple[float, float]) -> float:
    return (policy.wilks[1] - policy.wilks[0]) / (reward_range[1] - reward_range[0])


def _is_wide(policy: PolicyDiagnostics, data: BanditData, level: float) -> bool:
    """Whether the interval is wide for the value's size, or over twice a normal interval's width.

    The normal interval is that of a plain mean of the rewards, at the effective sample size.
    """
    low, high = data.reward_range
    width = _width(policy, data.reward_range)
    mean, variance = logged_reward_moments(data)
    estimate = (sum(policy.mle_set) / 2 - low) / (high - low)
    # `room` is the distance to the nearer end of the reward range, from the estimate or from the
    # logged mean, whichever is larger. It is not used if the range was read from the log, since the
    # ends are then a matter of chance.
    room = max(min(value, 1 - value) for value in (mean, estimate))
    if width > 0.5 * room and not data.observed_range:
        return True
    plain_width = 2 * NormalDist().inv_cdf((1 + level) / 2) * math.sqrt(variance)
    return width * math.sqrt(policy.effective_sample_size) > 2 * plain_width


def _notes(policy: PolicyDiagnostics, data: BanditData, level: float) -> tuple[str, ...]:
    notes = []
    if _is_wide(policy, data, level):
        cause, remedy = cause_of_width(policy, data)
        notes.append(f"The interval of {policy.name!r} is wide. {cause} {remedy}")
    if policy.flat_maximum:
        notes.append(
            f"The likelihood of {policy.name!r} has a flat maximum: every value in "
            f"{format_cell(policy.mle_set)} fits the log equally well, and only the prior can rank "
            "them. The middle of that set is no better an estimate than its ends."
        )
    return tuple(notes)


def _weight_warnings(policy: PolicyDiagnostics, implausible: str | None) -> tuple[str, ...]:
    name = repr(policy.name)
    if abs(policy.shortfall) < _ROUNDED_PROPENSITIES:
        return ()
    found = (
        f"The mean weight of {name} is {format_number(1 - policy.shortfall)} (standard error "
        f"{format_number(policy.shortfall_se, 2)})"
    )
    if implausible:
        return (implausible,)
    if policy.effective_sample_size == 0:
        return (
            f"Every weight of {name} is 0: the log says nothing about its value. {_WEIGHT_ADVICE}",
        )
    many_errors = policy.shortfall > _MANY_STANDARD_ERRORS * policy.shortfall_se
    if many_errors and policy.effective_sample_size >= _FEW_EVENTS:
        return (
            f"{found}, far short of 1. Either the log missed rare events of very large weight, or "
            f"the propensities or the policy are wrong. {_WEIGHT_ADVICE}",
        )
    return ()


def _percent(share: float) -> str:
    return f"{format_number(100 * share, 2)}%"
