"""Small files written for the tests, and ways to read them."""

import io
import re
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import RefusedFileError
from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Source
from loadkin.ingest.zones import Zones
from loadkin.settings.ingest import FileSettings


def read_with_notes(content, path="download.csv", zones=None, **options):
    source = Source(path, FileSettings(**options), zones or Zones())
    contents = read_file(content.encode() if isinstance(content, str) else content, source)
    return contents, " ".join(source.findings.assumptions)


def readings(content, path="download.csv", **options):
    rows = read_with_notes(content, path, **options)[0].readings
    rows = rows.astype({"meter_id": str, "carrier": str, "direction": str})
    return rows.sort_values(["meter_id", "carrier", "direction", "interval_start"], kind="stable", ignore_index=True)


def weather(content, path="weather.csv", **options):
    return read_with_notes(content, path, **options)[0].weather


def events(content, **options):
    rows = read_with_notes(content, **options)[0].calendar
    return [(row.event, f"{row.start:%Y-%m-%d %H:%M}", f"{row.end:%Y-%m-%d %H:%M}") for row in rows.itertuples()]


def refusal(content, path="download.csv", **options):
    with pytest.raises(RefusedFileError) as caught:
        read_with_notes(content, path, **options)
    assert "not foreseen" not in str(caught.value)
    return str(caught.value)


def pasted(message, otherwise=False):
    """The settings that a refusal offers, as a user would paste them; with `otherwise`, those for its other case."""
    head, _, other = message[message.index("[[files]]") :].partition("use this instead:\n")
    text = "[[files]]\n" + re.sub(r"(?m)^# ", "", other) if otherwise else head
    (table,) = tomllib.loads(text)["files"]
    return {key: value for key, value in table.items() if key != "pattern"}


def load(count=48, level=10, seed=0):
    """Simulated hourly load, to three decimals."""
    shape = 1 + 0.4 * np.sin(np.arange(count) * np.pi / 12 + seed) + np.random.default_rng(seed).normal(0, 0.1, count)
    return (level * shape).round(3)


def temperatures(count=48):
    return (8 + 6 * np.sin(np.arange(count) * np.pi / 12)).round(1)


def csv(columns, stamps="%Y-%m-%dT%H:%MZ", title="time", first="2024-05-13", minutes=60, **options):
    frame = pd.DataFrame(columns)
    frame.insert(0, title, [stamp.strftime(stamps) for stamp in starts(first, len(frame), minutes)])
    return frame.to_csv(index=False, **options)


def starts(first, count, minutes=60):
    return list(pd.date_range(first, periods=count, freq=f"{minutes}min", tz="UTC"))


def lines(*rows):
    return "\n".join(rows) + "\n"


def zipped(members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


def workbook(sheets):
    from openpyxl import Workbook

    book, sink = Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(sink)
    return sink.getvalue()


def ics(*events, head=""):
    """Each event is its lines, parted by spaces."""
    body = " ".join(f"BEGIN:VEVENT {event} END:VEVENT" for event in events)
    return "\r\n".join(f"BEGIN:VCALENDAR VERSION:2.0 {head} {body} END:VCALENDAR".split()) + "\r\n"


def nem12(*records, unit="kWh", minutes=30, nmi="6001234567"):
    return lines("100,NEM12,202403020000,MDP,RET", f"200,{nmi},E1,1,E1,N1,M1,{unit},{minutes},", *records, "900")


def nem12_day(date, value, count=48, quality="A,,,20240302000000,"):
    return f"300,{date}," + f"{value}," * count + quality


def green_button(*channels):
    """Each channel: usage point, service kind, the fields of its ReadingType, and (start, duration, value) rows."""
    entries = []
    for number, (point, service, fields, rows) in enumerate(channels):
        home, kind = f"/UsagePoint/{point}", "".join(f"<e:{name}>{value}</e:{name}>" for name, value in fields.items())
        block = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>{length}</e:duration><e:start>{start}</e:start>"
            f"</e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
            for start, length, value in rows
        )
        category = f"<e:ServiceCategory><e:kind>{service}</e:kind></e:ServiceCategory>"
        related = f'<link rel="related" href="/ReadingType/{number}"/>'
        for link, more, name, content in (
            (home, "<title>9 Secret Lane</title>", "UsagePoint", category),
            (f"{home}/MeterReading/{number}", related, "MeterReading", ""),
            (f"/ReadingType/{number}", "", "ReadingType", kind),
            (f"{home}/MeterReading/{number}/IntervalBlock/1", "", "IntervalBlock", block),
        ):
            entry = f'<link rel="self" href="{link}"/>{more}<content><e:{name}>{content}</e:{name}></content>'
            entries.append(f"<entry>{entry}</entry>")
    body = "".join(sorted(set(entries)))
    return (
        f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{body}</feed>'
    )
