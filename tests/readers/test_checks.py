"""Each slip in describing a table is stopped, and the advice leads to the true difference."""

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxel
from benchmarks.right_tables import DESIGNS, stopped_by
from jaxel.cli import main

ARMS = {"reward": "y", "action": "arm", "propensity": 0.5, "policy": ["always:A", "always:B"]}
FITTED = {"propensity": None, "estimate_propensity": True}
OBSERVED = {"reward_range": "observed"}
SIZE = 4000


def trial(rng, chance=0.5, rate=0.3, size=SIZE, **columns):
    """No effect, unless `rate` is a function of whether a row got B."""
    is_b = rng.random(size) < chance
    y = rng.random(size) < (rate(is_b) if callable(rate) else rate)
    return pd.DataFrame({"arm": np.where(is_b, "B", "A"), "y": 1 * y, **columns})


def by_day(rng):
    n = rng.binomial(2000, 0.5, 14)
    table = pd.DataFrame(
        {"day": np.arange(28) // 2, "arm": [*"AB"] * 14, "n": np.ravel([n, 2000 - n], "F")}
    )
    wins = rng.binomial(table.n, 0.1)
    return table.assign(wins=wins, y=(wins / table.n).round(5))


def by_user(rng):
    views = 1 + rng.poisson(12, SIZE)
    wins = rng.binomial(views, rng.beta(1, 4, SIZE))
    return trial(rng).assign(seen=views, wins=wins, y=wins / views)


# Each gives a table, the slip, the check that must stop it, and the options that mend it.
def rates_as_counts(rng):
    return by_day(rng), {"count": "n"}, "counts", {"reward": "wins", "trials": "n"}


def small_rates_as_counts(rng):
    return by_user(rng), {"count": "seen"}, "counts", {"reward": "wins", "per": "seen"}


def rates_beside_unused_sizes(rng):
    return by_user(rng), {}, "counts", {"reward": "wins", "per": "seen"}


def users_as_trials(rng):
    return (
        by_user(rng),
        {"reward": "wins", "trials": "seen"},
        "independence",
        {"reward": "wins", "per": "seen"},
    )


def unused_counts(rng):
    table = trial(rng).value_counts().reset_index(name="users")
    return table, {}, "counts", {"count": "users"}


def whole_survey_weights(rng):
    table = trial(rng, perwt=rng.integers(500, 5000, SIZE))
    return table, {"count": "perwt"}, "counts", {"sample_weight": "perwt"}


def totals_as_counts(rng):
    slip = {"reward": "wins", "count": "n"} | OBSERVED
    return by_day(rng), slip, "counts", {"reward": "wins", "trials": "n"}


def users_as_trials_beside_a_covariate(rng):
    table, slip, check, mended = users_as_trials(rng)
    more = {"covariates": ["x"]}
    return table.assign(x=rng.normal(size=SIZE)), slip | more, check, mended | more


def ramp_up_beside_a_useless_covariate(rng):
    table, slip, check, mended = ramp_up(rng)
    return table.assign(x=rng.normal(size=SIZE)), slip | {"covariates": ["x"]}, check, mended


def ramp_up_in_seconds(rng):
    table, slip, check, _ = ramp_up(rng)
    table = table.drop(columns="when").assign(at=1.7e9 + np.arange(SIZE) // 2)
    return table.sample(frac=1, random_state=rng), slip, check, None


def survey_weights(rng):
    return trial(rng, w=rng.lognormal(5, 1, SIZE)), {"count": "w"}, "counts", {"sample_weight": "w"}


def unused_pdrop(rng):
    table = trial(rng, size=3 * SIZE)
    table["pdrop"] = 0.8 * ((table.arm == "B") & (table.y == 0))
    table = table[rng.random(len(table)) > table.pdrop].assign(w=lambda t: 1 / (1 - t.pdrop))
    return table, {}, "counts", {"sample_weight": "w"}


def repeated_ids(rng):
    who = rng.integers(300, size=SIZE)
    table = trial(rng, rng.integers(2, size=300)[who], rng.random(300)[who], shop=who)
    return table, {}, "independence", {"cluster": "shop"}


def clusters_of_clusters(rng):
    table, _, check, mended = repeated_ids(rng)
    return (
        table.assign(day=np.arange(SIZE) % 3, visit=lambda t: 3 * t.shop + t.day),
        {"cluster": "visit"},
        check,
        mended,
    )


def chance_of_treatment(rng):
    e = rng.uniform(0.1, 0.7, SIZE)
    return trial(rng, e, e, e=e), {"propensity": "e"}, "propensities", {"propensity": "B=e"}


def a_half_for_three_arms(rng):
    table = trial(rng).assign(arm=rng.choice([*"ABC"], SIZE), p=0.5)
    return table, {"propensity": rng.choice(["p", "0.5"])}, "propensities", {"propensity": "1/3"}


def ramp_up(rng):
    day = np.sort(rng.integers(10, size=SIZE))
    table = trial(
        rng,
        0.1 + 0.08 * day,
        0.1 + 0.05 * day,
        when=[f"2025-01-0{d % 9 + 1}T0{d // 9}" for d in day],
    )
    return table, FITTED, "split", FITTED | {"covariates": ["when"], "categorical": ["when"]}


def ramp_up_without_a_date(rng):
    table, slip, check, _ = ramp_up(rng)
    return table.drop(columns="when"), slip, check, None


def split_by_segment(rng):
    north = rng.integers(2, size=SIZE)
    table = trial(rng, 0.3 + 0.4 * north, 0.2 + 0.4 * north, part=north)
    return table, {"by": "part"}, "split", FITTED | {"by": "part", "covariates": ["part"]}


def actions_from_zero(rng):
    table = trial(rng).assign(arm=rng.integers(1, 4, SIZE), pick=rng.integers(3, size=SIZE))
    options = {"propensity": "1/3", "policy": ["logging", "action:pick"]}
    return (
        table.assign(plus=table.pick + 1),
        options,
        "actions",
        options | {"policy": ["logging", "action:plus"]},
    )


def chance_of_treating(rng):
    name = rng.choice(["p_treat", "score", "prob_B"])
    table = trial(rng, **{name: rng.beta(2, 2, SIZE)})
    return (
        table,
        {"policy": ["logging", name]},
        "policy",
        {"policy": ["logging", f"chance:B={name}"]},
    )


def a_cost(rng):
    table = trial(rng).rename(columns={"y": "churned"})
    return table, {"reward": "churned"}, "rewards", {"reward": "churned", "costs": True}


def a_covariate_after_the_action(rng):
    table = trial(rng).assign(m=lambda t: t.y + (t.arm == "B") + rng.normal(size=SIZE))
    return table, {"covariates": ["m"]}, "balance", {}


def rare_categories(rng):
    site = rng.integers(900, size=SIZE)
    table = trial(
        rng, 0.3 + site % 2 * 0.4, 0.2 + site % 2 * 0.3, site=pd.Categorical(site), kind=site % 2
    )
    return table, FITTED | {"covariates": ["site"]}, "categories", FITTED | {"covariates": ["kind"]}


def poor_overlap(rng):
    x = rng.normal(size=SIZE)
    return (
        trial(rng, 1 / (1 + np.exp(-6 * x)), x=x),
        FITTED | {"covariates": ["x"]},
        "overlap",
        None,
    )


def propensities_of_one(rng):
    e = rng.choice([0, 0.5], SIZE)
    table = trial(rng, e).assign(p=np.where(e, 0.5, 1))
    return table, {"propensity": "p"}, "exploration", None


def more_missing_in_one_arm(rng):
    table = trial(rng)
    lost = (table.arm == "B") & (table.y == 0) & (rng.random(SIZE) < 0.2)
    return table.assign(y=table.y.mask(lost)), {"skip_bad_rows": True}, "skipped", None


def other_rows_missing_in_each_arm(rng):
    table = trial(rng, before=rng.normal(size=SIZE))
    lost = (table.before * np.where(table.arm == "B", 1, -1) > 1).to_numpy()
    return table.assign(y=table.y.mask(lost)), {"skip_bad_rows": True}, "skipped", None


def few_clusters(rng):
    return trial(rng, town=rng.integers(8, size=SIZE)), {"cluster": "town"}, "size", None


SLIPS = [
    *(whole_survey_weights, totals_as_counts, users_as_trials_beside_a_covariate),
    *(ramp_up_beside_a_useless_covariate, ramp_up_in_seconds),
    *(rates_as_counts, small_rates_as_counts, rates_beside_unused_sizes, users_as_trials),
    *(unused_counts, survey_weights, unused_pdrop, repeated_ids, clusters_of_clusters),
    *(chance_of_treatment, a_half_for_three_arms, ramp_up, ramp_up_without_a_date),
    *(split_by_segment, actions_from_zero, chance_of_treating, a_cost),
    *(a_covariate_after_the_action, rare_categories, poor_overlap, propensities_of_one),
    *(more_missing_in_one_arm, other_rows_missing_in_each_arm, few_clusters),
]


def assert_holds(truth, log):
    low, high = jaxel.wilks_interval(log.data, 0.9999, [-1, 1])
    assert low < truth < high


@pytest.mark.filterwarnings("ignore:.*bad row")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", SLIPS)
def test_a_slip_is_stopped_and_mended(make, seed):
    table, slip, check, mended = make(np.random.default_rng(seed))
    with pytest.raises(jaxel.InputError, match=rf"assume=\['{check}'\]") as caught:
        jaxel.read_log(table, **ARMS | slip)
    assert "--" not in str(caught.value)
    if mended is not None:
        assert_holds(0, jaxel.read_log(table, **ARMS | mended))


@pytest.mark.filterwarnings("ignore:.*bad row")
@pytest.mark.parametrize("make", SLIPS)
def test_one_empty_cell_hides_no_slip(make):
    table, slip, *_ = make(np.random.default_rng(0))
    for name in table.columns:
        holed = table.assign(**{name: table[name].mask(np.arange(len(table)) == len(table) // 2)})
        with pytest.raises(jaxel.InputError):
            jaxel.read_log(holed, **ARMS | slip)


def test_one_missing_action_hides_no_wrong_split_in_a_short_table():
    table = trial(np.random.default_rng(0), chance=0.1, size=80, pi=0.3)
    table.loc[5, "arm"] = None
    with pytest.raises(jaxel.InputError, match="propensities"):
        jaxel.read_log(table, **ARMS | {"policy": "pi"})


def test_an_action_too_rare_to_be_sampled_is_no_changing_split():
    table = trial(np.random.default_rng(0), 0, size=400_000, part=np.arange(400_000) % 2)
    options = ARMS | {"propensity": {"A": 1 - 3e-6, "B": 3e-6}, "policy": "always:A", "by": "part"}
    for row in range(3):
        rare = table.assign(arm=table.arm.mask(table.index == row, "B"))
        assert jaxel.read_log(rare, **options).events == len(table)


def test_empty_cells_stop_no_right_table():
    rng = np.random.default_rng(0)
    table = trial(rng, rate=lambda is_b: 0.2 + 0.2 * is_b, count=rng.integers(1, 5, SIZE))
    table["count"] = table["count"].where(table.y == 1)  # of the items bought
    table["score"] = (rng.normal(table.y + (table.arm == "B"))).round(3)
    table.loc[7, "score"] = np.nan
    assert_holds(0.2, jaxel.read_log(table.sort_values("score"), **ARMS))


@pytest.mark.parametrize("name", ["retained_day_7", "visited_store", "creative"])
def test_what_the_action_caused_is_no_segment_and_no_cluster(name):
    rng = np.random.default_rng(0)
    table = trial(rng, rate=lambda is_b: 0.2 + 0.2 * is_b)
    table[name] = 1 * (rng.random(SIZE) < 0.1 + 0.4 * table.y + 0.4 * (table.arm == "B"))
    if name == "creative":
        table[name] = table.arm + rng.integers(6, size=SIZE).astype(str)
    assert_holds(0.2, jaxel.read_log(table, **ARMS))


def test_an_unused_column_that_python_cannot_hold():
    import polars as pl

    table = pl.DataFrame({"arm": [*"AB"], "y": [0, 1], "until": pl.Series([4e6] * 2).cast(int)})
    assert jaxel.read_log(table.with_columns(pl.col("until").cast(pl.Date)), **ARMS).events == 2


def test_a_long_log_is_checked_on_a_sample(monkeypatch):
    monkeypatch.setattr("jaxel.readers.checks.evidence.SAMPLE_ROWS", 1500)
    monkeypatch.setattr("jaxel.readers.source.BLOCK_SIZE", 5000)
    table = repeated_ids(np.random.default_rng(0))[0].sort_values("shop")
    with pytest.raises(jaxel.InputError, match="cluster='shop'"):
        jaxel.read_log(io.StringIO(table.to_csv()), **ARMS)


@pytest.mark.parametrize("form", ["numbers", "category", "text", "quoted"])
def test_sites_that_are_coded_as_numbers_are_adjusted_for(form):
    rng = np.random.default_rng(0)
    site, effect = rng.integers(30, size=SIZE), rng.random(30)
    table = trial(rng, 0.2 + 0.6 * effect[site], effect[site], site=100 + site)
    words = table.astype({"site": str})
    forms = {"numbers": table, "category": table.astype({"site": "category"}), "text": words}
    forms["quoted"] = io.StringIO(words.to_csv(index=False, quoting=2))
    log = jaxel.read_log(forms[form], **ARMS | FITTED, covariates=["site"])
    assert_holds(0, log)
    assert ("'site' (categories)" in " ".join(log.assumptions)) == (form != "numbers")


@pytest.mark.parametrize("given", [None, 2])
def test_a_bound_that_the_propensities_refute_is_raised(given):
    table = pd.DataFrame({"arm": [*"AAB"], "p": [0.999, 0.5, 0.5], "y": 1, "n": [500, 250, 250]})
    log = jaxel.read_log(table, **ARMS | {"propensity": "p"}, count="n", max_weight=given)
    assert log.data.weight_bounds[:, 1] == pytest.approx([2, 1000])


def test_an_assumed_check_is_the_only_one_overridden_and_is_told(tmp_path, capsys):
    table = repeated_ids(np.random.default_rng(0))[0]
    table.to_csv(path := tmp_path / "log.csv")
    words = f"evaluate {path} --reward y --action arm --policy always:A --policy always:B".split()
    assert main([*words, "--propensity", "0.5"]) == 2
    assert "--cluster 'shop'" in capsys.readouterr().err
    assert main([*words, "--propensity", "1/3", "--assume", "independence"]) == 2
    assert "--assume propensities" in capsys.readouterr().err
    words += ["--propensity", "0.5", "--assume", "independence,propensities"]
    assert main([*words, "--report", str(tmp_path / "page.html")]) == 0
    for text in (capsys.readouterr().out, page := (tmp_path / "page.html").read_text()):
        assert "whatever the checks show: independence" in text
        assert "the reward, so higher is better" in text
        assert "No policy was fitted" in text
    assert "log.csv" in page
    assert str(tmp_path) not in page
    with pytest.raises(jaxel.InputError, match="Give any of: layout"):
        jaxel.read_log(table, **ARMS, assume=["everything"])


def test_evaluate_checks_data_that_no_reader_has_seen():
    data = jaxel.BanditData([0, 2, 2], [1, 0, 1], (0, 2), counts=[300, 40, 71])
    with pytest.raises(jaxel.InputError, match=r"mean weight.*assume=\['weights'\]"):
        jaxel.evaluate(data)
    with pytest.warns(jaxel.JaxelWarning):
        assert jaxel.evaluate(data, assume=["weights"]).to_dict()["assumed"] == ["weights"]


@pytest.mark.long
def test_under_one_right_table_in_a_hundred_is_stopped():
    stops = [stopped_by(design, seed) for design in DESIGNS for seed in range(15)]
    assert sum(map(bool, stops)) < len(stops) / 100, stops


@pytest.mark.parametrize("line", range(28))
def test_the_reference_tables(line, shared_data, monkeypatch, capsys):
    monkeypatch.chdir(folder := shared_data / "wrong-answers")
    case = json.loads((folder / "cases.jsonl").read_text().splitlines()[line])
    status = main(["evaluate", case["file"], *shlex.split(case["flags"]), "--json"])
    printed = capsys.readouterr()
    if status:
        assert status == 2
        assert re.search(case["cause"], printed.err)
        return
    low, high = json.loads(printed.out)["comparisons"][0]["hpd"]
    if "truth" in case:
        assert low < case["truth"] < high
    else:
        width = np.ptp(case["interval"])
        assert case["widths"][0] < (high - low) / width < case["widths"][1]
        assert (low + high) / 2 == pytest.approx(np.mean(case["interval"]), abs=width / 8)


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_few_clusters_that_are_assumed(shared_data):
    options, folder = (
        ARMS | OBSERVED | {"cluster": "u", "assume": "size"},
        shared_data / "wrong-answers",
    )
    data = jaxel.read_log(folder / "twelve-clusters.csv", **options, covariates=["x"]).data
    post = jaxel.posterior(data, prior=jaxel.anchored_prior(data))
    expected = np.mean(np.diff(post.sample(20_000)) > 0)
    assert post.probability_greater(1, 0) == pytest.approx(expected, abs=0.02)
    with pytest.raises(jaxel.InputError, match="only 2 clusters"):
        jaxel.read_log(folder / "two-clusters.csv", **options)


def test_a_trial_of_schools_needs_its_clusters(shared_data):
    options = {"reward": "score", "action": "treatment", "policy": ["always:0", "always:1"]}
    options = ARMS | OBSERVED | options | {"source": shared_data / "trials" / "bruhn.csv"}
    with pytest.raises(jaxel.InputError, match="cluster='school'"):
        jaxel.read_log(**options)
    found = jaxel.wilks_interval(jaxel.read_log(**options, cluster="school").data, 0.95, [-1, 1])
    assert tuple(found) == pytest.approx((3.19, 5.47), abs=0.1)
