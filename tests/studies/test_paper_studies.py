import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxel
from jaxel.simulation import Oracle, paper_policies
from jaxel.studies import (
    ComparisonStudy,
    CoverageStudy,
    HPDMethod,
    Inference,
    PoliciesStudy,
    run_study,
)
from tests.studies.toys import Coins, Soft, Threshold, Undrawn, Wald


def exact_coverage(size, truth, level):
    """Of each interval for a deterministic policy, whose likelihood is v**wins * (1-v)**losses."""

    def hpd_covers(wins, losses):
        # The region covers the truth if the values that are likelier hold no more than `level`.
        def excess(value):
            return likelihood(value, wins, losses) - likelihood(truth, wins, losses)

        mode = wins / (wins + losses)
        far = 0.0 if truth > mode else 1.0
        other = far if mode == far else optimize.brentq(excess, abs(far - 1e-15), mode)
        return abs(np.diff(special.betainc(wins + 1, losses + 1, [other, truth]))[0]) <= level

    def likelihood(value, wins, losses):
        return special.xlogy(wins, value) + special.xlog1py(losses, -value)

    # With no match the likelihood is flat: Wilks gives [0, 1], and the HPD interval is central.
    coverage = {"hpd": 0.9**size * (abs(truth - 0.5) <= level / 2), "wilks": 0.9**size}
    matches = np.arange(1, int(stats.binom.isf(1e-9, size, 0.1)) + 1)
    for matched, chance in zip(matches, stats.binom.pmf(matches, size, 0.1), strict=True):
        for wins, share in enumerate(stats.binom.pmf(range(matched + 1), matched, truth)):
            counts = (wins, matched - wins)
            deviance = 2 * (likelihood(wins / matched, *counts) - likelihood(truth, *counts))
            coverage["wilks"] += chance * share * (special.chdtr(1, max(0, deviance)) <= level)
            coverage["hpd"] += chance * share * (share > 1e-9 and hpd_covers(*counts))
    return coverage


def test_the_enumeration_gives_the_known_undercoverage():
    assert exact_coverage(118, 0.831, 0.90) == pytest.approx(
        {"hpd": 0.9005, "wilks": 0.8474}, abs=1e-4
    )


def test_the_new_policys_coverage_is_its_exact_value(tmp_path):
    study = Undrawn(policies={"new": paper_policies()["new"]}, sizes=[14, 118])
    summary = run_study(study, tmp_path, 3000, workers=1, shard_size=3000).summary
    assert len(summary) == 8
    for row in summary:
        exact = exact_coverage(row["n"], row["true_value"], row["level"])[row["method"]]
        assert abs(row["coverage"] - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 3000)
        assert 0.82 < row["true_value"] < 0.838


@pytest.mark.long
def test_shards_workers_and_resuming_change_no_bit(tmp_path):
    study = Undrawn(
        environment=Coins(), policies={"soft": Soft()}, sizes=[12], true_value_points=1000
    )
    whole = run_study(study, tmp_path / "whole", 23, workers=1, shard_size=23)
    run_study(study, tmp_path / "split", 5, workers=1, shard_size=1)
    split = run_study(study, tmp_path / "split", 23, workers=2, shard_size=7)
    assert [run["workers"] for run in split.runs] == [1, 2]
    for name, array in whole.arrays.items():
        np.testing.assert_array_equal(split.arrays[name], array)
    assert len(np.unique(whole.arrays["width"])) > 23


@pytest.mark.usefixtures("on_numpy")
@pytest.mark.long
def test_the_comparison_agrees_with_sums_over_the_likelihood(tmp_path):
    study = ComparisonStudy(
        environment=Coins(),
        policies={"$base$": Threshold(0.1), "new": Threshold(0.5)},
        sizes=[20],
        example_size=20,
        margins=[0, 0.1],
        true_value_points=1000,
    )
    results = run_study(study, tmp_path, 4, workers=1)
    data = study.logs(range(3, 4)).datasets(20)[0]
    base, new = stats.qmc.Sobol(2, rng=0).random_base2(15).T
    mass = np.exp(jaxel.log_likelihood(data, np.column_stack([base, new])))
    gaps = np.linspace(-1, 1, 4001)[1::2]
    gap_mass = np.exp(jaxel.log_likelihood(data, gaps, [-1, 1]))
    for column, margin in enumerate(study.margins):
        expected = {
            "joint_absolute": np.average(new > base + margin, weights=mass),
            "joint_relative": np.average(new > base * (1 + margin), weights=mass),
            "difference_absolute": np.average(gaps > margin, weights=gap_mass),
        }
        found = {name: array[3, 0, column] for name, array in results.arrays.items()}
        assert found == pytest.approx(expected, abs=3e-3)

    row, sample = results.summary[1], results.arrays["joint_absolute"][:, 0, 1]
    assert (row["posterior"], row["kind"], row["margin"]) == ("joint", "absolute", 0.1)
    band = stats.ttest_1samp(sample, 0).confidence_interval()
    assert [row["low"], row["high"]] == pytest.approx(np.clip(band, 0, 1))
    assert results.constants["example_p_better"][0] == results.arrays["joint_absolute"][0, 0, 0]


def test_solving_every_point_is_one_setting_away():
    datasets = [jaxel.BanditData([0, 4, 4, 4, 0], [1, 1, 0, 1, 0], (0, 4))]
    exact, filled = (
        HPDMethod(Inference(method=method)).intervals(datasets, [0.9]).ravel()
        for method in ("exact", "grid")
    )
    assert np.diff(stats.beta.cdf(exact, 3, 2)) == pytest.approx(0.9, abs=1e-3)
    np.testing.assert_allclose(filled, exact, atol=1e-4)


class Seeded:
    def fit(self, environment, seed):
        return Threshold(seed / 10)


def test_each_replicate_of_the_policies_study_learns_from_its_own_seed(tmp_path):
    study = PoliciesStudy(
        environment=Coins(),
        policies={"learned": Seeded(), "oracle": Oracle()},
        learning_seed=1,
        true_value_points=40_000,
        spread_points=40_000,
    )
    learned, oracle = run_study(study, tmp_path, 3, workers=1).summary
    found = [learned[key] for key in ("true_value", "seeds_min", "seeds_median", "seeds_max")]
    assert found == pytest.approx([0.59, 0.66, 0.71, 0.74], abs=0.005)
    assert oracle["true_value"] == pytest.approx(0.75, abs=4 * oracle["true_value_se"])


def test_a_changed_environment_is_not_served_from_a_stale_simulator(tmp_path):
    class Moving:
        cut = 0.5

        def probabilities(self, context):
            return Threshold(self.cut).probabilities(context)

    study = Undrawn(
        environment=Coins(),
        policies={"p": Moving()},
        methods={"wald": Wald()},
        sizes=[9],
        levels=[0.9],
    )
    study.simulator.true_values(100)
    study.policies["p"].cut = 0.0
    (row,) = run_study(study, tmp_path, 1).summary
    assert row["true_value"] == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        (CoverageStudy, {"sizes": []}, "sizes"),
        (CoverageStudy, {"sizes": [8, 8]}, "distinct"),
        (CoverageStudy, {"sizes": [0]}, "sizes"),
        (CoverageStudy, {"sizes": 8}, "list"),
        (CoverageStudy, {"levels": [95]}, "levels"),
        (CoverageStudy, {"seed": -1}, "seed"),
        (CoverageStudy, {"methods": {"mine": object()}}, "lacks intervals"),
        (CoverageStudy, {"policies": {"mine": Threshold}}, "Give an instance"),
        (CoverageStudy, {"environment": Threshold()}, "lacks max_weight, context"),
        (ComparisonStudy, {"policies": {"one": Oracle()}}, "two policies"),
        (ComparisonStudy, {"margins": [np.nan]}, "margin"),
    ],
)
def test_bad_settings_are_refused(study, settings, message):
    with pytest.raises(jaxel.InputError, match=message):
        study(**settings)
