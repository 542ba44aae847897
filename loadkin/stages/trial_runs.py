"""A trial run is for another time or another method. It leaves the serving models and the scores as they are."""

from collections.abc import Collection
from dataclasses import replace

from loadkin.errors import DamagedFileError
from loadkin.lake.issued import IssueKey, newest_live_key, read_first_intervals
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas import events, serving, similarity, totals
from loadkin.schemas.table import SERIES
from loadkin.settings import Settings

# What is carried from run to run. Cleaning and verdicts follow from the readings and the issue time alone.
_KEPT_APART = (
    *(similarity.SHAPE_CLUSTERS, similarity.DAY_TYPES, similarity.CENTRES, similarity.K_CHOICE),
    *(similarity.DONORS, similarity.WEATHER_RESPONSES, events.EVENT_EFFECTS),
    *(serving.MODELS, serving.MODEL_WEIGHTS, serving.TRANSFER_STEPS),
    *(serving.ADAPTATIONS, serving.ADAPTATION_HISTORY, serving.ADAPTED_WEIGHTS),
    *(serving.SCORED_HOURS, serving.FORECAST_METRICS, totals.SCORED_TOTALS, totals.TOTAL_METRICS),
)
_FORECASTS = (serving.FORECASTS, serving.EXPLANATIONS, totals.GROUP_FORECASTS, totals.DAILY_FORECASTS)


def lake_for(run: Run, settings: Settings, method: str | None, meter_ids: Collection[str]) -> Lake:
    """The lake itself, or that of a trial run.

    `method` is what was asked for these meters, or for all, in place of the method in `settings`.
    """
    lake, as_of, key = run.lake, run.request.as_of, newest_live_key(run.lake)
    if not run.request.publish:
        return unpublished(lake)
    future = as_of is not None and run.issue_time > run.now
    past = as_of is not None and key is not None and as_of < IssueKey.parse(key).time
    other_method = key is not None and _has_other_method(lake, key, settings, method, meter_ids)
    return lake.for_trial_run(_KEPT_APART) if future or past or other_method else lake


def unpublished(lake: Lake) -> Lake:
    """The lake of a trial run that also keeps its forecasts and its reports to itself."""
    return lake.for_trial_run((*_KEPT_APART, *_FORECASTS), publishes=False)


def with_published_forecasts(run: Run) -> Run:
    """A trial run scores the live forecasts even if it publishes nothing, so that it is calibrated as they are."""
    return replace(run, lake=run.lake.for_trial_run(_KEPT_APART)) if run.lake.is_trial_run else run


def _has_other_method(lake: Lake, key: str, settings: Settings, method: str | None, meter_ids: Collection[str]) -> bool:
    """Says whether `method` differs both from the settings and from the method of the live forecast."""
    usual = {settings.method_of(meter_id) for meter_id in meter_ids or ["", *settings.meters]}
    if method is None or usual == {method}:
        return False
    try:
        live = read_first_intervals(lake.snapshot(serving.FORECASTS, [key]), [*SERIES, "requested_method"])
    except DamagedFileError:
        return True
    return bool((live.requested_method[live.meter_id.isin(meter_ids or live.meter_id)] != method).any())
