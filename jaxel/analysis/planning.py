"""Sample size planning: how many events a new experiment needs, with a log as its pilot study."""

from functools import cache, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level, check_number, refuse_rows
from jaxel.analysis.diagnostics import require_data
from jaxel.analysis.follow_up import FollowUp, even_split, follow_up
from jaxel.analysis.robustness.priors import always_equal
from jaxel.bandits.data import FEW_CLUSTERS, MAX_EVENTS, BanditData
from jaxel.display.tables import Displayed, Notes, Probability, Table, format_level, format_number
from jaxel.errors import InputError, warn
from jaxel.inference import posterior_answers
from jaxel.pure.grid import CELLS_PER_AXIS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMAL = NormalDist()
_FEWEST_UNITS = 4
# Warn if the relative standard error of the pilot's variance is above this. The planned size is
# proportional to that variance, so it is just as uncertain.
_SHAKY = 0.25


class Plan(Displayed):
    """What `plan` returns.

    Attributes:
        events: The total number of events that the follow-up needs.
        clusters: The number of clusters that it needs, if they are as large as the pilot's. None
            if the pilot has no clusters.
        effect, power, level, split: The arguments that were given to `plan`.
    """

    def __init__(
        self, pair: BanditData, effect: float, power: float, level: float, split: str
    ) -> None:
        self.effect, self.power, self.level, self.split = effect, power, level, split
        self._names, self._events_a_unit = pair.names, pair.events / pair._units
        self._future = follow_up(*(even_split(pair) if split == "even" else (pair, 1.0)), effect)
        units = int(np.ceil(_units_needed(self._future, level, power)))
        self.events = int(np.ceil(units * self._events_a_unit))
        self.clusters = None if pair.clusters is None else units

    def power_at(self, events: ArrayLike) -> Any:
        """The power of a follow-up of each size: a float for one, and an array for several."""
        sizes = as_floats(events, "events")
        usable = (sizes >= self._events_a_unit) & (sizes <= MAX_EVENTS)
        advice = f"Give sizes from {self._events_a_unit:.3g} to {MAX_EVENTS:.0e}."
        refuse_rows(~usable.ravel(), sizes.ravel(), "events", "which is no size", advice)
        powers = [
            _power(self._future, self.level, size / self._events_a_unit) for size in sizes.ravel()
        ]
        return np.reshape(powers, sizes.shape) if sizes.ndim else powers[0]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power curve, and return the Axes."""
        from jaxel.display.plots.power import plot_power

        sizes = np.maximum(self.events * np.linspace(0.25, 1.5, 16) ** 2, self._events_a_unit)
        label = f"Power to show a change of {format_number(self.effect)}"
        return plot_power(sizes, self.power_at(sizes), (self.events, self.power), label, ax)

    def _blocks(self) -> list[Table | Notes]:
        size = f"{self.events:,} events" + f" in {self.clusters or 0:,} clusters" * bool(
            self.clusters
        )
        how = "split evenly" if self.split == "even" else "under this logger"
        sentence = (
            f"{size}, {how}, give the chance {Probability(self.power)} that the "
            f"{format_level(self.level)} HPD interval leaves out 0, if {self._names[1]!r} differs "
            f"from {self._names[0]!r} by {format_number(self.effect)}."
        )
        return [Notes("Plan", [sentence])]


def plan(
    data: BanditData,
    effect: float,
    power: float = 0.8,
    *,
    split: str = "logged",
    level: float = 0.95,
) -> Plan:
    """How many events a follow-up needs, to show that two policies differ by `effect`.

    The follow-up is like `data` in its weights, clusters, covariates and the baseline's value.
    Warns when `data` is too small a pilot to plan by.

    Args:
        data: The pilot: the baseline and one more policy. A single policy is compared with the
            logging policy.
        effect: The second policy's true value less the first's, on the scale of the rewards.
        power: The chance that the flat prior's HPD interval of that difference leaves out 0.
        split: "logged" keeps the pilot's logger. "even" gives each policy half of the events, or
            half of the clusters if the pilot assigned whole clusters to a policy.
        level: The level of the HPD interval.

    >>> arms = [[2, 0], [2, 0], [0, 2], [0, 2]]
    >>> pilot = BanditData(arms, [1, 0, 1, 0], (0, 2), counts=[100, 900, 100, 900])
    >>> round(plan(pilot, effect=0.02).events, -2)
    7700
    """
    require_data(data)
    effect, level = check_number(effect, "effect"), check_level(level)
    if not 1 - level < check_level(power, "power"):
        raise InputError(f"power is {power!r}, which chance alone gives. Give one such as 0.8.")
    if not effect:
        raise InputError("effect is 0, which no size can show. Give the least change that matters.")
    if split not in ("logged", "even"):
        raise InputError(f"split is {split!r}. Give 'logged' or 'even'.")
    if split == "even" and data._is_ratio:
        raise InputError("A ratio or a weighted mean is planned only as logged. Leave out split.")
    if data.policies > 2:
        raise InputError(
            f"data has {data.policies} policies, and a plan compares two. Give "
            f"data.select{data.names[:2]}, with the baseline first."
        )
    pair = data if data.policies == 2 else _beside_the_logger(data)
    if always_equal(pair):
        raise InputError("Both are the logging policy, so they cannot differ. Give another policy.")
    result = Plan(pair, effect, float(power), level, split)
    if (error := result._future.variance_error) > _SHAKY:
        warn(
            f"The pilot gives the variance, and so the size, only to about ±{error:.0%}: it has "
            "few clusters, rewards or heavy weights. Plan for more, or use a longer pilot."
        )
    if result.clusters is not None and result.clusters < FEW_CLUSTERS:
        warn(
            f"The plan has only {result.clusters} clusters, with which intervals can be too narrow "
            f"or very wide. Use at least {FEW_CLUSTERS}."
        )
    return result


def _beside_the_logger(data: BanditData) -> BanditData:
    predictions = data.predictions and tuple(
        np.hstack([data.predictions[1], each]) for each in data.predictions
    )
    return data._with(
        weights=np.column_stack([np.ones(len(data.counts)), data.weights]),
        weight_bounds=[(1, 1), *data.weight_bounds],
        names=["the logger" + "'" * (data.names[0] == "the logger"), *data.names],
        predictions=predictions,
    )


def _margins(future: FollowUp, level: float, units: float) -> Floats:
    """Two z-scores, for "the HPD interval's lower end is above 0" and "its upper end is below 0".

    Each end is modelled as a quadratic function of each of `future.departures`, the directions in
    which chance moves the log. Computing the end one standard deviation up and down in each
    direction then gives the end's mean and variance over follow-ups of `units` units.
    """
    grid = CELLS_PER_AXIS[1], "grid", None
    sets = posterior_answers(future.logs(units), [-1, 1], None, grid, [level])[0]
    ends = np.array([np.ravel(each)[[0, -1]] for each in sets]) * [1, -1]
    centre, (up, down) = ends[0], np.split(ends[1:], 2)
    bend = (up + down) / 2 - centre
    variance = ((up - down) ** 2 / 4 + 2 * bend**2).sum(axis=0)
    return (centre + bend.sum(axis=0)) / np.sqrt(variance + 1e-300)


def _power(future: FollowUp, level: float, units: float) -> float:
    return min(sum(map(_NORMAL.cdf, _margins(future, level, units))), 1.0)


def _units_needed(future: FollowUp, level: float, power: float) -> float:
    """The number of events or clusters at which the follow-up reaches `power`.

    The search runs over the logarithm of that number, starting from the normal approximation.
    """
    from scipy.optimize import brentq

    at = partial(_power, future, level)
    excess = cache(lambda size: at(np.exp(size)) - power)
    z = _NORMAL.inv_cdf((1 + level) / 2) + _NORMAL.inv_cdf(power)
    least, step = np.log(_FEWEST_UNITS), 0.05
    near = max(2 * (np.log(z * future.deviation) - np.log(abs(future.effect))), least)
    while near < np.log(MAX_EVENTS):
        far = max(near - np.copysign(step, excess(near)), least)
        if far == near:
            return _FEWEST_UNITS
        if excess(far) * excess(near) <= 0:
            return float(np.exp(brentq(excess, near, far, xtol=1e-3)))
        near, step = far, min(3 * step, 2)
    raise InputError(f"That effect needs more than {MAX_EVENTS:.0e} events. Give a larger one.")
