"""The BMI application of the paper's section 5."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import check_number
from jaxel.bandits.data import BanditData
from jaxel.inference import mle
from jaxel.simulation.logistic import fit_logistic
from jaxel.studies.bmi_data import TREATMENTS, BmiTrial
from jaxel.studies.comparison import DIFFERENCE, density_curve
from jaxel.studies.methods import Inference
from jaxel.studies.protocols import Arrays, Results, Row

PAPER = {
    "estimate": 0.64,
    "hpd_low": 0.55,
    "hpd_high": 0.72,
    "p_relative": 0.92,
    "p_absolute": 0.92,
}
FACTOR, MARGIN = 1.2, 0.10


@dataclass(frozen=True, eq=False)
class BmiStudy:
    """Learn a treatment rule from the trial, and compare it with the trial's coin toss.

    As in the paper, the rule is fitted and evaluated on the same rows, which flatters it. Nothing
    is random, so one replicate is the whole study, and its results are constants.

    Args:
        threshold: A reduction in BMI above this is a reward.
    """

    name: ClassVar[str] = "bmi"

    trial: BmiTrial
    threshold: float = 2.6
    inference: Inference = field(default_factory=Inference)

    def __post_init__(self) -> None:
        check_number(self.threshold, "threshold", as_is=True)

    def prepare(self) -> Arrays:
        covariates, treatment, reduction = self.trial
        rewards = (reduction > self.threshold).astype(float)
        coefficients = np.array(
            [
                fit_logistic(covariates[given], rewards[given], f"treatment {name}").coefficients
                for arm, name in enumerate(TREATMENTS)
                for given in [treatment == arm]
            ]
        )
        choices = (coefficients[:, 0] + covariates @ coefficients[:, 1:].T).argmax(axis=1)
        weights = np.column_stack([np.ones(len(rewards)), 2.0 * (choices == treatment)])
        data = BanditData(weights, rewards, [(1, 1), (0, 2)], names=["baseline", "new"])

        (new,) = self.inference.posteriors([data.select("new")])
        (joint,) = self.inference.posteriors([data])
        (difference,) = self.inference.posteriors([data], DIFFERENCE)
        low, high = new.hpd(0.95)
        found = {
            "coefficients": coefficients,
            "choices": choices,
            "weights": weights[:, 1],
            "rewards": rewards,
            "estimate": mle(data.select("new")).value,
            "hpd_low": low,
            "hpd_high": high,
            "p_relative": joint.probability_greater("new", "baseline", factor=FACTOR),
            "p_absolute": 1 - difference.cdf(MARGIN),
            "curves": [density_curve(new), density_curve(difference)],
        }
        return {name: np.asarray(value) for name, value in found.items()}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        return {}

    def tolerances(self, arrays: Arrays) -> dict[str, float]:
        width = float(arrays.get("hpd_high", 0) - arrays.get("hpd_low", 0))
        ends = dict.fromkeys(("estimate", "hpd_low", "hpd_high"), 1e-3 * width)
        return ends | {"p_relative": 1e-3, "p_absolute": 1e-3, "curves": np.inf}

    def summarise(self, results: Results) -> list[Row]:
        found = results.constants
        counts = {
            "patients": len(found["rewards"]),
            "rewarded": found["rewards"].sum(),
            "chosen_mr": (found["choices"] == TREATMENTS.index("MR")).sum(),
        } | {
            f"weight_{weight}_reward_{reward}": (
                (found["weights"] == weight) & (found["rewards"] == reward)
            ).sum()
            for weight in (0, 2)
            for reward in (0, 1)
        }
        return [
            *({"quantity": key, "value": float(found[key]), "paper": PAPER[key]} for key in PAPER),
            *({"quantity": key, "value": int(count), "paper": ""} for key, count in counts.items()),
        ]

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.bmi import draw_bmi

        return {"bmi": draw_bmi(results.constants, MARGIN)}
