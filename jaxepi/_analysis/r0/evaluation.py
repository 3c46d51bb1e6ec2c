"""Putting a question to a model's next-generation operator: on a mesh that is fine enough, and with derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..._compilation import compiled, compiling_quickly, is_traced, remembered
from ..._model.model import Model
from ..._network.declarations import is_renewal
from ..._network.memory import network_of
from ..._numerics.autodiff import by_forward_jacobian, in_turn, tree_dot
from ..._numerics.kernels import in_one_kernel
from ..._numerics.status import Status, concrete
from .base import NextGeneration, Outcome, Settings, alone
from .constant import Constant
from .large import LARGE, Large
from .periodic import Periodic

Question = Callable[[NextGeneration], Outcome]
Answer = tuple[PyTree, tuple[Status, ...]]
# With this few infected entries, unoptimised code is still quicker than JAX's own work on a plain `grad`.
_FEW = 8
NO_GRADIENT = (
    "A rate may be infinitely steep in a parameter, as a root is at zero, or just touch a switch without crossing it. "
    "Move that parameter a little."
)
_IS_NAN = (f"The gradient is NaN. {NO_GRADIENT}",)


def next_generation(model: Model, settings: Settings) -> NextGeneration:
    """The operator of the kind that suits the model."""
    return builder_for(model, settings)(model, settings)


def builder_for(model: Model, settings: Settings) -> Callable[[Model, Settings], NextGeneration]:
    network = network_of(model)
    if network.stays.shapes or is_renewal(model):
        from . import delayed

        return delayed.next_generation
    if not model.pulses and not any(link.drivers for link in network.links.values()):
        return lambda model, _: Constant.of(model)
    return Large.of if len(network.infected) > LARGE and not settings.dense else Periodic.of


@remembered
def infected_entries(model: Model) -> int:
    return len(network_of(model).infected)


def refined(attempt: Callable[[Settings], Outcome], settings: Settings) -> Outcome:
    """Outside compiled code, a mesh that was left to us and proves too coarse is made finer."""

    def fails(statuses: tuple[Status, ...]) -> bool:
        return any(concrete(status.code) not in (None, 0) for status in statuses)

    outcome = attempt(settings)
    while fails(outcome.resolved) and not fails(outcome.valid) and concrete(outcome.can_refine):
        settings = dataclasses.replace(settings, attempt=settings.attempt + 1)
        outcome = attempt(settings)
    return outcome


def _ask(question: Question, settings: Settings, model: Model) -> Answer:
    outcome = refined(functools.partial(_whole, model, question), settings)
    return outcome.value, outcome.statuses


def _at_once(fn: Callable[..., Outcome], settings: Settings, model: Model, **options: Hashable) -> Answer:
    """One compiled call for each mesh."""
    with compiling_quickly(not is_traced(model) and infected_entries(model) <= _FEW):
        outcome = refined(lambda finer: alone(fn, (model,), (("settings", finer), *options.items())), settings)
    return outcome.value, outcome.statuses


def matrix_answer(question: Question, model: Model, settings: Settings) -> Answer:
    """Differentiable in every mode and to every order."""
    if not is_traced(model):
        return _ask(question, settings, model)
    return by_forward_jacobian(functools.partial(_at_once, _whole, settings, question=question))(model)


def scalar_answer(question: Question, model: Model, settings: Settings) -> Answer:
    """The same, but a value and its gradient come from one compiled call, whatever transformation asks for them."""
    if not is_traced(model):
        return _ask(question, settings, model)

    @jax.custom_jvp
    def answer(model: Model) -> Answer:
        value, statuses = _in_turn(model, question, settings)
        return value, (*statuses, Status(jnp.zeros((), dtype=int), jnp.full((), jnp.nan), _IS_NAN))

    @functools.partial(answer.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Model], tangents: tuple[Model]) -> tuple[Answer, PyTree]:
        moving = {i: x for i, x in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(x, SymbolicZero)}

        # Without matrices there is no second derivative.
        once, twice = (
            functools.partial(_at_once, _with_gradient, version, question=question, moving=tuple(moving))
            for version in (settings, dataclasses.replace(settings, dense=True))
        )
        (value, gradient), statuses = by_forward_jacobian(once, twice)(primals[0])
        return (value, statuses), (tree_dot(gradient, list(moving.values())), jax.tree.map(_no_tangent, statuses))

    return answer(model)


def _no_tangent(leaf: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


@compiled(static_argnames=("question", "settings"))
def _in_turn(model: Model, question: Question, settings: Settings) -> Answer:
    return in_turn(in_one_kernel(functools.partial(_ask, question, settings)))(model)


def _whole(model: Model, question: Question, settings: Settings) -> Outcome:
    return question(next_generation(model, settings))


def _with_gradient(model: Model, question: Question, settings: Settings, moving: tuple[int, ...]) -> Outcome:
    """The value, with its gradient for the leaves that `moving` numbers."""
    leaves, structure = jax.tree.flatten(model)

    def ask(values: list[Array]) -> tuple[Array, Outcome]:
        changed = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        outcome = _whole(jax.tree.unflatten(structure, changed.values()), question, settings)
        return outcome.value, outcome

    (value, outcome), gradient = jax.value_and_grad(ask, has_aux=True)([leaves[i] for i in moving])
    is_nan = jnp.isnan(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, gradient)])).any() & jnp.isfinite(value)
    exists = Status(is_nan.astype(int), jnp.full((), jnp.nan), _IS_NAN)
    return outcome._replace(value=(value, gradient), solved=(*outcome.solved, exists))
