"""How long a lake's reports take to build, and its index to open.

    python -m benchmarks.reports LAKE [--repeats N] [--screenshot FILE]

LAKE is a folder in which `loadkin run` has finished. It is only read: the pages are built in a temporary copy.
"""

import argparse
import io
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import Browser

from benchmarks.browser import headless_chromium
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.stages.reporting import write_forecast_report, write_quality_report

PAINTED = """new Promise(function check(done) {
    const drawn = document.querySelector("#total-chart canvas") && document.querySelector("#meter-table tbody tr");
    requestAnimationFrame(() => drawn ? setTimeout(done) : check(done));
})"""


def build_seconds(run: Run) -> tuple[float, float]:
    """Returns the wall time and the processor time of building the report."""
    run.lake.storage.remove("reports")
    start, cpu = time.perf_counter(), time.process_time()
    write_quality_report(run)
    write_forecast_report(run)
    return time.perf_counter() - start, time.process_time() - cpu


def open_seconds(browser: Browser, index: Path) -> tuple[float, float]:
    """Returns the wall time and the tab's processor time until the page's chart and table are painted."""
    with browser.new_page() as page:  # With a process and a cache of its own.
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")
        start = time.perf_counter()
        page.goto(index.as_uri())
        page.evaluate(PAINTED)
        seconds = time.perf_counter() - start
        metrics = {metric["name"]: metric["value"] for metric in session.send("Performance.getMetrics")["metrics"]}
        return seconds, metrics["ProcessTime"]


def take_screenshot(index: Path, file: Path) -> None:
    """The index down to the end of the portfolio's forecast, in few colours to keep the file small."""
    from PIL import Image

    with headless_chromium() as browser:
        page = browser.new_page(viewport={"width": 1120, "height": 1600})
        page.goto(index.as_uri())
        page.wait_for_selector("#total-chart canvas")
        bottom = page.evaluate("document.getElementById('portfolio').getBoundingClientRect().bottom")
        picture = page.screenshot(clip={"x": 0, "y": 0, "width": 1120, "height": bottom + 15})
    Image.open(io.BytesIO(picture)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(file, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lake", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--screenshot", type=Path, help="also save a picture of the index")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(args.lake, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("inbox", ".local"))
        lake = Lake.open(folder)
        request = Request(as_of=pd.Timestamp(lake.manifest(METER_PROFILES).data_end))
        run, reports = Run(lake, lake.read_settings(), request), Path(folder, "reports")
        built = np.median([build_seconds(run) for _ in range(args.repeats)], axis=0)
        with headless_chromium() as browser:
            opened = np.median([open_seconds(browser, reports / "index.html") for _ in range(args.repeats)], axis=0)
        megabytes = {file.name: file.stat().st_size / 1e6 for file in reports.rglob("*.*")}
        scored = lake.manifest(SCORED_HOURS).rows
        print(f"{len(run.meters):,} series, {scored:,} scored hours; the median of {args.repeats}")
        print(f"Build both pages  {built[0]:.2f} s, {built[1]:.2f} s of CPU, {sum(megabytes.values()):.1f} MB")
        print(f"Open the index    {opened[0]:.2f} s, {opened[1]:.2f} s of CPU, {megabytes['index.html']:.1f} MB")
        if args.screenshot:
            take_screenshot(reports / "index.html", args.screenshot)


if __name__ == "__main__":
    main()
