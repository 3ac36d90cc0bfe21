"""The types of the keys that the studies share. Their values are in conf/."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from omegaconf import MISSING


class Stage(Enum):
    all = "all"
    merge = "merge"


@dataclass
class RunConfig:
    """How and where a study runs. None of these keys changes a replicate's numbers."""

    out: str = MISSING
    replicates: int = MISSING
    stage: Stage = MISSING
    workers: int | None = MISSING
    shard_size: int | None = MISSING
    jobs: int = MISSING
    job: int | None = MISSING
    preset: dict[str, Any] = field(default_factory=dict)


@dataclass
class InferenceConfig:
    _target_: str = "jaxel.studies.Inference"
    method: str = MISSING
    grid_size: int = MISSING
    joint_grid_size: int = MISSING
    sub_support: float | None = MISSING


@dataclass
class ProblemConfig(RunConfig):
    # A `_target_` may be any class, so each class checks its own keys as it is built.
    environment: dict[str, Any] = MISSING
    policy: dict[str, Any] = MISSING
    learning_seed: int = MISSING
    true_value_points: int = MISSING


@dataclass
class SimulatedConfig(ProblemConfig):
    inference: InferenceConfig = field(default_factory=InferenceConfig)
    sizes: list[int] = MISSING
    seed: int = MISSING
