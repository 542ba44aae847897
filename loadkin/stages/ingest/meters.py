"""Keeps the tables `meters` and `billed_meters` in step with the readings, the bills, the register and the settings."""

from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.code_version import code_version
from loadkin.compute.workers import on_a_worker, threaded
from loadkin.fingerprint import fingerprint
from loadkin.ingest.bills.meters import describe_billed
from loadkin.ingest.merge import merge_registers, settle
from loadkin.ingest.meters import WeatherSites, describe_meters
from loadkin.ingest.spans import reading_spans
from loadkin.lake.lake import WHOLE, Lake
from loadkin.lake.manifest import Part, content_of
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS, BILLS
from loadkin.schemas.source import METERS, REGISTER, SERIES_SPANS
from loadkin.settings import Settings
from loadkin.shards import Shard
from loadkin.stages.ingest.by_meter import sort_readings
from loadkin.stages.ingest.ledger import Entry, Ledger
from loadkin.stages.ingest.merged import StoredReadings, files_by_month

Origin = tuple[str | None, bool]  # A file's zone, and whether its loads are simulated.


def write_meters(run: Run, ledger: Ledger) -> None:
    lake, settings = run.lake, run.settings
    entries = ledger.in_force(settings)
    spans = _update_spans(run, {entry.order: (entry.timezone, entry.artificial) for entry in entries})
    retired = {meter for meter, meter_settings in settings.meters.items() if meter_settings.retired}
    with_weather = [entry for entry in entries if entry.sites]
    empty = sorted({meter for entry in entries for meter in entry.empty_meters})
    made_from = fingerprint(
        spans,
        empty,
        lake.manifest(REGISTER).fingerprint,
        [(entry.sites, entry.artificial, entry.meter_sites) for entry in with_weather],
        (settings.timezone, settings.country, settings.subdivision, sorted(retired)),
        (settings.weather.latitude, settings.weather.longitude),
        code_version(__name__),
    )
    if lake.manifest(METERS).fingerprint != made_from:
        part = on_a_worker(run.workers, partial(_stage_meters, lake, settings, with_weather, empty))
        lake.commit(METERS, {WHOLE: part}, fingerprint=made_from)
    made_from = fingerprint(made_from, lake.manifest(BILLS).fingerprint)
    if lake.manifest(BILLED_METERS).fingerprint != made_from:
        register = merge_registers(lake.snapshot(REGISTER).by_file())
        sites = _weather_sites(with_weather, register)
        rows, notes = describe_billed(lake.read(BILLS), lake.read(METERS), register, sites, settings)
        lake.write(BILLED_METERS, rows, fingerprint=made_from, metadata={"notes": notes})


def _weather_sites(weather: list[Entry], register: Mapping[str, dict]) -> WeatherSites:
    return WeatherSites.of([(entry.sites, entry.artificial) for entry in weather], register).with_own(
        {meter: site for entry in weather for meter, site in entry.meter_sites.items()},
        general={site for entry in weather if not entry.meter_sites for site in entry.sites},
    )


def _stage_meters(lake: Lake, settings: Settings, weather: list[Entry], empty: list[str]) -> Part:
    register = merge_registers(lake.snapshot(REGISTER).by_file())
    sites = _weather_sites(weather, register)
    spans = lake.read(SERIES_SPANS, columns=[name for name in SERIES_SPANS.schema.names if name != "daily_kw"])
    return lake.stage(METERS, describe_meters(spans, register, sites, settings, empty))


def _update_spans(run: Run, origins: dict[int, Origin]) -> str:
    """Reads only the months whose parts changed, and gives the table's fingerprint."""
    lake, shards, code = run.lake, sort_readings(run), code_version(reading_spans.__module__)
    stored = lake.manifest(SERIES_SPANS)
    months = {
        month: fingerprint(content_of((origins[order], file.checksum) for order, file in files.items()), code)
        for month, files in files_by_month(lake).items()
    }
    parts = {month: part for month, part in stored.parts.items() if part.fingerprint == months.get(month)}
    if due := [month for month in months if month not in parts]:
        staged = list(
            threaded(run.workers).map(partial(_stage_spans, StoredReadings.of(lake), origins), product(shards, due))
        )
        parts |= {month: Part.of(staged[number :: len(due)], months[month]) for number, month in enumerate(due)}
        parts = dict(sorted(parts.items()))
    content = fingerprint([part.checksum for part in parts.values()])
    if parts != stored.parts or content != stored.fingerprint:
        lake.commit(SERIES_SPANS, parts, fingerprint=content)
    return content


def _stage_spans(readings: StoredReadings, origins: Mapping[int, Origin], item: tuple[Shard, str]) -> Part:
    """A reading that a later file has corrected has no size."""
    shard, month = item
    rows, orders = readings.as_they_came(month, shard)
    if not len(rows):
        return readings.lake.stage(SERIES_SPANS, rows)
    files = np.flatnonzero(np.bincount(orders))
    if len(files) > 1:
        stands = np.zeros(len(rows), bool)
        stands[settle(rows, orders)[0]] = True
        kwh = pc.if_else(pa.array(stands), rows["kwh"], None)
        rows = rows.drop_columns("kwh").append_column("kwh", kwh)
    alike: dict[Origin, list[int]] = {}
    for order in files.tolist():
        alike.setdefault(origins[order], []).append(order)
    spans = (
        reading_spans(rows if len(alike) == 1 else rows.filter(np.isin(orders, origin_parts)), *origin)
        for origin, origin_parts in alike.items()
    )
    return readings.lake.stage(SERIES_SPANS, pd.concat(spans).assign(month=month))
