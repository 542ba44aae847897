"""The cleaned portfolio as of an issue time, read a month and a shard at a time from a lake or from memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.compute.workers import InProcess, Workers, threaded
from loadkin.features.covariate_rows import LONGEST_INTERVAL, Audiences, CovariateRows
from loadkin.features.history import History
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.table import SERIES, TEXT, Table, arrow_column, keys_of, series_rows
from loadkin.shards import EVERY_METER, Shard, split_rows
from loadkin.times import DAY, HOUR, months_between

PROFILE_COLUMNS = [*SERIES, "history_days", "verdict"]
DONATING_VERDICTS = ("fine", "warning")

_NO_PROFILES = pd.DataFrame(columns=PROFILE_COLUMNS)
_MIN_GRID_DAYS = 15  # So that a lag of the longest allowed is told apart from having no readings.


class Months(Protocol):
    """A table that is kept by month, so that none need be held whole."""

    def read(self, month: str, columns: Sequence[str] | None = None) -> pa.Table:
        """`month` is `YYYY-MM`. One that the table lacks has no rows. Text may be dictionary-encoded."""

    def matching(self, months: Sequence[str], where: pc.Expression) -> pa.Table:
        """The rows of several months that meet a condition."""

    def only(self, shard: Shard) -> "Months":
        """The rows of those meters."""


@dataclass(frozen=True)
class MonthsInMemory:
    table: Table
    parts: Mapping[str, pa.Table] = field(default_factory=dict)
    shard: Shard = EVERY_METER

    def read(self, month: str, columns: Sequence[str] | None = None) -> pa.Table:
        rows = self.parts[month] if month in self.parts else self.table.schema.empty_table()
        rows = self.shard.filtered(rows)
        return rows.select(list(columns)) if columns else rows

    def matching(self, months: Sequence[str], where: pc.Expression) -> pa.Table:
        return pa.concat_tables(map(self.read, months)).filter(where)

    def only(self, shard: Shard) -> "MonthsInMemory":
        return replace(self, shard=shard)


@dataclass(frozen=True)
class CovariateTable:
    """The table `covariates`, matched to the meters. Its audiences name every covariate that is asked for."""

    months: Months = field(default_factory=lambda: MonthsInMemory(COVARIATES))
    audiences: Audiences = field(default_factory=Audiences)
    problems: Sequence[str] = ()
    """What could not be matched, in sentences."""

    def only(self, series: pd.DataFrame) -> "CovariateTable":
        """Keeps what concerns these rows of `meters`, so that it is cheap to send to a worker."""
        return replace(self, audiences=self.audiences.only(keys_of(series))) if self.audiences.by_name else self

    def rows(self, series: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """Returns the rows that may bear on these series in that span."""
        by_name = self.only(series).audiences.by_name
        texts = pa.array(sorted({text for audiences in by_name.values() for text in audiences}), pa.string())
        wanted = pc.field("name").isin(pa.array(list(by_name), pa.string())) & pc.field("applies_to").isin(texts)
        months = months_between(start - LONGEST_INTERVAL, end + LONGEST_INTERVAL)
        return self.months.matching(months, wanted).to_pandas(strings_to_categorical=True)

    def read(self, series: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> CovariateRows:
        if not self.audiences.by_name:
            return CovariateRows()
        return CovariateRows.of(self.rows(series, start, end), self.only(series).audiences)


@dataclass(frozen=True)
class Dataset:
    """The dataset's months may reach past the issue time, so a method is never handed one."""

    meters: pd.DataFrame
    """Rows of `meters`."""
    load: Months
    """The months of `clean_load`."""
    weather: Months
    """The months of `clean_weather`."""
    issue_time: pd.Timestamp
    """Verdicts, donors and models see nothing from this time on."""
    horizon_hours: int
    profiles: pd.DataFrame = field(default_factory=_NO_PROFILES.copy)
    """The `PROFILE_COLUMNS` of `meter_profiles`. A series that has no row there does not donate."""
    shards: Sequence[Shard] = (EVERY_METER,)
    first_reading_at: pd.Timestamp | None = None
    """The first reading of the whole portfolio, if it is `on_one_grid`."""
    covariates: CovariateTable = field(default_factory=CovariateTable)

    def begun(self, time: pd.Timestamp | None = None) -> pd.DataFrame:
        """Rows of `meters`, by default at the issue time. A series that begins later must not so much as take a row."""
        begun = self.meters.first_reading_at.array < (time or self.issue_time)
        return (self.meters if begun.all() else self.meters[begun]).reset_index(drop=True)

    def without_weather(self) -> "Dataset":
        return replace(self, weather=MonthsInMemory(CLEAN_WEATHER))

    def on_one_grid(self) -> "Dataset":
        """The history of any of its series then has the same hours as that of all."""
        return replace(self, first_reading_at=self.meters.first_reading_at.min())

    def by_shard(self) -> Iterator["Dataset"]:
        """Each is small enough to be sent to a worker, and to have its history held whole."""
        whole, frames = self.on_one_grid(), (split_rows(rows, self.shards) for rows in (self.meters, self.profiles))
        for shard, meters, profiles in zip(self.shards, *frames, strict=True):
            yield replace(
                whole,
                meters=meters.reset_index(drop=True),
                load=self.load.only(shard),
                profiles=profiles,
                shards=(shard,),
                covariates=self.covariates.only(meters),
            )

    def history(
        self,
        days: int,
        *,
        end: pd.Timestamp | None = None,
        series: pd.DataFrame | None = None,
        step_minutes: int = 60,
        workers: Workers | None = None,
    ) -> History:
        """Returns the history from `days` before the issue time to `end`, by default the issue time, for some rows of
        `meters`.

        The workers read series that lie in several shards.
        """
        end = self.issue_time if end is None else end
        series = self.meters if series is None else series
        donating = np.array([*(verdict in DONATING_VERDICTS for verdict in self.profiles.verdict.tolist()), False])
        series = series.reset_index(drop=True)
        series["may_donate"] = donating[series_rows(self.profiles, series)]
        # Only what began before the issue time may size the grid, or a later reading could move a forecast.
        first = self.first_reading_at or series.first_reading_at.min()
        start = max(self.issue_time - days * DAY, min(first.floor("h"), self.issue_time - _MIN_GRID_DAYS * DAY))
        pieces = [piece for piece in split_rows(series, self.shards) if len(piece)] or [series]
        workers = workers if workers and len(pieces) > 1 else InProcess()
        read = list(threaded(workers).map(partial(_read_load, self.load, start, end, step_minutes), pieces))
        history = History.joined(read, np.argsort(np.concatenate([piece.index for piece in pieces])))
        at_the_sites = pc.field("site_id").isin(arrow_column(series.site_id).cast(TEXT).unique().drop_null())
        months = months_between(start, end + self.horizon_hours * HOUR)
        weather = CLEAN_WEATHER.conform(self.weather.matching(months, at_the_sites)).to_pandas()
        covariates = self.covariates.read(series, start, end + self.horizon_hours * HOUR)
        return replace(history, weather=weather, covariates=covariates)


def _read_load(load: Months, start: pd.Timestamp, end: pd.Timestamp, minutes: int, series: pd.DataFrame) -> History:
    columns = [*SERIES, "interval_start", "kwh", "flag", "known_at", *["step_kwh"] * (minutes < 60)]
    months = months_between(start, end) if len(series) else []
    shard = load.only(Shard.around(series.meter_id)) if months else load
    return History.from_rows(
        series, (shard.read(month, columns) for month in months), pd.DataFrame(), start, end, minutes
    )
