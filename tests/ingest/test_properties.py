"""A known series written in random ways comes back; a damaged file is read or refused, but never crashes."""

import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loadkin.errors import RefusedFileError
from tests.ingest.files import green_button, nem12, nem12_day, read_with_notes, readings
from tests.ingest.test_formats import AUTUMN, WEATHER_FILES
from tests.ingest.test_tables import SAVED_AS

pytestmark = pytest.mark.slow

# Days on or just before a change of the clock, late enough in the month to settle the order of a date.
FIRST_DAYS = {
    "Europe/Berlin": ["2024-03-30", "2024-10-26"],
    "Europe/Dublin": ["2024-03-30", "2024-10-26"],
    "America/Chicago": ["2021-03-13", "2024-10-31"],
    "Australia/Adelaide": ["2023-09-30", "2023-03-31"],
    "Asia/Kolkata": ["2024-12-30"],
}
STAMPS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M%z", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "epoch"]
PER_KWH = {"Wh": 1000, "kWh": 1, "MWh": 0.001, "W": 1000, "kW": 1, "MW": 0.001}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    place=st.sampled_from([(zone, day) for zone, days in FIRST_DAYS.items() for day in days]),
    minutes=st.sampled_from([15, 30, 60]),
    layout=st.sampled_from(["long", "wide", "register"]),
    unit=st.sampled_from(list(PER_KWH)),
    stamp=st.sampled_from(STAMPS),
    at_end=st.booleans(),
    backwards=st.booleans(),
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_known_series_is_read_back(place, minutes, layout, unit, stamp, at_end, backwards, marks, encoding):
    zone, day = place
    step = pd.Timedelta(minutes=minutes)
    edges = pd.date_range(pd.Timestamp(day, tz=zone), periods=4 * 1440 // minutes + 1, freq=step)
    kwh = pd.DataFrame(np.random.default_rng(minutes).uniform(0.1, 9, (len(edges) - 1, 2)), columns=["Nord", "Süd"])
    times = edges[1:] if at_end else edges[:-1]
    if layout == "register":
        unit, times = unit.removesuffix("h") + "h", edges
        values = pd.concat([kwh[:1] * 0, kwh.cumsum()]) + 40_000
    else:
        values = kwh if unit.endswith("h") else kwh * 60 / minutes
    title = "Time" if layout == "register" else "End" if at_end else "Start"
    written = [int(time.timestamp()) for time in times] if stamp == "epoch" else times.strftime(stamp)
    frame = (values * PER_KWH[unit]).set_axis(pd.Index(written, name=title))
    if layout == "wide":
        frame = frame.add_suffix(f" [{unit}]").reset_index()
    else:
        frame = frame.reset_index().melt(title, var_name="Meter", value_name=f"Value ({unit})")
    text = frame[:: -1 if backwards else 1].to_csv(index=False, sep=marks[0], decimal=marks[1])

    rows = readings(f"Export\n\n{text}".encode(encoding), timezone=zone)

    assert list(rows.meter_id) == ["Nord"] * len(kwh) + ["Süd"] * len(kwh)
    assert list(rows.interval_start) == list(edges[:-1]) * 2
    np.testing.assert_allclose(rows.kwh, kwh.to_numpy().T.ravel(), atol=1e-5)


SEEDS = [
    *SAVED_AS.values(),
    *(content for content, _ in WEATHER_FILES.values()),
    nem12(nem12_day("20240301", 1, quality="V,,,,"), "400,1,8,N,,"),
    green_button(("1112223", 0, {"uom": 72}, [(AUTUMN + hour * 3600, 3600, 5) for hour in range(3)])),
    "meter_id,timezone,latitude\na,UTC,1.5\nb,Europe/Rome,2\n",
    "Date," + ",".join(f"{n:02d}:00" for n in range(24)) + "\n2024-03-31" + ",1" * 24 + "\n",
    "entity_id,state,last_changed\n" + "".join(f"a,{10 + n},2024-01-01T0{n}:00:00Z\n" for n in range(6)),
]
PIECES = [
    b"",
    b",",
    b";",
    b"\n",
    b'"',
    b"-",
    b":",
    b".",
    b"0",
    b"99999999999",
    b"\0",
    b"\xff",
    b"1e999",
    b"[",
    b"<",
    b"\xc2\xb2",
]


def damaged(seed):
    chance = random.Random(seed)
    content = SEEDS[seed % len(SEEDS)]
    content = content.encode() if isinstance(content, str) else content
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(content) + 1)
        content = content[:start] + chance.choice(PIECES) + content[start + chance.choice([0, 1, 3, 20, 999]) :]
    return content


def test_damaged_files_are_read_or_refused_cleanly():
    for seed in range(300):
        try:
            read_with_notes(damaged(seed), timezone="Europe/Berlin", year=2024)
        except RefusedFileError as error:
            assert "not foreseen" not in str(error), damaged(seed)
