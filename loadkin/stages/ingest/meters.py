"""Keeps the `meters` table in step with the readings, the register and the settings."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.ingest.merge import settle
from loadkin.ingest.meters import WeatherSites, describe_meters
from loadkin.ingest.spans import reading_spans
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.source import METER_READINGS, METERS, REGISTER, SERIES_SPANS
from loadkin.stages.ingest.ledger import Ledger
from loadkin.stages.ingest.merged import read_month

Origin = tuple[str | None, bool]  # A file's zone, and whether its loads are simulated.


def write_meters(run: Run, ledger: Ledger) -> None:
    lake, settings = run.lake, run.settings
    entries = ledger.in_force(settings)
    spans = _update_spans(lake, {entry.order: (entry.timezone, entry.artificial) for entry in entries})
    retired = {meter for meter, own in settings.meters.items() if own.retired}
    made_from = fingerprint(
        spans,
        lake.manifest(REGISTER).fingerprint,
        [(entry.sites, entry.artificial, entry.meter_sites) for entry in entries if entry.sites],
        (settings.timezone, settings.country, settings.subdivision, sorted(retired)),
        (settings.weather.latitude, settings.weather.longitude),
        code_version(__name__),
    )
    if lake.manifest(METERS).fingerprint == made_from:
        return
    register = ledger.register(settings)
    sites = WeatherSites.of([(entry.sites, entry.artificial) for entry in entries], register).with_own(
        {meter: site for entry in entries for meter, site in entry.meter_sites.items()},
        general={site for entry in entries if not entry.meter_sites for site in entry.sites},
    )
    lake.write(METERS, describe_meters(lake.read(SERIES_SPANS), register, sites, settings), fingerprint=made_from)


def _update_spans(lake: Lake, origins: dict[int, Origin]) -> str:
    """Reads only the months whose parts changed, and gives the table's fingerprint."""
    readings, stored = lake.manifest(METER_READINGS), lake.manifest(SERIES_SPANS)
    months: dict[str, list[tuple[Origin, str]]] = {}
    for key, file in sorted(readings.parts.items()):
        month, _, order = key.partition("/")
        months.setdefault(month, []).append((origins[int(order)], file.checksum))
    parts = {}
    for month, files in months.items():
        made_from = fingerprint(files, code_version(reading_spans.__module__))
        if (part := stored.parts.get(month)) is None or part.fingerprint != made_from:
            part = lake.stage(SERIES_SPANS, _month_spans(lake, month, [origin for origin, _ in files]), made_from)
        parts[month] = part
    content = fingerprint([part.checksum for part in parts.values()])
    if parts != stored.parts or content != stored.fingerprint:
        lake.commit(SERIES_SPANS, parts, fingerprint=content)
    return content


def _month_spans(lake: Lake, month: str, origins: list[Origin]) -> pd.DataFrame:
    """`origins` has that of each of the month's files. A reading that a later file has corrected has no size."""
    rows, ranks = read_month(lake, METER_READINGS, month)
    if len(origins) > 1:
        stands = np.zeros(len(rows), bool)
        stands[settle(rows, ranks)[0]] = True
        kwh = pc.if_else(pa.array(stands), rows["kwh"], None)
        rows = rows.drop_columns("kwh").append_column("kwh", kwh)
    spans = (
        reading_spans(rows.filter(np.array([each == origin for each in origins])[ranks]), *origin)
        for origin in dict.fromkeys(origins)
    )
    return pd.concat(spans).assign(month=month)
