"""Two lakes among a team's own definitions, on one instance."""

import re
import shutil
from pathlib import Path

import dagster as dg
import pytest

from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from pipeline.definitions import lake_definitions
from tests.operations.lakes import FIRST_RUN_DAY, PROFILE, at, latest


class Warehouse(dg.IOManager):
    def handle_output(self, context, obj):
        raise AssertionError(f"{context.step_key} was handed to the team's I/O manager")

    def load_input(self, context):
        raise AssertionError("the team's I/O manager was asked for an input")


@dg.asset(name="forecasts")
def sales_forecasts() -> None:
    raise dg.Failure("The team's own fault.")


def project(north, south):
    team = dg.Definitions(
        assets=[sales_forecasts],
        jobs=[dg.define_asset_job("forecast", [sales_forecasts])],
        resources={"io_manager": Warehouse(), "lake": "the team's", "session": "the team's"},
        executor=dg.multiprocess_executor,
    )
    lakes = lake_definitions(north, key_prefix="north"), lake_definitions(south, key_prefix=["energy", "south"])
    return dg.Definitions.merge(team, *lakes)


def tick(definitions, name, instance):
    return definitions.resolve_sensor_def(name)(dg.build_sensor_context(instance))


def test_the_manuals_example_loads_and_with_no_prefix_the_job_has_only_loadkins_assets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (Path(__file__).parents[2] / "docs/dagster.md").read_text()
    example = {}
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0], example)
    dg.Definitions.validate_loadable(example["defs"])
    graph = example["defs"].resolve_asset_graph()
    assert all(graph.get(key).is_executable for key in graph.get(dg.AssetKey("bids")).parent_keys)

    team = dg.Definitions(assets=[example["bids"]], executor=dg.multiprocess_executor)
    job = dg.Definitions.merge(team, lake_definitions(tmp_path)).resolve_job_def("forecast")
    assert {"ingest", "forecast_report"} < set(job.graph.node_names()) and "bids" not in job.graph.node_names()
    assert job.executor_def is dg.in_process_executor


def test_a_prefix_that_cannot_be_in_a_name_is_refused(tmp_path):
    with pytest.raises(LoadkinError, match="letters, digits and underscores"):
        lake_definitions(tmp_path, key_prefix="north-east")


def test_each_lake_runs_under_its_own_names_and_is_told_only_of_its_own_faults(folder, tmp_path, webhook):
    south = Lake.open(tmp_path / "south", create=True).storage.location()
    (folder / "loadkin.toml").write_text(PROFILE + webhook.settings + "on_checks = false")
    shutil.copy(folder / "loadkin.toml", south)
    definitions = project(folder, south)
    dg.Definitions.validate_loadable(definitions)

    with dg.DagsterInstance.ephemeral() as instance:
        (asked,) = (
            definitions.resolve_schedule_def("north_daily_forecast")
            .evaluate_tick(dg.build_schedule_context(scheduled_execution_time=at(0).to_pydatetime()))
            .run_requests
        )
        (folder / "forecasts/latest.parquet").unlink()
        north = definitions.resolve_job_def("north_forecast").execute_in_process(asked.run_config, instance)
        assert set(latest(folder).issued_at) == {at(FIRST_RUN_DAY)}
        made = {event.asset_key for event in north.get_asset_materialization_events()}
        checked = {check.asset_key for check in north.get_asset_check_evaluations()}
        assert {key.path[0] for key in made} == {"north"} and dg.AssetKey(["north", "inbox"]) in made
        assert checked and checked < made
        assert tick(definitions, "north_inbox_sensor", instance).skip_message == "Nothing is new."

        options = {"instance": instance, "raise_on_error": False}
        theirs = definitions.resolve_job_def("forecast").execute_in_process(**options)
        empty = definitions.resolve_job_def("energy_south_forecast").execute_in_process(**options)
        picked = [sales_forecasts.key, dg.AssetKey(["north", "quality_report"])]
        mixed = definitions.resolve_implicit_global_asset_job_def().execute_in_process(
            asset_selection=picked, **options
        )
        assert not (theirs.success or empty.success or mixed.success)
        before = instance.get_run_by_id(theirs.run_id).tags
        assert tick(definitions, "north_follow_up_sensor", instance).skip_message == "Runs followed up: 2."
        assert webhook.messages == []
        for _ in range(2):
            tick(definitions, "energy_south_follow_up_sensor", instance)
        assert [(message["lake"], message["run_id"]) for message in webhook.messages] == [(south, empty.run_id)]
        assert instance.get_run_by_id(theirs.run_id).tags == before
