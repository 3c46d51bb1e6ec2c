"""The dynamics of the uninfected while nobody is infected."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._errors import ModelError
from ..._model.forcings import BUILT_IN, Piecewise
from ..._network.declarations import pooled_stages
from ..._network.dynamics import Dynamics, Upcoming, hazards
from ..._network.linearity import Linearity
from ..._network.program import take
from ..._numerics.decays import mean_decay
from ..._numerics.integrate.events import FREE, Sides, Switching
from ..._numerics.precision import epsilon, negligible
from ..._numerics.roots.group_inverse import speed
from ..._numerics.roots.rest_points import Ending, Local, first_of
from ..._numerics.shapes import Scalar
from ..._numerics.spectral.mesh import NODES, Mesh, cut, even_cuts
from ..periods import Cycle, cycle_of
from .stepping import Crossing, first_probe, integrated, summed

Uninfected = Float[Array, " uninfected"]
_ENDS = np.array([-1.0, 1.0])


class Lap(NamedTuple):
    """One period: the state within each slice and after the pulse that ends it, the last sides, and any fault."""

    states: Float[Array, "slices times uninfected"]
    edges: Float[Array, "slices uninfected"]
    sides: Sides
    fault: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _FromJustBefore(Switching):
    """A switch at the very start of a solve is crossed in it, since its moving would otherwise have no derivative."""

    lead: ArrayLike = 0.0

    def first(self, t: Scalar, y: Uninfected, events: Int[Array, " clocks"]) -> Sides:
        return super().first(t - self.lead, y, events)


def _steady_release(dynamics: Dynamics, t: Float[ArrayLike, ""], y: Array, upcoming: Upcoming) -> dict[str, Array]:
    """The rate at which each fixed stay ends if its compartment holds steady."""
    state, rates = dynamics.layout.split(y), {}
    for name, hazard in hazards(dynamics, t, y, upcoming).items():
        duration = jnp.where(dynamics.stays[name] > 0, dynamics.stays[name], 1.0)
        lost = hazard * duration
        rates[name] = state[str(dynamics.links[name].source)] * jnp.exp(-lost) / (duration * mean_decay(lost))
    return rates


class InfectionFree:
    """The flows and pulses that go on without infection. `cycle` is None if they are constant.

    The entries that are `held` keep their values: they count deaths, doses or the like, and would never settle.
    Laps are for forward mode, unless they are to be differentiated `in_reverse`.
    """

    def __init__(self, dynamics: Dynamics, *, in_reverse: bool = False):
        self.in_reverse = in_reverse
        self.dynamics = dynamics.releasing(functools.partial(_steady_release, dynamics)) if dynamics.stays else dynamics
        network, infected = dynamics.network, set(dynamics.model.infected)
        self.compartments = [name for name in dynamics.model.compartments if name not in infected]
        self.flows = [name for name, link in dynamics.links.items() if not infected.intersection(link.ends)]
        self.pulses = {name: pulse for name, pulse in dynamics.model.pulses.items() if pulse.source not in infected}
        for name, pulse in self.pulses.items():
            if pulse.target in infected:
                raise ModelError(f"There is no disease-free state: pulse {name!r} infects people. Remove it for this.")
        for name, pulse in dynamics.model.pulses.items():
            if pulse.amount is not None and pulse.source in infected:
                raise ModelError(
                    f"There is no disease-free state: pulse {name!r} takes an amount from {pulse.source}, which is "
                    "then empty. Move a fraction."
                )
        self.held = np.isin(dynamics.uninfected, dynamics.layout.positions(self._endless_counters()))
        self.cycle: Cycle | None = cycle_of(dynamics, self.flows, self.pulses)
        transfers, own = network.transfers.within(dynamics.uninfected), dynamics.flow_layout.positions(self.flows)
        transfers = transfers.where(np.isin(transfers.flows, own) & ~self.held[transfers.entries])
        self.transfers = transfers._replace(flows=np.searchsorted(own, transfers.flows))

        links, sides = [dynamics.links[name] for name in self.flows], network.sides
        used = np.any([np.zeros(sides.size, bool), *(sides.in_flow[name] for name in self.flows)], axis=0)
        # What a trigger remembers of the way matters to R0, even if only infections use it.
        self.has_triggers = bool(sides.remember.any())
        self.has_switches = self.has_triggers or bool(used.any())
        self.has_state_switches = self.has_triggers or bool((used & sides.follow_state).any())
        self.is_affine = network.infection_free is not Linearity.NONLINEAR and not self.has_triggers
        # An amount that is shared among stages takes from each by its share.
        self.is_affine &= not any(map(pooled_stages, self.pulses.values()))
        self._forcings = [dynamics.forcings.get(name) for link in links for name in link.drivers]
        self.is_stepwise = self.is_affine and all(isinstance(forcing, Piecewise) for forcing in self._forcings)

    @property
    def needs_reverse(self) -> bool:
        """Whether a function of the user's drives the orbit. Only that has so many values as to repay the compiling."""
        return any(forcing is not None and not isinstance(forcing, BUILT_IN) for forcing in self._forcings)

    def _endless_counters(self) -> list[str]:
        links, counters = [self.dynamics.links[name] for name in self.flows], self.dynamics.counters
        supplied = {link.target for link in links if link.source is None and not link.is_move}
        supplied |= {pulse.target for pulse in self.pulses.values() if pulse.source is None}
        return [name for name in counters if name in supplied or supplied.difference(counters)]

    def whole(self, y: Uninfected, infected: Float[Array, " infected"] | None = None) -> Float[Array, " state"]:
        return self.dynamics.assemble(jnp.zeros(len(self.dynamics.infected)) if infected is None else infected, y)

    def rates(self, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming = None) -> Float[Array, " flows"]:
        """Those of `flows`, end to end."""
        dynamics = self.dynamics
        if dynamics.stays.keys().isdisjoint(self.flows):
            return dynamics.free_rates(t, self.whole(y), upcoming)
        return take(dynamics.flat_rates(t, self.whole(y), upcoming), dynamics.flow_layout.positions(self.flows))

    def field(self, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming = None) -> Uninfected:
        return self.transfers.change(self.rates(t, y, upcoming))

    def sides_at(self, y: Uninfected, before: Sides | None = None) -> Sides:
        """What the triggers remember at `y` at t = 0, if they start here or as they were `before`.

        Every other switch is left free. Without switches that matter there are no sides.
        """
        if not self.has_triggers:
            return jnp.full(self.dynamics.network.sides.size * self.has_switches, FREE)
        switching = self._switching(self._at_zero(), before, lambda t: t)
        assert switching is not None
        return jnp.where(switching.remember, switching.first(jnp.zeros(()), y, jnp.zeros(0, dtype=int)), FREE)

    def steady(self, sides: Sides) -> Upcoming:
        """The piece of time for constant dynamics whose triggers are as in `sides`."""
        return jnp.concatenate([self._at_zero(), sides]) if self.has_triggers else None

    def _at_zero(self) -> Int[Array, " clocks"]:
        return jnp.array([clock.first_from(0.0) for clock in self.dynamics.clocks.values()], dtype=int)

    def linearised(self, t: Float[ArrayLike, ""], y: Uninfected, upcoming: Upcoming = None) -> Local:
        """The field and its Jacobian, with the gross flows that they are the balance of."""
        transfers = self.transfers
        sizes = transfers._replace(amounts=np.abs(transfers.amounts))

        def along(direction: Uninfected) -> tuple[Array, Array, Array]:
            rates, slopes = jax.jvp(lambda y: self.rates(t, y, upcoming), (y,), (direction,))
            return rates, transfers.change(slopes), jnp.where(direction > 0, sizes.change(jnp.abs(slopes)), 0.0).sum()

        rates, jacobian, gross = jax.vmap(along, out_axes=(None, 1, 0))(jnp.eye(len(y)))
        turnover = sizes.change(jnp.abs(rates)) + jnp.where(y == 0, 0.0, gross * jnp.abs(y))
        return Local(residual=transfers.change(rates), jacobian=jacobian, turnover=turnover, gross=gross)

    def _switching(
        self,
        events: Int[Array, " clocks"],
        sides: Sides | None,
        time: Callable[[Scalar], Scalar],
        lead: ArrayLike = 0.0,
    ) -> Switching | None:
        """The switches for a solve between two events, whose own clock `time` turns into the model's."""
        switching = self.dynamics.switching(lambda y: self.whole(y[: len(self.held)]))
        if switching is None or not self.has_switches:
            return None

        def guards(clock: Scalar, y: Array, sides: Sides) -> tuple[Array, Array]:
            return switching.guards(time(clock), y, jnp.concatenate([events, sides]))

        return _FromJustBefore(**vars(dataclasses.replace(switching, guards=guards, initial=sides)), lead=lead)

    def run(self, y: Uninfected, sides: Sides, span: Scalar, max_steps: int, for_derivatives: bool = False) -> Crossing:
        """Constant dynamics over `span`, or as far as `max_steps` go."""

        def field(t: Array, y: Uninfected, sides: Sides) -> Uninfected:
            return self.field(0.0, y, jnp.concatenate([events, sides]))

        events, ts = self._at_zero(), jnp.stack([jnp.zeros(()), span])
        switching, probe = self._switching(events, sides, jnp.zeros_like), first_probe(y) if for_derivatives else None
        return integrated(field, switching, y, probe, ts, first_step=0.01, max_steps=max_steps)

    def lap(self, y0: Uninfected, sides: Sides, mesh: Mesh | None = None, clocks: np.ndarray = _ENDS) -> Lap:
        """One period, saved at the `clocks` of each slice, which run from -1 to 1."""
        assert self.cycle is not None
        period = self.cycle.period
        is_stepwise = self.is_stepwise and not sides.size
        if mesh is None:
            slices = 1 if is_stepwise else max(16, 4 * self.cycle.oscillations)
            mesh = cut(period, self.cycle.clocks, even_cuts(period, slices))
        # While nothing happens steps grow, and could pass over a feature of a function that is the user's own.
        longest = period / 100 if any(not isinstance(forcing, BUILT_IN) for forcing in self._forcings) else np.inf

        def cross(state: tuple, piece: tuple) -> tuple[tuple, tuple[Array, Array]]:
            (y, sides, probe, fault), (start, width, upcoming, event) = state, piece
            time, length = functools.partial(_on_slice, start, width), jnp.abs(jax.lax.stop_gradient(width))

            def field(clock: ArrayLike, y: Uninfected, sides: Sides) -> Uninfected:
                return width / 2 * self.field(time(clock), y, jnp.concatenate([upcoming, sides]))

            if is_stepwise:
                slopes = jax.jacfwd(field, 1)(0.0, jax.lax.stop_gradient(y), sides)
                states, is_done = summed(lambda y: field(0.0, y, sides), speed(slopes, jnp.zeros(1)), y, clocks)
                new_fault = first_of((~jnp.isfinite(slopes).all(), Ending.UNDEFINED), (~is_done, Ending.TOO_STIFF))
            else:
                # After a failure the remaining slices are skipped.
                ts = jnp.where(fault == Ending.OPEN, clocks, 0.0)
                lead = 4 * epsilon() * period / (length + negligible())
                switching = self._switching(upcoming, sides, time, lead) if sides.size else None
                crossing = integrated(
                    field, switching, y, probe, ts, longest_step=2 * longest / length, in_reverse=self.in_reverse
                )
                states, sides, probe, new_fault = crossing.states, crossing.sides, crossing.probe, crossing.fault
            after = states[-1]
            if self.pulses:
                after = jnp.where(
                    self.held, y, self.dynamics.jump(event, self.whole(after))[0][self.dynamics.uninfected]
                )
            return (after, sides, probe, jnp.where(fault == Ending.OPEN, new_fault, fault)), (states, after)

        first = (y0, jnp.asarray(sides), None if is_stepwise else first_probe(y0), jnp.array(int(Ending.OPEN)))
        pieces = (mesh.edges[:-1], mesh.widths, mesh.upcoming, mesh.event)
        (_, sides, _, fault), (states, edges) = jax.lax.scan(cross, first, pieces)
        return Lap(states, edges, sides, fault)

    def orbit(
        self, y0: Uninfected, mesh: Mesh, sides: Sides | None = None
    ) -> tuple[Float[Array, "nodes slices uninfected"], Uninfected, Bool[Array, ""]]:
        """The state at the mesh's nodes and at its end, and whether all solves succeeded.

        A mesh that is cut at the switches gives their sides. Otherwise they are located, from `sides` at t = 0.
        """
        has_sides = mesh.upcoming.shape[1] > len(self.dynamics.clocks)
        sides = jnp.zeros(0, dtype=int) if has_sides else self.sides_at(y0, sides)
        lap = self.lap(y0, sides, mesh, NODES)
        return jnp.swapaxes(lap.states, 0, 1), lap.edges[-1], (lap.fault == Ending.OPEN) & (lap.sides == sides).all()


def _on_slice(start: Scalar, width: Scalar, clock: ArrayLike) -> Scalar:
    return start + (jnp.asarray(clock) + 1) / 2 * width
