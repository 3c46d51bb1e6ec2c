"""The chance that one case starts a major outbreak: the flows as a branching process about the disease-free state."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._compilation import compiled, is_traced
from ..._errors import ModelError, unknown
from ..._model.axes import Groups, as_axes
from ..._model.calendar import Calendar
from ..._model.model import Model
from ..._model.stages import entrance
from ..._model.values import as_numbers
from ..._network.declarations import as_time, calendar_of, stages_of
from ..._network.dynamics import Dynamics, Upcoming
from ..._network.layout import Layout
from ..._network.memory import network_of
from ..._network.slopes import infected_slopes
from ..._numerics.autodiff import by_forward_jacobian
from ..._numerics.shapes import Matrix, Vector
from ..._numerics.spectral.mesh import integral
from ..._numerics.status import Status, deliver
from ..options import check_has_population
from ..periods import period
from ..r0.base import Outcome, Settings
from ..r0.checks import has_exits, keeps_signs
from ..r0.evaluation import refined
from ..r0.linearisation import Linearisation, uninfected_at_nodes
from ..r0.periodic import can_refine, pulses, sample_period
from ..r0.thresholds import checked_settings
from .extinction import Branching, seasonal_survival, steady_survival

if TYPE_CHECKING:
    import pandas as pd

_TIMES_IN_A_PERIOD = 366


@jax.tree_util.register_pytree_with_keys_class
class OutbreakProbability(dict):
    """The dict by infected compartment that `outbreak_probability` returns.

    Attributes:
        t: the time or times of arrival, or None if they were traced.

    Example:
        >>> import jaxepi as je
        >>> chances = je.outbreak_probability(je.load("sir"))
        >>> chances.to_frame().round(6).to_dict()
        {'I': {0.0: 0.5}}
    """

    def __init__(self, chances: Iterable[tuple[str, Any]], t: Any, groups: Groups | None, calendar: Calendar):
        super().__init__(chances)
        self.t, self._groups, self._calendar = t, groups, calendar

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        static = (tuple(self), self.t, self._groups, self._calendar)
        return [(jax.tree_util.DictKey(name), chances) for name, chances in self.items()], static

    @classmethod
    def tree_unflatten(cls, static: tuple, chances: Iterable[Any]) -> "OutbreakProbability":
        return cls(zip(static[0], chances, strict=True), *static[1:])

    def __missing__(self, name: str) -> Any:
        raise _UnknownStart(unknown("infected compartment", name, self))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time `t`, and a column for each compartment or each of its groups, such as `I[north]`."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=pd.Index(np.atleast_1d(self.t), name="t"))

    def _columns(self, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        axes, rank = as_axes(self._groups), np.ndim(self.t)
        return {
            axes.entry_name(name, group, self[name].shape[rank:]): np.asarray(self[name])[(..., *group)].ravel()
            for name in names or self
            for group in np.ndindex(self[name].shape[rank:])
        }


class _UnknownStart(ModelError, KeyError):
    __str__ = ModelError.__str__


def outbreak_probability(
    model: Model, t: Float[ArrayLike, "*times"] | Any = 0.0, *, slices: int | None = None, throw: bool = True
) -> OutbreakProbability:
    """The chance that one case, arriving at time `t` where nobody else is infected, starts a major outbreak.

    Every flow is a random event, and the uninfected stay at their disease-free state. An outbreak is major if this
    branching process never dies out, so the chance is exactly 0 where R0 < 1. Independent cases all fail with the
    product of their chances of failing.

    Args:
        model: a model whose rates are constant or repeat. For any other, ask about `model.at(t)`.
        t: a time or date, or a list of them. The case arrives before any pulse at that time.
        slices: as for `r0`.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        A dict by the infected compartment in which the case starts. Each value has an axis for the times, if there
        is a list of them, and then the compartment's groups. Every JAX transformation accepts it.

    Raises:
        ModelError: if the model has a fixed stay, has no infection flow or never repeats.
        SolveError: if it has no disease-free state, or is too stiff to be followed over its period.

    Example:
        >>> import jaxepi as je
        >>> round(float(je.outbreak_probability(je.load("sir"))["I"]), 6)  # 1 - 1/R0
        0.5
    """
    check_has_population(model)
    _check_single_cases(model)
    times = as_time(model, t, "t")
    times = as_numbers(times, "t") if is_traced(times) else np.asarray(times, dtype=float)
    if times.ndim > 1 or not times.size or not (is_traced(times) or np.isfinite(times).all()):
        raise ModelError("t must be a finite time, or a list of them such as numpy.linspace(0, 365, 74).")
    answer = functools.partial(_answer, checked_settings(model, None, None, slices))
    inputs = (model, times)
    chances, statuses = (by_forward_jacobian(answer) if is_traced(inputs) else answer)(inputs)
    known = None if is_traced(times) else tuple(times.tolist()) if times.ndim else float(times)
    result = OutbreakProbability(zip(_names(model), chances, strict=True), known, model.groups, calendar_of(model))
    return deliver(result, *statuses, throw=throw)


def over_a_period(model: Model, slices: int | None = None) -> OutbreakProbability:
    """For a constant model, at t = 0."""
    length = period(model)
    return outbreak_probability(model, np.linspace(0, length, _TIMES_IN_A_PERIOD) if length else 0.0, slices=slices)


def _check_single_cases(model: Model) -> None:
    for name, link in network_of(model).links.items():
        cases = sorted(amount for end, amount in link.stoichiometry if end in model.infected)
        if cases and (link.is_reversible or cases not in ([-1], [1], [-1, 1])):
            raise ModelError(
                f"Flow {name!r} is reversible, or takes or gives other than one case at a time, which this branching "
                "process cannot follow. Write it as plain flows, or count outbreaks in stochastic runs."
            )


def _names(model: Model) -> list[str]:
    """A case in a compartment with stages has just entered it."""
    stages = stages_of(model)
    return [*model.infected, *(name for name, _ in stages if entrance(name, stages) in model.infected)]


def _answer(settings: Settings, inputs: tuple[Model, Any]) -> tuple[list[Array], tuple[Status, ...]]:
    model, times = inputs
    network = network_of(model)
    is_constant = not model.pulses and not any(link.drivers for link in network.links.values())
    if is_constant:
        rates, valid = _steady_rates(model)
        chances, solved = _steady_survival(*rates)
    else:
        outcome = refined(functools.partial(_on_mesh, model), settings)
        (chances, solved), valid = _seasonal_survival(outcome.value, times.ravel()), outcome.statuses
    shapes = tuple((name, network.layout.shapes[name]) for name in model.infected)
    starts = tuple(entrance(name, stages_of(model)) for name in _names(model))
    return _by_compartment(chances, shapes, starts, times.shape), (*valid, solved)


def _on_mesh(model: Model, settings: Settings) -> Outcome:
    branching, valid, resolved = _seasonal_rates(model, settings.accuracy.rtol, settings.slices, settings.attempt)
    return Outcome(branching, valid=valid, resolved=(resolved,), can_refine=can_refine(settings))


@compiled(static_argnames=("shapes", "starts", "times"))
def _by_compartment(chances: Array, shapes: tuple, starts: tuple[str, ...], times: tuple[int, ...]) -> list[Array]:
    chances = jnp.broadcast_to(chances, (*(times or (1,)), chances.shape[-1])).reshape(*times, -1)
    parts = Layout(dict(shapes)).split(chances)
    return [parts[name] for name in starts]


def _births(dynamics: Dynamics, t: Float[ArrayLike, ""], y: Vector, upcoming: Upcoming) -> Matrix:
    """An arrival from anywhere but an infected compartment leaves its cause in place, as shedding does too."""
    links, infected = dynamics.links.items(), dynamics.model.infected
    flows = dynamics.flow_layout.positions(name for name, x in links if x.source not in infected and not x.is_move)
    arrivals = dynamics.network.transfers.within(dynamics.infected)
    slopes, _ = infected_slopes(dynamics, t, y, upcoming)
    return jax.vmap(arrivals.where(np.isin(arrivals.flows, flows)).change, in_axes=1)(slopes)


def _has_no_losses(dynamics: Dynamics, births: Array) -> Status:
    return Status().require(
        births >= -1e-11 * jnp.abs(births).max(),
        f"A flow into {' or '.join(dynamics.model.infected[:5])} is a net rate, which falls as the infected rise. "
        "Chance depends on gains and losses apart: write each as a flow of its own.",
    )


@compiled
def _steady_rates(model: Model) -> tuple[tuple[Matrix, Matrix], tuple[Status, ...]]:
    dynamics, linear = Dynamics(model), Linearisation(model)
    (new, transfers), status = linear.steady()
    births = _births(dynamics, 0.0, linear.uninfected, linear.free.steady(linear.memory))
    return ((new - transfers).T, births), (status, has_exits(dynamics, transfers), _has_no_losses(dynamics, births))


@compiled(static_argnames=("rtol", "slices", "attempt"))
def _seasonal_rates(
    model: Model, rtol: float, slices: int | None, attempt: int
) -> tuple[Branching, tuple[Status, ...], Status]:
    dynamics, linear = Dynamics(model), Linearisation(model)
    mesh, samples, least, status, resolved = sample_period(linear, rtol, slices, attempt)
    new, transfers = jnp.transpose(samples, (1, 4, 0, 3, 2))
    links = [link for link in dynamics.links.values() if link.target in model.infected and not link.is_move]
    if all(link.is_infection == (link.source not in model.infected) for link in links):
        births = new
    else:
        states, _ = uninfected_at_nodes(model, linear.free, linear.uninfected, mesh)
        axis = None if states.ndim == 1 else 0
        along_slices = jax.vmap(functools.partial(_births, dynamics), in_axes=(0, axis, 0))
        births = jax.vmap(along_slices, in_axes=(0, axis, None), out_axes=1)(mesh.times, states, mesh.upcoming)
    jumps, pulsed = pulses(linear, mesh)
    valid = (
        status.then(keeps_signs(dynamics, least, samples[:, 1].max((0, -1)))),
        has_exits(dynamics, integral(samples[:, 1], mesh) / mesh.edges[-1] + pulsed),
        _has_no_losses(dynamics, births),
    )
    jumps = None if jumps is None else jumps.T
    return Branching(net=new - transfers, births=births, jumps=jumps, edges=mesh.edges), valid, resolved


@compiled
def _steady_survival(net: Matrix, births: Matrix) -> tuple[Vector, Status]:
    chances, found = steady_survival(net, births)
    return chances, Status().require(found, "The chance of an outbreak did not converge. Check the rates.")


@compiled
def _seasonal_survival(branching: Branching, ts: Vector) -> tuple[Float[Array, "times infected"], Status]:
    chances, found = seasonal_survival(branching, ts)
    message = "The chance of an outbreak could not be followed over the period: the rates are too fast. Raise `slices`."
    return chances, Status().require(found, message)
