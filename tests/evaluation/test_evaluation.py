import json
import re

import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel import BanditData, InputError, JaxelWarning
from jaxel.display.progress import progress
from jaxel.readers.log import Log

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
OTHER, OWN = (25, 24), (20, 31)


@pytest.fixture(scope="module")
def plain(trial):
    return jaxel.evaluate(trial(OTHER, OWN))


def test_entries_match_the_closed_form(plain):
    record = json.loads(json.dumps(plain.to_dict(), allow_nan=False))
    assert record == plain.to_dict()
    assert [
        record[key] for key in ("format_version", "events", "skipped", "level", "warnings")
    ] == [*(1, 100, {}, 0.95, [])]
    for name, (failures, successes) in {"logging": (45, 55), "new": OWN}.items():
        entry, exact = record["policies"][name], stats.beta(successes + 1, failures + 1)
        rate = successes / (successes + failures)
        assert [entry["estimate"], *entry["mle_set"], entry["snips"]] == pytest.approx([rate] * 4)
        assert entry["mean"] == pytest.approx(exact.mean(), abs=1e-5)
        assert np.diff(exact.cdf(entry["hpd"])) == pytest.approx(0.95, abs=1e-4)
        drop = 2 * (exact.logpdf(rate) - exact.logpdf(entry["wilks"]))
        assert drop == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, rel=1e-4)
    assert record["policies"]["new"]["ips"] == pytest.approx(0.62)
    assert record["policies"]["new"]["weight_bounds"] == [0, 2]


def test_without_a_prior_a_comparison_is_the_difference_posterior(plain, trial):
    (entry,) = plain.to_dict()["comparisons"]
    post = jaxel.posterior(trial(OTHER, OWN), contrast=[-1, 1])
    assert [entry[key] for key in ("baseline", "policy", "posterior")] == [
        *("logging", "new", "difference")
    ]
    (flat,) = jaxel.evaluate(trial(OTHER, OWN), prior="flat").comparisons
    assert flat["p_better"] == pytest.approx(post.probability(lambda gain: gain > 0), abs=1e-4)
    assert entry["hpd"] == pytest.approx(list(post.hpd(0.95)))


@pytest.mark.parametrize(
    ("prior", "label"),
    [
        (lambda: jaxel.beta_prior(mean=0.25, strength=8), "Beta(2, 6)"),
        (lambda: stats.beta(2, 6), "beta(2, 6)"),
        (lambda: stats.beta(2, 6).logpdf, "custom"),
    ],
)
def test_a_prior_carries_over_to_the_comparison(prior, label, trial, exact_p_better):
    result = jaxel.evaluate(trial(OTHER, OWN), prior=prior())
    record = result.to_dict()
    (entry,) = record["comparisons"]
    assert entry["posterior"] == "joint"
    assert entry["p_better"] == pytest.approx(
        exact_p_better(OTHER, OWN, stats.beta(2, 6).pdf), abs=3e-4
    )
    assert record["policies"]["new"]["mean"] == pytest.approx(33 / 59, abs=1e-5)
    assert f"under the {label} prior" in " ".join(str(result).split())


def test_each_policy_can_have_its_own_prior(trial, evaluate_quietly):
    priors = [jaxel.beta_prior(1, 9), jaxel.beta_prior(4, 2)]
    policies = evaluate_quietly(trial(OTHER, OWN), prior=priors).to_dict()["policies"]
    assert [entry["mean"] for entry in policies.values()] == pytest.approx(
        [56 / 110, 35 / 57], abs=1e-5
    )


def test_with_costs_better_means_lower(plain, trial):
    data = trial(OTHER[::-1], OWN[::-1], reward_range=(-3, 7))  # cost = 7 - 10 × reward
    result = jaxel.evaluate(Log(data, 100, lower_is_better=True))
    (costs,), (rewards,) = result.to_dict()["comparisons"], plain.to_dict()["comparisons"]
    assert costs["p_better"] == pytest.approx(rewards["p_better"], abs=1e-4)
    assert costs["hpd"] == pytest.approx(-10 * np.flip(rewards["hpd"]), abs=1e-3)
    assert "lower is better" in str(result)
    assert jaxel.evaluate(data, lower_is_better=True).to_dict() == result.to_dict()


def test_the_readers_account_is_passed_on_and_not_warned_again(trial):
    log = Log(trial(OTHER, OWN), 120, {"checkpoint": 3}, False, ("Bound.",), ("Doubt.",), "a.csv")
    result = jaxel.evaluate(log, level=0.8)
    record = result.to_dict()
    assert (record["events"], record["skipped"]) == (120, {"checkpoint": 3})
    assert result.warnings == record["warnings"] == ["Doubt."]
    for text in ("a.csv: 120 events; skipped 3 (checkpoint)", "- Bound.", "- Doubt.", "80% HPD"):
        assert text in str(result)


def test_a_split_region_gives_its_hull_and_lists_the_pieces(trial):
    with pytest.warns(JaxelWarning) as caught:
        result = jaxel.evaluate(
            trial(OTHER, OWN).select("new"), prior=lambda v: 4 * np.log(np.abs(v - 0.6) + 1e-9)
        )
    entry = result.to_dict()["policies"]["new"]
    (low, first_end), (second_start, high) = entry["hpd_pieces"]
    assert entry["hpd"] == [low, high]
    assert first_end < 0.6 < second_start
    assert any("split" in text and f"{first_end:.4g}" in text for text in result.warnings)
    assert [str(item.message) for item in caught] == result.warnings


def test_no_overlap_gives_the_whole_range_and_valid_json(trial, evaluate_quietly):
    result = evaluate_quietly(trial((3, 3), (0, 0)))
    entry = result.to_dict()["policies"]["new"]
    assert entry["snips"] is None
    assert [*entry["mle_set"], entry["estimate"]] == pytest.approx([0, 1, 0.5], abs=1e-6)
    assert re.search(r"\nnew +\(0, 1\) ", str(result))


def test_two_names_for_the_logging_policy(evaluate_quietly):
    result = evaluate_quietly(BanditData(np.ones((2, 2)), [0, 1], (1, 1), [30, 20]))
    (entry,) = result.to_dict()["comparisons"]
    assert (entry["p_better"], entry["hpd"]) == (0, [0, 0])
    assert any("same value" in text for text in result.warnings)


def test_frame_and_notebook_table(plain):
    frame, record = plain.to_frame().set_index("policy"), plain.to_dict()
    assert frame.loc["new", "hpd high"] == record["policies"]["new"]["hpd"][1]
    assert frame.loc["new", "p_better"] == record["comparisons"][0]["p_better"]
    assert np.isnan(frame.loc["logging", "p_better"])
    assert plain._repr_html_().count("<table") == 3


def test_policies_and_comparisons_are_read_only(plain):
    plain.policies["new"].clear()
    plain.comparisons[0].clear()
    record = plain.to_dict()
    assert plain.policies["new"]["hpd"] == record["policies"]["new"]["hpd"]
    assert plain.comparisons[0]["p_better"] == record["comparisons"][0]["p_better"]
    with pytest.raises(AttributeError):
        plain.policies = {}


@pytest.mark.parametrize("show", [True, False])
def test_progress_can_be_turned_off(show, trial, capsys, monkeypatch):
    monkeypatch.setattr("jaxel.display.progress.FIRST_LINE_SECONDS", 0)
    monkeypatch.setattr("jaxel.display.progress.BAR_DELAY_SECONDS", 0)
    jaxel.evaluate(trial(OTHER, OWN).select("new"), sensitivity=True, show_progress=show)
    err = capsys.readouterr().err
    assert ("Evaluating" in err, "Sensitivity" in err) == (show, show)


def test_to_dict_is_a_copy(plain):
    plain.to_dict()["policies"].clear()
    assert len(plain.to_dict()["policies"]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level"),
        ({"seed": -1}, "seed"),
        ({"prior": "beta:1,2"}, "beta_prior"),
        ({"prior": (1, 199)}, "beta_prior"),
        ({"prior": [stats.beta(1, 2)] * 3}, "a list of 2"),
    ],
)
def test_bad_arguments(trial, options, message):
    with pytest.raises(InputError, match=message):
        jaxel.evaluate(trial(OTHER, OWN), **options)


def test_a_path_is_not_a_log():
    with pytest.raises(InputError, match="read_log"):
        jaxel.evaluate("log.csv")


@pytest.mark.parametrize("show", [True, False])
def test_progress_is_turned_off_in_whatever_is_called(show, trial, capsys, monkeypatch):
    def busy_choice(*_):
        with progress("Drawing") as advance:
            advance(1)

    monkeypatch.setattr("jaxel.display.progress.FIRST_LINE_SECONDS", 0)
    monkeypatch.setattr("jaxel.display.progress.BAR_DELAY_SECONDS", 0)
    monkeypatch.setattr("jaxel.evaluation.analysis.choose_among", busy_choice)
    two = trial(OTHER, OWN)
    three = jaxel.BanditData(
        np.c_[two.weights, 2 - two.weights[:, 1]], two.rewards, [(1, 1), (0, 2), (0, 2)], two.counts
    )
    jaxel.evaluate(three, show_progress=show)
    assert ("Drawing" in capsys.readouterr().err) == show
    busy_choice()
    assert "Drawing" in capsys.readouterr().err
