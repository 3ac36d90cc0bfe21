"""Which back end does the work."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxel
from jaxel.pure import blocks
from tests.cases import attainable_values, typical_data

SMALL_QUESTIONS = """
import sys, jaxel, numpy
pair = jaxel.BanditData([[2, 0], [2, 0], [0, 2], [0, 2]], [1, 0, 1, 0], (0, 2), [90, 900, 99, 900])
arms = jaxel.BanditData(3 * numpy.eye(3).repeat(2, 0), [1, 0] * 3, (0, 3), [40] * 6)
jaxel.evaluate(arms, anytime=True, draws=1000)
jaxel.posterior(pair, prior=jaxel.beta_prior(2, 9)).probability_best()
jaxel.plan(pair, effect=0.02)
sys.exit("jax" in sys.modules)
"""


def test_small_questions_import_no_jax():
    assert subprocess.run([sys.executable, "-c", SMALL_QUESTIONS]).returncode == 0


@pytest.mark.long
def test_large_work_is_compiled_at_once_unless_numpy_is_forced(monkeypatch):
    calls, run = [], blocks.run_compiled
    monkeypatch.setattr(blocks, "run_compiled", lambda *given: calls.append(1) or run(*given))
    data = typical_data(0, 300, 1)
    points = attainable_values(data, 4_000_000)
    with jaxel.use_backend("numpy"):
        expected = jaxel.log_likelihood(data, points[:5000])
    assert_allclose(jaxel.log_likelihood(data, points[:5]), expected[:5], atol=1e-7)
    assert not calls
    assert_allclose(jaxel.log_likelihood(data, points)[:5000], expected, atol=1e-7)
    assert len(calls) > len(points) / 8192


def test_an_unknown_back_end_is_named(monkeypatch):
    with pytest.raises(jaxel.InputError, match="'torch'"), jaxel.use_backend("torch"):
        pass
    monkeypatch.setenv("JAXEL_BACKEND", "gpu")
    with pytest.raises(jaxel.InputError, match="JAXEL_BACKEND is 'gpu'"):
        jaxel.mle(jaxel.BanditData(np.ones(2), [0, 1], (0, 2)))
