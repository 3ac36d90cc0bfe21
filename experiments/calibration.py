"""HPD and Wilks intervals beside the classical ones, over environments and sample sizes."""

from dataclasses import dataclass, field
from typing import Any

from _app import main
from _config import InferenceConfig, RunConfig
from omegaconf import MISSING

from jaxel.errors import InputError
from jaxel.studies import CalibrationStudy, Inference


@dataclass
class CalibrationConfig(RunConfig):
    environments: dict[str, Any] = MISSING
    only: list[str] | None = MISSING
    policy: dict[str, Any] = MISSING
    policies_in: dict[str, Any] = MISSING
    inference: InferenceConfig = field(default_factory=InferenceConfig)
    methods: dict[str, Any] = MISSING
    levels: list[float] = MISSING
    sizes: list[int] = MISSING
    seed: int = MISSING
    learning_seed: int = MISSING
    true_value_points: int = MISSING


def build(inference: Inference, only: list[str] | None, **settings: Any) -> CalibrationStudy:
    # `inference` reaches the study through the methods that name it.
    names = list(settings["environments"])
    if unknown := [name for name in only or () if name not in names]:
        raise InputError(f"only names {unknown[0]!r}, but the environments are {names}.")
    for name in set(names).difference(names if only is None else only):
        del settings["environments"][name]
        settings["policies_in"].pop(name, None)
    return CalibrationStudy(**settings)


if __name__ == "__main__":
    main("calibration", CalibrationConfig, build)
