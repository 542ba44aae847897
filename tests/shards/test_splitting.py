import pickle
import threading

import pandas as pd
import pytest

from loadkin.compute.workers import Threads
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.schemas.table import METER_ID, REAL, Column, Table
from loadkin.shards import shards_of, split_rows

IDS = ["007", "A", "a", "a b", "ab", "z", "é", "東"]
TABLE = Table("numbers", "", (METER_ID, Column("kwh", REAL, "")))


@pytest.mark.parametrize("size", [1, 3, 8])
def test_every_row_is_in_just_one_shard_in_memory_and_in_a_file(tmp_path, size, monkeypatch):
    monkeypatch.setattr("loadkin.lake.parquet._ROW_GROUP", 2)
    rows = pd.DataFrame({"meter_id": [None, "0", *IDS, "🙂"], "kwh": range(11)})
    lake, shards = Lake.open(tmp_path, create=True), shards_of(IDS * 2, size)
    lake.write(TABLE, rows)
    split = [list(piece.kwh) for piece in split_rows(rows, shards)]
    assert [kwh for piece in split for kwh in piece] == list(range(11))
    assert split == [list(shard.of(rows).kwh) for shard in shards]
    assert split == [list(lake.snapshot(TABLE).only(shard).read(columns=["kwh"]).kwh) for shard in shards]
    assert max(sum(map(shard.has, IDS)) for shard in shards) <= size


def test_a_shards_rows_travel_without_the_others():
    rows = pd.DataFrame({"meter_id": [f"meter {number:05d}" for number in range(10_000)], "kwh": 1.0})
    first = next(split_rows(rows, shards_of(rows.meter_id, 100)))
    assert len(first) == 100 and len(pickle.dumps(first)) < len(pickle.dumps(rows)) / 20


def test_a_sample_has_every_issue_and_its_groups_and_takes_the_shards_in_turn(tmp_path):
    lake = Lake.open(tmp_path, create=True)

    def issue(number):
        frames = [pd.DataFrame({"meter_id": [name] * 10, "kwh": float(number)}) for name in (None, "a", "b", "c")]
        return Part.of([lake.stage(TABLE, rows) for rows in frames])

    lake.commit(TABLE, {str(number): issue(number) for number in range(4)})
    sample = lake.snapshot(TABLE).sampled(20).read().fillna("group").drop_duplicates()
    assert sample.groupby("kwh").meter_id.agg(list).tolist() == [["group", name] for name in "abca"]
    assert len(lake.snapshot(TABLE).sampled(160).read()) == 160


def test_threads_work_side_by_side_keep_the_order_and_draw_few_items_ahead():
    both, drawn = threading.Barrier(2, timeout=60), []

    def work(item):
        both.wait()
        return 1 / (4 - item // 2 * 2)

    results = Threads(2).map(work, (drawn.append(item) or item for item in range(6)))
    assert (next(results), drawn) == (0.25, [0, 1, 2])
    assert [next(results) for _ in range(3)] == [0.25, 0.5, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(results)
