"""Whatever happens to the manifests, no stored file is deleted unless it is known to be superseded."""

import shutil

import pandas as pd
import pytest

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.lake.upkeep import begin_writing, end_writing
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.settings import Settings
from loadkin.stages.notices import lake_notices
from loadkin.stages.recovery import writing
from tests.format_v1.make_lake import LAKE as FORMAT_1
from tests.format_v2.make_lake import LAKE as FORMAT_2
from tests.stages.ingest.test_stage import NOW, Inbox, plain


def spoil(folder, pattern, how):
    for path in folder.glob(f"manifests/{pattern}.*"):
        path.write_bytes(b"\xff{") if how == "damaged" else path.unlink()


def checksums(lake, table):
    return {key: part.checksum for key, part in lake.manifest(table).parts.items()}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT_2, tmp_path / "lake")


@pytest.mark.parametrize("released", [FORMAT_1, FORMAT_2], ids=["format 1", "format 2"])
@pytest.mark.parametrize(("pattern", "how"), [("forecasts", "damaged"), ("forecasts", "deleted"), ("*", "damaged")])
def test_issued_forecasts_come_back_under_their_keys(tmp_path, released, pattern, how):
    folder = shutil.copytree(released, tmp_path / "lake")
    spoil(folder, pattern, how)
    with writing(lake := Lake.open(folder)):
        pass
    for table in (FORECASTS, GROUP_FORECASTS, DAILY_FORECASTS):
        assert checksums(lake, table) == checksums(Lake.open(released), table)
    kept = {path.name for path in folder.glob("**/tables/*/*")}
    assert kept == {path.name for path in released.glob("tables/*/*")}


def test_the_error_advises_a_run_and_no_deletion(folder):
    spoil(folder, "forecasts", "damaged")
    with pytest.raises(LakeError, match=r"Delete nothing\. `loadkin run` rebuilds"):
        Lake.open(folder).read(FORECASTS)


@pytest.mark.parametrize("how", ["damaged", "deleted"])
@pytest.mark.parametrize("pattern", ["inbox_ledger", "meter_readings", "*"])
def test_readings_of_removed_files_survive_and_a_correction_still_wins(tmp_path, pattern, how):
    inbox = Inbox(tmp_path)
    inbox.drop("kept.csv", plain([1, 1, 1]))
    inbox.run()
    inbox.drop("removed.csv", plain([5, 6], "2024-05-01 02:00"))
    inbox.run()
    (tmp_path / "inbox/removed.csv").unlink()
    spoil(tmp_path, pattern, how)
    with writing(inbox.lake):
        assert inbox.run()["kept.csv"] == "read"
    assert inbox.kwh() == [1, 1, 5, 6]


@pytest.mark.parametrize("killed", [False, True], ids=["after a run", "after a killed run"])
def test_files_newer_than_a_restored_manifest_go_to_damaged_with_a_notice(folder, killed):
    lake = Lake.open(folder)
    backup = shutil.copytree(folder / "manifests", folder.parent / "backup")
    with writing(lake):
        part = lake.stage(FORECASTS, lake.read(FORECASTS).head(2))
        lake.commit(FORECASTS, lake.manifest(FORECASTS).parts | {"2030-01-01T00/0000/48h": part})
    if killed:
        begin_writing(lake)
    shutil.copytree(backup, folder / "manifests", dirs_exist_ok=True)
    with writing(lake):
        pass
    assert len(pd.read_parquet(folder / "damaged" / part.file)) == 2
    assert "1 file" in lake_notices(lake, Settings(), NOW)[0].text


@pytest.mark.parametrize("killed", [True, False], ids=["killed", "stopped"])
def test_what_a_writer_never_committed_is_deleted(tmp_path, killed):
    lake = Lake.open(tmp_path, create=True)
    begin_writing(lake)
    lake.stage(FORECASTS, Lake.open(FORMAT_2).read(FORECASTS).head(2))
    if not killed:
        end_writing(lake)
    with writing(lake):
        assert lake.storage.files("tables") == lake.storage.files("damaged") == []
        assert lake.read(FORECASTS).empty


@pytest.mark.parametrize("table", [FORECASTS, CLEAN_LOAD], ids=lambda table: table.name)
def test_a_damaged_shard_is_quarantined_alone(folder, table):
    lake = Lake.open(folder)
    before, shard = lake.manifest(table).rows, next(iter(lake.manifest(table).parts.values())).files[0]
    (folder / shard.file).write_bytes(b"rubbish")
    lake.quarantine_damage(table)
    assert len(lake.read(table)) == before - shard.rows
    assert lake.storage.files("damaged") == [f"damaged/{shard.file}"]
