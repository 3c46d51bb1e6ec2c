"""The infected compartments linearised about the disease-free state: new infections F and all other transfers V."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._model.model import Model
from ..._network.declarations import is_renewal
from ..._network.dynamics import Dynamics, Upcoming
from ..._network.network import Network
from ..._network.slopes import infected_slopes
from ..._network.transfers import Transfers
from ..._numerics.autodiff import by_forward_jacobian, known_value
from ..._numerics.decays import mean_decay
from ..._numerics.integrate.clocks import Clock
from ..._numerics.integrate.events import FREE, Sides
from ..._numerics.integrate.schedule import Schedule
from ..._numerics.kernels import fold
from ..._numerics.precision import epsilon
from ..._numerics.shapes import Matrix
from ..._numerics.spectral import mesh as meshes
from ..._numerics.spectral.products import Stack, diagonal
from ..._numerics.status import Status
from ..disease_free.orbit import InfectionFree, Uninfected
from ..disease_free.start import generic
from ..disease_free.state import locate_disease_free
from ..periods import claimed_period_holds, model_cycle, scattered
from .checks import Least, check_can_invade, keeps_signs
from .switch_times import may_switch, switch_times

# F, V and, for a model with delays, the part of V that is departures.
Matrices = Float[Array, "parts infected columns"]


def infections(network: Network) -> Transfers:
    """The arrivals among the infected that are new infections."""
    transfers = network.transfers.within(network.infected)
    return transfers.where(_are_new(network, transfers))


def _are_new(network: Network, transfers: Transfers) -> Bool[np.ndarray, " transfers"]:
    flows = network.flow_layout.positions(name for name, link in network.links.items() if link.is_infection)
    return np.isin(transfers.flows, flows) & (transfers.amounts > 0)


def matrices(dynamics: Dynamics, slopes: Float[Array, "flows columns"]) -> Matrices:
    """An infection that starts from an infected compartment is still a loss to that compartment."""
    arrivals = dynamics.network.transfers.within(dynamics.infected)
    losses, are_new = arrivals._replace(amounts=-arrivals.amounts), _are_new(dynamics.network, arrivals)
    parts = [arrivals.where(are_new), losses.where(~are_new)]
    if dynamics.stays or is_renewal(dynamics.model):
        parts.append(losses.where(losses.amounts > 0))
    return jnp.stack([jax.vmap(part.change, in_axes=1, out_axes=1)(slopes) for part in parts])


def sample(
    dynamics: Dynamics, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming, directions: Array | None = None
) -> tuple[Matrices, Least]:
    """The matrices at one time, and what the checks need."""
    slopes, rates = infected_slopes(dynamics, t, y, upcoming, directions)
    links, layout = dynamics.links.items(), dynamics.flow_layout

    def among(names: list[str]) -> np.ndarray:
        return np.isin(np.arange(layout.size), layout.positions(names))

    with_infected = among([name for name, link in links if set(link.ends).intersection(dynamics.model.infected)])
    least = jnp.where(with_infected, _least(slopes, 1), rates / (jnp.abs(y).sum() + epsilon()))
    least = least * ~among([name for name, link in links if link.is_exchange])
    both = jnp.stack([least, jnp.where(with_infected & (jnp.abs(rates) > 0), -1.0, 0.0)])
    return matrices(dynamics, slopes), jax.lax.stop_gradient(jnp.where(among(list(dynamics.stays))[None], 0.0, both))


def _least(values: Array, axis: int) -> Array:
    """The least, or minus infinity if any is not finite."""
    return fold(jax.lax.min, jnp.where(jnp.isfinite(values), values, -jnp.inf), axis)


def uninfected_at_nodes(model: Model, free: InfectionFree, y0: Uninfected, mesh: meshes.Mesh) -> tuple[Array, Array]:
    """The disease-free state, at each node if it varies, and whether it could be followed. `free` is the model's."""

    def orbit(in_reverse: bool, inputs: tuple[Model, Uninfected, meshes.Mesh]) -> tuple[Array, Array]:
        states, _, ok = InfectionFree(Dynamics(inputs[0], delays=True), in_reverse=in_reverse).orbit(*inputs[1:])
        return states, ok

    if free.cycle is None:
        return y0, jnp.array(True)
    reversible = functools.partial(orbit, True) if free.needs_reverse else None
    return by_forward_jacobian(functools.partial(orbit, False), reversible=reversible)((model, y0, mesh))


def _sample_period(probes: bool, model: Model, y0: Uninfected, mesh: meshes.Mesh) -> tuple[meshes.Samples, tuple]:
    """The matrices at each node, or only their products with one vector, which is enough to shape the mesh."""
    dynamics = Dynamics(model, delays=True)
    states, followed = uninfected_at_nodes(model, InfectionFree(dynamics), y0, mesh)
    probe = jnp.asarray(0.5 + scattered(len(dynamics.infected)))[:, None] if probes else None
    axis = None if states.ndim == 1 else 0
    along_slices = jax.vmap(functools.partial(sample, dynamics, directions=probe), in_axes=(0, axis, 0), out_axes=-1)
    samples, least = jax.vmap(along_slices, in_axes=(0, axis, None))(mesh.times, states, mesh.upcoming)
    return samples, (_least(least, 0).min(-1), followed)


class Sampled(NamedTuple):
    """What `sample` gives over a period, whether that period and its orbit hold, and whether the mesh is enough."""

    mesh: meshes.Mesh
    samples: meshes.Samples
    least: Least
    status: Status
    resolved: Status


class Breakpoints(NamedTuple):
    """The model's clocks, then that of its switches if it has a `schedule`; whether that holds, and is whole."""

    clocks: Sequence[Clock | None]
    schedule: Schedule | None
    status: Status
    resolved: Status


def upcoming_with(
    dynamics: Dynamics, events: Int[Array, "*batch clocks"], memory: Sides
) -> Int[Array, "*batch pieces"]:
    """Every trigger as `memory` has it, and every switch as the time and the state put it."""
    if not memory.size:
        return events
    sides = jnp.where(dynamics.network.sides.remember, memory, FREE)
    return jnp.concatenate([events, jnp.broadcast_to(sides, (*events.shape[:-1], len(sides)))], axis=-1)


def with_sides(dynamics: Dynamics, mesh: meshes.Mesh, schedule: Schedule | None, memory: Sides) -> meshes.Mesh:
    """The mesh with the sides of the switches in place of the events of clocks that are not the model's own."""
    own = len(dynamics.clocks)
    if schedule is None:
        return mesh._replace(upcoming=upcoming_with(dynamics, mesh.upcoming[:, :own], memory))
    return mesh._replace(upcoming=schedule.with_sides(mesh.upcoming[:, : own + 1]))


class Linearisation:
    """A model at its disease-free state. Build it inside the function that is being traced."""

    def __init__(self, model: Model):
        self.model, self.dynamics = model, Dynamics(model, delays=True)
        check_can_invade(self.dynamics)
        self.free = InfectionFree(self.dynamics)
        self.cycle = model_cycle(self.dynamics)
        self.uninfected, self.memory, self._status = locate_disease_free(model, self.free)
        self.state = jax.lax.stop_gradient(self.free.whole(self.uninfected))

    def steady(self) -> tuple[Matrices, Status]:
        """The matrices of a constant model."""
        parts, least = sample(self.dynamics, 0.0, self.uninfected, self.free.steady(self.memory))
        return parts, self._status.then(keeps_signs(self.dynamics, least, parts[1]))

    def breakpoints(self, capacity: int) -> Breakpoints:
        """Switches are located, and take `capacity` cuts between them. Those left over are spread evenly."""
        assert self.cycle is not None
        if not may_switch(self.free):
            return Breakpoints(self.cycle.clocks, None, Status(), Status())
        schedule, status, fits = switch_times(self.model, self.uninfected, self.memory, capacity)
        message = f"The rates switch more than {capacity} times in one period. Raise `slices` above their number."
        return Breakpoints([*self.cycle.clocks, schedule.clock], schedule, status, Status().require(fits, message))

    def over_period(self, breaks: Breakpoints, slices: int, rtol: float, probes: bool = False) -> Sampled:
        """Sample on a mesh that is cut at the breakpoints, and `slices` times more where the rates need it."""
        assert self.cycle is not None
        dynamics, period, inputs = self.dynamics, self.cycle.period, (self.model, self.uninfected)
        at_nodes = functools.partial(_sample_period, probes)
        sided = functools.partial(with_sides, dynamics, schedule=breaks.schedule, memory=self.memory)
        fixed, fixed_clocks = jax.lax.stop_gradient((inputs, breaks.clocks))
        cuts, samples, (least, followed), resolved = meshes.refine(
            lambda mesh: at_nodes(*fixed, sided(mesh)), period, fixed_clocks, slices, rtol
        )
        mesh = sided(meshes.cut(period, breaks.clocks, cuts))
        with_rates = [name for name in dynamics.links if name not in dynamics.stays]
        return Sampled(
            mesh=mesh,
            samples=samples if probes else known_value(samples, lambda x: at_nodes(*x)[0], (*inputs, mesh)),
            least=least,
            status=claimed_period_holds(dynamics, period, generic(self.state), with_rates)
            .then(self._status)
            .then(breaks.status)
            .require(followed, "The disease-free orbit is too stiff to follow. Raise `slices`."),
            resolved=breaks.resolved.require(
                resolved,
                "The rates vary too sharply within the period to meet the tolerance. Declare the times at which they "
                "jump or bend as breakpoints, or raise `slices`.",
            ),
        )


def jump(dynamics: Dynamics, event: Array, infected: Float[Array, " infected"]) -> Float[Array, " infected"]:
    """A few infected after an event. Only fractions of them are moved, so this is linear."""
    return dynamics.jump(event, dynamics.assemble(infected, jnp.zeros(len(dynamics.uninfected))))[0][dynamics.infected]


def jumps(dynamics: Dynamics, mesh: meshes.Mesh) -> Stack:
    """What pulses do to the infected after each slice."""
    of_event = jax.jacfwd(functools.partial(jump, dynamics), argnums=1)
    return jax.vmap(of_event, in_axes=(0, None), out_axes=-1)(mesh.event, jnp.zeros(len(dynamics.infected)))


def as_exponents(jumps: Stack) -> tuple[Float[Array, "n slices"], Stack]:
    """For each pulse, minus the logarithm of the share that it leaves, and the shares that it moves elsewhere."""
    kept = diagonal(jumps)
    # Taking everybody would have an infinite exponent.
    kept = kept + jax.lax.stop_gradient(jnp.maximum(epsilon() - kept, 0.0))
    return -jnp.log(kept), jumps * (1 - np.eye(len(jumps)))[..., None]


def as_steady_transfers(jumps: Stack, period: float) -> Matrix:
    """The V that would leave as many behind as these pulses do."""
    drops, moved = as_exponents(jumps)
    return (np.eye(len(jumps))[..., None] * drops[None] - moved / mean_decay(drops)[None]).sum(-1) / period
