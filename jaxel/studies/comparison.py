"""The comparison study of the paper's section 4.2."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import Floats, check_number, check_whole
from jaxel.backends.choice import use_backend
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.inference import log_likelihood
from jaxel.studies.methods import Inference
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.simulated import SimulatedStudy

DIFFERENCE = (-1.0, 1.0)
# The probabilities that the study records, as (which posterior, kind of margin). The posterior of
# the difference says nothing of the ratio, so only the joint one is asked about a relative margin.
QUESTIONS = (("joint", "absolute"), ("joint", "relative"), ("difference", "absolute"))
_CURVE_CELLS = 800
_JOINT_STEP = 5  # the joint posterior is drawn at every fifth point of each marginal's curve


@dataclass(frozen=True, kw_only=True)
class ComparisonStudy(SimulatedStudy):
    """The posterior probability that the second policy beats the first by each margin.

    Its arrays `joint_absolute`, `joint_relative` and `difference_absolute` have shape
    (replicates, sizes, margins). The figure shows the posteriors of replicate 0 at `example_size`.
    """

    name: ClassVar[str] = "comparison"

    inference: Inference = field(default_factory=Inference)
    margins: Sequence[float] = (0.0, 0.05, 0.10)
    example_size: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.policies) != 2:
            raise InputError(
                f"A comparison takes two policies, the baseline first, not {list(self.policies)}."
            )
        check_whole(self.example_size, "example_size")
        margins = self.margins if np.ndim(self.margins) == 1 else ()
        distinct = {check_number(margin, "A margin", as_is=True) for margin in margins}
        if not 0 < len(distinct) == len(margins):
            raise InputError(f"margins is {self.margins!r}. Give distinct numbers: [0, 0.05].")

    def prepare(self) -> Arrays:
        with use_backend("numpy"):  # NumPy finishes one log long before JAX would have compiled
            return {**super().prepare(), **self._example()}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        logs = self.logs(replicates)
        datasets = [data for size in self.sizes for data in logs.datasets(size)]
        found = self._probabilities(datasets, self.margins)
        found = found.reshape(len(QUESTIONS), len(self.sizes), len(replicates), -1).swapaxes(1, 2)
        return dict(zip(map("_".join, QUESTIONS), found, strict=True))

    def _probabilities(self, datasets: Sequence[BanditData], margins: Sequence[float]) -> Floats:
        """The posterior probability of each of `QUESTIONS`, as (questions, data sets, margins)."""
        # A question (a, b, t) to the joint posterior asks for P(a × baseline + b × new > t).
        joint = [(-1.0, 1.0, m) for m in margins] + [(-1 - m, 1.0, 0.0) for m in margins]
        asked = (None, joint), (DIFFERENCE, [(1, margin) for margin in margins])
        found = [self.inference._answers(datasets, row, None, (), some)[2] for row, some in asked]
        return np.array(np.split(np.hstack(found), len(QUESTIONS), axis=1))

    def tolerances(self, arrays: Arrays) -> dict[str, float]:
        # The example log's arrays are only for the figure. So when stored results are recomputed
        # and compared, all of them but `example_p_better` are skipped (infinite tolerance).
        drawn = {name: np.inf for name in arrays if name.startswith("example_")}
        return drawn | dict.fromkeys([*map("_".join, QUESTIONS), "example_p_better"], 1e-3)

    def summarise(self, results: Results) -> list[Row]:
        return [
            {"n": size, "posterior": posterior, "kind": kind, "margin": float(margin)}
            | _spread(results.arrays[f"{posterior}_{kind}"][:, row, column])
            for row, size in enumerate(self.sizes)
            for posterior, kind in QUESTIONS
            for column, margin in enumerate(self.margins)
        ]

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.comparison import draw_comparison

        names = list(self.policies)
        return {
            "comparison": draw_comparison(
                results.summary, results.constants, names, self.example_size
            )
        }

    def _example(self) -> Arrays:
        """Replicate 0's joint and difference posteriors, on grids coarse enough to store."""
        datasets = self.simulator.logs([0], self.example_size, self.seed).datasets(
            self.example_size
        )
        (joint,) = self.inference.posteriors(datasets)
        (difference,) = self.inference.posteriors(datasets, DIFFERENCE)
        curves = np.array(
            [density_curve(each) for each in (*map(joint.marginal, (0, 1)), difference)]
        )
        axes = curves[:2, 0, _JOINT_STEP // 2 :: _JOINT_STEP]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        heights = log_likelihood(datasets[0], points.reshape(-1, 2))
        # Under the flat prior, the posterior is proportional to the likelihood.
        mass = np.exp(heights - heights.max())
        covariance = np.cov(points.reshape(-1, 2).T, aweights=mass)
        return {
            "example_curves": curves,
            "example_axes": axes,
            "example_mass": (mass / mass.sum()).reshape(points.shape[:2]),
            "example_correlation": covariance[0, 1] / np.sqrt(covariance.diagonal().prod()),
            "example_p_better": self._probabilities(datasets, [0.0])[::2, 0, 0],
        }


def density_curve(posterior: Any) -> tuple[Floats, Floats]:
    """Points and density of a one-dimensional posterior, few enough to store for a figure."""
    # The public `quantile` would warn that such far tails are inexact. A figure is not affected.
    low, high = posterior._quantile(np.array([1e-5, 1 - 1e-5]))
    edges = np.linspace(low, high, _CURVE_CELLS + 1)
    return (edges[1:] + edges[:-1]) / 2, np.diff(posterior.cdf(edges)) / np.diff(edges)


def _spread(probabilities: Floats) -> Row:
    """The mean with its 95% confidence interval, and the middle 95% of replicates."""
    from scipy.special import stdtrit

    count, mean = len(probabilities), float(probabilities.mean())
    reach = 1.0  # one replicate gives no standard error, so the interval is then all of [0, 1]
    if count > 1:
        reach = float(stdtrit(count - 1, 0.975) * probabilities.std(ddof=1) / np.sqrt(count))
    return {
        "replicates": count,
        "mean": mean,
        "low": max(0.0, mean - reach),
        "high": min(1.0, mean + reach),
        "q025": float(np.quantile(probabilities, 0.025)),
        "q975": float(np.quantile(probabilities, 0.975)),
    }
