"""Policies learned on the lower bound and on IPS, beside the logging policy."""

from dataclasses import dataclass
from typing import Any

from _app import main
from _config import RunConfig
from omegaconf import MISSING

from jaxel.studies import LearningStudy


@dataclass
class LearningConfig(RunConfig):
    environment: dict[str, Any] = MISSING
    sizes: list[int] = MISSING
    held_out: int = MISSING
    steps: int = MISSING
    learning_rate: float = MISSING
    level: float = MISSING
    seed: int = MISSING


if __name__ == "__main__":
    main("learning", LearningConfig, LearningStudy)
