"""What people act on, as interval methods: the guaranteed intervals and the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.analysis.guaranteed import guaranteed_interval
from jaxel.analysis.verdict import DefaultJoint, verdict
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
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

    Its "interval" is the differences that the verdict leaves open, so the calibration study counts
    its right and wrong verdicts, and gives it no coverage or width.
    """

    inference: Inference = field(default_factory=lambda: Inference(sub_support=None))

    def intervals(
        self, datasets: Sequence[BanditData], levels: Sequence[float], contrast: Any
    ) -> Floats:
        if np.ravel(contrast).tolist() != [-1, 1]:
            raise InputError(f"A verdict is on the contrast [-1, 1], and this is {contrast}.")
        ends, least = [], np.finfo(float).tiny
        for data, line in zip(datasets, self.inference.posteriors(datasets, contrast), strict=True):
            span = np.ptp(data.reward_range)
            left = {"better": (least, span), "worse": (-span, -least), "undecided": (-span, span)}
            chance = DefaultJoint(data, line).p_better(lower_is_better=False)
            ends.append([left[verdict(chance, 1 - level, line)] for level in levels])
        return np.array(ends)
