"""How the disease-free state moves with the model's values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._model.model import Model
from ..._network.dynamics import Dynamics
from ..._numerics.autodiff import WithAux, by_forward_jacobian, known_value
from ..._numerics.precision import by_precision
from ..._numerics.roots.attractor import Attractor
from ..._numerics.roots.group_inverse import times
from ..._numerics.roots.rest_points import with_derivatives
from ..._numerics.shapes import Scalar
from ..periods import scattered
from .orbit import InfectionFree, Uninfected
from .search import kind_of, residual
from .start import generic, starting_state

# The path is differentiated in forward mode, which is too costly for an array with more entries than this.
_LARGEST_ARRAY = 2048
_MOST_EXTRA_PERIODS, _MOST_STEPS = 256, 300_000


def _free(model: Model) -> InfectionFree:
    return InfectionFree(Dynamics(model, delays=True))


def differentiable(model: Model, free: InfectionFree, found: Attractor) -> Uninfected:
    """The point that was `found`, as a function of `model`."""

    def implicit(inputs: tuple[Model, Uninfected | None, Attractor]) -> tuple[Uninfected, None]:
        free, near, found = _free(inputs[0]), *inputs[1:]
        start = starting_state(free.dynamics) if near is None else near
        return with_derivatives(lambda y: residual(free, y, found.memory), start, found.rest), None

    is_affine = free.is_affine
    settle: WithAux = implicit
    if free.cycle is not None:
        settle = by_forward_jacobian(
            implicit,
            reversible=functools.partial(_first_order, True) if free.needs_reverse else None,
            first_order=functools.partial(_first_order, False) if is_affine else None,
        )

    def again(inputs: tuple[Model, Attractor]) -> Uninfected:
        return settle((inputs[0], None if is_affine else _end_of_path(*inputs), inputs[1]))[0]

    return known_value(found.rest.point, again, (model, found))


def _first_order(in_reverse: bool, inputs: tuple[Model, Uninfected | None, Attractor]) -> tuple[Uninfected, None]:
    """One chord step of `with_derivatives`, without its inner derivative, which reverse mode could not go through.

    For affine dynamics that is a difference. For others it vanishes, as `_end_of_path` has come near enough.
    """
    model, near, found = inputs
    free, point = InfectionFree(Dynamics(model, delays=True), in_reverse=in_reverse), found.rest.point
    start, splitting = starting_state(free.dynamics) if near is None else near, found.rest.splitting
    route = jax.lax.stop_gradient(splitting.solve(point - start))
    points = jnp.stack([point, point + route]) if free.is_affine else point[None]
    misses = jax.lax.map(lambda y: residual(free, y, found.memory), points)
    gap = point - start - (misses[-1] - misses[0])
    return point - splitting.solve(misses[0]) - times(splitting.neutral, gap), None


def _end_of_path(model: Model, found: Attractor) -> Uninfected:
    """A state with the same fate as the start, from which only conserved totals still matter."""
    depends = _depends_on_path(*jax.lax.stop_gradient((model, found)))
    # The trace of the inverse is about the time that the slowest mode takes to decay.
    extra = by_precision(24, 12) * jnp.abs(jnp.trace(found.rest.splitting.partial))
    if _free(model).cycle is not None:
        extra = jnp.minimum(jnp.ceil(extra), _MOST_EXTRA_PERIODS)
    horizon = jax.lax.stop_gradient(jnp.where(depends, found.followed + extra, 0.0))
    small = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if jnp.size(x) > _LARGEST_ARRAY else x, model)
    travelled, _ = by_forward_jacobian(_travel)((small, horizon))
    left_out = sum(jnp.sum(x) for x in jax.tree.leaves(model) if jnp.size(x) > _LARGEST_ARRAY)
    return starting_state(_free(model).dynamics) + travelled + _undefined_slope(depends, left_out + jnp.zeros(()))


def _travel(inputs: tuple[Model, Scalar]) -> tuple[Uninfected, None]:
    """The change in the state up to a time, or over a number of periods."""
    free, horizon = _free(inputs[0]), inputs[1]
    start = starting_state(free.dynamics)
    sides = free.sides_at(start)
    if free.cycle is None:
        return free.run(start, sides, horizon, _MOST_STEPS, for_derivatives=True).end - start, None

    def go_round(state: tuple) -> tuple:
        lap = free.lap(*state[1:])
        return state[0] + 1, lap.edges[-1], lap.sides

    return jax.lax.while_loop(lambda state: state[0] < horizon, go_round, (0, start, sides))[1] - start, None


def _depends_on_path(model: Model, found: Attractor) -> Bool[Array, ""]:
    """Whether some total that is conserved at the end is not so everywhere, or would not be if a zero rate were not."""
    free = _free(jax.tree.map(lambda x: jnp.where(x == 0, 0.01, x), model))
    conserved, y = found.rest.splitting.conserved, generic(found.rest.point + starting_state(free.dynamics))
    if free.has_switches:
        return (conserved[:, np.unique(free.transfers.entries)] != 0).any()
    sizes = free.transfers._replace(amounts=np.abs(free.transfers.amounts))

    def changes(t: Array) -> Array:
        rates = free.rates(t, y)
        blur = kind_of(free).noise ** 0.75 * times(jnp.abs(conserved), sizes.change(jnp.abs(rates)))
        return ~(jnp.abs(times(conserved, free.transfers.change(rates))) <= blur).all()

    return jax.vmap(changes)(jnp.zeros(1) if free.cycle is None else free.cycle.period * scattered(256)).any()


@jax.custom_jvp
def _undefined_slope(is_undefined: Bool[Array, ""], x: Scalar) -> Scalar:
    """Zero, whose slope for `x` is NaN if `is_undefined`."""
    return jnp.zeros_like(x)


_undefined_slope.defjvps(None, lambda tangent, _, is_undefined, x: jnp.where(is_undefined, jnp.nan, 0.0) * tangent)
