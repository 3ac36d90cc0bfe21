import json
from dataclasses import replace

import numpy as np
import pytest

import jaxel
from jaxel import BanditData
from jaxel.evaluation import among
from jaxel.report import write_report

# Three arms logged at random, and three policies that each take one: independent Beta posteriors.
FAILURES, SUCCESSES = np.array([20, 14, 10]), np.array([10, 16, 20])
ARMS = BanditData(
    3 * np.vstack([np.eye(3)] * 2), [0, 0, 0, 1, 1, 1], (0, 3), [*FAILURES, *SUCCESSES], list("abc")
)


@pytest.fixture(scope="module")
def costs(evaluate_quietly):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(among, "MOST_DRAWS", 2000)
        return evaluate_quietly(ARMS, prior=jaxel.beta_prior(2, 6), lower_is_better=True)


def test_the_choice_follows_the_prior_and_the_costs(costs):
    choice = json.loads(json.dumps(costs.to_dict(), allow_nan=False))["choice"]
    exact = np.random.default_rng(0).beta(SUCCESSES + 2, FAILURES + 6, size=(200_000, 3))
    shares = np.bincount(exact.argmin(axis=1)) / len(exact)
    for entry, share, gap in zip(
        choice["policies"].values(), shares, (exact - exact[:, :1]).mean(axis=0), strict=True
    ):
        assert entry["p_best"] == pytest.approx(share, abs=4 * entry["p_best_se"] + 0.003)
        assert entry["difference"] == pytest.approx(gap, abs=0.01)
    assert shares.max() < 0.95 and choice["best"] is None
    assert "None of the 3 policies is clearly the best" in str(costs)
    assert "P(best)" in str(costs)


def test_adding_a_policy_changes_no_other_entry(costs, evaluate_quietly):
    two = evaluate_quietly(ARMS.select(0, 2), prior=jaxel.beta_prior(2, 6), lower_is_better=True)
    two, three = two.to_dict(), costs.to_dict()
    assert two["policies"] == {name: three["policies"][name] for name in "ac"}
    figures = ("p_better", "estimate", "hpd", "lift")  # a verdict allows for the other comparisons
    assert [two["comparisons"][0][key] for key in figures] == [
        three["comparisons"][1][key] for key in figures
    ]
    assert "choice" not in two


def test_the_choice_is_saved_and_reported(costs, tmp_path):
    costs.save(tmp_path / "result")
    loaded = jaxel.load(tmp_path / "result")
    assert str(loaded) == str(costs)
    write_report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in ("P(best)", "pair by pair", "all the differences at once"):
        assert text in page


@pytest.mark.parametrize(("policies", "reason"), [(17, "at most 16"), (3, "the logging policy")])
def test_a_choice_that_is_left_out_says_why(policies, reason, evaluate_quietly, tmp_path):
    result = evaluate_quietly(BanditData(np.ones((2, policies)), [0, 1], (1, 1), [30, 30]))
    record = result.to_dict()
    assert (record["choice"], len(record["comparisons"])) == (None, policies - 1)
    assert "left out" in result.warnings[-1]
    assert reason in result.warnings[-1]
    write_report(result, tmp_path / "report.html")
    assert "left out" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_sure_winners_regret_prints_as_zero():
    weights = [[1, 0, 2], [1, 0, 2], [1, 2, 0], [1, 2, 0]]
    data = jaxel.BanditData(weights, [0, 1, 0, 1], [(1, 1), (0, 2), (0, 2)], [35, 15, 10, 40])
    choice = jaxel.choose(jaxel.posterior(data, effective_size=2000))
    sure = replace(choice, expected_regret=np.array([0.2, 1e-38, 0.4]))
    close = replace(choice, expected_regret=np.array([3e-9, 1e-9, 0.4]))
    assert [row[3] for row in sure.tables()[0].rows] == [0.2, 0, 0.4]
    assert [row[3] for row in close.tables()[0].rows] == [3e-9, 1e-9, 0.4]
