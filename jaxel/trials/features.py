"""Turn covariates into the features of an additive model.

In this package a "word" is a category's label, and a "gap" is a missing value. A numeric covariate
gives a linear term (a "line") and hinge terms at its quantiles ("bends").
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats

MOST_COVARIATES = 100
INTERCEPT, LINEAR, BEND, INDICATOR = range(4)
_MOST_FEATURES = 400
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_ROWS_A_BLOCK = 2**14
# A number counts as an outlier if its distance from the median is more than this many times the
# 80th percentile of the nonzero distances.
_FAR = 10
_FEWEST_UNITS = 10  # A category needs this many events, or clusters, for its effect to be learnt.


class Covariate(NamedTuple):
    """One covariate's column. Each cell is a number, a word (a category) or a gap (missing)."""

    numbers: Floats  # NaN for a word or a gap
    words: np.ndarray  # 0 for a number, 1 for a gap, and from 2 on each word's code

    @classmethod
    def of(cls, numbers: Floats) -> "Covariate":
        return cls(numbers, np.isnan(numbers).astype(np.int32))

    def at(self, rows: Any) -> "Covariate":
        return Covariate(self.numbers[rows], self.words[rows])


class Features:
    """The design matrix of the additive model.

    A covariate's numbers give a piecewise linear term, with knots at their quantiles. Each category
    gives an indicator, and so does being missing. If a covariate has more categories than its share
    of `_MOST_FEATURES`, the rarest get none.

    The columns depend on the counts only through `shares`, each row's share of the events, so
    repeating the rows changes nothing. `blocks` builds the matrix a few rows at a time, which keeps
    memory small.
    """

    def __init__(self, covariates: Mapping[str, Covariate], shares: Floats, units: float) -> None:
        room = _MOST_FEATURES // len(covariates) - 1
        # `scarce` holds, for each covariate, the share of events in categories that are too rare to
        # learn or that get no indicator.
        self.size, self.scarce = len(shares), {}
        self._numbers, self._words, kinds = [], [], [INTERCEPT]
        for name, (given, words) in covariates.items():
            known = words == 0
            for numbers in _body_and_tails(given, known, shares):
                values, weights = numbers[known], shares[known]
                least, *knots, most = _quantile(values, [0, *_KNOTS, 1], weights)
                middle, scale = knots[2], max(abs(least), abs(most))
                # A flag is a covariate with one value in over 85% of the events. Its scale comes
                # from the other events alone: over all events its spread is tiny, so the scaled
                # feature would be large and escape the ridge penalty.
                is_flag = np.average(values == middle, weights=weights) > 0.85 + 1e-9
                weights = weights * (values != middle) if is_flag else weights
                scale *= np.sqrt(np.average(((values - middle) / scale) ** 2, weights=weights))
                knots = np.unique([knot for knot in knots if least < knot < most])
                self._numbers.append((numbers, middle, scale, (knots[:room] - middle) / scale))
                kinds += [INDICATOR if is_flag else LINEAR] + [BEND] * len(knots[:room])
            seen = np.bincount(words, shares).round(12)
            codes = np.argsort(-seen, kind="stable")[: np.count_nonzero(seen)]
            kept, rest = np.split(codes[codes > 0], [room])
            self._words.append((words, kept))
            rare = kept[(kept > 1) & (seen[kept] * units < _FEWEST_UNITS - 1e-6)]
            self.scarce[name] = float(seen[rest].sum() + seen[rare].sum())
        self.kinds = np.array(kinds + [INDICATOR] * sum(len(kept) for _, kept in self._words))

    def blocks(self, rows: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Floats]]:
        """Yield (row indices, their features) a block at a time, for `rows` or else for all."""
        rows = np.arange(self.size) if rows is None else rows
        for first in range(0, len(rows), _ROWS_A_BLOCK):
            some = rows[first : first + _ROWS_A_BLOCK]
            yield some, self._whole[some] if self.size <= _ROWS_A_BLOCK else self._made(some)

    @cached_property
    def _whole(self) -> Floats:
        return self._made(np.arange(self.size))

    def _made(self, rows: np.ndarray) -> Floats:
        parts = [np.ones((1, len(rows)))]
        for numbers, middle, scale, knots in self._numbers:
            line = np.nan_to_num((numbers[rows] - middle) / scale)
            # Each hinge is 0 on the median's side of its knot and rises outwards. It then fits one
            # tail, and does not nearly repeat the linear term.
            bends = (line - knots[:, None]) * np.where(knots < 0, -1, 1)[:, None]
            parts += [line[None], np.maximum(bends, 0)]
        parts += [words[rows] == kept[:, None] for words, kept in self._words]
        return np.vstack(parts).T


def _quantile(values: Floats, shares: Any, weights: Floats) -> Any:
    """Weighted quantiles at `shares` + 1e-9, so that rounding in the weights cannot tip a tie."""
    nudged = np.where(np.isin(shares, [0, 1]), shares, np.add(shares, 1e-9))
    return np.quantile(values, nudged, weights=weights, method="inverted_cdf")


def _body_and_tails(numbers: Floats, known: np.ndarray, shares: Floats) -> list[Floats]:
    """Split a covariate into a body without outliers, and a part for the outliers on each side.

    The parts add up to `numbers`, except that constant parts are dropped. Each gets a slope of its
    own, since outliers, such as -9999 for "unknown", would flatten the slope of all other values.
    """
    if not known.any() or not np.ptp(numbers[known]):
        return []
    middle = _quantile(numbers[known], 0.5, shares[known])
    gaps = abs(numbers - middle)
    if shares @ (gaps >= np.nanmax(gaps) / _FAR) > 0.21 * (shares @ (gaps > 0)):
        return [numbers]  # there is no outlier, so skip the sort that the quantile below needs
    fence = _FAR * _quantile(gaps[gaps > 0], 0.8, shares[gaps > 0])
    body, tails = numbers, []
    for side in (-1, 1):
        along = side * (numbers - middle)
        if (far := along > fence).any():
            edge = along[along <= fence].max()
            # In the body, outliers that trail on from the other values are clipped to the last of
            # those values. Outliers that stand apart, such as a code for "unknown", are set to the
            # median, as a missing value is.
            start = middle + side * edge * (along[far].min() - edge < fence)
            body = np.where(far, start, body)
            tails.append(np.where(far, numbers - start, 0))
    return [part for part in (body, *tails) if np.ptp(part[known])]
