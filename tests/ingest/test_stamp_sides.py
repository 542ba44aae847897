"""Whether stamps are starts or ends does not depend on where a file was cut."""

import tempfile

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from loadkin.errors import RefusedFileError
from loadkin.settings import Settings
from loadkin.stages.ingest.inbox import waiting_files
from loadkin.stages.ingest.ledger import LEDGER
from loadkin.stages.ingest.merged import StoredReadings
from tests.ingest.files import lines, pasted, read_with_notes, readings, refusal, starts, zipped
from tests.stages.ingest.test_stage import Inbox
from tests.stages.ingest.test_upgrade import release

HOUR = pd.Timedelta(hours=1)
HOURS = starts("2024-05-13", 96)
UTC = {"timezone": "UTC"}
# By portal: its header, and how it writes the hour that starts at t.
PORTALS = {
    "starts": ("time,kWh", lambda t: f"{t:%F %R}"),
    "German starts": ("Zeit,kWh", lambda t: f"{t:%d.%m.%Y %R}"),
    "ends": ("time,kWh", lambda t: f"{t + HOUR:%F %R}"),
    "named ends": ("end,kWh", lambda t: f"{t + HOUR:%F %R}"),
    "24:00": ("time,kWh", lambda t: f"{t:%F} {t.hour + 1:02d}:00"),
    "00:00 of its own date": ("time,kWh", lambda t: f"{t:%F} {t + HOUR:%R}"),
    "hours from 0": ("date,hour,kWh", lambda t: f"{t:%F},{t.hour}"),
    "hours from 1": ("date,hour,kWh", lambda t: f"{t:%F},{t.hour + 1}"),
}
# Most edges lie beside a midnight, where a cut can mislead.
EDGES = st.sampled_from([0, 1, 23, 24, 25, 47, 48, 49, 71, 72, 73, 96]) | st.integers(0, 96)


def cuts(least):
    return st.tuples(EDGES, EDGES).map(sorted).filter(lambda cut: cut[1] - cut[0] >= least)


def download(portal, first, last):
    """Each value is the number of its hour, from 1, but for the sign, so that it is no running total."""
    header, stamp = PORTALS[portal]
    return lines(header, *(f"{stamp(HOURS[hour])},{(-1) ** hour * (hour + 1)}" for hour in range(first, last)))


def hours_late(rows):
    return set((rows.interval_start - HOURS[0]) / HOUR - (rows.kwh.abs() - 1))


def late_in(inbox):
    return hours_late(StoredReadings.of(inbox.lake).merged("2024-05").to_pandas())


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(portal=st.sampled_from(list(PORTALS)), cut=cuts(24))
@example(portal="starts", cut=[1, 40])
@example(portal="German starts", cut=[1, 48])
@example(portal="ends", cut=[13, 48])
@example(portal="00:00 of its own date", cut=[23, 47])
def test_downloads_read_apart_agree_wherever_they_were_cut(portal, cut):
    try:
        contents, notes = read_with_notes(download(portal, *cut), **UTC)
    except RefusedFileError as error:
        first, last = (edge + (portal == "ends") for edge in cut)
        assert "stamp" in pasted(str(error)) and first % 24 == last % 24 == 1
        return
    # Bare ends show nothing, so they are taken for starts, and the file's assumptions say so.
    assert hours_late(contents.readings) == {1 if portal == "ends" else 0}
    assert portal != "ends" or "the start is taken" in notes


@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(portal=st.sampled_from(list(PORTALS)), parts=st.lists(cuts(3), min_size=2, max_size=2), place=st.integers(0, 2))
@example(portal="ends", parts=[[0, 24], [30, 40]], place=2)
@example(portal="starts", parts=[[1, 25], [30, 40]], place=2)
@example(portal="24:00", parts=[[2, 9], [30, 40]], place=1)
@example(portal="hours from 0", parts=[[2, 9], [30, 40]], place=1)
def test_downloads_in_a_lake_follow_the_one_that_shows_or_states_its_side(portal, parts, place):
    files = [(f"shop/{number}.csv", cut) for number, cut in enumerate(parts)]
    files.insert(place, ("shop/long.csv", [44, 80]))
    stated = [{"pattern": "long.csv", "stamp": portal[:-1]}] if portal in ("starts", "ends") else []
    stated += [{"pattern": "long.csv", "stamp": "start"}] * (portal == "German starts")
    with tempfile.TemporaryDirectory() as folder:
        inbox = Inbox(folder)
        for name, cut in files:
            inbox.drop(name, download(portal, *cut))
            statuses = inbox.run(files=stated, **UTC)
        assert "refused" not in statuses.values() and late_in(inbox) == {0}
        assert not waiting_files(inbox.lake, Settings.model_validate({"files": stated, **UTC}))


def test_whole_days_that_look_like_ends_are_asked_about_and_the_answer_can_be_taken_back(tmp_path):
    content = download("ends", 0, 48)
    answer = pasted(refusal(content, **UTC))
    assert hours_late(readings(content, **UTC, **answer)) == {0}
    inbox = Inbox(tmp_path)
    inbox.drop("shop/a.csv", download("ends", 5, 40))
    inbox.drop("shop/b.csv", download("ends", 50, 60))
    inbox.run(files=[{"pattern": "a.csv", **answer}], **UTC)
    assert late_in(inbox) == {0}
    inbox.run(**UTC)
    assert late_in(inbox) == {1}


def test_the_members_of_an_archive_agree():
    members = {"2024-01.csv": download("24:00", 2, 9), "2024-02.csv": download("24:00", 20, 30)}
    assert hours_late(readings(zipped(members), **UTC)) == {0}


def released(folder, files):
    """Each file with its portal, its cut, and the side that the release took."""
    inbox = Inbox(folder)
    stated = [{"pattern": name, "stamp": side} for name, (_, _, side) in files.items()]
    release(
        inbox, {name: [download(portal, *cut)] * 2 for name, (portal, cut, _) in files.items()}, files=stated, **UTC
    )
    ledger = inbox.lake.manifest(LEDGER)
    said = {
        "start": "Nothing says which end of an interval a stamp marks, so the start is taken.",
        "end": "Stamps mark the end of each interval, since the first is one interval past midnight.",
    }
    for entry in ledger.metadata["entries"]:
        entry["assumptions"] = [said[files[entry["path"].removeprefix("inbox/")][2]]]
    inbox.lake.commit(LEDGER, ledger.parts, fingerprint="with its assumptions", metadata=ledger.metadata)
    return inbox


@pytest.mark.parametrize("name", ["shop/a.csv", "shop/b.csv"], ids=["overwritten", "beside"])
@pytest.mark.parametrize(("side", "later"), [("end", [30, 60]), ("start", [25, 73])])
def test_a_released_lake_keeps_its_side_for_later_downloads_however_they_are_cut(tmp_path, side, later, name):
    inbox = released(tmp_path, {"shop/a.csv": (f"{side}s", [0, 24], side)})
    inbox.drop(name, download(f"{side}s", *later))
    for zone in ("UTC", "Etc/UTC"):  # The second makes it read its files again.
        assert set(inbox.run(timezone=zone).values()) == {"read"} and late_in(inbox) == {0}


@pytest.mark.parametrize(("portal", "cut"), [("ends", [30, 40]), ("starts", [48, 60])])
def test_a_released_file_follows_the_ends_of_another_unless_it_begins_at_midnight(tmp_path, portal, cut):
    inbox = released(tmp_path, {"shop/a.csv": ("ends", [0, 24], "end"), "shop/b.csv": (portal, cut, "start")})
    inbox.run(**UTC)
    assert late_in(inbox) == {0} and not waiting_files(inbox.lake, Settings(**UTC))


def test_in_a_released_lake_a_setting_moves_only_its_own_file(tmp_path):
    inbox = released(tmp_path, {"shop/a.csv": ("ends", [3, 20], "end"), "shop/b.csv": ("starts", [30, 40], "start")})
    inbox.run(files=[{"pattern": "a.csv", "stamp": "end"}], **UTC)
    assert late_in(inbox) == {0}
