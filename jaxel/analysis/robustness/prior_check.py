"""The unasked check: would another reasonable prior give another answer?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxel.analysis.diagnostics import PolicyDiagnostics, cause_of_width
from jaxel.analysis.robustness.coarse import coarsen
from jaxel.analysis.robustness.priors import (
    FLAT,
    ValuePrior,
    joint_p_better,
    logged_mean_prior,
)
from jaxel.bandits.data import BanditData
from jaxel.display.tables import format_cell, format_level
from jaxel.errors import SolverError, collected_warnings
from jaxel.inference import mle

WIDTH_RATIO = 2
_MOSTLY_APART = 0.75  # the largest gap between two posteriors' CDFs
_LARGE_MOVE = 0.15  # in P(better)
_SMALL_MOVE = 0.05  # counts only where it unsettles a conclusion
_CONCLUSIVE = 0.975
_WIDE_FLAT = 0.2  # of the HPD interval's width
_ROUNDING = 0.02  # of a weight: 0.33 for 1/3, or 0.17 for 1/6
_PROBES = np.linspace(0.01, 0.99, 99)


class PriorCheck:
    """Sets the prior in use beside the flat one and a Beta centred on the logged mean reward.

    Call `of_policy` for each policy, then `of_pair`. The one-policy posteriors are cheap, and only
    where they move are the joint ones computed.
    """

    def __init__(self, data: BanditData, prior: ValuePrior, level: float) -> None:
        self._prior, self._level = prior, level
        rivals = {rival.label: rival for rival in (FLAT, logged_mean_prior(data))}
        self._rivals = [rival for label, rival in rivals.items() if label != prior.label]
        self._diagnostics: dict[str, PolicyDiagnostics] = {}
        # By policy and rival prior: the largest gap between the two posteriors' CDFs.
        self._moves: dict[tuple[str, str], float] = {}

    def of_policy(self, data: BanditData, post: Any, diagnostics: PolicyDiagnostics) -> list[str]:
        """A warning, or none, about the interval of `post`, the posterior of one policy."""
        name, (low, high) = diagnostics.name, diagnostics.wilks
        self._diagnostics[name] = diagnostics
        small = coarsen(data) if self._rivals else data
        messages = []
        for rival in self._rivals:
            try:
                with collected_warnings():
                    other = rival.posterior(small)
            except SolverError as error:
                self._moves[name, rival.label] = 1.0
                messages.append(unchecked(repr(name), error))
                continue
            gaps = np.abs(other.cdf(post.quantile(_PROBES)) - _PROBES)
            self._moves[name, rival.label] = float(gaps.max())
            ours, theirs = post.hpd(self._level), other.hpd(self._level)
            narrower, wider = sorted([ours.width, theirs.width])
            differs = wider > WIDTH_RATIO * narrower or gaps.max() > _MOSTLY_APART
            # A policy may truly earn far more than the log did: that refutes the Beta prior.
            refuted = rival is not FLAT and not low <= other.mean <= high
            if differs and not refuted:
                messages.append(
                    f"The prior, more than the data, decides the interval of {name!r}: its "
                    f"{format_level(self._level)} HPD interval is "
                    f"{format_cell((ours.low, ours.high))} under the {self._prior.label} prior and "
                    f"about {format_cell((theirs.low, theirs.high))} under the {rival.label} "
                    f"prior. {self._cause([name], data)}"
                )
        return messages[:1]

    def of_pair(self, pair: BanditData, difference: Any, lower_is_better: bool) -> list[str]:
        """A warning, or none, about P(better), given the posterior of the pair's `difference`."""
        baseline, policy = pair.names
        subject = f"{policy!r} against {baseline!r}"
        try:
            with collected_warnings():
                found = self._moved_probability(pair, lower_is_better)
                found = found or _flat_across_zero(pair, difference.hpd(0.95).width)
        except SolverError as error:
            return [unchecked(subject, error)]
        if not found:
            return []
        return [
            f"The prior decides P(better) for {subject}, not the data: {found} "
            + (rounding_doubt(pair) or self._cause(pair.names, pair))
        ]

    def _moved_probability(self, pair: BanditData, lower_is_better: bool) -> str | None:
        rivals = [
            rival
            for rival in self._rivals
            if sum(self._moves[name, rival.label] for name in pair.names) >= _SMALL_MOVE
        ]
        if not rivals:
            return None
        small = coarsen(pair)
        ours = joint_p_better(small, self._prior, lower_is_better)
        for rival in rivals:
            theirs = joint_p_better(small, rival, lower_is_better)
            if has_moved(ours, theirs):
                return (
                    f"from the joint posterior it is about {ours:.2f} under the "
                    f"{self._prior.label} prior and {theirs:.2f} under the {rival.label} prior."
                )
        return None

    def widest_cause(self, names: Sequence[str], data: BanditData) -> tuple[str, str]:
        """`cause_of_width` for the least known of these policies."""
        policies = [self._diagnostics[name] for name in names]
        return cause_of_width(max(policies, key=lambda policy: np.ptp(policy.wilks)), data)

    def _cause(self, names: Sequence[str], data: BanditData) -> str:
        cause, _ = self.widest_cause(names, data)
        if self._prior is FLAT:
            return f"{cause} Give a prior that you believe, or log more events."
        return f"{cause} Rely on this result only as far as you believe the prior."


def has_moved(ours: float, theirs: float) -> bool:
    """Whether two figures for P(better) tell different stories."""
    conclusive = max(ours, theirs, 1 - ours, 1 - theirs) >= _CONCLUSIVE
    return abs(ours - theirs) >= (_SMALL_MOVE if conclusive else _LARGE_MOVE)


def _flat_across_zero(pair: BanditData, hpd_width: float) -> str | None:
    """Where a wide flat maximum holds 0, priors can agree and still decide.

    It is worst with 0 near one end: the flat prior then makes the other sign look certain.
    """
    maximum = mle(pair, contrast=[-1, 1])
    holds_zero = min(-maximum.low, maximum.high) > -1e-4 * hpd_width
    if not holds_zero or maximum.high - maximum.low < _WIDE_FLAT * hpd_width:
        return None
    ends = format_cell((float(maximum.low), float(maximum.high)))
    return f"every difference in {ends} fits the log equally well."


def rounding_doubt(pair: BanditData) -> str | None:
    first, second = pair.weights[pair.counts > 0].T
    if (first == second).all() or not np.allclose(first, second, _ROUNDING, atol=0):
        return None
    return (
        f"Their weights agree to within {_ROUNDING:.0%} on every event, so they may be "
        "one policy, set apart only by rounding. Give the probabilities unrounded."
    )


def unchecked(subject: str, error: SolverError, assumption: str = "prior") -> str:
    return f"The influence of the {assumption} on {subject} could not be checked. {error}"
