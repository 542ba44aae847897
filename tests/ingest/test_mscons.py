"""EDIFACT MSCONS, with simulated values."""

import textwrap

import pandas as pd
import pytest

from tests.ingest.files import pasted, read_with_notes, readings, refusal, starts


def message(*segments, kind="MSCONS"):
    head = ["UNB+UNOC:3+1:500+2:500+240513:0800+R1", f"UNH+1+{kind}:D:04B:UN:2.4c", "UNS+D"]
    return "UNA:+.? '" + "".join(f"{segment}'" for segment in (*head, *segments, "UNT+9+1", "UNZ+1+R1"))


def channel(obis, values, first="2024-05-13", minutes=15, zone="Europe/Berlin"):
    times = [f"{time.tz_convert(zone):%Y%m%d%H%M?%z}"[:-2] for time in starts(first, len(values) + 1, minutes)]
    segments = ["LIN+1", f"PIA+5+{obis.replace(':', '?:')}:SRW"]
    for value, start, end in zip(values, times, times[1:], strict=False):
        segments += [f"QTY+{value}", f"DTM+163:{start}:303", f"DTM+164:{end}:303"]
    return segments


def test_each_location_and_channel_is_read_in_its_unit():
    content = message(
        "LOC+172+DE01",
        *channel("1-1:1.29.0", ["220:1.5", "67:2,5", "20:99", "187:99"]),
        *channel("1-1:2.29.0", ["220:2:KWT"]),
        *channel("1-1:5.29.0", ["220:99"]),
        *channel("1-65:1.29.1", ["220:99"]),
        "LOC+172+DE02",
        *channel("7-20:99.33.17", ["220:40"], minutes=60),
    )
    rows = readings("\r\n".join(textwrap.wrap(content, 80)))
    assert rows[["meter_id", "carrier", "direction", "interval_minutes", "kwh"]].to_numpy().tolist() == [
        ["DE01", "electricity", "export", 15, 0.5],
        ["DE01", "electricity", "import", 15, 1.5],
        ["DE01", "electricity", "import", 15, 2.5],
        ["DE02", "gas", "import", 60, 40],
    ]
    contents, notes = read_with_notes(content)
    assert contents.format == "mscons"
    assert 'the status "20"' in notes


def test_the_repeated_hour_is_placed_by_its_offsets():
    rows = readings(message("LOC+172+DE01", *channel("1-1:1.29.0", [f"220:{n}" for n in range(12)], "2024-10-27")))
    assert (list(rows.interval_start), list(rows.kwh)) == (starts("2024-10-27", 12, 15), list(range(12)))
    assert set(rows.interval_minutes) == {15}


def test_tariffs_add_up():
    content = message(
        "LOC+172+DE01", *channel("1-1:1.29.1", ["220:1", "220:0"]), *channel("1-1:1.29.2", ["220:0", "220:3"])
    )
    assert list(readings(content).kwh) == [1, 3]


def test_values_without_times_follow_from_the_start_and_the_interval():
    content = message(
        "LOC+172+DE01",
        "DTM+163:202405130100:203",
        "DTM+672:15:806",
        "LIN+1",
        "PIA+5+1-1?:1.29.0",
        "QTY+220:1",
        "QTY+220:2",
    )
    rows = readings(content, **pasted(refusal(content)))
    assert list(rows.interval_start) == [pd.Timestamp("2024-05-13 00:00Z"), pd.Timestamp("2024-05-13 00:15Z")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (message("LOC+172+DE01", *channel("1-1:1.8.0", ["220:7000"])), "without a load profile"),
        (message("LOC+172+DE01", *channel("1-1:1.29.0", ["220:1"] * 4))[:-60], "cut short"),
        (message("LOC+172+DE01", *channel("1-1:1.29.0", ["220:1"], minutes=1440)), "1 day apart"),
        (message(kind="UTILMD"), '"UTILMD"'),
        ("ISA*00*          *00*          *ZZ*SENDER~GS*PT*1*2~ST*867*0001~QTY*QD*1.5*KH~", "no other format"),
        ("meter_id,timestamp,kwh\n", "holds no rows"),
    ],
    ids=["registers", "cut", "daily", "another message", "another format", "header alone"],
)
def test_a_refusal_names_its_true_cause(content, cause):
    assert cause in refusal(content)
