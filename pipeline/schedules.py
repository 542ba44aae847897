"""Daily forecasts and weekly retraining, as `[schedule]` in `loadkin.toml` sets them."""

from typing import get_args

import dagster as dg

from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.settings import Settings
from loadkin.settings.operations import Weekday
from pipeline.jobs import FORECAST_JOB


def settings_or_defaults(lake: Lake) -> Settings:
    """With faulty settings runs must still start, since a failed run is what shows the fault to the user."""
    try:
        return lake.read_settings()
    except (SettingsError, OSError):
        return Settings()


def schedules_of(settings: Settings) -> list[dg.ScheduleDefinition]:
    wanted, schedules = settings.schedule, []
    zone = wanted.timezone or settings.timezone or "UTC"
    if wanted.forecast_at:
        crons = sorted({_cron(time) for time in wanted.forecast_at})
        schedules.append(_schedule("daily_forecast", "Forecasts whether or not files came.", crons, zone))
    if wanted.gate_closure:
        crons = [_cron(wanted.gate_closure, minutes_before=wanted.gate_margin_minutes)]
        schedules.append(_schedule("gate_closure", "Forecasts tomorrow in time for the gate closure.", crons, zone))
    if wanted.retrain_on != "never":
        crons = [_cron(wanted.retrain_at, str(get_args(Weekday).index(wanted.retrain_on)))]
        schedules.append(_schedule("weekly_retraining", "Trains the models anew.", crons, zone, retrain=True))
    return schedules


def _schedule(name: str, description: str, crons: list[str], zone: str, retrain: bool = False) -> dg.ScheduleDefinition:
    return dg.ScheduleDefinition(
        name,
        job=FORECAST_JOB,
        cron_schedule=crons if len(crons) > 1 else crons[0],
        execution_timezone=zone,
        description=description,
        run_config={"resources": {"request": {"config": {"retrain": retrain}}}},
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )


def _cron(time: str, weekday: str = "*", minutes_before: int = 0) -> str:
    """It is never earlier than midnight, since from the day before, tomorrow is another day."""
    hour, minute = map(int, time.split(":"))
    hour, minute = divmod(max(60 * hour + minute - minutes_before, 0), 60)
    return f"{minute} {hour} * * {weekday}"
