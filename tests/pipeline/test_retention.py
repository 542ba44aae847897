from datetime import UTC, datetime, timedelta

import dagster as dg

from pipeline.retention import prune_history
from resources.tags import LakeTags


def test_old_runs_of_the_lake_go_and_its_days_its_latest_events_and_other_runs_stay(tmp_path):
    @dg.op
    def step(context):
        day = context.run.tags["day"]
        context.log_event(dg.AssetMaterialization("by_day", partition=day))
        context.log_event(dg.AssetMaterialization("forecasts"))

    @dg.job
    def forecast():
        step()

    lake_tags, later = LakeTags.of(str(tmp_path)).of_every_run, datetime.now(UTC) + timedelta(days=31)
    with dg.DagsterInstance.local_temp(str(tmp_path), {"telemetry": {"enabled": False}}) as instance:
        tagged = [lake_tags | {"day": "1"}, {"day": "2"}, lake_tags | {"day": "3"}]
        runs = [forecast.execute_in_process(instance=instance, tags=tags).run_id for tags in tagged]
        for days, steps, now in ((30, {"step"}, None), (0, {"step"}, later), (30, {"another"}, later)):
            assert prune_history(instance, str(tmp_path), days, steps, now) == 0
        assert prune_history(instance, str(tmp_path), 30, {"step"}, later) == 1
        assert {run.run_id for run in instance.get_runs()} == set(runs[1:])
        assert instance.get_materialized_partitions(dg.AssetKey("by_day")) == {"1", "2", "3"}
    assert [bool(list(tmp_path.rglob(f"{run_id}.db*"))) for run_id in runs] == [False, True, True]
