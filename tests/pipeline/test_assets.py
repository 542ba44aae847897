import base64
import re
import shutil
from collections import defaultdict
from contextlib import contextmanager
from datetime import UTC, datetime

import dagster as dg
import pytest
from markdown_it import MarkdownIt

from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from loadkin.settings import parse_settings
from pipeline.definitions import definitions
from pipeline.execution import execute
from pipeline.instance import open_instance
from pipeline.schedules import schedules_of
from resources.namespace import Namespace
from resources.request import RequestResource
from resources.session import Session
from tests.operations.lakes import AWKWARD_ID, FIRST_RUN_DAY, METER_IDS, at, drop, latest, readings, succeed

GROUPS = {
    "ingest": {"sources", "inbox", "meters", "meter_readings", "weather_readings", "calendar", "covariates", "bills"},
    "quality": {"clean_load", "clean_weather", "quality_report"},
    "similarity": {"shape_clusters", "day_types", "donor_ranking"},
    "models": {"base_model", "adapted_models", "event_effects"},
    "forecasting": {
        "day_ahead_deliveries",
        "deliveries",
        "forecasts",
        "group_forecasts",
        "daily_forecasts",
        "long_term_forecasts",
        "forecast_metrics",
        "forecast_report",
    },
    "by_day": {"forecasts_by_day", "scores_by_day"},
}


def newest_event(folder, asset):
    with open_instance(Lake.open(folder)) as instance:
        return instance.get_latest_materialization_event(dg.AssetKey(asset))


def metadata_of(folder, asset):
    return {name: entry.value for name, entry in newest_event(folder, asset).asset_materialization.metadata.items()}


def test_the_definitions_load_before_there_is_a_lake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded = definitions()
    dg.Definitions.validate_loadable(loaded)
    specs = {spec.key.to_user_string(): spec for spec in loaded.resolve_all_asset_specs()}
    assert {name: spec.group_name for name, spec in specs.items()} == {
        name: group for group, names in GROUPS.items() for name in names
    }
    assert all(spec.description for spec in specs.values())
    assert {name for name, spec in specs.items() if spec.freshness_policy} == {"inbox", "forecasts"}
    assert all(loaded.resolve_assets_def(name).op.pool for name in ("base_model", "adapted_models"))
    assert not list(tmp_path.iterdir())


OWN_TABLES = {
    "meters": {"meters", "billed_meters", "files", "register", "series_spans", "readings_by_meter", "inbox_ledger"},
    "clean_load": {"clean_load", "meter_profiles", "faults", "expectations", "anomalies"},
    "shape_clusters": {"shape_clusters", "centres", "k_choice"},
    "day_types": {"day_types", "centres", "k_choice"},
    "donor_ranking": {"donors", "weather_responses"},
    "base_model": {"models", "model_weights"},
    "adapted_models": {"transfer_steps", "adaptations", "adaptation_history", "adapted_weights"},
    "day_ahead_deliveries": {"deliveries"},
    "forecasts": {"forecasts", "explanations"},
    "forecast_metrics": {"forecast_metrics", "scored_hours", "scored_totals", "total_metrics"},
}


FOR_THE_ORDER_ALONE = {dg.AssetKey(name) for name in ("inbox", "sources", "day_ahead_deliveries")}


def tables_of(keys):
    names = {key.to_user_string() for key in keys}
    return {table for name in names for table in OWN_TABLES.get(name, {name})}


@pytest.fixture(scope="module")
def tables_touched(trained, tmp_path_factory):
    """By step, the tables that it read and those that it wrote, in a run in which every stage has work."""
    folder = shutil.copytree(trained, tmp_path_factory.mktemp("touched") / "lake")
    drop(folder, "later.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 2, [*METER_IDS, "joiner"]))
    exports = '[[deliveries]]\npath = "meters.csv"\n[[deliveries]]\npath = "all.csv"\nexport.group_by = "all"\n'
    source = '[[sources]]\nname = "unset"\nurl_env = "LOADKIN_UNSET_URL"\nquery = "select 1"\n'
    (folder / "loadkin.toml").write_text((folder / "loadkin.toml").read_text() + exports + source)
    with (folder / "loadkin.toml").open("a") as settings:
        settings.write('[long_term]\nmonths = 1\n[[deliveries]]\npath = "month.csv"\nexport.months = 1\n')
    touched = {"manifest": defaultdict(set), "commit": defaultdict(set)}
    steps, stage = [], Session.stage

    @contextmanager
    def watched_stage(session, context, doing):
        with stage(session, context, doing) as run:
            steps.append(context.op_def.name)
            yield run
            steps.pop()

    def watched(name, original):
        def call(lake, table, *arguments, **options):
            for step in steps:
                touched[name][step].add(table.name)
            return original(lake, table, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Session, "stage", watched_stage)
        for name in touched:
            patch.setattr(Lake, name, watched(name, getattr(Lake, name)))
        succeed("run", "--lake", folder, "--as-of", at(FIRST_RUN_DAY + 1).isoformat())
        succeed("run", "--lake", folder, "--retrain")
    return touched["manifest"], touched["commit"]


def test_each_asset_writes_only_its_own_tables_and_depends_on_just_those_that_it_reads(tables_touched):
    read, written = tables_touched
    steps = [step for step in definitions().assets if isinstance(step, dg.AssetsDefinition) and not step.partitions_def]
    assert {step.op.name for step in steps} == set(read)
    read["deliveries"] |= read["day_ahead_deliveries"]  # It does that work too, in a job that lacks that asset.
    for step in steps:
        name, own_tables, upstream = step.op.name, tables_of(step.keys), step.dependency_keys - FOR_THE_ORDER_ALONE
        earlier_runs = {"forecasts", "group_forecasts", "daily_forecasts"} if name == "forecast_metrics" else set()
        assert written[name] <= own_tables and (written[name] or name.endswith("_report")), name
        assert read[name] - own_tables - tables_of(upstream) - {"tuning_trials"} == earlier_runs, name
        assert all(tables_of([key]) & (read[name] - own_tables) for key in upstream), name


def test_every_asset_that_runs_shows_a_code_version():
    specs = definitions().resolve_all_asset_specs()
    assert {spec.key.to_user_string() for spec in specs if not spec.code_version} == {"inbox"}


def test_metadata_has_counts_a_plot_and_a_link(first_run):
    folder, _ = first_run
    assert metadata_of(folder, "meter_readings")["dagster/row_count"] == len(readings(0, FIRST_RUN_DAY))
    assert metadata_of(folder, "forecasts")["series"] == len(METER_IDS)
    for asset in ("shape_clusters", "day_types", "group_forecasts"):
        image = re.fullmatch(r"!\[.*\]\(data:image/png;base64,(.*)\)", metadata_of(folder, asset)["plot"])
        assert base64.b64decode(image[1]).startswith(b"\x89PNG")
    assert metadata_of(folder, "forecast_report")["open"] == "/reports/index.html"


def test_users_text_stays_text_in_the_preview_and_in_the_check_that_names_it(first_run):
    folder, _ = first_run
    markdown, shown = MarkdownIt("commonmark").enable("table"), "&lt;b&gt;*Süd* | ../x"
    assert f"<td>{shown}</td>" in markdown.render(metadata_of(folder, "meters")["preview"])
    with open_instance(Lake.open(folder)) as instance:
        events = instance.all_logs(instance.get_runs()[0].run_id, of_type=dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    failed = [check for event in events if not (check := event.dagster_event.event_specific_data).passed]
    assert failed
    assert all(f"<li>{shown}</li>" in markdown.render(check.metadata["names"].value) for check in failed)


def test_only_newer_readings_freshen_the_inbox_and_a_backtest_freshens_nothing(folder):
    first = newest_event(folder, "inbox").run_id
    succeed("backtest", "--lake", folder, "--start", at(28).date(), "--days", 1)
    assert newest_event(folder, "forecasts").run_id == first
    succeed("run", "--lake", folder)
    assert newest_event(folder, "inbox").run_id == first != newest_event(folder, "forecasts").run_id
    drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
    succeed("run", "--lake", folder)
    assert newest_event(folder, "inbox").run_id != first
    assert metadata_of(folder, "forecast_metrics")["scored_hours"] == 24 * len(METER_IDS)


def test_the_launchpad_can_give_some_meters_another_method(folder):
    execute(Lake.open(folder), RequestResource(method="last-week", meters=[AWKWARD_ID]))
    served = latest(folder).groupby("meter_id").method.first().to_dict()
    assert served == dict.fromkeys(METER_IDS, "profile") | {AWKWARD_ID: "last-week"}
    with pytest.raises(LoadkinError, match='Did you mean "m1"'):
        execute(Lake.open(folder), RequestResource(meters=["m11"]))


def test_a_dagster_yaml_in_the_lake_is_laid_over_the_defaults(folder, tmp_path):
    (folder / "dagster.yaml").write_text(f"storage: {{sqlite: {{base_dir: '{tmp_path / 'elsewhere'}'}}}}")
    with open_instance(Lake.open(folder)) as instance:
        assert instance.get_runs() == []
        assert not instance.telemetry_enabled
    assert (tmp_path / "elsewhere").is_dir()


def test_schedules_follow_the_settings_and_their_zone():
    settings = b'timezone = "Europe/Berlin"\n[schedule]\nforecast_at = ["6:30", "18:00"]\nretrain_on = "monday"'
    daily, weekly = schedules_of(parse_settings(settings), Namespace())
    assert (sorted(daily.cron_schedule), weekly.cron_schedule) == (["0 18 * * *", "30 6 * * *"], "0 3 * * 1")
    assert daily.execution_timezone == weekly.execution_timezone == "Europe/Berlin"
    (request,) = weekly.evaluate_tick(
        dg.build_schedule_context(scheduled_execution_time=datetime.now(UTC))
    ).run_requests
    assert RequestResource(**request.run_config["resources"]["request"]["config"]).retrain
    assert schedules_of(parse_settings(b'[schedule]\nforecast_at = []\nretrain_on = "never"'), Namespace()) == []
