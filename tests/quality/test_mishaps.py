"""Spoil one meter, one row or one line of the register at random: no other meter is touched, and the user is told."""

import json

import numpy as np
import pandas as pd
import pytest

import loadkin
from tests.operations.lakes import latest, succeed
from tests.quality.lakes import DAY, START, office, readings

pytestmark = pytest.mark.slow

NAMES = ["north", "south", "east", "west"]
END = START + 35 * DAY
HEADER = "meter_id,timezone,country,subdivision"
KINDS = [
    *("year", "1970", "future", "no date", "no number", "huge"),
    *("clock", "to Wh", "from Wh", "multiplier", "sign", "marks", "dead", "padded", "stuck"),
    *("zone", "country", "region", "id", "twice"),
]


def spoil(kind, meter_rows, line, rng):
    """One meter's rows and its line of the register, and words that the user must be told."""
    row = meter_rows.index == rng.integers(8 * 24, len(meter_rows) - 1)
    tail = meter_rows.index >= rng.integers(15 * 24, len(meter_rows) - 72)
    stamps, kwh, name = meter_rows.timestamp, meter_rows.kwh, meter_rows.meter_id[0]
    years = pd.DateOffset(years=int(rng.choice([-10, -1, 1])))
    return {
        "year": (meter_rows.assign(timestamp=stamps.mask(row, stamps + years)), line, "lie far from its others"),
        "1970": (meter_rows.assign(timestamp=stamps.mask(row, pd.Timestamp(0, tz="UTC"))), line, "1 Jan 1970"),
        "future": (
            meter_rows.assign(timestamp=stamps.mask(row, stamps + pd.DateOffset(years=100))),
            line,
            "in the future",
        ),
        "no date": (meter_rows.assign(timestamp=stamps.astype(str).mask(row, "2024-13-45 99:00")), line, "2024-13-45"),
        "no number": (meter_rows.assign(kwh=kwh.astype(str).mask(row, "1O.5")), line, "1O.5"),
        "huge": (meter_rows.assign(kwh=kwh.mask(row, 10.0 ** rng.integers(3, 13))), line, "left out as spikes: 1."),
        "clock": (meter_rows.assign(timestamp=stamps + int(rng.integers(5, 33)) * DAY), line, "Check its clock"),
        "to Wh": (meter_rows.assign(kwh=kwh.mask(tail, kwh * 1000)), line, "rose on"),
        "from Wh": (meter_rows.assign(kwh=kwh.where(tail, kwh * 1000)), line, "fell on"),
        "multiplier": (
            meter_rows.assign(kwh=kwh.mask(tail, kwh * rng.choice([1 / 40, 1 / 10, 10, 40]))),
            line,
            " the expected since",
        ),
        "sign": (meter_rows.assign(kwh=kwh.mask(tail, -kwh)), line, "of the opposite sign"),
        "marks": (meter_rows.assign(kwh=kwh.mask(row | np.roll(row, 1), -888)), line, "left out as spikes: 2."),
        "dead": (meter_rows.assign(kwh=kwh.mask(tail, 0)), line, "exactly zero"),
        "padded": (meter_rows.assign(kwh=kwh.where(tail, 0)), line, "only zeros until"),
        "stuck": (meter_rows.assign(kwh=kwh.mask(tail).ffill()), line, "stuck"),
        "zone": (meter_rows, line.replace("London", "Londn"), 'Did you mean "Europe/London"'),
        "country": (meter_rows, line.replace("GB", "United Kingdm"), 'Did you mean "GB"'),
        "region": (meter_rows, line.replace("ENG", "EGN"), 'Did you mean "ENG"'),
        "id": (meter_rows, f"{name}x{line.removeprefix(name)}", f'Did you mean "{name}"'),
        "twice": (meter_rows, f"{line}\n{line.replace('ENG', 'SCT')}", "listed again"),
    }[kind]


def lay(folder, kind=None, seed=0):
    """Writes the readings and the register, and gives the spoilt meter and the words."""
    rng = np.random.default_rng(seed)
    rows = {name: readings(name, office(35, number).round(3)) for number, name in enumerate(NAMES)}
    lines = {name: f"{name},Europe/London,GB,ENG" for name in NAMES}
    victim, words = str(rng.choice(NAMES)), ""
    if kind:
        rows[victim], lines[victim], words = spoil(kind, rows[victim], lines[victim], rng)
    folder.mkdir(exist_ok=True)
    pd.concat(rows.values()).to_csv(folder / "load.csv", index=False)
    (folder / "meters.csv").write_text("\n".join([HEADER, *lines.values()]))
    return victim, words


def forecast(folder):
    """With what was assumed in reading the file."""
    load, register = loadkin.read(folder / "load.csv"), pd.read_csv(folder / "meters.csv")
    return loadkin.forecast(load, meters=register, method="profile"), load.attrs["assumptions"]


@pytest.fixture(scope="module")
def unspoilt(tmp_path_factory):
    lay(folder := tmp_path_factory.mktemp("unspoilt"))
    return forecast(folder)[0]


def assert_the_others_are_untouched(spoilt, unspoilt, victim):
    assert set(spoilt.issued_at) == {END} and set(spoilt.meter_id) == set(NAMES)
    actual, expected = (rows[rows.meter_id != victim] for rows in (spoilt, unspoilt))
    pd.testing.assert_frame_equal(actual, expected)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS * 2)))
def test_through_the_api(unspoilt, tmp_path, caplog, seed, kind):
    victim, words = lay(tmp_path, kind, seed)
    spoilt, assumptions = forecast(tmp_path)
    assert_the_others_are_untouched(spoilt, unspoilt, victim)
    assert any(words in text for text in [*assumptions, *(text for text in caplog.messages if victim in text)])


@pytest.mark.parametrize(("seed", "kind"), [(100, "clock"), (101, "to Wh"), (102, "zone")])
def test_through_a_run_and_status(unspoilt, tmp_path, seed, kind):
    victim, words = lay(tmp_path / "inbox", kind, seed)
    (tmp_path / "loadkin.toml").write_text('[forecast]\nmethod = "profile"\n')
    summary = " ".join(succeed("run", "--lake", tmp_path).out.split())
    assert_the_others_are_untouched(latest(tmp_path), unspoilt, victim)
    first = json.loads(succeed("status", "--json", "--lake", tmp_path).out)["notices"][0]
    assert words in first["text"] and victim in f"{first['names']} {first['text']}"
    assert first["text"] in summary and first["text"] in succeed("status", "--lake", tmp_path).out
    if kind == "to Wh":
        page = (tmp_path / "reports/quality.html").read_text()
        assert "The level of the readings shifts a thousandfold" in page and "The readings keep to one unit" not in page
