"""Functions of the targets, against the Beta posteriors of two arms."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxel

ARMS = jaxel.BanditData([[2, 0], [2, 0], [0, 2], [0, 2]], [0, 1, 0, 1], (0, 2), [80, 20, 70, 30])
OLD, NEW = stats.beta(21, 81), stats.beta(31, 71)


def shortest(quantile):
    found = optimize.minimize_scalar(lambda p: quantile(p + 0.95) - quantile(p), bounds=(0, 0.05))
    return quantile(found.x), quantile(found.x + 0.95)


@pytest.mark.parametrize(("method", "tolerance"), [("grid", 2e-3), ("draws", 5e-2)])
def test_the_lift_is_that_of_two_betas(method, tolerance, tmp_path):
    olds = OLD.ppf((np.arange(4000) + 0.5) / 4000)

    def quantile(share):
        return optimize.brentq(lambda lift: NEW.cdf((1 + lift) * olds).mean() - share, -1, 50)

    lift = jaxel.posterior(ARMS, method=method).transform(lambda old, new: new / old - 1, "lift")
    lift.save(tmp_path / "lift")
    lift, expected = jaxel.load(tmp_path / "lift"), shortest(quantile)
    np.testing.assert_allclose(list(lift.hpd()), expected, atol=tolerance * np.ptp(expected))
    assert lift.mean == pytest.approx(NEW.mean() * 101 / 20 - 1, abs=tolerance)
    assert lift.plot().get_xlabel() == "lift"


def test_one_targets_odds_are_beta_prime():
    odds = jaxel.posterior(ARMS.select(0)).transform(lambda value: value / (1 - value))
    np.testing.assert_allclose(list(odds.hpd()), shortest(stats.betaprime(21, 81).ppf), atol=3e-4)


def test_a_regret_that_is_nearly_always_zero_has_that_for_its_interval():
    regret = jaxel.posterior(ARMS, grid_size=100**2).transform(lambda a, b: (a - b - 0.08).clip(0))
    assert tuple(regret.hpd()) == (0, 0) and regret.mean > 0


def test_a_long_tail_leaves_the_bulk_its_density():
    few = jaxel.posterior(jaxel.BanditData([1, 1], [0, 1], (1, 1), [9, 1]))
    inverse = few.transform(lambda value: 1 / value)
    expected = stats.beta(2, 10).pdf(1 / 8) / 8**2
    assert np.interp(8, inverse.grid, inverse.density) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("function", "message"),
    [(np.greater, "probability"), (lambda a, b: np.log(b - a), "not finite"), (abs, "2 array")],
)
def test_a_function_that_gives_no_number_is_refused(function, message):
    with pytest.raises(jaxel.InputError, match=message):
        jaxel.posterior(ARMS, grid_size=100**2).transform(function)
