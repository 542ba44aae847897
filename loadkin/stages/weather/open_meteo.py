"""Fetches the weather that the lake lacks, into files of its own in the inbox, for ingest to read like any other."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
from pydantic import BaseModel, ValidationError

from loadkin.fingerprint import digest
from loadkin.lake.lake import Lake
from loadkin.lake.parquet import parquet_bytes
from loadkin.run import Run
from loadkin.schemas.source import METERS
from loadkin.stages.weather.places import FOLDER, Place, places_of
from loadkin.text import some_names
from loadkin.times import DAY, HOUR

if TYPE_CHECKING:
    from loadkin.stages.weather.service import Service

log = logging.getLogger(__name__)

_RECORD = f"{FOLDER}/.fetched.json"  # Beside the files, so that deleting the folder has everything fetched anew.
_ARCHIVE_LAG = 6 * DAY  # The reanalysis comes five days late. The forecast service has the days since.
_REFRESH = 6 * HOUR  # The global weather models run four times a day.
_FORECASTS, _HISTORY = "forecasts", "history"
_OUTAGE_SITES = 3

Span = tuple[datetime, datetime]


class Fetched(BaseModel):
    """What the lake already has of one site."""

    spans: list[Span] = []
    forecast_at: datetime | None = None
    asked_at: dict[str, datetime] = {}
    """When its forecasts and its history were last asked for, whether or not they came."""

    def lacking(self, start: datetime, end: datetime) -> Iterator[Span]:
        for first, last in self.spans:
            if start < min(first, end):
                yield start, min(first, end)
            start = max(start, last)
        if start < end:
            yield start, end

    def add(self, start: datetime, end: datetime) -> None:
        touching = [(start, end), *(span for span in self.spans if span[0] <= end and span[1] >= start)]
        joined = min(first for first, _ in touching), max(last for _, last in touching)
        self.spans = sorted([joined, *(span for span in self.spans if span not in touching)])


class _FetchRecord(BaseModel):
    sites: dict[str, Fetched] = {}


def fetch_weather(run: Run) -> bool:
    """Call it after ingest. True if it wrote a file, which is then to be ingested. A failure is only a warning."""
    if not run.settings.weather.fetch or not run.lake.manifest(METERS).rows:
        return False
    from loadkin.stages.weather.service import FetchError, Service

    run = replace(run)  # The caller's run must not cache the meters as they are before their weather has come.
    places, record, service = places_of(run), _read_record(run.lake), Service(run.settings.weather)
    if not places:
        log.warning("No weather is fetched, as no meter has a latitude and longitude in the register or the settings.")
    pieces: list[pd.DataFrame] = []
    failures: dict[tuple[str, str], list[str]] = {}
    given_up: set[str] = set()
    for what, place in _most_overdue_first(places, record):
        fetched, calls = record.sites[place.site_id], service.calls
        if what in given_up:
            continue
        try:
            for rows in (_fetch_recent if what == _FORECASTS else _fetch_history)(run, service, place, fetched):
                pieces.append(rows.assign(site_id=place.site_id, latitude=place.latitude, longitude=place.longitude))
        except FetchError as error:
            failures.setdefault((what, str(error)), []).append(place.site_id)
            # A service that is down would cost every site its time limit.
            if error.ends_run or (error.is_outage and len(failures[what, str(error)]) >= _OUTAGE_SITES):
                given_up.add(what)
        if service.calls > calls:
            fetched.asked_at[what] = run.now
    for (what, cause), sites in failures.items():
        message = "Not all weather %s came from Open-Meteo: %s, at %s. Going on; the next run asks again."
        log.warning(message, what, cause, some_names(sites))
    pieces = [piece for piece in pieces if len(piece)]
    if pieces:
        rows = pd.concat(pieces, ignore_index=True)
        content = parquet_bytes(pa.Table.from_pandas(rows, preserve_index=False))
        run.lake.storage.write(f"{FOLDER}/{run.now:%Y-%m/%Y-%m-%dT%H%M%S}-{digest(content)[:6]}.parquet", content)
        log.info("Fetched %d hours of weather. Weather data by Open-Meteo.com (CC BY 4.0).", len(rows))
    if service.calls:
        run.lake.storage.write(_RECORD, record.model_dump_json().encode())
    return bool(pieces)


def _most_overdue_first(places: list[Place], record: _FetchRecord) -> list[tuple[str, Place]]:
    """Returns each kind of request for each place, by how long ago it was last made.

    So a budget that is too small is shared out in turn, and a site that always fails does not use it up. Among equals,
    forecasts come first, since they matter most and do not depend on the archive, which some plans lack.
    """
    requests = []
    for rank, what in enumerate((_FORECASTS, _HISTORY)):
        for number, place in enumerate(places):
            fetched = record.sites.setdefault(place.site_id, Fetched())
            asked_at = fetched.asked_at.get(what) or (fetched.forecast_at if what == _FORECASTS else None)
            requests.append((asked_at.timestamp() if asked_at else 0, rank, number, what))
    return [(what, places[number]) for _, _, number, what in sorted(requests)]


def _fetch_recent(run: Run, service: "Service", place: Place, fetched: Fetched) -> Iterator[pd.DataFrame]:
    """One call gives the days that the archive lacks, and the forecast."""
    now = run.now.floor("h")
    start, end = _wanted(run, place)
    if end <= _archive_end(run) or (fetched.forecast_at and now - fetched.forecast_at < _REFRESH):
        return
    past = [] if place.has_user_files else list(fetched.lacking(max(start, _archive_end(run)), now))
    hours = service.hours(
        str(run.settings.weather.forecast_url),
        place.latitude,
        place.longitude,
        pd.Timestamp(past[0][0]) if past else now,
        now + run.horizon_hours * HOUR + DAY,  # A day to spare, for the runs before the next fetch.
    )
    for first, last in past:
        yield _observed(hours[(hours.timestamp >= first) & (hours.timestamp < last)], first, fetched)
    # Dated to the start of this hour, or this run could not use it. The weather model behind it ran before that.
    yield hours[hours.timestamp >= now].assign(issued_at=now)
    fetched.forecast_at = now


def _fetch_history(run: Run, service: "Service", place: Place, fetched: Fetched) -> Iterator[pd.DataFrame]:
    start, end = _wanted(run, place)
    for first, last in [] if place.has_user_files else list(fetched.lacking(start, min(end, _archive_end(run)))):
        log.info("Fetching the weather of %s from %s to %s", place.site_id, first.date(), last.date())
        url = str(run.settings.weather.history_url)
        hours = service.hours(url, place.latitude, place.longitude, pd.Timestamp(first), pd.Timestamp(last))
        yield _observed(hours, first, fetched)


def _observed(hours: pd.DataFrame, asked_from: datetime, fetched: Fetched) -> pd.DataFrame:
    """Hours missing at the end may yet come, so they are asked for again."""
    if len(hours):
        fetched.add(asked_from, hours.timestamp.max() + HOUR)
    return hours.assign(issued_at=pd.Series(pd.NaT, hours.index, "datetime64[us, UTC]"))


def _wanted(run: Run, place: Place) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Returns the span to fetch. It is in whole days, so that the next hour's run has nothing more to ask for."""
    start = max(place.first_reading_at, run.issue_time - run.settings.training.history_days * DAY)
    return start.floor("D"), max(run.data_end, run.issue_time + run.horizon_hours * HOUR).ceil("D")


def _archive_end(run: Run) -> pd.Timestamp:
    return run.now.floor("D") - _ARCHIVE_LAG


def _read_record(lake: Lake) -> _FetchRecord:
    try:
        return _FetchRecord.model_validate_json(lake.storage.read(_RECORD))
    except (FileNotFoundError, ValidationError):
        return _FetchRecord()
