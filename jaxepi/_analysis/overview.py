"""Everything that `jaxepi r0` reports about a model, as plain values."""

from typing import NamedTuple

import jax
import numpy as np

from .._model.model import Model
from .disease_free import disease_free
from .periods import period
from .thresholds import growth_rate, r0, r0_averaged


class ThresholdOverview(NamedTuple):
    r0: float
    r0_averaged: float
    growth_rate: float
    period: float | None
    disease_free: dict[str, np.ndarray]
    gradient: dict[str, float]
    elasticity: dict[str, float]


def threshold_overview(model: Model, *, rtol: float | None = None, slices: int | None = None) -> ThresholdOverview:
    value = float(r0(model, rtol=rtol, slices=slices))
    gradient = jax.grad(lambda model: r0(model, rtol=rtol, slices=slices))(model).parameters
    values = model.parameters
    return ThresholdOverview(
        value,
        float(r0_averaged(model, rtol=rtol, slices=slices)),
        float(growth_rate(model, rtol=rtol, slices=slices)),
        period(model),
        {name: np.asarray(people) for name, people in disease_free(model).items()},
        {name: float(slope) for name, slope in gradient.items()},
        {name: float(slope * values[name]) / value if value else np.nan for name, slope in gradient.items()},
    )
