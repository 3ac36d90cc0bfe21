import functools
import json
import sys
from types import ModuleType

import jax
import numpy as np
import pytest
from scipy import stats

from jaxel import beta_prior
from jaxel.studies import ComparisonStudy, CoverageStudy, HPDMethod, LooseBound, WilksMethod
from jaxel.studies.settings import describe, differences, name_priors

SOURCE = """
SCALE = 2
def helper(x):
    return x * SCALE
class Mine:
    shift = 3
    def __init__(self):
        self._table = [4]
        self.me = self
    @property
    def bound(self):
        return 5
    def value(self, x, power=6):
        return [helper(y) ** power + 7 for y in x]
"""


@pytest.fixture
def describe_source(tmp_path, monkeypatch):
    def described(source):
        module = ModuleType("mine")
        path = tmp_path / f"{abs(hash(source))}.py"
        path.write_text(source)
        module.__file__ = str(path)
        monkeypatch.setitem(sys.modules, "mine", module)
        exec(compile(source, path, "exec"), vars(module))
        return json.loads(json.dumps(describe(module.Mine())))

    return described


# Globals, and code that has no source, are left to the check of test_resuming.py.
@pytest.mark.parametrize("number", "34567")
def test_any_edit_of_a_users_class_changes_its_description(describe_source, number):
    edited = describe_source(SOURCE.replace(number, "9"))
    assert len(list(differences(describe_source(SOURCE), edited))) >= 1


def test_a_comment_is_no_edit(describe_source):
    commented = SOURCE.replace("        return 5", "        # why\n        return (5)")
    assert describe_source(commented) == describe_source(SOURCE)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: stats.beta(x, 2),
        lambda x: np.r_[np.zeros(5000), x, np.zeros(5000)],
        lambda x: jax.random.key(x),
        lambda x: lambda v: v * x,
        lambda x: jax.jit(lambda v: v * x),
        lambda x: functools.partial(np.power, x),
        lambda x: np.random.default_rng(x),
        lambda x: CoverageStudy(methods={"hpd": HPDMethod(prior=stats.beta(x, 2))}),
    ],
)
def test_a_description_follows_the_value_and_nothing_else(make):
    first = json.dumps(describe(make(1)))
    np.random.random()
    assert first == json.dumps(describe(make(1))) != json.dumps(describe(make(2)))


def test_equal_settings_may_be_spelt_differently():
    assert describe(CoverageStudy(sizes=np.array([14, 8]), true_value_points=1e6)) == describe(
        CoverageStudy(sizes=[8, 14])
    )


def test_the_order_of_names_is_a_setting():
    assert list(differences({"a": 1, "b": 2}, {"b": 2, "a": 1}))


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"a": HPDMethod(), "b": WilksMethod()}, "Prior: flat"),
        ({"a": LooseBound(HPDMethod(prior=beta_prior(2, 3)))}, "Prior: Beta(2, 3)"),
        ({"a": HPDMethod(prior=stats.norm(0.5, scale=2))}, "Prior: scipy.norm(0.5, scale=2)"),
        (
            {"a": HPDMethod(beta=[0.5, 0.5]), "b": HPDMethod(prior=lambda value: -value)},
            "Prior of a: Beta(0.5, 0.5). Prior of b: custom",
        ),
        ({"a": WilksMethod()}, ""),
        (None, "Prior: flat"),
    ],
)
def test_priors_are_named(methods, words):
    study = CoverageStudy(methods=methods) if methods else ComparisonStudy()
    assert name_priors(describe(study)) == words
