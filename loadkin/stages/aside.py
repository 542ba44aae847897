"""A run that looks at the past, or tries another method, works aside, and leaves models and scores as they are."""

from collections.abc import Collection

from loadkin.errors import DamagedFileError
from loadkin.lake.issued import IssueKey, newest_live_key, read_first_steps
from loadkin.lake.lake import Lake
from loadkin.run import Request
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


def lake_for(lake: Lake, settings: Settings, request: Request, method: str | None, meter_ids: Collection[str]) -> Lake:
    """The lake itself, or aside. `method` is what was asked for these meters, or for all, in place of the settings'."""
    key = newest_live_key(lake)
    if key is None:
        return lake
    past = request.as_of is not None and request.as_of < IssueKey.parse(key).time
    return lake.aside(_KEPT_APART) if past or _is_a_trial(lake, key, settings, method, meter_ids) else lake


def _is_a_trial(lake: Lake, key: str, settings: Settings, method: str | None, meter_ids: Collection[str]) -> bool:
    """It is none if the live forecast has that method too, as in a lake that has always been run with it."""
    usual = {settings.method_of(meter_id) for meter_id in meter_ids or ["", *settings.meters]}
    if method is None or usual == {method}:
        return False
    try:
        live = read_first_steps(lake.snapshot(serving.FORECASTS, [key]), [*SERIES, "requested_method"])
    except DamagedFileError:
        return True
    return bool((live.requested_method[live.meter_id.isin(meter_ids or live.meter_id)] != method).any())
