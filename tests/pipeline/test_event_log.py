import dagster as dg

from pipeline.event_log import kept_connections


@dg.asset(check_specs=[dg.AssetCheckSpec("holds", asset="made")])
def made():
    return dg.MaterializeResult(check_results=[dg.AssetCheckResult(passed=True)])


def test_a_run_on_kept_connections_is_seen_by_others_at_once_and_leaves_no_database_open(tmp_path):
    with (
        dg.DagsterInstance.local_temp(str(tmp_path)) as instance,
        dg.DagsterInstance.local_temp(str(tmp_path)) as other,
    ):
        with kept_connections(instance):
            result = dg.materialize([made], instance=instance)
            assert list(tmp_path.rglob("index.db-wal"))  # SQLite removes this file with the last connection.
            assert other.get_latest_materialization_event(made.key).run_id == result.run_id
            assert len(other.all_logs(result.run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)) == 1
        assert instance.get_latest_materialization_event(made.key).run_id == result.run_id
        assert not list(tmp_path.rglob("index.db-wal"))
