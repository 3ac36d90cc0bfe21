from dataclasses import dataclass

import numpy as np
import pytest

from jaxel import BanditData, InputError, JaxelWarning, read_log
from jaxel.rivals import ClopperPearson, DeltaSNIPS, GaussianDR, GaussianIPS
from jaxel.simulation import ClickLog, ConfoundedTrial, RandomisedTrial
from jaxel.studies import CalibrationStudy, JaxMethod, LooseBound, Results
from jaxel.studies.tabled import TableScenario

BOTH = {"treated": [0, 1], "difference": [-1, 1]}


def summary_of(study, replicates):
    constants = study.prepare()
    arrays = study.compute(range(replicates), constants)
    return study.summarise(Results("calibration", replicates, arrays, constants, {}, [])), arrays


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        (RandomisedTrial(cluster_size=2, by_cluster=True), 5000),
        (RandomisedTrial(rewards="normal", cluster_size=2, explained=0.5), 5000),
        (RandomisedTrial(rewards="lognormal", effect=0.5), 20_000),
        (ConfoundedTrial(wrong="propensity"), 10_000),
        (ConfoundedTrial(wrong="reward"), 10_000),
        (ClickLog(lift=4), 10**9),
    ],
)
def test_a_large_table_shows_its_true_values(environment, size):
    (data,) = TableScenario(environment, [size], 0).cohort(range(1), size).datasets
    for name, value in environment.true_values.items():
        low, high = GaussianDR().intervals([data.select(name)], [0.999])[0, 0]
        assert low < value < high < low + 0.35


def test_a_trial_has_the_stated_scores():
    trial = RandomisedTrial(rewards="normal", effect=0, cluster_size=2, skew=0, correlation=0.6)
    table = trial.table(np.random.default_rng(0), 40_000)
    arms, scores = table["arm"].reshape(-1, 2), table["reward"].reshape(-1, 2)
    same = arms[:, 0] == arms[:, 1]
    np.testing.assert_allclose(np.cov(scores[same].T), [[1, 0.6], [0.6, 1]], atol=0.04)
    np.testing.assert_allclose(np.cov(scores[~same].T), [[1, 0.3], [0.3, 1]], atol=0.04)


@pytest.mark.parametrize("modelled", [False, True])
def test_gaussian_dr_matches_statsmodels(modelled):
    sm = pytest.importorskip("statsmodels.api")
    trial = RandomisedTrial(rewards="normal", cluster_size=3, explained=0.5 * modelled)
    (drawn,) = TableScenario(trial, [25], 0).cohort(range(1), 25).datasets
    kept = ("weights", "rewards", "weight_bounds", "reward_range", "clusters", "predictions")
    counts = 1 + np.arange(len(drawn.counts)) % 3
    data = BanditData(counts=counts, **{name: getattr(drawn, name) for name in kept})
    rows = np.repeat(np.arange(len(data.counts)), data.counts.astype(int))
    y, x = data.rewards, sm.add_constant(data.weights[:, 1] / 2)
    if modelled:
        q, m = data.predictions
        y, x = (data.weights * (y[:, None] - q) + m) @ [-1, 1], x[:, :1]
    model, (n, k) = sm.OLS(y[rows], x[rows]), x[rows].shape
    robust = model.fit(cov_type="cluster", cov_kwds={"groups": data.clusters[rows]}, use_t=True)
    for method, fit in ((GaussianDR(), robust), (GaussianDR(False), model.fit(cov_type="HC1"))):
        ends, estimate = method.intervals_and_estimates([data], [0.9], [-1, 1])
        # statsmodels also counts the coefficients against the events.
        reach = (fit.conf_int(0.1)[-1] - fit.params[-1]) * np.sqrt((n - k) / (n - 1))
        assert estimate[0] == pytest.approx(fit.params[-1])
        np.testing.assert_allclose(ends[0, 0], fit.params[-1] + reach)


def test_gaussian_dr_is_snips_on_a_plain_log():
    logs = [BanditData(w, [5, 3, 4], (0, 4), [9, 4, 7], None, (2, 6)) for w in ([2, 1, 0], [0] * 3)]
    found, snips = (m.intervals_and_estimates(logs, [0.8]) for m in (GaussianDR(), DeltaSNIPS()))
    np.testing.assert_allclose(found[0], snips[0])
    np.testing.assert_allclose(found[1], snips[1])


def test_no_method_drops_clusters_in_silence():
    log = [2, 0, 2, 0], [1, 0, 0, 1], (0, 2)
    data = BanditData(*log, clusters=[0, 0, 1, 2])
    for each in (data, BanditData(*log, estimated_propensities=True)):
        with pytest.raises(InputError, match="GaussianIPS needs independent events"):
            GaussianIPS().intervals([each], [0.9])
    with pytest.raises(InputError, match="no clusters"):
        JaxMethod(print).intervals([data], [0.9])
    with pytest.raises(InputError, match="GaussianIPS needs independent events"):
        LooseBound(GaussianIPS()).intervals([data], [0.9])
    with pytest.warns(JaxelWarning, match="no guarantee on an observed"):
        ClopperPearson().intervals(
            [BanditData([2, 0], [5, 1], (0, 2), None, None, "observed")], [0.9]
        )


class Around:
    """Has no `contrast`, and shows that a batch shares its range."""

    def intervals(self, datasets, levels):
        (ends,) = {data.reward_range for data in datasets}
        return np.broadcast_to(ends, (len(datasets), len(levels), 2))


def test_cases_sizes_and_verdicts():
    study = CalibrationStudy(
        environments={
            "null": RandomisedTrial(effect=0),
            "worse": RandomisedTrial(rewards="normal", effect=-3),
        },
        methods={"dr": GaussianDR(), "around": Around()},
        contrasts=BOTH,
        sizes=[60, 30],
        sizes_in={"worse": [50]},
        levels=[0.5],
    )
    rows, arrays = summary_of(study, 40)
    cells = {(r["environment"], r["policy"], r["n"], r["method"]): r for r in rows}
    assert len(cells) == 3 * 3 and ("worse", "difference", 50, "around") not in cells
    null, worse = cells["null", "difference", 60, "dr"], cells["worse", "difference", 50, "dr"]
    assert 0 < null["wrong_verdicts"] == pytest.approx(1 - null["coverage"])
    assert (null["right_verdicts"], worse["right_verdicts"], worse["wrong_verdicts"]) == (0, 1, 0)
    assert worse["true_value"] == -3 and "wrong_verdicts" not in cells["null", "treated", 30, "dr"]
    alone = study.compute(range(7, 8), study.prepare())
    np.testing.assert_array_equal(alone["low"], arrays["low"][7:8])


@dataclass
class Mine:
    true_values: dict
    as_frame: bool = False
    options = RandomisedTrial().options

    def table(self, generator, size):
        table = RandomisedTrial().table(generator, size)
        return pytest.importorskip("pandas").DataFrame(table) if self.as_frame else table


def test_a_table_is_read_as_a_users_is():
    values = {"always:treated": 0.4, "always:control": 0.3}
    mine = Mine(values, as_frame=True)
    expected = read_log(mine.table(np.random.default_rng([5, 2, 40]), 40), **mine.options).data
    for environment in (mine, Mine(values)):
        (data,) = TableScenario(environment, [40], 5).cohort(range(2, 3), 40).datasets
        np.testing.assert_array_equal(data.weights, expected.weights[:, ::-1])
        np.testing.assert_array_equal(data.counts, expected.counts)
    with pytest.warns(JaxelWarning, match="only 12 clusters"):
        TableScenario(RandomisedTrial(cluster_size=3), [12], 0).prepare()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"contrasts": {"gap": [-1, 0, 1]}}, "one number for each policy"),
        ({"contrasts": {"gap": [-1, 1]}, "methods": {"ips": GaussianIPS()}}, "none of the cases"),
        ({"sizes_in": {"b": [5]}}, "sizes_in names 'b'"),
        ({"policies_in": {"a": {}}}, "options name its policies"),
        ({"environments": {"a": Mine({"treated": 0.4})}}, "no 'treated' here"),
        ({"environments": {"a": Mine({"always:treated": np.nan})}}, "true value"),
    ],
)
def test_bad_settings(settings, message):
    usual = {"environments": {"a": RandomisedTrial()}, "methods": {"dr": GaussianDR()}}
    with pytest.raises(InputError, match=message):
        summary_of(CalibrationStudy(**usual | settings), 1)
