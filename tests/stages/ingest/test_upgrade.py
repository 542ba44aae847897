"""A lake that an earlier release made keeps its ids, and hears of every change to its values."""

import json

import pytest

from loadkin.schemas.source import FILES
from loadkin.settings import Settings
from loadkin.stages.ingest.inbox import list_inbox, waiting_files
from loadkin.stages.ingest.ledger import LEDGER
from loadkin.stages.ingest.merged import StoredReadings, merged_weather
from pipeline.cli import main
from tests.ingest.files import csv, lines, load, starts, temperatures
from tests.stages.ingest.test_stage import Inbox

LOAD, OTHER = load(), load(level=4, seed=1)
POINT = "571313100000000001"
_LATER_KEYS = {"read_before", "as_released", "released", "kept_ids", "stamp_sides", "meter_sites", "released_stamp"}


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path)


def release(inbox, files, /, **settings):
    """Each file is given as it is, and as that release understood it: a heading it did not know is spelt otherwise."""
    for name, (_, understood) in files.items():
        inbox.drop(name, understood)
    inbox.run(**settings)
    for name, (content, _) in files.items():
        inbox.drop(name, content)
    states = {file.path: file.state for file in list_inbox(inbox.lake)}
    ledger = inbox.lake.manifest(LEDGER)
    entries = [
        {key: each[key] for key in each.keys() - _LATER_KEYS} | {"read_with": "old", "state": states[each["path"]]}
        for each in ledger.metadata["entries"]
    ]
    inbox.lake.commit(LEDGER, ledger.parts, fingerprint="as released", metadata={"entries": entries})


def download(first="2024-05-13", point=POINT, heading="Målepunkt id"):
    return csv({heading: f"DK{point}", "kWh": LOAD}, "%F %R", first=first)


def notes(inbox, name):
    return " ".join(inbox.lake.read(FILES).set_index("path").assumptions[f"inbox/{name}"])


def rows(inbox):
    return StoredReadings.of(inbox.lake).merged("2024-05").to_pandas()


@pytest.fixture
def shop(inbox):
    register = lines("meter_id,timezone", "shop,Europe/Copenhagen")
    release(inbox, {"meters.csv": (register, register), "shop.csv": (download(), download(heading="xyz"))})
    return inbox


def test_a_meter_named_after_its_file_keeps_its_id_and_its_zone(shop, capsys):
    assert set(shop.run().values()) == {"read"}
    assert (set(rows(shop).meter_id), list(rows(shop).interval_start)) == ({"shop"}, starts("2024-05-12 22:00", 48))
    assert f'"DK{POINT}" keeps the id "shop"' in notes(shop, "shop.csv")
    assert "differently" not in notes(shop, "shop.csv")
    assert not waiting_files(shop.lake, Settings())
    assert main(["inspect", str(shop.folder / "shop.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["ids"] == ["shop"]


@pytest.mark.parametrize("runs_between", [0, 1])
@pytest.mark.parametrize(
    ("name", "deleted"), [("shop.csv", False), ("shop (1).csv", False), ("export.csv", False), ("shop (1).csv", True)]
)
def test_later_downloads_keep_the_id_too(shop, name, deleted, runs_between):
    if deleted:
        (shop.folder / "shop.csv").unlink()
    for _ in range(runs_between):
        shop.run()
    for first in ("2024-05-15", "2024-05-17"):
        shop.drop(name, download(first))
        shop.run()
    assert (set(rows(shop).meter_id), list(rows(shop).kwh)) == ({"shop"}, [*LOAD] * 3)
    assert list(rows(shop).interval_start) == starts("2024-05-12 22:00", 144)


def test_another_meter_and_a_setting_are_not_overruled(shop):
    shop.drop("shop (1).csv", download(point="2"))
    shop.run(timezone="UTC")
    assert set(shop.meters().index) == {"shop", "DK2"}
    shop.run(timezone="UTC", files=[{"pattern": "shop.csv", "meter_id": "till"}])
    assert set(shop.meters().index) == {"till", "DK2"}


def test_the_meters_of_a_wide_table_are_known_by_their_values(inbox):
    today, then = ({f"Школа{unit}": LOAD, f"Баня{unit}": OTHER} for unit in (" (кВт)", " x"))
    release(inbox, {"town.csv": (csv(today), csv(then))}, files=[{"unit": "kW"}])
    inbox.run(files=[{"unit": "kW"}])
    assert rows(inbox).groupby("meter_id").kwh.sum().to_dict() == pytest.approx({k: sum(v) for k, v in then.items()})


def test_a_weather_site_keeps_its_id(inbox):
    files = [csv({heading: "Kumpula", "Temp (°C)": temperatures()}) for heading in ("Havaintoasema", "xyz")]
    release(inbox, {"town.csv": files})
    inbox.run()
    assert set(merged_weather(inbox.lake, "2024-05").site_id) == {"town"}


def test_solar_beside_load_stays_export_also_in_later_downloads(inbox):
    today, then = ({"Load (kW)": LOAD, heading: OTHER} for heading in ("Solar (kW)", "Export (kW)"))
    release(inbox, {"roof/may.csv": (csv(today), csv(then))})
    inbox.drop("roof/later.csv", csv(today, first="2024-05-15"))
    inbox.run()
    totals = rows(inbox).groupby(["meter_id", "direction"]).kwh.sum().to_dict()
    assert totals == pytest.approx({("roof", "import"): 2 * sum(LOAD), ("roof", "export"): 2 * sum(OTHER)})
    assert "differently" not in notes(inbox, "roof/may.csv")


@pytest.mark.parametrize(("first", "count"), [("2024-05-13 01:00", 47), ("2024-05-13 13:00", 36)])
def test_one_edge_of_a_file_does_not_move_readings_that_were_taken_for_starts(inbox, first, count):
    files = [csv({"kWh": LOAD[:count]}, "%F %R", title, first) for title in ("time", "start")]
    release(inbox, {"shop.csv": files}, timezone="UTC")
    inbox.run(timezone="UTC")
    assert list(rows(inbox).interval_start) == starts(first, count)


@pytest.mark.parametrize(("other", "status"), [("Voltage (V)", "read"), ("Link flow (MW)", "refused")])
def test_a_grid_table_is_asked_about_only_if_the_release_took_another_quantity_for_load(inbox, other, status):
    zones = {"North (MW)": LOAD, "South (MW)": OTHER}
    release(inbox, {"grid.csv": (csv(zones | {other: load(level=230, seed=2)}), csv(zones))})
    assert inbox.run() == {"grid.csv": status}


def test_a_value_that_was_wrong_is_put_right_and_the_change_is_told(inbox):
    release(inbox, {"grid.csv": [csv({heading: [3, 1, 2]}) for heading in ("Load (x1000 kW)", "Load (kW)")]})
    for zone in ("UTC", "Asia/Tokyo"):  # It is still told once the file has been read again.
        inbox.run(files=[{"timezone": zone}])
        assert inbox.kwh() == [3000, 1000, 2000]
        assert "electricity import from 6.000 kWh to 6,000.000 kWh" in notes(inbox, "grid.csv")
