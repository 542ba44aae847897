import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import loadkin as package
from loadkin.settings import Settings, parse_settings
from pipeline.cli import COMMANDS
from tests.operations.lakes import (
    FIRST_RUN_DAY,
    METER_IDS,
    PROFILE,
    SETTINGS,
    at,
    drop,
    latest,
    lay_lake,
    loadkin,
    readings,
    succeed,
)

QUANTILES = ["q05", "q10", "q25", "q50", "q75", "q90", "q95"]
COLUMNS = ["meter_id", "carrier", "issued_at", "interval_start", "method", *QUANTILES, "interval_minutes", "mean"]
BACKTEST = ("backtest", "--start", at(25).date(), "--days", 2)


def stored(folder):
    """When each file that a stage writes was last written."""
    kept = ("manifests", "tables", "forecasts", "similarity", "reports")
    return {path: path.stat().st_mtime_ns for name in kept for path in (folder / name).rglob("*") if path.is_file()}


def test_help_of_every_command_loads_no_slow_library():
    script = f"""
import contextlib, sys
from pipeline.cli import main
for command in {list(COMMANDS)}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
sys.exit(", ".join({{"dagster", "pandas", "numpy", "pydantic", "torch"}} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("usage: loadkin") == len(COMMANDS)


def test_version():
    assert succeed("--version").out == f"loadkin {package.__version__}\n"


def test_init_writes_settings_that_change_nothing_and_whose_examples_are_valid(tmp_path):
    succeed("init", "--lake", tmp_path / "new")
    text = (tmp_path / "new/loadkin.toml").read_text()
    assert parse_settings(text.encode()).model_dump() == Settings().model_dump()
    assert parse_settings(re.sub(r"(?m)^#(?=\S)", "", text).encode()).timezone == "Europe/London"


def test_init_keeps_the_users_files_and_follows_the_environment(folder, monkeypatch):
    monkeypatch.setenv("LOADKIN_LAKE", str(folder))
    succeed("init")
    assert (folder / "loadkin.toml").read_text() == PROFILE
    assert (folder / "inbox/meters.csv").exists()


def test_run_forecasts_every_meter_from_the_end_of_old_readings(first_run):
    folder, outcome = first_run
    forecast = latest(folder)
    assert list(forecast.columns) == COLUMNS
    assert forecast.groupby("meter_id").size().to_dict() == dict.fromkeys(METER_IDS, 48)
    assert set(forecast.issued_at) == {forecast.interval_start.min()} == {at(FIRST_RUN_DAY)}
    assert (np.diff(forecast[QUANTILES]) >= 0).all()
    for path in ("forecasts/latest.csv", "reports/index.html", "reports/quality.html"):
        assert str(folder / path) in outcome.out
        assert (folder / path).exists()
    assert "Forecasting" in outcome.err
    assert "DEBUG" not in outcome.err


def test_a_run_with_nothing_new_writes_nothing(folder):
    succeed("run", "--lake", folder)  # The copy has given the inbox's files new times.
    before = stored(folder)
    succeed("run", "--lake", folder)
    assert stored(folder) == before


def test_a_refused_file_fails_only_a_strict_run_and_status_names_it(folder):
    (folder / "inbox/notes.csv").write_text("nothing to see\n")
    assert "notes.csv" in succeed("status", "--lake", folder).out
    assert "inbox/notes.csv" in succeed("run", "--lake", folder, "--method", "last-week").err
    assert set(latest(folder).method) == {"last-week"}
    assert loadkin("run", "--lake", folder, "--strict").code == 1
    assert "inbox/notes.csv" in json.dumps(json.loads(succeed("status", "--lake", folder, "--json").out))


def test_the_quality_report_says_why_when_every_file_was_refused(tmp_path):
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox/notes.csv").write_text("nothing to see\n")
    outcome = loadkin("run", "--lake", tmp_path)
    assert outcome.code == 1
    assert "inbox/notes.csv" in outcome.err
    assert "Traceback" not in outcome.err
    assert "notes.csv" in (tmp_path / "reports/quality.html").read_text()


def test_a_run_that_can_forecast_nothing_leaves_a_report_that_says_so(folder):
    assert loadkin("run", "--lake", folder, "--as-of", at(FIRST_RUN_DAY + 60).isoformat()).code == 1
    assert "The forecast below is an old one." in (folder / "reports/index.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("run", "--as-of", "yesterday"), "not an issue time"),
        (("run", "--as-of", "9999-01-01"), "not an issue time"),
        (("run", "--method", "profil"), 'Did you mean "profile"'),
        (("backtest", "--start", "1/2/2024", "--days", 1), "not a date"),
        (("backtest", "--start", "2024-01-20", "--days", 0), "not a whole number"),
        ((*BACKTEST, "--horizon", 999), "at most 336"),
        ((*BACKTEST, "--meters", "m11"), 'Did you mean "m1"'),
        ((*BACKTEST, "--method", "profile,autoo"), 'Did you mean "auto"'),
        ((*BACKTEST, "--out", "scores.txt"), ".parquet or .csv"),
        (("models", "--roll-back", "auto-9"), "no such model"),
        (("demo",), "not the demo's"),
    ],
)
def test_bad_input_gets_a_plain_message_and_loses_nothing(folder, words, message):
    before = latest(folder)
    outcome = loadkin(*words, "--lake", folder)
    assert outcome.code in (1, 2)
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    pd.testing.assert_frame_equal(latest(folder), before)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("loadkin.toml", "[schedule]\nforecast_at = ['6 am']", "not a time of day"),
        ("loadkin.toml", "[alerts]\nwebhook = 'hooks.example.org'", "not a web address"),
        ("loadkin.toml", "[compute]\ndevice = 'cuda:63'", "cuda"),
        ("dagster.yaml", "storage: [", "not valid YAML"),
        ("dagster.yaml", "storagee: {}", "storagee"),
        ("dagster.yaml", "run_launcher: {module: not_installed, class: Launcher}", "not_installed"),
    ],
)
def test_bad_settings_get_a_plain_message(folder, file, content, message):
    (folder / file).write_text(content)
    outcome = loadkin("run", "--lake", folder)
    assert outcome.code == 1
    assert message in outcome.err
    assert "Traceback" not in outcome.err


def test_backtest_compares_methods_and_leaves_the_serving_lake_alone(folder, tmp_path):
    succeed("run", "--lake", folder)
    before, out = stored(folder), tmp_path / "out.parquet"
    options = ("--horizon", 24, "--meters", "007,m1", "--method", "profile,last-week", "--out", out)
    printed = succeed(*BACKTEST, "--lake", folder, *options).out
    forecasts = pd.read_parquet(out)
    assert list(forecasts.columns) == [*COLUMNS, "requested_method", "weather", "actual_kwh"]
    assert forecasts.groupby(["method", "meter_id", "issued_at"]).size().to_dict() == {
        (method, meter, at(day)): 24
        for method in ("last-week", "profile")
        for meter in ("007", "m1")
        for day in (25, 26)
    }
    truth = readings(25, 27).rename(columns={"timestamp": "interval_start"})
    scored = forecasts[forecasts.method == "profile"].merge(truth)
    assert list(scored.actual_kwh) == list(scored.kwh) and set(scored.weather) == {"observed"}
    assert f"{(scored.q50 - scored.kwh).abs().mean():.3f}" in printed
    assert stored(folder) == before
    (results,) = (folder / "backtests").iterdir()
    assert sorted(path.name for path in results.iterdir()) == ["forecasts.parquet", "reports"]


def test_inspect_needs_no_lake_and_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "one.csv").write_text("meter_id,timestamp,kwh\na,2024-07-01 00:00,1.5\na,2024-07-01 01:00,2\n")
    report = json.loads(succeed("inspect", "one.csv", "--timezone", "Europe/Berlin", "--json").out)
    assert report["total_import_kwh"] == 3.5
    assert pd.Timestamp(report["first_interval_start_utc"]) == pd.Timestamp("2024-06-30 22:00Z")
    assert "not a time zone" in loadkin("inspect", "one.csv", "--timezone", "Berlin").err
    assert loadkin("inspect", "missing.csv").code == 1
    assert [path.name for path in tmp_path.iterdir()] == ["one.csv"]


def test_demo_ends_with_scored_forecasts_and_names_the_report(tmp_path):
    (tmp_path / "loadkin.toml").write_text(PROFILE)
    printed = succeed("demo", "--lake", tmp_path).out
    assert str(tmp_path / "reports/index.html") in printed
    assert "simulated" in printed
    assert "against last-week" in printed
    assert latest(tmp_path).meter_id.nunique() >= 24


def test_the_forecast_depends_on_the_seed_and_the_past_and_on_nothing_after_the_issue_time(trained, tmp_path):
    again = lay_lake(tmp_path / "again", SETTINGS)
    later = readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 9)
    drop(again, "later.csv", later.assign(kwh=later.kwh[::-1].to_numpy() * 40))
    succeed("run", "--lake", again, "--as-of", at(FIRST_RUN_DAY).isoformat())
    assert set(latest(trained).method) == {"auto"}
    pd.testing.assert_frame_equal(latest(again), latest(trained), check_exact=True)


def test_models_lists_the_versions_and_rolls_back(trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "lake")
    (folder / "loadkin.toml").write_text("seed = 1\n" + SETTINGS + "[training]\ngate_tolerance_pct = 1000\n")
    succeed("run", "--lake", folder, "--retrain")
    assert re.findall(r"(?m)^auto-\d: \w+", succeed("models", "--lake", folder).out) == [
        "auto-1: replaced",
        "auto-2: serving",
    ]
    assert "auto-1: serving" in succeed("models", "--lake", folder, "--roll-back").out
