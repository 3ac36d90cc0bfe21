"""Two-arm trials whose answers are known, as fixtures for the tests of every folder."""

import warnings

import numpy as np
import pytest

import jaxel


def _trial(other, own, bound=2, names=("logging", "new"), reward_range=(0, 1)):
    """Two arms logged at random. `own` is (failures, successes) where `new` agrees with the log."""
    return jaxel.BanditData(
        [[1, 0], [1, 0], [1, 2], [1, 2]],
        np.tile(reward_range, 2),
        [(1, 1), (0, bound)],
        [*other, *own],
        names,
        reward_range,
    )


def _exact_p_better(other, own, prior=lambda value: 1):
    """For such a trial the joint likelihood is two binomials, one for each arm's success rate."""
    rates = (np.arange(1500) + 0.5) / 1500
    theirs, ours = rates[:, None], rates[None, :]
    log_density = sum(
        failures * np.log1p(-rate) + successes * np.log(rate)
        for rate, (failures, successes) in ((theirs, other), (ours, own))
    )
    density = np.exp(log_density - log_density.max()) * prior(ours) * prior((ours + theirs) / 2)
    return np.sum(density * (1 + np.sign(ours - theirs)) / 2) / density.sum()


def _evaluate_quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxel.JaxelWarning)
        return jaxel.evaluate(*args, **options)


@pytest.fixture(scope="session")
def trial():
    return _trial


@pytest.fixture(scope="session")
def exact_p_better():
    return _exact_p_better


@pytest.fixture(scope="session")
def evaluate_quietly():
    return _evaluate_quietly


@pytest.fixture(scope="session")
def short_of_weight():
    """Rare rewards, and a policy that does worse than the log but lacks 3% of its weight."""
    return _trial((1020, 10), (965, 5), bound=100)
