"""Logs for the tests of draws. In a trial, the policies' values are independent Betas."""

import numpy as np
from scipy import stats

import jaxel


def trial(successes, failures, **options):
    """Arms logged uniformly, and for each a policy that always picks it."""
    arms = len(successes)
    weights = np.vstack([arms * np.eye(arms)] * 2)
    rewards = np.repeat(options.get("reward_range", (0, 1))[::-1], arms)
    return jaxel.BanditData(weights, rewards, (0, arms), [*successes, *failures], **options)


def one_policy(successes, failures):
    return jaxel.BanditData([2, 2, 0], [1, 0, 0], (0, 2), [successes, failures, 5])


def betas(successes, failures, a=1, b=1):
    return [stats.beta(s + a, f + b) for s, f in zip(successes, failures, strict=True)]


def exact_best(laws):
    shares = (np.arange(20_000) + 0.5) / 20_000
    return np.array(
        [
            np.prod([o.cdf(law.ppf(shares)) for o in laws if o is not law], axis=0).mean()
            for law in laws
        ]
    )


def contextual(events, policies, seed=0, arms=5):
    """Softmax policies that overlap with each other, on a uniform log."""
    generator = np.random.default_rng(seed)
    truth, *quirks = generator.normal(size=(policies + 1, 3, arms))
    contexts, actions = generator.normal(size=(events, 3)), generator.integers(arms, size=events)
    logged = np.arange(events), actions
    rewards = generator.logistic(size=events) < (contexts @ truth)[logged]
    scores = [np.exp(contexts @ (truth + 1.5 * quirk)) for quirk in quirks]
    weights = [arms * score[logged] / score.sum(axis=1) for score in scores]
    return jaxel.BanditData(np.transpose(weights), rewards, (0, arms))


def assert_within_error(found, exact, errors=4.5):
    gap = np.abs(np.asarray(found) - exact)
    assert np.all(gap <= errors * found.standard_error), (found, exact, found.standard_error)
