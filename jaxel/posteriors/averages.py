"""Averages of weighted draws, with Monte Carlo standard errors from independent groups."""

from typing import Any

import numpy as np

from jaxel._checks import Floats


class Estimate(float):
    """A float that carries its Monte Carlo `standard_error`. Arithmetic gives a plain float."""

    standard_error: float


class Estimates(np.ndarray):
    """An array that carries its Monte Carlo `standard_error`. Arithmetic gives a plain array."""

    # A copy of the original values, and their standard errors. Comparing the array with the copy
    # shows whether it has been changed or reordered, which would make the errors wrong.
    _measured: tuple[Floats, Floats] | None

    def __array_finalize__(self, source: Any) -> None:
        self._measured = getattr(source, "_measured", None)

    @property
    def standard_error(self) -> Floats:
        if self._measured is None or not np.array_equal(self, self._measured[0], equal_nan=True):
            raise AttributeError(
                "This array was reordered or changed, so it has no standard_error. "
                "Index the original instead, as in values[values.argsort()]."
            )
        return self._measured[1].copy()

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)[index]
        errors = getattr(self, "standard_error", None)
        return values if errors is None else with_error(values, errors[index])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        errors = getattr(self, "standard_error", None)
        values = np.asarray(self)
        return values.__reduce__() if errors is None else (with_error, (values, errors))

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))


def with_error(values: Any, errors: Any) -> Any:
    if np.ndim(values) == 0:
        number = Estimate(values)
        number.standard_error = float(errors)
        return number
    array = np.asarray(values).view(Estimates)
    array._measured = np.array(values), np.array(errors)
    return array


def average(totals: Floats, masses: Floats, least_error: float = 0.0) -> Any:
    """Σ totals / Σ masses, with its standard error by the delta method.

    The first axis runs over independent groups of draws. A single group means that the points come
    from quadrature and not from sampling, so the error is then 0.
    """
    groups, mass = len(masses), masses.sum()
    mean = totals.sum(axis=0) / mass
    squares = np.square(totals - np.multiply.outer(masses, mean)).sum(axis=0)
    errors = np.sqrt(squares * groups / max(groups - 1, 1)) / mass
    return with_error(mean, np.maximum(errors, least_error) * (groups > 1))


def weighted_mean(values: Floats, weights: Floats) -> Any:
    """The mean of values (groups, draws, ...) under weights (groups, draws), with its error."""
    return average(np.einsum("gn,gn...->g...", weights, values), weights.sum(axis=1))


def weighted_share(shares: Any, weights: Floats, effective_size: float) -> Any:
    """A probability, as the weighted mean of `shares`, with its standard error.

    For random draws the error is at least 1 / `effective_size`, so that it is not 0 when the event
    holds for no draw or for every draw.
    """
    totals = np.einsum("gn,gn...->g...", weights, shares)
    found = average(totals, weights.sum(axis=1), 1 / effective_size)
    return with_error(np.clip(np.asarray(found), 0, 1), found.standard_error)


def shares_of_rank(draws: Floats, rank: int) -> Floats:
    """For each draw, 1 for the target that has this `rank` (0 is the greatest) and 0 for others.

    Targets that tie split the 1 equally.
    """
    ties = draws == np.partition(draws, -1 - rank, axis=-1)[..., -1 - rank, None]
    return ties / ties.sum(axis=-1, keepdims=True)
