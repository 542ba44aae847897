import dagster as dg
import pandas as pd
from markdown_it import MarkdownIt

from loadkin.lake.lake import Lake
from pipeline.alerts import alert_about
from pipeline.instance import open_instance
from tests.operations.lakes import AWKWARD_ID, FIRST_RUN_DAY, PROFILE, at, drop, latest, lay_lake, loadkin, succeed


def test_a_failed_run_calls_the_webhook_with_the_cause(folder, webhook):
    (folder / "loadkin.toml").write_text(PROFILE + webhook.settings + "on_checks = false")
    assert loadkin("run", "--lake", folder, "--as-of", "2020-01-01").code == 1
    (message,) = webhook.messages
    assert (message["event"], message["lake"]) == ("run_failed", str(folder))
    assert "Nothing can be forecast" in message["text"]


def test_a_failing_check_is_told_until_it_is_heard_and_then_only_what_is_new(folder, webhook):
    (folder / "loadkin.toml").write_text(PROFILE + webhook.settings)
    webhook.status = 500
    warned = succeed("run", "--lake", folder).err
    assert "could not be called" in warned
    assert "secret" not in warned
    webhook.status = 204
    succeed("run", "--lake", folder)
    (folder / "inbox/notes.csv").write_text("nothing to see\n")
    succeed("run", "--lake", folder)
    lost, heard, new = (message["checks"] for message in webhook.messages)
    assert lost == heard
    assert {name for names in heard.values() for name in names} == {AWKWARD_ID}
    assert new == {"files_are_read": ["inbox/notes.csv"]}


def test_a_refused_file_is_told_with_its_remedy_and_with_the_run_that_met_it(folder, webhook):
    (folder / "inbox/<b>.csv").write_text("meter_id,timestamp,value\nx,2024-01-01T00:00Z,1\nx,2024-01-01T01:00Z,2\n")
    succeed("run", "--lake", folder)
    (folder / "loadkin.toml").write_text(PROFILE + webhook.settings)
    with open_instance(lake := Lake.open(folder)) as instance:
        later, earlier = (run.run_id for run in instance.get_runs())
        for run_id in (earlier, later):  # As the sensor follows up two runs that ended between its ticks.
            alert_about(instance, lake, run_id)
        events = instance.all_logs(later, of_type=dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    assert [message["run_id"] for message in webhook.messages if "files_are_read" in message["checks"]] == [later]
    checks = (event.dagster_event.asset_check_evaluation_data for event in events)
    (check,) = (check for check in checks if check.check_name == "files_are_read")
    shown = MarkdownIt("commonmark").render(check.metadata["names"].value)
    assert check.metadata["first_reason"].value.startswith('inbox/<b>.csv: column "value" has no unit')
    assert "<b>" not in shown and "has no unit" in shown and "\n[[files]]\n" in shown


def test_weather_that_ends_inside_the_horizon_is_told_everywhere(tmp_path, webhook):
    folder = lay_lake(tmp_path, PROFILE + webhook.settings)
    words = "missing for some or all of the hours to forecast"
    weather = pd.read_csv(folder / "inbox/weather.csv", parse_dates=["timestamp"])
    drop(folder, "weather.csv", weather[weather.timestamp < at(FIRST_RUN_DAY + 0.5)])
    run = loadkin("run", "--lake", folder, "--strict")
    assert run.code == 1 and words in run.err and len(latest(folder))
    (message,) = webhook.messages
    assert message["checks"]["weather_covers_horizon"] == sorted(set(weather.site_id))
    assert words in succeed("export", "--lake", folder, "--out", folder / "out.csv").err
    assert words in (folder / "reports/index.html").read_text()
