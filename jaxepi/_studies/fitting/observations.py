"""Observed series, and the times at which a model must be solved to predict them."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._errors import DataError, JaxepiError, shorten, unknown
from ..._model.expressions import Expression, parse
from .likelihoods import SPREADS

Column = Float[np.ndarray, " rows"]
_MOST_FORECAST_ROWS = 100_000
_SECONDS_IN_DAY = 86_400


class Series(NamedTuple):
    """Values of `expression` over disjoint intervals. If `cumulative`, they are the increases of a running total."""

    name: str
    expression: Expression
    likelihood: str
    cumulative: bool
    starts: Column
    ends: Column
    values: Column

    @property
    def uses_intervals(self) -> bool:
        return self.cumulative or uses_incidence(self.expression)


def uses_incidence(expression: Expression) -> bool:
    return any(name.startswith("incidence(") for name in expression.names)


def read_observation(text: str) -> Expression:
    return parse(text, selectors=("incidence",))


def usable_rows(series: Series, notes: list[str]) -> Series:
    """The rows that enter the likelihood. Running totals become increases, whose errors can be independent."""
    name = repr(shorten(series.name))
    known = ~np.isnan(series.values)
    starts, ends, values = series.starts[known], series.ends[known], series.values[known]
    if series.cumulative:
        starts, ends, values = ends[:-1], ends[1:], np.diff(values)
        notes.append(f"{name} is a running total, so its increases from the first row on are fitted.")
    early = (starts if series.uses_intervals else ends) < 0
    if early.any():
        notes.append(f"Left out {early.sum()} row(s) of {name} that cover time before the model starts.")
    series = series._replace(starts=starts[~early], ends=ends[~early], values=values[~early])
    check_series(series)
    if series.likelihood != "normal" and (series.values % 1 != 0).any():
        notes.append(f"{name} is not all whole numbers. If it is a rate or a share, use the normal likelihood.")
    if not series.cumulative and len(values) >= 10 and (np.diff(values) >= 0).all() and values[-1] > values[0]:
        notes.append(
            f"{name} never falls. If it is a running total, say so (--cumulative), or intervals are too tight."
        )
    return series


def check_series(series: Series) -> None:
    name, starts, ends, values = repr(shorten(series.name)), series.starts, series.ends, series.values
    if series.likelihood not in list(SPREADS):
        raise JaxepiError(unknown("likelihood", series.likelihood, SPREADS))
    if not values.size:
        raise DataError(f"{name} has no row that the model can predict. Check the column and the start (--start).")
    if not (
        values.ndim == 1 and starts.shape == ends.shape == values.shape and np.isfinite([starts, ends, values]).all()
    ):
        raise DataError(f"{name} needs a finite time, interval and value in each row.")
    overlaps = series.uses_intervals and (starts < np.r_[0.0, ends[:-1]]).any()
    if overlaps or ends[0] < 0 or (np.diff(ends) <= 0).any() or (starts >= ends).any():
        raise DataError(f"The rows of {name} are out of order, or their intervals overlap. Sort them by time.")
    if series.likelihood != "normal" and (values < 0).any():
        raise DataError(
            f"{name} {'falls' if series.cumulative else 'is negative'} at t = {ends[values.argmin()]:.6g}, so it is "
            "no count. Use the normal likelihood, or negative='missing' (--negative missing)."
        )


class Timeline(NamedTuple):
    """How reports follow each other, and their dates if they have any.

    `interval` is in model time, one unit of which is `days` long. Rows that are `months` calendar months are dated by
    their first day, and others `lag` days before they end.
    """

    interval: float
    origin: np.datetime64 | None = None
    days: float = 1.0
    months: int = 0
    lag: float = 0.0

    def _moments(self, ts: Column) -> np.ndarray:
        return self.origin + np.round(ts * self.days * _SECONDS_IN_DAY).astype("timedelta64[s]")

    def dates(self, ends: Column) -> np.ndarray:
        if self.months:
            firsts = self._moments(ends).astype("datetime64[M]") - np.timedelta64(self.months, "M")
            return firsts.astype("datetime64[s]")
        return self._moments(ends - self.lag / self.days)

    def following(self, last: float, horizon: float) -> Column:
        """The ends of enough further intervals to cover `horizon`."""
        if not isinstance(horizon, numbers.Real):
            raise JaxepiError(f"The horizon is a length of model time, such as 28: got {shorten(horizon)!r}.")
        if not 0 <= horizon <= _MOST_FORECAST_ROWS * self.interval:
            raise JaxepiError(f"A forecast must span from 0 to {_MOST_FORECAST_ROWS:,} reporting intervals.")
        # The allowance keeps 365 days at twelve months, and 366 too.
        steps = np.arange(1, max(math.ceil(horizon / self.interval - 0.05), horizon > 0) + 1)
        if not self.months:
            return last + self.interval * steps
        months = self._moments(np.array([last])).astype("datetime64[M]") + np.timedelta64(self.months, "M") * steps
        return (months - self.origin) / np.timedelta64(1, "D") / self.days


def extended(series: Series, timeline: Timeline, horizon: float) -> Series:
    """The series followed by rows that are not observed yet."""
    ends = timeline.following(series.ends[-1], horizon)
    return series._replace(
        starts=np.r_[series.starts, np.r_[series.ends[-1], ends][:-1]],
        ends=np.r_[series.ends, ends],
        values=np.r_[series.values, np.full(len(ends), np.nan)],
    )


class Rows(NamedTuple):
    """Where a series' rows start and end among the solved times, and which row, if any, each step belongs to."""

    first: Int[np.ndarray, " rows"]
    last: Int[np.ndarray, " rows"]
    owner: Int[np.ndarray, " times-1"]


def solved_times(all_series: Sequence[Series]) -> tuple[Float[np.ndarray, " times"], tuple[Rows, ...]]:
    openings = [series.starts if series.uses_intervals else series.ends for series in all_series]
    ts = np.unique(np.concatenate([[0.0], *openings, *(series.ends for series in all_series)]))
    steps, rows = np.arange(len(ts) - 1), []
    for series, opening in zip(all_series, openings, strict=True):
        first, last = np.searchsorted(ts, opening), np.searchsorted(ts, series.ends)
        row = np.searchsorted(last, steps, side="right")
        rows.append(Rows(first, last, np.where(np.append(first, len(ts))[row] <= steps, row, len(last))))
    return ts, tuple(rows)
