"""Priors: every accepted form becomes one log density over the targets."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_number
from jaxel.backends import float64_if_jax
from jaxel.bandits.contrasts import Targets, picks_policies
from jaxel.bandits.data import checked_reward_range
from jaxel.display.tables import format_range
from jaxel.errors import InputError, warn
from jaxel.posteriors.distributions import factors_of, is_distribution, logpdf_of

_LANDMARK_QUANTILES = np.array([0, 1e-6, 0.02, 0.16, 0.5, 0.84, 0.98, 1 - 1e-6, 1])
_RULED_OUT = 0.01


@dataclass(frozen=True)
class BetaPrior:
    """Beta(a, b), stretched over `reward_range`."""

    a: float
    b: float
    reward_range: tuple[float, float] = (0.0, 1.0)

    def logpdf(self, value: ArrayLike) -> Floats:
        low, high = self.reward_range
        x = np.asarray(value, dtype=np.float64)
        scale = lgamma(self.a + self.b) - lgamma(self.a) - lgamma(self.b) - np.log(high - low)
        result = np.full(x.shape, scale)
        with np.errstate(divide="ignore", invalid="ignore"):
            for power, distance in ((self.a - 1, x - low), (self.b - 1, high - x)):
                result = result + (power * np.log(distance / (high - low)) if power else 0)
        return np.where((x >= low) & (x <= high), result, -np.inf)


def beta_prior(
    a: float | None = None,
    b: float | None = None,
    reward_range: ArrayLike = (0, 1),
    *,
    mean: float | None = None,
    strength: float | None = None,
) -> BetaPrior:
    """A Beta prior on a policy's value, from its parameters or from a mean and a strength.

    `mean` is on the scale of `reward_range`. `strength` is a + b: the prior weighs as much as
    that many events logged by the policy itself.

    >>> beta_prior(mean=0.25, strength=40)
    BetaPrior(a=10.0, b=30.0, reward_range=(0.0, 1.0))
    """
    low, high = checked_reward_range(reward_range)
    if a is None and b is None and mean is not None and strength is not None:
        share, total = (
            (check_number(mean, "The prior's mean") - low) / (high - low),
            check_number(strength, "The prior's strength"),
        )
        if not 0 < share < 1 or not total > 0:
            raise InputError(
                f"The prior has mean {mean!r} and strength {strength!r}. Give a mean strictly "
                f"inside the reward range {format_range(low, high)} and a positive strength."
            )
        return BetaPrior(share * total, (1 - share) * total, (low, high))
    if a is None or b is None or mean is not None or strength is not None:
        raise InputError("Give the prior either a and b, or mean and strength.")
    if not min(check_number(a, "The prior's a"), check_number(b, "The prior's b")) > 0:
        raise InputError(f"The prior is Beta({a!r}, {b!r}). Give two positive parameters.")
    return BetaPrior(float(a), float(b), (low, high))


class Prior:
    """A user's prior as a log density, up to a constant.

    It takes targets on the unit scale, where the reward range is mapped onto [0, 1].
    """

    # True if the density is known to be finite. If False, the grid treats a steep rise at an end of
    # the range as a power law that may reach infinity there.
    bounded = False
    # (a, b) if the prior is a `BetaPrior` over the whole range of one policy's value, else None.
    beta: Floats | None = None

    def __init__(self, prior: Any, targets: Targets) -> None:
        self._targets, count = targets, len(targets.names)
        self.factors = factors_of(prior, count)  # one per target, or None for a joint prior
        only = prior[0] if isinstance(prior, list | tuple) else prior
        whole = targets.offset[0], targets.offset[0] + targets.scale[0]
        if count == 1 and isinstance(only, BetaPrior) and only.reward_range == whole:
            self.beta = np.array([only.a, only.b]) if picks_policies(targets.matrix) else None
        if self.factors is None and is_distribution(prior):
            joint = logpdf_of(prior)
            self._joint = lambda *columns: joint(np.stack(columns, axis=-1))
        elif callable(prior):
            self._joint = prior
        elif self.factors is None:
            raise InputError(
                f"prior is {prior!r}. Give None, an object with a logpdf or log_prob method, a "
                "list of such objects, or a function of the targets that returns a log density."
            )

    def __call__(self, *coordinates: Floats) -> Floats:
        """The log density, from one array for each target. They broadcast against each other."""
        offset, scale = self._targets.offset, self._targets.scale
        columns = [o + s * c for o, s, c in zip(offset, scale, coordinates, strict=True)]
        shape = np.broadcast_shapes(*(column.shape for column in columns))
        if self.factors is None:
            return _evaluated(self._joint, [np.broadcast_to(c, shape) for c in columns])
        parts = (
            _evaluated(factor.logpdf, [column])
            for factor, column in zip(self.factors, columns, strict=True)
            if factor is not None
        )
        return sum(parts, np.zeros(shape))

    def landmarks(self, target: int) -> Floats:
        """Quantiles of one target's prior on the unit scale, from its minimum to its maximum.

        They show the search for the posterior's mass where to look, so that it cannot step over a
        narrow prior. They are NaN if the prior has no usable quantile function.
        """
        points = np.full(len(_LANDMARK_QUANTILES), np.nan)
        factor: Any = self.factors[target] if self.factors else None
        # Ignore any failure: the quantiles are only hints, and some libraries do not implement the
        # quantile function for every distribution.
        with suppress(Exception), np.errstate(all="ignore"), float64_if_jax():
            points[:] = factor.ppf(_LANDMARK_QUANTILES)
        return (points - self._targets.offset[target]) / self._targets.scale[target]


def infinite_mass() -> InputError:
    return InputError(
        "prior grows so fast toward an end of the range that the posterior has no finite mass. "
        "Give a proper prior, such as a Beta with both parameters above 0.001."
    )


def warn_if_ruled_out(share: float) -> None:
    """Warn if the prior is zero on more than `_RULED_OUT` of the flat prior's posterior.

    `share` is the mass of that posterior which lies where the prior is zero.
    """
    if share > _RULED_OUT:
        warn(
            f"The prior rules out values that the data makes likely: {share:.0%} of the posterior "
            "under a flat prior. A prior is on the targets' own scale, so a Beta prior on a "
            "difference forbids every negative one. Put priors on the policies' values instead, "
            "and take .combination([-1, 1]) of the joint posterior."
        )


def _evaluated(function: Callable[..., Any], columns: list[Floats]) -> Floats:
    shape = columns[0].shape
    values = called_on_targets(function, [column.ravel() for column in columns], "prior")
    if values.dtype == bool:
        raise InputError(
            "prior returned true or false, not a log density. To rule values out, return "
            "np.where(allowed, 0, -np.inf)."
        )
    values = as_floats(values, "The prior's log density")
    bad = np.isnan(values) | (values == np.inf)
    if bad.any():
        place = ", ".join(f"{column.ravel()[bad.argmax()]:g}" for column in columns)
        raise InputError(
            f"prior has the log density {values[bad.argmax()]} at ({place}). It must be a number "
            "wherever the targets can lie: return -inf for values that it rules out."
        )
    return values.reshape(shape)


def called_on_targets(function: Callable[..., Any], columns: list[Floats], name: str) -> Any:
    """Call a user's function with a 1-D array per target, and check it gives a result per point."""
    try:
        with np.errstate(all="ignore"), float64_if_jax():
            result = np.asarray(function(*columns))
        if result.size != columns[0].size and not _is_constant(function, len(columns)):
            raise ValueError(f"it gave {result.size} result(s) for {columns[0].size} points")
        return np.broadcast_to(result.ravel(), columns[0].shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must take {len(columns)} array(s), one a target, and give one result for "
            f"each of their entries, but: {error}. Work on whole arrays: write & and | for `and` "
            "and `or`, np.where for `if`, and np.maximum for `max`."
        ) from error


def _is_constant(function: Callable[..., Any], targets: int) -> bool:
    """Whether `function` ignores its arguments, judged by calling it on dummy objects.

    This tells a constant such as `lambda v: 0`, which is allowed, from a mistaken reduction such as
    `lambda v: v.sum()`. Both return one number for many points.
    """
    try:
        function(*(object() for _ in range(targets)))
    except Exception:
        return False
    return True
