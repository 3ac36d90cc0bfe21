"""The paper's Figure 1: the coverage and width of HPD and Wilks intervals."""

from dataclasses import dataclass
from typing import Any

from _app import main
from _config import SimulatedConfig
from omegaconf import MISSING

from jaxel.studies import CoverageStudy, Inference


@dataclass
class CoverageConfig(SimulatedConfig):
    methods: dict[str, Any] = MISSING
    levels: list[float] = MISSING


def build(inference: Inference, **settings: Any) -> CoverageStudy:
    # `inference` reaches the study through the methods that name it.
    return CoverageStudy(**settings)


if __name__ == "__main__":
    main("coverage", CoverageConfig, build)
