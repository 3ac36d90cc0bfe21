import jax
import numpy as np
import pytest
from scipy import stats

from jaxel import InputError
from jaxel.simulation import (
    ClassificationBandit,
    ContinuousBandit,
    EpsilonGreedyBandit,
    RidgeLearner,
    Simulator,
    SoftmaxBandit,
    bundled_bandit,
    training_rounds,
)
from jaxel.simulation.paper_bandit import PaperContext
from jaxel.studies import table_bandit

TABLE = "id,size,colour,kind\n" + "".join(
    f"row {row},{row / 2},{'red' if row % 3 else 'blue'},{'ab'[row % 2]}\n" for row in range(120)
)


def context(scores):
    return PaperContext(np.ones(1), np.array(scores)[:, None], np.array(scores))


def test_logging_policies_reach_their_weight_bounds():
    greedy = EpsilonGreedyBandit(arms=4, epsilon=0.2)
    chances = greedy.logging_probabilities(context([0.0, 1.0, -1.0, 0.5]))
    np.testing.assert_allclose(chances, [0.05, 0.85, 0.05, 0.05], rtol=1e-6)
    assert greedy.max_weight == pytest.approx(20)

    softmax = SoftmaxBandit(arms=4, temperature=0.5)
    chances = softmax.logging_probabilities(context([50.0, 50.0, -50.0, 50.0]))
    assert chances[0] / chances[2] == pytest.approx(np.e**2, rel=1e-6)
    assert 1 / chances[2] == pytest.approx(softmax.max_weight, rel=1e-6)


@pytest.mark.parametrize("score", [-0.6, 0.4])
def test_continuous_rewards_are_beta_with_the_stated_mean(score):
    bandit, fixed = ContinuousBandit(arms=2), context([0.0, score])
    keys = jax.random.split(jax.random.key(0), 4000)
    rewards = jax.vmap(lambda key: bandit.reward(key, fixed, 1))(keys)
    mean = float(bandit.mean_rewards(fixed)[1])
    assert stats.kstest(rewards, stats.beta(mean / (1 - mean), 1).cdf).pvalue > 0.001


def test_learners_and_logs_use_different_rows_and_true_values_are_accuracies():
    datasets = pytest.importorskip("sklearn.datasets")
    ridge = pytest.importorskip("sklearn.linear_model").Ridge(alpha=1, fit_intercept=False)
    labels, bandit = datasets.load_wine().target, bundled_bandit("wine")
    log = training_rounds(bandit, 2000, seed=0)
    assert sorted({*log.context.row}) == sorted({*range(178)} - {*bandit.rows})
    np.testing.assert_array_equal(log.reward, labels[log.context.row] == log.action)

    def design(features):
        return np.column_stack([np.ones(len(features)), features])

    predictions = [
        ridge.fit(
            design(log.context.features[rows]), (log.reward - log.reward.mean())[rows]
        ).predict(design(bandit.all_contexts().features))
        for rows in (log.action == arm for arm in range(3))
    ]
    accuracy = np.mean(np.argmax(predictions, axis=0) == labels[bandit.rows])
    learners = {"greedy": RidgeLearner(2000), "soft": RidgeLearner(2000, temperature=1)}
    simulator = Simulator(bandit, learners)
    values, errors = simulator.true_values()
    assert values[0] == pytest.approx(accuracy) and not errors.any()
    assert 1 / 3 < values[1] < values[0] and accuracy > 0.9
    logs = simulator.logs(range(8), 8192)
    terms = (logs.weights * logs.rewards[..., None]).reshape(-1, 2)
    assert (abs(terms.mean(axis=0) - values) < 4 * stats.sem(terms)).all()


def test_evaluation_rows_shape_neither_the_scaling_nor_the_logging_policy():
    features, labels = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) % 4
    before = ClassificationBandit(features, labels)
    features[before.rows] *= 100
    after = ClassificationBandit(features, labels)
    seen = [
        (contexts.features, jax.vmap(bandit.logging_probabilities)(contexts))
        for bandit in (before, after)
        for contexts in [bandit.training.all_contexts()]
    ]
    np.testing.assert_equal(*jax.tree.map(np.asarray, seen))
    assert set(ClassificationBandit(features, labels, split_seed=1).rows) != set(after.rows)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: EpsilonGreedyBandit(epsilon=0), "epsilon"),
        (lambda: SoftmaxBandit(temperature=0), "temperature"),
        (lambda: RidgeLearner(temperature=-1), "temperature"),
        (lambda: bundled_bandit("mnist"), "breast_cancer"),
        (lambda: ClassificationBandit(np.ones((4, 1)), [0, 1]), "shapes"),
        (lambda: ClassificationBandit(np.full((4, 1), np.nan), [0, 0, 1, 1]), "finite"),
        (lambda: ClassificationBandit(np.ones((4, 1)), [0, 0, 0, 0]), "1 distinct"),
        (lambda: ClassificationBandit(np.ones((4, 1)), [0, 0, 0, 1]), "class 1 has one row"),
        (lambda: ClassificationBandit(np.ones((4, 1)), [0, 0, np.nan, 1]), "row 2 has no label"),
        (lambda: ClassificationBandit(np.ones((4, 1)), [0, 0, "a", "a"]), "mixes"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_file_and_a_frame_give_the_bandit_of_their_arrays(tmp_path):
    (path := tmp_path / "table.csv").write_text(TABLE)
    rows = np.arange(120)
    features = np.column_stack([rows / 2, rows % 3 == 0, rows % 3 > 0])
    expected = ClassificationBandit(features, np.array(["a", "b"])[rows % 2])
    for table in (path, pytest.importorskip("pandas").read_csv(path)):
        bandit = table_bandit(table, "kind", ignore=["id"])
        assert bandit.classes == ("a", "b")
        np.testing.assert_equal(bandit.all_contexts(), expected.all_contexts())


@pytest.mark.parametrize(
    ("text", "label", "ignore", "message"),
    [
        (TABLE, "class", ["id"], "no column 'class'"),
        (TABLE, "kind", ["name"], "no column 'name'"),
        (TABLE, "kind", [], "'id' .* 120 distinct texts"),
        (TABLE, "kind", ["id", "size", "colour"], "no column of features"),
        (TABLE.replace(",1.5,", ",NA,"), "kind", ["id"], "line 5: 'NA' under 'size'"),
        (TABLE.replace(",1.5,blue,b", ",1.5,blue,"), "kind", ["id"], "line 5: it has no label"),
        (TABLE.replace(",1.5,blue,b", ",1.5,blue,b,b"), "kind", ["id"], "line 5"),
        ("size,kind\n", "kind", [], "no rows"),
    ],
    ids=range(8),
)
def test_bad_tables(tmp_path, text, label, ignore, message):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        table_bandit(path, label, ignore)
