"""A prior written in JAX, as a function of its parameters and of a grid's points."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel.backends.precision import float64
from jaxel.errors import InputError


class TracedPrior(NamedTuple):
    """A log prior traced to a jaxpr. Its `parameters` are the arrays that it closed over."""

    program: Any
    parameters: list[Any]

    def __call__(self, *columns: Any) -> Array:
        """The log density at some points, given as one array of coordinates for each target."""
        with float64():
            given = zip(self.parameters, self.program.constvars, strict=True)
            constants = [jnp.asarray(value, variable.aval.dtype) for value, variable in given]
            points = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
            at = partial(jax.core.eval_jaxpr, self.program, constants)
            return jax.vmap(at)(points.reshape(-1, len(columns)))[0].reshape(points.shape[:-1])


def log_prob(distribution: Any, values: Any) -> Array:
    """A JAX distribution's log density, made -inf outside its support, which NumPyro may skip."""
    density, support = distribution.log_prob(values), getattr(distribution, "support", None)
    return jnp.where(support(values), density, -jnp.inf) if callable(support) else density


def traced_prior(log_prior: Any, targets: int) -> TracedPrior:
    def at(point: Array) -> Array:
        if not hasattr(log_prior, "log_prob") and not hasattr(log_prior, "logpdf"):
            return jnp.asarray(log_prior(*point))
        shape = (*getattr(log_prior, "batch_shape", ()), *getattr(log_prior, "event_shape", ()))
        if shape not in ((), (targets,)):
            raise ValueError(f"it is a distribution of shape {shape}.")
        if hasattr(log_prior, "log_prob"):
            return log_prob(log_prior, point).sum()
        # Prefer `logpdf` to calling the object: calling a kernel density estimate gives the
        # density, and not its log.
        return log_prior.logpdf(point).sum()

    try:
        with float64():
            traced = jax.make_jaxpr(at)(jax.ShapeDtypeStruct((targets,), np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"log_prior must be a JAX function of {targets} number(s), but: "
            f"{str(error).splitlines()[0]} Write it with jax.numpy and jax.scipy.stats, or give a "
            "NumPy or SciPy prior to jaxel.posterior."
        ) from error
    (result,) = traced.out_avals
    if result.size != 1 or result.dtype == bool:
        raise InputError(f"log_prior returned {result.str_short()}. Return one log density.")
    return TracedPrior(traced.jaxpr, list(traced.consts))
