"""A periodic model with many infected entries as an operator on vectors: F and V are never stored over the period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._model.model import Model
from ..._network.dynamics import Dynamics
from ..._network.slopes import infected_slopes
from ..._numerics.integrate.linear import Accuracy
from ..._numerics.shapes import Matrix, Scalar, Vector
from ..._numerics.spectral import matrix_free
from ..._numerics.spectral import mesh as meshes
from ..._numerics.status import Status
from .base import Outcome, Settings, stage
from .checks import keeps_signs
from .constant import Means, next_generation_radius
from .linearisation import Linearisation, infections, jump, sample, uninfected_at_nodes
from .periodic import OnMesh, Periodic, pulses, sample_period, solved

# With more infected entries than this, carrying vectors round the period is faster than multiplying matrices.
LARGE = 40


class Course(NamedTuple):
    """The mesh, the disease-free state, at each node if it varies, and what pulses add to the mean of V."""

    mesh: meshes.Mesh
    uninfected: Float[Array, "*nodes_and_slices uninfected"]
    pulsed: Matrix | float


class Large(OnMesh):
    """Its `means` are rough: enough for the checks, and for a first guess at R0."""

    model: Model
    course: Course

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Large":
        means, resolved, course = stage(
            _linearise, model, rtol=settings.accuracy.rtol, slices=settings.slices, attempt=settings.attempt
        )
        return cls(means=means, resolved=resolved, settings=settings, model=model, course=course)

    def r0(self) -> Outcome:
        return self.outcome(
            *stage(_r0, self.model, self.course, self.means.r0, accuracy=self.settings.accuracy), needs_exits=True
        )

    def r0_averaged(self) -> Outcome:
        return self.outcome(stage(_r0_averaged, self.model, self.course), needs_exits=True)

    def growth_rate(self) -> Outcome:
        return self.outcome(*stage(_growth_rate, self.model, self.course, accuracy=self.settings.accuracy))

    def monodromy(self) -> Outcome:
        return Periodic.of(self.model, self.settings).monodromy()


def _means_in_turn(dynamics: Dynamics, course: Course, nodes: Array, weights: Array) -> tuple[Array, Array, Matrix]:
    """The means of F and V over these nodes, the least slopes and the largest V, one time after another."""
    mesh, size = course.mesh, len(dynamics.infected)
    shares = weights[:, None] * mesh.widths[None] / mesh.edges[-1]

    @jax.checkpoint
    def add(totals: tuple, number: Array) -> tuple[tuple, None]:
        position, index = jnp.divmod(number, len(mesh.event))
        node = nodes[position]
        y = course.uninfected if course.uninfected.ndim == 1 else course.uninfected[node, index]
        pair, least = sample(dynamics, mesh.times[node, index], y, mesh.upcoming[index])
        largest = jnp.maximum(totals[2], jax.lax.stop_gradient(pair[1]))
        return (totals[0] + shares[position, index] * pair, jnp.minimum(totals[1], least), largest), None

    first = (jnp.zeros((2, size, size)), jnp.full((2, dynamics.flow_layout.size), jnp.inf), jnp.zeros((size, size)))
    return jax.lax.scan(add, first, jnp.arange(shares.size))[0]


def _linearise(model: Model, rtol: float, slices: int | None, attempt: int) -> tuple[Means, Status, Course]:
    linear = Linearisation(model)
    mesh, _, least, status, resolved = sample_period(linear, rtol, slices, attempt, probes=True)
    course = Course(mesh, uninfected_at_nodes(model, linear.free, linear.uninfected, mesh)[0], pulses(linear, mesh)[1])
    middle = jnp.array([meshes.DEGREE // 2])
    (new, transfers), entrywise, largest = _means_in_turn(linear.dynamics, course, middle, jnp.ones(1))
    status = status.then(keeps_signs(linear.dynamics, jnp.minimum(least, entrywise), largest))
    return Means.of(linear, new, transfers + course.pulsed, status), resolved, course


def _r0_averaged(model: Model, course: Course) -> Scalar:
    dynamics, nodes = Dynamics(model), jnp.arange(meshes.DEGREE + 1)
    (new, transfers), _, _ = _means_in_turn(dynamics, course, nodes, jnp.asarray(meshes.WEIGHTS) / 2)
    return next_generation_radius(dynamics, new, transfers + course.pulsed)


def _r0(model: Model, course: Course, rough: Scalar, accuracy: Accuracy) -> tuple[Scalar, Status]:
    value, ok = matrix_free.critical_divisor(*_operator(model, course, accuracy), rough)
    return value, solved(ok)


def _growth_rate(model: Model, course: Course, accuracy: Accuracy) -> tuple[Scalar, Status]:
    log_radius, ok = matrix_free.log_radius(*_operator(model, course, accuracy))
    return log_radius / course.mesh.edges[-1], solved(ok)


def _operator(model: Model, course: Course, accuracy: Accuracy) -> tuple[matrix_free.Operator, PyTree, PyTree]:
    """The operator, the numbers that it depends on, and its structure."""
    mesh, size = course.mesh, len(Dynamics(model).infected)
    operator = matrix_free.Operator(rate=_rate, jump=_jump, size=size, slices=len(mesh.event), accuracy=accuracy)
    return operator, (model, mesh.edges, course.uninfected), (mesh.upcoming, mesh.event)


def _rate(numbers: PyTree, structure: PyTree, gain: Array, index: Int[Array, ""], clock: Array, w: Vector) -> Vector:
    (model, edges, uninfected), (upcoming, _) = numbers, structure
    half_width = (edges[index + 1] - edges[index]) / 2
    y = uninfected if uninfected.ndim == 1 else meshes.interpolate(uninfected[:, index], clock)
    dynamics, t = Dynamics(model), edges[index] + (clock + 1) * half_width
    slopes = infected_slopes(dynamics, t, y, upcoming[index], w[:, None])[0][:, 0]
    # Sums of whole flows are quicker than `matrices` here, above all in reverse, where its gathers become scatters.
    is_new = np.isin(np.arange(len(slopes)), infections(dynamics.network).flows)
    arriving = dynamics.change(jnp.where(is_new, gain * slopes, slopes), model.infected, leaving=False)
    return half_width * (arriving + dynamics.change(slopes, model.infected, arriving=False))


def _jump(numbers: PyTree, structure: PyTree, index: Int[Array, ""], w: Vector) -> Vector:
    return jump(Dynamics(numbers[0]), structure[1][index], w)
