"""Transmission at given moments: the F and V matrices, and the effective reproduction number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._compilation import compiled
from ..._errors import ModelError
from ..._model.model import Model, check_model
from ..._model.values import as_numbers
from ..._network.dynamics import Dynamics, Upcoming
from ..._network.layout import Layout
from ..._network.slopes import infected_slopes
from ..._numerics.integrate.clocks import Clock
from ..._numerics.integrate.events import Sides
from ..._numerics.precision import epsilon, negligible
from ..._numerics.shapes import Matrix
from ..._numerics.spectral.mesh import cut, even_cuts
from ..._numerics.spectral.perron import spectral_radius
from ..._numerics.status import Status, deliver
from ..disease_free.orbit import InfectionFree, Uninfected
from ..disease_free.start import nearest_uninfected, without_infected
from ..disease_free.state import locate_disease_free
from ..periods import model_cycle
from ..simulate.solution import Solution
from .checks import check_has_infection
from .constant import next_generation_radius
from .linearisation import matrices, uninfected_at_nodes, upcoming_with, with_sides
from .switch_times import may_switch, switch_times

_MOST_SWITCHES = 256


def fv_matrices(model: Model, t: Float[ArrayLike, ""] = 0.0, *, throw: bool = True) -> tuple[Matrix, Matrix]:
    """New infections F and all other transfers V at time `t`, linearised about the disease-free state.

    A few infected obey w' = (F - V) w (van den Driessche and Watmough 2002).

    Args:
        model: a model without fixed stays. Its rates need not repeat, unless they move the uninfected or a trigger.
        t: one time. At a pulse's time the state is the one just after it.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        F and V. Entry (i, j) is the effect of compartment j on compartment i, in the order of `model.infected`.

    Raises:
        ModelError: if the model has a delay, or no infection flow.
        SolveError: if there is no disease-free state, or a slope there is not finite.

    Example:
        >>> import jaxepi as je
        >>> new, transfers = je.fv_matrices(je.load("siqr"))
        >>> round(float(new[0, 0] / transfers[0, 0]), 6)
        7.142857
    """
    check_model(model)
    time = as_numbers(t, "t")
    if jnp.ndim(time):
        raise ModelError("t must be one time. Use jax.vmap for several.")
    pair, status = _fv_matrices(model, time)
    return deliver(pair, status, throw=throw)


@compiled
def _fv_matrices(model: Model, t: Float[Array, ""]) -> tuple[tuple[Matrix, Matrix], Status]:
    dynamics = Dynamics(model)
    check_has_infection(dynamics)
    free = InfectionFree(dynamics)
    y, memory, status = locate_disease_free(model, free)
    cycle, schedule = free.cycle, None
    if dynamics.network.sides.remember.any() and may_switch(free):
        # What a trigger remembers depends on every switch before `t`.
        cycle = model_cycle(dynamics)
        schedule, followed, fits = switch_times(model, y, memory, _MOST_SWITCHES)
        message = f"The rates switch more than {_MOST_SWITCHES} times in one period, too often to follow a trigger."
        status = status.then(followed).require(fits, message)
    if cycle is not None:
        clocks = [*cycle.clocks, *([] if schedule is None else [schedule.clock])]
        now = Clock((t + 64 * epsilon() * (jnp.abs(t) + cycle.period))[None], cycle.period)
        mesh = cut(cycle.period, [*clocks, now], even_cuts(cycle.period, max(16, 4 * cycle.oscillations)))
        following, mesh = jnp.argmax(mesh.event == len(clocks)) + 1, with_sides(dynamics, mesh, schedule, memory)
        states, ok = uninfected_at_nodes(model, free, y, mesh)
        y, memory = y if free.cycle is None else states[0, following], mesh.upcoming[following, len(dynamics.clocks) :]
        status = status.require(ok, "The disease-free orbit is too stiff to follow.")
    new, transfers = pair = matrices(dynamics, infected_slopes(dynamics, t, y, _upcoming(dynamics, t, memory))[0])
    return (new, transfers), status.require(jnp.isfinite(pair), _UNDEFINED)


def _upcoming(dynamics: Dynamics, t: Float[Array, ""], memory: Sides) -> Upcoming:
    """Just after `t`, with the triggers as they are in `memory`."""
    if not (memory.size and dynamics.network.sides.remember.any()):
        return None
    events = [clock.first_from(t + 2 * clock.rounding(t)) for clock in dynamics.clocks.values()]
    return upcoming_with(dynamics, jnp.array(events, dtype=int), memory)


_UNDEFINED = "A rate is NaN or infinitely steep with nobody infected. Look for a division by an empty population."


def r_effective(
    model: Model, solution: Solution, *, by_group: bool = False, throw: bool = True
) -> Float[Array, "times *groups"]:
    """At each time of a solution, the infections that one case would cause if conditions stayed as they are then.

    This is the spectral radius of F V⁻¹ with the rates per infected person of that moment: β S / (γ N) for an SIR
    model, and 1 at an endemic equilibrium. Pulses are left out. In a seasonal model it is no threshold; `r0` is.

    Args:
        model: a model without fixed stays.
        solution: what `simulate` gave for it.
        by_group: give for each group the infections, in all groups, that one of its cases would cause. Groups that do
            not mix then have their own numbers, of which the overall one is the largest.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        One number for each time, or with `by_group` for each time and group.

    Raises:
        ModelError: if the solution is another model's, or `by_group` is asked of a model without groups.
        SolveError: if the infected have no exit, or a rate is NaN.

    Example:
        >>> import jaxepi as je
        >>> model = je.load("sir")
        >>> print(je.r_effective(model, je.simulate(model, [0, 7, 14])).round(2))
        [1.98 1.81 1.31]
    """
    check_model(model)
    if not isinstance(solution, Solution) or tuple(solution.states) != tuple(model.compartments):
        raise ModelError("r_effective needs a solution of this model. Get one from simulate(model, ts).")
    values, status = _r_effective(model, solution, by_group=bool(by_group))
    return deliver(values, status, throw=throw)


def _per_infected(
    dynamics: Dynamics, t: Array, y: Array, others: Uninfected, upcoming: Upcoming
) -> Float[Array, "flows infected"]:
    """Each rate shared among the infected as its slopes are with nobody infected. That brings in saturation."""
    infected, rates = y[dynamics.infected], dynamics.flat_rates(t, y, upcoming)
    slopes, _ = infected_slopes(dynamics, t, others, upcoming)
    if dynamics.has_corners:
        # A flow that runs only beyond a switch goes by its present slopes, or failing those by its source.
        present = jax.jacfwd(lambda w: dynamics.flat_rates(t, dynamics.assemble(w, y[dynamics.uninfected]), upcoming))
        transfers, sources = dynamics.network.transfers.within(dynamics.infected), np.zeros(slopes.shape)
        sources[transfers.flows, transfers.entries] = transfers.amounts < 0
        for other in (jnp.maximum(present(infected), 0.0), sources):
            slopes = jnp.where(((slopes @ infected == 0) & (rates > 0))[:, None], other, slopes)
    linear = slopes @ infected
    is_scaled = (linear > negligible()) & (rates >= 0)
    return slopes * jnp.where(is_scaled, rates / jnp.where(is_scaled, linear, 1.0), 1.0)[:, None]


def _radius_by_group(dynamics: Dynamics, new: Matrix, transfers: Matrix) -> Float[Array, "*groups"]:
    """The radius of the next-generation matrix with one group's columns, and its rows summed over the groups."""
    shapes = {name: dynamics.layout.shapes[name] for name in dynamics.model.infected}
    groups = max((link.shape for link in dynamics.links.values() if link.is_infection), key=math.prod)
    if not groups:
        raise ModelError("by_group needs a model whose new infections are in groups. Leave it out.")
    # For each group, the entries that stand for it. A compartment of another shape, such as a reservoir, is shared.
    layout, count = Layout(shapes), math.prod(groups)
    entries = np.hstack(
        [
            layout.positions([name])[:, None] if shape == groups else np.tile(layout.positions([name]), (count, 1))
            for name, shape in shapes.items()
        ]
    )
    sums = np.stack([np.isin(np.arange(layout.size), kind) for kind in entries.T]).astype(float)
    offspring = jnp.linalg.solve(transfers.T, (sums @ new).T)
    return jax.vmap(spectral_radius)(offspring[entries]).reshape(groups)


@compiled(static_argnames="by_group")
def _r_effective(model: Model, solution: Solution, by_group: bool) -> tuple[Float[Array, "times *groups"], Status]:
    dynamics = Dynamics(model)
    check_has_infection(dynamics)
    susceptible = {link.source for link in dynamics.links.values() if link.is_infection}
    onwards = {name: nearest_uninfected(dynamics, name, upstream=False) for name in model.infected}
    # Counted as recovered, the infected still dilute contacts but add no susceptibles.
    removed = {name: None if destination in susceptible else destination for name, destination in onwards.items()}

    def at(t: Array, state: dict[str, Array], triggers: list[Array]) -> Array:
        y, memory = dynamics.layout.join(state), jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, triggers)]).astype(int)
        upcoming = _upcoming(dynamics, t, jnp.pad(memory, (dynamics.network.sides.size - len(memory), 0)))
        slopes = _per_infected(dynamics, t, y, without_infected(dynamics, y, removed), upcoming)
        return (_radius_by_group if by_group else next_generation_radius)(dynamics, *matrices(dynamics, slopes))

    triggers = [solution[name] for name in dynamics.network.outline.triggers]
    values = jax.vmap(at)(solution.ts, solution.states, triggers)
    message = "The effective reproduction number is infinite or undefined: the infected have no exit, or a rate is NaN."
    is_finite = jnp.isfinite(values).reshape(len(values), -1).all(1)
    return values, dynamics.status().require(is_finite, message, solution.ts[jnp.argmin(is_finite)])
