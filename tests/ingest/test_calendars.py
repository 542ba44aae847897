import json
from datetime import date, datetime, time

import pandas as pd
import pytest

from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Source
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.source import FILES
from pipeline.cli import main
from tests.ingest.files import csv, events, lines, load, pasted, read_with_notes, refusal, workbook, zipped
from tests.stages.ingest.test_stage import Inbox, plain

HALF_TERM = ("Half term", "2025-05-25 00:00", "2025-05-30 00:00")


@pytest.mark.parametrize(
    "rows",
    [
        ("start,end,event", "2025-05-25,2025-05-29,Half term"),
        ("School year,,", "", "From,To,Description", ",,", "25/05/2025,29/05/2025,Half term", ""),
        ("Term dates,Oak School", "Event,Start,End", "Half term,25 May 2025,29 May 2025"),
        ("Name,First day,Last day", "Half term,5/25/25,5/29/25"),
        ("Closed from,Closed until,Why", 'Sun 25th May 2025,"Thursday, May 29, 2025",Half term'),
        ("Von;Bis;Anlass", "25.05.;29.05.2025;Half term"),
        ("Du;Au;Motif", "25 mai 2025;29 mai 2025;Half term"),
        ("Od;Do;Opis", "25.05.2025;29.05.2025;Half term"),
        ("開始日,終了日,行事", "2025年5月25日,2025年5月29日,Half term"),
        ("Dates,Event", "25-29 May 2025,Half term"),
        ("Dates,Event", '"May 25 – 29, 2025",Half term'),
        ("Datum;Ereignis", "25.-29.05.2025;Half term"),
        ("When,What", "25/05/2025-29/05/2025,Half term"),
        ("When,What", "2025-05-25 to 2025-05-29,Half term"),
        ("start,end,event", "45802,45806,Half term"),
        ("start,end,event", "2025-05-25 00:00:00,2025-05-29 00:00:00,Half term"),
        ("start,end,event", "2025-05-25 00:00,2025-05-29 23:59,Half term"),
        ("start,end,event", "2025-05-25 00:00,2025-05-30 00:00,Half term"),
        ("Subject,Start Date,Start Time,End Date,End Time", "Half term,5/25/2025,12:00:00 AM,5/30/2025,12:00:00 AM"),
        ("Subject,Start Date,Start Time,End Date,End Time", "Half term,5/25/2025,,5/29/2025,"),
    ],
)
def test_five_days_are_the_same_however_they_are_typed(rows):
    assert events(lines(*rows)) == [HALF_TERM]


@pytest.mark.parametrize(
    ("rows", "start", "end"),
    [
        (("Date,Holiday", "2025-05-25,a"), "05-25 00:00", "05-26 00:00"),
        (("start,end,event", "2025-05-25,,a"), "05-25 00:00", "05-26 00:00"),
        (("start,end,event", "2025-05-25 13:00,-,a"), "05-25 13:00", "05-26 00:00"),
        (("start,end,event", "2025-05-25 13:00,2025-05-27,a"), "05-25 13:00", "05-28 00:00"),
        (("start,end,event", "25 May 2025 9am,25 May 2025 5:30 pm,a"), "05-25 09:00", "05-25 17:30"),
        (("start,end,event", "2025-05-25 18:00:00,2025-05-26 00:00:00,a"), "05-25 18:00", "05-26 00:00"),
        (("Date,From,To,Event", "25/05/2025,22:00,06:00,a"), "05-25 22:00", "05-26 06:00"),
        (("Date,Time,Event", "25/05/2025,9:00-12:30,a"), "05-25 09:00", "05-25 12:30"),
        (("Date,Time,Event", "25/05/2025,1-5pm,a"), "05-25 13:00", "05-25 17:00"),
        (("Date,Time,Event", "25/05/2025,9-5,a"), "05-25 09:00", "05-25 17:00"),
        (("Date,From,To,Event", "25/05/2025,9,5,a"), "05-25 09:00", "05-25 17:00"),
        (("Date,Time,Event", "25/05/2025,all day,a"), "05-25 00:00", "05-26 00:00"),
        (("Datum;Von;Bis;Grund", "25.05.2025;9.30;14 Uhr;a"), "05-25 09:30", "05-25 14:00"),
        (("Date,Event", "2025-05-25 09:00-12:30,a"), "05-25 09:00", "05-25 12:30"),
    ],
)
def test_a_lone_date_is_a_day_and_a_time_is_kept(rows, start, end):
    assert events(lines(*rows)) == [("a", f"2025-{start}", f"2025-{end}")]


def test_a_workbook_gives_its_dates_and_times():
    rows = [
        ["From", "To", "Start time", "Event"],
        [date(2025, 5, 25), datetime(2025, 5, 29), None, "Half term"],
        [],
        [date(2025, 6, 2), None, time(13), "Fair"],
    ]
    assert events(workbook({"Closures": rows})) == [HALF_TERM, ("Fair", "2025-06-02 13:00", "2025-06-03 00:00")]


def test_a_workbook_that_swapped_days_and_months_is_refused():
    rows = [["Date", "Event"], [date(2025, 3, 4), "typed as 03/04/2025"], ["25/05/2025", "b"]]
    assert "swapped day and month" in refusal(workbook({"Closures": rows}))


def test_only_an_offset_or_a_column_of_zones_gives_an_event_a_clock():
    content = lines(
        "start,end,event,Time zone",
        "2025-05-25T09:00-04:00,2025-05-25T10:00-04:00,a,",
        "2025-05-26,,b,Europe/Paris",
        "2025-05-27,,c,",
    )
    rows = read_with_notes(content, timezone="Asia/Tokyo")[0].calendar
    assert list(rows.timezone.fillna("")) == ["UTC", "Europe/Paris", ""]
    assert rows.start[0] == pd.Timestamp("2025-05-25 13:00") and set(rows.applies_to) == {"{}"}


def test_dates_that_fit_either_order_are_asked_about():
    content = lines("start,end,event", "03/04/2025,07/04/2025,a")
    assert events(content, **pasted(refusal(content))) == [("a", "2025-04-03 00:00", "2025-04-08 00:00")]
    assert "mixes" in refusal(content + "25/05/2025,,b\n05/26/2025,,c\n")


def test_the_order_of_dates_is_not_taken_from_how_close_they_lie():
    assert [start for _, start, _ in events(lines("date,event", "25/12/24,a", "25/12/26,a"))] == [
        "2024-12-25 00:00",
        "2026-12-25 00:00",
    ]
    assert events(lines("date,event", "01.05.2025,a", "03.10.2025,b"))[1][1] == "2025-10-03 00:00"


def test_dates_with_no_year_ask_for_one_and_run_into_the_next():
    content = lines("start,end,event", "22 Dec,5 Jan,a")
    assert "year" in pasted(refusal(content))
    assert events(content, year=2025) == [("a", "2025-12-22 00:00", "2026-01-06 00:00")]


def test_bad_rows_are_named_and_the_others_kept():
    content = lines(
        "start,end,event",
        "31/02/2025,,No such day",
        "25/05/2025,29/05/2025,Half term",
        "",
        "14/06/2025,13/06/2025,Backwards",
        "15/06/2025,TBC,Open",
        "16/06/2025,,",
        ",,Undated",
        "17/06/2025 27:00,,Late",
    )
    notes = read_with_notes(content)[1]
    assert events(content) == [HALF_TERM]
    assert [row for row in range(1, 11) if f"Left out row {row}" in notes] == [2, 5, 6, 7, 8, 9]
    assert '("Backwards"): it ends before it starts' in notes
    assert "row 2" in refusal(lines("start,end,event", "soon,later,a"))


def test_further_columns_say_whom_an_event_concerns():
    content = lines(
        "start,event,MPANs,Weather site,Country,Building Type",
        '2025-05-25,a,"007, 008; 009",,,',
        '2025-05-26,b,all,north,GB,"""Hall, large""; School"',
        "2025-05-27,c,,,,",
    )
    assert list(map(json.loads, read_with_notes(content)[0].calendar.applies_to)) == [
        {"meter_id": ["007", "008", "009"]},
        {"site_id": ["north"], "country": ["GB"], "Building Type": ["Hall, large", "School"]},
        {},
    ]
    stated = read_with_notes(content, site_id="south")[0].calendar.applies_to
    assert [json.loads(text)["site_id"] for text in stated] == [["south"], ["north"], ["south"]]


def test_what_is_missing_from_a_calendar_is_asked_for():
    content = lines("From,To,Who,Why", "2025-05-25,2025-05-29,Ann,Half term")
    assert "event_column" in pasted(refusal(content))
    assert events(content, event_column="Why") == [HALF_TERM]
    assert "Add a column event" in refusal(lines("From,To", "2025-05-25,2025-05-29"))
    assert '"Reopens"' in refusal(lines("Date,Reopens,Event", "2025-05-25,2025-05-30,a"))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (lines("start,end,kwh,event", "2024-05-01T00:00Z,2024-05-01T01:00Z,1,peak"), "meter"),
        (lines("From,To,Hall,Description", "2024-05-01T00:00Z,2024-05-01T01:00Z,1,actual"), "meter"),
        (csv({"Library": load().round(), "Gym": load(seed=1).round(), "event": "none"}), "meter"),
        (csv({"Hour": range(24), "PJME": load(24).round(), "Holiday": "None"}, "%Y-%m-%d", "Date"), "meter"),
        (lines("From,To,Title", "2024-05-13,2024-05-14,May", "") + csv({"Usage": load()}), "meter"),
        (csv({"Temperature (C)": load(), "Summary": "Cloudy"}), "weather"),
        (lines("meter_id,description,start,end", "a,Hall,2020-01-01,2030-01-01", "b,Gym,2021-03-01,"), "register"),
        (lines("meter_id,country,use", "a,DE,Hall"), "register"),
        (lines("meter_id,name,installed date", "a,Hall,2020-01-01"), "register"),
        (lines("Building,timezone,Name,From", "a,UTC,Hall,2020-01-01"), "register"),
        (lines("meter_id,start,end,event", "a,2025-01-01,2025-12-31,Works", "b,2025-05-25,,Shut"), "calendar"),
        (lines("meter_id,From,To,Description", "a,2025-05-25,2025-05-29,Shut"), "calendar"),
        (lines("meter_id,Date,Note", "1,2025-05-25,Shut", "1,2025-06-25,Shut"), "calendar"),
        (lines("No,From,To,Days,Reason,Visitors", "1,2025-05-25,2025-05-29,5,Fair,300"), "calendar"),
        (lines("start,end,event", "2025-05-25 09:00,2025-05-25 10:00,a", "2025-05-25 10:00,,b"), "calendar"),
    ],
)
def test_calendars_readings_and_registers_are_told_apart(content, kind):
    assert read_with_notes(content, unit="kWh", timezone="UTC")[0].kinds == [kind]


def test_a_bill_is_no_calendar():
    assert read_with_notes(lines("From,To,Description,kWh", "2025-01-01,2025-01-31,January,310"))[0].kinds == ["bills"]


def test_a_setting_or_an_earlier_release_settles_what_could_be_a_register():
    long = lines("meter_id,From,To,Description", "a,2025-01-01,2025-12-31,Works")
    short = long.replace("12-31", "01-02")
    assert "calendar = true" in read_with_notes(long)[1]
    assert read_with_notes(long, calendar=True)[0].kind == "calendar"
    assert read_with_notes(short, calendar=False)[0].kind == "register"
    assert read_file(short.encode(), Source("meters.csv", read_before=True)).kind == "register"


def test_a_lake_holds_the_events_of_each_file_as_it_now_stands(tmp_path):
    inbox = Inbox(tmp_path)

    def names(**settings):
        inbox.run(**settings)
        return sorted(inbox.lake.read(CALENDAR).event)

    inbox.drop("a.csv", plain([1, 2]))
    assert names() == []
    inbox.drop("shut.csv", lines("date,event", "2024-05-01,one", "2030-05-02,two"))
    inbox.drop("more.csv", lines("date,event", "2024-05-01,three"))
    assert names() == ["one", "three", "two"]
    assert list(inbox.lake.read(FILES).kind) == ["meter", "calendar", "calendar"]
    inbox.drop("shut.csv", lines("date,event", "2030-05-02,two"))
    assert names() == ["three", "two"]
    assert names(files=[{"pattern": "shut.csv", "withdrawn": True}]) == ["three"]
    inbox.drop("shut.csv", lines("date,event", "03/04/2030,in doubt"))
    assert names() == ["three", "two"]
    inbox.drop("shut.csv", lines("date,event"))
    assert names() == ["three"] and inbox.kwh() == [1, 2]


def test_a_calendar_beside_readings_is_replaced_while_they_are_kept(tmp_path):
    inbox = Inbox(tmp_path)
    inbox.folder.mkdir(exist_ok=True)
    for first, name in (("2024-05-01", "one"), ("2024-05-02", "another")):
        members = {"a.csv": plain([1, 2], first), "shut.csv": lines("date,event", f"{first},{name}")}
        (inbox.folder / "all.zip").write_bytes(zipped(members))
        inbox.run()
    assert list(inbox.lake.read(CALENDAR).event) == ["another"] and inbox.kwh() == [1, 2, 1, 2]


def test_inspect_shows_the_events_as_understood(tmp_path, capsys):
    path = tmp_path / "shut.csv"
    path.write_text(lines("From,To,Description,site_id", "25/05/2025,29/05/2025,Half term,north"))
    assert main(["inspect", str(path)]) == 0
    assert "Sun 25 May 2025 to Thu 29 May 2025, 5 days  Half term (site_id: north)" in capsys.readouterr().out
    main(["inspect", str(path), "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert (shown["kind"], shown["events"][0]["end"]) == ("calendar", "2025-05-30T00:00:00")
