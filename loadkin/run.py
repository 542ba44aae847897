"""One pass through the stages: what was asked for, and the times that follow from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from loadkin.compute.workers import InProcess, Workers
from loadkin.errors import NothingToForecastError
from loadkin.lake.bills import read_bills
from loadkin.lake.lake import Lake
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.source import METERS
from loadkin.settings import Settings
from loadkin.shards import Shard, shards_of
from loadkin.times import default_issue_time


@dataclass(frozen=True)
class Request:
    as_of: pd.Timestamp | None = None
    retrain: bool = False
    method: str | None = None
    """Takes the place of the settings' method, for every meter."""
    publish: bool = True


@dataclass(frozen=True)
class Run:
    """What a stage is given, and the core never is. Its times come from `meters`, so ask for them only after ingest."""

    lake: Lake
    settings: Settings
    request: Request = Request()
    now: pd.Timestamp = field(default_factory=lambda: pd.Timestamp.now("UTC"))
    workers: Workers = field(default_factory=InProcess)

    @property
    def horizon_hours(self) -> int:
        return self.settings.forecast.horizon_hours

    def method_of(self, meter_id: str) -> str:
        return self.request.method or self.settings.method_of(meter_id)

    @cached_property
    def meters(self) -> pd.DataFrame:
        """The `meters` table. Readings before a series' `first_reading_at` here are hidden from this run.

        It is empty in a lake that has only bills or annual figures.
        """
        meters = self.lake.read(METERS)
        if meters.empty and not self.lake.manifest(BILLED_METERS).rows:
            raise NothingToForecastError(
                f"{self.lake.storage.location('inbox')}: there are no meter readings to work on.\n"
                "Drop a meter file there. `loadkin inspect FILE` says how a file is read, or why it is refused."
            )
        return meters

    @cached_property
    def shards(self) -> tuple[Shard, ...]:
        return shards_of(self.meters.meter_id.tolist(), self.settings.compute.shard_meters)

    @cached_property
    def forecast_shards(self) -> tuple[Shard, ...]:
        """These also count the meters that have only bills or an annual figure, so one may have no readings."""
        billed = self.lake.read(BILLED_METERS, columns=["meter_id"])
        return shards_of([*self.meters.meter_id, *billed.meter_id], self.settings.compute.shard_meters)

    def for_a_worker(self) -> "Run":
        """Returns the run with its issue time fixed, and without the tables that it has cached."""
        return Run(self.lake, self.settings, replace(self.request, as_of=self.issue_time), self.now)

    @cached_property
    def requested(self) -> dict[str, str]:
        """The method asked for each meter that is to be forecast."""
        return {meter_id: self.method_of(meter_id) for meter_id in self.meters.meter_id.tolist()}

    @cached_property
    def issue_time(self) -> pd.Timestamp:
        """Verdicts, clusters, donors and models see nothing from this time on."""
        if self.request.as_of is not None:
            return self.request.as_of.tz_convert("UTC").floor("h")
        if self.meters.empty:
            return read_bills(self.lake).default_issue_time(self.meters, self.now)
        return default_issue_time(self.meters, self.now)

    @property
    def data_end(self) -> pd.Timestamp:
        """Where cleaning stops."""
        return self.issue_time
