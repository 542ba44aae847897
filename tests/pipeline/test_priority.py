"""The run for the gate closure waits neither in Dagster's queue nor for the lake."""

import threading
import time

import dagster as dg
import pytest

from assets import exchange
from loadkin.lake import priority
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked, locked_if_free
from loadkin.lake.priority import giving_way, is_anyone_paused, locked_urgently
from loadkin.stages.exchange.time_limits import TimeLimit
from pipeline.definitions import lake_definitions
from pipeline.execution import execute_job
from pipeline.instance import open_instance
from pipeline.jobs import job_of
from resources.session import GAVE_WAY_TAG


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.setattr(priority, "POLL_SECONDS", 0.01)
    return Lake.open(tmp_path, create=True)


def test_the_gate_closures_job_has_priority_delivers_and_is_in_no_pool(lake, tmp_path):
    (tmp_path / "loadkin.toml").write_text('[schedule]\ngate_closure = "11:00"')
    definitions = lake_definitions(tmp_path, key_prefix="north")
    job = definitions.resolve_job_def(definitions.resolve_schedule_def("north_gate_closure").job_name)
    assert int(job.run_tags["dagster/priority"]) > 0
    assert {"north_sources", "north_forecasts", "north_day_ahead_deliveries"} <= set(job.graph.node_names())
    assert not any(node.definition.pool for node in job.graph.nodes)
    assert "north_long_term_forecasts" not in job.graph.node_names()


def test_long_work_is_interrupted_lets_the_urgent_run_have_the_lake_and_starts_again(lake):
    events = []

    def urgent_run():
        with locked_urgently(lake):
            events.append("urgent" if is_anyone_paused(lake) else "the search would pass for dead")

    def is_free():
        with locked_if_free(lake) as held:
            events.append(held)

    def search():
        events.append("search")
        if len(events) == 1:
            threading.Thread(target=urgent_run, daemon=True).start()
            time.sleep(120)
        return "done"

    with locked(lake), locked(lake):
        assert giving_way(lake, search) == "done"
        (other := threading.Thread(target=is_free)).start()
        other.join()
    assert events == ["search", "urgent", "search", False]


def test_any_step_of_a_command_is_cancelled_for_the_urgent_run_and_starts_again(lake, monkeypatch):
    events = []

    def urgent_run():
        with locked_urgently(lake):
            events.append("urgent")

    def slow_fetch(_):
        events.append("fetch")
        if len(events) == 1:
            threading.Thread(target=urgent_run, daemon=True).start()
            limit = TimeLimit(120)
            try:
                limit.call(threading.Event().wait)
            finally:
                limit.close()
                events.append("abandoned" if limit.expired.is_set() else "awaited")

    monkeypatch.setattr(exchange, "fetch_sources", slow_fetch)
    execute_job(lake, lambda *where: job_of([exchange.sources], "fetch", "", *where), {})
    assert events == ["fetch", "abandoned", "urgent", "fetch"]
    with open_instance(lake) as instance:
        runs = [(run.status, GAVE_WAY_TAG in run.tags) for run in instance.get_runs()]
    assert runs == [(dg.DagsterRunStatus.SUCCESS, False), (dg.DagsterRunStatus.CANCELED, True)]


def test_the_request_of_a_run_that_died_lapses(lake):
    lake.storage.write(".urgent", str(time.time() - 1).encode())
    assert priority.unless_urgent(lake, lambda: "done") == "done"
