import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel.posteriors.sampling.survey import Survey
from tests.posteriors.sampling.logs import (
    assert_within_error,
    betas,
    contextual,
    exact_best,
    one_policy,
    trial,
)

SHARES = np.array([0.02, 0.2, 0.5, 0.8, 0.98])


def drawn(data, prior, **options):
    return jaxel.posterior(data, prior=prior, method="draws", effective_size=4000, **options)


def two_modes(value):
    return np.logaddexp(-(((value - 0.5) / 0.005) ** 2), -(((value - 0.77) / 0.005) ** 2))


@pytest.mark.parametrize(
    ("counts", "a", "b"),
    [((0, 5), 0.5, 0.5), ((0, 0), 0.05, 0.3), ((71, 40), 0.05, 0.05), ((71, 40), 1e7, 9e7)],
)
def test_beta_priors_are_conjugate(counts, a, b):
    found = drawn(one_policy(*counts), jaxel.beta_prior(a, b))
    exact = stats.beta(counts[0] + a, counts[1] + b)
    assert_within_error(found.cdf(exact.ppf(SHARES)), SHARES)


def test_priors_infinite_at_the_ends_in_three_dimensions():
    counts = [0, 1, 6], [2, 0, 4]
    found = drawn(trial(*counts), jaxel.beta_prior(0.5, 0.5))
    assert_within_error(found.probability_best(), exact_best(betas(*counts, 0.5, 0.5)))


@pytest.mark.filterwarnings("ignore:The prior rules out")
@pytest.mark.parametrize(
    "prior",
    [
        [stats.norm(0.05, 1e-4), None],
        stats.uniform(0.1, 0.001),
        lambda a, b: two_modes(a) + two_modes(b),
        lambda a, b: np.where(a > b + 0.3, 0, -np.inf),
        lambda a, b: -(((a - 2 * b) / 3e-3) ** 2),
    ],
    ids=["narrow and far", "narrow box", "four modes", "edge in the tail", "ridge"],
)
@pytest.mark.long
def test_awkward_priors_agree_with_the_grid(prior):
    data = contextual(118, 2)
    grid, draws = jaxel.posterior(data, prior=prior), drawn(data, prior)
    for target in range(2):
        found = draws.marginal(target).cdf(grid.marginal(target).quantile(SHARES))
        assert_within_error(found, SHARES)


def test_a_prior_with_two_modes_splits_the_hpd_set():
    data = one_policy(71, 40)
    found, exact = drawn(data, two_modes).hpd(), jaxel.posterior(data, prior=two_modes).hpd()
    assert len(exact.intervals) == 2
    np.testing.assert_allclose(found.intervals, exact.intervals, atol=0.002)


def test_a_beta_prior_on_a_difference_is_doubted():
    with pytest.warns(jaxel.JaxelWarning, match=r"rules out.* (4[6-9]|5[0-4])%"):
        found = drawn(trial([9, 9], [5, 5]), jaxel.beta_prior(0.5, 2), contrast=[-1, 1])
    assert found.cdf(0) == 0


def test_mass_that_the_proposals_miss_is_reported(monkeypatch):
    monkeypatch.setattr(Survey, "missed_by", lambda self, streams: 0.03)
    with pytest.warns(jaxel.JaxelWarning, match="3.0% of the posterior"):
        found = drawn(one_policy(7, 4), stats.norm(0.5, 0.2))
    assert "in doubt" in repr(found)


def test_a_survey_finds_the_mass_that_a_proposal_misses():
    from jaxel.posteriors.sampling.importance import Streams
    from jaxel.posteriors.sampling.mixture import Mixture

    generator = np.random.default_rng(0)
    near, far = (Mixture.single(np.array([centre]), np.eye(1)) for centre in (0.0, 20.0))
    both = near.blended(far, 0.1)
    points = both.sample(4000, generator)
    survey = Survey(near, near, points, both.log_density(points), np.zeros(len(points)))
    for proposal, missed in ((near, 0.1), (both, 0)):
        streams = Streams(both.log_density, proposal, generator).extend(1024)
        assert survey.missed_by(streams) == pytest.approx(missed, abs=0.02)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda value: -np.log(value), "no finite mass"),
        (lambda value: np.full_like(value, -np.inf), "prior is zero"),
        (stats.uniform(2, 1), "prior is zero"),
        (lambda value: np.sqrt(value - 0.1), "log density nan"),
    ],
)
@pytest.mark.filterwarnings("ignore:The prior rules out")
def test_impossible_priors_are_refused(prior, message):
    with pytest.raises(jaxel.InputError, match=message):
        drawn(one_policy(0, 5), prior)
