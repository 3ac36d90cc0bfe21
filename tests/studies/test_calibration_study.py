import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose
from omegaconf import OmegaConf
from scipy import stats

from jaxel import BanditData, InputError, posterior
from jaxel.cli.study import compat, configs
from jaxel.rivals import ClopperPearson, GaussianIPS
from jaxel.simulation import ClassificationBandit, PaperBandit, RidgeLearner
from jaxel.studies import (
    CalibrationStudy,
    HPDMethod,
    Inference,
    LearningStudy,
    LooseBound,
    VerdictMethod,
    WilksMethod,
    run_study,
)
from jaxel.studies.settings import describe

ROOT = Path(__file__).resolve().parents[2]


class Always:
    def __init__(self, arm):
        self.arm = arm

    def probabilities(self, context):
        return np.eye(2)[self.arm]


class Fixed:
    def intervals(self, datasets, levels):
        return np.broadcast_to([0.4, 0.6], (len(datasets), len(levels), 2))


class Undecided(Fixed):
    def intervals_and_estimates(self, datasets, levels):
        return self.intervals(datasets, levels), np.full(len(datasets), np.nan)


def coins(ones):
    """Of 20 evaluation rows, `ones` pay for arm 1. Logging is uniform."""
    return ClassificationBandit(np.zeros((40, 1)), np.arange(40) < 2 * ones, epsilon=1)


def test_the_summary_matches_closed_forms(tmp_path):
    study = CalibrationStudy(
        environments={"a": coins(5), "b": coins(14)},
        policies={"one": Always(1)},
        policies_in={"b": {"zero": Always(0), "one": Always(1)}},
        methods={"fixed": Fixed(), "ips": GaussianIPS(), "guaranteed": ClopperPearson()},
        sizes=[30, 10],
        levels=[0.8],
    )
    summary = run_study(study, tmp_path, 800, workers=1, shard_size=800).summary
    assert len(summary) == 3 * 2 * 3
    truths = {("a", "one"): 0.25, ("b", "zero"): 0.3, ("b", "one"): 0.7}
    for row in summary:
        value, n = truths[row["environment"], row["policy"]], row["n"]
        assert row["true_value"] == pytest.approx(value)
        if row["method"] == "fixed":
            miss = abs(value - 0.5) - 0.1
            assert (row["coverage"], row["mean_width"]) == (0, pytest.approx(0.2))
            assert row["interval_score"] == pytest.approx(0.2 + 2 / 0.2 * miss)
            assert "squared_error" not in row
            continue
        variance = value * (2 - value) / n
        assert row["squared_error"] == pytest.approx(variance, abs=4 * row["squared_error_se"])
        assert abs(row["bias"]) < 4 * np.sqrt(variance / 800)
        if row["method"] == "guaranteed":
            ends = np.array([stats.binomtest(k, n).proportion_ci(0.8) for k in range(n + 1)])
            covers = (ends[:, 0] <= value / 2) & (value / 2 <= ends[:, 1])
            exact = stats.binom.pmf(range(n + 1), n, value / 2) @ covers
            assert row["coverage"] == pytest.approx(exact, abs=4 * row["coverage_se"])
    for name in ("coverage", "widths", "scores", "errors"):
        assert (tmp_path / f"{name}.png").exists()

    broken = CalibrationStudy(
        environments={"a": coins(5)}, policies={"one": Always(1)}, methods={"odd": Undecided()}
    )
    with pytest.raises(InputError, match=r"'odd' for 'one' in 'a' at n = 16: .* finite estimate"):
        broken.compute(range(2), {"true_value": np.zeros(1)})


def test_posteriors_and_estimates_match_the_beta_closed_form():
    outcomes = [(9, 5), (2, 11), (9, 5)]
    datasets = [
        BanditData([2, 2, 0], [6, -4, 6], (0, 2), [wins, losses, 12], reward_range=(-4, 6))
        for wins, losses in outcomes
    ]
    for beta, extra in ((None, 1), ((0.5, 0.5), 0.5)):
        ends, means = HPDMethod(Inference(sub_support=None), beta=beta).intervals_and_estimates(
            datasets, [0.9]
        )
        exact = stats.beta(*(np.array(outcomes).T + extra), loc=-4, scale=10)
        low, high = ends[:, 0, 0].T
        np.testing.assert_allclose(means, exact.mean(), atol=1e-3)
        np.testing.assert_allclose(exact.cdf(high) - exact.cdf(low), 0.9, atol=1e-4)
        np.testing.assert_allclose(exact.pdf(high), exact.pdf(low), rtol=5e-3)
    _, peaks = WilksMethod().intervals_and_estimates(datasets, [0.9])
    np.testing.assert_allclose(peaks, [-4 + 10 * wins / (wins + lost) for wins, lost in outcomes])


def test_a_loose_bound_around_a_method_for_contrasts_is_refused():
    with pytest.raises(InputError, match="takes none of the cases"):
        CalibrationStudy(methods={"loose": LooseBound(VerdictMethod())})


def test_a_loose_bound_reaches_the_method():
    log = {"weights": [2, 2, 0], "rewards": [1, 0, 0], "counts": [2, 5, 12]}
    data = BanditData(**log, weight_bounds=(0, 2))
    method = HPDMethod(Inference(method="exact", sub_support=None))
    ends, means = LooseBound(method).intervals_and_estimates([data], [0.9])
    expected = posterior(BanditData(**log, weight_bounds=(0, 20)), method="exact")
    assert ends[0, 0, 0] == pytest.approx(tuple(expected.hpd(0.9)))
    assert means[0] == pytest.approx(expected.mean) and means[0] > posterior(data).mean + 0.05
    assert LooseBound(Fixed()).intervals_and_estimates([data], [0.9])[1] is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"environments": {}}, "at least one"),
        ({"environments": {"mine": object()}}, "'mine'.* lacks"),
        ({"policies_in": {"papr": {"new": RidgeLearner()}}}, "'papr'"),
        ({"sizes": [8, 8]}, "distinct"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        CalibrationStudy(**{"environments": {"paper": PaperBandit()}, **settings})


@pytest.mark.parametrize("kind", [CalibrationStudy, LearningStudy])
def test_the_config_and_python_have_the_same_defaults(kind):
    pytest.importorskip("sklearn")
    configs.register()
    with compat.initialize():
        config = compose(kind.name)
    settings = compat.instantiate(OmegaConf.to_container(config, resolve=True))
    settings["policies"] = settings.get("policy")
    study = kind(**{key: settings[key] for key in describe(kind()) if key != "class"})
    assert describe(study) == describe(kind())


@pytest.mark.usefixtures("on_numpy")
@pytest.mark.long
def test_a_labelled_table_runs_through_the_config(tmp_path):
    pytest.importorskip("sklearn")
    rows = "".join(f"{row};{'low' if row < 30 else 'high'}\n" for row in range(60))
    (tmp_path / "mine.csv").write_text("size;kind\n" + rows)
    arguments = [
        "+environment@environments.mine=table",
        "environments.mine.table=mine.csv",
        "environments.mine.label=kind",
        "only=[mine]",
        *(f"~methods.{name}" for name in ("hpd", "hpd_jeffreys", "hpd_loose", "wilks")),
        *("sizes=[200]", "replicates=8", "workers=1", "out=out"),
    ]
    done = subprocess.run(
        [sys.executable, ROOT / "experiments" / "calibration.py", *arguments],
        cwd=tmp_path,
        env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    summary = list(csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines()))
    assert {row["environment"] for row in summary} == {"mine"}
    assert "guaranteed" in {row["method"] for row in summary}
    assert all(float(row["true_value"]) > 0.85 for row in summary if row["policy"] == "new")
    assert {"policy", "n", "level", "replicates", "coverage", "coverage_se", "mean_width"} < set(
        summary[0]
    )
