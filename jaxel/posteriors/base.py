"""What every posterior can do, whether it lies on a grid or is made of draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from os import PathLike
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxel import storage
from jaxel._checks import Floats, as_floats, check_number, check_whole
from jaxel._extras import import_extra
from jaxel.bandits.contrasts import combination_name, picks_policies
from jaxel.bandits.data import index_of
from jaxel.display.tables import Table, format_level
from jaxel.errors import InputError, warn
from jaxel.posteriors.priors import called_on_targets

Event = Callable[..., Any]

# Warn when conditioning on an event that is less probable than this. The grid leaves out about 1e-6
# of the mass, and dividing by a small probability magnifies that error.
_RARE_CONDITION = 1e-4


class Posterior(ABC):
    """A posterior over one target or several, on the scale of the rewards.

    Targets are given by index or by name. Functions of the targets take one array each.
    """

    kind: ClassVar[str]  # names the class in a saved file
    names: tuple[str, ...]
    _of_values = True  # False if a target is a contrast or a transform, and not one policy's value
    _of_costs = False  # True if the rewards are costs, so that the lowest value is the best

    @property
    def dimensions(self) -> int:
        """The number of targets."""
        return len(self.names)

    @property
    @abstractmethod
    def mean(self) -> Any:
        """The posterior mean: a float for one target, else one number a target."""

    @abstractmethod
    def hpd(self, level: float = 0.95) -> Any:
        """The highest posterior density set that holds `level`."""

    def probability(self, event: Event, given: Event | None = None) -> float:
        """P(event | given), for functions of the targets that return true or false."""
        condition = as_indicator(given, "given") if given is not None else None
        happens = as_indicator(event, "The event")
        if condition is None:
            return self._probability(happens)
        chance = self._probability(condition)
        if chance == 0:
            raise InputError(
                "given has no posterior probability, so nothing can be conditioned on it. "
                "To restrict the targets to unlikely values, put that in the prior."
            )
        if chance < _RARE_CONDITION:
            warn(
                f"The condition has a probability of only {chance:.1e}, and the posterior's far "
                "tails are cut off. For an accurate answer, put the condition in the prior."
            )
        return min(self._probability(lambda *v: happens(*v) & condition(*v)) / chance, 1.0)

    def probability_greater(
        self, a: int | str, b: int | str, factor: float = 1.0, margin: float = 0.0
    ) -> float:
        """P(a > factor · b + margin): the probability of relative or absolute improvement."""
        weights = np.zeros(self.dimensions)
        weights[index_of(a, self.names)] += 1
        weights[index_of(b, self.names)] -= check_number(factor, "factor")
        return self._probability_above(weights, check_number(margin, "margin"))

    def probability_best(self) -> Floats:
        """For each target, the probability that it is the greatest or, of costs, the least."""
        if self.dimensions == 1 and not self._of_values:
            raise InputError(
                f"{self.names[0]!r} is one contrast, with nothing to be best among. Ask for "
                "probability(lambda d: d > 0), or take the joint posterior of the policies."
            )
        return self._probability_best()

    def _probability_best(self) -> Floats:
        if self.dimensions == 1:
            return np.ones(1)
        second = self.probability_greater(*((0, 1) if self._of_costs else (1, 0)))
        return np.array([1 - second, second])

    def marginal(self, target: int | str) -> Any:
        """The one-dimensional posterior of a target."""
        return self.combination(np.eye(self.dimensions)[index_of(target, self.names)])

    def combination(self, weights: ArrayLike) -> Any:
        """The one-dimensional posterior of a weighted sum of the targets, such as [-1, 1]."""
        row = as_floats(weights, "weights")
        if row.shape != (self.dimensions,) or not np.isfinite(row).all() or not row.any():
            raise InputError(
                f"weights is {weights!r}. Give {self.dimensions} finite number(s), not all zero."
            )
        line = self._combination(row, combination_name(row, self.names))
        line._of_values = self._of_values and picks_policies(row)
        return line

    def transform(self, function: Callable[..., Any], name: str | None = None) -> Any:
        """The one-target posterior of any function of the targets, such as `new / old - 1`."""
        from jaxel.posteriors.transform import transformed

        result = transformed(self, function, str(name or f"f({', '.join(self.names)})"))
        result._of_values = False
        return result

    def sample(self, size: int, seed: int = 0) -> Floats:
        """Random draws, as (size, dimensions). The same seed gives the same draws."""
        generator = np.random.default_rng(check_whole(seed, "seed", least=0))
        return self._sample(check_whole(size, "size", least=0), generator)

    def plot(
        self,
        ax: Any = None,
        level: float = 0.95,
        event: Event | None = None,
        label: str | None = None,
    ) -> Any:
        """Draw the density with its HPD set, or with `event` shaded. Returns the Axes.

        With one target, `label` replaces its name on the curve. With several, it is the title.
        """
        return _plot_one_target(self, ax, level, event, label)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned file that `jaxel.load` reads."""
        meta, arrays = self._contents()
        marks = {"of_values": self._of_values, "of_costs": self._of_costs}
        storage.write(path, self.kind, {"names": list(self.names), **marks, **meta}, arrays)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas data frame with each target's mean and HPD interval."""
        return self._table(level).to_frame()

    def to_arviz(self, size: int = 4000, seed: int = 0) -> Any:
        """An ArviZ data tree of `size` draws, as the variable `value` along `target`."""
        arviz = import_extra("arviz_base", "arviz", "Converting to ArviZ")
        return arviz.from_dict(
            {"posterior": {"value": self.sample(size, seed)[None]}},
            coords={"target": list(self.names)},
            dims={"value": ["target"]},
        )

    @abstractmethod
    def _probability(self, event: Event) -> float: ...

    @abstractmethod
    def _probability_above(self, weights: Floats, threshold: float) -> float:
        """P(weights · targets > threshold)."""

    @abstractmethod
    def _combination(self, weights: Floats, name: str) -> Any: ...

    @abstractmethod
    def _weighted_points(self) -> tuple[Floats, Floats]:
        """Points (..., targets) and their weights (...), which stand for the whole posterior."""

    @abstractmethod
    def _sample(self, size: int, generator: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The contents that `save` writes: a dictionary of JSON values, and one of arrays."""

    @abstractmethod
    def _title(self) -> str: ...

    def _table(self, level: float = 0.95) -> Table:
        marginals = [self.marginal(target) for target in range(self.dimensions)]
        regions = [marginal.hpd(level) for marginal in marginals]
        rows = [
            (
                name + (" (split HPD: its hull)" if len(hpd.intervals) > 1 else ""),
                mean,
                (hpd.low, hpd.high),
            )
            for name, mean, hpd in zip(
                self.names, np.ravel(self.mean).tolist(), regions, strict=True
            )
        ]
        return Table(("target", "mean", f"{format_level(level)} HPD"), rows, self._title())

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def _plot_one_target(
    post: Any, ax: Any, level: float, event: Event | None, label: str | None
) -> Any:
    from jaxel.display.plots.density import plot_density

    if event is None:
        ends = np.ravel(post.hpd(level).intervals)
        shaded, note = np.searchsorted(ends, post.grid) % 2 == 1, f"{format_level(level)} HPD"
    else:
        shaded = as_indicator(event, "The event")(post.grid)
        note = f"probability {post.probability(event):.3f}"
    return plot_density(
        post.grid,
        post.density,
        label=label or post.names[0],
        shaded=shaded,
        shade_label=note,
        ax=ax,
    )


def as_indicator(event: Event, name: str) -> Event:
    """Wrap `event` so that it takes arrays that broadcast, and raises unless it gives booleans."""

    def indicator(*coordinates: Floats) -> np.ndarray:
        arrays = np.broadcast_arrays(*coordinates)
        result = called_on_targets(event, [array.flatten() for array in arrays], name)
        if result.dtype != bool:
            raise InputError(
                f"{name} returned numbers, not true or false. Compare them: g(v) >= 0, for example."
            )
        return result.reshape(arrays[0].shape)

    return indicator
