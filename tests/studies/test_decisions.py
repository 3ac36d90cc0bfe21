"""The study's methods give what a user gets, and the suites and their page are in order."""

import numpy as np
import pytest
from hydra import compose
from omegaconf import OmegaConf

import jaxel
from jaxel.cli.study import compat, configs
from jaxel.cli.study.catalogue import STUDIES
from jaxel.simulation import ClickLog, NullTrial, Oracle, PaperBandit
from jaxel.studies import (
    AnyVerdictMethod,
    CalibrationStudy,
    GuaranteedMethod,
    HPDMethod,
    Inference,
    VerdictMethod,
)
from jaxel.studies.tabled import TableScenario


def clicks(size, replicates=1, **settings):
    return TableScenario(ClickLog(**settings), [size], 0).cohort(range(replicates), size).datasets


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.usefixtures("on_numpy")
def test_the_verdict_is_that_of_evaluate():
    (better,), equal = clicks(300_000, lift=4), clicks(10_000, 8)
    logs = [better, better.select(1, 0), *equal]
    expected = [jaxel.evaluate(log, level=0.8).comparisons[0] for log in logs]
    ends = [VerdictMethod().intervals([log], [0.8], [-1, 1])[0, 0] for log in logs]
    found = ["better" if low > 0 else "worse" if high < 0 else "undecided" for low, high in ends]
    assert found == [entry["verdict"] for entry in expected] and found[:2] == ["better", "worse"]
    assert "undecided" in found
    with pytest.raises(jaxel.InputError, match=r"on the contrast \[-1, 1\]"):
        VerdictMethod().intervals([better], [0.8], [1, -1])


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
@pytest.mark.usefixtures("on_numpy")
@pytest.mark.parametrize("settings", [{"arms": 3}, {"segments": 2}])
@pytest.mark.long
def test_any_verdict_is_the_first_of_evaluate(settings):
    cohort = TableScenario(NullTrial(**settings), [300], 0).cohort(range(5), 300)
    method, level = AnyVerdictMethod(), 0.1  # at which about half of the tables have one
    ends = method.intervals(cohort.datasets, [level], [-1, 1], **cohort.asked_by(method))[:, 0]
    expected = []
    for log in cohort.more["tables"]():
        record = jaxel.evaluate(log, level=level, draws=0).to_dict()
        parts = [record, *record.get("segments", {}).values()]
        given = (each["verdict"] for part in parts for each in part["comparisons"])
        expected.append(next((each for each in given if each != "undecided"), "undecided"))
    found = ["better" if low > 0 else "worse" if high < 0 else "undecided" for low, high in ends]
    assert found == expected and len(set(found)) > 1


def test_a_method_cannot_ask_a_bandit_for_tables():
    study = CalibrationStudy(
        environments={"paper": PaperBandit()},
        policies={"a": Oracle(), "b": Oracle()},
        methods={"any": AnyVerdictMethod()},
        contrasts={"difference": [-1, 1]},
        sizes=[8],
    )
    with pytest.raises(jaxel.InputError, match="asks for `tables`"):
        study.compute(range(1), {"true_value": np.zeros(1)})


def test_each_log_has_its_own_anchor():
    logs = [*clicks(10_000, lift=4), *clicks(10_000, rate=0.05)]
    method = HPDMethod(Inference(sub_support=None), prior="anchored")
    values = method.intervals([log.select(1) for log in logs], [0.9])
    differences = method.intervals(logs, [0.9], [-1, 1])
    for log, value, difference in zip(logs, values, differences, strict=True):
        prior = jaxel.anchored_prior(log)
        alone, joint = (jaxel.posterior(data, prior=prior) for data in (log.select(1), log))
        assert value[0, 0] == pytest.approx(tuple(alone.hpd(0.9)))
        assert difference[0, 0] == pytest.approx(tuple(joint.combination([-1, 1]).hpd(0.9)))
    with pytest.raises(jaxel.InputError, match="'anchored'"):
        HPDMethod(prior="anchor")


@pytest.mark.parametrize("anytime", [False, True])
def test_the_guaranteed_interval_is_the_users(anytime):
    (log,) = clicks(10_000)
    expected = jaxel.guaranteed_interval(log, 0.9, [-1, 1], anytime=anytime)
    assert GuaranteedMethod(anytime).intervals([log], [0.9], [-1, 1]).tolist() == [[[*expected]]]


@pytest.mark.parametrize(
    ("suite", "kept", "sizes"),
    [("anchored", "rare_equal", [10_000, 300_000]), ("trials", "revenue", [30, 100])],
)
def test_a_suite_builds_and_narrows(suite, kept, sizes):
    configs.register()
    with compat.initialize():
        config = OmegaConf.to_container(compose("calibration", [f"suite={suite}"]), resolve=True)
    keys = ("environments", "policies_in", "methods", "sizes", "sizes_in", "contrasts")
    settings = compat.instantiate({key: config[key] for key in keys})
    assert len(CalibrationStudy(**settings).cases) == 2 * len(settings["environments"])
    study = STUDIES["calibration"][1](only=[kept], **settings)
    assert list(study.sizes_in.get(kept, study.sizes)) == sizes and len(study.cases) == 2


def test_a_click_log_has_the_stated_weights_and_values():
    environment = ClickLog(lift=0.4)
    table = environment.table(np.random.default_rng(0), 10**18)
    weights, shares = 0.1 / table["propensity"], table["count"] / 10**18
    clicks = shares * table["click"]
    found = shares @ weights, weights.max(), clicks.sum(), clicks @ weights
    np.testing.assert_allclose(found, [1, 200, 0.005, 0.007], rtol=1e-6)  # sampling error: 1e-7
    with pytest.raises(jaxel.InputError, match="lift nearer 0"):
        ClickLog(lift=5)
