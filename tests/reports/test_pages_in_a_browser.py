import csv
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect

from loadkin.lake.lake import Lake
from loadkin.reports import publishing
from loadkin.reports.findings import meter_name
from loadkin.schemas.serving import ADAPTATIONS, FORECAST_METRICS, TRANSFER_STEPS
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.reporting import write_forecast_report, write_quality_report
from loadkin.times import HOUR
from tests.browser import watch
from tests.reports.browsing import listed_meters, tip_at, visit
from tests.reports.world import AWKWARD, BAD_FILE, ISSUE_TIME, MARKUP, compare, prepare, run_on, serve


def test_the_watch_notices_errors_and_outside_requests(browser):
    page = browser.new_page()
    problems = watch(page)
    page.set_content("<img src='https://example.invalid/a.png'><script>console.error('no'); missing()</script>")
    page.close()
    assert {problem.partition(":")[0] for problem in problems} == {"outside request", "console", "exception"}


def test_attention_comes_first_and_leads_to_the_cause(page, reported):
    visit(page, reported)
    attention = page.locator("#overview section").first
    expect(attention).to_contain_text("1 file could not be read.")
    expect(attention).to_contain_text("1 meter has faults")
    attention.locator("li", has_text="1 meter has gone stale.").get_by_role("link", name="gone").click()
    expect(page.locator("#fault-list")).to_contain_text("Sun 6 Oct, 14:00 CEST for 20 days")
    page.get_by_role("link", name="Forecasts").click()
    page.get_by_role("link", name=f"inbox/{BAD_FILE}").click()
    expect(page.locator("#files")).to_contain_text(f"inbox/{BAD_FILE} was refused.")


@pytest.mark.parametrize("name", ["index", "quality"])
def test_every_meter_opens_under_its_own_name(page, reported, name):
    visit(page, reported, name)
    meters = listed_meters(page)
    assert sorted(meters) == sorted([*AWKWARD, "007", "new", "gone"])
    for place, meter in enumerate(meters):
        page.locator("#meter-table tbody a").nth(place).click()
        expect(page.locator("#meter h1 .name")).to_have_text(meter)
        expect(page.locator("#meter .lede").first).to_contain_text(f"owner: {MARKUP}")
        assert page.locator("main img").count() == 0
        page.go_back()


def test_the_table_searches_and_sorts(page, reported):
    visit(page, reported)
    search = page.get_by_role("searchbox")
    for words, matches in {"北": ["Süd / 北"], "STALE": ["gone"], "007 gas": ["007"], ".*": []}.items():
        search.fill(words)
        assert listed_meters(page) == matches
    search.fill("")
    metrics = Lake.open(reported).read(FORECAST_METRICS).sort_values("skill_pct")
    page.get_by_role("button", name="Skill").click()
    assert listed_meters(page) == [*metrics.meter_id, "gone"]
    page.get_by_role("button", name="Skill").click()
    assert listed_meters(page) == [*metrics.meter_id[::-1], "gone"]


@pytest.mark.parametrize(
    ("meter", "lead", "clock"),
    [
        ("NA", 12, "Sun 27 Oct, 02:00 CEST"),
        ("NA", 13, "Sun 27 Oct, 02:00 CET"),
        ("__proto__", 20, "Sun 27 Oct, 13:30 IST"),
    ],
)
def test_hovering_shows_the_issued_values_on_the_local_clock(page, reported, meter, lead, clock):
    latest = pd.read_parquet(reported / "forecasts/latest.parquet")
    issued = latest[latest.meter_id == meter].set_index("interval_start").loc[ISSUE_TIME + lead * HOUR]
    visit(page, reported, meter=meter)
    page.get_by_role("button", name="2 days").click()
    tip = tip_at(page, "#fan-chart", (48 + lead) / 95)
    assert tip.startswith(clock)
    shown = re.search(r"median\s+(\S+)\s+90% interval\s+(\S+) to (\S+)", tip).groups()
    assert list(map(float, shown)) == pytest.approx([issued.q50, issued.q05, issued.q95], abs=0.051)


def test_a_meter_shows_its_past_forecasts_donors_and_day_types(page, reported):
    score = Lake.open(reported).read(FORECAST_METRICS).set_index("meter_id").loc["new"]
    donors = pd.read_parquet(reported / "similarity/donors.parquet").query("meter_id == 'new'").sort_values("rank")
    visit(page, reported, meter="new")
    expect(page.locator("#coverage-bars .bar-row").last).to_have_text(f"90% intervalheld {score.coverage90_pct:.0f}%")
    assert "Measured" in tip_at(page, "#past-chart", 0.5)
    assert donors.donor_id.iloc[0] in tip_at(page, "#donor-chart", 0.5)
    assert page.locator("#donor-rows a").all_text_contents() == list(donors.donor_id[:5])
    assert page.locator("#meter-calendar .day").all_text_contents() == ["23", "24", "25"]
    page.locator("#donor-rows a").first.click()
    expect(page.locator("#meter h1 .name")).to_have_text(donors.donor_id.iloc[0])


def test_a_meter_says_whether_transfer_helped(page, own_lake):
    run = run_on(own_lake)
    said = {"new": "Yes, by 12.5%.", "NA": "3.0% higher", "007": "Not measured.", "../x": f"Out of {MARKUP}."}
    rows = {"meter_id": list(said), "gain_pct": [12.5, -3, None, None], "error": [None] * 3 + [f"out of {MARKUP}"]}
    rows |= {"carrier": "electricity", "method": "profile", "weight": 0.4, "held_out_days": 2, "donors": [["a"]] * 4}
    run.lake.write(ADAPTATIONS, pd.DataFrame(dict.fromkeys(ADAPTATIONS.schema.names) | rows))
    write_forecast_report(run)
    for meter, words in (said | {MARKUP: "It has no adapted model"}).items():
        visit(page, own_lake, meter=meter)
        expect(page.locator("#transfer")).to_contain_text(words)


def test_a_meter_says_which_steps_of_transfer_serve_it_and_what_each_gained(page, own_lake):
    run = run_on(own_lake)
    rows = {"step": ["starter", "tuning", "adaptation"], "share": [1, 0.7, 0], "gain_pct": [31, -2, None]}
    rows |= {"meter_id": "new", "carrier": "electricity", "method": "profile", "held_out_days": 3}
    rows |= {"note": [None, None, MARKUP]}
    run.lake.write(TRANSFER_STEPS, pd.DataFrame(dict.fromkeys(TRANSFER_STEPS.schema.names) | rows))
    write_forecast_report(run)
    visit(page, own_lake, meter="new")
    expect(page.locator("#transfer p")).to_contain_text(
        ["serves. On 3 held-out days, this meter's loss with it was 31.0% lower", "share of 70%", "is not used"]
    )
    expect(page.locator("#transfer")).to_contain_text("2.0% higher than with the starter alone")
    expect(page.locator("#transfer p").first).to_contain_text(re.compile(r"^Yes\. .* 29\.6% lower"))  # 0.69 * 1.02


def test_the_portfolio_and_a_meter_say_how_each_day_differs_from_a_usual_one(page, reported):
    visit(page, reported)
    days = ["Saturday 26 October from 14:00", "Sunday 27 October"]
    expect(page.locator("#total-explanation h3")).to_have_text(days)
    visit(page, reported, meter="NA")
    sunday = page.locator("#fan-explanation > div").last
    expect(sunday).to_contain_text("a usual Sunday")
    forecast = pd.read_parquet(reported / "forecasts/daily.parquet").query("meter_id == 'NA' and not part_day")
    kwh = forecast["mean"][forecast.quantity == "energy_kwh"].iloc[0]
    expect(sunday.locator(".bar-row").last).to_have_text(f"Forecast{kwh:.0f} kWh")


def test_poor_scores_need_attention_only_once_there_is_a_week_of_them(page, own_lake):
    run = run_on(own_lake)
    metrics = run.lake.read(FORECAST_METRICS).assign(skill_pct=-30.0, drift_ratio=1.0)
    metrics.loc[metrics.meter_id == "NA", ["hours", "drift_ratio"]] = [168, 9.0]
    run.lake.write(FORECAST_METRICS, metrics)
    write_forecast_report(run)
    visit(page, own_lake)
    finding = page.locator("#attention li", has_text="1 meter has forecasts that lose to last-week.")
    finding.get_by_role("link", name="NA").click()
    expect(page.locator("#meter-notes")).to_contain_text("It has drifted from the forecast.")


def test_each_carrier_has_its_own_total(page, reported):
    visit(page, reported)
    expect(page.locator("#total-note")).to_contain_text("The total of the 9 meters of electricity")
    assert "last-week" in tip_at(page, "#error-by-day", 0.5)
    page.get_by_role("button", name="Gas").click()
    expect(page.locator("#total-note")).to_contain_text("The only meter of gas")


def test_similarity_shows_centres_the_calendar_and_the_choice_of_k(page, reported):
    visit(page, reported, "quality")
    page.get_by_role("link", name="Similarity").click()
    for name in ("shape_clusters", "day_types"):
        for chart in ("centres", "elbow", "silhouette"):
            expect(page.locator(f"#{name}-{chart} canvas").first).to_be_visible()
    expect(page.locator("#calendar .day[title^='Sun 20 Oct']")).to_have_css("grid-column-start", "7")
    page.get_by_text("Its meters").first.click()
    page.locator("#shape_clusters .names a").first.click()
    expect(page.locator("#fan-chart canvas")).to_be_visible()


def test_faults_are_drawn_and_explained(page, reported):
    visit(page, reported, "quality", meter="007")
    expect(page.locator("#meter-strip [title='Tue 15 Oct: no readings']")).to_have_count(1)
    expect(page.locator("#meter-strip [title='Wed 16 Oct: 6 hours missing']")).to_have_count(1)
    expect(page.locator("#fault-list")).to_contain_text(re.compile("What Loadkin did.*What you can do.*for 30 hours"))
    page.get_by_role("button", name="Tue 15 Oct, 00:00 CEST").click()
    assert "Gap" in tip_at(page, "#fault-chart", 0.5)

    visit(page, reported, "quality")
    page.locator("#expectations li", has_text="far beyond the meter's peaks").get_by_role("link", name="NA").click()
    expect(page.locator("#fault-list h3")).to_have_text(["Spike (1)", "Short gap (1)"])
    page.get_by_role("button", name="Sat 12 Oct, 12:00 CEST").click()
    assert "5,000" in tip_at(page, "#fault-chart", 48 / 97)
    page.get_by_role("link", name="Its forecast").click()
    expect(page.locator("#meter-notes")).to_contain_text("spike")


def test_the_quality_page_links_to_its_findings(page, reported):
    visit(page, reported, "quality")
    link = page.get_by_role("link", name="All findings as CSV").get_attribute("href")
    with (reported / "reports" / link).open(encoding="utf-8-sig", newline="") as file:
        assert {row["section"] for row in csv.DictReader(file)} == {"file", "expectation", "meter", "fault"}


def test_no_view_is_wider_than_a_phone(page, reported):
    page.set_viewport_size({"width": 360, "height": 700})
    link = meter_name("NA").link
    for address in ("index.html", "index.html#similarity", f"index.html{link}", "quality.html", f"quality.html{link}"):
        page.goto(f"{reported.as_uri()}/reports/{address}")
        expect(page.locator(".view:visible").locator("canvas, .strip").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, address


def test_a_small_portfolio_is_one_file_that_can_be_sent_alone(page, reported, tmp_path):
    page.goto(Path(shutil.copy(reported / "reports/index.html", tmp_path)).as_uri() + meter_name("NA").link)
    expect(page.locator("#fan-chart canvas")).to_be_visible()


def test_a_large_portfolio_loads_each_meter_from_its_shard(page, watched, own_lake, monkeypatch):
    visit(page, own_lake, meter="Süd / 北")
    whole = page.locator("#fan-tiles").text_content()
    monkeypatch.setattr(publishing, "SERIES_A_FILE", 3)
    shutil.rmtree(own_lake / "reports")
    write_forecast_report(run_on(own_lake))
    page.reload()
    expect(page.locator("#fan-tiles")).to_have_text(whole)
    assert page.locator("script[src]").count() == 1

    shutil.rmtree(own_lake / "reports/data")
    page.reload()
    expect(page.locator("#missing")).to_contain_text("reload the page")
    assert watched[1].pop().endswith("ERR_FILE_NOT_FOUND")


def test_a_backtest_compares_its_methods(page, backtested):
    visit(page, backtested.lake.location())
    skill = backtested.lake.read(FORECAST_METRICS).groupby("requested_method").skill_pct.median()
    expect(page.locator("#methods tr", has_text="profile")).to_contain_text(f"{abs(skill['profile']):.1f}%")
    expect(page.locator("#verdict")).to_contain_text(f"{skill.idxmax()} did best")
    expect(page.locator("#error-by-history h3")).to_contain_text(["3 to 6 days", "1 to 2 weeks"])
    expect(page.locator("#accuracy")).to_contain_text("1 meter has no forecast on any of the days.")
    assert re.match(r"23 hours ahead\s+profile\s+\S+%\s+last-week\s+\S+%", tip_at(page, "#error-by-lead", 0.98))
    assert sorted(listed_meters(page)) == sorted(["007", "007", MARKUP, "gone"])
    page.locator("#meter-table").get_by_role("link", name=MARKUP).click()
    expect(page.locator("#transfer")).to_contain_text("Not tested.")
    page.get_by_role("button", name="last-week").click()
    expect(page.locator("#past-tiles .figure").first).to_have_text("0%")
    expect(page.locator("#donor-chart canvas")).to_be_visible()


def test_when_every_file_is_refused_the_pages_say_why(page, tmp_path):
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox/notes.csv").write_text("meter_id,timestamp,kwh\nx,soon,1\n")
    run = run_on(tmp_path)
    ingest_inbox(run)
    write_quality_report(run)
    visit(page, tmp_path)
    expect(page.locator("h1").first).to_have_text("No forecast yet")
    page.get_by_role("link", name="inbox/notes.csv").click()
    expect(page.locator("#files")).to_contain_text("inbox/notes.csv was refused.")


def write_one_meter(folder, hours):
    (folder / "inbox").mkdir()
    times = pd.date_range(end=ISSUE_TIME - HOUR, periods=hours, freq="h")
    pd.DataFrame({"meter_id": "only", "timestamp": times, "kwh": 0.0}).to_csv(folder / "inbox/a.csv", index=False)
    (folder / "loadkin.toml").write_text('[forecast]\nmethod = "profile"\n')


def test_one_new_meter_with_no_weather_and_nothing_scored(page, tmp_path):
    write_one_meter(tmp_path, hours=48)
    run = run_on(tmp_path)
    for step in (prepare, compare, serve, write_quality_report, write_forecast_report):
        step(run)
    visit(page, tmp_path)
    expect(page.locator("#attention")).to_contain_text("no time zone")
    expect(page.locator("#accuracy")).to_contain_text("Nothing is scored yet")
    page.locator("#meter-table").get_by_role("link", name="only").click()
    expect(page.locator("#fan-chart canvas")).to_be_visible()
    expect(page.locator("#donor-chart")).to_contain_text("It has no donors.")
    page.get_by_role("link", name="Its data quality").click()
    expect(page.locator("#fault-chart")).to_contain_text("No gap, stuck stretch or spike")


def test_a_meter_too_young_to_forecast_is_told_so(page, tmp_path):
    write_one_meter(tmp_path, hours=5)
    run = run_on(tmp_path)
    prepare(run)
    write_forecast_report(run)
    visit(page, tmp_path)
    expect(page.locator("#portfolio")).to_contain_text("No meter could be forecast")
    page.locator("#meter-table").get_by_role("link", name="only").click()
    expect(page.locator("#meter-notes")).to_contain_text("a forecast needs a day")


def test_an_unknown_meter_is_named_as_text(page, reported):
    visit(page, reported, meter="<img src=x>")
    expect(page.locator("#missing")).to_contain_text("no meter called “<img src=x>”")
