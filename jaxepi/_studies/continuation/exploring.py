"""Finding all curves that can be reached: from endemic states across the range, and from where curves cross."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ..._numerics.precision import by_precision
from .curve import WEIGHT, Curves, Point, along, place_of
from .tracing import TRANSCRITICAL, Event, Trace, passes, trace

Seed = tuple[Float[np.ndarray, " n"], float]


def explore(
    curves: Curves, seeds: Sequence[Seed], thresholds: Sequence[Event], tick: Callable[[], object]
) -> list[Trace]:
    """The endemic curves through `seeds` (a state and a share of the range) and out of `thresholds`, and their kin."""
    level = max((y[curves.infected].sum() for y, _ in seeds), default=0.0)
    pending, crossings, traces = deque(seeds), deque(thresholds), list[Trace]()
    while pending or crossings:
        if pending:
            y, share = pending.popleft()
            start = curves.correct(place_of(y, share), y > 0, along(len(y), -1))
            if start is None or _is_known(start, traces):
                continue
            found = _both_ways(curves, start, level, tick)
        else:
            crossing = crossings.popleft()
            ends = [point for known in traces for point in _vanished_ends(known)]
            if any(coincide(crossing.point, end) for end in ends) or (start := _invade(curves, crossing.point)) is None:
                continue
            found = trace(curves, start, level or 1e-3 * crossing.point.y.sum(), tick)
            found = found._replace(points=[crossing.point._replace(growth=start.growth), *found.points])
        traces.append(found)
        ends = _vanished_ends(found)
        pending += [(end.y, end.u[-1]) for end in ends if end.occupied[curves.infected].any() and 0 < end.u[-1] < 1]
        crossings += [event for event in found.events if event.kind == TRANSCRITICAL]
    return traces


def coincide(first: Point, second: Point) -> bool:
    tolerance = by_precision(1e-6, 1e-3)
    is_near = np.allclose(first.y, second.y, rtol=100 * tolerance, atol=tolerance * first.y.max())
    return is_near and abs(first.u[-1] - second.u[-1]) < tolerance


def _is_known(point: Point, traces: Sequence[Trace]) -> bool:
    return any(passes(*pair, point) for known in traces for pair in zip(known.points, known.points[1:], strict=False))


def _vanished_ends(known: Trace) -> list[Point]:
    """The ends of a curve at which some of its entries have fallen to zero."""
    most = max(point.occupied.sum() for point in known.points)
    return [end for end in (known.points[0], known.points[-1]) if end.occupied.sum() < most]


def _both_ways(curves: Curves, start: Point, level: float, tick: Callable[[], object]) -> Trace:
    onwards = trace(curves, start, level, tick)
    if onwards.is_loop:
        return onwards
    back = trace(curves, start._replace(tangent=-start.tangent), level, tick)
    return Trace(back.points[:0:-1] + onwards.points, back.events + onwards.events, back.finished and onwards.finished)


def _invade(curves: Curves, crossing: Point) -> Point | None:
    """A point on the curve that leaves `crossing` with some more infected entries, heading away. None if none does."""
    absent, share, neutral = curves.infected & ~crossing.occupied, crossing.u[-1], float(curves.period is not None)
    local = curves.local(crossing.y, share)
    block = local.jacobian[np.ix_(absent, absent)]
    if not absent.any() or not np.isfinite(block).all():
        return None
    values, vectors = np.linalg.eig(block)
    invaders = np.zeros(len(absent))
    invaders[absent] = np.abs(vectors[:, np.argmin(np.abs(values - neutral))]) * local.scale[absent]
    invaders = np.where(invaders > 1e-10 * invaders.max(), invaders / invaders.max(), 0.0)
    # A few infected at t = 0 can be many at the height of the season, so fewer and fewer are tried.
    for few in (1e-8, 1e-12, 1e-25, 1e-50, 1e-100, 1e-200):
        y = _filled(curves, crossing.y + few * crossing.y.sum() * invaders, share, neutral)
        start = curves.correct(place_of(y, share), y > 0, along(len(y), int(np.argmax(invaders))))
        if start is not None and abs(start.u[-1] - share) < 1e-3 * WEIGHT and 0 <= start.u[-1] <= 1:
            return start
    return None


def _filled(curves: Curves, y: Float[np.ndarray, " n"], share: float, neutral: float) -> Float[np.ndarray, " n"]:
    """`y` with each empty entry that has an inflow raised to where its outflow matches."""
    for _ in range(len(y)):
        local = curves.local(y, share)
        loss = neutral - np.diag(local.jacobian)
        fills = (y == 0) & (local.value > 0) & (loss > 0)
        if not fills.any():
            break
        y = np.where(fills, local.value / np.where(fills, loss, 1.0), y)
    return y
