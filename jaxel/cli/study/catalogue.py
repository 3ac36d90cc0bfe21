"""Each study's config keys, with their types, and its builder. The keys' defaults are in conf/."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from jaxel import studies
from jaxel.errors import InputError
from jaxel.studies.bmi_data import URL


class RunStage(Enum):
    all = "all"
    merge = "merge"


@dataclass(kw_only=True)
class RunConfig:
    """Which study runs, how and where.

    Only `study` and `preset` bear on a replicate's numbers. `preset` holds values, such as the
    sizes, to which the study's own keys refer.
    """

    study: str
    out: str
    replicates: int
    stage: RunStage
    workers: int | None
    shard_size: int | None
    jobs: int
    job: int | None
    needs_gpu: bool
    preset: dict[str, Any] = field(default_factory=dict)


@dataclass(kw_only=True)
class InferenceConfig:
    _target_: str = "jaxel.studies.Inference"
    method: str
    grid_size: int
    joint_grid_size: int
    sub_support: float | None


@dataclass(kw_only=True)
class _Policies(RunConfig):
    # Each policy's `_target_` may name any class, so its keys have no schema here. The class checks
    # them when it is built.
    policy: dict[str, Any]
    learning_seed: int
    true_value_points: int


@dataclass(kw_only=True)
class _Simulated(_Policies):
    inference: InferenceConfig
    sizes: list[int]
    seed: int


@dataclass(kw_only=True)
class PoliciesConfig(_Policies):
    environment: dict[str, Any]
    spread_points: int


@dataclass(kw_only=True)
class CoverageConfig(_Simulated):
    environment: dict[str, Any]
    methods: dict[str, Any]
    levels: list[float]


@dataclass(kw_only=True)
class ComparisonConfig(_Simulated):
    environment: dict[str, Any]
    margins: list[float]
    example_size: int


@dataclass(kw_only=True)
class CalibrationConfig(_Simulated):
    environments: dict[str, Any]
    only: list[str] | None
    policies_in: dict[str, Any]
    methods: dict[str, Any]
    levels: list[float]
    sizes_in: dict[str, Any] = field(default_factory=dict)
    contrasts: dict[str, Any] | None = None


@dataclass(kw_only=True)
class BmiConfig(RunConfig):
    data: str | None
    url: str = URL
    cache: str | None
    threshold: float
    inference: InferenceConfig


@dataclass(kw_only=True)
class LearningConfig(RunConfig):
    environment: dict[str, Any]
    sizes: list[int]
    held_out: int
    steps: int
    learning_rate: float
    level: float
    seed: int


@dataclass(kw_only=True)
class ApproximationConfig(RunConfig):
    policy_counts: list[int]
    sizes: list[int]
    effective_size: int
    reference_size: int
    seed: int


@dataclass(kw_only=True)
class AdaptiveConfig(RunConfig):
    means: list[float]
    least_propensity: float
    sizes: list[int]
    level: float
    inference: InferenceConfig
    seed: int


def _bmi(
    data: str | None, url: str, cache: str | None, threshold: float, inference: studies.Inference
) -> studies.BmiStudy:
    path = studies.fetch_bmi(url, cache) if data is None else data
    return studies.BmiStudy(studies.read_bmi(path), threshold, inference)


def _calibration(only: list[str] | None, **settings: Any) -> studies.CalibrationStudy:
    names = list(settings["environments"])
    if unknown := [name for name in only or () if name not in names]:
        raise InputError(f"only names {unknown[0]!r}, but the environments are {names}.")
    for name in set(names).difference(names if only is None else only):
        del settings["environments"][name]
        for key in ("policies_in", "sizes_in"):
            settings[key].pop(name, None)
    return studies.CalibrationStudy(**settings)


STUDIES: dict[str, tuple[type[RunConfig], Callable[..., studies.Study]]] = {
    "adaptive": (AdaptiveConfig, studies.AdaptiveStudy),
    "approximation": (ApproximationConfig, studies.ApproximationStudy),
    "bmi": (BmiConfig, _bmi),
    "calibration": (CalibrationConfig, _calibration),
    "comparison": (ComparisonConfig, studies.ComparisonStudy),
    "coverage": (CoverageConfig, studies.CoverageStudy),
    "learning": (LearningConfig, studies.LearningStudy),
    "policies": (PoliciesConfig, studies.PoliciesStudy),
}
