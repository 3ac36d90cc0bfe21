"""Learning and evaluating on one log."""

import jax
import numpy as np
import pytest

import jaxel

POLICY = jax.jit(lambda slopes, x: jax.nn.softmax(x @ slopes))


def learn(rewards, **options):
    generator = np.random.default_rng(0)
    log = generator.normal(size=(200, 40)), generator.integers(2, size=200), np.full(200, 0.5)
    return jaxel.learn_policy(POLICY, np.zeros((40, 2)), *log, rewards, max_weight=2, **options)


@pytest.mark.parametrize(
    "options", [{"objective": "ips"}, {"clusters": np.arange(200) // 4, "steps": 30}]
)
def test_a_rows_weight_owes_nothing_to_its_own_fold(options):
    rewards = np.random.default_rng(1).random(200) < 0.5
    first = learn(rewards, folds=4, **options)
    own = first.folds == 2
    second = learn(rewards ^ own, folds=4, **options)
    same = first.held_out.weights[:, 1] == second.held_out.weights[:, 1]
    assert same[own].all() and not same[~own].any()
    assert len(first.held_out_rows) == 200 and len(set(first.folds)) == 4
    if "clusters" in options:
        assert not np.ptp(first.folds.reshape(50, 4), axis=1).any()
    # The rewards are noise, so every policy has the value 0.5, however good it looks in training.
    assert first.history[-1] > first.history[0] + 0.1 and 0.5 in first.posterior.hpd(0.99)


@pytest.mark.parametrize("options", [{"folds": 1}, {"folds": 201}, {"folds": 2, "held_out": 0.5}])
def test_folds_that_cannot_be_are_refused(options):
    with pytest.raises(jaxel.InputError, match="folds"):
        learn(np.ones(200), **options)
