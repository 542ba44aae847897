"""Every release must open the lake beside this file, which has compacted files and a source, and carry on from it."""

import json
import shutil

import pandas as pd

import loadkin
from tests.format_v3.make_lake import FIRST_DAY, LAKE, LAST_DAY, METERS, fill_warehouse
from tests.operations.lakes import at, latest, readings, succeed


def test_every_file_of_every_table_is_read():
    lake, filled, packed = loadkin.open_lake(LAKE), set(), set()
    for name in {path.stem for path in (LAKE / "manifests").iterdir()}.intersection(lake.tables):
        if parts := json.loads((LAKE / f"manifests/{name}.json").read_text())["parts"].values():
            written = pd.concat([pd.read_parquet(LAKE / part["file"]) for part in parts])
            read = lake.table(name)[written.columns]
            assert sorted(read.to_csv(index=False).splitlines()) == sorted(written.to_csv(index=False).splitlines())
            filled |= {name} if len(written) else set()
            packed |= {name for part in parts if "members" in part}
    assert json.loads((LAKE / "format.json").read_text()) == {"format_version": 3}
    assert filled >= {"anomalies", "bills", "covariates", "long_term_forecasts", "sources"}
    assert packed >= {"forecasts", "group_forecasts", "meter_readings", "deliveries"}


def test_a_run_carries_on_from_its_cursor_and_keeps_what_was_stored(tmp_path, monkeypatch):
    folder = shutil.copytree(LAKE, tmp_path / "lake")
    monkeypatch.setenv("WAREHOUSE_URL", fill_warehouse(tmp_path / "warehouse.db", LAST_DAY + 1))
    succeed("run", "--lake", folder, "--strict")
    released, lake = loadkin.open_lake(LAKE), loadkin.open_lake(folder)
    for name in ("forecasts", "group_forecasts", "deliveries", "bills", "covariates"):
        pd.testing.assert_frame_equal(lake.table(name)[: len(released.table(name))], released.table(name))
    assert lake.table("sources").rows.tolist() == [24 * len(METERS)]
    assert len(lake.table("meter_readings")) == len(readings(0, LAST_DAY + 1, METERS))
    assert set(latest(folder).meter_id) == {*METERS, "shop"}
    assert lake.table("deliveries").issued_at.tolist() == [at(day) for day in range(FIRST_DAY, LAST_DAY + 2)]
    assert set(lake.table("scored_hours").issued_at) == {at(day) for day in range(FIRST_DAY, LAST_DAY + 1)}
    assert not (folder / "damaged").exists()
