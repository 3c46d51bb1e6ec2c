"""A model's network with its values: a dynamical system on one flat state vector."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._errors import ModelError
from .._model.flows import Flow, State
from .._model.forcings import breakpoints_of, period_of
from .._model.model import Model
from .._model.stages import occupied
from .._numerics.integrate.clocks import Clock, sorted_clock
from .._numerics.integrate.events import FREE, Switching
from .._numerics.integrate.resets import Resets
from .._numerics.kernels import only_once
from .._numerics.status import Status
from . import pulses
from .layout import Layout
from .links import TIME
from .memory import network_of
from .program import take
from .stays import USE_STAGES

# Which piece of time one is in: the number of each clock's next event, and then perhaps the side of each switch and
# trigger. What it leaves out is decided by the time and the state, as the rates are written.
Upcoming = Int[Array, " pieces"] | None
# The rate of each flow that ends a fixed stay: (t, y, upcoming) -> rates by name.
Release = Callable[[Float[ArrayLike, ""], Float[Array, " state"], Upcoming], Mapping[str, ArrayLike]]
# With more flows than this, one gather is smaller than their separate sums.
_MOST_SUMS = 32


class Dynamics:
    """The vector field and events of a model. Build it inside the function that is being traced; `flows` is not run.

    A model with fixed stays has no vector field, so it is refused unless `delays` is true. `stays` then holds their
    durations by flow, and the rates of those flows are NaN until `releasing` supplies them. The rates of a model that
    events steer are refused too, unless the caller promises with `events` to carry those out.
    """

    def __init__(self, model: Model, *, delays: bool = False, events: bool = False):
        self._follows_events = events
        self.network = network = network_of(model)
        self.model = model._resolved()
        self.layout, self.flow_layout, self.links = network.layout, network.flow_layout, network.links
        self.infected, self.uninfected = network.infected, network.uninfected
        if not delays:
            self._refuse_delays()
        values = self.model._values()
        self.forcings = {name: values[name] for name in network.outline.forcings}
        self._numbers = network.values.packed(network.outline.numbers_of(self.model))
        self.initial, durations, self._conditions = network.values(self._numbers)
        self.stays = network.stays.split(durations)
        self.clocks = self._clocks()
        self._release: Release | None = None

    def releasing(self, release: Release) -> "Dynamics":
        """A copy in which `release` gives the rates of the flows that end stays."""
        other = copy.copy(self)
        other._release = release
        return other

    @property
    def counters(self) -> tuple[str, ...]:
        return self.network.counters

    @property
    def has_corners(self) -> bool:
        return self.network.has_corners

    def assemble(self, infected: Float[Array, " infected"], others: Float[Array, " uninfected"]) -> Array:
        """The whole state from its two parts, each in the order of `infected` and `uninfected`."""
        shapes = self.layout.shapes
        if len(shapes) > _MOST_SUMS:
            return take(jnp.concatenate([infected, others]), np.argsort(np.append(self.infected, self.uninfected)))
        parts: dict[str, Array] = {}
        rest = [name for name in shapes if name not in self.model.infected]
        for names, values in ((self.model.infected, infected), (rest, others)):
            parts |= Layout({name: shapes[name] for name in names}).split(values)
        return self.layout.join(parts)

    def flat_rates(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming = None) -> Array:
        """The rates of all flows, end to end as in `flow_layout`."""
        self._refuse_events()
        (rates,) = self.network.rates(self._numbers, self._drivers(t, upcoming), y, self._sides(t, y, upcoming))
        if self._release is None:
            return rates
        return self.flow_layout.join({**self.flow_layout.split(rates), **self._release(t, y, upcoming)})

    def free_rates(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming = None) -> Array:
        """The rates of the flows among the uninfected, end to end. Those of stays are NaN."""
        self._refuse_events()
        return self.network.free_rates(self._numbers, self._drivers(t, upcoming), y, self._sides(t, y, upcoming))[0]

    def rates(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming = None) -> dict[str, Array]:
        """Each flow's rate."""
        return self.flow_layout.split(self.flat_rates(t, y, upcoming))

    def change(
        self,
        rates: Mapping[str, Array] | Float[Array, " flows"],
        only: Collection[str] | None = None,
        leaving: bool = True,
        arriving: bool = True,
    ) -> Float[Array, " state"]:
        """The net rate of change that these flows cause, in all compartments or `only` some, in their order."""
        shapes = self.layout.shapes
        if not isinstance(rates, Mapping) and len(self.links) > _MOST_SUMS:
            transfers = self.network.transfers
            transfers = transfers.where(np.where(transfers.amounts < 0, leaving, arriving))
            return (transfers if only is None else transfers.within(self.layout.positions(only))).change(rates)
        net: dict[str, Any] = dict.fromkeys(shapes if only is None else only, 0.0)
        for name, rate in (rates if isinstance(rates, Mapping) else self.flow_layout.split(rates)).items():
            for end, amount in self.links[name].stoichiometry:
                if end in net and (arriving if amount > 0 else leaving):
                    moved = rate if abs(amount) == 1 else abs(amount) * rate
                    net[end] = net[end] + moved if amount > 0 else net[end] - moved
        return Layout({name: shapes[name] for name in net}).join(net)

    def field(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming = None) -> Array:
        return self.change(self.flat_rates(t, y, upcoming))

    def switching(self, whole: Callable[[Array], Float[Array, " state"]] = lambda y: y) -> Switching | None:
        """The switches for a `System`, if there are any. `whole` gives the model's state from the system's."""

        def guards(t: Array, y: Array, upcoming: Array) -> tuple[Array, Array]:
            sides = upcoming[len(self.clocks) :]
            margins, wanted = self.network.guards(self._numbers, self._drivers(t, upcoming), whole(y), sides)
            return margins, wanted

        sides = self.network.sides
        if not sides.size:
            return None
        return Switching(guards, sides.jumps, sides.follow_state, sides.remember, strict=sides.strict)

    def resets(self) -> Resets | None:
        """The model's events for a `System`, if there are any."""
        if (rules := self.network.event_rules) is None or (program := self.network.events) is None:
            return None

        def evaluate(t: Array, y: Array, upcoming: Array) -> tuple[Array, Array]:
            holds, values = program(self._numbers, self._drivers(t, upcoming), y, upcoming[len(self.clocks) :])
            return holds, values

        return Resets(rules, evaluate)

    def sides_at(self, t: Float[ArrayLike, ""], y: Float[Array, " state"]) -> Int[Array, " sides"]:
        """The side of each switch, and the state of each trigger, in a solve that starts here."""
        return self.network.guards(self._numbers, self._drivers(t, None), y, self._sides(t, y, None))[1]

    def values_at(self, t: Float[ArrayLike, ""], upcoming: Upcoming = None) -> tuple[Model, Float[Array, ""]]:
        """The model with plain values for its forcings and triggers, and the time to pass to its `flows`."""
        times, stopped = self._times(t, upcoming), self.model._frozen_time
        values = {name: jnp.asarray(forcing(times[name]), dtype=float) for name, forcing in self.forcings.items()}
        values |= self.network.sides.triggers(self._given_sides(upcoming))
        return self.model._with_values(self.model._values() | values), times[TIME] if stopped is None else stopped

    def names(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming = None) -> dict[str, Any]:
        """The values that an expression may mention: `t`, parameters, compartments and a file's definitions."""
        model, time = self.values_at(t, upcoming)
        model = model._with_values(model._values() | self.network.sides.triggers(self._sides(t, y, upcoming)))
        return model._names(time, State(self.layout.split(y)))

    def declared(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming) -> Mapping[str, Flow]:
        """The flows from the model's own code, for what the network does not hold: the routes of movements."""
        model, time = self.values_at(t, upcoming)
        state = State(self.layout.split(y))
        return model._with_feedback(time, state).flows(time, state)

    def jump(self, event: Int[ArrayLike, ""], y: Float[Array, " state"]) -> tuple[Array, dict[str, Array]]:
        """The state after an event of clock number `event`, and what each pulse moved. Other numbers do nothing."""
        return self._jump(event, y)[:2] if self.model.pulses else (y, {})

    def first_events(self, start: Float[ArrayLike, ""]) -> Int[Array, " clocks"]:
        """The number of each clock's first event in a course that begins at `start`."""
        events = {name: clock.first_from(start) for name, clock in self.clocks.items()}
        for name, pulse in self.model.pulses.items():
            if (waits := pulses.waits_at_start(pulse, start)) is not False:
                clock = self.clocks[key := f"pulses.{name}"]
                events[key] = jnp.where(waits, clock.first_from(start + 3 * clock.rounding(start)), events[key])
        return jnp.array(list(events.values()), dtype=int)

    def overdrawn(self, event: Int[ArrayLike, ""], y: Float[Array, " state"]) -> Bool[Array, " pulses"]:
        """For each pulse, whether at this event it wants more than its source holds. Empty if none moves an amount."""
        if all(pulse.amount is None or pulse.source is None for pulse in self.model.pulses.values()):
            return jnp.zeros(0, dtype=bool)
        return self._jump(event, y).overdrawn

    def _jump(self, event: Int[ArrayLike, ""], y: Float[Array, " state"]) -> pulses.Jump:
        fires = {name: jnp.equal(event, list(self.clocks).index(f"pulses.{name}")) for name in self.model.pulses}
        return pulses.jump(self.model, self.layout, fires, y)

    def status(self) -> Status:
        """Whether the model's values are valid, for those that could not be checked when it was built."""
        status = Status().require(self._conditions, self.network.conditions)
        for name, duration in self.stays.items():
            message = f"The duration of the stay that flow {name!r} ends is negative or not finite. Give zero or more."
            status = status.require((duration >= 0) & (duration < jnp.inf), message)
        return status

    def _times(self, t: Float[ArrayLike, ""], upcoming: Upcoming) -> dict[str, Array]:
        """The time as each driver sees it: on the right side of its breakpoints."""
        times = dict.fromkeys([TIME, *self.forcings], jnp.asarray(t, dtype=float))
        for i, (name, clock) in enumerate(self.clocks.items()):
            if upcoming is not None and name in times:
                times[name] = clock.inside(times[name], upcoming[i])
        return times

    def _drivers(self, t: Float[ArrayLike, ""], upcoming: Upcoming) -> list[Array]:
        built_in, times = self.network.outline.built_in, self._times(t, upcoming)
        return [only_once(self.forcings[name](x)) if name in built_in else x for name, x in times.items()]

    def _given_sides(self, upcoming: Upcoming) -> Int[Array, " sides"] | None:
        return upcoming[len(self.clocks) :] if upcoming is not None and len(upcoming) > len(self.clocks) else None

    def _sides(self, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming) -> Int[Array, " sides"]:
        """The sides that `upcoming` holds. If it holds none, a trigger is as it would be on starting here."""
        if (sides := self._given_sides(upcoming)) is not None:
            return sides
        sides = jnp.full(self.network.sides.size, FREE)
        for _ in self.network.outline.triggers:
            _, wanted = self.network.guards(self._numbers, self._drivers(t, upcoming), y, sides)
            sides = jnp.where(self.network.sides.remember, wanted, FREE)
        return sides

    def _refuse_events(self) -> None:
        for name in () if self._follows_events else self.network.steering_events:
            raise ModelError(
                f"This analysis cannot follow events, and event {name!r} sets a value that the rates use. Simulate the "
                "model, or freeze it with model.at(0), which leaves its events out."
            )

    def _refuse_delays(self) -> None:
        if self.model._is_renewal:
            raise ModelError(
                "A renewal equation is a linear delay equation without a population: it has r0 and growth_rate, but "
                "does not suit this analysis. Write a model with compartments and Erlang stages."
            )
        for name in self.network.stays.shapes:
            source = self.links[name].source
            raise ModelError(
                f"This analysis cannot handle delays, and flow {name!r} ends a fixed stay in {source}. "
                + USE_STAGES.format(source)
            )

    def _clocks(self) -> dict[str, Clock]:
        """The breakpoints of each forcing, of the model's own use of time, and the times of each pulse."""
        model = self.model
        timed = {name: (breakpoints_of(f), period_of(f)) for name, f in self.forcings.items()}
        if model._frozen_time is None and "breakpoints" not in model._values():
            timed[TIME] = (breakpoints_of(model), model.period)
        timed |= {f"pulses.{name}": (pulse.at, pulse.period) for name, pulse in model.pulses.items()}
        return {name: sorted_clock(times, period) for name, (times, period) in timed.items() if np.size(times)}


def hazards(
    dynamics: Dynamics, t: Float[ArrayLike, ""], y: Float[Array, " state"], upcoming: Upcoming
) -> dict[str, Array]:
    """For each stay, the rate per head of all other flows out of its compartment."""
    result = {}
    for stay in dynamics.stays:
        source, shape = str(dynamics.links[stay].source), dynamics.links[stay].shape
        result[stay] = jnp.zeros(shape)
        if exits := [name for name, link in dynamics.links.items() if link.source == source and not link.is_stay]:
            state = occupied(dynamics.layout.split(y), source)
            rates = dynamics.rates(t, dynamics.layout.join(state), upcoming)
            result[stay] = sum(rates[name] for name in exits) / state[source]
    return result
