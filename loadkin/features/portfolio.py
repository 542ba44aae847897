"""All that a method may know at one issue time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from loadkin.features.calendar import LocalCalendars
from loadkin.features.covariates import Covariate
from loadkin.schemas.table import SeriesKey, keys_of, rows_among
from loadkin.times import MIN_HISTORY_HOURS, STALE_AFTER_DAYS

NO_DONOR = -1
RECENT_SPAN_DAYS = 42 + STALE_AFTER_DAYS + 1
"""The days that everything but a method looks at, however long the grid: six weeks, and the longest lag allowed."""


@dataclass(frozen=True)
class Portfolio:
    """Arrays on one hourly grid. Load ends at the issue time; weather and calendar go on over the horizon."""

    series: pd.DataFrame
    """Row i describes row i of `load`: the columns of the `meters` table but `last_reading_end`, and `may_donate`."""
    times: pd.DatetimeIndex
    load: np.ndarray
    """[series, now] float32 kWh, NaN where there is no value."""
    measured: np.ndarray
    """[series, now] True where the value is a valid reading: not filled, scaled up or stuck."""
    weather: Mapping[str, np.ndarray]
    """The weather by variable, [sites, times] float32, NaN where unknown. The last row, all NaN, serves
    series with no site.
    """
    site_rows: np.ndarray
    weather_sources: np.ndarray
    """[sites] where the horizon's temperature is from: `forecast`, `observed` or `none`."""
    calendar: LocalCalendars
    calendar_rows: np.ndarray
    step_load: np.ndarray | None = None
    """[series, now, steps an hour] kWh, NaN where readings are not that fine. Only for a forecast of short steps."""
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    """The covariates by name. Like the weather, they go on over the horizon."""
    zeroed: np.ndarray | None = None
    """[series, now] True where a zero was left out as a placeholder. None if there is no such hour."""

    @property
    def now(self) -> int:
        """The issue time's place in `times`."""
        return int(self.load.shape[1])

    @property
    def horizon(self) -> int:
        return len(self.times) - self.now

    @property
    def issue_time(self) -> pd.Timestamp:
        return self.times[0] + pd.Timedelta(hours=self.now)

    @cached_property
    def keys(self) -> list[SeriesKey]:
        return keys_of(self.series)

    @cached_property
    def rows(self) -> dict[SeriesKey, int]:
        return {key: row for row, key in enumerate(self.keys)}

    @cached_property
    def history_days(self) -> np.ndarray:
        """Days since each series' first reading, which may lie before the grid."""
        since = self.issue_time.to_datetime64() - self.series.first_reading_at.to_numpy("datetime64[us]")
        return np.maximum(since / np.timedelta64(1, "D"), 0)

    @cached_property
    def lag_hours(self) -> np.ndarray:
        """Hours since each series' last value; the length of the grid if it has none."""
        known = np.isfinite(self.load[:, ::-1])
        return np.where(known.any(axis=1), known.argmax(axis=1), self.now)

    @cached_property
    def forecastable(self) -> np.ndarray:
        enough = np.isfinite(self.load[:, -24 * RECENT_SPAN_DAYS :]).sum(axis=1) >= MIN_HISTORY_HOURS
        return enough & (self.lag_hours <= STALE_AFTER_DAYS * 24)

    def bounds(self, rows: np.ndarray) -> np.ndarray:
        """[2, rows] the least and the most that each series may be forecast: zero, on a side it has not lately been on.

        A series that has lately stood at zero, such as a generator under repair, keeps the sign that it had before.
        """
        recent = self.load[rows, -24 * RECENT_SPAN_DAYS :]
        if self.step_load is not None:  # A half hour may export within an hour that imports.
            recent = np.hstack([recent, *np.moveaxis(self.step_load[rows, -24 * RECENT_SPAN_DAYS :], -1, 0)])
        negative, positive = np.array([(recent < 0).any(axis=1), (recent > 0).any(axis=1)])
        idle = ~negative & ~positive
        earlier = self.load[rows[idle]]
        negative[idle], positive[idle] = (earlier < 0).any(axis=1), (earlier > 0).any(axis=1)
        return np.array([np.where(negative, -np.inf, 0.0), np.where(negative & ~positive, 0.0, np.inf)])

    def last_days(self, days: int) -> "Portfolio":
        """Returns the portfolio without the hours that lie more than so many days before the issue time."""
        return self if self.now <= 24 * days else self.during(self.now - 24 * days, self.now, self.horizon)

    def during(self, first: int, now: int, horizon: int) -> "Portfolio":
        """Returns the portfolio between these places in `times`, and over a horizon. Its arrays are views of these."""
        hours, times = slice(first, now), slice(first, now + horizon)
        return replace(
            self,
            times=self.times[times],
            load=self.load[:, hours],
            measured=self.measured[:, hours],
            weather={variable: values[:, times] for variable, values in self.weather.items()},
            calendar=self.calendar.during(times),
            step_load=None if self.step_load is None else self.step_load[:, hours],
            zeroed=None if self.zeroed is None else self.zeroed[:, hours],
            covariates={name: covariate.during(times) for name, covariate in self.covariates.items()},
        )

    def donor_rows(self, donors: pd.DataFrame) -> np.ndarray:
        """Returns, from rows of `donors`, [series, ranks] the row of each, or `NO_DONOR`."""
        rows, theirs = (rows_among(self.series, donors[name], donors.carrier) for name in ("meter_id", "donor_id"))
        present = (rows >= 0) & (theirs >= 0)
        ranks = donors["rank"].to_numpy(np.int64)[present]
        table = np.full((len(self.series), ranks.max(initial=1)), NO_DONOR)
        table[rows[present], ranks - 1] = theirs[present]
        return table

    def only(self, rows: np.ndarray) -> "Portfolio":
        """Returns the portfolio without the other series, and without the weather of their sites."""
        if np.array_equal(rows, np.arange(len(self.series))):
            return self
        sites = np.union1d(self.site_rows[rows], [len(self.weather_sources) - 1])
        return replace(
            self,
            series=self.series.iloc[rows].reset_index(drop=True),
            load=self.load[rows],
            measured=self.measured[rows],
            weather={variable: values[sites] for variable, values in self.weather.items()},
            site_rows=np.searchsorted(sites, self.site_rows[rows]),
            weather_sources=self.weather_sources[sites],
            calendar_rows=self.calendar_rows[rows],
            step_load=None if self.step_load is None else self.step_load[rows],
            covariates={name: replace(given, rows=given.rows[rows]) for name, given in self.covariates.items()},
            zeroed=None if self.zeroed is None else self.zeroed[rows],
        )
