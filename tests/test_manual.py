"""The guides' examples run as they are written, and the manual's links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from loadkin.settings import parse_settings
from pipeline.cli import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
FOLDERS = ("docs", "benchmarks", "pretraining", "data_lake")
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "benchmarks/papers").glob("*.md")])
PAGES += sorted(page for folder in FOLDERS for page in (ROOT / folder).glob("*.md"))


def tokens(page, kind):
    blocks = MarkdownIt().enable("table").parse(page.read_text())
    return [token for block in blocks for token in (block, *(block.children or ())) if token.type == kind]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Follows a guide in an empty folder, in this process, and returns the variables of its Python blocks.

    Blocks of `python` and `sh` are run, and blocks of `console` are not. A block of `toml` is saved if its first line
    names a file. A command must fail if, and only if, its comment says that it is refused.
    """
    monkeypatch.chdir(tmp_path)

    def run_command(line):
        program, *words = shlex.split(line, comments=True)
        if program == "loadkin":
            assert main(words) == int("refused" in line), line
        elif program == "python":
            runpy.run_path(str(ROOT / words[0]))
        elif program == "export":
            monkeypatch.setenv(*words[0].split("=", 1))
        else:
            subprocess.run(line, shell=True, check=True)

    def follow_guide(name):
        variables = {"__name__": "guide"}
        for block in tokens(ROOT / "docs" / name, "fence"):
            if block.info == "python":
                exec(block.content, variables)
            elif block.info == "sh":
                for line in block.content.splitlines():
                    run_command(line)
            elif block.info == "toml" and (named := re.match(r"# (\S+\.toml)\n", block.content)):
                Path(named[1]).write_text(block.content)
        return variables

    return follow_guide


def test_the_guide_to_files_reads_half_hours_of_power_as_energy(follow):
    readings = follow("input-files.md")["readings"]
    download = pd.read_csv("sample/download.csv")
    assert readings.kwh.sum() == pytest.approx(download["Demand (kW)"].sum() / 2)


def test_the_guide_to_covariates_closes_the_school_and_follows_the_factorys_plan(follow):
    energy = follow("covariates.md")["forecast"].groupby("meter_id")["mean"].sum()
    plan = pd.read_csv("sample/plan.csv").set_index("timestamp").planned_output["2025-03-04 00:00:00+00:00"]
    assert energy["factory"] == pytest.approx(24 * (40 + 5 * plan), rel=0.1)
    assert energy["school"] < 350  # It uses about 250 kWh when it is closed, and 550 when it is open.


def test_the_guide_to_tomorrow_gives_48_periods_and_an_explanation_that_adds_up(follow):
    made = follow("day-ahead.md")
    assert made["result"].groups.query("group == 'office'").period.tolist() == list(range(1, 49))
    assert pd.read_csv("sample/nomination.csv").query("group == 'office'").period.tolist() == list(range(1, 49))
    parts = made["parts"]
    assert parts[["baseline", "weather", "calendar", "recent_load"]].sum().sum() == pytest.approx(parts["mean"].sum())


def test_the_guide_to_bills_forecasts_about_last_years_energy(follow):
    year = follow("long-term.md")["cafe"].query("period == 'whole'")
    last_year = pytest.approx(pd.read_csv("sample/bills.csv").kwh.sum(), rel=0.1)
    assert year["mean"].item() == last_year and pd.read_csv("sample/cafe.csv")["mean"].sum() == last_year


def test_the_guide_to_quality_finds_the_two_planted_faults(follow, capsys):
    follow("quality.md")
    printed = capsys.readouterr().out
    assert re.findall(r"(\S+) +warning\b", printed, re.MULTILINE) == ["office-2", "shop-2"]
    assert re.search(r"office-2 +zeros .* False", printed) and re.search(r"shop-2 +excess use .* True", printed)


def test_the_guide_to_a_lake_exports_tomorrow_for_every_meter(follow):
    follow("operations.md")
    assert len(pd.read_csv("sample/tomorrow.csv")) == 7 * 24 and Path("sample/lake/reports/index.html").exists()


def test_the_guide_to_databases_delivers_tomorrows_total(follow):
    follow("databases.md")
    assert pd.read_csv("sample/sql_lake/out/nomination-2025-03-04.csv").meters.tolist() == [7] * 24


def test_the_guide_to_scaling_gets_the_same_forecast_from_small_shards(follow):
    made = follow("scaling.md")
    pd.testing.assert_frame_equal(made["sharded"], made["whole"])


@pytest.mark.parametrize("guide", ["methods.md", "accuracy.md"])
def test_the_guides_with_a_backtest_score_both_methods(follow, guide):
    assert follow(guide)["result"].scores.dropna(subset="skill_pct").requested_method.nunique() == 2


def test_the_python_reference_predicts_from_a_saved_model(follow):
    assert follow("python.md")["forecast"].meter_id.tolist() == ["new-office"] * 24


def test_every_example_of_settings_is_valid():
    examples = [block.content for page in PAGES for block in tokens(page, "fence") if block.info == "toml"]
    parsed = [parse_settings(example.encode()) for example in examples if not example.startswith("[project")]
    assert len(parsed) > 10


def test_every_row_of_a_table_has_as_many_cells_as_its_header():
    for page in PAGES:
        for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text()):
            assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, (page.name, table)


def anchors(page):
    """Returns the anchors that GitHub makes from the page's headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_relative_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        links = [token.attrs["href"] for token in tokens(page, "link_open")]
        for link in links + [token.attrs["src"] for token in tokens(page, "image")]:
            path, _, anchor = link.partition("#")
            target = Path(os.path.normpath(page.parent / path)) if path else page
            if "://" in link:
                continue
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert not broken


def test_every_page_that_the_code_names_exists():
    packages = ("loadkin", "pipeline", "assets", "resources", "pretraining", "benchmarks", "examples", "scripts")
    sources = [
        path for name in packages for path in (ROOT / name).rglob("*") if path.suffix in (".py", ".toml", ".html")
    ]
    named = {name for path in sources for name in re.findall(r"\b(?:docs|benchmarks)/[\w/-]+\.md", path.read_text())}
    assert named and {name for name in named if not (ROOT / name).exists()} == set()
