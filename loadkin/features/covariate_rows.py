"""The rows of `covariates`, and the hourly values that they give each series at an issue time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from loadkin.features.covariates import Covariate
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.times import DAY, hour_offsets

LONGEST_INTERVAL = 32 * DAY
"""A value may hold for a month, so rows this far outside a span can bear on it."""
EVERYONE = 0
"""The audience of the rows that do not say whom they concern."""

_HOUR, _DAY, _MONTH = 3600, 86_400, 28 * 86_400
_UNDATED = np.iinfo(np.int64).min  # What a null `issued_at` becomes, so that it lies before every time.


@dataclass(frozen=True)
class Audiences:
    """An audience is the set of series that some rows concern. The more narrowly it is named, the higher its number."""

    by_name: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """For each covariate, the audience of each `applies_to` that concerns some series."""
    by_series: Mapping[SeriesKey, Sequence[int]] = field(default_factory=dict)
    """The audiences that each series belongs to, beside `EVERYONE`, in rising order."""

    def of(self, key: SeriesKey) -> tuple[int, ...]:
        return (EVERYONE, *self.by_series.get(key, ()))

    def only(self, keys: Collection[SeriesKey]) -> "Audiences":
        by_series = {key: self.by_series[key] for key in keys if key in self.by_series}
        wanted = {EVERYONE}.union(*by_series.values())
        by_name = {
            name: {text: audience for text, audience in audiences.items() if audience in wanted}
            for name, audiences in self.by_name.items()
        }
        return Audiences(by_name, by_series)


@dataclass(frozen=True)
class CovariateVersions:
    """Every version of the values of one covariate for one audience, in order of arrival. Times are in seconds."""

    starts: np.ndarray
    lengths: np.ndarray
    """NaN where the spacing of the rows has to give it."""
    issued: np.ndarray
    values: np.ndarray

    def hourly(self, first: int, hours: int, issue_time: int) -> np.ndarray:
        """[hours] the mean of each hour from `first` on, as known at the issue time; NaN where there is none."""
        margin, end = LONGEST_INTERVAL.total_seconds(), first + hours * _HOUR
        rows = self._standing((self.starts >= first - margin) & (self.starts < end + margin), issue_time)
        means = np.full(hours, np.nan, np.float32)
        if not len(rows):
            return means
        starts, values = self.starts[rows], self.values[rows]
        lengths = np.where(np.isnan(self.lengths[rows]), _spaced_lengths(starts), self.lengths[rows]).astype(np.int64)
        ends = np.minimum(starts + lengths, np.append(starts[1:], end))
        starts, ends = (times.clip(first, end) - first for times in (starts, ends))
        touched = np.where((ends > starts) & ~np.isnan(values), (ends - 1) // _HOUR - starts // _HOUR + 1, 0)
        row = np.repeat(np.arange(len(rows)), touched)
        hour = starts[row] // _HOUR + np.arange(len(row)) - (np.cumsum(touched) - touched)[row]
        seconds = np.minimum(ends[row], (hour + 1) * _HOUR) - np.maximum(starts[row], hour * _HOUR)
        covered = np.bincount(hour, seconds, hours)
        return np.divide(np.bincount(hour, seconds * values[row], hours), covered, out=means, where=covered > 0)

    def _standing(self, wanted: np.ndarray, issue_time: int) -> np.ndarray:
        """Returns the row that counts for each start, in order of time.

        As with the weather, the newest issue counts ahead and an undated value in the past, and each stands in for the
        other. Among issued values, though, an undated one is an outcome where the plan for its time is yet to come.
        """
        dated, later = self.issued != _UNDATED, self.issued > issue_time
        usable = wanted & ~later
        # The interval in which the issue time lies, such as today in a daily plan, is not over yet.
        ahead = self.starts >= self.starts[usable & (self.starts <= issue_time)].max(initial=_UNDATED)
        if (usable & dated).any():
            usable &= dated | ~ahead | ~np.isin(self.starts, self.starts[later])
        rows = np.flatnonzero(usable)
        priorities = (self.issued[rows], (ahead == dated)[rows], ~np.isnan(self.values[rows]))
        rows = rows[np.lexsort((*priorities, self.starts[rows]))]
        return rows[np.append(np.diff(self.starts[rows]) != 0, True)[: len(rows)]]


@dataclass(frozen=True)
class CovariateRows:
    """It may hold values that were issued after an issue time, so a method is given only `at(issue_time)`."""

    versions: Mapping[str, Mapping[int, CovariateVersions]] = field(default_factory=dict)
    """The versions by covariate and audience."""
    audiences: Audiences = field(default_factory=Audiences)

    @classmethod
    def of(cls, rows: pd.DataFrame, audiences: Audiences) -> "CovariateRows":
        """Builds the covariates from rows of `covariates`, of which the later wins where two differ only in their
        value.
        """
        starts, issued = (_seconds(rows[name]) for name in ("interval_start", "issued_at"))
        columns = (starts, 60 * rows.interval_minutes.to_numpy(float), issued, rows.value.to_numpy(float))
        places: dict[str, dict[int, list[np.ndarray]]] = {name: {} for name in audiences.by_name}
        for (name, text), group in rows.groupby(["name", "applies_to"], observed=True).indices.items():
            if (audience := audiences.by_name.get(name, {}).get(text)) is not None:
                places[name].setdefault(audience, []).append(group)
        versions = {
            name: {
                audience: CovariateVersions(*(column[np.sort(np.concatenate(groups))] for column in columns))
                for audience, groups in by_audience.items()
            }
            for name, by_audience in places.items()
        }
        return cls(versions, Audiences({}, audiences.by_series))

    def joined(self, other: "CovariateRows") -> "CovariateRows":
        """Adds the rows of other series over the same span."""
        versions = {
            name: {**other.versions.get(name, {}), **self.versions.get(name, {})}
            for name in {**self.versions, **other.versions}
        }
        return CovariateRows(versions, Audiences({}, {**other.audiences.by_series, **self.audiences.by_series}))

    def at(self, issue_time: pd.Timestamp, series: pd.DataFrame, times: pd.DatetimeIndex) -> dict[str, Covariate]:
        """Where the rows of several audiences concern a series in one hour, the narrowest audience's count."""
        first, cut, covariates = int(times[0].timestamp()), int(issue_time.timestamp()), {}
        starts = (first + 60 * hour_offsets(series)).tolist()
        for name, by_audience in sorted(self.versions.items()):
            variants: dict[tuple[int, tuple[int, ...]], int] = {}
            rows = [
                variants.setdefault(
                    (start, tuple(filter(by_audience.__contains__, self.audiences.of(key)))), len(variants)
                )
                for key, start in zip(keys_of(series), starts, strict=True)
            ]
            needed = {(start, number) for start, audiences in variants for number in audiences}
            hourly = {(start, number): by_audience[number].hourly(start, len(times), cut) for start, number in needed}
            values = np.full((len(variants), len(times)), np.nan, np.float32)
            for variant, (start, audiences) in enumerate(variants):
                for number in audiences:
                    np.copyto(values[variant], hourly[start, number], where=~np.isnan(hourly[start, number]))
            covariates[name] = Covariate(values, np.array(rows, np.int64))
        return covariates


def _seconds(times: pd.Series) -> np.ndarray:
    microseconds = times.to_numpy("datetime64[us]").view(np.int64)
    return np.where(times.isna(), _UNDATED, -(-microseconds // 1_000_000))


def _spaced_lengths(starts: np.ndarray) -> np.ndarray:
    """Returns how long each value holds. Among evenly spaced rows, a missing row leaves a gap.

    Rows that are mostly uneven mark changes, as those of a time-of-use tariff do, and each holds until the next.
    """
    steps = np.diff(starts)
    if not len(steps):
        return np.array([_HOUR])
    # A local day may have 23 or 25 hours, and a month 28 to 31 days.
    tolerance = np.select([steps >= _MONTH - _HOUR, steps >= _DAY - _HOUR], [3 * _DAY + _HOUR, _HOUR], 0)
    alike = np.abs(np.diff(steps)) <= np.minimum(tolerance[1:], tolerance[:-1])
    even = np.append(alike, False) | np.append(False, alike)
    if 2 * even.sum() < len(steps):
        lengths = np.append(steps, np.median(steps))
    else:
        usual = pd.Series(np.append(np.where(even, steps, np.nan), np.nan)).ffill().bfill().to_numpy()
        lengths = np.where(usual >= _DAY - _HOUR, np.round(usual / _DAY) * _DAY, usual)
        lengths[:-1][even] = steps[even]
    return np.asarray(lengths.clip(max=LONGEST_INTERVAL.total_seconds()))
