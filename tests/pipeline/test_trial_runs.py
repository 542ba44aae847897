"""Trial runs, as the Dagster UI, the report and the commands show them."""

import dagster as dg
import pandas as pd

from loadkin.lake.issued import newest_live_key
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.schemas.serving import FORECASTS, SCORED_HOURS
from loadkin.stages.trial_runs import lake_for, unpublished
from pipeline.instance import open_instance
from tests.operations.lakes import FIRST_RUN_DAY, METER_IDS, at, drop, readings, succeed
from tests.pipeline.test_assets import metadata_of
from tests.pipeline.test_by_day import backfill, files_of

NEXT_MONTH = (pd.Timestamp.now("UTC") + pd.Timedelta(days=30)).floor("h")


def passes_as_live(folder):
    key = dg.AssetCheckKey(dg.AssetKey("forecasts"), "forecast_is_live")
    with open_instance(Lake.open(folder)) as instance:
        return instance.get_latest_asset_check_evaluation_record(key).evaluation.passed


def published(folder):
    folders = ("forecasts/", "reports/", "similarity/", "manifests/forecasts", "manifests/daily", "manifests/group")
    return {path: content for path, content in files_of(folder).items() if path.startswith(folders)}


def test_a_trial_is_flagged_wherever_it_shows_and_need_not_be_published(folder):
    assert metadata_of(folder, "forecasts")["trial"] is False
    assert "trial run" not in (folder / "reports/index.html").read_text()
    before, lake = published(folder), Lake.open(folder)
    drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
    assert "It was not published" in succeed("run", "--lake", folder, "--method", "last-week", "--no-publish").out
    assert published(folder) == before and passes_as_live(folder)
    assert set(pd.read_csv(folder / "aside/forecasts/latest.csv").method) == {"last-week"}
    assert metadata_of(folder, "forecasts")["path"] == str(folder / "aside/forecasts/latest.csv")
    assert unpublished(lake).manifest(SCORED_HOURS).rows == 24 * len(METER_IDS)  # It is calibrated on those.

    succeed("run", "--lake", folder, "--as-of", at(FIRST_RUN_DAY - 5).isoformat())
    for asset in ("forecasts", "group_forecasts", "daily_forecasts"):
        shown = metadata_of(folder, asset)
        assert shown["trial"] and "in place of the live forecast" in shown["warning"]
        assert f"{at(FIRST_RUN_DAY - 5):%Y-%m-%d}" in shown["preview"].replace("\\", "")
    assert metadata_of(folder, "forecasts")["dagster/row_count"] == 48 * len(METER_IDS)
    assert not passes_as_live(folder)
    assert "from a trial run" in (folder / "reports/index.html").read_text()
    assert "from a trial run" in succeed("export", "--lake", folder, "--out", folder / "out.csv").err
    assert len(unpublished(lake).read(FORECASTS)) == 48 * len(METER_IDS)  # One trial does not sweep the other away.


def test_a_future_issue_time_makes_a_trial_even_in_a_new_lake(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    settings, now = lake.read_settings(), pd.Timestamp("2025-03-31T06:10Z")
    for as_of, is_trial in (("2025-03-31T06:59Z", False), ("2025-03-31T07:00Z", True)):
        assert (
            lake_for(Run(lake, settings, Request(pd.Timestamp(as_of)), now), settings, None, ()).is_trial_run
            == is_trial
        )


def test_a_lake_that_holds_a_live_forecast_for_a_future_time_recovers(folder):
    lake = Lake.open(folder)
    manifest, future = lake.manifest(FORECASTS), f"{NEXT_MONTH:%Y-%m-%dT%H}/0000/48h"
    parts = manifest.parts | {future: manifest.parts[newest_live_key(lake)]}
    lake.commit(FORECASTS, parts, data_end=NEXT_MONTH, metadata=manifest.metadata | {"latest": future})
    drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 2))
    assert "Trial" not in succeed("run", "--lake", folder, "--as-of", at(FIRST_RUN_DAY + 2).isoformat()).out
    assert backfill(folder, FIRST_RUN_DAY + 1, FIRST_RUN_DAY + 1) is None
