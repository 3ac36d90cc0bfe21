import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel.posteriors.empirical import Empirical
from tests.posteriors.sampling.logs import assert_within_error, betas, exact_best, one_policy, trial

COUNTS = [12, 20, 7], [9, 11, 3]
LAWS = betas(*COUNTS)


@pytest.fixture(scope="module")
def joint():
    return jaxel.posterior(trial(*COUNTS, names=["old", "new", "$bold$"]))


@pytest.fixture(scope="module")
def exact_draws():
    return np.column_stack([law.rvs(10**6, random_state=i) for i, law in enumerate(LAWS)])


def test_the_seed_decides_the_draws():
    first, again, other = (
        jaxel.posterior(one_policy(7, 4), method="draws", seed=seed, effective_size=500)
        for seed in (1, 1, 2)
    )
    assert isinstance(first.mean, float)
    assert first.mean == again.mean != other.mean
    np.testing.assert_array_equal(first.sample(9, seed=3), again.sample(9, seed=3))


def test_marginals_have_the_calls_of_a_line(joint):
    line, grid = joint.marginal("new"), jaxel.posterior(one_policy(20, 11))
    np.testing.assert_allclose(tuple(line.hpd(0.9)), tuple(grid.hpd(0.9)), atol=0.01)
    np.testing.assert_allclose(line.quantile([0.1, 0.9]), LAWS[1].ppf([0.1, 0.9]), atol=0.005)
    np.testing.assert_allclose(line.density, LAWS[1].pdf(line.grid), atol=0.3)
    assert_within_error(line.cdf(0.6), LAWS[1].cdf(0.6))
    assert line.probability_best() == [1]
    with pytest.raises(jaxel.InputError, match="marginal"):
        joint.cdf(0.5)


@pytest.mark.parametrize(
    ("law", "ends"),
    [
        (stats.uniform(), (0.05, 0.95)),
        (stats.expon(), (0, np.log(10))),
        (stats.norm(), (-1.645, 1.645)),
    ],
)
def test_hpd_of_flat_falling_and_round_densities(law, ends):
    values = law.rvs(20_000, random_state=0)
    found = Empirical(values, np.ones(len(values)), len(values)).hpd(0.9)
    np.testing.assert_allclose(tuple(found), ends, atol=0.03 * np.ptp(ends))


def test_the_joint_hpd_set_holds_its_level(joint, exact_draws):
    region, points = joint.hpd(0.8), exact_draws[:4000]
    inside = region.contains(points)
    assert inside.mean() == pytest.approx(0.8, abs=0.025)
    heights = sum(law.logpdf(column) for law, column in zip(LAWS, points.T, strict=True))
    assert heights[inside].min() > heights[~inside].max()
    assert joint.mean in region
    assert [0.5, 0.5, 1.5] not in region


def test_samples_follow_the_weights(joint):
    draws = joint.sample(5000)
    assert draws.shape == (5000, 3)
    assert joint.sample(0).shape == (0, 3)
    for law, column in zip(LAWS, draws.T, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3


def test_probabilities_carry_errors_and_act_as_plain_numbers(joint):
    best = joint.probability_best()
    assert_within_error(best, exact_best(LAWS))
    assert best[1].standard_error == best.standard_error[1] > 0
    assert type(best * 2) is np.ndarray
    assert best.sum() == pytest.approx(1)
    assert pickle.loads(pickle.dumps(best))[2].standard_error == best.standard_error[2]
    never = joint.probability_greater("new", "old", margin=2)
    assert json.dumps(never) == "0.0"
    assert never.standard_error > 0


def test_rare_and_empty_conditions(joint):
    with pytest.warns(jaxel.JaxelWarning, match="effective draws"):
        joint.probability(lambda a, b, c: a > b, given=lambda a, b, c: a > LAWS[0].ppf(0.998))
    with pytest.raises(jaxel.InputError, match="none of the draws"):
        joint.probability(lambda a, b, c: a > b, given=lambda a, b, c: a > 1)


def test_too_many_draws_are_refused():
    with pytest.raises(jaxel.InputError, match="effective_size"):
        jaxel.posterior(trial(*COUNTS), effective_size=10**9)


def test_saving_keeps_the_answers_and_their_errors(joint, tmp_path):
    joint.save(tmp_path / "joint")
    for copy in (jaxel.load(tmp_path / "joint"), pickle.loads(pickle.dumps(joint))):
        assert jaxel.choose(copy).to_dict() == jaxel.choose(joint).to_dict()
        assert copy.sampler == joint.sampler
        with pytest.raises(jaxel.InputError, match="afresh"):
            copy.hpd().contains(joint.mean)


def test_a_file_of_version_1_opens():
    stored = jaxel.load(Path(__file__).with_name("draws-v1.npz"))
    assert stored.names == ("old", "new")
    assert stored.sampler.method == "importance sampling"
    assert_within_error(stored.probability_best(), exact_best(betas([3, 7], [1, 5])))


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_the_choice_agrees_with_exact_draws(joint, exact_draws, lower_is_better):
    choice = jaxel.choose(joint, "new", 0.9, lower_is_better)
    merits = -exact_draws if lower_is_better else exact_draws
    ranks = (-merits).argsort(axis=1).argsort(axis=1)
    assert_within_error(choice.rank_probabilities, (ranks[..., None] == range(3)).mean(axis=0))
    assert_within_error(choice.probability_best, (ranks == 0).mean(axis=0))
    assert_within_error(choice.probability_better, (merits[..., None] > merits[:, None]).mean(0))
    assert_within_error(choice.expected_regret, merits.max(axis=1).mean() - merits.mean(axis=0))
    assert choice.best == ("old" if lower_is_better else "$bold$")
    differences, (low, high) = exact_draws - exact_draws[:, [1]], choice.intervals.T
    held = (differences >= low) & (differences <= high)
    assert held.all(axis=1).mean() == pytest.approx(0.9, abs=0.01)
    assert json.loads(json.dumps(choice.to_dict(), allow_nan=False))["baseline"] == "new"


def test_the_choice_on_a_grid():
    counts = [12, 20], [9, 11]
    choice, laws = jaxel.choose(jaxel.posterior(trial(*counts))), betas(*counts)
    np.testing.assert_allclose(choice.probability_best, exact_best(laws), atol=2e-4)
    points = np.linspace(0, 1, 10_001)
    top = np.trapezoid(1 - laws[0].cdf(points) * laws[1].cdf(points), points)
    np.testing.assert_allclose(choice.expected_regret, [top - x.mean() for x in laws], atol=1e-4)
    assert not choice.probability_best.standard_error.any()
    assert "MC error" not in repr(choice)


def test_bad_choices_are_refused(joint):
    for arguments in ([joint.marginal(0)], [trial(*COUNTS)], [joint, "nobody"], [joint, 0, 95]):
        with pytest.raises(jaxel.InputError):
            jaxel.choose(*arguments)


def test_plots(joint):
    from matplotlib.figure import Figure

    def axes():
        return Figure().subplots()

    assert len(joint.plot(axes()).child_axes) == 6
    assert "probability" in joint.plot(axes(), event=lambda a, b, c: a > b).get_title()
    assert joint.marginal(0).plot(axes()).get_xlabel() == "old"
    forest = jaxel.choose(joint).plot(axes())
    forest.figure.draw_without_rendering()
    assert len(forest.get_yticks()) == 2
