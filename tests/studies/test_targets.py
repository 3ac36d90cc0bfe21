"""A study of a quantile, or of a ratio of two outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxel
from jaxel.studies import HPDMethod, Mean, Quantile, Ratio, WilksMethod, load_results, run_study
from tests.studies.toys import Coins, Threshold, Undrawn, Wald

pytestmark = pytest.mark.usefixtures("on_numpy")


class Shop(Coins):
    """Arm 0 gets 1 or 3 views, each clicked with chance x, and a wait that is x times uniform."""

    reward_range = {"views": (0, 3), "clicks": (0, 3), "wait": (0, 1)}  # noqa: RUF012

    def mean_rewards(self, x):
        chances = super().mean_rewards(x)
        return {"views": jnp.full(2, 2.0), "clicks": 2 * chances, "wait": chances / 2}

    def reward(self, key, x, arm):
        chance, draws = super().mean_rewards(x)[arm], jax.random.uniform(key, (5,))
        views = 1 + 2 * (draws[0] < 0.5)
        clicks = ((draws[1:4] < chance) & (jnp.arange(3) < views)).sum()
        return {"views": views, "clicks": clicks, "wait": chance * draws[4]}


def study(target, **methods):
    return Undrawn(
        environment=Shop(),
        policies={"first": Threshold(0.0)},
        methods=methods or {"hpd": HPDMethod(), "wilks": WilksMethod()},
        sizes=[120],
        levels=[0.9],
        true_value_points=100_000,
        target=target,
    )


@pytest.mark.parametrize(
    ("target", "truth"),
    # The product of two uniforms has the distribution t − t log t, which is ½ at 0.18668.
    [(Mean("clicks"), 1), (Ratio("clicks", "views"), 0.5), (Quantile(0.5, "wait"), 0.18668)],
)
def test_a_target_has_its_true_value_and_its_intervals(target, truth, tmp_path, float64):
    results = run_study(own := study(target), tmp_path, 2, workers=1)
    error = results.constants["true_value_se"][0]
    assert abs(results.summary[0]["true_value"] - truth) < 4 * error < 0.02
    logs = own.logs(range(2))
    data, options = logs.datasets(120)[1], {"quantile": getattr(target, "share", None)}
    if isinstance(target, Ratio):
        import pandas as pd

        columns = {"w": logs.weights[1, :, 0], "c": logs.rewards[1], "v": logs.outcome("views")[1]}
        assert (columns["c"] <= columns["v"]).all()
        data = jaxel.read_log(
            pd.DataFrame(columns), weight="w", max_weight=4, reward="c", per="v"
        ).data
    found = [results.arrays[end][1, 0, 0, :, 0] for end in ("low", "high")]
    expected = jaxel.posterior(data, **options).hpd(0.9), jaxel.wilks_interval(data, 0.9, **options)
    np.testing.assert_allclose(np.transpose(found), list(map(list, expected)), atol=1e-3)


@pytest.mark.parametrize(
    ("target", "message"),
    [(Mean(), "Name one"), (Mean("cliks"), "'cliks'"), (Quantile(0.5, "wait"), "for the mean")],
)
def test_a_target_that_cannot_be_met_is_named(target, message, tmp_path):
    with pytest.raises(jaxel.InputError, match=message):
        run_study(study(target, wald=Wald()), tmp_path, 1, workers=1)


def test_another_target_cannot_take_a_folder(tmp_path):
    run_study(study(Mean("wait")), tmp_path, 1, workers=1)
    with pytest.raises(jaxel.InputError, match="target"):
        run_study(study(Quantile(0.5, "wait")), tmp_path, 1, workers=1)


def test_the_command_takes_a_target(command, tmp_path):
    words = "environment=custom environment._target_=tests.studies.test_targets.Shop policy=custom "
    words += "+policy.first._target_=tests.studies.toys.Threshold +policy.first.cut=0 sizes=[30] "
    words += "+target._target_=jaxel.studies.Quantile +target.share=0.5 +target.outcome=wait "
    command(
        "coverage", *words.split(), "replicates=2", "workers=1", "true_value_points=50000", "out=o"
    )
    assert load_results(tmp_path / "o").constants["true_value"] == pytest.approx([0.187], abs=0.01)
