"""Problems solved by a log barrier in extended precision."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxel

JOINT = [23, 25, 27, 29, 31, 33, 35, 37]  # the cases with two targets

# From case 17 on, every few cases have a new shape, which is slow to compile.
ON_JAX = [
    pytest.param("jax", index, marks=[pytest.mark.long] if index >= 17 else [])
    for index in range(45)
]


@pytest.fixture
def case(request, shared_data):
    lines = (shared_data / "reference-cases.jsonl").read_text().splitlines()
    return json.loads(lines[request.param])


@pytest.mark.parametrize(
    ("each_backend", "case"), [("numpy", index) for index in range(45)] + ON_JAX, indirect=True
)
def test_reference_case_agrees(each_backend, case):
    data = jaxel.BanditData(case["weights"], case["rewards"], case["weight_bounds"], case["counts"])
    contrast = case["contrast"]
    found = jaxel.log_likelihood(data, case["values"] + case["unattainable"], contrast)
    expected = case["log_likelihood"] + [-np.inf] * len(case["unattainable"])
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    top = jaxel.mle(data, contrast)
    assert_allclose(top.log_likelihood, case["max_log_likelihood"], rtol=1e-6, atol=1e-6)
    if case["name"] == "only-top-weight":
        # Its likelihood is v³(1 − v)³, so the maximum is exactly ½. The file has ½ ± 1.5e-6.
        assert_allclose([top.low, top.high], 0.5, rtol=0, atol=1e-12)
    elif "mle_set" in case:
        assert_allclose([top.low, top.high], case["mle_set"], rtol=0, atol=1e-6)
    if "wilks" not in case:
        return

    for level, ends in case["wilks"].items():
        found = jaxel.wilks_interval(data, float(level), contrast)
        assert_allclose(found, ends, rtol=0, atol=1e-4 * np.ptp(ends))
    post, exact = (jaxel.posterior(data, contrast, method=method) for method in ("grid", "exact"))
    resolution = 3e-3 * np.ptp(case["wilks"]["0.95"])
    assert_allclose(post.mean, case["posterior_mean"], rtol=0, atol=resolution)
    for level, ends in case.get("hpd", {}).items():
        found = tuple(post.hpd(float(level)))
        assert_allclose(found, ends, rtol=0, atol=resolution)
        assert_allclose(found, tuple(exact.hpd(float(level))), rtol=0, atol=2e-5 * np.ptp(ends))


@pytest.mark.parametrize("case", JOINT, indirect=True)
@pytest.mark.long
def test_a_joint_reference_case_is_filled_as_if_every_point_were_solved(case):
    data = jaxel.BanditData(case["weights"], case["rewards"], case["weight_bounds"], case["counts"])
    assert data.policies == 2 and case["contrast"] is None
    exact = jaxel.posterior(data, method="exact")
    for backend in ("numpy", "jax"):
        with jaxel.use_backend(backend):
            post = jaxel.posterior(data)
        for question in ({}, {"margin": 0.05}, {"factor": 1.1}):
            found, expected = (each.probability_greater(1, 0, **question) for each in (post, exact))
            assert_allclose(found, expected, rtol=0, atol=1e-4)
