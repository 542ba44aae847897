import json

import pandas as pd
import pytest

from loadkin.errors import DamagedFileError, LakeError, SettingsError
from loadkin.lake.lake import FORMAT_VERSION, Lake
from loadkin.lake.lock import locked
from loadkin.schemas.table import COUNT, METER_ID, Column, Table
from loadkin.settings import parse_settings

COUNTS = Table("counts", "", (METER_ID, Column("count", COUNT, "")))
SOURCE = Table("source", "", COUNTS.columns, source=True)
ROWS = pd.DataFrame({"meter_id": ["007", "NA", "../x", "Süd / 北"], "count": [1, 2, 3, 4]})


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path, create=True)


def test_awkward_ids_come_back_unchanged(lake):
    lake.write(COUNTS, ROWS)
    assert lake.read(COUNTS).to_dict("list") == ROWS.to_dict("list")


def test_a_staged_part_is_unseen_until_committed_and_swept_if_it_never_is(lake):
    lake.write(COUNTS, ROWS)
    part = lake.stage(COUNTS, ROWS.head(1))
    assert len(lake.read(COUNTS)) == 4
    lake.sweep()
    assert not lake.storage.exists(part.file)
    assert len(lake.read(COUNTS)) == 4


def test_a_scope_shares_the_source_tables_and_nothing_else(lake):
    lake.write(SOURCE, ROWS)
    lake.write(COUNTS, ROWS)
    backtest = lake.scoped("backtests/one")
    assert (len(backtest.read(SOURCE)), len(backtest.read(COUNTS))) == (4, 0)
    backtest.write(COUNTS, ROWS.head(1))
    assert len(lake.read(COUNTS)) == 4


def test_a_damaged_part_is_quarantined_and_its_table_becomes_due(lake, tmp_path):
    part = lake.write(COUNTS, ROWS, fingerprint="done").parts["all"]
    (tmp_path / part.file).write_bytes(b"rubbish")
    with pytest.raises(DamagedFileError, match="counts"):
        lake.read(COUNTS)
    assert lake.manifest(COUNTS).fingerprint == "done" and not (tmp_path / "damaged").exists()  # Reading never writes.
    assert lake.quarantine_damage(COUNTS) == ["counts (all)"]
    assert lake.manifest(COUNTS).fingerprint == ""
    assert (tmp_path / "damaged" / part.file).read_bytes() == b"rubbish"


def test_a_damaged_manifest_is_read_from_its_spare(lake, tmp_path):
    lake.write(COUNTS, ROWS)
    (tmp_path / "manifests/counts.json").write_text("{")
    assert len(lake.read(COUNTS)) == 4


def test_a_column_added_since_a_file_was_written_reads_as_null(lake):
    lake.write(COUNTS, ROWS)
    wider = Table("counts", "", (*COUNTS.columns, Column("later", COUNT, "")))
    assert lake.read(wider).later.isna().all()


def test_a_lake_of_a_newer_format_is_refused(tmp_path):
    (tmp_path / "format.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(LakeError, match="Upgrade Loadkin"):
        Lake.open(tmp_path)


def test_a_folder_with_only_an_inbox_gets_its_format_from_a_writer_and_not_from_a_reader(tmp_path):
    (tmp_path / "inbox").mkdir()
    lake = Lake.open(tmp_path)
    assert lake.read(COUNTS).empty and [path.name for path in tmp_path.iterdir()] == ["inbox"]
    with locked(lake):
        assert json.loads((tmp_path / "format.json").read_text()) == {"format_version": FORMAT_VERSION}


def test_a_manifests_metadata_is_stored_under_the_key_of_format_1(lake, tmp_path):
    lake.write(COUNTS, ROWS, metadata={"k": 2})
    assert json.loads((tmp_path / "manifests/counts.json").read_text())["facts"] == {"k": 2}
    assert lake.manifest(COUNTS).metadata == {"k": 2}


def test_a_folder_without_an_inbox_is_no_lake(tmp_path):
    with pytest.raises(LakeError, match="loadkin init"):
        Lake.open(tmp_path)


def test_a_heading_that_is_pasted_a_second_time_gets_its_remedy():
    with pytest.raises(SettingsError, match="under the first such heading"):
        parse_settings(b"[forecast]\n[schedule]\n[forecast]\nstep_minutes = 30")


def test_an_unknown_setting_suggests_the_nearest():
    with pytest.raises(SettingsError, match='Did you mean "horizon_hours"'):
        parse_settings(b"[forecast]\nhorizon_hour = 3")
