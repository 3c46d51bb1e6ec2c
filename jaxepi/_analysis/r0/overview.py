"""Everything that `jaxepi r0` reports about a model, from one compiled computation."""

from typing import NamedTuple

import diffrax
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._compilation import compiling_quickly, remembered
from ..._errors import SolveError, shorten
from ..._model.model import Model
from ..._network.declarations import is_renewal
from ..._network.layout import Layout, Shape
from ..._network.memory import network_of
from ..._numerics.status import deliver
from ..periods import period
from .base import NextGeneration, Outcome, Settings, stage
from .evaluation import NO_GRADIENT, infected_entries, next_generation, refined
from .large import LARGE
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
        outcome = refined(lambda finer: stage(_overview, model, settings=finer), settings)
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


def _overview(model: Model, settings: Settings) -> Outcome:
    def r0(model: Model) -> tuple[Array, tuple[Outcome, Outcome, NextGeneration]]:
        operator = next_generation(model, settings)
        outcome, growth = operator.r0_and_growth_rate()
        return outcome.value, (outcome, growth, operator)

    (value, (outcome, growth, operator)), slopes = jax.value_and_grad(r0, has_aux=True)(model)
    state = np.zeros(0) if is_renewal(model) else operator.disease_free()
    return Outcome(
        ((value, operator.r0_averaged().value, growth.value), state, ravel_pytree(slopes)[0]),
        valid=outcome.valid + growth.valid,
        resolved=outcome.resolved + growth.resolved,
        solved=outcome.solved + growth.solved,
        can_refine=outcome.can_refine,
    )
