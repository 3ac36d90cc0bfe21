"""The paper's Table 1, and how its true values vary with the training set."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import check_whole
from jaxel.simulation import Learner, Oracle, Policy, Simulator, paper_policies
from jaxel.simulation.rounds import Stream, draw_rounds
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.simulated import Scenario


@dataclass(frozen=True, kw_only=True)
class PoliciesStudy(Scenario):
    """Each policy's true value at `learning_seed`, and its spread over other learning seeds.

    Replicate i learns from seed `learning_seed + 1 + i`, and is valued on `spread_points` contexts.
    Its array `true_value` has shape (replicates, policies).
    """

    name: ClassVar[str] = "policies"

    policies: Mapping[str, Policy | Learner] = field(
        default_factory=lambda: {**paper_policies(), "oracle": Oracle()}
    )
    spread_points: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole(self.spread_points, "spread_points")

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        if all_contexts := getattr(self.environment, "all_contexts", None):
            contexts = all_contexts()
        else:
            points = int(self.spread_points)
            contexts = draw_rounds(self.environment, points, 0, Stream.TRUE_VALUES).context
        seeds = (self.learning_seed + 1 + replicate for replicate in replicates)
        simulators = (Simulator(self.environment, self.policies, seed) for seed in seeds)
        return {"true_value": np.array([each.values_on(contexts) for each in simulators])}

    def summarise(self, results: Results) -> list[Row]:
        return [
            {
                "policy": name,
                "true_value": results.constants["true_value"][column],
                "true_value_se": results.constants["true_value_se"][column],
                "learning_seed": self.learning_seed,
                "other_seeds": results.replicates,
                "seeds_min": values.min(),
                "seeds_median": np.median(values),
                "seeds_max": values.max(),
            }
            for column, name in enumerate(self.policies)
            for values in [results.arrays["true_value"][:, column]]
        ]

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.policies import draw_policies

        chosen, others = results.constants["true_value"], results.arrays["true_value"]
        return {"policies": draw_policies(list(self.policies), chosen, others, self.learning_seed)}
