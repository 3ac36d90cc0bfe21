"""Intervals from logs with dropped events hold their level, whatever decides the dropping."""

import io
import json
import warnings

import numpy as np
import pytest

from jaxel import BanditData, JaxelWarning, read_log
from jaxel.inference import wilks_intervals

LOGGING = np.array([0.7, 0.3])
CLICK_RATES = np.array([0.1, 0.4])
REPLICATES, EVENTS, LEVEL = 400, 500, 0.9
# pdrop by [action, click, coin]
DROPPING = {
    "at random": np.broadcast_to([0, 0.9], (2, 2, 2)),
    "non-clicks": np.broadcast_to([[0.8], [0]], (2, 2, 2)),
    "clicks": np.broadcast_to([[0], [0.8]], (2, 2, 2)),
    "one action": np.broadcast_to([[[0]], [[0.8]]], (2, 2, 2)),
}


def simulated(pdrop, rng):
    """A log, one line for each kind of event, and the sums of 1/(1 - pdrop) and of its square."""
    clicks = np.stack([1 - CLICK_RATES, CLICK_RATES], axis=1)
    chances = np.broadcast_to((LOGGING[:, None] * clicks / 2)[..., None], (2, 2, 2))
    kept = rng.binomial(rng.multinomial(EVENTS, chances.ravel()).reshape(2, 2, 2), 1 - pdrop)
    lines = [
        {
            "_label_cost": -click,
            "_label_probability": LOGGING[action],
            "a": [1, 2],
            "pdrop": pdrop[action, click, coin],
            "n": int(count),
        }
        for (action, click, coin), count in np.ndenumerate(kept)
    ]
    return (
        "\n".join(map(json.dumps, lines)),
        (kept / (1 - pdrop)).sum(),
        (kept / (1 - pdrop) ** 2).sum(),
    )


def coverages(name):
    """For the reader's counts, counts rescaled to the events kept, and Kish's size."""
    rng, sets = np.random.default_rng(0), ([], [], [])
    for _ in range(REPLICATES):
        text, total, squares = simulated(DROPPING[name], rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxelWarning)
            log = read_log(io.StringIO(text), policy="uniform", count="n", max_weight=2)
        data = log.data
        for found, size in zip(sets, (data.events, log.events, total**2 / squares), strict=True):
            counts = data.counts * size / data.events
            found.append(BanditData(data.weights, data.rewards, (0, 2), counts))
    ends = np.array([wilks_intervals(found, [LEVEL])[:, 0] for found in sets])
    value = CLICK_RATES.mean()
    return ((ends[..., 0] <= value) & (value <= ends[..., 1])).mean(axis=1)


@pytest.mark.parametrize("name", DROPPING)
@pytest.mark.long
def test_coverage_holds(name):
    least = LEVEL - 3 * np.sqrt(LEVEL * (1 - LEVEL) / REPLICATES)
    ours, rescaled, kish = coverages(name)
    assert ours >= least
    # The simulation can tell: the simpler sizes fail it.
    if name in ("at random", "clicks"):
        assert rescaled < least
    if name == "clicks":
        assert kish < least
