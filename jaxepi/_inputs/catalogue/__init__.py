"""Ready-made models by name."""

from collections.abc import Callable

from ..._model.model import Model
from .basic import SEIR, seasonal_seir

CATALOGUE: dict[str, Callable[[], Model]] = {"seir": SEIR, "seasonal_seir": seasonal_seir}
