"""The recent health of each series and each weather site, as known at the issue time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset, Months
from loadkin.features.portfolio import RECENT_SPAN_DAYS, Portfolio
from loadkin.quality.anomalies import Candidates, find_candidates
from loadkin.quality.cleaning import EXCLUDED, FILLED, FLAGS, GAP, MEASURED, SPIKE, STUCK, UNIT, ZERO
from loadkin.quality.expected_load import expected_load
from loadkin.quality.false_readings import runs
from loadkin.quality.levels import Levels
from loadkin.quality.weather_ahead import LAST_DAYS_HOURS, change_ahead_c, without_fahrenheit
from loadkin.quality.zeros import without_usual_zeros
from loadkin.schemas.quality import LEFT_OUT_FLAGS
from loadkin.schemas.table import SERIES, SeriesKey, series_rows
from loadkin.settings.quality import QualitySettings
from loadkin.shards import Shard
from loadkin.text_columns import has_text, places_in
from loadkin.times import DAY, HOUR, MIN_HISTORY_HOURS, STALE_AFTER_DAYS, months_between

OUTSIDE = -2  # Before a series' first reading or after its last, which is no gap, or before the window.
_UNLOADED, _LOADED, _WITH_TEMPERATURE = range(3)


@dataclass(frozen=True)
class SiteWeather:
    hours: np.ndarray
    """The window's hours as `_UNLOADED`, `_LOADED` or `_WITH_TEMPERATURE`, the newest last."""
    horizon_pct: float
    """The share of the hours ahead that have a temperature; NaN if the last days had none either."""
    change_ahead_c: float
    """By how much those hours are warmer than the last days; NaN if either is unknown."""


@dataclass(frozen=True)
class QualityProfiles:
    series: pd.DataFrame
    """The figures of `meter_profiles` that its window's hours give. Row i is row i of the dataset's meters."""
    faults: pd.DataFrame
    sites: dict[str, SiteWeather]
    anomalies: Candidates
    departing: list[SeriesKey]
    """The series whose load has not come back to what was expected, whatever explains it."""


def profile_series(
    dataset: Dataset,
    settings: QualitySettings,
    since: pd.Timestamp,
    schedule: Schedule,
    levels: Mapping[SeriesKey, Levels],
) -> QualityProfiles:
    days = settings.window_days
    longer = dataset.history(max(days, RECENT_SPAN_DAYS)).at(dataset.issue_time, dataset.horizon_hours)
    portfolio, load = longer.last_days(days), dataset.load.only(Shard.around(dataset.meters.meter_id))
    flags, left_out_kwh = _read_flags(load, portfolio, since, settings.stuck_hours)
    expected = expected_load(without_fahrenheit(longer), schedule.touched(longer.series, longer.times))
    return QualityProfiles(
        _figures(dataset.meters, portfolio, flags, np.isfinite(left_out_kwh)),
        without_usual_zeros(_list_faults(portfolio, flags, settings.zero_hours), levels),
        _site_weather(portfolio, flags, 24 * days),
        find_candidates(expected, flags, left_out_kwh, levels),
        list(compress(longer.keys, expected.still_departs)),
    )


def _read_flags(
    load: Months, portfolio: Portfolio, since: pd.Timestamp, stuck_hours: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns [series, now] what cleaning made of each hour from `since` on, and the kWh of those that it left out."""
    start, end = portfolio.times[0], portfolio.issue_time
    columns = [*SERIES, "interval_start", "flag", "known_at", "measured_kwh"]
    read = (load.read(month, columns) for month in months_between(start, end))
    touched = pa.concat_tables(rows.filter(~has_text(rows["flag"], "measured")) for rows in read)
    flags = np.where(portfolio.measured, MEASURED, GAP).astype(np.int8)
    left_out_kwh = np.full_like(portfolio.load, np.nan)
    rows = series_rows(portfolio.series, touched)
    times, known_at = (touched[name].to_numpy().astype("datetime64[us]") for name in ("interval_start", "known_at"))
    hours = (times - start.to_datetime64()) // np.timedelta64(1, "h")
    shown = (rows >= 0) & (hours >= 0) & (hours < portfolio.now) & ~(known_at > end.to_datetime64())
    cells, flag = (rows[shown], hours[shown]), touched["flag"].filter(shown)
    flags[cells] = places_in(flag, pa.array(FLAGS))
    left_out = places_in(flag, pa.array(LEFT_OUT_FLAGS)) >= 0
    left_out_kwh[cells] = np.where(left_out, touched["measured_kwh"].to_numpy()[shown], np.nan)

    read = (flags != GAP) & (flags != FILLED)
    first_hour = np.ceil((portfolio.series.first_reading_at.array - start) / HOUR)
    begun = np.logical_or.accumulate(read, axis=1) | (np.arange(portfolio.now) >= first_hour[:, None])
    flags[~begun | ~np.logical_or.accumulate(read[:, ::-1], axis=1)[:, ::-1]] = OUTSIDE

    # Cleaning can flag a stretch only once it has lasted; looking back, it was stuck from its start.
    for row, first, _ in zip(*runs(flags == STUCK), strict=True):
        flags[row, max(0, first - stuck_hours + 1) : first] = STUCK
    flags[:, portfolio.times[: portfolio.now] < since] = OUTSIDE
    flags[flags == EXCLUDED] = OUTSIDE
    return flags, left_out_kwh


def _figures(meters: pd.DataFrame, portfolio: Portfolio, flags: np.ndarray, left_out: np.ndarray) -> pd.DataFrame:
    usable = np.isfinite(portfolio.load).sum(axis=1)
    span = (flags != OUTSIDE).sum(axis=1)
    missing = (flags == GAP) | (flags == FILLED)
    gap_rows, gap_starts, gap_ends = runs(missing)
    longest_gap = np.zeros(len(flags), np.int64)
    np.maximum.at(longest_gap, gap_rows, gap_ends - gap_starts)
    lag = _lag_hours(meters, portfolio, usable > 0)
    hours = np.where(span > 0, span, np.nan)
    figures = {
        "history_days": np.maximum(portfolio.history_days - np.nan_to_num(lag) / 24, 0),
        "lag_hours": lag,
        "usable_hours": usable,
        "mean_kwh": np.nansum(portfolio.load, axis=1, dtype=np.float64) / np.where(usable > 0, usable, np.nan),
        "completeness_pct": 100 * (span - missing.sum(axis=1)) / hours,
        "sound_pct": 100 * (flags == MEASURED).sum(axis=1) / hours,
        "longest_gap_hours": longest_gap,
        "stuck_hours": (flags == STUCK).sum(axis=1),
        "spikes": (flags == SPIKE).sum(axis=1),
        "unused_hours": (left_out & (np.arange(portfolio.now) >= portfolio.now - portfolio.lag_hours[:, None])).sum(
            axis=1
        ),
        "stale": lag > STALE_AFTER_DAYS * 24,
    }
    return pd.DataFrame({name: portfolio.series[name] for name in SERIES} | figures)


def _list_faults(portfolio: Portfolio, flags: np.ndarray, zero_hours: int) -> pd.DataFrame:
    """Rows of `faults`, with every long stretch of zeros, usual or not."""
    kinds = {"gap": GAP, "filled": FILLED, "stuck": STUCK, "spike": SPIKE, "unit": UNIT}
    runs_by_kind = {kind: runs(flags == flag) for kind, flag in kinds.items()}
    rows, starts, ends = runs(((portfolio.load == 0) & (flags != OUTSIDE)) | (flags == ZERO))
    # A portal may write zeros for a day that has not come yet, and a forecast leans most on the last day.
    is_last = ends >= portfolio.now - portfolio.lag_hours[rows]
    long = ends - starts >= np.where(is_last, MIN_HISTORY_HOURS, zero_hours)
    runs_by_kind["zero"] = rows[long], starts[long], ends[long]
    rows, starts, ends = map(np.concatenate, zip(*runs_by_kind.values(), strict=True))
    kind = np.repeat(list(runs_by_kind), [len(stretches[0]) for stretches in runs_by_kind.values()])
    order = np.lexsort((starts, rows))
    rows, starts, ends = rows[order], starts[order], ends[order]
    faults = {name: portfolio.series[name].array[rows] for name in SERIES} | {"kind": kind[order]}
    times = {"start": portfolio.times[starts], "end": portfolio.times[ends - 1] + HOUR}
    return pd.DataFrame(faults | times | {"ongoing": ends >= portfolio.now - portfolio.lag_hours[rows]})


def _site_weather(portfolio: Portfolio, flags: np.ndarray, window_hours: int) -> dict[str, SiteWeather]:
    sites, changes = {}, change_ahead_c(portfolio)
    for site_id, rows in portfolio.series.groupby("site_id").indices.items():
        past, ahead = np.split(portfolio.weather["air_temperature_c"][portfolio.site_rows[rows[0]]], [portfolio.now])
        states = np.where(np.isfinite(past), _WITH_TEMPERATURE, _LOADED)
        states = np.where((flags[rows] == MEASURED).any(axis=0), states, _UNLOADED).astype(np.int8)
        known = np.isfinite(ahead)
        sites[str(site_id)] = SiteWeather(
            np.pad(states, (window_hours - portfolio.now, 0), constant_values=_UNLOADED),
            100 * known.mean()
            if len(ahead) and (known.any() or np.isfinite(past[-LAST_DAYS_HOURS:]).any())
            else np.nan,
            float(changes[portfolio.site_rows[rows[0]]]),
        )
    return sites


def site_profiles(shards: Iterable[Mapping[str, SiteWeather]]) -> pd.DataFrame:
    """A row for each site of a series with recent load. `temperature_pct` is of the hours that have load."""
    sites: dict[str, SiteWeather] = {}
    for shard in shards:
        sites |= {
            name: replace(site, hours=np.maximum(site.hours, sites.get(name, site).hours))
            for name, site in shard.items()
        }
    rows = [
        (name, 100 * (loaded == _WITH_TEMPERATURE).mean(), site.horizon_pct, site.change_ahead_c)
        for name, site in sorted(sites.items())
        if len(loaded := site.hours[site.hours != _UNLOADED])
    ]
    return pd.DataFrame(rows, columns=["site_id", "temperature_pct", "horizon_pct", "change_ahead_c"])


def _lag_hours(meters: pd.DataFrame, portfolio: Portfolio, has_values: np.ndarray) -> np.ndarray:
    """NaN for a series that has not yet had a usable hour. One that ended before the grid lags by that or more."""
    began_earlier = portfolio.series.first_reading_at.array < portfolio.issue_time - STALE_AFTER_DAYS * DAY
    since_last_reading = (portfolio.issue_time - meters.last_reading_end.array) / HOUR
    at_least = np.minimum(portfolio.now, portfolio.history_days * 24)
    return np.where(
        has_values, portfolio.lag_hours, np.where(began_earlier, np.maximum(since_last_reading, at_least), np.nan)
    )
