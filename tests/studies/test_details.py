"""A method that asks gets the rounds behind its logs, and a summary says what it cost."""

import time

import numpy as np
import pytest

from jaxel import InputError
from jaxel.rivals import DeltaSNIPS, GaussianDR
from jaxel.simulation import Simulator
from jaxel.studies import CalibrationStudy, LooseBound, run_study
from tests.studies.toys import Coins, Soft, Threshold, Undrawn, Wald

POLICIES = {"soft": Soft(), "hard": Threshold(0.3)}


class Rebuilding:
    """Wald's interval, after a check that the details give the weights."""

    def intervals(self, datasets, levels, contexts, actions, propensities, probabilities):
        for index, data in enumerate(datasets):
            logged = np.arange(len(data.rewards)), actions[index]
            chances = probabilities[data.names[0]][index]
            np.testing.assert_allclose(
                chances[logged] / propensities[index][logged], data.weights[:, 0]
            )
        np.testing.assert_allclose(probabilities["soft"][..., 0], contexts)
        return Wald().intervals(datasets, levels)


class Slow(Wald):
    def intervals(self, datasets, levels):
        time.sleep(0.01 * len(datasets))
        return super().intervals(datasets, levels)


def coverage(methods, sizes):
    return Undrawn(
        environment=Coins(),
        policies=POLICIES,
        methods=methods,
        sizes=sizes,
        levels=[0.95],
        true_value_points=200_000,
    )


def test_details_belong_to_the_logs_in_both_studies(float64):
    methods = {"asks": Rebuilding(), "wrapped": LooseBound(Rebuilding(), 2), "plain": Wald()}
    settings = {"policies": POLICIES, "methods": methods, "true_value_points": 1000}
    calibration = CalibrationStudy(environments={"coins": Coins()}, sizes=[9, 30], **settings)
    for study in (coverage(methods, [9, 30]), calibration):
        low = np.moveaxis(study.compute(range(5, 19), study.prepare())["low"], -2, 0)
        assert np.ptp(low[0]) > 0 and (low == low[0]).all()


def test_an_unknown_detail_is_named():
    with pytest.raises(InputError, match="no detail 'context'"):
        Simulator(Coins(), POLICIES).logs([0], 5).detail("context", 5)


def test_with_an_informative_context_the_doubly_robust_rival_is_narrower(tmp_path):
    study = coverage({"dr": GaussianDR(), "snips": DeltaSNIPS()}, [500])
    rows = run_study(study, tmp_path, 400, workers=1).summary
    for robust, snips in zip(rows[::2], rows[1::2], strict=True):
        assert robust["mean_width"] < snips["mean_width"] - 6 * snips["mean_width_se"]
        assert robust["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 400)


def test_a_summary_has_each_methods_time_and_each_widths_error(tmp_path):
    results = run_study(coverage({"slow": Slow()}, [20]), tmp_path, 6, workers=1, shard_size=4)
    widths, row = results.arrays["width"][:, 0, 0, 0, 0], results.summary[0]
    assert row["method_seconds"] >= 0.02  # a sleep is never cut short, and there are two policies
    assert row["mean_width_se"] == pytest.approx(widths.std() / np.sqrt(6))
