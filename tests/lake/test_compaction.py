"""Small files are compacted into packs, and nothing that reads a table can tell."""

import json
import shutil

import pandas as pd
import pytest

import loadkin
from loadkin.errors import DamagedFileError
from loadkin.lake import compaction
from loadkin.lake.lake import Lake
from loadkin.schemas.catalog import TABLES
from loadkin.schemas.table import COUNT, METER_ID, Column, Table
from loadkin.shards import Shard
from tests.format_v1.make_lake import LAKE as FORMAT_1
from tests.format_v2.make_lake import LAKE as FORMAT_2
from tests.stages.ingest.test_stage import Inbox, plain

COUNTS = Table("counts", "", (METER_ID, Column("count", COUNT, "")))
KEYS = [f"2025-{month:02d}-{day:02d}" for month in (1, 2) for day in range(1, 6)]


@pytest.fixture(autouse=True)
def eager_compaction(monkeypatch):
    monkeypatch.setattr(compaction, "NEWEST_LEFT_ALONE", 1)
    monkeypatch.setattr(compaction, "LEAST_FILES_SAVED", 1)
    monkeypatch.setattr(compaction, "ROW_GROUP", 3)


@pytest.fixture
def lake(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    (tmp_path / "format.json").write_text('{"format_version": 2}')
    lake.commit(COUNTS, {key: lake.stage(COUNTS, rows_of(number), key) for number, key in enumerate(KEYS)})
    lake.sweep()
    return lake


def rows_of(number):
    return pd.DataFrame({"meter_id": ["a", "b"], "count": [number, 100 + number]})


def read_without_loadkin(folder, table):
    parts = json.loads((folder / f"manifests/{table}.json").read_text())["parts"]
    return pd.concat(pd.read_parquet(folder / part["file"]) for part in parts.values())


def test_each_month_becomes_one_file_and_each_part_is_read_as_before(lake, tmp_path):
    assert len(lake.storage.files("tables")) == 3
    assert json.loads((tmp_path / "format.json").read_text()) == {"format_version": 3}
    assert [part.fingerprint for part in lake.manifest(COUNTS).parts.values()] == KEYS
    assert lake.read(COUNTS, [KEYS[7], KEYS[1], KEYS[2]])["count"].tolist() == [7, 107, 1, 101, 2, 102]
    assert lake.snapshot(COUNTS).only(Shard.around(pd.Series(["b"]))).read()["count"].tolist() == [*range(100, 110)]
    assert sorted(read_without_loadkin(tmp_path, "counts")["count"]) == [*range(10), *range(100, 110)]


def test_a_part_that_is_replaced_or_dropped_leaves_its_pack(lake, tmp_path, monkeypatch):
    monkeypatch.setattr(compaction, "LEAST_FILES_SAVED", 99)
    parts = lake.manifest(COUNTS).parts | {KEYS[1]: lake.stage(COUNTS, rows_of(50))}
    lake.commit(COUNTS, {key: part for key, part in parts.items() if key != KEYS[6]})
    expected = [0, 2, 3, 4, 5, 7, 8, 9, 50]
    for rows in (lake.read(COUNTS), read_without_loadkin(tmp_path, "counts")):
        assert sorted(rows["count"][rows.meter_id == "a"]) == expected


def test_a_damaged_file_is_not_packed_and_a_damaged_pack_costs_only_its_month(lake, tmp_path):
    parts = lake.manifest(COUNTS).parts
    (tmp_path / parts[KEYS[-1]].file).write_bytes(b"rubbish")
    lake.commit(COUNTS, parts | {"2025-03-01": lake.stage(COUNTS, rows_of(10))})
    with pytest.raises(DamagedFileError):
        lake.read(COUNTS, KEYS[-1:])
    (tmp_path / parts[KEYS[0]].file).write_bytes(b"rubbish")
    assert len(lake.quarantine_damage(COUNTS)) == 6
    assert lake.read(COUNTS)["count"].tolist()[::2] == [5, 6, 7, 8, 10]


def test_packed_inbox_files_can_still_be_corrected_rewritten_and_withdrawn(tmp_path):
    inbox = Inbox(tmp_path)
    for day in range(1, 6):
        inbox.drop(f"{day}.csv", plain([day, day], f"2024-05-0{day}"))
    inbox.drop("fix.csv", plain([9], "2024-05-01 01:00"))
    inbox.run()
    assert inbox.kwh() == [1, 9, 2, 2, 3, 3, 4, 4, 5, 5]
    assert len(inbox.lake.storage.files("tables/meter_readings")) == 2
    inbox.drop("2.csv", plain([7], "2024-05-02 01:00"))
    inbox.run(files=[{"pattern": "3.csv", "withdrawn": True}])
    assert inbox.kwh() == [1, 9, 2, 7, 4, 4, 5, 5]
    assert 3 not in read_without_loadkin(tmp_path, "meter_readings").kwh.tolist()
    inbox.run()
    assert inbox.kwh() == [1, 9, 2, 7, 3, 3, 4, 4, 5, 5]


@pytest.mark.parametrize("released", [FORMAT_1, FORMAT_2], ids=["format 1", "format 2"])
def test_the_files_of_a_released_lake_share_a_pack_with_newer_ones(tmp_path, released):
    folder = shutil.copytree(released, tmp_path / "lake")
    lake, table = Lake.open(folder), TABLES["forecasts"]
    before = loadkin.open_lake(folder).table("forecasts")
    # Each shard becomes a part of its own, since only single files are packed.
    files = [file for _, part in sorted(lake.manifest(table).parts.items()) for file in part.files]
    newer = before.head(3).assign(interval_minutes=60)
    files += [lake.stage(table, newer), lake.stage(table, newer.head(0))]
    lake.commit(table, {f"2025-01/{number}": file for number, file in enumerate(files)})
    lake.sweep()
    assert len(lake.storage.files("tables/forecasts")) == 2
    after = loadkin.open_lake(folder).table("forecasts")
    pd.testing.assert_frame_equal(after, pd.concat([before, newer], ignore_index=True), check_dtype=False)
