"""What only the whole log can show: wrong propensities, and policies that it cannot answer for."""

from collections.abc import Iterator

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.actions import FAR, FEW_EVENTS, MISSING, Actions
from jaxel.readers.chunks import Constant, listed, shown
from jaxel.readers.events import Events
from jaxel.readers.options import Options
from jaxel.readers.rounding import SINGLE, decimal_places

_NOTICEABLE = 1e-3  # of the mean weight
_COARSE_PLACES = 4
_UNTRIED_LIMIT = 0.01  # of a policy's probability, beyond which no posterior is given


class Audit:
    """Running sums over the events, and what follows from them."""

    def __init__(self, options: Options, actions: Actions) -> None:
        self._options, self._actions = options, actions
        # By action: Σ 1, Σ 1/p, Σ 1/p², Σ 1/(1 - p), Σ 1/(1 - p)²
        self._by_action = np.zeros((5, 0))
        # By policy: Σ w/p, and the probability of actions that the logger could not take
        self._by_policy = np.zeros((2, len(options.policies)))
        self._size, self._places, self._together = 0.0, 0, 1.0
        self._dropped = self._listed = False

    @np.errstate(all="ignore")
    def add(self, events: Events) -> None:
        codes, p, counts = events.logged
        sizes = counts / (1 - events.pdrop)
        self._size += sizes.sum()
        self._dropped |= bool(events.pdrop.any())
        self._listed |= events.untried is not None
        untried = events.untried
        if untried is None:  # a propensity of 1 leaves nothing for any other action
            untried = (1 - events.weights) * (p == 1)[:, None]
        # A matrix product would wake a pool of threads for every chunk.
        for sums, terms in zip(
            self._by_policy, (events.weights / p[:, None], untried), strict=True
        ):
            sums += np.einsum("i,ij", sizes, terms)
        if self._places <= _COARSE_PLACES:
            self._places = int(decimal_places(np.unique(p)).max(initial=self._places))
        if codes is not None:
            known = (codes != MISSING) & (counts > 0)
            codes, p, counts = codes[known], p[known], counts[known]
            room = len(self._actions.labels) - self._by_action.shape[1]
            self._by_action = np.pad(self._by_action, [(0, 0), (0, room)])
            powers = 1, 1 / p, 1 / p**2, 1 / (1 - p), 1 / (1 - p) ** 2
            for sums, term in zip(self._by_action, powers, strict=True):
                sums += np.bincount(codes, counts * term, len(sums))

    @np.errstate(all="ignore")
    def doubts(self, rows: Floats, counts: Floats, smallest: float, together: float) -> list[str]:
        """Warnings, given the distinct rows. Raises if the log cannot answer for a policy.

        One draw may decide the actions of a cluster, so variances grow by `together`, its size.
        """
        self._together = together
        doubts: list[str] = []
        if self._options.estimate_propensity:
            return doubts
        # Where events were dropped, the actions need not follow their propensities.
        checked = self._options.needs_propensity and not self._dropped
        checked &= bool(self._by_action[0].sum() >= FEW_EVENTS)
        mistaken = list(self._of_one_action()) if checked else []
        for at, policy in enumerate(self._options.policies):
            if policy.kind not in ("logging", "weight"):
                weights, name = rows[:, at], shown(policy.name)
                pull, untried = self._by_policy[:, at] / self._size
                earned = np.average(weights * rows[:, -1], weights=counts)
                doubts += self._untried(name, untried, earned, smallest)
                doubts += () if mistaken else self._rounded(name, weights, counts, pull)
            if policy.actions and len(self._actions.held) > policy.actions:
                doubts.append(
                    f"The log holds {len(self._actions.held):,} different actions, more than the "
                    f"{policy.actions} of uniform:{policy.actions}. Check that each event had "
                    f"{policy.actions} on offer."
                )
        return doubts + (mistaken or self._too_frequent() if checked else [])

    def _untried(self, name: str, share: float, earned: float, smallest: float) -> Iterator[str]:
        if not share > (SINGLE if smallest == 1 else _NOTICEABLE):
            return
        if smallest == 1:
            cause = "Every propensity in the log is 1: the logging policy never explores"
        elif self._listed:
            cause = "pi_b is 0 for some actions: the logging policy never takes them there"
        else:
            cause = "Some propensities are 1: in those events the logging policy never explores"
        limits = self._options.reward_range
        ends = (-np.inf, np.inf) if isinstance(limits, str) else limits
        low, high = (earned + share * end for end in ends)
        sentence = (
            f"{cause}. So {100 * share:.3g}% of the probability of {name} is on actions that "
            "could not be logged, and they may earn anything. Sampling error aside, the log "
            f"bounds its value to [{low:.4g}, {high:.4g}] and no closer, however long it runs. "
            "Log with a policy that tries those actions."
        )
        if smallest == 1 or (self._listed and share > _UNTRIED_LIMIT):
            raise InputError(sentence)
        yield f"{sentence} An interval narrower than those bounds cannot be trusted."

    def _rounded(self, name: str, weights: Floats, counts: Floats, pull: float) -> Iterator[str]:
        """A mean weight that is not 1, by no more than the rounding can explain."""
        mean = np.average(weights, weights=counts)
        error = np.sqrt(np.average((weights - mean) ** 2, weights=counts) / counts.sum())
        error *= np.sqrt(self._together)
        explained = max(FAR * error, _NOTICEABLE) < abs(mean - 1) <= pull * 10**-self._places / 2
        if explained and 0 < self._places <= _COARSE_PLACES and counts.sum() >= FEW_EVENTS:
            yield (
                f"The mean weight of {name} is {mean:.4g}, not 1. The propensities have at most "
                f"{self._places} decimal place(s), and their rounding can explain that. It biases "
                "values and comparisons, so give the propensities unrounded."
            )

    def _of_one_action(self) -> Iterator[str]:
        """Two actions, whose propensities fit far better as one and the same action's chance."""
        (codes,) = np.nonzero(self._by_action[0])
        if len(codes) != 2:
            return
        sums = self._by_action[:, codes]
        size = sums[0].sum()

        def misfit(inverses: float, squares: float) -> float:
            # Σ 1/p has the mean 2n. The larger of two variances guards against rare actions.
            seen = squares - 4 * inverses + 4 * size
            variance = max(seen, sums[[1, 3]].sum() - 4 * size) * self._together
            return (inverses - 2 * size) ** 2 / variance

        given = misfit(*sums[1:3].sum(axis=1))
        other, at = min((misfit(*(sums[1:3, at] + sums[3:, 1 - at])), at) for at in (0, 1))
        # A third action that went unseen could explain a gap of up to about 12.
        # The χ² points are those of the levels 0.01 and 0.001.
        if abs(sums[1].sum() - 2 * size) > 12 and other < 10.83 and given > other + 6.63:
            labels = [self._actions.labels[code] for code in codes]
            yield (
                f"{self._column} does not seem to be the logged action's probability: 1/propensity "
                f"adds up to {sums[1, 0]:,.0f} and {sums[1, 1]:,.0f} over the actions "
                f"{listed(labels)}, and each sum should be near the {size:,.0f} events. It fits "
                f"as the chance of one action, such as {shown(labels[at])}, in every row. If it is "
                "the chance of treatment, the result is wrong: give 1 minus it in untreated rows."
            )

    def _too_frequent(self) -> list[str]:
        """Only an excess counts, since an action need not be on offer in every event."""
        counts, inverses, squares = self._by_action[:3]
        size = counts.sum()
        limit = np.maximum(FAR * np.sqrt((squares - inverses) * self._together), _NOTICEABLE * size)
        excess = np.where(inverses - size > limit, inverses, 0)
        at = int(excess.argmax())
        return [
            f"{self._column} cannot be the logged action's probability: 1/propensity adds up to "
            f"{inverses[at]:,.0f} over the action {shown(self._actions.labels[at])}, and should be "
            f"near the {size:,.0f} events. Check that it is not another action's, that its "
            "rounding is not coarse, and that no action's events were left out of the log."
            + " For arms of unequal size, give --estimate-propensity in its place."
            * isinstance(self._options.propensity, Constant)
        ] * bool(excess[at])

    @property
    def _column(self) -> str:
        return f"The propensity ({shown(self._options.propensity)})"
