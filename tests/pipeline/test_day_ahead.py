"""A supplier's day, through the commands."""

import io
import shutil

import pandas as pd
import pytest

from loadkin import open_lake
from loadkin.settings import parse_settings
from pipeline.cli import main
from pipeline.schedules import schedules_of
from resources.namespace import Namespace
from tests.operations.lakes import drop, latest, loadkin, succeed
from tests.totals.simulated import frame, noisy

SETTINGS = """timezone = "Europe/London"
[forecast]
method = "profile"
step_minutes = 30
group_by = ["tariff"]
[schedule]
gate_closure = "11:00"
"""
ISSUE_TIME, TOMORROW = "2024-10-26T09:00Z", "2024-10-27"
READINGS = frame(noisy(30, 3, steps_a_day=48), "2024-10-29T00:00Z", 30).round(3)


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """A lake, and what its run printed."""
    folder = tmp_path_factory.mktemp("supplier")
    rows = READINGS.rename_axis("timestamp").melt(var_name="meter_id", value_name="kwh", ignore_index=False)
    drop(folder, "readings.csv", rows.reset_index())
    drop(folder, "meters.csv", pd.DataFrame({"meter_id": ["m0", "m1", "m2"], "tariff": [*"aab"], "limit_kw": 205}))
    events = {"start": TOMORROW, "end": TOMORROW, "event": "open day", "meter_id": ["m2", "m22"]}
    drop(folder, "calendar.csv", pd.DataFrame(events))
    (folder / "loadkin.toml").write_text(SETTINGS)
    return folder, succeed("run", "--lake", folder, "--as-of", ISSUE_TIME)


def exported(capsysbinary, folder, *options):
    assert main(["export", "--lake", str(folder), *options]) == 0
    return pd.read_csv(io.BytesIO(capsysbinary.readouterr().out))


def test_a_run_publishes_steps_groups_and_days(issued):
    folder, outcome = issued
    steps, groups, daily = latest(folder), *(pd.read_csv(folder / f"forecasts/{n}.csv") for n in ("groups", "daily"))
    assert len(steps) == 3 * 100 and set(steps.interval_minutes) == {30}
    assert groups.groupby("group")["mean"].sum().to_dict() == pytest.approx(
        {"all": steps["mean"].sum(), "a": steps["mean"][:200].sum(), "b": steps["mean"][200:].sum()}
    )
    assert dict(zip(daily.date, daily.part_day, strict=True)) == {
        "2024-10-26": True,
        TOMORROW: False,
        "2024-10-28": True,
    }
    assert (daily.dropna(subset="limit_kw").chance_over_limit > 0.5).all()
    assert "m22" in outcome.out and "m22" in succeed("status", "--lake", folder).out
    assert "3 limits are more likely than not to be passed" in (folder / "reports/index.html").read_text()


def test_a_day_is_exported_in_numbered_periods_of_energy_or_power(issued, capsysbinary):
    energy = exported(capsysbinary, issued[0], "--day", TOMORROW, "--group-by", "tariff")
    assert list(energy.period) == list(range(1, 51)) * 2
    assert list(energy.interval_start[[2, 4]]) == ["2024-10-27T01:00:00+01:00", "2024-10-27T01:00:00+00:00"]
    power = exported(capsysbinary, issued[0], "--day", TOMORROW, "--meters", "m2", "--unit", "kW")
    assert list(power["mean"]) == pytest.approx(list(2 * energy["mean"][50:]))
    refused = loadkin("export", "--lake", issued[0], "--day", "2024-10-28")
    assert refused.code == 1 and "ends before the end of 2024-10-28" in refused.err


def test_the_next_run_scores_steps_and_totals_against_the_readings(issued, tmp_path):
    folder = shutil.copytree(issued[0], tmp_path / "lake")
    succeed("run", "--lake", folder, "--as-of", "2024-10-29T00:00Z")
    lake, day = open_lake(folder), READINGS.tz_convert("Europe/London").loc[TOMORROW].sum(axis=1)
    scored = lake.table("scored_totals").query("group == 'all'").groupby("quantity").actual
    assert scored.max()[["energy_kwh", "peak_kw"]].tolist() == pytest.approx([day.sum(), 2 * day.max()])
    assert scored.size().to_dict() == {"step_kwh": 100, "energy_kwh": 1, "peak_kw": 1}  # No part day.
    assert list(lake.table("forecast_metrics").hours) == [50] * 3


def test_a_backtest_writes_the_days_that_would_have_been_handed_in(issued, tmp_path):
    folder = shutil.copytree(issued[0], tmp_path / "lake")
    files = {name: tmp_path / f"{name}.csv" for name in ("out", "groups-out", "daily-out")}
    options = ["--start", "2024-10-26", "--days", 2, "--issue-at", "10:00", "--lag-hours", 34]
    succeed("backtest", "--lake", folder, *options, *(f"--{name}={path}" for name, path in files.items()))
    steps, groups, daily = map(pd.read_csv, files.values())
    assert len(steps) == len(groups) == 3 * (48 + 50) and len(daily) == 6 * 2 * 2
    assert set(groups.issued_at) == {"2024-10-25T09:00:00Z", "2024-10-26T09:00:00Z"}


def test_the_schedule_starts_before_the_gate_closure():
    schedules = {schedule.name: schedule for schedule in schedules_of(parse_settings(SETTINGS.encode()), Namespace())}
    assert schedules["gate_closure"].cron_schedule == "0 10 * * *"
    assert schedules["gate_closure"].execution_timezone == "Europe/London"
