"""Test what the user's options claim against the log. `docs/logs.md` describes each test.

The thresholds are set so that all the checks together reject well under 1% of correct tables.
"""

from collections.abc import Iterator

import numpy as np

from jaxel.claims import Finding
from jaxel.readers.checks import counts, groups, policies, propensities
from jaxel.readers.checks.evidence import Evidence

# One fault can fail several checks, and the first failure is reported, so specific ones come first.
_CHECKS = {
    counts.misread_counts: "counts",
    counts.unused_counts: "counts",
    policies.costs_as_rewards: "rewards",
    groups.uneven_skipping: "skipped",
    groups.unnamed_clusters: "independence",
    counts.overdispersed_trials: "independence",
    propensities.chance_of_treatment: "propensities",
    groups.unbalanced_covariates: "balance",
    groups.changing_split: "split",
    propensities.wrong_shares: "propensities",
    propensities.unexplored: "exploration",
    policies.picks_never_logged: "actions",
    policies.two_readings: "policy",
    propensities.coarse_rounding: "rounding",
}


def findings(seen: Evidence) -> Iterator[Finding]:
    for check, name in _CHECKS.items():
        with np.errstate(all="ignore"):  # a statistic that is NaN finds nothing
            found = list(check(seen))
        yield from ((name, evidence) for evidence in found)
