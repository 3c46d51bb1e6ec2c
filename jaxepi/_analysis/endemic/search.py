"""Finding an endemic state.

The search starts with infection imported so fast that there are no troughs, and follows the state as imports fade.
It therefore comes to the highest endemic state from above, whatever the initial state and even if R0 < 1. What fades
with the imports is extinct. Newton's method then finishes on the model itself. If that fails, a second attempt follows
the dynamics from the initial state. A guess takes the place of the imports.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.precision import by_precision, epsilon
from ..._numerics.relaxation import Linear, Outcome, relax
from ..._numerics.status import Status
from ..diagnosis import negative_rate
from ..disease_free import generic
from .equations import log_residual, pull
from .recurrence import Mask, Matrix, Passage, Recurrence, Vector
from .structure import outside_infection, reachable

# Why an attempt failed.
_FOUND, _UNDEFINED, _DIES_OUT, _COLLAPSES, _EXPLODES, _NOT_ISOLATED, _SHORTER, _LOST = range(8)


class Found(NamedTuple):
    """The state, and the derivative of `Recurrence.evaluate` by `y / scale`, divided by `scale`."""

    y: Vector
    scale: Vector
    jacobian: Matrix


class _Attempt(NamedTuple):
    stage: Array  # even while following, odd during Newton's method
    x: Vector
    occupied: Mask
    jacobian: Matrix
    scale: Vector
    backwards: Bool[Array, " flows"]
    verdict: Array
    first_verdict: Array


def search(recurrence: Recurrence, conserved: Matrix, guess: Vector, is_valid: Bool[Array, ""]) -> tuple[Found, Status]:
    """The endemic state. `guess` is NaN where there is none. Not differentiable."""
    infected, is_map, rtol = recurrence.infected, recurrence.cycle is not None, recurrence.settings.rtol
    is_guessed = (infected & (guess > 0)).any()
    start = jnp.where(jnp.isnan(guess), jnp.where(infected & is_guessed, 0.0, recurrence.initial), guess)
    can_fill = reachable(recurrence, start > 0, infected & jnp.isnan(guess) & ~is_guessed)
    filled = generic(start)
    total, moves = filled.sum(), outside_infection(recurrence) * can_fill[:, None]
    moves = moves - jnp.diag(moves.sum(0))
    faded = math.log(by_precision(1e-250, 1e-22))
    extinct = jnp.log(total) + faded + by_precision(40, 10)
    speed = 1.0 if is_map else _fastest_rate(recurrence, filled)

    def run(x: Vector, s: Array, occupied: Mask, free: Mask, newton: Array) -> Outcome:
        def evaluate(x: Vector, s: Array) -> Linear:
            y = jnp.where(occupied, jnp.exp(x), 0.0)
            scale = recurrence.scale(y)
            value, raw, passage = recurrence.linearise(y, scale, jnp.where(newton, rtol, max(rtol, 1e-7)))
            people, by_people = (value, raw) if is_map else (y, jnp.diag(y))
            share = jnp.where(newton, 0.0, jnp.exp(s))
            # A trickle into everything keeps the logarithms finite.
            imports = share * (moves @ people + 1e-9 * total)
            slopes = jnp.column_stack([raw / speed + share * moves @ jnp.where(free[None], by_people, 0.0), imports])
            residual, slopes = log_residual(y, value / speed + imports, slopes, is_map=is_map)
            excess, by_excess = pull(conserved, y, recurrence.initial, occupied)
            return Linear(
                jnp.where(free, residual - excess, 0.0),
                jnp.where(free[:, None] & free[None], slopes[:, :-1] - by_excess, -jnp.eye(len(y))),
                jnp.where(free, slopes[:, -1], 0.0),
                (raw / scale[:, None], scale, passage),
            )

        def hopeless(x: Vector, settled: Array) -> Array:
            return explodes(x) | settled & ~(infected & occupied & (x > extinct)).any()

        fading = by_precision(1e-7, 1e-4) if is_map else by_precision(1e-10, 1e-5)
        return relax(evaluate, x, s, newton=newton, faded=faded, fading=fading, hopeless=hopeless)

    def explodes(x: Vector) -> Array:
        return x.max() > jnp.log(total) + by_precision(60, 30)

    def advance(attempt: _Attempt) -> _Attempt:
        newton, is_first = attempt.stage % 2 == 1, attempt.stage == 0
        imported = is_first & ~is_guessed
        smallest = jnp.where(infected & (start > 0), start, jnp.inf).min()
        seed = jnp.where(infected, jnp.minimum(smallest, filled), filled)
        fresh = jnp.log(jnp.where(imported, filled, jnp.where(start > 0, start, seed)))
        occupied = jnp.where(newton, attempt.occupied, can_fill)
        held = is_first & is_guessed & (guess > 0)
        x, s = jnp.where(newton, attempt.x, fresh), jnp.where(imported, 0.0, faded)
        x, linear, converged = run(x, s, occupied, occupied & ~held, newton)
        jacobian, scale, passage = linear.extra
        occupied &= x > extinct
        failures = {
            _UNDEFINED: ~jnp.isfinite(linear.value).all(),
            _EXPLODES: explodes(x),
            _COLLAPSES: ~occupied.any(),
            _DIES_OUT: ~(occupied & infected).any(),
            _LOST: newton & ~converged,
            _NOT_ISOLATED: newton & ~_is_determined(linear.jacobian, rtol if is_map else epsilon()),
            _SHORTER: newton & _repeats_sooner(passage),
        }
        verdict = jnp.select(list(failures.values()), list(failures), _FOUND)
        stage = jnp.where(verdict == _FOUND, jnp.where(newton, 4, attempt.stage + 1), attempt.stage // 2 * 2 + 2)
        first_verdict = jnp.where(attempt.stage < 2, verdict, attempt.first_verdict)
        return _Attempt(stage, x, occupied, jacobian, scale, passage.backwards, verdict, first_verdict)

    zero, backwards = jnp.zeros((), dtype=int), jnp.zeros(len(recurrence.dynamics.links), dtype=bool)
    # Invalid values are reported without a search.
    stage = jnp.where(is_valid, zero, 4)
    first = _Attempt(stage, start, can_fill, jnp.zeros_like(conserved), start, backwards, zero, zero)
    last = jax.lax.while_loop(lambda attempt: attempt.stage < 4, advance, first)
    # Newton's failure from a guess says less than where the dynamics lead from it.
    verdict = jnp.where((last.verdict == _FOUND) | (last.first_verdict == _LOST), last.verdict, last.first_verdict)
    messages = _messages(recurrence)
    status = (
        Status()
        .require(~last.backwards, [negative_rate(name) for name in recurrence.dynamics.links])
        .require(verdict != jnp.array(list(messages)), list(messages.values()))
    )
    return Found(jnp.where(last.occupied, jnp.exp(last.x), 0.0), last.scale, last.jacobian), status


def _fastest_rate(recurrence: Recurrence, y: Vector) -> Float[Array, ""]:
    """The highest rate per head at which people leave a compartment, which serves as the unit of time."""
    rates = recurrence.dynamics.rates(0.0, recurrence.whole(y))
    fastest = jnp.abs(recurrence.change(rates, arriving=False) / y).max()
    return jnp.where(fastest > 0, fastest, 1.0)


def _is_determined(jacobian: Matrix, noise: float) -> Bool[Array, ""]:
    """Whether errors of this relative size in the equations leave the root in place."""
    return noise * (jnp.abs(jnp.linalg.inv(jacobian)) @ jnp.abs(jacobian).sum(1)).max() < 1e-2


def _repeats_sooner(passage: Passage) -> Bool[Array, ""]:
    earlier, last = passage.visits[:-1], passage.visits[-1:]
    return (jnp.abs(earlier - last) <= by_precision(1e-5, 1e-2) * last).all(1).any()


def _messages(recurrence: Recurrence) -> dict[int, str]:
    settings, undefined = recurrence.settings, "A rate is NaN or infinite. Look for a division by an empty population."
    if recurrence.cycle is not None:
        undefined = (
            f"The model could not be solved over its period: a rate is NaN or infinite, or {settings.max_steps:,} "
            "steps are too few. Check the rates, or raise max_steps (--max-steps)."
        )
    return {
        _UNDEFINED: undefined,
        _DIES_OUT: "There is no endemic state: the infection dies out. That happens when R0 is below 1, and when "
        "neither births nor loss of immunity replace the susceptible.",
        _COLLAPSES: "There is no endemic state: the infection dies out, and so does the population. Check that births "
        "make up for all deaths.",
        _EXPLODES: "There is no endemic state: the population grows without bound. Balance the births and deaths, and "
        "keep counters, such as the dead, out of the population in the rates.",
        _NOT_ISOLATED: "There is no single endemic state: the model is at a threshold such as R0 = 1, or has a whole "
        "family of them, as with two identical strains. Change a parameter slightly.",
        _SHORTER: f"No orbit of {settings.periods} periods was found, only one that repeats sooner. Ask for fewer "
        "periods, or give a `guess` from a simulation that shows the orbit.",
        _LOST: "No endemic state was found: the search did not converge. Check that the population is bounded, or "
        "give a `guess` (--guess), such as the end of a long simulation.",
    }
