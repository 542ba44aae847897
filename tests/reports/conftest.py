import shutil
from datetime import date

import pytest
from playwright.sync_api import expect

from loadkin.forecasting.backtest import Backtest
from loadkin.settings.overrides import with_fields
from loadkin.stages.backtest import BacktestRun, replay_methods
from loadkin.stages.reporting import write_backtest_report, write_forecast_report, write_quality_report
from loadkin.times import DAY
from tests.browser import chromium, watch
from tests.reports.world import ISSUE_TIME, MARKUP, compare, prepare, run_on, serve, write_inbox

expect.set_options(timeout=20_000)


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """The folder of a lake that has run twice, two days apart. Take `own_lake` to change it."""
    folder = tmp_path_factory.mktemp("reported") / "a lake"
    write_inbox(folder)
    for as_of in (ISSUE_TIME - 2 * DAY, ISSUE_TIME):
        run = run_on(folder, as_of)
        prepare(run)
        serve(run)
    compare(run)
    write_quality_report(run)
    write_forecast_report(run)
    return folder


@pytest.fixture
def own_lake(reported, tmp_path):
    return shutil.copytree(reported, tmp_path / "lake")


@pytest.fixture(scope="session")
def backtested(reported, tmp_path_factory):
    """The run of a backtest of two methods, with its page written."""
    serving = run_on(shutil.copytree(reported, tmp_path_factory.mktemp("backtested") / "lake"))
    backtest = Backtest(date(2024, 10, 21), 4, ("007", MARKUP, "gone"), history_days=5)
    settings = with_fields(serving.settings, "forecast", horizon_hours=24)
    run = BacktestRun(serving.lake.scoped("backtests/one"), settings, backtest=backtest)
    replay_methods(run, ("last-week", "profile"))
    write_backtest_report(run, backtest)
    return run


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def watched(browser):
    # The reader is far from the meters, whose clock the pages must keep all the same.
    page = browser.new_page(timezone_id="America/Los_Angeles")
    return page, watch(page)


@pytest.fixture
def page(watched):
    """Fails the test on any console error or outside request."""
    page, problems = watched
    problems.clear()
    page.goto("about:blank")
    page.emulate_media(media="null", color_scheme="light")
    page.set_viewport_size({"width": 1200, "height": 900})
    yield page
    assert problems == []
