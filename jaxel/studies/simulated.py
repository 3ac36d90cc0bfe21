"""The settings that the coverage, comparison, calibration and policies studies share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxel._checks import check_whole
from jaxel.errors import InputError
from jaxel.simulation import Environment, Learner, PaperBandit, Policy, Simulator, paper_policies
from jaxel.simulation.rounds import check_seed
from jaxel.simulation.simulator import Logs, TrueValues, check_scenario
from jaxel.studies.protocols import Arrays

PAPER_SIZES = (8, 14, 24, 40, 69, 118, 203, 348, 597, 1024)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """An environment and its policies. The defaults are the paper's.

    Args:
        policies: Policies or learners, by name. Learners are fitted once, from `learning_seed`.
        true_value_points: The number of Monte Carlo draws from which each true value is estimated.
            Means are exact instead if the environment has `all_contexts`.
    """

    environment: Environment = field(default_factory=PaperBandit)
    policies: Mapping[str, Policy | Learner] = field(default_factory=paper_policies)
    learning_seed: int = 0
    true_value_points: int = 1_000_000

    def __post_init__(self) -> None:
        check_scenario(self.environment, self.policies)
        check_seed(self.learning_seed, "learning_seed")
        check_whole(self.true_value_points, "true_value_points", least=2)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.environment, self.policies, self.learning_seed)

    def true_values(self) -> TrueValues:
        return self.simulator.true_values(self.true_value_points)

    def prepare(self) -> Arrays:
        values, errors = self.true_values()
        return {
            "policies": np.array(list(self.policies)),
            "true_value": values,
            "true_value_se": errors,
        }

    def __getstate__(self) -> dict[str, Any]:
        # Pickle the simulator too, so that worker processes receive the fitted policies.
        return {**vars(self), "simulator": self.simulator}


@dataclass(frozen=True, kw_only=True)
class SimulatedStudy(Scenario):
    """A scenario in which each replicate draws one log from `seed`.

    For each n in `sizes`, the study uses the first n rounds of that log.
    """

    sizes: Sequence[int] = PAPER_SIZES
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_seed(self.seed)
        object.__setattr__(self, "sizes", check_sizes(self.sizes))

    def logs(self, replicates: range) -> Logs:
        return self.simulator.logs(replicates, max(self.sizes), self.seed)


def check_sizes(sizes: Any) -> tuple[int, ...]:
    """Distinct sample sizes, in increasing order."""
    if np.ndim(sizes) != 1 or not 0 < len(set(sizes)) == len(sizes):
        raise InputError(f"sizes is {sizes!r}. Give a list of distinct sizes, such as [8, 118].")
    return tuple(sorted(check_whole(size, "Each of sizes") for size in sizes))
