"""Check that each row stands for as many independent events as the options say."""

import re
from collections.abc import Iterator

import numpy as np

from jaxel._checks import Floats
from jaxel.display.quoting import shown
from jaxel.readers.checks.evidence import FAR, Evidence
from jaxel.readers.headers import words_of
from jaxel.readers.rounding import decimal_places

_MEANS = {"rate", "ctr", "cvr", "mean", "avg", "average", "pct", "percent", "ratio", "proportion"}
_WEIGHT = re.compile("weight|wgt|^wt|wt$|^pw$|^expansion")
_COUNTS = {"n", "count", "counts", "freq", "frequency", "n rows", "n events", "n obs", "nobs"}
# In a column's name these words only hint at a count, since they may also name one event's outcome.
_SIZES = {"n", "num", "count", "size", "total", "impressions", "views", "visits", "visitors"}
_SIZES |= {"users", "sessions", "trials", "events", "sent", "exposed", "patients", "customers"}
_FOR_MEANS = (
    "If a row holds independent events of 0 or 1, give its number of successes as --reward, with "
    "--trials {0}. If a row is one unit, such as a user, give its total with --per {0}."
)


def misread_counts(seen: Evidence) -> Iterator[str]:
    options, rewards, counts = seen.options, seen.rows["reward"], seen.rows["count"]
    name, words = shown(options.count), set(words_of(options.count))
    is_named = any(map(_WEIGHT.search, words)) and not words & _COUNTS and counts.max(initial=0) > 1
    if is_named or np.count_nonzero(counts % 1) >= 3:
        yield (
            f"{name} looks like survey weights: as counts, it makes {seen.size:,.0f} events, and "
            f"the intervals far too narrow. Give --sample-weight {name} in place of --count."
        )
    elif not (options.trials or options.per or options.cluster) and counts.max(initial=0) > 1:
        # Suspect that the rewards are means if most rows count 5 or more events and have a
        # fractional reward, and the rewards mostly differ. A reward that several single events
        # really shared would turn up in other rows too.
        lone = (counts >= 5) & (rewards % 1 != 0)
        are_lone = lone.mean() > 0.8 and len(np.unique(rewards)) > max(0.6 * len(rewards), 1)
        # Also suspect means if there is just one row for each action, or for each action and day
        # (or other group), and every row counts 5 or more events, unless every reward is 0 or 1.
        is_one_each = len(rewards) == len(seen.logged_codes) > 1 or _is_grid(seen, most=1)
        are_lone |= is_one_each and (counts >= 5).all() and not np.isin(rewards, [0, 1]).all()
        if are_lone or _are_means(seen, counts):
            yield (
                f"{shown(options.reward)} looks like a rate or a mean over {name}, but --count "
                f"says that all those events had exactly that reward. {_FOR_MEANS.format(name)}"
            )


def unused_counts(seen: Evidence) -> Iterator[str]:
    options = seen.options
    for key, column in seen.columns.items():
        name, sizes, words = shown(key), column.numbers, words_of(key)
        if sizes is None or key in (*options.covariates, options.by):
            continue
        is_allowed_for = options.sample_weight or "kept" in seen.events
        if "".join(words) == "pdrop" and np.ptp(column.codes) and not is_allowed_for:
            yield (
                f"{name} varies and is not used, but events that were dropped unevenly bias the "
                "answer. Make a column of 1/(1 - pdrop), and give it as --sample-weight."
            )
        given = sizes[~np.isnan(sizes)]
        could_count = (
            column.is_filled and column.is_whole and (given >= 0).all() and (given > 1).any()
        )
        if options.count or options.trials or options.per or not could_count:
            continue
        is_size = bool(_SIZES & set(words))
        is_dense = len(given) > max(12, np.ptp(given) * seen.share / 2)
        numbers_the_rows = is_dense and len(np.unique(given)) == len(given)
        is_count = " ".join(words) in _COUNTS or (is_size and (len(sizes) <= 12 or _is_grid(seen)))
        if _are_means(seen, sizes, by_name=is_size) or (is_count and not numbers_the_rows):
            are_whole = not (seen.rows["reward"] % 1).any()
            yield (
                f"Each row was taken for one event, but {name} seems to say how many it holds. "
                + f"If they all had its reward, give --count {name}. " * are_whole
                + _FOR_MEANS.format(name)
            )


def _are_means(seen: Evidence, sizes: Floats, by_name: bool = True) -> bool:
    """Whether the rewards look like means over `sizes` events.

    If `by_name` is set and the reward column is named like a mean, they do unless all are 0 or 1.
    Otherwise they do if reward × size is nearly always whole for the fractional rewards.
    """
    rewards = seen.rows["reward"]
    if by_name and _MEANS & set(words_of(seen.options.reward)):
        return not np.isin(rewards, [0, 1]).all()
    rewards, sizes = rewards[rewards % 1 != 0][:2000], sizes[rewards % 1 != 0][:2000]
    room = sizes * max(0.51 * 10 ** -decimal_places(rewards).max(initial=0), 1e-7)
    # A row is evidence only if `room`, the most that the reward's rounding can move reward × size,
    # is small. Otherwise any product is within rounding of a whole number.
    telling = (sizes > 0) & (room < 0.2)
    is_whole = abs(rewards * sizes - np.round(rewards * sizes)) <= room
    # Sizes with a common factor, such as 100, would make any rounded reward look like a mean.
    are_round = np.gcd.reduce(sizes[telling].astype(int)) > 1
    return bool(telling.sum() >= 10 and is_whole[telling].mean() > 0.95 and not are_round)


def _is_grid(seen: Evidence, most: int = 12) -> bool:
    """Whether the actions have equally many rows, up to `most`, in nearly every day or group.

    Randomised single events are almost never spread so evenly, so such rows are aggregates.
    """
    arms = len(seen.logged_codes)
    for column in seen.columns.values() if 1 < arms <= 100 else ():
        groups = np.unique_inverse(column.codes)[1]
        cells = np.bincount(groups * arms + seen.arms, minlength=(groups.max() + 1) * arms)
        is_even = np.ptp(cells.reshape(-1, arms), axis=1) == 0
        if len(is_even) > 1 and is_even.mean() > 0.9 and cells.max() <= most:
            return True
    return False


def overdispersed_trials(seen: Evidence) -> Iterator[str]:
    """Find rows of successes among trials that vary more than independent trials would.

    Rows with the same action and covariates should vary as binomial draws do.
    """
    if not seen.options.trials or seen.options.cluster:
        return
    trials, wins, name = seen.rows["trials"], seen.rows["reward"], shown(seen.options.trials)
    if not len(seen.logged_codes) or _is_grid(seen):
        return
    # Rates may differ by a covariate, so group by it too, unless it has so many values that it
    # would explain away the variation between rows.
    known = [seen.columns[key].codes for key in (*seen.options.covariates, seen.options.by) if key]
    keys = [seen.arms, *(codes for codes in known if len(np.unique(codes)) < len(codes) / 4)]
    groups = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    if (free := np.count_nonzero(trials) - groups.max() - 1) < 10:
        return
    rates = (np.bincount(groups, wins) / np.bincount(groups, trials))[groups]
    terms = np.nan_to_num((wins - trials * rates) ** 2 / (trials * rates * (1 - rates)))
    ratio = terms.sum() / free
    if ratio > 1.2 and (ratio - 1) * free**0.5 > FAR * max(terms.std() / ratio, 2**0.5):
        yield (
            f"The rows' rates vary {ratio:.2g} times as much as independent trials would. If a row "
            f"is one unit, such as a user, give --per {name} in place of --trials."
        )
