"""Every release must open the lake beside this file, which has two shards, and carry on from it."""

import json
import shutil

import pandas as pd
import pytest

import loadkin
from tests.format_v1.make_lake import LAKE as FORMAT_1
from tests.format_v2.make_lake import EVERYONE, LAKE, LAST_DAY
from tests.operations.lakes import FIRST_RUN_DAY, at, drop, latest, readings, succeed


def format_of(folder):
    return json.loads((folder / "format.json").read_text())["format_version"]


def test_every_file_of_every_table_is_read():
    lake, files = loadkin.open_lake(LAKE), {}
    for name in lake.tables:
        if (manifest := LAKE / f"manifests/{name}.json").exists():
            files[name] = [LAKE / part["file"] for part in json.loads(manifest.read_text())["parts"].values()]
        if files.get(name):
            written = pd.concat([pd.read_parquet(file) for file in files[name]], ignore_index=True)
            assert len(lake.table(name)) == len(written)
            assert lake.table(name)[written.columns].astype(str).value_counts().to_dict() == (
                written.astype(str).value_counts().to_dict()
            )
    assert format_of(LAKE) == 2 and (len(files["forecasts"]), len(files["clean_load"])) == (4, 4)


@pytest.mark.parametrize("released", [FORMAT_1, LAKE], ids=["format 1", "format 2"])
def test_a_run_in_other_shards_carries_on_from_it(tmp_path, released):
    folder = shutil.copytree(released, tmp_path / "lake")
    issued = loadkin.open_lake(folder).table("forecasts")
    (folder / "loadkin.toml").write_text('timezone = "UTC"\nforecast.method = "profile"\ncompute.shard_meters = 2\n')
    drop(folder, "newer.csv", readings(LAST_DAY, LAST_DAY + 1, EVERYONE))
    succeed("run", "--lake", folder)
    lake = loadkin.open_lake(folder)
    assert format_of(folder) >= 2
    assert latest(folder).groupby("meter_id").issued_at.first().to_dict() == dict.fromkeys(EVERYONE, at(LAST_DAY + 1))
    pd.testing.assert_frame_equal(lake.table("forecasts")[: len(issued)], issued)
    scored = lake.table("scored_hours").groupby("issued_at").size().to_dict()
    assert scored == {at(FIRST_RUN_DAY): 5 * 48, at(LAST_DAY): 6 * 24}
