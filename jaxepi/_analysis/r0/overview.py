"""Everything that `jaxepi r0` reports about a model, with as little compiling as possible."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..._compilation import compiled, compiling_quickly, remembered
from ..._errors import SolveError, shorten
from ..._model.model import Model
from ..._network.declarations import is_renewal
from ..._network.layout import Layout, Shape
from ..._network.memory import network_of
from ..._numerics.shapes import Scalar
from ..._numerics.status import deliver
from ..periods import period
from .base import NextGeneration, Outcome, Settings, stage
from .evaluation import NO_GRADIENT, builder_for, infected_entries, next_generation, refined
from .large import LARGE
from .periodic import Periodic, Seasons
from .thresholds import checked_settings


class ThresholdOverview(NamedTuple):
    r0: float
    r0_averaged: float
    growth_rate: float
    period: float | None
    disease_free: dict[str, np.ndarray]
    gradient: dict[str, float]
    elasticity: dict[str, float]


@remembered
def unmarked_flows(model: Model) -> tuple[str, ...]:
    return network_of(model).unmarked


def threshold_overview(
    model: Model,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    slices: int | None = None,
) -> ThresholdOverview:
    settings = checked_settings(model, solver, rtol, slices)
    # A small model is solved once, so optimising its code would take far longer than it saves.
    with compiling_quickly(infected_entries(model) <= LARGE):
        outcome = refined(functools.partial(_on_mesh, model), settings)
    numbers, state, slopes = jax.device_get(deliver(outcome.value, *outcome.statuses, throw=True))
    value, averaged, growth = map(float, numbers)
    (shapes, repeat), (leaves, structure) = _outline(model), jax.tree.flatten(model)
    slopes = Layout({str(i): np.shape(leaf) for i, leaf in enumerate(leaves)}).split(slopes)
    values, gradient = model.parameters, jax.tree.unflatten(structure, slopes.values()).parameters
    gradient = {name: float(slope) + 0.0 for name, slope in gradient.items()}
    if undefined := [name for name, slope in gradient.items() if np.isnan(slope)]:
        raise SolveError(
            f"R0 is {value:.7g}, but its gradient for {shorten(', '.join(undefined))} is NaN. {NO_GRADIENT}"
        )
    return ThresholdOverview(
        r0=value,
        r0_averaged=averaged,
        growth_rate=growth,
        period=repeat,
        disease_free={name: np.asarray(part) for name, part in Layout(dict(shapes)).split(state).items()},
        gradient=gradient,
        elasticity={name: x * float(values[name]) / value + 0.0 if value else np.nan for name, x in gradient.items()},
    )


@remembered
def _outline(model: Model) -> tuple[tuple[tuple[str, Shape], ...], float | None]:
    """The shapes of the compartments that have a disease-free state, and the period."""
    return () if is_renewal(model) else tuple(network_of(model).layout.shapes.items()), period(model)


def _on_mesh(model: Model, settings: Settings) -> Outcome:
    """A small periodic model has two programs, which compile side by side. All models of one size share the second."""
    if (like := _periodic_like(model, settings)) is None:
        return stage(_at_once, model, settings=settings)
    shapes = jax.tree.unflatten(*like)
    with _floquet.compiling_meanwhile(shapes):
        nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), _moving(shapes))
        operator, _ = _linearised(model, nothing, settings)
    outcome, by_operator = _floquet(operator)
    return outcome._replace(
        value=(outcome.value, operator.disease_free(), _linearised(model, by_operator, settings)[1])
    )


def _answers(operator: NextGeneration) -> tuple[Scalar, Outcome]:
    """R0 to be differentiated; and with it that of the averaged rates, and the growth rate."""
    r0, growth = operator.r0_and_growth_rate()
    return r0.value, Outcome(
        (r0.value, operator.r0_averaged().value, growth.value),
        valid=r0.valid + growth.valid,
        resolved=r0.resolved + growth.resolved,
        solved=r0.solved + growth.solved,
        can_refine=r0.can_refine,
    )


def _at_once(model: Model, settings: Settings) -> Outcome:
    def r0(model: Model) -> tuple[Scalar, tuple[Outcome, Array | np.ndarray]]:
        operator = next_generation(model, settings)
        value, outcome = _answers(operator)
        return value, (outcome, np.zeros(0) if is_renewal(model) else operator.disease_free())

    slopes, (outcome, state) = jax.grad(r0, has_aux=True)(model)
    return outcome._replace(value=(outcome.value, state, ravel_pytree(slopes)[0]))


def _moving(operator: Periodic) -> PyTree:
    """The parts that R0 depends on."""
    return operator.seasons[:3], operator.means.r0


@compiled(static_argnums=1)
def _with_pullback(model: Model, settings: Settings) -> tuple[Periodic, Callable]:
    """Traced once, for its shapes and for `_linearised`."""

    def build(model: Model) -> tuple[PyTree, Periodic]:
        operator = Periodic.of(model, settings)
        return _moving(operator), operator

    _, pullback, operator = jax.vjp(build, model, has_aux=True)
    return operator, pullback


@functools.partial(remembered, static_argnums=1)
def _periodic_like(model: Model, settings: Settings) -> tuple[jax.tree_util.PyTreeDef, tuple] | None:
    """The structure and the shapes of the model's operator, if that is a `Periodic`."""
    if builder_for(model, settings) != Periodic.of:
        return None
    leaves, structure = jax.tree.flatten(_with_pullback.eval_shape(model, settings)[0])
    return structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in leaves)


@compiled(static_argnums=2)
def _linearised(model: Model, by_operator: PyTree, settings: Settings) -> tuple[Periodic, Float[Array, " numbers"]]:
    """The operator, and the gradient for the model's numbers that follows from one for the operator."""
    operator, pullback = _with_pullback(model, settings)
    return operator, ravel_pytree(pullback(by_operator))[0]


@compiled
def _floquet(operator: Periodic) -> tuple[Outcome, PyTree]:
    def r0(moving: PyTree) -> tuple[Scalar, Outcome]:
        seasons, means = Seasons._make([*moving[0], operator.seasons.period]), operator.means._replace(r0=moving[1])
        return _answers(dataclasses.replace(operator, seasons=seasons, means=means))

    return jax.grad(r0, has_aux=True)(_moving(operator))[::-1]
