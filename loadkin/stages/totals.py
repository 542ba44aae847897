"""Adds the latest forecast up over groups and over days, keeps the totals, and publishes them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from loadkin.code_version import code_version
from loadkin.compute.workers import on_a_worker, threaded
from loadkin.evaluation.calibration import RECENT_DAYS
from loadkin.features.dataset import Dataset
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.from_bills import with_billed_series
from loadkin.lake.bills import read_bills
from loadkin.lake.issued import IssueKey, read_first_intervals, read_issue, recent_keys
from loadkin.lake.published import checksums_of, is_published, latest_files
from loadkin.lake.snapshot import Snapshot
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS
from loadkin.shards import split_rows
from loadkin.stages.dataset import unvalidated_dataset
from loadkin.totals.calibration import CALIBRATION_COLUMNS, Factors, spread_factors
from loadkin.totals.forecast import Totals, add_up, copula_of, copula_series
from loadkin.totals.members import Simulation, Sum

log = logging.getLogger(__name__)

_TABLES = (GROUP_FORECASTS, DAILY_FORECASTS)
_MAX_CALIBRATION_ROWS = 500_000


def issue_totals(run: Run) -> None:
    """Adds up the latest forecast, and keeps the totals under that forecast's key."""
    lake, issued = run.lake, run.lake.manifest(FORECASTS)
    if (key := issued.metadata.get("latest")) not in issued.parts:
        return
    made_from = fingerprint(
        (key, issued.parts[key].checksum, lake.manifest(METERS).content(), lake.manifest(BILLED_METERS).content()),
        (run.settings.forecast, run.settings.seed, code_version(__name__)),
    )
    stored = [lake.manifest(table) for table in _TABLES]
    if all(
        manifest.fingerprint == made_from and is_published(lake, manifest.metadata["published"]) for manifest in stored
    ):
        return
    if (totals := _totals(run, key)) is None:
        return
    for note in totals.notes:
        log.warning("%s", note)
    for table, manifest, rows in zip(_TABLES, stored, (totals.groups, totals.daily), strict=True):
        parts, time = manifest.parts | {key: lake.stage(table, rows)}, IssueKey.parse(key).time
        with latest_files(lake, table, parts[key], run.settings.forecast.quantiles, run.workers) as files:
            metadata = {"published": checksums_of(files), "notes": totals.notes}
            lake.commit(table, parts, fingerprint=made_from, data_end=time, metadata=metadata)
            for path, content in files.items():
                lake.publish(path, content)


def _totals(run: Run, key: str) -> Totals | None:
    """Returns the totals, or None if the forecast's meters have been retired since."""
    lake, issue, workers = run.lake, IssueKey.parse(key), run.workers
    dataset, forecast = replace(unvalidated_dataset(run), issue_time=issue.time), lake.snapshot(FORECASTS, [key])
    dataset = with_billed_series(replace(dataset, shards=run.forecast_shards), read_bills(lake))
    meters, firsts = dataset.begun(), read_first_intervals(forecast, [*SERIES, "issued_at", "interval_start"])
    if (firsts := firsts[series_rows(meters, firsts) >= 0]).empty:
        return None
    minutes, drawn = int(firsts.interval_minutes.iloc[0]), copula_series(firsts, run.settings)
    series = meters.iloc[series_rows(meters, drawn)]
    sample = dataset.on_one_grid().history(RECENT_SPAN_DAYS, series=series, step_minutes=minutes, workers=workers)
    steps = issue.horizon_hours * 60 // minutes
    copula = on_a_worker(workers, partial(copula_of, sample.at(issue.time), drawn, steps, run.settings))
    keys = recent_keys(lake.manifest(SCORED_TOTALS), issue.time, RECENT_DAYS, _MAX_CALIBRATION_ROWS)
    scored = lake.snapshot(SCORED_TOTALS, keys).sampled(_MAX_CALIBRATION_ROWS)

    def simulate(
        simulation: Simulation, series: pd.DataFrame, with_days: bool
    ) -> Iterator[tuple[pd.DataFrame, dict[int, Sum]]]:
        shards = zip(dataset.by_shard(), split_rows(series, dataset.shards), strict=True)
        return threaded(workers).map(
            partial(_simulate, forecast, simulation, with_days), (shard for shard in shards if len(shard[1]))
        )

    factors = on_a_worker(workers, partial(_factors, scored, issue.time))
    return add_up(firsts, meters, copula, factors, run.settings, simulate)


def _factors(scored: Snapshot, issue_time: pd.Timestamp) -> Factors:
    return spread_factors(scored.read(columns=CALIBRATION_COLUMNS), issue_time)


def _simulate(
    forecast: Snapshot, simulation: Simulation, with_days: bool, item: tuple[Dataset, pd.DataFrame]
) -> tuple[pd.DataFrame, dict[int, Sum]]:
    shard, series = item
    rows = read_issue(forecast.only(*shard.shards))
    history = shard.history(RECENT_SPAN_DAYS, series=shard.begun(), step_minutes=simulation.step_minutes)
    return simulation.run(rows, history.at(shard.issue_time), series, with_days)
