"""Adds the latest forecast up over groups and over days, keeps the totals, and publishes them."""

import logging
from dataclasses import replace

from loadkin.code_version import code_version
from loadkin.evaluation.calibration import RECENT_DAYS
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.predicting import recent_history
from loadkin.lake.issued import read_latest, recent_keys
from loadkin.lake.published import checksums_of, is_published, latest_files
from loadkin.run import Run
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS
from loadkin.stages.dataset import unvalidated_dataset
from loadkin.totals.calibration import CALIBRATION_COLUMNS
from loadkin.totals.forecast import totals_of

log = logging.getLogger(__name__)

_TABLES = (GROUP_FORECASTS, DAILY_FORECASTS)
_MAX_CALIBRATION_ROWS = 500_000


def issue_totals(run: Run) -> None:
    """They are kept under the key of the forecast that they add up."""
    lake, issued = run.lake, run.lake.manifest(FORECASTS)
    if (key := issued.metadata.get("latest")) not in issued.parts:
        return
    made_from = fingerprint(
        (key, issued.parts[key].checksum, lake.manifest(METERS).content()),
        (run.settings.forecast, run.settings.seed, code_version(__name__)),
    )
    stored = [lake.manifest(table) for table in _TABLES]
    if all(own.fingerprint == made_from and is_published(lake, own.metadata["published"]) for own in stored):
        return
    forecast = read_latest(lake)
    time, minutes = forecast.issued_at.iloc[0], int(forecast.interval_minutes.iloc[0])
    history = recent_history(replace(unvalidated_dataset(run), issue_time=time), (), time, minutes)
    if history is None or (forecast := forecast.merge(history.series[SERIES])).empty:
        return  # Its meters have been retired since.
    keys = recent_keys(lake.manifest(SCORED_TOTALS), time, RECENT_DAYS, _MAX_CALIBRATION_ROWS)
    totals = totals_of(forecast, history, run.settings, lake.read(SCORED_TOTALS, keys, columns=CALIBRATION_COLUMNS))
    for note in totals.notes:
        log.warning("%s", note)
    for table, own, rows in zip(_TABLES, stored, (totals.groups, totals.daily), strict=True):
        files, parts = latest_files(table, table.conform(rows)), own.parts | {key: lake.stage(table, rows)}
        metadata = {"published": checksums_of(files), "notes": totals.notes}
        lake.commit(table, parts, fingerprint=made_from, data_end=time, metadata=metadata)
        for path, content in files.items():
            lake.publish(path, content)
