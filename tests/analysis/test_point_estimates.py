import numpy as np
import pytest
from estimators.bandits import ips as vw_ips
from estimators.bandits import snips as vw_snips

from jaxel.analysis.point_estimates import ips, snips
from jaxel.bandits.data import BanditData


@pytest.mark.parametrize(("ours", "theirs"), [(ips, vw_ips), (snips, vw_snips)])
def test_agrees_with_vw_estimators_on_counted_rows(ours, theirs):
    rng = np.random.default_rng(0)
    logged, targets = rng.uniform(0.1, 1, 30), rng.uniform(0, 1, (30, 2))
    rewards, counts = rng.uniform(-2, 3, 30), rng.integers(0, 4, 30)
    data = BanditData(targets / logged[:, None], rewards, (0, 10), counts, reward_range=(-2, 3))
    for policy, found in enumerate(ours(data)):
        estimator = theirs.Estimator()
        for row in np.repeat(np.arange(30), counts):
            estimator.add_example(logged[row], rewards[row], targets[row, policy])
        assert found == pytest.approx(estimator.get(), rel=1e-12)


def test_snips_is_undefined_without_overlap():
    data = BanditData([[0, 1], [0, 1]], [1, 0], (0, 2))
    np.testing.assert_array_equal(snips(data), [np.nan, 0.5])
