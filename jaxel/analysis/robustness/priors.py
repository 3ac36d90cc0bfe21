"""Priors on each policy's value: the user's, and the alternatives that `sensitivity` tries."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from jaxel.analysis.diagnostics import logged_reward_moments
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.inference import posterior
from jaxel.posteriors.anchored import AnchoredPrior, anchored_prior
from jaxel.posteriors.distributions import factors_of, is_distribution
from jaxel.posteriors.priors import BetaPrior, beta_prior


@dataclass(frozen=True)
class ValuePrior:
    """A prior for each policy's value, kept by name to serve any selection of the policies."""

    label: str
    by_name: dict[str, Any] | None  # each policy's prior by name, or None if all are flat

    def posterior(self, data: BanditData, **options: Any) -> Any:
        """The joint posterior of the values of the policies in `data`."""
        priors = None if self.by_name is None else [self.by_name[name] for name in data.names]
        return posterior(data, prior=priors, **options)

    def moved(self, whole: BanditData, part: BanditData) -> "ValuePrior":
        """This prior for `part`, which is one segment of the log `whole`.

        A prior that was anchored on the whole log's mean reward is anchored on the segment's.
        """
        old, new = anchored_prior(whole), anchored_prior(part)
        by_name = self.by_name and {
            name: new if isinstance(one, AnchoredPrior) and one == old else one
            for name, one in self.by_name.items()
        }
        return ValuePrior(self.label, by_name) if by_name else self


FLAT = ValuePrior("flat", None)


def value_prior(prior: Any, data: BanditData) -> ValuePrior:
    """Convert a user's `prior` argument to a `ValuePrior`.

    It may be None, "flat", "anchored", a prior on one policy's value (a distribution, or a function
    that gives a log density), or a list with one prior per policy.
    """
    if isinstance(prior, str):
        prior = {"flat": None, "anchored": anchored_prior(data)}.get(prior, prior)
    if prior is None:
        return FLAT
    names = data.names
    listed = isinstance(prior, list | tuple)
    priors = list(prior) if listed else [prior] * len(names)
    ready = [isinstance(one, AnchoredPrior | None) or is_distribution(one) for one in priors]
    usable = all(as_is or callable(one) for one, as_is in zip(priors, ready, strict=True))
    densities: Any = [
        one if as_is else SimpleNamespace(logpdf=one)
        for one, as_is in zip(priors, ready, strict=True)
    ]
    if is_distribution(prior):  # a distribution with vector parameters gives one prior per policy
        densities = factors_of(prior, len(names))
    if len(priors) != len(names) or not usable or densities is None:
        raise InputError(
            f"prior is {prior!r}. Give 'flat', 'anchored', a prior on one policy's value such as "
            f"jaxel.beta_prior(mean=0.01, strength=100), or a list of {len(names)}: one a policy."
        )
    labels = [_label(one) for one in priors]
    label = labels[0] if len(set(labels)) == 1 else "; ".join(labels)
    return ValuePrior(label, dict(zip(names, densities, strict=True)))


def beta_on_values(a: float, b: float, data: BanditData) -> ValuePrior:
    """Beta(a, b) on each policy's value, with a and b rounded so that the label is exact."""
    a, b = float(f"{a:.2g}"), float(f"{b:.2g}")
    if a == b == 1:
        return FLAT
    return value_prior(beta_prior(a, b, reward_range=data.reward_range), data)


def logged_mean_prior(data: BanditData, times: float = 1) -> ValuePrior:
    """A weak Beta prior that says: policies earn roughly what the log earned.

    It is the widest Beta that has the mean logged reward as its mean, a finite density, and no more
    variance than the rewards. But its strength a + b is capped at about a tenth of the log's events
    or clusters, and a and b stay at least 1, which can move its mean toward the middle. Both are
    then multiplied by `times`. This prior is chosen from the data, and only `sensitivity` tries it.
    """
    mean, variance = logged_reward_moments(data)
    tiny = 1e-300
    strength = max(1 / max(min(mean, 1 - mean), tiny), mean * (1 - mean) / max(variance, tiny) - 1)
    strength = min(strength, 2 + data._units / 10)
    a, b = max(1, mean * strength), max(1, (1 - mean) * strength)
    return beta_on_values(times * a, times * b, data)


def always_equal(pair: BanditData) -> bool:
    """Whether both policies are the logging policy, so that their difference is exactly 0."""
    return bool((pair.weight_bounds == 1).any(axis=1).all())


def joint_p_better(pair: BanditData, prior: ValuePrior, lower_is_better: bool) -> float:
    """P(the second policy is better than the first), from their joint posterior."""
    return 0.0 if always_equal(pair) else p_better(prior.posterior(pair), lower_is_better)


def p_better(post: Any, lower_is_better: bool) -> float:
    """P(the second policy is better), from a posterior of both values or of their difference."""
    above = post.probability_greater(1, 0) if post.dimensions == 2 else 1 - post.cdf(0.0)
    return float(1 - above if lower_is_better else above)


def _label(prior: Any) -> str:
    if prior is None:
        return FLAT.label
    if isinstance(prior, AnchoredPrior):
        return "anchored" if prior.share == 1 else "default"
    if isinstance(prior, BetaPrior):
        return f"Beta({prior.a:g}, {prior.b:g})"
    if hasattr(prior, "dist") and hasattr(prior, "kwds"):  # a frozen SciPy distribution
        arguments = [*map(str, prior.args), *(f"{key}={arg}" for key, arg in prior.kwds.items())]
        return f"{prior.dist.name}({', '.join(arguments)})"
    return "custom"
