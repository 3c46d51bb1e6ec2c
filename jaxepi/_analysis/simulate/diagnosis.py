"""Saying why a solve stopped, in terms of the model's flows and compartments."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._network.declarations import events_of
from ..._network.dynamics import Dynamics
from ..._network.pulses import OVERDRAWN
from ..._numerics.integrate.system import Method, Path
from ..._numerics.status import Status

_IF_STIFF = (
    "If some rates are far faster than others (a stiff model), use solver=diffrax.Kvaerno5() (--solver kvaerno5); "
    "otherwise raise max_steps (--max-steps)."
)


def ran_out_of_steps(status: Status) -> bool:
    """Whether that is why a solve failed, so that an implicit solver is worth a try."""
    code = int(np.asarray(status.code))
    return code > 0 and status.messages[code - 1].endswith(_IF_STIFF)


def negative_rate(flow: str) -> str:
    return (
        f"The rate of flow {flow!r} is negative. Check the signs of its parameters, or write the reverse direction "
        "as a flow of its own."
    )


def undefined_rate(flow: str) -> str:
    return (
        f"The rate of flow {flow!r} is NaN or infinite. Look for a division by zero, as by an empty population. For an "
        "empty group, use jaxepi.share."
    )


def _overdrawn(dynamics: Dynamics, compartment: str) -> str:
    names = ", ".join(repr(name) for name, link in dynamics.links.items() if link.source == compartment)
    return (
        f"Compartment {compartment!r} is driven below zero. Each rate out of it ({names or 'there is none'}) must "
        f"fall to zero with {compartment}, and no rate may be negative."
    )


def sliding(dynamics: Dynamics, path: Path) -> Status:
    """Whether the state was caught on a switch, which the rates on both sides push it back to."""
    if not path.sliding.size:
        return Status()
    in_flow = {name: flags for name, flags in dynamics.network.sides.in_flow.items() if flags.any()}
    messages = [
        f"The state slides along a switch in the rate of flow {name!r}: the rates on both sides push it back, so the "
        'condition would change endlessly. Use a trigger with two levels, as in Trigger(on="I > 500", off="I < 450").'
        for name in in_flow
    ]
    caught = [(path.sliding & flags).any() for flags in in_flow.values()]
    messages.append(
        "The state slides along a trigger's level: it would start and stop endlessly. Move the levels in its `on` and "
        "`off` apart, so that `off` does not hold when the measure starts."
    )
    if events_of(dynamics.model):
        messages[-1] = "An event or a trigger recurs endlessly. Let it take the state clear of its own condition."
    return Status().require(~jnp.stack([*caught, path.sliding.any()]), messages, path.end_time)


def _refused(dynamics: Dynamics, path: Path) -> Status:
    messages = [OVERDRAWN.format(name) for name in dynamics.model.pulses]
    status = Status().require(~path.refused, messages, path.end_time) if path.refused.size else Status()
    messages = [
        f"Event {event.name!r} and others set one another off without end. Check their conditions."
        for event in events_of(dynamics.model)
    ]
    return status.require(~path.endless, messages, path.end_time)


def verdict(dynamics: Dynamics, path: Path, method: Method) -> Status:
    """Whether a path of the state and the flows' integrals can be trusted, and if not the likeliest cause."""
    flows, compartments, time = dynamics.flow_layout, dynamics.layout, path.end_time
    rates = jax.lax.stop_gradient(dynamics.flat_rates(time, path.end_state))
    overdrawn = compartments.any_in_each(path.negative[: compartments.size])
    # A flow out of a negative compartment runs backwards through no fault of its own.
    names = [*compartments.shapes, None]
    sources = np.array([names.index(link.source) for link in dynamics.links.values()], dtype=int)
    backwards = flows.any_in_each(path.negative[compartments.size :]) & ~jnp.append(overdrawn, False)[sources]
    undefined = ~path.finished & flows.any_in_each(~jnp.isfinite(rates))
    return (
        _refused(dynamics, path)
        .require(~backwards, [negative_rate(name) for name in flows.shapes], time)
        .require(~overdrawn, [_overdrawn(dynamics, name) for name in compartments.shapes], time)
        .then(sliding(dynamics, path))
        .require(~undefined, [undefined_rate(name) for name in flows.shapes], time)
        .require(
            ~path.stalled,
            "The step size fell to zero: the solution blows up, or a rate is NaN just after. Check the rates.",
            time,
        )
        .require(
            path.finished,
            f"The solver used all {method.max_steps:,} steps. {_IF_STIFF}",
            time,
        )
    )
