"""The paper's Table 1: the policies' true values, with their spread over learning seeds."""

from dataclasses import dataclass

from _app import main
from _config import ProblemConfig
from omegaconf import MISSING

from jaxel.studies import PoliciesStudy


@dataclass
class PoliciesConfig(ProblemConfig):
    spread_points: int = MISSING


if __name__ == "__main__":
    main("policies", PoliciesConfig, PoliciesStudy)
