import io
from datetime import date

import pandas as pd
import pytest

import loadkin
from loadkin.api.calendars import calendar_rows
from loadkin.errors import ArgumentError
from loadkin.schemas.calendar import CALENDAR
from tests.ingest.files import ics, lines, read_with_notes


@pytest.mark.parametrize("convert", [str, date.fromisoformat, pd.Timestamp])
def test_the_last_day_of_a_frames_event_is_included(convert):
    frame = pd.DataFrame(
        {
            "start": [convert("2025-05-25"), convert("2025-06-02")],
            "end": [convert("2025-05-29"), None],
            "event": ["Half term", "Fair"],
            "meter_id": [[7, "a,b"], None],
        }
    )
    rows = calendar_rows(frame)
    assert list(rows.columns) == CALENDAR.schema.names and rows.timezone.isna().all()
    assert list(rows.end) == [pd.Timestamp("2025-05-30"), pd.Timestamp("2025-06-03")]
    assert list(rows.applies_to) == ['{"meter_id": ["7", "a,b"]}', "{}"]


def test_a_zoned_index_of_days_keeps_its_zone():
    frame = pd.DataFrame({"event": ["a"]}, pd.DatetimeIndex(["2025-03-30"], tz="Europe/London"))
    assert list(calendar_rows(frame).iloc[0])[1:4] == [*pd.to_datetime(["2025-03-30", "2025-03-31"]), "Europe/London"]


@pytest.mark.parametrize(
    "content",
    [
        lines(
            "From,To,Description,Meters,Type",
            '25/05/2025,29/05/2025,Half term,"a1, b2",',
            '02/06/2025 18:00,03/06/2025 00:00,Fair,,"""Hall, large"""',
        ),
        ics(
            "SUMMARY:a DTSTART:20250525 DTEND:20250530",
            "SUMMARY:b DTSTART;TZID=Asia/Tokyo:20250601T090000 DURATION:PT1H",
        ),
    ],
)
def test_what_read_gives_means_the_same_as_a_frame_and_as_a_file(tmp_path, content):
    (tmp_path / "shut").write_text(content)
    frame, stored = loadkin.read(tmp_path / "shut"), read_with_notes(content)[0].calendar
    assert frame.end[0] == pd.Timestamp("2025-05-29 23:59:59") and len(stored) == 2
    saved = frame.to_csv(index=False)
    for given in (frame, stored, pd.read_csv(io.StringIO(saved))):
        pd.testing.assert_frame_equal(calendar_rows(given), stored)
    pd.testing.assert_frame_equal(read_with_notes(saved)[0].calendar, stored)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ("shut.csv", "loadkin.read"),
        (pd.DataFrame({"start": ["03/04/2025"], "event": ["a"]}), "dayfirst"),
        (pd.DataFrame({"start": ["2025-04-03"], "end": ["2025-04-01"], "event": ["a"]}), "ends before it starts"),
        (pd.DataFrame({"start": ["2025-04-03"], "end": ["2025-04-04"]}), "Add a column event"),
        (pd.DataFrame({"a": [1], "event": ["a"]}), "start, end and event"),
    ],
)
def test_a_frame_that_cannot_be_used_says_why(given, remedy):
    with pytest.raises(ArgumentError, match=f"(?s)^calendar: .*{remedy}"):
        calendar_rows(given)
