"""Covariates as the columns of an additive model: numbers, categories and gaps."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats

MOST_COVARIATES = 100
INTERCEPT, LINEAR, BEND = range(3)
_MOST_FEATURES = 400
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_ROWS_A_BLOCK = 2**14


class Covariate(NamedTuple):
    """A cell is a number, a word or a gap. One column may hold all three."""

    numbers: Floats  # NaN for a word or a gap
    words: np.ndarray  # 0 for a number, 1 for a gap, and from 2 on each word's code

    @classmethod
    def of(cls, numbers: Floats) -> "Covariate":
        return cls(numbers, np.isnan(numbers).astype(np.int32))

    def at(self, rows: Any) -> "Covariate":
        return Covariate(self.numbers[rows], self.words[rows])


class Features:
    """A number gives a line that bends at its quantiles, and a word or a gap an indicator.

    Only the events' shares decide them, so copies of the rows change nothing. Blocks are made when
    they are asked for, which keeps memory small.
    """

    def __init__(self, covariates: Mapping[str, Covariate], shares: Floats) -> None:
        room = _MOST_FEATURES // len(covariates) - 1
        self.size, self.pooled = len(shares), {}  # by name: the share in words that got no column
        self._numbers, self._words, kinds = [], [], [INTERCEPT]
        for name, (numbers, words) in covariates.items():
            known = words == 0
            values, weights = numbers[known], shares[known]
            if len(values) and values.min() < values.max():
                least, *knots, most = np.quantile(
                    values, [0, *np.add(_KNOTS, 1e-9), 1], weights=weights, method="inverted_cdf"
                )
                middle, scale = knots[2], max(abs(least), abs(most))
                scale *= np.sqrt(np.average(((values - middle) / scale) ** 2, weights=weights))
                knots = np.unique([knot for knot in knots if least < knot < most])[:room]
                self._numbers.append((numbers, middle, scale, (knots - middle) / scale))
                kinds += [LINEAR] + [BEND] * len(knots)
            seen = np.bincount(words, shares).round(12)
            codes = np.argsort(-seen, kind="stable")[: np.count_nonzero(seen)]
            kept, rest = np.split(codes[codes > 0], [room])
            self._words.append((words, kept))
            self.pooled[name] = float(seen[rest].sum())
        self.kinds = np.array(kinds + [LINEAR] * sum(len(kept) for _, kept in self._words))

    def blocks(self, rows: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Floats]]:
        """Some of the rows at a time, with their features."""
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
            # A bend points away from the middle, so that it is a tail and not the line again.
            bends = (line - knots[:, None]) * np.where(knots < 0, -1, 1)[:, None]
            parts += [line[None], np.maximum(bends, 0)]
        parts += [words[rows] == kept[:, None] for words, kept in self._words]
        return np.vstack(parts).T
