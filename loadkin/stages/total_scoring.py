"""Scores the totals of earlier runs, from the scored steps of the same issues."""

import logging
from collections.abc import Sequence
from functools import cache

from loadkin.code_version import code_version
from loadkin.errors import DamagedFileError
from loadkin.fingerprint import fingerprint
from loadkin.lake.manifest import Manifest
from loadkin.run import Run
from loadkin.schemas.serving import SCORED_HOURS
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS, SCORED_TOTALS, TOTAL_METRICS
from loadkin.times import MINUTE
from loadkin.totals.groups import Grouping
from loadkin.totals.scoring import MEMBER_COLUMNS, score_totals, total_metrics

log = logging.getLogger(__name__)


def score_earlier_totals(run: Run, scored_hours: Manifest, recent_keys: Sequence[str]) -> None:
    """The metrics are those of the recent issues."""
    lake, code = run.lake, code_version(__name__)
    groups, daily, before = (lake.manifest(table).parts for table in (GROUP_FORECASTS, DAILY_FORECASTS, SCORED_TOTALS))
    parts, members = dict(before), cache(lambda: Grouping.of(run.meters, run.settings.forecast).members)
    for key in sorted(scored_hours.parts.keys() & groups.keys() & daily.keys()):
        made_from = fingerprint([own[key].checksum for own in (scored_hours.parts, groups, daily)], code)
        if key in parts and parts[key].fingerprint == made_from:
            continue
        steps = lake.read(SCORED_HOURS, [key], columns=MEMBER_COLUMNS)
        steps = steps.assign(known_at=steps.interval_start + steps.interval_minutes.fillna(60) * MINUTE)
        try:
            forecasts = [lake.read(table, [key]) for table in (GROUP_FORECASTS, DAILY_FORECASTS)]
        except DamagedFileError:
            log.warning(
                "The totals of %s are damaged, and are not scored. `loadkin run --verify` sets them aside.", key
            )
            continue
        parts[key] = lake.stage(SCORED_TOTALS, score_totals(forecasts[0], forecasts[1], steps, members()), made_from)
    if parts != before:
        lake.commit(SCORED_TOTALS, parts, data_end=scored_hours.data_end)
    keys = [key for key in recent_keys if key in parts]
    if lake.manifest(TOTAL_METRICS).fingerprint != (
        made_from := fingerprint([parts[key].checksum for key in keys], code)
    ):
        metrics = total_metrics(lake.read(SCORED_TOTALS, keys))
        lake.write(TOTAL_METRICS, metrics, fingerprint=made_from, data_end=run.issue_time)
