"""From what the reader makes of a file to the columns of the plain files."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from loadkin.ingest.merge import CHANNEL, settle
from loadkin.ingest.source import Source
from loadkin.quality.cleaning import IMPORT_DAYS
from loadkin.schemas.source import METER_READINGS, REGISTER, WEATHER_READINGS
from loadkin.schemas.table import SERIES
from loadkin.times import DAY

_INTERVAL = [*SERIES, "interval_start", "interval_minutes"]


def plain_readings(readings: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A row an interval, of import less export. `known_at` is there only if some reading was not known at its end."""
    if "known_at" not in readings:
        readings = readings.assign(known_at=None)
    table = METER_READINGS.conform(readings)
    rows = table.take(settle(table, np.zeros(len(table), np.int8))[0]).to_pandas()
    if (rows.direction == "export").any():
        rows = _net(rows, source)
    columns = [*_INTERVAL, "kwh", *(["known_at"] if rows.known_at.notna().any() else [])]
    return rows[columns].rename(columns={"interval_start": "timestamp"}).reset_index(drop=True)


def plain_weather(weather: pd.DataFrame, places: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    absent = dict.fromkeys(set(WEATHER_READINGS.schema.names) - set(weather.columns))
    rows = WEATHER_READINGS.conform(weather.assign(**absent)).to_pandas()
    for number, name in enumerate(("latitude", "longitude")):
        rows[name] = rows.site_id.map({site: place[number] for site, place in places.items()})
    return rows.dropna(axis="columns", how="all")


def plain_register(register: pd.DataFrame) -> pd.DataFrame:
    rows = REGISTER.conform(register).to_pandas()
    labels = pd.DataFrame([json.loads(text) for text in rows.pop("labels")], rows.index)
    return rows[["meter_id"]].join([rows.drop(columns="meter_id").dropna(axis="columns", how="all"), labels])


def _net(rows: pd.DataFrame, source: Source) -> pd.DataFrame:
    net = _side_by_side(rows)
    end = net.interval_start + pd.to_timedelta(net.interval_minutes, "min")
    overlapping = net.groupby(SERIES).interval_start.shift(-1) < end.dt.floor("s")
    if overlapping.any():
        source.assume("Import and export have different intervals, so both are summed to whole hours.")
        net = _side_by_side(_whole_hours(rows))
    # As in cleaning: export with no reading of import is a gap, unless the series has not imported for days.
    last_import = net.interval_start.where(net.kwh.notna()).groupby([net[name] for name in SERIES]).ffill()
    gaps = net.kwh.isna() & (net.interval_start - last_import < IMPORT_DAYS * DAY)
    if gaps.any():
        source.assume(f"Intervals with a reading of export and none of import are left out: {gaps.sum():,}.")
    known_at = net.known_at.mask(net.known_at.isna() | (net.known_at_export > net.known_at), net.known_at_export)
    return net.assign(kwh=net.kwh.fillna(0) - net.kwh_export.fillna(0), known_at=known_at)[~gaps]


def _side_by_side(rows: pd.DataFrame) -> pd.DataFrame:
    imports, exports = (rows[rows.direction == direction] for direction in ("import", "export"))
    return imports.merge(exports, "outer", _INTERVAL, sort=True, suffixes=("", "_export"))


def _whole_hours(rows: pd.DataFrame) -> pd.DataFrame:
    """Files leave out the intervals of no export, so only import must cover its hour."""
    hours = rows.groupby([*CHANNEL, rows.interval_start.dt.floor("h")])
    sums = hours.agg({"interval_minutes": "sum", "kwh": "sum", "known_at": "max"}).reset_index()
    return sums[np.isclose(sums.interval_minutes, 60) | (sums.direction == "export")].assign(interval_minutes=60.0)
