"""Parameters that vary in time."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError
from .placing import Part
from .values import Conditions, as_period, as_tree, keep_period_static


class Forcing(Part):
    """A parameter's value as a function of time.

    A subclass defines `__call__`. It sets `period` if it repeats, and defines `breakpoints` if it jumps or bends.

    Example:
        >>> import jax.numpy as jnp, jaxepi as je
        >>> class Fading(je.Forcing):
        ...     start: float
        ...     def __call__(self, t):
        ...         return self.start * jnp.exp(-t / 100)
        >>> float(je.load("sir").replace(beta=Fading(0.5)).parameters["beta.start"])
        0.5
    """

    if TYPE_CHECKING:

        @property
        def period(self) -> float | None: ...

    def __init_subclass__(cls, **kwargs: Any):
        keep_period_static(cls)
        super().__init_subclass__(**kwargs)

    @abc.abstractmethod
    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        """The value at time `t`."""

    def _cycles(self) -> int:
        """How many oscillations one period is known to hold, which sets the first mesh."""
        return 1

    def _validated(self, *numeric: str, needs_period: bool = False) -> Self:
        kind = type(self).__name__
        if needs_period and self.period is None:
            raise ModelError(f"{kind} needs a period.")
        return self._converted(*numeric, period=as_period(self.period, f"{kind}: period"))


def period_of(forcing: Forcing) -> float | None:
    return as_period(getattr(forcing, "period", None), f"{type(forcing).__name__}: period")


def breakpoints_of(owner: Any) -> Float[Array, " breakpoints"]:
    """The `breakpoints` of a forcing or a model, be they a field, a property or a method."""
    declared = getattr(owner, "breakpoints", ())
    return jnp.ravel(jnp.asarray(declared() if callable(declared) else declared, dtype=float))


class Sinusoid(Forcing):
    """A smooth season: `mean * (1 + amplitude * cos(2π (t - peak) / period))`.

    Args:
        mean: the mean over a period, for all groups or for each.
        amplitude: the swing either way as a fraction of the mean, from -1 to 1.
        period: the length of a cycle. It has no gradient.
        peak: a time or a date of the highest value.

    Raises:
        ModelError: if the amplitude is out of range, or the period is not positive.

    Example:
        >>> import jaxepi as je
        >>> float(je.Sinusoid(mean=0.5, amplitude=0.5, period=365, peak=30)(30))
        0.75
    """

    _GROUPED = {"mean": 0, "amplitude": 0, "peak": 0}
    _TIMES = ("peak",)

    mean: Float[Any, "*shape"]
    amplitude: Float[Any, "*#shape"]
    period: float = eqx.field(static=True)
    peak: Float[Any, "*#shape"] = 0.0

    def _normalised(self) -> Self:
        return self._validated("mean", "amplitude", "peak", needs_period=True)

    def _conditions(self) -> Conditions:
        yield abs(self.amplitude) <= 1, "A sinusoid's amplitude is a fraction of its mean. Keep it between -1 and 1."

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        wave = self._alone()
        return wave.mean * (1 + wave.amplitude * jnp.cos(2 * math.pi / self.period * (t - wave.peak)))


class Fourier(Forcing):
    """A season of any smooth shape: `mean * (1 + Σ cos[k - 1] cos(2πkt / period) + Σ sin[k - 1] sin(2πkt / period))`.

    Args:
        mean: the mean over a period, for all groups or for each.
        cos: the weight of each cosine, from k = 1, as a fraction of the mean.
        sin: the weight of each sine. The two lists may differ in length.
        period: the length of a cycle. It has no gradient.

    Raises:
        ModelError: if `cos` or `sin` is no list, or the period is not positive.

    Example:
        >>> import jaxepi as je
        >>> float(je.Fourier(mean=2, cos=[0.25, 0.125], sin=[0.1], period=365)(0))
        2.75
    """

    _GROUPED = {"mean": 0}

    mean: Float[Any, "*shape"]
    cos: Float[Any, " cosines"]
    sin: Float[Any, " sines"]
    period: float = eqx.field(static=True)

    def _normalised(self) -> Self:
        return self._validated("mean", "cos", "sin", needs_period=True)

    def _conditions(self) -> Conditions:
        yield (
            self.cos.ndim == self.sin.ndim == 1,
            "A Fourier forcing's cos and sin must be lists, one entry a harmonic.",
        )

    def _cycles(self) -> int:
        return max(len(self.cos), len(self.sin), 1)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        phase = 2 * math.pi / self.period * jnp.asarray(t, dtype=float)[..., None]
        waves = (
            wave(jnp.dot(phase, jnp.arange(1.0, len(weights) + 1)[None])) @ weights
            for wave, weights in ((jnp.cos, self.cos), (jnp.sin, self.sin))
        )
        return self._alone().mean * (1 + sum(waves))


class _Table(Forcing):
    """Values given at increasing times."""

    _GROUPED = {"values": 1}
    _TIMES = ("times",)

    times: Float[Any, " knots"]
    values: Float[Any, "knots *shape"]
    period: float | None = eqx.field(static=True, default=None)

    def _normalised(self) -> Self:
        return self._validated("times", "values")

    def _conditions(self) -> Conditions:
        kind, times, values = type(self).__name__, self.times, self.values
        if times.ndim != 1 or not times.size or values.shape[:1] != times.shape:
            raise ModelError(f"{kind} needs a list of times with one value each: got {times.shape} and {values.shape}.")
        yield times[1:] > times[:-1], f"{kind} times must increase. Sort them and remove repeats."
        if self.period is not None:
            yield (
                times[-1] - times[0] < self.period,
                f"{kind} times must span less than the period of {self.period:g}. Leave out those of the next cycle.",
            )

    def _locate(self, t: Float[ArrayLike, ""]) -> tuple[Float[Array, ""], Array]:
        """`t` brought into the table's own cycle, and the last knot at or before it."""
        time = jnp.asarray(t, dtype=float)
        if self.period is not None:
            time = time - self.period * jnp.floor((time - self.times[0]) / self.period)
        method = "compare_all" if len(self.times) <= 64 else "scan_unrolled"
        return time, jnp.maximum(jnp.searchsorted(self.times, time, side="right", method=method) - 1, 0)


class Piecewise(_Table):
    """Steps: `values[i]` from `times[i]` up to `times[i + 1]`. Solvers stop at each time, and it has a gradient.

    Args:
        times: increasing times or dates, or expressions of other parameters.
        values: one for each time, for all groups or for each.
        period: if given, the steps repeat. Otherwise the first and last values go on for ever.

    Raises:
        ModelError: if the times do not increase, do not match the values, or span a whole period.

    Example:
        >>> import jaxepi as je
        >>> school = je.Piecewise(times=[0, 200], values=[1.0, 0.6], period=365)
        >>> float(school(250)), float(school(400))
        (0.6, 1.0)
    """

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        """The times at which the value jumps."""
        return self.times[1:] if self.period is None else self.times

    def _cycles(self) -> int:
        return 0

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        table = self._alone()
        return table.values[table._locate(t)[1]]


class Interpolated(_Table):
    """Straight lines or a cubic Hermite spline through values at given times.

    Args:
        times: two or more increasing times or dates.
        values: one for each time, for all groups or for each.
        period: if given, the curve repeats. Otherwise the end values go on for ever.
        method: `"linear"` or `"cubic"`.
        log: interpolate the logarithms, so that a spline through positive values stays positive.

    Raises:
        ModelError: if the times do not increase or do not match the values, or with `log` a value is not positive.

    Example:
        >>> import jaxepi as je
        >>> float(je.Interpolated(times=[0, 10], values=[0.5, 0.25])(5))
        0.375
    """

    method: Literal["linear", "cubic"] = eqx.field(static=True, default="linear")
    log: bool = eqx.field(static=True, default=False)

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield self.method in ("linear", "cubic"), "Interpolated: method must be 'linear' or 'cubic'."
        yield isinstance(self.log, bool), "Interpolated: log must be true or false."
        yield len(self.times) > 1, "Interpolated needs at least two times."
        if self.log:
            yield self.values > 0, "Interpolated values must be positive when log is true."

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        """The times at which the curve may bend."""
        return self.times

    def _cycles(self) -> int:
        return 0

    def _knot(self, index: Array) -> tuple[Float[Array, ""], Float[Array, "*shape"]]:
        """Any knot of the endless table. Without a period, those past the ends continue the end pieces."""
        count = len(self.times)
        values = jnp.log(self.values) if self.log else self.values
        if self.period is not None:
            return self.times[index % count] + (index // count).astype(float) * self.period, values[index % count]
        end = jnp.clip(index, 0, count - 1)
        mirror = 2 * end - index
        return 2 * self.times[end] - self.times[mirror], 2 * values[end] - values[mirror]

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        return self._alone()._interpolate(t)

    def _interpolate(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        time, index = self._locate(t)
        if self.period is None:
            index = jnp.minimum(index, len(self.times) - 2)
        (t0, v0), (t1, v1) = self._knot(index), self._knot(index + 1)
        width, rise = t1 - t0, v1 - v0
        along = (time - t0) / width
        along = jnp.where(along < 0, 0.0, jnp.where(along > 1, 1.0, along))
        value = v0 + along * rise
        if self.method == "cubic":
            # The slope at a knot is that of the parabola through it and its neighbours.
            (before, v_before), (after, v_after) = self._knot(index - 1), self._knot(index + 2)
            bend0 = (rise / width - (v0 - v_before) / (t0 - before)) / (t1 - before)
            bend1 = ((v_after - v1) / (after - t1) - rise / width) / (after - t0)
            value = value - width**2 * along * (1 - along) * ((1 - along) * bend0 + along * bend1)
        return jnp.exp(value) if self.log else value


class Function(Forcing):
    """Your own function of time, or a module such as a neural network, whose arrays become parameters.

    Args:
        fn: a function of one time, written with `jax.numpy`.
        period: the length of a cycle, if it repeats. R0 needs one, and tests it.
        breakpoints: the times or dates at which it jumps or bends, where solvers then stop.

    Raises:
        ModelError: if `fn` cannot be called.

    Example:
        >>> import jax.numpy as jnp, jaxepi as je
        >>> float(je.Function(lambda t: 0.5 * jnp.exp(-t / 100))(0))
        0.5
    """

    _TIMES = ("breakpoints",)

    fn: Callable[[Float[Array, ""]], Float[ArrayLike, "*shape"]]
    period: float | None = eqx.field(static=True, default=None)
    breakpoints: Float[Any, " breakpoints"] = ()

    def _normalised(self) -> Self:
        if not callable(self.fn):
            raise ModelError("Function needs a function of time, such as `lambda t: 0.3 + 0.1 * jnp.cos(t)`.")
        return self._with({"fn": as_tree(self.fn)})._validated("breakpoints")

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        return jnp.asarray(self.fn(jnp.asarray(t, dtype=float)), dtype=float)


if TYPE_CHECKING:
    # A model is built with a number or a forcing, yet `flows` sees an array: no static type says both.
    Parameter = Any
else:
    Parameter = ArrayLike | Forcing
# Forcings that repeat by construction. Any other's period is a claim, which is tested.
BUILT_IN = (Sinusoid, Fourier, Piecewise, Interpolated)
