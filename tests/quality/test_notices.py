"""Nothing is assumed or ignored in silence."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.schemas.source import FILES
from loadkin.settings import Settings
from loadkin.stages.ingest.inbox import list_inbox
from loadkin.stages.notices import lake_notices, notice_lines
from tests.operations.lakes import latest, succeed
from tests.quality.lakes import DAY, START, cleaned, drop, office, readings

NAMES = ["north", "south", "east", "west"]
END = START + 35 * DAY
HEADER = "meter_id,timezone,country,subdivision"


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


def test_an_id_in_two_spellings_is_named(lake):
    drop(lake, "new", readings("North", office(2)))
    assert told(lake)[0].startswith("North, north: These ids differ only in case")


def test_a_slip_in_many_rows_takes_one_line(lake):
    lines = told(lake, "meter_id,timezone\n" + "".join(f"m{number},Europe/Londn\n" for number in range(40)))
    assert lines[0].endswith("Likewise 39 more.") and "time zone" not in lines[1]


def test_a_sound_lake_has_no_notices(lake):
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


def spoil(kind, own, line, rng):
    """One meter's rows and its line of the register, and words that the user must be told."""
    row, tail = own.index == rng.integers(48, len(own) - 1), own.index >= rng.integers(5 * 24, len(own) - 72)
    stamps, kwh, name = own.timestamp, own.kwh, own.meter_id[0]
    years = pd.DateOffset(years=int(rng.choice([-10, -1, 1])))
    return {
        "year": (own.assign(timestamp=stamps.mask(row, stamps + years)), line, "lie far from its others"),
        "1970": (own.assign(timestamp=stamps.mask(row, pd.Timestamp(0, tz="UTC"))), line, "1 Jan 1970"),
        "future": (own.assign(timestamp=stamps.mask(row, stamps + pd.DateOffset(years=100))), line, "in the future"),
        "clock": (own.assign(timestamp=stamps + int(rng.integers(5, 33)) * DAY), line, "Check its clock"),
        "to Wh": (own.assign(kwh=kwh.mask(tail, kwh * 1000)), line, "rose on"),
        "from Wh": (own.assign(kwh=kwh.where(tail, kwh * 1000)), line, "fell on"),
        "dead": (own.assign(kwh=kwh.mask(tail, 0)), line, "exactly zero"),
        "padded": (own.assign(kwh=kwh.where(tail, 0)), line, "only zeros until"),
        "zone": (own, line.replace("London", "Londn"), 'Did you mean "Europe/London"'),
        "region": (own, line.replace("ENG", "EGN"), 'Did you mean "ENG"'),
        "id": (own, f"{name}x{line.removeprefix(name)}", f'Did you mean "{name}"'),
    }[kind]


def portfolio(kind=None, seed=0):
    rng = np.random.default_rng(seed)
    rows = {name: readings(name, office(35, number).round(3)) for number, name in enumerate(NAMES)}
    lines = {name: f"{name},Europe/London,GB,ENG" for name in NAMES}
    victim, words = str(rng.choice(NAMES)), ""
    if kind:
        rows[victim], lines[victim], words = spoil(kind, rows[victim], lines[victim], rng)
    register = pd.DataFrame([line.split(",") for line in lines.values()], columns=HEADER.split(","))
    return pd.concat(rows.values()), register, victim, words


@pytest.fixture(scope="module")
def unspoilt():
    rows, register, _, _ = portfolio()
    return loadkin.forecast(rows, meters=register, method="profile")


def assert_the_others_are_untouched(forecast, unspoilt, victim):
    assert set(forecast.issued_at) == {END} and set(forecast.meter_id) == set(NAMES)
    found, expected = (rows[rows.meter_id != victim] for rows in (forecast, unspoilt))
    pd.testing.assert_frame_equal(found, expected)


KINDS = ["year", "1970", "future", "clock", "to Wh", "from Wh", "dead", "padded", "zone", "region", "id"]


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_one_mishap_at_random_spoils_no_other_meter_and_is_named_by_the_api(unspoilt, caplog, seed, kind):
    rows, register, victim, words = portfolio(kind, seed)
    assert_the_others_are_untouched(loadkin.forecast(rows, meters=register, method="profile"), unspoilt, victim)
    assert any(victim in message and words in message for message in caplog.messages)


@pytest.mark.parametrize(("seed", "kind"), [(100, "clock"), (101, "to Wh")])
def test_and_by_a_run_and_by_status(unspoilt, tmp_path, seed, kind):
    rows, register, victim, words = portfolio(kind, seed)
    (tmp_path / "inbox").mkdir()
    rows.to_csv(tmp_path / "inbox/load.csv", index=False)
    register.to_csv(tmp_path / "inbox/meters.csv", index=False)
    (tmp_path / "loadkin.toml").write_text('[forecast]\nmethod = "profile"\n')
    summary = " ".join(succeed("run", "--lake", tmp_path).out.split())
    assert_the_others_are_untouched(latest(tmp_path), unspoilt, victim)
    first = json.loads(succeed("status", "--json", "--lake", tmp_path).out)["notices"][0]
    assert words in first["text"] and victim in f"{first['names']} {first['text']}"
    assert first["text"] in summary and first["text"] in succeed("status", "--lake", tmp_path).out
    if kind == "to Wh":
        page = (tmp_path / "reports/quality.html").read_text()
        assert "The readings step a thousandfold" in page and "The readings keep to one unit" not in page
