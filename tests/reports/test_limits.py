"""Two simulated meters in London with a limit of 50 kW, forecast at 07:00 on Tuesday 4 June."""

import shlex
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect

from loadkin.reports.export import local_forecasts
from loadkin.schemas.totals import DAILY_FORECASTS
from loadkin.stages.reporting import write_forecast_report
from pipeline.cli.options import names
from tests.reports.browsing import tip_at, visit
from tests.reports.world import prepare, run_on, serve
from tests.totals.test_part_days import ISSUE_TIME, with_evening_peak

pytestmark = pytest.mark.slow

EVENING, MORNING = "Hall, east", "Hall"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One reaches 78 kW every day from 18:00. The other uses 10 kW, but used 55 at 04:00 today."""
    folder = tmp_path_factory.mktemp("limits") / "a lake"
    (folder / "inbox").mkdir(parents=True)
    readings = with_evening_peak(2).set_axis([EVENING, MORNING], axis=1)
    readings.loc[readings.index.hour.isin([17, 18]), MORNING] -= 68
    readings.loc["2024-06-04T03:00Z", MORNING] = 55
    rows = readings.rename_axis("timestamp").melt(var_name="meter_id", value_name="kwh", ignore_index=False)
    rows.reset_index().to_parquet(folder / "inbox/readings.parquet")
    pd.DataFrame({"meter_id": [EVENING, MORNING], "limit_kw": 50}).to_csv(folder / "inbox/meters.csv", index=False)
    (folder / "loadkin.toml").write_text('timezone = "Europe/London"\nforecast.method = "profile"\n')
    run = run_on(folder, pd.Timestamp(ISSUE_TIME))
    for step in (prepare, serve, write_forecast_report):
        step(run)
    return run


def test_every_day_over_a_limit_is_listed_with_its_local_time(page, run):
    visit(page, run.lake.location())
    attention = page.locator("#attention .findings > li")
    expect(attention.filter(has_text="1 limit is more likely")).to_contain_text(f"{EVENING}Tue 4 Jun, 18:00 BST")
    expect(attention.filter(has_text="1 limit has already")).to_contain_text(f"{MORNING}Tue 4 Jun, 04:00 BST")
    rows = [row.split("\t")[:4] for row in page.locator("#limits tbody tr").all_inner_texts()]
    assert [[cell.strip() for cell in row] for row in rows] == [
        [MORNING, "100%", "Tue 4 Jun", "04:00 BST, measured"],
        [EVENING, "100%", "Tue 4 Jun", "18:00 BST"],
        [EVENING, "100%", "Wed 5 Jun", "18:00 BST"],
    ]


def test_a_meter_shows_its_highest_peak_and_draws_its_limit(page, run):
    visit(page, run.lake.location(), meter=EVENING)
    assert float(page.locator("#fan-tiles .figure").nth(1).inner_text().split()[0]) == pytest.approx(78, abs=2)
    assert tip_at(page, "#fan-chart", 0.9).split("Limit")[1].split()[0] == "50"


def test_a_smaller_chance_needs_attention_and_reads_the_same_everywhere(page, run, tmp_path):
    lake = run_on(shutil.copytree(run.lake.location(), tmp_path / "lake")).lake
    (key,) = lake.manifest(DAILY_FORECASTS).parts
    daily = lake.read(DAILY_FORECASTS).query("meter_id == @EVENING and date == date.min()")
    lake.commit(
        DAILY_FORECASTS,
        {key: lake.stage(DAILY_FORECASTS, daily.assign(chance_over_limit=0.265).dropna(subset="limit_kw"))},
    )
    write_forecast_report(run_on(lake.location(), run.issue_time))
    visit(page, lake.location())
    expect(page.locator("#attention")).to_contain_text("1 limit may be passed")
    expect(page.locator("#limits td.number").first).to_have_text("27%")
    page.locator("#limits").get_by_role("link").click()
    expect(page.locator("#fan-tiles .figure").last).to_have_text("27%")


def test_the_suggested_backtest_names_its_lake(page, run):
    visit(page, run.lake.location())
    assert shlex.split(page.locator("#accuracy code").inner_text())[-2:] == ["--lake", run.lake.location()]


@pytest.mark.parametrize(
    ("option", "meters"), [("Hall, east", {EVENING}), ('"Hall, east",Hall', {EVENING, MORNING}), ("Hall", {MORNING})]
)
def test_an_export_can_name_an_id_that_has_a_comma(run, option, meters):
    assert set(local_forecasts(run.lake, names(option)).meter_id) == meters
