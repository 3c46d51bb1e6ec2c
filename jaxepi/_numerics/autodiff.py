"""Making adaptive loops differentiable in every mode and to every order.

JAX differentiates a `while_loop` in forward mode only. A derivative rule that first computes the Jacobian outright, and
then multiplies the tangent by it, is a plain linear map, which JAX can transpose and differentiate again.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

WithAux = Callable[[PyTree], tuple[PyTree, PyTree]]


def _zero_tangent(leaf: Any) -> Any:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _moves(tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def in_turn(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn`, but on a CPU `vmap` runs the members of a batch one after another. It must not be differentiated.

    In lockstep, adaptive loops mask every update and wait for their slowest member, which only pays on an accelerator.
    """

    def run(inputs: PyTree) -> PyTree:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
        return (sequential_vmap(fn) if is_traced and jax.default_backend() == "cpu" else fn)(inputs)

    return run


def by_forward_jacobian(fn: WithAux, when_differentiated: WithAux | None = None) -> WithAux:
    """Extend `fn(inputs) -> (values, aux)` from forward mode to every mode. `fn` must not close over tracers.

    The cost grows with the number of inputs that are differentiated. `when_differentiated` computes the same thing
    with extra care, and stands in for `fn` under differentiation.
    """
    wrapped = jax.custom_jvp(in_turn(fn))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        moves = _moves(tangents[0])

        def with_jacobian(inputs: PyTree) -> tuple[PyTree, PyTree]:
            moving, fixed = eqx.partition(inputs, moves)
            point, unravel = ravel_pytree(moving)

            def of_vector(vector: Array) -> tuple[PyTree, PyTree]:
                values, aux = (when_differentiated or fn)(eqx.combine(unravel(vector), fixed))
                return values, (values, aux)

            jacobian, (values, aux) = jax.jacfwd(of_vector, has_aux=True)(point)
            return (values, jacobian), aux

        (values, jacobian), aux = by_forward_jacobian(with_jacobian)(primals[0])
        direction, _ = ravel_pytree(eqx.filter(tangents[0], moves))
        return (values, aux), (jax.tree.map(lambda rows: rows @ direction, jacobian), jax.tree.map(_zero_tangent, aux))

    return wrapped


def by_gradient(fn: WithAux, when_differentiated_twice: WithAux | None = None) -> WithAux:
    """Extend a scalar `fn(inputs) -> (value, aux)` from `grad` and forward derivatives of that to every mode."""
    wrapped = jax.custom_jvp(fn)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        moves = _moves(tangents[0])

        def with_gradient(fn: WithAux, inputs: PyTree) -> tuple[PyTree, PyTree]:
            moving, fixed = eqx.partition(inputs, moves)
            (value, aux), gradient = jax.value_and_grad(lambda part: fn(eqx.combine(part, fixed)), has_aux=True)(moving)
            return (value, gradient), aux

        versions = (functools.partial(with_gradient, version) for version in (fn, when_differentiated_twice or fn))
        (value, gradient), aux = by_forward_jacobian(*versions)(primals[0])
        return (value, aux), (tree_dot(gradient, eqx.filter(tangents[0], moves)), jax.tree.map(_zero_tangent, aux))

    return wrapped


def by_dot_product(value: Array, gradient: Callable[[PyTree, PyTree], PyTree], inputs: PyTree, known: PyTree) -> Array:
    """`value`, whose gradient for `inputs` is `gradient(inputs, known)`. That must not close over tracers."""
    wrapped = jax.custom_jvp(lambda value, inputs, known: value)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return primals[0], tree_dot(gradient(*primals[1:]), tangents[1])

    return wrapped(value, inputs, known)


def tree_dot(left: PyTree, right: PyTree) -> Array:
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), left, right)), jnp.zeros(()))


def known_value(value: PyTree, fn: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`fn(inputs)`, given that it equals `value`: `fn` is run only for derivatives. It must not close over tracers."""
    wrapped = jax.custom_jvp(lambda value, inputs: value)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        moves = _moves(tangents[1])
        moving, fixed = eqx.partition(primals[1], moves)
        return jax.jvp(lambda part: fn(eqx.combine(part, fixed)), (moving,), (eqx.filter(tangents[1], moves),))

    return wrapped(jax.lax.stop_gradient(value), inputs)
