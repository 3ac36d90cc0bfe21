"""Raw arrays as the dual's rows, inside a user's own `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxel._precision import in_float64, is_traced
from jaxel.contrasts import require_few_policies
from jaxel.data import SINGLE_ROUNDING
from jaxel.errors import InputError
from jaxel.likelihood.dual import Case, Dual, Rows, dual_at
from jaxel.solver.algebra import least


class TracedLog(NamedTuple):
    rows: Rows
    bounds: Array
    valid: Array  # else the rows are a harmless stand-in
    chunk: int

    def dual(self, contrast: Array, values: Array, unroll: bool) -> Dual:
        case = Case(0, len(self.rows.counts), self.rows.counts.sum(), contrast)
        return dual_at(self.rows, self.bounds, case, values, unroll, self.chunk)


def traced_log(
    weights: Array, rewards: Array, counts: Array, bounds: Array, chunk: int
) -> TracedLog:
    """Check what `BanditData` checks, as a flag, and pad to whole chunks."""
    low, high = bounds.T
    fixed = (bounds == 1).any(axis=1)
    low, high = jnp.where(fixed, 1, low), jnp.where(fixed, 1, high)
    # Traced weights may have been rounded to float32 on their way here.
    within = (weights >= low * (1 - SINGLE_ROUNDING)) & (weights <= high * (1 + SINGLE_ROUNDING))
    valid = (
        (within.all(axis=1) & (rewards >= 0) & (rewards <= 1) & (counts >= 0)).all()
        & ((bounds[:, 0] >= 0) & (bounds[:, 0] <= 1) & (bounds[:, 1] >= 1)).all()
        & (counts.sum() > 0)
        & jnp.isfinite(counts.sum() + high.sum())
    )
    chunk = min(chunk, len(counts))
    counts = jnp.pad(jnp.where(valid, counts, 1), (0, -len(counts) % chunk))
    source = jnp.where(counts > 0, jnp.arange(len(counts)), least(-counts)[1])
    weights = jnp.where(valid, jnp.clip(weights, low, high), 1)[source]
    rows = Rows(weights.T, jnp.where(valid, rewards, 0.5)[source], counts)
    return TracedLog(rows, jnp.where(valid, jnp.stack([low, high], axis=1), 1), valid, chunk)


def as_array(value: Any) -> Any:
    """An array that keeps float64 if it is not JAX's already."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    return np.asarray(value, dtype=np.float64)


def shaped(weights: Any, rewards: Any, counts: Any, bounds: Any, contrast: Any) -> tuple[Any, ...]:
    """The arguments with their defaults, as (n, ℓ), (n,), (n,), (ℓ, 2) and (targets, ℓ)."""
    weights, rewards, bounds = map(as_array, (weights, rewards, bounds))
    counts = np.ones(rewards.shape) if counts is None else as_array(counts)
    if (
        weights.ndim not in (1, 2)
        or not weights.size
        or {rewards.shape, counts.shape} != {weights.shape[:1]}
    ):
        raise InputError(
            f"weights, rewards and counts have shapes {weights.shape}, {rewards.shape} and "
            f"{counts.shape}. Give (n,) or (n, policies), (n,) and (n,), with n at least 1."
        )
    weights = weights.reshape(len(weights), -1)
    policies = weights.shape[1]
    require_few_policies(policies)
    contrast = np.eye(policies) if contrast is None else as_array(contrast)
    if bounds.shape not in ((2,), (policies, 2)) or contrast.shape[-1:] != (policies,):
        raise InputError(
            f"weight_bounds and contrast have shapes {bounds.shape} and {contrast.shape}. "
            f"Give (2,) or ({policies}, 2), and ({policies},) or (targets, {policies})."
        )
    bounds = bounds.__array_namespace__().broadcast_to(bounds, (policies, 2))
    return weights, rewards, counts, bounds, contrast.reshape(-1, policies)


def differentiable(
    solve: Callable[..., tuple[tuple[Array, ...], Any]], partials: Callable[..., tuple[Array, ...]]
) -> Callable[..., tuple[Array, ...]]:
    """A function whose first result, a number, has derivatives that come from a solution.

    `solve(*arguments)` returns the results and a solution. `partials(solution, *arguments)` returns
    the derivatives in the leading arguments. Any other derivative is an error or NaN, where JAX
    would silently take it as zero.
    """
    solve, partials = jax.jit(solve), jax.jit(partials)

    def solve_with_partials(*arguments: Array) -> tuple[Any, Any]:
        results, solution = solve(*arguments)
        return results, partials(solution, *arguments)

    plain = in_float64(lambda *arguments: solve(*arguments)[0])
    function = jax.custom_jvp(plain)
    both = jax.custom_jvp(in_float64(solve_with_partials))

    @both.defjvp
    def second_order(primals: Any, tangents: Any) -> Any:
        raise InputError("Only first derivatives come from the solution. Use a first-order method.")

    def first_order(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        results, slopes = jax.tree.map(jnp.asarray, both(*primals))
        if max(moving, default=0) >= len(slopes):
            raise InputError(
                "There is no derivative in weight_bounds, contrast or level. "
                "Pass them through jax.lax.stop_gradient."
            )
        change = sum(((tangents[i] * slopes[i]).sum() for i in moving), jnp.zeros(()))
        unknown = (
            change * jnp.full_like(result, jnp.nan)
            if jnp.issubdtype(result.dtype, jnp.floating)
            else np.zeros(result.shape, jax.dtypes.float0)
            for result in results[1:]
        )
        return results, (change, *unknown)

    function.defjvp(first_order, symbolic_zeros=True)
    # custom_jvp would round NumPy arguments to the caller's precision.
    return lambda *arguments: (function if is_traced(arguments) else plain)(*arguments)
