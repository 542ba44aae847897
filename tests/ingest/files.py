"""Small files written for the tests, and ways to read them."""

import io
import zipfile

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


def refusal(content, path="download.csv", **options):
    with pytest.raises(RefusedFileError) as caught:
        read_with_notes(content, path, **options)
    assert "not foreseen" not in str(caught.value)
    return str(caught.value)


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
        for own, more, name, content in (
            (home, "<title>9 Secret Lane</title>", "UsagePoint", category),
            (f"{home}/MeterReading/{number}", related, "MeterReading", ""),
            (f"/ReadingType/{number}", "", "ReadingType", kind),
            (f"{home}/MeterReading/{number}/IntervalBlock/1", "", "IntervalBlock", block),
        ):
            entry = f'<link rel="self" href="{own}"/>{more}<content><e:{name}>{content}</e:{name}></content>'
            entries.append(f"<entry>{entry}</entry>")
    body = "".join(sorted(set(entries)))
    return (
        f'<?xml version="1.0"?><feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{body}</feed>'
    )
