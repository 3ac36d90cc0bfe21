"""The guaranteed intervals and the verdict of `evaluate`, as interval methods for studies."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.analysis.guaranteed import guaranteed_interval
from jaxel.analysis.verdict import Answer, DefaultJoint, fits_zero, verdict
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.readers.log import Log
from jaxel.studies.methods import Inference


@dataclass(frozen=True)
class GuaranteedMethod:
    """`jaxel.guaranteed_interval`, for a fixed sample or for all times at once."""

    anytime: bool = False

    def intervals(
        self, datasets: Sequence[BanditData], levels: Sequence[float], contrast: Any = None
    ) -> Floats:
        return np.array(
            [
                [[*guaranteed_interval(data, x, contrast, anytime=self.anytime)] for x in levels]
                for data in datasets
            ]
        )


@dataclass(frozen=True)
class VerdictMethod:
    """The verdict of `jaxel.evaluate` on two policies, under its default prior.

    Its "interval" is the range of differences that the verdict does not rule out, such as all
    positive ones for "better". The calibration study counts its right and wrong verdicts, and gives
    it no coverage or width.
    """

    inference: Inference = field(default_factory=lambda: Inference(sub_support=None))

    def intervals(
        self, datasets: Sequence[BanditData], levels: Sequence[float], contrast: Any
    ) -> Floats:
        if np.ravel(contrast).tolist() != [-1, 1]:
            raise InputError(f"A verdict is on the contrast [-1, 1], and this is {contrast}.")
        lines = self.inference.posteriors(datasets, contrast)
        answers = [
            _verdicts(data, line, [1 - level for level in levels])
            for data, line in zip(datasets, lines, strict=True)
        ]
        return _left_open(answers, datasets[0])


@dataclass(frozen=True)
class AnyVerdictMethod(VerdictMethod):
    """The first verdict that `jaxel.evaluate` gives in a table, over all its policies and segments.

    If all policies have equal values, its rate of wrong verdicts is the share of tables in which
    any comparison gets a verdict.
    """

    def intervals(  # type: ignore[override]
        self,
        datasets: Sequence[BanditData],
        levels: Sequence[float],
        contrast: Any,
        tables: Sequence[Log],
    ) -> Floats:
        return _left_open([self._first(log, levels) for log in tables], datasets[0])

    def _first(self, log: Log, levels: Sequence[float]) -> list[Answer]:
        whole, in_a_segment = zip(*(log._risks(level) for level in levels), strict=True)
        parts = [(part, in_a_segment) for _, part in log.segments.values() if isinstance(part, Log)]
        found = []
        for part, shares in [(log, whole), *parts]:
            for policy in range(1, part.data.policies):
                pair = part.data.select(0, policy)
                (line,) = self.inference.posteriors([pair], [-1, 1])
                found.append(_verdicts(pair, line, shares))
        return [
            next((each for each in answers if each != "undecided"), "undecided")
            for answers in zip(*found, strict=True)
        ]


def _verdicts(pair: BanditData, line: Any, shares: Sequence[float]) -> list[Answer]:
    # A difference whose posterior is high at 0 gets no verdict, so skip the costly joint posterior.
    if fits_zero(line):
        return ["undecided"] * len(shares)
    chance = DefaultJoint(pair, line).p_better(lower_is_better=False)
    return [verdict(chance, risk, line) for risk in shares]


def _left_open(answers: list[list[Answer]], data: BanditData) -> Floats:
    """Each verdict as an interval: the differences that it does not rule out."""
    span, least = np.ptp(data.reward_range), np.finfo(float).tiny
    left = {"better": (least, span), "worse": (-span, -least), "undecided": (-span, span)}
    return np.array([[left[answer] for answer in by_level] for by_level in answers])
