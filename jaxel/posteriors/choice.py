"""Choose among policies, from their joint posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.bandits.data import index_of
from jaxel.display.tables import Displayed, Notes, Probability, Table, format_level
from jaxel.errors import InputError
from jaxel.posteriors.averages import shares_of_rank, weighted_mean, weighted_share, with_error
from jaxel.posteriors.base import Posterior
from jaxel.posteriors.draws import DrawsPosterior, SamplerReport
from jaxel.posteriors.empirical import Empirical
from jaxel.pure.mesh import midpoints

_QUADRATURE_POINTS = 2**18
_NO_REGRET = 1e-6  # An expected regret below this share of the second smallest one is shown as 0.


@dataclass(frozen=True, repr=False, eq=False)
class Choice(Displayed):
    """What `choose` returns. Each array has one entry or row per policy, in the order of `names`.

    Every array but `intervals` has a Monte Carlo `.standard_error`, which is 0 if the posterior
    lies on a grid.
    """

    names: tuple[str, ...]
    baseline: str
    level: float
    lower_is_better: bool
    probability_best: Floats
    expected_regret: Floats  # the posterior mean of how far each value falls short of the best one
    rank_probabilities: Floats  # [policy, rank], the best rank first
    probability_better: Floats  # [a, b] is P(a is better than b)
    differences: Floats  # the posterior mean of each policy's value minus the baseline's
    # (policies, 2): intervals that hold all the differences at once, with probability `level`.
    intervals: Floats
    sampler: SamplerReport | None

    @property
    def best(self) -> str:
        """The policy with the least expected regret, which is the one with the best mean."""
        return self.names[int(np.asarray(self.expected_regret).argmin())]

    def tables(self) -> list[Table]:
        """The summary, the rank probabilities and the pairwise probabilities."""
        sampled = self.sampler is not None
        # Show a sure winner's regret as 0. A value like 1e-38 is noise from draws of tiny weight.
        regrets = np.asarray(self.expected_regret)
        regrets = np.where(regrets < _NO_REGRET * np.sort(regrets)[1], 0, regrets)
        summary = [
            (
                name,
                Probability(best),
                *([float(f"{error:.2g}")] if sampled else []),
                regret,
                None if name == self.baseline else tuple(interval),
            )
            for name, best, error, regret, interval in zip(
                self.names,
                self.probability_best.tolist(),
                _errors(self.probability_best).tolist(),
                regrets.tolist(),
                self.intervals.tolist(),
                strict=True,
            )
        ]
        columns = ("policy", "P(best)", *["MC error"] * sampled, "expected regret", self._label)
        source = f"joint posterior: {self.sampler or 'on a grid'}"
        lower = "; lower is better" * self.lower_is_better
        ranks = [str(rank + 1) for rank in range(len(self.names))]
        return [
            Table(columns, summary, f"Choosing a policy ({source}{lower})"),
            self._matrix("P(rank), where 1 is best", ranks, self.rank_probabilities, True),
            self._matrix(
                "P(row is better than column)", self.names, self.probability_better, False
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. A key that ends in `_se` is a Monte Carlo standard error."""
        fields = {
            "p_best": self.probability_best,
            "expected_regret": self.expected_regret,
            "p_rank": self.rank_probabilities,
            "p_better_than": self.probability_better,
            "difference": self.differences,
        }
        columns = {"simultaneous_interval": self.intervals.tolist()}
        for key, values in fields.items():
            columns |= {key: values.tolist(), f"{key}_se": _errors(values).tolist()}
        sampler = self.sampler
        return {
            "baseline": self.baseline,
            "level": self.level,
            "lower_is_better": self.lower_is_better,
            "best": self.best,
            "method": sampler.method if sampler else "grid",
            "effective_size": sampler.effective_size if sampler else None,
            "pareto_k": sampler.pareto_k if sampler and np.isfinite(sampler.pareto_k) else None,
            "r_hat": sampler.r_hat if sampler else None,
            "warnings": list(sampler.doubts) if sampler else [],
            "policies": {
                name: {key: column[index] for key, column in columns.items()}
                for index, name in enumerate(self.names)
            },
        }

    def plot(self, ax: Any = None) -> Any:
        """A forest plot of the differences from the baseline. Returns the Axes."""
        from jaxel.display.plots.forest import plot_forest

        baseline = self.names.index(self.baseline)
        others = [index for index in range(len(self.names)) if index != baseline]
        return plot_forest(
            [self.names[index] for index in others],
            self.differences[others],
            self.intervals[others, 0],
            self.intervals[others, 1],
            label=self._label,
            reference=0,
            highlighted=[self.names[index] == self.best for index in others],
            probabilities=self.probability_better[others, baseline].tolist(),
            ax=ax,
        )

    @property
    def _label(self) -> str:
        return f"value − {self.baseline}, simultaneous {format_level(self.level)}"

    def _matrix(self, title: str, columns: Any, cells: Floats, diagonal: bool) -> Table:
        rows = [
            (name, *(Probability(p) if diagonal or i != j else None for j, p in enumerate(row)))
            for i, (name, row) in enumerate(zip(self.names, cells.tolist(), strict=True))
        ]
        if self.sampler:
            title += f" (MC error at most {_errors(cells).max():.2g})"
        return Table(("policy", *columns), rows, title)

    def _blocks(self) -> list[Table | Notes]:
        return [*self.tables(), Notes("Warnings", self.sampler.doubts if self.sampler else ())]


def choose(
    posterior: Posterior,
    baseline: int | str = 0,
    level: float = 0.95,
    lower_is_better: bool = False,
) -> Choice:
    """Which policy is best, what choosing each would cost, and how each differs from a baseline.

    Args:
        posterior: A joint posterior of two or more policies' values.
        baseline: The policy that differences are taken from, by index or name.
        level: The probability that all the differences lie in their intervals at once.
        lower_is_better: Whether the rewards are costs. A posterior of costs says so itself.

    >>> import jaxel
    >>> data = jaxel.BanditData([[1, 0], [1, 2], [1, 2]], [0, 0, 1], [(1, 1), (0, 2)], [20, 5, 15],
    ...                         names=["logging", "new"])
    >>> choose(jaxel.posterior(data)).best
    'new'
    """
    if not isinstance(posterior, Posterior) or posterior.dimensions < 2 or not posterior._of_values:
        raise InputError(
            "posterior must be the joint posterior of two or more policies. "
            "Give jaxel.posterior(data), with no contrast."
        )
    names, level = posterior.names, check_level(level)
    base = index_of(baseline, names) % len(names)
    if isinstance(posterior, DrawsPosterior):
        draws, weights, sampler = posterior._draws, posterior._weights, posterior.sampler
    else:
        # A grid has only two policies, so every answer depends on their difference alone. Evenly
        # spaced quantiles of that difference therefore serve as the draws.
        shares = midpoints(np.linspace(0, 1, _QUADRATURE_POINTS + 1))
        draws = posterior.combination([-1, 1])._quantile(shares)[None, :, None] * [0, 1]
        weights, sampler = np.full(draws.shape[:2], 1 / _QUADRATURE_POINTS), None
    size = sampler.effective_size if sampler else _QUADRATURE_POINTS
    lower_is_better = lower_is_better or posterior._of_costs
    merits = -draws if lower_is_better else draws
    differences = draws - draws[..., base, None]

    def by_column(shares_of: Any) -> Floats:
        columns = [weighted_share(shares_of(j), weights, size) for j in range(len(names))]
        return with_error(np.array(columns).T, np.array([_errors(c) for c in columns]).T)

    ranks = by_column(lambda rank: shares_of_rank(merits, rank))
    return Choice(
        names,
        names[base],
        level,
        bool(lower_is_better),
        ranks[:, 0],
        weighted_mean(merits.max(axis=-1, keepdims=True) - merits, weights),
        ranks,
        by_column(lambda other: merits > merits[..., other, None]),
        weighted_mean(differences, weights),
        np.insert(_band(np.delete(differences, base, -1), weights, size, level), base, 0, axis=0),
        sampler,
    )


def _band(draws: Floats, weights: Floats, size: float, level: float) -> Floats:
    """Equal-tailed intervals, all with the same tail mass, chosen so they hold `level` jointly."""
    columns = np.moveaxis(draws, -1, 0)
    lines = [Empirical(column, weights, size) for column in columns]
    outlying = np.max([np.abs(e.cdf(c) - 0.5) for e, c in zip(lines, columns, strict=True)], axis=0)
    reach = np.quantile(outlying, level, weights=weights, method="inverted_cdf")
    return np.array([line.quantile(0.5 + np.array([-reach, reach])) for line in lines])


def _errors(estimates: Any) -> Floats:
    return estimates.standard_error
