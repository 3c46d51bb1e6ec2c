"""The curves of steady states in one parameter, and Newton's method onto them.

A place on a curve is the vector u: the weighted logarithms of the entries, then the parameter's share of its range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._analysis.endemic.equations import growth, newton_residual, pull, spectrum
from ..._analysis.endemic.recurrence import Recurrence, Settings
from ..._analysis.endemic.structure import conserved_totals, in_use
from ..._compilation import compiled
from ..._model.model import Model
from ..._numerics.precision import by_precision, epsilon, float_type

Place = Float[np.ndarray, " n+1"]
Occupied = Bool[np.ndarray, " n"]
# A change of an entry by a factor e counts as much as this share of the parameter's range.
WEIGHT = 0.1
_MOST_ITERATIONS = 12


class Local(NamedTuple):
    """The equations at one place, with their derivatives by log y and the parameter, and the linearised model."""

    residual: Float[np.ndarray, " n"]
    slopes: Float[np.ndarray, "n n+1"]
    value: Float[np.ndarray, " n"]
    jacobian: Float[np.ndarray, "n n"]
    scale: Float[np.ndarray, " n"]
    spectrum: Complex[np.ndarray, " n"]
    neutral: Bool[np.ndarray, " n"]
    is_valid: Bool[np.ndarray, ""]


class Point(NamedTuple):
    """A steady state. `tangent` has length 1, and `spectrum` leaves out the conserved totals."""

    u: Place
    occupied: Occupied
    tangent: Place
    spectrum: Complex[np.ndarray, " modes"]
    growth: Float[np.ndarray, " modes"]

    @property
    def y(self) -> Float[np.ndarray, " n"]:
        return state_of(self.u, self.occupied)


def state_of(u: Place, occupied: Occupied) -> Float[np.ndarray, " n"]:
    return np.where(occupied, np.exp(np.minimum(u[:-1] / WEIGHT, 700)), 0.0)


def place_of(y: Float[np.ndarray, " n"], share: float) -> Place:
    return np.append(WEIGHT * np.log(np.where(y > 0, y, 1.0)), share)


def along(size: int, axis: int) -> Place:
    """The unit vector of one coordinate of a place."""
    return np.eye(size + 1)[axis]


class Curves:
    """A model's steady states as one parameter goes from `low` to `high`."""

    def __init__(self, model: Model, name: str, low: float, high: float, settings: Settings):
        self.model, self.name, self.low, self.high, self.settings = model, name, low, high, settings
        recurrence = Recurrence(model, settings)
        self.layout, self.infected, self.period = recurrence.layout, recurrence.infected, recurrence.period

    def value(self, share: float) -> float:
        return self.low * (1 - share) + self.high * share

    def state(self, y: Float[np.ndarray, "*points n"]) -> dict[str, np.ndarray]:
        return self.layout.split(y)  # type: ignore[arg-type, return-value]

    def model_at(self, share: float, y: Float[np.ndarray, " n"] | None = None) -> Model:
        """The model at this share of the range, starting from `y` if that is given."""
        changes: dict = {self.name: np.float64(self.value(min(max(share, 0.0), 1.0)))}
        return _replaced(self.model, changes if y is None else changes | {"initial": self.state(y)})

    def local(self, y: Float[np.ndarray, " n"], share: float) -> Local:
        value = np.asarray(self.value(share), dtype=float_type())
        return Local(*jax.device_get(_local(self.model, self.name, self.settings, value, y)))

    def correct(self, u: Place, occupied: Occupied, normal: Place) -> Point | None:
        """The steady state in the plane through `u` across `normal`, with its tangent on that side; None on failure."""
        unknown, tolerance = np.append(occupied, True), by_precision(1e-6, 1e-3)
        noise = 10 * (epsilon() if self.period is None else self.settings.rtol)
        units = np.append(np.full(len(occupied), 1 / WEIGHT), self.high - self.low)
        u, moved = u.copy(), np.inf
        for _ in range(_MOST_ITERATIONS):
            local = self.local(state_of(u, occupied), u[-1])
            matrix = np.vstack([local.slopes * units, normal])[np.ix_(unknown, unknown)]
            right = np.column_stack([np.append(-local.residual, 0.0), along(len(occupied), -1)])[unknown]
            if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
                return None
            step, tangent = np.zeros((2, len(u)))
            try:
                step[unknown], tangent[unknown] = np.linalg.solve(matrix, right).T
            except np.linalg.LinAlgError:
                return None
            before, moved = moved, np.abs(step).max() / WEIGHT
            if not moved < max(10 * before, tolerance):
                return None
            u += step / max(moved / 2, 1.0)
            # The spectrum belongs to the place before this step, so that must be noise, or the square of a short one.
            if moved < noise or max(before, moved) < tolerance:
                values = local.spectrum[~local.neutral]
                rates = np.asarray(growth(values, is_map=self.period is not None))  # type: ignore[arg-type]
                point = Point(u, occupied, tangent / np.linalg.norm(tangent), values, rates)
                return point if local.is_valid and not local.value[~occupied].any() else None
        return None


@compiled
def _replaced(model: Model, changes: dict) -> Model:
    """Compiled, because checking a model anew takes longer than solving it."""
    return model.replace(changes)


@compiled(static_argnames=("name", "settings"))
def _local(model: Model, name: str, settings: Settings, parameter: Float[ArrayLike, ""], y: Array) -> tuple:
    recurrence = Recurrence(model.replace({name: parameter}), settings)
    scale, speed, conserved = recurrence.scale(y), recurrence.speed(y), conserved_totals(recurrence)

    def shifted(shift: Float[Array, " n+1"]) -> tuple:
        moved = Recurrence(model.replace({name: parameter + shift[-1]}), settings)
        value, passage = moved.evaluate(y + scale * shift[:-1], settings.rtol)
        return (value, moved.initial), (value, passage)

    (raw, by_initial), (value, passage) = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(y) + 1))
    residual, slopes = newton_residual(recurrence, y, value / speed, raw / speed, scale)
    (excess, by_excess), (by_parameter, _) = jax.jvp(
        lambda initial: pull(conserved, y, initial, y > 0), (recurrence.initial,), (by_initial[:, -1],)
    )
    jacobian = raw[:, :-1] / scale[:, None]
    values = spectrum(jacobian, conserved * scale[None], is_map=recurrence.cycle is not None)
    slopes -= jnp.column_stack([by_excess, by_parameter])
    is_valid = ~passage.backwards.any()
    return residual - excess, slopes, value, jacobian, scale, values, in_use(conserved)[::-1], is_valid
