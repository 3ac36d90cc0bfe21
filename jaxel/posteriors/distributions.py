"""Distributions of SciPy, NumPyro, distrax and their like, as log densities of NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.backends import float64_if_jax
from jaxel.errors import InputError


class Factor(NamedTuple):
    """The prior of one target: its log density and quantile function. Both take a 1-D array."""

    logpdf: Callable[[Floats], Any]
    ppf: Callable[[Floats], Any] | None


def is_distribution(prior: Any) -> bool:
    return hasattr(prior, "logpdf") or hasattr(prior, "log_prob")


def logpdf_of(law: Any) -> Callable[[Floats], Any]:
    """A distribution's log density, as a function of points that lie along the first axis."""
    if hasattr(law, "dataset") and hasattr(law, "covariance_factor"):  # a gaussian_kde
        return lambda points: law.logpdf(points.T)
    if hasattr(law, "logpdf"):
        return law.logpdf
    import jax

    from jaxel.pure.jax_priors import log_prob

    compiled = jax.jit(partial(log_prob, law))

    def padded(points: Floats) -> Any:
        """Pad the points to a power of two, since JAX compiles each new shape."""
        more = np.resize(points, (2 ** len(points).bit_length(), *points.shape[1:]))
        with float64_if_jax():
            return np.asarray(compiled(more))[: len(points)]

    return padded


def factors_of(prior: Any, count: int) -> list[Factor | None] | None:
    """Split `prior` into one independent `Factor` per target, with None for a flat one.

    Returns None, and no list, if `prior` is a joint distribution or not a distribution at all.
    """
    if isinstance(prior, list | tuple):
        if len(prior) != count or not all(each is None or is_distribution(each) for each in prior):
            raise InputError(
                f"prior is a list of {len(prior)}, for {count} target(s). Give one object with a "
                "logpdf or log_prob method (or None, for flat) for each target. For Beta(a, b), "
                "give jaxel.beta_prior(a, b)."
            )
        return [None if each is None else _factors(each, 1)[0] for each in prior]
    return (_factors(prior, count) or None) if is_distribution(prior) else None


def _factors(law: Any, count: int) -> list[Any]:
    logpdf, ppf = logpdf_of(law), getattr(law, "ppf", None) or getattr(law, "icdf", None)
    # A joint distribution is recognised in one of two ways: it has an attribute that gives its
    # dimension, or its `logpdf` returns one number for a whole row of targets.
    event = getattr(law, "event_shape", None) or getattr(law, "dim", getattr(law, "d", ()))
    joint = int(np.prod(event)) if isinstance(event, int | tuple) and event != () else 0
    width = joint or max((*_shape(logpdf, 1)[1:], 1))
    if width not in (1, count) or (joint and width != count and hasattr(law, "log_prob")):
        raise InputError(
            f"prior is a distribution of {width} number(s) at once, but here it stands for "
            f"{count} target(s). Give parameters for that many, or plain numbers."
        )
    if joint > 1 or (not joint and count > 1 and len(_shape(logpdf, count)) < 2):
        return []
    if width == 1 and not getattr(law, "event_shape", None):
        return [Factor(logpdf, ppf)] * count

    def column(function: Any, index: int) -> Callable[[Floats], Any]:
        return lambda x: np.reshape(function(x[:, None]), (len(x), width))[:, index]

    return [Factor(column(logpdf, j), column(ppf, j)) for j in range(count)]


def _shape(logpdf: Callable[[Floats], Any], columns: int) -> tuple[int, ...]:
    """The shape that `logpdf` returns for points with this many columns, or () if it refuses."""
    try:
        with np.errstate(all="ignore"), float64_if_jax():
            return np.shape(logpdf(np.full((columns + 2, columns), 1 / columns)))
    except (TypeError, ValueError, IndexError):
        return ()
