"""The one compiled form of a model's structure, which every analysis takes."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import ModelError
from .._model.model import Model
from .._numerics.integrate.events import FREE
from .events import rules_of
from .graph import Graph, Value, bits_of, operations_behind
from .layout import Layout
from .linearity import Linearity, are_affine
from .links import TIME, Link
from .program import Program
from .pulses import check_pulses
from .shapes import checked_link, infer_shapes
from .singularities import roots_of, with_finite_slopes
from .stays import USE_STAGES, check_stays
from .switches import Locking, Sides, Switch, opened
from .tracing import Flows, Outline
from .transfers import Transfers


class Network:
    """What a model is, apart from its values. Get it from `network_of`, which reads each structure once.

    Attributes:
        traced: the jaxprs of the model's own code, which identify it.
        layout, flow_layout: where each compartment is in the state, and each flow among the rates.
        infected, uninfected: positions in the state.
        links, transfers: the flows by name, and entry by entry.
        stays: the layout of the durations of fixed stays.
        sides: the switches and triggers.
        switches_in_time: whether a switch moves with the time or a forcing.
        has_corners: whether a rate may have a corner in the infected, as max(I, 0) does.
        under_roots: the compartments under a power that may be infinitely steep at zero, as in I^0.97.
        infection_free: how the flows among the uninfected depend on them.
        affine_in_drivers: whether the rates are sure to be affine in the time and the forcings together.
        rates, guards: programs from the numbers, times and built-in forcings, state and sides, to the rates, and to
            each switch's margin and wanted side.
        free_rates: as `rates`, for the flows among the uninfected alone.
        event_rules, events: None, or where the events act, and a program like `rates` to their conditions and values.
        steering_events: the events without which the rates would not be what they are.
        signed: the positions, among the state and then the rates, of whatever may be negative.
        values: a program from the numbers to the initial state, the durations, and whether each of `conditions` holds.
    """

    def __init__(self, model: Model):
        self.outline = Outline(model)
        model = self.outline.model
        self.layout = infer_shapes(model, lambda shapes: self.outline.flows(shapes).links)
        flows = self.outline.flows(self.layout.shapes)
        self.links = {name: checked_link(model, self.layout, name, link) for name, link in flows.links.items()}
        self.links = {name: _with_sign(link, model.infected) for name, link in self.links.items()}
        self.flow_layout = Layout({name: link.shape for name, link in self.links.items()})
        self.stays = Layout({name: link.shape for name, link in flows.links.items() if link.is_stay})
        self.transfers = Transfers.of(self.links, self.layout, self.flow_layout)
        self.infected = self.layout.positions(model.infected)
        self.uninfected = self.layout.positions([name for name in model.compartments if name not in model.infected])
        check_pulses(model, self.layout, self.links)
        check_stays(self.links)
        exchanges = self.flow_layout.positions(name for name, link in self.links.items() if link.is_exchange)
        size = self.layout.size
        self.signed = np.arange(size + self.flow_layout.size) if model._signed else size + exchanges

        graph = Graph(opened)
        numbers = [Value(number.shape, number.dtype) for number in self.outline.numbers]
        durations = self._read_rates(graph, numbers, flows)
        traced_values, self.conditions = self.outline.values(self.layout)
        values, count = graph.inline(traced_values, numbers), len(self.layout.shapes)
        self.values = Program([numbers], [values[:count], durations, values[count:]])
        self.traced = (flows.traced, traced_values)

    def _read_rates(self, graph: Graph, numbers: list[Value], flows: Flows) -> list[Value]:
        """Set all that follows from the graph of the rates, and give the durations of stays."""
        model, names = self.outline.model, [TIME, *self.outline.forcings]
        avals = flows.traced.in_avals[len(numbers) :]
        drivers = {name: graph.variable(aval.shape, aval.dtype) for name, aval in zip(names, avals, strict=False)}
        state = {name: graph.variable(shape, avals[0].dtype) for name, shape in self.layout.shapes.items()}
        memories = {name: graph.variable(shape, jnp.result_type(int)) for name, shape in flows.triggers.items()}
        switched_on = [graph.call(_is_on, memory)[0] for memory in memories.values()]
        written = graph.inline(flows.traced, [*numbers, *drivers.values(), *state.values(), *switched_on])
        rates, conditions = dict(zip(self.links, written, strict=False)), written[len(self.links) :]
        events, count = model._active_events(), 2 * len(memories)
        conditions, whens, assigned = conditions[:count], conditions[count:][: len(events)], conditions[count:]
        assigned = assigned[len(events) :]
        durations = [_constant_duration(name, self.links[name], rates[name]) for name in self.stays.shapes]
        # The rate at which a stay ends depends on the past, so it has no value here.
        rates |= dict.fromkeys(self.stays.shapes, graph.constant(np.nan, avals[0].dtype))
        decisions = [
            graph.call(_decision, is_on, on, off)[0]
            for is_on, on, off in zip(switched_on, conditions[::2], conditions[1::2], strict=True)
        ]

        def used_by(bits: int) -> int:
            """The same inputs, with those that their triggers use."""
            for _ in memories:
                bits |= bits_of(
                    x for memory, x in zip(memories.values(), decisions, strict=True) if memory.reads & bits
                )
            return bits

        for name, rate in rates.items():
            bits = used_by(rate.reads)
            self.links[name] = dataclasses.replace(
                self.links[name],
                drivers=_named(drivers, bits),
                reads=_named(state, bits),
                triggers=_named(memories, bits),
            )
        self.infection_free = self._linearity(rates, state)
        self.affine_in_drivers = are_affine(list(rates.values()), drivers.values())
        self.under_roots = _named(state, roots_of(list(rates.values())))

        locking = Locking(graph, [x for name, x in drivers.items() if name not in self.outline.built_in])
        locked = locking.locked([*rates.values(), *decisions, *whens])
        locked, locked_whens = locked[: len(locked) - len(whens)], locked[len(locked) - len(whens) :]
        held, one = locked[: len(rates)], graph.constant(1.0, avals[0].dtype)
        switches = locking.switches + [
            Switch(memory, _filling(graph, one, memory.shape), decision, jumps=True, trigger=name)
            for (name, memory), decision in zip(memories.items(), locked[len(rates) :], strict=True)
        ]
        infected = bits_of(state[name] for name in model.infected)
        tests = (op for op in operations_behind(rates.values()) if op.name in ("eq", "ne") and not op.is_smooth)
        branching = [*(switch.margin for switch in switches), *(x for operation in tests for x in operation.inputs)]
        self.switches_in_time = any(switch.margin.moves & bits_of(drivers.values()) for switch in switches)
        self.has_corners = any(value.moves & infected for value in branching)
        self.sides = Sides(switches, bits_of(state.values()), dict(zip(rates, (x.reads for x in held), strict=True)))

        held = [_filling(graph, rate, link.shape) for rate, link in zip(held, self.links.values(), strict=True)]
        guards = [part for switch in switches for part in (switch.margin, switch.wanted)]
        outputs = with_finite_slopes(graph, held + guards, list(state.values()))
        inputs = [numbers, list(drivers.values()), list(state.values()), [switch.side for switch in switches]]
        self.rates = Program(inputs, [outputs[: len(held)]])
        is_free = [set(model.infected).isdisjoint(link.ends) for link in self.links.values()]
        free_rates = [rate for rate, free in zip(outputs, is_free, strict=False) if free]
        self.free_rates = Program(inputs, [free_rates], self.rates.is_batched)
        self.guards = Program(inputs, [outputs[len(held) :: 2], outputs[len(held) + 1 :: 2]])

        self.event_rules = rules_of(events, self.layout, state, whens, assigned) if events else None
        shapes = [self.layout.shapes[name] for event in events for name, _ in event.assignments]
        assigned = [_filling(graph, value, shape) for value, shape in zip(assigned, shapes, strict=True)]
        self.events = Program(inputs, [locked_whens, assigned]) if events else None
        used = set(model.infected).union(*(link.reads for link in self.links.values()))
        self.steering_events = [event.name for event in events if used & dict(event.assignments).keys()]
        if events and self.stays.shapes:
            raise ModelError(f"Event {events[0].name!r} cannot keep track of a fixed stay. Give the stay [stages].")
        return durations

    def _linearity(self, rates: Mapping[str, Value], state: Mapping[str, Value]) -> Linearity:
        infected = set(self.outline.model.infected)
        links = {name: link for name, link in self.links.items() if not infected.intersection(link.ends)}
        if not links:
            return Linearity.ABSENT
        variables, zeros = ([x for name, x in state.items() if (name in infected) == kind] for kind in (False, True))
        is_plain = not any(link.is_stay or link.triggers for link in links.values())
        is_affine = is_plain and are_affine([rates[name] for name in links], variables, zeros)
        return Linearity.AFFINE if is_affine else Linearity.NONLINEAR

    @functools.cached_property
    def reservoirs(self) -> tuple[str, ...]:
        """The infected compartments that hold no people, such as water. Nobody enters them; the infected shed."""
        infected, links = self.outline.model.infected, self.links.values()
        if not any(link.is_infection and link.source for link in links):
            return ()
        entered = {link.target for link in links if link.is_infection or len(link.ends) > 1}
        shed = {link.target for link in links if link.reads.intersection(infected) - {link.target}}
        return tuple(name for name in infected if name in shed - entered)

    @functools.cached_property
    def unmarked(self) -> tuple[str, ...]:
        """The flows that look like infections but are not marked: into the infected from the rest, at their urging."""
        infected = self.outline.model.infected
        return tuple(
            name
            for name, link in self.links.items()
            if link.target in infected and link.source not in (None, *infected) and not link.is_infection
            if link.reads.intersection(infected)
        )

    @functools.cached_property
    def counters(self) -> tuple[str, ...]:
        """The compartments that only count, such as the dead: people enter, none leave, and no rate depends on them."""
        model = self.outline.model
        changes: list[tuple[str | None, float]] = [x for link in self.links.values() for x in link.stoichiometry]
        changes += [change for one in model.pulses.values() for change in ((one.source, -1), (one.target, 1))]
        given, taken = ({name for name, amount in changes if amount * sign > 0} for sign in (1, -1))
        needed = taken.union(model.infected, *(link.reads for link in self.links.values()))
        return tuple(name for name in self.layout.shapes if name in given - needed)


def _with_sign(link: Link, infected: Collection[str]) -> Link:
    """The infected cannot be made by a negative loss, which would hide infections from R0."""
    is_plain = len(link.ends) == 1 and not (link.is_infection or link.is_move or link.is_stay)
    return dataclasses.replace(link, is_exchange=link.is_reversible or (is_plain and link.source not in infected))


def _named(inputs: Mapping[str, Value], bits: int) -> frozenset[str]:
    return frozenset(name for name, value in inputs.items() if value.reads & bits)


def _filling(graph: Graph, value: Value, shape: Sequence[int]) -> Value:
    return value if value.shape == shape else graph.call(lambda x: jnp.broadcast_to(x, shape), value)[0]


def _is_on(memory: Array) -> Array:
    return jnp.where(memory == FREE, 0, memory).astype(float)


def _decision(is_on: Array, on: Array, off: Array) -> Array:
    """A trigger's next state. Where both of its conditions hold, `off` wins."""
    return jnp.where(off, 0, jnp.where(on, 1, is_on.astype(int)))


def _constant_duration(name: str, link: Link, duration: Value) -> Value:
    if duration.reads:
        raise ModelError(
            f"The duration of flow {name!r} changes with time or with the state, but a fixed stay needs a "
            f"constant. {USE_STAGES.format(link.source)}"
        )
    return duration
