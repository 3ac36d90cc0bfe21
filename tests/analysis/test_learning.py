import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxel
from jaxel import InputError, JaxelWarning, SolverError
from jaxel.simulation import PaperBandit, Simulator
from jaxel.studies import LearningStudy, run_study

SIZE = 120


@jax.jit
def linear(parameters, context):
    return jax.nn.softmax(parameters["slopes"] * context["x"])


def learn(policy=linear, **changes):
    """The best of two arms is the sign of x."""
    rng = np.random.default_rng(0)
    x, actions = rng.normal(size=SIZE), rng.integers(2, size=SIZE)
    arguments = {
        "parameters": {"slopes": np.zeros(2)},
        "contexts": {"x": x},
        "actions": actions,
        "propensities": np.full(SIZE, 0.5),
        "rewards": actions == (x > 0),
        "max_weight": 2,
        "steps": 50,
    }
    arguments |= {
        key: new(arguments[key]) if callable(new) else new for key, new in changes.items()
    }
    return jaxel.learn_policy(policy, **arguments), arguments


@pytest.mark.long
def test_learned_digits_policy_beats_the_logging_policy(tmp_path):
    pytest.importorskip("sklearn")
    study = LearningStudy(sizes=[500], held_out=500, steps=60)
    results = run_study(study, tmp_path, 3, workers=1, show_progress=False)
    bandit = study.environment
    contexts = bandit.all_contexts()
    chances = jax.vmap(lambda row: bandit.logging_probabilities(row) @ bandit.mean_rewards(row))
    logging = float(chances(contexts).mean())
    assert results.constants["logging_value"] == pytest.approx(logging, abs=1e-6)
    assert (results.arrays["true_value"] > logging + 0.1).all()
    assert len(np.unique(results.arrays["true_value"])) == 6
    width = results.arrays["high"] - results.arrays["low"]
    assert (abs(results.arrays["mean"] - results.arrays["true_value"]) < width).all()
    assert [(row["objective"], row["beats_logging"]) for row in results.summary] == [
        ("lower_bound", 3),
        ("ips", 3),
    ]
    assert (tmp_path / "learning.png").exists()

    learned = study._learn(0, 500, "lower_bound")
    exact = Simulator(bandit, {"learned": learned}).values_on(contexts)
    assert exact == pytest.approx(results.arrays["true_value"][0, 0, 0])


@pytest.mark.parametrize("objective", ["lower_bound", "ips"])
def test_history_and_posterior_belong_to_the_returned_parameters(objective):
    learned, log = learn(objective=objective, level=0.9)
    slopes, kept = learned.parameters["slopes"], np.isin(np.arange(SIZE), learned.held_out_rows)
    second = 1 / (1 + np.exp((slopes[0] - slopes[1]) * log["contexts"]["x"]))
    weights = 2 * np.where(log["actions"], second, 1 - second)
    training = jaxel.BanditData(weights[~kept], log["rewards"][~kept], (0, 2))
    reached = {
        "lower_bound": jaxel.wilks_interval(training, 0.9).low,
        "ips": np.mean(weights[~kept] * log["rewards"][~kept]),
    }
    assert slopes[1] > 1 and slopes[0] < -1 and kept.sum() == SIZE / 4
    assert len(learned.history) == 51
    assert learned.history[-1] == pytest.approx(reached[objective], abs=1e-9)
    expected = jaxel.posterior(jaxel.BanditData(weights[kept], log["rewards"][kept], (0, 2)))
    assert learned.posterior.mean == pytest.approx(expected.mean, abs=1e-7)
    assert "30 held-out rows" in repr(learned) and "90% HPD" in repr(learned)
    assert not jax.config.jax_enable_x64


def test_held_out_rows_do_not_reach_training():
    first = np.arange(SIZE) < 30
    learned, _ = learn(held_out=first)
    flipped, _ = learn(held_out=range(30), rewards=lambda rewards: rewards ^ first)
    np.testing.assert_array_equal(flipped.parameters["slopes"], learned.parameters["slopes"])
    assert flipped.posterior.mean < 0.5 < learned.posterior.mean


def test_rewards_keep_their_scale():
    unit, _ = learn()
    scaled, _ = learn(rewards=lambda rewards: 10 * rewards - 4, reward_range=(-4, 6))
    np.testing.assert_allclose(scaled.history, 10 * unit.history - 4)
    assert scaled.posterior.mean == pytest.approx(10 * unit.posterior.mean - 4)


def test_one_step_of_the_given_optimizer_follows_the_gradient():
    learned, log = learn(objective="ips", optimizer=optax.sgd(0.1), steps=1, held_out=[0])
    signed = ((2 * log["actions"] - 1) * log["rewards"] * log["contexts"]["x"])[1:]
    assert learned.parameters["slopes"] == pytest.approx(0.1 * signed.mean() * np.r_[-0.5, 0.5])


def test_a_plain_function_is_compiled_afresh():
    state = {}

    def policy(parameters, context):
        return jax.nn.softmax(state["sign"] * parameters["slopes"] * context["x"])

    for state["sign"] in (1, -1):
        assert learn(policy, objective="ips")[0].parameters["slopes"][1] * state["sign"] > 1


def test_no_progress_warns_and_a_breakdown_raises():
    with pytest.warns(JaxelWarning, match="did not raise"):
        learn(rewards=np.zeros(SIZE))
    with pytest.raises(SolverError, match="after 1 step"):
        learn(objective="ips", optimizer=optax.sgd(np.inf))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "dr"}, "one of"),
        ({"steps": 0}, "steps"),
        ({"steps": 10**9}, "at most"),
        ({"optimizer": "adam"}, "optax"),
        ({"max_weight": 1.5}, "max_weight is 1.5"),
        ({"actions": lambda actions: actions + 1}, "has 2 actions"),
        ({"actions": lambda actions: actions - 1}, "from 0"),
        ({"actions": lambda actions: actions / 2}, "from 0"),
        ({"propensities": np.full(SIZE, 50)}, "not in"),
        ({"rewards": np.full(SIZE, 2)}, "reward_range"),
        ({"rewards": np.ones(3)}, "one entry an event"),
        ({"contexts": {"x": np.ones(3)}}, "one entry an event"),
        ({"contexts": {"x": np.full(SIZE, np.nan)}}, "no distribution in row 0"),
        ({"held_out": 0.001}, "takes 0 of"),
        ({"held_out": range(SIZE)}, "takes 120 of"),
        ({"held_out": [SIZE]}, "picks no rows"),
        ({"policy": lambda parameters, context: jnp.ones(2)}, "no distribution"),
        ({"policy": lambda parameters, context: 0.5}, "one probability an action"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        learn(**changes)


def test_the_study_needs_a_labelled_table():
    with pytest.raises(InputError, match="labelled table"):
        LearningStudy(environment=PaperBandit())
