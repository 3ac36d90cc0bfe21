"""The same analysis under several weight bounds, reward ranges and priors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level, refuse_rows
from jaxel.analysis.diagnostics import require_data
from jaxel.analysis.robustness.priors import (
    FLAT,
    ValuePrior,
    beta_on_values,
    joint_p_better,
    logged_mean_prior,
    value_prior,
)
from jaxel.bandits.data import OBSERVED, ROUNDING, BanditData
from jaxel.display.progress import progress
from jaxel.display.tables import (
    Displayed,
    Notes,
    Probability,
    Table,
    format_level,
    format_number,
    format_range,
)
from jaxel.errors import InputError, collected_warnings, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class SensitivityRow:
    """One policy under one setting.

    `varied` is "nothing", "weight bound", "reward range" or "prior". `p_better` is against the
    first policy, from the pair's joint posterior, and None for the first. `reward_range` is None
    where it is the data's own.
    """

    policy: str
    varied: str
    weight_bound: float
    prior: str
    mean: float
    hpd: tuple[float, float]
    p_better: float | None
    reward_range: tuple[float, float] | None = None


class Sensitivity(Displayed):
    """What `sensitivity` returns. `.rows` holds a `SensitivityRow` for each policy and setting."""

    def __init__(self, rows: Iterable[SensitivityRow], level: float) -> None:
        self.rows = tuple(rows)
        self.level = level

    def to_frame(self) -> Any:
        """A pandas data frame of the rows."""
        columns = [field.name for field in fields(SensitivityRow)]
        used = len(columns) - (not any(row.reward_range for row in self.rows))
        return Table(columns[:used], (astuple(row)[:used] for row in self.rows)).to_frame()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each setting's interval, with P(better) beside it, and return the Axes."""
        from jaxel.display.plots.forest import plot_forest

        return plot_forest(
            [f"{row.policy}: {_setting_label(row)}" for row in self.rows],
            [row.mean for row in self.rows],
            [row.hpd[0] for row in self.rows],
            [row.hpd[1] for row in self.rows],
            label=f"Value: mean and {format_level(self.level)} HPD",
            highlighted=[row.varied == "nothing" for row in self.rows],
            probabilities=[row.p_better for row in self.rows],
            ax=ax,
        )

    def _blocks(self) -> list[Table | Notes]:
        columns = ["policy", "varied", "weight bound", "prior", "mean"]
        columns.append(f"{format_level(self.level)} HPD")
        rows = [
            (
                row.policy,
                _setting_label(row) if row.reward_range else row.varied,
                *astuple(row)[2:6],
            )
            for row in self.rows
        ]
        if any(row.p_better is not None for row in self.rows):
            columns.append("P(better), joint")
            rows = [
                (*cells, None if row.p_better is None else Probability(row.p_better))
                for cells, row in zip(rows, self.rows, strict=True)
            ]
        ranges = ", the reward range" * any(row.reward_range for row in self.rows)
        return [Table(columns, rows, f"Sensitivity to the weight bound{ranges} and the prior")]


def sensitivity(
    data: BanditData,
    *,
    level: float = 0.95,
    prior: Any = None,
    max_weights: ArrayLike | None = None,
    priors: Sequence[Any] | Mapping[str, Any] | None = None,
    lower_is_better: bool = False,
    show_progress: bool = True,
    reward_ranges: Sequence[Any] | None = None,
) -> Sensitivity:
    """How each policy's interval, and its chance of beating the first, depend on the assumptions.

    One assumption is varied at a time. Every P(better) comes from the pair's joint posterior, under
    the flat prior too, so that the rows differ in nothing but the assumption.

    Args:
        prior: The prior in use, on each policy's value. None is flat.
        max_weights: Upper weight bounds to try, for every policy whose weight is not fixed at 1. By
            default: each policy's largest weight in the log, and 2 and 10 times its bound; or none,
            if the weights were fitted to the log.
        priors: Priors to try, as a list, or as a dictionary by label. By default: the flat one,
            Jeffreys's, a weak one centred on the logged mean reward, and one with the same centre
            that is ten times as strong.
        lower_is_better: Whether the rewards are costs. Not needed if `data` is marked as costs.
        show_progress: Whether to show progress on standard error when the work takes a while.
        reward_ranges: Reward ranges to try, or "observed". By default, unless the rewards reach
            both ends of a known range: the observed range, and two wider ones whose ends lie 1 and
            9 times that width further out, but within any known range, and not below 0 if no reward
            is negative.

    >>> data = BanditData([0, 2, 2], [1, 0, 1], (0, 2), counts=[99, 40, 71])
    >>> [round(row.mean, 3) for row in sensitivity(data, max_weights=[], priors=[]).rows]
    [0.637]
    """
    require_data(data)
    level, lower_is_better = check_level(level), lower_is_better or data.lower_is_better
    in_use = value_prior(prior, data)
    seen = data._with(data.counts > 0)
    settings = [("nothing", data, in_use)]
    for bounds in _bounds_to_try(data, max_weights):
        settings.append(("weight bound", seen._with(weight_bounds=bounds), in_use))
    for ends in _ranges_to_try(seen) if reward_ranges is None else reward_ranges:
        settings.append(("reward range", seen._with(reward_range=ends), in_use))
    settings += [("prior", data, one) for one in _priors_to_try(data, priors, in_use)]
    rows = []
    total = len(settings) * data.policies
    with progress("Sensitivity", total, unit="settings", show=show_progress) as advance:
        for index in range(data.policies):
            columns = sorted({0, index})
            for varied, other, one in settings:
                unchanged = np.array_equal(
                    other.weight_bounds[columns], data.weight_bounds[columns]
                )
                if not (varied == "weight bound" and unchanged):
                    rows.append(_row(other.select(*columns), varied, one, level, lower_is_better))
                advance(1)
    return Sensitivity(rows, level)


def _row(
    data: BanditData, varied: str, prior: ValuePrior, level: float, lower_is_better: bool
) -> SensitivityRow:
    """The table row for the last policy of `data`. If there are two, the first is the baseline."""
    with collected_warnings() as doubts:
        post = prior.posterior(data.select(-1))
        hpd = post.hpd(level)
        p_better = joint_p_better(data, prior, lower_is_better) if data.policies == 2 else None
    bound, ends = float(data.weight_bounds[-1, 1]), (float(hpd.low), float(hpd.high))
    row = SensitivityRow(
        data.names[-1],
        varied,
        bound,
        prior.label,
        post.mean,
        ends,
        p_better,
        data.reward_range if varied == "reward range" else None,
    )
    if len(hpd.intervals) > 1:
        doubts.append("The HPD region is split, and the row gives its hull.")
    for doubt in dict.fromkeys(doubts):
        warn(f"Sensitivity of {row.policy!r}, {_setting_label(row)}: {doubt}")
    return row


def _setting_label(row: SensitivityRow) -> str:
    if row.reward_range:
        return f"reward range {format_range(*row.reward_range)}"
    if row.varied == "weight bound":
        return f"bound {format_number(row.weight_bound)}"
    return f"{row.prior} prior" if row.varied == "prior" else "as given"


def _ranges_to_try(data: BanditData) -> list[Any]:
    low, high = float(data.rewards.min()), float(data.rewards.max())
    if low == high or ((low, high) == data.reward_range and not data.observed_range):
        return []
    limits = (-np.inf, np.inf) if data.observed_range else data.reward_range
    # Rewards that are never negative, such as revenue, are taken to stay so.
    limits = (max(limits[0], 0) if low >= 0 else limits[0], limits[1])
    wider = (
        (max(low - more * (high - low), limits[0]), min(high + more * (high - low), limits[1]))
        for more in (1, 9)
    )
    others = [ends for ends in dict.fromkeys(wider) if ends != data.reward_range]
    return [OBSERVED] * (not data.observed_range) + others


def _bounds_to_try(data: BanditData, max_weights: ArrayLike | None) -> list[Floats]:
    lows, highs = data.weight_bounds.T
    free = (lows < 1) & (highs > 1)
    largest = data.weights[data.counts > 0].max(axis=0)
    if max_weights is None and data._is_fitted:
        # fitted weights use the doubly robust score, which ignores the upper weight bound
        return []
    if max_weights is None:
        has_slack = (largest > 1.01) & (largest < 0.99 * highs)
        tried = [np.where(has_slack, largest, highs), 2 * highs, 10 * highs]
    else:
        values = as_floats(max_weights, "max_weights").ravel()
        least = float(largest[free].max(initial=1))
        refuse_rows(
            ~((values > 1) & (values * (1 + ROUNDING) >= least) & np.isfinite(values)),
            values,
            "max_weights",
            "which cannot bound these weights",
            f"Give finite bounds above 1, and no less than the largest weight, {least:.15g}.",
        )
        tried = [np.full(data.policies, value) for value in values]
    return [np.column_stack([lows, np.where(free, high, highs)]) for high in tried]


def _priors_to_try(data: BanditData, priors: Any, in_use: ValuePrior) -> list[ValuePrior]:
    if priors is None:
        usual = [FLAT, beta_on_values(0.5, 0.5, data), logged_mean_prior(data)]
        by_label = {one.label: one for one in [*usual, logged_mean_prior(data, times=10)]}
        return [one for label, one in by_label.items() if label != in_use.label]
    if isinstance(priors, Mapping):
        return [
            ValuePrior(str(label), value_prior(one, data).by_name) for label, one in priors.items()
        ]
    if not isinstance(priors, list | tuple):
        raise InputError(f"priors is {priors!r}. Give a list of priors, or a dictionary by label.")
    return [value_prior(one, data) for one in priors]
