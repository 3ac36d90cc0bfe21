"""The coverage study of the paper's section 4.1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.simulation.outcomes import OneOutcome
from jaxel.simulation.simulator import Simulator, TrueValues
from jaxel.studies.cohorts import Cohort
from jaxel.studies.methods import HPDMethod, JaxMethod, WilksMethod
from jaxel.studies.protocols import Arrays, IntervalMethod, Results, Row
from jaxel.studies.scoring import IntervalScores, check_methods, coverage_columns, score_intervals
from jaxel.studies.settings import name_priors
from jaxel.studies.simulated import SimulatedStudy
from jaxel.studies.stopwatch import timed
from jaxel.studies.targets import Mean, Target


def _paper_methods() -> dict[str, IntervalMethod]:
    return {"hpd": HPDMethod(), "wilks": WilksMethod()}


@dataclass(frozen=True, kw_only=True)
class CoverageStudy(SimulatedStudy):
    """How often each interval method covers each policy's true value, and how wide it is.

    Its arrays `low`, `high`, `width` and `miss` (the distance to the true value, 0 if covered) have
    shape (replicates, policies, sizes, methods, levels).

    Args:
        target: A `Mean`, a `Quantile` or a `Ratio` of the environment's outcomes. Learners are
            fitted to its `outcome`.
    """

    name: ClassVar[str] = "coverage"
    _method_axis: ClassVar[int] = 3

    methods: Mapping[str, IntervalMethod] = field(default_factory=_paper_methods)
    levels: Sequence[float] = (0.90, 0.95)
    target: Target = field(default=Mean(), metadata={"recorded_only_if_set": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_methods(self.methods, self.levels)
        if not isinstance(self.target, Target):
            raise InputError(f"target is {self.target!r}. Give a Mean, a Quantile or a Ratio.")

    @cached_property
    def simulator(self) -> Simulator:
        outcome = self.target.outcome
        environment: Any = OneOutcome(self.environment, outcome) if outcome else self.environment
        return Simulator(environment, self.policies, self.learning_seed)

    def true_values(self) -> TrueValues:
        return self.target.true_values(self.simulator, self.true_value_points)

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        logs, cells = self.logs(replicates), (len(self.policies), len(self.sizes))
        cohorts = [
            self.target.cohort(logs, self.sizes[n], policy) for policy, n in np.ndindex(cells)
        ]
        truths = constants["true_value"].repeat(len(self.sizes))
        scores = np.stack([self._scores(name, cohorts, truths) for name in self.methods], axis=2)
        scores = scores.reshape(len(scores), *cells, len(replicates), *scores.shape[2:])
        return dict(zip(IntervalScores._fields, np.moveaxis(scores, 3, 1), strict=True))

    def _scores(self, name: str, cohorts: list[Cohort], truths: Floats) -> Floats:
        """Score the method `name` on each cohort (one policy's logs at one size) against `truths`.

        The result has shape (fields of `IntervalScores`, data sets, levels), with the cohorts' data
        sets one after another.
        """
        method, found = self.methods[name], []
        by_dataset = list(np.repeat(truths[:, None], len(cohorts[0].datasets), axis=1))
        # These methods accept logs of mixed sizes, so pass them all at once to fill the batches.
        if type(method) in (HPDMethod, WilksMethod, JaxMethod):
            datasets = [data for each in cohorts for data in each.datasets]
            cohorts, by_dataset = [Cohort(datasets, {}, cohorts[0].given)], [np.ravel(by_dataset)]
        for cohort, truth in zip(cohorts, by_dataset, strict=True):
            for run, asked in cohort.runs(method):
                datasets = cohort.datasets[run]
                with timed(name):
                    ends = method.intervals(datasets, tuple(self.levels), **asked)
                found.append(score_intervals(name, ends, datasets, self.levels, truth[run]))
        return np.concatenate(found, axis=1)

    def summarise(self, results: Results) -> list[Row]:
        width, miss = results.arrays["width"], results.arrays["miss"]
        policies, methods = list(self.policies), list(self.methods)
        rows = []
        for cell in np.ndindex(width.shape[1:]):
            policy, size, method, level = cell
            truth, widths = float(results.constants["true_value"][policy]), width[:, *cell]
            rows.append(
                {
                    "policy": policies[policy],
                    "n": self.sizes[size],
                    "method": methods[method],
                    "level": float(self.levels[level]),
                    **coverage_columns(truth, widths, miss[:, *cell]),
                    "width_q05": float(np.quantile(widths, 0.05)),
                    "width_q95": float(np.quantile(widths, 0.95)),
                }
            )
        return rows

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.common import caption
        from jaxel.studies.figures.coverage import draw_widths
        from jaxel.studies.figures.facets import draw_facets

        labels = (list(self.policies), self.sizes, list(self.methods), self.levels)
        notes = name_priors(results.settings), f"Replicates: {results.replicates:,}"
        rows, arrays = self.summarise(results), results.arrays
        return {
            "coverage": draw_facets(rows, "coverage", "n", "method", ["policy", "level"], notes),
            "widths": caption(draw_widths(arrays["miss"] == 0, arrays["width"], *labels), *notes),
        }
