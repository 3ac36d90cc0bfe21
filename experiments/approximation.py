"""Error against time for the grid, plain variational inference and corrected draws."""

from dataclasses import dataclass

from _app import main
from _config import RunConfig
from omegaconf import MISSING

from jaxel.studies import ApproximationStudy


@dataclass
class ApproximationConfig(RunConfig):
    policy_counts: list[int] = MISSING
    sizes: list[int] = MISSING
    effective_size: int = MISSING
    reference_size: int = MISSING
    seed: int = MISSING


if __name__ == "__main__":
    main("approximation", ApproximationConfig, ApproximationStudy)
