import csv
import io
import re

import pytest
from markdown_it import MarkdownIt
from PIL import Image

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage
from loadkin.reports import plots, publishing
from loadkin.reports.accuracy import Tally
from loadkin.reports.grid import Grid
from loadkin.reports.publishing import Content, Page
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.stages.reporting import write_forecast_report, write_quality_report
from loadkin.text import csv_text, markdown_text
from loadkin.times import DAY
from tests.reports.world import AWKWARD, BAD_FILE, FORMULA, ISSUE_TIME, prepare, run_on

pytestmark = pytest.mark.slow

PLOTS = [plots.clusters_png, plots.day_types_png, plots.total_png, plots.metrics_png]


def write_both(run):
    write_quality_report(run)
    write_forecast_report(run)


def written(folder):
    return {file.name: file.stat().st_mtime_ns for file in (folder / "reports").rglob("*.*")}


def read_csv(file):
    return list(csv.DictReader(io.StringIO(file.read_text(encoding="utf-8-sig"))))


def publish_generation(page, number):
    views = page.keep(range(5), iter([{"n": number + n / 10} for n in range(5)]), inline=False)
    page.publish(Content("waiting.html", {"attention": []}, [views]), "")
    return set(re.findall(r"[0-9a-f]{32}", page.lake.storage.read(page.path).decode())[1:])


def view_files(folder):
    return {file.stem for file in folder.glob("reports/data/index/*")}


def test_nothing_is_rewritten_when_nothing_changed(own_lake):
    before = written(own_lake)
    write_both(run_on(own_lake))
    assert written(own_lake) == before


@pytest.mark.parametrize("name", ["index.html", "quality.html", "completeness.csv"])
def test_a_deleted_file_comes_back_the_same(own_lake, name):
    before = (own_lake / "reports" / name).read_bytes()
    (own_lake / "reports" / name).unlink()
    write_both(run_on(own_lake))
    assert (own_lake / "reports" / name).read_bytes() == before


def test_a_run_in_which_every_meter_is_stale_says_that_the_forecast_is_old(own_lake):
    run = run_on(own_lake, ISSUE_TIME + 60 * DAY)
    prepare(run)
    write_both(run)
    page = (own_lake / "reports/index.html").read_text()
    assert "10 meters have gone stale." in page
    assert "The forecast below is an old one." in page


def test_old_months_are_not_read(own_lake):
    run = run_on(own_lake)
    for table, key in ((CLEAN_LOAD, "2023-01"), (SCORED_HOURS, "2023-01-01T00/0/48h")):
        parts = run.lake.manifest(table).parts
        run.lake.commit(table, parts | {key: next(iter(parts.values()))._replace(file="nowhere")})
    before = written(own_lake)
    write_both(run)
    assert written(own_lake)["index.html"] > before["index.html"]


def test_the_files_of_views_outlive_their_page_by_one_report(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "SERIES_A_FILE", 2)
    page = Page(Lake.open(tmp_path, create=True), "index")
    first, second, third = (publish_generation(page, number) for number in range(3))
    assert len(first) == 3
    assert view_files(tmp_path) == second | third


@pytest.mark.parametrize("writes", range(4))
def test_a_report_that_fails_halfway_leaves_the_old_one_whole(tmp_path, monkeypatch, writes):
    monkeypatch.setattr(publishing, "SERIES_A_FILE", 2)
    page = Page(Lake.open(tmp_path, create=True), "index")
    shards, html = publish_generation(page, 0), (tmp_path / page.path).read_bytes()
    allowed, write = iter(range(writes)), Storage.write

    def write_until_full(*arguments):
        if next(allowed, None) is None:
            raise LakeError("The disk is full.")
        write(*arguments)

    monkeypatch.setattr(Storage, "write", write_until_full)
    with pytest.raises(LakeError):
        publish_generation(page, 1)
    assert (tmp_path / page.path).read_bytes() == html
    assert shards <= view_files(tmp_path)


def test_no_name_becomes_a_path(reported):
    assert set(written(reported)) == {"index.html", "quality.html", "quality.csv", "completeness.csv"}


def test_the_findings_csv_has_each_file_failure_and_fault(reported):
    rows = read_csv(reported / "reports/quality.csv")
    findings = {(row["section"], row["subject"], row["finding"], row["result"], row["start"]) for row in rows}
    assert findings >= {
        ("file", f"inbox/{BAD_FILE}", "", "refused", ""),
        ("file", "inbox/readings.parquet", "", "read", ""),
        ("expectation", "NA", "no_spikes", "failed", ""),
        ("meter", f"'{FORMULA}", "", "fine", ""),
        ("fault", "007", "gap", "", "2024-10-15T00:00:00+02:00"),
        ("fault", "../x", "stuck", "", "2024-10-09T02:00:00+02:00"),
    }


def test_completeness_is_by_local_day_and_blank_before_a_meter_began(reported):
    rows = {(row["meter_id"], row["carrier"]): row for row in read_csv(reported / "reports/completeness.csv")}
    assert [rows["007", "electricity"][f"2024-10-{day}"] for day in (14, 15, 16)] == ["100", "0", "75"]
    assert [rows["new", "electricity"][f"2024-10-{day}"] for day in (21, 22)] == ["", "100"]
    assert rows["NA", "electricity"]["2024-10-13"] == "92"  # A filled hour has no reading.
    assert rows["NA", "electricity"]["2024-10-12"] == "100"  # A spike has one.


def test_error_by_lead_time_is_that_of_the_median_series(backtested):
    hours = backtested.lake.read(SCORED_HOURS).query("requested_method == 'profile'")
    shares = 100 * hours.pinball_kwh / hours.groupby(["meter_id", "carrier"]).kwh.transform("mean")
    expected = shares.groupby([hours.lead_hours, hours.meter_id, hours.carrier]).mean().groupby("lead_hours").median()
    grid = Grid(backtested.meters, backtested.issue_time, backtested.data_end)
    keys = [key for key in sorted(backtested.lake.manifest(SCORED_HOURS).parts) if "/profile/" in key]
    tally = Tally.read(backtested.lake.snapshot(SCORED_HOURS, keys), grid, grid.start)
    assert tally.losses().median_pct("lead")[:24] == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_is_a_small_png_or_none_on_an_empty_lake(reported, tmp_path, plot):
    png = plot(Lake.open(reported))
    assert Image.open(io.BytesIO(png)).format == "PNG"
    assert len(png) < 100_000
    assert plot(Lake.open(tmp_path, create=True)) is None


@pytest.mark.parametrize("text", [*AWKWARD, "a|b", "![x](http://example.invalid)", "**b** `c` &amp; \\", "# 1. ~~x~~"])
def test_a_name_in_a_markdown_table_stays_text(text):
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(f"|name|\n|-|\n|{markdown_text(text)}|")
    cell = [token for token in tokens if token.type == "inline"][-1]
    assert [(child.type, child.content) for child in cell.children] == [("text", text)]


def test_only_what_a_spreadsheet_would_run_gets_an_apostrophe():
    assert all(csv_text(text) == f"'{text}" for text in ["=1", "+1", "-1", "@a", "\t1", " =1"])
    assert all(csv_text(text) == text for text in ["007", "NA", "a=b", "../x"])
