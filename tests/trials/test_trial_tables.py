"""From a raw table to an answer: clusters, covariates, fitted propensities, segments, guardrail."""

import io
import json
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel.claims import CHECKS
from jaxel.cli import main
from jaxel.errors import collected_warnings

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


@pytest.mark.parametrize("more", [{}, {"cluster": "who"}, {"count": "n"}])
def test_neither_the_order_of_rows_nor_the_names_of_clusters_matter(more):
    rows = table(visits=3 if "cluster" in more else 1)
    rows = rows.assign(
        band=np.where(rows.noise > 0, "u", "v"), y=rows.y.round(), n=1 + rows.who % 3
    )
    options = FITTED | more | {"covariates": ["x", "band"], "assume": "counts"}
    moved = rows.assign(who=(rows.who * 7919 % 1009).astype(str)).sample(frac=1, random_state=1)
    assert interval(moved, **options) == pytest.approx(interval(rows, **options), rel=1e-5)


def test_an_estimator_forgets_its_fit_and_must_predict_a_mean():
    from sklearn.ensemble import RandomForestRegressor

    rows = table(visits=1)
    fresh, fitted = (RandomForestRegressor(5, warm_start=True) for _ in range(2))
    fitted.fit(rows[["x"]].to_numpy(), rows.y)
    found = [
        interval(rows, **TRIAL, covariates=["x"], reward_model=each) for each in (fresh, fitted)
    ]
    assert found[0] == pytest.approx(found[1])
    for name in ("KMeans", "LinearSVC", "GaussianMixture"):
        with pytest.raises(jaxel.InputError, match="predicts means"):
            interval(rows, **TRIAL, covariates=["x"], reward_model=name)


def test_a_constant_propensity_is_a_column_of_it():
    rows = table(visits=1).assign(p=0.5, a=lambda t: 1 * (t.arm == "A"), b=lambda t: 1 - t.a)
    columns = TRIAL | {"propensity": "p", "policy": ["a", "b"], "action": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxel.JaxelWarning)
        assert interval(rows, **TRIAL) == pytest.approx(interval(rows, **columns), rel=1e-9)


def test_matched_pairs_give_the_paired_interval():
    generator = np.random.default_rng(0)
    y = 10 * generator.normal(size=(80, 1)) + generator.normal(size=(80, 2))
    rows = pd.DataFrame({"who": np.arange(160) // 2, "arm": [*"AB"] * 80, "y": y.ravel()})
    expected = stats.ttest_rel(y[:, 1], y[:, 0]).confidence_interval()
    found = interval(rows, **TRIAL, cluster="who")
    assert found == pytest.approx(expected, abs=0.02 * np.ptp(expected))


def test_clusters_with_no_rewards_leave_the_difference_open():
    low, high = interval(table().assign(y=0), **TRIAL | {"reward_range": (0, 1)}, cluster="who")
    assert low < -0.005 and high > 0.005


@pytest.mark.parametrize("seed", range(12))
def test_a_small_uneven_trial_gives_numbers_or_an_error(seed):
    generator = np.random.default_rng(seed)
    who = np.repeat(
        np.arange(number := generator.integers(5, 30)), generator.geometric(0.2, number)
    )
    arm = generator.random(len(who))[who if seed % 2 else ...] < generator.uniform(0.3, 0.7)
    y = [generator.lognormal(size=len(who)), 1 * (generator.random(len(who)) < 0.1)][seed // 2 % 2]
    rows = pd.DataFrame({"who": who, "arm": np.where(arm, "B", "A"), "y": y, "x": np.sin(who)})
    options = [TRIAL, FITTED, TRIAL | {"covariates": ["x"]}][seed // 4] | {"assume": CHECKS}
    try:
        (entry,) = evaluated(rows, **options, cluster="who").comparisons
    except jaxel.InputError as error:
        assert re.search("too rare|no usable range", str(error))
    else:
        assert entry["hpd"][0] < entry["estimate"] < entry["hpd"][1]
        assert 0 < entry["p_better"] < 1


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


@pytest.mark.parametrize(
    "written",
    [
        lambda t: t.x.mask(t.index == 3, 1e9),
        lambda t: t.x.mask(t.index < 5, -99_999),
        lambda t: (pd.Timestamp("2024-06-01") + pd.to_timedelta(100 * t.x, "D")).dt.date,
    ],
    ids=["typo", "code", "date"],
)
def test_a_confounder_counts_however_it_is_written(written):
    rows = confounded(1)
    expected = interval(rows, **FITTED, covariates=["x"])
    found = interval(rows.assign(x=written), **FITTED, covariates=["x"])
    assert found == pytest.approx(expected, abs=0.08)


def test_what_follows_the_action_cannot_take_the_effect_away_in_silence():
    rows = table(1500, visits=1).assign(later=lambda t: t.y + t.noise)
    for model in ({"covariates": ["later"]}, {"predictions": "later"}):
        with pytest.raises(jaxel.InputError, match="out of balance"):
            jaxel.read_log(rows, **TRIAL, **model)
    rows = table(visits=1, arms="ABC").assign(dummy=lambda t: t.arm == "B")
    with pytest.raises(jaxel.InputError, match="action under another name"):
        jaxel.read_log(rows, **TRIAL | {"propensity": "1/3"}, covariates=["dummy"])


def test_heavy_events_that_went_unseen_are_no_imbalance():
    for seed in range(20):
        rows, generator = table(2000, 1, seed), np.random.default_rng(seed + 100)
        chance = 1 / (1 + np.exp(3 - 2 * rows.x))
        treated = generator.random(2000) < chance
        rows = rows.assign(arm=np.where(treated, "B", "A"), p=np.where(treated, chance, 1 - chance))
        assert not jaxel.read_log(rows, **TRIAL | {"propensity": "p"}, covariates=["x"]).warnings


def test_learning_holds_out_whole_clusters():
    rows = table()
    log = rows.x, 1 * (rows.arm == "B"), np.full(len(rows), 0.5), rows.y
    given = (lambda slopes, x: jax.nn.softmax(slopes * x), np.zeros(2), *log)
    options = {"max_weight": 2, "reward_range": "observed", "clusters": rows.who}
    learned = jaxel.learn_policy(*given, **options, objective="ips", steps=2)
    held = rows.who[learned.held_out_rows]
    assert (held.nunique(), len(held)) == (50, rows.who.isin(held).sum())
    assert len(set(learned.held_out.clusters)) == 50
    assert learned.held_out.observed_range
    with pytest.raises(jaxel.InputError, match="whole clusters"):
        jaxel.learn_policy(*given, **options, held_out=rows.index % 2 == 0)


def test_copies_within_a_cluster_do_not_tighten_the_bound_of_training():
    rows, policy = table(visits=1), jax.jit(lambda slopes, x: jax.nn.softmax(slopes * x))

    def bound(rows, **options):
        log = rows.x, 1 * (rows.arm == "B"), np.full(len(rows), 0.5), rows.won
        options |= {"max_weight": 2, "steps": 1, "held_out": (rows.who < 50).to_numpy()}
        with collected_warnings():
            return jaxel.learn_policy(policy, np.array([0.3, 0]), *log, **options).history[0]

    copied = pd.concat([rows] * 4, ignore_index=True)
    expected = jaxel.lower_bound(*weighed(rows[rows.who >= 50]), (0, 2))
    assert bound(copied, clusters=copied.who) == pytest.approx(expected, abs=1e-6)


def weighed(rows):
    first = 1 / (1 + np.exp(-0.3 * rows.x))
    return 2 * np.where(rows.arm == "B", 1 - first, first), rows.won.to_numpy()


def test_a_third_arm_in_the_pilot_does_not_shrink_an_even_plan():
    rows = table(900, arms="ABC")
    three = jaxel.read_log(rows, **TRIAL | {"propensity": "1/3"}, cluster="who").data
    two = jaxel.read_log(rows[rows.arm != "C"], **TRIAL, cluster="who").data
    expected = jaxel.plan(two, 0.5).clusters
    assert jaxel.plan(three, 0.5, split="even").clusters == pytest.approx(expected, rel=0.05)


def test_the_data_alone_still_states_its_assumption():
    data = jaxel.read_log(table(visits=1), **FITTED).data
    assert "no confounder is left out" in jaxel.evaluate(data).to_dict()["assumptions"][-1]


def test_segments_keep_their_spelling():
    rows = table(visits=1).assign(part=lambda t: np.array(["NA", "True", "TRUE", ""])[t.who % 4])
    log = jaxel.read_log(io.StringIO(rows.to_csv()), **TRIAL, by="part")
    assert list(log.segments) == ["NA", "True", "(missing)"]


def test_each_segment_has_its_own_anchor():
    rows = table(visits=1).assign(part=lambda t: t.who % 2, y=lambda t: t.y + 100 * t.part)
    options = TRIAL | {"policy": "always:B"}
    whole, alone = (
        jaxel.evaluate(log, prior=jaxel.anchored_prior(log.data))
        for log in (
            jaxel.read_log(rows, **options, by="part"),
            jaxel.read_log(rows[rows.part == 1], **options),
        )
    )
    found = whole.segments["1"]["policies"]["always:B"]
    assert found["hpd"] == pytest.approx(alone.policies["always:B"]["hpd"])


def test_what_a_model_cannot_adjust_for_is_refused_and_a_loose_range_is_told():
    banded = confounded(1).assign(x=lambda t: "band " + (20 * t.x).round().astype(str))
    with pytest.raises(jaxel.InputError, match="not adjusted for"):
        jaxel.read_log(banded, **FITTED, covariates=["x"])
    with pytest.raises(jaxel.InputError, match="Overlap is poor"):
        jaxel.read_log(confounded(6), **FITTED, covariates=["x"])
    with pytest.raises(jaxel.InputError, match="only 12 clusters"):
        jaxel.read_log(table(12), **TRIAL, cluster="who")
    made_up = evaluated(table(visits=1), **TRIAL | {"reward_range": (-1000, 1000)})
    assert any("The reward range decides" in text for text in made_up.warnings)
    made_up = evaluated(table(visits=1), **TRIAL, guardrail="x", guardrail_range=(-1000, 1000))
    assert any("The guardrail range decides" in text for text in made_up.warnings)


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
        ({"z": lambda t: t.y}, {"predictions": "z"}, "reward under another name"),
        ({"p": 0.5}, {"covariates": ["p"], "propensity": "p"}, "depends on it"),
        ({"z": "1,234", "y": "0", "x": 0}, {"covariates": ["z"]}, "decimal="),
        ({"z": None}, {"by": "z"}, "no value in any row"),
        ({"who": lambda t: t.who.mask(t.index == 7)}, {"cluster": "who"}, "cluster id"),
        ({"z": lambda t: np.where(t.index, t.who, "N/A")}, {"cluster": "z"}, "cluster id"),
        ({"arm": lambda t: np.where(t.index < 3, "B", "A")}, {"covariates": ["x"]}, "too rare"),
        ({}, {"by": "x"}, "more than 100 values"),
        ({}, {"reward_range": (0, 1)}, "observed"),
        ({}, {"guardrail_margin": 1}, "no column"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(jaxel.InputError, match=message):
        jaxel.read_log(table().assign(**change), **TRIAL | options, assume=CHECKS)
