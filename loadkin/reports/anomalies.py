"""The anomalies as the forecast page shows them: ranked on the overview, and drawn on each meter's view."""

from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.reports.findings import Name, meter_name, sentence
from loadkin.reports.grid import Grid, epoch_hour, packed_steps
from loadkin.schemas.quality import ANOMALIES
from loadkin.schemas.table import SERIES, series_rows
from loadkin.text import day_text
from loadkin.times import DAY, HOUR

_MOST_LISTED = 12
_DRAWN_BEFORE = 7 * DAY  # An ordinary week, to compare the anomaly with.


@dataclass(frozen=True)
class ListedAnomaly:
    name: Name
    kind: str
    start: str
    end: str
    expected_kwh: float
    actual_kwh: float
    used: bool


@dataclass(frozen=True)
class AnomaliesTable:
    count: int
    rows: list[ListedAnomaly]


def anomalies_table(lake: Lake, roster: pd.DataFrame) -> AnomaliesTable | None:
    """Returns those that differ most from the expected kWh, or None if there are none."""
    columns = [*SERIES, "start", "end", "kind", "expected_kwh", "actual_kwh", "used", "ongoing"]
    anomalies = lake.read(ANOMALIES, columns=columns).merge(roster[[*SERIES, "timezone"]])
    if anomalies.empty:
        return None
    order = (anomalies.actual_kwh - anomalies.expected_kwh).abs().sort_values(ascending=False, kind="stable").index
    rows = []
    for row in anomalies.loc[order[:_MOST_LISTED]].itertuples():
        times = (time.tz_convert(row.timezone) for time in (row.start, row.end))
        start, end = (f"{day_text(time)}, {time:%H:%M}" for time in times)
        named = meter_name(row.meter_id, row.carrier), sentence(row.kind).rstrip(".")
        when = start, "Ongoing" if row.ongoing else end
        rows.append(ListedAnomaly(*named, *when, row.expected_kwh, row.actual_kwh, row.used))
    return AnomaliesTable(len(anomalies), rows)


def anomaly_views(anomalies: Snapshot, clean_load: Snapshot, grid: Grid) -> dict[int, dict[str, Any]]:
    """Returns, by row of the grid: the readings as measured, the expected band during each anomaly, and what is said of
    each.
    """
    rows = anomalies.read()
    rows = rows.assign(row=series_rows(grid.series, rows))
    rows = rows[(rows.row >= 0) & (rows.end <= grid.end)]
    if rows.empty:
        return {}
    grid = replace(
        grid, series=grid.series.iloc[np.unique(rows.row)], start=rows.start.min().floor("h") - _DRAWN_BEFORE
    )
    kwh, measured = grid.read_load(clean_load, "kwh", "measured_kwh")
    views, loads = {}, np.where(np.isnan(kwh), measured, kwh)
    by_row = groupby(rows.sort_values("row", kind="stable").itertuples(), attrgetter("row"))
    for load, offset, (row, of_series) in zip(loads, grid.offsets, by_row, strict=True):
        band, listed = np.full((2, len(load)), np.nan), list(of_series)
        for anomaly in listed:
            first = (anomaly.start - grid.start) // HOUR
            band[:, first : first + len(anomaly.low_kwh)] = anomaly.low_kwh, anomaly.high_kwh
        load[: (min(anomaly.start for anomaly in listed) - _DRAWN_BEFORE - grid.start) // HOUR] = np.nan
        views[int(row)] = {
            "lines": [packed_steps(grid.start, values, 60, offset) for values in (load, *band)],
            "listed": [
                (epoch_hour(anomaly.start), epoch_hour(anomaly.end), anomaly.kind, anomaly.description)
                for anomaly in reversed(listed)
            ],
        }
    return views
