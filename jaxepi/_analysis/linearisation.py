"""The infected compartments linearised about the disease-free state: new infections F and all other transfers V."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._errors import ModelError
from .._model.dynamics import Dynamics, Upcoming
from .._model.forcings import BUILT_IN
from .._model.layout import Layout
from .._model.model import Model
from .._numerics import mesh as meshes
from .._numerics.autodiff import by_forward_jacobian, known_value
from .._numerics.precision import by_precision, epsilon
from .._numerics.products import Stack
from .._numerics.series import Polynomials
from .._numerics.status import Status, concrete
from .diagnosis import negative_rate
from .disease_free import find_disease_free, generic
from .orbit import InfectionFree, Uninfected
from .periods import Cycle, claimed_period_holds, model_cycle

Matrix = Float[Array, "infected infected"]
_SLICES_PER_OSCILLATION = 12


class Seasons(NamedTuple):
    """F and V on each slice of the period, and what pulses do to the infected at the end of each."""

    new: Polynomials
    transfers: Polynomials
    jumps: Stack | None
    period: Float[Array, ""]


class Linearisation(NamedTuple):
    """The means of F and V, their course if the model is periodic, and whether they can be trusted.

    `has_exits` is apart because R0 needs it and the growth rate does not.
    """

    new: Matrix
    transfers: Matrix
    seasons: Seasons | None
    status: Status
    has_exits: Status
    resolved: Bool[Array, ""]


def linearise(model: Model, rtol: float, slices: int | None) -> Linearisation:
    """Outside compiled code, a mesh that was left to us and proves too coarse is made finer."""
    for refinement in (1, 4, 16):
        linear = _linearise(model, rtol, slices, refinement)
        resolved = concrete(linear.resolved)
        if slices is not None or resolved is None or resolved:
            break
    return linear


def check_has_infection(dynamics: Dynamics) -> None:
    if not any(link.is_infection for link in dynamics.links.values()):
        raise ModelError("The model has no infection flow. Mark one with Infection(...), or with => in a model file.")


def flow_slopes(
    dynamics: Dynamics, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming = None
) -> tuple[dict[str, Float[Array, "*shape infected"]], dict[str, Array]]:
    """Each rate's derivative with respect to the infected, where there are none, and the rate itself."""

    def rates(infected: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        return (dynamics.rates(t, dynamics.assemble(infected, y), upcoming),) * 2

    return jax.jacfwd(rates, has_aux=True)(jnp.zeros(len(dynamics.infected)))


def matrices(dynamics: Dynamics, slopes: dict[str, Array]) -> Float[Array, "2 infected infected"]:
    """F and V. An infection that starts from an infected compartment is still a loss to that compartment."""
    infected = dynamics.model.infected
    infections = {name: slope for name, slope in slopes.items() if dynamics.links[name].is_infection}
    others = {name: slope for name, slope in slopes.items() if name not in infections}

    def columns(infections: dict[str, Array], others: dict[str, Array]) -> Array:
        new = dynamics.change(infections, infected, leaving=False)
        losses = dynamics.change(infections, infected, arriving=False) + dynamics.change(others, infected)
        return jnp.stack([new, -losses])

    return jax.vmap(columns, in_axes=-1, out_axes=-1)(infections, others)


def _sample(dynamics: Dynamics, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming) -> tuple[Array, Array]:
    """F and V at one time, and for each flow's entries the least slope, or for one among the uninfected its rate."""
    slopes, rates = flow_slopes(dynamics, t, y, upcoming)
    total = jnp.abs(y).sum() + epsilon()
    least = {
        name: slopes[name].min(-1) + 0 * slopes[name].sum(-1)
        if set(link.ends).intersection(dynamics.model.infected)
        else rates[name] / total
        for name, link in dynamics.links.items()
    }
    return matrices(dynamics, slopes), jax.lax.stop_gradient(dynamics.flow_layout.join(least))


def _sample_period(model: Model, y0: Uninfected, mesh: meshes.Mesh) -> tuple[meshes.Samples, tuple[Array, Array]]:
    free = InfectionFree(Dynamics(model))

    def orbit(inputs: tuple[Model, Uninfected, meshes.Mesh]) -> tuple[Array, Array]:
        states, _, ok = InfectionFree(Dynamics(inputs[0])).orbit(*inputs[1:])
        return states, ok

    states, ok = (y0, jnp.array(True)) if free.cycle is None else by_forward_jacobian(orbit)((model, y0, mesh))
    axis = None if free.cycle is None else 0
    along_slices = jax.vmap(functools.partial(_sample, free.dynamics), in_axes=(0, axis, 0), out_axes=-1)
    samples, least = jax.vmap(along_slices, in_axes=(0, axis, None))(mesh.times, states, mesh.upcoming)
    return samples, (least.min((0, 2)) + 0 * least.sum((0, 2)), ok)


@functools.partial(jax.jit, static_argnames=("rtol", "slices", "refinement"))
def _linearise(model: Model, rtol: float, slices: int | None, refinement: int) -> Linearisation:
    dynamics = Dynamics(model)
    check_has_infection(dynamics)
    cycle = model_cycle(dynamics)
    y0, status = find_disease_free(model, InfectionFree(dynamics))
    if cycle is None:
        samples, least = _sample(dynamics, 0.0, y0, None)
        status = status.then(_signs(dynamics, least, samples[1][..., None]))
        return Linearisation(*samples, None, status, _has_exits(dynamics, samples[1]), jnp.array(True))

    everywhere = generic(dynamics.assemble(jnp.zeros(len(dynamics.infected)), y0))
    status = claimed_period_holds(dynamics, cycle.period, everywhere, dynamics.links).then(status)
    count = slices or refinement * _first_slices(dynamics, cycle)
    constant = jax.lax.stop_gradient((model, y0))
    cuts, samples, (least, followed), resolved = meshes.refine(
        functools.partial(_sample_period, *constant), cycle.period, _cycle(constant[0]).clocks, count, rtol
    )
    mesh = meshes.cut(cycle.period, cycle.clocks, cuts)
    samples = known_value(samples, lambda inputs: _sample_period(*inputs)[0], (model, y0, mesh))
    status = status.require(followed, "The disease-free orbit is too stiff to follow. Raise `slices`.")
    status = status.then(_signs(dynamics, least, jnp.moveaxis(samples[:, 1], 0, -1)))
    resolved = resolved | ~status.ok
    status = status.require(
        resolved,
        "The rates vary too sharply within the period to meet the tolerance. Declare the times at which they jump or "
        "bend as breakpoints, or raise `slices`.",
    )
    new, transfers = meshes.integral(samples, mesh) / cycle.period
    jumps, pulse_transfers = _pulses(dynamics, mesh)
    polynomials = meshes.polynomials(samples, mesh)
    seasons = Seasons(polynomials[:, 0], polynomials[:, 1], jumps, jnp.full((), cycle.period))
    transfers = transfers + pulse_transfers
    return Linearisation(new, transfers, seasons, status, _has_exits(dynamics, transfers), resolved)


def _first_slices(dynamics: Dynamics, cycle: Cycle) -> int:
    """Rates that use the time itself may hide kinks, and an orbit has transients. Both need slices to spare."""
    drivers = {driver for link in dynamics.links.values() for driver in link.drivers}
    is_plain = all(isinstance(dynamics.forcings.get(driver), BUILT_IN) for driver in drivers)
    least = 32 if is_plain and InfectionFree(dynamics).cycle is None else 64
    return max(least, _SLICES_PER_OSCILLATION * cycle.oscillations)


def _cycle(model: Model) -> Cycle:
    cycle = model_cycle(Dynamics(model))
    assert cycle is not None
    return cycle


def _pulses(dynamics: Dynamics, mesh: meshes.Mesh) -> tuple[Stack | None, Matrix]:
    """What pulses do to the infected after each slice, and the steady transfers that would leave as many behind."""
    model, size = dynamics.model, len(dynamics.infected)
    pulses = {name: pulse for name, pulse in model.pulses.items() if pulse.source in model.infected}
    steady = jnp.zeros((size, size))
    if not pulses:
        return None, steady
    layout = Layout({name: dynamics.layout.shapes[name] for name in model.infected})
    for pulse in pulses.values():
        # Moving everybody would take an infinite rate.
        fraction = pulse.fraction - jax.lax.stop_gradient(jnp.maximum(pulse.fraction - (1 - epsilon()), 0.0))
        rate = jnp.broadcast_to(-jnp.log1p(-fraction) * pulse.at.size / pulse.period, layout.shapes[pulse.source])
        source = layout.positions([pulse.source])
        steady = steady.at[source, source].add(rate.ravel())
        if pulse.target in model.infected:
            steady = steady.at[layout.positions([pulse.target]), source].add(-rate.ravel())

    def jump(infected: Array, event: Array) -> Array:
        y = dynamics.assemble(infected, jnp.zeros(len(dynamics.uninfected)))
        return dynamics.jump(event, y)[0][dynamics.infected]

    return jax.vmap(jax.jacfwd(jump), in_axes=(None, 0), out_axes=-1)(jnp.zeros(size), mesh.event), steady


def _signs(dynamics: Dynamics, least: Float[Array, " flows"], transfers: Float[Array, "n n ..."]) -> Status:
    """Test that the linear system keeps the infected non-negative, on which all the theory rests."""
    flows, transfers = dynamics.flow_layout, jax.lax.stop_gradient(transfers).reshape(*transfers.shape[:2], -1)
    rounding = by_precision(1e-11, 1e-5) * jnp.abs(transfers).max()
    undefined = [
        f"The rate of flow {name!r} is NaN or infinitely steep at the disease-free state. Look for a division by an "
        "empty population, or a power of the infected below 1."
        for name in flows.shapes
    ]
    off_diagonal = (transfers.max(-1) * (1 - np.eye(len(transfers)))).max(1)
    layout = Layout({name: dynamics.layout.shapes[name] for name in dynamics.model.infected})
    overdrawn = [
        f"Compartment {name!r} is driven below zero: a rate out of it does not fall to zero with {name}."
        for name in layout.shapes
    ]
    return (
        Status()
        .require(~flows.any_in_each(~jnp.isfinite(least)), undefined)
        .require(~flows.any_in_each(least < -rounding), [negative_rate(name) for name in flows.shapes])
        .require(~layout.any_in_each(off_diagonal > rounding), overdrawn)
    )


def _has_exits(dynamics: Dynamics, transfers: Matrix) -> Status:
    """Test that whoever enters an infected compartment spends a finite time in it."""
    transfers = jax.lax.stop_gradient(transfers)
    leaving = jnp.diagonal(transfers)
    # Per visit the stay is 1 here, so the diagonal counts visits: huge on a closed loop, negative on a growing one.
    leak = 16 * epsilon()
    visits = jnp.diagonal(
        jnp.linalg.inv(transfers / jnp.where(leaving > 0, leaving, 1.0)[None] + leak * np.eye(len(leaving)))
    )
    layout = Layout({name: dynamics.layout.shapes[name] for name in dynamics.model.infected})
    messages = [
        f"Infected compartment {name!r} has no exit, so R0 is infinite. Add a recovery or a death with a positive "
        f"rate, or take {name} out of `infected`."
        for name in layout.shapes
    ]
    return Status().require(~layout.any_in_each(~((visits > 0) & (visits < 0.01 / leak))), messages)
