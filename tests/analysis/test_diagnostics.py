import numpy as np
import pytest

import jaxel
from jaxel import BanditData, InputError, JaxelWarning
from jaxel.analysis.diagnostics import diagnose_policy

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")


def counted(rows, bound, **options):
    weights, rewards, counts = np.transpose(rows)
    return BanditData(weights, rewards, (0, bound), counts, ["new"], **options)


def test_figures_are_those_of_the_rows_written_out():
    rng = np.random.default_rng(0)
    weights, counts = np.array([0.1, 0.7, 1.2, 2.5, 9.0]), np.array([30, 40, 25, 20, 0])
    data = BanditData(weights, rng.uniform(size=5), (0, 10), counts, ["new"])
    found, events = jaxel.diagnose(data).policies["new"], np.repeat(weights, counts)
    assert found.effective_sample_size == pytest.approx(events.sum() ** 2 / (events**2).sum())
    assert found.shortfall == pytest.approx(1 - events.mean())
    assert found.shortfall_se == pytest.approx(events.std() / np.sqrt(len(events)))
    assert (found.largest_weight, found.weight_bound) == (2.5, 10)


def test_a_well_covered_policy_needs_no_words():
    result = jaxel.diagnose(counted([(0, 0, 99), (2, 0, 40), (2, 1, 71)], 2))
    assert result.notes == result.warnings == ()
    assert result.to_frame()["effective_sample_size"][0] == 111
    assert "effective size" in str(result)
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize(
    ("rows", "bound", "cause", "remedy"),
    [
        ([(0, 0, 55), (2, 0, 40), (2, 1, 5)], 1000, "falls short of 1 by 10%", "A prior"),
        ([(0, 0, 500), (2, 0, 490), (2, 1, 10)], 100, "weight bound of 'new', 100", "A tighter"),
        ([(0, 0, 95), (10, 0, 2), (10, 1, 3)], 10, "effective size of 5,", "closer to this one"),
        ([(1, 0, 9954), (1, 1, 46)], 34, "effective size of 10000,", "Four times"),
        ([(0, 0, 99), (2, 0, 40), (2, 1e-3, 71)], 2, "seen, [0, 0.001]", "tighter reward"),
    ],
)
def test_a_wide_interval_gets_its_own_cause(rows, bound, cause, remedy):
    note = jaxel.diagnose(counted(rows, bound)).notes[0]
    assert "is wide" in note
    assert cause in note
    assert remedy in note


def test_flat_maximum_is_named_with_its_ends():
    result = jaxel.diagnose(counted([(0, 0, 55), (2, 0, 40), (2, 1, 5)], 1000))
    assert result.policies["new"].flat_maximum
    assert "flat maximum" in result.notes[1]


@pytest.mark.parametrize(
    ("rows", "bound", "message"),
    [
        ([(0, 0, 300), (2, 1, 700)], 2, r"is 1\.4 .* cannot be trusted"),
        ([(0, 0, 700), (2, 1, 300)], 2, r"is 0\.6 .* cannot be trusted"),
        ([(0, 0, 700), (2, 1, 300)], 1e6, "Either the log missed rare events"),
        ([(0, 0, 3), (0, 1, 3)], 10, "Every weight of 'new' is 0"),
    ],
)
def test_a_mean_weight_far_from_one_warns(rows, bound, message):
    with pytest.warns(JaxelWarning, match=message):
        assert len(jaxel.diagnose(counted(rows, bound)).warnings) == 1


def test_the_largest_counts_keep_their_effective_size():
    policy = jaxel.diagnose(counted([(1, 0, 4e14), (1, 1, 4e14)], 1)).policies["new"]
    assert policy.effective_sample_size == 8e14


def test_rounded_propensities_do_not_warn():
    weight = (1 / 34) / 0.029411
    assert not jaxel.diagnose(counted([(weight, 0, 1e7), (weight, 1, 1e7)], 34)).warnings


def test_right_propensities_are_doubted_only_when_heavy_events_go_unseen():
    rng, unseen = np.random.default_rng(0), 0
    weights, chances = np.array([0, 0.5, 2, 40]), np.array([0.190625, 0.65, 0.15, 0.009375])
    assert (chances.sum(), weights @ chances) == pytest.approx((1, 1))
    for counts in rng.multinomial(200, chances, size=100):
        found = diagnose_policy(BanditData(weights, [0, 1, 0, 1], (0, 40), counts), 0.95)
        unseen += counts[-1] == 0
        assert ["Either the log missed" in text for text in found.warnings] == [True] * int(
            counts[-1] == 0
        )
    assert unseen > 0


def test_bad_arguments():
    with pytest.raises(InputError, match="not a BanditData"):
        jaxel.diagnose([1, 2])
    with pytest.raises(InputError, match="level"):
        jaxel.diagnose(counted([(1, 1, 1)], 2), level=95)
