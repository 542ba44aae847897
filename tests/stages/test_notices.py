"""Nothing is assumed or ignored in silence."""

import os

import pandas as pd
import pytest

from loadkin.lake.lake import Lake
from loadkin.schemas.source import FILES
from loadkin.settings import Settings
from loadkin.stages.ingest.inbox import list_inbox
from loadkin.stages.notices import lake_notices, notice_lines
from tests.quality.lakes import START, cleaned, drop, office, readings, validated

pytestmark = pytest.mark.slow


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path / "lake", create=True)


def told(lake, register=None, **settings):
    drop(lake, "load", readings("north", office(2)))
    drop(lake, "weather", pd.DataFrame({"site_id": "leeds", "timestamp": [START], "air_temperature_c": 5.0}))
    if register:
        lake.storage.write("inbox/meters.csv", register.encode())
    run = cleaned(lake, settings=Settings.model_validate({"timezone": "UTC", **settings}))
    return notice_lines(lake_notices(lake, run.settings, run.now))


@pytest.mark.parametrize(
    ("register", "settings", "words"),
    [
        ("meter_id,timezone\nnorth,Europe/Londn", {}, 'Did you mean "Europe/London"?'),
        ("meter_id,timezone\nnorth,berlin", {}, 'Did you mean "Europe/Berlin"?'),
        ("meter_id,timezoen\nnorth,Europe/London", {}, 'Did you mean "timezone"?'),
        ("meter_id,country\nnorth,Germny", {}, 'Did you mean "DE"?'),
        ("meter_id,country,subdivision\nnorth,GB,Scotlnd", {}, 'Did you mean "SCT"?'),
        ("meter_id,site_id\nnorth,leds", {}, 'Did you mean "leeds"?'),
        ("meter_id,country\nNorth,GB", {}, 'Did you mean "north"?'),
        ("meter_id,latitude,longitude\nnorth,51.5,", {}, "needs a latitude and a longitude"),
        ("meter_id,country\nnorth,GB\n,DE", {}, "Row 3 is left out"),
        (None, {"meters": {"nort": {"retired": True}}}, 'Did you mean "north"?'),
        (None, {"files": [{"pattern": "laod.parquet", "unit": "Wh"}]}, 'Did you mean "load.parquet"?'),
    ],
)
def test_a_slip_comes_first_with_the_nearest_spelling(lake, register, settings, words):
    assert words in told(lake, register, **settings)[0]


@pytest.mark.parametrize(("name", "words"), [("meters.csv", "outside inbox/"), ("loadkin.toml.txt", "must be called")])
def test_a_file_that_is_not_looked_for_is_named(lake, name, words):
    lake.storage.write(name, b"")
    assert told(lake)[0].startswith(name) and words in told(lake)[0]


def test_a_site_with_too_little_weather_is_named(lake):
    told(lake)
    run = validated(lake)
    lines = notice_lines(lake_notices(lake, run.settings, run.now))
    assert any(line.startswith("leeds: The temperature is missing") for line in lines)


def test_an_id_in_two_spellings_is_named(lake):
    drop(lake, "new", readings("North", office(2)))
    assert told(lake)[0].startswith("North, north: These ids differ only in case")


def test_a_slip_in_many_rows_takes_one_line(lake):
    lines = told(lake, "meter_id,timezone\n" + "".join(f"m{number},Europe/Londn\n" for number in range(40)))
    assert lines[0].endswith("There are similar notices for 39 more.") and "time zone" not in lines[1]


def test_a_valid_lake_has_no_notices(lake):
    drop(lake, "old", readings("gone", office(2)))
    settings = {"meters": {"gone": {"retired": True}}, "files": [{"pattern": "lo*", "unit": "kWh"}]}
    assert told(lake, "meter_id,county,timezone\nnorth,Kent,UTC\ngone,,", **settings) == []


def test_links_are_followed_once_and_one_that_leads_nowhere_is_refused(lake, tmp_path):
    inbox, share = tmp_path / "lake/inbox", tmp_path / "share"
    share.mkdir()
    for name, path in {"a": tmp_path / "a.csv", "b": share / "b.csv", "c": inbox / "c.csv"}.items():
        readings(name, office(2)).to_csv(path, index=False)
    links = {"a.csv": "../../a.csv", "share": share, "share/loop": share, "share/back": inbox, "alias.csv": "c.csv"}
    for name, target in (links | {"gone.csv": "missing.csv", "self.csv": "self.csv", "up": ".."}).items():
        (inbox / name).symlink_to(target)
    os.mkfifo(inbox / "pipe.csv")
    assert list(cleaned(lake).meters.meter_id) == ["a", "b", "c"]
    files = lake.read(FILES).set_index("path")
    assert list(files.index[files.status == "read"]) == ["inbox/a.csv", "inbox/c.csv", "inbox/share/b.csv"]
    assert list(files.index[files.status != "read"]) == ["inbox/gone.csv", "inbox/self.csv", "inbox/up"]
    assert 'a link to "missing.csv", which leads nowhere' in files.reason["inbox/gone.csv"]

    before = list_inbox(lake)
    readings("a", office(3)).to_csv(tmp_path / "a.csv", index=False)
    assert [new.path for old, new in zip(before, list_inbox(lake), strict=True) if old != new] == ["inbox/a.csv"]
