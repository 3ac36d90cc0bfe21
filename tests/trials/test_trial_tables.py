"""From a raw table to an answer: clusters, covariates, fitted propensities, segments, guardrail."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel.cli import main

ARMS = {"reward": "y", "action": "arm", "policy": ["always:A", "always:B"]}
TRIAL = ARMS | {"propensity": 0.5, "reward_range": "observed"}
FITTED = ARMS | {"estimate_propensity": True, "reward_range": "observed"}


def table(customers=200, visits=3, seed=0, arms="AB"):
    """Arms go to whole customers. B adds 1, and x explains nine tenths of the variance."""
    generator = np.random.default_rng(seed)
    who = np.repeat(np.arange(customers), generator.integers(1, visits + 1, customers))
    x, own, noise = generator.normal(size=(3, customers))[:, who]
    arm = generator.choice(list(arms), customers)[who]
    y = 3 * x + 0.7 * (own + generator.normal(size=len(who))) + (arm == "B")
    columns = {"who": who, "arm": arm, "x": x, "noise": noise, "y": y}
    return pd.DataFrame(columns | {"won": 1 * (generator.random(len(who)) < 0.3)})


def interval(rows, **options):
    return np.array(jaxel.wilks_interval(jaxel.read_log(rows, **options).data, contrast=[-1, 1]))


def evaluated(rows, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxel.JaxelWarning)
        return jaxel.evaluate(jaxel.read_log(rows, **options), show_progress=False)


@pytest.mark.parametrize(
    ("name", "flags", "effect", "ends"),
    [
        ("thornton", "--reward got --action any --cluster villnum", 0.452, (0.407, 0.497)),
        (
            "nhefs",
            "--reward wt82_71 --action qsmk --reward-range observed --covariates "
            "sex,race,age,education,smokeintensity,smokeyrs,exercise,active,wt71",
            3.46,
            (2.51, 4.41),
        ),
    ],
)
def test_published_trials(shared_data, capsys, name, flags, effect, ends):
    flags += " --estimate-propensity --policy always:0 --policy always:1 --json"
    assert main(["evaluate", str(shared_data / "trials" / f"{name}.csv"), *flags.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    (entry,) = result["comparisons"]
    assert entry["mean"] == pytest.approx(effect, abs=np.ptp(ends) / 6)
    assert 0.85 < np.ptp(entry["hpd"]) / np.ptp(ends) < 1.25
    assert "no confounder is left out" in " ".join(result["assumptions"])


def test_a_constant_propensity_is_a_column_of_it():
    rows = table().assign(p=0.5, a=lambda t: 1 * (t.arm == "A"), b=lambda t: 1 - t.a)
    columns = TRIAL | {"propensity": "p", "policy": ["a", "b"], "action": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxel.JaxelWarning)
        assert interval(rows, **TRIAL) == pytest.approx(interval(rows, **columns), rel=1e-9)


@pytest.mark.parametrize("options", [TRIAL, TRIAL | {"reward": "won", "reward_range": (0, 1)}])
def test_clusters_of_one_have_the_likelihood_of_the_paper(options):
    rows = table(60, visits=1)
    plain = interval(rows, **options)
    assert interval(rows, **options, cluster="who") == pytest.approx(plain, rel=1e-7)


@pytest.mark.parametrize("covariates", [None, ["x", "noise"]])
@pytest.mark.parametrize("options", [TRIAL, FITTED])
def test_copies_within_a_cluster_change_nothing(options, covariates):
    rows, options = table(), options | {"cluster": "who", "covariates": covariates}
    copied = pd.concat([rows] * 10).sample(frac=1, random_state=0)
    once = interval(rows, **options)
    assert interval(copied, **options) == pytest.approx(once, rel=1e-6)
    assert interval(rows.assign(n=10), **options, count="n") == pytest.approx(once, rel=1e-6)


@pytest.mark.parametrize("options", [TRIAL, FITTED])
def test_many_clusters_give_the_sandwich_interval(options):
    rows = table(3000)
    means, variance = rows.groupby("arm").y.mean(), 0
    for arm, part in rows.groupby("arm"):
        variance += ((part.y - means[arm]).groupby(part.who).sum() ** 2).sum() / len(part) ** 2
    expected = means.B - means.A + 1.96 * variance**0.5 * np.array([-1, 1])
    found = interval(rows, **options, cluster="who")
    assert found == pytest.approx(expected, abs=0.02 * np.ptp(expected))


@pytest.mark.parametrize("cluster", [None, "who"])
def test_a_strong_covariate_narrows_and_a_useless_one_costs_little(cluster):
    rows = table(400, visits=3 if cluster else 1)
    plain, strong, useless = (
        np.ptp(interval(rows, **TRIAL, cluster=cluster, covariates=names))
        for names in (None, ["x"], ["noise"])
    )
    assert strong < 0.5 * plain
    assert useless < 1.05 * plain


def test_categories_gaps_estimators_and_predictions_all_serve():
    from sklearn.linear_model import LinearRegression

    rows = table(400, visits=1)
    rows["band"] = pd.qcut(rows.x, 12).astype(str)
    rows["holed"], rows["guess"] = rows.x.mask(rows.noise > 1.5), 3 * rows.x
    plain = np.ptp(interval(rows, **TRIAL))
    for model in (
        {"covariates": ["band"]},
        {"covariates": ["holed"]},
        {"covariates": ["x"], "reward_model": LinearRegression()},
        {"predictions": "guess"},
    ):
        assert np.ptp(interval(rows, **TRIAL, **model)) < 0.6 * plain, model


def test_the_predictions_of_open_bandit_pipeline_are_used():
    rows = table(400, visits=1)
    feedback = {"action": 1 * (rows.arm == "B"), "reward": rows.y, "pscore": np.full(400, 0.5)}
    policy = np.tile([[0.0], [1.0]], (400, 1, 1))
    guesses = 3 * rows.x.to_numpy()[:, None, None] + [[0], [1]]
    with_model, without = (
        jaxel.read_bandit_feedback(
            feedback, policy, reward_range="observed", estimated_rewards_by_reg_model=each
        )
        for each in (guesses, None)
    )
    # The covariate's own variance stays in a value, where it leaves a difference.
    widths = [np.ptp(jaxel.wilks_interval(log.data)) for log in (with_model, without)]
    assert widths[0] == pytest.approx(widths[1] * (11 / 20) ** 0.5, rel=0.15)


def confounded(strength):
    rows, generator = table(2000, visits=1), np.random.default_rng(1)
    treated = generator.logistic(size=len(rows)) < strength * rows.x
    return rows.assign(y=rows.y - (rows.arm == "B") + treated, arm=np.where(treated, "B", "A"))


def test_fitted_propensities_remove_confounding():
    rows = confounded(1)
    assert interval(rows, **FITTED)[0] > 3
    low, high = interval(rows, **FITTED, covariates=["x"])
    assert (low + high) / 2 == pytest.approx(1, abs=high - low)
    assert high - low < 0.3


def test_doubts_are_told():
    with pytest.warns(jaxel.JaxelWarning, match="Overlap is poor"):
        jaxel.read_log(confounded(6), **FITTED, covariates=["x"])
    with pytest.warns(jaxel.JaxelWarning, match="only 12 clusters"):
        jaxel.read_log(table(12), **TRIAL, cluster="who")
    made_up = evaluated(table(visits=1), **TRIAL | {"reward_range": (-1000, 1000)})
    assert any("The reward range decides" in text for text in made_up.warnings)


def test_arms_of_whole_clusters_raise_no_doubt_about_the_propensity():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(10):
            log = jaxel.read_log(table(50, visits=60, seed=seed), **TRIAL, cluster="who")
            assert not log.warnings


def test_segments_are_their_own_analyses(tmp_path):
    rows = table(300).assign(part=lambda t: np.where(t.who < 3, "<i>few", t.who % 2))
    options = TRIAL | {"cluster": "who", "covariates": ["x"]}
    result = evaluated(rows, **options, by="part")
    assert list(result.segments) == ["0", "1", "<i>few"]
    assert "Too small" in result.segments["<i>few"]["reason"]
    alone = evaluated(rows[rows.part == "1"], **options).comparisons[0]
    assert result.segments["1"]["comparisons"][0]["hpd"] == pytest.approx(alone["hpd"])
    result.save(tmp_path / "saved")
    assert repr(jaxel.load(tmp_path / "saved")) == repr(result)
    jaxel.write_report(result, tmp_path / "page")
    page = (tmp_path / "page").read_text()
    assert "&lt;i&gt;few" in page
    assert "<i>" not in page


@pytest.mark.parametrize("costs", [False, True])
def test_a_guardrail_has_the_joint_probability_of_two_correlated_normals(costs):
    rows = table(3000, visits=1)
    rows = rows.assign(y=rows.y - 0.9 * (rows.arm == "B"), z=rows.x + rows.noise)
    second = {"guardrail": "z", "guardrail_range": "observed", "guardrail_margin": 0.02}
    found = evaluated(rows, **TRIAL, **second, guardrail_costs=costs).comparisons[0]["guardrail"]
    a, b = (rows[rows.arm == arm][["y", "z"]] * [1, -1 if costs else 1] for arm in "AB")
    law = stats.multivariate_normal(a.mean() - b.mean(), a.cov() / len(a) + b.cov() / len(b))
    assert found["p_both"] == pytest.approx(law.cdf([0, 0.02]), abs=0.01)
    assert found["p_holds"] == pytest.approx(law.cdf([99, 0.02]), abs=0.01)


def test_three_arms_agree_with_their_pairs():
    options = TRIAL | {"propensity": "1/3", "policy": ["always:A", "always:C", "always:B"]}
    data = jaxel.read_log(table(600, arms="ABC"), **options, cluster="who", covariates=["x"]).data
    joint = jaxel.posterior(data, effective_size=4000)
    pair = jaxel.posterior(data.select(0, 1), [-1, 1])
    assert joint.probability_greater(1, 0) == pytest.approx(1 - pair.cdf(0), abs=0.04)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"covariates": ["y"]}, "reward"),
        ({}, {"covariates": ["arm"]}, "action"),
        ({"z": lambda t: 2 * t.y + 1}, {"covariates": ["z"]}, "reward under another name"),
        ({"z": lambda t: t.arm == "A"}, {"covariates": ["z"]}, "action under another name"),
        ({"who": lambda t: t.who.mask(t.index == 7)}, {"cluster": "who"}, "cluster id"),
        ({"arm": lambda t: np.where(t.index < 3, "B", "A")}, {"covariates": ["x"]}, "too rare"),
        ({}, {"by": "x"}, "more than 100 values"),
        ({}, {"reward_range": (0, 1)}, "observed"),
        ({}, {"guardrail_margin": 1}, "no column"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(jaxel.InputError, match=message):
        jaxel.read_log(table().assign(**change), **TRIAL | options)
