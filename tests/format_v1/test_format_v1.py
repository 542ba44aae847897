"""Every release must open the lake beside this file, and carry on from it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.lake.shared_models import Versions
from loadkin.methods.protocol import Weights
from loadkin.methods.registry import get_method
from loadkin.schemas.catalog import TABLES
from loadkin.schemas.serving import FORECASTS, SCORED_HOURS
from loadkin.schemas.source import METER_READINGS
from loadkin.schemas.table import Table
from tests.format_v1.make_lake import LAKE, LAST_DAY
from tests.operations.lakes import FIRST_RUN_DAY, METER_IDS, at, drop, latest, readings, succeed
from tests.portfolios import simulated_history, task_on

EVERYONE = [*METER_IDS, "joiner"]
LEDGER = Table("inbox_ledger", "A manifest that names the parts of the source tables again.", ())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(LAKE, tmp_path / "lake")


def test_every_part_of_every_table_is_read(folder):
    assert json.loads((folder / "format.json").read_text()) == {"format_version": 1}
    lake, suffixes = Lake.open(folder), set()
    for name in {path.name.partition(".")[0] for path in (folder / "manifests").iterdir()}:
        table = LEDGER if name == LEDGER.name else TABLES[name]
        for key, part in lake.manifest(table).parts.items():
            suffixes.add(suffix := part.file.rpartition(".")[2])
            if suffix == "parquet" and table.columns:
                written = pd.read_parquet(folder / part.file)
                pd.testing.assert_frame_equal(lake.read(table, [key])[written.columns], written)
            elif suffix == "safetensors":
                assert isinstance(Weights.from_bytes(lake.read_bytes(table, key)), Weights)
            else:
                assert lake.read_bytes(table, key)
    assert {"parquet", "safetensors"} <= suffixes
    given = pd.concat([readings(0, FIRST_RUN_DAY), readings(FIRST_RUN_DAY, LAST_DAY, EVERYONE)])
    assert lake.read(METER_READINGS).kwh.sum() == pytest.approx(given.kwh.sum(), rel=1e-4)


def test_a_run_carries_on_from_it_with_the_old_files_gone_from_the_inbox(folder):
    lake = Lake.open(folder)
    assert "auto-1: serving" in succeed("models", "--lake", folder).out
    assert "notes.csv" in succeed("status", "--lake", folder).out
    issued = lake.read(FORECASTS)
    shutil.rmtree(folder / "inbox")
    drop(folder, "newer.csv", readings(LAST_DAY, LAST_DAY + 1, EVERYONE))
    succeed("run", "--lake", folder)
    assert latest(folder).groupby("meter_id").issued_at.first().to_dict() == dict.fromkeys(EVERYONE, at(LAST_DAY + 1))
    kept = lake.read(FORECASTS)
    pd.testing.assert_frame_equal(kept[kept.issued_at <= at(LAST_DAY)], issued)
    assert set(lake.read(SCORED_HOURS).issued_at) == {at(FIRST_RUN_DAY), at(LAST_DAY)}
    assert set(latest(folder).method) == {"auto"}
    assert "auto-1: serving" in succeed("models", "--lake", folder, "--roll-back", "auto-1").out
    succeed("run", "--lake", folder)
    assert set(read_latest(lake).model_version) == {"auto-1"}


@pytest.mark.parametrize(
    ("meters", "as_released"),
    [
        (1, [[5.7672, 6.9808, 8.1227], [14.4388, 15.9668, 16.9433], [5.49, 6.5971, 7.5996]]),
        (10, [[5.7015, 6.9155, 8.0613], [14.439, 15.9787, 16.9728], [5.3967, 6.5059, 7.5118]]),
    ],
)
def test_its_model_forecasts_what_it_did_in_the_release_that_trained_it(folder, meters, as_released):
    versions, task = Versions.read(Lake.open(folder)), task_on(simulated_history(meters=meters, days=40), 37, 30)
    others = [("m0", "electricity", f"m{rank}", rank) for rank in range(1, meters)]
    task = replace(task, donors=pd.DataFrame(others, columns=["meter_id", "carrier", "donor_id", "rank"]))
    quantiles = get_method("auto").forecast(task, versions.weights(versions.serving("auto")), {}, [0])[0]
    np.testing.assert_allclose(quantiles[np.ix_([0, 12, 29], [0, 3, 6])], as_released, atol=2e-3)
