"""Short trajectories, from lists of columns."""

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel import InputError, read_log

STAGES = {"reward": "y", "action": ["a1", "a2"], "propensity": [0.5, "p2"]}


def trial(size=600):
    """After B, the second stage gives B with chance 0.75. Always B has the value 0.7."""
    generator = np.random.default_rng(0)
    first = generator.random(size) < 0.5
    chance = np.where(first, 0.75, 0.5)
    second = generator.random(size) < chance
    return pd.DataFrame(
        {
            "a1": np.where(first, "B", "A"),
            "a2": np.where(second, "B", "A"),
            "p2": np.where(second, chance, 1 - chance),
            "p_new": np.where(second, 0.9, 0.1),
            "y": 1 * (generator.random(size) < 0.2 + 0.5 * first * second),
            "z": generator.integers(2, size=size),
            "site": generator.integers(2, size=size),
        }
    )


def test_a_rows_weight_is_the_product_of_its_stages(tmp_path):
    table = trial()
    table.to_csv(tmp_path / "trial.csv", index=False)
    policies = ["logging", "always:B", ["always:A", "always:B"], {"soft": ["logging", "p_new"]}]
    log = read_log(tmp_path / "trial.csv", policy=policies, by="site", guardrail="z", **STAGES)
    then_b = (table.a2 == "B") / table.p2
    expected = [1 + 0 * then_b, 2 * (table.a1 == "B") * then_b, 2 * (table.a1 == "A") * then_b]
    expected = np.column_stack([*expected, table.p_new / table.p2])
    assert log.data.names == ("logging", "always:B", "always:A, then always:B", "soft")
    np.testing.assert_allclose(log.data.weights, expected)
    np.testing.assert_allclose(log.guardrail.data.weights, expected)
    np.testing.assert_allclose(log.segments["1"][1].data.weights, expected[table.site == 1])
    assert log.data.weight_bounds.tolist() == [[1, 1], [0, 4], [0, 4], [0, 4]]
    assert log.columns["a2"].startswith("in stage 2")
    assert 0.7 in jaxel.posterior(log.data.select("always:B")).hpd(0.99)
    bounded = read_log(table, policy="always:B", max_weight=3, **STAGES)
    assert bounded.data.weight_bounds.tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"propensity": [0.5]}, "propensity.*2 stage"),
        ({"propensity": 0.25}, "2 stage"),
        ({"action": ["a1", "a2", "a2"]}, "3 stage"),
        ({"policy": "p_new"}, "one entry for each stage"),
        ({"policy": {"new": ["always:A"]}}, "one entry for each stage"),
        ({"propensity": [0.5, 0.5]}, "cannot be the logged action's probability"),
        ({"policy": [["always:B", "always:C"]]}, "never logged"),
        ({"covariates": ["site"]}, "no model"),
    ],
)
def test_each_stage_is_checked(changes, message):
    with pytest.raises(InputError, match=message):
        read_log(trial(), **{"policy": "always:B", **STAGES, **changes})
