"""Run JAX code in float64 for the length of a call, leaving the caller's settings as they are."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import mlir

Function = Callable[..., Any]


def float64() -> AbstractContextManager[Any]:
    """A scope in which JAX computes in float64. Threads do not inherit it."""
    return jax.enable_x64(True)


def float64_is_on() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_being_traced(tree: Any) -> bool:
    """Whether these arrays are traced, or we are inside a jit, which traces constants too."""
    return is_traced((tree, jax.device_put(0)))


def in_float64(function: Function, *arguments: Any, many_results: bool = False) -> Any:
    """Compute `function` of pytrees in float64, whatever the caller's setting.

    If the caller has not enabled float64, JAX cannot go on computing with float64 results. So they
    come back as NumPy arrays or, inside a JAX transformation, in float32. Derivatives then come
    from the whole Jacobian. `many_results` says that the Jacobian would be too large, and allows
    derivatives in reverse mode only.
    """
    if float64_is_on():
        return function(*_cast(arguments, jnp.float64))
    if not is_being_traced(arguments):
        with float64():
            results = function(*_cast(arguments, jnp.float64))
        return jax.tree.map(lambda array: np.asarray(array)[()], results)
    # NumPy arguments stay in a closure, where nothing rounds them to float32.
    traced, rebuilt = _split(arguments, lambda leaf: isinstance(leaf, Tracer))
    differentiable = _by_pullback if many_results else _by_jacobian
    # A tracer of `vmap` can still hold the NumPy array that it was made from, in float64 though it
    # claims float32. Copying the tracer gives an array that really is float32.
    traced = [jnp.copy(leaf) for leaf in traced]
    return differentiable(lambda *leaves: function(*_cast(rebuilt(leaves), jnp.float64)))(*traced)


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if _is_real(leaf) else leaf, tree)


def _split(tree: Any, wanted: Function) -> tuple[list[Any], Function]:
    """The leaves that `wanted` picks, and a function that rebuilds the tree with replacements."""
    leaves, structure = jax.tree.flatten(tree)
    places = [index for index, leaf in enumerate(leaves) if wanted(leaf)]
    rest = {index: leaf for index, leaf in enumerate(leaves) if index not in places}

    def rebuilt(others: Any) -> Any:
        merged = rest | dict(zip(places, others, strict=True))
        return jax.tree.unflatten(structure, [merged[index] for index in sorted(merged)])

    return [leaves[index] for index in places], rebuilt


def _run(*arrays: Any, run: Function, **_: Any) -> Any:
    with float64():
        return run(*arrays)


def _lower(context: Any, *arrays: Any, run: Function, **_: Any) -> Any:
    with float64():
        return mlir.lower_fun(run)(context, *arrays)


# JAX lowers a caller's jit after the float64 scope has closed, and it traces some operations only
# then, such as the sine in a Beta prior. So the whole program is wrapped in one primitive, whose
# lowering rule enters the scope again.
_program = Primitive("in_float64")
_program.multiple_results = True
_program.def_impl(_run)
_program.def_effectful_abstract_eval(lambda *_, run, results, does: (results, does))
mlir.register_lowering(_program, _lower)


def _as_one_program(function: Function, *arguments: Any) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, held = traced.jaxpr, len(traced.consts)
    results = _program.bind(
        *traced.consts,
        *jax.tree.leaves(arguments),
        run=lambda *arrays: eval_jaxpr(jaxpr, arrays[:held], *arrays[held:]),
        results=tuple(traced.out_avals),
        does=frozenset(traced.effects),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _narrowed(function: Function) -> Function:
    """`function` run in the float64 scope, with results in float32. It has no derivative."""

    def rounded(*arguments: Any) -> Any:
        return _cast(function(*_cast(arguments, jnp.float64)), jnp.float32)

    @custom_vmap
    def scoped(*arguments: Any) -> Any:
        with float64():
            return _as_one_program(rounded, *arguments)

    # `vmap` of a finished trace, as in vmap(jit(f)), would run outside the float64 scope and round
    # to float32. So this rule traces the batched function again, inside the scope.
    @scoped.def_vmap
    def traced_again(_: int, flags: list[bool], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(0 if flag else None for flag in flags)
        results = _narrowed(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return scoped


def _by_jacobian(function: Function) -> Function:
    """`_narrowed(function)`, with derivatives from its whole Jacobian.

    JAX would transpose a linear rule after the float64 scope has closed, so the Jacobian is
    computed inside the scope, and only its product with the tangents outside.
    """
    narrowed = jax.custom_jvp(_narrowed(function))

    def push_forward(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def reals_and_all(*arguments: Any) -> tuple[Any, Any]:
            results = function(*arguments)
            return _split(results, _is_real)[0], results

        jacobians, results = _by_jacobian(jax.jacrev(reals_and_all, moving, has_aux=True))(*primals)
        changes = [
            sum(
                jnp.tensordot(part, tangents[i], tangents[i].ndim)
                for i, part in zip(moving, parts, strict=True)
            )
            for parts in jacobians
        ]
        still = jax.tree.map(
            lambda leaf: leaf if _is_real(leaf) else np.zeros(leaf.shape, jax.dtypes.float0),
            results,
        )
        return results, _split(still, lambda leaf: leaf.dtype != jax.dtypes.float0)[1](changes)

    narrowed.defjvp(push_forward, symbolic_zeros=True)
    return narrowed


def _by_pullback(function: Function) -> Function:
    """`_narrowed(function)`, with a backward pass that enters the float64 scope again."""
    forward = _narrowed(function)
    narrowed = jax.custom_vjp(forward)

    def pull_back(arguments: tuple[Any, ...], cotangents: Any) -> tuple[Any, ...]:
        def pulled(*leaves: Any) -> Any:
            reals, rebuilt = _split(leaves[: len(arguments)], _is_real)
            pull = jax.vjp(lambda *some: _split(function(*rebuilt(some)), _is_real)[0], *reals)[1]
            return pull(list(leaves[len(arguments) :]))

        parts = iter(_narrowed(pulled)(*arguments, *_split(cotangents, _is_real)[0]))
        return tuple(next(parts) if _is_real(each) else None for each in arguments)

    narrowed.defvjp(lambda *arguments: (forward(*arguments), arguments), pull_back)
    return narrowed
