"""Periodic rates: R0 is the λ at which w' = (F/λ - V) w has Floquet multiplier 1 (Wang and Zhao 2008)."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._model.forcings import BUILT_IN, Fourier, Piecewise, Sinusoid
from ..._model.model import Model
from ..._numerics.integrate.linear import Accuracy
from ..._numerics.integrate.taylor import Polynomials
from ..._numerics.shapes import Matrix, Scalar
from ..._numerics.spectral import floquet
from ..._numerics.spectral import mesh as meshes
from ..._numerics.spectral.perron import avoiding_lapack
from ..._numerics.spectral.products import Stack
from ..._numerics.status import Status
from .base import NextGeneration, Outcome, Settings, default_tolerance, stage
from .checks import keeps_signs
from .constant import Means, fits
from .linearisation import Linearisation, Sampled, as_steady_transfers, jumps

_SLICES_PER_OSCILLATION = 12
_FEWEST_SLICES = 32
_MOST_SWITCHES = 32
_REFINEMENTS = (1, 4, 16)


class Seasons(NamedTuple):
    """F and V on each slice of the period, and what pulses do to the infected at the end of each."""

    new: Polynomials
    transfers: Polynomials
    jumps: Stack | None
    period: Scalar

    def losses(self) -> floquet.Slices:
        return floquet.Slices(-self.transfers, self.jumps)

    def net(self) -> floquet.Slices:
        return floquet.Slices(self.new - self.transfers, self.jumps)


class OnMesh(NextGeneration):
    """What the routes for small and for large models share."""

    means: Means
    resolved: Status
    settings: Settings = eqx.field(static=True)

    def disease_free(self) -> Array:
        return self.means.disease_free

    def outcome(self, value: Array, *solved: Status, needs_exits: bool = False) -> Outcome:
        return Outcome(
            value,
            valid=(self.means.status, self.means.has_exits) if needs_exits else (self.means.status,),
            resolved=(self.resolved,),
            solved=solved,
            can_refine=can_refine(self.settings),
        )


class Periodic(OnMesh):
    """The linearisation is compiled for each model, and the numerics on it once for all models of a size."""

    seasons: Seasons

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Periodic":
        means, resolved, seasons = stage(
            _linearise, model, rtol=settings.accuracy.rtol, slices=settings.slices, attempt=settings.attempt
        )
        if settings.slices is None and seasons.new.shape[-1] < _FEWEST_SLICES:
            # Longer slices must not lower the fastest rate that can be followed.
            accuracy = dataclasses.replace(settings.accuracy, max_steps=2 * settings.accuracy.max_steps)
            settings = dataclasses.replace(settings, accuracy=accuracy)
        return cls(means=means, resolved=resolved, settings=settings, seasons=seasons)

    def r0(self) -> Outcome:
        return self.outcome(*stage(_r0, self.seasons, self.means.r0, accuracy=self.settings.accuracy), needs_exits=True)

    def r0_averaged(self) -> Outcome:
        return self.outcome(self.means.r0, needs_exits=True)

    def growth_rate(self) -> Outcome:
        return self.outcome(*stage(_growth_rate, self.seasons, accuracy=self.settings.accuracy))

    def r0_and_growth_rate(self) -> tuple[Outcome, Outcome]:
        """The search for R0 passes λ = 1 on its way, so that one solver is compiled for both."""
        seasons, accuracy = self.seasons, self.settings.accuracy
        found = floquet.critical_divisor(seasons.new, seasons.losses(), self.means.r0, accuracy, via_one=True)
        status = solved(found.ok)
        return self.outcome(found.divisor, status, needs_exits=True), self.outcome(
            found.at_one / seasons.period, status
        )

    def monodromy(self) -> Outcome:
        return self.outcome(*stage(_monodromy, self.seasons, accuracy=self.settings.accuracy))


def can_refine(settings: Settings) -> bool:
    return settings.slices is None and settings.attempt + 1 < len(_REFINEMENTS)


def _is_harmonic(linear: Linearisation) -> bool:
    """Whether F and V are sums of sinusoids between their breakpoints, so that the error of a mesh is known."""
    dynamics = linear.dynamics
    forcings = [dynamics.forcings.get(driver) for link in dynamics.links.values() for driver in link.drivers]
    are_waves = all(type(forcing) in (Sinusoid, Fourier, Piecewise) for forcing in forcings)
    return are_waves and dynamics.network.affine_in_drivers and linear.free.cycle is None


def sample_period(
    linear: Linearisation,
    rtol: float,
    slices: int | None,
    attempt: int,
    probes: bool = False,
    fewest: int = _FEWEST_SLICES,
) -> Sampled:
    dynamics, cycle, refinement = linear.dynamics, linear.cycle, _REFINEMENTS[attempt]
    assert cycle is not None
    breaks = linear.breakpoints(slices or refinement * _MOST_SWITCHES)
    drivers = {driver for link in dynamics.links.values() for driver in link.drivers}
    # Rates that use the time itself may vary sharply, and an orbit has transients. Both need slices to spare.
    is_plain = all(isinstance(dynamics.forcings.get(name), BUILT_IN) for name in drivers) and linear.free.cycle is None
    automatic = refinement * max(
        fewest if is_plain else 2 * _FEWEST_SLICES, _SLICES_PER_OSCILLATION * cycle.oscillations
    )
    return linear.over_period(breaks, slices or automatic, rtol, probes)


def pulses(linear: Linearisation, mesh: meshes.Mesh) -> tuple[Stack | None, Matrix | float]:
    """What pulses do to the infected after each slice, if anything, and what they add to the mean of V."""
    assert linear.cycle is not None
    if not any(pulse.source in linear.model.infected for pulse in linear.model.pulses.values()):
        return None, 0.0
    stack = jumps(linear.dynamics, mesh)
    return stack, as_steady_transfers(stack, linear.cycle.period)


def _linearise(model: Model, rtol: float, slices: int | None, attempt: int) -> tuple[Means, Status, Seasons]:
    linear = Linearisation(model)
    # Half as many slices still give a sinusoid to about 1e-12.
    fewest = _FEWEST_SLICES // 2 if _is_harmonic(linear) and rtol >= default_tolerance() else _FEWEST_SLICES
    mesh, samples, least, status, resolved = sample_period(linear, rtol, slices, attempt, fewest=fewest)
    assert linear.cycle is not None
    status = status.then(keeps_signs(linear.dynamics, least, samples[:, 1].max((0, -1))))
    new, transfers = meshes.integral(samples, mesh) / linear.cycle.period
    (stack, pulsed), polynomials = pulses(linear, mesh), meshes.polynomials(samples, mesh)
    seasons = Seasons(polynomials[:, 0], polynomials[:, 1], jumps=stack, period=jnp.full((), linear.cycle.period))
    with avoiding_lapack():
        return Means.of(linear, new, transfers + pulsed, status), resolved, seasons


def solved(ok: Bool[Array, ""]) -> Status:
    return Status().require(
        ok,
        "The linearised system could not be solved over the period: its rates are too fast for the solver, or the "
        "infected would not die out even without new infections. Raise `slices` or `max_steps`, or for a very stiff "
        "model use solver=diffrax.Kvaerno5() (--solver kvaerno5).",
    )


def _r0(seasons: Seasons, averaged: Scalar, accuracy: Accuracy) -> tuple[Scalar, Status]:
    found = floquet.critical_divisor(seasons.new, seasons.losses(), averaged, accuracy)
    return found.divisor, solved(found.ok)


def _growth_rate(seasons: Seasons, accuracy: Accuracy) -> tuple[Scalar, Status]:
    log_radius, ok = floquet.log_radius(seasons.net(), accuracy)
    return log_radius / seasons.period, solved(ok)


def _monodromy(seasons: Seasons, accuracy: Accuracy) -> tuple[Matrix, Status]:
    matrix, ok = floquet.monodromy_matrix(seasons.net(), accuracy)
    return matrix, solved(ok).then(fits(matrix))
