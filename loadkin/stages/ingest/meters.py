"""Keeps the `meters` table in step with the readings, the register and the settings."""

import pandas as pd

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.ingest.meters import WeatherSites, describe_meters, reading_spans
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.source import METER_READINGS, METERS, REGISTER, SERIES_SPANS
from loadkin.schemas.table import SERIES
from loadkin.stages.ingest.ledger import Ledger

Origin = tuple[str | None, bool]  # A file's zone, and whether its loads are simulated.
_SPAN_COLUMNS = [*SERIES, "interval_start", "interval_minutes"]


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
    months: dict[str, dict[Origin, list[str]]] = {}
    for key in sorted(readings.parts):
        month, _, order = key.partition("/")
        months.setdefault(month, {}).setdefault(origins[int(order)], []).append(key)
    parts = {}
    for month, groups in months.items():
        made_from = fingerprint(
            [(each, [readings.parts[key].checksum for key in keys]) for each, keys in groups.items()]
        )
        if (part := stored.parts.get(month)) is None or part.fingerprint != made_from:
            spans = pd.concat(
                reading_spans(lake.read_arrow(METER_READINGS, keys, columns=_SPAN_COLUMNS), *origin)
                for origin, keys in groups.items()
            )
            part = lake.stage(SERIES_SPANS, spans.assign(month=month), made_from)
        parts[month] = part
    content = fingerprint([part.checksum for part in parts.values()])
    if parts != stored.parts or content != stored.fingerprint:
        lake.commit(SERIES_SPANS, parts, fingerprint=content)
    return content
