import json

import pytest

from tests.ingest.files import events, ics, read_with_notes, refusal

WEEKLY = (
    "UID:1 SUMMARY:Market DTSTART;TZID=Europe/London:20250322T090000 DTEND;TZID=Europe/London:20250322T130000 "
    "RRULE:FREQ=WEEKLY;"
)
GOOD = "SUMMARY:Shut DTSTART;VALUE=DATE:20250525"
SHUT = ("Shut", "2025-05-25 00:00", "2025-05-26 00:00")


def zones(content):
    return list(read_with_notes(content)[0].calendar.timezone.fillna(""))


@pytest.mark.parametrize(
    ("rest", "end"),
    [("DTEND;VALUE=DATE:20250530", "30"), ("DURATION:P5D", "30"), ("", "26"), ("DTEND;VALUE=DATE:20250525", "26")],
)
def test_whole_days_end_before_their_dtend_on_each_meters_own_clock(rest, end):
    content = ics(f"{GOOD} {rest}", head="X-WR-TIMEZONE:America/New_York")
    assert events(content) == [("Shut", "2025-05-25 00:00", f"2025-05-{end} 00:00")] and zones(content) == [""]


def test_a_recurrence_keeps_its_wall_clock_and_its_exceptions():
    content = ics(
        WEEKLY + "UNTIL=20250426 EXDATE;TZID=Europe/London:20250329T090000",
        "UID:1 RECURRENCE-ID:20250412T080000Z SUMMARY:Late DTSTART;TZID=Europe/London:20250413T150000 DURATION:PT1H",
        "UID:1 RECURRENCE-ID;TZID=Europe/London:20250419T090000 STATUS:CANCELLED",
        f"{GOOD} STATUS:CANCELLED",
    )
    assert events(content) == [
        ("Market", "2025-03-22 09:00", "2025-03-22 13:00"),
        ("Market", "2025-04-05 09:00", "2025-04-05 13:00"),
        ("Late", "2025-04-13 15:00", "2025-04-13 16:00"),
        ("Market", "2025-04-26 09:00", "2025-04-26 13:00"),
    ]
    assert set(zones(content)) == {"Europe/London"}


def test_an_endless_recurrence_stops_at_a_fixed_year_and_says_so():
    content = ics(f"{GOOD} RRULE:FREQ=YEARLY")
    assert [start[:4] for _, start, _ in events(content)] == [str(year) for year in range(2025, 2061)]
    assert "end of 2060" in read_with_notes(content)[1]


def test_too_many_occurrences_refuse_the_file(monkeypatch):
    monkeypatch.setattr("loadkin.ingest.calendars.ics.MAX_EVENTS", 10)
    assert "a last date" in refusal(ics(f"{GOOD} RRULE:FREQ=YEARLY"))


@pytest.mark.parametrize(
    ("times", "zone"),
    [
        ("DTSTART:20250525T090000 DTEND:20250525T100000", ""),
        ("DTSTART:20250525T090000Z DTEND:20250525T100000Z", "UTC"),
        ("DTSTART;TZID=Europe/Paris:20250525T090000 DTEND;TZID=Europe/London:20250525T090000", "Europe/Paris"),
        ("DTSTART;TZID=Tokyo~Standard~Time:20250525T090000 DURATION:PT1H", "Asia/Tokyo"),
        ("DTSTART;TZID=Nowhere:20250525T090000 DURATION:PT1H", ""),
    ],
)
def test_times_come_with_their_zone(times, zone):
    content = ics(f"SUMMARY:a {times}").replace("~", " ")
    assert events(content) == [("a", "2025-05-25 09:00", "2025-05-25 10:00")] and zones(content) == [zone]
    assert ("not known" in read_with_notes(content)[1]) == ("Nowhere" in times)


def test_a_zone_that_a_file_defines_holds_for_that_file_alone():
    for hours in (2, 5):
        zone = (
            "BEGIN:VTIMEZONE TZID:Custom BEGIN:STANDARD DTSTART:16010101T000000 "
            f"TZOFFSETFROM:+0{hours}00 TZOFFSETTO:+0{hours}00 END:STANDARD END:VTIMEZONE"
        )
        content = ics("SUMMARY:a DTSTART;TZID=Custom:20250525T090000 DURATION:PT1H", head=zone)
        assert events(content)[0][1] == f"2025-05-25 0{9 - hours}:00" and zones(content) == ["UTC"]


@pytest.mark.parametrize(
    "bad",
    [
        "DTSTART:2025-13-45",
        "",
        "DTSTART:20250601T090000 DTEND:20250601T080000",
        "DTSTART:20250601T090000",
        "DTSTART:20250601T090000 DURATION:PT1S RRULE:FREQ=SECONDLY",
        "DTSTART:20250601 RRULE:FREQ=DAILY;INTERVAL=0",
        "DTSTART:20250601 RRULE:FREQ=SOMETIMES",
        "DTSTART:20250601 RRULE:FREQ=DAILY;COUNT=3 EXDATE:tomorrow",
        "DTSTART:20990601",
    ],
)
def test_a_bad_event_is_named_and_the_others_kept(bad):
    content = ics(f"SUMMARY:Bad {bad}", GOOD)
    assert events(content) == [SHUT] and 'Left out the event "Bad"' in read_with_notes(content)[1]


def test_events_that_share_a_uid_are_all_kept_unless_one_revises_another():
    other = "UID:1 SUMMARY:Moved DTSTART;VALUE=DATE:20250601"
    assert [name for name, *_ in events(ics(f"UID:1 {GOOD}", other))] == ["Shut", "Moved"]
    assert [name for name, *_ in events(ics(f"UID:1 {GOOD}", f"{other} SEQUENCE:1"))] == ["Moved"]


def test_a_name_survives_its_encoding_and_a_fold_within_a_letter():
    content = ics(GOOD.replace("Shut", "Fête"))
    for written in (content.encode().replace(b"\xc3", b"\xc3\r\n "), content.encode("utf-16"), "\ufeff" + content):
        assert events(written)[0][0] == "Fête"


def test_a_file_cut_short_is_refused_and_an_empty_one_has_no_events():
    assert "cut short" in refusal(ics(GOOD, GOOD)[:-40])
    assert events(ics()) == []


def test_settings_say_whom_it_concerns():
    rows = read_with_notes(ics(GOOD), meter_id="a", applies_to={"type": ["school", "gym"]})[0].calendar
    assert json.loads(rows.applies_to[0]) == {"meter_id": ["a"], "type": ["school", "gym"]}


def test_occurrences_are_counted_before_any_is_written_out(monkeypatch):
    monkeypatch.setattr("loadkin.ingest.calendars.ics.MAX_EVENTS", 50)
    assert len(events(ics(f"{GOOD} RRULE:FREQ=DAILY;COUNT=50"))) == 50
    monkeypatch.delattr("recurring_ical_events.of")
    assert "a last date" in refusal(ics(f"{GOOD} RRULE:FREQ=DAILY;COUNT=40", f"{GOOD} RRULE:FREQ=DAILY;COUNT=11"))
