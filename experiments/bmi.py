"""The paper's section 5: a treatment rule for the BMI trial."""

from dataclasses import dataclass, field

from _app import main
from _config import InferenceConfig, RunConfig
from omegaconf import MISSING

from jaxel.studies import BmiStudy, Inference, fetch_bmi, read_bmi
from jaxel.studies.bmi_data import URL


@dataclass
class BmiConfig(RunConfig):
    data: str | None = MISSING
    url: str = URL
    cache: str | None = MISSING
    threshold: float = MISSING
    inference: InferenceConfig = field(default_factory=InferenceConfig)


def build(
    data: str | None, url: str, cache: str | None, threshold: float, inference: Inference
) -> BmiStudy:
    path = fetch_bmi(url, cache) if data is None else data
    return BmiStudy(read_bmi(path), threshold, inference)


if __name__ == "__main__":
    main("bmi", BmiConfig, build)
