"""Check whether groups of rows differ in their actions more than chance allows.

Rows are grouped by the values of another column, or by their order in the file. The "split" is the
share of the events that each action gets.
"""

from collections.abc import Iterator

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import shown
from jaxel.readers.actions import MISSING
from jaxel.readers.checks.evidence import FAR, FEW_EVENTS, SEED, Evidence
from jaxel.readers.headers import words_of

_IDS = {"id", "uid", "uuid", "userid", "user", "customer", "visitor", "member", "account", "client"}
_IDS |= {"cookie", "subject", "patient", "person", "participant", "household", "cluster", "session"}
_TIMES = {"date", "day", "week", "month", "year", "hour", "period", "wave", "phase", "timestamp"}
_TIMES |= {"ts", "ds", "dt", "t", "created"}
# A column whose values all exceed this is taken for dates or times, such as 20250301. It may hold
# ids instead, which does no harm: a correct table has the same action shares in every range of ids.
_EPOCH = 1e7
_SEGMENTS = {
    "segment",
    "region",
    "site",
    "country",
    "market",
    "city",
    "state",
    "platform",
    "device",
}
_SEGMENTS |= {
    "stratum",
    "strata",
    "block",
    "cohort",
    "batch",
    "store",
    "centre",
    "center",
    "clinic",
}
_SEGMENTS |= {"hospital", "school", "browser", "os", "channel", "sex", "gender", "geo", "locale"}
_SEGMENTS |= {"tier", "plan", "group", "source", "lang", "language", "campaign", "district"}
# A column with one of these words in its name may be a result of the action, as `last_visit` is.
_LATER = {"last", "end", "exit", "to", "per", "updated", "closed", "churn", "death", "final"}
_LATER |= {"conversion", "converted", "purchase", "completed", "followup", "discharge", "next"}
_LATER |= {"retained", "visited", "active", "orders", "spent", "time", *map(str, range(400))}
# `unnamed_clusters` needs a log likelihood ratio of at least this to report a column. Independent
# rows reach it with a chance of at most 1e-6.
_SURE = np.log(1e6)


def unnamed_clusters(seen: Evidence) -> Iterator[str]:
    """Find a column whose equal values share an action more often than independent rows would."""
    if len(seen.logged_codes) < 2 or not seen.columns or len(seen.arms) < FEW_EVENTS:
        return
    order = np.random.default_rng(SEED).permutation(len(seen.arms))
    # If --cluster was given, keep one row per cluster, to look for groups of whole clusters.
    if "cluster" in seen.rows:
        order = order[np.sort(np.unique(seen.rows["cluster"][order], return_index=True)[1])]
    chances = np.bincount(seen.arms)[seen.arms] / len(seen.arms)
    if seen.options.propensity:
        chances = np.maximum(chances, seen.rows["propensity"])
    for name, column in seen.columns.items():
        rows = order[column.codes[order] != MISSING]
        rows = rows[column.codes[rows].argsort(kind="stable")]
        is_repeat = np.diff(column.codes[rows]) == 0
        agrees = (np.diff(seen.arms[rows]) == 0)[is_repeat]
        # Sum the log likelihood ratio of two models: a row that repeats a value copies the earlier
        # row's action 95% of the time, or rows are independent. Under independence each factor of
        # the ratio has a mean of at most 1, so Markov's inequality bounds the false alarms.
        if np.log(0.95 * agrees / chances[rows[1:][is_repeat]] + 0.05).sum() < _SURE:
            continue
        values = len(rows) - is_repeat.sum()
        is_id = bool(_IDS & set(words_of(name))) and values > 2 * len(seen.logged_codes)
        # A column that results from the action would also pass the test above. So report a column
        # only if it is named like an id, or if it has many values and either 30 or more text labels
        # or correlated rewards within each value.
        are_many = values >= max(8, 3 * len(seen.logged_codes))
        are_words = column.numbers is None and not column.is_date and values >= 30
        are_even = np.bincount(column.codes[rows]).max() < len(rows) / 4
        could_be = are_many and are_even and (column.numbers is None or column.is_whole)
        if is_id or (could_be and (are_words or _are_alike(seen, column.codes[rows], rows))):
            yield (
                f"Rows that share a value of {shown(name)} have the same action in "
                f"{agrees.mean():.0%} of pairs, so actions went to its {values:,} values, and rows "
                f"are not independent. Give --cluster {shown(name)}."
            )


def _are_alike(seen: Evidence, groups: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the rewards within groups are correlated, beyond what their action explains."""
    arms, rewards = seen.arms[rows], seen.rows["reward"][rows]
    errors = rewards - (np.bincount(arms, rewards) / np.bincount(arms))[arms]
    sums, squares, fourths = (np.bincount(groups, errors**power) for power in (1, 2, 4))
    return bool((sums**2 - squares).sum() > 2.5 * np.sqrt(2 * (squares**2 - fourths).sum()))


def unbalanced_covariates(seen: Evidence) -> Iterator[str]:
    for name in seen.options.covariates if _has_one_split(seen) else ():
        if gap := _by_covariate(seen, name, 0.5):
            yield (
                f"The covariate {shown(name)} is out of balance: across its values, {gap}. If it "
                "was known only after the action, leave it out. If the actions' chances depend on "
                "it, give --estimate-propensity in place of --propensity."
            )


def _by_covariate(seen: Evidence, name: str, least_bias: float) -> str | None:
    column = seen.columns[name]
    groups = column.codes if column.numbers is None else _tenths(column.codes)
    return _uneven_shares(seen, groups, least_bias)


def changing_split(seen: Evidence) -> Iterator[str]:
    for name, groups in _groupings(seen) if _has_one_split(seen) else ():
        # An uneven split is reported only if it biases a mean reward by enough standard errors: 0
        # for the --by column, since each segment gets its own answer; 0.5 for another column; and 1
        # for the order of the rows (`name` is ""), since that order may mean nothing.
        gap = _uneven_shares(seen, groups, 0 if name == seen.options.by else 0.5 if name else 1)
        if gap and name:
            yield (
                f"The split differs by {shown(name)}: {gap}. One chance for each action then mixes "
                "the effect with that of the group. Give each row's own propensity, or give "
                f"--estimate-propensity with --covariates {shown(name)} and --categorical "
                f"{shown(name)}, with a time cut into days or periods. But do neither if that "
                "column is a result of the action: the table is then right."
            )
        elif gap:
            yield (
                f"The split drifts along the order of the rows: {gap}. If it changed over time, "
                "give each row's own propensity, or add a column of the date and give it as "
                "--covariates, with --estimate-propensity."
            )


def _has_one_split(seen: Evidence) -> bool:
    """Whether the split can be tested, and the propensities depend on the action alone.

    Propensities that are yet to be fitted count as such if no covariate shows an uneven split.
    """
    options, chances = seen.options, seen.rows["propensity"]
    if not 1 < len(seen.logged_codes) <= 100 or len(seen.arms) < 4:
        return False
    if options.estimate_propensity:
        return not any(_by_covariate(seen, name, 0) for name in options.covariates)
    usual = np.bincount(seen.arms, chances) / np.bincount(seen.arms)
    return options.needs_propensity and np.allclose(chances, usual[seen.arms])


def _groupings(seen: Evidence) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (a column's name, each row's group) for groupings that seem to precede the action.

    The name "" stands for the rows' order in the file, cut into tenths.
    """
    outcomes = [
        seen.rows[key] for key in ("reward", "guardrail", "denominator") if key in seen.rows
    ]
    outcomes += [(each * seen.rows.get("denominator", 1)).round(6) for each in outcomes]
    options = seen.options
    is_fitted = options.estimate_propensity and options.covariates
    is_sorted = any(map(_is_monotone, outcomes))
    for name, column in seen.columns.items():
        words = set(words_of(name))
        least = np.nan if column.numbers is None else np.fmin.reduce(column.numbers)  # skips NaN
        is_stamp = column.is_date or bool(least > _EPOCH)
        is_time = is_stamp or bool(words & _TIMES)
        words -= {"time"} if is_stamp else set()
        is_known = not words & _LATER and column.is_filled
        is_known &= column.numbers is None or column.is_whole or is_time
        ranks = column.codes[column.codes != MISSING] if column.is_filled else column.codes
        if is_fitted and name in (*options.covariates, options.by):
            continue
        if name == seen.options.by or (is_known and words & _SEGMENTS):
            yield name, column.codes
        elif is_known and is_time:
            yield name, _tenths(column.codes)
        elif not words & _IDS and _is_monotone(ranks):
            # The rows are sorted by this column, which may be an outcome unless it just numbers the
            # rows. Their order then cannot be taken for the order in time.
            is_sorted |= not (column.is_whole and np.diff(ranks).all())
    tenths, arms = _tenths(np.arange(len(seen.arms))), seen.arms
    shares = np.bincount(tenths * len(seen.logged_codes) + arms) / (len(arms) / 10)
    # If the rows were sorted or grouped by action, the action changes from one row to the next less
    # often than the actions' shares imply.
    changes = int(np.count_nonzero(np.diff(arms)))
    is_sorted |= changes < max(
        len(arms) * (1 - float(shares @ shares) / 10) / 2, 3 * len(seen.logged_codes)
    )
    if not (is_sorted or seen.options.trials or seen.rows["count"].max() > 1):
        yield "", tenths


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() != (steps <= 0).all())


def _tenths(codes: np.ndarray) -> np.ndarray:
    return 10 * np.searchsorted(np.sort(codes), codes) // len(codes)


def _uneven_shares(seen: Evidence, groups: np.ndarray, least_bias: float) -> str | None:
    """Describe the widest gap between groups in an action's share, if a χ² test finds any.

    The gap counts only if giving every group the same split would move some action's mean reward by
    `least_bias` standard errors.
    """
    rows, arms, groups = seen.rows, seen.arms, np.unique_inverse(groups)[1]
    trials = rows.get("trials", 1)
    counts, rewards = rows["count"] * trials, np.nan_to_num(rows["reward"] / trials)

    def by_cell(values: Floats) -> Floats:
        shape = groups.max() + 1, len(seen.logged_codes)
        return np.bincount(groups * shape[1] + arms, values, shape[0] * shape[1]).reshape(shape)

    table = by_cell(counts)
    shares, sizes = table.sum(axis=0) / table.sum(), table.sum(axis=1)
    expected = np.outer(sizes, shares)
    is_large = expected >= 5
    large_groups, large_arms = int(is_large.any(axis=1).sum()), int(is_large.any(axis=0).sum())
    free = (large_groups - 1) * max(large_arms - 1, 1)
    statistic = ((table - expected) ** 2 / expected)[is_large].sum()
    # The χ² test assumes independent events, but they come in groups if there are clusters, or if
    # only some whole rows were sampled. So divide `statistic` by the design effect (Rao and Scott):
    # the factor by which that grouping inflates the variance of the commonest action's share.
    units = rows.get("cluster", np.arange(len(arms)))
    if "cluster" in rows or seen.share < 1:
        gaps = (arms == shares.argmax()) - shares.max()
        statistic /= max((np.bincount(units, counts * gaps) ** 2).sum() / (counts @ gaps**2), 1)
    # The cube root of a χ² variable is nearly normal (Wilson and Hilferty), so test whether that
    # root lies `FAR` standard deviations above its mean.
    if free < 1 or np.isnan(statistic):  # NaN if the sampled rows all have one action
        return None
    if (statistic / free) ** (1 / 3) < 1 - 2 / (9 * free) + FAR * (2 / (9 * free)) ** 0.5:
        return None
    means = np.nan_to_num(by_cell(counts * rewards) / table)
    pooled, fair = (
        (means * n).sum(axis=0) / n.sum(axis=0) for n in (table, sizes[:, None] * (table > 0))
    )
    residuals = rewards - pooled[arms]
    squares = by_cell(counts * residuals**2).sum(axis=0)
    if "cluster" in rows:
        squares = [
            (np.bincount(units, counts * residuals * (arms == a)) ** 2).sum()
            for a in range(len(shares))
        ]
    errors = np.sqrt(squares) / table.sum(axis=0)
    if least_bias and not (abs(pooled - fair) > least_bias * errors * seen.share**0.5).any():
        return None
    within = (table / sizes[:, None])[is_large.any(axis=1)]
    at = np.ptp(within, axis=0).argmax()
    label = shown(seen.actions.labels[seen.logged_codes[at]])
    return f"the share of {label} runs from {within[:, at].min():.1%} to {within[:, at].max():.1%}"


def uneven_skipping(seen: Evidence) -> Iterator[str]:
    """Find bad rows that were skipped unevenly across the actions.

    Two things are compared across the actions: the share of rows that was skipped, and the
    difference in each numeric column's mean between skipped and used rows.
    """
    rows = seen.sampled
    if not 1 < len(seen.logged_codes) <= 100 or rows["skipped"].mean() < 0.1 / seen.size**0.5:
        return
    skipped, known = rows["skipped"], np.isin(rows["action"], seen.logged_codes)
    arms = np.searchsorted(seen.logged_codes, rows["action"]).clip(max=len(seen.logged_codes) - 1)
    counts = np.where(known, np.nan_to_num(rows["count"] * rows.get("trials", 1), nan=1), 0).clip(0)
    chances = np.where((rows["propensity"] > 0) & (rows["propensity"] <= 1), rows["propensity"], 1)
    units = rows.get("cluster", np.arange(len(arms))) + 1

    def by_arm(values: Floats, among: np.ndarray) -> tuple[Floats, Floats]:
        """Each action's mean of `values`, weighted by 1 / propensity, and that mean's variance."""
        weights = np.where(among & np.isfinite(values), counts / chances, 0)
        values, totals = np.nan_to_num(values), np.bincount(arms, weights, len(seen.logged_codes))
        spread = weights @ (values - weights @ values / weights.sum()) ** 2 / weights.sum()
        squares = [
            (np.bincount(units, weights * (arms == arm)) ** 2).sum()
            if "cluster" in rows
            else (weights / chances)[arms == arm].sum()
            for arm in range(len(totals))
        ]
        return np.bincount(arms, weights * values, len(totals)) / totals, spread * (
            squares / totals**2
        )

    rates, variances = by_arm(1.0 * skipped, known)
    evidence = f"{rates.max():.1%} of one action's rows, and {rates.min():.1%} of another's"
    tests = {evidence: (rates, variances)}
    for name, column in seen.sampled_columns.items():
        if column.numbers is not None and skipped.sum() >= FEW_EVENTS:
            lost, kept = (np.array(by_arm(column.numbers, each)) for each in (skipped, ~skipped))
            tests[f"rows that differ in {shown(name)}"] = lost[0] - kept[0], lost[1] + kept[1]
    for evidence, (means, variances) in tests.items():
        if (
            np.subtract.outer(means, means)
            > (FAR - 0.5) * np.add.outer(variances, variances) ** 0.5
        ).any():
            yield (
                f"The rows that were skipped, as missing or damaged, differ by action: {evidence}. "
                "Those that are left are then not comparable. Recover the values, or bound the "
                "answer by filling in the worst reward for one action and the best for the other."
            )
            return
