"""However the meters are split, a lake holds and shows the same."""

import base64
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.catalog import TABLES
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import METER_READINGS, READINGS_BY_METER
from loadkin.stages.backfill import backfill_forecasts, score_backfilled
from loadkin.stages.tuning import Search, tune
from loadkin.totals import forecast as totals
from tests.operations.lakes import at, drop, latest, succeed
from tests.shards.portfolio import BILLED_ONLY, FIRST_DAY, lay, live_through_three_runs, page_data, readings, run_day

pytestmark = pytest.mark.slow

IN_SHARDS = "compute.shard_meters = 3\n"
NOT_BY_METER = {"deliveries", "sources"}  # This lake has neither.
COMPARED = sorted({name for name, table in TABLES.items() if table.columns and table.public} - NOT_BY_METER)
# They name a file or hold a hash of weights, whose last digits depend on a network's batch.
NAMES = ["version", "adapted_version", "pack"]
TIMINGS = ["seconds"]


def with_every_table(folder, settings):
    """After its three runs, the day that it missed is backfilled, and a method that it does not use is tuned."""
    lake = Lake.open(live_through_three_runs(lay(folder, settings + "methods.lightgbm.trees = 3\n")))
    run, missed = Run(lake, lake.read_settings(), now=at(FIRST_DAY + 3)), [at(FIRST_DAY + 2).date()]
    backfill_forecasts(run, missed)
    score_backfilled(run, missed)
    tune(run, Search("lightgbm", "random", minutes=10, trials=0))  # Only the untuned settings, so that none change.
    return folder


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return with_every_table(tmp_path_factory.mktemp("whole"), "")


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(totals, "_GROUP_STEPS_AT_ONCE", 200)  # Two groups a round.
        patch.setattr("pyarrow.cpu_count", lambda: 2)  # Two shards at a time.
        return with_every_table(tmp_path_factory.mktemp("sharded"), IN_SHARDS)


@pytest.fixture
def lake_copy(sharded, tmp_path):
    return shutil.copytree(sharded, tmp_path / "lake")


def assert_alike(first, second):
    """JSON values, in which packed numbers may differ by rounding."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for name in first:
            if name in ("values", "week", "shape") and first[name]:
                first_values, other = (np.frombuffer(base64.b64decode(page[name]), "<f4") for page in (first, second))
                np.testing.assert_allclose(first_values, other, rtol=2e-3, atol=2e-3)
            else:
                assert_alike(first[name], second[name])
    elif isinstance(first, list):
        for pair in zip(first, second, strict=True):
            assert_alike(*pair)
    else:
        assert first == (pytest.approx(second, rel=2e-3, abs=2e-3) if isinstance(first, float) else second)


@pytest.mark.parametrize("name", COMPARED)
def test_every_table_is_the_same(whole, sharded, name):
    expected, other = (
        loadkin.open_lake(folder).table(name).drop(columns=NAMES + TIMINGS, errors="ignore")
        for folder in (whole, sharded)
    )
    if name in ("scored_totals", "series_spans", "adaptation_history"):  # Their order is that of the work.
        order = [
            column
            for column in expected
            if not pd.api.types.is_float_dtype(expected[column]) and expected[column].dtype != object
        ]
        expected, other = (rows.sort_values(order, ignore_index=True) for rows in (expected, other))
    assert len(expected)
    tolerance = 1e-4 if name == "group_forecasts" else 2e-3  # Sample paths in another order would exceed the first.
    pd.testing.assert_frame_equal(expected, other, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", ["latest", "groups", "daily"])
def test_so_are_the_published_files(whole, sharded, name):
    for suffix, read in (("parquet", pd.read_parquet), ("csv", pd.read_csv)):
        expected, other = (read(folder / f"forecasts/{name}.{suffix}") for folder in (whole, sharded))
        pd.testing.assert_frame_equal(expected, other, rtol=2e-3, atol=2e-3)


def test_so_are_the_reports(whole, sharded):
    for name in ("quality.csv", "completeness.csv"):
        assert (whole / "reports" / name).read_bytes() == (sharded / "reports" / name).read_bytes()
    assert page_data(whole, "quality") == page_data(sharded, "quality")
    (report, views), (other_report, other_views) = (page_data(folder, "index") for folder in (whole, sharded))
    assert_alike(report, other_report)
    for view in (*views, *other_views):
        view["day_types"] = {view["first_day"] + day: kind for day, kind in enumerate(view["day_types"]) if kind >= 0}
        del view["first_day"]
    assert_alike(views, other_views)


def test_a_program_without_loadkin_finds_every_file_in_the_manifest(sharded):
    for table in (CLEAN_LOAD, FORECASTS):
        listed = json.loads((sharded / f"manifests/{table.name}.json").read_text())["parts"]
        assert len(listed) >= 3 * len(Lake.open(sharded).manifest(table).parts)
        rows = pd.concat([pd.read_parquet(sharded / part["file"]) for part in listed.values()], ignore_index=True)
        pd.testing.assert_frame_equal(rows, Lake.open(sharded).read(table))


def test_a_new_day_holds_no_more_than_a_shard_and_reads_no_earlier_file(lake_copy, monkeypatch):
    held, files, read = {}, set(), Snapshot.read_encoded

    def watched(self, keys=None, **options):
        rows = read(self, keys, **options)
        if "interval_start" in self.table.schema.names and "meter_id" in rows.column_names and len(rows) > 30:
            meters = set(rows["meter_id"].to_pylist()) - {None, *BILLED_ONLY}  # Only meters with readings size a shard.
            held[self.table.name] = max(held.get(self.table.name, 0), len(meters))
        files.update(self.parts if self.table is METER_READINGS else ())
        return rows

    monkeypatch.setattr(Snapshot, "read_encoded", watched)
    for most_rows in ("lake.serving.MAX_CALIBRATION_ROWS", "stages.totals._MAX_CALIBRATION_ROWS"):
        monkeypatch.setattr(f"loadkin.{most_rows}", 1)  # Calibration reads as many shards as it has room for.
    drop(lake_copy, "newest.csv", readings(FIRST_DAY + 3, FIRST_DAY + 4))
    run_day(lake_copy, FIRST_DAY + 4)
    assert len(files) == 1 and held.pop(METER_READINGS.name) == 9
    assert {"readings_by_meter", "clean_load", "forecasts", "scored_hours", "scored_totals"} <= held.keys()
    assert max(held.values()) == 3


def test_the_size_of_the_shards_can_change_and_nothing_is_made_again(lake_copy):
    lake, settings = Lake.open(lake_copy), (lake_copy / "loadkin.toml").read_text()
    before = {table: lake.manifest(table).parts for table in (CLEAN_LOAD, FORECASTS)}
    (lake_copy / "loadkin.toml").write_text(settings.replace(IN_SHARDS, ""))
    run_day(lake_copy, FIRST_DAY + 3)
    assert {table: lake.manifest(table).parts for table in before} == before
    assert not lake.manifest(READINGS_BY_METER).parts and not lake.storage.files("tables/readings_by_meter")


@pytest.mark.parametrize(("table", "month"), [(READINGS_BY_METER, "2024-02"), (CLEAN_LOAD, "2024-01")])
def test_one_damaged_shard_is_made_again(lake_copy, table, month):
    lake, before = Lake.open(lake_copy), loadkin.open_lake(lake_copy).table("clean_load")
    (lake_copy / (file := lake.manifest(table).parts[month].files[1].file)).write_bytes(b"rubbish")
    drop(lake_copy, "newest.csv", readings(FIRST_DAY + 3, FIRST_DAY + 4))
    succeed("run", "--lake", lake_copy, "--as-of", at(FIRST_DAY + 4))
    assert (lake_copy / "damaged" / file).read_bytes() == b"rubbish"
    after = loadkin.open_lake(lake_copy).table("clean_load")
    pd.testing.assert_frame_equal(after[after.interval_start < at(FIRST_DAY + 3)].reset_index(drop=True), before)
    assert latest(lake_copy).issued_at.max() == at(FIRST_DAY + 4)
