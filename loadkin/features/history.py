"""The cleaned tables as arrays, and the one place where they are cut at an issue time."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.features.calendar import build_calendar
from loadkin.features.covariate_rows import CovariateRows
from loadkin.features.portfolio import Portfolio
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.schemas.table import TIME, SeriesKey, arrow_column, keys_of, series_rows
from loadkin.text_columns import has_text, places_in
from loadkin.times import HOUR, HOUR_US, NO_TIME, microseconds, step_offsets

_PIECE_ROWS = 50_000
_NO_WEATHER = CLEAN_WEATHER.empty_frame()


@dataclass(frozen=True)
class History:
    """It may reach past an issue time, so never hand it to a method: hand over `at(issue_time)`."""

    series: pd.DataFrame
    start: pd.Timestamp
    load: np.ndarray
    measured: np.ndarray
    filled: np.ndarray
    weather: pd.DataFrame
    """Rows of `clean_weather`."""
    waits: np.ndarray | None = None
    """[series, hours] for an hour that holds part of a later reading, how many hours after its end that came."""
    step_load: np.ndarray | None = None
    """[series, hours, steps an hour]"""
    lag_hours: int = 0
    """The hours of readings before any issue time that have not yet come."""
    covariates: CovariateRows = field(default_factory=CovariateRows)
    zeroed: np.ndarray | None = None
    """[series, hours] True where a zero was left out as a placeholder."""

    @classmethod
    def from_rows(
        cls,
        series: pd.DataFrame,
        clean_load: Iterable[pa.Table],
        clean_weather: pd.DataFrame,
        start: pd.Timestamp,
        end: pd.Timestamp,
        step_minutes: int = 60,
    ) -> "History":
        """`series` holds rows of `meters` and `may_donate`; `clean_load` comes in pieces to keep memory low."""
        shape = (len(series), (end - start) // HOUR)
        load = np.full(shape, np.nan, np.float32)
        measured, filled, zeroed = (np.zeros(shape, bool) for _ in range(3))
        waits = np.zeros(shape, np.uint16)
        step_load = np.full((*shape, 60 // step_minutes), np.nan, np.float32) if step_minutes < 60 else None
        for piece in _in_large_pieces(clean_load):
            rows = series_rows(series, piece)
            hours = (microseconds(piece["interval_start"]) - start.value // 1000) // HOUR_US
            inside = (rows >= 0) & (hours >= 0) & (hours < shape[1])
            cells = (rows * shape[1] + hours)[inside]
            load.ravel()[cells] = piece["kwh"].to_numpy()[inside]
            measured.ravel()[cells] = has_text(piece["flag"], "measured")[inside]
            filled.ravel()[cells] = has_text(piece["flag"], "filled")[inside]
            if piece["kwh"].null_count:
                zeroed.ravel()[cells] = has_text(piece["flag"], "zero")[inside]
            if piece["known_at"].null_count < len(piece):
                known_at = piece["known_at"].cast(TIME).cast(pa.int64()).fill_null(0).to_numpy() - start.value // 1000
                waits.ravel()[cells] = (np.ceil(known_at / HOUR_US) - hours - 1).clip(0, 2**16 - 1)[inside]
            if step_load is not None:
                step_load.reshape(-1, step_load.shape[-1])[cells] = step_array(piece["step_kwh"], step_minutes)[inside]
        series = series.reset_index(drop=True)
        if "last_reading_end" in series:
            del series["last_reading_end"]
        history = cls(series, start, load, measured, filled, clean_weather, waits if waits.any() else None, step_load)
        return replace(history, zeroed=zeroed) if zeroed.any() else history

    @classmethod
    def joined(cls, pieces: Sequence["History"], order: np.ndarray) -> "History":
        """Joins histories of other series on one grid.

        `order` picks the rows from those of all the pieces, laid end to end.
        """
        first = pieces[0]
        if len(pieces) == 1 and np.array_equal(order, np.arange(len(first.series))):
            return first
        series = pd.concat([piece.series for piece in pieces]).iloc[order].reset_index(drop=True)
        for name, dtype in (("waits", np.uint16), ("zeroed", bool)):
            if any(getattr(piece, name) is not None for piece in pieces):
                blanks: list[dict[str, Any]] = [{name: np.zeros(piece.load.shape, dtype)} for piece in pieces]
                pieces = [
                    replace(piece, **blank) if getattr(piece, name) is None else piece
                    for piece, blank in zip(pieces, blanks, strict=True)
                ]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(piece, name) for piece in pieces])[order]
            for name, value in vars(pieces[0]).items()
            if isinstance(value, np.ndarray)
        }
        weather = first.weather
        for piece in pieces[1:]:
            if len(piece.weather):
                weather = pd.concat([weather, piece.weather[~piece.weather.site_id.isin(weather.site_id.unique())]])
        covariates = reduce(CovariateRows.joined, (piece.covariates for piece in pieces))
        return replace(first, series=series, weather=weather, covariates=covariates, **arrays)

    def with_donors(self, donors: "History", wanted: Collection[SeriesKey]) -> "History":
        """Adds the wanted series that it lacks, from a history on the same grid. The result is sorted by series."""
        places = {key: row for row, key in enumerate(keys_of(donors.series), len(self.series)) if key in wanted}
        places |= {key: row for row, key in enumerate(keys_of(self.series))}
        return History.joined([self, donors], np.array([places[key] for key in sorted(places)], np.int64))

    def at(self, issue_time: pd.Timestamp, horizon: int = 0) -> Portfolio:
        now = (issue_time - self.start) // HOUR
        if not 0 < now <= self.load.shape[1]:
            raise ValueError(f"{issue_time} lies outside the history that was read")
        load, known = self.load[:, :now].copy(), max(now - self.lag_hours, 0)
        to_come = (0 if self.waits is None else self.waits[:, :now]) >= known - np.arange(now)
        np.copyto(load, np.nan, where=to_come)
        # A gap that is still open at the issue time was filled from a reading that came after it.
        load[np.logical_and.accumulate((self.filled[:, :now] | np.isnan(load))[:, ::-1], axis=1)[:, ::-1]] = np.nan
        times = pd.date_range(self.start, periods=now + horizon, freq="h")
        site_rows, site_ids = self.series.site_id.array.factorize()
        weather, sources = self._weather_at(issue_time, times, site_ids.tolist())
        calendar, calendar_rows = build_calendar(self.series, times)
        measured = self.measured[:, :now] & ~np.isnan(load)
        return Portfolio(
            self.series,
            times,
            load,
            measured,
            weather,
            site_rows % (len(site_ids) + 1),
            sources,
            calendar,
            calendar_rows,
            None if self.step_load is None else self._steps_at(self.step_load[:, :now], np.isfinite(load), known),
            self.covariates.at(issue_time, self.series, times),
            None if self.zeroed is None else self.zeroed[:, :now] & ~to_come,
        )

    def _steps_at(self, step_load: np.ndarray, present: np.ndarray, known: int) -> np.ndarray:
        steps = np.where(present[..., None], step_load, np.nan)
        # Where steps do not begin with the UTC hour, the last hour's last step is not over yet.
        steps[step_offsets(self.series, 60 // steps.shape[-1]) > 0, max(known - 1, 0) :] = np.nan
        return steps

    def _weather_at(
        self, issue_time: pd.Timestamp, times: pd.DatetimeIndex, sites: Sequence[str]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The past as observed; the horizon as last forecast. Each stands in where the other is missing.

        The temperature gives a site its label, and no variable is observed ahead unless that says so.
        """
        rows, now = self.weather if len(self.weather) else _NO_WEATHER, (issue_time - self.start) // HOUR
        issued, starts = microseconds(rows.issued_at), microseconds(rows.interval_start)
        site = places_in(arrow_column(rows.site_id), pa.array(sites, pa.string())).astype(np.int64)
        hour = (starts - self.start.value // 1000) // HOUR_US
        forecast, ahead = issued > NO_TIME, hour >= now
        usable = np.flatnonzero((site >= 0) & (hour >= 0) & (hour < len(times)) & (issued <= issue_time.value // 1000))
        if forecast.any():  # Of the rows for one hour, the last is written last and so stands.
            usable = usable[np.lexsort((issued[usable], (ahead == forecast)[usable]))]
        weather, sources = {}, np.full(len(sites) + 1, "none", object)
        for variable in WEATHER_VARIABLES:
            values = rows[variable].to_numpy(np.float32)
            known = usable[~np.isnan(values[usable])]
            weather[variable] = np.full((len(sites) + 1, len(times)), np.nan, np.float32)
            weather[variable].ravel()[site[known] * len(times) + hour[known]] = values[known]
            if variable == "air_temperature_c":  # It is the first.
                is_forecast = np.zeros(weather[variable].shape, bool)
                is_forecast.ravel()[site[known] * len(times) + hour[known]] = forecast[known]
                is_observed = np.isfinite(weather[variable]) & ~is_forecast
                observed_ahead = np.asarray(is_observed[:, now:].any(axis=1))
                sources[is_forecast[:, now:].any(axis=1)], sources[observed_ahead] = "forecast", "observed"
                usable = usable[~ahead[usable] | forecast[usable] | observed_ahead[site[usable]]]
        return weather, sources


def _in_large_pieces(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Joins small pieces, since each takes a fixed time to look at."""
    waiting: list[pa.Table] = []
    for piece in filter(len, pieces):
        waiting.append(piece)
        if sum(map(len, waiting)) >= _PIECE_ROWS:
            yield pa.concat_tables(waiting)
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting)


def step_array(step_kwh: pa.ChunkedArray, step_minutes: int) -> np.ndarray:
    """Maps that column of `clean_load` to [rows, steps an hour], NaN in a row that has no such steps."""
    lists, steps = step_kwh.combine_chunks(), 60 // step_minutes
    fits = pc.equal(pc.list_value_length(lists), steps).fill_null(False)
    values = np.full((len(lists), steps), np.nan)
    values[fits.to_numpy(zero_copy_only=False)] = lists.filter(fits).flatten().to_numpy().reshape(-1, steps)
    return values
