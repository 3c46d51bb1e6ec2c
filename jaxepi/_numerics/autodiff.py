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

from .._compilation import is_traced
from .linear_maps import Arrays, LinearMap

WithAux = Callable[[PyTree], tuple[PyTree, PyTree]]
# With more inputs than this, a backward sweep costs less than carrying the derivatives by all of them forward.
MOST_FORWARD = 64


def _zero_tangent(leaf: Any) -> Any:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _moves(tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def in_turn(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn`, but on a CPU `vmap` runs the members of a batch one after another. It must not be differentiated.

    In lockstep, adaptive loops mask every update and wait for their slowest member, which only pays on an accelerator.
    """

    def run(inputs: PyTree) -> PyTree:
        return (sequential_vmap(fn) if is_traced(inputs) and jax.default_backend() == "cpu" else fn)(inputs)

    return run


def by_forward_jacobian(
    fn: WithAux,
    when_differentiated: WithAux | None = None,
    reversible: WithAux | None = None,
    first_order: WithAux | None = None,
) -> WithAux:
    """Extend `fn(inputs) -> (values, aux)` from forward mode to every mode. `fn` must not close over tracers.

    The cost grows with the number of inputs that are differentiated. `when_differentiated` computes the same thing
    with extra care, and stands in for `fn` under differentiation. `reversible` does so too, by loops that reverse mode
    can go through. With it, first derivatives by many inputs take one sweep for each tangent or cotangent instead.
    `first_order` is a version that compiles sooner, and of which only the first derivatives are right.
    """
    wrapped, careful = jax.custom_jvp(in_turn(fn)), when_differentiated or fn

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        moves = _moves(tangents[0])
        count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(primals[0], moves)))
        if reversible is not None and count > MOST_FORWARD:
            values, aux = by_forward_jacobian(careful, careful, reversible)(primals[0])
            pushed = _by_sweeps(careful, reversible, primals[0], tangents[0], values)
            return (values, aux), (pushed, jax.tree.map(_zero_tangent, aux))

        def with_jacobian(version: WithAux, inputs: PyTree) -> tuple[PyTree, PyTree]:
            moving, fixed = eqx.partition(inputs, moves)
            point, unravel = ravel_pytree(moving)

            def of_vector(vector: Array) -> tuple[PyTree, PyTree]:
                values, aux = version(eqx.combine(unravel(vector), fixed))
                return values, (values, aux)

            jacobian, (values, aux) = jax.jacfwd(of_vector, has_aux=True)(point)
            return (values, jacobian), aux

        once, twice = (functools.partial(with_jacobian, version) for version in (first_order or careful, careful))
        (values, jacobian), aux = by_forward_jacobian(once, twice)(primals[0])
        direction, _ = ravel_pytree(eqx.filter(tangents[0], moves))
        return (values, aux), (jax.tree.map(lambda rows: rows @ direction, jacobian), jax.tree.map(_zero_tangent, aux))

    return wrapped


def _by_sweeps(fn: WithAux, reversible: WithAux, inputs: PyTree, tangents: PyTree, values: PyTree) -> PyTree:
    """The tangents of `values`, by a forward sweep of `fn` whose transpose is a backward sweep of `reversible`."""
    leaves, structure = jax.tree.flatten(inputs)
    directions = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, SymbolicZero)}

    def of_moving(version: WithAux, fixed: Arrays) -> tuple[Callable[..., Arrays], list[Array]]:
        def run(*moving: Array) -> Arrays:
            changed = dict(zip(places, moving, strict=True))
            return jax.tree.leaves(
                version(jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(fixed)]))[0]
            )

        return run, [fixed[i] for i in places]

    def push(version: WithAux, fixed: Arrays, vector: Arrays) -> Arrays:
        return jax.jvp(*of_moving(version, fixed), list(vector))[1]

    def pull(fixed: Arrays, vector: Arrays) -> Arrays:
        run, moving = of_moving(reversible, fixed)
        return list(jax.vjp(run, *moving)[1](list(vector)))

    places = list(directions)
    linear = LinearMap(
        forward=functools.partial(push, fn),
        backward=pull,
        differentiable=functools.partial(push, by_forward_jacobian(fn)),
        inputs=[jax.typeof(leaves[i]) for i in places],
        outputs=[jax.typeof(x) for x in jax.tree.leaves(values)],
    )
    return jax.tree.unflatten(jax.tree.structure(values), linear(leaves, list(directions.values())))


def by_dot_product(value: Array, gradient: Callable[[PyTree, PyTree], PyTree], inputs: PyTree, known: PyTree) -> Array:
    """`value`, whose gradient for `inputs` is `gradient(inputs, known)`. That must not close over tracers."""
    wrapped = jax.custom_jvp(lambda value, inputs, known: value)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return primals[0], tree_dot(gradient(*primals[1:]), tangents[1])

    return wrapped(value, inputs, known)


def in_one_piece(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, for a derivative rule to call on its primal values. It must not close over tracers.

    Reverse mode splits a rule into what is known and what is linear, and traces each loop in it again to do so. It
    takes this call as known at once.
    """
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(functools.partial(jax.jvp, fn))
    return wrapped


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
