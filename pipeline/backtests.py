"""Takes a backtest through the stages, in a folder that keeps its forecasts and its page but not its tables.

It is no Dagster run, lest its events pass for fresh forecasts in the UI.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from itertools import count

from loadkin.cluster import workers_for
from loadkin.compute.device import find_device
from loadkin.errors import DamagedFileError
from loadkin.forecasting.backtest import Backtest
from loadkin.lake.lake import Lake
from loadkin.lake.priority import giving_way
from loadkin.schemas.catalog import TABLES
from loadkin.settings.overrides import with_fields
from loadkin.stages.backtest import BacktestRun, replay_methods
from loadkin.stages.exchange.sources import fetch_sources
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.recovery import writing
from loadkin.stages.reporting import write_backtest_report
from loadkin.stages.weather.open_meteo import fetch_weather

FOLDER = "backtests"
SCRATCH = ("tables", "manifests", "similarity")


logger = logging.getLogger(__name__)


def run_backtest(results: Lake, backtest: Backtest, methods: Sequence[str], horizon_hours: int | None) -> None:
    """`results` is the lake, scoped to the backtest's folder. Call it only while holding the lock."""
    settings = with_fields(results.read_settings(), "forecast", horizon_hours=backtest.horizon_hours(horizon_hours))
    backtest = replace(backtest, with_totals=backtest.with_totals or bool(settings.forecast.group_by))
    if settings.compute.device != "auto":
        find_device(settings.compute.device)  # Its absence stops the backtest before any work.
    run = BacktestRun(results, settings, workers=workers_for(settings.compute.scheduler, results), backtest=backtest)
    try:
        giving_way(results, lambda: _run_stages(replace(run), methods))
    except DamagedFileError as error:
        logger.warning("%s Starting again, to rebuild it.", str(error).partition("\n")[0])
        results.quarantine_damage(*TABLES.values())
        giving_way(results, lambda: _run_stages(replace(run), methods))


def _run_stages(run: BacktestRun, methods: Sequence[str]) -> None:
    fetch_sources(run)
    logger.info("Reading the inbox")
    ingest_inbox(run)
    if fetch_weather(run):
        ingest_inbox(run)
    logger.info("Cleaning, training, forecasting and scoring")
    replay_methods(run, methods)
    logger.info("Writing the report")
    write_backtest_report(run, run.backtest)


@contextmanager
def backtest_folder(lake: Lake, start: date) -> Iterator[str]:
    """`backtests/<start>-<n>`, with the first n that is free. Call it only while holding the lock."""
    _clear_scratch(lake)  # Of one that was killed.
    folders = (f"{FOLDER}/{start}-{number}" for number in count(1))
    try:
        with writing(lake):  # Reading the inbox may supersede some of the lake's own files.
            yield next(folder for folder in folders if not lake.storage.exists(folder))
    finally:
        _clear_scratch(lake)


def _clear_scratch(lake: Lake) -> None:
    files = [path.split("/") for path in lake.storage.files(FOLDER)]
    scratch = {(name, kind) for _, name, kind, *_ in filter(lambda parts: len(parts) > 3, files) if kind in SCRATCH}
    for name, kind in scratch:
        lake.storage.remove(f"{FOLDER}/{name}/{kind}")
