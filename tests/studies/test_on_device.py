"""A shard's logs stay on the device, and give what the same logs give from the host."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxel
from benchmarks.common import blocking_calls
from jaxel.studies import HPDMethod, JaxMethod, WilksMethod, run_study
from tests.studies.toys import Coins, Soft, Threshold, Undrawn

REACH = {"factor": 1.0}


class Paid(Coins):
    reward_range = (-2.0, 6.0)

    def mean_rewards(self, context):
        return 8 * super().mean_rewards(context) - 2

    def reward(self, key, context, action):
        return 8 * Coins().reward(key, context, action) - 2


def hoeffding(weights, rewards, weight_bounds, counts, level):
    reach = weight_bounds[1] * jnp.sqrt(jnp.log(2 / (1 - level)) / (2 * counts.sum()))
    return counts @ (weights * rewards) / counts.sum() + REACH["factor"] * jnp.array(
        [-reach, reach]
    )


def study_of(methods, sizes=(3, 40), environment=None):
    policies = {"soft": Soft(), "hard": Threshold(0.5)}
    return Undrawn(
        environment=environment or Coins(),
        policies=policies,
        methods=methods,
        sizes=sizes,
        true_value_points=1000,
    )


def test_the_device_and_the_host_give_the_same_intervals(float64):
    methods = {"hpd": HPDMethod(), "wilks": WilksMethod(), "mine": JaxMethod(hoeffding)}
    study = study_of(methods, environment=Paid())
    found, logs = study.compute(range(5, 42), study.prepare()), study.logs(range(5, 42))
    for policy, size, column in np.ndindex(2, 2, 3):
        datasets = logs.datasets(study.sizes[size], policy)
        expected = list(methods.values())[column].intervals(datasets, study.levels)
        ends = [found[end][:, policy, size, column] for end in ("low", "high")]
        np.testing.assert_allclose(np.stack(ends, -1).ravel(), expected.ravel(), atol=1e-9)
    for row, data in enumerate(datasets[:8]):
        exact = jaxel.posterior(data, method="exact", sub_support=0.9999).hpd(0.9)
        assert abs(found["low"][row, 1, 1, 0, 0] - exact.low) < 1e-4 * exact.width
        ips = np.mean(data.weights[:, 0] * (data.rewards + 2)) - 2
        assert found["low"][row, 1, 1, 2, 0] + found["high"][row, 1, 1, 2, 0] == pytest.approx(
            2 * ips
        )


def test_the_host_waits_no_more_often_for_more_replicates(float64):
    study = study_of({"hpd": HPDMethod(), "wilks": WilksMethod()}, sizes=[40, 200])
    constants, waits = study.prepare(), []
    for replicates in (range(8), range(100)):
        with blocking_calls() as calls:
            study.compute(replicates, constants)
        waits.append(len(calls))
    assert 0 < waits[0] == waits[1] <= 6 * len(study.sizes)


def test_rewards_outside_their_range_are_refused_on_the_device_too(float64):
    class Wide(Paid):
        reward_range = (0.0, 1.0)

    study = study_of({"wilks": WilksMethod()}, environment=Wide())
    with pytest.raises(jaxel.InputError, match="reward_range"):
        study.compute(range(3), {"true_value": np.zeros(2)})


def test_a_jax_method_that_reads_an_edited_global_is_not_served_stale(tmp_path, monkeypatch):
    study = study_of({"mine": JaxMethod(hoeffding)})
    run_study(study, tmp_path, 2, workers=1)
    run_study(study, tmp_path, 3, workers=1)
    monkeypatch.setitem(REACH, "factor", 2.0)
    with pytest.raises(jaxel.InputError, match="mine"):
        run_study(study, tmp_path, 4, workers=1)


@pytest.mark.parametrize(
    ("interval", "message"),
    [(lambda w, *_: np.sort(np.asarray(w))[:2], "traced"), (lambda w, *_: w[:2] * np.nan, "nan")],
)
def test_a_jax_method_that_fails_is_named(interval, message, float64):
    with pytest.raises(jaxel.InputError, match=message):
        study_of({"mine": JaxMethod(interval)}).compute(range(2), {"true_value": np.zeros(2)})
