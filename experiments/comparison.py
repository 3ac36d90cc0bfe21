"""The paper's Figure 2: the probability that the new policy beats the baseline."""

from dataclasses import dataclass

from _app import main
from _config import SimulatedConfig
from omegaconf import MISSING

from jaxel.studies import ComparisonStudy


@dataclass
class ComparisonConfig(SimulatedConfig):
    margins: list[float] = MISSING
    example_size: int = MISSING


if __name__ == "__main__":
    main("comparison", ComparisonConfig, ComparisonStudy)
