import json

import numpy as np
import pandas as pd
import pytest

from loadkin.events.listing import events_between
from loadkin.events.schedule import NO_EVENT, Schedule
from tests.events.sites import START, Sites, calendar_of, event, meters_of, school

METERS = meters_of(
    ["Library", "Hall", "Pool"],
    site_id=["north", "north", "south"],
    labels=[json.dumps({"Building type": kind}) for kind in ("Study space", "Venue", "Venue")],
)
TIMES = pd.date_range(START, periods=24 * 7, freq="h", tz="UTC")


def concerned(*events, meters=METERS):
    schedule = Schedule.of(calendar_of(*events), meters)
    touched = (schedule.hourly(meters, TIMES) != NO_EVENT).any(axis=(0, 2))
    return list(meters.meter_id[touched]), " ".join(schedule.problems)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, ["Library", "Hall", "Pool"]),
        ({"meter_id": [" hall", "POOL"]}, ["Hall", "Pool"]),
        ({"building_type": ["studyspace"]}, ["Library"]),
        ({"Site ID": ["North"], "Building type": ["Venue"]}, ["Hall"]),
        ({"site_id": ["All"]}, ["Library", "Hall", "Pool"]),
    ],
)
def test_an_event_concerns_the_meters_that_match_all_its_columns(columns, expected):
    assert concerned(event("Closed", 1, 1, **columns)) == (expected, "")


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ({"meter_id": ["Libary"]}, 'No meter has meter_id "Libary". Did you mean "Library"?'),
        ({"sit_id": ["nrth"]}, 'no column "sit_id". Did you mean "site_id"?'),
        ({"Where": ["Pool"]}, 'no column "Where". Did you mean "meter_id"?'),
        ({"site_id": ["south"], "meter_id": ["Hall"]}, "No meter has both its site_id and its meter_id."),
    ],
)
def test_a_slip_closes_no_meter_and_is_reported(columns, advice):
    meters, problems = concerned(event("Closed", 1, 1, **columns))
    assert meters == []
    assert problems.startswith('The event "Closed" (2 Jan 2024) matches no meter.')
    assert advice in problems


def test_a_note_is_ignored_and_said_to_be_even_if_it_names_a_meter():
    meters, problems = concerned(event("Closed", 1, 1, Comment=["Pool"], site_id=["north"]))
    assert meters == ["Library", "Hall"]
    assert 'column "Comment" was ignored' in problems


def test_one_misspelt_meter_among_several_is_reported():
    meters, problems = concerned(event("Closed", 1, 1, meter_id=["Hall", "Pol"]))
    assert meters == ["Hall"]
    assert 'Did you mean "Pool"?' in problems


def test_meters_that_differ_only_by_case_are_told_apart():
    assert concerned(event("Closed", 1, 1, meter_id=["a1"]), meters=meters_of(["A1", "a1"]))[0] == ["a1"]


def test_bad_events_do_not_stop_a_good_one():
    until_further_notice = ("Closed", START, pd.Timestamp("9999-12-31"), None, '{"meter_id": ["Pool"]}')
    bad = [event("A", 1, -1), event("B", 1, 1, zone="Mars/Olympus"), (*event("C", 1, 1)[:4], "[")]
    meters, problems = concerned(*bad, until_further_notice)
    assert meters == ["Pool"]
    assert all(f'"{name}"' in problems for name in "ABC")


def test_the_nearest_spelling_is_found_among_many_meters():
    meters = meters_of([f"meter-{number:05}" for number in range(0, 20_000, 7)])
    assert 'Did you mean "meter-07007"?' in concerned(event("X", 1, 1, meter_id=["neter-07007"]), meters=meters)[1]


def test_times_are_on_each_meters_clock_unless_the_event_has_a_zone():
    meters = meters_of(["a", "b"], timezone=["Europe/London", "America/New_York"])
    events = event("Closed", 0, 0, hours=(9, 11)), event("Match", 0, 0, hours=(20, 21), zone="Europe/Paris")
    closed, match = Schedule.of(calendar_of(*events), meters).hourly(meters, TIMES) != NO_EVENT
    assert [list(np.flatnonzero(hours)) for hours in closed] == [[9, 10], [14, 15]]
    assert [list(np.flatnonzero(hours)) for hours in match] == [[19], [19]]


def test_the_report_gets_each_event_in_utc_with_its_sentence():
    events = [event("Closed", 90, 1, meter_id=["a"]), event("Closed", 20, 1), event("Spring term", 0, 120)]
    effects = Sites({"a": school(), "b": school()}, events).effects(14)
    meters = meters_of(["a", "b"], timezone="Europe/London")
    span = pd.Timestamp("2024-03-01", tz="UTC"), pd.Timestamp("2024-05-01", tz="UTC")
    (row,) = events_between(Schedule.of(calendar_of(*events), meters), meters, effects, *span).itertuples()
    # 31 March 2024 had 23 hours in London.
    assert (row.meter_id, row.start, row.end) == ("a", pd.Timestamp("2024-03-31T00Z"), pd.Timestamp("2024-03-31T23Z"))
    assert "assumed to fall 80%" in row.sentence
    assert events_between(Schedule(), meters, effects, *span).empty
