"""Logistic regression by jaxopt, with its Fisher information."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import Floats
from jaxel.backends.on_jax import quick_options
from jaxel.backends.precision import float64
from jaxel.errors import InputError, SolverError, warn

# Rows are padded to a multiple of this, so that fits of similar sizes share one compilation.
PADDED_ROWS = 256
# A fit is accepted if its coefficients are within this many standard errors of the optimum.
TOLERANCE = 1e-5


class LogisticFit(NamedTuple):
    coefficients: Floats  # the intercept, then one slope for each feature
    information: Floats  # the Fisher information matrix at those coefficients
    separated: bool


def fit_logistic(features: Floats, outcomes: Floats, place: str = "the data") -> LogisticFit:
    """The maximum-likelihood fit of `outcomes` in [0, 1] on an intercept and `features` (n, p).

    Where a plane separates the outcomes there is no maximum. The fit then takes Firth's penalty,
    half the log-determinant of the information, and a warning names `place`.
    """
    design = np.column_stack([np.ones(len(features)), features])
    rows, terms = design.shape
    if not (np.isfinite(design).all() and ((outcomes >= 0) & (outcomes <= 1)).all()):
        raise InputError(f"A logistic fit on {place} needs finite features and rewards in [0, 1].")
    if rows < terms or np.linalg.matrix_rank(design) < terms:
        raise InputError(
            f"The {rows} row(s) of {place} cannot determine {terms} logistic coefficients. "
            "Give more rows, or drop a feature that is constant or repeats others."
        )
    # Fit on an orthonormal basis, which is well conditioned whatever the features' units.
    basis, triangle = np.linalg.qr(design)
    separated = _is_separated(basis, outcomes)
    if separated:
        warn(
            f"The features separate the rewards of {place}, so its logistic fit has no maximum "
            "and takes Firth's penalty. A larger training set avoids this."
        )
    padding = -rows % PADDED_ROWS
    with float64():
        # A padded row is all zeros, so it adds only a constant to the loss.
        found = _minimiser(separated)(
            np.pad(basis, ((0, padding), (0, 0))), np.pad(outcomes, (0, padding))
        )
    position, gradient, information = (np.asarray(part) for part in found)
    if not gradient @ np.linalg.solve(information, gradient) < TOLERANCE**2:
        raise SolverError(f"The logistic fit on {place} did not converge.")
    return LogisticFit(
        np.linalg.solve(triangle, position), triangle.T @ information @ triangle, separated
    )


def _is_separated(design: Floats, outcomes: Floats) -> bool:
    """Whether a plane separates the outcomes, so that the likelihood has no maximum.

    A linear program looks for a direction of the coefficients that raises the likelihood of some
    row and lowers that of none.
    """
    from scipy.optimize import linprog

    margins = np.concatenate([design[outcomes > 0], -design[outcomes < 1]])
    best = linprog(-margins.sum(axis=0), A_ub=-margins, b_ub=np.zeros(len(margins)), bounds=(-1, 1))
    return bool(best.fun < -1e-6)


def _information(position: Array, design: Array) -> Array:
    logits = design @ position
    return (design.T * jax.nn.sigmoid(logits) * jax.nn.sigmoid(-logits)) @ design


@functools.cache
def _minimiser(penalised: bool) -> Callable[[Floats, Floats], tuple[Array, Array, Array]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        import jaxopt

    def loss(position: Array, design: Array, outcomes: Array) -> Array:
        logits = design @ position
        misfit = (jax.nn.softplus(logits) - outcomes * logits).sum()
        if penalised:
            return misfit - jnp.linalg.slogdet(_information(position, design))[1] / 2
        return misfit

    solver = jaxopt.BFGS(loss, tol=1e-9, maxiter=200, implicit_diff=False, verbose=False)

    @functools.partial(jax.jit, compiler_options=quick_options())
    def minimise(design: Array, outcomes: Array) -> tuple[Array, Array, Array]:
        position, state = solver.run(jnp.zeros(design.shape[1]), design, outcomes)
        return position, state.grad, _information(position, design)

    return minimise
