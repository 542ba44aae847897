"""How a file is read, without storing anything."""

import json
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.errors import RefusedFileError
from loadkin.ingest.arrival import with_issue_times, without_future
from loadkin.ingest.legacy_ids import LegacyIds, read_keeping_ids
from loadkin.ingest.limits import check_file_size
from loadkin.ingest.merge import settle
from loadkin.ingest.names import INBOX
from loadkin.ingest.source import Contents, Source, files_table, toml_value
from loadkin.ingest.zones import Zones
from loadkin.settings import Settings
from loadkin.settings.ingest import settings_of_file

_SHOWN_IDS = 8
_SHOWN_ROWS = 5
_SHOWN_COLUMNS = 40
_SHOWN_EVENTS = 40
_SHOWN_OF_ONE_NAME = 3


@dataclass(frozen=True)
class Inspection:
    file: str
    kind: str
    format: str
    meters: int = 0
    interval_minutes: float | None = None
    """The commonest length of an interval."""
    readings: int = 0
    """Distinct pairs of a meter and an interval; for weather, rows with an air temperature."""
    first_interval_start_utc: str | None = None
    last_interval_start_utc: str | None = None
    total_import_kwh: float | None = None
    total_export_kwh: float | None = None
    mean_air_temperature_c: float | None = None
    assumptions: list[str] = field(default_factory=list)
    ids: list[str] = field(default_factory=list)
    """The ids of the meters, or of the weather sites."""
    net_kwh_by_carrier: dict[str, float] = field(default_factory=dict)
    settings: str = ""
    """The lines of `loadkin.toml` that would state the assumptions."""
    columns: dict[str, str] = field(default_factory=dict)
    """What became of each column, in words for people."""
    first_readings: list[dict] = field(default_factory=list)
    first_weather: list[dict] = field(default_factory=list)
    events: list[dict] = field(default_factory=list)
    """All rows of a calendar, with the columns of the table `calendar`."""
    first_covariates: list[dict] = field(default_factory=list)
    bills: int = 0
    """The number of rows that cover a day or longer."""
    first_bills: list[dict] = field(default_factory=list)

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=2)

    def to_text(self) -> str:
        ids = ", ".join(self.ids[:_SHOWN_IDS]) + (", ..." if len(self.ids) > _SHOWN_IDS else "")
        facts = {"Sites" if self.kind == "weather" else "Meters": f"{len(self.ids):,} ({ids})" if ids else "none"}
        if self.kind in ("calendar", "covariates"):
            facts = {}
        if self.kind == "calendar" or self.events:
            facts["Events"] = f"{len(self.events):,}"
        if self.bills:
            facts["Bills"] = f"{self.bills:,}"
        if self.kind in ("meter", "weather"):
            facts["Readings"] = f"{self.readings:,}"
            facts["Interval"] = f"{self.interval_minutes:g} minutes" if self.interval_minutes else "unknown"
            facts["First start"] = str(self.first_interval_start_utc)
            facts["Last start"] = str(self.last_interval_start_utc)
        for carrier, kwh in self.net_kwh_by_carrier.items():
            both = f"{self.total_import_kwh:,.3f} kWh imported, {self.total_export_kwh:,.3f} kWh exported"
            facts[carrier.capitalize()] = both if carrier == "electricity" else f"{kwh:,.3f} kWh"
        if self.mean_air_temperature_c is not None:
            facts["Temperature"] = f"{self.mean_air_temperature_c:.1f} °C on average"
        lines = [f"{self.file}: a {self.kind} file ({self.format})"]
        lines += [f"  {name:<12} {value}" for name, value in facts.items()]
        if self.columns:
            lines += ["", "Columns", *_column_lines(self.columns)]
        firsts = {"readings": self.first_readings, "weather": self.first_weather, "covariates": self.first_covariates}
        for title, rows in (firsts | {"bills": self.first_bills}).items():
            if rows:
                table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:,.10g}".format)
                lines += ["", f"First {title}", *(f"  {line}" for line in table.splitlines())]
        if self.events:
            lines += ["", "Events", *_event_lines(self.events)]
        if self.assumptions:
            lines += ["", "Assumptions", *(f"  - {sentence}" for sentence in self.assumptions)]
        if self.settings:
            lines += ["", "To state or change them, paste this into loadkin.toml:", "", self.settings]
        return "\n".join(lines)


def inspect_file(
    path: Path,
    settings: Settings,
    timezone: str | None = None,
    zones: Zones | None = None,
    legacy_ids: LegacyIds | None = None,
) -> Inspection:
    """A file in a lake's inbox is read as a run would read it, given that lake's settings, `zones` and `legacy_ids`."""
    place = path.absolute()
    inbox = next((folder for folder in place.parents if folder.name == INBOX), None)
    name = place.relative_to(inbox).as_posix() if inbox else place.name
    options = settings_of_file(settings.files, name)
    zones = zones or Zones(settings.timezone)
    if timezone:
        options, zones = options.model_copy(update={"timezone": timezone}), Zones(stamp_sides=zones.stamp_sides)
    source = Source(name, options, zones, trial=True, covariates=settings.forecast.covariates)
    try:
        check_file_size(path.stat().st_size)
        contents = read_keeping_ids(path.read_bytes(), source, legacy_ids or LegacyIds())
    except OSError as error:
        raise RefusedFileError(
            f"{path}: it cannot be opened ({error.strerror}).\nGive the path of one file."
        ) from error
    except RefusedFileError as error:
        raise RefusedFileError(f"{path}: {error}") from error
    facts = _summarise(contents, source)
    stated = ({"timezone": timezone} if timezone else {}) | source.findings.settings
    lines = [f"{key} = {toml_value(value)}" for key, value in stated.items()]
    return Inspection(
        str(path),
        contents.kind,
        contents.format,
        assumptions=source.findings.assumptions,
        settings=files_table(name, lines) if lines else "",
        columns=source.findings.columns,
        **facts,
    )


def _summarise(contents: Contents, source: Source) -> dict:
    facts: dict = {}
    now = pd.Timestamp.now("UTC")
    if contents.register is not None:
        facts |= {"meters": len(contents.register), "ids": list(contents.register.meter_id)}
    if (bills := contents.bills) is not None:
        facts |= {"meters": bills.meter_id.nunique(), "ids": sorted(set(bills.meter_id)), "bills": len(bills)}
        facts["first_bills"] = bills.head().astype({"start": str, "end": str}).to_dict("records")
    if contents.calendar is not None:
        events = json.loads(contents.calendar.to_json(orient="records", date_format="iso", date_unit="s"))
        facts["events"] = [event | {"applies_to": json.loads(event["applies_to"])} for event in events]
    if contents.covariates is not None:
        rows = with_issue_times(contents.covariates, now, source, "interval_start")
        facts["first_covariates"] = _first_rows(rows.dropna(axis=1, how="all"), "interval_start")
    if contents.weather is not None:
        rows = with_issue_times(contents.weather, now, source).dropna(subset="air_temperature_c")
        minutes = (
            rows.sort_values("timestamp").groupby("site_id", observed=True).timestamp.diff().dt.total_seconds() / 60
        )
        facts |= _times(rows.timestamp, minutes[minutes > 0]) | {
            "readings": len(rows),
            "ids": sorted(set(rows.site_id)),
        }
        facts["mean_air_temperature_c"] = round(float(rows.air_temperature_c.mean()), 4) if len(rows) else None
        facts["first_weather"] = _first_rows(rows.dropna(axis=1, how="all"), "timestamp")
    if contents.readings is not None:
        without_future(contents.readings, now, source)
        facts |= _summarise_readings(contents.readings)
        facts["first_readings"] = _first_rows(
            contents.readings.drop(columns="known_at", errors="ignore"), "interval_start"
        )
    return facts


def _summarise_readings(rows: pd.DataFrame) -> dict:
    kept, replaced = settle(pa.Table.from_pandas(rows, preserve_index=False), np.zeros(len(rows), np.int8))
    if replaced.any():
        rows = rows.iloc[kept]
    totals = rows.groupby(["carrier", "direction"], observed=True).kwh.sum()
    ids = sorted(rows.meter_id.unique())
    counted = rows
    if "known_at" in rows:  # Energy that was spread over a gap is one reading.
        counted = rows[~(rows.interval_start + pd.to_timedelta(rows.interval_minutes, "min") < rows.known_at)]
    pairs = int(counted.duplicated(["meter_id", "interval_start"]).sum()) if len(totals) > 1 else 0
    return _times(rows.interval_start, rows.interval_minutes) | {
        "meters": len(ids),
        "ids": ids,
        "readings": len(counted) - pairs,
        "total_import_kwh": round(float(totals.get(("electricity", "import"), 0)), 6),
        "total_export_kwh": round(float(totals.get(("electricity", "export"), 0)), 6),
        "net_kwh_by_carrier": {
            carrier: round(float(totals.get((carrier, "import"), 0) - totals.get((carrier, "export"), 0)), 6)
            for carrier, _ in totals.index
        },
    }


def _first_rows(rows: pd.DataFrame, time: str) -> list[dict]:
    first = rows.reset_index(drop=True).nsmallest(_SHOWN_ROWS, time) if len(rows) else rows
    return list(json.loads(first.to_json(orient="records", date_format="iso", date_unit="s", double_precision=6)))


def _column_lines(columns: dict[str, str]) -> list[str]:
    """A long run of columns that went the same way, such as the 96 of a day, is one line."""
    pairs = []
    for use, run in groupby(columns, key=columns.__getitem__):
        titles = list(run)
        if len(titles) > _SHOWN_IDS:
            titles = [f"{titles[0]} ... {titles[-1]} ({len(titles):,})"]
        pairs += [(title, use) for title in titles]
    width = min(max(len(title) for title, _ in pairs), 45)
    lines = [f"  {title:<{width}}  {use}" for title, use in pairs]
    if len(lines) > _SHOWN_COLUMNS:  # Of a wide table, those that were left out matter most.
        rest = [line for line, (_, use) in zip(lines, pairs, strict=True) if not use.startswith("load")]
        shown = dict.fromkeys([*lines[:_SHOWN_IDS], *rest[:_SHOWN_COLUMNS]])
        if len(shown) < len(lines):
            return [*shown, f"  and {len(lines) - len(shown):,} more, which --json lists"]
    return lines


def _event_lines(events: list[dict]) -> list[str]:
    """Lists the events. A long calendar shows only the first few of each name."""
    shown = events
    if len(events) > _SHOWN_EVENTS:
        first = pd.DataFrame(events).groupby("event").head(_SHOWN_OF_ONE_NAME)
        shown = [events[row] for row in first.index[:_SHOWN_EVENTS]]
    spans = [_span_in_words(event) for event in shown]
    lines = []
    for span, event in zip(spans, shown, strict=True):
        whom = "; ".join(f"{name}: {', '.join(values)}" for name, values in event["applies_to"].items())
        lines.append(f"  {span:<{max(map(len, spans))}}  {event['event']}" + (f" ({whom})" if whom else ""))
    return lines + [f"  and {len(events) - len(shown):,} more, which --json lists"] * (len(shown) < len(events))


def _span_in_words(event: dict) -> str:
    start, end = pd.Timestamp(event["start"]), pd.Timestamp(event["end"])
    if start == start.normalize() and end == end.normalize():
        days = (end - start).days
        last = f" to {end - pd.Timedelta(days=1):%a %d %b %Y}, {days:,} days" if days > 1 else ""
        span = f"{start:%a %d %b %Y}{last}"
    else:
        span = f"{start:%a %d %b %Y %H:%M} to {end:{'%H:%M' if end.date() == start.date() else '%a %d %b %Y %H:%M'}}"
    return f"{span} {event['timezone'] or ''}".strip()


def _times(starts: pd.Series, minutes: pd.Series) -> dict:
    if starts.empty:
        return {}
    commonest = float(minutes.value_counts().idxmax()) if len(minutes) else None
    return {
        "interval_minutes": int(commonest) if commonest and commonest.is_integer() else commonest,
        "first_interval_start_utc": f"{starts.min():%Y-%m-%dT%H:%M:%SZ}",
        "last_interval_start_utc": f"{starts.max():%Y-%m-%dT%H:%M:%SZ}",
    }
