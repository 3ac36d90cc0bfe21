"""A posterior of any number of targets, as weighted draws."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level, check_shares
from jaxel.display.tables import format_level
from jaxel.errors import InputError, warn
from jaxel.posteriors.averages import (
    average,
    shares_of_rank,
    weighted_mean,
    weighted_share,
    with_error,
)
from jaxel.posteriors.base import Event, Posterior, as_indicator
from jaxel.posteriors.empirical import Empirical

_FEW_DRAWS = 100


@dataclass(frozen=True)
class SamplerReport:
    """How the draws were made, and how far they can be trusted."""

    method: str  # "importance sampling", "Markov chains", "variational" or "quadrature"
    effective_size: float
    # The Pareto tail shape of the last importance weights. Above 0.7, importance sampling is taken
    # to have failed.
    pareto_k: float
    r_hat: float | None = None  # the convergence diagnostic R-hat, if Markov chains were used
    solves: int = 0
    doubts: tuple[str, ...] = ()  # reasons to distrust the draws; each was also issued as a warning

    def __str__(self) -> str:
        if self.method == "quadrature":
            return "evenly spaced quantiles, from a grid"
        if self.method == "variational":
            return f"uncorrected variational fit, Pareto k {self.pareto_k:.2f}"
        check = f"Pareto k {self.pareto_k:.2f}" if self.r_hat is None else f"R-hat {self.r_hat:.3f}"
        doubt = "; in doubt: see .sampler.doubts" if self.doubts else ""
        return f"{self.method}, effective size {self.effective_size:,.0f}, {check}{doubt}"


@dataclass(frozen=True, eq=False)
class SampledRegion:
    """The set of greatest density that holds `level` of a posterior of several targets."""

    level: float
    bounds: Floats  # (targets, 2): the box around the draws inside
    _least: float = field(repr=False)
    _log_density: Callable[[Floats], Floats] | None = field(repr=False)

    def contains(self, point: ArrayLike) -> np.ndarray | bool:
        """Whether a point, or each row of an array of points, lies inside."""
        points, size = as_floats(point, "point"), len(self.bounds)
        if points.shape[-1:] != (size,):
            raise InputError(f"point has shape {points.shape}. Give {size} numbers a point.")
        if self._log_density is None:
            raise InputError(
                "A stored posterior holds its draws, and not the data and the prior that give the "
                "density at a new point. Compute the posterior afresh to test a point."
            )
        inside = self._log_density(points.reshape(-1, size)) >= self._least
        return inside.reshape(points.shape[:-1]) if points.ndim > 1 else bool(inside[0])

    __contains__ = contains


class DrawsPosterior(Posterior):
    """A posterior made of weighted draws. `.sampler` holds the sampler's diagnostics.

    Its means and probabilities have a Monte Carlo `.standard_error`.
    """

    kind = "draws posterior"

    def __init__(
        self,
        draws: Floats,  # (groups, draws, targets); the groups are independent of each other
        weights: Floats,
        names: tuple[str, ...],
        sampler: SamplerReport,
        heights: Floats,
        log_density: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.names, self.sampler = names, sampler
        self._draws, self._weights = draws, weights
        self._heights, self._log_density = heights, log_density

    @property
    def mean(self) -> Any:
        means = weighted_mean(self._draws, self._weights)
        return means[0] if self.dimensions == 1 else means

    def hpd(self, level: float = 0.95) -> Any:
        level = check_level(level)
        if min(level, 1 - level) * self.sampler.effective_size < 10:
            warn(
                f"An effective size of {self.sampler.effective_size:,.0f} is too small to place a "
                f"{format_level(level)} set. Raise effective_size."
            )
        if self.dimensions == 1:
            return self._line.hpd(level)
        least = np.quantile(self._heights, 1 - level, weights=self._weights, method="inverted_cdf")
        inside = self._draws[self._heights >= least]
        bounds = np.column_stack([inside.min(axis=0), inside.max(axis=0)])
        return SampledRegion(level, bounds, float(least) - 1e-7, self._log_density)

    def probability(self, event: Event, given: Event | None = None) -> float:
        if given is None:
            return super().probability(event)
        weights = self._weights * self._holds(as_indicator(given, "given"))
        if not weights.any():
            raise InputError(
                "given holds for none of the draws, so nothing can be conditioned on it. "
                "To restrict the targets to unlikely values, put that in the prior."
            )
        size = max(self.sampler.effective_size * weights.sum(), 1)
        if size < _FEW_DRAWS:
            warn(
                f"The condition holds for only about {size:.0f} effective draws. For an accurate "
                "answer, raise effective_size or put the condition in the prior."
            )
        return weighted_share(self._holds(as_indicator(event, "The event")), weights, size)

    def _probability_best(self) -> Floats:
        return self._share(shares_of_rank(-self._draws if self._of_costs else self._draws, 0))

    def cdf(self, value: ArrayLike) -> Any:
        """P(target ≤ value), for a number or an array. For one target."""
        self._require_one_target()
        values, totals = as_floats(value, "value"), []
        for draws, weights in zip(self._draws[..., 0], self._weights, strict=True):
            order = np.argsort(draws)
            below = np.append(0, np.cumsum(weights[order]))
            totals.append(below[np.searchsorted(draws[order], values, side="right")])
        found = average(np.array(totals), self._weights.sum(1), 1 / self.sampler.effective_size)
        shares = np.where(np.isnan(values), np.nan, np.minimum(np.asarray(found), 1))
        return with_error(shares, found.standard_error)

    def quantile(self, share: ArrayLike) -> Any:
        """The value below which lies `share` of the posterior. For one target."""
        return self._line.quantile(check_shares(share))

    @property
    def grid(self) -> Floats:
        """The points at which `density` is given. For one target."""
        return self._line.smoothed.grid

    @property
    def density(self) -> Floats:
        """A kernel estimate of the density. For one target."""
        return self._line.smoothed.density

    def plot(
        self,
        ax: Any = None,
        level: float = 0.95,
        event: Event | None = None,
        label: str | None = None,
    ) -> Any:
        """One target's density, or the pair plot of several: within `event`, if it is given."""
        from jaxel.display.plots.pairs import plot_pairs
        from jaxel.display.plots.style import plain

        level = check_level(level)
        if self.dimensions == 1:
            return super().plot(ax, level, event, label)
        weights = self._weights
        if event is not None:
            weights = weights * self._holds(as_indicator(event, "The event"))
            if not weights.any():
                raise InputError("The event holds for none of the draws. Plot a likelier one.")
        ax = plot_pairs(self._draws[weights > 0], self.names, weights=weights[weights > 0], ax=ax)
        titles = [plain(label)] if label else []
        if event is not None:
            titles.append(f"Within the event, of probability {self.probability(event):.3f}")
        ax.set_title("\n".join(titles))
        return ax

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without `_log_density`: its JAX arrays and the user's prior may not pickle."""
        return {**self.__dict__, "_log_density": None}

    @cached_property
    def _line(self) -> Empirical:
        self._require_one_target()
        return Empirical(self._draws[..., 0], self._weights, self.sampler.effective_size)

    def _require_one_target(self) -> None:
        if self.dimensions > 1:
            raise InputError(
                f"This posterior has {self.dimensions} targets. Take .marginal(target) or "
                ".combination(weights) first."
            )

    def _holds(self, event: Event) -> np.ndarray:
        """Where `event` holds. The user's function is not called on draws of zero weight."""
        holds, possible = np.zeros(self._weights.shape, bool), self._weights > 0
        holds[possible] = event(*self._draws[possible].T)
        return holds

    def _share(self, shares: np.ndarray) -> Any:
        return weighted_share(shares, self._weights, self.sampler.effective_size)

    def _probability(self, event: Event) -> float:
        return self._share(self._holds(event))

    def _probability_above(self, weights: Floats, threshold: float) -> float:
        return self._share(self._draws @ weights > threshold)

    def _combination(self, weights: Floats, name: str) -> "DrawsPosterior":
        draws = self._draws @ weights[:, None]
        return DrawsPosterior(draws, self._weights, (name,), self.sampler, np.empty(0))

    def _weighted_points(self) -> tuple[Floats, Floats]:
        return self._draws, self._weights

    def _sample(self, size: int, generator: np.random.Generator) -> Floats:
        """Systematic resampling, which repeats a draw only when its weight calls for that."""
        order = generator.permutation(self._weights.size)
        shares = np.cumsum(self._weights.ravel()[order])
        places = (generator.permutation(size) + generator.random()) / max(size, 1)
        chosen = order[np.searchsorted(shares / shares[-1], places)]
        return self._draws.reshape(-1, self.dimensions)[chosen]

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {"draws": self._draws, "weights": self._weights, "log_density": self._heights}
        return {"sampler": asdict(self.sampler)}, arrays

    @classmethod
    def _restored(cls, meta: dict[str, Any], arrays: dict[str, Any]) -> "DrawsPosterior":
        draws, weights, names = arrays["draws"], arrays["weights"], tuple(meta["names"])
        if weights.ndim != 2 or draws.shape != (*weights.shape, len(names)):
            raise ValueError("the draws, their weights and the names do not match")
        sampler = SamplerReport(**{**meta["sampler"], "doubts": tuple(meta["sampler"]["doubts"])})
        return cls(draws, weights, names, sampler, arrays["log_density"])

    def _title(self) -> str:
        return f"Posterior from {self._weights.size:,} draws ({self.sampler})"
